"""Convergence in bond dimension on the 60 spins of Fig. 2: of the mean, and of one trajectory."""

import warnings

from common import PAULI, case, error, golden, legend, panels, parser, save

import spinqsd_tn as sq

args = parser(__doc__).parse_args()
warnings.simplefilter("ignore", sq.AccuracyWarning)  # the small bonds are meant to fall short
data, model = case("golden60"), golden(60)
times = data["times"][: 4 if args.small else None]
bonds, ntraj = ([2, 4], 2) if args.small else ([2, 4, 8, 12, 16], 32)
figure, (means, singles) = panels(2)
numbers = {"bonds": bonds}

for integrator in ("tdvp", "tebd"):
    dt = 0.05 if args.small else None
    methods = [sq.DirectMPS(bond, integrator=integrator, dt=dt) for bond in bonds]
    results = [sq.solve(model, [1, 0], times, PAULI, method=m, device=args.device) for m in methods]
    numbers[f"trace, {integrator}"] = errors = [error(result, data) for result in results]
    means.loglog(bonds, errors, "o-", label=f"DirectMPS, {integrator}")

bonds, step = bonds[:3], {"dt": 0.05}
gauged = step | {"level_weight": 0.2 if args.small else None}
families = {
    "HierarchyMPS, tdvp": [sq.HierarchyMPS(bond, integrator="tdvp", **gauged) for bond in bonds],
    "HierarchyMPS, tebd": [sq.HierarchyMPS(bond, integrator="tebd", **gauged) for bond in bonds],
    "DirectMPS, tdvp": [sq.DirectMPS(bond, **step) for bond in bonds],
}
references = [sq.DirectMPS(bond, **step) for bond in ((6, 8) if args.small else (24, 32))]
checks = [sq.Hierarchy(order=2), *references]
methods = [method for family in families.values() for method in family] + checks
study = sq.compare(
    model, [1, 0], times[:51], PAULI, methods=methods, ntraj=ntraj, seed=1, device=args.device
)
print(study)
for k, name in enumerate(families):
    numbers[name] = study.trajectory_error[k * len(bonds) : (k + 1) * len(bonds)]
    singles.loglog(bonds, numbers[name], "o-", label=name)
numbers["order 2"], numbers["reference"] = study.trajectory_error[-3:-1]
singles.axhline(numbers["order 2"], color="black", ls="--", label="order 2")

means.set(ylabel="largest error of the mean, εt ≤ 20")
singles.set(ylabel="median error of one trajectory, εt ≤ 10")
for ax, ticks in ((means, numbers["bonds"]), (singles, bonds)):
    ax.minorticks_off()
    ax.set(xlabel="bond dimension", xticks=ticks, xticklabels=ticks)
    legend(ax)
save(args.out, numbers, figure)
