"""The states ρ ∝ exp(h e·J), with h from 0 (unpolarised) to ∞ (pure)."""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from spinqsd_tn.spin.operators import MAX_J, spin_matrices

_HOT = 1e-2  # (2j + 1) h, below which two terms of a series keep more digits than the closed form


def populations(h: np.ndarray, two_j: int) -> np.ndarray:
    """The weight of each level k = j − m about the axis e, of shape (..., 2j + 1)."""
    weights = np.exp(-h)[..., None] ** np.arange(two_j + 1)
    return weights / weights.sum(-1, keepdims=True)


class Moments(NamedTuple):
    """For each spin."""

    mean: np.ndarray  # of e·J
    along: np.ndarray  # its variance
    across: np.ndarray  # and that of either other component


def moments(h: np.ndarray, two_j: np.ndarray) -> Moments:
    j, long, warm = two_j / 2, two_j > 2 * MAX_J, h < np.inf
    mean, along = j.copy(), np.zeros(len(h))
    for size in np.unique(two_j[warm & ~long]):
        spins = warm & (two_j == size)
        weights, m = populations(h[spins], size), size / 2 - np.arange(size + 1)
        mean[spins] = (weights - weights[:, ::-1]) @ m / 2  # exactly zero at h = 0
        along[spins] = (weights * (m - mean[spins, None]) ** 2).sum(-1)
    across = j / 2
    across[warm] = (j[warm] * (j[warm] + 1) - along[warm] - mean[warm] ** 2) / 2
    if long.any():
        mean[long], along[long], across[long] = _long_moments(h[long], j[long])
    return Moments(mean, along, across)


def _long_moments(h: np.ndarray, j: np.ndarray) -> Moments:
    """In closed form, from the mean level: j² has too few digits to leave the rest."""
    count = 2 * j + 1
    hot = count * h < _HOT
    first, last = (occupation(np.where(hot, 1, x)) for x in (h, count * h))
    level, along = first - count * last, first * (first + 1) - count**2 * last * (last + 1)
    small = np.where(hot, h, 0)
    mean = small * (count**2 - 1) / 12 - small**3 * (count**4 - 1) / 720
    along = np.where(hot, (count**2 - 1) / 12 - small**2 * (count**4 - 1) / 240, along)
    mean, level = np.where(hot, [mean, j - mean], [j - level, level])
    return Moments(mean, along, (j + level * (2 * j - level) - along) / 2)


def occupation(h: np.ndarray) -> np.ndarray:
    """Bose's, at h = βω."""
    return np.asarray(np.exp(-h) / -np.expm1(-h))


def exponent_for(polarization: np.ndarray, two_j: np.ndarray) -> np.ndarray:
    """The h at which ⟨e·J⟩/j equals `polarization`, by bisection in exp(−h)."""
    low, high = np.zeros(len(two_j)), np.ones(len(two_j))
    for _ in range(55):
        middle = (low + high) / 2
        too_polarised = moments(-np.log(middle), two_j)[0] > polarization * two_j / 2
        low, high = np.where(too_polarised, middle, low), np.where(too_polarised, high, middle)
    h = np.where(polarization == 0, 0.0, -np.log(high))
    return np.where(polarization >= 1 - 1e-14, np.inf, h)


def roots(h: np.ndarray, axis: np.ndarray, two_j: int) -> np.ndarray:
    """R (..., 2j + 1, 2j + 1), with R R† the state, for axes (..., 3)."""
    basis = np.linalg.eigh(np.tensordot(-axis, spin_matrices(two_j), 1))[1]
    return np.asarray(basis * np.sqrt(populations(h, two_j))[..., None, :])


class TotalSpin(NamedTuple):
    """The lengths that a group's total spin may have, longest first, and their probabilities."""

    two_j: np.ndarray
    weights: np.ndarray


@lru_cache(256)
def total_spin(count: int, two_j: int, h: float) -> TotalSpin:
    """Of `count` spins in the state ∝ exp(h e·J), from the distribution of their total e·J."""
    if count == 1:
        return TotalSpin(np.array([two_j]), np.ones(1))
    # The chance of each level below the top, without the tails that no number can hold.
    single, chances, lowest = populations(np.asarray(h), two_j), np.ones(1), 0
    for bit in f"{count:b}":
        chances, lowest = np.convolve(chances, chances), 2 * lowest
        chances = np.convolve(chances, single) if bit == "1" else chances
        first, last = np.flatnonzero(chances > 1e-40)[[0, -1]]
        chances, lowest = chances[first : last + 1], lowest + int(first)
    tops = chances - math.exp(-h) * np.append(0, chances[:-1])  # of the multiplets
    lengths = count * two_j - 2 * (lowest + np.arange(len(chances)))
    tops, lengths = tops[lengths >= 0], lengths[lengths >= 0]
    weights = tops * (np.expm1(-h * (lengths + 1)) / math.expm1(-h) if h else lengths + 1)
    weights /= weights.sum()
    return TotalSpin(lengths[weights > 1e-18], weights[weights > 1e-18])
