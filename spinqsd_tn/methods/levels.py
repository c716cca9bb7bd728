"""Methods made of levels, as a search and a result see them. A plain method has one level."""

import math
from collections.abc import Sequence

from spinqsd_tn.methods.base import Method
from spinqsd_tn.methods.multilevel.method import Multilevel
from spinqsd_tn.methods.multilevel.shares import (
    best_shares,
    fewest_trajectories,
    usual_shares,
    variance,
)
from spinqsd_tn.methods.multilevel.stepper import may_be_a_level
from spinqsd_tn.methods.plan import Plan

__all__ = ["best_shares", "fewest_trajectories", "may_be_a_level", "usual_shares", "variance"]


def has_levels(method: Method) -> bool:
    return isinstance(method, Multilevel)


def last_plan(plan: Plan) -> Plan:
    return plan.method.last_level.resolve(plan.problem) if has_levels(plan.method) else plan


def lower_levels(method: Method, last: Method) -> list[Method]:
    """Those before the last, as they would be below another `last`."""
    return method.below(last) if isinstance(method, Multilevel) else []


def ending_in(method: Method, last: Method) -> Method:
    """The method with another last level."""
    if isinstance(method, Multilevel):
        return method.changed(levels=[*method.levels[:-1], last])
    return last


def from_levels(levels: Sequence[Method], shares: Sequence[float], lower_dtype: str) -> Method:
    """Of levels with every setting filled in."""
    dt, readout = levels[-1].dt, levels[-1].readout
    return Multilevel(levels, shares=shares, lower_dtype=lower_dtype, dt=dt, readout=readout)


def filled_from(method: Method, other: Method) -> Method:
    """The method with its open settings as in another, if that is of the same kind."""
    if type(other) is not type(method):
        return method
    filled = method.fill(**other.settings())
    if not (isinstance(method, Multilevel) and isinstance(other, Multilevel)):
        return filled
    same_steps = (filled.dt, filled.readout) == (other.dt, other.readout)
    if not same_steps or len(other.levels) != len(method.levels):
        return method
    return filled.changed(levels=list(map(filled_from, method.levels, other.levels)))


def too_few(method: Method, ntraj: int) -> list[str]:
    """A warning if too few trajectories reach the last level for a standard error."""
    if not isinstance(method, Multilevel) or method.shares is None:
        return []
    if ntraj >= (fewest := fewest_trajectories(method.shares)):
        return []
    return [
        f"Of {ntraj} trajectories, only about {ntraj * method.shares[-1]:.2g} reach the last "
        f"level, so stderr may read low. Raise shares, or ntraj to {math.ceil(fewest)}."
    ]
