"""The backward pass by a method's adjoint, Eq. (64) of the theory."""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import torch

from spinqsd_tn.gradients.parameters import Gradient
from spinqsd_tn.methods.adjoint import Backward, Objective
from spinqsd_tn.methods.plan import Stepping
from spinqsd_tn.model.numbers import tracked_numbers
from spinqsd_tn.model.observables import Integral, Observables
from spinqsd_tn.model.problem import Problem
from spinqsd_tn.model.tracking import tensor_of
from spinqsd_tn.results.result import Result
from spinqsd_tn.run import memory
from spinqsd_tn.run.driver import Run
from spinqsd_tn.run.grid import Grid
from spinqsd_tn.run.job import Job
from spinqsd_tn.run.options import Options

GROUPS = 32  # of trajectories, whose scatter gives a standard error to 13 %
_OPERATORS = "operators", 0


def by_adjoint(
    job: Job, result: Result, weights: np.ndarray, options: Options
) -> Iterator[tuple[int, Gradient]]:
    """The gradient of Re Σ weights × expect in each group of trajectories, with its size."""
    problem, plan, numbers = job.problem, job.plan, result._tally.numbers
    assert plan.adjoint is not None
    leaves = {name: tensor_of(array) for name, array in tracked_numbers(problem).items()}
    direct = {}
    if leaves.pop(_OPERATORS, None) is not None:
        direct[_OPERATORS] = _by_operators(problem, result, weights, options)
    if not leaves:
        yield len(numbers), direct
        return
    objective, backend = _objective(problem, result, weights), job.backend(options.devices[0])
    steps = []
    if isinstance(solver := plan.solver, Stepping) and solver.outputs != "dense":
        landing = replace(plan, solver=solver._replace(outputs="land"))
        steps = [(t, dt) for t, dt, _ in Grid(landing).steps()]
    # Beside its state, a trajectory keeps about 2 √steps earlier ones.
    size = memory.fitting_copies(job, 2 * math.isqrt(len(steps)) + 6, backend.device)
    size = min(size, memory.batch_size(job, len(numbers), options, backend.device, 1))
    per_group = math.ceil(len(numbers) / GROUPS)
    for batch in numbers.chunks(min(size, per_group) if plan.execution.per_thread else size):
        with backend.full_precision():
            costs = plan.adjoint(Backward(objective, plan.labels(job.seed, batch), backend, steps))
        for group in costs.split(per_group):
            # The sum makes it depend on each leaf, also where C does not.
            mean = group.mean() + sum(0 * x.sum().real for x in leaves.values())
            parts = torch.autograd.grad(mean, [*leaves.values()], retain_graph=True)
            yield len(group), dict(zip(leaves, parts, strict=True)) | direct


def _objective(problem: Problem, result: Result, weights: np.ndarray) -> Objective:
    observables, integrated = problem.observables, problem.observables.integrated
    operators = np.asarray(observables.operators)
    at = np.einsum("kt,kij->tij", weights[~integrated], operators[~integrated])
    for row, function in observables.functions.items():
        for k in np.flatnonzero(weights[row]):
            at[k] += weights[row, k] * function.slope(result.times[k], result.states[k])
    later = weights[integrated, :0:-1].cumsum(1)[:, ::-1]
    during = np.einsum("kt,kij->tij", later, operators[integrated])
    return Objective(*((x + x.conj().mT) / 2 for x in (at, during)))


def _by_operators(
    problem: Problem, result: Result, weights: np.ndarray, options: Options
) -> torch.Tensor:
    """By the operators of `e_ops` themselves. That of an `Integral` needs ∫ρ dt, and so a run."""
    integrated, states = problem.observables.integrated, np.nan_to_num(result.states)
    gradient = np.einsum("kt,tij->kij", weights.conj(), states)
    if weights[integrated].any():
        d = problem.model.dimension
        entries = [Integral(x.T) for x in np.eye(d * d).reshape(-1, d, d)]
        observables = Observables.parse(entries, problem.times, problem.state, {})
        run = Run(
            replace(problem, observables=observables), result.method, result._tally.numbers, options
        )
        integrals = np.nan_to_num(run.finish(judged=False)[0].expect).reshape(d, d, -1)
        gradient[integrated] = np.einsum("kt,ijt->kij", weights[integrated].conj(), integrals)
    return torch.from_numpy(gradient)
