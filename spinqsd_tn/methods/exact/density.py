"""The whole density matrix in each sector, for Lindblad operators and channels with no sampling.

A sector's ρ is held by columns, (d D, d, D), so that H acts on it as on a batch of vectors.
"""

import math
from collections.abc import Callable, Sequence
from functools import partial, reduce
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from spinqsd_tn.dynamics.backend import Backend
from spinqsd_tn.dynamics.costs import Counts, Footprint, Work
from spinqsd_tn.dynamics.generator import Lindbladian, lindbladians
from spinqsd_tn.dynamics.stepper import DenseOutput, Step, Stepper
from spinqsd_tn.dynamics.steps import StepTable, default_step
from spinqsd_tn.kernels.runner import Runner
from spinqsd_tn.methods.base import Method
from spinqsd_tn.methods.exact.engine import Engine
from spinqsd_tn.methods.exact.evolution import Series, check_terms, spectral_radius
from spinqsd_tn.methods.exact.pieces import Accuracy
from spinqsd_tn.methods.exact.sectors import sectors
from spinqsd_tn.methods.exact.steppers import initial_kets
from spinqsd_tn.methods.plan import BATH_SPINS
from spinqsd_tn.model.model import Model
from spinqsd_tn.model.problem import Problem
from spinqsd_tn.spin.labels import Labels
from spinqsd_tn.spin.operators import jmat

_COPIES = 8  # of a sector's ρ, during a term of the series
_WORTH_A_DEVICE = 256  # the dimension of a sector
_MOST_MAPPED = 16  # levels, for one map of d⁴ entries
_A_STEP = 60  # radians


class Density(Engine):
    quantities, takes_channels = BATH_SPINS, True

    def __init__(self, given: Method, problem: Problem) -> None:
        super().__init__(given, problem)
        model, members = problem.model, sectors(problem.model.bath).members
        self.sampled, self.step_order = False, 4 if model.drives else None
        self._sizes = np.array([model.dimension * x.dimension for x in members])
        self.on_host = bool(self._sizes.max() < _WORTH_A_DEVICE)
        radius = problem.scales.system + 2 * max(spectral_radius(problem, x) for x in members)
        self._angle = radius * problem.duration / 2
        if not model.drives and given.dt in (None, math.inf):
            steps = max(math.ceil(self._angle / _A_STEP), 1)
            self.dt, self.stride = math.inf, problem.duration / steps or 1.0
        else:
            dt = given.dt or default_step(problem, problem.scales.total, 0.5)
            self.dt = dt if dt < math.inf else problem.duration or 1.0
        check_terms(self._angle, problem)

    def start(self, labels: Labels | None, backend: Backend) -> Stepper:
        return _Matrices(self.problem, backend)

    def footprint(self) -> Footprint:
        squares = self._sizes.clip(max=1e100) ** 2
        return Footprint(float(squares.sum() + _COPIES * squares.max()), 0, 0)

    def work(self, steps: int) -> Work:
        sizes, model = self._sizes.clip(max=1e100), self.problem.model
        terms = 14 * steps * (1 + bool(model.drives)) + 3 * self._angle
        passes = np.log(sizes) / math.log(32) + 1
        jumps = min(len(model.c_ops), 2) if _as_one_map(model) else len(model.c_ops)
        calls = terms * (3 * passes + 2 * jumps + 8).sum()
        entries = terms * sizes**2 @ (passes + jumps) / 4
        return Work(Counts(calls, 0, 16 * terms * sizes**2 @ passes, entries), Counts(calls=1))


class _Mixture(NamedTuple):
    sectors: list[Tensor]


class _Matrices(Stepper[_Mixture]):
    def __init__(self, problem: Problem, backend: Backend) -> None:
        self.problem, self.sectors, model = problem, sectors(problem.model.bath), problem.model
        self._series = [Series(problem, x, backend, Runner(), False) for x in self.sectors.members]
        self._c = backend.complex(model.collapse_operators)
        self._integrands = backend.complex(problem.observables.integrands)
        self._driven = StepTable(partial(_generators, model), backend)
        self._constant = backend.complex(_generators(model, problem.times[0], 0))
        system, found = backend.complex((problem.state @ problem.state.conj().T).T).contiguous(), []
        for sector in self.sectors.members:
            kets = initial_kets(model.bath, sector, None, backend)
            whole = torch.kron(system, (kets.mH @ kets).contiguous())
            found.append(whole.view(len(whole), model.dimension, -1))
        super().__init__(_Mixture(found), backend)

    def prepare(self, steps: Sequence[Step]) -> None:
        if self.problem.model.drives:
            self._driven.prepare(step[:2] for step in steps)

    def step(self, step: Step) -> DenseOutput | None:
        t, dt = step.t, step.dt
        if step.outputs is not None:
            return self.cross(t, dt, step.outputs)
        model = self.problem.model
        operators = self._driven(t, dt)[1] if model.drives else self._constant
        for own, operator in zip(lindbladians(model, t, dt), operators, strict=True):
            self._advance(own, operator, dt / len(operators), None)
        return None

    def cross(self, t: float, dt: float, outputs: np.ndarray) -> DenseOutput:
        (own,) = lindbladians(self.problem.model, t, dt)
        states, integrals = self._advance(own, self._constant[0], dt, np.append(outputs - t, dt))
        return DenseOutput(states[None, :-1], integrals.flatten(1)[None] @ self._integrands)

    def _advance(
        self, own: Lindbladian, operator: Tensor, dt: float, outputs: np.ndarray | None
    ) -> Tensor:
        """ρ_S and its integral at these times from now, (2, k, d, d). That is Eq. (35)."""
        from scipy.special import jv

        times = np.zeros(0) if outputs is None else outputs
        found, jumps = operator.new_zeros(2, len(times), *operator.shape), self._jumps(own.rates)
        for index, series in enumerate(self._series):
            radius = max(own.width + 2 * series.bath_norm + own.damping, 1e-20 / dt)
            accuracy = Accuracy(own.damping / radius, torch.finfo(operator.dtype).eps / 8)
            pieces = math.ceil(radius * dt / accuracy.longest)
            angle, rho = radius * dt / pieces, self.state.sectors[index]
            order = np.arange(accuracy.count(angle) + 1)
            weights = ((2 - (order == 0)) * jv(order, angle)).tolist()
            for piece in range(pieces):
                before, term, rho, reduced = None, rho, weights[0] * rho, [_reduced(rho)]
                for weight in weights[1:]:
                    new = self._action(series, term, operator, jumps, 1 / radius)
                    before, term = term, new if before is None else torch.add(before, new, alpha=2)
                    rho.add_(term, alpha=weight)
                    reduced += [_reduced(term)] * bool(len(times))
                if len(times):
                    table = _table(
                        radius * times - piece * angle, angle, order, piece == pieces - 1
                    )
                    table[1] /= radius
                    found += torch.tensordot(self.backend.complex(table), torch.stack(reduced), 1)
            old = self.state.sectors
            self.state = _Mixture([*old[:index], rho, *old[index + 1 :]])
        return found

    def _jumps(self, rates: np.ndarray) -> Callable[[Tensor], Tensor] | None:
        """ρ → Σ γ c ρ c†. Many operators on few levels are cheaper as one map."""
        if not len(self._c):
            return None
        pairs = list(zip(rates.tolist(), self._c, strict=True))
        if not _as_one_map(self.problem.model):
            return lambda rho: reduce(torch.add, (rate * _between(c, rho) for rate, c in pairs))
        weighted = torch.stack([rate * c for rate, c in pairs])
        whole = torch.einsum("kpq,krs->prqs", self._c.conj(), weighted)

        def mapped(rho: Tensor) -> Tensor:
            own = rho.view(2 * rho.shape[1:])
            return torch.tensordot(whole, own, ([2, 3], [0, 2])).swapaxes(1, 2).reshape(rho.shape)

        return mapped

    def _action(
        self,
        series: Series,
        rho: Tensor,
        operator: Tensor,
        jumps: Callable[[Tensor], Tensor] | None,
        scale: float,
    ) -> Tensor:
        """Of the Lindbladian on a Hermitian matrix."""
        half = series.product(rho, operator).mul_(-1j * scale)
        if jumps is not None:
            half.add_(jumps(rho), alpha=scale / 2)
        half = half.view(len(rho), -1)
        return (half + half.mH).reshape(rho.shape)

    def apply(self, unitary: np.ndarray) -> None:
        operators = self.backend.complex(unitary.reshape(-1, *unitary.shape[-2:]))
        self.state = _Mixture(
            [sum((_between(K, x) for K in operators), 0 * x) for x in self.state.sectors]
        )

    def read(self, quantity: str) -> Tensor:
        if quantity == "states":
            return torch.stack([_reduced(x) for x in self.state.sectors]).sum(0)[None]
        first, backend = self.sectors.first, self.backend
        totals = backend.real(np.zeros((len(first), 3)))
        for sector, rho in zip(self.sectors.members, self.state.sectors, strict=True):
            _, d, right = rho.shape
            bath, left = torch.einsum("iaib->ab", rho.view(d, right, d, right)).contiguous(), 1
            for spin, two_j in zip(sector.spins, sector.two_j.tolist(), strict=True):
                right //= two_j + 1
                shape = left, two_j + 1, right
                own = torch.einsum("apbaqb->pq", bath.view(*shape, *shape))
                totals[spin] += (backend.complex(jmat(two_j / 2)) * own).sum((1, 2)).real
                left *= two_j + 1
        return (totals[backend.index(first)] / backend.real(np.bincount(first)[first, None]))[None]


def _generators(model: Model, t: float, dt: float) -> np.ndarray:
    return np.array([x.generator for x in lindbladians(model, t, dt)])


def _as_one_map(model: Model) -> bool:
    return model.dimension <= min(2 * len(model.c_ops), _MOST_MAPPED)


def _between(c: Tensor, rho: Tensor) -> Tensor:
    """c ρ c†."""
    return (c.conj() @ (c @ rho).reshape(len(c), -1)).view(rho.shape)


def _reduced(rho: Tensor) -> Tensor:
    return rho.view(*rho.shape[1:], *rho.shape[1:]).diagonal(0, 1, 3).sum(2).T


def _table(angles: np.ndarray, end: float, order: np.ndarray, last: bool) -> np.ndarray:
    """The weights of a piece's terms in the values at these angles, and in their integrals."""
    from scipy.special import jv

    # A time on the border of two pieces may round either way, so each piece gives a difference.
    own, place = np.unique(angles.clip(0, end), return_inverse=True)
    bessel = jv(np.arange(len(order) + 2), own[:, None])
    tails = np.zeros_like(bessel)
    for parity in 0, 1:
        tails[:, parity::2] = bessel[:, parity::2][:, ::-1].cumsum(1)[:, ::-1]
    values = bessel[:, :-2] - (0 if last else jv(order, end))
    return np.array([values, 2 * tails[:, 1:-1]])[:, place] * (2 - (order == 0))
