"""Means of a driven qubit by the hierarchy: the runs that take too long for `report.py`."""

import sys
import time
import warnings
from itertools import combinations, product
from pathlib import Path
from typing import Any

import numpy as np
import torch

sys.path.insert(0, str(Path(__file__).parents[1]))
from common import PAULI, case, driven, error, largest, legend, panels, parser, save
from tables import hierarchy

import spinqsd_tn as sq

flags = parser(__doc__)
flags.add_argument("parts", nargs="*", help="default: all")
flags.add_argument("--bonds", type=int, nargs="*", default=[32, 64, 128, 256], help="of DirectMPS")
flags.add_argument("--seeds", type=int, nargs="*", default=[41, 42, 43], help="of the long search")
args = flags.parse_args()
LONG = driven(200), np.linspace(0, 100, 101)


def conditional(bond: int, dt: float) -> sq.HierarchyMPS:
    return hierarchy(bond, dt, readout="conditional")


def timed(model: sq.Model, times: np.ndarray, **keywords: Any) -> tuple[sq.Result, float]:
    """The result in complex64, and the seconds by the clock."""
    call = {"seed": 1, "device": args.device, "dtype": "complex64"} | keywords
    began = time.perf_counter()
    return sq.solve(model, [1, 0], times, PAULI, **call), time.perf_counter() - began


def driven100() -> dict[str, Any]:
    """The errors of `DirectMPS` and of the hierarchy in time, against the case's values."""
    data, rows = case("driven100"), {}
    problem = driven(100), data["times"][: 3 if args.small else None]
    ntraj_by_method = {sq.DirectMPS(bond, dt=0.5, spins_per_site=2): 1 for bond in args.bonds}
    levels = sq.Multilevel([conditional(4, 0.5), conditional(8, 0.25)], shares=[1, 0.1])
    ntraj_by_method[levels] = 64 if args.small else 12288
    figure, ax = panels(1, 8)
    for method, ntraj in ntraj_by_method.items():
        result, seconds = timed(*problem, method=method, ntraj=ntraj)
        rows[repr(method)] = {"seconds": seconds, "error": error(result, data)}
        if method is levels:
            rows[repr(method)]["standard error"] = largest(result.stderr)
            style = {"label": f"hierarchy, bond 8: {seconds:.0f} s", "color": "black", "lw": 2.5}
        else:
            style = {"label": f"plain MPS, bond {method.max_bond}: {seconds:.0f} s"}
        gaps = [abs(x - data[key][: len(x)]) for key, x in result.expect.items()]
        ax.plot(result.times, np.maximum.accumulate(np.max(gaps, 0)), **style)
        print(method, rows[repr(method)], flush=True)
    ax.set(xlabel="time", ylabel="largest error so far", title="a driven qubit among 100 spins")
    legend(ax, columns=3)
    return rows | {"figure": figure}


def levels() -> dict[str, Any]:
    """On driven100: how many times as fast `Multilevel` reaches a given standard error."""
    problem, rows = (driven(100), case("driven100")["times"]), {}
    lower = [conditional(4, 0.5), conditional(8, 0.25)]
    for last in conditional(12, 0.25), conditional(16, 0.25):
        costs = []
        for method, ntraj in (last, 256), (sq.Multilevel([*lower, last]), 4096):
            result, seconds = timed(*problem, method=method, ntraj=ntraj)
            costs.append(seconds * largest(result.stderr) ** 2)
        rows[f"bond {last.max_bond}"] = {
            "shares": result.method.shares,
            "gain": costs[0] / costs[1],
        }
    return rows


def long_search() -> dict[str, Any]:
    """What `tol` reaches for 200 spins to t = 100, in eight minutes."""
    rows = {}
    for seed in args.seeds:
        result, seconds = timed(*LONG, tol=0.03, timeout=480, seed=seed)
        rows[f"seed {seed}"] = {
            "method": repr(result.method),
            "error": largest(result.error),
            "seconds": seconds,
        }
    return rows


def long_weights() -> dict[str, Any]:
    """For 200 spins to t = 100: the bias and the spread by level weight, against the last row."""
    ntraj, runs, rows = 1024, {}, {}
    for bond, weight in [*product([4, 8], [0.05, 0.1, 0.2, 0.3]), (16, 0.1)]:
        method = hierarchy(bond, 0.5, weight, readout="controlled")
        result = timed(*LONG, method=method, ntraj=ntraj, seed=77, keep_runs=True)[0]
        runs[bond, weight] = np.array(list(result.runs_expect.values()))[:, :, 1:]
    for key, values in runs.items():
        gaps = values - runs[16, 0.1]
        squares = gaps.mean(1) ** 2 - gaps.var(1) / ntraj  # less what noise adds
        rows[f"{key}"] = {
            "rms bias by quarter": squares.reshape(3, 4, -1).mean((0, 2)).clip(0) ** 0.5,
            "spread": values.std(1).max(),
            "spread of the difference": gaps.std(1).max(),
        }
    return rows


def long_agreement() -> dict[str, Any]:
    """For 200 spins to t = 100: how independent means at two weights and two bonds differ."""
    means, rows = {}, {}
    for seed, (weight, bond) in enumerate(product([0.2, 0.35], [12, 20]), start=100):
        levels = [hierarchy(x, 0.5, weight, readout="controlled") for x in (8, bond)]
        method = sq.Multilevel(levels, shares=[1, 0.125])
        result = timed(*LONG, method=method, ntraj=2048, seed=seed)[0]
        values = np.array([[result.expect[key], result.stderr[key]] for key in PAULI])
        means[weight, bond] = values[..., 1:]
        rows[f"{weight, bond}"] = {"standard error": largest(result.stderr)}
    for (a, x), (b, y) in combinations(means.items(), 2):
        gap = abs(x[:, 0] - y[:, 0])
        scores = gap / np.hypot(x[:, 1], y[:, 1])
        rows[f"{a} and {b}"] = {
            "largest": gap.max(),
            "in standard errors": scores.max(),
            "rms in standard errors": np.mean(scores**2) ** 0.5,
        }
    return rows


ON_TWO_CORES = long_search, long_weights, long_agreement
PARTS = {part.__name__: part for part in (driven100, levels, *ON_TWO_CORES)}
threads, numbers = torch.get_num_threads(), {}
with warnings.catch_warnings(action="ignore", category=sq.AccuracyWarning):
    for name in args.parts or (["driven100"] if args.small else PARTS):
        torch.set_num_threads(2 if PARTS[name] in ON_TWO_CORES else 1)
        numbers[name] = PARTS[name]()
        print(name, numbers[name], flush=True)
torch.set_num_threads(threads)
save(args.out, numbers, numbers.get("driven100", {}).pop("figure", None))
