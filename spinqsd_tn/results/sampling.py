"""The error of sampling. Errors are rows (K, T), like those of `pairs.values`."""

import math
from typing import NamedTuple

import numpy as np

from spinqsd_tn.methods.plan import Plan
from spinqsd_tn.model import checks
from spinqsd_tn.model.bath_readings import bath_ranges
from spinqsd_tn.model.problem import Problem

FIRST_NTRAJ = 32  # trajectories, which tell their spread to 1/√(2·31) = 13 %
# `experiments/error_bars.py` measures how often the error bars that these three give hold.
SIGMAS = 2.7  # at least. One normal value exceeds it one time in 144
_RISK = 0.02  # that the largest of all sampling errors exceeds the largest estimate
_RISK_AT_FIXED_NTRAJ = 0.004  # the same where `ntraj` is given, since a wider band costs nothing
_NTRAJ_FOR_CORRELATIONS = 1000  # tell a correlation to 3 %
UNSEEN = 4.5  # n trajectories miss an event of probability 4.5/n one time in ninety
_STOPPING_SHARE = 1 / 15  # of tol, for the bias that `experiments/stopping.py` measures

Values = tuple[np.ndarray, np.ndarray]  # means, and their standard errors


class Ranges(NamedTuple):
    """Every trajectory's value lies within half a width of the centre."""

    centres: np.ndarray
    widths: np.ndarray

    @classmethod
    def of(cls, problem: Problem) -> "Ranges":
        observables, loss, d = problem.observables, problem.model.loss, problem.model.dimension
        elapsed = problem.times - problem.times[0]
        moved = (elapsed > 0) | (problem.beta is not None)
        if not observables:
            return cls(np.eye(d).reshape(-1, 1) / 2, np.tile(1.0 * moved, (d**2, 1)))
        slowest = problem.model.slowest_loss
        lived = -np.expm1(-slowest * elapsed) / slowest if slowest else elapsed
        rows, loses = [], loss is not None or any(x.is_channel for x in problem.pulses)
        for operator, integrated in zip(observables.operators, observables.integrated, strict=True):
            if checks.is_hermitian(operator):
                values = np.append(np.linalg.eigvalsh(operator), [0] * loses)
            else:
                values = np.array([-1, 1]) * np.linalg.norm(operator, 2)
            ends = (values.min() + values.max()) / 2, np.ptp(values)
            rows.append(np.outer(ends, lived if integrated else moved))
        for row, f in observables.functions.items():
            rows[row] = np.outer([f.centre, f.width], moved)
        for row, of_bath in bath_ranges(problem).items() if observables.bath_terms else ():
            rows[row] = of_bath
        return cls(*np.swapaxes(rows, 0, 1))

    def farthest(self, mean: np.ndarray) -> np.ndarray:
        """How far from the mean a trajectory can lie."""
        return np.minimum(self.widths / 2 + abs(mean - self.centres), self.widths)


class Noise(NamedTuple):
    """The error of sampling. It has a floor, since trajectories may agree by chance."""

    spread: np.ndarray  # the standard deviation of one trajectory, times `sigmas`
    unseen: np.ndarray  # how far away a trajectory may lie that was not drawn yet
    fewest: float = 1  # the count below which a small spread is no reason to stop

    @classmethod
    def of(
        cls,
        values: Values,
        count: int,
        ranges: Ranges,
        draws: float | np.ndarray = 1,
        trajectories: np.ndarray | None = None,
        risk: float = _RISK,
    ) -> "Noise":
        """Kept `trajectories` (n, K, T) show how alike the times are, which narrows the error."""
        mean, stderr = values
        spread = np.where(np.isnan(stderr), ranges.widths, stderr * math.sqrt(count))
        unseen = np.fmin(ranges.farthest(mean), ranges.widths) / draws
        return cls(sigmas(spread, trajectories, risk) * spread, unseen)

    @classmethod
    def known(cls, plan: Plan, ranges: Ranges) -> "Noise | None":
        """The noise if it is known before sampling, and else None."""
        needs_samples = plan.sampled and plan.spread is None
        return None if needs_samples else cls.least(plan, ranges)

    @classmethod
    def least(cls, plan: Plan, ranges: Ranges) -> "Noise":
        """What is known before sampling. With a proven spread, that is all there is to know."""
        widths = ranges.widths
        if not plan.sampled:
            return cls(0 * widths, 0 * widths)
        if (share := plan.spread) is None:
            return cls(0 * widths, widths / plan.draws, FIRST_NTRAJ)
        spread = share * widths * (1 if plan.problem.observables else math.sqrt(2))  # Re and Im
        return cls(sigmas(spread, None) * spread, 0 * widths)

    def error(self, count: float) -> np.ndarray:
        return np.maximum(self.spread / math.sqrt(count), UNSEEN * self.unseen / count)

    def ntraj_for(self, room: np.ndarray) -> float:
        """The number of trajectories at which `error` fits into `room`."""
        needed = np.maximum((self.spread / room) ** 2, UNSEEN * self.unseen / room)
        return max(float(needed.max()), self.fewest)


class Prior(NamedTuple):
    """What is known before sampling. It gives any set of trajectories its error."""

    centres: np.ndarray
    widths: np.ndarray
    spread: np.ndarray  # as in `Noise`, and NaN where it takes trajectories to tell
    draws: np.ndarray

    @classmethod
    def of(cls, plan: Plan, ranges: Ranges) -> "Prior":
        known, ones = Noise.known(plan, ranges), np.ones_like(ranges.widths)
        spread = known.spread if known else np.nan * ones
        return cls(ranges.centres * ones, ranges.widths, spread, plan.draws * ones)

    def noise(self, values: Values, count: int) -> Noise:
        if not np.isnan(self.spread).any():
            return Noise(self.spread, 0 * self.spread)
        ranges = Ranges(self.centres, self.widths)
        return Noise.of(values, count, ranges, self.draws, risk=_RISK_AT_FIXED_NTRAJ)


def sigmas(spread: np.ndarray, trajectories: np.ndarray | None, risk: float = _RISK) -> float:
    """The number of standard errors within which a whole curve stays, but for this `risk`.

    A curve that leaves the band has a first value that does so. That happens where the spread has
    grown, or at a rate that Rice's formula gives from the correlation in `trajectories` (n, K, T).
    """
    turns = np.ones_like(spread)
    if trajectories is not None:
        sample = trajectories[:_NTRAJ_FOR_CORRELATIONS]
        gaps = sample - sample.mean(0)
        gaps = gaps / np.maximum(np.linalg.norm(gaps, axis=0), 1e-300)
        correlation = abs((gaps[..., 1:] * gaps[..., :-1].conj()).sum(0))
        turns[:, 1:] = np.arccos(correlation.clip(max=1)) / np.pi
    # A value with under a tenth of the largest spread never strays as far.
    heights, width = 1 / np.maximum(spread / max(spread.max(), 1e-300), 0.1), SIGMAS
    while True:
        density = np.exp(-((width * heights) ** 2) / 2)
        tails = density * math.sqrt(2 / np.pi) / (width * heights)
        if np.minimum(tails, turns * density + np.diff(tails, prepend=0).clip(0)).sum() <= risk:
            return width
        width += 0.05


def ntraj_against_skew(trajectories: np.ndarray, tol: float) -> float:
    """The ntraj from which it is safe to stop on seeing a small spread in these (n, K, T).

    Samples that lack their rare values look both more certain and further off. Stopping on them
    biases the mean by about the third moment over the variance and the count.
    """
    gaps = trajectories - trajectories.mean(0)
    squares = abs(gaps) ** 2
    lean = abs((squares * gaps).mean(0)) / np.maximum(squares.mean(0), 1e-300)
    return float(lean.max()) / (_STOPPING_SHARE * tol)
