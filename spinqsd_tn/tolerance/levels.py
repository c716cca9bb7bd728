"""Whether the many runs of a method cost less as the last level of a `Multilevel`."""

import itertools
import math
from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from spinqsd_tn.dynamics.costs import SINGLE_PRECISION, Cost
from spinqsd_tn.methods.base import Method
from spinqsd_tn.methods.levels import (
    best_shares,
    fewest_runs,
    from_levels,
    lower_levels,
    usual_shares,
    variance,
)
from spinqsd_tn.results import pairs
from spinqsd_tn.results.sampling import FIRST_RUNS, Noise
from spinqsd_tn.tolerance.estimate import ErrorEstimate

_LEAST_GAIN = 1.3  # gaps from a few runs miss the rare large ones, and small batches cost more
_NEXT_GAP = 0.5  # between the finest method so far and a finer one, over the least that was seen
_NO_VARIANCE = 1e-30  # round-off


class Sampler(NamedTuple):
    """A way to the mean of a method."""

    method: Method  # itself, or a `Multilevel` that ends in it
    price: Cost
    noise: Noise
    fewest: float = 0  # runs that it needs before it has an error bar


class _Levels(NamedTuple):
    methods: list[Method]
    shares: Sequence[float]
    growth: np.ndarray | float  # of a run's variance, in each value


class LevelChoice:
    """The lower levels are the ones `given`, or else chosen among the search's own trials."""

    def __init__(self, estimate: ErrorEstimate, given: Method | None) -> None:
        self.estimate, self.trials, self.given = estimate, estimate.trials, given
        self._dtype = getattr(given, "lower_dtype", None) or "complex64"  # of the lower levels

    def sampling(self, last: Method, plain: Noise) -> Sampler | None:
        trials = self.trials
        if not trials.plan(last).sampled or trials.plan(last).spread is not None:
            return None
        if (begun := trials.most_run(last)) != last:
            return Sampler(begun, trials.price(begun), self.estimate.noise(begun))
        if (found := self._as_given(last) if self.given else self._best(last)) is None:
            return None
        levels, shares, growth = found
        method = from_levels(levels, shares, self._dtype)
        shared, each = sum(trials.price(level).shared for level in levels), self._costs(levels)
        noise = plain._replace(spread=plain.spread * growth**0.5, fewest=fewest_runs(shares))
        return Sampler(method, Cost(shared, each @ shares), noise, noise.fewest)

    def _as_given(self, last: Method) -> _Levels:
        """Their own first runs will tell how much they raise the variance."""
        assert self.given is not None
        levels = [*(self.trials.plan(x).method for x in lower_levels(self.given, last)), last]
        return _Levels(
            levels, self.given.settings()["shares"] or usual_shares(self._costs(levels)), 1
        )

    def _costs(self, levels: Sequence[Method]) -> np.ndarray:
        """Of one run at each level."""
        costs = np.array([self.trials.price(level).each for level in levels])
        if (self._dtype, self.trials.options.dtype) == ("complex64", "complex128"):
            costs[:-1] *= SINGLE_PRECISION
        return costs

    def _best(self, last: Method) -> _Levels | None:
        """Levels that suit the values with the most spread may add much to others, as at late
        times. So a second choice is made for those that the first leaves the noisiest.
        """
        if not self._gaps or (first := self._best_for(last, self._variance)) is None:
            return None
        left = self._variance_with(first)
        second = self._best_for(last, (left / left.max()) ** 4)
        best = min(filter(None, (first, second)), key=self._effort)
        plain = self._variance.max() * self.trials.price(last).each
        return best if _LEAST_GAIN * self._effort(best) < plain else None

    def _variance_with(self, levels: _Levels) -> np.ndarray:
        return levels.growth * self._variance

    def _effort(self, levels: _Levels) -> float:
        """The cost of a unit variance in the noisiest value."""
        return self._variance_with(levels).max() * (self._costs(levels.methods) @ levels.shares)

    def _best_for(self, last: Method, weights: np.ndarray) -> _Levels | None:
        """For the least cost of this weighted sum of the values' variances."""
        total = {x: np.vdot(weights, gap) for x, gap in self._gaps.items()}
        cost = {x: self.trials.price(x).each for x in (*total, last)}
        cheaper = sorted((x for x in total if cost[x] < cost[last]), key=cost.__getitem__)
        best, least, own = None, math.inf, np.vdot(weights, self._variance)
        for lower in (x for count in (1, 2, 3) for x in itertools.combinations(cheaper, count)):
            gaps, costs = np.array([own, *(total[x] for x in lower)]), self._costs([*lower, last])
            shares = best_shares(gaps, costs)
            if (effort := variance(gaps, shares) * (costs @ shares)) < least:
                best, least = (lower, shares), effort
        if best is None:
            return None
        lower, shares = best
        each = variance(np.array([self._variance, *(self._gaps[x] for x in lower)]), shares)
        return _Levels([*lower, last], shares, each / self._variance)

    @cached_property
    def _variance(self) -> np.ndarray:
        """Of each value (K, T) in a run of the schedule's method."""
        result = self.trials.results[self.estimate.schedule.method]
        return (np.nan_to_num(pairs.values(result)[1]) ** 2 * result.ntraj).clip(_NO_VARIANCE)

    @cached_property
    def _gaps(self) -> dict[Method, np.ndarray]:
        """Each trial's mean square difference from the schedule's method, in each value."""
        if self._variance.max() <= _NO_VARIANCE:
            return {}
        current, results = self.estimate.schedule.method, self.trials.results
        found = {}
        for method, result in results.items():
            alike = method.unravelling() == current.unravelling() and method != current
            if alike and result.ntraj >= FIRST_RUNS:
                runs = pairs.difference(result, results[current]).runs
                if runs is not None:
                    found[method] = np.nan_to_num((abs(runs) ** 2).mean(0))
        return found | {current: _NEXT_GAP * min(found.values(), key=np.sum)} if found else {}
