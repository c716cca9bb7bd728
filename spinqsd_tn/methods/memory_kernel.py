"""The paper's closed equation for ψ, with its memory kernel to lowest order."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np
import torch
from torch import Tensor

from spinqsd_tn.methods.auxiliary import AuxiliaryStates, Coefficients
from spinqsd_tn.methods.base import Backend, Footprint, Method, Stepper
from spinqsd_tn.methods.brackets import order_weights
from spinqsd_tn.methods.hierarchy import Hierarchy, too_shallow
from spinqsd_tn.methods.runners import hierarchy_runner
from spinqsd_tn.methods.stepping import default_step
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

    def resolve(self, problem: Problem) -> Self:
        return self.fill(readout="nonlinear", dt=default_step(problem, problem.scales.total, 0.4))

    def stricter(self, problem: Problem) -> Method:
        return Hierarchy(2, dt=self.dt, readout=self.readout)

    def has_kernels(self) -> bool:
        return True

    def footprint(self, problem: Problem) -> Footprint:
        return Hierarchy(1).footprint(problem)

    def start(self, problem: Problem, labels: Labels | None, backend: Backend) -> Stepper:
        assert labels is not None
        j = problem.model.bath.j
        bracket = _Memory(*map(backend.real, (j, order_weights(j, 1))))
        runner = hierarchy_runner(backend, len(labels.numbers), len(j) * problem.state.size)
        return AuxiliaryStates(problem, self.readout, labels, backend, runner, bracket)

    def doubts(
        self, problem: Problem, diagnostics: Mapping[str, np.ndarray], dtype: str
    ) -> list[str]:
        return too_shallow(self, problem, diagnostics, _DOUBTFUL_SHARE)


class _Memory(NamedTuple):
    """ψ, and for each spin the vector that carries its part of the integral."""

    j: Tensor
    orders: Tensor

    def __call__(self, states: Tensor, c: Coefficients) -> Tensor:
        psi, memory = states[..., :1], states[..., 1:]
        own = c.total * psi + (c.from_above * memory).sum(3, keepdim=True)
        return torch.cat([own, c.from_below * self.j * psi], 3)
