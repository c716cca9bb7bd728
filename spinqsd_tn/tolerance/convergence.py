"""The error that one knob causes, from pairs of runs that differ in it alone."""

from abc import ABC, abstractmethod
from typing import Any, ClassVar, NamedTuple

import numpy as np

from spinqsd_tn.methods.base import Method
from spinqsd_tn.methods.knobs import Scaled
from spinqsd_tn.results.pairs import Difference
from spinqsd_tn.results.sampling import SIGMAS, sigmas
from spinqsd_tn.tolerance.trials import Trials

MIN_RATIO = 1.3  # the least ratio of two resolutions from whose difference an error is extrapolated
_PEAK = 2.3  # the standard errors that a curve of pure noise reaches


class Pair(NamedTuple):
    """Two methods that differ in one knob, to be compared on `ntraj` trajectories."""

    knob: str
    coarse: Method
    fine: Method
    factor: float  # the ratio of their resolutions
    ntraj: int


class Bias(NamedTuple):
    """The errors at the two values of a `Pair`."""

    coarse: np.ndarray
    fine: np.ndarray
    order: float = 0.0  # the power of the resolution with which they are expected to fall
    noise: float = 0.0  # the share of their square that more trajectories may remove
    measured: bool = True  # or else a guess, good only for planning

    @classmethod
    def of(cls, gap: Difference, error_ratio: float, order: float = 0.0) -> "Bias":
        """From their difference, if the fine error is `error_ratio` times the coarse one.

        The running maximum over time is used, since a difference crosses zero where errors do not.
        Noise raises it by a standard error, or more on a long curve, which is taken off.
        """
        size, noise = abs(gap.mean), np.nan_to_num(gap.stderr)
        lift = 1 + sigmas(noise, gap.trajectories) - SIGMAS
        envelope = np.maximum.accumulate(np.maximum(size - lift * noise, noise), 1)
        coarse = envelope / (1 - error_ratio)
        share = min(_PEAK * noise.max() / max(size.max(), 1e-300), 1) ** 2
        sure = (size - (lift + 1) * noise).max().clip(0)  # which no more trajectories will remove
        share = min(share, 1 - (sure / max(envelope.max(), 1e-300)) ** 2)
        return cls(coarse, error_ratio * coarse, order, float(share))


def observed_order(
    gaps: tuple[Difference, Difference], factors: tuple[float, float], lowest: float, highest: float
) -> float:
    """The power of the resolution that fits two refinements in turn, within these limits."""
    (first, second), (before, after) = (abs(gap.mean).max() for gap in gaps), factors
    for order in np.arange(highest, lowest, -0.05):
        if second * (before**order - 1) <= first * (1 - after**-order):
            return float(order)
    return lowest


class Convergence(ABC):
    """How one knob's error falls. A knob that the user left open is `free` to change."""

    PART: ClassVar[str]  # of the error budget
    MAX_FACTOR: ClassVar[float]  # the largest factor over which one move trusts the order
    per_step = False  # as in `Knob`
    judged_last = grows = False  # likewise
    may_diverge = False  # whether it is to blame for values that are NaN
    usual: Any = None  # its value where the search begins
    drifts = False  # whether trajectories at two values drift apart, however close the values are

    def __init__(self, name: str, free: bool, trials: Trials) -> None:
        self.name, self.free, self.trials = name, free, trials

    @property
    def free_truncation(self) -> bool:
        return self.free and self.PART == "truncation"

    @abstractmethod
    def scaled(self, method: Method, factor: float) -> Scaled | None:
        """As `Knob.scaled`."""

    @abstractmethod
    def bias(self, method: Method, pairs: list[Pair]) -> Bias:
        """The errors of the last of this knob's pairs. With no pair, a guess from one run."""

    def first_pair(self, method: Method, ntraj: int) -> Pair:
        """A pair that judges the method's value of this knob."""
        finer = self.scaled(method, 2)
        assert finer is not None
        return Pair(self.name, method, *finer, ntraj)

    def is_exact(self, method: Method) -> bool:
        return False

    def is_outdated(self, pair: Pair, method: Method) -> bool:
        """Whether the pair's fine value truncated nothing, but does so beside the method's other
        settings, as a bond does once a cap has risen.
        """
        return self.is_exact(pair.fine) and not self.is_exact(self.with_value_of(method, pair.fine))

    def stalled(self, pairs: list[Pair]) -> bool:
        """Whether refining has stopped lowering the error."""
        return False

    def extra_cost(self, pair: Pair) -> float:
        """The cost of the runs that `bias` makes besides the pair's two."""
        return 0.0

    def gap(self, pair: Pair) -> Difference:
        coarse, fine = (self.trials.get(x, pair.ntraj) for x in (pair.coarse, pair.fine))
        return self.trials.difference(coarse, fine, self.may_diverge)

    def value(self, method: Method) -> Any:
        return getattr(method, self.name, None)

    def with_value_of(self, method: Method, other: Method) -> Method:
        """The method with this knob as the other has it."""
        same = self.value(method) == self.value(other)
        return method if same else method.changed(**{self.name: self.value(other)})
