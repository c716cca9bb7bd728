"""The plans that propagate the vectors of every sector, and what they cost."""

import math
from functools import partial
from typing import NamedTuple

import numpy as np

from spinqsd_tn.dynamics import costs
from spinqsd_tn.dynamics.costs import Counts, Footprint, Work
from spinqsd_tn.dynamics.runners import torch_runner
from spinqsd_tn.dynamics.stepper import Stepper
from spinqsd_tn.dynamics.steps import PREPARED_LENGTHS, step_key
from spinqsd_tn.kernels.backend import Backend
from spinqsd_tn.methods.base import Method
from spinqsd_tn.methods.exact import total_spin
from spinqsd_tn.methods.exact.chebyshev import LONGEST_SERIES, MOST_TERMS, check_terms
from spinqsd_tn.methods.exact.sectors import Sectors
from spinqsd_tn.methods.exact.stepper import landing_step
from spinqsd_tn.methods.exact.total_spin import Groups, dimension
from spinqsd_tn.methods.exact.vectors.compiled import (
    LARGE,
    MOST_LEVELS,
    CompiledPropagator,
    Workspace,
    kept_terms,
)
from spinqsd_tn.methods.exact.vectors.product import OPERATOR_SIZE, pair_operator_sizes
from spinqsd_tn.methods.exact.vectors.projections import ProjectedVectors, middle, shares_its_state
from spinqsd_tn.methods.exact.vectors.pytorch import (
    KEPT_TERMS,
    MatrixPropagator,
    Propagator,
    TorchPropagator,
)
from spinqsd_tn.methods.exact.vectors.trace import TracedVectors
from spinqsd_tn.methods.plan import BATH_SPINS, Execution, Plan, Sampling, Stepping, with_jumps
from spinqsd_tn.model.problem import Problem
from spinqsd_tn.spin.labels import Labels

_COPIES = 7  # of Ψ, during a term of the series
_LARGEST_MATRIX = 4096  # states, whose propagator takes 270 MB
_USUAL_BATCH = 64  # the choice of a propagator must not depend on the real one
_PER_THREAD = 32  # trajectories that are worth one
_SPARE = 2**24  # complex numbers that kept terms may take in PyTorch
_SPARE_IF_TYPICAL = 2**28  # for each trajectory, since a batch can be made smaller
# A step without a `dt` lasts about so many seconds, so that a checkpoint or a timeout loses little.
_A_STEP = 4.0
_STEP_ANGLES = 30, 2000  # its least and its greatest, in radians
_IN_A_CALL = 2e4  # multiplications that take as long
# Seconds of the kernel for an amplitude: for an entry of H, and for a weight of a term.
_AN_ENTRY = 1.5e-10
_A_WEIGHT = 6e-11
_SET_UP = 100  # amplitudes that take as long as the calls of the kernel


def by_long_series(method: Method, problem: Problem, typical: bool) -> Plan:
    """For a constant H. The steps pass over the outputs, which are read from the terms."""
    vectors = _Vectors(method, problem, typical)
    chosen = vectors.propagators(math.inf)
    angle, (least, greatest) = vectors.radii.max() * problem.duration, _STEP_ANGLES
    steps = np.clip(chosen.compiled @ vectors.counts / _A_STEP, angle / greatest, angle / least)
    stride = problem.duration / max(math.ceil(steps), 1) or 1.0
    solver = Stepping(partial(vectors.start, chosen), stride, None, "dense")
    return vectors.plan(method.changed(dt=math.inf), solver, chosen)


def by_steps(method: Method, problem: Problem, typical: bool) -> Plan:
    """The steps land on the outputs, and each sector has the propagator that is cheapest for it."""
    vectors, model = _Vectors(method, problem, typical), problem.model
    order = 4 if method.readout == "nonlinear" or model.drives or model.c_ops else None
    rate = problem.scales.total if order else 0.0
    if method.dt is None and not model.drives:
        # A longer series is cut into pieces anyway, and a checkpoint needs a step to end.
        by_series = ~vectors.propagators(landing_step(method, problem, rate)).by_matrix
        rate = max(rate, vectors.radii[by_series].max(initial=0) / LONGEST_SERIES)
    dt = landing_step(method, problem, rate)
    chosen = vectors.propagators(dt)
    solver = Stepping(partial(vectors.start, chosen), dt, order)
    return vectors.plan(method.changed(dt=dt), solver, chosen)


def kernel_seconds(
    problem: Problem, amplitudes: float, spins: int, angle: float, terms: float | None
) -> float:
    """Of one core, for one vector. `terms` is their number if the steps land on the outputs."""
    (L, coupling), d = problem.channels, problem.model.dimension
    integrates = bool(problem.observables.integrated.any())
    kept, nodes = kept_terms(amplitudes, 8, integrates), 0.0
    if terms is None:
        terms = 15 * (1 + len(problem.pulses)) + angle * (1.3 + 40 / kept + (40 / kept) ** 2 / 5)
        nodes = terms if integrates else min(len(problem.times), terms)
    # Each spin adds about as many entries to a row of H as its operators have.
    components = math.sqrt(np.count_nonzero(coupling) / max(len(coupling), 1))
    entries = d + spins * components * np.count_nonzero(L) / len(L) / d
    return (amplitudes + _SET_UP) * (terms * entries * _AN_ENTRY + nodes * kept * _A_WEIGHT)


class _Propagators(NamedTuple):
    """For each sector, whether it has a matrix or a series, and the cost from first to last."""

    by_matrix: np.ndarray
    setup: np.ndarray  # roughly, the multiplications that do not depend on the vectors
    each: np.ndarray  # and those for each vector
    compiled: np.ndarray  # seconds for each vector, by the kernel


class _Vectors:
    """Those that one trajectory holds. Each array has an entry for each sector."""

    def __init__(self, method: Method, problem: Problem, typical: bool) -> None:
        model, bath = problem.model, problem.model.bath
        self.problem, self.readout, self.typical = problem, method.readout, typical
        self.traced = method.readout == "trace"
        self.sampled = typical or not self.traced
        # A trajectory has a label for each spin, and so merges none.
        self.sectors = (
            Sectors.few(problem) if self.traced else Sectors(problem, Groups.singles(bath))
        )
        self.amplitudes = model.dimension * self.sectors.dimensions
        ranks = np.ones(len(self.amplitudes)) if self.sampled else self.sectors.ranks()
        self.counts = problem.state.shape[1] * ranks
        self.sizes = self.counts * self.amplitudes
        self.radii = (problem.scales.system + self.sectors.bath_norm(self.sectors.table[0])) / 2
        fitting = KEPT_TERMS * self.sizes.sum() <= (_SPARE_IF_TYPICAL if typical else _SPARE)
        self.keeps = bool(fitting and self.traced and not model.drives)
        self._pairs = [pair_operator_sizes(self.sectors, x) for x in self.sectors.table[0]]

    def propagators(self, dt: float) -> _Propagators:
        """The cheapest. With an infinite dt, the steps pass over the outputs."""
        problem, model = self.problem, self.problem.model
        stops = np.concatenate([problem.times, problem.edges, [x.time for x in problem.pulses]])
        intervals = np.diff(np.unique(stops))
        steps = np.ceil(intervals / (dt if self.traced else dt / 2) - 1e-6).clip(1)

        angles = self.radii * problem.duration
        terms = landing = 12 * steps.sum() * (2 if model.drives else 1) + 1.5 * angles
        if self.keeps:
            terms = np.minimum(terms, 12 * (1 + len(problem.pulses)) + 4 * angles + steps.sum() / 3)
        for_pairs = [np.maximum(sizes / OPERATOR_SIZE, 1).sum() for sizes in self._pairs]
        passes = terms * (1 + np.log(self.sectors.dimensions) / math.log(16) + for_pairs)
        setup, each = 1e5 * passes, OPERATOR_SIZE * self.amplitudes * passes
        spins = np.count_nonzero(self.sectors.table[0], axis=1)
        compiled = [
            kernel_seconds(
                problem, size, spins[k], angles[k], landing[k] if dt < math.inf else None
            )
            for k, size in enumerate(self.amplitudes.tolist())
        ]

        by_matrix = (self.amplitudes <= _LARGEST_MATRIX) & (dt < math.inf and not model.drives)
        if by_matrix.any():
            lengths = len(np.unique(np.log(intervals / steps).round(9)))
            matrices = lengths if lengths <= PREPARED_LENGTHS else len(intervals)
            matrices += 12 * (step_key(problem) is float)  # for steps that differ by round-off
            n = self.amplitudes * by_matrix
            cubes = (6 + matrices if model.loss is None else 12 * matrices) * n**3
            batch = _USUAL_BATCH if self.sampled and not shares_its_state(problem) else 1
            gain = setup - cubes + batch * self.counts * (each - n**2 * steps.sum())
            by_matrix &= (gain > 0) | (terms > MOST_TERMS)
            setup, each = np.where(by_matrix, [cubes, n**2 * steps.sum()], [setup, each])
        check_terms(terms[~by_matrix].max(initial=0), problem)
        return _Propagators(by_matrix, setup, each, np.array(compiled))

    def plan(self, method: Method, solver: Stepping, chosen: _Propagators) -> Plan:
        problem, notes, spread = self.problem, [], None
        if unmerged := self.sectors.groups.unmerged:
            notes.append(
                f"Exact holds {unmerged} spins singly that have equal partners: as total spins "
                f"they would give more than {total_spin.MOST_SECTORS} sectors. That costs time and "
                "memory, not accuracy."
            )
        unbounded = problem.observables.functions or problem.observables.bath_terms
        if self.typical and not (problem.is_open or unbounded):
            # With random phases, Var⟨A⟩ is at most ‖A‖² Σ p², Eq. (22) of the theory.
            spread = math.sqrt(self.sectors.table[1] ** 2 @ self.sectors.purities()) / 2
        # One large vector keeps all cores busy, with the memory of a single trajectory.
        per_thread = (
            math.inf if (self.amplitudes[~chosen.by_matrix] >= LARGE).any() else _PER_THREAD
        )
        plan = Plan(
            method,
            problem,
            solver,
            partial(self._footprint, chosen, solver),
            partial(self._work, chosen, solver),
            sampling=Sampling(spread=spread) if self.sampled else None,
            quantities=BATH_SPINS,
            execution=Execution(bool(self._compiled(chosen).any()), per_thread=per_thread),
            notes=notes,
        )
        return with_jumps(plan)

    def start(self, chosen: _Propagators, labels: Labels | None, backend: Backend) -> Stepper:
        sectors, runner, space = (
            self.sectors,
            torch_runner(backend),
            Workspace(backend, self.typical),
        )
        propagators: list[Propagator] = []
        for k, (two_j, _) in enumerate(sectors):
            if chosen.by_matrix[k]:
                propagators.append(MatrixPropagator(sectors, two_j, backend, chosen.setup[k]))
            elif backend.compiled:
                propagators.append(CompiledPropagator(sectors.H, two_j, space))
            else:
                propagators.append(TorchPropagator(sectors, two_j, backend, runner, self.keeps))
        if self.traced:
            return TracedVectors(sectors, propagators, labels, backend)
        assert labels is not None and self.readout is not None
        return ProjectedVectors(self.problem, self.readout, labels, propagators[0], backend, runner)

    def _compiled(self, chosen: _Propagators) -> np.ndarray:
        """The sectors that the kernel can take. It has no entries between a row and a line."""
        model = self.problem.model
        return ~chosen.by_matrix & (model.dimension <= MOST_LEVELS and not model.bath.pairs)

    def _work(self, chosen: _Propagators, solver: Stepping, steps: int) -> Work:
        if not self.traced:
            return costs.runge_kutta_work(self._footprint(chosen, solver), steps)
        compiled = self._compiled(chosen)
        calls = float(chosen.setup @ compiled) / _IN_A_CALL + 10 * steps
        kernel = costs.in_compiled_seconds(float(chosen.compiled @ (self.counts * compiled)))
        each = float(chosen.each @ (self.counts * ~compiled))
        shared = Counts(calls, multiplications=float(chosen.setup @ ~compiled))
        return Work(shared, Counts(0, 6 * steps, each, kernel.entries))

    def _footprint(self, chosen: _Propagators, solver: Stepping) -> Footprint:
        problem, operators = self.problem, self._operators(chosen)
        integrates = bool(problem.observables.integrated.any()) and solver.outputs == "dense"
        compiled = self.amplitudes[self._compiled(chosen) & (costs.chosen_kernels() != "torch")]
        terms, in_single = (
            max((n * kept_terms(n, itemsize, integrates) for n in compiled.tolist()), default=0)
            for itemsize in (8, 4)
        )
        total, largest = float(self.sizes.sum()), float(self.sizes.max())
        if self.traced:
            kept = self.keeps * float(self.sizes @ ~chosen.by_matrix)
            held = total + (_COPIES - 1) * largest + KEPT_TERMS * kept
            operators += max(terms + total + 3 * largest - held, 0)  # the kernel needs others
            memory = (operators, held, largest) if self.sampled else (operators + held, 0, 0)
            return Footprint(*memory)._replace(more_in_single=in_single - terms)
        levels, copies = problem.model.bath.two_j + 1, (_COPIES + 2) * total
        left, right = map(dimension, np.split(levels, [middle(levels)]))
        labels = 20 * len(levels) + 3 * right + 3 * problem.state.size * left
        if shares_its_state(problem):
            return Footprint(operators + terms + copies, labels, labels, in_single - terms)
        return Footprint(operators + terms, labels + copies, labels + total, in_single - terms)

    def _operators(self, chosen: _Propagators) -> float:
        """The complex numbers of all propagators."""
        two_j, by_matrix = self.sectors.table[0], chosen.by_matrix
        sizes = np.maximum(self.problem.model.dimension * (two_j + 1.0), OPERATOR_SIZE) * (
            two_j > 0
        )
        series = (sizes**2).sum(1) + 3 * sizes.max(1, initial=0) ** 2
        series += [x @ x for x in self._pairs]
        matrices = (PREPARED_LENGTHS + 8) * self.amplitudes[by_matrix] ** 2  # with expm's own
        return float(series[~by_matrix].sum() + matrices.sum())
