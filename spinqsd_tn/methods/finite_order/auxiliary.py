"""The paper's hierarchy equation, Eq. (4) of the theory, for any set of auxiliary states ψᵏ.

    ∂ψᵏ = −i H ψᵏ − i ΔL_a Σ_λ [(j − k) u_λa ψᵏ + d_λa ψᵏ⁺ᵉ + k (j − (k − 1)/2) r_λa ψᵏ⁻ᵉ]

with (u, d, r) = G_λ S_λ(t) times three vectors that depend on the Bargmann label alone, Eq. (5).
"""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple, Protocol

import numpy as np
import torch
from torch import Tensor

from spinqsd_tn.dynamics.bath_terms import VectorTerms
from spinqsd_tn.dynamics.flow import HALF_STEPS, Flow
from spinqsd_tn.dynamics.generator import generator
from spinqsd_tn.dynamics.modulation import INSIDE, Modulation, stage_factors
from spinqsd_tn.dynamics.stepper import JumpStepper, Step
from spinqsd_tn.dynamics.steps import StepTable
from spinqsd_tn.kernels.backend import Backend
from spinqsd_tn.kernels.einsum import contract
from spinqsd_tn.kernels.marks import routine
from spinqsd_tn.kernels.runner import Runner
from spinqsd_tn.model.bath_readings import BATH_TERMS
from spinqsd_tn.model.model import Model
from spinqsd_tn.model.problem import Problem
from spinqsd_tn.mps.linalg import add_products, norms, squares
from spinqsd_tn.spin.labels import Labels
from spinqsd_tn.spin.rotations import orthogonal, rotate


class Coefficients(NamedTuple):
    """Each (B, M, 1, N), but `total`, which is Σ_λ j u_λ, (B, M, 1, 1)."""

    total: Tensor
    same: Tensor  # u
    from_above: Tensor  # d
    from_below: Tensor  # r


class IndexSet(Protocol):
    """A set of auxiliary states, of which ψ is the first, and the equation's sum over λ."""

    @property
    def orders(self) -> Tensor:
        """(n, K + 1): by how much each |ψᵏ|² counts in the weight of each order."""

    def __call__(self, states: Tensor, c: Coefficients) -> Tensor:
        """(B, 1, D, n) ↦ (B, M, D, n)."""


class _Hierarchies(NamedTuple):
    spinors: Tensor  # the rotations R, (B, N, 2)
    decay: Tensor  # ∫⟨κ⟩ dt
    states: Tensor  # (B, d, r, n)
    log_scale: Tensor  # of all that was divided out of the states


class _Equation(NamedTuple):
    index_set: IndexSet
    L: Tensor
    identity: Tensor
    coupling: Tensor
    j: Tensor
    vectors: Tensor  # (B, N, 3, 3)


class AuxiliaryStates(JumpStepper[_Hierarchies]):
    """Classical Runge-Kutta on the states, alongside the flow."""

    def __init__(
        self,
        problem: Problem,
        readout: str,
        labels: Labels,
        backend: Backend,
        runner: Runner,
        index_set: IndexSet,
    ) -> None:
        self.model, self.flow = problem.model, Flow.of(problem, readout, backend)
        z, one = labels.z.conj(), np.ones_like(labels.z)
        vectors = [[z, 1j * z, one], [(1 - z**2) / 2, (1 + z**2) / 2j, -z], [one, 1j * one, 0 * z]]
        self._tilt = runner.place(backend.complex(labels.tilt))
        self._equation = _Equation(
            index_set,
            backend.complex(problem.channels[0]),
            backend.complex(np.eye(self.model.dimension)),
            backend.real(problem.channels[1]),
            self.flow.j,
            runner.place(backend.complex(np.transpose(vectors, (2, 3, 1, 0))).contiguous()),
        )
        self._constant = backend.complex(generator(self.model, problem.times[0]))
        self._driven = StepTable(partial(_generators, self.model), backend)
        self._modulation = Modulation(problem, backend, stage_factors)
        self._terms = VectorTerms.of_labels(problem, None, backend)
        first = np.zeros((*problem.state.shape, len(index_set.orders)), complex)
        first[..., 0] = problem.state
        states, zero = (
            backend.complex(first).repeat(len(z), 1, 1, 1),
            backend.real(np.zeros(len(z))),
        )
        super().__init__(
            _Hierarchies(backend.complex(labels.initial), zero, states, zero), backend, runner
        )

    def prepare(self, steps: Sequence[Step]) -> None:
        self._modulation.prepare(steps)
        if self.model.drives:
            self._driven.prepare(step[:2] for step in steps)

    def step(self, step: Step) -> None:
        t, dt = step.t, step.dt
        generators = list(self._driven(t, dt)[1]) if self.model.drives else [self._constant] * 3
        constants = self.flow, self._equation, generators, self._modulation(step)
        self.state = self.runner.call(_stepped, self.state, *constants, dt)

    def apply(self, unitary: np.ndarray) -> None:
        self.state = self.runner.call(_pulsed, self.state, self.backend.complex(unitary))

    def jump(self, matrices: Tensor, whole: bool) -> None:
        self.state = self.runner.call(_pulsed, self.state, self.runner.place(matrices))

    def read(self, quantity: str) -> Tensor:
        if quantity == "order_weight":
            return self.runner.read(
                _order_weights, self.state.states, self._equation.index_set.orders
            )
        if quantity == BATH_TERMS and self._terms:
            spinors = self.runner.read(rotate, self.state.spinors, self._tilt)
            return self._terms.read(spinors, self.read("states"))
        tilt = self._tilt if quantity == "bath_spins" else None
        return self.runner.read(_reading, quantity, self.state, self.flow, tilt)


def _generators(model: Model, t: float, dt: float) -> np.ndarray:
    return np.array([generator(model, t + dt * share) for share in INSIDE])


def _stepped(
    state: _Hierarchies,
    flow: Flow,
    equation: _Equation,
    generators: list[Tensor],
    factors: Tensor | None,
    dt: float,
) -> _Hierarchies:
    """Each stage gives the states y + h f of the next, so no sum of slopes is carried along."""
    stages = [state.states]

    def stage(index: int, rotations: Tensor) -> Tensor:
        signal, H = flow.signal(stages[-1][..., 0]), generators[HALF_STEPS[index]]
        step = dt * (-0.5j, -0.5j, -1j, -0.5j)[index]
        now = equation
        if factors is not None:
            now = now._replace(coupling=now.coupling * factors[HALF_STEPS[index], :-1, None])
        stages.append(_advanced(stages[0], step, stages[-1], now, H, rotations, signal))
        return signal

    spinors, decay = flow.follow(state.spinors, stage, dt, factors)
    size = norms(_combined(*(x[..., 0] for x in stages)))
    states = _combined(*stages) * (1 / size)[:, None, None, None]
    return _Hierarchies(spinors, state.decay + decay, states, state.log_scale + (size / 3).log())


def _combined(start: Tensor, a: Tensor, b: Tensor, c: Tensor, d: Tensor) -> Tensor:
    """Three times the result of Runge-Kutta, Eq. (7)."""
    return torch.add(a, b - start, alpha=2) + c + d


@routine
def _advanced(
    start: Tensor,
    step: complex,
    states: Tensor,
    equation: _Equation,
    H: Tensor,
    rotations: Tensor,
    signal: Tensor,
) -> Tensor:
    """start + step × the generator's action on `states`."""
    (count, d), (index_set, L, identity, coupling, j, vectors) = states.shape[:2], equation
    # r the trajectory, n a spin, a a channel, b and c axes in space, u one of (u, d, r)
    turned = contract("nab,rnbc,rncu->uran", coupling, orthogonal(rotations), vectors)
    u, above, below = turned.contiguous()[:, :, :, None].unbind(0)
    coefficients = Coefficients((u * j).sum(3, keepdim=True), u, above, below)
    sums = index_set(states.flatten(1, 2)[:, None], coefficients)
    # ΔL_a[i, j] at [i, (a, j)], (B, d, M × d), to act on the sums (B, M × d, r × n)
    delta = (L - signal[:, :-1, None, None] * identity).transpose(1, 2).flatten(2)
    free = H.expand(count, d, d), states.flatten(2)
    coupled = delta, sums.reshape(count, delta.shape[2], -1)
    return add_products(start.flatten(2), step, free, coupled).view(states.shape)


def _pulsed(state: _Hierarchies, unitary: Tensor) -> _Hierarchies:
    return state._replace(states=(unitary @ state.states.flatten(2)).view(state.states.shape))


def _order_weights(states: Tensor, orders: Tensor) -> Tensor:
    weights = squares(states).sum((1, 2)) @ orders
    return weights / weights.sum(1, keepdim=True)


def _reading(quantity: str, state: _Hierarchies, flow: Flow, tilt: Tensor | None) -> Tensor:
    spinors = state.spinors if tilt is None else rotate(state.spinors, tilt)
    return flow.read(quantity, spinors, state.states[..., 0], state.decay, state.log_scale)
