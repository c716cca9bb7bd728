"""The flow of the coherent-state labels, and the readout of a trajectory.

Equations are numbered as in `docs/theory.md`. The flow is Eq. (2):

ṅ_λ = (b_λ + G_λᵀ⟨L⟩) × n_λ,    ψ = ⟨n(t)|Ψ(t)⟩,    ⟨L⟩ = ψ†Lψ / ψ†ψ
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from spinqsd_tn.kernels.backend import Backend
from spinqsd_tn.kernels.marks import routine
from spinqsd_tn.model.problem import Problem
from spinqsd_tn.mps.linalg import norms
from spinqsd_tn.spin.labels import Labels
from spinqsd_tn.spin.rotations import direction, rotate, turn, unit

HALF_STEPS = (0, 1, 1, 2)  # where each stage of `Flow.follow` lies, in units of dt/2


class Flow(NamedTuple):
    """The equations of the flow for one batch. It holds no state; a stepper integrates it.

    The *signal* (B, M + 1) is what a trajectory feeds back: ⟨L_a⟩ for the M channels of
    `problem.channels`, then ⟨κ⟩. For the linear readout it holds driving fields alone.
    """

    linear: bool
    operators: Tensor  # (d × d, M + 1)
    coupling: Tensor  # (M, N × 3)
    field: Tensor  # (N × 3,)
    j: Tensor  # (N,)

    @classmethod
    def of(cls, problem: Problem, readout: str, backend: Backend) -> "Flow":
        model, (L, coupling), linear = problem.model, problem.channels, readout == "linear"
        loss = np.zeros_like(L[0]) if model.loss is None else model.loss
        operators = np.concatenate([L, loss[None]])
        if linear:
            operators *= np.append(model.driving_fields[problem.used_channels], 0)[:, None, None]
        return cls(
            linear,
            backend.complex(operators.swapaxes(1, 2).reshape(len(operators), -1).T),
            backend.real(coupling.swapaxes(0, 1).reshape(len(L), -1)),
            backend.real(model.bath.field.reshape(-1)),
            backend.real(model.bath.j),
        )

    @routine
    def signal(self, psi: Tensor) -> Tensor:
        """The signal of trajectories ψ (B, d, r) of any norm."""
        return (projector(psi).flatten(1) @ self.operators).real

    def precession(self, signal: Tensor) -> Tensor:
        """The angular velocities b_λ + G_λᵀ⟨L⟩, (B, N, 3)."""
        flat = torch.addmm(self.field, signal[:, :-1], self.coupling)
        return flat.view(signal.shape[0], len(self.j), 3)

    @routine
    def advance(self, spinors: Tensor, signal: Tensor, dt: float) -> Tensor:
        """Spinors or rotations (B, N, 2) after a time dt under a constant signal."""
        return rotate(turn(self.precession(signal) * dt), spinors)

    @routine
    def moved(self, spinors: Tensor, mean: Tensor, change: Tensor, dt: float) -> Tensor:
        """The same under a signal with this mean and this linear change, by Eq. (17)."""
        halfway = self.advance(spinors, mean - change / 3, dt / 2)
        return self.advance(halfway, mean + change / 3, dt / 2)

    def read(
        self, quantity: str, spinors: Tensor, psi: Tensor, decay: Tensor, log_scale: Tensor
    ) -> Tensor:
        """Each trajectory's w ψψ†/ψ†ψ for the `"states"`, or (j + 1) w n for the `"bath_spins"`.

        That is Eq. (3). `decay` is ∫⟨κ⟩ dt. ψ may have any scale, whose logarithm over |ψ(0)| is
        `log_scale` (B,).
        """
        weight = (2 * (log_scale + norms(psi).log()) if self.linear else -decay).exp()
        if quantity == "states":
            return projector(psi) * weight[:, None, None]
        return direction(spinors) * (weight[:, None] * (self.j + 1))[..., None]

    def follow(
        self,
        spinors: Tensor,
        signal_at: Callable[[int, Tensor], Tensor],
        dt: float,
        factors: Tensor | None = None,
    ) -> tuple[Tensor, Tensor]:
        """The spinors after a step, and its ∫⟨κ⟩ dt. `signal_at(stage, spinors)` is called for
        stages 0 to 3 in turn, and multiplied by any `factors` of `stage_factors`.

        This is Eq. (18). It is exact for a constant signal, and its stages are those of classical
        Runge-Kutta, so `signal_at` may integrate further equations alongside.
        """
        advance, half = self.advance, dt / 2

        def signal(stage: int, spinors: Tensor) -> Tensor:
            value = signal_at(stage, spinors)
            return value if factors is None else value * factors[HALF_STEPS[stage]]

        first = signal(0, spinors)
        middle = advance(spinors, first, half)
        second = signal(1, middle)
        third = signal(2, advance(spinors, second, half))
        fourth = signal(3, advance(middle, 2 * third - first, half))
        mean = (first + 2 * (second + third) + fourth) / 6
        return unit(self.moved(spinors, mean, fourth - first, dt)), dt * mean[:, -1]


def initial_log_norm(problem: Problem, labels: Labels) -> np.ndarray:
    """ln |⟨n(0)|m⟩| over all spins, (B,): the logarithm of |ψ(0)| for unit spinors n."""
    return -np.log1p(abs(labels.z) ** 2) @ problem.model.bath.j


def projector(psi: Tensor) -> Tensor:
    """ψψ† / ψ†ψ, (B, d, d), for ψ (B, d, r)."""
    rho = psi @ psi.mH
    return rho / rho.diagonal(dim1=1, dim2=2).real.sum(1)[:, None, None]
