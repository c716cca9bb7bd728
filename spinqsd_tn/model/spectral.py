"""Spectral densities, in the convention J(ω) = π Σ g² δ(ω − ω_λ), and their grids."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from spinqsd_tn.model import checks

# Spins lie as densely as J over these functions of x = ω/omega_max, so that g² goes as they do.
# A spin differs from an oscillator by the fourth power of its tilt g/ω, whose sum is least where
# all are equal. Below ω = 1/t the tilt is g t, and n spins serve for times of about n/omega_max.
_DIVISORS: dict[str, Callable[..., np.ndarray]] = {
    "equal_tilt": lambda x, n: (x + 2 / n) ** 2,
    "reorganization": lambda x, n: x,
    "equal_weight": lambda x, n: np.ones_like(x),
}
# Of the spins of equal tilt, spread evenly for a system that is resonant where J is small.
_EVEN_SHARE = 0.2
_LOWEST_CELLS = 10  # of a thermal grid, below which ln(1 + eᵘ) is eᵘ to 1e-4
_LOWEST = 1e-10  # of omega_max. Below, J is continued as a power, since it may be written as 0/0
_LEAST_POWER = 1e-3  # of ω in the summed weight up to ω. A smaller one is 0 but for round-off


class Continuum(NamedTuple):
    """A spectral density on a fine grid, which some spins of a bath are to stand for."""

    spins: range
    channels: list[int]  # that turn them away from their field. The first has their couplings g
    g: np.ndarray  # for modes, times √coth(βω/2)
    omega: np.ndarray


def ohmic(alpha: float, cutoff: float, s: float = 1) -> Callable[[Any], np.ndarray]:
    """The spectral density J(ω) = (π/2) α ω_c (ω/ω_c)ˢ exp(−ω/ω_c), which is 0 for ω < 0.

    For cold spins ½ and L = σz, α is four times the Kondo parameter of the spin-boson model.
    For a `BosonBath` and L = σz, it is that parameter.

    >>> round(float(ohmic(8, cutoff=10)(10.0)), 3)
    46.229
    """
    numbers = {"alpha": alpha, "cutoff": cutoff, "s": s}
    return partial(_ohmic, **{key: checks.positive_number(x, key) for key, x in numbers.items()})


def _ohmic(omega: Any, alpha: float, cutoff: float, s: float) -> np.ndarray:
    x = np.maximum(omega, 0) / cutoff
    return np.pi / 2 * alpha * cutoff * x**s * np.exp(-x)


def discretize(
    J: Callable[[Any], Any], n: int, omega_max: float, grid: str
) -> tuple[np.ndarray, np.ndarray]:
    """The couplings and the frequencies of n spins: the midpoint rule in the number of spins."""
    omega_max = checks.positive_number(omega_max, "omega_max")
    if checks.one_of(grid, "grid", (*_DIVISORS, "linear")) == "linear":
        omega = (np.arange(n) + 0.5) * omega_max / n
        return np.sqrt(_evaluate(J, omega) * omega_max / n / np.pi), omega
    # Cells that shrink towards 0 resolve a sub-Ohmic density, and a cutoff far below omega_max.
    edges = np.linspace(0, 1, max(2**16, 4 * n) + 1) ** 2
    middles, divisor = (edges[1:] + edges[:-1]) / 2, partial(_DIVISORS[grid], n=n)
    cells = _evaluate(J, omega_max * middles) * np.diff(edges) / divisor(middles)
    if not (total := cells.sum()):
        return discretize(J, n, omega_max, "linear")
    even = _EVEN_SHARE * (grid == "equal_tilt")
    share_below = (1 - even) * np.append(0, cells.cumsum()) / total + even * edges
    x = np.interp((np.arange(n) + 0.5) / n, share_below, edges)
    squares = omega_max * total * divisor(x) / n / np.pi
    if even:  # J over the density of all spins, and not only of those that follow it
        following = _evaluate(J, omega_max * x) / divisor(x) / total
        squares *= following / ((1 - even) * following + even)
    return np.sqrt(squares), omega_max * x


def continuum(J: Callable[[Any], Any], n: int, omega_max: float) -> tuple[np.ndarray, np.ndarray]:
    """The couplings and frequencies of a far finer grid, to which n spins are compared."""
    edges = omega_max * np.linspace(0, 1, finer(n) + 1) ** 2
    omega = (edges[1:] + edges[:-1]) / 2
    return np.sqrt(_evaluate(J, omega) * np.diff(edges) / np.pi), omega


def finer(n: int) -> int:
    return min(8 * n, 2**20) + 1024


def thermal_grid(
    J: Callable[[Any], Any], n: int, omega_max: float, beta: float
) -> tuple[np.ndarray, np.ndarray]:
    """The weights g² coth(βω/2) and the frequencies of n modes.

    This is the midpoint rule in u, with √ω ∝ ln(1 + eᵘ). The lowest cells thus shrink
    geometrically. So do their weights, for any power law, and the first takes the rest of that sum.
    """
    u = np.arange(n) + 0.5 - _LOWEST_CELLS
    root, scale = np.logaddexp(0, u), omega_max / (n - _LOWEST_CELLS) ** 2
    omega, lowest = scale * root**2, _LOWEST * omega_max
    density = _evaluate(J, np.maximum(omega, lowest))
    first, second = _evaluate(J, lowest * np.array([1, math.e]))
    power = math.log(second / first) if first and second else 1
    density = density * np.minimum(omega / lowest, 1) ** power
    weights = density * 2 * scale * root / (1 + np.exp(-u)) / np.pi / np.tanh(beta * omega / 2)
    if (power := power + (beta == math.inf)) < _LEAST_POWER:
        raise ValueError(
            f"J goes as ω^{power - (beta == math.inf):.2g} towards ω = 0, so at beta={beta:g} the "
            "slowest modes fluctuate without bound. Set J to 0 below a lowest frequency."
        )
    weights[0] /= -math.expm1(-2 * power)
    return weights, omega


def _evaluate(J: Callable[[Any], Any], omega: np.ndarray) -> np.ndarray:
    if not callable(J):
        raise TypeError(f"J must be a function of the frequency, not {J!r:.80}.")
    try:
        values = J(omega)
    except (TypeError, ValueError):  # written for one number at a time
        values = [J(float(w)) for w in omega]
    density = checks.reals(values, "J(omega)")
    if density.shape not in ((), omega.shape):
        raise ValueError(f"J must give one number a frequency, not shape {density.shape}.")
    if (density < 0).any():
        raise ValueError(f"J(omega) must not be negative, but reaches {density.min():.3g}.")
    return np.broadcast_to(density, omega.shape)
