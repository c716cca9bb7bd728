"""How much memory a run needs, found before any is allocated, and the batch that follows."""

import contextlib
import math
from collections.abc import Iterator
from pathlib import Path

import psutil
import torch

from spinqsd_tn.dynamics.backend import free_on_gpu
from spinqsd_tn.methods.chain.direct_mps import DirectMPS
from spinqsd_tn.model.problem import Problem
from spinqsd_tn.run.batch import Job

_USABLE = 0.8
_SET_UP_A_SECOND = 2**28  # bytes of a batch; setting it up cannot be interrupted
_LEAST_A_SPIN, _SURE_TO_FIT = 500, 2**24  # bytes; the first is what `Dephasing` takes
_CGROUP_V2 = "", "memory.max", "memory.current", ("active_file", "inactive_file")
_CGROUP_V1 = (
    "memory",
    "memory.limit_in_bytes",
    "memory.usage_in_bytes",
    ("total_active_file", "total_inactive_file"),
)
_CACHE = 6 * 2**20  # bytes that the inner loop should keep to on a CPU
# Kernels outweigh Python's part of a step from this many runs or bytes on, whichever comes first,
# but in no less than the last figure.
_COMPILED_RUNS, _COMPILED_BYTES, _COMPILED_LEAST = 256, 2**26, 2**23
_MOST_FOR_LEVELS = 4  # times the batch, so that the few runs of a last level fill their vectors
_SMALLEST_BATCH, _LARGEST_BATCH, _LARGEST_ON_GPU = 32, 1024, 2**15


def available(device: torch.device) -> float:
    """The bytes that may be used, within the limits of the process and of its container."""
    if device.type != "cpu":
        return _USABLE * free_on_gpu(device)
    process = psutil.Process()
    free, used = [psutil.virtual_memory().available], process.memory_info()
    if hasattr(process, "rlimit"):
        for kind, taken in ((psutil.RLIMIT_AS, used.vms), (psutil.RLIMIT_DATA, used.data)):
            if (limit := process.rlimit(kind)[0]) != psutil.RLIM_INFINITY:
                free.append(limit - taken)
    return _USABLE * max(min([*free, *_left_in_cgroups()]), 0)


def _left_in_cgroups(root: Path = Path("/")) -> Iterator[int]:
    """Under each limit of this process's control groups, such as a SLURM job's or a container's.

    Other processes of the group count, but not the files that the kernel would drop from its cache.
    """
    try:
        lines = (root / "proc/self/cgroup").read_text().splitlines()
    except OSError:
        return
    for _, controllers, path in (line.split(":", 2) for line in lines if line.count(":") > 1):
        if controllers and "memory" not in controllers.split(","):
            continue
        mount, limit, usage, caches = _CGROUP_V1 if controllers else _CGROUP_V2
        group = Path(path.lstrip("/"))
        for folder in (root / "sys/fs/cgroup" / mount / x for x in (group, *group.parents)):
            with contextlib.suppress(OSError, ValueError):  # absent, or "max"
                left = int((folder / limit).read_text())
                with contextlib.suppress(OSError):
                    left -= int((folder / usage).read_text())
                    stat = dict(map(str.split, (folder / "memory.stat").read_text().splitlines()))
                    left += sum(int(stat.get(name, 0)) for name in caches)
                yield left


def with_slack(size: float) -> float:
    """The allocator holds on to freed blocks of up to 32 MB, which weighs on a small run."""
    return size + min(2 * size, 2**28)


def check_size(problem: Problem) -> None:
    """Refuse what no method can fit, before any work that grows with its size."""
    spins, length = len(problem.model.bath), len(problem.times)
    outputs, _ = _results(problem, length, 1, frozenset(), False)
    if outputs + spins * _LEAST_A_SPIN < _SURE_TO_FIT:
        return
    host = available(torch.device("cpu"))
    _check_results(outputs, 0, host, 1, length)
    if spins * _LEAST_A_SPIN > host:
        raise MemoryError(
            f"A bath of {spins:,} spins needs {_text(spins * _LEAST_A_SPIN)} or more, and "
            f"{_text(host)} is free. Use fewer spins."
        )


def _results(
    problem: Problem, length: int, count: int, keep: frozenset[str], bath_spins: bool
) -> tuple[float, float]:
    """The bytes of one run's outputs at `length` times, and of what is kept of `count` runs."""
    spins = len(problem.model.bath)
    sizes = {
        "expect": 16 * length * len(problem.observables),
        "states": 16 * length * problem.model.dimension**2,
        "labels": 24 * spins,
        "initial_spins": 24 * spins,
    }
    # Moments take two more copies of a batch's outputs, and sorting the kept runs as many.
    outputs = 3 * (sizes["expect"] + sizes["states"] + length * (256 + 24 * spins * bath_spins))
    return outputs, 3.0 * count * sum(sizes[name] for name in keep)


def _check_results(outputs: float, kept: float, free: float, count: int, length: int) -> None:
    if 2 * outputs + kept > free:
        way = "Ask for fewer times, use a smaller system, or drop bath_spins"
        way = "Drop keep_runs, or run shares with a range as ntraj" if kept > outputs else way
        raise MemoryError(
            f"The results of {count:,} runs at {length:,} times need {_text(2 * outputs + kept)}, "
            f"and {_text(free)} is free. {way}."
        )


def batch_size(
    job: Job, count: int, given: int | None, device: torch.device, workers: int, seconds: float
) -> int:
    """The batch for `count` runs, with `workers` sharing the device, and `seconds` until the
    timeout. MemoryError if none fits.
    """
    problem, unit = job.problem, 16 if job.precision == "complex128" else 8
    spins, length = len(problem.model.bath), max(len(problem.times), len(job.grid.times))
    outputs, kept = _results(problem, length, count, job.keep, job.bath_spins)
    host = available(torch.device("cpu"))
    _check_results(outputs, kept, host, count, length)
    shared, each, active = (unit * size for size in job.engine.footprint())
    host, on_cpu = host - kept - outputs, device.type == "cpu"
    free = host if on_cpu else available(device)
    each += outputs * on_cpu + 1
    least = min(given or 1, count)
    if (needed := with_slack(shared + least * each)) > free:
        way = (
            "Lower batch_size." if with_slack(shared + each) <= free else _way_out(job, free / unit)
        )
        raise MemoryError(
            f"{job.method} needs {_text(needed)} for {spins:,} spins, "
            f"and {_text(free)} is free. {' '.join([way, *job.engine.notes()])}"
        )
    if given:
        return given
    fitting = min((free / workers - shared) / each, host / workers / outputs)
    wanted = _CACHE / (active + 1)
    if job.compiled:  # kernels take a few runs at a time, so the cache is no limit
        wanted = max(min(_COMPILED_BYTES / each, _COMPILED_RUNS), _COMPILED_LEAST / each)
    wanted *= min(1 / job.engine.least_share, _MOST_FOR_LEVELS)
    cached = min(max(wanted, _SMALLEST_BATCH), _LARGEST_BATCH)
    cached = min(cached, _SET_UP_A_SECOND * max(seconds, 1) / each)
    largest = max(int(min(fitting, cached if on_cpu else _LARGEST_ON_GPU)), 1)
    lanes = job.lanes if on_cpu and min(largest, count / workers) >= job.lanes else 1
    batches = math.ceil(count / (largest // lanes * lanes) / workers) * workers
    return math.ceil(count / batches / lanes) * lanes


def fitting_workers(job: Job, wanted: int) -> int:
    """How many batches may run side by side on the CPU."""
    if wanted == 1:
        return 1
    shared, each, _ = job.engine.footprint()
    return int(min(max(available(torch.device("cpu")) / (32 * (shared + each) + 1), 1), wanted))


def _way_out(job: Job, numbers: float) -> str:
    readout = job.engine.readout if job.engine.readout in DirectMPS.READOUTS else None
    for bond in (64, 32, 16, 8, 4) if set(job.problem.terms) <= set(DirectMPS.TERMS) else ():
        other = DirectMPS(bond, readout=readout)
        if sum(other.resolve(job.problem).footprint()[:2]) < numbers:
            return f"DirectMPS(max_bond={bond}) fits."
    return "Use fewer spins or a smaller system."


def _text(size: float) -> str:
    return f"{size / 1e9:.3g} GB" if size >= 1e9 else f"{size / 1e6:.3g} MB"
