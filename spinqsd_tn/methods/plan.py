"""A plan is one way to solve one problem: its settings, its costs and its solver."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, ClassVar, Literal, NamedTuple, Self

import numpy as np
import torch
from torch import Tensor

from spinqsd_tn.dynamics import costs
from spinqsd_tn.dynamics.costs import Cost, Footprint, Work
from spinqsd_tn.dynamics.jumps import Jumping
from spinqsd_tn.dynamics.stepper import JumpStepper, Stepper
from spinqsd_tn.kernels.backend import Backend
from spinqsd_tn.methods.adjoint import Adjoint
from spinqsd_tn.methods.knobs import Diagnostics, Gauge, Knob
from spinqsd_tn.model.problem import Problem
from spinqsd_tn.spin.labels import Labels

if TYPE_CHECKING:
    from spinqsd_tn.methods.base import Method

Axes = Mapping[str, tuple[str, ...]]  # for each quantity, the names of its axes after the time
BATH_SPINS: Axes = {"bath_spins": ("spin", "axis")}
# For B trajectories at T times: "states" (B, T, d, d), "integrals" (B, T, K') if any observable is
# an `Integral`, "bath_terms" (B, T, K) if any acts on the bath, and each further
# quantity (B, T, ...).
Curves = Mapping[str, Tensor]

_CHEAP = 0.01  # seconds, which weighing another plan would add
_MOST_HELD = 2e8  # complex numbers, beyond which a plan gives way to one of half its size
_FOR_LANDING = 20  # the gain in cost that is worth steps which land, whose integrals have an error
_USUAL_NTRAJ = 32  # for which plans are priced: the choice must not depend on the real number


class Stepping(NamedTuple):
    """A solver that advances a `Stepper` from the first time to the last."""

    start: Callable[[Labels | None, Backend], Stepper]  # no labels if nothing is sampled
    dt: float  # the longest step
    order: int | None = 2  # the least power of dt with which the error falls; None if exact
    # Steps "land" on each output time, or pass over them. A "spline" through the ends of the steps
    # then gives the outputs, or each step returns them as its "dense" output.
    outputs: Literal["land", "spline", "dense"] = "land"


class DirectSolver(ABC):
    """A solver that takes no steps. It diagonalises, so its round-off does not add up in time."""

    reaches_infinity: ClassVar[bool] = False  # or else it ends where `Problem.remainder` is left

    @abstractmethod
    def solve(self, labels: Labels | None, backend: Backend, quantities: Collection[str]) -> Curves:
        """At all of `Problem.times`, with at least these of the plan's quantities."""

    @classmethod
    def solve_together(cls, solvers: Sequence[Self]) -> list[Curves]:
        """For a sweep of small problems with the same observables, and as many finite times."""
        host = Backend(torch.device("cpu"), torch.complex128)
        return [solver.solve(None, host, ()) for solver in solvers]


class Sampling(NamedTuple):
    """How trajectories differ."""

    labels: Callable[[int, np.ndarray], Labels] | None = None  # by default, those of the bath
    draws: int = 1  # fair samples that one trajectory is the mean of
    spread: float | None = None  # a proven bound on a value's standard deviation, over its range


class Execution(NamedTuple):
    """What a solver asks of the machine."""

    compiles: bool = False  # whether its steps can become kernels
    on_host: bool = False  # whether it runs on the CPU whatever the device
    always_double: bool = False  # where that costs little, and single precision would drift
    per_thread: float | None = None  # the fewest trajectories worth one, if they run one by one
    spins: int | None = None  # that it holds, if those are not the bath's
    least_share: float = 1.0  # of the trajectories, which take its most expensive part
    # How far round-off of a given size may move a trajectory, where it does more than add up.
    sensitivity: Callable[[float], float] = lambda eps: 0.0


@dataclass(frozen=True, eq=False)
class Plan:
    """Making one is quick and allocates nothing. Its costs are counted only when asked for."""

    method: Method  # with every setting filled in, as a result reports it
    problem: Problem
    solver: Stepping | DirectSolver
    footprint: Callable[[], Footprint]
    work: Callable[[int], Work]  # of so many steps
    sampling: Sampling | None = None
    knobs: Sequence[Knob] = ()
    quantities: Axes = field(default_factory=dict)  # what its solver reads besides "states"
    execution: Execution = field(default_factory=Execution)
    notes: Sequence[str] = ()  # what makes it cost more than a user would expect
    # Reasons to distrust a finished run in this dtype, each the text of an `AccuracyWarning`.
    warnings: Callable[[Diagnostics, str], list[str]] = lambda diagnostics, dtype: []
    adjoint: Adjoint | None = None  # without one, gradients are differences between runs

    @property
    def sampled(self) -> bool:
        return self.sampling is not None

    @property
    def draws(self) -> int:
        return self.sampling.draws if self.sampling else 1

    @property
    def spread(self) -> float | None:
        return self.sampling.spread if self.sampling else None

    @property
    def gauge(self) -> Gauge | None:
        return next((knob.gauge for knob in self.knobs if knob.gauge), None)

    @property
    def cross_checked(self) -> bool:
        return any(knob.cross_checked for knob in self.knobs)

    @property
    def step_order(self) -> int | None:
        """None if no result depends on the step. The trapezoid rule gives an `Integral`."""
        solver = self.solver
        if isinstance(solver, DirectSolver) or solver.outputs == "dense":
            return None
        return 2 if self.problem.observables.integrated.any() else solver.order

    @property
    def reaches_infinity(self) -> bool:
        return isinstance(self.solver, DirectSolver) and self.solver.reaches_infinity

    def labels(self, seed: int, numbers: np.ndarray) -> Labels | None:
        if self.sampling is None:
            return None
        return (self.sampling.labels or self.problem.model.bath.labels)(seed, numbers)

    def cost(self, steps: int) -> Cost:
        return costs.cost(self.work(steps), self.execution.compiles)


def with_jumps(plan: Plan) -> Plan:
    """The plan with `c_ops` and channels as random jumps. It must have a `JumpStepper`."""
    problem, solver = plan.problem, plan.solver
    if not problem.is_open:
        return plan
    assert isinstance(solver, Stepping)

    def start(labels: Labels | None, backend: Backend) -> Stepper:
        stepper = solver.start(labels, backend)
        assert isinstance(stepper, JumpStepper)
        return Jumping(stepper, problem, labels)

    jumping, quantities = solver._replace(start=start), plan.quantities
    if problem.model.c_ops:  # they are split off from each step
        jumping = jumping._replace(order=min(solver.order or 2, 2))
        quantities = {**quantities, "jumps": ()}
    sampling = plan.sampling or (Sampling() if problem.jumps else None)
    return replace(plan, solver=jumping, sampling=sampling, quantities=quantities, adjoint=None)


def cheapest(plans: Iterable[Plan], seconds: float) -> Plan:
    """Plans are listed lazily, and the first direct one that costs next to nothing is taken."""
    usable, settles = [], False
    for plan in plans:
        settles = plan.problem.settles
        if plan.problem.remainder == 1 and not plan.reaches_infinity:
            continue
        if isinstance(plan.solver, DirectSolver) and _price(plan) < _CHEAP:
            return plan
        usable.append(plan)
    if not usable and settles:
        raise ValueError(
            "tlist ends in a steady state, which only Exact() solves for, in a small bath with a "
            "constant H and no pulses. solve runs any other until it settles, with no gradients."
        )
    if not usable:
        raise ValueError(
            "tlist ends at infinity, but some level has no loss. Only Exact() can then tell "
            "that all decays: for a small bath, a constant H and no c_ops or channels. "
            "End it sooner, or give every level a loss."
        )
    if len(usable) == 1:
        return usable[0]
    # A decomposition cannot be interrupted, while steps reach the early times.
    timely = [x for x in usable if isinstance(x.solver, Stepping) or _price(x) <= max(seconds, 1)]
    sizes = {plan: plan.footprint().of(1) for plan in timely or usable}
    most = max(_MOST_HELD, 2 * min(sizes.values()))
    return min((plan for plan, size in sizes.items() if size <= most), key=_price)


def _price(plan: Plan) -> float:
    solver = plan.solver
    steps = math.ceil(plan.problem.duration / solver.dt) if isinstance(solver, Stepping) else 1
    cost = plan.cost(steps).of(_USUAL_NTRAJ if plan.sampled else 1)
    lands = isinstance(solver, Stepping) and solver.outputs != "dense"
    return cost * (_FOR_LANDING if lands else 1)
