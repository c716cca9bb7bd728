"""The paper's closed equation for ψ, with its memory kernel to lowest order."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from spinqsd_tn.dynamics.backend import Backend
from spinqsd_tn.dynamics.runners import hierarchy_runner
from spinqsd_tn.dynamics.stepper import Stepper
from spinqsd_tn.methods.base import Diagnostics, Engine, Knob, Method, Scaled
from spinqsd_tn.methods.hierarchy.auxiliary import AuxiliaryStates, Coefficients
from spinqsd_tn.methods.hierarchy.brackets import order_weights
from spinqsd_tn.methods.hierarchy.method import Hierarchy, HierarchyEngine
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
    TERMS = Hierarchy.TERMS

    def engine(self, problem: Problem, tol: float | None) -> Engine:
        return _Engine(self, problem, order=1)


class _Engine(HierarchyEngine):
    def start(self, labels: Labels | None, backend: Backend) -> Stepper:
        assert labels is not None
        problem, j = self.problem, self.problem.model.bath.j
        bracket = _Memory(*map(backend.real, (j, order_weights(j, 1))))
        runner = hierarchy_runner(backend, len(labels.numbers), len(j) * problem.state.size)
        return AuxiliaryStates(problem, self.readout, labels, backend, runner, bracket)

    def knobs(self) -> list[Knob]:
        """No setting improves the kernel. Order 2 judges it, taken to err a third as much."""
        finer = Scaled(Hierarchy(2, dt=self.dt, readout=self.readout), 2)
        return [Knob("kernel", math.log2(3), lambda factor: finer if factor > 1 else None)]

    def doubts(self, diagnostics: Diagnostics, dtype: str) -> list[str]:
        return self._too_shallow(diagnostics, _DOUBTFUL_SHARE)


class _Memory(NamedTuple):
    """ψ, and for each spin the vector that carries its part of the integral."""

    j: Tensor
    orders: Tensor

    def __call__(self, states: Tensor, c: Coefficients) -> Tensor:
        psi, memory = states[..., :1], states[..., 1:]
        own = c.total * psi + (c.from_above * memory).sum(3, keepdim=True)
        return torch.cat([own, c.from_below * self.j * psi], 3)
