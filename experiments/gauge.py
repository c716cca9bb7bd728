"""The two ways in which the gauge can fail: a revival, and strong dephasing in a hot bath."""

import numpy as np
from common import PAULI, legend, panels, parser, revival, save

import spinqsd_tn as sq

args = parser(__doc__).parse_args()
cold, hot, points = (4, 6, 5) if args.small else (100, 300, 41)
rng = np.random.default_rng(0)
bath = sq.SpinBath(rng.uniform(0.2, 0.6, hot), rng.uniform(0, 2, hot), beta=0)
problems = {
    f"revival, {cold} spins": (revival(cold), np.sqrt(2) * np.pi),
    f"hot bath, {hot} spins": (sq.Model(0.5 * sq.sigmaz(), [sq.sigmaz(), 0, 0], bath), 2),
}
methods = [sq.HierarchyMPS(integrator="tebd"), sq.HierarchyMPS(integrator="tdvp"), sq.Dephasing()]
options = {"methods": methods, "ntraj": 4, "seed": 1, "keep_runs": True, "device": args.device}

figure, axes = panels(2)
numbers = {}
for ax, (name, (model, end)) in zip(axes, problems.items(), strict=True):
    study = sq.compare(model, [1, 1], np.linspace(0, end, points), PAULI, **options)
    exact = study.results[-1]
    ax.plot(exact.times, exact.runs_expect["x"][0], "k-", lw=1, label="exact")
    for result, marker in zip(study.results, "o+", strict=False):
        label = f"{result.method.integrator}, s = {result.method.level_weight}"
        numbers[f"{name}, {label}"] = abs(result.runs_states - exact.runs_states).max()
        ax.plot(result.times, result.runs_expect["x"][0], marker, mfc="none", label=label)
    ax.set(title=name, xlabel="time", ylabel="⟨σx⟩ in one trajectory")
    legend(ax, columns=3)
print(numbers)
save(args.out, numbers, figure)
