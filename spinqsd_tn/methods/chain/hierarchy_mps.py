"""The hierarchy over all multi-indices k, as a matrix product state for each trajectory."""

import math
from dataclasses import dataclass, field
from typing import ClassVar, Self

import numpy as np
from torch import Tensor

from spinqsd_tn.dynamics.backend import Backend
from spinqsd_tn.dynamics.stepper import Stepper
from spinqsd_tn.methods.base import Axes, Diagnostics, Engine
from spinqsd_tn.methods.chain import echo_loss
from spinqsd_tn.methods.chain.engine import ChainEngine
from spinqsd_tn.methods.chain.frame import Frame
from spinqsd_tn.methods.chain.method import ChainMethod
from spinqsd_tn.methods.chain.sites import Grouping, Sites
from spinqsd_tn.methods.chain.steppers import Trajectories
from spinqsd_tn.methods.chain.sweeps import Chain, Sweeps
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

    @classmethod
    def examples(cls) -> list[Self]:
        return [cls(4, integrator=name) for name in ("tdvp", "tebd")]

    def engine(self, problem: Problem, tol: float | None) -> Engine:
        return _Engine(self, problem, tol)


class _Engine(ChainEngine):
    quantities: ClassVar[Axes] = {**ChainEngine.quantities, "order_weight": ("order",)}

    def __init__(self, given: HierarchyMPS, problem: Problem, tol: float | None) -> None:
        # For a qubit with one channel, TEBD's travelling leg costs little and one sweep is a step.
        cheap = problem.channels_commute and problem.state.size <= 2
        super().__init__(given, problem, tol, "tebd" if cheap else "tdvp", 8)
        tdvp = self.integrator == "tdvp"
        self.level_weight = given.level_weight or echo_loss.safe_level_weight(problem, tdvp)
        self.weight_scale = 2 / (1 + self.level_weight**-2)

    def start(self, labels: Labels | None, backend: Backend) -> Stepper:
        assert labels is not None
        sites, s = Sites(self.problem, self.layout, False, backend), self.level_weight
        frame = Frame(backend.complex(labels.spinors), backend.real([1, s]))
        vectors = sites.grouping.vectors(frame.ket(backend.complex(labels.initial)))
        sweeps, chain = self.sweeps(sites, s, vectors, frame.rotation, len(labels.numbers))
        return _Hierarchies(sweeps, chain, self.readout, labels)

    def doubts(self, diagnostics: Diagnostics, dtype: str) -> list[str]:
        tdvp = self.integrator == "tdvp"
        own = echo_loss.doubts(self.problem, self.level_weight, tdvp, self.cutoff, dtype)
        return super().doubts(diagnostics, dtype) + own


class _Hierarchies(Trajectories):
    """Trajectories that also report how deep their hierarchies go."""

    def __init__(self, sweeps: Sweeps, chain: Chain, readout: str, labels: Labels) -> None:
        super().__init__(sweeps, chain, False, readout, labels)
        # It costs as much as a few steps, so one trajectory in 64 is measured.
        self._chosen = self.backend.index(np.flatnonzero(labels.numbers % 64 == 0))
        shear = np.eye(2) + labels.z.conj()[..., None, None] * np.eye(2, k=1)  # exp(z* J⁺)
        tilt = as_matrix(self.backend.complex(labels.tilt))
        self._to_paper = self.runner.place(self.backend.complex(shear) @ tilt)
        self._orders = min(int(sweeps.sites.bath.two_j.sum()), _ORDERS) + 1

    def read(self, quantity: str) -> Tensor:
        if quantity != "order_weight":
            return super().read(quantity)
        chain, chosen = self.state.chain, self._chosen
        weights = self.sweeps.weights.new_full((self.count, self._orders), math.nan)
        if len(chosen):
            own = chain.mps, chain.rotation, self.state.runs.spinors, self._to_paper
            shared = self.sweeps.weights, self.sweeps.sites.grouping, self._orders
            weights[chosen] = self.runner.read_runs(chosen, _order_weights, own, *shared)
        return weights


def _order_weights(
    own: tuple[State, Tensor, Tensor, Tensor], weights: Tensor, grouping: Grouping, count: int
) -> Tensor:
    state, rotation, spinors, to_paper = own
    relative = as_matrix(inverse(spinors)) @ Frame(rotation, weights).out_of()
    return graded_weights(state, grouping.maps(to_paper @ relative), grouping.orders(), count)
