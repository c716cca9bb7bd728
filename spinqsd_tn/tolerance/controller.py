"""The moves of one method. The first is a coarse answer at all times; `Forecast` has the rest."""

from dataclasses import replace
from functools import partial

import numpy as np

from spinqsd_tn.methods.base import Method
from spinqsd_tn.methods.multilevel.method import Multilevel
from spinqsd_tn.results.result import Result
from spinqsd_tn.tolerance.convergence import Convergence
from spinqsd_tn.tolerance.cross_check import CrossChecking
from spinqsd_tn.tolerance.early_times import unknown
from spinqsd_tn.tolerance.estimate import ErrorEstimate, Plan, accuracy_of
from spinqsd_tn.tolerance.forecast import FEWEST_RUNS, Forecast, Move
from spinqsd_tn.tolerance.levels import LevelChoice
from spinqsd_tn.tolerance.sampling import FIRST_RUNS, Noise, Ranges
from spinqsd_tn.tolerance.step import StepConvergence, step_order
from spinqsd_tn.tolerance.trials import Trials
from spinqsd_tn.tolerance.truncation import TruncationConvergence

_FOR_THE_FIRST_RUN = 0.1  # of the budget, so that enough is left to judge it
_LOOSE = 0.01  # of the range: the tol for which a first run is set up if time is short
_EXPENSIVE_RUN = 30  # a cost that a `stderr` alone is not worth
_JUDGING = 5  # the cost of the runs that judge a step and a truncation, over that of the first


class Controller:
    """`next_move` proposes and `advance` carries out. It sees a method through its engine alone."""

    def __init__(
        self, trials: Trials, given: Method, tol: float, ntraj: int | None, may_add_levels: bool
    ) -> None:
        self._levels = given if isinstance(given, Multilevel) else None
        if self._levels:
            given.resolve(trials.problem)  # refuses levels that do not pair
            given = given.last_level
        self.trials, self.tol, self.ranges = trials, tol, Ranges.of(trials.problem)
        widths = self.ranges.widths
        share = tol / max(widths.max(), 1e-300)
        self.first = engine = given.resolve(trials.problem, share)
        may_add_levels &= engine.may_be_a_level
        self._with_levels = bool(self._levels or may_add_levels) and ntraj is None
        self._loose = partial(given.resolve, trials.problem, max(share, _LOOSE))
        trials.price(engine.method)  # refuses too many steps now
        self.ntraj = ntraj if engine.sampled else 1
        self.knobs: list[Convergence] = []
        if step_order(engine):
            self.knobs.append(StepConvergence(given.dt is None, trials, engine))
        for knob in engine.knobs():
            free = getattr(given, knob.name, False) is None
            self.knobs.append(TruncationConvergence(knob, free, trials, widths))
        if check := engine.cross_check():
            self.knobs.append(CrossChecking(check, trials, tol))
        self.estimate: ErrorEstimate | None = None

    @property
    def budget(self) -> float:
        return self.trials.deadline.budget()

    def advance(self, plan: Plan) -> None:
        self.estimate = ErrorEstimate(plan, self.knobs, self.trials, self.ranges, self.tol)

    def answer(self) -> Result | None:
        """If the first run was cut short: that, with the only error that is sure."""
        if self.estimate is not None:
            return self.estimate.answer()
        result = next(iter(self.trials.results.values()), self.trials.unfinished)
        return result and replace(result, _accuracy=unknown(self.trials.problem, self.tol))

    def is_final(self, answer: Result) -> bool:
        """Whether it meets tol, and with as many runs as it should have."""
        if self.estimate is None or not accuracy_of(answer).met:
            return False
        return answer.ntraj >= (self.ntraj or self.estimate.noise(answer.method).fewest)

    def next_move(self, budget: float) -> Move | None:
        """None if tol is met, or nothing can be gained within the budget."""
        if self.estimate is None:
            return self.first_move(budget)
        levels = LevelChoice(self.estimate, self._levels) if self._with_levels else None
        return Forecast(self.estimate, self.ntraj, budget, levels).move()

    def first_move(self, budget: float) -> Move:
        """Its forecast assumes no bias and the least noise there can be, until runs tell better."""
        plan, noise = self._first_plan(budget), Noise.least(self.first, self.ranges)
        price, runs = self.trials.price(plan.method), plan.runs
        needed = self.ntraj or max(noise.runs(np.array(self.tol)), runs)
        truncates = any(knob.PART == "truncation" for knob in self.knobs)
        total_cost = price.of(runs) * (_JUDGING if truncates else 1) + (needed - runs) * price.each
        affordable = max((budget - price.shared) / price.each, runs)
        error = noise.error(affordable).max() if affordable < needed else 0
        return Move(plan, price.of(runs), max(error, self.tol), total_cost)

    def _first_plan(self, budget: float) -> Plan:
        """As coarse as the budget calls for."""
        method, free = self.first.method, [knob for knob in self.knobs if knob.free]
        runs = min(FIRST_RUNS, self.ntraj or FIRST_RUNS)
        if self.first.spread() is not None:  # one run has an error bar, and a second a `stderr`
            runs = min(runs, 1 if self.trials.price(method).each > _EXPENSIVE_RUN else 2)
        if self.trials.cost({method: runs}) > _FOR_THE_FIRST_RUN * budget:
            method = self._loose().method
        if len(free) > 1 and free[0].PART == "step":  # the truncation is explored at a long step
            method = free[0].first_pair(method, runs).coarse
        while self.trials.cost({method: runs}) > _FOR_THE_FIRST_RUN * budget:
            if coarser := [x for knob in free if (x := knob.scaled(method, 0.5))]:
                method = coarser[0].method
            elif runs >= 2 * FEWEST_RUNS:
                runs //= 2
            else:
                break
        return Plan(method, runs)
