"""Reading a chain: by its trace, or as trajectories along the flow of their labels."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from spinqsd_tn.dynamics.flow import Flow, initial_log_norm
from spinqsd_tn.dynamics.runners import runner_for
from spinqsd_tn.dynamics.stepper import JumpStepper, Step
from spinqsd_tn.methods.hierarchy.frame import Frame
from spinqsd_tn.methods.hierarchy.sites import Grouping
from spinqsd_tn.methods.hierarchy.sweeps import Chain, Sweeps
from spinqsd_tn.mps import measure
from spinqsd_tn.mps.state import State
from spinqsd_tn.spin.labels import Labels
from spinqsd_tn.spin.rotations import orthogonal, unit


class ChainTrace(JumpStepper[Chain]):
    def __init__(self, sweeps: Sweeps, chain: Chain) -> None:
        super().__init__(chain, sweeps.backend, sweeps.runner)
        self.sweeps = sweeps

    def prepare(self, steps: Sequence[Step]) -> None:
        self.sweeps.prepare(steps)

    def step(self, step: Step) -> None:
        self.state = self.sweeps.step(self.state, step.t, step.dt, None)

    def apply(self, unitary: np.ndarray) -> None:
        self.state = self.sweeps.pulsed(self.state, self.backend.complex(unitary))

    def before_jump(self, whole: bool) -> Tensor:
        """The lead stays on over a step's own jumps, which changes only their second order."""
        self.state = self.sweeps.without_lead(self.state) if whole else self.state
        centre = self.state.mps._replace(arms=([], []))
        return self.runner.read(density, centre, self.sweeps.problem.model.dimension, False)

    def jump(self, matrices: Tensor, whole: bool) -> None:
        self.state = self.sweeps.jumped(self.state, self.runner.place(matrices), whole)

    def restart(self) -> None:
        self.state = self.state._replace(steps=0)

    def read(self, quantity: str) -> Tensor:
        sweeps, chain, model = self.sweeps, self.state, self.sweeps.problem.model
        lossy = model.loss is not None
        if quantity == "states":
            centre = sweeps.readable(chain)._replace(arms=([], []))
            return self.runner.read(density, centre, model.dimension, lossy)
        if quantity == "bath_spins":
            whole = sweeps.readable(chain), chain.rotation, sweeps.sites.grouping
            return self.runner.read(_spin_means, *whole, lossy)
        return sweeps.diagnostic(chain, quantity)


def density(state: State, dimension: int, lossy: bool) -> Tensor:
    return _surviving(measure.centre_density(state, dimension), state, lossy)


def _spin_means(state: State, rotation: Tensor, grouping: Grouping, lossy: bool) -> Tensor:
    means = grouping.spin_means(measure.site_densities(state), state.log_norm)  # in the frame
    return _surviving((orthogonal(rotation) * means[..., None, :]).sum(-1), state, lossy)


def _surviving(values: Tensor, state: State, lossy: bool) -> Tensor:
    """Times the trace of ρ. Without loss, whatever the norm has drifted by is a numerical error."""
    return values * (2 * state.log_norm).exp()[:, None, None] if lossy else values


class _Runs(NamedTuple):
    """What trajectories hold besides their chain."""

    spinors: Tensor  # (B, N, 2), of the labels
    decay: Tensor  # ∫⟨κ⟩ dt
    signal: Tensor
    slope: Tensor  # of the signal, over the last step
    psi: Tensor
    log_scale: Tensor  # of all that was divided out of ψ


class _Flight(NamedTuple):
    chain: Chain
    runs: _Runs
    last_dt: float  # the step over which the slope was measured


class _Overlap(NamedTuple):
    state: State
    frame: Frame
    grouping: Grouping
    shape: tuple[int, ...]  # of ψ

    def at(self, spinors: Tensor) -> tuple[Tensor, Tensor]:
        bras = self.grouping.vectors(self.frame.bra(spinors))
        psi, log_scale = measure.overlap(self.state, bras, spinors.shape[0])
        return psi.view(-1, *self.shape), log_scale


class Trajectories(JumpStepper[_Flight]):
    """ψ = ⟨n(t)|Ψ⟩, read once a step at predicted labels, which are then corrected.

    These are Eqs. (19) and (20) of the theory. With `shared`, one chain serves all runs.
    """

    def __init__(
        self, sweeps: Sweeps, chain: Chain, shared: bool, readout: str, labels: Labels
    ) -> None:
        backend, problem, runner = sweeps.backend, sweeps.problem, sweeps.runner
        self.sweeps, self.count = sweeps, len(labels.numbers)
        if shared and runner.compiled and self.count > 1:
            runner = runner_for(backend, self.count)
        self.flow = runner.share(Flow.of(problem, readout, backend))
        self._offset = backend.real(sweeps.sites.offset)
        start = backend.complex(labels.spinors), backend.real(initial_log_norm(problem, labels))
        spinors, self._start = runner.place(start)
        runs = runner.call(_first_reading, self._overlap(chain), self.flow, spinors)
        super().__init__(_Flight(chain, runs, 0.0), backend, runner)

    def prepare(self, steps: Sequence[Step]) -> None:
        self.sweeps.prepare(steps)

    def step(self, step: Step) -> None:
        t, dt = step.t, step.dt
        (chain, runs, last_dt), call = self.state, self.runner.call
        reach, curvature = prediction(dt, last_dt)
        mean = call(_frame_mean, runs, reach, self._offset) if self.sweeps.gauged else None
        chain = self.sweeps.step(chain, t, dt, mean)
        runs = call(_corrected, runs, self._overlap(chain), self.flow, dt, reach, curvature)
        self.state = _Flight(chain, runs, dt)

    def apply(self, unitary: np.ndarray) -> None:
        matrix = self.backend.complex(unitary)
        runs = self.runner.call(_pulsed, self.state.runs, self.flow, matrix)
        self.state = _Flight(self.sweeps.pulsed(self.state.chain, matrix), runs, 0.0)

    def jump(self, matrices: Tensor, whole: bool) -> None:
        (chain, runs, last_dt), own = self.state, self.runner.place(matrices)
        runs = self.runner.call(_pulsed, runs, self.flow, own)
        self.state = _Flight(self.sweeps.jumped(chain, own, whole), runs, 0.0 if whole else last_dt)

    def restart(self) -> None:
        self.state = _Flight(self.state.chain._replace(steps=0), self.state.runs, 0.0)

    def read(self, quantity: str) -> Tensor:
        if quantity in ("states", "bath_spins"):
            return self.runner.read(_reading, quantity, self.state.runs, self.flow, self._start)
        return self.sweeps.diagnostic(self.state.chain, quantity).expand(self.count)

    def _overlap(self, chain: Chain) -> _Overlap:
        sweeps = self.sweeps
        frame = sweeps.frame(chain.rotation)
        return _Overlap(chain.mps, frame, sweeps.sites.grouping, sweeps.problem.state.shape)


def prediction(dt: float, last_dt: float) -> tuple[float, float]:
    """The time over which the signal's slope is followed, and the factor in Eq. (20)."""
    known = dt <= 4 * last_dt  # the slope over a much shorter step is mostly truncation noise
    return dt * known, known * dt / (dt + last_dt) / 6


def _first_reading(overlap: _Overlap, flow: Flow, spinors: Tensor) -> _Runs:
    psi, log_scale = overlap.at(spinors)
    signal, decay = flow.signal(psi), torch.zeros_like(log_scale)
    return _Runs(spinors, decay, signal, torch.zeros_like(signal), psi, log_scale)


def _frame_mean(runs: _Runs, reach: float, offset: Tensor) -> Tensor:
    return (runs.signal + runs.slope * reach / 2)[:, :-1] - offset


def _corrected(
    runs: _Runs, overlap: _Overlap, flow: Flow, dt: float, reach: float, curvature: float
) -> _Runs:
    """After a step, over which the signal was predicted to change by slope × `reach`."""
    change = runs.slope * reach
    psi, log_scale = overlap.at(flow.moved(runs.spinors, runs.signal + change / 2, change, dt))
    signal = flow.signal(psi)
    actual = signal - runs.signal
    mean = (runs.signal + signal) / 2 - (actual - change) * curvature
    spinors = unit(flow.moved(runs.spinors, mean, actual, dt))
    return _Runs(spinors, runs.decay + dt * mean[:, -1], signal, actual / dt, psi, log_scale)


def _pulsed(runs: _Runs, flow: Flow, unitary: Tensor) -> _Runs:
    psi = unitary @ runs.psi
    return runs._replace(psi=psi, signal=flow.signal(psi))


def _reading(quantity: str, runs: _Runs, flow: Flow, start: Tensor) -> Tensor:
    return flow.read(quantity, runs.spinors, runs.psi, runs.decay, runs.log_scale - start)
