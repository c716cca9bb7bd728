"""The length of a step: its default, and the tensors that steps of one length share."""

import math
from collections.abc import Callable, Iterable
from functools import lru_cache, partial
from typing import Any, TypeVar
from weakref import WeakMethod

import numpy as np
from torch import Tensor

from spinqsd_tn.kernels.backend import Backend
from spinqsd_tn.model.problem import Problem

T = TypeVar("T")
_Build = Callable[[float, float], np.ndarray]
CACHED_STEPS = 8  # step lengths whose constant tensors are kept
PREPARED_LENGTHS = 4  # that may be made ahead of their steps, which every such cache holds
_LARGEST_TABLE = 2**20  # entries. A step of a larger system is long enough to hide its upload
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


class StepTable:
    """The matrices `build(t, dt)` of a step, uploaded for many steps at once.

    If they do not depend on t, name the `steady` problem. Steps of one length then share them.
    """

    def __init__(self, build: _Build, backend: Backend, steady: Problem | None = None) -> None:
        self._build, self._backend, self._steady = build, backend, steady
        self._ready: dict[tuple[float, float], tuple[np.ndarray, Tensor]] = {}
        self._built = lru_cache(CACHED_STEPS if steady else 1)(partial(_built, build, backend))

    def prepare(self, steps: Iterable[tuple[float, float]]) -> None:
        arrays: dict[tuple[float, float], np.ndarray] = {}
        for step in steps:
            if self._steady:
                self(*step)
                continue
            arrays[step] = self._build(*step)
            if len(arrays) * arrays[step].size > _LARGEST_TABLE:
                break
        tensors = self._backend.complex(list(arrays.values())).unbind(0) if arrays else ()
        self._ready = {k: (x, y) for (k, x), y in zip(arrays.items(), tensors, strict=True)}

    def __call__(self, t: float, dt: float) -> tuple[np.ndarray, Tensor]:
        """On the host and on the device."""
        if self._steady:
            return self._built(self._steady.times[0], step_key(self._steady)(dt))
        return self._ready.get((t, dt)) or self._built(t, dt)


def _built(build: _Build, backend: Backend, t: float, dt: float) -> tuple[np.ndarray, Tensor]:
    array = build(t, dt)
    return array, backend.complex(array)


def unless_driven(problem: Problem) -> Problem | None:
    """The `steady` problem for a table of what depends on time by the model's drives."""
    return None if problem.model.drives else problem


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


def stretches(problem: Problem) -> np.ndarray:
    """The shares of a sequence before its first pulse, between the pulses, and after the last."""
    return np.diff([0, *(pulse.time for pulse in problem.model.sequence), 1])
