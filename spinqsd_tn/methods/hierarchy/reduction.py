"""The bath that a chain holds: with its spins in `groups`, and their levels up to `max_level`."""

from functools import partial
from typing import TypeVar

import numpy as np

from spinqsd_tn.methods.hierarchy.layout import Layout, arrange
from spinqsd_tn.methods.hierarchy.merging.choice import Merging, merging_of
from spinqsd_tn.methods.hierarchy.settings import MPSMethod
from spinqsd_tn.methods.knobs import Diagnostics, Knob, Scaled, in_proportion
from spinqsd_tn.model.bosons import thermofield
from spinqsd_tn.model.problem import Problem, memoized
from spinqsd_tn.spin.operators import MAX_J

M = TypeVar("M", bound=MPSMethod)
_WORTH_A_CAP = 20  # 2j. A search for the cap would end near so many levels in a strong bath
_FIRST_CAP = 4  # which leaves 1e-4 in the paper's Fig. 2
_CAP_ORDER = 3.0  # which serves only until the weights of two caps show the rate
# On random models, a cap erred by 0.03 to 10 times the weight of its last level: so seldom by less
# than the first of these shares, and from the second weight on mostly by 0.01 or more.
_OF_THE_LAST_LEVEL, _DOUBTFUL_WEIGHT = 0.1, 0.02
_OF_THE_GROUPS = 0.5  # of their error, which more leave: that of rounding their sizes is erratic


def lay_out(
    method: M, problem: Problem, purified: bool = False, shared: bool = False
) -> tuple[M, Layout]:
    """The method with `groups` and `max_level` filled in where they apply, and its chain.

    A method with both its bond and its step is taken to be complete, and gets neither unless a
    spin is too long to hold whole.
    """
    may_choose = None in (method.max_bond, method.dt) and method.readout != "linear"
    each_spin, problem = problem.each_spin, _with_cold_modes(problem) if purified else problem
    merging = merging_of(problem, purified) if method.groups or may_choose else None
    if merging and may_choose and not each_spin:
        method = method.fill(groups=merging.usual_count())
    merged = merging.problem_with(method.groups) if merging and method.groups else None
    held = merged or problem
    bath = held.model.bath
    longest = int(bath.two_j.max(initial=0))
    # The matrices of the laboratory frame need one length for all trajectories, and a short one.
    needs_frame = longest > 2 * MAX_J or np.any(bath._copies > 1)
    coherent = bath.is_linear and not bath.states and problem.beta is None
    if needs_frame or (may_choose and longest > _WORTH_A_CAP and coherent):
        method = method.fill(max_level=_FIRST_CAP)
    cap = method.max_level if needs_frame or (method.max_level or longest) < longest else None
    if cap is not None:
        _check_cap(method, held, purified)
    return method, arrange(held, method.integrator, method.spins_per_site, purified, shared, cap)


def _with_cold_modes(problem: Problem) -> Problem:
    return _doubled(problem) or problem


@memoized
def _doubled(problem: Problem) -> Problem | None:
    model, bath = problem.model, thermofield(problem.model.bath)
    return None if bath is model.bath else problem.derived(model.changed(bath=bath))


def _check_cap(method: MPSMethod, problem: Problem, purified: bool) -> None:
    bath, name = problem.model.bath, type(method).__name__
    if method.readout == "linear":
        raise ValueError(f"{name} cannot cap or merge spins for readout='linear'. Use 'nonlinear'.")
    if not bath.is_linear:
        raise ValueError(f"{name} cannot cap the levels of a bath with quadrupole terms.")
    if problem.beta is not None or (bath.states and (purified or bath.is_pure)):
        start = "their states" if bath.states else "a ThermalState"
        raise ValueError(f"{name} cannot cap spins or modes that start with {start}.")
    warm = np.isfinite(bath.exponent) & (bath.two_j // bath._copies > _WORTH_A_CAP)
    if purified and warm.any():
        raise ValueError(
            f"thermal='purify' cannot cap a warm spin of j = {bath.j[warm][0]:g}. Use 'sample'."
        )


def knobs(method: MPSMethod, problem: Problem, layout: Layout) -> list[Knob]:
    knobs = []
    if method.max_level is not None:
        longest = int(layout.problem.model.bath.two_j.max(initial=0))
        scaled = in_proportion(method, "max_level", 1, longest)
        weight = None if layout.max_level is None else _least_error
        knobs.append(Knob("max_level", _CAP_ORDER, scaled, weight, weight_power=1))
    if merging := _merging(method, problem, layout):
        assert method.groups is not None
        scaled = partial(_more_groups, method, merging)
        floor = partial(merging.least_error, method.groups)
        knobs.append(
            Knob("groups", 1, scaled, least_ratio=_OF_THE_GROUPS, floor=floor, judged_last=True)
        )
    return knobs


def warnings(
    method: MPSMethod, problem: Problem, layout: Layout, diagnostics: Diagnostics
) -> list[str]:
    texts, merging = [], _merging(method, problem, layout)
    if (heavy := np.asarray(diagnostics.get("last_level_weight", 0)) > _DOUBTFUL_WEIGHT).any():
        texts.append(
            f"max_level={method.max_level} is too low from t = {problem.times[heavy.argmax()]:g}: "
            f"a spin has up to {np.nanmax(diagnostics['last_level_weight']):.2g} of its weight on "
            "that level. Raise max_level, or leave it open."
        )
    if diagnostics and merging and method.groups and merging.is_too_few(method.groups):
        texts.append(
            f"groups={method.groups} cannot follow the bath's frequencies over this run. Raise "
            "groups, or leave it open."
        )
    return texts


def _merging(method: MPSMethod, problem: Problem, layout: Layout) -> Merging | None:
    problem = _with_cold_modes(problem) if layout.purified else problem
    return merging_of(problem, layout.purified) if method.groups else None


def _least_error(diagnostics: Diagnostics) -> np.ndarray:
    return _OF_THE_LAST_LEVEL * diagnostics["last_level_weight"]


def _more_groups(method: MPSMethod, merging: Merging, factor: float) -> Scaled | None:
    """Fewer groups would fail to follow the correlation function, and so judge nothing."""
    assert method.groups is not None
    finer = merging.finer_count(method.groups) if factor > 1 else None
    return None if finer is None else Scaled(method.changed(groups=finer), 2.0)
