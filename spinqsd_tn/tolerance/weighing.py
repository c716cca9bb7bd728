"""The choice of a gauge: the value at which single trajectories are most accurate. Eq. (28)."""

import numpy as np

from spinqsd_tn.methods.base import Method
from spinqsd_tn.methods.knobs import Gauge
from spinqsd_tn.results import pairs
from spinqsd_tn.run.cautions import round_off
from spinqsd_tn.tolerance.trials import Trials

_NTRAJ = 8  # two vectors of a CPU. Two such sets ranked the values alike
_SMALLEST, _LARGEST = 4, 16  # resolutions that are tried. A gauge that suits them suits the others


class Weighing:
    """Each value of the gauge is judged by comparing a run with one at twice the resolution."""

    def __init__(self, trials: Trials, method: Method, gauge: Gauge, may_refine: bool) -> None:
        """If the search `may_refine` the resolution later, the smallest resolution is enough."""
        self.trials, self.method, self.gauge = trials, method, gauge
        rough = gauge.probe.changed(dt=None).resolve(trials.problem, tol=1).method.dt
        # A long step will do, since its error is the same at all values.
        self._rough = gauge.probe.changed(dt=max(rough or 0, method.dt or 0))
        self._knob = trials.plan(method).knobs[0].name
        self._finest = min(getattr(method, self._knob), _SMALLEST if may_refine else _LARGEST)

    def cost(self, resolution: int = _SMALLEST) -> float:
        levels = self._levels(min(resolution, self._finest))
        return self.trials.cost({x: _NTRAJ for level in levels for x in level})

    def best(self, budget: float) -> Method:
        """The method with the best value. The resolution is doubled until the smallest value wins:
        more resolution only helps that one to keep what returns from the bath.
        """
        resolution = min(_SMALLEST, self._finest)
        while (best := int(self._errors(resolution).argmin())) and resolution < self._finest:
            resolution = min(2 * resolution, self._finest)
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
        """Each value's error, as a mean logarithm over trajectories. It is averaged over time,
        which still ranks the values if all trajectories have gone wrong by the end.

        Both resolutions may forget the same branch. So a value is also compared with each larger
        one, less the error of that.
        """
        coarse, fine = (list(map(self._trajectories, x)) for x in self._levels(resolution))
        changes, errors = list(map(_distance, coarse, fine)), []
        floor = round_off(self.trials.job(self.method)) * (self.trials.ranges.widths.max() or 1)
        for k, values in enumerate(coarse):
            beyond = (_distance(values, fine[i]) - changes[i] for i in range(k + 1, len(fine)))
            error = np.fmax.reduce([changes[k], *beyond]).mean(1)
            errors.append(np.log(np.maximum(error, floor)).mean())
        return np.nan_to_num(errors, nan=np.inf)

    def _trajectories(self, method: Method) -> np.ndarray:
        try:
            return pairs.trajectories(self.trials.get(method, _NTRAJ))[:_NTRAJ]
        except FloatingPointError:  # too small a value may be unstable
            return np.full((_NTRAJ, *self.trials.ranges.widths.shape), np.nan)


def _distance(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """For each trajectory, the largest difference up to each time."""
    return np.maximum.accumulate(abs(first - second).max(1), 1)
