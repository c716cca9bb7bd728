"""The engines of `Exact`, as plans."""

from collections.abc import Collection, Sequence
from dataclasses import replace
from typing import Any, NamedTuple, Self

import numpy as np
import torch

from spinqsd_tn.dynamics.backend import Backend
from spinqsd_tn.dynamics.costs import Work, runge_kutta_work
from spinqsd_tn.methods import plan
from spinqsd_tn.methods.base import Method
from spinqsd_tn.model.problem import Problem
from spinqsd_tn.spin.labels import Labels


class Curves(NamedTuple):
    states: np.ndarray
    integrals: np.ndarray
    bath_spins: np.ndarray | None = None

    def batched(self) -> plan.Curves:
        return {k: torch.from_numpy(x[None]) for k, x in self._asdict().items() if x is not None}


class Engine:
    dt: float
    step_order: int | None = 2
    quantities: Any = {}  # noqa: RUF012
    compiles = always_double = on_host = takes_channels = False
    stride: float | None = None
    runs_a_thread: float | None = None
    draws = 1
    labels: Any = None

    def __init__(self, given: Method, problem: Problem) -> None:
        self.given, self.problem = given, problem
        self.readout = given.readout or given.READOUTS[0]
        self.sampled = self.readout != "trace" or problem.jumps

    @property
    def method(self) -> Method:
        names = (name for name in self.given.settings() if hasattr(self, name))
        return replace(self.given, **{name: getattr(self, name) for name in names})

    def footprint(self) -> Any:
        raise NotImplementedError

    def work(self, steps: int) -> Work:
        return runge_kutta_work(self.footprint(), steps)

    def kept_in_single(self) -> float:
        return 0.0

    def knobs(self) -> list[Any]:
        return []

    def spread(self) -> float | None:
        return None

    def notes(self) -> list[str]:
        return []

    def solver(self) -> Any:
        engine: Any = self
        if self.stride:
            return plan.Stepping(engine.start, self.stride, self.step_order, "dense")
        return plan.Stepping(engine.start, self.dt, self.step_order)

    def as_plan(self) -> plan.Plan:
        made = plan.Plan(
            self.method,
            self.problem,
            self.solver(),
            lambda: self.footprint()._replace(more_in_single=self.kept_in_single()),
            self.work,
            plan.Sampling(self.labels, self.draws, self.spread()) if self.sampled else None,
            self.knobs(),
            self.quantities,
            plan.Execution(self.compiles, self.on_host, self.always_double, self.runs_a_thread),
            self.notes(),
        )
        return made if self.takes_channels else plan.with_jumps(made)


class AtOnce(plan.DirectSolver):
    reaches_infinity = True

    def __init__(self, engine: Any) -> None:
        self.engine = engine

    def solve(
        self, labels: Labels | None, backend: Backend, quantities: Collection[str]
    ) -> plan.Curves:
        return self.engine.curves("bath_spins" in quantities).batched()

    @classmethod
    def solve_together(cls, solvers: Sequence[Self]) -> list[plan.Curves]:
        engines = [x.engine for x in solvers]
        alike = len(set(map(type, engines))) == 1 and not any(x.problem.pulses for x in engines)
        if alike and hasattr(engines[0], "together"):
            return [x.batched() for x in engines[0].together(engines)]
        return super().solve_together(solvers)
