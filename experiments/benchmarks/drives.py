"""What a smooth drive costs here, over what it costs in another checkout (`--against`).

The smallest problems show it most, since a drive is examined at a fixed number of times.
"""

import json
import math
import os
import subprocess
import sys
import time
import warnings
from pathlib import Path
from typing import Any

import numpy as np

sys.path.insert(0, str(Path(__file__).parents[1]))
from common import PAULI, golden, parser, save

import spinqsd_tn as sq

X, Z = sq.sigmax(), sq.sigmaz()
DRIVES = {
    "of an array": lambda t: 0.6 * np.cos(t),
    "of a number": lambda t: 0.6 * math.cos(t),
    "of a number, by NumPy": lambda t: 0.6 * np.cos(t) if t >= 0 else 0.0,
}
CASES = {  # spins, the constant part of H, and the keywords
    "Dephasing, 3 spins": (3, Z, {"method": sq.Dephasing()}),
    "Exact, 3 spins": (3, X, {"method": sq.Exact()}),
    "tol, 3 spins": (3, X, {"tol": 1e-4}),
    "DirectMPS, 10 spins": (10, X, {"method": sq.DirectMPS(8)}),
    "HierarchyMPS, 10 spins": (10, X, {"method": sq.HierarchyMPS(4), "ntraj": 16}),
}


def measure(small: bool, device: str) -> dict[str, Any]:
    """For each case and drive, the least seconds of a few calls, and the last ⟨σx⟩."""
    found = {}
    for name, (spins, H, keywords) in list(CASES.items())[: 1 if small else None]:
        for kind, drive in DRIVES.items():
            model, seconds = sq.Model([H / 2, [Z, drive]], [Z, 0, 0], golden(spins).bath), []
            while len(seconds) < 3 or (sum(seconds) < 0.5 and not small):
                began = time.perf_counter()
                with warnings.catch_warnings(action="ignore"):
                    problem = model, [1, 1], np.linspace(0, 10, 21), PAULI
                    result = sq.solve(*problem, **keywords, seed=1, device=device)
                seconds.append(time.perf_counter() - began)
            found[f"{name}, a function {kind}"] = min(seconds), result.expect["x"][-1]
    return found


def in_a_process(checkout: Path) -> dict[str, Any]:
    command = [sys.executable, __file__, "--print", "--device", args.device]
    variables = os.environ | {"PYTHONPATH": str(checkout), "OMP_NUM_THREADS": "1"}
    return json.loads(subprocess.check_output(command, env=variables))


flags = parser(__doc__)
flags.add_argument("--against", type=Path, help="another checkout, such as that of version 0.2.0")
flags.add_argument("--rounds", type=int, default=5)
flags.add_argument("--print", action="store_true", help="only print this checkout's numbers")
args = flags.parse_args()
if args.print:
    print(json.dumps(measure(args.small, args.device)))
elif args.against is None:
    own = measure(args.small, args.device)
    save(args.out, {name: {"seconds": x[0], "value": x[1]} for name, x in own.items()})
else:
    checkouts, numbers = (Path(__file__).parents[2], args.against), {}
    rounds = [[in_a_process(checkout) for checkout in checkouts] for _ in range(args.rounds)]
    for name in rounds[0][0]:
        (seconds, other), values = np.transpose([[x[name] for x in pair] for pair in rounds])
        numbers[name] = {
            "seconds": np.median(seconds),
            "ratio": np.median(seconds / other),
            "difference": np.ptp(values),
        }
        print(name, {key: float(f"{x:.3g}") for key, x in numbers[name].items()})
    save(args.out, numbers)
