"""Whether sampling a method costs less as the last level of a `Multilevel`."""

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
    fewest_trajectories,
    from_levels,
    lower_levels,
    usual_shares,
    variance,
)
from spinqsd_tn.results import pairs
from spinqsd_tn.results.sampling import FIRST_NTRAJ, Noise
from spinqsd_tn.tolerance.estimate import ErrorEstimate

_LEAST_GAIN = 1.3  # a few trajectories miss the rare large gaps, and small batches cost more
_NEXT_GAP = 0.5  # the gap from the finest method so far to a finer one, over the least gap seen
_NO_VARIANCE = 1e-30  # round-off


class Sampler(NamedTuple):
    """A way to sample the mean of a method."""

    method: Method  # itself, or a `Multilevel` that ends in it
    price: Cost
    noise: Noise
    fewest: float = 0  # trajectories that it needs before it has an error bar


class _Levels(NamedTuple):
    methods: list[Method]
    shares: Sequence[float]
    growth: np.ndarray | float  # the factor on one trajectory's variance, in each value


class LevelChoice:
    """The lower levels are those that the user `requested`, or else chosen among the trial runs."""

    def __init__(self, estimate: ErrorEstimate, requested: Method | None) -> None:
        self.estimate, self.trials, self.requested = estimate, estimate.trials, requested
        self._dtype = getattr(requested, "lower_dtype", None) or "complex64"  # of the lower levels

    def sampling(self, last: Method, plain: Noise) -> Sampler | None:
        trials = self.trials
        if not trials.plan(last).sampled or trials.plan(last).spread is not None:
            return None
        if (begun := trials.most_run(last)) != last:
            return Sampler(begun, trials.price(begun), self.estimate.noise(begun))
        if (chosen := self._as_requested(last) if self.requested else self._best(last)) is None:
            return None
        levels, shares, growth = chosen
        method = from_levels(levels, shares, self._dtype)
        shared, each = sum(trials.price(level).shared for level in levels), self._costs(levels)
        noise = plain._replace(
            spread=plain.spread * growth**0.5, fewest=fewest_trajectories(shares)
        )
        return Sampler(method, Cost(shared, each @ shares), noise, noise.fewest)

    def _as_requested(self, last: Method) -> _Levels:
        """How much they raise the variance is unknown until they have been run."""
        assert self.requested is not None
        levels = [*(self.trials.plan(x).method for x in lower_levels(self.requested, last)), last]
        shares = self.requested.settings()["shares"] or usual_shares(self._costs(levels))
        return _Levels(levels, shares, 1)

    def _costs(self, levels: Sequence[Method]) -> np.ndarray:
        """Of one trajectory at each level."""
        costs = np.array([self.trials.price(level).each for level in levels])
        if (self._dtype, self.trials.options.dtype) == ("complex64", "complex128"):
            costs[:-1] *= SINGLE_PRECISION
        return costs

    def _best(self, last: Method) -> _Levels | None:
        """Levels that suit the values with the most spread may add much to others, as at late
        times. So a second choice is made for those that the first leaves the noisiest.
        """
        if last.unravelling() != self.estimate.schedule.method.unravelling():
            return None  # no trial run has its labels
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
        """The lower levels that make this weighted sum of the values' variances cheapest."""
        total = {x: np.vdot(weights, gap) for x, gap in self._gaps.items()}
        cost = {x: self.trials.price(x).each for x in (*total, last)}
        cheaper = sorted((x for x in total if cost[x] < cost[last]), key=cost.__getitem__)
        best, least, of_last = None, math.inf, np.vdot(weights, self._variance)
        for lower in (x for count in (1, 2, 3) for x in itertools.combinations(cheaper, count)):
            gaps = np.array([of_last, *(total[x] for x in lower)])
            costs = self._costs([*lower, last])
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
        """Of each value (K, T) in one trajectory of the schedule's method."""
        result = self.trials.results[self.estimate.schedule.method]
        return (np.nan_to_num(pairs.values(result)[1]) ** 2 * result.ntraj).clip(_NO_VARIANCE)

    @cached_property
    def _gaps(self) -> dict[Method, np.ndarray]:
        """Each trial's mean square difference from the schedule's method, in each value."""
        if self._variance.max() <= _NO_VARIANCE:
            return {}
        current, results = self.estimate.schedule.method, self.trials.results
        gaps = {}
        for method, result in results.items():
            alike = method.unravelling() == current.unravelling() and method != current
            if alike and result.ntraj >= FIRST_NTRAJ:
                differences = pairs.difference(result, results[current]).trajectories
                if differences is not None:
                    gaps[method] = np.nan_to_num((abs(differences) ** 2).mean(0))
        return gaps | {current: _NEXT_GAP * min(gaps.values(), key=np.sum)} if gaps else {}
