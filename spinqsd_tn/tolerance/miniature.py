"""The error of a truncation that refining does not show, measured on a miniature of the problem."""

from dataclasses import replace
from functools import cached_property

import numpy as np

from spinqsd_tn.methods.base import Method
from spinqsd_tn.methods.knobs import Knob
from spinqsd_tn.results import pairs
from spinqsd_tn.results.sampling import FIRST_NTRAJ
from spinqsd_tn.tolerance.checkpoint import trials_folder
from spinqsd_tn.tolerance.trials import MAX_KEPT_NTRAJ, Trials

_MARGIN = 1.25  # on tuning baths, the true error was 0.3 to 1.2 times the miniature's
_TIMES = 33  # at least, since a difference may vanish at any one
# Sampling goes on until the standard error is this share of the difference, or of tol.
_OF_THE_GAP, _OF_TOL = 1 / 6, 1 / 10
_OF_THE_BUDGET = 0.15  # for one more round of it
_FEWEST_EXACT = 3  # trajectories, where their spread is known to be small
_TOO_LARGE = 0.7  # of tol. Beyond, sampling has so little room that a larger value is tried
_GAIN = 0.9  # a value that has left more of the error than this is the last that is tried


class MiniatureError:
    """For one value of a knob, which may follow a `smaller` one. Its `error` (K, T) is None until
    it is measured.
    """

    def __init__(
        self,
        knob: Knob,
        method: Method,
        trials: Trials,
        tol: float,
        smaller: "MiniatureError | None" = None,
    ) -> None:
        assert knob.miniature is not None
        self.name, self.tol, self._build = knob.name, tol, knob.miniature
        self._real, self._value = trials, getattr(method, knob.name)
        self._before = smaller.measure().max() if smaller else np.inf
        self.error: np.ndarray | None = None

    @cached_property
    def _runs(self) -> tuple[Trials, dict[Method, int], int | None]:
        """The trials, the first trajectories of its two methods, and the next value."""
        problem, rough, exact, larger = self._build()
        if len(times := problem.times) < _TIMES:
            even = np.linspace(times[0], times[-1], _TIMES)
            apart = abs(even[:, None] - times).min(1) > problem.duration / (2 * _TIMES)
            times = np.union1d(times, even[apart])
        path = self._real.options.checkpoint
        path = path and trials_folder(path) / f"{self.name}{self._value}"
        options = replace(self._real.options, keep=frozenset(), checkpoint=path)
        trials = Trials(replace(problem, times=times, remainder=None), options, self._real.deadline)
        rough, exact = (x.resolve(trials.problem).method for x in (rough, exact))
        few = FIRST_NTRAJ if trials.plan(exact).spread is None else _FEWEST_EXACT
        return trials, {rough: FIRST_NTRAJ, exact: few}, larger

    def cost(self) -> float:
        trials, counts, _ = self._runs
        return trials.cost(counts)

    def measure(self) -> np.ndarray:
        if self.error is not None:
            return self.error
        trials, counts, _ = self._runs
        if trials.options.checkpoint is not None:
            trials_folder(trials.options.checkpoint).mkdir(exist_ok=True)
        while True:
            gap, noise, noisy = _difference(trials, counts)
            wanted = max(_OF_THE_GAP * gap.max(), _OF_TOL * self.tol)
            factor = np.clip(1.3 * (noise.max() / wanted) ** 2, 1.5, 8)
            more = counts | {x: min(round(factor * counts[x]), MAX_KEPT_NTRAJ) for x in noisy}
            too_dear = trials.cost(more) > _OF_THE_BUDGET * trials.deadline.budget()
            if noise.max() <= wanted or too_dear or more == counts:
                break
            counts = more
        error = np.maximum.accumulate(_MARGIN * gap + noise, 1)
        self.error = error[:, np.searchsorted(trials.problem.times, self._real.problem.times)]
        return self.error

    @property
    def larger(self) -> int | None:
        """The next value to try, if one is needed and may help."""
        if self.error is None or self.error.max() <= _TOO_LARGE * self.tol:
            return None
        trials, _, larger = self._runs
        is_small = len(trials.problem.model.bath) == len(self._real.problem.model.bath)
        return larger if is_small or self.error.max() < _GAIN * self._before else None


def _difference(
    trials: Trials, counts: dict[Method, int]
) -> tuple[np.ndarray, np.ndarray, list[Method]]:
    """Its size and its standard error, and the methods that need more trajectories."""
    results, methods = [trials.get(*x) for x in counts.items()], list(counts)
    if trials.plan(methods[1]).spread is None:  # the two share their jumps
        gap = trials.difference(results[0], results[1])
        return abs(gap.mean), np.nan_to_num(gap.stderr), methods
    (rough, first), (exact, second) = map(pairs.values, results)
    noises = np.nan_to_num([first, second])
    return abs(rough - exact), np.hypot(*noises), [methods[noises.max((1, 2)).argmax()]]
