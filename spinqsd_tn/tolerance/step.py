"""The error of the time step."""

import itertools
from decimal import ROUND_UP, Context

import numpy as np

from spinqsd_tn.dynamics.steps import rounded
from spinqsd_tn.methods.base import Method
from spinqsd_tn.methods.knobs import Scaled
from spinqsd_tn.methods.plan import Plan
from spinqsd_tn.run.cautions import suitable_step
from spinqsd_tn.run.grid import Grid
from spinqsd_tn.tolerance.convergence import MIN_RATIO, Bias, Convergence, Pair, observed_order
from spinqsd_tn.tolerance.trials import Trials

_TRUSTED_SHARE = 0.85  # of a method's order, since long steps fall short of it
# A pair's coarse step gets no margin from that, and its error changes a little with the bond.
_COARSE_MARGIN = 1.25
_LOWEST_ORDER = 0.7  # a step across a jump has order 1
_FEWEST_STEPS = 8  # in a coarser run
_FURTHEST = 2.5  # the largest ratio of the steps of a first pair
_SLIVER = 1e-3  # of the longest step: one so short has no error to speak of


def step_order(plan: Plan) -> float:
    """The order that is trusted, or 0 if any step is exact."""
    return _TRUSTED_SHARE * (plan.step_order or 0) * (plan.problem.duration > 0)


class StepConvergence(Convergence):
    """Steps are compared by the grids that they give, since outputs cut long ones short."""

    PART, MAX_FACTOR = "step", 4.0

    def __init__(self, free: bool, trials: Trials, first: Plan) -> None:
        super().__init__("dt", free, trials)
        self.order, self._suggested = step_order(first), first.method
        # Where each step adds to the truncation, trajectories at two steps drift apart whatever
        # their ratio. A wide pair then shows the error of the step with less noise.
        wide = first.sampled and any(knob.per_step for knob in first.knobs)
        self._longer = (2, 1.5) if wide else (1.5, 2)
        # With a drive that is not smooth, a third run shows whether the order holds.
        self._irregular = bool(trials.problem.model.drives and len(trials.problem.edges))

    def scaled(self, method: Method, factor: float) -> Scaled | None:
        if factor < 1:
            return None
        for k in itertools.count():
            finer = _with_step(method, 1 / factor / 1.1**k)
            try:
                if (ratio := self._ratio(method, finer)) >= 0.98 * factor:
                    return Scaled(finer, ratio)
            except ValueError:  # it needs too many steps
                break
        return None

    def first_pair(self, method: Method, ntraj: int) -> Pair:
        """A step that is longer than the suggested one is judged by a shorter step. Any other is
        judged by a longer step if there is one, since that costs less.
        """
        finer = self.with_value_of(method, self._suggested)
        if MIN_RATIO <= (ratio := self._ratio(method, finer)) <= _FURTHEST:
            return Pair("dt", method, finer, ratio, ntraj)
        if usual := suitable_step(self.trials.plan(method)):  # two bad steps may well agree
            return Pair("dt", method, usual.method, self._ratio(method, usual.method), ntraj)
        for coarse in (_with_step(method, x) for x in self._longer if ratio < MIN_RATIO):
            enough_steps = len(self._grid(coarse)) >= _FEWEST_STEPS
            if enough_steps and self._ratio(coarse, method) >= MIN_RATIO:
                return Pair("dt", coarse, method, self._ratio(coarse, method), ntraj)
        if (shorter := self.scaled(method, 1.5)) is None:
            raise ValueError(
                f"The step of {method} cannot be judged: a shorter one takes too long."
            )
        return Pair("dt", method, *shorter, ntraj)

    def bias(self, method: Method, pairs: list[Pair]) -> Bias:
        if not pairs:  # a method's first step is meant to be short enough
            return Bias(np.zeros(1), np.zeros(1), self.order, measured=False)
        pair = pairs[-1]
        gap, error_ratio = self.gap(pair), self._worst_error_ratio(pair)
        if error_ratio and not self._irregular:
            bias = Bias.of(gap, error_ratio, self.order)
            return bias._replace(coarse=_COARSE_MARGIN * bias.coarse)
        whole, halved = (x.get(pair.fine, pair.ntraj) for x in (self.trials, self.trials.halved))
        further = self.trials.difference(whole, halved)
        order = self.order
        if error_ratio:
            factors = error_ratio ** (-1 / order), 2
            order = observed_order((gap, further), factors, _LOWEST_ORDER, order)
        halving = Bias.of(further, 2**-order, order)
        fine = halving.coarse  # the pair's fine step is the coarse one of the halving
        return halving._replace(coarse=fine + Bias.of(gap, 0).coarse, fine=fine)

    def stalled(self, pairs: list[Pair]) -> bool:
        """If three shorter steps in turn, all else the same, failed to halve the difference."""
        if len(pairs) < 4 or self.with_value_of(pairs[-4].fine, pairs[-1].fine) != pairs[-1].fine:
            return False
        before, now = (abs(self.gap(pair).mean).max() for pair in (pairs[-4], pairs[-1]))
        return bool(now > before / 2)

    def extra_cost(self, pair: Pair) -> float:
        if self._worst_error_ratio(pair) and not self._irregular:
            return 0.0
        return self.trials.halved.cost({pair.fine: pair.ntraj})

    def _worst_error_ratio(self, pair: Pair) -> float | None:
        """The factor by which the error falls where it does so least. None if it hardly does.

        Between close outputs, two values of dt give the same steps, whose error neither shows.
        """
        before, after = self._grid(pair.coarse), self._grid(pair.fine)
        if before.interpolated:
            return pair.factor**-self.order
        counted = after.lengths > _SLIVER * after.lengths.max()
        ratio = (after.lengths / before.lengths)[counted].max()
        return float(ratio**self.order) if ratio < 1.03 / MIN_RATIO else None

    def _ratio(self, coarse: Method, fine: Method) -> float:
        """The ratio of the steps of two even grids whose errors would compare as these two do."""
        before, after = (self._grid(x).coarseness(self.order) for x in (coarse, fine))
        return (before / after) ** (1 / self.order)

    def _grid(self, method: Method) -> Grid:
        return self.trials.job(method).grid


def _with_step(method: Method, factor: float) -> Method:
    assert method.dt is not None
    # Rounded up: a step that is slightly too short would add one more to each interval.
    digits = Context(prec=3, rounding=ROUND_UP)
    return method.changed(dt=float(digits.create_decimal(str(rounded(method.dt * factor)))))
