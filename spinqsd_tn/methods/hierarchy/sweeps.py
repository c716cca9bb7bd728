"""What the two integrators of a chain have in common."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from spinqsd_tn.dynamics.stepper import Step
from spinqsd_tn.dynamics.steps import StepTable, cached_by_step
from spinqsd_tn.kernels.runner import Runner
from spinqsd_tn.methods.hierarchy.basis import Basis, last_level_weight
from spinqsd_tn.methods.hierarchy.bath_terms import ChainTerms
from spinqsd_tn.methods.hierarchy.frame import Frame, Turning, turning_vectors
from spinqsd_tn.methods.hierarchy.sites import Sites
from spinqsd_tn.model.problem import Problem
from spinqsd_tn.mps.entropy import largest_entropy
from spinqsd_tn.mps.measure import smallest_weight
from spinqsd_tn.mps.state import State

INSIDE = 1e-9  # of a step: how far from its ends H_S is taken, since a drive may jump there


class Chain(NamedTuple):
    """A matrix product state in its frame, as it advances."""

    mps: State
    rotation: Tensor  # of its `Frame`
    discarded_weight: Tensor
    smallest_weight: Tensor
    full_bonds: list[Tensor]  # of the last step, if `smallest_weight` is still to be found in them
    steps: int  # since the start, the last pulse or the last breakpoint
    lead_dt: float = 0.0  # the step whose lead it carries, Eq. (14) or (77)
    lead_at: float = 0.0  # the time of the H_S in that lead


class Setup(NamedTuple):
    problem: Problem
    sites: Sites
    basis: Basis
    level_weight: float | None  # None for no gauge
    max_bond: int
    runner: Runner
    numbers: np.ndarray  # of the trajectories
    terms: ChainTerms | None  # of the bath's observables


class Sweeps(ABC):
    """How a `Chain` is advanced. Its tensors are the `runner`'s."""

    fourth_order = False  # whether the trace is, under a constant H
    leads_the_system = False  # whether its lead has other operators on the system than the L_a

    def __init__(self, setup: Setup) -> None:
        self.problem, self.sites, basis, level_weight, self.max_bond, self.runner, numbers, _ = (
            setup
        )
        self.basis, self.terms = self.runner.place(basis), setup.terms
        self.gauged, self.level_weight = level_weight is not None, level_weight or 1.0
        self.backend = self.sites.backend
        self.modulated = bool(self.problem.modulated.any())
        self._steady_turning = cached_by_step(self._turning, self.problem)
        self._turnings = StepTable(partial(_turning_during, self.sites), self.backend)
        self.weights = self.backend.real([1, self.level_weight])
        self.count, self._few = len(numbers), self.backend.index(np.flatnonzero(numbers % 64 == 0))

    @cached_property
    def coupling(self) -> tuple[Tensor, Tensor]:
        """The L and the G of V."""
        return self.backend.complex(self.sites.L), self.backend.real(self.sites.coupling)

    def start(self, mps: State, rotation: Tensor, discarded: float = 0) -> Chain:
        zero, t = torch.zeros_like(mps.log_norm), float(self.problem.times[0])
        return self.runner.place(Chain(mps, rotation, zero + discarded, zero, [], 0, 0.0, t))

    def prepare(self, steps: Sequence[Step]) -> None:
        """As `Stepper.prepare`."""
        if self.modulated:
            self._turnings.prepare(step[:2] for step in steps)
        for dt in () if self.modulated else {step.dt for step in steps}:
            self._steady_turning(dt)

    def turning(self, t: float, dt: float) -> Turning:
        if self.modulated:
            return Turning.of(self._turnings(t, dt)[1].real, dt)
        return self._steady_turning(dt)

    @abstractmethod
    def step(self, chain: Chain, t: float, dt: float, mean: Tensor | None) -> Chain:
        """Its frame turns with ℓ = `mean`, given less `Sites.offset`."""

    def pulsed(self, chain: Chain, unitary: Tensor) -> Chain:
        chain = self.without_lead(chain)
        return chain._replace(mps=self.runner.call(State.applied, chain.mps, unitary), steps=0)

    def jumped(self, chain: Chain, matrices: Tensor, whole: bool) -> Chain:
        """As `Stepper.jump`, for placed matrices."""
        chain = chain._replace(mps=self.runner.call(State.jumped, chain.mps, matrices))
        return chain._replace(steps=0) if whole else chain

    def widened(self, mps: State) -> State:
        """A placed state of any smaller bond, as a first step wants it."""
        return mps

    def with_lead(self, chain: Chain, t: float, dt: float) -> Chain:
        """As a step of dt from t wants it."""
        return chain

    def without_lead(self, chain: Chain) -> Chain:
        return self.with_lead(chain, chain.lead_at, 0.0) if chain.lead_dt else chain

    def lead(self, chain: Chain, size: float = 1, coupling: float = 0) -> tuple[Tensor, Tensor]:
        """The L and the G of `size` × X + `coupling` × V, where the chain holds exp(iX) Ψ."""
        return self.coupling[0], coupling * self.coupling[1]

    def system_lead(self, chain: Chain) -> Tensor | None:
        """K of Eq. (77), (M, d, d), if the chain has that lead."""
        return None

    def free_step(self, t: float, dt: float) -> Tensor | None:
        """U_S over a step, if the steps are so long that a prediction of the signal needs it."""
        return None

    def times_operator(self, chain: Chain, operator: Tensor) -> State:
        """O Ψ, for any O on the system, with the chain's lead."""
        return self.runner.call(State.applied, chain.mps, operator)

    def readable(self, chain: Chain) -> State:
        """The state as it is to be traced over the bath."""
        return chain.mps

    def frame(self, rotation: Tensor) -> Frame:
        return Frame(rotation, self.weights)

    def diagnostic(self, chain: Chain, name: str) -> Tensor:
        if name == "bond":
            return torch.full_like(self.runner.fetch(chain.discarded_weight), chain.mps.bond)
        if name == "smallest_weight" and chain.full_bonds:
            return self.runner.read(smallest_weight, chain.full_bonds)
        if name == "entropy":
            return self.of_a_few((), largest_entropy, chain.mps)
        if name == "last_level_weight":
            assert self.basis.capped is not None
            return self.of_a_few(
                (), last_level_weight, (chain.mps, self.basis.capped.levels), self.sites.grouping
            )
        return self.runner.fetch(getattr(chain, name))

    def of_a_few(
        self, shape: tuple[int, ...], function: Callable[..., Tensor], *arguments: Any
    ) -> Tensor:
        """A diagnostic that costs up to a few steps, for every 64th trajectory. Others get NaN."""
        values = self.weights.new_full((self.count, *shape), math.nan)
        if len(self._few):
            values[self._few] = self.runner.read_runs(self._few, function, *arguments)
        return values

    def _turning(self, dt: float) -> Turning:
        vectors = turning_vectors(self.sites.coupling, self.sites.field, dt)
        return Turning.of(self.backend.real(vectors), dt)


def _turning_during(sites: Sites, t: float, dt: float) -> np.ndarray:
    return turning_vectors(*sites.during(t, dt), dt)
