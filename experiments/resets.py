"""The polarisation that 50 resets of an electron build up in 100 hot nuclei.

The electron and the nuclei have one Larmor frequency, so total Jz is conserved between resets. The
nuclei therefore gain the spin that the electron has lost before each reset.
"""

import time
import warnings

import numpy as np
from common import panels, parser, save, short_name

import spinqsd_tn as sq

flags = parser(__doc__)
flags.add_argument("--ntraj", type=int, default=768)
args = flags.parse_args()
SPINS, RESETS = (4, 3) if args.small else (100, 50)
RESET, LOST = [np.diag([1, 0]), np.eye(2, k=1)], np.diag([0, 1])
ENDS = np.arange(1.0, RESETS + 1)
METHODS = [
    *(sq.DirectMPS(bond, dt=0.5, integrator="tebd") for bond in (4, 8, 16)),
    *(
        sq.HierarchyMPS(bond, dt=0.5, readout="conditional", level_weight=0.5)
        for bond in (4, 8, 16)
    ),
]


def polarisation(couplings: np.ndarray, method: object) -> dict[str, object]:
    bath = sq.SpinBath(1.6 * couplings / np.linalg.norm(couplings), 0, beta=0)
    pulses = [(t + 1e-9, RESET) for t in ENDS]  # just after each output
    problem = (
        sq.Model(np.zeros((2, 2)), sq.jmat(0.5), bath, pulses=pulses),
        [1, 0],
        [0, *ENDS],
        [LOST],
    )
    began, call = time.process_time(), {"ntraj": 32 if args.small else args.ntraj, "seed": 1}
    call |= {"dtype": "complex64", "keep_runs": True, "device": args.device}
    with warnings.catch_warnings(action="ignore"):  # the bonds are judged by each other
        result = sq.solve(*problem, method=method, **call)
    gained = result.runs_expect[0].cumsum(1) / (SPINS / 2)
    row = {"mean": gained.mean(0), "stderr": gained.std(0) / np.sqrt(len(gained))}
    row["CPU seconds"] = time.process_time() - began
    print(method, *(f"{name} {np.ravel(x)[-1]:.4g}" for name, x in row.items()), flush=True)
    return row


equal = [sq.Exact(), *METHODS[1 : 2 if args.small else None : 3]]
unequal = METHODS[: 1 if args.small else None]
numbers = {
    "equal": {repr(x): polarisation(np.ones(SPINS), x) for x in equal},
    "unequal": {repr(x): polarisation(np.linspace(0.5, 1.5, SPINS), x) for x in unequal},
}
figure, axes = panels(2)
for ax, (name, rows) in zip(axes, numbers.items(), strict=True):
    for label, row in rows.items():
        style = "k--" if "Exact" in label else "-"
        ax.plot(row["mean"], style, label=short_name(label))
    ax.set(xlabel="resets", ylabel="nuclear polarisation", title=f"{name} couplings")
    ax.legend(frameon=False)
save(args.out, numbers, figure)
