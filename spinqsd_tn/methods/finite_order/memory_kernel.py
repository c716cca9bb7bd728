"""The paper's closed equation for ψ, with its memory kernel to lowest order."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from spinqsd_tn.dynamics.runners import hierarchy_runner
from spinqsd_tn.dynamics.stepper import Stepper
from spinqsd_tn.kernels.backend import Backend
from spinqsd_tn.methods.base import ALL_TERMS, OF_ANY_LABELS, Method
from spinqsd_tn.methods.finite_order.auxiliary import AuxiliaryStates, Coefficients
from spinqsd_tn.methods.finite_order.index_sets import order_weights
from spinqsd_tn.methods.finite_order.method import Hierarchy, too_shallow
from spinqsd_tn.methods.knobs import Knob, Scaled
from spinqsd_tn.methods.plan import Plan, Stepping, with_jumps
from spinqsd_tn.model.bath import LONG, MODES
from spinqsd_tn.model.problem import Problem
from spinqsd_tn.spin.labels import Labels

_DOUBTFUL_SHARE = 0.05  # of the memory; from here, means on random models were off by 0.01


@dataclass(frozen=True, kw_only=True, repr=False)
class MemoryKernel(Method):
    """The Feshbach equation with K(t, s) = Σ_λ V_λ⁰¹(t) W(t, s) V_λ¹⁰(s).

    W is the system's own propagator. One vector a spin carries the integral, so the cost is
    linear in time. The error of one trajectory falls as g³; `Hierarchy(order=1)` costs the same
    and reaches g⁴.

    Args:
        dt: The largest step.
        readout: `"nonlinear"` (the default) or `"linear"`.

    >>> MemoryKernel(dt=0.1)
    MemoryKernel(dt=0.1)
    """

    READOUTS = ("nonlinear", "linear")

    def terms(self) -> tuple[str, ...]:
        return (*ALL_TERMS, *OF_ANY_LABELS, LONG, MODES)

    def plans(self, problem: Problem, tol: float | None) -> Iterator[Plan]:
        """It has the step and the costs of the first order."""
        first_order = Hierarchy(1, dt=self.dt, readout=self.readout).resolve(problem)
        dt, readout, j = first_order.method.dt, self.readout, problem.model.bath.j
        method = self.fill(dt=dt)
        assert dt is not None

        def start(labels: Labels | None, backend: Backend) -> Stepper:
            assert labels is not None and readout is not None
            index_set = _Memory(*map(backend.real, (j, order_weights(j, 1))))
            runner = hierarchy_runner(backend, len(labels.numbers), len(j) * problem.state.size)
            return AuxiliaryStates(problem, readout, labels, backend, runner, index_set)

        # No setting improves the kernel. Order 2 judges it, taken to err a third as much.
        second_order = Scaled(Hierarchy(2, dt=dt, readout=readout), 2)
        kernel = Knob("kernel", math.log2(3), lambda factor: second_order if factor > 1 else None)
        plan = replace(
            first_order,
            method=method,
            solver=Stepping(start, dt),
            knobs=[kernel._replace(cross_checked=first_order.cross_checked)],
            warnings=lambda weights, _: too_shallow(method, problem, weights, _DOUBTFUL_SHARE),
        )
        yield with_jumps(plan)


class _Memory(NamedTuple):
    """ψ, and for each spin the vector that carries its part of the integral."""

    j: Tensor
    orders: Tensor

    def __call__(self, states: Tensor, c: Coefficients) -> Tensor:
        psi, memory = states[..., :1], states[..., 1:]
        zeroth = c.total * psi + (c.from_above * memory).sum(3, keepdim=True)
        return torch.cat([zeroth, c.from_below * self.j * psi], 3)
