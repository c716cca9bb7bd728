"""A report on a device: its agreement with the CPU, its speed, and its memory. It is plain text."""

import itertools
import os
import platform
import subprocess
import sys
import time
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from importlib.util import find_spec
from pathlib import Path
from typing import Any
from unittest.mock import patch

import numpy as np
import torch

ROOT = Path(__file__).parents[2]
sys.path[:0] = [str(ROOT / "experiments"), str(ROOT)]
from common import PAULI, golden, parser, save, table  # noqa: E402

import spinqsd_tn as sq  # noqa: E402
from spinqsd_tn.kernels.cuda import fusing  # noqa: E402
from spinqsd_tn.kernels.cuda.graphs import NOT_REPLAYED  # noqa: E402
from spinqsd_tn.model.problem import Problem  # noqa: E402
from spinqsd_tn.run import memory  # noqa: E402
from spinqsd_tn.run.batch import start_batch  # noqa: E402
from spinqsd_tn.run.job import Job  # noqa: E402
from spinqsd_tn.run.options import Options, find_device  # noqa: E402
from spinqsd_tn.studies.selftest import cases, checked  # noqa: E402

flags = parser(__doc__)
flags.add_argument("--tests", action="store_true", help="also run the tests that take a device")
flags.add_argument("--seconds", type=float, default=540, help="for all of it (default: 540)")
args = flags.parse_args()
try:
    END, DEVICE = (
        time.time() + args.seconds,
        find_device(*Options.parse(device=args.device).devices),
    )
except ValueError as refusal:
    flags.error(str(refusal))
ON_CPU = DEVICE.type == "cpu"
STEPS, WARM, TIMED = 200, 16, 6  # of a trajectory; until its bonds are full and its kernels made
LOOSEST = 2e-3  # of the bounds of `selftest`
PROBLEM = Problem.parse(golden(6 if args.small else 60), [1, 0], np.linspace(0, 20, 101), PAULI)


def cells() -> Iterator[tuple[sq.HierarchyMPS | sq.DirectMPS | sq.Hierarchy, str, int | None]]:
    """The most telling first. None stands for the batch of `solve` for a large ensemble."""
    if args.small:
        yield sq.HierarchyMPS(4, dt=0.1), "complex128", 4
        return
    for bond, dtype in itertools.product((16, 8), ("complex64", "complex128")):
        yield sq.HierarchyMPS(bond, dt=0.1), dtype, 32 if ON_CPU else 4096
    for bond, batch in (16, 64), (16, None), (32, 512):
        yield sq.HierarchyMPS(bond, dt=0.1), "complex64", 8 if ON_CPU else batch
    for method in sq.HierarchyMPS(8, dt=0.1, integrator="tdvp"), sq.Hierarchy(2, dt=0.1):
        yield method, "complex64", 32 if ON_CPU else None
    for bond in 16, 64:
        yield sq.DirectMPS(bond, dt=0.1), "complex128", 1


@torch.inference_mode()
def rate(job: Job, count: int, device: torch.device, kernels: str) -> tuple[float, np.ndarray]:
    """Trajectories a second, from a few steps with their outputs, and the states reached."""

    def advance(steps: int) -> float:
        batch.run(lambda batch: batch.done == steps or time.time() > END)
        if batch.done < steps:
            raise TimeoutError("out of time")
        if device.type != "cpu":
            torch.cuda.synchronize(device)
        return time.perf_counter()

    with patch.dict(os.environ, SPINQSD_KERNELS=kernels), job.backend(str(device)).full_precision():
        batch = start_batch(
            Job(job.plan, 1, job.dtype, job.keep, False), np.arange(count), str(device)
        )
        began = advance(WARM)
        seconds = advance(WARM + TIMED) - began
    return count * TIMED / STEPS / seconds, batch.stepper.read("states").numpy(force=True)


def measured(method: Any, dtype: str, count: int | None) -> dict[str, Any]:
    job = Job(method.resolve(PROBLEM), 1, dtype, frozenset(), False)
    count = count or memory.batch_size(job, 10**6, Options.parse(), DEVICE, 1)
    row = {"batch": count, "eager": rate(job, count, DEVICE, "torch")[0]}
    if ON_CPU:
        return row | {"compiled": rate(job, count, DEVICE, "compiled")[0]}
    torch.cuda.reset_peak_memory_stats(DEVICE)
    row["graphs"], expected = rate(job, count, DEVICE, "graphs")
    row["one core"] = rate(job, min(count, job.lanes * 2), torch.device("cpu"), "compiled")[0]
    row["peak MB"] = torch.cuda.max_memory_allocated(DEVICE) / 1e6
    row["estimate MB"] = memory.on_a_gpu(job, count) / 1e6

    def fused() -> dict[str, Any]:
        fusing._candidate.cache_clear()  # or a kernel that has failed would be passed over quietly
        speed, states = rate(job, count, DEVICE, "compiled")
        gap = float(np.median(abs(states - expected).max((1, 2))))
        ratios = {"over a core": speed / row["one core"], "over graphs": speed / row["graphs"]}
        return {"fused": speed, **ratios, "fused − graphs": gap, "ok": gap < LOOSEST}

    return row | (attempt(fused) if count > 1 else {})


def speed() -> Iterator[dict[str, Any]]:
    threads = torch.get_num_threads()
    torch.set_num_threads(1)
    for method, dtype, count in cells():
        figures = attempt(partial(measured, method, dtype, count))
        yield {"method": repr(method), "dtype": dtype} | figures
    torch.set_num_threads(threads)


def agreement() -> Iterator[dict[str, Any]]:
    def row(method: Any, dtype: str) -> dict[str, Any]:
        if time.time() > END:
            raise TimeoutError("out of time")
        check = checked(method, dtype, str(DEVICE))
        return dict(zip(check._fields[:3], check, strict=False)) | {"ok": check.passed}

    for method, dtype in cases(str(DEVICE))[: 1 if args.small else None]:
        yield {"method": repr(method)[:50], "dtype": dtype} | attempt(partial(row, method, dtype))


def tests() -> Iterator[dict[str, Any]]:
    if not find_spec("pytest"):
        yield {"skipped": "pytest is not installed"}
        return
    command = [sys.executable, "-m", "pytest", "-q", "--tb=short", "-m", "device", "tests"]
    command += ["--ignore=tests/test_experiments.py", "-k", "not selftest"]
    call: dict[str, Any] = {"cwd": ROOT, "env": os.environ | {"TEST_DEVICE": str(DEVICE)}}
    try:
        done = subprocess.run(command, capture_output=True, timeout=END - time.time(), **call)
        output, outcome = done.stdout + done.stderr, {"ok": done.returncode == 0}
    except subprocess.TimeoutExpired as stopped:
        output, outcome = stopped.stdout or b"", {"skipped": "the rest, out of time"}
    yield outcome | {"output": output.decode(errors="replace")[-20_000:]}


def attempt(work: Callable[[], dict[str, Any]]) -> dict[str, Any]:
    """A failure is part of the report."""
    try:
        return work()
    except (TimeoutError, MemoryError, torch.OutOfMemoryError) as error:
        return {"skipped": str(error)[:100]}
    except Exception as error:
        return {"ok": False, "output": f"{type(error).__name__}: {error}"}


def section(title: str, rows: Iterator[dict[str, Any]]) -> None:
    """The report is written anew after each row, so a crash leaves what came before."""
    report[title] = []
    while row := attempt(partial(next, rows, {})):
        report[title].append(row)
        write()
    print(f"{title}\n{table(report[title])}\n", flush=True)


def write() -> None:
    report["Warnings"] = [{"text": x} for x in dict.fromkeys(str(x.message) for x in warned)]
    text = "\n\n".join(f"{title}\n{table(rows)}" for title, rows in report.items() if rows)
    args.out.mkdir(parents=True, exist_ok=True)
    (args.out / "gpu.txt").write_text(text + "\n", encoding="utf-8")


machine = {
    "device": platform.machine() if ON_CPU else torch.cuda.get_device_name(DEVICE),
    "spinqsd_tn": sq.__version__,
    "Python": platform.python_version(),
    "PyTorch": torch.__version__,
    "CUDA": torch.version.cuda,
    "TF32": torch.backends.cuda.matmul.allow_tf32,
}
report: dict[str, list[dict[str, Any]]] = {}
with warnings.catch_warnings(record=True) as warned:
    warnings.simplefilter("default")
    for message in NOT_REPLAYED, fusing.NOT_FUSED:  # or a slower way would pass for the faster
        warnings.filterwarnings("error", message)
    section("Machine", iter([machine]))
    LAST = END
    if args.tests:  # first, while this process has no context: a GPU may admit only one
        END = time.time() + 0.3 * args.seconds
        section("Tests", tests())
    END = time.time() + (LAST - time.time()) / 4
    section("Agreement", agreement())
    END = LAST
    section(f"Trajectories a second, of {STEPS} steps and {len(PROBLEM.model.bath)} spins", speed())
save(args.out, report)
print(f"The report to send us is {args.out / 'gpu.txt'}")
if not all(row.get("ok", True) for rows in report.values() for row in rows):
    sys.exit("Some checks FAILED.")
