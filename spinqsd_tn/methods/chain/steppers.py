"""Reading a chain: by its trace, or as trajectories along the flow of their labels."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from spinqsd_tn.kernels.marks import routine
from spinqsd_tn.methods.base import Stepper
from spinqsd_tn.methods.chain.frame import Frame
from spinqsd_tn.methods.chain.sites import Grouping
from spinqsd_tn.methods.chain.sweeps import Sweeps
from spinqsd_tn.methods.flow import Flow, initial_log_norm
from spinqsd_tn.methods.runners import runner_for
from spinqsd_tn.mps import measure
from spinqsd_tn.mps.state import State
from spinqsd_tn.spin.labels import Labels
from spinqsd_tn.spin.rotations import orthogonal, unit


class ChainStepper(Stepper):
    """The trace over the bath."""

    def __init__(self, sweeps: Sweeps) -> None:
        self.sweeps, self.backend, self.runner = sweeps, sweeps.backend, sweeps.runner

    def step(self, t: float, dt: float) -> None:
        self.sweeps.step(t, dt, None)

    def pulse(self, unitary: np.ndarray) -> None:
        self.sweeps.pulse(self.backend.complex(unitary))
        self.restart()

    def restart(self) -> None:
        self.sweeps.steps = 0

    def state(self) -> Tensor:
        state, model = self.sweeps.readable(), self.sweeps.problem.model
        lossy = model.loss is not None
        return self.runner.read(_density, state._replace(arms=([], [])), model.dimension, lossy)

    def bath_spins(self) -> Tensor:
        sweeps = self.sweeps
        chain = sweeps.readable(), sweeps.frame, sweeps.sites.grouping
        return self.runner.read(_spin_means, *chain, sweeps.problem.model.loss is not None)

    def diagnostics(self) -> dict[str, Tensor]:
        return self.sweeps.diagnostics()

    def snapshot(self) -> dict[str, Tensor]:
        return {name: tensor.clone() for name, tensor in self.sweeps.snapshot().items()}

    def restore(self, snapshot: Mapping[str, Tensor]) -> None:
        self.sweeps.restore({name: x.to(self.backend.device) for name, x in snapshot.items()})


def _density(state: State, dimension: int, lossy: bool) -> Tensor:
    return _surviving(measure.centre_density(state, dimension), state, lossy)


def _spin_means(state: State, frame: Frame, grouping: Grouping, lossy: bool) -> Tensor:
    means = grouping.spin_means(measure.site_densities(state), state.log_norm)
    return _surviving((orthogonal(frame.rotation) * means[..., None, :]).sum(-1), state, lossy)


def _surviving(values: Tensor, state: State, lossy: bool) -> Tensor:
    """Times the trace of ρ. Without loss, whatever the norm has drifted by is a numerical error."""
    return values * (2 * state.log_norm).exp()[:, None, None] if lossy else values


class Runs(NamedTuple):
    """What trajectories hold besides their chain."""

    spinors: Tensor  # (B, N, 2), of the labels
    decay: Tensor  # ∫⟨κ⟩ dt
    signal: Tensor
    slope: Tensor  # of the signal, over the last step
    psi: Tensor
    log_scale: Tensor  # of all that was divided out of ψ


class _Chain(NamedTuple):
    state: State
    frame: Frame
    grouping: Grouping
    shape: tuple[int, ...]  # of ψ

    def read(self, spinors: Tensor) -> tuple[Tensor, Tensor]:
        bras = self.grouping.vectors(self.frame.bra(spinors))
        psi, log_scale = measure.overlap(self.state, bras, len(spinors))
        return psi.view(-1, *self.shape), log_scale


class ChainTrajectories(ChainStepper):
    """ψ = ⟨n(t)|Ψ⟩, read once a step at predicted labels, which are then corrected."""

    def __init__(self, sweeps: Sweeps, readout: str | None, labels: Labels) -> None:
        super().__init__(sweeps)
        backend, problem, self.count = self.backend, sweeps.problem, len(labels.numbers)
        if sweeps.count != self.count and self.runner.compiled:  # one state serves all runs
            self.runner = runner_for(backend, self.count)
        self.flow = self.runner.share(Flow.of(problem, readout, backend))
        self._offset = backend.real(sweeps.sites.offset)
        start = backend.complex(labels.spinors), backend.real(initial_log_norm(problem, labels))
        spinors, self._start = self.runner.place(start)
        self.runs = self.runner.call(_first_reading, self._chain(), self.flow, spinors)
        self.last_dt = 0.0  # of the step over which the slope was measured

    def step(self, t: float, dt: float) -> None:
        # The slope over a much shorter step would be mostly truncation noise.
        known, call = dt <= 4 * self.last_dt, self.runner.call
        reach, curvature = dt * known, known * dt / (dt + self.last_dt) / 6
        mean = call(_frame_mean, self.runs, reach, self._offset) if self.sweeps.gauged else None
        self.sweeps.step(t, dt, mean)
        self.runs = call(_corrected, self.runs, self._chain(), self.flow, dt, reach, curvature)
        self.last_dt = dt

    def pulse(self, unitary: np.ndarray) -> None:
        super().pulse(unitary)
        self.runs = self.runner.call(_pulsed, self.runs, self.flow, self.backend.complex(unitary))

    def restart(self) -> None:
        super().restart()
        self.last_dt = 0.0

    def state(self) -> Tensor:
        return self.runner.read(_weighted_state, self.runs, self.flow, self._start)

    def bath_spins(self) -> Tensor:
        return self.runner.read(_weighted_spins, self.runs, self.flow, self._start)

    def diagnostics(self) -> dict[str, Tensor]:
        return {name: x.expand(self.count) for name, x in super().diagnostics().items()}

    def snapshot(self) -> dict[str, Tensor]:
        own = {name: x.clone() for name, x in self.runner.fetch(self.runs)._asdict().items()}
        last_dt = torch.tensor(self.last_dt, dtype=torch.double)
        return super().snapshot() | own | {"last_dt": last_dt}

    def restore(self, snapshot: Mapping[str, Tensor]) -> None:
        super().restore(snapshot)
        own = (snapshot[name].to(self.backend.device) for name in Runs._fields)
        self.runs, self.last_dt = self.runner.place(Runs(*own)), float(snapshot["last_dt"])

    def _chain(self) -> _Chain:
        sweeps = self.sweeps
        return _Chain(sweeps.state, sweeps.frame, sweeps.sites.grouping, sweeps.problem.state.shape)


def _first_reading(chain: _Chain, flow: Flow, spinors: Tensor) -> Runs:
    psi, log_scale = chain.read(spinors)
    signal = flow.signal(psi)
    return Runs(
        spinors, torch.zeros_like(log_scale), signal, torch.zeros_like(signal), psi, log_scale
    )


def _frame_mean(runs: Runs, reach: float, offset: Tensor) -> Tensor:
    return (runs.signal + runs.slope * reach / 2)[:, :-1] - offset


def _corrected(
    runs: Runs, chain: _Chain, flow: Flow, dt: float, reach: float, curvature: float
) -> Runs:
    """After a step, over which the signal was predicted to change by slope × `reach`."""
    change = runs.slope * reach
    psi, log_scale = chain.read(_moved(flow, runs.spinors, runs.signal + change / 2, change, dt))
    signal = flow.signal(psi)
    actual = signal - runs.signal
    mean = (runs.signal + signal) / 2 - (actual - change) * curvature
    spinors = unit(_moved(flow, runs.spinors, mean, actual, dt))
    return Runs(spinors, runs.decay + dt * mean[:, -1], signal, actual / dt, psi, log_scale)


@routine
def _moved(flow: Flow, spinors: Tensor, mean: Tensor, change: Tensor, dt: float) -> Tensor:
    """The labels after a step over which the signal has this mean and this linear change."""
    halfway = flow.advance(spinors, mean - change / 3, dt / 2)
    return flow.advance(halfway, mean + change / 3, dt / 2)


def _pulsed(runs: Runs, flow: Flow, unitary: Tensor) -> Runs:
    psi = unitary @ runs.psi
    return runs._replace(psi=psi, signal=flow.signal(psi))


def _weighted_state(runs: Runs, flow: Flow, start: Tensor) -> Tensor:
    return flow.state(runs.psi, runs.decay, runs.log_scale - start)


def _weighted_spins(runs: Runs, flow: Flow, start: Tensor) -> Tensor:
    return flow.bath_spins(runs.spinors, runs.psi, runs.decay, runs.log_scale - start)
