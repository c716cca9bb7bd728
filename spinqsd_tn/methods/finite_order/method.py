"""The hierarchy truncated at an order, as in the paper."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from typing import Self

import numpy as np

from spinqsd_tn.dynamics.costs import Footprint, runge_kutta_work
from spinqsd_tn.dynamics.runners import hierarchy_runner
from spinqsd_tn.dynamics.stepper import Stepper
from spinqsd_tn.dynamics.steps import default_step
from spinqsd_tn.kernels.backend import Backend
from spinqsd_tn.methods.base import ALL_TERMS, OF_ANY_LABELS, Method
from spinqsd_tn.methods.finite_order import index_sets
from spinqsd_tn.methods.finite_order.auxiliary import AuxiliaryStates
from spinqsd_tn.methods.knobs import Diagnostics, Knob, one_by_one
from spinqsd_tn.methods.plan import BATH_SPINS, Execution, Plan, Sampling, Stepping, with_jumps
from spinqsd_tn.model import checks
from spinqsd_tn.model.bath import LONG, MODES
from spinqsd_tn.model.problem import Problem
from spinqsd_tn.spin.labels import Labels

_HUGE = 1e30  # a count that no memory holds, and whose square is still finite
_GAIN = 1 / 0.6  # by which an order is taken to cut the error, until runs show more
_DOUBTFUL_SHARE = 0.12  # of the last order; from here, means on random models were off by 0.01


@dataclass(frozen=True, repr=False)
class Hierarchy(Method):
    """The auxiliary states up to an order, of which there are about Nᴷ/K!.

    At weak coupling g, the error of one trajectory falls as g²ᴷ⁺². It vanishes at K = Σ 2j.

    Args:
        order: The highest order K. By default it rises from the paper's, 2, until it suffices.
        dt: The largest step.
        readout: `"nonlinear"` (the default) or `"linear"`.

    >>> Hierarchy(order=3)
    Hierarchy(order=3)
    """

    order: int | None = None

    READOUTS = ("nonlinear", "linear")

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.order is not None:
            self._set("order", checks.whole_number(self.order, "order", 0))

    @classmethod
    def examples(cls) -> list[Self]:
        return [cls(2), cls(3)]

    def terms(self) -> tuple[str, ...]:
        return (*ALL_TERMS, *OF_ANY_LABELS, LONG, MODES)

    def plans(self, problem: Problem, tol: float | None) -> Iterator[Plan]:
        order = (1 if tol else 2) if self.order is None else self.order
        dt = self.dt or default_step(problem, problem.scales.total, 0.4)
        method = self.fill(order=order, dt=dt)
        complete = int(problem.model.bath.two_j.sum(dtype=float))
        footprint = partial(_footprint, problem, min(order, complete))
        # The noise of the linear readout has no reliable estimate to hold a cross-check against.
        scaled, checked = one_by_one(method, "order", 1, complete), self.readout != "linear"
        heavy = _DOUBTFUL_SHARE / max(order - 1, 1) if order < max(complete, 1) else math.inf
        long = bool({LONG, MODES} & set(problem.terms))  # whose ψᵏ grow as √(2j) with each order
        plan = Plan(
            method,
            problem,
            Stepping(partial(_start, method, problem, min(order, complete)), dt),
            footprint,
            lambda steps: runge_kutta_work(footprint(), steps),
            sampling=Sampling(),
            knobs=[Knob("order", math.log2(_GAIN), scaled, cross_checked=checked)],
            quantities={**BATH_SPINS, "order_weight": ("order",)},
            execution=Execution(compiles=True, always_double=long),
            warnings=lambda diagnostics, _: too_shallow(method, problem, diagnostics, heavy),
        )
        yield with_jumps(plan)


class SymmetricSecondOrder(AuxiliaryStates):
    """The second order as a full matrix. Its name keeps its checkpoints apart from the others'."""


def _start(
    method: Hierarchy, problem: Problem, order: int, labels: Labels | None, backend: Backend
) -> Stepper:
    assert labels is not None and method.readout is not None
    bath = problem.model.bath
    entries = (_count(bath.two_j, order) - 1) * problem.state.size
    runner = hierarchy_runner(backend, len(labels.numbers), entries)
    batch = problem, method.readout, labels, backend, runner
    if runner.compiled:
        return AuxiliaryStates(*batch, index_sets.sparse(tuple(bath.j.tolist()), order, backend))
    if order == 2:
        return SymmetricSecondOrder(*batch, index_sets.Symmetric(bath.j, backend))
    return AuxiliaryStates(*batch, index_sets.Gathered(bath.j, order, backend))


def _footprint(problem: Problem, order: int) -> Footprint:
    two_j, channels, size = problem.model.bath.two_j, len(problem.channels[0]), problem.state.size
    if order == 2:
        shared, each = 0.0, (1.0 + len(two_j)) ** 2 * ((6 + 2 * channels) * size + channels)
    else:
        count = _count(two_j, order)
        shared, each = count * (5 * order + 4), count * ((7 + 3 * channels) * size + channels)
    each += (30 + 9 * channels) * len(two_j)
    return Footprint(shared, each, each)


def too_shallow(
    method: Method, problem: Problem, diagnostics: Diagnostics, share: float
) -> list[str]:
    """A warning if the last order holds more than this share of the hierarchy's norm."""
    if "order_weight" not in diagnostics:
        return []
    weights, advice = (
        diagnostics["order_weight"],
        "Raise order, leave it open, or use HierarchyMPS.",
    )
    if weights.shape[1] == 1:
        coupled = problem.scales.fluctuation * problem.duration > math.sqrt(share) / 2
        return [f"order=0 leaves out the bath's response. {advice}"] if coupled else []
    if not (heavy := weights[:, -1] > share).any():
        return []
    return [
        f"The order of {method} is too low from t = {problem.times[heavy.argmax()]:g}: "
        f"its last order holds up to {np.nanmax(weights[:, -1]):.2f} of the norm. {advice}"
    ]


def _count(two_j: np.ndarray, order: int) -> float:
    """The number of multi-indices with |k| ≤ order, or a huge number."""
    if math.comb(len(two_j), min(order, len(two_j) // 2, 100)) > _HUGE:
        return _HUGE
    counts = np.ones(1)
    for size, repeats in zip(*np.unique(two_j, return_counts=True), strict=True):
        power = np.ones(min(size, order) + 1)
        for bit in bin(repeats)[:1:-1]:
            counts = np.convolve(counts, power)[: order + 1] if bit == "1" else counts
            power = np.convolve(power, power)[: order + 1].clip(max=_HUGE)
        counts = counts.clip(max=_HUGE)
    return float(counts.sum())
