"""A steady state that no method solves for: ever longer runs, until the values stop changing."""

import math
from collections.abc import Callable
from dataclasses import replace
from itertools import pairwise

import numpy as np

from spinqsd_tn.model.problem import Problem
from spinqsd_tn.model.relaxation_time import relaxation_time
from spinqsd_tn.results import pairs
from spinqsd_tn.results.result import Result
from spinqsd_tn.results.sampling import SIGMAS, Prior, Ranges
from spinqsd_tn.run.cautions import LEAST_ROUND_OFF, TimeoutCaution
from spinqsd_tn.run.driver import Outcome, other_run
from spinqsd_tn.run.options import Options
from spinqsd_tn.tolerance.checkpoint import trials_folder
from spinqsd_tn.tolerance.estimate import DEFAULT_TOL

_SHARE = 0.25  # of tol, for what is still to change
_DOUBLINGS = 5  # of the time, after which it gives up
_SAMPLES = 2**14  # of a drive, for the times that a run has not reached
_NOISE = 1.5  # times the error of one value, by which two may differ
# Where a run is read, as shares of its time to settle. They are uneven, so that no period hides.
_PROBES = 2 ** ((np.arange(17) + 0.4 * np.sin(np.pi * np.arange(17) * 7 / 8) ** 2) / 8 - 2)

Prepare = Callable[[Problem, float | None, Options], Callable[[], Outcome]]


class Settling:
    """`prepare` checks a problem with finite times, and gives the function that solves it."""

    def __init__(
        self, problem: Problem, prepare: Prepare, tol: float | None, options: Options
    ) -> None:
        self.problem, self._prepare, self._tol, self._options = problem, prepare, tol, options
        width = Ranges.of(problem).widths.max() or 1.0
        self._allowed = _SHARE * (tol or DEFAULT_TOL * min(width, 1))
        # The first probe comes after half of that time, so that the last half is at rest.
        self._share = min(self._allowed / width, 0.1)
        self._span = 2 * relaxation_time(problem, self._share)
        if (path := options.checkpoint) is not None:
            if path.exists() and not (trials_folder(path) / "settling0.nc").exists():
                raise other_run(path, "tlist, or has lost the folder of its runs")
            trials_folder(path).mkdir(exist_ok=True)
        self._first = self._stage(0)

    def finish(self) -> Outcome:
        best: tuple[Result, list[str], np.ndarray] | None = None
        for k in range(_DOUBLINGS + 1):
            result, warnings = (self._stage(k) if k else self._first)()
            out_of_time = any(isinstance(x, TimeoutCaution) for x in warnings)
            left = np.where(self._drives_change(result.times[-1]), np.inf, _still_to_change(result))
            if best is None or not out_of_time:
                best = result, warnings, left
            if out_of_time or (left <= self._allowed).all():
                break
        result, warnings, left = best or (result, warnings, left)
        if not (left <= self._allowed).all() and not pairs.missing_times(result)[-1]:
            text = (
                f"The state has not settled by t = {result.times[-1]:.3g}, and the values at "
                "infinity are those of that time."
            )
            warnings = [*warnings, TimeoutCaution(text) if out_of_time else text]
        result = self._at_the_asked_times(result, left)
        if self._options.checkpoint is not None:
            result.save(self._options.checkpoint)
        return result, warnings

    def _drives_change(self, end: float) -> bool:
        """Whether one leaves the values that it had late in a run to `end`, within the longest."""
        first, drives = self.problem.last_event, self.problem.model.drives
        edges = (first + end) / 2, end, max(first + 2**_DOUBLINGS * self._span, end)
        for drive in drives:
            seen, later = (drive.sampled(np.linspace(*x, _SAMPLES)) for x in pairwise(edges))
            beyond = abs(later - seen.mean()).max() - abs(seen - seen.mean()).max()
            if beyond > self._share * max(abs(seen).max(), abs(later).max()):
                return True
        return False

    def _stage(self, k: int) -> Callable[[], Outcome]:
        problem, options = self.problem, self._options
        finite = problem.read_at(problem.last_event + 2**k * self._span * _PROBES)
        if options.checkpoint is not None:
            path = trials_folder(options.checkpoint) / f"settling{k}.nc"
            options = replace(options, checkpoint=path, thrifty=False)
        return self._prepare(finite, self._tol and (1 - _SHARE) * self._tol, options)

    def _at_the_asked_times(self, result: Result, left: np.ndarray) -> Result:
        times = np.append(np.arange(len(self.problem.times) - 1), -1)
        tally = result._tally.along_time(lambda array, axis: array.take(times, axis))
        record = replace(
            result._record, inputs=result._record.inputs | {"time": self.problem.asked_times}
        )
        if (accuracy := result._accuracy) is not None:
            budget, prior = accuracy.budget[..., times], accuracy.prior
            widths = Ranges.of(self.problem).widths[:, -1]
            budget[2, :, -1] += np.fmin(left, (widths - budget[..., -1].sum(0)).clip(0))
            prior = prior and Prior(*(x[:, times] for x in prior))
            accuracy = replace(accuracy, tol=self._tol or math.inf, budget=budget, prior=prior)
        return replace(result, _record=record, _tally=tally, _accuracy=accuracy)


def _still_to_change(result: Result) -> np.ndarray:
    """For each value, from its changes over the last two doublings of the time.

    Those that follow are taken to fall by the same factor, as for a power of the time. An
    exponential falls faster. A change that does not fall has no end in sight, however small it is.
    """
    values, stderr = (x[:, -len(_PROBES) :] for x in pairs.values(result))
    noise = SIGMAS * stderr + LEAST_ROUND_OFF[result._record.dtype] * (1 + abs(values))
    if result._accuracy is not None:
        noise = np.maximum(noise, result._accuracy.error[:, -len(_PROBES) :])
    middle = len(_PROBES) // 2
    early, late = (abs(x - x[:, -1:]).max(1) for x in (values[:, : middle + 1], values[:, middle:]))
    seen = (late - _NOISE * noise[:, middle:].max(1)).clip(0)
    factor = np.divide(late, early - late, out=np.full(len(late), np.inf), where=early > late)
    return np.asarray(seen * np.where(seen > 0, factor.clip(1), 1))
