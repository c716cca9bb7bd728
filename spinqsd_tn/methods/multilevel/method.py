"""A method made of methods."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any, Self

import numpy as np

from spinqsd_tn.dynamics import costs
from spinqsd_tn.dynamics.costs import Counts, Footprint, Work
from spinqsd_tn.methods.base import Method
from spinqsd_tn.methods.hierarchy.method import HierarchyMPS
from spinqsd_tn.methods.hierarchy.settings import MPSMethod
from spinqsd_tn.methods.multilevel.shares import usual_shares
from spinqsd_tn.methods.multilevel.stepper import Levels, may_be_a_level, merged_steps, stepping
from spinqsd_tn.methods.plan import BATH_SPINS, Axes, Execution, Plan, Sampling
from spinqsd_tn.model import checks
from spinqsd_tn.model.problem import Problem


@dataclass(frozen=True, repr=False)
class Multilevel(Method):
    """The mean of the last level, for less work: most trajectories take only the cheaper levels.

    A trajectory is that of the first level, plus the correction of each level that it reaches,
    divided by that level's share. So it is no density matrix. `diagnostics` come from the
    trajectories that reach the last level, and are NaN if none of those measures them. With `tol`,
    the last level's settings are refined, and the other levels are used if they pay.

    Args:
        levels: Methods that follow the same labels, the cheapest first.
        shares: For each level, the share of trajectories that reach it: 1 for the first, and then
            falling. The default follows from their costs.
        lower_dtype: The precision of all levels but the last, whose round-off drops out of the
            mean. The default is the run's `dtype`, but `tol` takes `"complex64"`, which is faster.
        dt: For the levels that have none. The default is the last level's.
        readout: For the levels that have none.

    >>> levels = [HierarchyMPS(4), HierarchyMPS(16)]
    >>> Multilevel(levels, shares=[1, 0.1], readout="controlled").last_level
    HierarchyMPS(max_bond=16, readout='controlled')
    """

    levels: Sequence[Method]
    shares: Sequence[float] | None = field(default=None, kw_only=True)
    lower_dtype: str | None = field(default=None, kw_only=True)

    def __post_init__(self) -> None:
        self._set("levels", _checked_levels(self.levels))
        if self.shares is not None:
            self._set("shares", _checked_shares(self.shares, len(self.levels)))
        if self.lower_dtype is not None:
            checks.one_of(self.lower_dtype, "lower_dtype", ("complex128", "complex64"))
        offered = [(x.readout,) if x.readout else x.READOUTS for x in self.levels]
        self._set("READOUTS", tuple(x for x in offered[-1] if all(x in y for y in offered)))
        if not self.READOUTS:
            raise ValueError(f"levels must have a readout in common, and {self.levels} have none.")
        super().__post_init__()

    @classmethod
    def examples(cls) -> list[Self]:
        return [cls([HierarchyMPS(3), HierarchyMPS(4)], shares=[1, 0.8], readout="conditional")]

    @property
    def last_level(self) -> Method:
        """The method whose mean it has."""
        return self.levels[-1].fill(dt=self.dt, readout=self.readout or self.READOUTS[0])

    def below(self, last: Method) -> list[Method]:
        """The other levels, with what they leave open of the labels and the step as in `last`."""
        dt = self.dt or (None if last.dt == math.inf else last.dt)
        levels = [level.fill(dt=dt, readout=last.readout) for level in self.levels[:-1]]
        if isinstance(last, MPSMethod):
            bath = {"groups": last.groups, "max_level": last.max_level}
            levels = [x.fill(**bath) if isinstance(x, MPSMethod) else x for x in levels]
        if not isinstance(last, HierarchyMPS):
            return levels
        return [
            level.fill(level_weight=last.level_weight) if isinstance(level, HierarchyMPS) else level
            for level in levels
        ]

    def terms(self) -> tuple[str, ...]:
        return tuple(set.intersection(*(set(level.terms()) for level in self.levels)))

    def unravelling(self) -> dict[str, Any]:
        follow = all(level.unravelling() for level in self.levels)
        return (self.last_level.unravelling() if follow else {}) | {"shares": self.shares}

    def plans(self, problem: Problem, tol: float | None) -> Iterator[Plan]:
        last = self.last_level.resolve(problem)
        plans = [*(level.resolve(problem) for level in self.below(last.method)), last]
        _check_pairing(plans)
        shares = self.shares or usual_shares(_prices(plans))
        start = partial(Levels, plans, shares, self.lower_dtype)

        def sensitivity(eps: float) -> float:
            return max(plan.execution.sensitivity(eps) for plan in plans) / shares[-1]

        yield Plan(
            self.changed(levels=[x.method for x in plans], shares=shares, dt=last.method.dt),
            problem,
            stepping(last)._replace(start=start),
            partial(_footprint, plans, shares, self.lower_dtype),
            partial(_work, plans, shares),
            sampling=Sampling(last.sampling.labels if last.sampling else None),
            quantities=_quantities(plans),
            execution=Execution(
                compiles=any(x.execution.compiles for x in plans),
                spins=last.execution.spins,
                least_share=shares[-1],
                sensitivity=sensitivity,
            ),
            notes=last.notes,
            warnings=last.warnings,
        )


def _checked_levels(levels: Any) -> tuple[Method, ...]:
    if not isinstance(levels, list | tuple) or not all(isinstance(x, Method) for x in levels):
        raise TypeError(f"levels must be a list of methods, not {levels!r}.")
    if len(levels) < 2 or any(isinstance(level, Multilevel) for level in levels):
        raise ValueError("levels must hold two methods or more, none of them a Multilevel.")
    return tuple(levels)


def _checked_shares(shares: Any, count: int) -> tuple[float, ...]:
    if not isinstance(shares, list | tuple | np.ndarray):
        raise TypeError(f"shares must be a list of numbers, not {shares!r}.")
    values = tuple(checks.positive_number(x, f"shares[{k}]") for k, x in enumerate(shares))
    if len(values) != count or values[0] != 1 or (np.diff(values) > 0).any():
        raise ValueError(
            f"shares must have one number for each of the {count} levels, start with 1 and never "
            f"rise, not {list(values)}."
        )
    return values


def _check_pairing(plans: list[Plan]) -> None:
    last = plans[-1].method
    for plan in plans:
        if not plan.sampled:
            raise ValueError(f"levels: {plan.method} samples nothing here. Use it alone.")
        if plan.method.unravelling() != last.unravelling():
            raise ValueError(f"levels: {plan.method} and {last} follow other labels.")
    for plan in plans:
        if not may_be_a_level(plan):
            raise ValueError(f"levels: {plan.method} takes no steps that levels can share.")


def _quantities(plans: list[Plan]) -> Axes:
    """The bath's spins if every level reads them, and the last level's diagnostics."""
    spins = BATH_SPINS if all("bath_spins" in plan.quantities for plan in plans) else {}
    last = plans[-1].quantities.items()
    return {**spins, **{name: () for name, axes in last if not axes and name != "jumps"}}


def _footprint(plans: list[Plan], shares: Sequence[float], lower_dtype: str | None) -> Footprint:
    """A batch may hold more than its share of a level: by half, and by a few trajectories."""
    shared, each, active, _ = np.array([plan.footprint() for plan in plans]).T
    held = np.minimum(1.5 * np.array(shares), 1)
    sizes = shared.sum() + 4 * each[1:].sum(), held @ each, (held * active).max()
    return Footprint(*(x * (2 if lower_dtype == "complex128" else 1) for x in sizes))


def _work(plans: list[Plan], shares: Sequence[float], steps: int) -> Work:
    shared, each = np.swapaxes([_work_of(plan, plans[-1], steps) for plan in plans], 0, 1)
    return Work(Counts(*shared.sum(0)), Counts(*np.dot(shares, each)))


def _prices(plans: list[Plan]) -> np.ndarray:
    """Of one trajectory at each level."""
    last = plans[-1]
    steps = math.ceil(last.problem.duration / stepping(last).dt) + 1
    works = ((_work_of(plan, last, steps), plan.execution.compiles) for plan in plans)
    return np.array([costs.cost(work, compiles).each for work, compiles in works])


def _work_of(level: Plan, last: Plan, steps: int) -> Work:
    """While the last level takes so many steps."""
    parts = math.ceil(stepping(last).dt / stepping(level).dt - 1e-6)
    return level.work(math.ceil(steps / merged_steps(level, last) * parts))
