"""The one `torch.autograd.Function` round a solve."""

import contextlib
import math
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from spinqsd_tn.gradients.adjoints import by_adjoint
from spinqsd_tn.gradients.differences import by_differences
from spinqsd_tn.gradients.parameters import Gradient, Parameters
from spinqsd_tn.methods.adjoint import MOST_PARAMETERS
from spinqsd_tn.methods.base import Method
from spinqsd_tn.methods.plan import Plan
from spinqsd_tn.model.initial_state import check_rank
from spinqsd_tn.model.model import Model
from spinqsd_tn.model.numbers import tracked_numbers, with_numbers, with_own_tensors
from spinqsd_tn.model.problem import Problem
from spinqsd_tn.model.tracking import detached
from spinqsd_tn.results.result import Result
from spinqsd_tn.run.job import Job
from spinqsd_tn.run.options import Options

_NEARBY = 0.01  # of a matrix: far above round-off, and too little to reorder its levels


class Differentiation:
    """Of one call. Its `problem` has tensors of its own, at which a method's adjoint ends."""

    def __init__(
        self, problem: Problem, state: Any, method: Method | None, options: Options
    ) -> None:
        self.parameters, self._options = Parameters(tracked_numbers(problem)), options
        problem = replace(with_own_tensors(problem), parameters=len(self.parameters))
        if problem.model.bath.is_tracked:
            problem = problem.spin_by_spin()
        # A graph that an earlier backward pass has freed still gives values, so it may fail later.
        with contextlib.suppress(RuntimeError):
            check_rank(state, problem.state)
            problem = replace(problem, nearby=_nearby(problem, self.parameters))
        self.problem, self.errors = problem, dict[Tensor, Tensor]()
        if method is not None:
            self._plan(method)

    def attached(self, result: Result) -> Result:
        """The result whose `expect` holds tensors."""
        plan = self._plan(result.method)
        values = _Solve.apply(self, plan, result, *self.parameters.tensors.values())
        device = self.parameters.leaves[0].device if self.parameters.leaves else "cpu"
        return replace(result, _tensors=values.to(device), _grad_errors=self.errors)

    def gradient(self, plan: Plan, result: Result, weights: np.ndarray) -> Gradient:
        """Of Re Σ weights × expect."""
        if np.isnan(result._tally.moments["expect"].mean[weights != 0]).any():
            raise ValueError("The cost depends on values of expect that are NaN. Leave those out.")
        if not np.isfinite(weights).all():
            raise ValueError("The gradient of the cost by expect is not finite.")
        options = replace(
            self._options,
            seed=result.seed,
            keep=frozenset(),
            bath_spins=False,
            checkpoint=None,
            deadline=math.inf,
            progress=False,
        )
        if plan.adjoint:
            groups = by_adjoint(
                Job.of(plan, options, result.ntraj, False), result, weights, options
            )
        else:
            groups = by_differences(plan, self.parameters, result, weights, options)
        counts, gradients = zip(*groups, strict=True)
        shares = np.divide(counts, sum(counts)).tolist()
        mean: dict[Any, Any] = {
            k: sum(p * x[k] for p, x in zip(shares, gradients, strict=True)) for k in gradients[0]
        }
        self._set_errors(shares, gradients, mean, plan.sampled)
        return mean

    def _plan(self, method: Method) -> Plan:
        plan = method.resolve(self.problem)
        if plan.adjoint is None and len(self.parameters) > MOST_PARAMETERS:
            raise ValueError(
                f"{method} finds this gradient by two runs for each parameter, and takes at most "
                f"{MOST_PARAMETERS}, not {len(self.parameters)}. The manual's page on gradients "
                "lists the methods that take any number."
            )
        return plan

    def _set_errors(
        self, shares: list[float], groups: tuple[Gradient, ...], mean: Gradient, sampled: bool
    ) -> None:
        leaves = self.parameters.leaves
        squares = [torch.zeros_like(x.real) for x in leaves]
        for share, group in zip(shares, groups, strict=True) if sampled else ():
            # These add up to zero, so a tensor that retains its gradient is not misled.
            deviations = self.parameters.pulled_back(
                {k: share * (group[k] - mean[k]) for k in mean}
            )
            squares = [x + y.abs() ** 2 / share for x, y in zip(squares, deviations, strict=True)]
        freedom = len(groups) - 1 if sampled else 1
        self.errors.update(zip(leaves, ((x / freedom).sqrt() for x in squares), strict=True))


class _Solve(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, call: Differentiation, plan: Plan, result: Result, *_: Tensor) -> Tensor:
        ctx.solved = call, plan, result
        return torch.tensor(result._tally.moments["expect"].mean)

    @staticmethod
    def backward(ctx: Any, by_values: Tensor) -> tuple[Tensor | None, ...]:
        if torch.is_grad_enabled():
            raise RuntimeError(
                "solve has no second derivative, so it cannot be differentiated with "
                "create_graph=True. Take differences of gradients."
            )
        call, plan, result = ctx.solved
        with torch.enable_grad():
            gradient = call.gradient(plan, result, by_values.numpy(force=True).conj())
        return None, None, None, *(gradient[name] for name in call.parameters.tensors)


def _nearby(problem: Problem, parameters: Parameters) -> Model:
    """The model in which each tracked number has moved by a like share of its size."""
    numbers = {name: detached(x) for name, x in tracked_numbers(problem).items()}
    for name, move in parameters.generic_direction().items():
        if size := abs(move).max(initial=0):
            numbers[name] = numbers[name] + _NEARBY * (abs(numbers[name]).max() or 1) * move / size
    return with_numbers(problem, numbers).model
