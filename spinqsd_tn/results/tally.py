"""Running statistics of named per-run quantities, which merge exactly."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Self

import numpy as np

from spinqsd_tn.results.spans import Spans

Axes = dict[str, tuple[str, ...]]
AXES: Axes = {
    "expect": ("observable", "time"),
    "states": ("time", "row", "column"),
    "bath_spins": ("time", "spin", "axis"),
    "bond": ("time",),
    "state_products": ("time", "coordinate", "other_coordinate"),  # these three for functions of ρ
    "slopes": ("observable", "time", "coordinate"),
    "curvature": ("observable", "time"),
    "number": (),
    "labels": ("spin", "axis"),
    "initial_spins": ("spin", "axis"),
}


@dataclass(frozen=True, eq=False)
class Moments:
    count: int
    mean: np.ndarray
    squares: np.ndarray  # Σ |x − mean|²

    @classmethod
    def of(cls, runs: np.ndarray) -> Self:
        """The moments over the first axis. With no runs, the mean is NaN."""
        if not len(runs):
            return cls(0, np.full(runs.shape[1:], np.nan, runs.dtype), np.zeros(runs.shape[1:]))
        mean = runs.mean(0)
        return cls(len(runs), mean, (abs(runs - mean) ** 2).sum(0))

    def __add__(self, other: "Moments") -> "Moments":
        if not self.count or not other.count:
            return self if self.count else other
        # Chan, Golub and LeVeque (1983): no cancellation, however small the spread.
        count, gap = self.count + other.count, other.mean - self.mean
        between = abs(gap) ** 2 * (self.count * other.count / count)
        mean = self.mean + gap * (other.count / count)
        return Moments(count, mean, self.squares + other.squares + between)

    @property
    def stderr(self) -> np.ndarray:
        """The standard error of the mean, which one run cannot tell."""
        if self.count < 2:
            return np.full(self.squares.shape, np.nan)
        return np.sqrt(self.squares / (self.count * (self.count - 1)))


@dataclass(frozen=True, eq=False)
class Tally:
    """What some runs gave."""

    numbers: Spans = field(default_factory=Spans)
    moments: dict[str, Moments] = field(default_factory=dict)
    bond: np.ndarray | None = None  # (T,), the largest over runs
    kept: tuple[dict[str, np.ndarray], ...] = ()  # batches of single runs, with their "number"
    own_axes: Axes = field(default_factory=dict)  # of the quantities that depend on the method

    @property
    def axes(self) -> Axes:
        return AXES | self.own_axes

    def __add__(self, other: "Tally") -> "Tally":
        if not self.numbers or not other.numbers:
            return self if self.numbers else other
        if twice := self.numbers & other.numbers:
            raise ValueError(
                f"Trajectories {twice} are in both results and would count twice. "
                "Give each share its own range as ntraj."
            )
        both = self.moments.keys() & other.moments.keys()  # an older version lacks some diagnostics
        return Tally(
            self.numbers | other.numbers,
            self.moments | other.moments | {k: self.moments[k] + other.moments[k] for k in both},
            None if self.bond is None or other.bond is None else np.fmax(self.bond, other.bond),
            self.kept + other.kept,
            self.own_axes | other.own_axes,
        )

    @cached_property
    def runs(self) -> dict[str, np.ndarray]:
        """The kept runs, in the order of their numbers."""
        if not self.kept:
            return {}
        order = np.argsort(np.concatenate([batch["number"] for batch in self.kept]))
        return {
            name: np.concatenate([batch[name] for batch in self.kept])[order]
            for name in self.kept[0]
        }
