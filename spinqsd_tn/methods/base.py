"""What a method is: the user's settings, which it turns into plans for a problem."""

import contextlib
import math
from abc import ABC, abstractmethod
from collections.abc import Iterable
from dataclasses import dataclass, fields, replace
from typing import Any, ClassVar, Self

from spinqsd_tn.methods.adjoint import beyond_adjoints
from spinqsd_tn.methods.plan import Plan, cheapest
from spinqsd_tn.model import checks
from spinqsd_tn.model.bath_drives import MODULATED
from spinqsd_tn.model.bath_observables import OF_THE_BATH
from spinqsd_tn.model.channels import KRAUS
from spinqsd_tn.model.given_states import STATES
from spinqsd_tn.model.problem import Problem

CLOSED_TERMS = ("drives", "pulses", "breakpoints", "loss")
ALL_TERMS = (*CLOSED_TERMS, "c_ops", KRAUS)  # that act on the system during a run
OF_ANY_LABELS = (MODULATED, STATES, OF_THE_BATH)  # which every trajectory of the paper takes
BILINEAR = ("quadrupole", "pairs")

REGISTRY: dict[str, type["Method"]] = {}  # by the name that files hold
_UNLISTED: set[type["Method"]] = set()  # which users may not name


@dataclass(frozen=True, kw_only=True, repr=False)
class Method(ABC):
    """How a problem is solved: a small frozen value. A setting left at None is chosen for you.

    Args:
        dt: The largest step.
        readout: How ρ is read: `"trace"`, or the mean of `"nonlinear"` or `"linear"` trajectories.
    """

    dt: float | None = None
    readout: str | None = None

    READOUTS: ClassVar[tuple[str, ...]] = ("trace",)  # the default first
    UNLIMITED_STEP: ClassVar[bool] = False  # whether `dt` may be infinite

    @abstractmethod
    def plans(self, problem: Problem, tol: float | None) -> Iterable[Plan]:
        """The ways in which it can solve a problem, or ValueError with the reason why it cannot.

        The problem has only supported terms, and `readout` is filled in. With `tol`, as a share of
        the observables' range, any other None becomes the value that a search should try first.
        """

    def terms(self) -> tuple[str, ...]:
        """Those of `Problem.terms` that it supports with these settings."""
        return ()

    def unravelling(self) -> dict[str, Any]:
        """The settings that decide which trajectories it approximates, with the readout among them
        if those follow the labels m and n. Methods that agree in this can be compared one
        trajectory at a time.
        """
        return {"readout": self.readout} if "nonlinear" in self.READOUTS else {}

    def variants(self, problem: Problem) -> list[Self]:
        """The ways to fill in its settings that a search should weigh against each other."""
        return [self]

    @classmethod
    def examples(cls) -> list[Self]:
        """For `selftest` and the tests: settings for a few spins, one for each way that it runs."""
        return [cls()]

    # The rest is the same for every method.

    def resolve(
        self, problem: Problem, tol: float | None = None, seconds: float = math.inf
    ) -> Plan:
        """The cheapest plan that has something to show after so many seconds."""
        if unsupported := [term for term in problem.terms if term not in self.terms()]:
            term = unsupported[0]
            others = ", ".join(_supporting(problem.terms) or _supporting([term]))
            way = f"With their default settings, these do: {others}." if others else "None does."
            advice = problem.original_model._advice
            raise ValueError(f"{self} does not support a model with {term}. {way}{advice}")
        plan = cheapest(self.fill(readout=self.READOUTS[0]).plans(problem, tol), seconds)
        bath, traced = problem.model.bath, plan.method.readout == "trace"
        if (
            bath.states
            and plan.sampled
            and follows_labels(plan.method)
            and not (traced and bath.is_pure)
        ):
            bath.states.check_coherent(self)
        return replace(plan, adjoint=None) if plan.adjoint and beyond_adjoints(problem) else plan

    @property
    def last_level(self) -> "Method":
        """The method whose settings decide its mean: itself, unless it is made of several."""
        return self

    def fill(self, **settings: Any) -> Self:
        """A copy with these settings wherever the method has None."""
        return replace(self, **{k: v for k, v in settings.items() if getattr(self, k) is None})

    def changed(self, **settings: Any) -> Self:
        return replace(self, **settings)

    def settings(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in setting_names(type(self))}

    def __init_subclass__(cls, listed: bool = True) -> None:
        known = REGISTRY.get(cls.__name__)
        if known is None or not known.__module__.startswith("spinqsd_tn."):
            REGISTRY[cls.__name__] = cls
        if not listed:
            _UNLISTED.add(cls)

    def __post_init__(self) -> None:
        if self.dt is not None:
            unlimited = self.UNLIMITED_STEP and isinstance(self.dt, float) and self.dt == math.inf
            self._set("dt", math.inf if unlimited else checks.positive_number(self.dt, "dt"))
        if self.readout is not None:
            checks.one_of(self.readout, f"The readout of {type(self).__name__}", self.READOUTS)

    def _set(self, name: str, value: Any) -> None:
        object.__setattr__(self, name, value)

    def __repr__(self) -> str:
        settings = self.settings().items()
        shown = ", ".join(f"{k}={x!r}" for k, x in settings if x is not None and x is not False)
        return f"{type(self).__name__}({shown})"


def setting_names(kind: type[Method]) -> list[str]:
    """Its own first, and then those that all methods have."""
    return sorted((x.name for x in fields(kind)), key=lambda name: name in ("dt", "readout"))


def listed() -> dict[str, type[Method]]:
    """The methods that users may name."""
    return {name: kind for name, kind in sorted(REGISTRY.items()) if kind not in _UNLISTED}


def _supporting(terms: list[str]) -> list[str]:
    names = []
    for name, kind in listed().items():
        with contextlib.suppress(TypeError):  # it has no default settings
            if set(terms) <= set(kind().terms()):
                names.append(name)
    return names


def follows_labels(method: Method) -> bool:
    return "readout" in method.unravelling()


def paired_with(method: Method, other: Method) -> Method:
    """A copy that takes from the other whatever it leaves open of its `unravelling`."""
    alike = type(method) is type(other) and method.readout == other.readout
    shared = method.unravelling().keys() & other.unravelling().keys() if alike else ()
    return method.fill(**{name: other.unravelling()[name] for name in shared})
