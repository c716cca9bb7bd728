"""The settings of `Exact`, and the choice of how each sector is evolved."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Self

from spinqsd_tn.dynamics.backend import Backend
from spinqsd_tn.dynamics.costs import Counts, Footprint, Work
from spinqsd_tn.dynamics.runners import torch_runner
from spinqsd_tn.dynamics.stepper import Stepper
from spinqsd_tn.dynamics.steps import default_step
from spinqsd_tn.methods.base import BATH_SPINS, Engine, Method
from spinqsd_tn.methods.exact.evolution import (
    KEPT_TERMS,
    LONGEST_SERIES,
    Evolution,
    cheapest,
    spectral_radius,
)
from spinqsd_tn.methods.exact.sectors import MOST_SECTORS, Sector, dimension, sectors
from spinqsd_tn.methods.exact.steppers import Projections, Trace, middle
from spinqsd_tn.model import checks
from spinqsd_tn.model.problem import Problem
from spinqsd_tn.spin.labels import Labels

_COPIES = 7  # of Ψ, during a term of the series
_USUAL_BATCH = 64  # the choice of evolution must not depend on the real one
_SPARE, _SPARE_A_RUN = 2**24, 2**28  # complex numbers that kept terms may take


@dataclass(frozen=True, kw_only=True, repr=False)
class Exact(Method):
    """Ψ in full: the reference for small baths.

    Memory grows as the dimension D of the bath, and as D² for the trace over a mixed bath. That
    allows about 22 spins ½ at zero temperature or with `typical`, and otherwise 11 in a warm
    bath. For the trace, equal spins count as their total spin, so many more of those fit.

    Args:
        typical: Trace over a mixed bath by sampling: each run starts from the bath's populations
            with random phases. Runs spread by at most √(tr ρ²) of the bath times half the range
            of an observable, so two runs do for a hot bath of 18 spins.
        dt: The largest step. It matters only for drives, nonlinear trajectories and an
            `Integral`; all else is exact at any step.
        readout: `"trace"` (the default, with no sampling unless `typical`), `"nonlinear"` or
            `"linear"`.

    >>> Exact(readout="nonlinear")
    Exact(readout='nonlinear')
    """

    typical: bool = False

    READOUTS = ("trace", "nonlinear", "linear")
    TERMS = ("drives", "pulses", "breakpoints", "loss")

    def __post_init__(self) -> None:
        super().__post_init__()
        self._set("typical", checks.flag(self.typical, "typical"))
        if self.typical and self.readout not in (None, "trace"):
            raise ValueError(f"typical=True has no trajectories for readout={self.readout!r}.")

    @classmethod
    def examples(cls) -> list[Self]:
        return [cls(), cls(typical=True), cls(readout="nonlinear")]

    def engine(self, problem: Problem, tol: float | None) -> Engine:
        return _Engine(self, problem)

    def unravels(self) -> bool:
        return not self.typical


class _Engine(Engine):
    quantities = BATH_SPINS

    def __init__(self, given: Exact, problem: Problem) -> None:
        super().__init__(given, problem)
        self.typical, self.bath, drives = given.typical, problem.model.bath, problem.model.drives
        self.sampled |= self.typical and not self.bath.is_pure
        self.step_order = 4 if self.readout == "nonlinear" or drives else None
        rate = problem.scales.total if self.step_order else 0.0
        self.dt = given.dt or default_step(problem, rate, 0.5)
        if given.dt is None and not drives:
            # A longer series is cut into pieces anyway, and a checkpoint needs a step to end.
            series = [x.sector for x in self._cheapest() if not x.dense]
            radius = max((spectral_radius(problem, sector) for sector in series), default=0)
            self.dt = default_step(problem, max(rate, radius / 2 / LONGEST_SERIES), 0.5)

    def start(self, labels: Labels | None, backend: Backend) -> Stepper:
        runner = torch_runner(backend)
        evolves = [evolution.start(self.problem, backend, runner) for evolution in self._evolutions]
        if self.readout == "trace":
            return Trace(self.problem, labels, evolves, backend)
        assert labels is not None
        return Projections(self.problem, self.readout, labels, evolves[0], backend, runner)

    def footprint(self) -> Footprint:
        problem, bath, evolutions = self.problem, self.bath, self._evolutions
        operators = sum(evolution.memory(problem) for evolution in evolutions)
        if self.readout == "trace":
            sizes = [self._size(x.sector) for x in evolutions]
            kept = sum(size for size, x in zip(sizes, evolutions, strict=True) if x.keep)
            held = sum(sizes) + (_COPIES - 1) * max(sizes) + KEPT_TERMS * kept
            if self.sampled:
                return Footprint(operators, held, max(sizes))
            return Footprint(operators + held, 0, 0)
        levels = bath.two_j + 1
        vector = problem.state.size * dimension(levels)
        labels = 20 * len(bath) + 3 * dimension(levels[middle(levels) :])
        each = labels + 3 * problem.state.size * dimension(levels[: middle(levels)])
        if bath.is_pure:
            return Footprint(operators + (_COPIES + 2) * vector, each, each)
        return Footprint(operators, each + (_COPIES + 2) * vector, each + vector)

    def work(self, steps: int) -> Work:
        if self.readout != "trace":
            return super().work(steps)
        setup = sum(x.setup for x in self._evolutions)
        each = sum(x.each * self._vectors(x.sector) for x in self._evolutions)
        return Work(Counts(10 * steps, multiplications=setup), Counts(0, 6 * steps, each))

    def spread(self) -> float | None:
        if not self.typical:
            return None
        # With random phases, Var⟨A⟩ is at most ‖A‖² Σ p², Eq. (22) of the theory.
        members = sectors(self.bath).members
        return math.sqrt(sum(x.weight**2 * x.purity(self.bath) for x in members)) / 2

    def notes(self) -> list[str]:
        if self.readout != "trace" or not (count := sectors(self.bath).unmerged):
            return []
        return [
            f"Exact holds {count} spins singly that have equal partners: as total spins they would "
            f"give more than {MOST_SECTORS} sectors. That costs time and memory, not accuracy."
        ]

    def _vectors(self, sector: Sector) -> float:
        """How many of them one run of the trace holds in a sector."""
        return self.problem.state.shape[1] * (1 if self.typical else sector.mixture(self.bath))

    def _size(self, sector: Sector) -> float:
        return self._vectors(sector) * self.problem.model.dimension * sector.dimension

    @cached_property
    def _evolutions(self) -> list[Evolution]:
        return self._cheapest()

    def _cheapest(self) -> list[Evolution]:
        problem, runs = self.problem, _USUAL_BATCH if self.sampled and not self.bath.is_pure else 1
        if self.readout != "trace":
            vectors = problem.state.shape[1] * runs
            return [cheapest(problem, Sector.whole(self.bath), self.dt / 2, vectors, False)]
        members, spare = sectors(self.bath).members, _SPARE_A_RUN if self.typical else _SPARE
        keep = KEPT_TERMS * sum(map(self._size, members)) <= spare
        return [cheapest(problem, x, self.dt, runs * self._vectors(x), keep) for x in members]
