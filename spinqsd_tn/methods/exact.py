"""The whole state Ψ of system and bath, with no truncation."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import torch
from torch import Tensor

from spinqsd_tn.methods.base import Backend, Footprint, Method, Stepper
from spinqsd_tn.methods.evolution import (
    KEPT_TERMS,
    LONGEST_SERIES,
    Evolution,
    Matrix,
    Series,
    cheapest,
    spectral_radius,
)
from spinqsd_tn.methods.flow import initial_log_norm
from spinqsd_tn.methods.sectors import MOST_SECTORS, Sector, dimension, sectors
from spinqsd_tn.methods.stepping import HALF_STEPS, Trajectories, default_step
from spinqsd_tn.model import checks
from spinqsd_tn.model.bath import SpinBath
from spinqsd_tn.model.problem import Problem
from spinqsd_tn.mps.linalg import norms
from spinqsd_tn.spin.labels import Labels, spinor_of
from spinqsd_tn.spin.operators import jmat
from spinqsd_tn.spin.rotations import coherent, wigner
from spinqsd_tn.spin.thermal import populations

_COPIES = 7  # of Ψ, during a term of the series
_USUAL_BATCH = 64  # the choice of evolution must not depend on the real one
_SPARE, _SPARE_A_RUN = 2**24, 2**28  # complex numbers that kept terms may take


@dataclass(frozen=True, kw_only=True, repr=False)
class Exact(Method):
    """Ψ in full: the reference for small baths.

    Memory grows as the dimension D of the bath, and as D² for the trace over a mixed bath. That
    allows about 22 spins ½ at zero temperature or with `typical`, and otherwise 11 in a warm
    bath. For the trace, equal spins count as their total spin, so many more of those fit.

    Args:
        typical: Trace over a mixed bath by sampling: each run starts from the bath's populations
            with random phases. Runs spread by at most √(tr ρ²) of the bath times half the range
            of an observable, so two runs do for a hot bath of 18 spins.
        dt: The largest step. It matters only for drives, nonlinear trajectories and an
            `Integral`; all else is exact at any step.
        readout: `"trace"` (the default, with no sampling unless `typical`), `"nonlinear"` or
            `"linear"`.

    >>> Exact(readout="nonlinear")
    Exact(readout='nonlinear')
    """

    typical: bool = False

    READOUTS = ("trace", "nonlinear", "linear")

    def __post_init__(self) -> None:
        super().__post_init__()
        self._set("typical", checks.flag(self.typical, "typical"))
        if self.typical and self.readout not in (None, "trace"):
            raise ValueError(f"typical=True has no trajectories for readout={self.readout!r}.")

    def resolve(self, problem: Problem) -> Self:
        rate = problem.scales.total if self.step_order(problem) else 0.0
        found = self.fill(readout="trace", dt=default_step(problem, rate, 0.5))
        if self.dt is None and not problem.model.drives:
            # A longer series is cut into pieces anyway, and a checkpoint needs a step to end.
            series = [x.sector for x in found._evolutions(problem) if not x.dense]
            radius = max((spectral_radius(problem, sector) for sector in series), default=0)
            rate = max(rate, radius / 2 / LONGEST_SERIES)
            found = replace(found, dt=default_step(problem, rate, 0.5))
        return found

    def notes(self, problem: Problem) -> list[str]:
        if self.readout != "trace" or not (count := sectors(problem.model.bath).unmerged):
            return []
        return [
            f"Exact holds {count} spins singly that have equal partners: as total spins they would "
            f"give more than {MOST_SECTORS} sectors. That costs time and memory, not accuracy."
        ]

    def unravels(self) -> bool:
        return not self.typical

    def is_sampled(self, problem: Problem) -> bool:
        return self.readout != "trace" or (self.typical and not problem.model.bath.is_pure)

    def spread(self, problem: Problem) -> float | None:
        if not self.typical:
            return None
        # With random phases, Var⟨A⟩ = Σ p_m p_n |A_mn|² over m ≠ n, which is at most ‖A‖² Σ p².
        bath = problem.model.bath
        return math.sqrt(sum(x.weight**2 * x.purity(bath) for x in sectors(bath).members)) / 2

    def step_order(self, problem: Problem) -> int | None:
        return 4 if self.readout == "nonlinear" or problem.model.drives else None

    def multiplications(self, problem: Problem) -> tuple[float, float]:
        """Rough counts for the trace: those of a batch, and those of each of its runs."""
        evolutions = self._evolutions(problem)
        each = sum(x.each * self._vectors(problem, x.sector) for x in evolutions)
        return sum(x.setup for x in evolutions), each

    def footprint(self, problem: Problem) -> Footprint:
        bath, evolutions = problem.model.bath, self._evolutions(problem)
        operators = sum(evolution.memory(problem) for evolution in evolutions)
        if self.readout == "trace":
            sizes = [self._size(problem, x.sector) for x in evolutions]
            kept = sum(size for size, x in zip(sizes, evolutions, strict=True) if x.keep)
            held = sum(sizes) + (_COPIES - 1) * max(sizes) + KEPT_TERMS * kept
            if self.is_sampled(problem):
                return Footprint(operators, held, max(sizes))
            return Footprint(operators + held, 0, 0)
        levels = bath.two_j + 1
        vector = problem.state.size * dimension(levels)
        labels = 20 * len(bath) + 3 * dimension(levels[_middle(levels) :])
        each = labels + 3 * problem.state.size * dimension(levels[: _middle(levels)])
        if bath.is_pure:
            return Footprint(operators + (_COPIES + 2) * vector, each, each)
        return Footprint(operators, each + (_COPIES + 2) * vector, each + vector)

    def start(self, problem: Problem, labels: Labels | None, backend: Backend) -> Stepper:
        evolves = [evolution.start(problem, backend) for evolution in self._evolutions(problem)]
        if self.readout == "trace":
            return _Trace(problem, labels, evolves, backend)
        assert labels is not None
        return _Projections(problem, self.readout, labels, evolves[0], backend)

    def _vectors(self, problem: Problem, sector: Sector) -> float:
        """How many of them one run of the trace holds in a sector."""
        return problem.state.shape[1] * (1 if self.typical else sector.mixture(problem.model.bath))

    def _size(self, problem: Problem, sector: Sector) -> float:
        return self._vectors(problem, sector) * problem.model.dimension * sector.dimension

    def _evolutions(self, problem: Problem) -> list[Evolution]:
        assert self.dt is not None
        bath = problem.model.bath
        runs = _USUAL_BATCH if self.is_sampled(problem) and not bath.is_pure else 1
        if self.readout != "trace":
            vectors = problem.state.shape[1] * runs
            return [cheapest(problem, Sector.whole(bath), self.dt / 2, vectors, False)]
        members, spare = sectors(bath).members, _SPARE_A_RUN if self.typical else _SPARE
        keep = KEPT_TERMS * sum(self._size(problem, sector) for sector in members) <= spare
        return [
            cheapest(problem, sector, self.dt, runs * self._vectors(problem, sector), keep)
            for sector in members
        ]


class _Trace(Stepper):
    """For each sector, vectors (B C, d, D) whose projectors sum to each run's state."""

    def __init__(
        self,
        problem: Problem,
        labels: Labels | None,
        evolves: list[Series | Matrix],
        backend: Backend,
    ) -> None:
        bath, self.evolves, self.backend = problem.model.bath, evolves, backend
        self.sectors, self.count = sectors(bath), 1 if labels is None else len(labels.numbers)
        system, self.vectors, first = backend.complex(problem.state.T[:, :, None]), [], 0
        for sector in self.sectors.members:
            states = range(first, first + int(sector.dimension))
            phases = None if labels is None else backend.complex(labels.phases(states))
            kets, first = _initial_kets(bath, sector, phases, backend), states.stop
            self.vectors.append((kets[:, None, None] * system).flatten(0, 1).contiguous())

    def step(self, t: float, dt: float) -> None:
        for k, evolve in enumerate(self.evolves):
            self.vectors[k] = evolve(self.vectors[k], t, dt)

    def pulse(self, unitary: np.ndarray) -> None:
        self.vectors = [_pulsed(x, self.backend.complex(unitary)) for x in self.vectors]

    def state(self) -> Tensor:
        return torch.stack([_reduced(x, self.count) for x in self.vectors]).sum(0)

    def bath_spins(self) -> Tensor:
        backend, first = self.backend, self.sectors.first
        totals = backend.real(np.zeros((self.count, len(first), 3)))
        for sector, vectors in zip(self.sectors.members, self.vectors, strict=True):
            right = vectors.shape[2]
            for spin, two_j in zip(sector.spins, sector.two_j, strict=True):
                right //= two_j + 1
                rho = _reduced(vectors.view(-1, two_j + 1, right), self.count)
                matrices = backend.complex(jmat(two_j / 2))
                totals[:, spin] += (matrices * rho.mT[:, None]).sum((2, 3)).real
        return totals[:, backend.index(first)] / backend.real(np.bincount(first)[first, None])

    def snapshot(self) -> dict[str, Tensor]:
        return {f"sector{k}": vectors.clone() for k, vectors in enumerate(self.vectors)}

    def restore(self, snapshot: Mapping[str, Tensor]) -> None:
        device = self.backend.device
        self.vectors = [snapshot[f"sector{k}"].to(device) for k in range(len(self.vectors))]


def _initial_kets(
    bath: SpinBath, sector: Sector, phases: Tensor | None, backend: Backend
) -> Tensor:
    """Rows (C, D) whose projectors sum to a sector's share of the bath's state.

    With `phases` (B, D) there is one row for each, whose projector is that share on average.
    """
    kets = backend.complex([[1]]) if phases is None else phases
    kets, left = kets * math.sqrt(sector.weight), 1
    for spin, two_j in zip(sector.spins, sector.two_j, strict=True):
        h, axis = bath.exponent[spin], backend.complex(spinor_of(bath.axis[spin]))
        root = backend.complex(np.diag(np.sqrt(populations(h, two_j))))
        if (bath.axis[spin] != (0, 0, 1)).any():  # the rotation is slow to build at large j
            root = wigner(axis, two_j) @ root
        if phases is None:
            kets = torch.kron(kets, root.T[: 1 if np.isinf(h) else None].contiguous())
        else:
            legs = kets.view(len(kets) * left, two_j + 1, -1)
            kets = torch.einsum("pq,bqr->bpr", root, legs).contiguous().view(phases.shape)
        left *= two_j + 1
    return kets


class _Projections(Trajectories):
    """ψ = ⟨n|Ψ⟩, with Ψ as vectors (S r, d, D). In a pure bath S = 1: all share one Ψ."""

    CHANGING = (*Trajectories.CHANGING, "vectors", "log_scale")

    def __init__(
        self,
        problem: Problem,
        readout: str | None,
        labels: Labels,
        evolve: Series | Matrix,
        backend: Backend,
    ) -> None:
        super().__init__(problem, readout, labels.spinors, backend)
        bath, self.evolve = problem.model.bath, evolve
        self.two_j, self.middle = bath.two_j.tolist(), _middle(bath.two_j + 1)
        initial = backend.complex(labels.initial[: 1 if bath.is_pure else None])
        self.states, (self.d, self.rank) = len(initial), problem.state.shape
        product = _product_state(initial, self.two_j)[:, None, None, :]
        vectors = backend.complex(problem.state.T)[:, :, None] * product
        self.vectors = vectors.flatten(0, 1).contiguous()
        self.log_scale = backend.real(-initial_log_norm(problem, labels))

    def step(self, t: float, dt: float) -> None:
        path = [self.vectors]
        for start in (t, t + dt / 2):
            path.append(self.evolve(path[-1], start, dt / 2))
        self.follow(
            lambda stage, spinors: self.flow.signal(
                self._overlap(path[HALF_STEPS[stage]], spinors)
            ),
            dt,
        )
        norm = norms(path[-1].view(self.states, -1))  # loss would make Ψ underflow
        self.vectors = (path[-1].view(self.states, -1) / norm[:, None]).view(path[-1].shape)
        self.log_scale = self.log_scale + norm.log()

    def pulse(self, unitary: np.ndarray) -> None:
        self.vectors = _pulsed(self.vectors, self.backend.complex(unitary))

    def trajectory(self) -> tuple[Tensor, Tensor]:
        return self._overlap(self.vectors, self.spinors), self.log_scale

    def _overlap(self, vectors: Tensor, spinors: Tensor) -> Tensor:
        # Half of the bath at a time, so that no trajectory needs a vector as long as Ψ.
        bra, cut = spinors.conj_physical(), self.middle
        left = _product_state(bra[:, :cut], self.two_j[:cut])
        right = _product_state(bra[:, cut:], self.two_j[cut:])
        rows = vectors.view(self.states, -1, right.shape[1])
        partial = torch.bmm(right.view(self.states, -1, right.shape[1]), rows.mT)
        psi = torch.bmm(partial.view(len(left), -1, left.shape[1]), left[:, :, None])
        return psi.view(-1, self.rank, self.d).mT


def _product_state(spinors: Tensor, two_j: list[int]) -> Tensor:
    """⊗ |n_λ⟩, (B, D), for spinors (B, N, 2)."""
    product = spinors.new_ones(len(spinors), 1)
    for spinor, size in zip(spinors.unbind(1), two_j, strict=True):
        product = (product[:, :, None] * coherent(spinor, size)[:, None, :]).flatten(1)
    return product


def _pulsed(vectors: Tensor, unitary: Tensor) -> Tensor:
    return torch.bmm(unitary.expand(len(vectors), -1, -1), vectors)


def _reduced(vectors: Tensor, count: int) -> Tensor:
    """The density matrix of the middle leg, for each of `count` runs along the first."""
    rows = vectors.unflatten(0, (count, -1)).transpose(1, 2).flatten(2)
    return torch.bmm(rows, rows.mH)


def _middle(levels: np.ndarray) -> int:
    """Where to cut the bath into two halves of about equal dimension."""
    sizes = np.log(levels).cumsum()
    return int(np.searchsorted(sizes, sizes.max(initial=0) / 2))
