"""The backflow of trace distance (Breuer, Laine and Piilo, Phys. Rev. Lett. 103, 210401).

The best two states are orthogonal. They are sought among pure ones, which for a qubit are all.
"""

import itertools
import math
from typing import NamedTuple

import numpy as np

_AXES = np.array([np.eye(2), [[1, 1], [1, -1]], [[1, 1], [1j, -1j]]])  # of two levels
_RANDOM, _NEARBY, _ROUNDS = 512, 192, 8  # pairs at first, and then near the best in each round
_FIRST_MOVE, _SHRINKING = 0.1, 0.6
_UNFOUND = 1e-3  # of the backflow. For a qubit, the search then misses about a tenth of that
_SIGNIFICANT = 2  # standard errors of an entry. Noise alone would add up smaller rises without end


class _Rises(NamedTuple):
    """(pairs, T), up to each time."""

    total: np.ndarray
    margin: np.ndarray  # the errors at the ends of those that count


def backflow(
    choi: np.ndarray, stderr: np.ndarray, error: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """By time, with its error, from the map (T, d, d, d, d) and the errors of its entries (T,)."""
    d, rng, known = choi.shape[1], np.random.default_rng(0), np.isfinite(choi).all((1, 2, 3, 4))
    if d == 1:
        return 0 * error, 0 * error
    least, margins = _SIGNIFICANT * np.nan_to_num(stderr[known]), math.sqrt(d) * error[known]
    levels = [np.eye(d)[:, pair] for pair in itertools.combinations(range(min(d, 8)), 2)]
    kets = [x @ turn for x in levels for turn in _AXES]
    pairs = np.concatenate([kets, rng.normal(size=(_RANDOM, d, 2, 2)) @ [1, 1j]])
    for k in range(_ROUNDS + 1):
        pairs = np.linalg.qr(pairs)[0]
        rises = _rises(distances := _distances(choi[known], pairs), least, margins)
        # Each time has its own best pair, and all of those are refined.
        leading = pairs[np.unique(rises.total.argmax(0))]
        moves = rng.normal(size=(_NEARBY, d, 2, 2)) @ [1, 1j]
        near = leading[np.arange(_NEARBY) * len(leading) // _NEARBY]
        pairs = np.concatenate([leading, near + _FIRST_MOVE * _SHRINKING**k * moves])
    best = rises.total.argmax(0), np.arange(known.sum())
    values, errors = np.full((2, len(choi)), np.nan)
    left_out = _rises(distances, 0 * least, margins).total.max(0) - rises.total[best]
    values[known] = rises.total[best]
    errors[known] = np.maximum(rises.margin[best], margins) + left_out + _UNFOUND * values[known]
    return values, errors


def _distances(choi: np.ndarray, pairs: np.ndarray) -> np.ndarray:
    """(pairs, T)."""
    gaps = np.einsum("ksatb,pab->pkst", choi, pairs * [1, -1] @ pairs.conj().mT, optimize=True)
    if choi.shape[1] > 2:
        return np.asarray(abs(np.linalg.eigvalsh(gaps)).sum(2) / 2)
    up, down = gaps[..., 0, 0].real, gaps[..., 1, 1].real  # ten times as fast for a qubit
    return np.asarray(np.maximum(abs(up + down), np.hypot(up - down, 2 * abs(gaps[..., 0, 1]))) / 2)


def _rises(distances: np.ndarray, least: np.ndarray, margins: np.ndarray) -> _Rises:
    """A curve turns only where it has gone back by more than `least`."""
    (total, margin), rising = np.zeros((2, *distances.shape)), np.zeros(len(distances), bool)
    extreme = distances[:, 0]
    for k in range(1, distances.shape[1]):
        change = distances[:, k] - extreme
        turns = np.where(rising, -change, change) > least[k] + 1e-12
        rising = rising ^ turns
        moves = rising == (change > 0)
        total[:, k] = total[:, k - 1] + change * (moves & rising)
        margin[:, k] = margin[:, k - 1] + 2 * margins[k] * (turns & rising)
        extreme = np.where(moves, distances[:, k], extreme)
    return _Rises(total, margin)
