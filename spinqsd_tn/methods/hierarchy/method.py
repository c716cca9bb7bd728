"""The hierarchy truncated at an order, as in the paper."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import ClassVar, Self

import numpy as np

from spinqsd_tn.dynamics.backend import Backend
from spinqsd_tn.dynamics.costs import Footprint
from spinqsd_tn.dynamics.runners import hierarchy_runner
from spinqsd_tn.dynamics.stepper import Stepper
from spinqsd_tn.dynamics.steps import default_step
from spinqsd_tn.methods.base import (
    ALL_TERMS,
    BATH_SPINS,
    Axes,
    Diagnostics,
    Engine,
    Knob,
    Method,
    Scaled,
)
from spinqsd_tn.methods.hierarchy import brackets
from spinqsd_tn.methods.hierarchy.auxiliary import AuxiliaryStates, Bracket
from spinqsd_tn.model import checks
from spinqsd_tn.model.problem import Problem
from spinqsd_tn.spin.labels import Labels

_HUGE = 1e30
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
    TERMS = ALL_TERMS

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.order is not None:
            self._set("order", checks.whole_number(self.order, "order", 0))

    @classmethod
    def examples(cls) -> list[Self]:
        return [cls(2), cls(3)]

    def engine(self, problem: Problem, tol: float | None) -> Engine:
        order = (1 if tol else 2) if self.order is None else self.order
        return HierarchyEngine(self, problem, order)


class HierarchyEngine(Engine):
    quantities: ClassVar[Axes] = {**BATH_SPINS, "order_weight": ("order",)}
    compiles = True

    def __init__(self, given: Method, problem: Problem, order: int) -> None:
        super().__init__(given, problem)
        self.dt = given.dt or default_step(problem, problem.scales.total, 0.4)
        self.order, self._complete = order, int(problem.model.bath.two_j.sum())
        self._depth = min(order, self._complete)
        self.cross_checked = self.readout != "linear"  # whose noise has no reliable estimate

    def start(self, labels: Labels | None, backend: Backend) -> Stepper:
        assert labels is not None
        bath, order = self.problem.model.bath, self._depth
        entries = (_count(bath.two_j, order) - 1) * self.problem.state.size
        runner = hierarchy_runner(backend, len(labels.numbers), entries)
        bracket: Bracket
        if runner.compiled:
            bracket = brackets.sparse(tuple(bath.j.tolist()), order, backend)
        elif order == 2:
            bracket = brackets.Symmetric(bath.j, backend)
        else:
            bracket = brackets.Gathered(bath.j, order, backend)
        kind = _SparseSecondOrder if runner.compiled and order == 2 else AuxiliaryStates
        return kind(self.problem, self.readout, labels, backend, runner, bracket)

    def footprint(self) -> Footprint:
        two_j, order = self.problem.model.bath.two_j, self._depth
        channels, size = len(self.problem.channels[0]), self.problem.state.size
        if order == 2:
            shared, each = 0.0, (1.0 + len(two_j)) ** 2 * ((6 + 2 * channels) * size + channels)
        else:
            count = _count(two_j, order)
            shared, each = count * (5 * order + 4), count * ((7 + 3 * channels) * size + channels)
        each += (30 + 9 * channels) * len(two_j)
        return Footprint(shared, each, each)

    def knobs(self) -> list[Knob]:
        def scaled(factor: float) -> Scaled | None:
            """Each order counts as twice the resolution."""
            if self.order >= self._complete if factor > 1 else self.order <= 1:
                return None
            change = 1 if factor > 1 else -1
            return Scaled(self.method.changed(order=self.order + change), 2.0**change)

        return [Knob("order", math.log2(_GAIN), scaled)]

    def doubts(self, diagnostics: Diagnostics, dtype: str) -> list[str]:
        if self.order >= max(self._complete, 1):
            return []
        return self._too_shallow(diagnostics, _DOUBTFUL_SHARE / max(self.order - 1, 1))

    def _too_shallow(self, diagnostics: Diagnostics, share: float) -> list[str]:
        """A doubt if the last order holds more than this share of the hierarchy's norm."""
        if "order_weight" not in diagnostics:
            return []
        problem, weights = self.problem, diagnostics["order_weight"]
        advice = "Raise order, use HierarchyMPS, or pass tol."
        if weights.shape[1] == 1:
            coupled = problem.scales.fluctuation * problem.duration > math.sqrt(share) / 2
            return [f"order=0 leaves out the bath's response. {advice}"] * coupled
        if not (heavy := weights[:, -1] > share).any():
            return []
        return [
            f"The order of {self.method} is too low from t = {problem.times[heavy.argmax()]:g}: "
            f"its last order holds up to {np.nanmax(weights[:, -1]):.2f} of the norm. {advice}"
        ]


class _SparseSecondOrder(AuxiliaryStates):
    """It saves the full matrix, so that PyTorch and compiled code resume each other's batches."""

    def save(self) -> dict[str, np.ndarray]:
        saved, n = super().save(), len(self.model.bath)
        full = np.zeros((*saved["states"].shape[:3], 1 + n + n * n), saved["states"].dtype)
        for places in brackets.symmetric_places(self.model.bath.j):
            full[..., places] = saved["states"]
        return saved | {"states": full}

    def restore(self, saved: Mapping[str, np.ndarray]) -> None:
        places = brackets.symmetric_places(self.model.bath.j)[0]
        super().restore({**saved, "states": saved["states"][..., places]})


def _count(two_j: np.ndarray, order: int) -> float:
    """The number of multi-indices with |k| ≤ order, or a huge number."""
    if math.comb(len(two_j), min(order, len(two_j) // 2, 100)) > _HUGE:
        return _HUGE
    counts = np.ones(1)
    for size, repeats in zip(*np.unique(two_j, return_counts=True), strict=True):
        power = np.ones(size + 1)
        for bit in bin(repeats)[:1:-1]:
            counts = np.convolve(counts, power)[: order + 1] if bit == "1" else counts
            power = np.convolve(power, power)[: order + 1].clip(max=_HUGE)
        counts = counts.clip(max=_HUGE)
    return float(counts.sum())
