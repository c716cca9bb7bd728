"""Solving to a tolerance."""

import itertools
from collections.abc import Iterator
from dataclasses import replace
from functools import cache

import numpy as np

from spinqsd_tn.methods.base import Method
from spinqsd_tn.model.problem import Problem
from spinqsd_tn.results.result import Result
from spinqsd_tn.run.options import Options
from spinqsd_tn.studies.choice import candidates
from spinqsd_tn.studies.clock import Clock
from spinqsd_tn.studies.prefix import padded, times_within, unknown
from spinqsd_tn.studies.race import OUT_OF_TIME, Race
from spinqsd_tn.studies.shelf import Shelf
from spinqsd_tn.studies.trials import Trials

_FOR_A_PROBE, _FOR_A_PREFIX = 0.08, 0.4  # of the time left, until their first estimate


def refine(
    problem: Problem,
    method: Method | None,
    tol: float,
    ntraj: int | None,
    options: Options,
    paired: bool,
) -> tuple[Result, list[str]]:
    """The best answer found, and the reasons to doubt it."""
    methods = candidates(problem, method, bool(ntraj or options.keep) and method is not None)
    shelf = Shelf(problem, method, methods[0], tol, options, paired)
    clock, reason = Clock(options.deadline), OUT_OF_TIME

    @cache
    def race_over(count: int) -> Race:
        part = (
            problem
            if count == len(problem.times)
            else replace(problem, times=problem.times[:count])
        )
        return Race(Trials(part, shelf.options, shelf.folder, clock), methods, tol, ntraj)

    if not shelf.holds(ntraj):
        for count, moves in _stages(problem, race_over(len(problem.times)).entry_cost(), clock):
            race, whole = race_over(count), count == len(problem.times)
            for answer in itertools.islice(race.answers(), moves):
                shelf.offer(padded(answer, problem), race.won and whole)
            if shelf.best is None:
                shelf.offer(padded(_unjudged(race.trials, tol), problem), False)
            reason = race.reason if whole else OUT_OF_TIME
    assert shelf.best is not None
    if shelf.holds(None):
        shelf.drop_trials()
    return shelf.best, _doubts(problem, shelf.best, reason, options)


def _stages(problem: Problem, entry: float, clock: Clock) -> Iterator[tuple[int, int | None]]:
    """How many of the times to search, and in how many moves at most, stage by stage.

    `entry` is the cost of a first estimate for all times. Without a timeout, it always fits.
    """
    if entry > clock.limit():  # by the assumed pace: a probe measures the real one
        yield times_within(problem, _FOR_A_PROBE * clock.limit() / entry), 2
    if entry <= clock.limit():
        yield len(problem.times), None
    elif not clock.over:
        yield times_within(problem, _FOR_A_PREFIX * clock.limit() / entry), None


def _unjudged(trials: Trials, tol: float) -> Result:
    """Whatever was run before a first estimate, with the only error that is certain."""
    result = [trials.unfinished, *trials.results.values()][-1]
    assert result is not None
    return replace(result, _accuracy=unknown(trials.problem, tol))


def _doubts(problem: Problem, result: Result, reason: str, options: Options) -> list[str]:
    doubts, accuracy = result.method.doubts(problem, {}, options.dtype), result._accuracy
    assert accuracy is not None
    if not accuracy.met:
        missing, known = np.isnan(result.states).any((1, 2)), accuracy.of_values(result.states)
        cut = f" Values from t = {result.times[missing.argmax()]:g} on are NaN." * bool(
            missing.any()
        )
        doubts.append(
            f"tol={accuracy.tol:g} holds only until t = {result.trusted_until:g}, because "
            f"{reason}. The estimated error is {known.worst:.2g}, limited by {known.limiting}.{cut}"
        )
    if result.method.readout == "linear":
        doubts.append("With the linear readout, the sampling error reads low and tol is no bound.")
    return doubts
