"""The error of a truncation, and the bonds or orders that a search climbs through."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from spinqsd_tn.methods.base import Method
from spinqsd_tn.studies.tolerance.estimates import Bias, Pair
from spinqsd_tn.studies.tolerance.trials import Trials

_FASTEST, _UNKNOWN, _SLOWEST = 0.1, 0.6, 0.8  # the factors by which a rung may cut the error
# On random models, errors were about 0.1 of the range times the weakest Schmidt value, and fell
# with this power of the bond. That only guides the first climb: it is never reported.
_USUAL_SHARE, _USUAL_SLOPE = 0.1, 2.5


class Ladder:
    def __init__(self, trials: Trials, widths: np.ndarray) -> None:
        self.trials, self.widths = trials, widths

    def raised(self, method: Method, factor: float, start: int | None = None) -> Method | None:
        """The method on a rung above its own or `start`. None if there is none to truncate."""
        if method.TRUNCATION is None:
            return None
        value = method.next_rung(
            self.trials.problem, rung(method) if start is None else start, factor
        )
        return None if value is None else on_rung(method, value)

    def guess(self, method: Method) -> Bias:
        """What one rung alone suggests."""
        weakest = self._weakest(method)
        error = self.widths * (_USUAL_SHARE * np.sqrt(weakest) if weakest.any() else 1)
        return Bias(error, error, _USUAL_SLOPE, measured=False)

    def bias(self, pairs: tuple[Pair, ...]) -> Bias:
        """Of the last of the pairs of rungs that were compared."""
        pair = pairs[-1]
        gap = self.trials.gap(pair)
        if self.raised(pair.fine, 2) is None:
            return Bias.of(gap, 0)
        shrinks = self._convergence(pairs)
        bias = Bias.of(gap, shrinks, -math.log(shrinks) / _height(pair))
        # Two bonds may agree by chance, but a heavy last state cannot be chance.
        coarse, fine = (self._weakest(x) * self.widths / 2 for x in (pair.coarse, pair.fine))
        return bias._replace(
            coarse=np.maximum(bias.coarse, coarse), fine=np.maximum(bias.fine, fine)
        )

    def _convergence(self, pairs: tuple[Pair, ...]) -> float:
        """The last rung's error over that of the rung before."""
        found, pair = [], pairs[-1]
        before, now = (self._weakest(x).max() for x in (pair.coarse, pair.fine))
        if before > 0:  # errors have fallen about as fast as the weakest Schmidt value
            found.append(math.sqrt(now / before))
        if len(pairs) > 1 and not (found and pair.fine.is_sampled(self.trials.problem)):
            earlier, last = (abs(self.trials.gap(x).mean).max() for x in pairs[-2:])
            found.append(
                min(last / max(earlier, 1e-300), 1) ** (_height(pair) / _height(pairs[-2]))
            )
        return min(max([*(found or [_UNKNOWN]), _FASTEST]), _SLOWEST)

    def _weakest(self, method: Method) -> np.ndarray:
        """The largest weight of a bond's last state up to each time."""
        found = self.trials.results[method].diagnostics.get("smallest_weight", 0 * self.widths[0])
        return np.maximum.accumulate(found) / method.weight_scale()


def rung(method: Method) -> int:
    return getattr(method, method.TRUNCATION) if method.TRUNCATION else 0


def on_rung(method: Method, value: int) -> Method:
    settings: dict[str, Any] = {method.TRUNCATION: value} if method.TRUNCATION else {}
    return replace(method, **settings)


def _height(pair: Pair) -> float:
    return math.log(rung(pair.fine) / max(rung(pair.coarse), 0.5))
