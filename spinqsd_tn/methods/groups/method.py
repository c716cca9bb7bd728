"""The settings of `SpinGroups`, and the kinds of spins that it may group."""

import math
from dataclasses import dataclass, replace
from functools import lru_cache, partial
from typing import NamedTuple, Self

import numpy as np

from spinqsd_tn.methods.base import CLOSED_TERMS, Method
from spinqsd_tn.methods.exact.sectors import Sectors
from spinqsd_tn.methods.exact.stepper import landing_step
from spinqsd_tn.methods.exact.total_spin import first_equal
from spinqsd_tn.methods.exact.vectors.compiled import MOST_LEVELS
from spinqsd_tn.methods.exact.vectors.sampled import by_sampled_sectors
from spinqsd_tn.methods.groups.quadrature import grouped
from spinqsd_tn.methods.knobs import Knob, Scaled
from spinqsd_tn.methods.plan import Plan
from spinqsd_tn.model import checks
from spinqsd_tn.model.bath_drives import MODULATED
from spinqsd_tn.model.problem import Problem

_USUAL = 4  # groups, by default
_FIRST = 2  # and in a search
_MOST_KINDS = 16  # each multiplies the size of a sector
_DIGITS = 12  # in which the tensors of one kind agree, whatever round-off did
# On random baths of 12 to 15 spins, the error was up to 0.8 times the last change.
_LEAST_RATIO = 0.45
# With no polarisation it was up to about this share of the mismatch, and otherwise up to all of it.
_UNPOLARISED = 0.25
_TIMES = 64  # at which the mismatch is taken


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
        return (*CLOSED_TERMS, MODULATED)

    def plans(self, problem: Problem, tol: float | None) -> list[Plan]:
        model, bath = problem.model, problem.model.bath
        if model.dimension > MOST_LEVELS:
            raise ValueError(
                f"SpinGroups takes a system of at most {MOST_LEVELS} levels, and H has "
                f"{model.dimension}. Use DirectMPS."
            )
        count, kinds = self.groups or (_USUAL if tol is None else _FIRST), _kinds(problem)
        groups = [grouped(kind.couplings, count) for kind in kinds]
        spins, tensors = [np.zeros(0, int)], [bath.coupling[:0]]
        for kind, (couplings, sizes) in zip(kinds, groups, strict=True):
            spins.append(np.full(sizes.sum(), kind.spin))
            tensors.append(np.repeat(couplings, sizes)[:, None, None] * kind.tensor)
        members, coupling, fields = (
            np.concatenate(spins),
            np.concatenate(tensors),
            model.driving_fields,
        )
        coupling[:, fields] = bath.coupling[members][:, fields]
        grouped_bath = bath.derived(members, coupling)
        sectors = Sectors.finest(problem.derived(model.changed(bath=grouped_bath)))
        if sectors is None:
            raise ValueError(f"groups={count} for each of {len(kinds)} kinds of spin is too many.")
        method = self.changed(groups=count)
        if model.drives:  # the step is that of the real bath, whatever the number of groups
            method = method.changed(dt=landing_step(method, problem, problem.scales.total))
        plan = by_sampled_sectors(method, sectors)
        most = max((len(np.unique(kind.couplings)) for kind in kinds), default=1)
        scaled = partial(_scaled, plan.method, count, most)
        knob = Knob(
            "groups", 1.0, scaled, lambda _: _mismatch(problem, count), least_ratio=_LEAST_RATIO
        )
        return [replace(plan, problem=problem, knobs=[knob], quantities={})]


def _scaled(method: Method, groups: int, most: int, factor: float) -> Scaled | None:
    """Each group multiplies the cost, so it counts as a factor of 2 in resolution."""
    if groups >= most if factor > 1 else groups <= _FIRST:
        return None
    change = max(round(math.log2(factor)), 1) if factor > 1 else -1
    new = min(groups + change, most)
    return Scaled(method.changed(groups=new), 2.0 ** (new - groups))


@lru_cache(8)
def _mismatch(problem: Problem, count: int) -> np.ndarray:
    """By time, how far the groups are from dephasing as the spins do in the system's field.

    Two numbers of groups may agree by chance, but not where this is large.
    """
    model, bath = problem.model, problem.model.bath
    times = np.linspace(0, problem.duration, _TIMES)
    norms = abs(np.linalg.eigvalsh(model.L)).max(1) * problem.peaks
    total, missed = 1e-300, np.zeros(_TIMES)
    for spin, tensor, couplings in _kinds(problem):
        field = np.linalg.norm(norms[:, None] * tensor, 2)
        real, replaced = (
            np.array([np.exp(1j * t * field * a) @ (n * a**2) for t in times])
            for a, n in (np.unique(couplings, return_counts=True), grouped(couplings, count))
        )
        weight = field**2 * bath.j[spin] * (bath.j[spin] + 1)
        share = _UNPOLARISED + (1 - _UNPOLARISED) * np.linalg.norm(bath.polarization[spin])
        missed += weight * share * abs(real - replaced)
        total += weight * real[0].real
    worst = np.maximum.accumulate(missed / total * np.exp(-model.slowest_loss * times))
    return np.interp(problem.times - problem.times[0], times, worst)


class _Kind(NamedTuple):
    spin: int  # one of them
    tensor: np.ndarray
    couplings: np.ndarray  # the multiples of it


@lru_cache(2)
def _kinds(problem: Problem) -> list[_Kind]:
    """Spins that do not couple are left out."""
    bath, fields = problem.model.bath, problem.model.driving_fields
    coupling = bath.coupling * (problem.model.L.any((1, 2)) & ~fields).reshape(-1, 1)
    spins = np.flatnonzero(coupling.any((1, 2)))
    flat = coupling[spins].reshape(len(spins), 3 * coupling.shape[1])
    # The first of the large entries, so that round-off cannot choose between equal ones.
    leading = np.argmax(abs(flat) > 0.7 * abs(flat).max(1, keepdims=True), 1)
    sizes = flat[np.arange(len(spins)), leading]
    traits = {
        "their couplings are no multiples of one tensor": (flat / sizes[:, None]).round(_DIGITS),
        "their fields differ": np.hstack([bath.field, *bath.coupling.swapaxes(0, 1)[fields]])[
            spins
        ],
        "their states differ": np.column_stack([bath.exponent, bath.axis])[spins],
        "their lengths differ": bath.j[spins, None],
    }
    kind = first_equal(np.hstack(list(traits.values())))
    if len(first := np.unique(kind)) > _MOST_KINDS:
        unlike = {reason: np.unique(first_equal(rows)) for reason, rows in traits.items()}
        reason = max(unlike, key=lambda name: len(unlike[name]))
        one, other = spins[unlike[reason][:2]]
        raise ValueError(
            f"SpinGroups cannot group this bath, which has {len(first)} kinds of spin; the limit "
            f"is {_MOST_KINDS}. Spins {one} and {other} are unlike, since {reason}. Use DirectMPS, "
            "or Exact(typical=True) for about 20 spins."
        )
    return [_Kind(int(spins[k]), coupling[spins[k]] / sizes[k], sizes[kind == k]) for k in first]
