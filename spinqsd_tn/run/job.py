"""A plan, with what a call adds to it: the seed, the precision, and what is to be kept."""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
import torch

from spinqsd_tn.dynamics.costs import Work, chosen_kernels, worth_compiling, worth_fusing
from spinqsd_tn.kernels.backend import Backend
from spinqsd_tn.methods.base import Method
from spinqsd_tn.methods.plan import Plan
from spinqsd_tn.model.bath_readings import BATH_TERMS
from spinqsd_tn.model.problem import Problem
from spinqsd_tn.results.spans import Spans
from spinqsd_tn.results.tally import Moments, Tally
from spinqsd_tn.run.grid import Grid
from spinqsd_tn.run.options import Options, find_device

_ALIKE = 3  # jobs of a search or a scan that share the cost of compiling


@dataclass(frozen=True, eq=False)
class Job:
    """All that a worker needs, besides trajectory numbers and a device."""

    plan: Plan
    seed: int
    dtype: str
    keep: frozenset[str] = frozenset()
    bath_spins: bool = False
    halved: bool = False
    ntraj: int = 1  # in all
    alone: bool = True  # or else one of several that are alike

    @classmethod
    def of(cls, plan: Plan, options: Options, ntraj: int = 1, alone: bool = True) -> Self:
        settings = options.seed, options.dtype, options.keep, options.bath_spins, options.halved
        return cls(plan, *settings, ntraj, alone)

    @cached_property
    def grid(self) -> Grid:
        reads_the_bath = self.bath_spins or bool(self.problem.observables.bath_terms)
        return Grid(self.plan, self.halved, reads_the_bath)

    @property
    def problem(self) -> Problem:
        return self.plan.problem

    @property
    def method(self) -> Method:
        return self.plan.method

    @property
    def sampled(self) -> bool:
        return self.plan.sampled

    @cached_property
    def quantities(self) -> dict[str, tuple[str, ...]]:
        """What is read at each output besides the states, with its axes."""
        of_bath = {BATH_TERMS: ("term",)} if self.problem.observables.bath_terms else {}
        offered = {**self.plan.quantities, **of_bath}.items()
        return {k: ("time", *axes) for k, axes in offered if k != "bath_spins" or self.bath_spins}

    @cached_property
    def compiled(self) -> bool:
        """Whether its batches on a CPU use compiled kernels."""
        return worth_compiling(self._work, self.plan.execution.compiles, self.ntraj)

    @cached_property
    def _work(self) -> Work:
        return self.plan.work(len(self.grid) * (1 if self.alone else _ALIKE))

    @property
    def precision(self) -> str:
        """The dtype that the method works in."""
        return "complex128" if self.plan.execution.always_double else self.dtype

    @property
    def lanes(self) -> int:
        """The trajectories in the widest vector of any CPU. A batch should hold a multiple."""
        if not self.compiled or self.plan.execution.per_thread:
            return 1
        return 8 if self.dtype == "complex128" else 16

    def backend(self, device: str) -> Backend:
        execution, dtype = self.plan.execution, getattr(torch, self.precision)
        place = find_device("cpu" if execution.on_host else device)
        if place.type == "cpu":
            return Backend(place, dtype, self.compiled)
        fused = worth_fusing(self._work, execution.compiles, self.ntraj) and not torch.version.hip
        return Backend(place, dtype, graphs=chosen_kernels() != "torch", fused=fused)

    def empty_tally(self) -> Tally:
        problem, d = self.problem, self.problem.model.dimension
        length = len(problem.times)
        empty = {
            "expect": np.zeros((0, len(problem.observables), length), complex),
            "states": np.zeros((0, length, d, d), complex),
        }
        if self.bath_spins:
            empty["bath_spins"] = np.zeros((0, length, len(problem.model.bath), 3))
        return Tally(Spans(), {name: Moments.of(values) for name, values in empty.items()})
