"""Sampled sectors, for groups of equal spins of any size: their plan and their stepper."""

import math
from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from spinqsd_tn.dynamics.costs import Counts, Footprint, Work, in_seconds
from spinqsd_tn.dynamics.stepper import DenseOutput, Step, Stepper
from spinqsd_tn.kernels.backend import Backend
from spinqsd_tn.methods.base import Method
from spinqsd_tn.methods.exact.chebyshev import check_terms
from spinqsd_tn.methods.exact.hamiltonian import real_if_it_is
from spinqsd_tn.methods.exact.sectors import Sectors
from spinqsd_tn.methods.exact.stepper import landing_step, passes_outputs
from spinqsd_tn.methods.exact.total_spin import MOST_SECTORS, dimension
from spinqsd_tn.methods.exact.vectors.compiled import (
    MOST_LEVELS,
    SeriesKernel,
    Workspace,
    kept_terms,
)
from spinqsd_tn.methods.exact.vectors.draws import (
    DRAWS,
    WORTH_FIXING_JZ,
    WholeSector,
    draws,
    space_of,
)
from spinqsd_tn.methods.exact.vectors.layout import Tables
from spinqsd_tn.methods.exact.vectors.planning import kernel_seconds
from spinqsd_tn.methods.exact.vectors.product import Product, term_products
from spinqsd_tn.methods.plan import BATH_SPINS, Execution, Plan, Sampling, Stepping
from spinqsd_tn.model.bath_readings import BATH_TERMS
from spinqsd_tn.model.problem import Problem
from spinqsd_tn.spin.labels import Labels

_MOST_SUMMED = 2**22  # amplitudes of a typical trajectory, where its sectors could be drawn
_RARE = 30  # times the mean size, which a sector hardly ever exceeds
# Seconds of Python, for each draw.
_A_SECTOR = 6e-4
_A_STEP = 1.5e-4


def too_many_to_sum(problem: Problem) -> Sectors | None:
    """The sectors, if they are many and large, and can be drawn."""
    model = problem.model
    plain = model.bath.is_linear and not model.bath.states
    if problem.is_open or not plain or model.dimension > MOST_LEVELS:
        return None
    sectors = Sectors.finest(problem)
    if sectors is None or sectors.groups.summed(0) <= MOST_SECTORS / 4:
        return None
    amplitudes = model.dimension * Sectors.few(problem).groups.summed(1)
    return sectors if amplitudes > _MOST_SUMMED else None


def by_sampled_sectors(method: Method, sectors: Sectors) -> Plan:
    problem, groups = sectors.problem, sectors.groups
    state, drives, dense = problem.state, problem.model.drives, passes_outputs(method, problem)
    dt = math.inf if dense else landing_step(method, problem, problem.scales.total)
    count, spins = int(min(DRAWS, groups.summed(0))), len(groups.spins)
    mean_two_j = np.array([two_j @ weights for two_j, weights in groups.totals])
    angle = float(problem.scales.system + sectors.bath_norm(mean_two_j)) * problem.duration / 2
    check_terms(angle, problem, type(method).__name__)
    size = len(state) * dimension(mean_two_j + 1)  # of a vector, on average
    if sectors.charges is not None and groups.summed(0) > DRAWS:
        copies = len(np.unique(sectors.charges[state.any(1)]))
        size = max(size * copies / (mean_two_j.max() + 1), min(size, WORTH_FIXING_JZ / 2))

    def footprint() -> Footprint:
        largest = min(_RARE * size, len(state) * groups.largest)
        each = count * (size + 100) * (2 * state.shape[1] + 2 * spins)
        return Footprint(largest * (kept_terms(largest, 8, True, 1) + 2 * spins), each, each)

    def work(steps: int) -> Work:
        terms = None if dense else 12 * steps * (2 if drives else 1) + 1.5 * angle
        a_vector = kernel_seconds(problem, size, spins, angle, terms)
        a_draw = a_vector * state.shape[1] + _A_SECTOR + _A_STEP * steps
        return Work(Counts(calls=100 + 10 * steps), in_seconds(count * a_draw))

    start = partial(
        SampledSectors, sectors, dense and not (problem.pulses or problem.observables.bath_terms)
    )
    return Plan(
        method.changed(dt=dt),
        problem,
        Stepping(start, dt, 4 if drives else None, "dense" if dense else "land"),
        footprint,
        work,
        sampling=None if problem.model.bath.is_pure else Sampling(_no_labels, count),
        quantities=BATH_SPINS,
        execution=Execution(on_host=True, per_thread=4),
    )


def _no_labels(seed: int, numbers: np.ndarray) -> Labels:
    return Labels(numbers, np.zeros((len(numbers), 0, 2)), np.zeros((len(numbers), 0)), seed)


class _State(NamedTuple):
    packed: list[Tensor]  # the vectors of every draw of every trajectory
    rho: Tensor  # (B, d, d)


class SampledSectors(Stepper[_State]):
    """The sectors are small and all unlike, so the CPU takes them in turn."""

    def __init__(
        self, sectors: Sectors, single_step: bool, labels: Labels | None, backend: Backend
    ) -> None:
        self.sectors, self._single_step = sectors, single_step
        self._workspace = Workspace(backend, labels is not None)
        seed, numbers = (0, np.zeros(1, int)) if labels is None else (labels.seed, labels.numbers)
        self._spaces: list[tuple[int, WholeSector]] = []  # each with its row of the batch
        self._kernels: dict[int, SeriesKernel] = {}
        self._terms: dict[tuple[int, ...], list[Product]] = {}
        state, packed = real_if_it_is(sectors.problem.state), []
        for row, drawn in enumerate(draws(sectors, seed, numbers)):
            for k, draw in enumerate(drawn):
                space = space_of(sectors, draw)
                vectors = space.start(state, (seed, int(numbers[row]), k))
                packed.append(self._pack(space, vectors if sectors.H.is_real else vectors + 0j))
                self._spaces.append((row, space))
        rho = torch.tensor(state @ state.conj().T + 0j).repeat(len(numbers), 1, 1)
        super().__init__(_State(packed, rho), backend)

    def step(self, step: Step) -> DenseOutput | None:
        (count, d, _), packed = self.state.rho.shape, list(self.state.packed)
        dense, integrands = step.outputs is not None, self.sectors.problem.observables.integrands
        outputs = np.append([] if step.outputs is None else step.outputs - step.t, step.dt)
        stages, integrates = self.sectors.H.stages(step.t, step.dt), dense and integrands.size > 0
        states, integrals = np.zeros((2, count, len(outputs), d * d), complex)
        for k, (row, space) in enumerate(self._spaces):
            kernel = self._kernel(k)
            advanced = kernel.advance(stages, step.dt, packed[k].numpy(), outputs, integrates)
            packed[k] = torch.from_numpy(advanced.state)
            states[row] += space.reduced(advanced.outputs.sum(0))
            if integrates:
                integrals[row] += space.reduced(advanced.integrals[:, :-1].sum(0))
        rho = torch.from_numpy(states).unflatten(2, (d, d))
        self.state = _State(packed, rho[:, -1].clone())
        return DenseOutput(rho[:, :-1], torch.from_numpy(integrals @ integrands)) if dense else None

    def _kernel(self, k: int) -> SeriesKernel:
        if k in self._kernels:
            return self._kernels[k]
        H, (_, space) = self.sectors.H, self._spaces[k]
        tables = Tables(H, space.layout, space.bands, self._workspace.dtype, space.copies)
        kernel = SeriesKernel(H, tables, space.draw.two_j, 0, self._workspace)
        if not self._single_step:
            self._kernels[k] = kernel
        return kernel

    def apply(self, unitary: np.ndarray) -> None:
        packed = [
            self._pack(space, np.kron(np.eye(space.copies), unitary) @ vectors)
            for _, space, vectors in self._vectors()
        ]
        matrix = torch.tensor(unitary)
        self.state = _State(packed, matrix @ self.state.rho @ matrix.mH)

    def read(self, quantity: str) -> Tensor:
        if quantity == "states":
            return self.state.rho
        if quantity == BATH_TERMS:
            return self._bath_terms()
        groups = self.sectors.groups
        totals = np.zeros((len(self.state.rho), len(groups.spins), 3))
        for row, space, vectors in self._vectors():
            whole = space.unfolded(vectors)
            for k, two_j in enumerate(space.draw.two_j):
                psi = np.moveaxis(whole, 2 + k, 0).reshape(two_j + 1, -1)
                level = np.arange(two_j + 1)
                up = np.sqrt(level[1:] * level[:0:-1]) @ (psi[:-1].conj() * psi[1:]).sum(1)
                totals[row, k] += up.real, up.imag, (two_j / 2 - level) @ (abs(psi) ** 2).sum(1)
        return torch.from_numpy(totals[:, groups.of_spin] / groups.sizes)

    def _bath_terms(self) -> Tensor:
        totals = torch.zeros(len(self.state.rho), len(self.sectors.bath_terms), dtype=torch.float64)
        for row, space, vectors in self._vectors():
            if (two_j := tuple(space.draw.two_j)) not in self._terms:
                self._terms[two_j] = term_products(self.sectors, list(two_j), self.backend)
            x = self.backend.complex(space.unfolded(vectors)).flatten(2).contiguous()
            totals[row] += torch.stack(
                [(x.conj() * term(x)).real.sum() for term in self._terms[two_j]]
            )
        return totals

    def _pack(self, space: WholeSector, vectors: np.ndarray) -> Tensor:
        return torch.from_numpy(space.layout.pack(vectors, self._workspace.dtype))

    def _vectors(self) -> Iterator[tuple[int, WholeSector, np.ndarray]]:
        for (row, space), packed in zip(self._spaces, self.state.packed, strict=True):
            yield row, space, space.layout.unpack(packed.numpy())
