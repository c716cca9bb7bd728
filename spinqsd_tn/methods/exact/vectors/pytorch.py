"""exp(−iH dt) on vectors by PyTorch: by Chebyshev series, or for a small sector as a matrix."""

from collections.abc import Callable, Iterator, Sequence
from functools import lru_cache, partial
from typing import Protocol

import numpy as np
import torch
from torch import Tensor

from spinqsd_tn import interrupt
from spinqsd_tn.dynamics.steps import PREPARED_LENGTHS, StepTable, step_key
from spinqsd_tn.kernels.backend import Backend
from spinqsd_tn.kernels.runner import Runner
from spinqsd_tn.methods.exact import chebyshev
from spinqsd_tn.methods.exact.chebyshev import (
    Advanced,
    Array,
    Generator,
    Room,
    Series,
    SeriesAccuracy,
)
from spinqsd_tn.methods.exact.hamiltonian import Hamiltonian, part_factors
from spinqsd_tn.methods.exact.sectors import Sectors
from spinqsd_tn.methods.exact.vectors.product import BathTerms, Product

KEPT_TERMS = 36  # enough for a phase of about 10
_LARGEST_REPLAYED = 2**20  # entries, from which a kernel takes longer than its launch
_A_MULTIPLICATION = 2e-10  # seconds of one core, in a diagonalisation

Action = Callable[[Tensor], Tensor] | Product  # x ↦ 2 A x / R, in new memory


class Propagator(Protocol):
    """Of one sector."""

    def prepare(self, steps: Sequence[tuple[float, float]]) -> None:
        """As `Stepper.prepare`, for each t and dt."""

    def advance(
        self, t: float, dt: float, vectors: Tensor, outputs: np.ndarray | None, integrates: bool
    ) -> Advanced:
        """As `chebyshev.propagate`."""


def next_term(action: Action, term: Tensor, before: Tensor | None) -> Tensor:
    """Chebyshev's recurrence."""
    return action(term).mul_(0.5) if before is None else action(term).add_(before)


def terms(action: Action, term: Tensor) -> Iterator[Tensor]:
    """P_0, P_1 and so on, from P_0."""
    before = None
    while True:
        yield term
        before, term = term, next_term(action, term, before)


class TorchPropagator:
    """It goes from each node of a series to the next.

    Most terms of a short step only serve to reach round-off. With `keep`, the terms are stored,
    and a step that starts where the last one ended adds just the few that it needs beyond them.
    Small vectors on a GPU gain more from a graph, which can store nothing.
    """

    def __init__(
        self, sectors: Sectors, two_j: list[int], backend: Backend, runner: Runner, keep: bool
    ) -> None:
        self.H, self.backend, self.runner, self.keep = sectors.H, backend, runner, keep
        self._bath = BathTerms.of(sectors, two_j, backend)
        self._bounds = np.array([-self._bath.norm, self._bath.norm])
        self._driven = StepTable(partial(_centred_systems, self.H, self._bounds), backend)
        system, radius = self.H.centred(self.H.system, self._bounds)
        self._constant = [(Product(backend.complex(system), self._bath.operators, 1), radius)]
        self._kept: Tensor | None = None  # the terms, of which so many are `_known`
        self._end: Tensor | None = None  # their last sum, which was for the angle `_elapsed`
        self._known, self._elapsed = 0, 0.0

    def prepare(self, steps: Sequence[tuple[float, float]]) -> None:
        if self.H.model.drives:
            self._driven.prepare(steps)

    def advance(
        self, t: float, dt: float, vectors: Tensor, outputs: np.ndarray | None, integrates: bool
    ) -> Advanced:
        H, stages = self.H, self._constant
        if H.model.drives:
            stages, baths = [], map(self._bath.at, part_factors(H.problem, t, dt))
            for on_host, system, bath in zip(*self._driven(t, dt), baths, strict=True):
                radius = H.centred(on_host, np.array([-bath.norm, bath.norm]))[1]
                stages.append((Product(system, bath.operators, 1), radius))
        eps, room = torch.finfo(vectors.dtype).eps / 8, Room(KEPT_TERMS, KEPT_TERMS, optional=True)
        generators = [
            Generator(partial(self._summed, product), radius, H.damping, eps, room)
            for product, radius in stages
        ]
        return chebyshev.propagate(generators, dt, vectors, outputs, integrates)

    def _summed(self, H: Product, vectors: Tensor, series: Series) -> tuple[Tensor, Array]:
        action, states, now = H._replace(factor=-2j / series.radius), [], 0.0
        decay = self.H.rate / 2 / series.radius
        for angle in reversed(series.nodes):
            if angle > now:
                vectors = self._exponential(action, vectors, angle - now, series.accuracy, decay)
            now = angle
            if series.reads:
                states.append(torch.bmm(vectors, vectors.mH).flatten(1))
        return vectors, torch.stack(states[::-1], 1) if states else None

    def _exponential(
        self, action: Product, vectors: Tensor, angle: float, accuracy: SeriesAccuracy, decay: float
    ) -> Tensor:
        if self.runner.replays and vectors.numel() <= _LARGEST_REPLAYED:
            return self.runner.call(_sum, action, vectors, _weights(angle, accuracy, decay))
        continued = self._elapsed + angle
        if vectors is self._end and chebyshev.term_count(continued, accuracy) <= KEPT_TERMS:
            self._elapsed = continued
        elif self.keep and chebyshev.term_count(angle, accuracy) <= KEPT_TERMS:
            if self._kept is None:
                self._kept = vectors.new_empty(KEPT_TERMS, *vectors.shape)
            self._kept[0], self._known, self._elapsed = vectors, 1, angle
        else:
            return _sum(action, vectors, _weights(angle, accuracy, decay))
        kept, weights = self._kept, _weights(self._elapsed, accuracy, decay)
        assert kept is not None
        for k in range(self._known, len(weights)):
            kept[k] = next_term(action, kept[k - 1], kept[k - 2] if k > 1 else None)
            self._known += 1
        total = self.backend.filled(weights) @ kept[: len(weights)].flatten(1)
        self._end = total.view(vectors.shape)
        return self._end


def _centred_systems(H: Hamiltonian, bounds: np.ndarray, t: float, dt: float) -> np.ndarray:
    return np.array([H.centred(system, bounds)[0] for system, _ in H.stages(t, dt)])


@lru_cache(256)
def _weights(angle: float, accuracy: SeriesAccuracy, decay: float) -> list[complex]:
    return (chebyshev.coefficients([angle], accuracy, decay)[0] + 0j).tolist()


def _sum(action: Product, vectors: Tensor, weights: list[complex]) -> Tensor:
    total, series = weights[0] * vectors, terms(action, vectors)
    next(series)
    for weight, term in zip(weights[1:], series, strict=False):
        if isinstance(weight, Tensor):  # in a CUDA graph
            total.addcmul_(term, weight)
        else:
            total.add_(term, alpha=weight)
    return total


class MatrixPropagator:
    """For a constant H, and steps that land on the outputs. Its cost does not grow with dt."""

    def __init__(self, sectors: Sectors, two_j: list[int], backend: Backend, setup: float) -> None:
        """`setup` counts the multiplications of its decompositions."""
        self.sectors, self.two_j, self.backend, self._setup = sectors, two_j, backend, setup
        self._key = step_key(sectors.problem)
        self._transposed: Callable[[float], Tensor] | None = None
        self._series: TorchPropagator | None = None

    def prepare(self, steps: Sequence[tuple[float, float]]) -> None:
        self._set_up()
        if self._transposed is not None:
            for dt in {self._key(dt) for _, dt in steps}:
                self._transposed(dt)

    def advance(
        self, t: float, dt: float, vectors: Tensor, outputs: np.ndarray | None, integrates: bool
    ) -> Advanced:
        interrupt.check()
        self._set_up()
        if self._series is not None:
            return self._series.advance(t, dt, vectors, outputs, integrates)
        assert self._transposed is not None
        return Advanced((vectors.flatten(1) @ self._transposed(self._key(dt))).view(vectors.shape))

    def _set_up(self) -> None:
        if self._transposed is None and self._series is None:
            if self._setup * _A_MULTIPLICATION < interrupt.seconds_left():
                self._transposed = _exponentials(self.sectors.H, self.two_j, self.backend)
            else:  # LAPACK cannot be interrupted, and the series reaches the early times
                arguments = self.sectors, self.two_j, self.backend
                self._series = TorchPropagator(*arguments, Runner(), keep=False)


def _exponentials(H: Hamiltonian, two_j: list[int], backend: Backend) -> Callable[[float], Tensor]:
    """dt ↦ exp(−iH dt)ᵀ."""
    from scipy.linalg import eigh, expm

    matrix = H.matrix(two_j)
    spectrum = None if H.damping else eigh(matrix)
    matrix[np.diag_indices(len(matrix))] -= 0.5j * H.rate

    @lru_cache(PREPARED_LENGTHS)
    def transposed(dt: float) -> Tensor:
        if spectrum is None:
            return backend.complex(expm(-1j * dt * matrix.T))
        energies, V = spectrum
        return backend.complex((V.conj() * np.exp(-dt * (1j * energies + H.rate / 2))) @ V.T)

    return transposed
