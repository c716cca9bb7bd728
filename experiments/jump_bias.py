"""Each method that draws jumps, at its defaults, against QuTiP's master equation.

The models are random, with mixed j, a warm bath, drives, loss, channels and two c_ops.
"""

import sys
import warnings
from pathlib import Path

import numpy as np

sys.path.append(str(Path(__file__).parents[1]))
from common import PAULI, parser, save

import spinqsd_tn as sq
from tests.methods.lindblad import mesolve, open_model
from tests.reference import random_state

flags = parser(__doc__)
flags.add_argument("--ntraj", type=int, default=200_000)
flags.add_argument("--seeds", type=int, nargs="+", default=[11, 12])
args = flags.parse_args()
METHODS = [
    sq.HierarchyMPS(readout="conditional"),
    sq.HierarchyMPS(),
    sq.DirectMPS(),
    sq.Hierarchy(3),
    sq.Exact(typical=True),
]
TIMES, numbers = [0, 0.25, 0.5, 1], {}
warnings.simplefilter("ignore", sq.AccuracyWarning)  # of the last order, which is complete here
for seed in args.seeds[: 1 if args.small else None]:
    model = open_model(seed, j=[0.5, 1], varying=seed % 2, channels=seed % 2, drive=True, loss=True)
    problem = model, random_state(seed, 2), TIMES
    exact = np.einsum("kij,tji->kt", list(PAULI.values()), mesolve(*problem)[0]).real[:, 1:]
    for method in METHODS[: 1 if args.small else None]:
        call = {"ntraj": 200 if args.small else args.ntraj, "seed": seed, "device": args.device}
        result = sq.solve(*problem, list(PAULI.values()), method=method, **call)
        gaps, stderr = abs(np.array(result.expect)[:, 1:] - exact), np.array(result.stderr)[:, 1:]
        row = {"error": gaps.max(), "stderr": stderr.max(), "in stderr": (gaps / stderr).max()}
        numbers[f"{seed}, {method}"] = row
        print(seed, method, {name: round(float(x), 4) for name, x in row.items()}, flush=True)
save(args.out, numbers)
