"""The steps of a run. They land on every pulse and edge, and as a rule on every output."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from spinqsd_tn.methods.plan import Plan, Stepping
from spinqsd_tn.run import interpolation

MAX_STEPS = 100_000_000  # hours even at 0.1 ms a step, so more is likely a mistake in the units
_MOST_NODES = 4  # for each output; beyond, steps that land on the outputs cost little more


class Stop(NamedTuple):
    """What happens where a step ends, in this order."""

    pulses: list[np.ndarray]
    breakpoint: bool
    output: int | None
    time: float


class Grid:
    """A run is read at `times`: the problem's, or the nodes from which those are interpolated."""

    def __init__(self, plan: Plan, halved: bool = False, at_outputs: bool = False) -> None:
        """Steps with a dense output pass over the outputs, unless they are to stop `at_outputs`.
        A direct solver has one step.
        """
        problem, solver = plan.problem, plan.solver
        self.problem, self.times = problem, problem.times
        if isinstance(solver, Stepping):
            dt, outputs = solver.dt, solver.outputs
            dense = outputs == "dense"  # which is for a constant H, so no edge matters
            ends = self.times[[0, -1]] if dense and not at_outputs else self.times
            pulses = [pulse.time for pulse in problem.pulses]
            self.stops = np.unique(np.concatenate([ends, [] if dense else problem.edges, pulses]))
        else:
            dt, outputs, self.stops = math.inf, "dense", np.unique(self.times[[0, -1]])
        scales = problem.scales
        speedup = scales.speedup[np.searchsorted(scales.edges, self.stops[:-1], "right") - 1]
        counts = np.ceil(np.diff(self.stops) * speedup / dt - 1e-6).clip(1)
        if counts.sum() > MAX_STEPS:
            raise ValueError(
                f"This run needs {counts.sum():.1e} steps of dt = {dt:.3g} to cover a time of "
                f"{problem.duration:.3g}; the limit is {MAX_STEPS:.0e}. Are tlist and the model in "
                "the same units? If a large splitting is the cause, go to its rotating frame."
            )
        steps = interpolation.count_steps(problem.duration, dt)
        few = steps <= _MOST_NODES * (len(self.times) - 1)
        self.interpolated = outputs == "spline" and few and not len(problem.edges)
        if self.interpolated:
            self.times = self.stops = interpolation.nodes(self.times[0], self.times[-1], steps)
            counts = speedup = np.ones(steps)
        self._counts, self._speedup = counts.astype(int) * (1 + halved), speedup
        self._ends = np.cumsum(self._counts)
        self._pulses: dict[float, list[np.ndarray]] = {}
        for pulse in problem.pulses:
            self._pulses.setdefault(pulse.time, []).append(pulse.unitary)
        self._breakpoints = set(problem.edges.tolist())

    def __len__(self) -> int:
        return int(self._counts.sum())

    @property
    def lengths(self) -> np.ndarray:
        """Of the steps between each stop and the next, as they compare with dt."""
        return np.diff(self.stops) * self._speedup / self._counts

    def coarseness(self, order: float) -> float:
        """Σ hᵖ⁺¹ over the steps h, to which the error of a method of order p is proportional."""
        lengths = np.diff(self.stops) / self.problem.duration
        return float(lengths @ (lengths * self._speedup / self._counts) ** order)

    def stop(self, index: int) -> Stop:
        t, times = float(self.stops[index]), self.times
        output = int(np.searchsorted(times, t))
        reached = output if times[output] == t else None
        return Stop(self._pulses.get(t, []), t in self._breakpoints, reached, t)

    def steps(self, done: int = 0) -> Iterator[tuple[float, float, Stop | None]]:
        """(t, dt, the stop reached if any) for each step after the first `done`."""
        for index in range(int(np.searchsorted(self._ends, done, "right")), len(self._counts)):
            start, count = float(self.stops[index]), int(self._counts[index])
            dt = (float(self.stops[index + 1]) - start) / count
            for k in range(max(done - int(self._ends[index]) + count, 0), count):
                yield start + k * dt, dt, self.stop(index + 1) if k == count - 1 else None

    def passed(self, first: int, end: float, stop: Stop | None) -> slice:
        """The outputs, from `first` on, that a step passes over before its `end` or `stop`."""
        last = int(np.searchsorted(self.times, end if stop is None else stop.time))
        return slice(first, max(last, first))

    def drive_times(self) -> np.ndarray:
        """The middles of the steps, if there is a drive to compare on them."""
        driven = self.problem.model.drives
        return np.array([t + dt / 2 for t, dt, _ in self.steps()] if driven else [], float)
