"""The hierarchy over all multi-indices k, as a matrix product state for each trajectory."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, Self

import numpy as np

from spinqsd_tn.dynamics.costs import Footprint
from spinqsd_tn.dynamics.stepper import Stepper
from spinqsd_tn.dynamics.steps import default_step
from spinqsd_tn.kernels.backend import Backend
from spinqsd_tn.methods.hierarchy import lead
from spinqsd_tn.methods.hierarchy.conditional import Conditional, WithSources
from spinqsd_tn.methods.hierarchy.control import Controlled
from spinqsd_tn.methods.hierarchy.layout import Layout
from spinqsd_tn.methods.hierarchy.orders import HierarchyTrajectories
from spinqsd_tn.methods.hierarchy.planning import chain_plan, step_phase
from spinqsd_tn.methods.hierarchy.reduction import lay_out
from spinqsd_tn.methods.hierarchy.settings import MPSMethod
from spinqsd_tn.methods.hierarchy.start import start_chains
from spinqsd_tn.methods.hierarchy.trajectories import Trajectories
from spinqsd_tn.methods.knobs import Diagnostics, Gauge
from spinqsd_tn.methods.plan import Plan, Sampling, Stepping, with_jumps
from spinqsd_tn.model import checks
from spinqsd_tn.model.problem import Problem
from spinqsd_tn.spin.labels import Labels

_MIXED = "conditional", "controlled"  # the readouts whose trajectories are mixed states
# Over a gap between these level weights, a trajectory's error changes by less than a factor of 2
# near the best one. Below the first, little is gained. `experiments/level_weight.py` shows both.
_WEIGHTS = 0.2, 0.3, 0.5, 0.75, 1.0
_LEAST_IF_MIXED = 0.3  # a smaller weight spreads them more, which only `tol` may find worth it
# With `tol`. The control variate removes most of that spread, while over long runs the bias at a
# given bond halves from 0.2 to 0.1: `experiments/benchmarks/hierarchy.py long_weights`.
_IF_CONTROLLED = 0.1, 0.5, 0.75, 1.0
_DISTINCT, _MINDFUL = 0.2, 0.5  # weights that are closer, or both smaller, forget much the same
_LEAST_TOP_LEVEL = 1e-4  # s²ʲ, by which round-off is divided
_IF_CORRECTED = 1.7  # on the step of mixed trajectories, whose error the lead cuts to a third
_READING_SOURCES = {"tebd": 0.25, "tdvp": 0.05}  # the work for one channel, over that of a step


@dataclass(frozen=True, repr=False)
class HierarchyMPS(MPSMethod):
    """All orders of the hierarchy at once, each trajectory's in its own moving gauge.

    Args:
        max_bond: The largest bond dimension.
        integrator: `"tebd"` or `"tdvp"`. The default is TEBD for a qubit whose L_a commute, and
            for the conditional readout of up to four levels.
        cutoff: For TEBD, the share of the norm that each split may drop below `max_bond`.
        spins_per_site: How many spins share a site. By default, as many as is fastest.
        groups: How many large spins stand for the many weak ones. By default a large bath is
            merged for means, unless both `max_bond` and `dt` are given. It is never merged by
            default for `keep_runs`, `bath_spins` or `compare`.
        max_level: The highest level k that a spin keeps, counted from its mean direction. By
            default, modes, groups and long spins have such a cap.
        taylor_order: For TDVP, the order of its local exponentials. 4 saves up to 40 % at long
            steps, and adds to their error. By default they are summed to about 1e-5 a step.
        level_weight: The weight s ≤ 1 of each level k of a spin. A small s saves bond dimension by
            forgetting decohered branches. By default, trial runs choose it. Conditional
            trajectories spread less as s rises, so `tol` weighs several.
        dt: The largest step.
        readout: `"nonlinear"` (the default) or `"linear"` for the paper's pure trajectories.
            `"conditional"` reads the whole hierarchy as a mixed state. `"controlled"` is the one
            for means: the same trajectories, less the noise that a master equation can account
            for. They are then no density matrices.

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
        return [*integrators, *(cls(4, readout=name) for name in _MIXED), cls(4, max_level=1)]

    def plans(self, problem: Problem, tol: float | None) -> Iterator[Plan]:
        method, layout = self._with_defaults(problem, tol)
        if self.readout not in _MIXED:
            yield with_jumps(_pure_plan(method, problem, layout))
            return
        plan = with_jumps(_conditional_plan(method, problem, layout))
        yield _controlled(plan, method, layout) if self.readout == "controlled" else plan

    def unravelling(self) -> dict[str, Any]:
        """The level weight is also the strength of a conditional readout's weak measurement."""
        weight = {"level_weight": self.level_weight} if self.readout in _MIXED else {}
        return super().unravelling() | weight

    def variants(self, problem: Problem) -> list[Self]:
        if self.readout not in _MIXED or self.level_weight:
            return [self]
        weights: tuple[float, ...] = _IF_CONTROLLED if self.readout == "controlled" else _WEIGHTS
        if problem.model.bath.is_linear:
            weights = _precise(weights, self._with_defaults(problem, None)[1])
        return [self.fill(level_weight=s) for s in weights if s != _LEAST_IF_MIXED]

    def _with_defaults(self, problem: Problem, tol: float | None) -> tuple[Self, Layout]:
        mixed = self.readout in _MIXED
        # For a qubit with one channel, TEBD's travelling leg costs little and one sweep is a step.
        # The conditional readout gains from a small level weight, which TDVP does not allow.
        cheap = problem.state.size <= (4 if mixed else 2 * problem.channels_commute)
        cheap &= not self.taylor_order
        method = self.fill(integrator="tebd" if cheap or self.cutoff else "tdvp", cutoff=0.0)
        method, layout = lay_out(method, problem)
        phase = step_phase(method, problem, tol)
        if mixed and method.integrator == "tebd":  # a long step also suits the bond: see its knob
            phase = 0.6 if tol is None else min(max(10 * math.sqrt(tol), 0.25), 1.2)
            phase *= _IF_CORRECTED if lead.is_corrected(method, problem) else 1
        return method.fill(
            max_bond=8 if tol is None else min(4, layout.complete_bond),
            level_weight=_weights(layout, mixed)[0],
            dt=self.dt or default_step(problem, problem.scales.total, phase),
        ), layout


def _start(
    method: HierarchyMPS, layout: Layout, labels: Labels | None, backend: Backend
) -> Stepper:
    assert labels is not None and method.readout is not None
    chains = start_chains(method, layout, labels, backend, method.level_weight)
    if method.readout in _MIXED:
        return WithSources(*chains) if method.readout == "controlled" else Conditional(*chains)
    if layout.max_level is not None:
        return Trajectories(*chains, False, method.readout, labels)
    return HierarchyTrajectories(*chains, method.readout, labels)


def _gauged_plan(method: HierarchyMPS, problem: Problem, layout: Layout, scale: float) -> Plan:
    s, weights = method.level_weight, _weights(layout, method.readout in _MIXED)
    assert s is not None
    larger = next((x for x in weights if x >= np.clip(s + _DISTINCT, _MINDFUL, 1) and x > s), None)
    gauge = Gauge("level_weight", weights, larger, method.changed(readout="nonlinear"))
    start = partial(_start, method, layout)
    plan = chain_plan(method, problem, layout, start, gauge, scale)

    def warnings(diagnostics: Diagnostics, dtype: str) -> list[str]:
        texts, j = plan.warnings(diagnostics, dtype), _undone_levels(layout) / 2
        if np.finfo(dtype).eps > 1e-2 * s ** (2 * j):
            texts.append(
                f"level_weight={s:g} amplifies round-off at j = {j:g}. "
                "Raise it, and use complex128."
            )
        return texts

    return replace(plan, warnings=warnings)


def _pure_plan(method: HierarchyMPS, problem: Problem, layout: Layout) -> Plan:
    assert method.level_weight is not None
    plan = _gauged_plan(method, problem, layout, 2 / (1 + method.level_weight**-2))
    orders = {"order_weight": ("order",)} if layout.max_level is None else {}
    return replace(plan, quantities={**plan.quantities, **orders})


def _conditional_plan(method: HierarchyMPS, problem: Problem, layout: Layout) -> Plan:
    bath, plan = layout.problem.model.bath, _gauged_plan(method, problem, layout, 0.5)

    def labels(seed: int, numbers: np.ndarray) -> Labels:
        assert method.level_weight is not None
        return bath.labels(seed, numbers).weakly_measured(method.level_weight, bath.two_j)

    return replace(plan, sampling=Sampling(labels))


def _controlled(plan: Plan, method: HierarchyMPS, layout: Layout) -> Plan:
    """The plan of conditional trajectories, with a master equation as their control variate."""
    problem, solver, channels = layout.problem, plan.solver, len(layout.problem.channels[0])
    assert isinstance(solver, Stepping) and method.integrator is not None
    leads = lead.is_corrected(method, problem) and lead.moves(problem)

    def start(labels: Labels | None, backend: Backend) -> Stepper:
        return Controlled(solver.start(labels, backend), problem, leads)

    def footprint() -> Footprint:
        chains, size, spins = plan.footprint(), problem.model.dimension**2, len(problem.model.bath)
        sources = channels * (sum(x**2 for x in layout.sizes) + 12 * spins + 8 * size)
        return Footprint(chains.shared + 15 * spins * size, chains.each + sources, chains.active)

    slower = 1 + _READING_SOURCES[method.integrator] * channels
    return replace(
        plan,
        solver=solver._replace(start=start),
        footprint=footprint,
        work=lambda steps: plan.work(math.ceil(steps * slower)),
    )


def _weights(layout: Layout, mixed: bool = False) -> tuple[float, ...]:
    """The level weights to choose from."""
    return _precise(tuple(max(s, _LEAST_IF_MIXED * mixed) for s in _WEIGHTS), layout)


def _precise(weights: tuple[float, ...], layout: Layout) -> tuple[float, ...]:
    """Each raised as far as round-off needs."""
    least = math.ceil(1000 * _LEAST_TOP_LEVEL ** (1 / _undone_levels(layout))) / 1000
    return tuple(sorted({max(s, least) for s in weights}))


def _undone_levels(layout: Layout) -> int:
    """The highest power of s that a step divides by."""
    return max(layout.highest, default=1) if layout.max_level is None else 1
