"""The compiled kernels on one core: their share of its peak, and the rules that choose them."""

import ctypes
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
from common import golden, parser, save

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
args = flags.parse_args()
DTYPES = "complex128", "complex64"
SPINS, NTRAJ = (6, 8) if args.small else (60, 256)


def seconds(model: sq.Model, end: float, method: Any, repeats: int = 3, **keywords: Any) -> float:
    """The median, after a call that compiles. `method` must leave no setting to a search."""
    taken = []
    for _ in range(repeats + 1):
        began = time.process_time()
        sq.solve(model, [1, 0], [0, end], method=method, seed=1, device="cpu", **keywords)
        taken.append(time.process_time() - began)
    return float(np.median(taken[1:]))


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
    the QR decompositions of one trajectory in PyTorch, and the time is that of the whole call.
    """
    counts = {  # in the units of the counter, which takes a complex product for a real one
        torch.ops.aten.baddbmm_: lambda _, a, b, **__: 2 * np.prod(a) * b[2],
        torch.ops.aten.linalg_qr: lambda a, **_: 4 * a[2] ** 2 * (a[1] - a[2] / 3),
    }
    rows, model, end = {}, golden(SPINS), 0.2 if args.small else 4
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
            flops, rounds = 4 * float(counter.get_total_flops()) * (NTRAJ // 4), []
            for _ in range(1 if args.small else 3):
                rate = flops / seconds(model, end, method, 1, ntraj=NTRAJ // 4, dtype=dtype)
                best = peak_rate(getattr(torch, dtype))
                rounds.append((rate / 1e9, best / 1e9, rate / best))
            rows[f"{integrator}, {dtype}"] = np.median(rounds, 0)
    return rows


def crossover() -> dict[str, Any]:
    """By bond: the time along the bond over that across trajectories. For a single state,
    PyTorch's time over that of the kernels.
    """

    def forced(across: bool) -> Any:
        def runner(backend: Any, count: int, side: float) -> CompiledRunner:
            return CompiledRunner(count, lanes(backend.dtype) if across else 1, backend.dtype)

        return mock.patch.object(runners, "runner_for", runner)

    rows: dict[str, Any] = {}
    for bond in (2,) if args.small else (4, 8, 16, 24, 32):
        for dtype in DTYPES:
            taken = []
            for across in (False, True):
                with forced(across):
                    method = sq.HierarchyMPS(bond, integrator="tdvp", dt=0.1, level_weight=0.2)
                    taken.append(seconds(golden(SPINS // 2), 0.5, method, ntraj=32, dtype=dtype))
            rows[f"bond {bond}, {dtype}"] = taken[0] / taken[1]
    for bond in (2,) if args.small else (32, 64, 128):
        problem = golden(SPINS // 2), 0.3, sq.DirectMPS(bond, dt=0.1), 1
        with mock.patch.dict(os.environ, SPINQSD_KERNELS="torch"):
            other = seconds(*problem)
        rows[f"bond {bond}, single"] = other / seconds(*problem)
    return rows


def costs() -> dict[str, Any]:
    """Seconds over the cost that `tol` counts. It should be about the same for all."""
    cold, warm, rows = golden(SPINS), golden(SPINS // 5, beta=0.5), {}
    for model, method, ntraj in [
        (cold, sq.DirectMPS(32, dt=0.25), 1),
        (cold, sq.HierarchyMPS(6, dt=0.1, level_weight=0.2), NTRAJ),
        (cold, sq.Hierarchy(2, dt=0.1), NTRAJ),
        (warm, sq.DirectMPS(12, thermal="sample", dt=0.25), NTRAJ),
        (warm, sq.Exact(typical=True), NTRAJ // 8),
    ]:
        problem = Problem.parse(model, [1, 0], [0, 0.5 if args.small else 8])
        plan = method.resolve(problem)
        counted = plan.cost(len(Grid(plan))).of(ntraj)
        rows[repr(method)] = seconds(model, problem.duration, method, 1, ntraj=ntraj) / counted
    return rows


def compiling() -> dict[str, Any]:
    """Seconds of a whole process that runs HierarchyMPS(8): with an empty cache, and then again."""
    code = f"""
import spinqsd_tn as sq
from common import golden
method = sq.HierarchyMPS(8, dt=0.1, level_weight=0.2)
sq.solve(golden({SPINS}), [1, 0], [0, 1], method=method, ntraj=16, device="cpu")
"""
    rows = {}
    with tempfile.TemporaryDirectory() as cache:
        variables = os.environ | {"SPINQSD_CACHE": cache, "OMP_NUM_THREADS": "1"}
        for name in "first", "again":
            began = time.perf_counter()
            command, folder = [sys.executable, "-c", code], Path(__file__).parents[1]
            subprocess.run(command, cwd=folder, env=variables, check=True)
            rows[name] = time.perf_counter() - began
    return rows


parts: list[Callable[[], dict[str, Any]]] = [peak, crossover, costs, compiling]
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
