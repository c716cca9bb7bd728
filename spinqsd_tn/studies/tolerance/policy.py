"""What a search does next: of the ways to an aim, the one with the least cost still to come."""

import math
from typing import NamedTuple

import numpy as np

from spinqsd_tn.methods.base import Method
from spinqsd_tn.studies.tolerance.estimates import Pair
from spinqsd_tn.studies.tolerance.findings import Findings, Plan
from spinqsd_tn.studies.tolerance.ladder import on_rung, rung
from spinqsd_tn.studies.tolerance.search import Search
from spinqsd_tn.studies.tolerance.trials import MOST_PAIRS

# Shares of the aim.
_NEGLIGIBLE = 0.1
_FOR_BIAS = 0.4  # what a refinement aims at, where the rest is for sampling
_FOR_STEP = 0.35  # of that, where the rest is for truncation
_LEAST_ROOM = 0.2  # for sampling, if the bias could be lowered

_LOWEST_CLIMB, _USUAL_CLIMB, _HIGHEST_CLIMB = 1.4, 2.0, 2.4
_STEEPENING = 1.3  # errors fall with a higher power of the bond than on the last rung
_FAR = 4.0  # a truncation error this many times another is far off
_ENTRY = 5.0  # the cost of the three runs that judge a step and a rung, over that of the first


class Move(NamedTuple):
    plan: Plan
    cost: float
    outlook: float  # its cost, and all that is expected to follow it


def opening(search: Search, aim: float) -> Move:
    """A ladder is taken to end at once: its first rungs are cheap, and will tell better."""
    plan, trials = search.first, search.trials
    cost = search.cost(plan)
    runs = search.ntraj or max(search.noise(plan.method).runs(np.array(aim)), plan.runs)
    rest = trials.cost({plan.method: runs}) - trials.cost({plan.method: plan.runs})
    entry = cost * (_ENTRY if search.can_climb(plan.method) else 1)
    return Move(plan, entry, entry + rest)


def propose(search: Search, aim: float, limit: float) -> Move | None:
    """None if the aim is met or nothing can be gained. A move is cut to `limit` if it can be."""
    if search.found is None:
        return opening(search, aim)
    move = _Policy(search, search.found, aim, limit).move()
    return None if move is None or move.plan in search.done else move


class _Policy:
    def __init__(self, search: Search, found: Findings, aim: float, limit: float) -> None:
        self.search, self.found, self.aim, self.limit = search, found, aim, limit
        self.plan, self.trials = found.plan, search.trials
        self.budget = aim * _FOR_BIAS  # for step and truncation
        if search.ntraj:
            noise = search.noise(self.plan.method).error(search.ntraj)
            self.budget = max(aim - noise.max(), 2 * _NEGLIGIBLE * aim)

    def move(self) -> Move | None:
        current, bias = self.plan.method, self.found.bias
        if not (self.found.steps.measured and self.found.ladder.measured):
            return self._refinement()
        if self._meets_aim(current):
            return None
        refinement, methods = self._refinement(), self.search.judged_methods(self.plan)
        moves = [refinement] if refinement else []
        usable = [method for method in methods if self._leaves_room(method, bias(method))]
        if not usable and not refinement:
            usable = [min(methods, key=lambda method: bias(method).max())]
        for method in usable:
            runs = self._runs(method, bias(method))
            if method == current and self.trials.runs_of(method) >= runs:
                return None
            moves.append(self._sampling(method, runs))
        return min(moves, key=lambda move: move.outlook)

    def _meets_aim(self, method: Method) -> bool:
        have, search = self.trials.runs_of(method), self.search
        error = self.found.bias(method) + search.noise(method).error(have)
        return bool(error.max() <= self.aim and have >= search.fewest_runs(method, self.aim))

    def _leaves_room(self, method: Method, bias: np.ndarray) -> bool:
        if not self.search.ntraj:
            return bool(bias.max() <= (1 - _LEAST_ROOM) * self.aim)
        error = bias + self.search.noise(method).error(self.search.ntraj)
        return bool(error.max() <= self.aim or bias.max() <= self.budget)

    def _runs(self, method: Method, bias: np.ndarray) -> float:
        """Those that meet the aim beside this bias, or if none do, that make sampling small."""
        search = self.search
        room = self.aim - bias if self._leaves_room(method, bias) else np.array(self.aim / 2)
        fewest = search.fewest_runs(method, self.aim)
        return search.ntraj or max(search.noise(method).runs(room), fewest)

    def _sampling(self, method: Method, needed: float) -> Move:
        """In stages, so that the count rests on a good estimate of the spread."""
        trials, have = self.trials, self.trials.runs_of(method)
        runs = needed
        if not self.search.ntraj and needed > max(have, self.search.first.runs):
            runs = min(max(1.03 * needed, 1.05 * have), 6 * max(have, self.plan.runs))
        each = trials.costs(method).each
        runs = math.ceil(min(runs, have + max(0.7 * self.limit / each, self.search.first.runs)))

        def grown(pair: Pair, error: np.ndarray, noisy: bool) -> Pair:
            """Pairs grow along, which gives back the room that their noise took up."""
            share = 0.15 if noisy and error.max() > _NEGLIGIBLE * self.aim else 0.03
            others = sum(trials.costs(x).each for x in (pair.coarse, pair.fine) if x != method)
            count = int(min(share * runs * each / others, runs, MOST_PAIRS))
            return pair._replace(runs=count) if count > 1.5 * pair.runs else pair

        found, step, rungs = self.found, self.plan.step, self.plan.rungs
        step = step and grown(step, found.step(method), found.steps.noisy)
        if rungs:
            rungs = (*rungs[:-1], grown(rungs[-1], found.truncation(method), found.ladder.noisy))
        plan = Plan(method, runs, step, rungs)
        return Move(plan, self.search.cost(plan), trials.cost({method: needed}))

    def _refinement(self) -> Move | None:
        """One move towards settings whose errors are expected to fit the budget."""
        found, method, search = self.found, self.plan.method, self.search
        step, truncation = found.step(method), found.truncation(method)
        floor = max(_NEGLIGIBLE * self.aim, found.fixed.max() / 2)
        budget = max(self.budget - found.fixed.max(), floor)
        climb = search.can_climb(method) and (truncation.max() > floor or not found.ladder.measured)
        shorten = search.can_shorten(method) and step.max() > (0.6 * budget if climb else floor)
        final, plan = method, None
        if not found.steps.measured:
            final = on_rung(search.start, rung(method))
            # A truncation that is far off spoils the estimate of the step, so it goes first.
            if found.ladder.measured or truncation.max() < _FAR * budget:
                pair = search.steps.pair(final, search.first.runs)
                plan = self.plan._replace(method=final, step=pair)
        elif shorten:
            wanted = _FOR_STEP * budget if climb else max(0.7 * (budget - truncation.max()), floor)
            final, shrinks = search.steps.shortened(method, wanted / step.max())
            if not climb or _FAR * step.max() > truncation.max():
                plan = self._shortened(final, climb and truncation.max() > (1 - _FOR_STEP) * budget)
            step = step * shrinks
        if climb:
            slope = max(found.ladder.slope, 0.5) * (_STEEPENING if found.ladder.measured else 1)
            wanted = max(budget - step.max(), floor) if found.steps.measured else budget / 2
            factor = max((truncation.max() / wanted) ** (1 / slope), _LOWEST_CLIMB)
            final = search.ladder.raised(final, min(factor, 1e3)) or final
            plan = plan or self._climbed(factor)
            truncation = truncation * (rung(method) / rung(final)) ** slope
        if plan is None:
            return None
        runs = self._runs(method, step + truncation + found.fixed)
        whole = plan.counts() | {final: max(runs, plan.counts().get(final, 0))}
        return Move(plan, search.cost(plan), self.trials.cost(whole) + search.steps.cost(plan.step))

    def _shortened(self, finer: Method, climbs_on: bool) -> Plan:
        plan, pair = self.plan, self.plan.step
        assert pair is not None
        if more := self._repeated(pair, self.found.steps.noisy):
            return plan._replace(step=more)
        # A low rung tends to overstate the error. Ask a higher one before paying on the highest.
        judge = rung(plan.rungs[-1].coarse if plan.rungs and not climbs_on else plan.method)
        if rung(pair.fine) < judge:
            again = self.search.steps.pair(on_rung(plan.method, judge), self.search.first.runs)
            return plan._replace(step=again)
        return Plan(finer, pair.runs, Pair(plan.method, finer, pair.runs), plan.rungs)

    def _climbed(self, factor: float) -> Plan:
        plan, count = self.plan, self.search.first.runs
        if plan.rungs:
            if more := self._repeated(plan.rungs[-1], self.found.ladder.noisy):
                return plan._replace(rungs=(*plan.rungs[:-1], more))
            count = plan.rungs[-1].runs
        if factor > _HIGHEST_CLIMB:  # leave a fair last climb, not a wasteful small one
            factor = min(factor / 1.5, _USUAL_CLIMB)
        raised = (
            self.search.ladder.raised(plan.method, x) for x in (factor, min(factor, 1.5), 1.25)
        )
        options = [method for method in raised if method is not None]
        higher = next(
            (x for x in options if self.trials.cost({x: count}) <= self.limit), options[-1]
        )
        return Plan(higher, count, plan.step, (*plan.rungs, Pair(plan.method, higher, count)))

    def _repeated(self, pair: Pair, noisy: bool) -> Pair | None:
        """The pair on more runs, if its difference may be noise and the answer needs those too."""
        most = min(self._runs(self.plan.method, np.array(self.budget)), MOST_PAIRS)
        if not noisy or 2 * pair.runs > most:
            return None
        return pair._replace(runs=int(min(3 * pair.runs, most)))
