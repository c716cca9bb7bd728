"""A powder's results at sets of directions, and their weighted sums."""

import hashlib
import itertools
import time
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, Self

import numpy as np

from spinqsd_tn.methods.base import Method
from spinqsd_tn.model.model import Model
from spinqsd_tn.model.problem import Problem
from spinqsd_tn.results import pairs
from spinqsd_tn.results.result import Result
from spinqsd_tn.results.tally import Moments
from spinqsd_tn.run.doubts import TimeoutDoubt
from spinqsd_tn.studies import sweep
from spinqsd_tn.studies.points import in_folder, options_of, solved

Rule = tuple[np.ndarray, np.ndarray]  # directions, and the weights of the first of them
Runs = dict[bytes | None, np.ndarray]  # (runs, K, T), by their numbers. None if some are not kept


class WeightedSum(NamedTuple):
    """Over n directions, for P points of the parameters, K observables and T times."""

    directions: np.ndarray  # (n, 3)
    weights: np.ndarray  # (n,)
    values: np.ndarray  # (n, P, K, T)
    bound: np.ndarray  # (P, K, T): on the standard error, however the directions are correlated
    error: np.ndarray | None  # (P, K, T)
    unreacted: np.ndarray  # (P, T)
    runs: list[Runs]  # for each point, the sum in each run

    @classmethod
    def joined(cls, parts: list[Self]) -> Self:
        directions, weights, values, bounds, errors, unreacted, runs = zip(*parts, strict=True)
        totals: list[Runs] = [{} for _ in runs[0]]
        for part in runs:
            for total, terms in zip(totals, part, strict=True):
                for numbers, term in terms.items():
                    _add(total, numbers, term)
        error = None if any(x is None for x in errors) else np.sum(errors, 0)
        listed = np.vstack(directions), np.concatenate(weights), np.concatenate(values)
        return cls(*listed, np.sum(bounds, 0), error, np.sum(unreacted, 0), totals)

    @property
    def expect(self) -> np.ndarray:
        return np.tensordot(self.weights, self.values, 1)

    @property
    def stderr(self) -> np.ndarray:
        return np.array(list(map(_stderr, self.runs, self.bound)))

    @property
    def difference_stderr(self) -> np.ndarray:
        """Of each point less the first, or a bound on it."""
        first, bounds = self.runs[0], self.stderr + self.stderr[0]
        bounds[0] = 0
        gaps = (
            {key: runs[key] - first[key] for key in runs} if runs.keys() == first.keys() else {}
            for runs in self.runs
        )
        return np.array(list(map(_stderr, gaps, bounds)))


class Solution(NamedTuple):
    sum: WeightedSum
    values: np.ndarray  # (n, P, K, T), also at the directions with no weight
    margin: np.ndarray  # (P, K, T), within which all are right, as far as that is known


class DirectionSolver:
    """It solves every point of the parameters at each direction, with one seed and one timeout."""

    def __init__(
        self,
        make_model: Callable[..., Model],
        axes: sweep.Axes,
        shared: tuple[Any, Any, Any],
        method: Method | None,
        tol: float | None,
        ntraj: int | range | None,
        options: dict[str, Any],
    ) -> None:
        """`shared` is the state, `tlist` and `e_ops`."""
        self.points, self.settings = sweep.points_of(axes), options_of(options, "powder_average")
        self._make_model, self._shared, self._call = make_model, shared, (method, tol, ntraj)
        self._folder = options.get("checkpoint")
        self.problems: list[Problem] = []  # one for each point
        self.doubts: list[str] = []
        self.count, self.timed_out = 0, False  # of the directions so far

    def solve(self, rules: list[Rule]) -> list[Solution]:
        """Only the first call returns results that the timeout cut short. Others raise."""
        directions = np.vstack([rule[0] for rule in rules])
        if len(self.points) * len(directions) > sweep.MAX_POINTS:
            raise ValueError(
                f"At {len(directions)} directions, the sweep has over {sweep.MAX_POINTS:,} points."
            )
        problems = [
            sweep.problem_at(point, self._make_model(direction.copy(), **point), *self._shared)
            for direction, point in itertools.product(directions, self.points)
        ]
        sweep.check_alike(self.problems + problems)
        self.problems = problems[: len(self.points)]
        settings = self.settings = in_folder(self.settings, self._folder)
        if settings.checkpoint:  # named by the directions, which another tol may change
            name = hashlib.sha256(np.round(1e9 * directions).astype("<i8")).hexdigest()[:16]
            settings = in_folder(settings, settings.checkpoint.with_name(name))
        results = solved(problems, *self._call, settings, True)
        solutions = [self._solution(rule, results) for rule in rules]
        self.count += len(directions)
        return solutions

    def _solution(self, rule: Rule, results: Iterator[tuple[Result, list[str]]]) -> Solution:
        (directions, weights), rows = rule, []
        runs: list[Runs] = [{} for _ in self.points]
        places = itertools.product(enumerate(directions), enumerate(self.points))
        for ((n, direction), (p, point)), (result, doubts) in zip(places, results, strict=False):
            self.timed_out |= any(isinstance(doubt, TimeoutDoubt) for doubt in doubts)
            if self.count and (self.timed_out or time.time() >= self.settings.deadline):
                self.timed_out = True
                raise TimeoutError
            place = point | {"direction": direction.round(3).tolist()}
            self.doubts += [f"At {place}: {doubt}" for doubt in doubts]
            (mean, stderr), observables = pairs.values(result), result._record.observables
            mean = np.array(observables.rows(mean)) if observables else mean
            error = None if result._accuracy is None else result._accuracy.error
            margin = 4 * stderr if error is None else error
            rows.append((mean, stderr, margin, result.states.trace(0, 1, 2).real, error is None))
            if result._record.sampled and n < len(weights):
                numbers = result._tally.runs.get("number", np.zeros(0))
                if len(numbers) == result.ntraj > 0:
                    _add(runs[p], numbers.tobytes(), weights[n] * pairs.runs(result))
                else:
                    _add(runs[p], None, np.zeros(()))
        values, stderr, margins, left, unchecked = (
            np.reshape(x, (len(directions), len(self.points), *np.shape(x[0])))
            for x in zip(*rows, strict=True)
        )
        kept = slice(len(weights))
        bound, error, left = (np.tensordot(weights, x[kept], 1) for x in (stderr, margins, left))
        error = None if unchecked.any() else error
        total = WeightedSum(directions[kept], weights, values[kept], bound, error, left, runs)
        return Solution(total, values, margins.max(0))


def _add(total: Runs, numbers: bytes | None, term: np.ndarray) -> None:
    """Directions with different runs cannot be paired, and their terms are not kept."""
    if numbers is None or total.keys() - {numbers}:
        total.clear()
        total[None] = np.zeros(())
    else:
        total[numbers] = total.get(numbers, 0) + term


def _stderr(runs: Runs, bound: np.ndarray) -> np.ndarray:
    return Moments.of(*runs.values()).stderr if runs and None not in runs else bound
