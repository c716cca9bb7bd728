"""The hierarchy truncated at an order, as in the paper."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Self

import numpy as np
from torch import Tensor

from spinqsd_tn.methods import brackets
from spinqsd_tn.methods.auxiliary import AuxiliaryStates, Bracket
from spinqsd_tn.methods.base import Backend, Footprint, Method, Stepper
from spinqsd_tn.methods.runners import hierarchy_runner
from spinqsd_tn.methods.stepping import default_step
from spinqsd_tn.model import checks
from spinqsd_tn.model.problem import Problem
from spinqsd_tn.spin.labels import Labels

_HUGE = 1e30
_DOUBTFUL_SHARE = 0.12  # of the last order; from here, means on random models were off by 0.01


@dataclass(frozen=True, repr=False)
class Hierarchy(Method):
    """The auxiliary states up to an order, of which there are about Nᴷ/K!.

    At weak coupling g, the error of one trajectory falls as g²ᴷ⁺². It vanishes at K = Σ 2j.

    Args:
        order: The highest order K. The default is the paper's, 2.
        dt: The largest step.
        readout: `"nonlinear"` (the default) or `"linear"`.

    >>> Hierarchy(order=3)
    Hierarchy(order=3)
    """

    order: int | None = None

    READOUTS = ("nonlinear", "linear")
    TRUNCATION = "order"

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.order is not None:
            self._set("order", checks.whole_number(self.order, "order", 0))

    def resolve(self, problem: Problem) -> Self:
        dt = default_step(problem, problem.scales.total, 0.4)
        return self.fill(order=2, readout="nonlinear", dt=dt)

    def next_rung(self, problem: Problem, value: int, factor: float) -> int | None:
        return value + 1 if value < max(problem.model.bath.two_j.sum(), 1) else None

    def has_kernels(self) -> bool:
        return True

    def footprint(self, problem: Problem) -> Footprint:
        two_j, order = problem.model.bath.two_j, self._depth(problem)
        channels, size = len(problem.channels[0]), problem.state.size
        if order == 2:
            shared, each = 0.0, (1.0 + len(two_j)) ** 2 * ((6 + 2 * channels) * size + channels)
        else:
            count = _count(two_j, order)
            shared, each = count * (5 * order + 4), count * ((7 + 3 * channels) * size + channels)
        each += (30 + 9 * channels) * len(two_j)
        return Footprint(shared, each, each)

    def start(self, problem: Problem, labels: Labels | None, backend: Backend) -> Stepper:
        assert labels is not None
        bath, order = problem.model.bath, self._depth(problem)
        entries = (_count(bath.two_j, order) - 1) * problem.state.size
        runner = hierarchy_runner(backend, len(labels.numbers), entries)
        bracket: Bracket
        if runner.compiled:
            bracket = brackets.sparse(tuple(bath.j.tolist()), order, backend)
        elif order == 2:
            bracket = brackets.Symmetric(bath.j, backend)
        else:
            bracket = brackets.Gathered(bath.j, order, backend)
        kind = _SparseSecondOrder if runner.compiled and order == 2 else AuxiliaryStates
        return kind(problem, self.readout, labels, backend, runner, bracket)

    def doubts(
        self, problem: Problem, diagnostics: Mapping[str, np.ndarray], dtype: str
    ) -> list[str]:
        order = self._depth(problem)
        if self.next_rung(problem, order, 1) is None:
            return []
        return too_shallow(self, problem, diagnostics, _DOUBTFUL_SHARE / max(order - 1, 1))

    def _depth(self, problem: Problem) -> int:
        assert self.order is not None
        return min(self.order, int(problem.model.bath.two_j.sum()))


def too_shallow(
    method: Method, problem: Problem, diagnostics: Mapping[str, np.ndarray], share: float
) -> list[str]:
    """A doubt if the last order holds more than this share of the hierarchy's norm."""
    if "order_weight" not in diagnostics:
        return []
    weights, advice = diagnostics["order_weight"], "Raise order, use HierarchyMPS, or pass tol."
    if weights.shape[1] == 1:
        coupled = problem.scales.fluctuation * problem.duration > math.sqrt(share) / 2
        return [f"order=0 leaves out the bath's response. {advice}"] * coupled
    if not (heavy := weights[:, -1] > share).any():
        return []
    return [
        f"The order of {method} is too low from t = {problem.times[heavy.argmax()]:g}: its last "
        f"order holds up to {np.nanmax(weights[:, -1]):.2f} of the norm. {advice}"
    ]


class _SparseSecondOrder(AuxiliaryStates):
    """Its snapshots hold the full matrix, so that PyTorch and compiled code resume each other's."""

    def snapshot(self) -> dict[str, Tensor]:
        found, n = super().snapshot(), len(self.model.bath)
        full = found["states"].new_zeros(*found["states"].shape[:3], 1 + n + n * n)
        for places in brackets.symmetric_places(self.model.bath.j):
            full[..., places] = found["states"]
        return found | {"states": full}

    def restore(self, snapshot: Mapping[str, Tensor]) -> None:
        places = brackets.symmetric_places(self.model.bath.j)[0]
        super().restore({**snapshot, "states": snapshot["states"][..., places]})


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
