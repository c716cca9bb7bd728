"""The conditional readout: the system's state, given a weak measurement of the bath."""

from typing import NamedTuple

import torch
from torch import Tensor

from spinqsd_tn.dynamics.flow import Flow
from spinqsd_tn.dynamics.stepper import Step
from spinqsd_tn.methods.hierarchy.basis import Basis
from spinqsd_tn.methods.hierarchy.control import lowering
from spinqsd_tn.methods.hierarchy.signal import Prediction, Signal, SignalStepper
from spinqsd_tn.methods.hierarchy.sweeps import Chain, Sweeps
from spinqsd_tn.model.bath_readings import BATH_TERMS
from spinqsd_tn.mps import measure
from spinqsd_tn.mps.state import State


class _Reading(NamedTuple):
    signal: Signal
    missed: Tensor  # the integral of the signal that the frame has yet to follow
    free_slope: Tensor  # the part of the signal's slope that the system's own motion gave


class _FreeMotion(NamedTuple):
    """The system before a step, and how it would move with no bath."""

    centre: State
    propagator: Tensor
    operators: Tensor

    def signal(self) -> Tensor:
        moved = self.centre.applied(self.propagator).normalized()
        return _signal_value(moved, self.operators, self.propagator.shape[0])


class Conditional(SignalStepper):
    """ρ_n = tr_E |Φ⟩⟨Φ| / ‖Φ‖², Eq. (24) of the theory. The chain's frame is the label itself."""

    def __init__(self, sweeps: Sweeps, chain: Chain) -> None:
        backend, runner = sweeps.backend, sweeps.runner
        self._dimension = sweeps.problem.model.dimension
        self._operators = runner.share(Flow.of(sweeps.problem, "conditional", backend).operators)
        first = runner.call(_first_reading, _centre(chain), self._operators, self._dimension)
        super().__init__(sweeps, chain, first, runner)

    def frame_signal(self, prediction: Prediction, step: Step) -> Tensor:
        before = self.state.reading, prediction, self._free_motion(step)
        return self.runner.call(_frame_signal, *before, 1 / step.dt, self.offset)

    def read_after_step(self, chain: Chain, prediction: Prediction, step: Step) -> _Reading:
        before = self.state.reading, prediction, self._free_motion(step)
        return self.runner.call(_stepped, *before, self._value(chain))

    def read_after_pulse(self, chain: Chain, matrices: Tensor) -> _Reading:
        reading = self.state.reading
        return reading._replace(signal=reading.signal._replace(value=self._value(chain)))

    def before_jump(self, whole: bool) -> Tensor:
        """The lead stays on over a step's own jumps, as for the trace."""
        if whole:
            self.state = self.state._replace(chain=self.sweeps.without_lead(self.state.chain))
        return self.runner.read(measure.centre_density, _centre(self.state.chain), self._dimension)

    def read(self, quantity: str) -> Tensor:
        chain, decay = self.state.chain, self.state.reading.signal.decay
        if quantity == "states":
            centre = self.sweeps.readable(chain)._replace(arms=([], []))
            return self.runner.read(_states, centre, decay, self._dimension)
        if quantity == "bath_spins":
            return self.runner.read(
                _spin_means, chain.mps, chain.rotation, decay, self.sweeps.basis
            )
        if quantity == BATH_TERMS and self.sweeps.terms:
            return self.sweeps.terms.read(chain.mps, chain.rotation, self.read("states"))
        return self.sweeps.diagnostic(chain, quantity)

    def _free_motion(self, step: Step) -> _FreeMotion | None:
        if (propagator := self.sweeps.free_step(step.t, step.dt)) is None:
            return None
        return _FreeMotion(_centre(self.state.chain), propagator, self._operators)

    def _value(self, chain: Chain) -> Tensor:
        return self.runner.call(_signal_value, _centre(chain), self._operators, self._dimension)


class WithSources(Conditional):
    """It also reads the `"sources"` of `Controlled`: ρ_n and the X_a of Eq. (40), with the lead."""

    def __init__(self, sweeps: Sweeps, chain: Chain) -> None:
        super().__init__(sweeps, chain)
        self._lowering = self.runner.share(self.backend.complex(lowering(sweeps.problem)))

    def read(self, quantity: str) -> Tensor:
        if quantity == "lead" and (K := self.sweeps.system_lead(self.state.chain)) is not None:
            return K
        if quantity != "sources":
            return super().read(quantity)
        chain, decay = self.state.chain, self.state.reading.signal.decay
        shared = self._lowering, self.sweeps.basis, self._dimension
        return self.runner.read(_sources, chain.mps, chain.rotation, decay, *shared)


def _centre(chain: Chain) -> State:
    """The arms are isometries, so the trace over the bath needs the centre alone."""
    return chain.mps._replace(arms=([], []))


def _signal_value(state: State, operators: Tensor, dimension: int) -> Tensor:
    return (measure.centre_density(state, dimension).flatten(1) @ operators).real


def _first_reading(state: State, operators: Tensor, dimension: int) -> _Reading:
    signal = Signal.first(_signal_value(state, operators, dimension))
    return _Reading(signal, torch.zeros_like(signal.value), torch.zeros_like(signal.value))


def _predicted(
    before: _Reading, prediction: Prediction, free: _FreeMotion | None
) -> tuple[Tensor, Tensor]:
    """The signal's mean over a step, and its change by the system's own motion: Eq. (78)."""
    if free is None:
        return before.signal.predicted(prediction)[0], torch.zeros_like(before.missed)
    signal, moved = before.signal, free.signal()
    value = moved + (signal.slope - before.free_slope) * prediction.reach
    return signal.corrected(value, prediction)[1], moved - signal.value


def _frame_signal(
    before: _Reading, prediction: Prediction, free: _FreeMotion | None, rate: float, offset: Tensor
) -> Tensor:
    """Eq. (27), with 1/Δt as the `rate`."""
    mean, _ = _predicted(before, prediction, free)
    return (mean + before.missed * rate)[:, :-1] - offset


def _stepped(
    before: _Reading, prediction: Prediction, free: _FreeMotion | None, value: Tensor
) -> _Reading:
    predicted_mean, change = _predicted(before, prediction, free)
    signal, mean, _ = before.signal.corrected(value, prediction)
    return _Reading(signal, (mean - predicted_mean) * prediction.dt, change / prediction.dt)


def _states(state: State, decay: Tensor, dimension: int) -> Tensor:
    return measure.centre_density(state, dimension) * (-decay).exp()[:, None, None]


def _spin_means(state: State, rotation: Tensor, decay: Tensor, basis: Basis) -> Tensor:
    return basis.spin_means(state, rotation) * (-decay).exp()[:, None, None]


def _sources(
    state: State, rotation: Tensor, decay: Tensor, v: Tensor, basis: Basis, dimension: int
) -> Tensor:
    if basis.matrices:
        sums = measure.centre_sums(state, basis.operators(v, rotation), dimension)
    else:
        sums = state.centre.new_zeros(rotation.shape[0], v.shape[1], dimension, dimension)
    both = torch.cat([measure.centre_density(state, dimension)[:, None], sums], 1)
    return both * (-decay).exp()[:, None, None, None]
