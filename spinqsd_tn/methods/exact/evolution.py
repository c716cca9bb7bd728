"""The evolution of whole state vectors (C, d, D): C vectors of the system and a bath's sector."""

import contextlib
import math
from collections.abc import Callable, Sequence
from functools import lru_cache, partial
from typing import NamedTuple, cast

import numpy as np
import torch
from torch import Tensor

from spinqsd_tn import interrupt
from spinqsd_tn.dynamics.backend import Backend
from spinqsd_tn.dynamics.generator import generator, half_step_generators
from spinqsd_tn.dynamics.steps import PREPARED_LENGTHS, StepTable, step_key
from spinqsd_tn.kernels.runner import Runner
from spinqsd_tn.methods.exact import expansion
from spinqsd_tn.methods.exact.compiled import CompiledSeries
from spinqsd_tn.methods.exact.links import link_sizes, links
from spinqsd_tn.methods.exact.pieces import Accuracy, coefficients, gauss
from spinqsd_tn.methods.exact.sectors import Sector
from spinqsd_tn.model.model import Model
from spinqsd_tn.model.problem import Problem
from spinqsd_tn.model.scales import coupling_norms
from spinqsd_tn.spin.operators import jmat

_GROUP = 64  # the dimension up to which the system and several spins share one dense operator
_LARGEST_MATRIX = 4096
_KEPT_MATRICES = PREPARED_LENGTHS
_LARGEST_REPLAYED = 2**20  # entries, from which a kernel takes longer than its launch
_MOST_TERMS = 1e9
_SECONDS_A_MULTIPLICATION = 2e-10  # of one core, in a diagonalisation
_PANEL = 9.0  # radians, of a rule for integrals
KEPT_TERMS = 36  # enough for a phase of about 10


class _Scaled(NamedTuple):
    """H over a bound on its norm."""

    system: Tensor
    groups: list[tuple[int, Tensor]]  # the levels to its left, and its operator
    links: list[tuple[tuple[int, ...], Tensor]]  # as from `links`
    scale: float

    def following(self, term: Tensor, before: Tensor | None) -> Tensor:
        """The next term of Chebyshev's recurrence."""
        if before is None:
            return self._apply(term).mul_(self.scale)
        return self._apply(term).mul_(2 * self.scale).sub_(before)

    def _apply(self, vectors: Tensor) -> Tensor:
        interrupt.check()
        count, d, _ = vectors.shape
        result = torch.bmm(self.system.expand(count, d, d), vectors)
        for left, operator in self.groups:
            interrupt.check()
            shape = (count, d, left, len(operator) // d, -1)
            # (C, d, left, group, right) ↦ rows (C, left, right) and columns (d, group)
            moved = vectors.view(shape).permute(0, 2, 4, 1, 3)
            term = moved.reshape(-1, len(operator)) @ operator.T
            result.view(shape).permute(0, 2, 4, 1, 3).add_(term.view(moved.shape))
        for levels, operator in self.links:
            interrupt.check()
            order = 0, 2, 4, 6, 1, 3, 5
            moved = vectors.view(count, d, *levels, -1).permute(order)
            term = moved.reshape(-1, len(operator)) @ operator.T
            result.view(count, d, *levels, -1).permute(order).add_(term.view(moved.shape))
        return result

    def summed(self, vectors: Tensor, weights: list[complex]) -> Tensor:
        total, before, term = weights[0] * vectors, None, vectors
        for weight in weights[1:]:
            before, term = term, self.following(term, before)
            if isinstance(weight, Tensor):  # in a CUDA graph
                total.addcmul_(term, weight)
            else:
                total.add_(term, alpha=weight)
        return total


class Series:
    """exp(−iH dt) as a Chebyshev series, with H applied to one group of spins at a time.

    Most terms of a short step only serve to reach round-off. With `keep`, the terms are stored,
    and a step that starts where the last one ended adds just the few that it needs beyond them.
    Small vectors on a GPU gain more from a graph, which can store nothing.
    """

    def __init__(
        self, problem: Problem, sector: Sector, backend: Backend, runner: Runner, keep: bool
    ) -> None:
        self.model, self.backend, self.runner, self.keep = problem.model, backend, runner, keep
        self.bath_norm, loss = 0.0, problem.model.loss
        self._damping = 0.0 if loss is None else float(np.linalg.norm(loss, 2)) / 2
        self._driven = StepTable(partial(_half_steps, self.model), backend)
        constant = generator(self.model, problem.times[0])
        self._constant = constant, backend.complex(constant)
        self.groups: list[tuple[int, Tensor]] = []
        d, levels = self.model.dimension, sector.two_j + 1
        first = 0
        for last in range(1, len(levels) + 1):
            if last == len(levels) or d * levels[first : last + 1].prod() > _GROUP:
                group = Sector(1.0, sector.spins[first:last], sector.two_j[first:last])
                operator, norm = _centred(problem, group)
                self.groups.append((int(levels[:first].prod()), backend.complex(operator)))
                self.bath_norm, first = self.bath_norm + norm, last
        self.links = []
        for shape, operator, norm in links(problem, sector):
            self.links.append((shape, backend.complex(operator)))
            self.bath_norm += norm
        self._terms: Tensor | None = None
        self._end: Tensor | None = None  # of the last step, if `_terms` gave it
        self._known, self._elapsed = 0, 0.0
        self._width = spectral_radius(problem, sector)

    @staticmethod
    def memory(problem: Problem, sector: Sector) -> float:
        sizes = np.maximum(problem.model.dimension * (sector.two_j + 1.0), _GROUP)
        own = float((sizes**2).sum() + 3 * sizes.max(initial=0) ** 2)
        return own + float((link_sizes(problem, sector) ** 2).sum())

    def product(self, vectors: Tensor, system: Tensor) -> Tensor:
        """With H, less a constant, where this is its part on the system alone."""
        return _Scaled(system, self.groups, self.links, 1.0).following(vectors, None)

    def prepare(self, steps: Sequence[tuple[float, float]]) -> None:
        if self.model.drives:
            self._driven.prepare(steps)

    def __call__(self, vectors: Tensor, t: float, dt: float) -> Tensor:
        if not self.model.drives:
            return self._exponential(vectors, *self._constant, dt)
        for system, operator in zip(*self._driven(t, dt), strict=True):
            vectors = self._exponential(vectors, system, operator, dt / 2)
        return vectors

    def cross(
        self, vectors: Tensor, t: float, dt: float, outputs: np.ndarray, integrates: bool
    ) -> tuple[Tensor, Tensor, Tensor | None]:
        """The vectors at the end, and each one's ρ (C, k, d, d) at the outputs on the way. If it
        `integrates`, also ∫ρ dt up to those and to the end, by Gauss's rule.
        """
        total, now = vectors.new_zeros(len(vectors), *2 * vectors.shape[1:2]), 0.0
        states, integrals = [total[:, None][:, :0]], []
        for k, end in enumerate([*(outputs - t).tolist(), dt]):
            panels = math.ceil((end - now) * self._width / _PANEL) * integrates
            start, half = now, (end - now) / max(panels, 1) / 2
            for panel in range(panels):
                count = Accuracy(0.0, 1e-15).count(math.ceil(16 * half * self._width) / 8) // 2 + 1
                for x, weight in zip(*(x.tolist() for x in gauss(count)), strict=True):
                    node = start + half * (2 * panel + 1 + x)
                    vectors, now = self(vectors, t, node - now), node
                    total = total + (half * weight) * torch.bmm(vectors, vectors.mH)
            vectors, now = self(vectors, t, end - now), end
            integrals.append(total)
            states += [torch.bmm(vectors, vectors.mH)[:, None]] if k < len(outputs) else []
        return vectors, torch.cat(states, 1), torch.stack(integrals, 1) if integrates else None

    def _exponential(
        self, vectors: Tensor, system: np.ndarray, operator: Tensor, dt: float
    ) -> Tensor:
        radius = float(np.linalg.svd(system, compute_uv=False)[0]) + self.bath_norm
        if radius * dt < 1e-20:  # as in the tail of a burst, where 1 / radius may overflow
            return vectors
        if self.model.drives:  # rounded up, so that steps share their weights
            radius = 1.02 ** math.ceil(math.log(radius, 1.02))
        damping, eps = self._damping / radius, torch.finfo(self.backend.dtype).eps
        H = _Scaled(operator, self.groups, self.links, 1 / radius)
        replayed = self.runner.replays and vectors.numel() <= _LARGEST_REPLAYED
        for elapsed in (self._elapsed + dt, dt) if vectors is self._end else (dt,):
            pieces, weights = _chebyshev(radius * elapsed, damping, eps)
            if self.keep and not replayed and pieces == 1 and len(weights) <= KEPT_TERMS:
                self._elapsed = elapsed
                return self._from_kept(vectors if elapsed == dt else None, weights, H)
        call = (self.runner if replayed else Runner()).call
        for _ in range(pieces):
            vectors = call(_Scaled.summed, H, vectors, weights)
        return vectors

    def _from_kept(self, start: Tensor | None, weights: list[complex], H: _Scaled) -> Tensor:
        """The sum of the kept terms, which begin anew from `start` if there is one."""
        if start is not None:
            if self._terms is None:
                self._terms = start.new_empty(KEPT_TERMS, *start.shape)
            self._terms[0], self._known = start, 1
        assert self._terms is not None
        terms, count = self._terms, len(weights)
        for k in range(self._known, count):
            terms[k] = H.following(terms[k - 1], terms[k - 2] if k > 1 else None)
        self._known = max(self._known, count)
        self._end = (self.backend.filled(weights) @ terms[:count].flatten(1)).view(terms.shape[1:])
        return self._end


def _half_steps(model: Model, t: float, dt: float) -> np.ndarray:
    return np.array(half_step_generators(model, t, dt))


class Matrix:
    """exp(−iH dt) as a dense matrix, for a constant H. Its cost does not grow with dt."""

    def __init__(self, problem: Problem, sector: Sector, backend: Backend, setup: float) -> None:
        self.problem, self.sector, self.backend, self._setup = problem, sector, backend, setup
        self._key, self._series = step_key(problem), cast(Series | None, None)
        self._transposed: Callable[[float], Tensor] | None = None

    def _diagonalised(self) -> Callable[[float], Tensor]:
        from scipy.linalg import eigh, expm

        model, backend = self.problem.model, self.backend
        H = _bath_hamiltonian(
            self.problem,
            self.sector,
        )
        H += np.kron(generator(model, 0), np.eye(len(H) // model.dimension))
        spectrum = eigh(H) if model.loss is None else None

        @lru_cache(_KEPT_MATRICES)
        def transposed(dt: float) -> Tensor:
            if spectrum is None:
                return backend.complex(expm(-1j * dt * H.T))
            energies, basis = spectrum
            return backend.complex((basis.conj() * np.exp(-1j * dt * energies)) @ basis.T)

        return transposed

    @staticmethod
    def memory(problem: Problem, sector: Sector) -> float:
        size = problem.model.dimension * sector.dimension
        return (_KEPT_MATRICES + 8) * size**2  # expm's work space

    def prepare(self, steps: Sequence[tuple[float, float]]) -> None:
        self._set_up()
        if self._transposed is not None:
            for dt in {self._key(dt) for _, dt in steps}:
                self._transposed(dt)

    def _set_up(self) -> None:
        if self._transposed is None and self._series is None:
            if self._setup * _SECONDS_A_MULTIPLICATION < interrupt.seconds_left():
                self._transposed = self._diagonalised()
            else:  # LAPACK cannot be interrupted, and the series reaches the early times
                self._series = Series(self.problem, self.sector, self.backend, Runner(), False)

    def __call__(self, vectors: Tensor, t: float, dt: float) -> Tensor:
        interrupt.check()
        self._set_up()
        if self._series is not None:
            return self._series(vectors, t, dt)
        assert self._transposed is not None
        return (vectors.flatten(1) @ self._transposed(self._key(dt))).view(vectors.shape)


Evolve = Series | Matrix | CompiledSeries


class Evolution(NamedTuple):
    """How one sector is evolved."""

    sector: Sector
    dense: bool  # by `Matrix`, or else by `Series`
    keep: bool
    setup: float  # roughly, the multiplications of a whole run that do not depend on the vectors
    each: float  # and those for each vector
    compiled: float = 0.0  # seconds for each vector, by kernels

    def memory(self, problem: Problem) -> float:
        return (Matrix if self.dense else Series).memory(problem, self.sector)

    def start(self, problem: Problem, backend: Backend, runner: Runner) -> Series | Matrix:
        if self.dense:
            return Matrix(problem, self.sector, backend, self.setup)
        return Series(problem, self.sector, backend, runner, self.keep)


def cheapest(problem: Problem, sector: Sector, dt: float, vectors: float, keep: bool) -> Evolution:
    """The evolution for this many vectors. `keep` says whether there is room for kept terms."""
    model = problem.model
    size, (intervals, steps) = model.dimension * sector.dimension, _steps(problem, dt)
    if model.drives or size > _LARGEST_MATRIX:
        return series(problem, sector, dt, keep)
    lengths = len(np.unique(np.log(intervals / steps).round(9)))
    matrices = lengths if lengths <= _KEPT_MATRICES else len(intervals)
    matrices += 12 * (step_key(problem) is float)  # for steps that differ by round-off
    setup = (6 + matrices if model.loss is None else 12 * matrices) * size**3
    found = [Evolution(sector, True, False, setup, size**2 * steps.sum())]
    with contextlib.suppress(ValueError):
        found.insert(0, series(problem, sector, dt, keep))
    return min(found, key=lambda evolution: evolution.setup + vectors * evolution.each)


def series(problem: Problem, sector: Sector, dt: float, keep: bool) -> Evolution:
    """With an infinite dt, its steps pass over the outputs."""
    model, steps = problem.model, _steps(problem, dt)[1].sum()
    size, keep = model.dimension * sector.dimension, keep and not model.drives
    phase = spectral_radius(problem, sector) * problem.duration / 2
    terms = stepped = 12 * steps * (2 if model.drives else 1) + 1.5 * phase
    if keep:
        terms = min(terms, 12 * (1 + len(problem.pulses)) + 4 * phase + steps / 3)
    check_terms(terms, problem)
    passes = terms * (1 + math.log(sector.dimension) / math.log(16))
    passes += terms * np.maximum(link_sizes(problem, sector) / _GROUP, 1).sum()
    compiled = expansion.seconds(problem, size, len(sector.spins), phase, stepped * (dt < math.inf))
    return Evolution(sector, False, keep, 1e5 * passes, _GROUP * size * passes, compiled)


def check_terms(terms: float, problem: Problem, method: object = "Exact") -> None:
    if terms > _MOST_TERMS:
        raise ValueError(
            f"{method} would apply H {terms:.1e} times to cover a time of {problem.duration:.3g}. "
            "Are tlist and the model in the same units?"
        )


def _steps(problem: Problem, dt: float) -> tuple[np.ndarray, np.ndarray]:
    """The intervals on whose ends steps land, and the steps in each."""
    stops = np.concatenate([problem.times, problem.edges, [p.time for p in problem.pulses]])
    intervals = np.diff(np.unique(stops))
    return intervals, np.ceil(intervals / dt - 1e-6).clip(1)


def spectral_radius(problem: Problem, sector: Sector) -> float:
    return problem.scales.system + _bath_norm(problem, sector)


def _bath_hamiltonian(problem: Problem, sector: Sector, with_pairs: bool = True) -> np.ndarray:
    """The terms of some spins, as a matrix on the system and those spins."""
    bath, (L, coupling) = problem.model.bath, problem.channels
    system = np.concatenate([L, np.eye(L.shape[1])[None]])
    partners = np.zeros((len(system), 1, 1), complex)
    for spin, two_j in zip(sector.spins, sector.two_j, strict=True):
        own = np.tensordot(np.vstack([coupling[spin], bath.field[spin]]), jmat(two_j / 2), 1)
        partners = np.kron(partners, np.eye(own.shape[1])) + np.kron(np.eye(partners.shape[1]), own)
    H = sum(map(np.kron, system[1:], partners[1:]), np.kron(system[0], partners[0]))
    terms = problem.bilinear.among(sector.spins)
    terms = terms if with_pairs else terms.only(~terms.is_pair)
    return H + terms.matrix(sector.two_j.tolist()) if len(terms.spins) else H


def _centred(problem: Problem, sector: Sector) -> tuple[np.ndarray, float]:
    """That without pairs, shifted by a constant to lower its norm, and a bound on that norm."""
    H = _bath_hamiltonian(problem, sector, with_pairs=False)
    if len(H) > 4 * _GROUP:
        return H, _bath_norm(problem, sector)
    low, high = np.linalg.eigvalsh(H)[[0, -1]]
    return H - (low + high) / 2 * np.eye(len(H)), float(high - low) / 2


def _bath_norm(problem: Problem, sector: Sector) -> float:
    """A bound on the norm of all terms of the spins."""
    bath, terms = problem.model.bath, problem.bilinear.among(sector.spins)
    bilinear = (
        terms.strengths() @ (sector.two_j[terms.spins] / 2).prod(1) if len(terms.spins) else 0
    )
    strengths = coupling_norms(problem.spectra, problem.channels[1][sector.spins])
    strengths += np.linalg.norm(bath.field[sector.spins], axis=1)
    return float(sector.two_j @ strengths / 2 + bilinear)


@lru_cache(256)
def _chebyshev(angle: float, damping: float, eps: float) -> tuple[int, list[complex]]:
    """exp(−i angle x) = (Σ weights_k T_k(x))^pieces, for |Re x| ≤ 1 and |Im x| ≤ damping."""
    accuracy = Accuracy(damping, eps / 8)
    pieces = math.ceil(angle / accuracy.longest) or 1
    weights = coefficients(np.array([angle / pieces]), accuracy.count(angle / pieces))[0]
    return pieces, (weights * (-1j) ** (np.arange(len(weights)) % 2)).tolist()
