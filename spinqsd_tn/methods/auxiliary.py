"""The paper's hierarchy equation, for any set of auxiliary states ψᵏ.

    ∂ψᵏ = −i H ψᵏ − i ΔL_a Σ_λ [(j − k) u_λa ψᵏ + d_λa ψᵏ⁺ᵉ + k (j − (k − 1)/2) r_λa ψᵏ⁻ᵉ]

with (u, d, r) = G_λ S_λ(t) times three vectors that depend on the Bargmann label alone.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from spinqsd_tn.methods.base import Backend
from spinqsd_tn.methods.stepping import HALF_STEPS, Trajectories
from spinqsd_tn.methods.system import generator
from spinqsd_tn.model.problem import Problem
from spinqsd_tn.mps.linalg import norms
from spinqsd_tn.spin.labels import Labels
from spinqsd_tn.spin.rotations import orthogonal, rotate


class Coefficients(NamedTuple):
    """Each (B, M, 1, N), but `total`, which is Σ_λ j u_λ, (B, M, 1, 1)."""

    total: Tensor
    same: Tensor  # u
    from_above: Tensor  # d
    from_below: Tensor  # r


Bracket = Callable[[Tensor, Coefficients], Tensor]
"""States (B, 1, D, n), with ψ first, ↦ the equation's sum over λ, (B, M, D, n)."""


class AuxiliaryStates(Trajectories):
    """Classical Runge-Kutta on the states, alongside the flow. `spinors` holds the rotations R."""

    CHANGING = (*Trajectories.CHANGING, "states", "log_scale")

    def __init__(
        self,
        problem: Problem,
        readout: str | None,
        labels: Labels,
        backend: Backend,
        count: int,
        bracket: Bracket,
    ) -> None:
        super().__init__(problem, readout, labels.initial, backend)
        self.model, self.bracket = problem.model, bracket
        z, one = labels.z.conj(), np.ones_like(labels.z)
        vectors = [[z, 1j * z, one], [(1 - z**2) / 2, (1 + z**2) / 2j, -z], [one, 1j * one, 0 * z]]
        self._vectors = backend.complex(np.transpose(vectors, (2, 3, 1, 0))).contiguous()
        self._tilt = backend.complex(labels.tilt)
        self._L, self._j = backend.complex(problem.channels[0]), backend.real(self.model.bath.j)
        self._coupling = backend.real(problem.channels[1])
        self._identity = backend.complex(np.eye(self.model.dimension))
        self.states = self._L.new_zeros(len(z), *problem.state.shape, count)
        self.states[..., 0] = backend.complex(problem.state)
        self.log_scale = torch.zeros_like(self.decay)

    def step(self, t: float, dt: float) -> None:
        start, total, current = self.states, self.states.clone(), self.states

        def stage(index: int, rotations: Tensor) -> Tensor:
            nonlocal current
            signal = self.flow.signal(current[..., 0])
            # Just inside the step, so that a drive is read on the right side of a jump.
            now = t + dt * min(max(HALF_STEPS[index] / 2, 1e-7), 1 - 1e-7)
            action = self._action(current, rotations, signal[:, :-1], now)
            total.add_(action, alpha=-1j * dt * (1, 2, 2, 1)[index] / 6)
            if index < 3:
                current = torch.add(start, action, alpha=-0.5j * dt * HALF_STEPS[index + 1])
            return signal

        self.follow(stage, dt)
        size = norms(total[..., 0])
        self.states = total.mul_((1 / size)[:, None, None, None])
        self.log_scale = self.log_scale + size.log()

    def pulse(self, unitary: np.ndarray) -> None:
        moved = self.backend.complex(unitary) @ self.states.flatten(2)
        self.states = moved.view(self.states.shape)

    def trajectory(self) -> tuple[Tensor, Tensor]:
        return self.states[..., 0], self.log_scale

    def label_spinors(self) -> Tensor:
        return rotate(self.spinors, self._tilt)

    def _action(self, states: Tensor, rotations: Tensor, mean: Tensor, t: float) -> Tensor:
        count, d = states.shape[:2]
        turned = (self._coupling @ orthogonal(rotations)).to(states.dtype) @ self._vectors
        u, above, below = turned.permute(3, 0, 2, 1).contiguous()[:, :, :, None]
        coefficients = Coefficients((u * self._j).sum(3, keepdim=True), u, above, below)
        sums = self.bracket(states.flatten(1, 2)[:, None], coefficients)
        delta = (self._L - mean[:, :, None, None] * self._identity).transpose(1, 2).flatten(2)
        H = self.backend.complex(generator(self.model, t)).expand(count, d, d)
        action = torch.bmm(H, states.flatten(2))
        return action.baddbmm_(delta, sums.view(count, delta.shape[2], -1)).view(states.shape)
