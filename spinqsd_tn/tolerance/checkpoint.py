"""The checkpoint of a search: its best answer in a file, and its trial runs in a folder."""

import math
import shutil
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

from spinqsd_tn.methods import levels
from spinqsd_tn.methods.base import Method
from spinqsd_tn.model.problem import Problem
from spinqsd_tn.results import result_file
from spinqsd_tn.results.result import Result
from spinqsd_tn.run import ledger
from spinqsd_tn.run.driver import check_same, other_run, record_of
from spinqsd_tn.run.job import Job
from spinqsd_tn.run.options import Options


def trials_folder(checkpoint: Path) -> Path:
    return checkpoint.with_name(f"{checkpoint.name}.parts")


def remove_trials(checkpoint: Path | None) -> None:
    if checkpoint is not None:
        shutil.rmtree(trials_folder(checkpoint), ignore_errors=True)


@contextmanager
def removing_trials_on_failure(checkpoint: Path | None) -> Iterator[None]:
    """The same call would fail again, so its trial runs are of no use."""
    try:
        yield
    except (ValueError, MemoryError, FloatingPointError):
        remove_trials(checkpoint)
        raise


class Checkpoint:
    """Opens the file, and refuses that of another search. With no file, it does nothing.

    Attributes:
        options: Those of the call, with the stored seed if the call has none.
        answer: The answer that the file holds.
    """

    def __init__(
        self, problem: Problem, asked: Method | None, first: Method, tol: float, options: Options
    ) -> None:
        """`asked` is the user's method, and `first` the one that the search starts with.

        `tol` is infinite for a search that only chooses settings.
        """
        self.options, self._began = options, time.monotonic()
        self.answer: Result | None = None
        if (path := options.checkpoint) is None:
            return
        stored = result_file.read_checkpoint(path)
        seed = options.seed if stored is None or options.seed_given else stored.record.seed
        self.options = replace(options, seed=seed, seed_given=True)
        method = first if stored is None else _method_to_expect(asked, stored.record.method)
        job = Job.of(method.resolve(problem), self.options)
        if stored is not None:
            record, tally, accuracy, in_flight = stored
            check_same(record, record_of(job), path)
            if accuracy is not None and accuracy.has_tol:
                self.answer = Result(record, tally, replace(accuracy, tol=tol))
            elif tol < math.inf and (tally.numbers or in_flight):
                raise other_run(path, "tol")
        elif not options.thrifty:  # the seed must outlast a kill
            result_file.write(path, result_file.Contents(record_of(job), job.empty_tally()))
        trials_folder(path).mkdir(exist_ok=True)

    def save(self, answer: Result) -> None:
        path, age = self.options.checkpoint, time.monotonic() - self._began
        worth_saving = not self.options.thrifty or age >= ledger.WORTH_SAVING
        if path is not None and worth_saving and answer is not self.answer:
            answer.save(path)
            self.answer = answer


def _method_to_expect(asked: Method | None, stored: Method) -> Method:
    """The stored method, unless a setting that the user gives now contradicts it."""
    if asked is None:
        return stored
    last = stored.last_level
    filled = levels.filled_from(asked.last_level, last)
    return stored if filled == last else filled
