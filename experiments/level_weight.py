"""At a given bond: the error of one trajectory by level weight, and at the chosen weight."""

import warnings

import numpy as np
from common import PAULI, driven, golden, legend, panels, parser, save
from models.hard_baths import nine_strong_spins

import spinqsd_tn as sq

args = parser(__doc__).parse_args()
warnings.simplefilter("ignore", sq.AccuracyWarning)  # the errors are measured here
WEIGHTS = [0.1, 0.5, 1] if args.small else [0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.85, 1]
LARGE = sq.DirectMPS(32, dt=0.05, readout="nonlinear")
CASES = {  # the model, the times, the reference, the bonds
    "golden60": (golden(60), np.linspace(0, 10, 51), LARGE, (4, 8)),
    "40 driven spins": (driven(40), np.linspace(0, 10, 21), LARGE, (4, 8)),
    "9 strong spins": (nine_strong_spins(), np.arange(11), sq.Exact(dt=0.02), (4, 8, 16)),
}
if args.small:
    CASES = {"8 driven spins": (driven(8), np.arange(4), sq.Exact(dt=0.05), (2,))}

figure, ax = panels(1, 7)
numbers = {}
for name, (model, times, reference, bonds) in CASES.items():
    for bond in bonds:
        methods = [sq.HierarchyMPS(bond, level_weight=s) for s in (*WEIGHTS, None)]
        options = {"ntraj": 16, "seed": 2, "device": args.device}
        study = sq.compare(model, [1, 0], times, PAULI, methods=[*methods, reference], **options)
        *errors, error, _ = study.trajectory_error
        chosen = study.results[-2].method.level_weight
        row = {
            "errors": errors,
            "chosen": chosen,
            "error when chosen": error,
            "over best": error / min(errors),
        }
        numbers[f"{name}, bond {bond}"] = row
        (line,) = ax.semilogy(WEIGHTS, errors, label=f"{name}, bond {bond}")
        ax.plot(chosen, error, "o", color=line.get_color())
        print(name, bond, row, flush=True)
ax.set(xlabel="level weight", ylabel="median error of one trajectory")
legend(ax, "dots: chosen by default", 3)
save(args.out, numbers, figure)
