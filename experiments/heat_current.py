"""Heat flows through a qubit from 30 hot spins to 30 cold ones.

With --seeds, the standard errors of three sampled methods are set beside their scatter.
"""

import warnings

import numpy as np
from common import legend, panels, parser, save, table

import spinqsd_tn as sq

flags = parser(__doc__)
flags.add_argument("--seeds", type=int, default=0)
args = flags.parse_args()
SPINS, END = (2, 2) if args.small else (30, 12)
BETAS, X = {"hot": 0.2, "cold": 3.0}, sq.sigmax()

g, omega = np.full(SPINS, np.sqrt(0.2 / SPINS)), 0.5 + 2 * (np.arange(SPINS) + 0.5) / SPINS
hot, cold = (sq.SpinBath(g, omega, beta=beta) for beta in BETAS.values())
model = sq.Model(0.75 * sq.sigmaz(), [X, 0, 0], hot).with_bath([X, 0, 0], cold)

e_ops = {"qubit": model.H, "coupling": model.coupling_energy()}
for k, name in enumerate(BETAS):
    # A spin turns as (b + G L) × J, so its energy b·J changes at the rate L (b × G)·J.
    weights = np.cross(model.bath.field, model.bath.coupling[:, 3 * k])
    e_ops |= {name: model.bath_energy(k), f"into {name}": sq.BathOperator(weights, X)}
ENERGIES = ["qubit", "coupling", *BETAS]
problem = model, [0, 1], np.linspace(0, END, 4 * END + 1), e_ops


def drift(result: sq.Result) -> np.ndarray:
    total = sum(result.expect[name] for name in ENERGIES)
    return abs(total - total[0])


def scatter(method: object) -> dict[str, object]:
    """Each energy's standard error over its scatter, both as root mean squares over the times."""
    call = {"method": method, "ntraj": 64, "device": args.device}
    with warnings.catch_warnings(action="ignore", category=sq.AccuracyWarning):
        runs = [sq.solve(*problem, seed=seed, **call) for seed in range(args.seeds)]
    row: dict[str, object] = {"method": repr(method)}
    for name in ENERGIES:
        variance = np.var([x.expect[name] for x in runs], 0, ddof=1).mean()
        row[name] = np.sqrt(np.mean([x.stderr[name] ** 2 for x in runs]) / variance)
    shares = [drift(x)[1:] / sum(x.stderr[name] for name in ENERGIES)[1:] for x in runs]
    return row | {"largest drift over the summed stderr": np.max(shares)}


result = sq.solve(*problem, tol=0.01, seed=1, device=args.device)
errors = sum(result.error[name] for name in ENERGIES)
numbers = {"times": result.times, **result.expect, "drift": drift(result), "error": errors}
print(result.method, result.ntraj, f"drift {drift(result).max():.1e}, error {errors.max():.1e}")
if args.seeds:
    readouts = (
        sq.HierarchyMPS(6, dt=0.125, level_weight=0.5, readout=x)
        for x in ("nonlinear", "conditional")
    )
    numbers["scatter"] = [scatter(x) for x in (sq.DirectMPS(8, dt=0.25), *readouts)]
    print(table(numbers["scatter"]))

figure, (left, right) = panels(2)
for name in ENERGIES:
    (line,) = left.plot(result.times, result.expect[name] - result.expect[name][0], label=name)
    if name in BETAS:
        current, error = result.expect[f"into {name}"], result.error[f"into {name}"]
        right.plot(result.times, current, color=line.get_color())
        right.fill_between(
            result.times, current - error, current + error, color=line.get_color(), alpha=0.2, lw=0
        )
left.plot(result.times, sum(line.get_ydata() for line in left.lines), "k--", label="sum")
left.set(xlabel="time", ylabel="change of energy")
right.set(xlabel="time", ylabel="heat current into each bath")
legend(left, columns=5)
save(args.out, numbers, figure)
