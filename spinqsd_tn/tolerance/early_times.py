"""The early times alone, for a timeout within which not even a coarse run can reach the end."""

from dataclasses import replace

import numpy as np

from spinqsd_tn.model.problem import Problem
from spinqsd_tn.results.accuracy import Accuracy
from spinqsd_tn.results.result import Result
from spinqsd_tn.results.sampling import Ranges
from spinqsd_tn.run.driver import record_of
from spinqsd_tn.run.job import Job


def early(problem: Problem, share: float) -> Problem:
    """The problem with this share of its duration, and at least two times."""
    count = int(np.searchsorted(problem.times, problem.times[0] + share * problem.duration))
    return problem.until(max(count, 2))


def unknown(problem: Problem, tol: float) -> Accuracy:
    """The error of values about which nothing is known: their whole range, and never within tol."""
    widths = Ranges.of(problem).widths
    whole = np.maximum(widths, 2 * tol) * (problem.times > problem.times[0])
    return Accuracy(tol, np.array([0 * widths, 0 * widths, whole]))


def padded(result: Result, problem: Problem) -> Result:
    """A result of the early times as one of the whole problem, with NaN at the others."""
    missing = len(problem.times) - len(result.times)
    if not missing:
        return result

    def pad(array: np.ndarray, axis: int) -> np.ndarray:
        widths = [(0, missing * (k == axis)) for k in range(array.ndim)]
        return np.pad(array, widths, constant_values=np.nan)

    record, accuracy = result._record, result._accuracy
    assert accuracy is not None
    plan = record.method.resolve(problem)
    job = Job(plan, record.seed, record.dtype, record.keep, record.bath_spins)
    later = unknown(problem, accuracy.tol).budget[..., -missing:]
    return Result(
        record_of(job),
        result._tally.along_time(pad),
        replace(accuracy, budget=np.concatenate([accuracy.budget, later], 2)),
    )
