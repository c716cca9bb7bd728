"""Steps of H_S(t) + V by TDVP, for any bath whose V is Σ_a L_a ⊗ Σ_sites B_a."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Protocol

import numpy as np
from torch import Tensor

from spinqsd_tn.dynamics.generator import generator, half_step_generators
from spinqsd_tn.dynamics.stepper import Step
from spinqsd_tn.dynamics.steps import StepTable
from spinqsd_tn.kernels.backend import Backend
from spinqsd_tn.kernels.marks import compared_by
from spinqsd_tn.kernels.runner import Runner
from spinqsd_tn.model.problem import Problem
from spinqsd_tn.mps import opening, tdvp
from spinqsd_tn.mps.linalg import norms
from spinqsd_tn.mps.measure import invariants
from spinqsd_tn.mps.state import State
from spinqsd_tn.mps.taylor import SweepSeries

_REOPEN_EVERY = 8  # steps, where H_S varies: it may set in while the bonds are idle


class Coupling(Protocol):
    """V during one step. It is an argument of `Runner.call`."""

    def system(self) -> list[Tensor]:
        """`Star.couplings`."""

    def sites(self) -> list[Tensor]:
        """`Star.sites`."""


class TdvpSteps:
    """`shift(t)` is added to H_S(t)."""

    def __init__(
        self,
        problem: Problem,
        backend: Backend,
        runner: Runner,
        shift: Callable[[float], np.ndarray] | None = None,
    ) -> None:
        self.problem, self.backend, self.runner = problem, backend, runner
        self._varies = bool(problem.model.drives or shift)
        self._constant = self.on_centre(generator(problem.model, problem.times[0]))
        self._halves = StepTable(partial(_half_steps, problem, shift), backend)

    def on_centre(self, operator: np.ndarray) -> Tensor:
        return self.backend.complex(_on_centre(operator, self.problem))

    def prepare(self, steps: Sequence[Step]) -> None:
        if self._varies:
            self._halves.prepare(step[:2] for step in steps)

    def opened(self, state: State, coupling: Coupling) -> State:
        return self.runner.call(_opened, state, coupling)

    def step(
        self,
        state: State,
        done: int,
        t: float,
        dt: float,
        coupling: Coupling,
        series: Callable[[float, float], SweepSeries],
    ) -> tuple[State, list[list[Tensor]]]:
        """`tdvp.step`, after `done` steps since the start or a jump. `series` is given the width of
        the spectrum of H_S, and dt.
        """
        if done == 0 or (self._varies and done % _REOPEN_EVERY == 0):
            state = self.opened(state, coupling)
        centre, width = (self._constant, self._constant), self.problem.scales.system
        if self._varies:
            halves, (first, second) = self._halves(t, dt)
            centre, rank = (first, second), self.problem.state.shape[1]
            width = 2 * max(float(np.linalg.norm(H[::rank, ::rank], 2)) for H in halves)
        return self.runner.call(stepped, state, coupling, centre, dt, series(width, dt), done % 2)


def _on_centre(operator: np.ndarray, problem: Problem) -> np.ndarray:
    """Operators (..., d, d) on the system and the ancilla of its mixed state."""
    return np.kron(operator, np.eye(problem.state.shape[1]))


def _half_steps(
    problem: Problem, shift: Callable[[float], np.ndarray] | None, t: float, dt: float
) -> np.ndarray:
    halves = np.array(half_step_generators(problem.model, t, dt))
    if shift:
        halves = halves + np.array([shift(t + dt / 4), shift(t + 3 * dt / 4)])
    return _on_centre(halves, problem)


@compared_by(lambda after: (invariants(after[0]), [norms(x) for arm in after[1] for x in arm]))
def stepped(
    state: State,
    coupling: Coupling,
    centre: tuple[Tensor, Tensor],
    dt: float,
    series: SweepSeries,
    first: int,
) -> tuple[State, list[list[Tensor]]]:
    star = tdvp.Star(centre, coupling.system(), coupling.sites())
    return tdvp.step(state, star, dt, series, first)


@compared_by(invariants)  # its faint states are too much a matter of round-off to be compared
def _opened(state: State, coupling: Coupling) -> State:
    return opening.opened(state, coupling.sites())
