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
    def limiting(self) -> str:
        return PARTS[int(self.budget.max((1, 2)).argmax())]

    def trusted_until(self, times: np.ndarray) -> float:
        """The last time up to which `tol` holds."""
        holding = np.logical_and.accumulate((self.error <= self.tol).all(0))
        return float(times[max(int(holding.sum()) - 1, 0)])
