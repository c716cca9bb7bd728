"""Running statistics over trajectories, which merge exactly."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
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
    def of(cls, samples: np.ndarray) -> Self:
        """The moments over the first axis. With no samples, the mean is NaN."""
        if not len(samples):
            shape = samples.shape[1:]
            return cls(0, np.full(shape, np.nan, samples.dtype), np.zeros(shape))
        mean = samples.mean(0)
        return cls(len(samples), mean, (abs(samples - mean) ** 2).sum(0))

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
        """The standard error of the mean, which one sample cannot tell."""
        if self.count < 2:
            return np.full(self.squares.shape, np.nan)
        return np.sqrt(self.squares / (self.count * (self.count - 1)))


@dataclass(frozen=True, eq=False)
class Tally:
    """What a set of trajectories gave."""

    numbers: Spans = field(default_factory=Spans)
    moments: dict[str, Moments] = field(default_factory=dict)
    bond: np.ndarray | None = None  # (T,), the largest over trajectories
    kept: tuple[dict[str, np.ndarray], ...] = ()  # trajectories by batch, with their "number"
    method_axes: Axes = field(default_factory=dict)  # of the quantities that depend on the method

    @property
    def axes(self) -> Axes:
        return AXES | self.method_axes

    def __add__(self, other: "Tally") -> "Tally":
        if not self.numbers or not other.numbers:
            return self if self.numbers else other
        if twice := self.numbers & other.numbers:
            raise ValueError(
                f"Trajectories {twice} are in both results and would count twice. "
                "Give each shard its own range as ntraj."
            )
        return Tally(
            self.numbers | other.numbers,
            {k: x + other.moments[k] for k, x in self.moments.items() if k in other.moments},
            None if self.bond is None or other.bond is None else np.fmax(self.bond, other.bond),
            self.kept + other.kept,
            self.method_axes,
        )

    def along_time(self, change: Callable[[np.ndarray, int], np.ndarray]) -> "Tally":
        """With `change(array, axis)` of every array that has an axis of time."""

        def changed(array: np.ndarray, name: str, leading: int = 0) -> np.ndarray:
            axes = self.axes[name]
            return change(array, leading + axes.index("time")) if "time" in axes else array

        moments = {
            name: Moments(x.count, changed(x.mean, name), changed(x.squares, name))
            for name, x in self.moments.items()
        }
        bond = None if self.bond is None else changed(self.bond, "bond")
        kept = {name: changed(x, name, 1) for name, x in self.trajectories.items()}
        return replace(self, moments=moments, bond=bond, kept=(kept,) if kept else ())

    @cached_property
    def trajectories(self) -> dict[str, np.ndarray]:
        """The kept trajectories, in the order of their numbers."""
        if not self.kept:
            return {}
        order = np.argsort(np.concatenate([batch["number"] for batch in self.kept]))
        return {
            name: np.concatenate([batch[name] for batch in self.kept])[order]
            for name in self.kept[0]
        }
