"""The conditional readout: the system's state, given an unsharp reading of the bath."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from spinqsd_tn.dynamics.flow import Flow
from spinqsd_tn.dynamics.stepper import JumpStepper, Step
from spinqsd_tn.kernels.einsum import contract
from spinqsd_tn.methods.hierarchy.control import lowering
from spinqsd_tn.methods.hierarchy.sites import Grouping
from spinqsd_tn.methods.hierarchy.sweeps import Chain, Sweeps
from spinqsd_tn.methods.hierarchy.trajectories import prediction
from spinqsd_tn.mps import measure
from spinqsd_tn.mps.state import State
from spinqsd_tn.spin.rotations import orthogonal


class _Runs(NamedTuple):
    decay: Tensor  # ∫⟨κ⟩ dt
    signal: Tensor  # (B, M + 1), as in `Flow`
    slope: Tensor  # of the signal, over the last step
    missed: Tensor  # the integral of the signal that the frame has yet to follow


class _Flight(NamedTuple):
    chain: Chain
    runs: _Runs
    last_dt: float  # the step over which the slope was measured


class Conditional(JumpStepper[_Flight]):
    """ρ_n = tr_E |Φ⟩⟨Φ| / ‖Φ‖², Eq. (24) of the theory. The chain's frame is the label itself."""

    def __init__(self, sweeps: Sweeps, chain: Chain) -> None:
        backend, runner, s = sweeps.backend, sweeps.runner, sweeps.level_weight
        self.sweeps, self._dimension = sweeps, sweeps.problem.model.dimension
        self._operators = runner.share(Flow.of(sweeps.problem, "conditional", backend).operators)
        self._offset = backend.real(sweeps.sites.offset)
        self._stretch = backend.real([(s + 1 / s) / 2, (s + 1 / s) / 2, 1])  # of Eq. (26)
        runs = runner.call(_first_reading, _centre(chain), self._operators, self._dimension)
        super().__init__(_Flight(chain, runs, 0.0), backend, runner)

    def prepare(self, steps: Sequence[Step]) -> None:
        self.sweeps.prepare(steps)

    def step(self, step: Step) -> None:
        t, dt = step.t, step.dt
        (chain, runs, last_dt), call = self.state, self.runner.call
        reach, curvature = prediction(dt, last_dt)
        mean = call(_frame_mean, runs, reach, 1 / dt, self._offset)
        chain = self.sweeps.step(chain, t, dt, mean)
        signal = call(_signal, _centre(chain), self._operators, self._dimension)
        self.state = _Flight(chain, call(_corrected, runs, signal, dt, reach, curvature), dt)

    def apply(self, unitary: np.ndarray) -> None:
        chain = self.sweeps.pulsed(self.state.chain, self.backend.complex(unitary))
        signal = self.runner.call(_signal, _centre(chain), self._operators, self._dimension)
        self.state = _Flight(chain, self.state.runs._replace(signal=signal), 0.0)

    def jump(self, matrices: Tensor, whole: bool) -> None:
        (chain, runs, last_dt), runner = self.state, self.runner
        chain = self.sweeps.jumped(chain, runner.place(matrices), whole)
        signal = runner.call(_signal, _centre(chain), self._operators, self._dimension)
        self.state = _Flight(chain, runs._replace(signal=signal), 0.0 if whole else last_dt)

    def restart(self) -> None:
        self.state = _Flight(self.state.chain._replace(steps=0), self.state.runs, 0.0)

    def read(self, quantity: str) -> Tensor:
        chain, decay = self.state.chain, self.state.runs.decay
        if quantity == "states":
            return self.runner.read(_states, _centre(chain), decay, self._dimension)
        if quantity == "bath_spins":
            shared = self.sweeps.sites.grouping, self._stretch
            return self.runner.read(_spin_means, chain.mps, chain.rotation, decay, *shared)
        return self.sweeps.diagnostic(chain, quantity)


class WithSources(Conditional):
    """It also reads the `"sources"` of `Controlled`."""

    def __init__(self, sweeps: Sweeps, chain: Chain) -> None:
        super().__init__(sweeps, chain)
        even, odd = ((1 / sweeps.level_weight + sign * sweeps.level_weight) / 2 for sign in (1, -1))
        gauge = [[even, 1j * odd, 0], [-1j * odd, even, 0], [0, 0, 1]]  # diag(sᵏ) J diag(s⁻ᵏ)
        arrays = lowering(sweeps.problem), gauge
        self._lowering = self.runner.share(tuple(map(self.backend.complex, arrays)))

    def read(self, quantity: str) -> Tensor:
        if quantity != "sources":
            return super().read(quantity)
        (chain, runs, _), d = self.state, self._dimension
        shared = *self._lowering, self.sweeps.sites.grouping, d
        return self.runner.read(_sources, chain.mps, chain.rotation, runs.decay, *shared)


def _sources(
    state: State, rotation: Tensor, decay: Tensor, v: Tensor, gauge: Tensor, own: Grouping, d: int
) -> Tensor:
    if own.families:
        in_gauge = contract("nab,rnbc,ce->rnae", v, orthogonal(rotation), gauge)
        sums = measure.centre_sums(state, own.sums(in_gauge), d)
    else:
        sums = state.centre.new_zeros(rotation.shape[0], v.shape[1], d, d)
    both = torch.cat([measure.centre_density(state, d)[:, None], sums], 1)
    return both * (-decay).exp()[:, None, None, None]


def _centre(chain: Chain) -> State:
    return chain.mps._replace(arms=([], []))


def _signal(state: State, operators: Tensor, dimension: int) -> Tensor:
    return (measure.centre_density(state, dimension).flatten(1) @ operators).real


def _first_reading(state: State, operators: Tensor, dimension: int) -> _Runs:
    signal = _signal(state, operators, dimension)
    zero = torch.zeros_like(signal)
    return _Runs(torch.zeros_like(state.log_norm), signal, zero, zero)


def _frame_mean(runs: _Runs, reach: float, rate: float, offset: Tensor) -> Tensor:
    """ℓ of Eq. (27)."""
    return (runs.signal + runs.slope * reach / 2 + runs.missed * rate)[:, :-1] - offset


def _corrected(runs: _Runs, signal: Tensor, dt: float, reach: float, curvature: float) -> _Runs:
    """After a step, over which the signal was predicted to change by slope × `reach`."""
    actual = signal - runs.signal
    surprise = actual - runs.slope * reach
    mean = (runs.signal + signal) / 2 - surprise * curvature  # Eq. (20)
    missed = (mean - runs.signal - runs.slope * reach / 2) * dt
    return _Runs(runs.decay + dt * mean[:, -1], signal, actual / dt, missed)


def _states(state: State, decay: Tensor, dimension: int) -> Tensor:
    return measure.centre_density(state, dimension) * (-decay).exp()[:, None, None]


def _spin_means(
    state: State, rotation: Tensor, decay: Tensor, grouping: Grouping, stretch: Tensor
) -> Tensor:
    means = grouping.spin_means(measure.site_densities(state), state.log_norm) * stretch
    return (orthogonal(rotation) * means[..., None, :]).sum(-1) * (-decay).exp()[:, None, None]
