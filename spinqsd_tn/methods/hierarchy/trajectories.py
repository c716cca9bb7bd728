"""The paper's readout: the trajectory ψ = ⟨n(t)|Ψ⟩, whose labels n follow the flow of Eq. (2)."""

from collections.abc import Sequence
from typing import NamedTuple

from torch import Tensor

from spinqsd_tn.dynamics.bath_terms import VectorTerms
from spinqsd_tn.dynamics.flow import Flow, initial_log_norm
from spinqsd_tn.dynamics.modulation import Modulation, mean_factors
from spinqsd_tn.dynamics.runners import runner_for
from spinqsd_tn.dynamics.stepper import Step
from spinqsd_tn.methods.hierarchy.basis import Basis
from spinqsd_tn.methods.hierarchy.frame import Frame
from spinqsd_tn.methods.hierarchy.signal import Prediction, Signal, SignalStepper
from spinqsd_tn.methods.hierarchy.sweeps import Chain, Sweeps
from spinqsd_tn.model.bath_readings import BATH_TERMS
from spinqsd_tn.mps import measure
from spinqsd_tn.mps.state import State
from spinqsd_tn.spin.labels import Labels
from spinqsd_tn.spin.rotations import unit


class _Trajectory(NamedTuple):
    spinors: Tensor  # (B, N, 2), of the labels
    signal: Signal
    psi: Tensor  # (B, d, r), with r for the ancilla. Read at the predicted labels, not at `spinors`
    log_scale: Tensor  # of all that was divided out of ψ


class _Overlap(NamedTuple):
    state: State
    frame: Frame
    basis: Basis
    shape: tuple[int, ...]  # of ψ

    def at(self, spinors: Tensor) -> tuple[Tensor, Tensor]:
        """ψ at these labels by Eq. (54), and the logarithm of its scale."""
        bras = self.basis.bras(self.frame, spinors)
        psi, log_scale = measure.overlap(self.state, bras, spinors.shape[0])
        return psi.view(-1, *self.shape), log_scale


class Trajectories(SignalStepper):
    """With `shared`, one chain serves all trajectories."""

    def __init__(
        self, sweeps: Sweeps, chain: Chain, shared: bool, readout: str, labels: Labels
    ) -> None:
        backend, problem, runner = sweeps.backend, sweeps.problem, sweeps.runner
        self.count = len(labels.numbers)
        if shared and runner.compiled and self.count > 1:
            runner = runner_for(backend, self.count)
        self.flow = runner.share(Flow.of(problem, readout, backend))
        spinors = runner.place(backend.complex(labels.spinors))
        self._initial_log_norm = runner.place(backend.real(initial_log_norm(problem, labels)))
        first = runner.call(_first_reading, _overlap(sweeps, chain), self.flow, spinors)
        self._modulation = Modulation(problem, backend, mean_factors)
        self._terms = VectorTerms.of_labels(problem, labels.two_j, backend)
        super().__init__(sweeps, chain, first, runner)

    def prepare(self, steps: Sequence[Step]) -> None:
        super().prepare(steps)
        self._modulation.prepare(steps)

    def frame_signal(self, prediction: Prediction, step: Step) -> Tensor | None:
        if not self.sweeps.gauged:
            return None
        return self.runner.call(_frame_signal, self.state.reading.signal, prediction, self.offset)

    def read_after_step(self, chain: Chain, prediction: Prediction, step: Step) -> _Trajectory:
        constants = _overlap(self.sweeps, chain), self.flow, prediction, self._modulation(step)
        return self.runner.call(_stepped, self.state.reading, *constants)

    def read_after_pulse(self, chain: Chain, matrices: Tensor) -> _Trajectory:
        return self.runner.call(_pulsed, self.state.reading, self.flow, matrices)

    def read(self, quantity: str) -> Tensor:
        if quantity in ("states", "bath_spins"):
            trajectory, start = self.state.reading, self._initial_log_norm
            return self.runner.read(_term_of_the_mean, quantity, trajectory, self.flow, start)
        if quantity == BATH_TERMS and self._terms:
            spinors = self.runner.fetch(self.state.reading.spinors)
            return self._terms.read(spinors, self.read("states"))
        return self.sweeps.diagnostic(self.state.chain, quantity).expand(self.count)


def _overlap(sweeps: Sweeps, chain: Chain) -> _Overlap:
    frame = sweeps.frame(chain.rotation)
    return _Overlap(chain.mps, frame, sweeps.basis, sweeps.problem.state.shape)


def _first_reading(overlap: _Overlap, flow: Flow, spinors: Tensor) -> _Trajectory:
    psi, log_scale = overlap.at(spinors)
    return _Trajectory(spinors, Signal.first(flow.signal(psi)), psi, log_scale)


def _frame_signal(signal: Signal, prediction: Prediction, offset: Tensor) -> Tensor:
    mean, _ = signal.predicted(prediction)
    return mean[:, :-1] - offset


def _stepped(
    before: _Trajectory,
    overlap: _Overlap,
    flow: Flow,
    prediction: Prediction,
    factors: Tensor | None,
) -> _Trajectory:
    """ψ is read at the predicted labels, which are then corrected. Both move by Eq. (17)."""
    if factors is not None:
        flow = flow._replace(coupling=flow.coupling * factors[:-1, None])
    mean, change = before.signal.predicted(prediction)
    psi, log_scale = overlap.at(flow.moved(before.spinors, mean, change, prediction.dt))
    signal, mean, change = before.signal.corrected(flow.signal(psi), prediction)
    spinors = unit(flow.moved(before.spinors, mean, change, prediction.dt))
    return _Trajectory(spinors, signal, psi, log_scale)


def _pulsed(before: _Trajectory, flow: Flow, matrices: Tensor) -> _Trajectory:
    """After a pulse or a jump. These commute with Eq. (54), so the chain is not read again."""
    psi = matrices @ before.psi
    return before._replace(psi=psi, signal=before.signal._replace(value=flow.signal(psi)))


def _term_of_the_mean(quantity: str, trajectory: _Trajectory, flow: Flow, start: Tensor) -> Tensor:
    """What Eq. (3) averages. `start` is ln |ψ(0)|, for the linear readout."""
    spinors, signal, psi, log_scale = trajectory
    return flow.read(quantity, spinors, psi, signal.decay, log_scale - start)
