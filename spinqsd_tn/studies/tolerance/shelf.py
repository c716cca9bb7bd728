"""The best answer of a search so far, and its checkpoint."""

import shutil
import time
from dataclasses import asdict, replace
from pathlib import Path

import numpy as np

from spinqsd_tn.methods.base import Method
from spinqsd_tn.model.problem import Problem
from spinqsd_tn.results import files
from spinqsd_tn.results.result import Result
from spinqsd_tn.run import ledger
from spinqsd_tn.run.batch import Job
from spinqsd_tn.run.driver import other_run, record_of
from spinqsd_tn.run.options import Options
from spinqsd_tn.studies.pairs import without_pairing
from spinqsd_tn.studies.tolerance.estimates import Ranges


class Shelf:
    """`options` have the checkpoint's seed, and `folder` is where the trial runs keep theirs."""

    def __init__(
        self,
        problem: Problem,
        given: Method | None,
        first: Method,
        tol: float,
        options: Options,
        paired: bool,
    ) -> None:
        self.problem, self.tol, self.options, self.paired = problem, tol, options, paired
        self.best: Result | None = None
        self._latest: dict[object, Result] = {}
        self.folder: Path | None = None
        self._widths, self._began = Ranges.of(problem).widths, time.monotonic()
        if (path := options.checkpoint) is not None:
            self._resume(given, first.resolve(problem), path)
            self.folder = path.with_name(f"{path.name}.parts")
            self.folder.mkdir(exist_ok=True)

    def resumes_finished(self, ntraj: int | None) -> bool:
        """Whether the checkpoint's answer will do. One with more runs than asked for is dropped."""
        best = self.best
        if best is None or ntraj in (None, best.ntraj) or not best._record.sampled:
            return self._met()
        if ntraj is not None and best.ntraj > ntraj:
            self.best, self._latest = None, {}
        return False

    def offer(self, source: object, answer: Result, won: bool) -> None:
        """An answer replaces the last from its source, whose estimate it may have refuted."""
        bare, options, before = without_pairing(answer, self.options), self.options, self.best
        answer = self._latest[source] = replace(bare, _tally=answer._tally) if self.paired else bare
        self.best = answer if won else min([answer, *self._latest.values()], key=self._excess)
        worth = not options.thrifty or time.monotonic() - self._began >= ledger.WORTH_SAVING
        if options.checkpoint is not None and worth and self.best is not before:
            self.best.save(options.checkpoint)

    def tidy(self, ended: bool) -> None:
        """Remove the trial runs, unless a later call can go on from them."""
        if self.folder is not None and (ended or self._met()):
            shutil.rmtree(self.folder, ignore_errors=True)

    def _met(self) -> bool:
        best = self.best
        return bool(
            best and best._accuracy and best._accuracy.met and np.isfinite(best.states).all()
        )

    def _excess(self, result: Result) -> float:
        """By how many factors the error exceeds tol, summed over the times.

        Not the largest error alone: out of reach, that is the whole range for every answer.
        """
        assert result._accuracy is not None
        error = np.minimum(result._accuracy.error, self._widths).max(0)
        return float(np.log(np.maximum(error / self.tol, 1)).sum())

    def _resume(self, given: Method | None, method: Method, path: Path) -> None:
        problem, options = self.problem, self.options
        stored = files.read(path) if path.exists() else None
        seed = options.seed if stored is None or options.seed_given else stored.record.seed
        self.options = replace(options, seed=seed, seed_given=True)
        if stored is not None and given is None:
            method = stored.record.method
        elif stored is not None and given is not None and type(given) is type(stored.record.method):
            method = given.fill(**asdict(stored.record.method))
        job = Job(problem, method, seed, options.dtype, options.keep, options.bath_spins)
        if stored is None:
            if not options.thrifty:  # the seed must outlast a kill
                files.write(path, files.Contents(record_of(job), job.empty_tally()))
            return
        record, tally, accuracy, in_flight = stored
        argument = record.difference(record_of(job))
        if argument or (accuracy is None and (tally.numbers or in_flight)):
            raise other_run(path, argument or "tol")
        if accuracy is not None:
            self.best = self._latest[path] = Result(record, tally, replace(accuracy, tol=self.tol))
