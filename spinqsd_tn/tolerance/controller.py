"""The choice of the next move for one method.

Like the step controller of an ODE solver, it extrapolates each measured error at its order. Of all
the values of the knobs and numbers of runs, its *target* is the cheapest that is expected to meet
tol, or if the budget allows none, the most accurate. There, no knob removes more error for its
cost than another. A move goes a safe part of the way, and then the target is found anew.
"""

import itertools
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from spinqsd_tn.methods.base import Method
from spinqsd_tn.tolerance.convergence import CLEARLY, Convergence, Pair
from spinqsd_tn.tolerance.estimate import ErrorEstimate, Plan
from spinqsd_tn.tolerance.sampling import FIRST_RUNS, UNSEEN, Ranges, sigmas
from spinqsd_tn.tolerance.step import StepConvergence, step_order
from spinqsd_tn.tolerance.trials import MOST_PAIRS, Trials
from spinqsd_tn.tolerance.truncation import TruncationConvergence

_FACTORS = CLEARLY, 1.45, 1.6, 1.8, 2, 2.2, 2.4, 3, 4, 6, 10, 30, 100, 1000  # that are considered
_SAFETY = 1.3  # on an extrapolated error, since a near miss costs a whole further run
_NEGLIGIBLE = 0.05  # of tol: an error that is not worth lowering
_MOST_GROWTH = 6  # of the runs in one move, so that their number rests on a well known spread
_FEWEST_RUNS = 8  # that are worth starting: they fill a vector
_FOR_THE_FIRST_RUN = 0.1  # of the budget, so that enough is left to judge it
_JUDGING = 5  # the cost of the runs that judge a step and a truncation, over that of the first


class Move(NamedTuple):
    plan: Plan
    cost: float
    error: float  # that is expected at the target, and at least tol
    outlook: float  # the cost of the whole way there


class Option(NamedTuple):
    """A value of one knob."""

    knob: Convergence
    holder: Method  # any method that has it
    error: np.ndarray
    factor: float = 1  # over the finest resolution so far
    pair_runs: int = 0  # of the pair that has to judge it first, if any


class Target(NamedTuple):
    error: float
    cost: float
    options: tuple[Option, ...]
    runs: int


class Controller:
    def __init__(self, trials: Trials, given: Method, tol: float, ntraj: int | None) -> None:
        self.trials, self.tol, self.ranges = trials, tol, Ranges.of(trials.problem)
        widths = self.ranges.widths
        self.first = engine = given.resolve(trials.problem, tol / max(widths.max(), 1e-300))
        self.ntraj = ntraj if engine.sampled else 1
        self.knobs: list[Convergence] = []
        if order := step_order(engine):
            self.knobs.append(StepConvergence(given.dt is None, trials, order))
        for knob in engine.knobs():
            free = getattr(given, knob.name, False) is None
            self.knobs.append(TruncationConvergence(knob.name, free, trials, widths))
        self.estimate: ErrorEstimate | None = None
        trials.price(engine.method)  # refuses too many steps now

    @property
    def budget(self) -> float:
        return self.trials.deadline.budget()

    def advance(self, plan: Plan) -> None:
        self.estimate = ErrorEstimate(plan, self.knobs, self.trials, self.ranges, self.tol)

    def next_move(self, budget: float) -> Move | None:
        """None if tol is met, or nothing can be gained within the budget."""
        if self.estimate is None:
            return self.first_move(budget)
        return _Forecast(self.estimate, self.ntraj, budget).move()

    def first_move(self, budget: float) -> Move:
        """One run over all times, as coarse as the budget calls for."""
        trials, method, spread = self.trials, self.first.method, self.first.spread()
        runs = min(FIRST_RUNS if spread is None else 2, self.ntraj or FIRST_RUNS)
        while trials.cost({method: runs}) > _FOR_THE_FIRST_RUN * budget:
            coarser = [x for k in self.knobs if k.free and (x := k.scaled(method, 0.5))]
            if not coarser and runs < 2 * _FEWEST_RUNS:
                break
            method, runs = (coarser[0].method, runs) if coarser else (method, runs // 2)
        # Hope for no bias and for the least noise there can be: the first runs will tell better.
        widths, price = self.ranges.widths, trials.price(method)
        noise = (
            UNSEEN * widths.max()
            if spread is None
            else sigmas(widths, None) * spread * widths.max()
        )
        power = 1 if spread is None else 2
        needed = self.ntraj or max((noise / self.tol) ** power, runs)
        truncates = any(knob.PART == "truncation" for knob in self.knobs)
        outlook = price.of(runs) * (_JUDGING if truncates else 1) + (needed - runs) * price.each
        affordable = min(needed, max((budget - price.shared) / price.each, runs))
        error = noise * affordable ** (-1 / power) if affordable < needed else self.tol
        return Move(Plan(method, runs), price.of(runs), error, outlook)


class _Forecast:
    def __init__(self, estimate: ErrorEstimate, ntraj: int | None, budget: float) -> None:
        self.estimate, self.ntraj, self.budget = estimate, ntraj, budget
        self.plan, self.trials, self.tol = estimate.plan, estimate.trials, estimate.tol
        self.options = [list(self._options(knob)) for knob in estimate.knobs]
        self.noise = estimate.noise(self.plan.method)
        self.aim = self._aim()

    def move(self) -> Move | None:
        if (target := self._target()) is None or not target.cost:
            return None
        method = self._judged_part(target.options)
        if pending := [option for option in target.options if option.pair_runs]:
            # First what has no estimate, then what is far off, which spoils the others' estimates.
            option = min(pending, key=lambda x: (x.factor > 1, x.factor <= x.knob.REACH))
            plan = self._judging(self.plan._replace(method=method), self._within_reach(option))
        else:
            have = max(self.trials.runs_of(method), self.plan.runs)
            runs = target.runs if self.ntraj else min(target.runs, _MOST_GROWTH * have)
            plan = Plan(method, runs, self.plan.pairs)
        return Move(plan, self.trials.cost(plan.counts()), target.error, target.cost)

    def _options(self, knob: Convergence) -> Iterator[Option]:
        """From the coarsest to the finest."""
        estimate, pairs = self.estimate, self.plan.pairs_of(knob)
        bias, holders = estimate.biases[knob], estimate.judged_values(knob)
        runs = pairs[-1].runs if pairs else min(self.plan.runs, FIRST_RUNS)
        if not bias.measured and not (knob.free and knob.PART == "truncation"):
            yield Option(knob, self.plan.method, bias.fine, pair_runs=runs)
            return
        for holder in holders if bias.measured else ():
            error = estimate.bias(knob, holder)
            yield Option(knob, holder, error)
            if bias.noisy and 3 * runs <= min(self.ntraj or MOST_PAIRS, MOST_PAIRS):
                yield Option(knob, holder, error / math.sqrt(3), pair_runs=3 * runs)
        if not knob.free or knob.stalled(pairs):
            return
        method, reached, error = holders[-1], 1.0, bias.fine if bias.measured else np.array(np.inf)
        for factor in _FACTORS:
            if (
                np.max(error) < _NEGLIGIBLE * self.tol
                or self.trials.cost({method: runs}) > self.budget
            ):
                return
            if factor > 1.02 * reached and (finer := knob.scaled(method, factor / reached)):
                method, reached = finer.method, reached * finer.factor
                exact = knob.PART == "truncation" and knob.scaled(method, 2) is None
                error = _SAFETY * bias.fine * reached**-bias.order * (not exact)
                yield Option(knob, method, error, reached, runs)

    def _aim(self) -> np.ndarray:
        """tol, unless the errors that no move can lower leave too little of it."""
        least = [
            min((x.error for x in own), key=np.max)
            for own in self.options
            if all(x.factor == 1 for x in own)
        ]
        fixed = sum(least, self.estimate.round_off) + (
            self.noise.error(self.ntraj) if self.ntraj else 0
        )
        if fixed.max() <= self.tol * (1 - _NEGLIGIBLE * (1 if self.ntraj else 4)):
            return self.tol + 0 * fixed
        return fixed + max(self.tol, self.estimate.round_off.max()) / 2

    def _target(self) -> Target | None:
        targets, enough = [], list[tuple[Option, ...]]()
        for options in itertools.product(*self.options):
            if any(
                all(a.factor >= b.factor > 1 or a is b for a, b in zip(options, x, strict=True))
                for x in enough
            ):
                continue
            if (target := self._weighed(options)) is not None:
                targets.append(target)
                enough += [options] * (target.error == self.tol and bool(self.ntraj))
        return min(targets, key=lambda x: (x.error, x.cost), default=None)

    def _weighed(self, options: tuple[Option, ...]) -> Target | None:
        """With as many runs as the aim needs or the budget allows. None if it allows too few."""
        bias = sum((option.error for option in options), self.estimate.round_off)
        room = self.aim - bias
        if (
            room.min() <= 0
            and self.budget == math.inf
            and not all(x is own[-1] for x, own in zip(options, self.options, strict=True))
        ):
            return None
        plan, counts, cost = self.plan._replace(method=self._judged_part(options)), {}, 0.0
        for option in (x for x in options if x.pair_runs):
            plan = self._judging(plan, option)
            cost += option.knob.extra_cost(plan.pairs[-1])
        counts, method = plan._replace(runs=0).counts(), plan.method
        cost += self.trials.cost(counts)
        if cost > self.budget:
            return None
        have, price = max(counts[method], self.trials.runs_of(method)), self.trials.price(method)
        needed = self.ntraj or self.noise.runs(room if room.min() > 0 else self.aim / 2)
        affordable = (self.budget - cost - price.shared) / price.each
        more = (
            0
            if needed <= have
            else needed - have
            if self.ntraj
            else max(1.03 * needed - have, 0.05 * have)
        )
        more = (
            math.ceil(more)
            if more <= affordable
            else int(affordable) * (affordable >= _FEWEST_RUNS)
        )
        if not have + more:
            return None
        error = bias + self.noise.error(have + more)
        met = (error <= self.aim * (1 + 1e-9)).all() and have + more >= needed
        worst = self.tol if met else max(float(error.max()), 1.001 * self.tol)
        return Target(worst, cost + price.of(more) * (more > 0), options, have + more)

    def _judged_part(self, options: tuple[Option, ...]) -> Method:
        """The method with the options' values, as far as they were run, and else the finest."""
        method = self.plan.method
        for knob, holder, _, factor, _ in options:
            method = knob.like(
                method, holder if factor == 1 else self.estimate.judged_values(knob)[-1]
            )
        return method

    def _judging(self, plan: Plan, option: Option) -> Plan:
        """The plan with the pair that judges an option."""
        knob, method, pairs = option.knob, plan.method, plan.pairs_of(option.knob)
        if option.factor > 1:
            finer = knob.like(method, option.holder)
            return plan.judged_by(
                Pair(knob.name, method, finer, option.factor, option.pair_runs), finer
            )
        if pairs:
            return plan.judged_by(pairs[-1]._replace(runs=option.pair_runs), method)
        return plan.judged_by(knob.first_pair(method, option.pair_runs), method)

    def _within_reach(self, option: Option) -> Option:
        """The option, or one on the way to it that leaves a fair last move."""
        reach, own = option.knob.REACH, self.options[self.estimate.knobs.index(option.knob)]
        if option.factor <= reach:
            return option
        wanted = min(option.factor / 1.5, reach / 1.2)
        return min((x for x in own if x.factor > 1), key=lambda x: abs(math.log(x.factor / wanted)))
