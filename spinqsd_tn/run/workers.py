"""Where batches run: here, on threads, on one process a device, or on the user's executor."""

import itertools
import multiprocessing
import time
from collections.abc import Callable, Iterator
from concurrent.futures import (
    FIRST_COMPLETED,
    Executor,
    Future,
    ProcessPoolExecutor,
    ThreadPoolExecutor,
    wait,
)
from contextlib import ExitStack, contextmanager, suppress
from typing import Any

import numpy as np
import torch

from spinqsd_tn import interrupt
from spinqsd_tn.results.tally import Tally
from spinqsd_tn.run.batch import Batch, Snapshot, start_batch
from spinqsd_tn.run.job import Job
from spinqsd_tn.run.ledger import Ledger

Task = tuple[np.ndarray, Snapshot | None]  # trajectory numbers, and where they left off
BatchOutcome = tuple[Tally, bool]  # and whether the batch reached the end
Lane = Callable[[Task], "Future[list[BatchOutcome]]"]

_PATIENCE = 0.1  # seconds between looks at the deadline and at signals
_GRACE = 1.0  # seconds past the deadline in which workers may hand in unfinished batches
_QUEUED = 256  # batches that an executor of unknown size is given at a time


def run_batch(
    job: Job,
    task: Task,
    device: str,
    should_stop: Callable[[Batch], bool],
    left: Callable[[], float],
) -> list[BatchOutcome]:
    """One batch, or where the device runs out of memory its two halves, and so on.

    `left` gives the seconds until the timeout.
    """
    numbers, snapshot = task
    try:
        with job.backend(device).full_precision():
            batch = start_batch(job, numbers, device)
            if snapshot is not None:
                batch.restore(snapshot)
            with suppress(interrupt.StepInterruptedError), interrupt.after(left()):
                batch.run(should_stop)
        return [(batch.tally(), batch.finished)]
    except torch.OutOfMemoryError:
        if len(numbers) == 1:
            raise MemoryError(
                f"One trajectory of {job.method} does not fit on {device}. "
                "Lower max_bond or the order, or use dtype='complex64'."
            ) from None
    batch = None  # type: ignore[assignment]
    halves = np.array_split(numbers, 2)
    return [x for half in halves for x in run_batch(job, (half, None), device, should_stop, left)]


def run_here(job: Job, tasks: Iterator[Task], device: str, threads: int, ledger: Ledger) -> None:
    def work(task: Task) -> list[BatchOutcome]:
        return run_batch(job, task, device, ledger.should_stop, ledger.left)

    if threads == 1:
        for task in tasks:
            for outcome in work(task):
                ledger.add(*outcome)
            if ledger.over:
                break
        return
    # PyTorch does not spread a batch of small decompositions over cores, but it releases the
    # interpreter's lock, so whole batches run side by side.
    with (
        _one_thread(),
        ThreadPoolExecutor(threads, initializer=torch.set_num_threads, initargs=(1,)) as pool,
    ):
        _gather([lambda task: pool.submit(work, task)] * threads, tasks, ledger, local=True)


def run_elsewhere(
    job: Job,
    tasks: Iterator[Task],
    devices: tuple[str, ...],
    executor: Executor | None,
    ledger: Ledger,
) -> None:
    import cloudpickle

    try:
        packed = cloudpickle.dumps(job)  # by value: a drive may be a lambda in a notebook
    except Exception as error:
        raise TypeError(f"A drive in H cannot be sent to the workers: {error}") from error

    def lane(pool: Executor, device: str) -> Lane:
        return lambda task: pool.submit(_work, packed, task, device, ledger.deadline)

    with ExitStack() as stack:
        if executor is not None:
            lanes = [lane(executor, devices[0])] * max(2 * size_of(executor), _QUEUED)
        else:
            lanes = []
            for device in devices:
                pool = ProcessPoolExecutor(1, multiprocessing.get_context("spawn"))
                stack.callback(pool.shutdown, wait=False, cancel_futures=True)
                lanes.append(lane(pool, device))
        _gather(lanes, tasks, ledger, local=False)


def size_of(executor: Any) -> int:
    """How many batches an executor runs at once. `Executor` has no public way to ask."""
    if hasattr(executor, "_client"):  # Dask
        return max(sum(executor._client.nthreads().values()), 2)
    return getattr(executor, "_max_workers", 8)


def _work(packed: bytes, task: Task, device: str, deadline: float) -> list[BatchOutcome]:
    import cloudpickle

    def left() -> float:
        return deadline - time.time()

    with _one_thread():
        return run_batch(cloudpickle.loads(packed), task, device, lambda _: left() < 0, left)


@contextmanager
def _one_thread() -> Iterator[None]:
    before = torch.get_num_threads()
    torch.set_num_threads(1)
    try:
        yield
    finally:
        torch.set_num_threads(before)


def _gather(lanes: list[Lane], tasks: Iterator[Task], ledger: Ledger, local: bool) -> None:
    """Keep one task in each lane. Local batches stop by themselves, and are waited for."""
    first = zip(lanes, itertools.islice(tasks, len(lanes)), strict=False)
    running = {lane(task): lane for lane, task in first}
    try:
        while running and (local or not (ledger.stopped or time.time() > ledger.deadline + _GRACE)):
            ready = wait(running, _PATIENCE, FIRST_COMPLETED).done
            for future in sorted(ready, key=lambda future: future.exception() is not None):
                lane = running.pop(future)
                for tally, finished in future.result():
                    ledger.add(tally, finished)
                    ledger.advance(0 if local else len(tally.numbers))
                if not ledger.over and (task := next(tasks, None)) is not None:
                    running[lane(task)] = lane
    except BaseException:
        ledger.stopped = True
        raise
    finally:
        for future in running:
            future.cancel()
