"""The settings of `Exact`, and the choice of its engine."""

import contextlib
import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any, Self

from spinqsd_tn.dynamics import costs
from spinqsd_tn.methods.base import ALL_TERMS, BILINEAR, Method
from spinqsd_tn.methods.exact.apart import parts_of
from spinqsd_tn.methods.exact.blocks import Sectored
from spinqsd_tn.methods.exact.closed import MOST_LISTED, Apart, Closed, Diagonalised
from spinqsd_tn.methods.exact.density_choice import density_engine
from spinqsd_tn.methods.exact.echoes import Echoes
from spinqsd_tn.methods.exact.engine import Engine
from spinqsd_tn.methods.exact.expansion import MOST_LEVELS
from spinqsd_tn.methods.exact.sampled import Sampled
from spinqsd_tn.methods.exact.sectors import MOST_SECTORS, sectors
from spinqsd_tn.methods.exact.vectors import Crossing, Stepping
from spinqsd_tn.methods.plan import Plan
from spinqsd_tn.model import checks
from spinqsd_tn.model.gibbs import GIBBS
from spinqsd_tn.model.problem import Problem

_CHEAP = 0.01  # seconds, which weighing another engine would add
_MOST_HELD = 2e8  # complex numbers, beyond which an engine gives way to one of half its size
_MOST_SUMMED = 2**22  # amplitudes of a typical run, where its sectors could be drawn
_FOR_STEPS = 20  # the gain at which they are worth the error of their integrals


@dataclass(frozen=True, kw_only=True, repr=False)
class Exact(Method):
    """Ψ in full: the reference for small baths.

    Memory grows as the dimension D of the bath, and as D² for the trace over a mixed bath. That
    allows about 24 spins ½ at zero temperature or with `typical`, and otherwise 11 in a warm
    bath. For the trace, equal spins count as their total spin, and two parts of the system that
    share no term are solved apart, so many more of those fit. With `c_ops` or channels, the trace
    holds the whole density matrix, as in a warm bath. The trace also takes quadrupole terms,
    pairs, their Gibbs state if pairs join at most 4096 states, and, without `typical`, a
    `sequence`.

    Args:
        typical: Trace over a mixed bath by sampling: each run starts from the bath's populations
            with random phases. Runs spread by at most √(tr ρ²) of the bath times half the range
            of an observable, so two runs do for a hot bath of 18 spins. Where equal spins give
            too many sectors to sum, runs draw those too, and spread more. Runs also draw the
            jumps of `c_ops` and channels, in any bath.
        dt: The largest step. It matters only for drives, nonlinear trajectories and an
            `Integral`. For the trace under a constant H the default is infinite: outputs and
            integrals are then exact, and need no steps.
        readout: `"trace"` (the default, with no sampling unless `typical`), `"nonlinear"` or
            `"linear"`.

    >>> Exact(readout="nonlinear")
    Exact(readout='nonlinear')
    """

    typical: bool = False

    READOUTS = ("trace", "nonlinear", "linear")
    UNLIMITED_STEP = True

    def __post_init__(self) -> None:
        super().__post_init__()
        self._set("typical", checks.flag(self.typical, "typical"))
        if self.typical and self.readout not in (None, "trace"):
            raise ValueError(f"typical=True has no trajectories for readout={self.readout!r}.")

    @classmethod
    def examples(cls) -> list[Self]:
        return [cls(), cls(typical=True), cls(readout="nonlinear")]

    def terms(self) -> tuple[str, ...]:
        if self.readout not in (None, "trace"):
            return ALL_TERMS
        return (*ALL_TERMS, *BILINEAR, GIBBS, *(() if self.typical else ["sequence"]))

    def plans(self, problem: Problem, tol: float | None) -> Iterator[Plan]:
        yield (engine := self.engine(problem, tol)).as_plan()
        if isinstance(engine, Closed) and (other := engine.otherwise()):
            yield other.as_plan()

    def engine(self, problem: Problem, tol: float | None) -> Engine:
        if state := problem.model.bath.gibbs_state:
            state.check_size("Exact")
        if problem.model.sequence:
            return Echoes(self, problem)
        if self.readout not in (None, "trace"):
            return Stepping(self, problem, False)
        if problem.jumps:
            return Stepping(self, problem, True) if self.typical else density_engine(self, problem)
        sampled = self.typical and not problem.model.bath.is_pure
        if sampled and not problem.is_open and (engine := self._with_drawn_sectors(problem)):
            return engine
        if problem.model.drives or self.dt not in (None, math.inf):
            return Stepping(self, problem, self.typical)
        found: list[Engine] = []
        for closed in () if sampled or problem.is_open else self._closed(problem):
            closed.otherwise = partial(self._crossing, problem)
            if closed.seconds < _CHEAP:
                return closed
            found.append(closed)
        found += filter(None, [self._crossing(problem)])
        if not found or (sampled and self.dt is None):
            found.append(Stepping(self, problem, self.typical))
        sizes = [sum(engine.footprint()[:2]) for engine in found]
        most = max(_MOST_HELD, 2 * min(sizes))
        return min((x for x, size in zip(found, sizes, strict=True) if size <= most), key=_cost)

    def _closed(self, problem: Problem) -> Iterator[Closed]:
        if (sectored := Sectored.of(problem)) and sectored.groups.summed(0) <= MOST_LISTED:
            yield Diagonalised(self, problem, sectored)
        parts = parts_of(problem)
        if parts and all(x.sectored.groups.summed(0) <= MOST_LISTED for x in parts):
            yield Apart(self, problem, parts)

    def _crossing(self, problem: Problem) -> Engine | None:
        with contextlib.suppress(ValueError):  # the time is too long
            return Crossing(self, problem, self.typical) if problem.remainder != 1 else None
        return None

    def _with_drawn_sectors(self, problem: Problem) -> Engine | None:
        """Where they are too many and too large to sum."""
        d, sectored = problem.model.dimension, Sectored.of(problem)
        if not problem.model.bath.is_linear:
            return None
        if sectored is None or d > MOST_LEVELS or sectored.groups.summed(0) <= MOST_SECTORS / 4:
            return None
        summed = d * sum(x.dimension for x in sectors(problem.model.bath).members)
        return Sampled(self, problem, problem, sectored) if summed > _MOST_SUMMED else None

    def unravelling(self) -> dict[str, Any]:
        return {} if self.typical else super().unravelling()


def _cost(engine: Engine) -> float:
    steps = engine.problem.duration / (engine.stride or engine.dt)
    cost = costs.cost(engine.work(math.ceil(steps)), engine.compiles).of(
        32 if engine.sampled else 1
    )
    return cost * (1 if engine.stride else _FOR_STEPS)
