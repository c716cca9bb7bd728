"""How far the gauge may suppress a decohered branch that will come back.

A level weight s multiplies the weight of a branch whose overlap with the trajectory's own is
exp(−D) by about exp(−η D), Eq. (9) of the theory. That is where the gauge saves bond
dimension. But an echo or a revival brings such a branch back, and no diagnostic in the gauge
sees that it was lost. So the depth D of whatever may return is estimated before the run.

A pulse may reverse anything, so under pulses every branch is taken to return. So it is under a
drive, for the paper's trajectories. The conditional readout, whose use is in driven systems,
follows a smooth drive instead, by Eq. (28). Jumps that change L count as drives do, but their times
are random, so for that readout they only call for the check against the plain MPS.

TDVP has a second limit. A branch that sinks below round-off leaves arbitrary states in the bonds,
and under a generator that is not Hermitian some of those grow until they swamp the trajectory.
"""

import itertools
import math
from collections.abc import Iterator
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from spinqsd_tn.dynamics.generator import propagator
from spinqsd_tn.model import checks
from spinqsd_tn.model.problem import Problem

_SAFE_RETURN, _SAFE_FOR_TDVP = 4.0, 15.0  # values of η D; twice as much is doubted
_SMALLEST_WEIGHT = 0.2  # below it, little more is gained
_RETURNED = 10.0  # a branch with D below this counts as back
_MOST_SAMPLES = 4096
_STARTS = 8  # times at which branches are followed apart
_MOST_LEVELS = 6  # of a system whose pairs of levels are followed
_MOST_TERMS = 1e7  # pairs of levels × times × frequencies, which take about a second


class Depths(NamedTuple):
    returning: float
    deepest: float

    def at(self, s: float) -> "Depths":
        """η D, for this level weight."""
        return Depths(*(depth * (1 - s**2) / (1 + s**2) for depth in self))


def safe_level_weight(problem: Problem, depths: Depths, tdvp: bool) -> float:
    """The smallest s that neither risks the loss of an echo nor amplifies round-off."""
    returning, deepest = depths
    eta = 1 / max(returning / _SAFE_RETURN, tdvp * deepest / _SAFE_FOR_TDVP, 1)
    round_off = 1e-4 ** (1 / problem.model.bath.two_j.max(initial=1))
    weight = max(math.sqrt((1 - eta) / (1 + eta)), round_off, _SMALLEST_WEIGHT)
    return math.ceil(weight * 1000) / 1000


def may_lose_a_branch(depths: Depths, s: float) -> bool:
    """Whether it would matter if the deepest one came back."""
    return depths.at(s).deepest > _SAFE_RETURN


def doubts(
    problem: Problem, depths: Depths, s: float, tdvp: bool, cutoff: float, dtype: str
) -> list[str]:
    returning, deepest = depths.at(s)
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


@lru_cache(2)
def depths(problem: Problem, follow_drives: bool) -> Depths:
    """D, for the two extreme eigenstates of each L_a as if they only dephased."""
    coupling, bath, times = problem.channels[1], problem.model.bath, problem.times
    count = np.clip(4 * problem.scales.fluctuation * problem.duration, 64, _MOST_SAMPLES)
    samples, found = np.linspace(0, problem.duration, int(count)), []
    pulsed = any(times[0] < t < times[-1] for t, _ in problem.pulses)
    followed = bool(problem.model.drives) and follow_drives and not pulsed and _can_follow(problem)
    for a, values in enumerate(problem.spectra):
        first, second = (bath.field + value * coupling[:, a] for value in values[[0, -1]])
        # On resonance, pulses part a spin's two branches at the full rate, and reverse it.
        angle = np.linalg.norm(second - first, axis=1) * problem.duration / 2
        worst = bath.two_j @ np.sin(angle.clip(max=np.pi / 2)) ** 2
        L, c_ops = problem.channels[0][a], problem.model.collapse_operators
        flips = not all(checks.commute(c, L, problem.phase) for c in c_ops)
        if pulsed or (problem.model.drives and not followed) or (flips and not follow_drives):
            found.append([worst, worst])
            continue
        path = np.array([_depth(problem, first, second, t) for t in samples])
        found.append([_returning(path), max(path.max(), worst * flips)])
        if followed:
            found.append([min(max(map(_returning, _driven_paths(problem, a))), worst), worst])
    return Depths(*np.max(found, 0).tolist())


def _can_follow(problem: Problem) -> bool:
    """Whether its drives are smooth, and quick enough to follow."""
    levels, phase = problem.model.dimension, problem.phase
    if len(problem.edges) or levels > _MOST_LEVELS or not 0 < phase <= _MOST_SAMPLES:
        return False
    pairs = len(problem.spectra) * math.comb(levels, 2)
    return 0 < pairs * phase * min(len(problem.model.bath), 2 * phase) <= _MOST_TERMS


def _returning(path: np.ndarray) -> float:
    """The most by which D falls to where a branch counts as back."""
    return (np.maximum.accumulate(path) - path)[path < _RETURNED].max(initial=0)


def _driven_paths(problem: Problem, a: int) -> Iterator[np.ndarray]:
    """D by time, Eq. (28), for each pair of eigenstates of L_a at each of several starts."""
    count, L = max(math.ceil(problem.phase), 8 * _STARTS), problem.channels[0][a]
    dt = problem.duration / count
    states = np.repeat(np.linalg.eigh(L)[1][None], _STARTS, 0)
    starts, signals = np.arange(_STARTS) * count // _STARTS, np.zeros((_STARTS, len(L), count))
    for k in range(count):
        begun = starts <= k
        moved = propagator(problem.model, problem.times[0] + k * dt, dt) @ states[begun]
        states[begun] = moved = moved / np.linalg.norm(moved, axis=1, keepdims=True).clip(1e-300)
        signals[begun, :, k] = (moved.conj() * (L @ moved)).sum(1).real
    frequencies, weights = _spectrum(problem, a)
    waves = np.exp(1j * dt * np.outer(np.arange(count), frequencies))
    for levels in signals:
        for first, second in itertools.combinations(levels, 2):
            yield abs(np.cumsum(dt * (first - second)[:, None] * waves, 0)) ** 2 @ weights


def _spectrum(problem: Problem, a: int) -> tuple[np.ndarray, np.ndarray]:
    """The bath's frequencies, as far as the run tells them apart, and Σ j g²/2 at each."""
    bath, g = problem.model.bath, problem.channels[1][:, a]
    larmor = np.linalg.norm(bath.field, axis=1)
    unit = bath.field / np.where(larmor > 0, larmor, 1)[:, None]
    along = (g * unit).sum(1) ** 2  # it turns a spin about its field, at frequency 0
    aligned = (np.tanh(bath.exponent / 2) * (bath.axis * unit).sum(1)) ** 2
    bins = np.rint(2 * problem.duration * larmor * g.any(1)).astype(int)
    weights = np.bincount(bins, bath.j * ((g**2).sum(1) - along) / 2)
    weights[0] += bath.j @ (along * (1 - aligned)) / 2
    return np.flatnonzero(weights) / (2 * problem.duration), weights[weights != 0]


def _depth(problem: Problem, first: np.ndarray, second: np.ndarray, t: float) -> float:
    """Σ 2j sin²(θ/2), where θ is the angle between a spin's directions in two fields."""
    bath = problem.model.bath
    sizes = [np.linalg.norm(field, axis=1, keepdims=True) * t / 2 for field in (first, second)]
    u, v = (f * t / 2 * np.sinc(x / np.pi) for f, x in zip((first, second), sizes, strict=True))
    relative = np.cos(sizes[0]) * v - np.cos(sizes[1]) * u - np.cross(u, v)
    whole, along = (relative**2).sum(1), (relative * bath.axis).sum(1) ** 2
    order = np.tanh(bath.exponent / 2) ** 2  # from an isotropic m to m along the axis
    return float(bath.two_j @ (order * (whole - along) + (1 - order) * 2 / 3 * whole))
