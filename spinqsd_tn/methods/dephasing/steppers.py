"""Ψ as one product state of the bath for each eigenspace."""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from spinqsd_tn.dynamics.bath_terms import VectorTerms
from spinqsd_tn.dynamics.flow import HALF_STEPS, Flow, initial_log_norm
from spinqsd_tn.dynamics.generator import half_step_factors, propagator
from spinqsd_tn.dynamics.modulation import Modulation, stage_factors
from spinqsd_tn.dynamics.runners import torch_runner
from spinqsd_tn.dynamics.stepper import Step, Stepper
from spinqsd_tn.dynamics.steps import StepTable, cached_by_step
from spinqsd_tn.kernels.backend import Backend
from spinqsd_tn.methods.dephasing.eigenspaces import eigenspaces
from spinqsd_tn.methods.dephasing.modes import Displacements, ModeStep
from spinqsd_tn.model.bath_readings import BATH_TERMS, term_operators
from spinqsd_tn.model.problem import Problem
from spinqsd_tn.mps.linalg import squares
from spinqsd_tn.spin.labels import Labels, spinor_of
from spinqsd_tn.spin.operators import MODE_TWO_J
from spinqsd_tn.spin.rotations import direction, rotate, turn, unit
from spinqsd_tn.spin.thermal import moments, occupation

_LONGEST_LAG = 2**10  # steps, times the entries of H


class Branches(NamedTuple):
    """Ψ = Σ_s amplitudes[s] ⊗ |kets[s]⟩ over the S spaces."""

    amplitudes: Tensor  # (S, d, r)
    kets: Tensor  # (B or 1, S, N, 2)
    moved: bool  # whether the kets may differ between the spaces
    modes: Displacements | None = None

    def advanced(self, system: Tensor, turns: "Turns") -> "Branches":
        return self.with_bath_turned(turns)._replace(amplitudes=system @ self.amplitudes)

    def with_bath_turned(self, turns: "Turns") -> "Branches":
        modes = self.modes and turns.modes and self.modes.advanced(turns.modes)
        return Branches(self.amplitudes, unit(rotate(turns.spins, self.kets)), True, modes)


class Turns(NamedTuple):
    """What a step does to the bath in each space."""

    spins: Tensor  # (S, N, 2)
    modes: ModeStep | None


class Branching:
    """How `Branches` change."""

    def __init__(self, problem: Problem, backend: Backend) -> None:
        self.problem, self.backend, self.spaces = problem, backend, eigenspaces(problem)
        self._projectors = backend.complex(self.spaces.parts(np.eye(problem.model.dimension)))
        self.modulated = bool(problem.modulated.any())
        self._steady_turns = cached_by_step(self._build_turns, problem)
        self._angles = StepTable(partial(_half_step_angles, problem), backend)
        self._propagators = StepTable(partial(propagator, problem.model), backend)

    def start(self, initial: np.ndarray) -> Branches:
        kets = self.backend.complex(initial)[:, None].repeat(1, len(self.spaces.values), 1, 1)
        return Branches(self.backend.complex(self.spaces.parts(self.problem.state)), kets, False)

    def prepare(self, steps: Sequence[tuple[float, float]]) -> None:
        self._propagators.prepare(steps)
        if self.modulated:
            self._angles.prepare(steps)
        for dt in () if self.modulated else {dt for _, dt in steps}:
            self._steady_turns(dt)

    def turns(self, t: float, dt: float) -> Turns:
        if not self.modulated:
            return self._steady_turns(dt)
        first, second = turn(self._angles(t, dt)[1].real.contiguous())
        return Turns(rotate(second, first), None)

    def factors(self, t: float, dt: float, steps: int = 1) -> tuple[Tensor, Turns]:
        """For `Branches.advanced`, over this many steps."""
        if steps == 1:
            return self._propagators(t, dt)[1], self.turns(t, dt)
        system = propagator(self.problem.model, t, dt, steps)
        return self.backend.complex(system), self.turns(t, steps * dt)

    def pulsed(self, branches: Branches, unitary: np.ndarray) -> Branches:
        amplitudes = self.backend.complex(unitary) @ branches.amplitudes
        if not branches.moved:
            return branches._replace(amplitudes=self._projectors @ amplitudes.sum(0))
        if (image := self.spaces.permutation(unitary)) is None:  # at the last time
            return branches._replace(amplitudes=amplitudes)
        source = self.backend.index(np.argsort(image))
        modes = branches.modes and Displacements(*(x[source] for x in branches.modes))
        return Branches(amplitudes[source], branches.kets[:, source], True, modes)

    def _build_turns(self, dt: float) -> Turns:
        knight = (self.spaces.values @ self.problem.channels[1]).swapaxes(0, 1)  # (S, N, 3)
        problem, bath = self.problem, self.problem.model.bath
        modes = (
            ModeStep.of(problem, self.spaces.values, dt, self.backend) if len(bath._modes) else None
        )
        return Turns(turn(self.backend.real((bath.field + knight) * dt)), modes)


def _half_step_angles(problem: Problem, t: float, dt: float) -> np.ndarray:
    """By which each spin turns in each space, (2, S, N, 3)."""
    values = half_step_factors(problem, t, dt)[:, None] * eigenspaces(problem).values
    knight = np.einsum("hsa,nab->hsnb", values, problem.channels[1])
    return np.asarray((problem.model.bath.field + knight) * dt / 2)


class _SpaceTerms:
    """The bath's terms, for operators on the system that join no two spaces."""

    def __init__(self, problem: Problem, backend: Backend) -> None:
        bath = problem.model.bath
        lengths = moments(bath.exponent, bath.two_j).mean
        # A mode keeps the spinor "up", and its displacement is added to that.
        lengths[bath._modes] = bath.j[bath._modes]
        self._spins, self._upright = VectorTerms(problem, lengths, backend), backend.complex([1, 0])
        self._modes = backend.index(bath._modes)
        weights = term_operators(problem).weights[:, bath._modes]
        self._thermal = backend.real(-weights[..., 2] @ occupation(bath.exponent[bath._modes]))
        self._weights = (
            backend.real(weights[..., 0].T * MODE_TWO_J**0.5),
            backend.real(weights[..., 2].T),
        )

    def read(self, branches: Branches) -> Tensor:
        amplitudes, kets, _, modes = branches
        states, spinors = amplitudes @ amplitudes.mH, kets[0].clone()
        spinors[:, self._modes] = self._upright
        values = self._spins.read(spinors, states)
        if modes:
            sums = modes.alpha.real @ self._weights[0] - squares(modes.alpha) @ self._weights[1]
            values = values + (sums + self._thermal) * self._spins.of_system(states[:, None])
        return values.sum(0)[None]


class _Lagging(NamedTuple):
    """On a CPU, even steps are noted, and taken together when needed: that is far fewer calls."""

    branches: Branches
    lag_steps: int = 0
    lag_dt: float = 0.0
    lag_start: float = 0.0


class DephasingTrace(Stepper[_Lagging]):
    def __init__(self, problem: Problem, backend: Backend) -> None:
        self.bath, self.branching, self.kinds = problem.model.bath, Branching(problem, backend), []
        for two_j in np.setdiff1d(self.bath.two_j, [MODE_TWO_J]).tolist():
            spins = np.flatnonzero(self.bath.two_j == two_j)
            ratio = backend.real(np.exp(-self.bath.exponent[spins]))
            self.kinds.append((two_j, backend.index(spins), ratio))
        self._lengths = backend.real(moments(self.bath.exponent, self.bath.two_j)[0])
        self._terms = _SpaceTerms(problem, backend) if problem.observables.bath_terms else None
        branches = self.branching.start(spinor_of(self.bath.axis)[None])
        if len(modes := self.bath._modes):
            self._noise = backend.real(occupation(self.bath.exponent[modes]) + 0.5)
            rest = np.zeros((len(branches.amplitudes), len(modes)))
            branches = branches._replace(
                modes=Displacements(backend.complex(rest), backend.real(rest[:, 0]))
            )
        super().__init__(_Lagging(branches), backend, torch_runner(backend))

    def prepare(self, steps: Sequence[Step]) -> None:
        self.branching.prepare([step[:2] for step in steps])

    def step(self, step: Step) -> None:
        t, dt = step.t, step.dt
        branches, steps, last_dt, start = self.state
        if not self.backend.on_cpu or self.branching.modulated:
            factors = self.branching.factors(t, dt)
            self.state = _Lagging(self.runner.call(Branches.advanced, self.caught_up(), *factors))
        elif dt == last_dt and steps * self.branching.problem.model.static.size < _LONGEST_LAG:
            self.state = _Lagging(branches, steps + 1, dt, start)
        else:
            self.state = _Lagging(self.caught_up(), 1, dt, t)

    def apply(self, unitary: np.ndarray) -> None:
        self.state = _Lagging(self.branching.pulsed(self.caught_up(), unitary))

    def read(self, quantity: str) -> Tensor:
        amplitudes, kets, _, modes = self.caught_up()
        if quantity == "bath_spins":
            weights = squares(amplitudes).sum((1, 2))
            return (direction(kets) * weights[:, None, None]).sum(1) * self._lengths[:, None]
        if quantity == BATH_TERMS and self._terms:
            return self._terms.read(self.state.branches)
        rho = (amplitudes @ amplitudes.mH).sum(0)
        for s in range(1, len(amplitudes)):
            factors = self._decoherence((kets[0, :s] * kets[0, s].conj()).sum(-1))
            factors = factors * modes.decoherence(s, self._noise) if modes else factors
            coherence = (factors[:, None, None] * amplitudes[:s]).sum(0) @ amplitudes[s].mH
            rho = rho + coherence + coherence.mH
        return rho[None]

    def caught_up(self) -> Branches:
        branches, steps, dt, start = self.state
        if steps:
            self.state = _Lagging(branches.advanced(*self.branching.factors(start, dt, steps)))
        return self.state.branches

    def _decoherence(self, overlaps: Tensor) -> Tensor:
        """Π_λ tr(R ρ_λ), from the element ⟨e|R|e⟩ of each spin's relative rotation.

        With q = exp(−h), the trace is the character of the 2 × 2 matrix R diag(1, q), which
        obeys Chebyshev's recurrence in 2j.
        """
        product = overlaps.new_ones(len(overlaps))
        for two_j, spins, q in self.kinds:
            element = overlaps[:, spins]
            trace = element + q * element.conj()
            before, character, norm = torch.ones_like(trace), trace, 1 + q
            for _ in range(1, two_j):
                before, character, norm = character, trace * character - q * before, 1 + q * norm
            product = product * (character / norm).prod(1)
        return product


class _Trajectories(NamedTuple):
    branches: Branches
    spinors: Tensor  # (B, N, 2), of the labels
    decay: Tensor  # ∫⟨κ⟩ dt


class DephasingTrajectories(Stepper[_Trajectories]):
    def __init__(self, problem: Problem, readout: str, labels: Labels, backend: Backend) -> None:
        bath, self.branching = problem.model.bath, Branching(problem, backend)
        start = backend.real(initial_log_norm(problem, labels))
        self._reader = _Reader(Flow.of(problem, readout, backend), backend.real(bath.two_j), start)
        branches = self.branching.start(labels.initial[: 1 if bath.is_pure else None])
        self._modulation = Modulation(problem, backend, stage_factors)
        self._terms = VectorTerms.of_labels(problem, None, backend)
        state = _Trajectories(branches, backend.complex(labels.spinors), torch.zeros_like(start))
        super().__init__(state, backend, torch_runner(backend))

    def prepare(self, steps: Sequence[Step]) -> None:
        self._modulation.prepare(steps)
        self.branching.prepare([(x, dt / 2) for t, dt, *_ in steps for x in (t, t + dt / 2)])

    def step(self, step: Step) -> None:
        t, dt = step.t, step.dt
        halves = [self.branching.factors(start, dt / 2) for start in (t, t + dt / 2)]
        arguments = self.state, halves, dt, self._modulation(step)
        self.state = self.runner.call(_Reader.stepped, self._reader, *arguments)

    def apply(self, unitary: np.ndarray) -> None:
        branches = self.branching.pulsed(self.state.branches, unitary)
        self.state = self.state._replace(branches=branches)

    def read(self, quantity: str) -> Tensor:
        if quantity == BATH_TERMS and self._terms:
            return self._terms.read(self.state.spinors, self.read("states"))
        return self.runner.read(_Reader.read, self._reader, quantity, self.state)


class _Reader(NamedTuple):
    """ψ = ⟨n|Ψ⟩, and the flow that it drives."""

    flow: Flow
    two_j: Tensor
    start: Tensor  # ln |ψ(0)|

    def stepped(
        self,
        state: _Trajectories,
        halves: list[tuple[Tensor, Turns]],
        dt: float,
        modulation: Tensor | None,
    ) -> _Trajectories:
        path = [state.branches]
        for factors in halves:
            path.append(path[-1].advanced(*factors))

        def signal(stage: int, spinors: Tensor) -> Tensor:
            return self.flow.signal(self._overlap(path[HALF_STEPS[stage]], spinors)[0])

        spinors, decay = self.flow.follow(state.spinors, signal, dt, modulation)
        return _Trajectories(path[-1], spinors, state.decay + decay)

    def read(self, quantity: str, state: _Trajectories) -> Tensor:
        psi, log_scale = self._overlap(state.branches, state.spinors)
        return self.flow.read(quantity, state.spinors, psi, state.decay, log_scale)

    def _overlap(self, branches: Branches, spinors: Tensor) -> tuple[Tensor, Tensor]:
        """ψ (B, d, r) divided by some scale, and the logarithm (B,) of that scale over |ψ(0)|."""
        amplitudes, kets, *_ = branches
        # In logarithms throughout: a product over many spins underflows, and an empty branch
        # must not set the scale.
        overlaps = (kets * spinors[:, None].conj()).sum(-1)  # (B, S, N)
        sizes = squares(amplitudes).sum((1, 2)).sqrt()
        logs = squares(overlaps).log() @ self.two_j / 2 + sizes.log()
        largest = logs.amax(1)
        factors = torch.polar((logs - largest[:, None]).exp(), overlaps.angle() @ self.two_j)
        shapes = amplitudes / sizes.clamp_min(torch.finfo(sizes.dtype).tiny)[:, None, None]
        return (factors @ shapes.flatten(1)).view(-1, *shapes.shape[1:]), largest - self.start
