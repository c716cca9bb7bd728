"""The flow of the coherent-state labels, and the readout of a trajectory.

ṅ_λ = (b_λ + G_λᵀ⟨L⟩) × n_λ,    ψ = ⟨n(t)|Ψ(t)⟩,    ⟨L⟩ = ψ†Lψ / ψ†ψ
"""

import numpy as np
import torch
from torch import Tensor

from spinqsd_tn.methods.base import Backend
from spinqsd_tn.model.problem import Problem
from spinqsd_tn.spin.labels import Labels
from spinqsd_tn.spin.rotations import direction, rotate, turn


class Flow:
    """The equations of the flow for one batch. It holds no state; a stepper integrates it.

    The *signal* (B, M + 1) is what a trajectory feeds back: ⟨L_a⟩ for the M channels of
    `problem.channels`, then ⟨κ⟩. It is zero for the linear readout.
    """

    def __init__(self, problem: Problem, readout: str | None, backend: Backend) -> None:
        model, (L, coupling) = problem.model, problem.channels
        self.linear = readout == "linear"
        loss = np.zeros_like(L[0]) if model.loss is None else model.loss
        operators = np.concatenate([L, loss[None]]) * (not self.linear)
        self._operators = backend.complex(operators.swapaxes(1, 2).reshape(len(operators), -1).T)
        self._coupling = backend.real(coupling.swapaxes(0, 1).reshape(len(L), -1))
        self._field = backend.real(model.bath.field.reshape(-1))
        self._j = backend.real(model.bath.j)

    def signal(self, psi: Tensor) -> Tensor:
        """The signal of trajectories ψ (B, d, r) of any norm."""
        return (projector(psi).flatten(1) @ self._operators).real

    def precession(self, signal: Tensor) -> Tensor:
        """The angular velocities b_λ + G_λᵀ⟨L⟩, (B, N, 3)."""
        flat = torch.addmm(self._field, signal[:, :-1], self._coupling)
        return flat.view(len(signal), len(self._j), 3)

    def advance(self, spinors: Tensor, signal: Tensor, dt: float) -> Tensor:
        """Spinors or rotations (B, N, 2) after a time dt under a constant signal."""
        return rotate(turn(self.precession(signal) * dt), spinors)

    def weight(self, decay: Tensor, log_norm: Tensor) -> Tensor:
        """Each run's weight (B,), from ∫⟨κ⟩ dt and from ln(|ψ(t)| / |ψ(0)|)."""
        return (2 * log_norm if self.linear else -decay).exp()

    def bath_spins(self, spinors: Tensor, weight: Tensor) -> Tensor:
        """Each run's term (j + 1) w n_λ of ⟨J_λ⟩."""
        return direction(spinors) * (weight[:, None] * (self._j + 1))[..., None]


def initial_log_norm(problem: Problem, labels: Labels) -> np.ndarray:
    """ln |⟨n(0)|m⟩| over all spins, (B,): the logarithm of |ψ(0)| for unit spinors n."""
    return -np.log1p(abs(labels.z) ** 2) @ problem.model.bath.j


def projector(psi: Tensor) -> Tensor:
    """ψψ† / ψ†ψ, (B, d, d), for ψ (B, d, r)."""
    rho = psi @ psi.mH
    return rho / rho.diagonal(dim1=1, dim2=2).real.sum(1)[:, None, None]
