"""The engines that evolve whole vectors, in every sector."""

import math
from functools import cached_property

import numpy as np

from spinqsd_tn.dynamics.backend import Backend
from spinqsd_tn.dynamics.costs import Counts, Footprint, Work, chosen_kernels, in_compiled_seconds
from spinqsd_tn.dynamics.runners import torch_runner
from spinqsd_tn.dynamics.stepper import Stepper
from spinqsd_tn.dynamics.steps import default_step
from spinqsd_tn.methods.base import Method
from spinqsd_tn.methods.exact import expansion
from spinqsd_tn.methods.exact.compiled import CompiledSeries
from spinqsd_tn.methods.exact.engine import Engine
from spinqsd_tn.methods.exact.evolution import (
    KEPT_TERMS,
    Evolution,
    Evolve,
    cheapest,
    series,
    spectral_radius,
)
from spinqsd_tn.methods.exact.hamiltonian import Hamiltonian
from spinqsd_tn.methods.exact.pieces import LONGEST_SERIES
from spinqsd_tn.methods.exact.sectors import MOST_SECTORS, Sector, dimension, sectors
from spinqsd_tn.methods.exact.steppers import Projections, Trace, middle
from spinqsd_tn.methods.plan import BATH_SPINS
from spinqsd_tn.model.problem import Problem
from spinqsd_tn.spin.labels import Labels

_COPIES = 7  # of Ψ, during a term of the series
_RUNS_A_THREAD, _IN_A_CALL = 32, 2e4  # the second in multiplications
_USUAL_BATCH = 64  # the choice of evolution must not depend on the real one
_SPARE, _SPARE_A_RUN = 2**24, 2**28  # complex numbers that kept terms may take
# A step without a `dt` lasts about so many seconds, so that a checkpoint or a timeout loses little,
# within these angles.
_A_STEP, _SHORTEST, _LONGEST = 4.0, 30, 2000


class Stepping(Engine):
    """Steps land on the outputs, and each sector is evolved in the way that is cheapest for it."""

    quantities = BATH_SPINS

    def __init__(self, given: Method, problem: Problem, typical: bool) -> None:
        super().__init__(given, problem)
        self.typical, self.bath, drives = typical, problem.model.bath, problem.model.drives
        self.sampled |= self.typical and not self.bath.is_pure
        self.step_order = (
            4 if self.readout == "nonlinear" or drives or problem.model.c_ops else None
        )
        self._shared = self.bath.is_pure and not (self.sampled and problem.is_open)  # one Ψ
        self.dt = self._step()
        own = [x for x in self._evolutions if not x.dense]
        self.compiles = bool(own) and problem.model.dimension <= expansion.MOST_LEVELS
        self.compiles &= not self.bath.pairs  # the kernel has no entries between a row and a line
        large = any(self._amplitudes(x.sector) >= expansion.LARGE for x in own)
        # One large vector keeps all cores busy, with the memory of a single run.
        self.runs_a_thread = math.inf if large else _RUNS_A_THREAD

    def _step(self) -> float:
        problem, dt = self.problem, self.given.dt
        rate = problem.scales.total if self.step_order else 0.0
        if dt is not None:
            return dt if dt < math.inf else problem.duration or 1.0
        self.dt = default_step(problem, rate, 0.5)
        if problem.model.drives:
            return self.dt
        # A longer series is cut into pieces anyway, and a checkpoint needs a step to end.
        long = [x.sector for x in self._cheapest() if not x.dense]
        radius = max((spectral_radius(problem, sector) for sector in long), default=0)
        return default_step(problem, max(rate, radius / 2 / LONGEST_SERIES), 0.5)

    @cached_property
    def _hamiltonian(self) -> Hamiltonian:
        return Hamiltonian.of(self.problem, np.arange(len(self.bath)))

    def start(self, labels: Labels | None, backend: Backend) -> Stepper:
        problem, runner = self.problem, torch_runner(backend)
        space = expansion.Workspace(backend, self.typical and self.sampled)
        evolves: list[Evolve] = [
            CompiledSeries(problem, self._hamiltonian, x.sector, space)
            if backend.compiled and not x.dense
            else x.start(problem, backend, runner)
            for x in self._evolutions
        ]
        if self.readout == "trace":
            return Trace(self.problem, labels, evolves, backend)
        assert labels is not None
        return Projections(self.problem, self.readout, labels, evolves[0], backend, runner)

    def footprint(self) -> Footprint:
        problem, bath, evolutions = self.problem, self.bath, self._evolutions
        operators = sum(evolution.memory(problem) for evolution in evolutions)
        terms = self._terms(8)
        if self.readout == "trace":
            sizes = [self._size(x.sector) for x in evolutions]
            kept = sum(size for size, x in zip(sizes, evolutions, strict=True) if x.keep)
            held = sum(sizes) + (_COPIES - 1) * max(sizes) + KEPT_TERMS * kept
            operators += max(terms + sum(sizes) + 3 * max(sizes) - held, 0)  # kernels need others
            if self.sampled:
                return Footprint(operators, held, max(sizes))
            return Footprint(operators + held, 0, 0)
        levels, operators = bath.two_j + 1, operators + terms
        vector = problem.state.size * dimension(levels)
        labels = 20 * len(bath) + 3 * dimension(levels[middle(levels) :])
        each = labels + 3 * problem.state.size * dimension(levels[: middle(levels)])
        if self._shared:
            return Footprint(operators + (_COPIES + 2) * vector, each, each)
        return Footprint(operators, each + (_COPIES + 2) * vector, each + vector)

    def kept_in_single(self) -> float:
        return self._terms(4) - self._terms(8)

    def work(self, steps: int) -> Work:
        if self.readout != "trace":
            return super().work(steps)
        plain = [x for x in self._evolutions if x.dense or not self.compiles]
        compiled = [x for x in self._evolutions if not x.dense and self.compiles]
        setup, each = (
            sum(x.setup for x in plain),
            sum(x.each * self._vectors(x.sector) for x in plain),
        )
        calls = sum(x.setup for x in compiled) / _IN_A_CALL + 10 * steps
        seconds = sum(x.compiled * self._vectors(x.sector) for x in compiled)
        entries = in_compiled_seconds(seconds).entries
        return Work(Counts(calls, multiplications=setup), Counts(0, 6 * steps, each, entries))

    def spread(self) -> float | None:
        if not self.typical or self.problem.is_open or self.problem.observables.functions:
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

    def _amplitudes(self, sector: Sector) -> float:
        return self.problem.model.dimension * sector.dimension

    def _size(self, sector: Sector) -> float:
        return self._vectors(sector) * self._amplitudes(sector)

    def _terms(self, itemsize: int) -> float:
        """The complex numbers that the kernel keeps."""
        if not self.compiles or chosen_kernels() == "torch":
            return 0
        integrates = bool(self.problem.observables.integrated.any() and self.stride)
        sizes = (self._amplitudes(x.sector) for x in self._evolutions if not x.dense)
        return max(size * expansion.kept_terms(size, itemsize, integrates) for size in sizes)

    @cached_property
    def _keeps(self) -> bool:
        spare = _SPARE_A_RUN if self.typical else _SPARE
        return KEPT_TERMS * sum(map(self._size, sectors(self.bath).members)) <= spare

    @cached_property
    def _evolutions(self) -> list[Evolution]:
        return self._cheapest()

    def _cheapest(self) -> list[Evolution]:
        problem, runs = self.problem, _USUAL_BATCH if self.sampled and not self._shared else 1
        if self.readout != "trace":
            vectors = problem.state.shape[1] * runs
            return [cheapest(problem, Sector.whole(self.bath), self.dt / 2, vectors, False)]
        members, keep = sectors(self.bath).members, self._keeps
        return [cheapest(problem, x, self.dt, runs * self._vectors(x), keep) for x in members]


class Crossing(Stepping):
    """For a constant H. Long series pass over the outputs, which are read from their terms."""

    def _step(self) -> float:
        members = sectors(self.bath).members
        angle = self.problem.duration * max(spectral_radius(self.problem, x) for x in members) / 2
        seconds = sum(x.compiled * self._vectors(x.sector) for x in self._evolutions)
        steps = np.clip(seconds / _A_STEP, angle / _LONGEST, angle / _SHORTEST)
        self.stride = self.problem.duration / max(math.ceil(steps), 1) or 1.0
        return math.inf

    def _cheapest(self) -> list[Evolution]:
        members = sectors(self.bath).members
        return [series(self.problem, x, math.inf, self._keeps) for x in members]
