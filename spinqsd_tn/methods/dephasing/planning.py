"""The plans of pure dephasing: by rotations of single spins, or by matrices of clusters."""

import math
from dataclasses import replace
from functools import partial

import numpy as np

from spinqsd_tn.dynamics.costs import Counts, Footprint, Work, in_seconds, runge_kutta_work
from spinqsd_tn.dynamics.stepper import Stepper
from spinqsd_tn.dynamics.steps import CACHED_STEPS, default_step
from spinqsd_tn.kernels.backend import Backend
from spinqsd_tn.methods.base import Method
from spinqsd_tn.methods.dephasing.adjoint import costs
from spinqsd_tn.methods.dephasing.eigenspaces import eigenspaces
from spinqsd_tn.methods.dephasing.matrices import MatrixTrace, pair_count
from spinqsd_tn.methods.dephasing.mean_field import DRAWS
from spinqsd_tn.methods.dephasing.open import OpenTrace
from spinqsd_tn.methods.dephasing.sequence import HELD, ClusterEchoes
from spinqsd_tn.methods.dephasing.spectra import AT_ONCE
from spinqsd_tn.methods.dephasing.steppers import DephasingTrace, DephasingTrajectories
from spinqsd_tn.methods.dephasing.subsets import Subsets
from spinqsd_tn.methods.plan import BATH_SPINS, Execution, Plan, Sampling, Stepping
from spinqsd_tn.model.problem import Problem
from spinqsd_tn.spin.labels import Labels

# Seconds of one core.
_EIGH = 3e-7, 1e-9  # for D² and for D³
_PRODUCT = 5e-9, 2e-10
_A_SUBCLUSTER = 1e-8


def by_rotations(method: Method, problem: Problem, subsets: Subsets | None = None) -> Plan:
    scales, drives, readout = problem.scales, problem.model.drives, method.readout
    whole = readout == "nonlinear" or problem.modulated.any()
    rate = scales.total if whole else scales.system + scales.drive
    exact = readout != "nonlinear" and not drives
    dt = method.dt or default_step(problem, 0.0 if exact else rate, 0.4)
    footprint = partial(_rotations_footprint, problem, sampled=readout != "trace")
    plain = not (len(problem.model.bath._modes) or problem.model._modulated)
    closed_form = problem.nearby and readout == "trace" and plain

    def start(labels: Labels | None, backend: Backend) -> Stepper:
        if readout == "trace":
            return (OpenTrace if problem.is_open else DephasingTrace)(problem, backend)
        assert readout is not None and labels is not None
        return DephasingTrajectories(problem, readout, labels, backend)

    return Plan(
        method.fill(dt=dt),
        problem,
        Stepping(start, dt, order=None if exact else 4),
        footprint,
        lambda steps: runge_kutta_work(footprint(), steps),
        sampling=None if readout == "trace" else Sampling(),
        quantities=BATH_SPINS,
        execution=Execution(always_double=True, on_host=problem.is_open),
        adjoint=partial(costs, problem, subsets or Subsets(problem, 1, 0, False))
        if closed_form
        else None,
    )


def by_matrices(method: Method, problem: Problem, subsets: Subsets) -> Plan:
    plan = replace(
        by_rotations(method, problem, subsets),
        footprint=partial(_matrices_footprint, problem, subsets),
        work=partial(_matrices_work, problem, subsets),
    )
    if problem.model.sequence:
        return replace(plan, solver=ClusterEchoes(problem, subsets), quantities={})
    assert isinstance(plan.solver, Stepping)
    return replace(plan, solver=plan.solver._replace(start=partial(MatrixTrace, problem, subsets)))


def in_mean_fields(plan: Plan, subsets: Subsets) -> Plan:
    """A plan `by_matrices`, with each trajectory the mean of `DRAWS` such runs."""
    problem = plan.problem

    def footprint() -> Footprint:
        shared, spaces = (
            _matrices_footprint(problem, subsets).shared,
            len(eigenspaces(problem).values),
        )
        if not problem.model.sequence:
            return Footprint(shared, DRAWS * shared, DRAWS * shared)
        coherences = _summed(problem, subsets, 0) * pair_count(spaces) * len(problem.times)
        each = 2 * coherences + DRAWS * spaces * (
            8 * _largest(problem, subsets) + 8 * subsets.count
        )
        return Footprint(shared + 8 * (coherences + AT_ONCE), each, each)

    def work(steps: int) -> Work:
        seconds = _matrices_seconds(problem, subsets, steps, DRAWS)
        return Work(in_seconds(2e-4 * steps + 0.01), in_seconds(seconds + 1e-3))

    sampling = Sampling(draws=DRAWS)
    return replace(plan, footprint=footprint, work=work, sampling=sampling, adjoint=None)


def _rotations_footprint(problem: Problem, sampled: bool) -> Footprint:
    model = problem.model
    size = float(len(eigenspaces(problem).values) * len(model.bath))
    shared = (2 * CACHED_STEPS + 16) * size + model.dimension * problem.state.size
    each = (14 * size + 20 * len(model.bath)) * sampled
    return Footprint(shared, each, each)


def _matrices_footprint(problem: Problem, subsets: Subsets) -> Footprint:
    spaces, copies = len(eigenspaces(problem).values), 1 if problem.model.sequence else 3
    matrices = (copies * spaces + 1) * _summed(problem, subsets, 2)
    coherences = max(_summed(problem, subsets, 0) * pair_count(spaces), 0)
    coherences = max(coherences, min(coherences * len(problem.times), HELD))
    held = matrices + 24 * _largest(problem, subsets) + 8 * coherences + _subclusters(subsets)
    return Footprint(_rotations_footprint(problem, False).shared + held, 0, 0)


def _largest(problem: Problem, subsets: Subsets) -> float:
    """At most so many entries has a cluster's matrix."""
    levels = np.sort(problem.model.bath.two_j + 1.0)[::-1][: subsets.order]
    sizes = [k for k, count in enumerate(subsets.numbers, 1) if count]
    return math.exp(min(2 * np.log(levels[: max(sizes, default=0)]).sum(), 300))


def _matrices_work(problem: Problem, subsets: Subsets, steps: int) -> Work:
    seconds = _matrices_seconds(problem, subsets, steps, 1)
    return Work(in_seconds(seconds + 2e-4 * steps), Counts(calls=1))


def _matrices_seconds(problem: Problem, subsets: Subsets, steps: int, draws: int) -> float:
    count, *sizes = (_summed(problem, subsets, power) for power in (0, 2, 3))
    spaces, pulses = len(eigenspaces(problem).values), len(problem.model.sequence)
    readings = len(problem.times) if pulses else steps
    products = readings * (1 + 2 * math.log2(pulses) if pulses else 4)
    seconds = draws * spaces * (np.dot(_EIGH, sizes) + products * np.dot(_PRODUCT, sizes))
    seconds += readings * pair_count(spaces) * _A_SUBCLUSTER * (_subclusters(subsets) + 10 * count)
    return float(seconds)


def _summed(problem: Problem, subsets: Subsets, power: int) -> float:
    """About Σ Dᵖ over the clusters."""
    levels = problem.model.bath.two_j + 1.0
    mean = math.log(max((levels**power).sum() / max(len(levels), 1), 1))
    return sum(n * math.exp(min(k * mean, 300)) for k, n in enumerate(subsets.numbers, 1))


def _subclusters(subsets: Subsets) -> float:
    return sum(n * 2.0 ** min(k, 300) for k, n in enumerate(subsets.numbers, 1))
