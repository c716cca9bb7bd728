"""What the map of a qubit among 60 spins costs beside one curve, and how a sampled one errs."""

import sys
import warnings
from pathlib import Path

import numpy as np
import torch

sys.path.insert(0, str(Path(__file__).parents[1]))
from common import PAULI, case, golden, parser, save, table
from report import best_time

import spinqsd_tn as sq

args = parser(__doc__).parse_args()
torch.set_num_threads(1)
warnings.simplefilter("ignore", sq.AccuracyWarning)
MODEL, TIMES = (
    golden(4 if args.small else 60),
    case("golden60")["times"][: 11 if args.small else None],
)
CALL = {"seed": 1, "device": args.device}
reference = sq.dynamical_map(MODEL, TIMES, method=sq.DirectMPS(48, dt=0.1), **CALL)


def errors(data: object) -> dict[str, float]:
    one = np.eye(2).ravel()
    return {
        "error": float(abs(data.superoperator - reference.superoperator).max()),
        "stated": float(data.error.max()),
        "trace": float(abs(one @ data.superoperator.values - one).max()),
        "backflow": float(data.backflow[-1]),
        "its error": float(data.backflow_error[-1]),
    }


repeats = 1 if args.small else 7
_, curve = best_time(lambda: sq.solve(MODEL, [1, 0], TIMES, PAULI, tol=1e-3, **CALL), repeats)
data, seconds = best_time(lambda: sq.dynamical_map(MODEL, TIMES, tol=1e-3, **CALL), repeats)
rows = [{"call": "tol=1e-3", **errors(data), "seconds": seconds, "curves": seconds / curve}]
for readout in "nonlinear", "conditional":
    method = sq.HierarchyMPS(8, dt=0.1, level_weight=0.5, readout=readout)
    for seed in range(1 if args.small else 3):
        data = sq.dynamical_map(MODEL, TIMES, method=method, ntraj=128, **CALL | {"seed": seed})
        rows.append({"call": f"128 {readout} trajectories", **errors(data)})
print(table(rows), f"\nThe reference's backflow is {float(reference.backflow[-1]):.3f}.")
save(args.out, {"rows": rows, "backflow": float(reference.backflow[-1])})
