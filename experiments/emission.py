"""The emission spectrum of a driven, decaying qubit among 100 cold spins."""

import time
import warnings

import numpy as np
from common import golden, panels, parser, save, short_name

import spinqsd_tn as sq

flags = parser(__doc__)
flags.add_argument("--ntraj", type=int, default=768)
args = flags.parse_args()
LOWER, RABI, DECAY = np.eye(2, k=-1), 1.5, 0.25
SPINS, STEADY = (3, 1) if args.small else (100, 12)
DELAYS, FREQUENCIES = np.arange(0, 2 if args.small else 20.1, 0.5), np.linspace(-3, 3, 241)
METHODS = [
    *(sq.DirectMPS(bond, dt=0.25) for bond in (4, 8, 12)),
    *(sq.HierarchyMPS(bond, dt=0.25, readout="conditional") for bond in (4, 8, 12)),
]


def emission(spins: int, method: object) -> dict[str, object]:
    model = sq.Model(
        RABI / 2 * sq.sigmax(), [sq.sigmaz(), 0, 0], golden(spins).bath, c_ops=[DECAY**0.5 * LOWER]
    )
    call = {"method": method, "ntraj": 64 if args.small else args.ntraj, "seed": 1}
    call |= {"dtype": "complex64", "device": args.device}
    began = time.process_time()
    with warnings.catch_warnings(action="ignore"):  # the bonds are judged by each other
        data = sq.correlation(model, [0, 1], [0, STEADY], DELAYS, LOWER.T, LOWER, **call)
    value = data.value.values[-1]
    window = np.cos(np.pi / 2 * DELAYS / DELAYS[-1]) ** 2  # it gives the elastic line a width
    waves = np.exp(-1j * np.outer(FREQUENCIES, DELAYS))
    row = {"real": value.real, "imag": value.imag, "stderr": float(data.stderr.max())}
    row["spectrum"] = 2 * np.trapezoid(waves * window * value, DELAYS).real
    row["CPU seconds"] = time.process_time() - began
    print(method, f"stderr {row['stderr']:.4f}, {row['CPU seconds']:.0f} s", flush=True)
    return row


numbers = {"no bath": emission(0, sq.Exact())}
for method in [sq.Exact(), METHODS[-1]] if args.small else METHODS:
    numbers[repr(method)] = emission(SPINS, method)
figure, (left, right) = panels(2)
for name, row in numbers.items():
    style, label = ("k:", name) if name == "no bath" else ("-", short_name(name))
    left.plot(DELAYS, row["real"], style, label=label)
    right.plot(FREQUENCIES, row["spectrum"], style)
left.set(xlabel="delay τ", ylabel="Re ⟨σ₊(t + τ) σ₋(t)⟩")
right.set(xlabel="frequency from the laser's", ylabel="spectrum")
left.legend(frameon=False)
save(args.out, numbers, figure)
