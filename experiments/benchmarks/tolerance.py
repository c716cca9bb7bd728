"""What `tol` costs on the reference cases, over the best settings found by hand."""

import sys
import time
import warnings
from pathlib import Path

import numpy as np

sys.path.insert(0, str(Path(__file__).parents[1]))
from common import PAULI, box, case, error, flavin_tryptophan, golden, ohmic, parser, revival, save

import spinqsd_tn as sq

flags = parser(__doc__)
flags.add_argument("cases", nargs="*", help="default: all")
flags.add_argument("--timeout", type=float, help="seconds for each search")
args = flags.parse_args()
X, Z, T = {"x": sq.sigmax()}, {"z": sq.sigmaz()}, np.linspace(0, np.sqrt(2) * np.pi, 41)
CASES = {  # the model, the state, e_ops, tol, and the settings by hand
    "ohmic10": (ohmic(10), [1, 1], X, 1e-3, sq.Dephasing()),
    "ohmic100": (ohmic(100), [1, 1], X, 1e-3, sq.Dephasing()),
    "revival": (revival(100), [1, 1], X, 1e-3, sq.Dephasing()),
    "golden60": (golden(60), [1, 0], PAULI, 1e-3, sq.DirectMPS(10)),
    "warm10": (
        golden(10, beta=0.5),
        [1, 0],
        PAULI,
        1e-3,
        sq.DirectMPS(24, thermal="purify", dt=0.5),
    ),
    "box100": (box(100), [1, 0], Z, 1e-2, sq.DirectMPS(32, thermal="purify")),
    "flavin_tryptophan": (*flavin_tryptophan(), 1e-2, sq.DirectMPS(24)),
}
numbers = {}
for name in list(CASES)[:3] if args.small else args.cases or CASES:
    model, state, e_ops, tol, method = CASES[name]
    data = {"times": T, "x": np.cos(T / np.sqrt(2)) ** 200} if name == "revival" else case(name)
    problem, row = (model, state, data["times"][:101], e_ops), {}
    calls = {
        "by hand": {"method": method, "ntraj": 16},
        "tol": {"tol": tol, "timeout": args.timeout},
    }
    sq.solve(model, state, data["times"][:2], method=method, ntraj=1)  # loads lazy imports
    for label, call in calls.items():
        began = time.process_time()
        with warnings.catch_warnings(record=True, action="always") as caught:
            result = sq.solve(*problem, **call, seed=1, device=args.device)
        row[label] = {"seconds": time.process_time() - began, "error": error(result, data)}
        if label == "by hand" and result.ntraj > 1:  # timed on a few runs, scaled to those needed
            row[label] = {"seconds": row[label]["seconds"] * 256 / result.ntraj}
    row["tol"] |= {"method": repr(result.method), "ntraj": result.ntraj, "warned": bool(caught)}
    row["tol"]["estimated"] = max(map(np.max, result.error.values()))
    numbers[name] = row | {"ratio": row["tol"]["seconds"] / row["by hand"]["seconds"]}
    print(name, numbers[name], flush=True)
save(args.out, numbers)
