"""The choice of the next move.

Like the step controller of an ODE solver, it extrapolates each measured error at its order. Of all
values of the knobs and numbers of runs, the *target* is the cheapest that is expected to meet tol,
or if the budget allows none, the most accurate. There, no knob removes more error for its cost than
another. A move goes a safe part of the way, and then the target is found anew.
"""

import itertools
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from spinqsd_tn.methods.base import Method
from spinqsd_tn.tolerance.convergence import CLEARLY, Convergence, Pair
from spinqsd_tn.tolerance.estimate import ErrorEstimate, Plan
from spinqsd_tn.tolerance.sampling import FIRST_RUNS
from spinqsd_tn.tolerance.trials import MOST_PAIRS

FEWEST_RUNS = 8  # that are worth starting: they fill a vector
_FACTORS = *np.geomspace(CLEARLY, 2.4, 9).tolist(), 2.8, 3.3, 4, 6, 10, 30, 100, 1000  # considered
_SAFETY = 1.3  # on an error that is extrapolated from a measured one: a near miss costs a whole run
_REPEATS = 3, 9, 27, 81  # the factors on the runs of a noisy pair that are considered
_NOISY = 0.4  # the least `Bias.noise` for which they are
_NEGLIGIBLE = 0.05  # of tol: an error that is not worth lowering
_USUAL_STEP_ERROR = 0.45  # of tol: the estimate at the step that an engine suggests
_LEAST_FOR_SAMPLING = 0.2  # of tol; less would take over 25 times the runs
_LAST_FACTOR = 1.5  # that is left for the last move of a long way, so that it is a fair one
_GROWTH = 1.05, 6  # of the runs in one move, so that their number rests on a well known spread


class Move(NamedTuple):
    plan: Plan
    cost: float
    error: float  # that is expected at the target, and at least tol
    outlook: float  # the cost of the whole way there


class Option(NamedTuple):
    """A value of one knob, and the error that is expected there."""

    knob: Convergence
    holder: Method  # any method that has this value
    error: np.ndarray
    factor: float = 1  # over the finest resolution so far
    pair_runs: int = 0  # of the pair that still has to judge it, if any


class Target(NamedTuple):
    error: float
    cost: float
    options: tuple[Option, ...]
    runs: int


class Forecast:
    def __init__(self, estimate: ErrorEstimate, ntraj: int | None, budget: float) -> None:
        self.estimate, self.ntraj, self.budget = estimate, ntraj, budget
        self.plan, self.trials, self.tol = estimate.plan, estimate.trials, estimate.tol
        self.noise = estimate.noise(self.plan.method)
        self.options = {knob: list(self._options(knob)) for knob in estimate.knobs}
        self.aim = self._aim()

    def move(self) -> Move | None:
        """Knobs are judged and refined on a few runs. The many runs come last."""
        if (target := self._target()) is None or not target.cost:
            return None
        plan = self.plan._replace(method=self._starting_point(target.options))
        if pending := [option for option in target.options if option.pair_runs]:
            plan = self._judged(plan, self._within_reach(min(pending, key=self._urgency)))
        else:
            have = max(self.trials.runs_of(plan.method), plan.runs)
            plan = plan._replace(
                runs=target.runs if self.ntraj else min(target.runs, _GROWTH[1] * have)
            )
        return Move(plan, self.trials.cost(plan.counts()), target.error, target.cost)

    def _options(self, knob: Convergence) -> Iterator[Option]:
        """The values that were judged, as they are or judged again, and then ever finer ones."""
        estimate, pairs = self.estimate, self.plan.pairs_of(knob)
        bias, runs = estimate.biases[knob], min(self.plan.runs, FIRST_RUNS)
        if not bias.measured and not (knob.free and knob.PART == "truncation"):
            yield Option(knob, self.plan.method, bias.fine, pair_runs=runs)
            return
        for holder in estimate.judged_values(knob) if bias.measured else ():
            yield Option(knob, holder, error := estimate.bias(knob, holder))
            for n in _REPEATS if bias.noise > _NOISY else ():
                if (more := n * self._paired(pairs[-1])) <= min(
                    self.ntraj or MOST_PAIRS, MOST_PAIRS
                ):
                    yield Option(
                        knob, holder, error * math.sqrt(1 - bias.noise * (1 - 1 / n)), 1, more
                    )
        if knob.PART == "step" and bias.fine.max() > _USUAL_STEP_ERROR * self.tol:
            # Two steps also differ by a part of the truncation's error. That may be the cause.
            pair, hoped = pairs[-1], np.minimum(bias.fine, _USUAL_STEP_ERROR * self.tol)
            if knob.free and knob.like(self.plan.method, pair.fine) != pair.fine:
                yield Option(knob, pair.fine, hoped, pair_runs=runs)
            elif knob.free and self._free_truncation() > max(self.tol, bias.fine.max()):
                yield Option(knob, pair.fine, hoped)
        if knob.free and not knob.stalled(pairs):
            yield from self._finer_options(knob, runs)

    def _finer_options(self, knob: Convergence, runs: int) -> Iterator[Option]:
        bias, method = self.estimate.biases[knob], self.estimate.judged_values(knob)[-1]
        reached, error, start = 1.0, bias.fine, bias.fine * (_SAFETY if bias.measured else 1)
        for factor in _FACTORS:
            if error.max() < _NEGLIGIBLE * self.tol and (bias.measured or reached > 1):
                return
            if factor > 1.02 * reached and (finer := knob.scaled(method, factor / reached)):
                method, reached = finer.method, reached * finer.factor
                error = start * reached**-bias.order * (not knob.is_exact(method))
                yield Option(knob, method, error, reached, runs)

    def _free_truncation(self) -> float:
        biases = self.estimate.biases.items()
        return sum(x.fine.max() for knob, x in biases if knob.free and knob.PART == "truncation")

    def _aim(self) -> np.ndarray:
        """tol, unless the errors that no move can lower leave too little of it."""
        fixed = self.estimate.round_off + (self.noise.error(self.ntraj) if self.ntraj else 0)
        for options in self.options.values():
            if options[-1].factor == 1:
                fixed = fixed + min((option.error for option in options), key=np.max)
        if fixed.max() <= self.tol * (1 - (_NEGLIGIBLE if self.ntraj else _LEAST_FOR_SAMPLING)):
            return np.full_like(fixed, self.tol)
        return fixed + max(self.tol, self.estimate.round_off.max()) / 2

    def _target(self) -> Target | None:
        choices = list(itertools.product(*self.options.values()))
        if self.budget == math.inf:  # those that leave no room need not be priced
            choices = [x for x in choices if (self._bias(x) < self.aim).all()] or choices[-1:]
        targets = (target for options in choices if (target := self._priced(options)))
        return min(targets, key=lambda target: (target.error, target.cost), default=None)

    def _bias(self, options: tuple[Option, ...]) -> np.ndarray:
        errors = (self.estimate.reported(option.knob, option.error) for option in options)
        return sum(errors, self.estimate.round_off)

    def _priced(self, options: tuple[Option, ...]) -> Target | None:
        """With as many runs as the aim needs or the budget allows. None if it allows too few."""
        plan, cost = self.plan._replace(method=self._starting_point(options), runs=0), 0.0
        for option in (x for x in options if x.pair_runs):
            plan = self._judged(plan, option)
            cost += option.knob.extra_cost(plan.pairs[-1])
        cost += self.trials.cost(counts := plan.counts())
        have, price = (
            max(counts[plan.method], self.trials.runs_of(plan.method)),
            self.trials.price(plan.method),
        )

        room = self.aim - (bias := self._bias(options))
        needed = self.ntraj or self.noise.runs(room if room.min() > 0 else self.aim / 2)
        wanted = self.ntraj or math.ceil(max(1.03 * needed, _GROWTH[0] * have))
        more, affordable = (
            (wanted - have) * (needed > have),
            (self.budget - cost - price.shared) / price.each,
        )
        if more > max(affordable, 0):
            more = int(affordable) if affordable >= FEWEST_RUNS else 0
        if cost > self.budget or not have + more:
            return None
        met = (
            room.min() > 0
            and have + more >= needed
            and (bias + self.noise.error(have + more) <= self.aim).all()
        )
        error = (
            self.tol if met else max((bias + self.noise.error(have + more)).max(), 1.001 * self.tol)
        )
        return Target(error, cost + price.of(more) * (more > 0), options, have + more)

    def _starting_point(self, options: tuple[Option, ...]) -> Method:
        """The method with the options' values where those were judged, and else the finest."""
        method = self.plan.method
        for knob, holder, _, factor, _ in options:
            method = knob.like(
                method, self.estimate.judged_values(knob)[-1] if factor > 1 else holder
            )
        return method

    def _judged(self, plan: Plan, option: Option) -> Plan:
        """The plan with the pair that judges an option."""
        knob, method, pairs = option.knob, plan.method, plan.pairs_of(option.knob)
        if option.factor > 1:
            finer = knob.like(method, option.holder)
            return plan.judged_by(
                Pair(knob.name, method, finer, option.factor, option.pair_runs), finer
            )
        if pairs and option.pair_runs > self._paired(pairs[-1]):
            return plan.judged_by(pairs[-1]._replace(runs=option.pair_runs), method)
        if pairs:
            coarse, fine = (knob.like(method, x) for x in (pairs[-1].coarse, pairs[-1].fine))
            return plan.judged_by(
                Pair(knob.name, coarse, fine, pairs[-1].factor, option.pair_runs), method
            )
        pair = knob.first_pair(method, option.pair_runs)
        return plan.judged_by(pair, pair.fine if knob.free else method)

    def _paired(self, pair: Pair) -> int:
        """The runs that both methods have."""
        return min(self.trials.runs_of(pair.coarse), self.trials.runs_of(pair.fine))

    def _urgency(self, option: Option) -> tuple[bool, ...]:
        """What is far off spoils the other estimates, and what has none yet may be far off."""
        measured = self.estimate.biases[option.knob].measured
        return measured, option.factor <= option.knob.REACH, measured and option.factor == 1

    def _within_reach(self, option: Option) -> Option:
        """The option, or one on the way to it."""
        if option.factor <= option.knob.REACH:
            most = [_REPEATS[0] * self._paired(x) for x in self.plan.pairs_of(option.knob)[-1:]]
            return option._replace(pair_runs=min([option.pair_runs, *most]))
        wanted = min(option.factor / _LAST_FACTOR, option.knob.REACH / 1.2)
        finer = (x for x in self.options[option.knob] if x.factor > 1)
        return min(finer, key=lambda x: abs(math.log(x.factor / wanted)))
