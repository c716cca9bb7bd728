"""What a method is. A `Method` holds the user's settings, and resolves them for one problem into
an `Engine`. That knows its costs, its knobs and its quantities, and starts a `Stepper`.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np

from spinqsd_tn.dynamics.backend import Backend
from spinqsd_tn.dynamics.costs import Counts, Footprint, Work
from spinqsd_tn.dynamics.jumps import Jumping
from spinqsd_tn.dynamics.stepper import Curves, Stepper
from spinqsd_tn.model import checks
from spinqsd_tn.model.channels import KRAUS
from spinqsd_tn.model.problem import Problem
from spinqsd_tn.spin.labels import Labels

Diagnostics = Mapping[str, np.ndarray]  # means over runs, by time
Axes = Mapping[str, tuple[str, ...]]  # for each quantity, the names of its axes after the time
BATH_SPINS: Axes = {"bath_spins": ("spin", "axis")}

CLOSED_TERMS = ("drives", "pulses", "breakpoints", "loss")
ALL_TERMS = (*CLOSED_TERMS, "c_ops", KRAUS)  # that act on the system during a run
BILINEAR = ("quadrupole", "pairs")

REGISTRY: dict[str, type["Method"]] = {}  # by the name that files hold


@dataclass(frozen=True, kw_only=True, repr=False)
class Method(ABC):
    """How a problem is solved: a small frozen value. A setting left at None is the engine's choice.

    Args:
        dt: The largest step.
        readout: How ρ is read: `"trace"`, or the mean of `"nonlinear"` or `"linear"` trajectories.
    """

    dt: float | None = None
    readout: str | None = None

    READOUTS: ClassVar[tuple[str, ...]] = ("trace",)  # the default first
    TERMS: ClassVar[tuple[str, ...]] = ()  # those of `Problem.terms` that it supports
    UNLIMITED_STEP: ClassVar[bool] = False  # whether `dt` may be infinite
    LISTED: ClassVar[bool]  # whether users may name it

    def __init_subclass__(cls, listed: bool = True) -> None:
        cls.LISTED, known = listed, REGISTRY.get(cls.__name__)
        if known is None or not known.__module__.startswith("spinqsd_tn."):
            REGISTRY[cls.__name__] = cls

    def __post_init__(self) -> None:
        if self.dt is not None:
            unlimited = self.UNLIMITED_STEP and isinstance(self.dt, float) and self.dt == math.inf
            self._set("dt", math.inf if unlimited else checks.positive_number(self.dt, "dt"))
        if self.readout is not None:
            checks.one_of(self.readout, f"The readout of {type(self).__name__}", self.READOUTS)

    def _set(self, name: str, value: Any) -> None:
        object.__setattr__(self, name, value)

    def __repr__(self) -> str:
        values = ((name, getattr(self, name)) for name in self.setting_names())
        given = ", ".join(f"{k}={x!r}" for k, x in values if x is not None and x is not False)
        return f"{type(self).__name__}({given})"

    @classmethod
    def setting_names(cls) -> list[str]:
        """Its own first, and then those that all methods have."""
        return sorted((x.name for x in fields(cls)), key=lambda name: name in ("dt", "readout"))

    @classmethod
    def examples(cls) -> list[Self]:
        """For `selftest` and the tests: settings for a few spins, one for each way that it runs."""
        return [cls()]

    @property
    def last_level(self) -> "Method":
        """The method whose mean it has: itself, unless it is made of several."""
        return self

    def ending_in(self, last: "Method") -> "Method":
        """With another `last_level`."""
        return last

    def settings(self) -> dict[str, Any]:
        return {x.name: getattr(self, x.name) for x in fields(self)}

    def filled_from(self, other: "Method") -> Self:
        """`fill` with the settings of another, if that is of the same kind."""
        return self.fill(**other.settings()) if type(other) is type(self) else self

    def fill(self, **settings: Any) -> Self:
        """A copy with these settings wherever the method has None."""
        return replace(self, **{k: v for k, v in settings.items() if getattr(self, k) is None})

    def changed(self, **settings: Any) -> Self:
        return replace(self, **settings)

    def resolve(self, problem: Problem, tol: float | None = None) -> "Engine":
        """ValueError if the method does not apply. With `tol`, as a share of the observables'
        range, a None becomes the value that a search tries first.
        """
        for term in problem.terms:
            if term not in self.terms():
                advice = problem.given._advice
                others = ", ".join(_taking(problem.terms) or _taking([term]))
                way = (
                    f"With their default settings, these do: {others}." if others else "None does."
                )
                raise ValueError(f"{self} does not support a model with {term}. {way}{advice}")
        engine = self.engine(problem, tol)
        if problem.model.c_ops and not engine.takes_channels:  # they are split off
            engine.step_order = min(engine.step_order or 2, 2)
        if problem.remainder == 1 and not engine.reaches_infinity:
            raise ValueError(
                "tlist ends at infinity, but some level has no loss. Only Exact() can then tell "
                "that all decays: for a small bath, a constant H and no c_ops or channels. "
                "End it sooner, or give every level a loss."
            )
        return engine

    @abstractmethod
    def engine(self, problem: Problem, tol: float | None) -> "Engine":
        """`resolve`, for a problem whose terms are supported."""

    def terms(self) -> tuple[str, ...]:
        """`TERMS`, less those that these settings rule out."""
        return self.TERMS

    def unravels(self) -> bool:
        """Whether it has runs that follow the labels m and n, with any readout."""
        return "nonlinear" in self.READOUTS

    def unravelling(self) -> tuple[Any, ...]:
        """Two resolved methods approximate the same runs if this is equal."""
        return self.readout, self.unravels()

    def paired_with(self, other: "Method") -> Self:
        """A copy that takes from the other whatever it leaves open of its `unravelling`."""
        return self

    def too_few(self, runs: int) -> list[str]:
        """For a resolved method, the reasons to distrust the standard error of so many runs."""
        return []

    def variants(self, problem: Problem) -> list[Self]:
        """The ways to fill in its settings that `tol` should weigh against each other."""
        return [self]


def listed() -> dict[str, type[Method]]:
    return {name: kind for name, kind in sorted(REGISTRY.items()) if kind.LISTED}


def _taking(terms: list[str]) -> list[str]:
    return [name for name, kind in listed().items() if set(terms) <= set(kind.TERMS)]


class Scaled(NamedTuple):
    method: Method
    factor: float  # by which its resolution is greater


class Knob(NamedTuple):
    """A truncation, whose error falls as its resolution rises. `dt` needs none."""

    name: str  # `tol` changes the setting of this name if it is None, and else only judges it
    order: float  # the power of the resolution with which the error falls, unless runs show more
    # The method at about this factor times the resolution. None if there is no coarser one, or no
    # finer one because nothing is truncated.
    scaled: Callable[[float], Scaled | None]
    # By time, a least error over half the range: as a rule, the weight of the last state kept.
    weight: Callable[[Diagnostics], np.ndarray] | None = None
    per_step: bool = False  # whether its error grows with the number of steps
    least_ratio: float = 0.0  # of its error, which one refinement is taken to leave

    @classmethod
    def counting(cls, method: Method, name: str, order: float, least: int, most: float) -> Self:
        """For a setting that counts states, and truncates nothing from `most` on."""
        value = getattr(method, name)

        def scaled(factor: float) -> Scaled | None:
            if value >= most if factor > 1 else value <= least:
                return None
            rounding = math.ceil if factor > 1 else math.floor
            new = int(max(min(rounding(value * factor), most), least))
            return Scaled(method.changed(**{name: new}), new / value)

        return cls(name, order, scaled)


class Gauge(NamedTuple):
    """A setting that decides what a truncation drops. Where nothing is dropped, all are exact."""

    name: str
    values: tuple[float, ...]  # that may be chosen, rising. The last forgets nothing
    larger: float | None  # the one that judges the method's own, unless that is the last
    probe: Method  # one like it, whose single runs the value does not change but by their error


class Engine(ABC):
    """A method resolved for one problem. Each setting is an attribute of it, and none is None."""

    dt: float
    step_order: int | None = 2  # the least power of dt with which the error falls; None if exact
    quantities: ClassVar[Axes] = {}  # what its steppers read besides "states"
    compiles = False  # whether its steps can be compiled for a CPU
    always_double = False  # where that costs little, and single precision would drift
    interpolate = False  # whether steps may pass over output times
    least_share = 1.0  # of the runs, which take its most expensive part
    # If given, the length of steps that read outputs and integrals on their way, whatever `dt` is.
    stride: float | None = None
    reaches_infinity = False  # or else it stops where `Problem.remainder` is left
    on_host = False  # whether it runs on the CPU whatever the device
    runs_a_thread: float | None = None  # the fewest worth one, if kernels take runs one by one
    batches_problems = False  # whether `together` takes it
    diagonalises = False  # so that round-off shifts its energies, and does not add up by steps
    takes_channels = False  # and `c_ops`, in its own steppers. Otherwise they become jumps
    # Whether its truncations may agree on a wrong answer, so that another method must check it.
    cross_checked = False
    draws = 1  # fair samples that a run is the mean of

    def __init__(self, given: Method, problem: Problem) -> None:
        self.given, self.problem = given, problem
        self.readout = given.readout or given.READOUTS[0]
        self.sampled = self.readout != "trace" or problem.jumps  # whether runs differ

    @cached_property
    def method(self) -> Method:
        """The settings, as a result reports them."""
        names = (name for name in self.given.setting_names() if hasattr(self, name))
        return replace(self.given, **{name: getattr(self, name) for name in names})

    @property
    def last_level(self) -> "Engine":
        return self

    @property
    def may_be_a_level(self) -> bool:
        """Whether it can take its steps beside other engines."""
        return not (self.stride or self.on_host)

    def labels(self, seed: int, numbers: np.ndarray) -> Labels:
        return self.problem.model.bath.labels(seed, numbers)

    @abstractmethod
    def start(self, labels: Labels | None, backend: Backend) -> Stepper:
        """A batch at the first time. `labels` is None if there is nothing to sample."""

    def stepper(self, labels: Labels | None, backend: Backend) -> Stepper:
        """That of `start`, with the problem's jumps."""
        own = self.start(labels, backend)
        return Jumping(own, self.problem, labels) if self.draws_jumps else own

    @property
    def draws_jumps(self) -> bool:
        return self.problem.is_open and not self.takes_channels

    @abstractmethod
    def footprint(self) -> Footprint:
        """The memory needed, found quickly and without allocating it."""

    def kept_in_single(self) -> float:
        """Complex numbers beyond the footprint, which it has room for in single precision."""
        return 0.0

    def work(self, steps: int) -> Work:
        """By default, that of a Runge-Kutta step on the active memory."""
        return Work(
            Counts(calls=200 * steps), Counts(entries=steps * (self.footprint().active + 40))
        )

    def within(self, seconds: float) -> "Engine":
        """One with the same result, which has early times to show if it is stopped by then."""
        return self

    @classmethod
    def together(cls, engines: Sequence[Self]) -> list[Curves]:
        """The exact results of problems with the same observables, and as many finite times."""
        raise NotImplementedError

    @cached_property
    def hidden_cost(self) -> float:
        """The factor by which a search is likely to cost more than its runs so far suggest."""
        return 1.0

    def knobs(self) -> list[Knob]:
        return []

    def gauge(self) -> Gauge | None:
        return None

    def diverged(self, diagnostics: Diagnostics) -> np.ndarray | None:
        """By time, whether its values mean nothing. They become NaN, and `doubts` says why."""
        return None

    def spread(self) -> float | None:
        """A proven bound on the standard deviation of a run's value, as a share of its range."""
        return None

    def sensitivity(self, eps: float) -> float:
        """How far round-off of this size may move a run, where it does more than add up."""
        return 0.0

    def notes(self) -> list[str]:
        """What makes a run cost more than a user would expect."""
        return []

    def doubts(self, diagnostics: Diagnostics, dtype: str) -> list[str]:
        """Reasons to distrust a finished run, each the text of an `AccuracyWarning`."""
        return []
