"""The truncations of a method, as a search for its settings sees them."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

if TYPE_CHECKING:
    from spinqsd_tn.methods.base import Method
    from spinqsd_tn.model.problem import Problem

Diagnostics = Mapping[str, np.ndarray]  # means over trajectories, by time


class Scaled(NamedTuple):
    method: Method
    factor: float  # by which its resolution is greater


# The method at about this factor times the resolution. None if there is no coarser one, or no finer
# one because nothing is truncated.
Scaling = Callable[[float], Scaled | None]


class Gauge(NamedTuple):
    """A setting that decides what a truncation drops. Where nothing is dropped, all are exact."""

    name: str
    values: tuple[float, ...]  # that may be chosen, rising. The last forgets nothing
    larger: float | None  # the value that judges the method's own, unless that is the last
    probe: Method  # a like method, whose trajectories the value changes only by their error


class Miniature(NamedTuple):
    """A small problem on which a method errs about as much as on the real one, or more."""

    problem: Problem
    rough: Method  # which stands for the method there
    exact: Method
    larger: int | None  # the next value of the knob that is worth trying, if one fits


class Knob(NamedTuple):
    """A truncation, whose error falls as its resolution rises. The step needs no knob."""

    name: str  # a search changes the setting of this name if it is None, and else only judges it
    order: float  # the power of the resolution with which the error falls, unless runs show more
    scaled: Scaling
    # By time, a least error over half the range: as a rule, the weight of the last state kept.
    weight: Callable[[Diagnostics], np.ndarray] | None = None
    # By time, whether the values mean nothing. They become NaN, and `Plan.warnings` says why.
    diverged: Callable[[Diagnostics], np.ndarray] | None = None
    weight_power: float = 0.5  # of the `weight`, as which the error is first guessed
    per_step: bool = False  # whether its error grows with the number of steps
    grows: bool = False  # whether it does so in proportion, so that a pair holds only for its step
    least_ratio: float = 0.0  # of its error, which one refinement is taken to leave
    hidden_cost: float = 1.0  # the factor by which converging costs more than early runs suggest
    cross_checked: bool = False  # by another method, since two values may agree on a wrong answer
    doubt: str = ""  # a warning for a value that the user gave and that no run has checked
    floor: Callable[[], np.ndarray] | None = None  # a least error like `weight`, which needs no run
    judged_last: bool = False  # if it changes what other knobs truncate, and so shows their errors
    gauge: Gauge | None = None
    # If its error does not fall steadily. That is then measured there, and not by two values.
    miniature: Callable[[], Miniature] | None = None


def in_proportion(method: Method, name: str, least: int, most: float) -> Scaling:
    """For a setting that counts states, and truncates nothing from `most` on."""
    value = getattr(method, name)

    def scaled(factor: float) -> Scaled | None:
        if value >= most if factor > 1 else value <= least:
            return None
        rounding = math.ceil if factor > 1 else math.floor
        new = int(max(min(rounding(value * factor), most), least))
        return Scaled(method.changed(**{name: new}), new / value)

    return scaled


def one_by_one(method: Method, name: str, least: int, most: float) -> Scaling:
    """For an order. Each multiplies the cost, so it counts as twice the resolution."""
    value = getattr(method, name)

    def scaled(factor: float) -> Scaled | None:
        if value >= most if factor > 1 else value <= least:
            return None
        change = 1 if factor > 1 else -1
        return Scaled(method.changed(**{name: value + change}), 2.0**change)

    return scaled
