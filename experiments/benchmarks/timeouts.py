"""What `DirectMPS()` gives where `tol` is out of reach within a `timeout`."""

import sys
import time
import warnings
from pathlib import Path

import numpy as np

sys.path.insert(0, str(Path(__file__).parents[1]))
from common import box, case, error, flavin_tryptophan, parser, save, toy60

import spinqsd_tn as sq

CASES = {  # the model, the state, e_ops, tol, and how well the answer is known
    "toy60": (*toy60(), 5e-3, 5e-3),
    "box100": (box(100), [1, 0], {"z": sq.sigmaz()}, 1e-2, 0),
    "flavin_tryptophan": (*flavin_tryptophan(), 1e-2, 1e-3),
}
flags = parser(__doc__)
flags.add_argument("--timeouts", type=float, nargs="*", default=[2, 5, 15, 60], help="seconds")
flags.add_argument("--seed", type=int, default=1)
args = flags.parse_args()

numbers = {}
for name, (model, state, e_ops, tol, known) in CASES.items():
    data = case(name)
    times = data["times"][: 2 if args.small else None]
    for timeout in [None] if args.small else args.timeouts:
        call = {"tol": tol, "timeout": timeout, "seed": args.seed, "device": args.device}
        began = time.perf_counter()
        with warnings.catch_warnings(action="ignore", category=sq.AccuracyWarning):
            result = sq.solve(model, state, times, e_ops, method=sq.DirectMPS(), **call)
        (key,) = e_ops
        true = abs(result.expect[key] - data[key][: len(times)]) - known
        numbers[f"{name}, {timeout}"] = row = {
            "time used": (time.perf_counter() - began) / (timeout or np.inf),
            "error": error(result, data),
            "estimated": result.error[key].max(),
            "worst true over estimated": (true / np.maximum(result.error[key], tol)).max(),
        }
        print(name, timeout, {k: float(f"{x:.3g}") for k, x in row.items()}, flush=True)
save(args.out, numbers)
