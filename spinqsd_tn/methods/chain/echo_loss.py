"""How far the gauge may suppress a decohered branch that will come back.

A level weight s multiplies the weight of a branch whose overlap with the trajectory's own is
exp(−D) by about exp(−η D), Eq. (9) of the theory. That is where the gauge saves bond
dimension. But an echo or a revival brings such a branch back, and no diagnostic in the gauge
sees that it was lost. So the depth D of whatever may return is estimated before the run.

TDVP has a second limit. A branch that sinks below round-off leaves arbitrary states in the bonds,
and under a generator that is not Hermitian some of those grow until they swamp the trajectory.
"""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from spinqsd_tn.model.problem import Problem

_SAFE_RETURN, _SAFE_FOR_TDVP = 4.0, 15.0  # values of η D; twice as much is doubted
_SMALLEST_WEIGHT = 0.2  # below it, little more is gained
_RETURNED = 10.0  # a branch with D below this counts as back
_MOST_SAMPLES = 4096


class Depths(NamedTuple):
    returning: float
    deepest: float


def safe_level_weight(problem: Problem, tdvp: bool) -> float:
    """The smallest s that neither risks the loss of an echo nor amplifies round-off."""
    returning, deepest = depths(problem)
    eta = 1 / max(returning / _SAFE_RETURN, tdvp * deepest / _SAFE_FOR_TDVP, 1)
    round_off = 1e-4 ** (1 / problem.model.bath.two_j.max(initial=1))
    weight = max(math.sqrt((1 - eta) / (1 + eta)), round_off, _SMALLEST_WEIGHT)
    return math.ceil(weight * 1000) / 1000


def doubts(problem: Problem, s: float, tdvp: bool, cutoff: float, dtype: str) -> list[str]:
    returning, deepest = (depth * (1 - s**2) / (1 + s**2) for depth in depths(problem))
    noise, found = math.log(np.finfo(dtype).eps), []
    if returning > 2 * _SAFE_RETURN or (returning > 1 and cutoff > 1e-3 * math.exp(-2 * returning)):
        found.append(
            f"level_weight={s:g} suppresses by about exp(−{returning:.0f}) a branch that may "
            "return in an echo or a revival, and truncation can lose it unnoticed. "
            "Leave level_weight and cutoff at their defaults, or compare with DirectMPS."
        )
    elif tdvp and deepest > 2 * _SAFE_FOR_TDVP * noise / math.log(np.finfo(float).eps):
        found.append(
            f"level_weight={s:g} sinks a branch to about exp(−{deepest:.0f}), where TDVP can "
            f"turn unstable in {dtype}. Raise level_weight, or use integrator='tebd'."
        )
    if noise - problem.model.bath.two_j.max(initial=0) * math.log(s) > math.log(1e-2):
        found.append(
            f"level_weight={s:g} amplifies round-off at j = {problem.model.bath.j.max():g}. "
            "Raise it, and use complex128."
        )
    return found


@lru_cache(1)
def depths(problem: Problem) -> Depths:
    """D, for the two extreme eigenstates of each L_a as if they only dephased."""
    coupling, bath, times = problem.channels[1], problem.model.bath, problem.times
    count = np.clip(4 * problem.scales.fluctuation * problem.duration, 64, _MOST_SAMPLES)
    samples, found = np.linspace(0, problem.duration, int(count)), []
    steered = problem.model.drives or any(times[0] < t < times[-1] for t, _ in problem.pulses)
    for values, tensors in zip(problem.spectra, coupling.swapaxes(0, 1), strict=True):
        first, second = (bath.field + value * tensors for value in values[[0, -1]])
        if steered:
            # On resonance, pulses part a spin's two branches at the full rate, and reverse it.
            angle = np.linalg.norm(second - first, axis=1) * problem.duration / 2
            found.append([bath.two_j @ np.sin(angle.clip(max=np.pi / 2)) ** 2] * 2)
        else:
            path = np.array([_depth(problem, first, second, t) for t in samples])
            found.append([(np.maximum.accumulate(path) - path)[path < _RETURNED].max(), path.max()])
    return Depths(*np.max(found, 0).tolist())


def _depth(problem: Problem, first: np.ndarray, second: np.ndarray, t: float) -> float:
    """Σ 2j sin²(θ/2), where θ is the angle between a spin's directions in two fields."""
    bath = problem.model.bath
    sizes = [np.linalg.norm(field, axis=1, keepdims=True) * t / 2 for field in (first, second)]
    u, v = (f * t / 2 * np.sinc(x / np.pi) for f, x in zip((first, second), sizes, strict=True))
    relative = np.cos(sizes[0]) * v - np.cos(sizes[1]) * u - np.cross(u, v)
    whole, along = (relative**2).sum(1), (relative * bath.axis).sum(1) ** 2
    order = np.tanh(bath.exponent / 2) ** 2  # from an isotropic m to m along the axis
    return float(bath.two_j @ (order * (whole - along) + (1 - order) * 2 / 3 * whole))
