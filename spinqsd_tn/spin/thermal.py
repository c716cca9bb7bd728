"""The states ρ ∝ exp(h e·J), with h from 0 (unpolarised) to ∞ (pure)."""

import numpy as np

from spinqsd_tn.spin.operators import spin_matrices


def populations(h: np.ndarray, two_j: int) -> np.ndarray:
    """The weight of each level k = j − m about the axis e, of shape (..., 2j + 1)."""
    weights = np.exp(-h)[..., None] ** np.arange(two_j + 1)
    return weights / weights.sum(-1, keepdims=True)


def moments(h: np.ndarray, two_j: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The mean and the variance of e·J for each spin."""
    mean, variance = np.zeros(len(h)), np.zeros(len(h))
    for size in np.unique(two_j):
        spins = two_j == size
        weights, m = populations(h[spins], size), size / 2 - np.arange(size + 1)
        mean[spins] = (weights - weights[:, ::-1]) @ m / 2  # exactly zero at h = 0
        variance[spins] = (weights * (m - mean[spins, None]) ** 2).sum(-1)
    return mean, variance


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
