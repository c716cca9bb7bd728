"""The density matrix of each sector by Chebyshev series in the Lindbladian: Eq. (35) of the theory.

A sector's ρ is held by columns, (d D, d, D), so that H acts on it as on a batch of vectors.
"""

import math
from collections.abc import Callable, Iterable, Sequence
from functools import lru_cache, partial, reduce

import numpy as np
import torch
from torch import Tensor

from spinqsd_tn.dynamics.costs import Counts, Footprint, Work
from spinqsd_tn.dynamics.generator import lindbladians
from spinqsd_tn.dynamics.stepper import Step
from spinqsd_tn.dynamics.steps import StepTable
from spinqsd_tn.kernels.backend import Backend
from spinqsd_tn.methods.base import Method
from spinqsd_tn.methods.exact import chebyshev
from spinqsd_tn.methods.exact.chebyshev import Array, Generator, Room, Series
from spinqsd_tn.methods.exact.hamiltonian import part_factors
from spinqsd_tn.methods.exact.sectors import Sectors
from spinqsd_tn.methods.exact.stepper import (
    Advance,
    Mixture,
    SectorStepper,
    landing_step,
    passes_outputs,
)
from spinqsd_tn.methods.exact.vectors.product import BathTerms, Product
from spinqsd_tn.methods.exact.vectors.pytorch import terms
from spinqsd_tn.methods.plan import BATH_SPINS, Execution, Plan, Stepping
from spinqsd_tn.model.model import Model
from spinqsd_tn.model.problem import Problem

_COPIES = 8  # of a sector's ρ, during a term of the series
_WORTH_A_DEVICE = 256  # the dimension of a sector
_MOST_MAPPED = 16  # levels, for one map of d⁴ entries
_A_STEP = 60  # radians
# Only the trace of each term over the bath is kept, so there is room for the longest series.
_ROOM = Room(2 * chebyshev.LONGEST_SERIES, 2 * chebyshev.LONGEST_SERIES, optional=False)

_Jumps = Callable[[Tensor], Tensor] | None  # ρ ↦ Σ γ c ρ c†
_coefficients = lru_cache(64)(chebyshev.coefficients)


def by_density_series(method: Method, problem: Problem) -> Plan:
    model, sectors = problem.model, Sectors.few(problem)
    sizes = (model.dimension * sectors.dimensions).clip(max=1e100)
    radius = 1.5 * problem.scales.system + sectors.bath_norm(sectors.table[0]).max()
    angle = float(radius) * problem.duration
    chebyshev.check_terms(angle, problem)
    solver = Stepping(lambda _, backend: DensityMatrices(sectors, backend), 1.0, None)
    if passes_outputs(method, problem):
        stride = problem.duration / max(math.ceil(angle / _A_STEP), 1) or 1.0
        dt, solver = math.inf, solver._replace(dt=stride, outputs="dense")
    else:
        dt = landing_step(method, problem, problem.scales.total)
        solver = solver._replace(dt=dt, order=4 if model.drives else None)

    def work(steps: int) -> Work:
        count = 14 * steps * (2 if model.drives else 1) + 3 * angle
        passes = np.log(sizes) / math.log(32) + 1
        jumps = min(len(model.c_ops), 2) if _as_one_map(model) else len(model.c_ops)
        calls = count * (3 * passes + 2 * jumps + 8).sum()
        entries = count * sizes**2 @ (passes + jumps) / 4
        return Work(Counts(calls, 0, 16 * count * sizes**2 @ passes, entries), Counts(calls=1))

    return Plan(
        method.changed(dt=dt),
        problem,
        solver,
        lambda: Footprint(float(sizes @ sizes + _COPIES * sizes.max() ** 2), 0, 0),
        work,
        quantities=BATH_SPINS,
        execution=Execution(on_host=bool(sizes.max() < _WORTH_A_DEVICE)),
    )


class DensityMatrices(SectorStepper):
    def __init__(self, sectors: Sectors, backend: Backend) -> None:
        self.model = model = sectors.problem.model
        self._baths = [BathTerms.of(sectors, two_j, backend) for two_j, _ in sectors]
        self._c = backend.complex(model.collapse_operators)
        self._driven = StepTable(partial(_systems, model), backend)
        self._constant = backend.complex(_systems(model, sectors.problem.times[0], 0))
        columns = [backend.complex(sectors.initial_state(sector).conj()) for sector in sectors]
        matrices = [x.view(len(x), model.dimension, -1) for x in columns]
        super().__init__(sectors, matrices, 1, backend)

    def prepare(self, steps: Sequence[Step]) -> None:
        if self.model.drives:
            self._driven.prepare((step.t, step.dt) for step in steps)

    def propagators(self, t: float, dt: float) -> Iterable[Advance]:
        systems = self._driven(t, dt)[1] if self.model.drives else self._constant
        stages = [(x, self._jumps(x.rates)) for x in lindbladians(self.model, t, dt)]
        eps = torch.finfo(self.backend.dtype).eps / 8
        factors = part_factors(self.sectors.problem, t, dt)[: len(stages)]
        for terms_of_spins in self._baths:
            baths = map(terms_of_spins.at, factors)
            generators = [
                Generator(
                    partial(self._summed, Product(system, bath.operators, 1), jumps),
                    lindbladian.width + 2 * bath.norm + lindbladian.damping,
                    lindbladian.damping,
                    eps,
                    _ROOM,
                )
                for system, bath, (lindbladian, jumps) in zip(systems, baths, stages, strict=True)
            ]
            yield partial(chebyshev.propagate, generators, dt)

    def _summed(
        self, H: Product, jumps: _Jumps, rho: Tensor, series: Series
    ) -> tuple[Tensor, Array]:
        product = H._replace(factor=-2j / series.radius)

        def action(term: Tensor) -> Tensor:
            """Each term is Hermitian, so that half of the Lindbladian gives the other half."""
            half = product(term)
            if jumps is not None:
                half.add_(jumps(term), alpha=1 / series.radius)
            half = half.view(len(term), -1)
            return (half + half.mH).reshape(term.shape)

        weights = _coefficients(series.nodes, series.accuracy)
        total, traces = torch.zeros_like(rho), []
        for weight, term in zip(weights[0].tolist(), terms(action, rho), strict=False):
            total.add_(term, alpha=weight)
            if series.reads:
                traces.append(self.system_state(term))
        if not series.reads:
            return total, None
        return total, (self.backend.complex(weights) @ torch.cat(traces).flatten(1))[None]

    def _jumps(self, rates: np.ndarray) -> _Jumps:
        """Many operators on few levels are cheaper as one map."""
        if not len(self._c):
            return None
        pairs = list(zip(rates.tolist(), self._c, strict=True))
        if not _as_one_map(self.model):
            return lambda rho: reduce(torch.add, (rate * _between(c, rho) for rate, c in pairs))
        weighted = torch.stack([rate * c for rate, c in pairs])
        whole = torch.einsum("kpq,krs->prqs", self._c.conj(), weighted)

        def mapped(rho: Tensor) -> Tensor:
            legs = rho.view(2 * rho.shape[1:])
            return torch.tensordot(whole, legs, ([2, 3], [0, 2])).swapaxes(1, 2).reshape(rho.shape)

        return mapped

    def apply(self, unitary: np.ndarray) -> None:
        kraus = self.backend.complex(unitary.reshape(-1, *unitary.shape[-2:]))
        matrices = [sum((_between(K, x) for K in kraus), 0 * x) for x in self.state.sectors]
        self.state = Mixture(matrices)

    def system_state(self, tensor: Tensor) -> Tensor:
        return tensor.view(1, *2 * tensor.shape[1:]).diagonal(0, 2, 4).sum(3).mT

    def mean(self, tensor: Tensor, operator: Product) -> Tensor:
        return operator(tensor).view(len(tensor), -1).diagonal().real.sum()[None]

    def spin_states(self, tensor: Tensor, shapes: list[tuple[int, int, int]]) -> Iterable[Tensor]:
        bath = torch.einsum("iaib->ab", tensor.view(2 * tensor.shape[1:])).contiguous()
        return (torch.einsum("aqbapb->pq", bath.view(*shape, *shape))[None] for shape in shapes)


def _systems(model: Model, t: float, dt: float) -> np.ndarray:
    return np.array([x.generator for x in lindbladians(model, t, dt)])


def _as_one_map(model: Model) -> bool:
    return model.dimension <= min(2 * len(model.c_ops), _MOST_MAPPED)


def _between(c: Tensor, rho: Tensor) -> Tensor:
    """c ρ c†."""
    return (c.conj() @ (c @ rho).reshape(len(c), -1)).view(rho.shape)
