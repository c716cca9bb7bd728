"""What the steppers of vectors and of density matrices share: a sum over all sectors."""

import math
from abc import abstractmethod
from collections.abc import Callable, Iterable
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from spinqsd_tn.dynamics.stepper import DenseOutput, Step, Stepper
from spinqsd_tn.dynamics.steps import default_step
from spinqsd_tn.kernels.backend import Backend
from spinqsd_tn.methods.base import Method
from spinqsd_tn.methods.exact.chebyshev import Advanced
from spinqsd_tn.methods.exact.sectors import Sectors
from spinqsd_tn.methods.exact.vectors.product import Product, term_products
from spinqsd_tn.model.bath_readings import BATH_TERMS
from spinqsd_tn.model.problem import Problem
from spinqsd_tn.spin.operators import spin_matrices

Advance = Callable[[Tensor, np.ndarray | None, bool], Advanced]  # as `chebyshev.propagate`


def passes_outputs(method: Method, problem: Problem) -> bool:
    """Whether the steps of the trace may pass over the outputs, and have no error."""
    return not problem.model.drives and method.dt in (None, math.inf)


def landing_step(method: Method, problem: Problem, rate: float) -> float:
    """The dt of steps that land on the outputs. By default `rate` turns by half a radian in one."""
    dt = method.dt or default_step(problem, rate, 0.5)
    return dt if dt < math.inf else problem.duration or 1.0


class Mixture(NamedTuple):
    sectors: list[Tensor]


class SectorStepper(Stepper[Mixture]):
    """A tensor for each sector, with its weight. There are so many trajectories, `count`."""

    def __init__(
        self, sectors: Sectors, tensors: list[Tensor], count: int, backend: Backend
    ) -> None:
        self.sectors, self.count, self._lengths = sectors, count, [x.two_j for x in sectors]
        self._integrands = backend.complex(sectors.problem.observables.integrands)
        self._terms = [term_products(sectors, two_j, backend) for two_j in self._lengths]
        super().__init__(Mixture(tensors), backend)

    @abstractmethod
    def propagators(self, t: float, dt: float) -> Iterable[Advance]:
        """Of each sector, for this step."""

    @abstractmethod
    def system_state(self, tensor: Tensor) -> Tensor:
        """A sector's share of ρ (B, d, d)."""

    @abstractmethod
    def mean(self, tensor: Tensor, operator: Product) -> Tensor:
        """Likewise of a Hermitian operator's mean, (B,)."""

    @abstractmethod
    def spin_states(self, tensor: Tensor, shapes: list[tuple[int, int, int]]) -> Iterable[Tensor]:
        """Likewise of each spin, whose levels are the middle axis of the bath in such a shape."""

    def step(self, step: Step) -> DenseOutput | None:
        outputs = None if step.outputs is None else step.outputs - step.t
        integrates, read = outputs is not None and self._integrands.numel() > 0, []
        # One sector at a time, so that the old tensors are freed as the new ones are made.
        for k, advance in enumerate(self.propagators(step.t, step.dt)):
            new, *on_the_way = advance(self.state.sectors[k], outputs, integrates)
            self.state = Mixture([*self.state.sectors[:k], new, *self.state.sectors[k + 1 :]])
            read.append(on_the_way)
        if outputs is None:
            return None
        d, states = self.sectors.problem.model.dimension, self._total(x for x, _ in read)
        if integrates:
            integrals = self._total(x for _, x in read) @ self._integrands.to(states.dtype)
        else:
            integrals = states.new_zeros(self.count, len(outputs) + 1, 0)
        return DenseOutput(states.unflatten(2, (d, d)), integrals)

    def _total(self, parts: Iterable[Tensor]) -> Tensor:
        """Over the sectors, and the parts of each trajectory's state."""
        sums = [x.unflatten(0, (self.count, len(x) // self.count)).sum(1) for x in parts]
        return torch.stack(sums).sum(0)

    def read(self, quantity: str) -> Tensor:
        if quantity == "states":
            return torch.stack([self.system_state(x) for x in self.state.sectors]).sum(0)
        if quantity == BATH_TERMS:
            pairs = zip(self.state.sectors, self._terms, strict=True)
            means = [torch.stack([self.mean(x, term) for term in terms], 1) for x, terms in pairs]
            return torch.stack(means).sum(0)
        of_spin, sizes, matrices = self._spin_tables
        totals = sizes.new_zeros(self.count, len(self.sectors.groups.spins), 3)
        for two_j, tensor in zip(self._lengths, self.state.sectors, strict=True):
            levels, spins = [n + 1 for n in two_j], [k for k, n in enumerate(two_j) if n]
            shapes = [(math.prod(levels[:k]), levels[k], math.prod(levels[k + 1 :])) for k in spins]
            for k, rho in zip(spins, self.spin_states(tensor, shapes), strict=True):
                totals[:, k] += (matrices[two_j[k]] * rho.mT[:, None]).sum((2, 3)).real
        return totals[:, of_spin] / sizes

    @cached_property
    def _spin_tables(self) -> tuple[Tensor, Tensor, dict[int, Tensor]]:
        """For each spin its group and the size of that, and J for each length."""
        backend, groups = self.backend, self.sectors.groups
        matrices = {n: backend.complex(spin_matrices(n)) for n in set().union(*self._lengths)}
        return backend.index(groups.of_spin), backend.real(groups.sizes), matrices
