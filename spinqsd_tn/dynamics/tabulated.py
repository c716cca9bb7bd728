"""The stepper of a sequence, whose outputs are separate experiments that are computed together."""

from collections.abc import Callable, Mapping
from functools import cache
from typing import NamedTuple

import numpy as np
from torch import Tensor

from spinqsd_tn.dynamics.backend import Backend
from spinqsd_tn.dynamics.stepper import Passed, Stepper
from spinqsd_tn.model.problem import Problem

Table = Mapping[str, Tensor]  # each quantity, with the durations as its first axis


class _Row(NamedTuple):
    output: int


class Tabulated(Stepper[_Row]):
    """It takes one step, in which all the work lies: the first duration has a table of its own."""

    def __init__(
        self, problem: Problem, table: Callable[[np.ndarray], Table], backend: Backend
    ) -> None:
        super().__init__(_Row(0), backend)
        self._times = times = problem.times
        self._first, self._others = cache(lambda: table(times[:1])), cache(lambda: table(times[1:]))

    def step(self, t: float, dt: float) -> None:
        self._others()
        self.state = _Row(len(self._times) - 1)

    def cross(self, t: float, dt: float, outputs: np.ndarray) -> Passed:
        self.step(t, dt)
        others = {name: x[None, :-1] for name, x in self._others().items()}
        states = others.pop("states")
        return Passed(states, states.new_zeros(1, len(outputs) + 1, 0), others)

    def apply(self, unitary: np.ndarray) -> None:
        raise NotImplementedError

    def read(self, quantity: str) -> Tensor:
        output = self.state.output
        return self._others()[quantity][None, output - 1] if output else self._first()[quantity]


def stretches(problem: Problem) -> np.ndarray:
    """The shares of a duration before the first pulse, between the pulses, and after the last."""
    return np.diff([0, *(pulse.time for pulse in problem.model.sequence), 1])
