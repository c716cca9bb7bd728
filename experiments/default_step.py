"""How far halving the default step moves a mean, beyond three paired standard errors."""

import warnings
from dataclasses import replace

import numpy as np
from common import PAULI, case, flavin_tryptophan, golden, parser, save

import spinqsd_tn as sq

args = parser(__doc__).parse_args()
warnings.simplefilter("ignore", sq.AccuracyWarning)  # only the step is in question
cold = golden(60), [1, 0], case("golden60")["times"], PAULI
warm = golden(10, beta=0.5), [1, 0], case("warm10")["times"], PAULI
pair, singlet, ops = flavin_tryptophan()
runs = [
    ("golden60", cold, sq.DirectMPS(12)),
    ("golden60", cold, sq.DirectMPS(12, integrator="tebd")),
    ("golden60", cold, sq.HierarchyMPS()),
    ("golden60", cold, sq.Hierarchy()),
    ("warm10", warm, sq.HierarchyMPS(integrator="tdvp")),
    ("warm10", warm, sq.DirectMPS()),
    ("flavin_tryptophan", (pair, singlet, np.arange(101), ops), sq.DirectMPS()),
]
numbers = {}
for name, (model, state, times, e_ops), method in runs[4:6] if args.small else runs:
    problem = model, state, times[: 3 if args.small else None], e_ops
    options = {"ntraj": 2 if args.small else 24, "seed": 1, "device": args.device}
    with warnings.catch_warnings(action="ignore"):
        chosen = sq.solve(*problem, method=method, timeout=1e-3, **options).method
    study = sq.compare(*problem, methods=[chosen, replace(chosen, dt=chosen.dt / 2)], **options)
    shift = abs(np.array(list(study.difference[0].values())))
    noise = 3 * np.array(list(study.difference_stderr[0].values()))
    found = {"dt": chosen.dt, "shift": shift.max(), "beyond_noise": (shift * (shift > noise)).max()}
    numbers[f"{name}, {method}"] = found
    print(name, method, found, flush=True)
save(args.out, numbers)
