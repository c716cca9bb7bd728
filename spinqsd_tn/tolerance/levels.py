"""Whether the many runs of a method cost less as the last level of a `Multilevel`."""

import itertools
from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from spinqsd_tn.dynamics.costs import SINGLE_PRECISION, Cost
from spinqsd_tn.methods.base import Method
from spinqsd_tn.methods.multilevel.method import Multilevel
from spinqsd_tn.methods.multilevel.shares import best_shares, fewest_runs, usual_shares, variance
from spinqsd_tn.results import pairs
from spinqsd_tn.tolerance.estimate import ErrorEstimate
from spinqsd_tn.tolerance.sampling import FIRST_RUNS, Noise

_LEAST_GAIN = 1.3  # gaps from a few runs miss the rare large ones, and small batches cost more
_NEXT_GAP = 0.5  # between the finest method so far and a finer one, over the least that was seen


class Sampling(NamedTuple):
    """A way to the mean of a method."""

    method: Method  # itself, or a `Multilevel` that ends in it
    price: Cost
    noise: Noise
    fewest: float = 0  # runs that it needs before it has an error bar


class _Levels(NamedTuple):
    methods: list[Method]
    shares: Sequence[float]
    growth: float  # of a run's variance


class LevelChoice:
    """The lower levels are the ones `given`, or else chosen among the search's own trials."""

    def __init__(self, estimate: ErrorEstimate, given: Multilevel | None) -> None:
        self.estimate, self.trials, self.given = estimate, estimate.trials, given
        self._dtype = (given and given.lower_dtype) or "complex64"  # of the lower levels

    def sampling(self, last: Method, plain: Noise) -> Sampling | None:
        trials = self.trials
        if not trials.engine(last).sampled or trials.engine(last).spread() is not None:
            return None
        if (begun := trials.most_run(last)) != last:
            return Sampling(begun, trials.price(begun), self.estimate.noise(begun))
        if (found := self._as_given(last) if self.given else self._best(last)) is None:
            return None
        levels, shares, growth = found
        settings = {"lower_dtype": self._dtype, "dt": last.dt, "readout": last.readout}
        method = Multilevel(levels, shares=shares).fill(**settings)
        shared, each = sum(trials.price(level).shared for level in levels), self._costs(levels)
        noise = plain._replace(spread=plain.spread * growth**0.5, fewest=fewest_runs(shares))
        return Sampling(method, Cost(shared, each @ shares), noise, noise.fewest)

    def _as_given(self, last: Method) -> _Levels:
        """Their own first runs will tell how much they raise the variance."""
        assert self.given is not None
        levels = [*(self.trials.engine(x).method for x in self.given.below(last)), last]
        return _Levels(levels, self.given.shares or usual_shares(self._costs(levels)), 1)

    def _costs(self, levels: Sequence[Method]) -> np.ndarray:
        """Of one run at each level."""
        costs = np.array([self.trials.price(level).each for level in levels])
        if (self._dtype, self.trials.options.dtype) == ("complex64", "complex128"):
            costs[:-1] *= SINGLE_PRECISION
        return costs

    def _best(self, last: Method) -> _Levels | None:
        cost = {x: self.trials.price(x).each for x in (*self._gaps, last)}
        cheaper = sorted((x for x in self._gaps if cost[x] < cost[last]), key=cost.__getitem__)
        best, least = None, cost[last] / _LEAST_GAIN
        for lower in (x for count in (1, 2, 3) for x in itertools.combinations(cheaper, count)):
            gaps = np.array([1, *(self._gaps[x] for x in lower)])
            costs = self._costs([*lower, last])
            shares = best_shares(gaps, costs)
            growth = variance(gaps, shares)
            if growth * (costs @ shares) < least:
                best, least = _Levels([*lower, last], shares, growth), growth * (costs @ shares)
        return best

    @cached_property
    def _gaps(self) -> dict[Method, float]:
        """Each trial's mean square difference from the plan's method, over that one's variance.

        Both are summed over the values, with more weight on those that spread most.
        """
        current, results = self.estimate.plan.method, self.trials.results
        spread = np.nan_to_num(pairs.values(results[current])[1]) ** 2 * results[current].ntraj
        found = {}
        for method, result in results.items():
            alike = method.unravelling() == current.unravelling() and method != current
            if alike and result.ntraj >= FIRST_RUNS and spread.any():
                runs = pairs.difference(result, results[current]).runs
                if runs is not None:
                    found[method] = ((abs(runs) ** 2).mean(0) * spread).sum() / (spread**2).sum()
        return found | {current: _NEXT_GAP * min(found.values())} if found else {}
