"""The values that one knob could take next, each with the error that is expected there."""

import math
from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

import numpy as np

from spinqsd_tn.methods.base import Method
from spinqsd_tn.methods.knobs import Scaled
from spinqsd_tn.results.sampling import FIRST_NTRAJ
from spinqsd_tn.tolerance.convergence import MIN_RATIO, Convergence, Pair
from spinqsd_tn.tolerance.estimate import ErrorEstimate, TrialSchedule
from spinqsd_tn.tolerance.trials import MAX_KEPT_NTRAJ

NEGLIGIBLE = 0.05  # of tol: an error that is not worth lowering
_FOR_GROUPS = 0.2  # likewise. More of them cost more than so small a gain, and take long to list
# The refinements that are considered: close together where one move can reach them.
_FACTORS = (*np.geomspace(MIN_RATIO, 2.4, 9).tolist(), 2.8, 3.3, 4, 6, 10, 30, 100, 1000)
_SAFETY = 1.3  # on an error that is extrapolated from a measured one: a near miss costs a whole run
_LAST_FACTOR = 1.5  # is left for the last of several moves, so that its pair is not too close
_MIN_GAIN = 1.02  # in resolution, below which two values count as one
_ROUNDING = 1.2  # by which the nearest value that a knob can take may exceed the one wanted
_WIDE = 1.8  # the least factor within a pair whose trajectories drift apart
_REPEATS = 3, 9, 27, 81  # the factors on the ntraj of a noisy pair that are considered
_NOISY = 0.4  # the `Bias.noise` above which a pair counts as noisy
_USUAL_STEP_ERROR = 0.45  # of tol: the estimate at the step that a method suggests


class Option(NamedTuple):
    """A value that a knob could take, with the error that is expected there."""

    knob: Convergence
    start: Method  # any method with the value that the knob has on the way to it
    error: np.ndarray
    add_pair: Callable[[TrialSchedule], TrialSchedule] | None = None  # the pair to be run first
    factor: float = 1  # its resolution over the finest so far
    nearer: "Option | None" = None  # the one to go to first, if this one is too far to trust

    @property
    def refines(self) -> bool:
        return self.factor > 1


def options_of(knob: Convergence, estimate: ErrorEstimate, most_ntraj: int | None) -> list[Option]:
    """The options for one knob. The last is the most accurate."""
    bias, ntraj = estimate.biases[knob], min(estimate.schedule.ntraj, FIRST_NTRAJ)
    if not bias.measured and (estimate.goal.only_chooses_settings or not knob.free_truncation):
        add_pair = partial(_first_pair, knob, ntraj)
        return [Option(knob, estimate.schedule.method, bias.fine, add_pair)]
    options = list[Option]()
    for method in estimate.judged_values(knob) if bias.measured else ():
        options.append(judged := Option(knob, method, estimate.bias(knob, method)))
        options += _with_more_trajectories(judged, estimate, most_ntraj)
    if knob.free and knob.PART == "step":
        moved = _beside_a_drifting_pair(knob, estimate)
        options += moved or _at_a_finer_truncation(knob, estimate, ntraj)
    if knob.free and knob.judged_last and (again := _at_a_finer_truncation(knob, estimate, ntraj)):
        return options + again  # a finer value would make the other truncations worse
    if knob.free and _worth_refining(knob, estimate):
        options += _refined(knob, estimate, ntraj)
    return options


def _worth_refining(knob: Convergence, estimate: ErrorEstimate) -> bool:
    """Not if it has stalled, nor a step while an error that grows with the steps is larger."""
    method = estimate.schedule.method
    rising = sum(estimate.bias(x, method).max() for x in estimate.knobs if x.per_step)
    harmful = knob.PART == "step" and rising > estimate.biases[knob].fine.max()
    return not harmful and not knob.stalled(estimate.schedule.pairs_of(knob))


def less_noisy(estimate: ErrorEstimate, most_ntraj: int | None) -> Iterator[TrialSchedule]:
    """The schedule with more trajectories in a pair whose noise may feign a large error."""
    for knob, bias in estimate.biases.items():
        if bias.measured and bias.fine.max() > _USUAL_STEP_ERROR * estimate.tol:
            judged = Option(knob, estimate.schedule.method, bias.fine)
            repeated = next(_with_more_trajectories(judged, estimate, most_ntraj), None)
            if repeated and repeated.add_pair:
                yield repeated.add_pair(estimate.schedule)


def _with_more_trajectories(
    option: Option, estimate: ErrorEstimate, most_ntraj: int | None
) -> Iterator[Option]:
    """The same pair with more trajectories, if its difference may be mostly noise."""
    if (noise := estimate.biases[option.knob].noise) <= _NOISY:
        return
    pair, first = estimate.schedule.pairs_of(option.knob)[-1], None
    have = min(map(estimate.trials.ntraj_of, (pair.coarse, pair.fine)))
    most = min(most_ntraj or MAX_KEPT_NTRAJ, MAX_KEPT_NTRAJ)
    for n in (n for n in _REPEATS if n * have <= most):
        error = option.error * math.sqrt(1 - noise * (1 - 1 / n))
        add_pair = partial(_same_pair, pair._replace(ntraj=n * have))
        yield (repeated := option._replace(error=error, add_pair=add_pair, nearer=first))
        first = first or repeated


def _at_a_finer_truncation(knob: Convergence, estimate: ErrorEstimate, ntraj: int) -> list[Option]:
    """The knob's pair again, at a finer truncation, if its estimate is unusually large.

    Its two runs also differ by a part of the truncation's error, which may explain that estimate.
    """
    error, usual = estimate.biases[knob].fine, _USUAL_STEP_ERROR * estimate.tol
    if error.max() <= usual:
        return []
    pair, expected = estimate.schedule.pairs_of(knob)[-1], np.minimum(error, usual)
    if knob.with_value_of(estimate.schedule.method, pair.fine) != pair.fine:
        add_pair = partial(_moved_pair, knob, pair._replace(ntraj=ntraj))
        return [Option(knob, pair.fine, expected, add_pair)]
    # The truncation has not changed yet. While it is the worse of the two, the knob waits for it.
    others = (x for x in estimate.knobs if x.free_truncation and x is not knob)
    truncation = sum(estimate.biases[x].fine.max() for x in others)
    waits = truncation > max(estimate.tol, error.max())
    return [Option(knob, pair.fine, expected)] if waits else []


def _beside_a_drifting_pair(knob: Convergence, estimate: ErrorEstimate) -> list[Option]:
    """The step's pair again, at a truncation whose trajectories have been computed already.

    Where trajectories drift apart, it takes many to judge a step. This way half of them are free.
    """
    error, pair = estimate.biases[knob].fine, estimate.schedule.pairs_of(knob)[-1]
    if error.max() <= _USUAL_STEP_ERROR * estimate.tol / 2:
        return []
    for other in estimate.knobs:
        if other.drifts and (pairs := estimate.schedule.pairs_of(other)):
            for value in pairs[-1].coarse, *(x.fine for x in (*_within_the_last(pairs), pairs[-1])):
                coarse, fine = (other.with_value_of(x, value) for x in (pair.coarse, pair.fine))
                if other.value(fine) > other.value(pair.fine):
                    moved = partial(_same_pair, pair._replace(coarse=coarse, fine=fine))
                    return [Option(knob, pair.fine, error / 2, moved)]
    return []


def _within_the_last(pairs: list[Pair]) -> list[Pair]:
    """The earlier pairs that share its coarse value."""
    return [x for x in pairs[:-1] if x.coarse == pairs[-1].coarse]


def _refined(knob: Convergence, estimate: ErrorEstimate, ntraj: int) -> list[Option]:
    """Ever finer values, with the error extrapolated at its order, until it is negligible."""
    bias, start = estimate.biases[knob], estimate.judged_values(knob)[-1]
    options, reached, error = list[Option](), Scaled(start, 1), bias.fine
    negligible = estimate.tol * (_FOR_GROUPS if knob.judged_last else NEGLIGIBLE)
    for factor in _FACTORS:
        if error.max() < negligible and (bias.measured or options):
            break
        further = factor / reached.factor
        if further < _MIN_GAIN or (finer := knob.scaled(reached.method, further)) is None:
            continue
        try:
            exact = knob.is_exact(finer.method)
        except ValueError:  # too large for a solver that has no alternative
            break
        reached = Scaled(finer.method, reached.factor * finer.factor)
        error = bias.fine * reached.factor**-bias.order * (_SAFETY if bias.measured else 1)
        error, nearer = error * (not exact), None
        if reached.factor > knob.MAX_FACTOR and options:
            wanted = min(reached.factor / _LAST_FACTOR, knob.MAX_FACTOR / _ROUNDING)
            nearer = min(options, key=lambda option: abs(math.log(option.factor / wanted)))
        add_pair = partial(_finer_pair, knob, reached, ntraj)
        options.append(Option(knob, start, error, add_pair, reached.factor, nearer))
    return options


def _first_pair(knob: Convergence, ntraj: int, schedule: TrialSchedule) -> TrialSchedule:
    pair = knob.first_pair(schedule.method, ntraj)
    return schedule.with_pair(pair, pair.fine if knob.free else schedule.method)


def _same_pair(pair: Pair, schedule: TrialSchedule) -> TrialSchedule:
    return schedule.with_pair(pair, schedule.method)


def _moved_pair(knob: Convergence, pair: Pair, schedule: TrialSchedule) -> TrialSchedule:
    coarse, fine = (knob.with_value_of(schedule.method, x) for x in (pair.coarse, pair.fine))
    return schedule.with_pair(pair._replace(coarse=coarse, fine=fine), schedule.method)


def _finer_pair(
    knob: Convergence, finer: Scaled, ntraj: int, schedule: TrialSchedule
) -> TrialSchedule:
    fine = knob.with_value_of(schedule.method, finer.method)
    pair = Pair(knob.name, schedule.method, fine, finer.factor, ntraj)
    if knob.drifts and (before := schedule.pairs_of(knob)) and finer.factor < _WIDE:
        # So close a pair would show only noise. It gets a coarser value, and the last one's ntraj.
        coarse, factor = _well_below(before, finer.factor)
        ntraj = max(ntraj, before[-1].ntraj)
        pair = Pair(knob.name, knob.with_value_of(fine, coarse), fine, factor, ntraj)
    if knob.judged_last and schedule.pairs_of(knob):
        # What its first pair showed may be the step's error, which is thus judged anew.
        schedule = schedule.without_pairs("dt")
    return schedule.with_pair(pair, fine)


def _well_below(before: list[Pair], further: float) -> tuple[Method, float]:
    """The finest value so far that is `_WIDE` below the next one, and by what factor.

    A coarser one would pass a share of its own large error on to the estimate.
    """
    last, factor = before[-1], before[-1].factor * further
    between = [(x.fine, factor / x.factor) for x in _within_the_last(before)]
    wide = [(method, left) for method, left in between if left >= _WIDE]
    return min([(last.coarse, factor), *wide], key=lambda candidate: candidate[1])
