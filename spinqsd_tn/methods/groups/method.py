"""The settings of `SpinGroups`, and the kinds of spins that it may group."""

import math
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import NamedTuple, Self

import numpy as np

from spinqsd_tn.methods.base import CLOSED_TERMS, Method
from spinqsd_tn.methods.exact.blocks import Sectored
from spinqsd_tn.methods.exact.engine import Engine
from spinqsd_tn.methods.exact.expansion import MOST_LEVELS
from spinqsd_tn.methods.exact.sampled import Sampled
from spinqsd_tn.methods.groups.quadrature import grouped
from spinqsd_tn.methods.knobs import Knob, Scaled
from spinqsd_tn.methods.plan import Axes, Plan
from spinqsd_tn.model import checks
from spinqsd_tn.model.problem import Problem

_USUAL, _FIRST = 4, 2  # groups: by default, and in a search
_MOST_KINDS, _DIGITS = 16, 12
# On random baths of 12 to 15 spins, the error was up to 0.8 times the last change. With no
# polarisation it was up to about this share of the mismatch, and otherwise up to all of it.
_LEAST_RATIO, _UNPOLARISED, _TIMES = 0.45, 0.25, 64


@dataclass(frozen=True, kw_only=False, repr=False)
class SpinGroups(Method):
    """A bath replaced by a few groups of equal spins, and solved by sampled sectors.

    Spins are of one kind if they have the same length, field and state, and their couplings are
    multiples of one tensor, as isotropic couplings to one electron are. Each kind gets its own
    groups, which keep its number of spins and as many moments of its couplings as there are groups.
    The error falls quickly with that number, the more so the larger the bath, and grows with time.

    Args:
        groups: For each kind of spin. The default is 4. A kind with no more couplings than that
            is not changed.
        dt: The largest step. Without drives the default is infinite, and there is no step error.

    >>> SpinGroups(3)
    SpinGroups(groups=3)
    """

    groups: int | None = None

    UNLIMITED_STEP = True

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.groups is not None:
            self._set("groups", checks.whole_number(self.groups, "groups"))

    @classmethod
    def examples(cls) -> list[Self]:
        return [cls()]

    def terms(self) -> tuple[str, ...]:
        return CLOSED_TERMS

    def plans(self, problem: Problem, tol: float | None) -> list[Plan]:
        return [self.engine(problem, tol).as_plan()]

    def engine(self, problem: Problem, tol: float | None) -> Engine:
        if problem.model.dimension > MOST_LEVELS:
            raise ValueError(
                f"SpinGroups takes a system of at most {MOST_LEVELS} levels, and H has "
                f"{problem.model.dimension}. Use DirectMPS."
            )
        return _Engine(self, problem, self.groups or (_USUAL if tol is None else _FIRST))


class _Kind(NamedTuple):
    spin: int  # one of them
    tensor: np.ndarray
    couplings: np.ndarray  # the multiples of it


class _Engine(Sampled):
    quantities: Axes = {}  # noqa: RUF012

    def __init__(self, given: SpinGroups, problem: Problem, groups: int) -> None:
        self.groups, kinds, bath = groups, _kinds(problem), problem.model.bath
        self._most = max((len(np.unique(kind.couplings)) for kind in kinds), default=1)
        spins, tensors = [np.zeros(0, int)], [bath.coupling[:0]]
        self._grouped = [(kind, grouped(kind.couplings, groups)) for kind in kinds]
        for kind, own_groups in self._grouped:
            values = np.repeat(*own_groups)
            spins.append(np.full(len(values), kind.spin))
            tensors.append(values[:, None, None] * kind.tensor)
        own = problem.derived(
            problem.model.changed(bath=bath.derived(*map(np.concatenate, (spins, tensors))))
        )
        if (sectored := Sectored.of(own)) is None:
            raise ValueError(f"groups={groups} for each of {len(kinds)} kinds of spin is too many.")
        super().__init__(given, problem, own, sectored)

    def knobs(self) -> list[Knob]:
        def scaled(factor: float) -> Scaled | None:
            """Each group multiplies the cost, so it counts as a factor of 2 in resolution."""
            change = max(round(math.log2(factor)), 1) if factor > 1 else -1
            if self.groups >= self._most if factor > 1 else self.groups <= _FIRST:
                return None
            new = min(self.groups + change, self._most)
            return Scaled(self.method.changed(groups=new), 2.0 ** (new - self.groups))

        return [Knob("groups", 1.0, scaled, lambda _: self._mismatch, least_ratio=_LEAST_RATIO)]

    @cached_property
    def _mismatch(self) -> np.ndarray:
        """By time, how far the groups are from dephasing as the spins do in the system's field.

        Two numbers of groups may agree by chance, but not where this is large.
        """
        problem, model, bath = self.problem, self.problem.model, self.problem.model.bath
        times, sizes = (
            np.linspace(0, problem.duration, _TIMES),
            abs(np.linalg.eigvalsh(model.L)).max(1),
        )
        total, found = 1e-300, np.zeros(_TIMES)
        for (spin, tensor, couplings), groups in self._grouped:
            field = np.linalg.norm(sizes[:, None] * tensor, 2)
            waves = [
                np.array([np.exp(1j * t * field * a) @ (n * a**2) for t in times])
                for a, n in (np.unique(couplings, return_counts=True), groups)
            ]
            weight = field**2 * bath.j[spin] * (bath.j[spin] + 1)
            aligned = float(np.linalg.norm(bath.polarization[spin]))
            found += (
                weight * abs(waves[0] - waves[1]) * (_UNPOLARISED + (1 - _UNPOLARISED) * aligned)
            )
            total += weight * waves[0][0].real
        worst = np.maximum.accumulate(found / total * np.exp(-model.slowest_loss * times))
        return np.interp(problem.times - problem.times[0], times, worst)


@lru_cache(2)
def _kinds(problem: Problem) -> list[_Kind]:
    """Spins that do not couple are left out."""
    bath = problem.model.bath
    coupling = bath.coupling * problem.model.L.any((1, 2)).reshape(-1, 1)
    spins = np.flatnonzero(coupling.any((1, 2)))
    flat = coupling[spins].reshape(len(spins), 3 * coupling.shape[1])
    # The first of the large entries, so that round-off cannot choose between equal ones.
    leading = np.argmax(abs(flat) > 0.7 * abs(flat).max(1, keepdims=True), 1)
    sizes = flat[np.arange(len(spins)), leading]
    traits = {
        "their couplings are no multiples of one tensor": (flat / sizes[:, None]).round(_DIGITS),
        "their fields differ": bath.field[spins],
        "their states differ": np.column_stack([bath.exponent, bath.axis])[spins],
        "their lengths differ": bath.j[spins, None],
    }
    first, kind = _alike(np.hstack(list(traits.values())))
    if len(first) > _MOST_KINDS:
        reason = max(traits, key=lambda name: len(_alike(traits[name])[0]))
        one, other = spins[np.sort(_alike(traits[reason])[0])[:2]]
        raise ValueError(
            f"SpinGroups cannot group this bath, which has {len(first)} kinds of spin; the limit "
            f"is {_MOST_KINDS}. Spins {one} and {other} are unlike, since {reason}. Use DirectMPS, "
            "or Exact(typical=True) for about 20 spins."
        )
    return [
        _Kind(int(spins[k]), coupling[spins[k]] / sizes[k], sizes[kind == kind[k]])
        for k in np.sort(first)
    ]


def _alike(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The first of each set of equal rows, and the set of each row."""
    rows = np.ascontiguousarray(rows + 0.0)
    return np.unique(rows.view(f"V{8 * rows.shape[1]}").ravel(), True, True)[1:]
