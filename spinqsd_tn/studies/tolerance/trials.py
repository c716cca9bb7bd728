"""The runs of a search for a tolerance. No trajectory is computed twice with the same settings."""

import hashlib
import time
from collections.abc import Mapping
from dataclasses import replace
from functools import cache, cached_property
from pathlib import Path

from spinqsd_tn.methods.base import Method
from spinqsd_tn.model.problem import Problem
from spinqsd_tn.results.result import Result
from spinqsd_tn.results.spans import Spans
from spinqsd_tn.run.driver import Run
from spinqsd_tn.run.options import Options
from spinqsd_tn.studies.pairs import Difference, difference, keeping_runs
from spinqsd_tn.studies.tolerance.choice import Costs, costs
from spinqsd_tn.studies.tolerance.clock import Clock
from spinqsd_tn.studies.tolerance.estimates import Pair

MOST_PAIRS = 20_000  # single runs are kept up to this number, so that memory stays flat


class OutOfTimeError(Exception):
    pass


class Trials:
    """With a `folder`, each run has its checkpoint there, so a search that is repeated resumes."""

    def __init__(
        self, problem: Problem, options: Options, folder: Path | None, clock: Clock
    ) -> None:
        self.problem, self.options, self.folder, self.clock = problem, options, folder, clock
        self.costs = cache(self._costs)
        self.results: dict[Method, Result] = {}
        self.unfinished: Result | None = None

    @cached_property
    def halved(self) -> "Trials":
        """The same runs with every step taken in two. They judge others, and are no answers."""
        return Trials(self.problem, replace(self.options, halved=True), self.folder, self.clock)

    def get(self, method: Method, count: int) -> Result:
        """The result of a resolved method, with at least `count` runs."""
        while (have := self.runs_of(method)) < count:
            self._extend(
                method, range(have, min(count, MOST_PAIRS) if have < MOST_PAIRS else count)
            )
        return self.results[method]

    def gap(self, pair: Pair) -> Difference:
        return difference(self.get(pair.coarse, pair.runs), self.get(pair.fine, pair.runs))

    def cost(self, counts: Mapping[Method, float]) -> float:
        """Of the runs that are still missing from these counts."""
        missing = {method: count - self.runs_of(method) for method, count in counts.items()}
        return sum(self.costs(method).of(count) for method, count in missing.items() if count > 0)

    def runs_of(self, method: Method) -> int:
        return self.results[method].ntraj if method in self.results else 0

    def _costs(self, method: Method) -> Costs:
        return Costs(*(x * (1 + self.options.halved) for x in costs(self.problem, method)))

    def _extend(self, method: Method, numbers: range) -> None:
        if self.results and self.clock.over:
            raise OutOfTimeError
        options = self.options
        if numbers.start < MOST_PAIRS:
            options = keeping_runs(self.problem, options)
        key = method, numbers, len(self.problem.times), options.halved
        name = hashlib.sha256(repr(key).encode()).hexdigest()
        path = None if self.folder is None else self.folder / f"{name[:16]}.nc"
        run = Run(
            self.problem, method, Spans.of(numbers), replace(options, checkpoint=path, thrifty=True)
        )
        began = time.monotonic()
        result, _ = run.finish(judged=False)
        if not run.cut_short and not run.start.tally.numbers and not run.start.in_flight:
            self.clock.note(self.costs(method).of(len(numbers)), time.monotonic() - began)
        if run.cut_short and not run.finished:
            self.unfinished = result
        elif (before := self.results.get(method)) is None:
            self.results[method] = result
        else:
            self.results[method] = replace(before, _tally=before._tally + result._tally)
        if run.cut_short:
            raise OutOfTimeError
