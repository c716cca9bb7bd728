"""The evolution of whole state vectors (C, d, D): C vectors of the system and all of the bath."""

import math
from functools import lru_cache

import numpy as np
import torch
from torch import Tensor

from spinqsd_tn.methods.base import Backend, rounded
from spinqsd_tn.methods.system import generator, half_step_generators
from spinqsd_tn.model.problem import Problem
from spinqsd_tn.spin.operators import jmat

_GROUP = 64  # the dimension up to which the system and several spins share one dense operator
_LARGEST_MATRIX = 4096
_KEPT_MATRICES = 4
_MOST_TERMS = 1e9


def dimension(levels: np.ndarray) -> float:
    """The product of `levels` as a float, which stops growing long after any memory is full."""
    return float(np.prod(levels, dtype=float)) if np.log(levels).sum() < 300 else math.exp(300)


class Series:
    """exp(−iH dt) as a Chebyshev series, with H applied to one group of spins at a time."""

    def __init__(self, problem: Problem, backend: Backend) -> None:
        self.model, self.backend = problem.model, backend
        self.bath_norm = _bath_norm(problem)
        self.groups: list[tuple[int, Tensor]] = []  # the levels to its left, and its operator
        d, levels = self.model.dimension, self.model.bath.two_j + 1
        first = 0
        for last in range(1, len(levels) + 1):
            if last == len(levels) or d * levels[first : last + 1].prod() > _GROUP:
                operator = _bath_hamiltonian(problem, range(first, last))
                self.groups.append((int(levels[:first].prod()), backend.complex(operator)))
                first = last

    @staticmethod
    def memory(problem: Problem) -> float:
        sizes = np.maximum(problem.model.dimension * (problem.model.bath.two_j + 1.0), _GROUP)
        return float((sizes**2).sum() + 3 * sizes.max(initial=0) ** 2)

    def __call__(self, vectors: Tensor, t: float, dt: float) -> Tensor:
        if not self.model.drives:
            return self._exponential(vectors, generator(self.model, t), dt)
        for system in half_step_generators(self.model, t, dt):
            vectors = self._exponential(vectors, system, dt / 2)
        return vectors

    def _exponential(self, vectors: Tensor, system: np.ndarray, dt: float) -> Tensor:
        radius = float(np.linalg.norm(system, 2)) + self.bath_norm
        if radius == 0:
            return vectors
        damping = float(np.linalg.norm(system - system.conj().T, 2)) / 2 / radius
        pieces, weights = _chebyshev(radius * dt, damping, torch.finfo(self.backend.dtype).eps)
        operator = self.backend.complex(system)
        for _ in range(pieces):
            before, term = vectors, self._apply(operator, vectors).mul_(1 / radius)
            vectors = (weights[0] * before).add_(term, alpha=weights[1])
            for weight in weights[2:]:
                before, term = term, self._apply(operator, term).mul_(2 / radius).sub_(before)
                vectors.add_(term, alpha=weight)
        return vectors

    def _apply(self, system: Tensor, vectors: Tensor) -> Tensor:
        count, d, _ = vectors.shape
        result = torch.bmm(system.expand(count, d, d), vectors)
        for left, operator in self.groups:
            shape = (count, d, left, len(operator) // d, -1)
            moved = vectors.view(shape).permute(0, 2, 4, 1, 3)
            term = moved.reshape(-1, len(operator)) @ operator.T
            result.view(shape).permute(0, 2, 4, 1, 3).add_(term.view(moved.shape))
        return result


class Matrix:
    """exp(−iH dt) as a dense matrix, for a constant H. Its cost does not grow with dt."""

    def __init__(self, problem: Problem, backend: Backend) -> None:
        from scipy.linalg import eigh, expm

        model = problem.model
        H = _bath_hamiltonian(problem, range(len(model.bath)))
        H += np.kron(generator(model, 0), np.eye(len(H) // model.dimension))
        spectrum = eigh(H) if model.loss is None else None

        @lru_cache(_KEPT_MATRICES)
        def transposed(dt: float) -> Tensor:
            if spectrum is None:
                return backend.complex(expm(-1j * dt * H.T))
            energies, basis = spectrum
            return backend.complex((basis.conj() * np.exp(-1j * dt * energies)) @ basis.T)

        self._transposed = transposed

    @staticmethod
    def memory(problem: Problem) -> float:
        size = problem.model.dimension * dimension(problem.model.bath.two_j + 1)
        return (_KEPT_MATRICES + 8) * size**2  # expm's work space

    def __call__(self, vectors: Tensor, t: float, dt: float) -> Tensor:
        return (vectors.flatten(1) @ self._transposed(rounded(dt))).view(vectors.shape)


def cheaper(problem: Problem, dt: float, vectors: float) -> type[Series] | type[Matrix]:
    counts = work(problem, dt, vectors)
    return min(counts, key=counts.__getitem__)


def work(problem: Problem, dt: float, vectors: float) -> dict[type[Series] | type[Matrix], float]:
    """Roughly how many multiplications each possible evolution takes for this many vectors."""
    model = problem.model
    size = model.dimension * dimension(model.bath.two_j + 1)
    stops = np.concatenate([problem.times, problem.breakpoints, [p.time for p in problem.pulses]])
    intervals = np.diff(np.unique(stops))
    steps = np.ceil(intervals / dt - 1e-6).clip(1)
    lengths = len(np.unique(np.log(intervals / steps).round(9)))
    matrices = lengths if lengths <= _KEPT_MATRICES else len(intervals)
    setup = 6 + matrices if model.loss is None else 12 * matrices
    terms = 10 * steps.sum() + (problem.scales.system + _bath_norm(problem)) * problem.duration
    term = (1 + len(model.bath) / 4) * (2 * _GROUP * size * vectors + 1e5)
    if not model.drives and size <= _LARGEST_MATRIX:
        return {Series: terms * term, Matrix: size**2 * (setup * size + steps.sum() * vectors)}
    if terms > _MOST_TERMS:
        raise ValueError(
            f"Exact would apply H {terms:.1e} times to cover a time of {problem.duration:.3g}. "
            "Are tlist and the model in the same units?"
        )
    return {Series: terms * term}


def _bath_hamiltonian(problem: Problem, spins: range) -> np.ndarray:
    """The coupling and the fields of some spins, as a matrix on the system and those spins."""
    bath, (L, coupling) = problem.model.bath, problem.channels
    system = np.concatenate([L, np.eye(L.shape[1])[None]])
    partners = np.zeros((len(system), 1, 1), complex)
    for spin in spins:
        own = np.tensordot(np.vstack([coupling[spin], bath.field[spin]]), jmat(bath.j[spin]), 1)
        partners = np.kron(partners, np.eye(own.shape[1])) + np.kron(np.eye(partners.shape[1]), own)
    return sum(map(np.kron, system[1:], partners[1:]), np.kron(system[0], partners[0]))


def _bath_norm(problem: Problem) -> float:
    """A bound on the norm of the coupling and the fields."""
    bath, (L, coupling) = problem.model.bath, problem.channels
    strengths = np.linalg.norm(coupling, axis=2) @ np.linalg.norm(L, 2, axis=(1, 2))
    return float(bath.j @ (strengths + np.linalg.norm(bath.field, axis=1)))


@lru_cache(16)
def _chebyshev(angle: float, damping: float, eps: float) -> tuple[int, list[complex]]:
    """exp(−i angle x) = (Σ weights_k T_k(x))^pieces, for |Re x| ≤ 1 and |Im x| ≤ damping."""
    from scipy.special import jv

    # Off the real axis T_k grows as exp(k growth), and so does round-off: keep the pieces short.
    growth = float(np.arccosh(1 + 1j * damping).real)
    pieces = math.ceil(angle * max(growth / 2, 1 / 200)) or 1
    order = np.arange(int(2 * angle / pieces) + 40)
    weights = (2 - (order == 0)) * (-1j) ** (order % 4) * jv(order, angle / pieces)
    last = np.flatnonzero(abs(weights) * np.exp(order * growth) > eps / 8)[-1]
    return pieces, weights[: max(last + 1, 2)].tolist()
