"""The estimated error of a result that was refined to a tolerance."""

from dataclasses import dataclass

import numpy as np

PARTS = ("sampling", "step", "truncation")


@dataclass(frozen=True, eq=False)
class Accuracy:
    tol: float
    budget: np.ndarray  # (3, K, T): each of `PARTS`, for each observable or else each entry of ρ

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
        return Accuracy(self.tol, self.budget[..., : reached if reached > 1 else None])

    def trusted_until(self, times: np.ndarray) -> float:
        """The last time up to which `tol` holds."""
        holding = np.logical_and.accumulate((self.error <= self.tol).all(0))
        return float(times[max(int(holding.sum()) - 1, 0)])
