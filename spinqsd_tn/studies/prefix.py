"""The early times alone, for a timeout within which no answer for all times can be judged."""

from dataclasses import replace

import numpy as np

from spinqsd_tn.model.problem import Problem
from spinqsd_tn.results.accuracy import Accuracy
from spinqsd_tn.results.files import AXES
from spinqsd_tn.results.result import Result
from spinqsd_tn.results.tally import Moments, Tally
from spinqsd_tn.run.batch import Job
from spinqsd_tn.run.driver import record_of
from spinqsd_tn.studies.estimates import Ranges


def times_within(problem: Problem, share: float) -> int:
    """How many of the times lie within this share of the duration, but at least two."""
    count = int(np.sum(problem.times - problem.times[0] <= share * problem.duration))
    return min(max(count, 2), len(problem.times))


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
