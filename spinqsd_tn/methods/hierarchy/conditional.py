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


class Conditional(SignalStepper):
    """ρ_n = tr_E |Φ⟩⟨Φ| / ‖Φ‖², Eq. (24) of the theory. The chain's frame is the label itself."""

    def __init__(self, sweeps: Sweeps, chain: Chain) -> None:
        backend, runner = sweeps.backend, sweeps.runner
        self._dimension = sweeps.problem.model.dimension
        self._operators = runner.share(Flow.of(sweeps.problem, "conditional", backend).operators)
        first = runner.call(_first_reading, _centre(chain), self._operators, self._dimension)
        super().__init__(sweeps, chain, first, runner)

    def frame_signal(self, prediction: Prediction) -> Tensor:
        reading, rate = self.state.reading, 1 / prediction.dt
        return self.runner.call(_frame_signal, reading, prediction, rate, self.offset)

    def read_after_step(self, chain: Chain, prediction: Prediction, step: Step) -> _Reading:
        return self.runner.call(_stepped, self.state.reading.signal, self._value(chain), prediction)

    def read_after_pulse(self, chain: Chain, matrices: Tensor) -> _Reading:
        signal, missed = self.state.reading
        return _Reading(signal._replace(value=self._value(chain)), missed)

    def read(self, quantity: str) -> Tensor:
        chain, decay = self.state.chain, self.state.reading.signal.decay
        if quantity == "states":
            return self.runner.read(_states, _centre(chain), decay, self._dimension)
        if quantity == "bath_spins":
            return self.runner.read(
                _spin_means, chain.mps, chain.rotation, decay, self.sweeps.basis
            )
        if quantity == BATH_TERMS and self.sweeps.terms:
            return self.sweeps.terms.read(chain.mps, chain.rotation, self.read("states"))
        return self.sweeps.diagnostic(chain, quantity)

    def _value(self, chain: Chain) -> Tensor:
        return self.runner.call(_signal_value, _centre(chain), self._operators, self._dimension)


class WithSources(Conditional):
    """It also reads the `"sources"` of `Controlled`: ρ_n and the X_a of Eq. (40)."""

    def __init__(self, sweeps: Sweeps, chain: Chain) -> None:
        super().__init__(sweeps, chain)
        self._lowering = self.runner.share(self.backend.complex(lowering(sweeps.problem)))

    def read(self, quantity: str) -> Tensor:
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
    return _Reading(signal, torch.zeros_like(signal.value))


def _frame_signal(reading: _Reading, prediction: Prediction, rate: float, offset: Tensor) -> Tensor:
    """Eq. (27), with 1/Δt as the `rate`."""
    mean, _ = reading.signal.predicted(prediction)
    return (mean + reading.missed * rate)[:, :-1] - offset


def _stepped(before: Signal, value: Tensor, prediction: Prediction) -> _Reading:
    predicted_mean, _ = before.predicted(prediction)
    signal, mean, _ = before.corrected(value, prediction)
    return _Reading(signal, (mean - predicted_mean) * prediction.dt)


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
