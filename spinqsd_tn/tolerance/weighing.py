"""The choice of a gauge: the value at which single runs are the most accurate. Eq. (28)."""

import numpy as np

from spinqsd_tn.methods.base import Method
from spinqsd_tn.methods.knobs import Gauge
from spinqsd_tn.results import pairs
from spinqsd_tn.run.cautions import round_off
from spinqsd_tn.tolerance.trials import Trials

_RUNS = 8  # two vectors of a CPU. Two such sets ranked the values alike
_SMALLEST, _LARGEST = 4, 16  # resolutions that are tried. A gauge that suits them suits the others


class Weighing:
    """Runs at each value of the gauge are set against those at twice the resolution."""

    def __init__(self, trials: Trials, method: Method, gauge: Gauge, may_refine: bool) -> None:
        """If the search `may_refine` the resolution, a rough choice does."""
        self.trials, self.method, self.gauge = trials, method, gauge
        rough = gauge.probe.changed(dt=None).resolve(trials.problem, tol=1).method.dt
        self._rough = gauge.probe.changed(
            dt=max(rough or 0, method.dt or 0)
        )  # which errs alike at all values
        self._knob = trials.plan(method).knobs[0].name
        self._own = min(getattr(method, self._knob), _SMALLEST if may_refine else _LARGEST)

    def cost(self, resolution: int = _SMALLEST) -> float:
        levels = self._levels(min(resolution, self._own))
        return self.trials.cost({x: _RUNS for level in levels for x in level})

    def best(self, budget: float) -> Method:
        """A small resolution decides if it favours the smallest value, since more resolution only
        helps that one to keep what returns.
        """
        resolution, most = min(_SMALLEST, self._own), self._own
        while (best := int(self._errors(resolution).argmin())) and resolution < most:
            resolution = min(2 * resolution, most)
            if self.cost(resolution) > budget:
                break
        return self.method.changed(**{self.gauge.name: self.gauge.values[best]})

    def _levels(self, resolution: int) -> list[list[Method]]:
        """The methods at this resolution and at twice that."""
        return [
            [self._rough.changed(**{self._knob: x, self.gauge.name: s}) for s in self.gauge.values]
            for x in (resolution, 2 * resolution)
        ]

    def _errors(self, resolution: int) -> np.ndarray:
        """Of each value, as a mean logarithm over the runs. The mean over the times still tells
        runs apart that are all lost by the end.

        Both resolutions may forget the same branch. So each larger value judges too, by as much
        as it differs beyond its own error.
        """
        coarse, fine = ([self._runs(x) for x in level] for level in self._levels(resolution))
        own, errors = list(map(_distance, coarse, fine)), []
        floor = round_off(self.trials.job(self.method)) * (self.trials.ranges.widths.max() or 1)
        for k, runs in enumerate(coarse):
            beyond = (_distance(runs, fine[i]) - own[i] for i in range(k + 1, len(fine)))
            error = np.fmax.reduce([own[k], *beyond]).mean(1)
            errors.append(np.log(np.maximum(error, floor)).mean())
        return np.nan_to_num(errors, nan=np.inf)

    def _runs(self, method: Method) -> np.ndarray:
        try:
            return pairs.runs(self.trials.get(method, _RUNS))[:_RUNS]
        except FloatingPointError:  # too small a value may be unstable
            return np.full((_RUNS, *self.trials.ranges.widths.shape), np.nan)


def _distance(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """For each run, the largest difference up to each time."""
    return np.maximum.accumulate(abs(first - second).max(1), 1)
