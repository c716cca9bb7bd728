"""The factors f_a(t) of the channels during a step, for the equations of trajectories."""

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np
from torch import Tensor

from spinqsd_tn.dynamics.generator import half_step_factors
from spinqsd_tn.dynamics.stepper import Step
from spinqsd_tn.dynamics.steps import StepTable
from spinqsd_tn.kernels.backend import Backend
from spinqsd_tn.model.problem import Problem

INSIDE = 1e-7, 0.5, 1 - 1e-7  # a step's start, middle and end, on the right side of a drive's jump


def mean_factors(problem: Problem, t: float, dt: float) -> np.ndarray:
    """Over a step, (M,)."""
    return np.asarray(half_step_factors(problem, t, dt).mean(0))


def stage_factors(problem: Problem, t: float, dt: float) -> np.ndarray:
    """At the times `INSIDE` a step, (3, M)."""
    return problem.modulation(t + dt * np.array(INSIDE))


class Modulation:
    """Gives factors (..., M + 1) for a signal, whose last is that of ⟨κ⟩. None if all are 1."""

    def __init__(
        self,
        problem: Problem,
        backend: Backend,
        factors: Callable[[Problem, float, float], np.ndarray],
    ) -> None:
        table = StepTable(partial(_with_loss, factors, problem), backend)
        self._table = table if problem.modulated.any() else None

    def prepare(self, steps: Sequence[Step]) -> None:
        if self._table:
            self._table.prepare(step[:2] for step in steps)

    def __call__(self, step: Step) -> Tensor | None:
        return self._table(step.t, step.dt)[1].real.contiguous() if self._table else None


def _with_loss(
    factors: Callable[[Problem, float, float], np.ndarray], problem: Problem, t: float, dt: float
) -> np.ndarray:
    values = factors(problem, t, dt)
    return np.concatenate([values, np.ones((*values.shape[:-1], 1))], -1)
