"""The length of a step: its default, and the tensors that steps of one length share."""

import math
from collections.abc import Callable
from functools import lru_cache
from typing import Any, TypeVar
from weakref import WeakMethod

import numpy as np

from spinqsd_tn.model.problem import Problem

T = TypeVar("T")
CACHED_STEPS = 8  # step lengths whose constant tensors are kept
EXACT_STEPS_FROM = 1e3  # radians, of `Problem.phase`


def rounded(dt: float) -> float:
    """Steps that differ by round-off share their tensors, whichever of them comes first."""
    return float(f"{dt:.12g}")


def step_key(problem: Problem) -> Callable[[float], float]:
    """`rounded`, unless the phase is so large that this would show."""
    return rounded if problem.phase < EXACT_STEPS_FROM else float


def cached_by_step(build: Callable[[float], T], problem: Problem) -> Callable[[float], T]:
    """Cache a bound method by `step_key`. A weak reference lets a finished batch be freed."""
    weak: Any = WeakMethod(build)
    cached, key = lru_cache(CACHED_STEPS)(lambda dt: weak()(dt)), step_key(problem)
    return lambda dt: cached(key(dt))


def default_step(problem: Problem, rate: float, phase: float) -> float:
    """A dt in which `rate` turns by about `phase` radians, and which suits an `Integral`.

    It divides the longest interval of `tlist`, so that halving dt halves every such step.
    """
    rate = max(rate, phase / integral_step(problem))
    interval = float(np.diff(problem.times).max(initial=0)) or 1.0
    return rounded(interval / max(math.ceil(interval * rate / phase), 1))


def integral_step(problem: Problem) -> float:
    """The longest step that suits the trapezoid rule, or infinity if nothing is integrated."""
    total, loss = problem.scales.total, problem.model.loss
    if not problem.observables.integrated.any() or not total:
        return math.inf
    # The rule's error does not accumulate: it is dt²/12 times the change in the integrand's
    # slope, so the more periods an integral spans, the coarser each may be sampled.
    decay = 0.0 if loss is None else float(np.linalg.norm(loss, 2))
    radians = total * problem.duration / max(1.0, decay * problem.duration)
    return min(1.0, 0.05 * math.sqrt(1 + radians)) / total
