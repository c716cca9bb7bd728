"""Solving to a tolerance."""

import itertools
from dataclasses import replace
from functools import cache

import numpy as np

from spinqsd_tn.methods.base import Method
from spinqsd_tn.model.problem import Problem
from spinqsd_tn.results.result import Result
from spinqsd_tn.run.doubts import of_the_model
from spinqsd_tn.run.options import Options
from spinqsd_tn.studies.tolerance.choice import candidates
from spinqsd_tn.studies.tolerance.clock import Clock
from spinqsd_tn.studies.tolerance.estimates import Ranges
from spinqsd_tn.studies.tolerance.prefix import padded, stages, unknown
from spinqsd_tn.studies.tolerance.race import OUT_OF_TIME, Race
from spinqsd_tn.studies.tolerance.shelf import Shelf
from spinqsd_tn.studies.tolerance.trials import Trials

_FOR_DRIVES = 0.03  # the share of tol that the features of a drive may take without being resolved


def refine(
    problem: Problem,
    method: Method | None,
    tol: float,
    ntraj: int | None,
    options: Options,
    paired: bool,
) -> tuple[Result, list[str]]:
    """The best answer found, and the reasons to doubt it."""
    if problem.model.drives:
        widest = max(Ranges.of(problem).widths.max(), 1e-300)
        problem = problem.resolved_to(_FOR_DRIVES * tol / widest)
    methods = candidates(problem, method, bool(ntraj or options.keep) and method is not None)
    shelf = Shelf(problem, method, methods[0], tol, options, paired)
    clock, reason = Clock(options.deadline, options.checkpoint is not None), OUT_OF_TIME

    @cache
    def race_over(count: int) -> Race:
        trials = Trials(problem.until(count), shelf.options, shelf.folder, clock)
        return Race(trials, methods, tol, ntraj)

    try:
        if not shelf.resumes_finished(ntraj):
            for count, moves in stages(problem, lambda k: race_over(k).entry_cost(), clock):
                race, whole = race_over(count), count == len(problem.times)
                for search, answer in itertools.islice(race.answers(), moves):
                    shelf.offer(search, padded(answer, problem), race.won and whole)
                if shelf.best is None:
                    shelf.offer(race, padded(_unjudged(race.trials, tol), problem), False)
                reason = race.reason if whole else OUT_OF_TIME
    except (ValueError, MemoryError, FloatingPointError):  # the same call would fail again
        shelf.tidy(True)
        raise
    assert shelf.best is not None
    shelf.tidy(reason != OUT_OF_TIME)
    return shelf.best, _doubts(problem, shelf.best, reason, options)


def _unjudged(trials: Trials, tol: float) -> Result:
    """The first run, as far as it came, with the only error that is certain."""
    result = next(iter(trials.results.values()), trials.unfinished)
    assert result is not None
    return replace(result, _accuracy=unknown(trials.problem, tol))


def _doubts(problem: Problem, result: Result, reason: str, options: Options) -> list[str]:
    doubts, accuracy = result.method.doubts(problem, {}, options.dtype), result._accuracy
    assert accuracy is not None
    doubts += of_the_model(problem, accuracy.tol)
    if not accuracy.met:
        known, missing = accuracy.of_values(result.states), np.isnan(result.states).any((1, 2))
        doubts.append(
            f"tol={accuracy.tol:g} holds only until t = {result.trusted_until:g}, because "
            f"{reason}. The estimated error is {known.worst:.2g}, limited by {known.limiting}."
        )
        if missing.any():
            doubts[-1] += f" Values from t = {result.times[missing.argmax()]:g} on are NaN."
    if result.method.readout == "linear":
        doubts.append("With the linear readout, the sampling error reads low and tol is no bound.")
    return doubts
