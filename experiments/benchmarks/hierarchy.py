"""What means cost by the conditional readout and by `Multilevel`, on one core unless stated."""

import json
import os
import subprocess
import sys
import time
import warnings
from itertools import combinations, product
from pathlib import Path
from typing import Any

import numpy as np
import torch

sys.path.insert(0, str(Path(__file__).parents[1]))
from common import PAULI, case, driven, error, golden, legend, panels, parser, save

import spinqsd_tn as sq

flags = parser(__doc__)
flags.add_argument("parts", nargs="*", help="default: all")
flags.add_argument("--against", type=Path, help="another checkout, for the paper's readout")
flags.add_argument("--bonds", type=int, nargs="*", default=[32, 64, 128, 256], help="of DirectMPS")
flags.add_argument("--seeds", type=int, nargs="*", default=[1, 2], help="of the long search")
args = flags.parse_args()
LONG = driven(200), np.linspace(0, 100, 101)
PAPER = "HierarchyMPS(5, dt=0.2)"  # the cheapest of its settings with a bias below 0.005
TIMING = f"""
import sys, time
sys.path[:0] = sys.argv[1], sys.argv[1] + "/experiments"
import numpy as np, spinqsd_tn as sq
from common import PAULI, golden
for ntraj in 32, 256:
    began, times = time.process_time(), np.linspace(0, 20, 101)
    call = dict(method=sq.{PAPER}, ntraj=ntraj, seed=1, device="cpu")
    result = sq.solve(golden(60), [1, 0], times, PAULI, **call)
print([time.process_time() - began, float(max(map(max, result.stderr.values())))])
"""


def hierarchy(
    bond: int, dt: float, s: float = 0.2, readout: Any = "conditional"
) -> sq.HierarchyMPS:
    return sq.HierarchyMPS(bond, dt=dt, level_weight=s, readout=readout)


def timed(model: sq.Model, times: np.ndarray, **keywords: Any) -> tuple[sq.Result, float]:
    began, call = time.process_time(), {"seed": 1, "device": args.device} | keywords
    return sq.solve(model, [1, 0], times, PAULI, **call), time.process_time() - began


def largest(values: dict[str, np.ndarray]) -> float:
    return float(max(abs(x).max() for x in values.values()))


def golden60() -> dict[str, Any]:
    """The seconds to a standard error of 0.005. Bias is against larger bonds and shorter steps."""
    data, found = case("golden60"), {}
    problem = golden(60), data["times"][: 3 if args.small else None]
    for s, bond, runs in [(0.85, 8, 320), (0.7, 6, 1280), (0.5, 5, 3840)][: 1 if args.small else 3]:
        method = hierarchy(bond, 0.2, s)
        pair = {"methods": [method, hierarchy(16, 0.05, s)], "ntraj": 8 if args.small else 64}
        bias = sq.compare(problem[0], [1, 0], problem[1], PAULI, **pair, seed=1).difference[0]
        result, seconds = timed(*problem, method=method, ntraj=runs)
        found[f"s = {s}, bond {bond}"] = {
            "seconds": seconds * (largest(result.stderr) / 0.005) ** 2,
            "bias": largest(bias),
            "error": error(result, data),
        }
    if not args.small:
        command = [sys.executable, "-c", TIMING, args.against or Path(__file__).parents[2]]
        one = os.environ | {"OMP_NUM_THREADS": "1"}
        seconds, stderr = json.loads(subprocess.check_output(command, env=one))
        found[PAPER] = {"seconds": seconds * (stderr / 0.005) ** 2}
    return found


def driven100() -> dict[str, Any]:
    """In complex64. An error is the largest difference from the case's values."""
    data, found = case("driven100"), {}
    problem = driven(100), data["times"][: 5 if args.small else None]
    levels = [hierarchy(4, 0.5), hierarchy(8, 0.25), hierarchy(12, 0.25)]
    runs = {
        **{sq.DirectMPS(bond, dt=0.5, spins_per_site=2): 1 for bond in args.bonds},
        sq.Multilevel(levels[:2], shares=[1, 0.1]): 12288,
    }
    figure, ax = panels(1, 8)
    for method, count in (
        {sq.DirectMPS(8): 1, levels[0]: 64}.items() if args.small else runs.items()
    ):
        result, seconds = timed(*problem, method=method, ntraj=count, dtype="complex64")
        found[repr(method)] = {"seconds": seconds, "error": error(result, data)}
        name = "hierarchy" if count > 1 else "plain MPS"
        gaps = [abs(x - data[key][: len(x)]) for key, x in result.expect.items()]
        label = f"{name}, bond {method.last_level.max_bond}: {seconds:.0f} s"
        style = {"color": "black", "lw": 2.5} if count > 1 else {}
        ax.plot(result.times, np.maximum.accumulate(np.max(gaps, 0)), label=label, **style)
        print(method, found[repr(method)], flush=True)
    ax.set(xlabel="time", ylabel="largest error so far", title="a driven qubit among 100 spins")
    legend(ax, columns=3)
    return found | {"figure": figure}


def levels() -> dict[str, Any]:
    """On driven100: the seconds times the largest variance of a mean, over the last level's."""
    problem, found = (driven(100), case("driven100")["times"]), {}
    lower = [hierarchy(4, 0.5), hierarchy(8, 0.25)]
    for last in hierarchy(12, 0.25), hierarchy(16, 0.25):
        costs = []
        for method, runs in (last, 256), (sq.Multilevel([*lower, last]), 4096):
            result, seconds = timed(*problem, method=method, ntraj=runs, dtype="complex64")
            costs.append(seconds * largest(result.stderr) ** 2)
        found[f"bond {last.max_bond}"] = {
            "shares": result.method.shares,
            "gain": costs[0] / costs[1],
        }
    return found


def long_search() -> dict[str, Any]:
    """What `tol` reaches for 200 spins to t = 100, in a quarter of an hour on two cores."""
    found = {}
    for seed in args.seeds:
        began = time.perf_counter()
        result = timed(*LONG, tol=0.03, timeout=900, dtype="complex64", seed=seed)[0]
        found[f"seed {seed}"] = {
            "method": repr(result.method),
            "error": largest(result.error),
            "seconds on the clock": time.perf_counter() - began,
        }
    return found


def long_drift() -> dict[str, Any]:
    """There: how the bias and the spread between two bonds change with time."""
    call = {"dtype": "complex64", "ntraj": 256, "keep_runs": True}
    pair = (timed(*LONG, method=hierarchy(bond, 0.25), **call)[0] for bond in (8, 16))
    gaps = np.subtract(*(list(x.runs_expect.values()) for x in pair))[:, :, 1:]
    squares = gaps.mean(1) ** 2 - gaps.var(1, ddof=1) / 256  # less what noise adds
    return {
        "rms bias by quarter": squares.reshape(3, 4, -1).mean((0, 2)).clip(0) ** 0.5,
        "spread by quarter": gaps.std(1).reshape(3, 4, -1).max((0, 2)),
    }


def long_agreement() -> dict[str, Any]:
    """There: how far independent means at two level weights and two bonds are apart."""
    means, found = {}, {}
    for seed, (s, bond) in enumerate(product([0.2, 0.35], [12, 20]), start=100):
        levels = [hierarchy(x, 0.5, s, "controlled") for x in (8, bond)]
        method = sq.Multilevel(levels, shares=[1, 0.125])
        result = timed(*LONG, method=method, ntraj=2048, seed=seed, dtype="complex64")[0]
        means[s, bond] = np.array([[result.expect[k], result.stderr[k]] for k in PAULI])[..., 1:]
        found[f"{s, bond}"] = {"standard error": largest(result.stderr)}
    for (a, x), (b, y) in combinations(means.items(), 2):
        gap = abs(x[:, 0] - y[:, 0])
        scores = gap / np.hypot(x[:, 1], y[:, 1])
        found[f"{a} and {b}"] = {
            "largest": gap.max(),
            "in standard errors": scores.max(),
            "rms in standard errors": np.mean(scores**2) ** 0.5,
        }
    return found


ON_TWO_CORES = long_search, long_drift, long_agreement
PARTS = {x.__name__: x for x in (golden60, driven100, levels, *ON_TWO_CORES)}
THREADS, numbers = torch.get_num_threads(), {}
with warnings.catch_warnings(action="ignore", category=sq.AccuracyWarning):
    for name in list(PARTS)[:2] if args.small else args.parts or PARTS:
        torch.set_num_threads(2 if PARTS[name] in ON_TWO_CORES else 1)
        numbers[name] = PARTS[name]()
        print(name, numbers[name], flush=True)
torch.set_num_threads(THREADS)
save(args.out, numbers, numbers.get("driven100", {}).pop("figure", None))
