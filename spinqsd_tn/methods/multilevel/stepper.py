"""A batch whose trajectories reach different levels."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from spinqsd_tn.dynamics.stepper import Step, Stepper
from spinqsd_tn.kernels.backend import Backend
from spinqsd_tn.methods.plan import Plan, Stepping
from spinqsd_tn.model.bath_readings import BATH_TERMS
from spinqsd_tn.spin.labels import LEVEL, Labels, uniforms


def may_be_a_level(plan: Plan) -> bool:
    """Whether it can take its steps beside other plans."""
    steps = isinstance(plan.solver, Stepping) and plan.solver.outputs != "dense"
    return steps and not plan.execution.on_host


def stepping(level: Plan) -> Stepping:
    assert isinstance(level.solver, Stepping)
    return level.solver


def merged_steps(level: Plan, last: Plan) -> int:
    """How many steps of the last level make one of this level."""
    return max(math.floor(stepping(level).dt / stepping(last).dt + 1e-6), 1)


class _Level(NamedTuple):
    """The trajectories of a batch that reach one level."""

    stepper: Stepper
    rows: Tensor
    weights: Tensor  # of each of those trajectories in Eq. (29) of the theory
    dt: float
    merged: int


class _Lag(NamedTuple):
    """The steps that a level has yet to take as one."""

    steps: int = 0
    start: float = 0.0
    length: float = 0.0

    def after(self, step: Step) -> "_Lag":
        return _Lag(self.steps + 1, self.start if self.steps else step.t, self.length + step.dt)

    def due(self, level: _Level, wholly: bool) -> tuple[list[Step], "_Lag"]:
        """The level's own steps that it takes now, and what is then left."""
        if self.steps < (1 if wholly else level.merged):
            return [], self
        parts = max(math.ceil(self.length / level.dt - 1e-6), 1)
        starts = (self.start + part * self.length / parts for part in range(parts))
        return [Step(t, self.length / parts, wholly) for t in starts], _Lag()


class Levels(Stepper[tuple[_Lag, ...]]):
    """The steps are the last level's. Another level joins or splits them to suit its own dt."""

    def __init__(
        self,
        plans: list[Plan],
        shares: Sequence[float],
        lower_dtype: str | None,
        labels: Labels | None,
        backend: Backend,
    ) -> None:
        assert labels is not None
        chances = np.array([*shares, 1])
        reached = uniforms(labels.seed, labels.numbers, range(1), LEVEL)[0] < chances
        reached[:, -1] = False  # beyond the last level
        weights, last = -np.diff(reached / chances), plans[-1]
        double = replace(backend, dtype=torch.complex128)
        self._levels, self._count = [], len(labels.numbers)
        self._last_is_reached = bool(reached[:, -2].any())
        for k, plan in enumerate(plans):
            if not len(rows := np.flatnonzero(reached[:, k])):
                continue
            solver, dtype = stepping(plan), None if plan is last else lower_dtype
            stepper = solver.start(labels.of_rows(rows), _backend_of(plan, backend, dtype))
            places = backend.index(rows), double.real(weights[rows, k])
            self._levels.append(_Level(stepper, *places, solver.dt, merged_steps(plan, last)))
        self.inner = [level.stepper for level in self._levels]
        super().__init__((_Lag(),) * len(self._levels), backend)

    def prepare(self, steps: Sequence[Step]) -> None:
        for level, lag in zip(self._levels, self.state, strict=True):
            coming = []
            for step in steps:
                due, lag = lag.after(step).due(level, step.stops)
                coming += due
            level.stepper.prepare(coming)

    def step(self, step: Step) -> None:
        self.state = tuple(lag.after(step) for lag in self.state)
        self._catch_up(wholly=False)

    def apply(self, unitary: np.ndarray) -> None:
        self._catch_up(wholly=True)
        for stepper in self.inner:
            stepper.apply(unitary)

    def restart(self) -> None:
        self._catch_up(wholly=True)
        super().restart()

    def read(self, quantity: str) -> Tensor:
        self._catch_up(wholly=True)
        if quantity not in ("states", "bath_spins", BATH_TERMS):
            return self._diagnostic(quantity)
        shape = (-1, 1) if quantity == BATH_TERMS else (-1, 1, 1)
        total, *corrections = (  # in double precision
            level.stepper.read(quantity) * level.weights.view(shape) for level in self._levels
        )
        for level, terms in zip(self._levels[1:], corrections, strict=True):
            total = total.index_add(0, level.rows, terms)
        return total

    def _catch_up(self, wholly: bool) -> None:
        lags = []
        for level, lag in zip(self._levels, self.state, strict=True):
            steps, left = lag.due(level, wholly)
            for step in steps:
                level.stepper.step(step)
            lags.append(left)
        self.state = tuple(lags)

    def _diagnostic(self, name: str) -> Tensor:
        """That of the last level, and NaN for the trajectories that do not reach it."""
        values = self._levels[0].weights.new_full((self._count,), math.nan)
        if self._last_is_reached:
            last = self._levels[-1]
            values[last.rows] = last.stepper.read(name).to(values.dtype)
        return values


def _backend_of(level: Plan, backend: Backend, dtype: str | None) -> Backend:
    dtype = "complex128" if level.execution.always_double else dtype
    return replace(
        backend,
        dtype=getattr(torch, dtype) if dtype else backend.dtype,
        compiled=backend.compiled and level.execution.compiles,
    )
