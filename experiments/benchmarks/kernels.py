"""The compiled kernels on one core: against PyTorch, against the core's peak, and their rules."""

import ctypes
import json
import os
import subprocess
import sys
import tempfile
import time
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any
from unittest import mock

import numpy as np
import torch
from torch.utils.flop_counter import FlopCounterMode

sys.path.insert(0, str(Path(__file__).parents[1]))
from common import golden, parser, save, usual

import spinqsd_tn as sq
from spinqsd_tn.dynamics import runners
from spinqsd_tn.kernels.cpu.code import Code
from spinqsd_tn.kernels.cpu.compiler import Kernel, address_of
from spinqsd_tn.kernels.cpu.runner import CompiledRunner, lanes
from spinqsd_tn.kernels.cpu.target import target
from spinqsd_tn.model.problem import Problem
from spinqsd_tn.run.grid import Grid

flags = parser(__doc__)
flags.add_argument("parts", nargs="*", help="default: all")
flags.add_argument("--against", type=Path, help="another checkout, in place of our PyTorch path")
args = flags.parse_args()
ROOT, DTYPES = Path(__file__).parents[2], ("complex128", "complex64")
SPINS, RUNS = (6, 8) if args.small else (60, 256)
# It uses the public API alone, so that any release can run it. A short call loads and records.
TIMING = """
import sys, time, warnings
sys.path[:0] = sys.argv[1], sys.argv[1] + "/experiments"
import numpy as np, spinqsd_tn as sq
from common import PAULI, golden
warnings.simplefilter("ignore")
for ntraj, end in ((min({runs}, {first}), min({end}, 0.8)), ({runs}, {end})):
    times, began = np.linspace(0, end, round(5 * end) + 1), time.process_time()
    call = dict(method=sq.{method}, ntraj=ntraj, seed=1, dtype="{dtype}", device="cpu")
    result = sq.solve(golden({spins}), [1, 0], times, PAULI, **call)
print([time.process_time() - began, result.expect["z"].tolist()])
"""


def in_a_process(root: Path, variables: dict[str, str], **fields: Any) -> Any:
    threads = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"), "1")
    command = [sys.executable, "-c", TIMING.format(spins=SPINS, **fields), root]
    done = subprocess.run(
        command, env=os.environ | threads | variables, stdout=subprocess.PIPE, check=True
    )
    return json.loads(done.stdout)


def seconds(model: sq.Model, end: float, method: Any, repeats: int = 3, **keywords: Any) -> float:
    taken, method = [], usual(method, model, [1, 0], [0, end])
    for _ in range(repeats + 1):
        began = time.process_time()
        sq.solve(model, [1, 0], [0, end], method=method, seed=1, device="cpu", **keywords)
        taken.append(time.process_time() - began)
    return float(np.median(taken[1:]))


def speed() -> dict[str, Any]:
    """256 runs on golden60: [the other's seconds, ours, their ratio, the means' difference]."""
    ends = {"Hierarchy(2, dt=0.1)": 0.2 if args.small else 10}
    for bond, end in {} if args.small else {4: 10, 8: 4, 16: 2, 32: 1}.items():
        for name in ("tebd", "tdvp"):
            ends[f"HierarchyMPS({bond}, integrator='{name}', dt=0.1, level_weight=0.2)"] = end
    found = {}
    for method, end in ends.items():
        for dtype in DTYPES[: 1 if args.small else 2]:
            call = {"method": method, "end": end, "dtype": dtype, "runs": RUNS}
            other = in_a_process(
                args.against or ROOT, {"SPINQSD_KERNELS": "torch"}, first=2, **call
            )
            own = in_a_process(ROOT, {"SPINQSD_KERNELS": "compiled"}, first=32, **call)
            gap = abs(np.subtract(other[1], own[1])).max()
            found[f"{method}, {dtype}"] = row = other[0], own[0], other[0] / own[0], gap
            print(f"  {method}, {dtype}: {np.round(row[:3], 2)}, {gap:.0e}", flush=True)
    return found


def multiply_and_add(code: Code) -> None:
    """Twelve independent chains of fused instructions, on full vectors."""
    size = target().vector_bytes
    sums = [code.load(code.operands + k * size, size // code.itemsize) for k in range(13)]
    factor = sums.pop()
    for _ in code.range(0, code.table[0], carry=sums):
        sums[:] = [total * factor + factor for total in sums]
    for k, total in enumerate(sums):
        total.store(code.operands + k * size)


def peak_rate(dtype: torch.dtype) -> float:
    address = address_of(Kernel(multiply_and_add), dtype.itemsize // 2)
    run, numbers = (
        ctypes.CFUNCTYPE(None, *2 * [ctypes.c_int64])(address),
        torch.rand(256, dtype=dtype),
    )
    passes, began = np.array([10**5 if args.small else 10**8]), time.process_time()
    run(passes.ctypes.data, numbers.data_ptr())
    return 24 * lanes(dtype) * int(passes[0]) / (time.process_time() - began)


def peak() -> dict[str, Any]:
    """At bond 16: [GFlop/s, the core's peak, the share]. The flops are those of the products and
    the QR decompositions of one run in PyTorch, and the time is that of the whole call.
    """
    counts = {  # in the units of the counter, which takes a complex product for a real one
        torch.ops.aten.baddbmm_: lambda _, a, b, **__: 2 * np.prod(a) * b[2],
        torch.ops.aten.linalg_qr: lambda a, **_: 4 * a[2] ** 2 * (a[1] - a[2] / 3),
    }
    found, model, end = {}, golden(SPINS), 0.2 if args.small else 4
    for integrator in ("tebd", "tdvp"):
        method = sq.HierarchyMPS(16, integrator=integrator, dt=0.1, level_weight=0.2)
        with (
            mock.patch.dict(os.environ, SPINQSD_KERNELS="torch"),
            FlopCounterMode(display=False, custom_mapping=counts) as counter,
        ):
            sq.solve(
                model, [1, 0], [0, end], method=method, ntraj=range(1, 2), seed=1, device="cpu"
            )
        for dtype in DTYPES:
            flops, rounds = 4 * float(counter.get_total_flops()) * (RUNS // 4), []
            for _ in range(1 if args.small else 3):
                rate = flops / seconds(model, end, method, 1, ntraj=RUNS // 4, dtype=dtype)
                best = peak_rate(getattr(torch, dtype))
                rounds.append((rate / 1e9, best / 1e9, rate / best))
            found[f"{integrator}, {dtype}"] = np.median(rounds, 0)
    return found


def crossover() -> dict[str, Any]:
    """By bond: the time along the bond over that across runs, and for a lone state PyTorch's time
    over the kernels'.
    """

    def forced(across: bool) -> Any:
        def runner(backend: Any, count: int, side: float) -> CompiledRunner:
            return CompiledRunner(count, lanes(backend.dtype) if across else 1, backend.dtype)

        return mock.patch.object(runners, "runner_for", runner)

    found: dict[str, Any] = {}
    for bond in (2,) if args.small else (4, 8, 16, 24, 32):
        for dtype in DTYPES:
            taken = []
            for across in (False, True):
                with forced(across):
                    method = sq.HierarchyMPS(bond, integrator="tdvp", dt=0.1)
                    taken.append(seconds(golden(SPINS // 2), 0.5, method, ntraj=32, dtype=dtype))
            found[f"bond {bond}, {dtype}"] = taken[0] / taken[1]
    for bond in (2,) if args.small else (32, 64, 128):
        problem = golden(SPINS // 2), 0.3, sq.DirectMPS(bond, dt=0.1), 1
        with mock.patch.dict(os.environ, SPINQSD_KERNELS="torch"):
            other = seconds(*problem)
        found[f"bond {bond}, alone"] = other / seconds(*problem)
    return found


def costs() -> dict[str, Any]:
    """Seconds over the cost that `tol` counts. It should be about the same for all."""
    cold, warm, found = golden(SPINS), golden(SPINS // 5, beta=0.5), {}
    for model, method, runs in [
        (cold, sq.DirectMPS(32), 1),
        (cold, sq.HierarchyMPS(6), RUNS),
        (cold, sq.Hierarchy(2), RUNS),
        (warm, sq.DirectMPS(12), RUNS),
        (warm, sq.Exact(typical=True), RUNS // 8),
    ]:
        problem = Problem.parse(model, [1, 0], [0, 0.5 if args.small else 8])
        plan = method.resolve(problem)
        counted = plan.cost(len(Grid(plan))).of(runs)
        found[repr(method)] = seconds(model, problem.duration, method, 1, ntraj=runs) / counted
    return found


def compiling() -> dict[str, Any]:
    """Seconds of a whole process that runs HierarchyMPS(8): with an empty cache, and then again."""
    found = {}
    for name in ("tebd", "tdvp")[: 1 if args.small else 2]:
        method, found[name] = f"HierarchyMPS(8, integrator='{name}', dt=0.1, level_weight=0.2)", []
        with tempfile.TemporaryDirectory() as cache:
            for _ in range(2):
                variables, began = (
                    {"SPINQSD_KERNELS": "compiled", "SPINQSD_CACHE": cache},
                    time.time(),
                )
                in_a_process(
                    ROOT, variables, method=method, end=1, dtype=DTYPES[0], runs=16, first=16
                )
                found[name].append(time.time() - began)
    return found


parts: list[Callable[[], dict[str, Any]]] = [speed, peak, crossover, costs, compiling]
numbers, threads = {}, torch.get_num_threads()
torch.set_num_threads(1)
for part in parts:
    if part.__name__ in args.parts or not args.parts:
        with (
            warnings.catch_warnings(action="ignore", category=sq.AccuracyWarning),
            mock.patch.dict(os.environ, SPINQSD_KERNELS="compiled"),
        ):
            numbers[part.__name__] = part()
        print(part.__doc__, numbers[part.__name__], sep="\n  ", flush=True)
torch.set_num_threads(threads)
save(args.out, numbers)
