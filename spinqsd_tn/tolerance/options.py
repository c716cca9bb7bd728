"""The values that one knob could take next, each with the error that is expected there."""

import math
from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

import numpy as np

from spinqsd_tn.methods.base import Method
from spinqsd_tn.methods.knobs import Scaled
from spinqsd_tn.results.sampling import FIRST_RUNS
from spinqsd_tn.tolerance.convergence import MIN_RATIO, Convergence, Pair
from spinqsd_tn.tolerance.estimate import ErrorEstimate, Schedule
from spinqsd_tn.tolerance.trials import MAX_KEPT_RUNS

NEGLIGIBLE = 0.05  # of tol: an error that is not worth lowering
_FACTORS = (
    *np.geomspace(MIN_RATIO, 2.4, 9).tolist(),
    2.8,
    3.3,
    4,
    6,
    10,
    30,
    100,
    1000,
)  # considered
_SAFETY = 1.3  # on an error that is extrapolated from a measured one: a near miss costs a whole run
_LAST_FACTOR = 1.5  # that is left for the last move of a long way, so that it is a fair one
_MIN_GAIN = 1.02  # in resolution, below which two values count as one
_ROUNDING = 1.2  # by which the nearest value that a knob can take may exceed the one wanted
_WIDE = 1.8  # the least factor between two values whose runs drift apart
_REPEATS = 3, 9, 27, 81  # the factors on the runs of a noisy pair that are considered
_NOISY = 0.4  # the least `Bias.noise` for which they are
_USUAL_STEP_ERROR = 0.45  # of tol: the estimate at the step that an engine suggests


class Option(NamedTuple):
    knob: Convergence
    start: Method  # any method with the value that the knob has on the way to it
    error: np.ndarray
    add_pair: Callable[[Schedule], Schedule] | None = None  # adds the pair to be run first
    factor: float = 1  # its resolution over the finest so far
    nearer: "Option | None" = None  # the one to go to first, if this one is too far to trust

    @property
    def refines(self) -> bool:
        return self.factor > 1


def options_of(knob: Convergence, estimate: ErrorEstimate, most_runs: int | None) -> list[Option]:
    """The last is the most accurate."""
    bias, runs = estimate.biases[knob], min(estimate.schedule.runs, FIRST_RUNS)
    if not bias.measured and (estimate.goal.settings_only or not knob.free_truncation):
        return [Option(knob, estimate.schedule.method, bias.fine, partial(_first_pair, knob, runs))]
    found = list[Option]()
    for method in estimate.judged_values(knob) if bias.measured else ():
        found.append(judged := Option(knob, method, estimate.bias(knob, method)))
        found += _with_more_runs(judged, estimate, min(most_runs or MAX_KEPT_RUNS, MAX_KEPT_RUNS))
    if knob.free and knob.PART == "step":
        found += _beside_a_drifting_pair(knob, estimate) or _at_a_finer_truncation(
            knob, estimate, runs
        )
    if knob.free and _worth_refining(knob, estimate):
        found += _refined(knob, estimate, runs)
    return found


def _worth_refining(knob: Convergence, estimate: ErrorEstimate) -> bool:
    """A shorter step is not, where it would raise an error that is already greater than its own."""
    rising = sum(
        estimate.bias(x, estimate.schedule.method).max() for x in estimate.knobs if x.per_step
    )
    harmful = knob.PART == "step" and rising > estimate.biases[knob].fine.max()
    return not harmful and not knob.stalled(estimate.schedule.pairs_of(knob))


def _with_more_runs(option: Option, estimate: ErrorEstimate, most: int) -> Iterator[Option]:
    """The difference within a pair may be mostly noise."""
    if (noise := estimate.biases[option.knob].noise) <= _NOISY:
        return
    pair, first = estimate.schedule.pairs_of(option.knob)[-1], None
    have = min(map(estimate.trials.runs_of, (pair.coarse, pair.fine)))
    for n in (n for n in _REPEATS if n * have <= most):
        error = option.error * math.sqrt(1 - noise * (1 - 1 / n))
        add_pair = partial(_same_pair, pair._replace(runs=n * have))
        yield (found := option._replace(error=error, add_pair=add_pair, nearer=first))
        first = first or found


def _at_a_finer_truncation(knob: Convergence, estimate: ErrorEstimate, runs: int) -> list[Option]:
    """Two steps also differ by a part of the truncation's error. So an unusually large estimate is
    taken again once the truncation is finer, and until then it is not acted on.
    """
    error, usual = estimate.biases[knob].fine, _USUAL_STEP_ERROR * estimate.tol
    if error.max() <= usual:
        return []
    pair, expected = estimate.schedule.pairs_of(knob)[-1], np.minimum(error, usual)
    if knob.with_value_of(estimate.schedule.method, pair.fine) != pair.fine:
        return [
            Option(knob, pair.fine, expected, partial(_moved_pair, knob, pair._replace(runs=runs)))
        ]
    # The truncation has not changed yet. While it is the worse of the two, the step waits for it.
    truncation = sum(x.fine.max() for other, x in estimate.biases.items() if other.free_truncation)
    return (
        [Option(knob, pair.fine, expected)] if truncation > max(estimate.tol, error.max()) else []
    )


def _beside_a_drifting_pair(knob: Convergence, estimate: ErrorEstimate) -> list[Option]:
    """Where runs drift apart, a step takes many pairs to judge. Those cost little at a coarser
    value of the truncation's pairs, which has half of the runs already.
    """
    error, pair = estimate.biases[knob].fine, estimate.schedule.pairs_of(knob)[-1]
    if error.max() <= _USUAL_STEP_ERROR * estimate.tol / 2:
        return []
    for other in estimate.knobs:
        if other.drifts and (pairs := estimate.schedule.pairs_of(other)):
            for value in pairs[-1].coarse, *(x.fine for x in _within_the_last(pairs)):
                coarse, fine = (other.with_value_of(x, value) for x in pair[1:3])
                if other.value(fine) > other.value(pair.fine):
                    moved = partial(_same_pair, pair._replace(coarse=coarse, fine=fine))
                    return [Option(knob, pair.fine, error / 2, moved)]
    return []


def _within_the_last(pairs: list[Pair]) -> list[Pair]:
    """The earlier pairs that share its coarse value."""
    return [x for x in pairs[:-1] if x.coarse == pairs[-1].coarse]


def _refined(knob: Convergence, estimate: ErrorEstimate, runs: int) -> list[Option]:
    """Ever finer values, with the error extrapolated at its order, until it is negligible."""
    bias, start = estimate.biases[knob], estimate.judged_values(knob)[-1]
    found, reached, error = list[Option](), Scaled(start, 1), bias.fine
    for factor in _FACTORS:
        if error.max() < NEGLIGIBLE * estimate.tol and (bias.measured or found):
            break
        further = factor / reached.factor
        if further < _MIN_GAIN or (finer := knob.scaled(reached.method, further)) is None:
            continue
        reached = Scaled(finer.method, reached.factor * finer.factor)
        error = bias.fine * reached.factor**-bias.order * (_SAFETY if bias.measured else 1)
        error, nearer = error * (not knob.is_exact(reached.method)), None
        if reached.factor > knob.MAX_FACTOR and found:
            wanted = min(reached.factor / _LAST_FACTOR, knob.MAX_FACTOR / _ROUNDING)
            nearer = min(found, key=lambda option: abs(math.log(option.factor / wanted)))
        add_pair = partial(_finer_pair, knob, reached, runs)
        found.append(Option(knob, start, error, add_pair, reached.factor, nearer))
    return found


def _first_pair(knob: Convergence, runs: int, schedule: Schedule) -> Schedule:
    pair = knob.first_pair(schedule.method, runs)
    return schedule.with_pair(pair, pair.fine if knob.free else schedule.method)


def _same_pair(pair: Pair, schedule: Schedule) -> Schedule:
    return schedule.with_pair(pair, schedule.method)


def _moved_pair(knob: Convergence, pair: Pair, schedule: Schedule) -> Schedule:
    coarse, fine = (
        knob.with_value_of(schedule.method, method) for method in (pair.coarse, pair.fine)
    )
    return schedule.with_pair(pair._replace(coarse=coarse, fine=fine), schedule.method)


def _finer_pair(knob: Convergence, finer: Scaled, runs: int, schedule: Schedule) -> Schedule:
    fine = knob.with_value_of(schedule.method, finer.method)
    pair = Pair(knob.name, schedule.method, fine, finer.factor, runs)
    if knob.drifts and (before := schedule.pairs_of(knob)) and finer.factor < _WIDE:
        # It would be as noisy as the last pair, so it needs as many runs, and a coarser value.
        coarse, factor = _well_below(before, finer.factor)
        runs = max(runs, before[-1].runs)
        pair = Pair(knob.name, knob.with_value_of(fine, coarse), fine, factor, runs)
    return schedule.with_pair(pair, fine)


def _well_below(before: list[Pair], further: float) -> tuple[Method, float]:
    """The finest value so far that is `_WIDE` below the next one, and by what factor.

    A coarser one would pass a share of its own large error on to the estimate.
    """
    last, factor = before[-1], before[-1].factor * further
    between = [(x.fine, factor / x.factor) for x in _within_the_last(before)]
    wide = [(method, left) for method, left in between if left >= _WIDE]
    return min([(last.coarse, factor), *wide], key=lambda found: found[1])
