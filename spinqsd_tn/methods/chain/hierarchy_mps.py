"""The hierarchy over all multi-indices k, as a matrix product state for each trajectory."""

import math
from dataclasses import dataclass, field
from typing import Any, ClassVar, Self

import numpy as np
from torch import Tensor

from spinqsd_tn.dynamics.backend import Backend
from spinqsd_tn.dynamics.control import Controlled
from spinqsd_tn.dynamics.costs import Footprint, Work
from spinqsd_tn.dynamics.stepper import Stepper
from spinqsd_tn.methods.base import Axes, Diagnostics, Engine, Gauge, Knob, Method
from spinqsd_tn.methods.chain.conditional import Conditional, WithSources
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
_MIXED = "conditional", "controlled"  # the readouts of conditional runs
_A_READING = {"tebd": 0.25, "tdvp": 0.05}  # of the work of a step
# Over a gap between these level weights, the error of a run changes by less than a factor of 2 near
# the best one. Below the first, little is gained. `experiments/level_weight.py` shows both.
_WEIGHTS = 0.2, 0.3, 0.5, 0.75, 1.0
_CONDITIONAL = 0.3  # the least for such runs, unless `tol` finds that their spread is worth it
_APART = 0.2  # two weights that are closer forget much the same
_LEAST_TOP_LEVEL = 1e-4  # s²ʲ, by which round-off is divided


@dataclass(frozen=True, repr=False)
class HierarchyMPS(ChainMethod):
    """All orders of the hierarchy at once, each trajectory's in its own moving gauge.

    Args:
        max_bond: The largest bond dimension.
        integrator: `"tebd"` or `"tdvp"`. The default is TEBD for a qubit whose L_a commute, and
            for the conditional readout of up to four levels.
        cutoff: For TEBD, the share of the norm that each split may drop below `max_bond`.
        spins_per_site: How many spins share a site. By default, as many as is fastest.
        level_weight: The weight s ≤ 1 of each level of k. A small s saves bond dimension by
            forgetting decohered branches. By default, trial runs choose it. Conditional runs
            spread less as s rises, so `tol` weighs several.
        dt: The largest step.
        readout: `"nonlinear"` (the default) or `"linear"` for the paper's pure trajectories.
            `"conditional"` reads the whole hierarchy as a mixed state. `"controlled"` is the one
            for means: the same runs, less the noise that a master equation can account for. They
            are then no density matrices.

    >>> HierarchyMPS(8, integrator="tebd")
    HierarchyMPS(max_bond=8, integrator='tebd')
    """

    level_weight: float | None = field(default=None, kw_only=True)

    READOUTS = ("nonlinear", "linear", *_MIXED)

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.level_weight is not None:
            self._set("level_weight", checks.positive_number(self.level_weight, "level_weight"))
            if self.level_weight > 1:
                raise ValueError(f"level_weight must be at most 1, not {self.level_weight}.")

    @classmethod
    def examples(cls) -> list[Self]:
        integrators = [cls(4, integrator=name) for name in ("tdvp", "tebd")]
        return [*integrators, *(cls(4, readout=name) for name in _MIXED)]

    def engine(self, problem: Problem, tol: float | None) -> Engine:
        kinds = {"conditional": _ConditionalEngine, "controlled": _ControlledEngine}
        return kinds.get(self.readout or "", _ProjectingEngine)(self, problem, tol)

    def unravelling(self) -> tuple[Any, ...]:
        mixed = self.readout in _MIXED
        return (self.readout, self.level_weight) if mixed else super().unravelling()

    def paired_with(self, other: Method) -> Self:
        same = isinstance(other, HierarchyMPS) and self.readout == other.readout
        return self.fill(level_weight=other.settings()["level_weight"]) if same else self

    def variants(self, problem: Problem) -> list[Self]:
        if self.readout not in _MIXED or self.level_weight:
            return [self]
        return [self.fill(level_weight=s) for s in _weights(problem) if s != _CONDITIONAL]


def _weights(problem: Problem, least: float = 0) -> tuple[float, ...]:
    precise = _LEAST_TOP_LEVEL ** (1 / problem.model.bath.two_j.max(initial=1))
    return tuple(sorted({max(s, least, math.ceil(1000 * precise) / 1000) for s in _WEIGHTS}))


class _Engine(ChainEngine):
    def __init__(self, given: HierarchyMPS, problem: Problem, tol: float | None) -> None:
        conditional = given.readout in _MIXED
        # For a qubit with one channel, TEBD's travelling leg costs little and one sweep is a step.
        # The conditional readout gains from a small level weight, which TDVP does not allow.
        cheap = problem.state.size <= (4 if conditional else 2 * problem.channels_commute)
        super().__init__(given, problem, tol, "tebd" if cheap else "tdvp", 8)
        self._weights = _weights(problem, _CONDITIONAL * conditional)
        self.level_weight = given.level_weight or self._weights[0]
        self.cross_checked = self.readout != "linear"  # whose noise has no reliable estimate

    def gauge(self) -> Gauge:
        s, probe = self.level_weight, self.method.changed(readout="nonlinear")
        larger = (x for x in self._weights if x >= min(s + _APART, 1) and x > s)
        return Gauge("level_weight", self._weights, next(larger, None), probe)

    def chain(self, labels: Labels, backend: Backend) -> tuple[Sweeps, Chain]:
        sites, s = Sites(self.problem, self.layout, False, backend), self.level_weight
        frame = Frame(backend.complex(labels.spinors), backend.real([1, s]))
        vectors = sites.grouping.vectors(frame.ket(backend.complex(labels.initial)))
        return self.sweeps(sites, s, vectors, frame.rotation, labels.numbers)

    def doubts(self, diagnostics: Diagnostics, dtype: str) -> list[str]:
        doubts, j = super().doubts(diagnostics, dtype), self.problem.model.bath.j.max(initial=0)
        if np.finfo(dtype).eps > 1e-2 * self.level_weight ** (2 * j):
            doubts.append(
                f"level_weight={self.level_weight:g} amplifies round-off at j = {j:g}. "
                "Raise it, and use complex128."
            )
        return doubts


class _ConditionalEngine(_Engine):
    weight_scale = 0.5
    forgets = True

    def labels(self, seed: int, numbers: np.ndarray) -> Labels:
        sharp = super().labels(seed, numbers)
        return sharp.unsharp(self.level_weight, self.problem.model.bath.two_j)

    def start(self, labels: Labels | None, backend: Backend) -> Stepper:
        assert labels is not None
        return Conditional(*self.chain(labels, backend))

    def phase(self, tol: float | None) -> float:
        """For TEBD, a long step is also the better one for the bond: see `knobs`."""
        if self.integrator == "tdvp":
            return super().phase(tol)
        return 0.6 if tol is None else min(max(10 * math.sqrt(tol), 0.25), 1.2)

    def knobs(self) -> list[Knob]:
        """A new state enters a full bond only if one step gives it more weight than the weakest
        has. So at a given bond, TEBD errs more with shorter steps.
        """
        return [knob._replace(per_step=self.integrator == "tebd") for knob in super().knobs()]


class _ControlledEngine(_ConditionalEngine):
    def start(self, labels: Labels | None, backend: Backend) -> Stepper:
        assert labels is not None
        return WithSources(*self.chain(labels, backend))

    def stepper(self, labels: Labels | None, backend: Backend) -> Stepper:
        return Controlled(super().stepper(labels, backend), self.problem)

    def work(self, steps: int) -> Work:
        """Reading the sources is a further pass over the chain for each channel."""
        more = _A_READING[self.integrator] * len(self.problem.channels[0])
        return super().work(math.ceil(steps * (1 + more)))

    def footprint(self) -> Footprint:
        shared, each, active = super().footprint()
        model, channels = self.problem.model, len(self.problem.channels[0])
        size, spins = model.dimension**2, len(model.bath)
        own = channels * (sum(x**2 for x in self.layout.sizes) + 12 * spins + 8 * size)
        return Footprint(shared + 15 * spins * size, each + own, active)


class _ProjectingEngine(_Engine):
    quantities: ClassVar[Axes] = {**ChainEngine.quantities, "order_weight": ("order",)}

    def __init__(self, given: HierarchyMPS, problem: Problem, tol: float | None) -> None:
        super().__init__(given, problem, tol)
        self.weight_scale = 2 / (1 + self.level_weight**-2)

    def start(self, labels: Labels | None, backend: Backend) -> Stepper:
        assert labels is not None
        return _Hierarchies(*self.chain(labels, backend), self.readout, labels)


class _Hierarchies(Trajectories):
    """Trajectories that also report how deep their hierarchies go."""

    def __init__(self, sweeps: Sweeps, chain: Chain, readout: str, labels: Labels) -> None:
        super().__init__(sweeps, chain, False, readout, labels)
        shear = np.eye(2) + labels.z.conj()[..., None, None] * np.eye(2, k=1)  # exp(z* J⁺)
        tilt = as_matrix(self.backend.complex(labels.tilt))
        self._to_paper = self.runner.place(self.backend.complex(shear) @ tilt)
        self._orders = min(int(sweeps.sites.bath.two_j.sum()), _ORDERS) + 1

    def read(self, quantity: str) -> Tensor:
        if quantity != "order_weight":
            return super().read(quantity)
        chain, sweeps = self.state.chain, self.sweeps
        own = chain.mps, chain.rotation, self.state.runs.spinors, self._to_paper
        shared = sweeps.weights, sweeps.sites.grouping, self._orders
        return sweeps.of_a_few((self._orders,), _order_weights, own, *shared)


def _order_weights(
    own: tuple[State, Tensor, Tensor, Tensor], weights: Tensor, grouping: Grouping, count: int
) -> Tensor:
    state, rotation, spinors, to_paper = own
    relative = as_matrix(inverse(spinors)) @ Frame(rotation, weights).out_of()
    return graded_weights(state, grouping.maps(to_paper @ relative), grouping.orders(), count)
