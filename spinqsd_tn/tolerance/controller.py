"""The moves of one method. The first is a coarse answer at all times; `Forecast` has the rest."""

import math
from dataclasses import replace
from functools import partial

import numpy as np

from spinqsd_tn.methods import levels
from spinqsd_tn.methods.base import Method
from spinqsd_tn.methods.plan import Plan
from spinqsd_tn.results import pairs
from spinqsd_tn.results.result import Result
from spinqsd_tn.results.sampling import FIRST_RUNS, Noise
from spinqsd_tn.tolerance.convergence import Convergence
from spinqsd_tn.tolerance.early_times import unknown
from spinqsd_tn.tolerance.estimate import ErrorEstimate, Goal, Schedule, accuracy_of
from spinqsd_tn.tolerance.forecast import FEWEST_RUNS, Forecast, Move
from spinqsd_tn.tolerance.levels import LevelChoice
from spinqsd_tn.tolerance.options import NEGLIGIBLE
from spinqsd_tn.tolerance.reference import Reference
from spinqsd_tn.tolerance.step import StepConvergence, step_order
from spinqsd_tn.tolerance.trials import Trials
from spinqsd_tn.tolerance.truncation import TruncationConvergence
from spinqsd_tn.tolerance.weighing import Weighing

_FOR_THE_FIRST_RUN = 0.1  # of the budget, so that enough is left to judge it
_LOOSE = 0.01  # of the range: the tol for which a first run is set up if time is short
_EXPENSIVE_RUN = 30  # a cost that a `stderr` alone is not worth
_JUDGING = 5  # the cost of the runs that judge a step and a truncation, over that of the first
_FOR_THE_GAUGE = 0.25  # of the budget
# Without tol, the settings may err by so many standard errors of the runs that were asked for, once
# doing better would add more than this cost.
_STANDARD_ERRORS, _CHEAP = 2, 2.0
_USUAL_RUNS = 1000  # for which settings are priced, so that any number of runs takes the same path


def settings_of(plan: Plan) -> list[str]:
    """Those that may cause an error."""
    inexact = [knob.name for knob in plan.knobs if knob.scaled(2)]
    gauge = plan.gauge
    return ["dt"] * bool(step_order(plan)) + inexact + ([gauge.name] if gauge else [])


class Controller:
    """`next_move` proposes and `advance` carries out. It sees a method through its engine alone."""

    def __init__(
        self, trials: Trials, given: Method, goal: Goal, reference: Reference, may_add_levels: bool
    ) -> None:
        self._twin = partial(Controller, trials, goal=goal, reference=reference)
        self._levels = given if levels.has_levels(given) else None
        if self._levels:
            given.resolve(trials.problem)  # refuses levels that do not pair
        self._whole, self._may_add_levels, given = given, may_add_levels, given.last_level
        self.trials, self.goal, self.tol, self.ranges = trials, goal, goal.tol, trials.ranges
        share = goal.tol / max(self.ranges.widths.max(), 1e-300)
        self.first = plan = given.resolve(trials.problem, None if goal.settings_only else share)
        may_add_levels &= levels.may_be_a_level(plan)
        self._with_levels = bool(self._levels or may_add_levels) and goal.ntraj is None
        self._loose = partial(given.resolve, trials.problem, max(share, _LOOSE))
        trials.price(plan.method)  # refuses too many steps now
        self.ntraj = (_USUAL_RUNS if goal.settings_only else goal.ntraj) if plan.sampled else 1
        self.reference = reference if plan.cross_checked else None
        self.knobs: list[Convergence] = []
        if step_order(plan):
            self.knobs.append(StepConvergence(given.dt is None, trials, plan))
        for knob in plan.knobs:
            free = getattr(given, knob.name, False) is None
            self.knobs.append(TruncationConvergence(knob, free, trials))
        for each in self.knobs:
            each.usual = each.value(plan.method)
        self._unchecked: tuple[str, ...] = ()
        if goal.settings_only:
            # One whose error grows with the steps is judged anyway, or dt would be cut for it.
            aside = (knob.name for knob in self.knobs if not knob.per_step)
            kept = {name for name in aside if getattr(given, name, None) is not None}
            self._unchecked = tuple(name for name in settings_of(plan) if name in kept)
            self.knobs = [knob for knob in self.knobs if knob.name not in kept]
        gauge = plan.gauge
        self._free_gauge = bool(gauge and getattr(given, gauge.name) is None)
        self._weighing: Weighing | None = None  # while it is the next move
        self._begun = plan.method
        self.estimate: ErrorEstimate | None = None

    @property
    def budget(self) -> float:
        return self.trials.deadline.budget()

    @property
    def is_refuted(self) -> bool:
        return self.estimate is not None and self.estimate.refuted > NEGLIGIBLE * self.tol

    def seconds_to_go(self, move: Move) -> float:
        """If the forecast holds."""
        runs = max(self.goal.ntraj or _USUAL_RUNS, FIRST_RUNS)
        share = min(runs / _USUAL_RUNS, 1) if self.goal.settings_only else 1
        return self.trials.deadline.seconds(max(share * move.total_cost, move.cost))

    def rival(self) -> "Controller | None":
        """One with a larger value of the gauge, if that is free. It is given out once."""
        method = self.estimate.schedule.method if self.estimate else self._begun
        gauge = self.trials.plan(method).gauge
        if not (self._free_gauge and gauge and gauge.larger) or self._weighing:
            return None
        last = self._whole.last_level.changed(**{gauge.name: gauge.larger})
        given = levels.ending_in(self._whole, last)
        rival = self._twin(given, may_add_levels=self._may_add_levels)
        rival._free_gauge, self._free_gauge = True, False
        return rival

    def advance(self, schedule: Schedule) -> None:
        if self.estimate is None:
            self._begun = schedule.method
            self._estimate(schedule)
            self._weighing = self._next_weighing(schedule.method)
            return
        if weighing := self._weighing:
            self._weighing = None
            schedule = schedule._replace(method=weighing.best(_FOR_THE_GAUGE * self.budget))
        self._estimate(schedule)

    def recheck(self, ensemble: Result) -> None:
        assert self.estimate is not None
        self.trials.ensembles[ensemble.method.last_level] = ensemble
        self._estimate(self.estimate.schedule)

    def answer(self) -> Result | None:
        """If the first run was cut short: that, with the only error that is sure."""
        if self.estimate is not None:
            answer = self.estimate.answer()
            accuracy = accuracy_of(answer)
        else:
            result = self.trials.results.get(self._begun) or self.trials.unfinished
            if result is None:
                return None
            answer, accuracy = result, unknown(self.trials.problem, self.tol)
        return replace(answer, _accuracy=replace(accuracy, unchecked=self._unchecked))

    def is_final(self, answer: Result) -> bool:
        """Whether it meets tol, and with as many runs as it should have."""
        if self.estimate is None or self._weighing or not accuracy_of(answer).met:
            return False
        if self.goal.settings_only:
            return self.estimate.complete
        return answer.ntraj >= (self.ntraj or self.estimate.noise(answer.method).fewest)

    def next_move(self, budget: float) -> Move | None:
        """None if tol is met, or nothing can be gained within the budget."""
        if self.estimate is None:
            return self.first_move(budget)
        if self._weighing:
            cost = self._weighing.cost()
            return Move(self.estimate.schedule, cost, self.tol, cost)
        choice = LevelChoice(self.estimate, self._levels) if self._with_levels else None
        return Forecast(self.estimate, self.ntraj, budget, choice).move()

    def _next_weighing(self, method: Method) -> Weighing | None:
        gauge = self.trials.plan(method).gauge
        if gauge is None or getattr(self._whole.last_level, gauge.name) is not None:
            return None
        if self.trials.plan(method).knobs[0].scaled(2) is None:  # nothing is truncated
            return None
        weighing = Weighing(self.trials, method, gauge, any(x.free_truncation for x in self.knobs))
        return weighing if weighing.cost() <= _FOR_THE_GAUGE * self.budget else None

    def _estimate(self, schedule: Schedule) -> None:
        for method, count in schedule.counts().items():
            self.trials.get(method, count)
        if self.reference is not None:
            self.reference.refine(self.trials.spent, self.budget)
        estimate = partial(
            ErrorEstimate, schedule, self.knobs, self.trials, reference=self.reference
        )
        self.estimate, ntraj = estimate(self.goal), self.goal.ntraj
        if self.goal.settings_only and ntraj and self.estimate.complete and not self._is_cheap():
            result, each = (
                self.trials.results[schedule.method],
                self.trials.price(schedule.method).each,
            )
            share = result.ntraj / max(min(ntraj, self.budget / each), 1)  # a timeout allows fewer
            noise = _STANDARD_ERRORS * np.nanmax(pairs.values(result)[1]) * math.sqrt(share)
            self.estimate = estimate(self.goal._replace(tol=max(self.tol, noise)))

    def _is_cheap(self) -> bool:
        """Whether tol is met, or the next move towards it adds little."""
        assert self.estimate is not None and self.goal.ntraj
        if accuracy_of(self.estimate.answer()).met:
            return True
        if (move := self.next_move(self.budget)) is None:
            return False
        before, after = (self.trials.price(x.schedule.method).each for x in (self.estimate, move))
        return self.trials.spent + move.cost + self.goal.ntraj * (after - before) <= _CHEAP

    def first_move(self, budget: float) -> Move:
        """Its forecast assumes no bias and the least noise there can be, until runs tell better."""
        schedule, noise = self._first_schedule(budget), Noise.least(self.first, self.ranges)
        price, runs = self.trials.price(schedule.method), schedule.runs
        needed = self.ntraj or max(noise.runs(np.array(self.tol)), runs)
        truncates = any(knob.PART == "truncation" for knob in self.knobs)
        total_cost = price.of(runs) * (_JUDGING if truncates else 1) + (needed - runs) * price.each
        affordable = max((budget - price.shared) / price.each, runs)
        error = noise.error(affordable).max() if affordable < needed else 0
        return Move(schedule, price.of(runs), max(error, self.tol), total_cost)

    def _first_schedule(self, budget: float) -> Schedule:
        """As coarse as the budget calls for."""
        method, free = self.first.method, [knob for knob in self.knobs if knob.free]
        runs = min(FIRST_RUNS, self.ntraj or FIRST_RUNS)
        if self.goal.settings_only:  # so many that all choose alike, unless that is expensive
            cheap = self.trials.cost({method: runs}) <= _CHEAP
            runs = runs if cheap else min(max(self.goal.ntraj or runs, FEWEST_RUNS), runs)
        if self.first.spread is not None:  # one run has an error bar, and a second a `stderr`
            runs = min(runs, 1 if self.trials.price(method).each > _EXPENSIVE_RUN else 2)
        if self.trials.cost({method: runs}) > _FOR_THE_FIRST_RUN * budget:
            method = self._loose().method
        if len(free) > 1 and free[0].PART == "step" and not self.goal.settings_only:
            # The truncation is explored at a long step.
            method = free[0].first_pair(method, runs).coarse
        while self.trials.cost({method: runs}) > _FOR_THE_FIRST_RUN * budget:
            if coarser := [x for knob in free if (x := knob.scaled(method, 0.5))]:
                method = coarser[0].method
            elif runs >= 2 * FEWEST_RUNS:
                runs //= 2
            else:
                break
        return Schedule(method, runs)
