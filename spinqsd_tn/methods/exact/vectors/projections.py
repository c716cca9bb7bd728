"""The stepper that reads Ψ by its overlap with the labels, for trajectories with no truncation."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from spinqsd_tn.dynamics.bath_terms import VectorTerms
from spinqsd_tn.dynamics.flow import HALF_STEPS, Flow, initial_log_norm
from spinqsd_tn.dynamics.modulation import Modulation, stage_factors
from spinqsd_tn.dynamics.stepper import JumpStepper, Step
from spinqsd_tn.kernels.backend import Backend
from spinqsd_tn.kernels.runner import Runner
from spinqsd_tn.methods.exact.vectors.pytorch import Propagator
from spinqsd_tn.methods.exact.vectors.trace import jumped, pulsed
from spinqsd_tn.model.bath_readings import BATH_TERMS
from spinqsd_tn.model.problem import Problem
from spinqsd_tn.mps.linalg import norms
from spinqsd_tn.spin.labels import Labels
from spinqsd_tn.spin.rotations import coherent


def shares_its_state(problem: Problem) -> bool:
    """Whether all trajectories have the same Ψ."""
    return problem.model.bath.is_pure and not problem.is_open


def middle(levels: np.ndarray) -> int:
    """Where to cut the bath into two halves of about equal dimension."""
    sizes = np.log(levels).cumsum()
    return int(np.searchsorted(sizes, sizes.max(initial=0) / 2))


class _State(NamedTuple):
    spinors: Tensor  # (B, N, 2), of the labels
    decay: Tensor  # ∫⟨κ⟩ dt
    vectors: Tensor  # Ψ, (S r, d, D). S = 1 where all trajectories share it
    log_scale: Tensor  # of all that was divided out of Ψ


class _Reader(NamedTuple):
    """ψ = ⟨n|Ψ⟩, and the flow that it drives."""

    flow: Flow
    two_j: list[int]
    middle: int
    states: int  # S
    shape: tuple[int, ...]  # of ψ

    def followed(
        self, state: _State, middle: Tensor, end: Tensor, dt: float, factors: Tensor | None
    ) -> _State:
        """After a step, from Ψ at its middle and its end."""
        path = state.vectors, middle, end

        def signal(stage: int, spinors: Tensor) -> Tensor:
            return self.flow.signal(self._overlap(path[HALF_STEPS[stage]], spinors))

        spinors, decay = self.flow.follow(state.spinors, signal, dt, factors)
        norm = norms(end.view(self.states, -1))  # loss would make Ψ underflow
        vectors = (end.view(self.states, -1) / norm[:, None]).view(end.shape)
        return _State(spinors, state.decay + decay, vectors, state.log_scale + norm.log())

    def read(self, quantity: str, state: _State) -> Tensor:
        spinors, decay, vectors, log_scale = state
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


class ProjectedVectors(JumpStepper[_State]):
    def __init__(
        self,
        problem: Problem,
        readout: str,
        labels: Labels,
        propagator: Propagator,
        backend: Backend,
        runner: Runner,
    ) -> None:
        bath, self.propagator = problem.model.bath, propagator
        initial = backend.complex(labels.initial[: 1 if shares_its_state(problem) else None])
        flow, two_j = Flow.of(problem, readout, backend), bath.two_j.tolist()
        shapes = middle(bath.two_j + 1), len(initial), problem.state.shape
        self._reader = _Reader(flow, two_j, *shapes)
        self._modulation = Modulation(problem, backend, stage_factors)
        self._terms = VectorTerms.of_labels(problem, None, backend)
        system = backend.complex(problem.state.T)[:, :, None]
        product = system * _product_state(initial, two_j)[:, None, None]
        vectors = product.flatten(0, 1).contiguous()
        scale = backend.real(-initial_log_norm(problem, labels))
        spinors = backend.complex(labels.spinors)
        state = _State(spinors, torch.zeros_like(scale), vectors, scale)
        super().__init__(state, backend, runner)

    def prepare(self, steps: Sequence[Step]) -> None:
        self._modulation.prepare(steps)
        self.propagator.prepare([(x, dt / 2) for t, dt, *_ in steps for x in (t, t + dt / 2)])

    def step(self, step: Step) -> None:
        t, dt = step.t, step.dt
        halfway = self.propagator.advance(t, dt / 2, self.state.vectors, None, False).state
        end = self.propagator.advance(t + dt / 2, dt / 2, halfway, None, False).state
        path = self.state, halfway, end, dt, self._modulation(step)
        self.state = self.runner.call(_Reader.followed, self._reader, *path)

    def apply(self, unitary: np.ndarray) -> None:
        vectors = pulsed(self.state.vectors, self.backend.complex(unitary))
        self.state = self.state._replace(vectors=vectors)

    def jump(self, matrices: Tensor, whole: bool) -> None:
        self.state = self.state._replace(vectors=jumped(self.state.vectors, matrices))

    def read(self, quantity: str) -> Tensor:
        if quantity == BATH_TERMS and self._terms:
            return self._terms.read(self.state.spinors, self.read("states"))
        return self.runner.read(_Reader.read, self._reader, quantity, self.state)


def _product_state(spinors: Tensor, two_j: list[int]) -> Tensor:
    """⊗ |n_λ⟩, (B, D), for spinors (B, N, 2)."""
    product = spinors.new_ones(len(spinors), 1)
    for spinor, size in zip(spinors.unbind(1), two_j, strict=True):
        product = (product[:, :, None] * coherent(spinor, size)[:, None, :]).flatten(1)
    return product
