"""The signal f = (⟨L⟩, ⟨κ⟩), by which a trajectory steers its labels.

A chain exists only at the ends of its steps. So the signal is predicted for a step by Eq. (19) of
the theory, read after it, and its mean corrected by Eq. (20).
"""

from abc import abstractmethod
from collections.abc import Sequence
from typing import Any, NamedTuple, Self

import numpy as np
import torch
from torch import Tensor

from spinqsd_tn.dynamics.stepper import JumpStepper, Step
from spinqsd_tn.kernels.runner import Runner
from spinqsd_tn.methods.hierarchy.sweeps import Chain, Sweeps


class Prediction(NamedTuple):
    """The factors of Eqs. (19) and (20) for a step of dt."""

    dt: float
    reach: float  # δ_p over the slope: dt, or 0 if no slope is known
    curvature: float  # the factor of δ − δ_p in Eq. (20), or 0 if no slope is known

    @classmethod
    def of(cls, dt: float, last_dt: float) -> Self:
        """`last_dt` is Δt', or 0 at the start and after a pulse or a breakpoint."""
        if dt > 4 * last_dt:  # the slope over a much shorter step is mostly truncation noise
            return cls(dt, 0.0, 0.0)
        return cls(dt, dt, dt / (dt + last_dt) / 6)


class Signal(NamedTuple):
    value: Tensor  # f, (B, M + 1), as in `Flow`: without the shift of Eq. (45)
    slope: Tensor  # over the last step
    decay: Tensor  # ∫⟨κ⟩ dt so far, (B,)

    @classmethod
    def first(cls, value: Tensor) -> "Signal":
        return cls(value, torch.zeros_like(value), torch.zeros_like(value[:, -1]))

    def predicted(self, prediction: Prediction) -> tuple[Tensor, Tensor]:
        """The signal's mean over the coming step, and its change δ_p in that step: Eq. (19)."""
        change = self.slope * prediction.reach
        return self.value + change / 2, change

    def corrected(self, value: Tensor, prediction: Prediction) -> tuple["Signal", Tensor, Tensor]:
        """The signal after a step that ended at this value, and its mean and change: Eq. (20)."""
        change = value - self.value
        surprise = change - self.slope * prediction.reach
        mean = (self.value + value) / 2 - surprise * prediction.curvature
        decay = self.decay + prediction.dt * mean[:, -1]
        return Signal(value, change / prediction.dt, decay), mean, change


class _State(NamedTuple):
    chain: Chain
    reading: Any  # what was last read from the chain, with its `Signal`
    last_dt: float  # the step over which the slope was measured, or 0 after a jump of the signal


class SignalStepper(JumpStepper[_State]):
    """Chains whose labels follow the signal. A readout says what it reads from them."""

    def __init__(self, sweeps: Sweeps, chain: Chain, reading: Any, runner: Runner) -> None:
        self.sweeps, self.offset = sweeps, sweeps.backend.real(sweeps.sites.offset)
        super().__init__(_State(chain, reading, 0.0), sweeps.backend, runner)

    @abstractmethod
    def frame_signal(self, prediction: Prediction, step: Step) -> Tensor | None:
        """The ℓ that the frame follows in the coming step, less `offset` as in Eq. (45)."""

    @abstractmethod
    def read_after_step(self, chain: Chain, prediction: Prediction, step: Step) -> Any: ...

    @abstractmethod
    def read_after_pulse(self, chain: Chain, matrices: Tensor) -> Any: ...

    def prepare(self, steps: Sequence[Step]) -> None:
        self.sweeps.prepare(steps)

    def step(self, step: Step) -> None:
        prediction = Prediction.of(step.dt, self.state.last_dt)
        mean = self.frame_signal(prediction, step)
        chain = self.sweeps.step(self.state.chain, step.t, step.dt, mean)
        self.state = _State(chain, self.read_after_step(chain, prediction, step), step.dt)

    def apply(self, unitary: np.ndarray) -> None:
        matrix = self.backend.complex(unitary)
        chain = self.sweeps.pulsed(self.state.chain, matrix)
        self.state = _State(chain, self.read_after_pulse(chain, matrix), 0.0)

    def jump(self, matrices: Tensor, whole: bool) -> None:
        matrices, last_dt = self.runner.place(matrices), 0.0 if whole else self.state.last_dt
        chain = self.sweeps.jumped(self.state.chain, matrices, whole)
        self.state = _State(chain, self.read_after_pulse(chain, matrices), last_dt)

    def restart(self) -> None:
        self.state = _State(self.state.chain._replace(steps=0), self.state.reading, 0.0)
