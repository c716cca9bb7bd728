"""A method made of methods."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np
import torch

from spinqsd_tn.dynamics import costs
from spinqsd_tn.dynamics.backend import Backend
from spinqsd_tn.dynamics.costs import Counts, Footprint, Work
from spinqsd_tn.dynamics.stepper import Stepper
from spinqsd_tn.methods.base import Diagnostics, Engine, Method
from spinqsd_tn.methods.chain.hierarchy_mps import HierarchyMPS
from spinqsd_tn.methods.multilevel.shares import fewest_runs, usual_shares
from spinqsd_tn.methods.multilevel.stepper import Level, Levels, quantities_of
from spinqsd_tn.model import checks
from spinqsd_tn.model.problem import Problem
from spinqsd_tn.spin.labels import LEVEL, Labels, uniforms


@dataclass(frozen=True, repr=False)
class Multilevel(Method):
    """The mean of the last level, for less work: most runs take only the cheaper levels.

    A run is the first level's, plus the corrections of the levels that it reaches, each over its
    share. It is no density matrix. `diagnostics` are those of the runs that reach the last level,
    and NaN if none that measures them does. With `tol`, the last level's settings are refined, and
    the others are used if they pay.

    Args:
        levels: Methods that follow the same labels, the cheapest first.
        shares: For each level, the share of runs that reach it: 1 for the first, and then falling.
            The default follows from their costs.
        lower_dtype: The precision of all levels but the last, whose round-off drops out of the
            mean. The default is the run's `dtype`, but `tol` takes `"complex64"`, which is faster.
        dt: For the levels that have none. The default is the last level's.
        readout: For the levels that have none.

    >>> levels = [HierarchyMPS(4), HierarchyMPS(16)]
    >>> Multilevel(levels, shares=[1, 0.1], readout="controlled").last_level
    HierarchyMPS(max_bond=16, readout='controlled')
    """

    levels: Sequence[Method]
    shares: Sequence[float] | None = field(default=None, kw_only=True)
    lower_dtype: str | None = field(default=None, kw_only=True)

    def __post_init__(self) -> None:
        self._set("levels", _checked_levels(self.levels))
        if self.shares is not None:
            self._set("shares", _checked_shares(self.shares, len(self.levels)))
        if self.lower_dtype is not None:
            checks.one_of(self.lower_dtype, "lower_dtype", ("complex128", "complex64"))
        offered = [(x.readout,) if x.readout else x.READOUTS for x in self.levels]
        self._set("READOUTS", tuple(x for x in offered[-1] if all(x in y for y in offered)))
        if not self.READOUTS:
            raise ValueError(f"levels must have a readout in common, and {self.levels} have none.")
        super().__post_init__()

    @classmethod
    def examples(cls) -> list[Self]:
        return [cls([HierarchyMPS(3), HierarchyMPS(4)], shares=[1, 0.8], readout="conditional")]

    @property
    def last_level(self) -> Method:
        """The method whose mean it has."""
        return self.levels[-1].fill(dt=self.dt, readout=self.readout or self.READOUTS[0])

    def below(self, last: Method) -> list[Method]:
        """The other levels, with what they leave open of the labels and the step as in `last`."""
        dt = self.dt or (None if last.dt == math.inf else last.dt)
        return [
            level.fill(dt=dt, readout=last.readout).paired_with(last) for level in self.levels[:-1]
        ]

    def filled_from(self, other: Method) -> Self:
        if not isinstance(other, Multilevel) or len(other.levels) != len(self.levels):
            return self
        levels = [a.filled_from(b) for a, b in zip(self.levels, other.levels, strict=True)]
        same = (self.dt or other.dt, self.readout or other.readout) == (other.dt, other.readout)
        return super().filled_from(other).changed(levels=levels) if same else self

    def ending_in(self, last: Method) -> Self:
        return self.changed(levels=[*self.levels[:-1], last])

    def engine(self, problem: Problem, tol: float | None) -> Engine:
        return _Engine(self, problem)

    def terms(self) -> tuple[str, ...]:
        return tuple(set.intersection(*(set(level.terms()) for level in self.levels)))

    def unravels(self) -> bool:
        return all(level.unravels() for level in self.levels)

    def unravelling(self) -> tuple[Any, ...]:
        return self.last_level.unravelling(), self.shares

    def too_few(self, runs: int) -> list[str]:
        if self.shares is None or runs >= (fewest := fewest_runs(self.shares)):
            return []
        return [
            f"Of {runs} runs, only about {runs * self.shares[-1]:.2g} reach the last level, so "
            f"stderr may read low. Raise shares, or ntraj to {math.ceil(fewest)}."
        ]


def _checked_levels(levels: Any) -> tuple[Method, ...]:
    if not isinstance(levels, list | tuple) or not all(isinstance(x, Method) for x in levels):
        raise TypeError(f"levels must be a list of methods, not {levels!r}.")
    if len(levels) < 2 or any(isinstance(level, Multilevel) for level in levels):
        raise ValueError("levels must hold two methods or more, none of them a Multilevel.")
    return tuple(levels)


def _checked_shares(shares: Any, count: int) -> tuple[float, ...]:
    if not isinstance(shares, list | tuple | np.ndarray):
        raise TypeError(f"shares must be a list of numbers, not {shares!r}.")
    found = tuple(checks.positive_number(x, f"shares[{k}]") for k, x in enumerate(shares))
    if len(found) != count or found[0] != 1 or (np.diff(found) > 0).any():
        raise ValueError(
            f"shares must have one number for each of the {count} levels, start with 1 and never "
            f"rise, not {list(found)}."
        )
    return found


class _Engine(Engine):
    takes_channels = True  # each level draws its own jumps

    def __init__(self, given: Multilevel, problem: Problem) -> None:
        super().__init__(given, problem)
        last = given.last_level.resolve(problem)
        self.engines = [*(level.resolve(problem) for level in given.below(last.method)), last]
        self.levels = tuple(engine.method for engine in self.engines)
        for engine in self.engines:
            if not engine.sampled:
                raise ValueError(f"levels: {engine.method} samples nothing here. Use it alone.")
            if engine.method.unravelling() != last.method.unravelling():
                raise ValueError(f"levels: {engine.method} and {last.method} follow other labels.")
        for engine in self.engines:
            if not engine.may_be_a_level:
                raise ValueError(f"levels: {engine.method} takes no steps that levels can share.")
        self.dt, self.readout, self.sampled = last.dt, last.readout, True
        self.step_order, self.interpolate = last.step_order, last.interpolate
        self.compiles = any(engine.compiles for engine in self.engines)
        self.quantities = quantities_of(self.engines)  # type: ignore[misc]
        self.lower_dtype = given.lower_dtype
        self.shares = given.shares or usual_shares(self._prices())
        self.least_share = self.shares[-1]

    @property
    def last_level(self) -> Engine:
        return self.engines[-1]

    def labels(self, seed: int, numbers: np.ndarray) -> Labels:
        return self.last_level.labels(seed, numbers)

    def start(self, labels: Labels | None, backend: Backend) -> Stepper:
        assert labels is not None
        shares, levels = np.array([*self.shares, 1]), []
        reached = uniforms(labels.seed, labels.numbers, range(1), LEVEL)[0] < shares
        reached[:, -1] = False
        weights = -np.diff(reached / shares)
        double = replace(backend, dtype=torch.complex128)
        lower = replace(backend, dtype=getattr(torch, self.lower_dtype or "", backend.dtype))
        for k, engine in enumerate(self.engines):
            if len(rows := np.flatnonzero(reached[:, k])):
                own = backend if engine is self.last_level else lower
                own = double if engine.always_double else own
                own = replace(own, compiled=backend.compiled and engine.compiles)
                stepper = engine.stepper(labels.of_rows(rows), own)
                places = backend.index(rows), double.real(weights[rows, k])
                levels.append(Level(engine, stepper, *places, self._merged(engine)))
        return Levels(levels, self.last_level, len(labels.numbers), backend)

    def footprint(self) -> Footprint:
        """A batch may hold more than its share of a level: by half, and by a few runs."""
        shared, each, active = np.array([engine.footprint() for engine in self.engines]).T
        shares = np.minimum(1.5 * np.array(self.shares), 1)
        sizes = shared.sum() + 4 * each[1:].sum(), shares @ each, (shares * active).max()
        return Footprint(*(x * (2 if self.lower_dtype == "complex128" else 1) for x in sizes))

    def work(self, steps: int) -> Work:
        shared, each = np.swapaxes([work for _, work in self._works(steps)], 0, 1)
        return Work(Counts(*shared.sum(0)), Counts(*np.dot(self.shares, each)))

    def sensitivity(self, eps: float) -> float:
        return max(engine.sensitivity(eps) for engine in self.engines) / self.least_share

    def notes(self) -> list[str]:
        return self.last_level.notes()

    def doubts(self, diagnostics: Diagnostics, dtype: str) -> list[str]:
        return self.last_level.doubts(diagnostics, dtype)

    def _prices(self) -> np.ndarray:
        works = self._works(math.ceil(self.problem.duration / self.dt) + 1)
        return np.array([costs.cost(work, engine.compiles).each for engine, work in works])

    def _merged(self, engine: Engine) -> int:
        return max(math.floor(engine.dt / self.dt + 1e-6), 1)

    def _works(self, steps: int) -> list[tuple[Engine, Work]]:
        counts = (steps / self._merged(x) * math.ceil(self.dt / x.dt - 1e-6) for x in self.engines)
        return [(x, x.work(math.ceil(n))) for x, n in zip(self.engines, counts, strict=True)]
