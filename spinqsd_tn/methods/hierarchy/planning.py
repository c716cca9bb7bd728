"""What the plans of both MPS methods share: the step, the knobs, and when to warn."""

import math
from collections.abc import Callable
from functools import partial

import numpy as np

from spinqsd_tn.dynamics.stepper import Stepper
from spinqsd_tn.kernels.backend import Backend
from spinqsd_tn.methods.hierarchy import costs, reduction
from spinqsd_tn.methods.hierarchy.layout import Layout
from spinqsd_tn.methods.hierarchy.lead import is_corrected
from spinqsd_tn.methods.hierarchy.settings import MPSMethod
from spinqsd_tn.methods.knobs import Diagnostics, Gauge, Knob, Scaled, in_proportion
from spinqsd_tn.methods.plan import BATH_SPINS, Execution, Plan, Sampling, Stepping
from spinqsd_tn.model.problem import Problem
from spinqsd_tn.mps import opening
from spinqsd_tn.spin.labels import Labels

BOND_ORDER = 0.75  # the slowest fall of the error with the bond among the reference cases
_DOUBTFUL_WEIGHT = 3e-3  # from here, means were off by 0.01 or more in every reference case
_DOUBTFUL_DISCARD = 0.05  # of the norm, over a whole run
HOT = 0.3  # a polarisation up to which a spin's response is small beside its fluctuation
# Once such a bath has turned the system by so many radians, errors fall
# ever more slowly with the bond, and a search costs about so many times what it foresees.
_TURNED = 4
_HIDDEN_COST_IF_HOT = 30
_DIAGNOSTICS = "bond", "discarded_weight", "smallest_weight", "entropy"


def step_order(method: MPSMethod, problem: Problem) -> int:
    if method.readout != "trace":
        return 2
    if method.integrator == "tebd":
        return 4 if is_corrected(method, problem) and problem.model.loss is None else 2
    return min(2 if problem.model.drives else 4, method.taylor_order or 4)


def step_phase(method: MPSMethod, problem: Problem, tol: float | None) -> float:
    """The angle by which the model's fastest rates may turn in a step.

    On random models, the angle for `tol` gave an error of about a fifth of `tol`, or less.
    """
    traced = method.readout == "trace"
    split = method.integrator == "tebd" and step_order(method, problem) == 2
    usual = 0.25 if split else 1.0 if traced else 0.4
    if tol is None:
        return usual
    if step_order(method, problem) == 4:
        return min(1.3 * (tol / 5e-4) ** 0.2, 1.7)
    return usual * min(max(math.sqrt(tol / 2e-3), 1), 1 if traced else 2)


def chain_plan(
    method: MPSMethod,
    problem: Problem,
    layout: Layout,
    start: Callable[[Labels | None, Backend], Stepper],
    gauge: Gauge | None = None,
    weight_scale: float = 1.0,
) -> Plan:
    """For a method with every setting filled in. `weight_scale` is the weight of a bond's state in
    the gauge, over that of a like state with no gauge.
    """
    assert method.dt is not None
    # The noise of the linear readout has no reliable estimate to hold a cross-check against.
    cross_checked = gauge is not None and method.readout != "linear"
    bond = Knob(
        "max_bond",
        BOND_ORDER,
        in_proportion(method, "max_bond", 2, layout.complete_bond),
        weight=lambda diagnostics: diagnostics["smallest_weight"] / weight_scale,
        # A new state enters a full bond only if one step gives it more weight than the weakest has.
        per_step=method.integrator == "tebd" and method.readout in ("conditional", "controlled"),
        grows=method.integrator == "tebd" and method.readout not in ("nonlinear", "linear"),
        hidden_cost=_hidden_cost(layout.problem),
        cross_checked=cross_checked,
        gauge=gauge,
    )
    cutoff = Knob("cutoff", 1, partial(_smaller_cutoff, method), per_step=True)
    # A cutoff needs an SVD, and changes shapes.
    execution = Execution(compiles=not method.cutoff, spins=len(layout.highest))
    if method.integrator == "tdvp":
        execution = execution._replace(sensitivity=opening.uncertainty)
    # A purification spreads its weight over many like states, so the last one says less.
    heavy = _DOUBTFUL_WEIGHT * weight_scale / (10 if layout.purified else 1)
    diagnostics = *_DIAGNOSTICS, *["last_level_weight"] * (layout.max_level is not None)
    sampling = Sampling(layout.problem.model.bath.labels)
    return Plan(
        method,
        problem,
        Stepping(start, method.dt, step_order(method, problem)),
        partial(costs.footprint, method, layout),
        partial(costs.work, method, layout),
        sampling=None if layout.shared and method.readout == "trace" else sampling,
        knobs=[bond, *[cutoff] * bool(method.cutoff), *reduction.knobs(method, problem, layout)],
        quantities={
            **(BATH_SPINS if layout.problem is problem else {}),
            **dict.fromkeys(diagnostics, ()),
        },
        execution=execution,
        warnings=lambda diagnostics, _: [
            *_truncation_warnings(method, problem, diagnostics, heavy),
            *reduction.warnings(method, problem, layout, diagnostics),
        ],
    )


def _smaller_cutoff(method: MPSMethod, factor: float) -> Scaled | None:
    """A hundredth of the cutoff is taken to err a third as much."""
    assert method.cutoff
    return Scaled(method.changed(cutoff=method.cutoff / 100), 3) if factor > 1 else None


def _hidden_cost(problem: Problem) -> float:
    bath = problem.model.bath
    copies = np.broadcast_to(bath._copies, len(bath))
    hot = np.linalg.norm(bath.polarization, axis=1) @ copies < HOT * copies.sum()
    turned = problem.scales.fluctuation * problem.duration > _TURNED
    return _HIDDEN_COST_IF_HOT if hot and turned else 1


def _truncation_warnings(
    method: MPSMethod, problem: Problem, diagnostics: Diagnostics, heavy: float
) -> list[str]:
    if not diagnostics:
        return []
    advice = "Raise max_bond, or leave it open."
    smallest, discarded = diagnostics["smallest_weight"], diagnostics["discarded_weight"]
    if (too_heavy := smallest > heavy).any():
        t = problem.times[too_heavy.argmax()]
        return [
            f"max_bond={method.max_bond} is too small from t = {t:g}: the weakest state of a "
            f"full bond holds up to {np.nanmax(smallest):.1e} of the norm. {advice}"
        ]
    # For conditional states, what was discarded long ago stops mattering.
    forgets = method.readout in ("conditional", "controlled") and not method.cutoff
    if discarded[-1] > _DOUBTFUL_DISCARD and not forgets:
        lower = "Lower cutoff. " if method.cutoff else ""
        return [f"Truncation discarded a weight of {discarded[-1]:.2g} in all. {lower}{advice}"]
    return []
