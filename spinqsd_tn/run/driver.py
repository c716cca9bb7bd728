"""One run at fixed settings."""

import itertools
import math
import time
import warnings
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import torch

from spinqsd_tn.methods import levels
from spinqsd_tn.methods.base import Method
from spinqsd_tn.model.problem import Problem
from spinqsd_tn.results import functions, result_file
from spinqsd_tn.results.accuracy import Accuracy
from spinqsd_tn.results.record import Record
from spinqsd_tn.results.result import Result
from spinqsd_tn.results.spans import Spans
from spinqsd_tn.results.tally import Tally
from spinqsd_tn.run import memory, workers
from spinqsd_tn.run.cautions import TimeoutCaution, not_finite, of_a_run
from spinqsd_tn.run.job import Job
from spinqsd_tn.run.ledger import Ledger
from spinqsd_tn.run.options import Options

# Python's part of a step holds the interpreter's lock, so splitting a small batch gains nothing.
_NTRAJ_WORTH_A_THREAD = 32
BAR_DELAY = 1  # seconds before a progress bar appears

Outcome = tuple[Result, list[str]]  # a result, and the texts of its warnings


class Run:
    """Creating a run checks its input. `finish` does the work."""

    def __init__(
        self,
        problem: Problem,
        method: Method,
        numbers: Spans | None,
        options: Options,
        stored: result_file.Contents | None = None,
        source: Path | None = None,
    ) -> None:
        """It resumes its checkpoint, or `stored`, read from `source`, if that has more."""
        memory.check_size(problem)
        seed = options.seed
        if (saved := result_file.read_checkpoint(options.checkpoint)) is not None:
            if stored is None or not stored.tally.numbers - saved.tally.numbers:
                stored, source = saved, options.checkpoint
            seed = seed if options.seed_given else stored.record.seed
            method = levels.filled_from(method, stored.record.method)
        plan = method.resolve(problem, seconds=options.deadline - time.time())
        if options.bath_spins and len(problem.model.bath._modes):
            raise ValueError("bath_spins needs a bath of spins alone, with no bosonic modes.")
        if options.bath_spins and "bath_spins" not in plan.quantities:
            raise ValueError(f"{method} does not report bath_spins.")
        if not plan.sampled:
            numbers = Spans.of(range(1))
        elif numbers is None:
            raise ValueError(f"{plan.method} samples trajectories: give ntraj, or tol.")
        seeded = replace(options, seed=seed)
        self.job = job = Job.of(plan, seeded, len(numbers), alone=not options.thrifty)
        self.numbers, self.options = numbers, options
        self.cut_short = False  # by the timeout
        self.finished = 0  # trajectories
        self.would_take = 0.0  # seconds, if it gave up
        self.accuracy_of: Callable[[Result], Accuracy] | None = None  # if its settings were checked
        self.here = options.executor is None and len(options.devices) == 1
        self.workers, self._size = self._batches(len(numbers))
        self.start = result_file.Contents(record_of(job), job.empty_tally())
        if stored is not None:
            self.start = self._resumed(stored, source)

    @property
    def has_begun(self) -> bool:
        """Whether it goes on from stored trajectories."""
        return bool(self.start.tally.numbers or self.start.in_flight)

    def finish(self, judged: bool = True) -> Outcome:
        """Compute the missing trajectories. A trial run is not `judged`: it skips most warnings."""
        job, options = self.job, self.options
        for note in job.plan.notes if judged else ():
            warnings.warn(note, stacklevel=3)
        wanted = self.numbers - self.start.tally.numbers
        ledger = Ledger(self.start, options, self._bar(len(wanted)), self.result_of)
        if wanted:
            with ledger.saving(options.thrifty):
                self._work(wanted, ledger)
        tally = ledger.tally if ledger.tally.numbers else ledger.unfinished or ledger.tally
        result = self.result_of(tally)
        cautions = not_finite(result)
        self.cut_short = bool(self.numbers - ledger.tally.numbers)
        self.finished = len(ledger.tally.numbers)
        self.would_take = (ledger.slowness or 0) * len(wanted) / self.workers
        if self.cut_short:
            when = "before any trajectory reached the last time: the rest is NaN"
            if self.finished:
                when = f"after {result.ntraj} of {len(self.numbers)} trajectories"
            cautions.append(TimeoutCaution(f"The timeout came {when}."))
        if tally.numbers:
            cautions += of_a_run(job, result) if judged else []
        return result, cautions

    def result_of(self, tally: Tally) -> Result:
        problem = self.job.problem
        state_functions = problem.observables.functions
        tally = functions.evaluated(tally, state_functions, problem.asked_times)
        result = Result(self.start.record, tally, None, state_functions)
        return replace(result, _accuracy=self.accuracy_of(result)) if self.accuracy_of else result

    def _work(self, wanted: Spans, ledger: Ledger) -> None:
        job, options = self.job, self.options
        resumed = [(snapshot["numbers"], snapshot) for snapshot in ledger.resumable(wanted)]
        for numbers, snapshot in resumed:
            wanted -= Spans.of(numbers)
            ledger.advance(self.here * len(numbers) * int(snapshot["done"]) / max(len(job.grid), 1))
        size = self._size if wanted == self.numbers else self._batches(max(len(wanted), 1))[1]
        tasks = itertools.chain(resumed, ((numbers, None) for numbers in wanted.chunks(size)))
        if self.here:
            workers.run_here(job, tasks, options.devices[0], self.workers, ledger)
        else:
            workers.run_elsewhere(job, tasks, options.devices, options.executor, ledger)

    def _batches(self, count: int) -> tuple[int, int]:
        """The number of batches that run at once, and their size."""
        job, options = self.job, self.options
        # An executor's machines are unknown, so they are taken to be like this one's host.
        on_host = options.executor or job.plan.execution.on_host
        device = torch.device("cpu" if on_host else options.devices[0])
        if options.executor is not None:
            parallel = workers.size_of(options.executor)
        elif self.here and device.type == "cpu":
            usual = job.lanes if job.compiled else _NTRAJ_WORTH_A_THREAD
            per_thread = options.batch_size or job.plan.execution.per_thread or usual
            batches = math.ceil(count / per_thread) or 1
            parallel = memory.fitting_workers(job, min(torch.get_num_threads(), batches))
        else:
            parallel = len(options.devices)
        sharing = parallel if self.here else 1
        size = memory.batch_size(job, count, options, device, sharing)
        share, lanes = math.ceil(count / parallel), job.lanes
        share = math.ceil(share / lanes) * lanes if share > lanes else share
        return parallel, options.batch_size or min(size, share)

    def _resumed(self, stored: result_file.Contents, path: Path | None) -> result_file.Contents:
        check_same(stored.record, self.start.record, path)
        if extra := stored.tally.numbers - self.numbers:
            raise ValueError(
                f"The checkpoint {path} holds trajectories {extra}, which ntraj leaves out. "
                "Raise ntraj, or read it with load."
            )
        # A result that a timeout cut short may have been saved by hand.
        if stored.tally.numbers and np.isnan(stored.tally.moments["states"].mean).any():
            return self.start
        # A smaller tol may add edges to a drive, and a batch cannot go on along other steps.
        if len(stored.record.inputs["drive_times"]) != len(self.start.record.inputs["drive_times"]):
            stored = stored._replace(in_flight=None)
        return stored._replace(record=self.start.record)

    def _bar(self, count: int) -> Any:
        if not self.options.progress or not count:
            return None
        from tqdm.auto import tqdm

        layout = "{desc} {percentage:3.0f}%|{bar}| {elapsed}<{remaining}"
        name = type(self.job.method).__name__
        text = f"{name}, {count} trajectories" if self.job.sampled else name
        return tqdm(
            desc=text, total=count, bar_format=layout, delay=BAR_DELAY, leave=False, smoothing=0
        )


def check_same(stored: Record, asked: Record, path: Path | None) -> None:
    """Refuse a checkpoint of another run."""
    if argument := stored.difference(asked):
        raise other_run(path, argument)


def other_run(path: Path | None, argument: str) -> ValueError:
    return ValueError(
        f"The checkpoint {path} holds another run: it differs in {argument}. "
        "Choose another path, or delete it."
    )


def record_of(job: Job, steps: np.ndarray | None = None) -> Record:
    inputs = Record.inputs_of(job.problem, job.grid.drive_times() if steps is None else steps)
    names = job.problem.observables.names
    settings = job.method, job.seed, job.sampled, job.dtype, job.keep, job.bath_spins
    return Record(inputs, names, *settings, job.problem.model._time_unit)
