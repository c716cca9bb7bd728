"""The hierarchy over all multi-indices k, as a matrix product state for each trajectory."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Self

import numpy as np
from torch import Tensor

from spinqsd_tn.methods.base import Backend, Stepper
from spinqsd_tn.methods.chain import burying
from spinqsd_tn.methods.chain.frame import Frame
from spinqsd_tn.methods.chain.method import ChainMethod
from spinqsd_tn.methods.chain.sites import Grouping, Sites
from spinqsd_tn.methods.chain.steppers import ChainTrajectories
from spinqsd_tn.methods.chain.sweeps import Sweeps
from spinqsd_tn.model import checks
from spinqsd_tn.model.problem import Problem
from spinqsd_tn.mps.measure import graded_weights
from spinqsd_tn.mps.state import State
from spinqsd_tn.spin.labels import Labels
from spinqsd_tn.spin.rotations import as_matrix, inverse

_ORDERS = 24  # `order_weight` lumps the orders from here up


@dataclass(frozen=True, repr=False)
class HierarchyMPS(ChainMethod):
    """All orders of the hierarchy at once, each trajectory's in its own moving gauge.

    Args:
        max_bond: The largest bond dimension.
        integrator: `"tebd"` or `"tdvp"`. The default is TEBD for a qubit whose L_a commute.
        cutoff: For TEBD, the share of the norm that each split may drop below `max_bond`.
        level_weight: The weight s ≤ 1 of each level of k. A small s saves bond dimension by
            forgetting decohered branches. The default is as small as the model's echoes and
            revivals allow.
        dt: The largest step.
        readout: `"nonlinear"` (the default) or `"linear"`.

    >>> HierarchyMPS(8, integrator="tebd")
    HierarchyMPS(max_bond=8, integrator='tebd')
    """

    level_weight: float | None = field(default=None, kw_only=True)

    READOUTS = ("nonlinear", "linear")

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.level_weight is not None:
            self._set("level_weight", checks.positive_number(self.level_weight, "level_weight"))
            if self.level_weight > 1:
                raise ValueError(f"level_weight must be at most 1, not {self.level_weight}.")

    def resolve(self, problem: Problem) -> Self:
        # For a qubit with one channel, TEBD's travelling leg costs little and one sweep is a step.
        cheap = problem.channels_commute and problem.state.size <= 2
        filled = self.fill(
            readout="nonlinear", integrator="tebd" if cheap else None
        )._with_defaults(problem, 8)
        weight = self.level_weight or burying.safe_level_weight(
            problem, filled.integrator == "tdvp"
        )
        return filled.fill(level_weight=weight)

    def weight_scale(self) -> float:
        assert self.level_weight is not None
        return 2 / (1 + self.level_weight**-2)

    def shares_state(self, problem: Problem) -> bool:
        return False

    def start(self, problem: Problem, labels: Labels | None, backend: Backend) -> Stepper:
        assert labels is not None
        sites = Sites(problem, self.layout(problem), False, backend)
        frame = Frame(backend.complex(labels.spinors), backend.real([1, self.level_weight]))
        vectors = sites.grouping.vectors(frame.ket(backend.complex(labels.initial)))
        sweeps = self._sweeps(
            problem, sites, frame, self.level_weight, vectors, len(labels.numbers)
        )
        return _Hierarchies(sweeps, self.readout, labels)

    def doubts(
        self, problem: Problem, diagnostics: Mapping[str, np.ndarray], dtype: str
    ) -> list[str]:
        assert self.level_weight is not None and self.cutoff is not None
        own = burying.doubts(
            problem, self.level_weight, self.integrator == "tdvp", self.cutoff, dtype
        )
        return super().doubts(problem, diagnostics, dtype) + own


class _Hierarchies(ChainTrajectories):
    """Trajectories that also report how deep their hierarchies go."""

    def __init__(self, sweeps: Sweeps, readout: str | None, labels: Labels) -> None:
        super().__init__(sweeps, readout, labels)
        # It costs as much as a few steps, so one trajectory in 64 is measured.
        self._chosen = self.backend.index(np.flatnonzero(labels.numbers % 64 == 0))
        shear = np.eye(2) + labels.z.conj()[..., None, None] * np.eye(2, k=1)  # exp(z* J⁺)
        tilt = as_matrix(self.backend.complex(labels.tilt))
        self._to_paper = self.runner.place(self.backend.complex(shear) @ tilt)
        self._orders = min(int(sweeps.sites.bath.two_j.sum()), _ORDERS) + 1

    def diagnostics(self) -> dict[str, Tensor]:
        found, sweeps = super().diagnostics(), self.sweeps
        weights = found["bond"].new_full((self.count, self._orders), math.nan)
        if len(self._chosen):
            own = sweeps.state, sweeps.frame.rotation, self.runs.spinors, self._to_paper
            shared = sweeps.frame.weights, sweeps.sites.grouping, self._orders
            weights[self._chosen] = self.runner.read_runs(
                self._chosen, _order_weights, own, *shared
            )
        return found | {"order_weight": weights}


def _order_weights(
    own: tuple[State, Tensor, Tensor, Tensor], weights: Tensor, grouping: Grouping, count: int
) -> Tensor:
    state, rotation, spinors, to_paper = own
    relative = as_matrix(inverse(spinors)) @ Frame(rotation, weights).out_of()
    return graded_weights(state, grouping.maps(to_paper @ relative), grouping.orders(), count)
