"""The early times alone, for a timeout within which no answer for all times can be judged."""

from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np

from spinqsd_tn.model.problem import Problem
from spinqsd_tn.results.accuracy import Accuracy
from spinqsd_tn.results.files import AXES
from spinqsd_tn.results.result import Result
from spinqsd_tn.results.tally import Moments, Tally
from spinqsd_tn.run.batch import Job
from spinqsd_tn.run.driver import record_of
from spinqsd_tn.studies.tolerance.clock import Clock
from spinqsd_tn.studies.tolerance.estimates import Ranges

# Shares of the time left, within which a stage should have its first estimate.
_FOR_A_PROBE, _FOR_A_SEARCH = 0.1, 0.6
_MOVES_OF_A_PROBE = 3


def stages(
    problem: Problem, entry: Callable[[int], float], clock: Clock
) -> Iterator[tuple[int, int | None]]:
    """How many of the times to search, and in how many moves at most, stage by stage.

    `entry` gives the cost of a first estimate for so many times. Without a timeout, all fit.
    """
    elapsed, reached = problem.times - problem.times[0], 0

    def fitting(limit: float) -> int:
        count = len(elapsed)
        while count > 2 and (cost := entry(count)) > limit:
            count = max(int(np.searchsorted(elapsed, elapsed[count - 1] * limit / cost)), 2)
        return count

    # Where the assumed pace leaves doubt, a probe measures the real one, and is an answer too.
    if fitting(_FOR_A_SEARCH * clock.left()) < len(elapsed):
        yield fitting(_FOR_A_PROBE * clock.left()), _MOVES_OF_A_PROBE
        if clock.over:
            return
    while (count := fitting(_FOR_A_SEARCH * clock.limit())) > reached:
        yield count, None
        reached = count


def unknown(problem: Problem, tol: float) -> Accuracy:
    """The error of values about which nothing is known: their whole range, and never within tol."""
    widths = Ranges.of(problem).widths
    whole = np.maximum(widths, 2 * tol) * (problem.times > problem.times[0])
    return Accuracy(tol, np.array([0 * widths, 0 * widths, whole]))


def padded(result: Result, problem: Problem) -> Result:
    """A result of a prefix as one of the whole problem, with NaN at the times that it lacks."""
    missing = len(problem.times) - len(result.times)
    if not missing:
        return result

    def pad(array: np.ndarray, axes: tuple[str, ...]) -> np.ndarray:
        if "time" not in axes:
            return array
        widths = [(0, missing * (axis == "time")) for axis in axes]
        return np.pad(array, widths, constant_values=np.nan)

    record, tally, accuracy = result._record, result._tally, result._accuracy
    assert accuracy is not None
    job = Job(problem, record.method, record.seed, record.dtype, record.keep, record.bath_spins)
    moments = {
        name: Moments(x.count, pad(x.mean, AXES[name]), pad(x.squares, AXES[name]))
        for name, x in tally.moments.items()
    }
    bond = None if tally.bond is None else pad(tally.bond, AXES["bond"])
    runs = {name: pad(x, ("run", *AXES[name])) for name, x in tally.runs.items()}
    later = unknown(problem, accuracy.tol).budget[..., -missing:]
    return Result(
        record_of(job),
        Tally(tally.numbers, moments, bond, (runs,) if runs else ()),
        replace(accuracy, budget=np.concatenate([accuracy.budget, later], 2)),
    )
