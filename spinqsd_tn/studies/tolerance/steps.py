"""The error of the time step, and the steps that a search tries."""

import itertools
from dataclasses import replace
from decimal import ROUND_UP, Context

import numpy as np

from spinqsd_tn.methods.base import Method, rounded
from spinqsd_tn.run.doubts import suitable_step
from spinqsd_tn.run.grid import Grid
from spinqsd_tn.studies.pairs import Difference, difference
from spinqsd_tn.studies.tolerance.estimates import Bias, Pair
from spinqsd_tn.studies.tolerance.trials import Trials

_BELIEVED = 0.85  # of a method's order, since long steps fall short of it
_CLEARLY = 1.3  # the least ratio of two steps from whose difference an error is extrapolated
_LOWEST_ORDER = 0.7  # a step across a jump has order 1
_LARGEST_JUMP = 4.0
_FEWEST_STEPS = 8  # in a coarser run
_SLIVER = 1e-3  # of the longest step: one so short has no error to speak of


class Steps:
    """Steps are compared by the grids that they give, since outputs cut long ones short."""

    def __init__(self, trials: Trials, method: Method) -> None:
        self.trials, problem = trials, trials.problem
        order = 2 if problem.observables.integrated.any() else method.step_order(problem)
        self.slope = _BELIEVED * (order or 0) * (problem.duration > 0)
        # With a drive that is not smooth, a third run shows whether the order holds.
        self._irregular = bool(problem.model.drives and len(problem.edges))

    def pair(self, method: Method, count: int) -> Pair | None:
        """The method with a coarser one where there is one, else a finer. None if it is exact."""
        if not self.slope:
            return None
        if usual := suitable_step(self.trials.problem, method):  # two bad steps may well agree
            return Pair(method, usual, count)
        own = self._grid(method)
        for factor in (1.5, 2):
            grid = self._grid(coarse := _scaled(method, factor))
            if len(grid) >= _FEWEST_STEPS and self._shrinks(grid, own) <= _CLEARLY**-self.slope:
                return Pair(coarse, method, count)
        return Pair(method, self.shortened(method, 0.4)[0], count)

    def shortened(self, method: Method, shrinks: float) -> tuple[Method, float]:
        """A method whose error is about `shrinks` times this one's, and the factor expected."""
        wanted = min(max(shrinks, _LARGEST_JUMP**-self.slope), _CLEARLY**-self.slope)
        finer = (_scaled(method, wanted ** (1 / self.slope) / 1.1**k) for k in itertools.count())
        own = self._grid(method)
        tried = ((x, self._shrinks(own, self._grid(x))) for x in finer)
        return next((x, found) for x, found in tried if found <= wanted)

    def bias(self, pair: Pair) -> Bias:
        gap, shrinks = self.trials.gap(pair), self._shrinks_everywhere(pair)
        if shrinks and not self._irregular:
            return Bias.of(gap, shrinks, self.slope)
        runs = (trials.get(pair.fine, pair.runs) for trials in (self.trials, self.trials.halved))
        further = difference(*runs)
        slope = _observed(gap, further, shrinks, self.slope) if shrinks else self.slope
        fine = Bias.of(further, 2**-slope, slope)
        return fine._replace(coarse=fine.coarse + Bias.of(gap, 0).coarse, fine=fine.coarse)

    def cost(self, pair: Pair | None) -> float:
        """What `bias` takes beyond the pair's own runs."""
        if pair is None or (self._shrinks_everywhere(pair) and not self._irregular):
            return 0.0
        return self.trials.halved.cost({pair.fine: pair.runs})

    def _shrinks_everywhere(self, pair: Pair) -> float | None:
        """The factor by which the error shrinks where it does so least. None if it hardly does.

        Between close outputs, two values of dt give the same steps, whose error neither shows.
        """
        before, after = self._grid(pair.coarse), self._grid(pair.fine)
        if before.interpolated:
            return self._shrinks(before, after)
        counted = after.lengths > _SLIVER * after.lengths.max()
        ratio = (after.lengths / before.lengths)[counted].max()
        return float(ratio**self.slope) if ratio < 1.001 / _CLEARLY else None

    def _shrinks(self, before: Grid, after: Grid) -> float:
        return after.coarseness(self.slope) / before.coarseness(self.slope)

    def _grid(self, method: Method) -> Grid:
        return Grid(self.trials.problem, method)


def _observed(gap: Difference, further: Difference, shrinks: float, slope: float) -> float:
    """The order, up to `slope`, that fits the changes from a coarse step to a fine one and from
    that to its half. `shrinks` is the ratio of the first two steps to the power `slope`.
    """
    first, second = (abs(x.mean).max() for x in (gap, further))
    for order in np.arange(slope, _LOWEST_ORDER, -0.1):
        if second * (shrinks ** (-order / slope) - 1) <= first * (1 - 2**-order):
            return float(order)
    return _LOWEST_ORDER


def _scaled(method: Method, factor: float) -> Method:
    assert method.dt is not None
    # Rounded up: a shade too short a step would put one more in each interval.
    digits = Context(prec=3, rounding=ROUND_UP)
    return replace(method, dt=float(digits.create_decimal(str(rounded(method.dt * factor)))))
