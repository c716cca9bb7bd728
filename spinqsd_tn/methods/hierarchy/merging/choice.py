"""How many large spins each kind gets.

The counts form a ladder. Its first rung follows the correlation function. Each further rung has
more frequencies and one more strength at each, so that it changes every part of the error.
Only where a bound puts that of one strength far below the rung's error does it keep to one.
"""

import itertools
import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from spinqsd_tn.methods.hierarchy.merging import probe
from spinqsd_tn.methods.hierarchy.merging.kinds import Kind, idle, kinds_of, strong
from spinqsd_tn.methods.hierarchy.merging.merged import mean_field, merged_problem
from spinqsd_tn.methods.hierarchy.merging.nodes import Quadrature
from spinqsd_tn.model.problem import Problem, memoized

_FIRST_ERROR, _A_RUNG = 1e-4, 10  # a tenth of the tightest usual tol, and its fall
_DOUBTFUL_ERROR = 0.03  # a bound, from which the paper's Fig. 2 is off by about 0.01
_WIDENING = 1.25  # of the frequencies with each rung, which moves all their nodes
_MOST_STRENGTHS = 16  # beyond, the cells of `Quadrature` limit the error
# By default a bath is merged if it has more spins than this, and shrinks by this factor. The check
# takes twice the groups, and a large spin more states than a small one.
_MANY, _WORTH = 100, 4
_FOR_EACH_STRONG = 20  # spins of a kind, at least
# Probing takes a microsecond a spin. A larger bath is spared it if its strengths cannot matter.
_ALWAYS_PROBED, _NEARLY_GAUSSIAN = 20_000, 1e-6
_MARGIN = 3  # on the probe's error. Where the system tunnels, the error was up to 2.5 times that
_coherence = memoized(probe.coherence)


class _Size(NamedTuple):
    frequencies: int
    strengths: int

    @property
    def shares(self) -> int:
        """The weight of a kind over that of its strongest groups, roughly."""
        return self.frequencies * self.strengths**2


class Merging:
    def __init__(self, problem: Problem, coupled: np.ndarray, kinds: list[Kind]) -> None:
        # A copy, since the problem holds this, and a cycle would keep a large bath in memory.
        self.problem, self._coupled = replace(problem), coupled
        self.quadratures = [Quadrature(problem, kind) for kind in kinds]
        self._field = mean_field(problem.model.bath)
        self._spins = sum(len(kind.spins) for kind in kinds)
        self._idle = len(coupled) - int(np.count_nonzero(coupled))  # spins, which are left out
        self._rungs: dict[int, list[_Size]] = {}
        self._problems: dict[int, Problem | None] = {}

    def usual_count(self, rung: int = 1) -> int | None:
        """None if merging would gain too little."""
        if (spins := len(self.problem.model.bath)) <= _MANY:
            return None
        count = max(self._count(self._rung(rung)), 1)
        return count if _WORTH * (count + spins - self._spins - self._idle) <= spins else None

    def is_too_few(self, count: int) -> bool:
        """Whether so many large spins miss the correlation function within the run."""
        sizes = zip(self.quadratures, self._sizes(count), strict=True)
        return self._merges(count) and any(
            size.frequencies < (x.frequencies_for(_DOUBTFUL_ERROR) or len(x.kind.spins))
            for x, size in sizes
        )

    def finer_count(self, count: int) -> int | None:
        """That of a rung well above, or in the end of all spins. None if none are merged now."""
        if not self._merges(count):
            return None
        for rung in range(1, _MOST_STRENGTHS + 1):
            if (finer := self._count(self._rung(rung))) > count * (_WIDENING if rung == 1 else 1):
                return finer if _WORTH * finer <= self._spins else self._spins
        return None  # the spins have no more values than there are groups

    def problem_with(self, count: int) -> Problem | None:
        """With about so many large spins, and one or more for each kind. None if it merges none."""
        if count not in self._problems:
            merged = {}
            for k, size in enumerate(self._sizes(count) if count < self._spins else ()):
                rule = self._of_the_weaker(k, size)
                if math.prod(size) < len(rule.kind.spins):
                    merged[k] = rule.kind, rule.nodes(*map(min, size, rule.most))
            shorter = merged or (self._idle and count < self._spins + self._idle)
            whole = self.problem, self._coupled, self._field
            self._problems[count] = merged_problem(*whole, merged) if shorter else None
        return self._problems[count]

    def least_error(self, count: int) -> np.ndarray:
        """In a coherence up to each output, by the `probe`."""
        merged = self.problem_with(count)
        bound = sum(x.error_of_one_strength for x in self.quadratures)
        if merged is None or (self._spins > _ALWAYS_PROBED and bound < _NEARLY_GAUSSIAN):
            return np.zeros(len(self.problem.times))
        gaps = abs(_coherence(merged) - _coherence(self.problem))
        return _MARGIN * probe.up_to_each_output(self.problem, gaps)

    def _merges(self, count: int) -> bool:
        return count < self._spins and self.problem_with(count) is not None

    def _of_the_weaker(self, k: int, size: _Size) -> Quadrature:
        """A kind's quadrature without the spins that would make a group of less than one spin.

        Rounding those up would leave an error that no rung lowers. The first two rungs leave out
        the same spins, so that their trajectories have the same noise.
        """
        whole, check = self.quadratures[k], self._rung(2)[k]
        if _WORTH * self._count(self._rung(2)) <= self._spins:
            size = max(size, check, key=lambda size: size.shares)
        if size.strengths == 1 or math.prod(size) >= len(whole.kind.spins):
            return whole
        most = min(math.prod(size), len(whole.kind.spins) // _FOR_EACH_STRONG)
        left_out = strong(self.problem, whole.kind.strength, size.shares, most)
        return Quadrature(self.problem, whole.kind.without(left_out)) if left_out.any() else whole

    def _sizes(self, count: int) -> list[_Size]:
        """Those of the highest rung that fits, with what is left spent on frequencies."""
        rungs = map(self._rung, range(2, _MOST_STRENGTHS + 1))
        fitting = itertools.takewhile(lambda sizes: self._count(sizes) <= count, rungs)
        sizes = [self._rung(1), *fitting][-1]
        whole = self._count(sizes)
        return [_Size(max(x.frequencies * count // whole, 1), x.strengths) for x in sizes]

    def _count(self, sizes: list[_Size]) -> int:
        pairs = zip(sizes, self.quadratures, strict=True)
        return sum(min(math.prod(size), len(x.kind.spins)) for size, x in pairs)

    def _rung(self, rung: int) -> list[_Size]:
        if rung not in self._rungs:
            self._rungs[rung] = [_size(quadrature, rung) for quadrature in self.quadratures]
        return self._rungs[rung]


@memoized
def merging_of(problem: Problem, purified: bool) -> Merging | None:
    """None if no spins can be merged."""
    bath = problem.model.bath
    singly = (
        bath.states
        or problem.beta is not None
        or any(x.part for x in problem.observables.bath_terms)
    )
    if singly or not (len(bath) and bath.is_linear):
        return None
    coupled = ~idle(problem)
    kinds = kinds_of(problem, purified, coupled)
    return Merging(problem, coupled, kinds) if kinds or not coupled.all() else None


def _size(quadrature: Quadrature, rung: int) -> _Size:
    first, needed = (quadrature.frequencies_for(_FIRST_ERROR / _A_RUNG**k) for k in (0, rung - 1))
    if first is None or needed is None:  # the run is so long that it tells most spins apart
        return _Size(len(quadrature.kind.spins), 1)
    frequencies, strengths = quadrature.most
    if quadrature.error_of_one_strength < _FIRST_ERROR / _A_RUNG**rung:
        strengths = 1
    widened = math.floor(first * _WIDENING ** (rung - 1))
    return _Size(min(max(needed, widened), frequencies), min(rung, strengths))
