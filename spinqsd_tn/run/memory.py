"""How much memory a run needs, found before any is allocated, and the batch that follows."""

import math
import time

import torch

from spinqsd_tn.dynamics.jumps import most_jumps
from spinqsd_tn.kernels.cuda import graphs
from spinqsd_tn.methods import catalogue
from spinqsd_tn.model.problem import Problem
from spinqsd_tn.run.free_memory import available
from spinqsd_tn.run.job import Job
from spinqsd_tn.run.options import Options

_SET_UP_A_SECOND = 2**28  # bytes of a batch that take a second to set up, which no timeout stops
_LEAST_A_SPIN, _SURE_TO_FIT = 500, 2**24  # bytes; the first is what `Dephasing` takes
_CACHE = 6 * 2**20  # bytes that the inner loop should keep to on a CPU
# Kernels outweigh Python's part of a step once a batch has this many trajectories or bytes,
# whichever comes first. It always gets at least `_COMPILED_LEAST` bytes.
_COMPILED_NTRAJ, _COMPILED_BYTES, _COMPILED_LEAST = 256, 2**26, 2**23
_MOST_FOR_LEVELS = 4  # times the batch, so that a last level's few trajectories fill their vectors
# On a CPU. A step has a fixed cost in Python, which a batch shares out, at first with great gain
# and in the end with none.
_SMALLEST_BATCH, _LARGEST_BATCH = 32, 1024
# A GPU is busy once the inner loop holds this many bytes: each of its six or so tensors then takes
# 30 µs to read and write at 3 TB/s, ten times the gap between kernels. More gains nothing.
_SATURATING, _SMALLEST_ON_GPU, _LARGEST_ON_GPU = 2**28, 256, 2**14
_MOST_SAVED = 2**31  # bytes of a batch with a checkpoint, about half of which go to the host
_SHARE_IN_TIME = 0.1  # of a timeout, for one batch on a CPU, which may be slower than is counted
_SLOW_GPU = 10  # the speed of a slow GPU, in cores
_FEWEST_IN_TIME = 32  # trajectories, which take a GPU no longer than one does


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
            f"A bath of {spins:,} needs {_text(spins * _LEAST_A_SPIN)} or more, and "
            f"{_text(host)} is free. Use fewer spins or modes."
        )


def _results(
    problem: Problem, length: int, count: int, keep: frozenset[str], bath_spins: bool
) -> tuple[float, float]:
    """The bytes of one trajectory's outputs at `length` times, and of what is kept of `count`."""
    spins = len(problem.model.bath)
    sizes = {
        "expect": 16 * length * len(problem.observables),
        "states": 16 * length * problem.model.dimension**2,
        "labels": 24 * spins,
        "initial_spins": 24 * spins,
    }
    # Moments take two more copies of a batch's outputs, and so does sorting the kept trajectories.
    outputs = 3 * (sizes["expect"] + sizes["states"] + length * (256 + 24 * spins * bath_spins))
    products = 64.0 * length * problem.model.dimension**4 * (count > 1)
    kept = 3.0 * count * sum(sizes[name] for name in keep)
    return outputs, kept + products * bool(problem.observables.functions)


def _check_results(outputs: float, kept: float, free: float, count: int, length: int) -> None:
    if 2 * outputs + kept > free:
        way = "Ask for fewer times, use a smaller system, or drop bath_spins"
        if kept > outputs:
            way = "Drop keep_runs or the functions in e_ops, or run shards with a range as ntraj"
        raise MemoryError(
            f"The results of {count:,} trajectories at {length:,} times need "
            f"{_text(2 * outputs + kept)}, and {_text(free)} is free. {way}."
        )


def batch_size(job: Job, count: int, options: Options, device: torch.device, workers: int) -> int:
    """The batch size for `count` trajectories, on a device that `workers` share, or MemoryError."""
    problem, unit = job.problem, _unit(job)
    seconds = options.deadline - time.time()
    spins, length = len(problem.model.bath), max(len(problem.times), len(job.grid.times))
    outputs, kept = _results(problem, length, count, job.keep, job.bath_spins)
    host = available(torch.device("cpu"))
    _check_results(outputs, kept, host, count, length)
    shared, each, active, more_in_single = (unit * size for size in job.plan.footprint())
    each += unit * most_jumps(problem)
    shared += more_in_single if job.precision == "complex64" else 0
    host, on_cpu = host - kept - outputs, device.type == "cpu"
    free = host if on_cpu else available(device, len(options.devices) == 1)
    each += outputs + 1
    least = min(options.batch_size or 1, count)
    if (needed := with_slack(shared + least * each)) > free:
        way = "Lower batch_size." if with_slack(shared + each) <= free else _way_out(job, free)
        way = " ".join([way, *job.plan.notes]) + problem.original_model._advice
        raise MemoryError(
            f"{job.method} needs {_text(needed)} for a bath of {spins:,}, "
            f"and {_text(free)} is free. {way}"
        )
    if options.batch_size:
        return options.batch_size
    levels = min(1 / job.plan.execution.least_share, _MOST_FOR_LEVELS)
    if on_cpu:
        wanted = _CACHE / (active + 1)
        if job.compiled:  # kernels take a few trajectories at a time, so the cache is no limit
            wanted = max(min(_COMPILED_BYTES / each, _COMPILED_NTRAJ), _COMPILED_LEAST / each)
        wanted = min(max(wanted * levels, _SMALLEST_BATCH), _LARGEST_BATCH)
    else:
        wanted = min(max(_SATURATING / (active + 1), _SMALLEST_ON_GPU) * levels, _LARGEST_ON_GPU)
        wanted = min(wanted, _MOST_SAVED / each if options.checkpoint else math.inf)
    saved = on_cpu and options.checkpoint and not options.executor
    if seconds < math.inf and not saved:  # a timeout loses the batches in flight
        cost = job.plan.cost(len(job.grid)).each + 1e-300
        cost *= min(options.pace * workers, 1) if options.pace and on_cpu else 1
        speed, fewest = (_SHARE_IN_TIME, job.lanes) if on_cpu else (_SLOW_GPU / 2, _FEWEST_IN_TIME)
        wanted = min(wanted, max(speed * seconds / cost, fewest))
    held = each if on_cpu else _with_graphs(each)
    fitting = min((free / workers - shared) / held, host / workers / outputs)
    largest = max(int(min(fitting, wanted, _SET_UP_A_SECOND * max(seconds, 1) / each)), 1)
    lanes = job.lanes if on_cpu and min(largest, count / workers) >= job.lanes else 1
    batches = math.ceil(count / (largest // lanes * lanes) / workers) * workers
    return math.ceil(count / batches / lanes) * lanes


def on_a_gpu(job: Job, count: int) -> float:
    """The most bytes that a batch of `count` trajectories is expected to take on a GPU."""
    shared, each, *_ = (_unit(job) * size for size in job.plan.footprint())
    outputs, _ = _results(job.problem, len(job.grid.times), count, job.keep, job.bath_spins)
    return _with_graphs(shared + count * (each + outputs))


def _with_graphs(size: float) -> float:
    return size * (1 + graphs.COPIES / 2)  # a footprint holds two states


def _unit(job: Job) -> int:
    return 16 if job.precision == "complex128" else 8


def fitting_copies(job: Job, copies: int, device: torch.device) -> int:
    """How many trajectories take at most half of the free memory, with so many states each."""
    return max(
        int(available(device) / 2 / (copies * _unit(job) * job.plan.footprint().each + 1)), 1
    )


def fitting_workers(job: Job, wanted: int) -> int:
    """How many batches may run side by side on the CPU."""
    if wanted == 1:
        return 1
    size = 32 * job.plan.footprint().of(1)  # bytes, with a margin of 2
    return int(min(max(available(torch.device("cpu")) / (size + 1), 1), wanted))


def _way_out(job: Job, free: float) -> str:
    for advice, plan in catalogue.smaller_plans(job.plan):
        if with_slack(_unit(job) * plan.footprint().of(1)) < free:
            return f"{advice} fits."
    return "Use fewer spins or a smaller system."


def _text(size: float) -> str:
    return f"{size / 1e9:.3g} GB" if size >= 1e9 else f"{size / 1e6:.3g} MB"
