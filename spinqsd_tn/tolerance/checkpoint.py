"""The checkpoint of a search: its best answer in a file, and its trial runs in a folder."""

import math
import shutil
import time
from dataclasses import replace
from pathlib import Path

from spinqsd_tn.methods.base import Method
from spinqsd_tn.model.problem import Problem
from spinqsd_tn.results import files
from spinqsd_tn.results.result import Result
from spinqsd_tn.run import ledger
from spinqsd_tn.run.batch import Job
from spinqsd_tn.run.driver import check_same, other_run, record_of
from spinqsd_tn.run.options import Options


def trials_folder(checkpoint: Path) -> Path:
    return checkpoint.with_name(f"{checkpoint.name}.parts")


def remove_trials(checkpoint: Path | None) -> None:
    if checkpoint is not None:
        shutil.rmtree(trials_folder(checkpoint), ignore_errors=True)


class Checkpoint:
    """`options` have the stored seed. With no `options.checkpoint`, it does nothing.

    `tol` is infinite for a search that only chooses settings.
    """

    def __init__(
        self, problem: Problem, given: Method | None, first: Method, tol: float, options: Options
    ) -> None:
        self.options, self._began = options, time.monotonic()
        self.answer: Result | None = None  # the one that the file holds
        if (path := options.checkpoint) is not None:
            self._open(path, problem, given, first, tol)
            trials_folder(path).mkdir(exist_ok=True)

    def save(self, answer: Result) -> None:
        path, age = self.options.checkpoint, time.monotonic() - self._began
        worth = not self.options.thrifty or age >= ledger.WORTH_SAVING
        if path is not None and worth and answer is not self.answer:
            answer.save(path)
            self.answer = answer

    def _open(
        self, path: Path, problem: Problem, given: Method | None, method: Method, tol: float
    ) -> None:
        options, stored = self.options, files.read_checkpoint(path)
        seed = options.seed if stored is None or options.seed_given else stored.record.seed
        self.options = replace(options, seed=seed, seed_given=True)
        if stored is not None:
            method, last = stored.record.method, stored.record.method.last_level
            if given is not None and (filled := given.last_level.filled_from(last)) != last:
                method = filled
        job = Job(method.resolve(problem), seed, options.dtype, options.keep, options.bath_spins)
        if stored is None:
            if not options.thrifty:  # the seed must outlast a kill
                files.write(path, files.Contents(record_of(job), job.empty_tally()))
            return
        record, tally, accuracy, in_flight = stored
        check_same(record, record_of(job), path)
        if accuracy is None or not accuracy.has_tol:
            if tol < math.inf and (tally.numbers or in_flight):
                raise other_run(path, "tol")
        else:
            self.answer = Result(record, tally, replace(accuracy, tol=tol))
