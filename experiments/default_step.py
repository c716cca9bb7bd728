"""How safe the step is that a search starts from, and from which multiple of it a step is too long.

On the reference cases: how far halving it moves a mean, beyond three paired standard errors. On
small random models: the largest error of a mean at multiples of it, against `Exact`.
"""

import warnings
from dataclasses import replace
from typing import Any

import numpy as np
from common import PAULI, case, flavin_tryptophan, golden, parser, save
from models.random_cases import qubit_in_a_bath

import spinqsd_tn as sq
from spinqsd_tn.model.problem import Problem


def starting(method: Any, *problem: Any) -> Any:
    """The method with the settings that a search starts from, which no public call gives."""
    return method.resolve(Problem.parse(*problem)).method


args = parser(__doc__).parse_args()
warnings.simplefilter("ignore", sq.AccuracyWarning)  # only the step is in question
cold = golden(60), [1, 0], case("golden60")["times"], PAULI
warm = golden(10, beta=0.5), [1, 0], case("warm10")["times"], PAULI
pair, singlet, ops = flavin_tryptophan()
calls = [
    ("golden60", cold, sq.DirectMPS(12)),
    ("golden60", cold, sq.DirectMPS(12, integrator="tebd")),
    ("golden60", cold, sq.HierarchyMPS()),
    ("golden60", cold, sq.Hierarchy()),
    ("warm10", warm, sq.HierarchyMPS(integrator="tdvp")),
    ("warm10", warm, sq.DirectMPS()),
    ("flavin_tryptophan", (pair, singlet, np.arange(101), ops), sq.DirectMPS()),
]
numbers = {}
for name, (model, state, times, e_ops), method in calls[4:6] if args.small else calls:
    problem = model, state, times[: 3 if args.small else None], e_ops
    options = {"ntraj": 2 if args.small else 24, "seed": 1, "device": args.device}
    chosen = starting(method, *problem)
    study = sq.compare(*problem, methods=[chosen, replace(chosen, dt=chosen.dt / 2)], **options)
    shift = abs(np.array(list(study.difference[0].values())))
    noise = 3 * np.array(list(study.difference_stderr[0].values()))
    row = {"dt": chosen.dt, "shift": shift.max(), "beyond_noise": (shift * (shift > noise)).max()}
    numbers[f"{name}, {method}"] = row
    print(name, method, row, flush=True)

methods = [
    kind(8, integrator=x) for kind in (sq.DirectMPS, sq.HierarchyMPS) for x in ("tdvp", "tebd")
]
for method in [*methods, sq.Hierarchy(8)]:
    errors = []
    for seed in range(1 if args.small else 20):
        H, L, bath, rate = qubit_in_a_bath(np.random.default_rng(seed), np.inf, 1 + seed % 3, 24)
        problem, options = (
            (sq.Model(H, L, bath), [1, 0], [0, 8 / rate], PAULI),
            {"ntraj": 32, "seed": 1},
        )
        dt = starting(method, *problem).dt
        longer = [replace(method, dt=factor * dt) for factor in (1, 2, 3, 5)]
        study = sq.compare(*problem, methods=[*longer, sq.Exact()], **options, device=args.device)
        errors.append([abs(np.array(list(gaps.values()))).max() for gaps in study.difference[:4]])
    numbers[f"{method} at 1, 2, 3 and 5 times its step"] = np.max(errors, 0)
    print(method, "at 1, 2, 3 and 5 times its step:", np.max(errors, 0).round(4), flush=True)
save(args.out, numbers)
