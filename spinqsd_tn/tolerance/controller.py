"""The search for one method. Its first move is a coarse run, and `Forecast` chooses the rest."""

import math
from dataclasses import replace
from functools import partial

import numpy as np

from spinqsd_tn.methods import levels
from spinqsd_tn.methods.base import Method
from spinqsd_tn.methods.plan import Plan
from spinqsd_tn.results import pairs
from spinqsd_tn.results.result import Result
from spinqsd_tn.results.sampling import FIRST_NTRAJ, Noise
from spinqsd_tn.tolerance.convergence import Convergence
from spinqsd_tn.tolerance.early_times import unknown
from spinqsd_tn.tolerance.estimate import ErrorEstimate, Goal, TrialSchedule, accuracy_of
from spinqsd_tn.tolerance.forecast import FEWEST_NTRAJ, Forecast, Move
from spinqsd_tn.tolerance.levels import LevelChoice
from spinqsd_tn.tolerance.miniature import MiniatureError
from spinqsd_tn.tolerance.options import NEGLIGIBLE, less_noisy
from spinqsd_tn.tolerance.reference import Reference
from spinqsd_tn.tolerance.step import StepConvergence, step_order
from spinqsd_tn.tolerance.trials import Trials
from spinqsd_tn.tolerance.truncation import TruncationConvergence
from spinqsd_tn.tolerance.weighing import Weighing

_FOR_THE_FIRST_RUN = 0.1  # of the budget, so that enough is left to judge it
_LOOSE = 0.01  # of the range: the tol for which a first run is set up if time is short
_EXPENSIVE_TRAJECTORY = 30  # a cost: above it, a second one is not computed just for a `stderr`
_JUDGING = 5  # the cost of the runs that judge a step and a truncation, over that of the first
_FOR_THE_GAUGE = 0.25  # of the budget
# Without tol, the settings may err by this many standard errors of the final mean, unless doing
# better is cheap: it adds less than this cost.
_STANDARD_ERRORS, _CHEAP = 2, 2.0
_DEAR = 60  # without tol, a miniature's error is no reason for settings that cost more
_USUAL_NTRAJ = 1000  # settings are priced for this number, so that any ntraj leads to the same ones


def settings_of(plan: Plan) -> list[str]:
    """The names of the settings that may cause an error."""
    inexact = [knob.name for knob in plan.knobs if knob.scaled(2)]
    gauge = plan.gauge
    return ["dt"] * bool(step_order(plan)) + inexact + ([gauge.name] if gauge else [])


class Controller:
    """`next_move` proposes a move and `advance` makes it. It knows a method only by its plan."""

    def __init__(
        self, trials: Trials, method: Method, goal: Goal, reference: Reference, may_add_levels: bool
    ) -> None:
        """`method` is as the user gave it, with None for each open setting."""
        self._twin = partial(Controller, trials, goal=goal, reference=reference)
        self._levels = method if levels.has_levels(method) else None
        if self._levels:
            method.resolve(trials.problem)  # refuses levels that do not pair
        self._requested, self._may_add_levels, last = method, may_add_levels, method.last_level
        self.trials, self.goal, self.tol, self.ranges = trials, goal, goal.tol, trials.ranges
        relative_tol = goal.tol / max(self.ranges.widths.max(), 1e-300)
        first_tol = None if goal.only_chooses_settings else relative_tol
        self.first = plan = last.resolve(trials.problem, first_tol)
        may_add_levels &= levels.may_be_a_level(plan)
        self._with_levels = bool(self._levels or may_add_levels) and goal.ntraj is None
        self._loose = partial(last.resolve, trials.problem, max(relative_tol, _LOOSE))
        trials.price(plan.method)  # refuses too many steps now
        ntraj = _USUAL_NTRAJ if goal.only_chooses_settings else goal.ntraj
        self.ntraj = ntraj if plan.sampled else 1
        self.reference = reference if plan.cross_checked else None
        self.knobs = _knobs_of(last, plan, trials)
        self._unchecked: tuple[str, ...] = ()
        if goal.only_chooses_settings:
            # The user's settings are not judged, unless their error grows with the number of
            # steps: the search would blame that error on dt.
            names = (knob.name for knob in self.knobs if not knob.per_step)
            unjudged = {name for name in names if getattr(last, name, None) is not None}
            self._unchecked = tuple(name for name in settings_of(plan) if name in unjudged)
            self.knobs = [knob for knob in self.knobs if knob.name not in unjudged]
        self.miniature: MiniatureError | None = None
        for knob in (x for x in plan.knobs if x.miniature):
            if goal.only_chooses_settings and getattr(last, knob.name) is not None:
                self._unchecked += (knob.name,)
            else:
                self.miniature = MiniatureError(knob, plan.method, trials, self.tol)
        self.may_grow = bool(self.miniature and getattr(last, self.miniature.name) is None)
        self._free_gauge = bool(plan.gauge and getattr(last, plan.gauge.name) is None)
        self._weighing: Weighing | None = None  # set while choosing the gauge is the next move
        self._begun, self._visited = plan.method, set[TrialSchedule]()
        self.estimate: ErrorEstimate | None = None

    @property
    def budget(self) -> float:
        return self.trials.deadline.budget()

    @property
    def is_refuted(self) -> bool:
        return self.estimate is not None and self.estimate.refuted > NEGLIGIBLE * self.tol

    def is_beaten_by(self, others: "list[Controller]") -> bool:
        """Whether its miniature rules out tol, and that of another has a smaller error."""
        errors = {x: x.miniature.error for x in (self, *others) if x.miniature}
        worst = {x: error.max() for x, error in errors.items() if error is not None}
        return self in worst and worst[self] > max(self.tol, min(worst.values()))

    def seconds_to_go(self, move: Move) -> float:
        """Until the move's target is reached, if the forecast holds."""
        ntraj = max(self.goal.ntraj or _USUAL_NTRAJ, FIRST_NTRAJ)
        share = min(ntraj / _USUAL_NTRAJ, 1) if self.goal.only_chooses_settings else 1
        return self.trials.deadline.seconds(max(share * move.total_cost, move.cost))

    def rival(self) -> "Controller | None":
        """A controller with the next larger gauge, if that is open. Later calls return None."""
        method = self.estimate.schedule.method if self.estimate else self._begun
        gauge = self.trials.plan(method).gauge
        if not (self._free_gauge and gauge and gauge.larger) or self._weighing:
            return None
        last = self._requested.last_level.changed(**{gauge.name: gauge.larger})
        larger = levels.ending_in(self._requested, last)
        rival = self._twin(larger, may_add_levels=self._may_add_levels)
        rival._free_gauge, self._free_gauge = True, False
        return rival

    def successor(self) -> "Controller | None":
        """Likewise with a larger value of the knob that a miniature judges."""
        if not (self.may_grow and (miniature := self.miniature) and miniature.larger):
            return None
        larger = self._requested.changed(**{miniature.name: miniature.larger})
        successor, self.may_grow = self._twin(larger, may_add_levels=False), False
        successor.judge_after(miniature)
        cost = successor.trials.price(successor.first.method).of(_USUAL_NTRAJ)
        return None if self.goal.only_chooses_settings and cost > _DEAR else successor

    def judge_after(self, smaller: MiniatureError) -> None:
        """The knob's value is the search's choice and not the user's, so it is judged."""
        self._unchecked = tuple(x for x in self._unchecked if x != smaller.name)
        for knob in (x for x in self.first.knobs if x.miniature):
            self.miniature = MiniatureError(knob, self.first.method, self.trials, self.tol, smaller)
            self.may_grow = True

    def advance(self, schedule: TrialSchedule) -> None:
        if self.estimate is None:
            self._begun = schedule.method
            self._estimate(schedule)
            self._weighing = self._next_weighing(schedule.method)
            return
        if weighing := self._weighing:
            self._weighing = None
            schedule = schedule._replace(method=weighing.best(_FOR_THE_GAUGE * self.budget))
        self._estimate(schedule)
        self._visited.add(schedule)

    def recheck(self, ensemble: Result) -> None:
        """Estimate the errors again, with a full run that was made outside the search."""
        assert self.estimate is not None
        self.trials.ensembles[ensemble.method.last_level] = ensemble
        self._estimate(self.estimate.schedule)

    def answer(self) -> Result | None:
        """The best result so far. If the first run was cut short, its error is the whole range."""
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
        """Whether the answer meets tol, and has as many trajectories as it should."""
        if self.estimate is None or self._weighing or not accuracy_of(answer).met:
            return False
        if self.goal.only_chooses_settings:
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
        return Forecast(self.estimate, self.ntraj, budget, choice).move(self._visited)

    def moves_against_noise(self) -> list[Move]:
        """Each adds trajectories to a noisy pair, and so makes the forecast surer."""
        if self.estimate is None or self._weighing or self.goal.only_chooses_settings:
            return []
        schedules = less_noisy(self.estimate, self.ntraj)
        priced = ((x, self.trials.cost(x.counts())) for x in schedules)
        return [Move(schedule, cost, self.tol, cost) for schedule, cost in priced if cost]

    def _next_weighing(self, method: Method) -> Weighing | None:
        gauge = self.trials.plan(method).gauge
        if gauge is None or getattr(self._requested.last_level, gauge.name) is not None:
            return None
        if self.trials.plan(method).knobs[0].scaled(2) is None:  # nothing is truncated
            return None
        weighing = Weighing(self.trials, method, gauge, any(x.free_truncation for x in self.knobs))
        return weighing if weighing.cost() <= _FOR_THE_GAUGE * self.budget else None

    def _estimate(self, schedule: TrialSchedule) -> None:
        for knob in self.knobs:
            if any(knob.is_outdated(x, schedule.method) for x in schedule.pairs_of(knob)):
                schedule = schedule.without_pairs(knob.name)
        for method, count in schedule.counts().items():
            self.trials.get(method, count)
        if self.reference is not None:
            self.reference.refine(self.trials.spent, self.budget)
        known = self.miniature.measure() if self.miniature else 0.0
        estimate = partial(ErrorEstimate, schedule, self.knobs, self.trials)
        self.estimate = estimate(self.goal, self.reference, known)
        sampled_later = self.goal.only_chooses_settings and self.goal.ntraj
        if sampled_later and self.estimate.complete and not self._is_cheap():
            goal = self.goal._replace(tol=max(self.tol, self._final_noise(schedule.method)))
            self.estimate = estimate(goal, self.reference, known)

    def _final_noise(self, method: Method) -> float:
        """The sampling error expected of the trajectories asked for, or of those that fit."""
        assert self.goal.ntraj
        trial = self.trials.results[method]
        affordable = self.budget / self.trials.price(method).each
        share = trial.ntraj / max(min(self.goal.ntraj, affordable), 1)
        return float(_STANDARD_ERRORS * np.nanmax(pairs.values(trial)[1]) * math.sqrt(share))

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
        """The first run. Its forecast assumes no bias, and the least noise that there can be."""
        schedule, noise = self._first_schedule(budget), Noise.least(self.first, self.ranges)
        price, ntraj = self.trials.price(schedule.method), schedule.ntraj
        needed = self.ntraj or max(noise.ntraj_for(np.array(self.tol)), ntraj)
        truncates = any(knob.PART == "truncation" for knob in self.knobs)
        first_cost = price.of(ntraj) * (_JUDGING if truncates else 1)
        judging = self.miniature.cost() if self.miniature else 0
        total_cost = first_cost + judging + (needed - ntraj) * price.each
        affordable = max((budget - price.shared) / price.each, ntraj)
        error = noise.error(affordable).max() if affordable < needed else 0
        return Move(schedule, price.of(ntraj) + judging, max(error, self.tol), total_cost)

    def _first_schedule(self, budget: float) -> TrialSchedule:
        """The first run, made coarser and smaller until it fits its share of the budget."""
        method, free = self.first.method, [knob for knob in self.knobs if knob.free]
        ntraj = min(FIRST_NTRAJ, self.ntraj or FIRST_NTRAJ)
        if self.goal.only_chooses_settings:  # where it is cheap, any ntraj starts alike
            cheap = self.trials.cost({method: ntraj}) <= _CHEAP
            ntraj = ntraj if cheap else min(max(self.goal.ntraj or ntraj, FEWEST_NTRAJ), ntraj)
        if self.first.spread is not None:  # one sample has an error bar, and two have a `stderr`
            ntraj = min(ntraj, 1 if self.trials.price(method).each > _EXPENSIVE_TRAJECTORY else 2)
        if self.trials.cost({method: ntraj}) > _FOR_THE_FIRST_RUN * budget:
            method = self._loose().method
        if len(free) > 1 and free[0].PART == "step" and not self.goal.only_chooses_settings:
            # The truncation is explored at a long step.
            method = free[0].first_pair(method, ntraj).coarse
        while self.trials.cost({method: ntraj}) > _FOR_THE_FIRST_RUN * budget:
            if coarser := [x for knob in free if (x := knob.scaled(method, 0.5))]:
                method = coarser[0].method
            elif ntraj >= 2 * FEWEST_NTRAJ:
                ntraj //= 2
            else:
                break
        return TrialSchedule(method, ntraj)


def _knobs_of(requested: Method, plan: Plan, trials: Trials) -> list[Convergence]:
    """The step, unless it is exact, and then each truncation."""
    knobs: list[Convergence] = []
    if step_order(plan):
        knobs.append(StepConvergence(requested.dt is None, trials, plan))
    for truncation in (x for x in plan.knobs if not x.miniature):
        free = getattr(requested, truncation.name, False) is None
        knobs.append(TruncationConvergence(truncation, free, trials))
    for knob in knobs:
        knob.usual = knob.value(plan.method)
    return knobs
