"""Another method's answer, which shows errors that no pair of runs of one method can.

A gauge may drop what later returns from the bath, and an order may be too low to hold it. Runs at
neighbouring settings then agree, and are all wrong.
"""

import contextlib
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from spinqsd_tn.results import pairs
from spinqsd_tn.results.result import Result
from spinqsd_tn.results.sampling import SIGMAS, Noise, Ranges

_MARGIN = 2  # on the reference's own error, which is an estimate too
_SHARE, _LEAST_COST = 0.2, 2.0  # it may take this share of the method's cost, or this small cost
_BEYOND_NOISE = 1.4  # times the sampling error: about four standard errors, so seldom by chance


def allowance(cost: float) -> float:
    """What a cross-check may cost, once the method has cost so much."""
    return max(_SHARE * cost, _LEAST_COST)


class Distance(NamedTuple):
    """The distance of a mean from the reference. All fields are rows (K, T)."""

    size: np.ndarray
    margin: np.ndarray  # the most that the reference may be off
    noise: np.ndarray  # the sampling error of the mean

    @property
    def least(self) -> np.ndarray:
        """The error that the mean has for sure."""
        return np.maximum(self.size - self.margin, 0)

    @property
    def largest_bias(self) -> np.ndarray:
        """The most that the mean's bias can be, estimated as in `Bias.of`."""
        stderr = self.noise / SIGMAS
        return np.maximum.accumulate(np.maximum(self.size - stderr, stderr), 1) + self.margin

    def sampling(self, bias: np.ndarray) -> np.ndarray:
        """The sampling error, raised where the reference shows that the sample lies further off."""
        return np.where(self.least > bias + self.noise, self.size + self.margin - bias, self.noise)

    def beyond(self, bias: np.ndarray) -> np.ndarray:
        """The error that neither this bias nor chance explains."""
        unexplained = self.least > bias + _BEYOND_NOISE * self.noise
        return np.maximum.accumulate(np.where(unexplained, self.size - bias, 0), 1)


class Reference:
    """`search(cost)` yields its next answers, and whether each is final, up to that total cost."""

    def __init__(
        self, ranges: Ranges, search: Callable[[float], Iterator[tuple[Result, bool]]] | None = None
    ) -> None:
        self.ranges, self._search = ranges, search
        self._mean, self.margin = ranges.centres, np.full_like(ranges.widths, np.inf)
        self._sources: dict[object, tuple[np.ndarray, np.ndarray]] = {}

    def refine(self, cost: float, budget: float) -> None:
        """Search on, in proportion to the `cost` that the judged method took and its `budget`."""
        most = min(allowance(cost), _SHARE * (cost + budget))
        with contextlib.suppress(ValueError, MemoryError, FloatingPointError):  # nothing applies
            for answer, final in self._search(most) if self._search else ():
                self.offer(answer)
                self._search = None if final else self._search

    def offer(self, answer: Result) -> None:
        """Use an answer. It replaces the last of its kind, whose estimate it may have refuted."""
        mean, accuracy = pairs.values(answer)[0], answer._accuracy
        if accuracy is None or mean.shape != self.margin.shape:  # of the early times alone
            return
        error = np.where(np.isnan(mean), self.ranges.widths, accuracy.error)
        kind = type(answer.method), answer._record.sampled
        self._sources[kind] = np.nan_to_num(mean), _MARGIN * np.maximum.accumulate(error, 1)
        self._mean, self.margin = min(self._sources.values(), key=lambda source: source[1].sum())

    def distance(self, result: Result, noise: Noise) -> Distance:
        size = np.nan_to_num(abs(pairs.values(result)[0] - self._mean))
        return Distance(size, self.margin, noise.error(max(result.ntraj, 1)))
