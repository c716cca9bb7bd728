"""How time and memory grow with the batch, the spins, the trajectories, the steps and the cores."""

import multiprocessing
import sys
import time
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import psutil
import torch

sys.path.insert(0, str(Path(__file__).parents[1]))
from common import PAULI, golden, on_cpu, parser, revival, save, usual

import spinqsd_tn as sq

flags = parser(__doc__)
flags.add_argument("parts", nargs="*", help="default: all")
args = flags.parse_args()
SHRINK = 20 if args.small else 1
clock = time.process_time if on_cpu(args.device) else time.perf_counter


def solve(model: sq.Model, end: float, method: Any, **keywords: Any) -> sq.Result:
    state, times = (
        np.eye(model.dimension)[:2].sum(0),
        np.linspace(0, end, keywords.pop("points", 2)),
    )
    method = usual(method, model, state, times)
    return sq.solve(model, state, times, method=method, seed=1, device=args.device, **keywords)


def seconds(*problem: Any, **keywords: Any) -> float:
    """Of a second call: the first one compiles."""
    solve(*problem, **keywords)
    began = clock()
    solve(*problem, **keywords)
    return clock() - began


def cost(*problem: Any, **keywords: Any) -> np.ndarray:
    """Seconds, and the peak of the host's memory in MB, in a process of their own."""

    def measure() -> None:
        import resource

        solve(
            golden(12), 10, problem[2] if keywords.get("ntraj") else sq.Exact(), ntraj=16
        )  # loads
        before = psutil.Process().memory_info().rss
        taken = seconds(*problem, **keywords)
        queue.put(
            [taken, (resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 - before) / 1e6]
        )

    if not on_cpu(args.device) or args.small:  # CUDA does not survive a fork
        return np.array([seconds(*problem, **keywords), np.nan])
    context = multiprocessing.get_context("fork")
    queue = context.Queue()
    context.Process(target=measure).start()
    return np.array(queue.get(timeout=3600))


def batch() -> dict[str, Any]:
    """One trajectory alone, over its share of a batch of 256, at N = 60 and bond 4."""
    found, count = {}, 256 // SHRINK
    for integrator in ("tebd", "tdvp"):
        problem = golden(60 // SHRINK), 2, sq.HierarchyMPS(4, integrator=integrator, dt=0.1)
        alone = seconds(*problem, ntraj=range(1, 4), batch_size=1) / 3
        found[integrator] = alone / (seconds(*problem, ntraj=count, batch_size=count) / count)
    return found


def tenfold() -> dict[str, Any]:
    """The factors in [time, memory] for ten times the spins, the steps and the trajectories."""
    found, n, count = {}, 60 // SHRINK, 256 // SHRINK
    for integrator in ("tebd", "tdvp"):
        method = sq.HierarchyMPS(4, integrator=integrator, dt=0.1)
        sizes = {
            "base": (n, 2 / SHRINK, count),
            "spins": (10 * n, 2 / SHRINK, count),
            "steps": (n, 20 / SHRINK, count),
            "trajectories": (n, 2 / SHRINK, 10 * count),
        }
        problems = [((golden(n, 0.2), end, method), runs) for n, end, runs in sizes.values()]
        rounds = [
            [cost(*problem, ntraj=runs) for problem, runs in problems]
            for _ in range(1 if args.small else 5)
        ]
        base, *others = np.median(rounds, 0)
        found[integrator] = dict(zip(list(sizes)[1:], others / base, strict=True))
    return found


def size() -> dict[str, Any]:
    """Large problems: the error where a closed form exists, and the seconds."""
    found, began, n = {}, clock(), 2000 // SHRINK**2
    model = sq.Model(sq.sigmaz(), [sq.sigmaz(), 0, 0], golden(n, beta=1).bath)
    methods = sq.HierarchyMPS(4), sq.Dephasing(readout="nonlinear")
    first, second = (solve(model, 2, m, ntraj=4, keep_runs=True).runs_states for m in methods)
    found[f"HierarchyMPS, N = {n}"] = abs(first - second).max(), clock() - began

    began, n = clock(), 10_000 // SHRINK**2
    result = solve(
        sq.Model(np.zeros((2, 2)), sq.jmat(0.5), sq.SpinBath(np.ones(n), 0)),
        6 / n,
        sq.DirectMPS(4),
        points=4,
    )
    exact = (1 + n * np.cos((n + 1) * result.times / 2)) / (2 * n + 2)
    found[f"DirectMPS, N = {n}"] = abs(result.states[:, 0, 1].real - exact).max(), clock() - began

    began, spin = clock(), sq.jmat(15.5) / 15.5
    model = sq.Model(spin[0], [spin[2], 0, 0], golden(max(12 // SHRINK, 2)).bath)
    first, second = (solve(model, 4, m).states for m in (sq.DirectMPS(16), sq.Exact()))
    found["DirectMPS, dimension 32"] = abs(first - second).max(), clock() - began

    began, n = clock(), 100_000 // SHRINK**2
    result = solve(revival(n), np.sqrt(2) * np.pi, sq.Dephasing(), points=200)
    error = abs(2 * result.states[:, 0, 1] - np.cos(result.times / np.sqrt(2)) ** (2 * n)).max()
    found[f"Dephasing, N = {n}"] = error, clock() - began
    found["Dephasing, tenfold"] = np.divide(
        *(cost(revival(k), 1, sq.Dephasing(), points=20) for k in (10 * n, n))
    )
    return found


def crossing() -> dict[str, Any]:
    """Order 2 and the MPS hierarchy up to t = 5: [seconds, error of one trajectory]."""
    found = {}
    for n in (3,) if args.small else (60, 200, 1000):
        methods = [
            sq.Hierarchy(2, dt=0.25),
            sq.HierarchyMPS(4, dt=0.125),
            sq.DirectMPS(12, dt=0.125),
        ]
        options = {
            "methods": methods,
            "ntraj": min(8000 // n, 32),
            "seed": 1,
            "device": args.device,
        }
        study = sq.compare(golden(n), [1, 0], np.linspace(0, 5, 11), PAULI, **options)
        pairs = zip(("order 2", "MPS"), study.seconds, study.trajectory_error, strict=False)
        found[f"N = {n}"] = {name: (taken, error) for name, taken, error in pairs}
    return found


def trajectories() -> dict[str, Any]:
    """With and without the gauge in a hot, strongly coupled bath: [seconds, error of one run]."""
    n, rng = 200 // SHRINK, np.random.default_rng(0)
    bath = sq.SpinBath(rng.uniform(0.2, 0.6, n), rng.uniform(0, 2, n), beta=0)
    model, tebd = sq.Model(0.5 * sq.sigmax(), [sq.sigmaz(), 0, 0], bath), {"integrator": "tebd"}
    methods = [sq.HierarchyMPS(8), sq.DirectMPS(8, **tebd), sq.DirectMPS(16, **tebd)]
    methods.append(sq.DirectMPS(32, **tebd))
    options = {"methods": methods, "ntraj": 64 // SHRINK, "seed": 1, "device": args.device}
    study = sq.compare(model, [1, 1], np.linspace(0, 1.2 / SHRINK, 7), PAULI, **options)
    rows = zip(methods[:-1], study.seconds, study.trajectory_error, strict=False)
    return {repr(method): (taken, error) for method, taken, error in rows}


def cores() -> dict[str, Any]:
    """One core's wall time over two cores', on an ensemble. Two processes that each run half of
    it show what the machine allows.
    """
    problem, count = (golden(60 // SHRINK), 6 / SHRINK, sq.HierarchyMPS(8, dt=0.1)), 640 // SHRINK

    def run(threads: int, runs: int = count) -> None:
        torch.set_num_threads(threads)
        solve(*problem, ntraj=runs, points=31)

    def apart() -> None:
        context = multiprocessing.get_context("fork")
        halves = [context.Process(target=run, args=(1, count // 2)) for _ in range(2)]
        for act in (context.Process.start, context.Process.join):
            [*map(act, halves)]

    ways = {"one": lambda: run(1), "threads": lambda: run(2)}
    ways |= {"processes": apart} if on_cpu(args.device) and not args.small else {}
    taken = {name: [] for name in ways}
    run(1, 32)  # compiles
    for _ in range(1 if args.small else 9):
        for name, way in ways.items():
            began = time.perf_counter()
            way()
            taken[name].append(time.perf_counter() - began)
    alone = taken.pop("one")
    return {name: np.percentile(np.divide(alone, x), [25, 50, 75]) for name, x in taken.items()}


parts: list[Callable[[], dict[str, Any]]] = [
    batch,
    tenfold,
    size,
    crossing,
    trajectories,
    cores,
]
numbers, threads = {}, torch.get_num_threads()
torch.set_num_threads(1)
solve(golden(4), 0.1, sq.HierarchyMPS(4), ntraj=1)  # loads what is imported on first use
for part in parts:
    if part.__name__ in args.parts or not args.parts:
        with warnings.catch_warnings(action="ignore", category=sq.AccuracyWarning):
            numbers[part.__name__] = part()
        print(part.__doc__, numbers[part.__name__], sep="\n  ", flush=True)
torch.set_num_threads(threads)
save(args.out, numbers)
