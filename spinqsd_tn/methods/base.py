"""The interface between a method and the loop that runs it."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass, fields, replace
from functools import lru_cache
from typing import Any, ClassVar, NamedTuple, Self, TypeVar
from weakref import WeakMethod

import numpy as np
import torch
from torch import Tensor

from spinqsd_tn.model import checks
from spinqsd_tn.model.problem import Problem
from spinqsd_tn.spin.labels import Labels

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


@dataclass(frozen=True)
class Backend:
    """Where a batch lives, in which complex type, and whether it may use compiled kernels."""

    device: torch.device
    dtype: torch.dtype
    compiled: bool = False

    def complex(self, array: Any) -> Tensor:
        return self._upload(array, self.dtype)

    def real(self, array: Any) -> Tensor:
        return self._upload(array, self.dtype.to_real())

    def index(self, array: Any) -> Tensor:
        return self._upload(array, torch.int64)

    def _upload(self, array: Any, dtype: torch.dtype) -> Tensor:
        # non_blocking: a blocking copy would wait for all the work queued on a GPU.
        return torch.from_numpy(np.array(array)).to(dtype).to(self.device, non_blocking=True)


class Footprint(NamedTuple):
    """A method's peak memory in complex numbers. Floats, since a refusal may be astronomical."""

    shared: float  # whatever the size of the batch
    each: float  # for each trajectory
    active: float  # the part of `each` that the inner loop reuses, and that should fit the cache


class Stepper(ABC):
    """A batch of B runs in flight. B is 1 when there is nothing to sample.

    `step`, `pulse` and `state` read nothing back from the device, and the number of their
    operations does not depend on B.
    """

    @abstractmethod
    def step(self, t: float, dt: float) -> None:
        """Advance from t to t + dt. No pulse or breakpoint lies strictly between the two."""

    @abstractmethod
    def pulse(self, unitary: np.ndarray) -> None:
        """Apply a unitary (d, d) to the system."""

    def restart(self) -> None:  # noqa: B027
        """Forget what was extrapolated from earlier steps: a drive jumps here."""

    @abstractmethod
    def state(self) -> Tensor:
        """Each run's term (B, d, d) of the mean ρ."""

    def bath_spins(self) -> Tensor:
        """Each run's term (B, N, 3) of the mean ⟨J_λ⟩, in the laboratory frame."""
        raise ValueError("bath_spins needs a bath of spins.")

    def diagnostics(self) -> dict[str, Tensor]:
        """Real tensors (B, ...) by name. A run that does not measure one holds NaN."""
        return {}

    @abstractmethod
    def snapshot(self) -> dict[str, Tensor]:
        """All that changes as the batch advances."""

    @abstractmethod
    def restore(self, snapshot: Mapping[str, Tensor]) -> None:
        """Take up, in a batch just started on the same labels, where `snapshot` left off."""


@dataclass(frozen=True, kw_only=True, repr=False)
class Method(ABC):
    """How a problem is solved: a small frozen value. A setting left at None is the engine's choice.

    Args:
        dt: The largest step.
        readout: How ρ is read: `"trace"`, or the mean of `"nonlinear"` or `"linear"` trajectories.
    """

    dt: float | None = None
    readout: str | None = None

    READOUTS: ClassVar[tuple[str, ...]]  # the default first
    ALWAYS_DOUBLE: ClassVar[bool] = False  # it costs little, and single precision would drift
    TRUNCATION: ClassVar[str | None] = None  # the setting that `next_rung` raises

    def __post_init__(self) -> None:
        if self.dt is not None:
            self._set("dt", checks.positive_number(self.dt, "dt"))
        if self.readout is not None:
            checks.one_of(self.readout, f"The readout of {type(self).__name__}", self.READOUTS)

    def _set(self, name: str, value: Any) -> None:
        object.__setattr__(self, name, value)

    def __repr__(self) -> str:
        ordered = sorted(fields(self), key=lambda field: field.name in ("dt", "readout"))
        values = ((field.name, getattr(self, field.name)) for field in ordered)
        given = ", ".join(f"{name}={value!r}" for name, value in values if _shown(value))
        return f"{type(self).__name__}({given})"

    def fill(self, **settings: Any) -> Self:
        """A copy with these settings wherever the method has None."""
        return replace(self, **{k: v for k, v in settings.items() if getattr(self, k) is None})

    @abstractmethod
    def resolve(self, problem: Problem) -> Self:
        """A copy with every None filled in. ValueError if the method does not apply.

        The calls below are made on such a copy only.
        """

    def is_sampled(self, problem: Problem) -> bool:
        """Whether runs differ from each other, so that labels and `ntraj` are needed."""
        return self.readout != "trace"

    def unravels(self) -> bool:
        """Whether it has runs that follow the labels m and n, with any readout."""
        return True

    def spread(self, problem: Problem) -> float | None:
        """A proven bound on the standard deviation of a run's value, as a share of its range."""
        return None

    def has_kernels(self) -> bool:
        """Whether its steps can be compiled for a CPU."""
        return False

    def interpolates(self) -> bool:
        """Whether steps may pass over output times."""
        return False

    def paced(self, problem: Problem, tol: float) -> Self:
        """A copy with the step that a search for `tol`, as a share of the range, tries first."""
        return self

    def step_order(self, problem: Problem) -> int | None:
        """The power of dt with which the error falls at least. None if any step is exact."""
        return 2

    def next_rung(self, problem: Problem, value: int, factor: float) -> int | None:
        """A value of `TRUNCATION` above this one, by about `factor` if it is a bond dimension.

        None if this one truncates nothing. The first to try is the one above 0.
        """
        return None

    def weight_scale(self) -> float:
        """The weight of a bond's state, over that of an equally important one with no gauge."""
        return 1.0

    def stricter(self, problem: Problem) -> "Method | None":
        """A method without an approximation of this one that no rung removes."""
        return None

    @abstractmethod
    def footprint(self, problem: Problem) -> Footprint:
        """The memory needed, found quickly and without allocating it."""

    @abstractmethod
    def start(self, problem: Problem, labels: Labels | None, backend: Backend) -> Stepper:
        """A batch at the first time. `labels` is None if there is nothing to sample."""

    def notes(self, problem: Problem) -> list[str]:
        """What makes a run dearer than a user would expect."""
        return []

    def doubts(
        self, problem: Problem, diagnostics: Mapping[str, np.ndarray], dtype: str
    ) -> list[str]:
        """Reasons to distrust a finished run, each the text of an `AccuracyWarning`."""
        return []


def _shown(setting: Any) -> bool:
    return setting is not None and setting is not False


def step_for(problem: Problem, rate: float, phase: float) -> float:
    """A default dt in which `rate` turns by about `phase` radians.

    It divides the longest interval of `tlist`, so that halving dt halves every such step.
    """
    interval = float(np.diff(problem.times).max(initial=0)) or 1.0
    return rounded(interval / max(math.ceil(interval * rate / phase), 1))
