"""Reading Ψ: by its trace over the bath, or by its overlap with the labels."""

import math
from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from spinqsd_tn.dynamics.backend import Backend
from spinqsd_tn.dynamics.flow import HALF_STEPS, Flow, initial_log_norm
from spinqsd_tn.dynamics.stepper import DenseOutput, JumpStepper, Step
from spinqsd_tn.kernels.runner import Runner
from spinqsd_tn.methods.exact.evolution import Evolve, Matrix
from spinqsd_tn.methods.exact.hamiltonian import sector_root
from spinqsd_tn.methods.exact.sectors import Sector, sectors
from spinqsd_tn.model.bath import SpinBath
from spinqsd_tn.model.problem import Problem
from spinqsd_tn.mps.linalg import norms
from spinqsd_tn.spin.labels import Labels, spinor_of
from spinqsd_tn.spin.operators import jmat
from spinqsd_tn.spin.rotations import coherent, wigner
from spinqsd_tn.spin.thermal import populations


class _Mixture(NamedTuple):
    sectors: list[Tensor]  # for each, vectors (B C, d, D) whose projectors sum to each run's state


class Trace(JumpStepper[_Mixture]):
    def __init__(
        self,
        problem: Problem,
        labels: Labels | None,
        evolves: list[Evolve],
        backend: Backend,
    ) -> None:
        bath, self.evolves = problem.model.bath, evolves
        self.sectors, self.count = sectors(bath), 1 if labels is None else len(labels.numbers)
        system, vectors, first = backend.complex(problem.state.T[:, :, None]), [], 0
        for sector in self.sectors.members:
            states = range(first, first + int(sector.dimension))
            phases = None if labels is None else backend.complex(labels.phases(states))
            kets, first = initial_kets(bath, sector, phases, backend), states.stop
            vectors.append((kets[:, None, None] * system).flatten(0, 1).contiguous())
        self._integrands = backend.complex(problem.observables.integrands)
        super().__init__(_Mixture(vectors), backend)

    def prepare(self, steps: Sequence[Step]) -> None:
        for evolve in self.evolves:
            evolve.prepare([step[:2] for step in steps])

    def step(self, step: Step) -> DenseOutput | None:
        t, dt = step.t, step.dt
        if step.outputs is not None:
            return self.cross(t, dt, step.outputs)
        # One sector at a time, so that the old vectors are freed as the new ones are made.
        for k, evolve in enumerate(self.evolves):
            old = self.state.sectors
            self.state = _Mixture([*old[:k], evolve(old[k], t, dt), *old[k + 1 :]])
        return None

    def cross(self, t: float, dt: float, outputs: np.ndarray) -> DenseOutput:
        integrands, states, integrals = self._integrands, list[Tensor](), list[Tensor]()
        for k, evolve in enumerate(self.evolves):
            assert not isinstance(evolve, Matrix)
            old = self.state.sectors
            new, own, summed = evolve.cross(old[k], t, dt, outputs, integrands.numel() > 0)
            self.state = _Mixture([*old[:k], new, *old[k + 1 :]])
            summed = (
                new.new_zeros(len(new), len(outputs) + 1, 0)
                if summed is None
                else summed.flatten(2) @ integrands.to(summed.dtype)
            )
            for found, x in (states, own), (integrals, summed):
                found.append(x.unflatten(0, (self.count, len(x) // self.count)).sum(1))
        return DenseOutput(torch.stack(states).sum(0), torch.stack(integrals).sum(0))

    def apply(self, unitary: np.ndarray) -> None:
        matrix = self.backend.complex(unitary)
        self.state = _Mixture([_pulsed(vectors, matrix) for vectors in self.state.sectors])

    def jump(self, matrices: Tensor, whole: bool) -> None:
        self.state = _Mixture([_jumped(vectors, matrices) for vectors in self.state.sectors])

    def read(self, quantity: str) -> Tensor:
        if quantity == "bath_spins":
            return self._bath_spins()
        return torch.stack([_reduced(x, self.count) for x in self.state.sectors]).sum(0)

    def _bath_spins(self) -> Tensor:
        first, shares, matrices = self._spin_tables
        totals = shares.new_zeros(self.count, len(first), 3)
        for sector, vectors in zip(self.sectors.members, self.state.sectors, strict=True):
            right = vectors.shape[2]
            for spin, two_j in zip(sector.spins, sector.two_j, strict=True):
                right //= two_j + 1
                rho = _reduced(vectors.view(-1, two_j + 1, right), self.count)
                totals[:, spin] += (matrices[two_j] * rho.mT[:, None]).sum((2, 3)).real
        return totals[:, first] / shares

    @cached_property
    def _spin_tables(self) -> tuple[Tensor, Tensor, dict[int, Tensor]]:
        """For each spin the first that equals it and their number, and J for each length."""
        backend, first = self.backend, self.sectors.first
        lengths = {two_j for sector in self.sectors.members for two_j in sector.two_j}
        matrices = {two_j: backend.complex(jmat(two_j / 2)) for two_j in lengths}
        return backend.index(first), backend.real(np.bincount(first)[first, None]), matrices


def initial_kets(bath: SpinBath, sector: Sector, phases: Tensor | None, backend: Backend) -> Tensor:
    """Rows (C, D) whose projectors sum to a sector's share of the bath's state.

    With `phases` (B, D) there is one row for each, whose projector is that share on average.
    """
    if bath.gibbs_state and phases is None:
        rows = sector_root(bath, sector.spins, sector.two_j).T
        return backend.complex(rows * math.sqrt(sector.weight)).contiguous()
    kets = backend.complex([[1]]) if phases is None else phases
    kets, left = kets * math.sqrt(sector.weight), 1
    for spin, two_j in zip(sector.spins, sector.two_j, strict=True):
        h, axis = bath.exponent[spin], backend.complex(spinor_of(bath.axis[spin]))
        root = backend.complex(np.diag(np.sqrt(populations(h, two_j))))
        if (bath.axis[spin] != (0, 0, 1)).any():  # the rotation is slow to build at large j
            root = wigner(axis, two_j) @ root
        if phases is None:
            kets = torch.kron(kets, root.T[: 1 if np.isinf(h) else None].contiguous())
        elif h == 0:
            kets = kets.mul_((two_j + 1) ** -0.5)
        else:
            legs = kets.view(len(kets) * left, two_j + 1, -1)
            kets = torch.einsum("pq,bqr->bpr", root, legs).contiguous().view(phases.shape)
        left *= two_j + 1
    if state := bath.gibbs_state:  # whose spins are unpolarised so far
        for spins in state.components:
            places = (1 + np.searchsorted(sector.spins, spins)).tolist()
            last, root = list(range(-len(places), 0)), backend.complex(state.root(spins))
            legs = kets.view(-1, *(sector.two_j + 1).tolist()).movedim(places, last)
            legs = (legs.reshape(-1, len(root)) @ (root.T * math.sqrt(len(root)))).view(legs.shape)
            kets = legs.movedim(last, places).contiguous().view(kets.shape)
    return kets


class _Runs(NamedTuple):
    spinors: Tensor  # (B, N, 2), of the labels
    decay: Tensor  # ∫⟨κ⟩ dt
    vectors: Tensor  # Ψ, (S r, d, D). S = 1 where all runs share it
    log_scale: Tensor  # of all that was divided out of Ψ


class _Reader(NamedTuple):
    """ψ = ⟨n|Ψ⟩, and the flow that it drives."""

    flow: Flow
    two_j: list[int]
    middle: int
    states: int  # S
    shape: tuple[int, ...]  # of ψ

    def followed(self, runs: _Runs, middle: Tensor, end: Tensor, dt: float) -> _Runs:
        """After a step, from Ψ at its middle and its end."""
        path = runs.vectors, middle, end

        def signal(stage: int, spinors: Tensor) -> Tensor:
            return self.flow.signal(self._overlap(path[HALF_STEPS[stage]], spinors))

        spinors, decay = self.flow.follow(runs.spinors, signal, dt)
        norm = norms(end.view(self.states, -1))  # loss would make Ψ underflow
        vectors = (end.view(self.states, -1) / norm[:, None]).view(end.shape)
        return _Runs(spinors, runs.decay + decay, vectors, runs.log_scale + norm.log())

    def read(self, quantity: str, runs: _Runs) -> Tensor:
        spinors, decay, vectors, log_scale = runs
        return self.flow.read(quantity, spinors, self._overlap(vectors, spinors), decay, log_scale)

    def _overlap(self, vectors: Tensor, spinors: Tensor) -> Tensor:
        # Half of the bath at a time, so that no trajectory needs a vector as long as Ψ.
        bra, cut = spinors.conj_physical(), self.middle
        left = _product_state(bra[:, :cut], self.two_j[:cut])
        right = _product_state(bra[:, cut:], self.two_j[cut:])
        rows = vectors.view(self.states, -1, right.shape[1])
        partial = torch.bmm(right.view(self.states, -1, right.shape[1]), rows.mT)  # (B, r d left)
        psi = torch.bmm(partial.view(len(left), -1, left.shape[1]), left[:, :, None])  # (B, r d, 1)
        return psi.view(-1, *self.shape[::-1]).mT


class Projections(JumpStepper[_Runs]):
    def __init__(
        self,
        problem: Problem,
        readout: str,
        labels: Labels,
        evolve: Evolve,
        backend: Backend,
        runner: Runner,
    ) -> None:
        bath, self.evolve = problem.model.bath, evolve
        initial = backend.complex(
            labels.initial[: 1 if bath.is_pure and not problem.is_open else None]
        )
        flow, two_j = Flow.of(problem, readout, backend), bath.two_j.tolist()
        shapes = middle(bath.two_j + 1), len(initial), problem.state.shape
        self._reader = _Reader(flow, two_j, *shapes)
        product = _product_state(initial, two_j)[:, None, None, :]
        vectors = (
            (backend.complex(problem.state.T)[:, :, None] * product).flatten(0, 1).contiguous()
        )
        scale = backend.real(-initial_log_norm(problem, labels))
        runs = _Runs(backend.complex(labels.spinors), torch.zeros_like(scale), vectors, scale)
        super().__init__(runs, backend, runner)

    def prepare(self, steps: Sequence[Step]) -> None:
        self.evolve.prepare([(x, dt / 2) for t, dt, *_ in steps for x in (t, t + dt / 2)])

    def step(self, step: Step) -> None:
        t, dt = step.t, step.dt
        halfway = self.evolve(self.state.vectors, t, dt / 2)
        end = self.evolve(halfway, t + dt / 2, dt / 2)
        self.state = self.runner.call(_Reader.followed, self._reader, self.state, halfway, end, dt)

    def apply(self, unitary: np.ndarray) -> None:
        vectors = _pulsed(self.state.vectors, self.backend.complex(unitary))
        self.state = self.state._replace(vectors=vectors)

    def jump(self, matrices: Tensor, whole: bool) -> None:
        self.state = self.state._replace(vectors=_jumped(self.state.vectors, matrices))

    def read(self, quantity: str) -> Tensor:
        return self.runner.read(_Reader.read, self._reader, quantity, self.state)


def _product_state(spinors: Tensor, two_j: list[int]) -> Tensor:
    """⊗ |n_λ⟩, (B, D), for spinors (B, N, 2)."""
    product = spinors.new_ones(len(spinors), 1)
    for spinor, size in zip(spinors.unbind(1), two_j, strict=True):
        product = (product[:, :, None] * coherent(spinor, size)[:, None, :]).flatten(1)
    return product


def _pulsed(vectors: Tensor, unitary: Tensor) -> Tensor:
    return torch.bmm(unitary.expand(len(vectors), -1, -1), vectors)


def _jumped(vectors: Tensor, matrices: Tensor) -> Tensor:
    return (matrices[:, None] @ vectors.unflatten(0, (len(matrices), -1))).flatten(0, 1)


def _reduced(vectors: Tensor, count: int) -> Tensor:
    """The density matrix of the middle leg, for each of `count` runs along the first."""
    rows = vectors.unflatten(0, (count, -1)).transpose(1, 2).flatten(2)
    return torch.bmm(rows, rows.mH)


def middle(levels: np.ndarray) -> int:
    """Where to cut the bath into two halves of about equal dimension."""
    sizes = np.log(levels).cumsum()
    return int(np.searchsorted(sizes, sizes.max(initial=0) / 2))
