"""A batch whose runs reach different levels."""

import copy
import math
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple, Self

import numpy as np
import torch
from torch import Tensor

from spinqsd_tn.dynamics.backend import Backend
from spinqsd_tn.dynamics.stepper import Step, Stepper
from spinqsd_tn.methods.base import BATH_SPINS, Axes, Engine


class Level(NamedTuple):
    """The runs of a batch that reach one level."""

    engine: Engine
    stepper: Stepper
    rows: Tensor
    weights: Tensor  # of each of those runs in Eq. (29) of the theory
    merged: int  # steps of the last level that make one of its own


class _Behind(NamedTuple):
    """The steps that a level has yet to take as one."""

    steps: int = 0
    start: float = 0.0
    length: float = 0.0

    def after(self, t: float, dt: float) -> "_Behind":
        return _Behind(self.steps + 1, self.start if self.steps else t, self.length + dt)

    def due(self, level: Level, wholly: bool) -> tuple[list[Step], "_Behind"]:
        """The level's own steps that it takes now, and what is then left."""
        if self.steps < (1 if wholly else level.merged):
            return [], self
        parts = max(math.ceil(self.length / level.engine.dt - 1e-6), 1)
        starts = (self.start + part * self.length / parts for part in range(parts))
        return [Step(t, self.length / parts, wholly) for t in starts], _Behind()


class Levels(Stepper[list[_Behind]]):
    """The steps are the last level's. Another level joins or splits them to suit its own dt."""

    def __init__(self, levels: list[Level], last: Engine, count: int, backend: Backend) -> None:
        self.levels, self._last, self._count = levels, last, count
        super().__init__([_Behind()] * len(levels), backend)

    def prepare(self, steps: Sequence[Step]) -> None:
        for level, behind in zip(self.levels, self.state, strict=True):
            own = []
            for t, dt, stops in steps:
                due, behind = behind.after(t, dt).due(level, stops)
                own += due
            level.stepper.prepare(own)

    def step(self, t: float, dt: float) -> None:
        self.state = [behind.after(t, dt) for behind in self.state]
        self._catch_up(wholly=False)

    def apply(self, unitary: np.ndarray) -> None:
        for stepper in self._steppers():
            stepper.apply(unitary)

    def restart(self) -> None:
        for stepper in self._steppers():
            stepper.restart()

    def read(self, quantity: str) -> Tensor:
        self._catch_up(wholly=True)
        if quantity != "states" and quantity not in BATH_SPINS:
            return self._diagnostic(quantity)
        total = None
        for level in self.levels:
            values = level.stepper.read(quantity)
            terms = values * level.weights[:, None, None]  # in double precision
            total = terms if total is None else total.index_add(0, level.rows, terms)
        assert total is not None
        return total

    def save(self) -> dict[str, np.ndarray]:
        saved = {"behind": np.array(self.state, float)}
        for k, level in enumerate(self.levels):
            saved |= {f"level{k}.{name}": x for name, x in level.stepper.save().items()}
        return saved

    def restore(self, saved: Mapping[str, np.ndarray]) -> None:
        self.state = [_Behind(int(n), t, x) for n, t, x in saved["behind"].tolist()]
        for k, level in enumerate(self.levels):
            own = ((name.partition("."), x) for name, x in saved.items())
            level.stepper.restore({name: x for (to, _, name), x in own if to == f"level{k}"})

    def fork(self) -> Self:
        other = copy.copy(self)
        other.levels = [level._replace(stepper=level.stepper.fork()) for level in self.levels]
        return other

    def _steppers(self) -> Iterator[Stepper]:
        self._catch_up(wholly=True)
        return (level.stepper for level in self.levels)

    def _catch_up(self, wholly: bool) -> None:
        left = list(self.state)
        for k, level in enumerate(self.levels):
            steps, left[k] = left[k].due(level, wholly)
            for t, dt, _ in steps:
                level.stepper.step(t, dt)
        self.state = left

    def _diagnostic(self, name: str) -> Tensor:
        """That of the last level, and NaN for the runs that do not reach it."""
        found = torch.full(
            (self._count,), math.nan, dtype=torch.float64, device=self.backend.device
        )
        if (top := self.levels[-1]).engine is self._last:
            found[top.rows] = top.stepper.read(name).to(found.dtype)
        return found


def quantities_of(engines: list[Engine]) -> Axes:
    """The bath's spins if every level reads them, and the last level's numbers by time."""
    spins = BATH_SPINS if all("bath_spins" in x.quantities for x in engines) else {}
    return {**spins, **{name: axes for name, axes in engines[-1].quantities.items() if not axes}}
