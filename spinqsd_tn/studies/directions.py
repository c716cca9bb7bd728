"""A powder's results at sets of directions, and their weighted sums."""

import hashlib
import itertools
import time
from collections.abc import Callable, Iterator
from functools import reduce
from typing import NamedTuple, Self

import numpy as np

from spinqsd_tn.model.model import Model
from spinqsd_tn.model.problem import Problem
from spinqsd_tn.results import pairs
from spinqsd_tn.results.result import Result
from spinqsd_tn.results.tally import Moments
from spinqsd_tn.studies import sweep
from spinqsd_tn.studies.points import PointSolver, PointValues

_NOISE = 4  # standard errors, which one value in 16,000 exceeds: a larger miss is no noise

Rule = tuple[np.ndarray, np.ndarray]  # directions, and the weights of the first of them


class TrajectorySum(NamedTuple):
    """A sum over directions, taken trajectory by trajectory. It gives the sum's standard error."""

    numbers: bytes | None = b""  # of the trajectories; None if the directions cannot be paired
    terms: np.ndarray | float = 0  # (ntraj, K, T)

    @classmethod
    def of(cls, result: Result, weight: float) -> Self:
        if not result._record.sampled:
            return cls()
        numbers = result._tally.trajectories.get("number", np.zeros(0))
        if len(numbers) == result.ntraj > 0:
            return cls(numbers.tobytes(), weight * pairs.trajectories(result))
        return cls(None)

    def plus(self, other: "TrajectorySum") -> "TrajectorySum":
        if self.numbers == b"" or other.numbers == b"":
            return other if self.numbers == b"" else self
        if self.numbers != other.numbers:
            return TrajectorySum(None)
        return TrajectorySum(self.numbers, self.terms + other.terms)

    def stderr(self, otherwise: np.ndarray) -> np.ndarray:
        return Moments.of(np.asarray(self.terms)).stderr if self.numbers else otherwise


class WeightedSum(NamedTuple):
    """Over n directions, for P points of the parameters, K observables and T times."""

    directions: np.ndarray  # (n, 3)
    weights: np.ndarray  # (n,)
    values: np.ndarray  # (n, P, K, T)
    bound: np.ndarray  # (P, K, T): on the standard error, however the directions are correlated
    error: np.ndarray | None  # (P, K, T)
    unreacted: np.ndarray  # (P, T)
    by_trajectory: list[TrajectorySum]  # for each point

    @classmethod
    def joined(cls, parts: list[Self]) -> Self:
        directions, weights, values, bounds, errors, unreacted, sums = zip(*parts, strict=True)
        totals = [reduce(TrajectorySum.plus, terms) for terms in zip(*sums, strict=True)]
        error = None if any(x is None for x in errors) else np.sum(errors, 0)
        listed = np.vstack(directions), np.concatenate(weights), np.concatenate(values)
        return cls(*listed, np.sum(bounds, 0), error, np.sum(unreacted, 0), totals)

    @property
    def expect(self) -> np.ndarray:
        return np.tensordot(self.weights, self.values, 1)

    @property
    def stderr(self) -> np.ndarray:
        return np.array(list(map(TrajectorySum.stderr, self.by_trajectory, self.bound)))

    @property
    def difference_stderr(self) -> np.ndarray:
        """Of each point less the first, or a bound on it where the two cannot be paired."""
        first, stderr = self.by_trajectory[0], self.stderr + self.stderr[0]
        stderr[0] = 0
        for p, (numbers, terms) in enumerate(self.by_trajectory):
            if numbers == first.numbers:
                stderr[p] = TrajectorySum(numbers, terms - first.terms).stderr(stderr[p])
        return stderr


class Solution(NamedTuple):
    sum: WeightedSum
    values: np.ndarray  # (n, P, K, T), also at the directions with no weight
    margin: np.ndarray  # (P, K, T), within which all are right, as far as that is known


class DirectionSolver:
    """Solves every point of the parameters at each direction."""

    def __init__(
        self,
        solver: PointSolver,
        make_model: Callable[..., Model],
        axes: sweep.Axes,
        shared: sweep.Shared,
    ) -> None:
        self._solver, self._make_model, self._shared = solver, make_model, shared
        self.points = sweep.points_of(axes)
        self.problems: list[Problem] = []  # one for each point
        self.count = 0  # of the directions so far

    @property
    def timed_out(self) -> bool:
        return self._solver.timed_out

    def solve(self, rules: list[Rule]) -> list[Solution]:
        """The first call may return results that the timeout cut short. Later calls raise."""
        directions = np.vstack([rule[0] for rule in rules])
        if len(self.points) * len(directions) > sweep.MAX_POINTS:
            raise ValueError(
                f"At {len(directions)} directions, the sweep has over {sweep.MAX_POINTS:,} points."
            )
        places = list(itertools.product(directions, self.points))
        problems = [
            sweep.problem_at(point, self._make_model(direction.copy(), **point), *self._shared)
            for direction, point in places
        ]
        sweep.check_alike(self.problems + problems)
        self.problems = problems[: len(self.points)]
        labels = (f"At {point | {'direction': x.round(3).tolist()}}" for x, point in places)
        # Checkpoints are named by the directions, which another tol may change.
        subfolder = hashlib.sha256(np.round(1e9 * directions).astype("<i8")).hexdigest()[:16]
        results = self._solver.solve(problems, labels, True, subfolder)
        results = self._until_the_timeout(results) if self.count else results
        solutions = [self._solution(*rule, results) for rule in rules]
        self.count += len(directions)
        return solutions

    def _until_the_timeout(self, results: Iterator[Result]) -> Iterator[Result]:
        solver, warnings = self._solver, len(self._solver.warnings)
        for result in results:
            if solver.timed_out or time.time() >= solver.options.deadline:
                solver.timed_out = True
                del solver.warnings[warnings:]  # these results will not be used
                raise TimeoutError
            yield result

    def _solution(
        self, directions: np.ndarray, weights: np.ndarray, results: Iterator[Result]
    ) -> Solution:
        shape, count = (len(directions), len(self.points)), len(weights)
        rows, sums = [], [TrajectorySum()] * len(self.points)
        for (n, p), result in zip(np.ndindex(shape), results, strict=False):
            rows.append(PointValues.of(result))
            if n < count:
                sums[p] = sums[p].plus(TrajectorySum.of(result, weights[n]))

        def stacked(arrays: list[np.ndarray]) -> np.ndarray:
            return np.reshape(arrays, (*shape, *arrays[0].shape))

        def summed(arrays: list[np.ndarray]) -> np.ndarray:
            return np.tensordot(weights, stacked(arrays)[:count], 1)

        values = stacked([x.expect for x in rows])
        margins = [_NOISE * x.stderr if x.error is None else x.error for x in rows]
        error = None if any(x.error is None for x in rows) else summed(margins)
        bound, unreacted = summed([x.stderr for x in rows]), summed([x.unreacted for x in rows])
        total = WeightedSum(
            directions[:count], weights, values[:count], bound, error, unreacted, sums
        )
        return Solution(total, values, stacked(margins).max(0))
