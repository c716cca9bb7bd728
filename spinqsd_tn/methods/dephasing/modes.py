"""Bosonic modes in pure dephasing: each eigenspace of L displaces them, Eq. (63) of the theory."""

from typing import NamedTuple, Self

import numpy as np
import torch
from torch import Tensor

from spinqsd_tn.kernels.backend import Backend
from spinqsd_tn.model.problem import Problem
from spinqsd_tn.mps.linalg import squares
from spinqsd_tn.spin.operators import MODE_TWO_J

_SMALL = 0.05  # ω dt, below which four terms of a series keep more digits than x − sin x


class ModeStep(NamedTuple):
    """Over one step, in each of the S spaces."""

    turn: Tensor  # exp(−iω dt), (N,)
    push: Tensor  # f ∫ exp(−iωt) dt, (S, N)
    phase: Tensor  # that a mode gathers from rest, summed over the modes, (S,)

    @classmethod
    def of(cls, problem: Problem, values: np.ndarray, dt: float, backend: Backend) -> Self:
        """`values` (S, M) are those of the L_a."""
        bath = problem.model.bath
        force = values @ problem.channels[1][bath._modes, :, 0].T * np.sqrt(MODE_TWO_J) / 2
        x = -bath.field[bath._modes, 2] * dt
        small, large = abs(x) < _SMALL, np.where(abs(x) < _SMALL, 1, x)
        series = x * np.polyval([-1 / 362880, 1 / 5040, -1 / 120, 1 / 6], x**2)
        area = dt**2 * np.where(small, series, (large - np.sin(large)) / large**2)
        push = force * dt * np.exp(-0.5j * x) * np.sinc(x / (2 * np.pi))
        return cls(
            backend.complex(np.exp(-1j * x)), backend.complex(push), backend.real(force**2 @ area)
        )


class Displacements(NamedTuple):
    """In the branch s, the modes' propagator is exp(i phase[s]) D(alpha[s]) times the free one."""

    alpha: Tensor  # (S, N)
    phase: Tensor  # (S,)

    def advanced(self, step: ModeStep) -> "Displacements":
        phase = self.phase + step.phase - (self.alpha * step.push).real.sum(1)
        return Displacements(self.alpha * step.turn - 1j * step.push, phase)

    def decoherence(self, s: int, noise: Tensor) -> Tensor:
        """Between each earlier branch and this one, where the modes have the `noise` n̄ + ½."""
        earlier, alpha = self.alpha[:s], self.alpha[s]
        phase = self.phase[:s] - self.phase[s] + (earlier * alpha.conj()).imag.sum(1)
        return torch.polar((-squares(earlier - alpha) @ noise).exp(), phase)
