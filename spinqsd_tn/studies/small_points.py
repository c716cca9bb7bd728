"""The points of a sweep that are so small that a `solve` of each would be mostly set-up."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple, Self

import numpy as np

from spinqsd_tn.dynamics import costs
from spinqsd_tn.dynamics.stepper import Curves
from spinqsd_tn.methods.base import Method
from spinqsd_tn.methods.exact.method import Exact
from spinqsd_tn.model.problem import Problem
from spinqsd_tn.results.accuracy import Accuracy
from spinqsd_tn.results.functions import evaluated
from spinqsd_tn.results.result import Result
from spinqsd_tn.results.sampling import Ranges
from spinqsd_tn.results.spans import Spans
from spinqsd_tn.results.tally import Moments, Tally
from spinqsd_tn.run import doubts
from spinqsd_tn.run.batch import Job
from spinqsd_tn.run.driver import record_of
from spinqsd_tn.run.options import Options

_SMALL, _A_BATCH = 0.02, 0.2  # seconds. A timeout waits for a batch to end
_MOST_OUTPUTS = 2**16  # entries of ρ at all times


class SmallPoint(NamedTuple):
    job: Job
    seconds: float
    accuracy: Accuracy | None

    @classmethod
    def of(
        cls, problem: Problem, method: Method | None, tol: float | None, options: Options
    ) -> Self | None:
        """None if it needs a `solve` of its own, which also gives any refusal."""
        if problem.model.drives or len(problem.times) * problem.model.dimension**2 > _MOST_OUTPUTS:
            return None
        try:
            engine = (method or Exact()).resolve(problem)
        except ValueError:
            return None
        if not engine.batches_problems:
            return None
        seconds = costs.cost(engine.work(1), engine.compiles).of(1)
        if seconds > _SMALL:
            return None
        job, accuracy = Job(engine, options.seed, options.dtype, frozenset(), False), None
        if tol is not None or engine.given.dt is None:
            widths = Ranges.of(problem).widths
            accuracy = Accuracy(
                tol or np.inf, np.multiply.outer([0, 0, doubts.round_off(job)], widths)
            )
        return cls(job, seconds, accuracy) if accuracy is None or accuracy.met else None


def together(points: Sequence[SmallPoint | None], first: int) -> Iterator[tuple[Result, list[str]]]:
    """The results and doubts of a batch of points, from the first on."""
    batch, seconds = list[SmallPoint](), 0.0
    for k in range(first, len(points)):
        if (point := points[k]) is None or seconds > _A_BATCH:
            break
        if batch and _shape(point.job) != _shape(batch[0].job):
            break
        batch.append(point)
        seconds += point.seconds
    engines = [point.job.engine for point in batch]
    for (job, _, accuracy), curves in zip(batch, engines[0].together(engines), strict=True):
        functions = job.problem.observables.functions
        tally = evaluated(_tally(job.problem, curves), functions, job.problem.asked_times)
        result = Result(record_of(job, np.zeros(0)), tally, accuracy, functions)
        yield result, doubts.not_finite(result) + doubts.of_a_run(job, result)


def _shape(job: Job) -> tuple[type, bool, bytes]:
    """Where a level has no loss, what is integrated decides whether infinity can be reached."""
    problem, observables = job.problem, job.problem.observables
    integrated = observables.integrands if problem.remainder == 1 else observables.integrated
    return type(job.engine), problem.endless, integrated.tobytes()


def _tally(problem: Problem, curves: Curves) -> Tally:
    expect = np.einsum("kij,tji->kt", problem.observables.operators, curves.states)
    expect[problem.observables.integrated] = curves.integrals.T
    found = {"expect": expect, "states": curves.states}
    return Tally(Spans.of(range(1)), {name: Moments.of(x[None]) for name, x in found.items()})
