"""How far the gauge may suppress a decohered branch that will come back.

A level weight s multiplies the weight of a branch whose overlap with the trajectory's own is
exp(−D) by about exp(−η D), with η = (1 − s²)/(1 + s²). That is where the gauge saves bond
dimension. But an echo or a revival brings such a branch back, and no diagnostic in the gauge
sees that it was lost. So the depth D of whatever may return is estimated before the run.
"""

import math

import numpy as np

from spinqsd_tn.model.problem import Problem

SAFE_EXPONENT = 4.0
_SMALLEST_WEIGHT = 0.2
_RETURNED = 10.0  # a branch with D below this counts as back
_MOST_SAMPLES = 4096


def buried_exponent(problem: Problem, level_weight: float) -> float:
    """η D for the deepest branch that returns."""
    return (1 - level_weight**2) / (1 + level_weight**2) * returning_depth(problem)


def safe_level_weight(problem: Problem) -> float:
    """The smallest s that neither buries a returning branch nor amplifies round-off."""
    eta = min(SAFE_EXPONENT / max(returning_depth(problem), 1e-9), 1)
    round_off = 1e-4 ** (1 / problem.model.bath.two_j.max(initial=1))
    weight = max(math.sqrt((1 - eta) / (1 + eta)), round_off, _SMALLEST_WEIGHT)
    return math.ceil(weight * 1000) / 1000


def returning_depth(problem: Problem) -> float:
    """D, for the two extreme eigenstates of each L_a as if they only dephased.

    Pulses and drives may reverse any dephasing, so with them all of it counts.
    """
    L, coupling = problem.channels
    count = np.clip(4 * problem.scales.fluctuation * problem.duration, 64, _MOST_SAMPLES)
    times, deepest = np.linspace(0, problem.duration, int(count)), 0.0
    reversed_ = problem.model.drives or any(
        problem.times[0] < pulse.time < problem.times[-1] for pulse in problem.pulses
    )
    for values, tensors in zip(np.linalg.eigvalsh(L), coupling.swapaxes(0, 1), strict=True):
        fields = [problem.model.bath.field + value * tensors for value in values[[0, -1]]]
        if reversed_:
            # Resonant pulses let every spin's two branches part at the full rate.
            angle = np.linalg.norm(fields[1] - fields[0], axis=1) * problem.duration / 2
            depth = float(problem.model.bath.two_j @ np.sin(angle.clip(max=np.pi / 2)) ** 2)
        else:
            depths = np.array([_depth(problem, *fields, t) for t in times])
            depth = (np.maximum.accumulate(depths) - depths)[depths < _RETURNED].max()
        deepest = max(deepest, float(depth))
    return deepest


def _depth(problem: Problem, first: np.ndarray, second: np.ndarray, t: float) -> float:
    """Σ 2j sin²(θ/2), where θ is the angle between a spin's directions in two fields."""
    bath = problem.model.bath
    sizes = [np.linalg.norm(field, axis=1, keepdims=True) * t / 2 for field in (first, second)]
    u, v = (f * t / 2 * np.sinc(x / np.pi) for f, x in zip((first, second), sizes, strict=True))
    relative = np.cos(sizes[0]) * v - np.cos(sizes[1]) * u - np.cross(u, v)
    whole, along = (relative**2).sum(1), (relative * bath.axis).sum(1) ** 2
    order = np.tanh(bath.exponent / 2) ** 2  # from an isotropic m to m along the axis
    return float(bath.two_j @ (order * (whole - along) + (1 - order) * 2 / 3 * whole))
