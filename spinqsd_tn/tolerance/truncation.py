"""The error of a truncation, such as a bond dimension or the order of a hierarchy."""

import math

import numpy as np

from spinqsd_tn.methods.base import Method
from spinqsd_tn.methods.knobs import Knob, Scaled
from spinqsd_tn.tolerance.convergence import Bias, Convergence, Pair, observed_order
from spinqsd_tn.tolerance.trials import Trials

# A refinement is trusted to cut the error by no more than this power of the resolution, the median
# on random models, and to leave no more than this share of it.
_HIGHEST_ORDER, _SLOWEST = 4, 0.8
# Two values closer than this ratio differ by a small part of their error, so the estimate rests on
# a rate that one pair cannot show, and gets this margin. A sampled run has that of its noise.
_CLOSE, _CLOSE_MARGIN = 1.7, 1.6
# The least share of the coarse error that is taken to remain, where a single state at its usual
# bond or below is judged by a smaller bond. That is far from converged, so its weights mislead.
_FROM_BELOW = 1 / 3
_STEEPENING = 1.3  # errors fall with a higher power of the bond than they did so far
# On random models, errors were about 0.1 of the range times the weakest Schmidt value, whose square
# fell with this power of the bond. That guides the first refinement, and is never reported.
_USUAL_SHARE, _USUAL_ORDER = 0.1, 5


class TruncationConvergence(Convergence):
    PART, MAX_FACTOR = "truncation", 2.4

    def __init__(self, knob: Knob, free: bool, trials: Trials) -> None:
        super().__init__(knob.name, free, trials)
        self.widths, self.per_step = trials.ranges.widths, knob.per_step
        self.judged_last, self._weight_power = knob.judged_last, knob.weight_power
        self.grows = free and knob.grows
        self.may_diverge = knob.weight is not None
        self.drifts = free and knob.per_step and knob.weight is not None

    def scaled(self, method: Method, factor: float) -> Scaled | None:
        knob = self._knob(method)
        return None if knob is None else knob.scaled(factor)

    def first_pair(self, method: Method, ntraj: int) -> Pair:
        """An open setting is judged by a coarser value, which costs less."""
        if self.free and (coarser := self.scaled(method, 0.5)):
            return Pair(self.name, coarser.method, method, 1 / coarser.factor, ntraj)
        return super().first_pair(method, ntraj)

    def bias(self, method: Method, pairs: list[Pair]) -> Bias:
        if not pairs:
            weight = self._weight(method)
            guess = self.widths * np.maximum(_USUAL_SHARE * weight**self._weight_power, weight)
            exact = self.is_exact(method)
            order = _USUAL_ORDER * self._weight_power
            return Bias(guess * (not exact), guess * (not exact), order, measured=exact)
        if self.per_step and not self.free:  # a pair with another step says little
            pairs = [self.first_pair(method, pairs[-1].ntraj)]
        pair = pairs[-1]
        if self.is_exact(pair.fine):
            return Bias.of(self.gap(pair), 0)
        gap, error_ratio = self.gap(pair), self._error_ratio(pairs)
        order = _STEEPENING * max(-math.log(error_ratio, pair.factor), 0.5)
        unproven = len(pairs) == 1 and not self.trials.plan(pair.fine).sampled
        from_below = unproven and self.free and self.value(pair.fine) <= self.usual
        bias = Bias.of(gap, max(error_ratio, _FROM_BELOW * from_below), order)
        if unproven and pair.factor < _CLOSE:
            bias = bias._replace(coarse=_CLOSE_MARGIN * bias.coarse, fine=_CLOSE_MARGIN * bias.fine)
        # Two bonds may agree by chance, but a heavy last state cannot be chance.
        coarse, fine = (self._least(x) * self.widths / 2 for x in (pair.coarse, pair.fine))
        fine = np.maximum(bias.fine, fine)
        return bias._replace(coarse=np.maximum.reduce([bias.coarse, coarse, fine]), fine=fine)

    def _error_ratio(self, pairs: list[Pair]) -> float:
        """The error at the last pair's fine value over that at its coarse one.

        The weights and the last two differences each suggest a ratio, and the worse is taken.
        If neither does, it follows from the knob's order.
        """
        ratios, pair = [], pairs[-1]
        before, now = (self._weight(x).max() for x in (pair.coarse, pair.fine))
        if before > 0:  # errors have fallen about as fast as the weakest Schmidt value
            ratios.append(math.sqrt(now / before))
        if len(pairs) > 1 and not (ratios and self.trials.plan(pair.fine).sampled):
            gaps, factors = (self.gap(pairs[-2]), self.gap(pair)), (pairs[-2].factor, pair.factor)
            ratios.append(pair.factor ** -observed_order(gaps, factors, 0, _HIGHEST_ORDER))
        if knob := self._knob(pair.coarse):
            ratios = [*(ratios or [pair.factor**-knob.order]), knob.least_ratio]
        return min(max([*ratios, pair.factor**-_HIGHEST_ORDER]), _SLOWEST)

    def _least(self, method: Method) -> np.ndarray:
        knob = self._knob(method)
        return np.maximum(self._weight(method), knob.floor() if knob and knob.floor else 0)

    def _weight(self, method: Method) -> np.ndarray:
        """The largest weight of the last state kept, up to each time."""
        knob = self._knob(method)
        if knob is None or knob.weight is None:
            return 0 * self.widths[0]
        return np.maximum.accumulate(knob.weight(self.trials.results[method].diagnostics))

    def is_exact(self, method: Method) -> bool:
        return self._knob(method) is not None and self.scaled(method, 2) is None

    def _knob(self, method: Method) -> Knob | None:
        """None for a method of another kind that judges this one."""
        return next((x for x in self.trials.plan(method).knobs if x.name == self.name), None)
