"""What the methods without tensor networks share: the flow to fourth order, and default steps."""

import math
from abc import abstractmethod
from collections.abc import Callable, Mapping
from typing import ClassVar

import numpy as np
import torch
from torch import Tensor

from spinqsd_tn.methods.base import Backend, Stepper, step_for
from spinqsd_tn.methods.flow import Flow
from spinqsd_tn.model.problem import Problem

HALF_STEPS = (0, 1, 1, 2)  # where each Runge-Kutta stage lies, in units of dt/2


class TensorStepper(Stepper):
    """A stepper whose changing state is the tensor attributes named in `CHANGING`."""

    CHANGING: ClassVar[tuple[str, ...]]

    def snapshot(self) -> dict[str, Tensor]:
        return {name: getattr(self, name).clone() for name in self.CHANGING}

    def restore(self, snapshot: Mapping[str, Tensor]) -> None:
        for name in self.CHANGING:
            setattr(self, name, torch.empty_like(getattr(self, name)).copy_(snapshot[name]))


class Trajectories(TensorStepper):
    """A batch of trajectories, with the flow of their labels and their readout."""

    CHANGING: ClassVar[tuple[str, ...]] = ("spinors", "decay")

    def __init__(
        self, problem: Problem, readout: str | None, spinors: np.ndarray, backend: Backend
    ) -> None:
        self.backend = backend
        self.flow = Flow.of(problem, readout, backend)
        self.spinors = backend.complex(spinors)  # (B, N, 2), carried by the flow
        self.decay = backend.real(np.zeros(len(spinors)))  # ∫⟨κ⟩ dt

    @abstractmethod
    def trajectory(self) -> tuple[Tensor, Tensor]:
        """ψ (B, d, r) divided by some scale, and the logarithm (B,) of that scale over |ψ(0)|."""

    def follow(self, signal_at: Callable[[int, Tensor], Tensor], dt: float) -> None:
        """One step of the flow, by `Flow.follow`."""
        self.spinors, decay = self.flow.follow(self.spinors, signal_at, dt)
        self.decay = self.decay + decay

    def state(self) -> Tensor:
        psi, log_scale = self.trajectory()
        return self.flow.state(psi, self.decay, log_scale)

    def bath_spins(self) -> Tensor:
        psi, log_scale = self.trajectory()
        return self.flow.bath_spins(self.spinors, psi, self.decay, log_scale)


def default_step(problem: Problem, rate: float, phase: float) -> float:
    """The step of `step_for`, made short enough for the trapezoid rule of an `Integral`."""
    return step_for(problem, max(rate, phase / integral_step(problem)), phase)


def integral_step(problem: Problem) -> float:
    """The longest step that suits the trapezoid rule, or infinity if nothing is integrated."""
    total, loss = problem.scales.total, problem.model.loss
    if not problem.observables.integrated.any() or not total:
        return math.inf
    # The rule's error does not accumulate: it is dt²/12 times the change in the integrand's
    # slope, so the more periods an integral spans, the coarser each may be sampled.
    decay = 0.0 if loss is None else float(np.linalg.norm(loss, 2))
    radians = total * problem.duration / max(1.0, decay * problem.duration)
    return min(1.0, 0.05 * math.sqrt(1 + radians)) / total
