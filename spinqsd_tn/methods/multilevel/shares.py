"""How many trajectories should reach each level: Eq. (30) of the theory."""

from collections.abc import Sequence

import numpy as np

LEAST_SHARE = 0.03  # rarer corrections are so large that their tails spoil the standard error
_FEWEST_AT_THE_LAST_LEVEL = 20  # trajectories. With fewer, stderr covers the truth too seldom
# On the reference cases, two bonds differed in a trajectory by about this share of its variance,
# times the first level's cost over that of the smaller bond.
_USUAL_GAP = 0.15


def best_shares(gaps: np.ndarray, costs: np.ndarray) -> tuple[float, ...]:
    """For the least cost at a given variance. `gaps` holds the variance of the last level, and then
    the mean square of each other level's difference from it.
    """
    wanted = np.sqrt((-np.diff(gaps, append=0)).clip(1e-300) / costs)
    shares = np.minimum.accumulate(wanted / wanted[0]).clip(LEAST_SHARE)
    return tuple(float(f"{share:.2g}") for share in shares)


def usual_shares(costs: np.ndarray) -> tuple[float, ...]:
    return best_shares(np.append(1, _USUAL_GAP * costs[0] / costs[:-1]), costs)


def fewest_trajectories(shares: Sequence[float]) -> float:
    return _FEWEST_AT_THE_LAST_LEVEL / shares[-1] if shares[-1] < 1 else 1


def variance(gaps: np.ndarray, shares: Sequence[float]) -> np.ndarray:
    """Of one trajectory. `gaps` may have further axes, for several values."""
    return np.einsum("k,k...", np.diff(1 / np.array(shares), prepend=0), gaps)
