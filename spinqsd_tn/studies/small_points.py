"""The points of a sweep that are so small that a `solve` of each would be mostly set-up."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple, Self

import numpy as np

from spinqsd_tn.methods import catalogue
from spinqsd_tn.methods.base import Method
from spinqsd_tn.methods.plan import DirectSolver
from spinqsd_tn.model.problem import Problem
from spinqsd_tn.results.accuracy import Accuracy
from spinqsd_tn.results.functions import evaluated
from spinqsd_tn.results.result import Result
from spinqsd_tn.results.sampling import Ranges
from spinqsd_tn.run import cautions
from spinqsd_tn.run.driver import Outcome, record_of
from spinqsd_tn.run.job import Job
from spinqsd_tn.run.options import Options
from spinqsd_tn.run.outputs import tally_of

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
        """None if the point needs a full `solve`, which also raises any error in its input."""
        if problem.model.drives or len(problem.times) * problem.model.dimension**2 > _MOST_OUTPUTS:
            return None
        if problem.observables.bath_terms:  # whose number may differ from point to point
            return None
        try:
            plan = (method or catalogue.reference_method()).resolve(problem)
        except ValueError:
            return None
        if not isinstance(plan.solver, DirectSolver) or plan.sampled or plan.knobs:
            return None
        seconds = plan.cost(1).of(1)
        if seconds > _SMALL:
            return None
        job, accuracy = Job.of(plan, options), None
        if tol is not None or method is None or method.dt is None:
            budget = np.multiply.outer([0, 0, cautions.round_off(job)], Ranges.of(problem).widths)
            accuracy = Accuracy(tol or np.inf, budget)
        return cls(job, seconds, accuracy) if accuracy is None or accuracy.met else None


def together(points: Sequence[SmallPoint | None], first: int) -> Iterator[Outcome]:
    """The results and warnings of a batch of points, from the first on."""
    batch, seconds = list[SmallPoint](), 0.0
    for k in range(first, len(points)):
        if (point := points[k]) is None or seconds > _A_BATCH:
            break
        if batch and _shape(point.job) != _shape(batch[0].job):
            break
        batch.append(point)
        seconds += point.seconds
    solvers: list[Any] = [point.job.plan.solver for point in batch]
    for (job, _, accuracy), curves in zip(batch, solvers[0].solve_together(solvers), strict=True):
        functions = job.problem.observables.functions
        tally = tally_of(job, np.zeros(1, int), {k: x.numpy() for k, x in curves.items()})
        tally = evaluated(tally, functions, job.problem.asked_times)
        result = Result(record_of(job, np.zeros(0)), tally, accuracy, functions)
        yield result, cautions.not_finite(result) + cautions.of_a_run(job, result)


def _shape(job: Job) -> tuple[type, bool, bytes]:
    """What the points of a batch must have in common.

    Where a level has no loss, what is integrated decides whether infinity can be reached.
    """
    problem, observables = job.problem, job.problem.observables
    integrated = observables.integrands if problem.remainder == 1 else observables.integrated
    return type(job.plan.solver), problem.endless, integrated.tobytes()
