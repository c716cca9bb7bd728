"""The values of functions of the mean state, and their standard errors: Eq. (36) of the theory.

A Hermitian ρ has the real coordinates Re ρ + Im ρ. A tally holds their mean products, and each
function's slopes, so that shards merge even where the function itself is not at hand.
"""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from spinqsd_tn.model.functions import StateFunction
from spinqsd_tn.results.tally import Moments, Tally

_LEAST_VARIANCE = 1e-14  # of the mean square of ρ. Below, round-off would set an axis's direction
FEWEST_FOR_SLOPES = 32  # trajectories. With fewer, a shard's mean is too far off for its slopes


def products(states: np.ndarray) -> Moments:
    """The mean products of the coordinates of trajectories (B, T, d, d)."""
    x = _coordinates(states)
    return _plain(len(x), np.einsum("bti,btj->tij", x, x) / max(len(x), 1))


def evaluated(tally: Tally, functions: Mapping[int, StateFunction], times: np.ndarray) -> Tally:
    """With the values of the functions in their rows of `expect`, and their slopes."""
    if not functions or not tally.numbers:
        return tally
    states, count = tally.moments["states"].mean, len(tally.numbers)
    values, rows = tally.moments["expect"].mean.copy(), list(functions)
    values[rows] = np.nan
    reached = np.flatnonzero(np.isfinite(states).all((1, 2)))
    for row, f in functions.items():
        values[row, reached] = [f(times[k], states[k]) for k in reached]
    if "state_products" not in tally.moments:  # nothing was sampled
        return _with_values(tally, rows, values)
    slopes = np.zeros((*values.shape, states[0].size), complex)
    curvature, covariance = np.zeros(values.shape), _covariance(tally)
    for k in reached:
        # One standard error along a principal axis is a mixture of trajectories, and so a state.
        variances, axes = np.linalg.eigh(covariance[k])
        kept = variances > _LEAST_VARIANCE * tally.moments["state_products"].mean[k].trace()
        sizes, axes = np.sqrt(variances[kept] / count), axes.T[kept]
        moves = _matrices(sizes[:, None] * axes, len(states[k]))
        for row, f in functions.items():
            up = np.array([f(times[k], states[k] + move) for move in moves])
            down = np.array([f(times[k], states[k] - move) for move in moves])
            slopes[row, k] = (up - down) / (2 * sizes) @ axes
            bends = up + down - 2 * values[row, k]
            mean_square = abs(bends.sum()) ** 2 / 4 + (abs(bends) ** 2).sum() / 2
            curvature[row, k] = count * np.sqrt(mean_square)
    derivatives = {"slopes": _plain(count, slopes), "curvature": _plain(count, curvature)}
    return _with_values(replace(tally, moments=tally.moments | derivatives), rows, values)


def merged(first: Tally, second: Tally, rows: list[int]) -> Tally:
    """The sum, where the functions are not at hand: by the trapezoid rule, exact if quadratic."""
    total = first + second
    if not (rows and first.numbers and second.numbers):
        return total
    values = total.moments["expect"].mean.copy()
    for shard in first, second:
        move = _coordinates(total.moments["states"].mean - shard.moments["states"].mean)
        weight = len(shard.numbers) / len(total.numbers)
        values += weight / 2 * (shard.moments["slopes"].mean * move).sum(2)
    return _with_values(total, rows, values)


def _with_values(tally: Tally, rows: list[int], values: np.ndarray) -> Tally:
    """Set the functions' values and errors. For a kept trajectory they are linearised."""
    count, squares = len(tally.numbers), tally.moments["expect"].squares.copy()
    slopes = np.zeros((len(rows), values.shape[1], tally.moments["states"].mean[0].size))
    if "slopes" in tally.moments:
        slopes, curvature = (tally.moments[name].mean[rows] for name in ("slopes", "curvature"))
        variance = np.einsum("kti,tij,ktj->kt", slopes.conj(), _covariance(tally), slopes).real
        squares[rows] = count * variance.clip(0) + curvature**2 * (1 - 1 / count)
    if "expect" in (kept := dict(tally.trajectories)):
        moves = _coordinates(kept["states"] - tally.moments["states"].mean)
        kept["expect"] = kept["expect"].copy()
        kept["expect"][:, rows] = values[rows] + np.einsum("kti,bti->bkt", slopes, moves)
    moments = tally.moments | {"expect": Moments(count, values, squares)}
    return replace(tally, moments=moments, kept=(kept,) if kept else ())


def _covariance(tally: Tally) -> np.ndarray:
    mean = _coordinates(tally.moments["states"].mean)
    return tally.moments["state_products"].mean - mean[:, :, None] * mean[:, None, :]


def _coordinates(states: np.ndarray) -> np.ndarray:
    return (states.real + states.imag).reshape(*states.shape[:-2], states.shape[-1] ** 2)


def _matrices(coordinates: np.ndarray, d: int) -> np.ndarray:
    x = coordinates.reshape(-1, d, d)
    return ((1 + 1j) * x + (1 - 1j) * x.mT) / 2


def _plain(count: int, mean: np.ndarray) -> Moments:
    """A quantity that merges as a mean over trajectories does."""
    return Moments(count, mean, np.zeros(mean.shape))
