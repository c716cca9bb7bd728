"""exp(At) as Chebyshev series, with the outputs and integrals that each series gives on its way.

For A = −iH or a Lindbladian, and a bound R on its norm, Eq. (35) of the theory is

    exp(At) x = Σ (2 − δ_k0) J_k(Rt) P_k,   P_0 = x,   P_1 = A x / R,   P_k+1 = 2 A P_k / R + P_k−1.

`propagate` cuts a step into series, and chooses the times at which each is summed. A `Generator`
makes the terms: by PyTorch or a compiled kernel, for vectors or density matrices. Within this file
a time is an angle, Rt.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.polynomial import legendre
from torch import Tensor

from spinqsd_tn.model.problem import Problem

Array = Any  # of NumPy or of PyTorch, as the generator has it
LONGEST_SERIES = 200  # radians. The terms that only serve to reach round-off are then a third
_MOST_CACHED = 256  # outputs of a series
MOST_TERMS = 1e9  # of a whole trajectory, which would take hours at the least
_RADII = 1.03  # R is rounded up to a power of this, so that steps and sectors share their weights


class TooLongError(ValueError):
    """A series would never end."""


class SeriesAccuracy(NamedTuple):
    damping: float  # a bound on the real part of A/R
    eps: float  # the size of the first term that is left out

    @property
    def growth(self) -> float:
        """With damping, P_k grows as exp(k growth), and so does round-off."""
        return float(np.arccosh(1 + 1j * self.damping).real)


class Series(NamedTuple):
    """What a generator is asked to sum."""

    radius: float  # R
    nodes: tuple[float, ...]  # falling angles, the first of which is its end
    accuracy: SeriesAccuracy
    reads: bool  # whether the system's ρ is wanted at the nodes


class Room(NamedTuple):
    """The terms that a generator can keep. A series that is read on its way must have no more."""

    first: int  # in the first series of a step
    later: int
    optional: bool  # whether a series that is not read may be longer


class Generator(NamedTuple):
    """A constant A."""

    # The state at the end of a series, and ρ (C, nodes, d²) of its C parts if the series reads.
    summed: Callable[[Array, Series], tuple[Array, Array]]
    radius: float  # a bound on its norm
    damping: float  # and on its real part
    eps: float
    room: Room


class Advanced(NamedTuple):
    """A state of C parts, and what was read at k outputs on its way."""

    state: Array
    outputs: Array = None  # (C, k, d²): the system's ρ
    integrals: Array = None  # (C, k + 1, d²): ∫ρ dt up to each output, and to the end


def propagate(
    generators: Sequence[Generator],
    dt: float,
    state: Array,
    outputs: np.ndarray | None = None,
    integrates: bool = False,
) -> Advanced:
    """Let the generators act in turn, each for an equal share of dt. The `outputs` are times from
    now within the last share, to which the integrals are confined too.
    """
    *earlier, generator = generators
    share, reads = dt / len(generators), outputs is not None
    for each in earlier:
        state = propagate([each], share, state).state
    radius = max(generator.radius, 1e-20 / share)  # or else 1 / R may overflow
    radius = _RADII ** math.ceil(math.log(radius, _RADII))
    accuracy = SeriesAccuracy(generator.damping / radius, generator.eps)
    angles = np.zeros(0) if outputs is None else radius * (outputs - (dt - share))
    values, integrals, so_far = [], [], 0
    for angle, inside in _pieces(radius * share, angles, integrates, accuracy, generator.room):
        find_rule = _rule if len(inside) <= _MOST_CACHED else _rule.__wrapped__
        rule = find_rule(angle, inside.tobytes(), integrates, accuracy)
        state, rho = generator.summed(state, Series(radius, rule.nodes, accuracy, reads))
        if reads:
            values.append(_combined(rule.values, rho))
        if integrates:
            sums = so_far + _combined(rule.integrals, rho) / radius
            integrals.append(sums[:, :-1])
            so_far = sums[:, -1:]
    if not reads:
        return Advanced(state)
    return Advanced(state, _joined(values), _joined([*integrals, so_far]) if integrates else None)


def check_terms(terms: float, problem: Problem, method: str = "Exact") -> None:
    if terms > MOST_TERMS:
        raise TooLongError(
            f"{method} would apply H {terms:.1e} times to cover a time of {problem.duration:.3g}. "
            "Are tlist and the model in the same units?"
        )


def coefficients(
    angles: Sequence[float], accuracy: SeriesAccuracy, decay: float = 0.0
) -> np.ndarray:
    """The weights (angles, terms) of the P_k, times exp(−decay angle), for falling angles."""
    from scipy.special import jv

    order, column = np.arange(term_count(angles[0], accuracy)), np.array(angles)[:, None]
    return (2 - (order == 0)) * jv(order, column) * np.exp(-decay * column)


@lru_cache(4096)
def term_count(angle: float, accuracy: SeriesAccuracy) -> int:
    from scipy.special import jv

    order = np.arange(int(angle), int(2 * angle) + 40)
    sizes = 2 * abs(jv(order, angle)) * np.exp(order * accuracy.growth)
    return max(int(order[sizes > accuracy.eps].max(initial=0)) + 1, 2)


@lru_cache(256)
def gauss(count: int) -> tuple[np.ndarray, np.ndarray]:
    """The nodes and weights of Gauss and Legendre on [−1, 1]."""
    from scipy.special import roots_legendre

    return roots_legendre(count)


def _longest(accuracy: SeriesAccuracy) -> float:
    """The angle over which round-off grows by no more than a small factor."""
    return 1 / max(accuracy.growth / 2, 1 / LONGEST_SERIES)


@lru_cache(1024)
def reach_of(terms: int, accuracy: SeriesAccuracy) -> float:
    """The largest angle for which so many terms do."""
    from scipy.special import jv

    low, high = 0.0, min(float(terms), _longest(accuracy))
    for _ in range(30):
        middle = (low + high) / 2
        enough = 2 * jv(terms, middle) * math.exp(terms * accuracy.growth) <= accuracy.eps
        low, high = (middle, high) if enough else (low, middle)
    return low


def _pieces(
    angle: float, outputs: np.ndarray, integrates: bool, accuracy: SeriesAccuracy, room: Room
) -> Iterator[tuple[float, np.ndarray]]:
    """The angle of each series, and those of its outputs from its start."""
    done, first, terms = 0.0, 0, room.first
    while done < angle:
        reach, left = reach_of(terms, accuracy), angle - done
        gap = outputs[first] - done if first < len(outputs) else left
        if room.optional and not integrates and gap > reach:
            count = math.ceil(gap / _longest(accuracy))
            yield from [(gap / count, outputs[:0])] * count
            if first == len(outputs):
                return
            yield 0.0, np.zeros(1)
            done, first = outputs[first], first + 1
        else:
            end = angle if left <= reach else done + left / math.ceil(left / reach)
            last = len(outputs) if end == angle else int(np.searchsorted(outputs, end, "right"))
            yield end - done, outputs[first:last] - done
            done, first = end, last
        terms = room.later
    if first < len(outputs):  # within round-off of the end
        yield 0.0, np.zeros(len(outputs) - first)


class _Rule(NamedTuple):
    """The nodes of a series, and the weights of ρ at those in its outputs and integrals."""

    nodes: tuple[float, ...]
    values: np.ndarray  # (outputs, nodes)
    integrals: np.ndarray  # (outputs + 1, nodes): up to each output, and to the end


@lru_cache(512)
def _rule(angle: float, output_bytes: bytes, integrates: bool, accuracy: SeriesAccuracy) -> _Rule:
    """Over a series, ρ is a polynomial in time of the degree of the series, to round-off."""
    outputs, count = np.frombuffer(output_bytes), term_count(angle, accuracy)
    if not angle:
        return _Rule((0.0,), np.ones((len(outputs), 1)), np.zeros((len(outputs) + 1, 1)))
    if not integrates and len(outputs) <= count:  # the outputs themselves are the nodes
        nodes = (angle, *outputs[::-1].tolist())
        return _Rule(nodes, np.eye(len(nodes))[:0:-1].copy(), np.zeros(0))
    x, weights = gauss(count + 1 if len(outputs) else count // 2 + 1)
    x, weights, at = x[::-1], weights[::-1], 2 * outputs / angle - 1
    # The Legendre coefficients of the polynomial through the nodes.
    fit = (np.arange(len(x))[:, None] + 0.5) * legendre.legvander(x, len(x) - 1).T * weights
    values = legendre.legvander(at, len(x) - 1) @ fit
    partial = legendre.legvander(at, len(x)) @ legendre.legint(fit, lbnd=-1)
    integrals = np.vstack([partial, weights]) * angle / 2
    nodes, the_end = (angle, *((x + 1) * angle / 2).tolist()), ((0, 0), (1, 0))  # has no weight
    return _Rule(nodes, np.pad(values, the_end), np.pad(integrals, the_end))


def _combined(weights: np.ndarray, rho: Array) -> Array:
    if isinstance(rho, Tensor):
        return torch.from_numpy(weights).to(rho.dtype).to(rho.device, non_blocking=True) @ rho
    # Not by BLAS, which would leave its threads spinning on the cores of other batches.
    return np.einsum("kn,cnx->ckx", weights, np.ascontiguousarray(rho).view(float)).view(complex)


def _joined(parts: list[Array]) -> Array:
    return torch.cat(parts, 1) if isinstance(parts[0], Tensor) else np.concatenate(parts, 1)
