"""What `tol` costs on the reference cases, over the best settings found by hand.

The settings by hand pay for one run at the ends of their steps alone, while `tol` has to give the
case's own times.
"""

import sys
import time
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import torch

sys.path.insert(0, str(Path(__file__).parents[1]))
import common
from common import PAULI, box, case, flavin_tryptophan, golden, ohmic, revival

import spinqsd_tn as sq

flags = common.parser(__doc__)
flags.add_argument("cases", nargs="*", help="default: all")
flags.add_argument("--direct", action="store_true", help="search with method=DirectMPS()")
flags.add_argument("--until", type=float, default=np.inf, help="the last time")
flags.add_argument("--timeout", type=float, help="seconds for each search")
args = flags.parse_args()
X, Z, T = {"x": sq.sigmax()}, {"z": sq.sigmaz()}, np.linspace(0, np.sqrt(2) * np.pi, 41)
SAMPLES, TIMED, ENOUGH = 256, 32, 0 if args.small else 40  # runs by hand; seconds of repeats
CASES = {  # the model, the state, e_ops and tol
    "ohmic10": (ohmic(10), [1, 1], X, 1e-3),
    "ohmic100": (ohmic(100), [1, 1], X, 1e-3),
    "revival": (revival(100), [1, 1], X, 1e-3),
    "golden60": (golden(60), [1, 0], PAULI, 1e-3),
    "warm10": (golden(10, beta=0.5), [1, 0], PAULI, 1e-3),
    "box100": (box(100), [1, 0], Z, 1e-2),
    "flavin_tryptophan": (*flavin_tryptophan(), 1e-2),
}


def timed(*problem: Any, **keywords: Any) -> tuple[float, sq.Result, bool]:
    clock = time.process_time if common.on_cpu(args.device) else time.perf_counter
    with warnings.catch_warnings(record=True, action="always") as caught:
        began, result = clock(), sq.solve(*problem, **keywords, seed=1, device=args.device)
    return clock() - began, result, bool(caught)


def measure(name: str) -> dict[str, Any]:
    model, state, e_ops, tol = CASES[name]
    by_hand = common.BY_HAND.get(name, sq.Dephasing())
    data = {"times": T, "x": np.cos(T / np.sqrt(2)) ** 200} if name == "revival" else case(name)
    grid = times = data["times"][data["times"] <= args.until]
    if by_hand.dt and by_hand.dt > times[1]:
        grid = common.long_steps(by_hand.dt, times[-1])
    search = {
        "tol": tol,
        "timeout": args.timeout,
        "method": sq.DirectMPS() if args.direct else None,
    }
    rounds: list[list[float]] = []
    while not rounds or (np.sum(rounds) < ENOUGH and len(rounds) < 15):
        seconds, result, warned = timed(model, state, times, e_ops, **search)
        rounds.append([seconds])
        for dtype in ("complex128", "complex64"):
            cost, few, _ = timed(
                model, state, grid, e_ops, method=by_hand, ntraj=TIMED, dtype=dtype
            )
            rounds[-1].append(cost * (SAMPLES / TIMED if few.ntraj > 1 else 1))
    seconds, double, single = np.transpose(rounds)
    return {
        "method": repr(result.method),
        "ntraj": result.ntraj,
        "error": common.error(result, data),
        "estimated": max(map(np.max, result.error.values())),
        "warned": warned,
        "seconds": np.median(seconds),
        "over by hand": np.median(seconds / double),
        "over by hand in complex64": np.median(seconds / single),
    }


threads, numbers = torch.get_num_threads(), {}
torch.set_num_threads(1)
for method in (sq.Exact(), sq.DirectMPS(interpolate=True)):  # loads what is imported on first use
    timed(golden(2), [1, 0], np.linspace(0, 1, 30), method=method)
for name in list(CASES)[:3] if args.small else args.cases or CASES:
    numbers[name] = measure(name)
    print(name, numbers[name], flush=True)
torch.set_num_threads(threads)
common.save(args.out, numbers)
