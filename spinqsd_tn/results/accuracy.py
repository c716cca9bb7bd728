"""The estimated error of a result."""

import math
from dataclasses import dataclass, replace

import numpy as np

from spinqsd_tn.results.sampling import Prior, Values

PARTS = ("sampling", "step", "truncation")


@dataclass(frozen=True, eq=False)
class Accuracy:
    tol: float  # infinite if none was asked for
    budget: np.ndarray  # (3, K, T): each of `PARTS`, for each observable or else each entry of ρ
    unchecked: tuple[str, ...] = ()  # the settings whose error it leaves out
    prior: Prior | None = None  # for a result that may be merged with others

    @property
    def has_tol(self) -> bool:
        return self.tol < math.inf

    @property
    def bias(self) -> np.ndarray:
        """The parts that more trajectories do not lower."""
        return self.budget[1:].sum(0)

    @property
    def error(self) -> np.ndarray:
        return self.budget.sum(0)

    @property
    def worst(self) -> float:
        return float(self.error.max())

    @property
    def met(self) -> bool:
        return self.worst <= self.tol

    @property
    def rank(self) -> float:
        """Lower is better, and all that meet `tol` are equal. The mean over the times counts too:
        out of reach, the largest error is the whole range for every answer.
        """
        excess = np.log(np.maximum(self.error.max(0) / self.tol, 1))
        return float(excess.max() + excess.mean())

    @property
    def largest(self) -> dict[str, float]:
        return dict(zip(PARTS, self.budget.max((1, 2)).tolist(), strict=True))

    @property
    def limiting(self) -> str:
        return max(PARTS, key=self.largest.__getitem__)

    def of_values(self, states: np.ndarray) -> "Accuracy":
        """Without the times at which the states (T, d, d) are NaN, unless just one would remain."""
        reached = int(np.isfinite(states).all((1, 2)).sum())
        return replace(self, budget=self.budget[..., : reached if reached > 1 else None])

    def with_sampling(self, error: np.ndarray, mean: np.ndarray) -> "Accuracy":
        """No error exceeds the range of its observable, which is that of a value that is NaN."""
        assert self.prior is not None
        room = (self.prior.widths - self.bias).clip(0)
        sampling = np.where(np.isnan(mean), room, np.minimum(error, room))
        return replace(self, budget=np.array([sampling, *self.budget[1:]]))

    def merged(self, other: "Accuracy", values: Values, count: int) -> "Accuracy | None":
        """The error of two merged results, which have these values. None if both had a tol."""
        if (prior := self.prior or other.prior) is None:
            return None
        unchecked = tuple(dict.fromkeys([*self.unchecked, *other.unchecked]))
        both = Accuracy(math.inf, np.maximum(self.budget, other.budget), unchecked, prior)
        return both.with_sampling(prior.noise(values, count).error(max(count, 1)), values[0])

    def trusted_until(self, times: np.ndarray) -> float:
        """The last time up to which `tol` holds."""
        holding = np.logical_and.accumulate((self.error <= self.tol).all(0))
        return float(times[max(int(holding.sum()) - 1, 0)])
