"""One method's way to a tolerance: run a plan, estimate its error, and keep the answer."""

import itertools
import math
from dataclasses import replace

import numpy as np

from spinqsd_tn.methods.base import Method
from spinqsd_tn.results.accuracy import Accuracy
from spinqsd_tn.results.result import Result
from spinqsd_tn.run.batch import Job
from spinqsd_tn.run.doubts import round_off
from spinqsd_tn.studies import pairs
from spinqsd_tn.studies.tolerance import estimates
from spinqsd_tn.studies.tolerance.estimates import Bias, Noise, Pair, Ranges
from spinqsd_tn.studies.tolerance.findings import Findings, Plan
from spinqsd_tn.studies.tolerance.ladder import Ladder, on_rung, rung
from spinqsd_tn.studies.tolerance.steps import Steps
from spinqsd_tn.studies.tolerance.trials import Trials

_FIRST_RUNS = 32
_FAR_MARGIN = 2.0  # a ladder that is still beyond tol has not shown its rate, and promises too much


class Search:
    """`policy.propose` says which plan to run next."""

    def __init__(self, trials: Trials, given: Method, tol: float, ntraj: int | None) -> None:
        self.trials, self.tol, problem = trials, tol, trials.problem
        self.ranges = Ranges.of(problem)
        self.widths = self.ranges.widths
        method = given.paced(problem, tol / max(self.widths.max(), 1e-300)).resolve(problem)
        self.steps, self.ladder = Steps(trials, method), Ladder(trials, self.widths)
        self.free_step = given.dt is None
        self.free_rung = given.TRUNCATION is not None and getattr(given, given.TRUNCATION) is None
        self.sampled = method.is_sampled(problem)
        self.ntraj = ntraj if self.sampled else 1
        self._spread = method.spread(problem) if self.sampled else 0.0
        if self._spread and not problem.observables:  # an entry of ρ has two parts
            self._spread *= math.sqrt(2)
        count = _FIRST_RUNS if self._spread is None else 2
        count, rungs = min(count, self.ntraj or count), tuple[Pair, ...]()
        if self.free_rung:
            method = self.ladder.raised(method, 1, start=0) or method
        elif finer := self.ladder.raised(method, 2):  # the user's stays, so a finer one judges it
            rungs = (Pair(method, finer, count),)
        self.start, step = method, self.steps.pair(method, count)
        self.first = Plan(method, count, step, rungs)
        if step and self.free_step and self.can_climb(method):
            self.first = Plan(step.coarse, count, None, ())  # it shows which pair should be next
        self.found: Findings | None = None
        self._step_errors: dict[int, dict[float, float]] = {}  # by the rung that judged, and dt
        self.done: set[Plan] = set()

    def can_climb(self, method: Method) -> bool:
        return self.free_rung and self.ladder.raised(method, 2) is not None

    def can_shorten(self, method: Method) -> bool:
        """Not if three shorter steps in turn have failed to halve the error on this rung."""
        errors = [error for _, error in sorted(self._step_errors.get(rung(method), {}).items())]
        return self.free_step and not (len(errors) > 3 and errors[0] > errors[3] / 2)

    def cost(self, plan: Plan) -> float:
        return self.trials.cost(plan.counts()) + self.steps.cost(plan.step)

    def advance(self, plan: Plan) -> None:
        """Do a plan's runs. If they are cut short, `answer` holds what they gave so far."""
        method, least = plan.method, min(plan.runs, self.first.runs)
        self.trials.get(method, least)
        ladder = exact = Bias(0 * self.widths, 0 * self.widths)
        steps = (
            self.steps.bias(plan.step)
            if plan.step
            else exact._replace(measured=not self.steps.slope)
        )
        if plan.rungs:
            ladder = self.ladder.bias(plan.rungs)
        elif self.can_climb(method):
            ladder = self.ladder.guess(method)
        job = Job(self.trials.problem, method, 0, self.trials.options.dtype, frozenset(), False)
        fixed = round_off(job) * self.widths
        if stricter := method.stricter(self.trials.problem):
            count = max([least, *(pair.runs for pair in plan.pairs)])
            fixed = fixed + Bias.of(self.trials.gap(Pair(method, stricter, count)), 1 / 3).coarse
        self.found = Findings(plan, steps, ladder, fixed)
        if plan.step:
            errors = self._step_errors.setdefault(rung(plan.step.fine), {})
            errors[method.dt or 0] = self.found.step(method).max()
        self.trials.get(method, plan.runs)
        self.done.add(plan)

    def judged_methods(self, plan: Plan) -> list[Method]:
        """The plan's method first. A pair judges both of its values, so either may serve."""
        method, steps, rungs = plan.method, [], []
        if plan.step and self.free_step:
            steps = [plan.step.coarse.dt, plan.step.fine.dt]
        if plan.rungs and self.free_rung:
            rungs = [rung(plan.rungs[-1].coarse), rung(plan.rungs[-1].fine)]
        values = itertools.product([method.dt, *steps], [rung(method), *rungs])
        return list(dict.fromkeys(on_rung(replace(method, dt=dt), k) for dt, k in values))

    def answer(self) -> Result | None:
        """The last plan's if it meets tol, or else the best that the findings can judge."""
        if (found := self.found) is None:
            return None
        methods = [x for x in self.judged_methods(found.plan) if x in self.trials.results]
        errors = {method: self._accuracy(found, method) for method in methods}
        method = min(methods, key=lambda x: max(errors[x].worst, self.tol))
        return replace(self.trials.results[method], _accuracy=errors[method])

    def _accuracy(self, found: Findings, method: Method) -> Accuracy:
        step = found.step(method) if found.steps.measured else self.widths
        truncation = found.truncation(method) if found.ladder.measured else self.widths
        if self.free_rung:
            truncation = np.where(truncation > self.tol, _FAR_MARGIN, 1) * truncation
        noise = self.noise(method).error(self.trials.runs_of(method))
        return Accuracy(self.tol, np.minimum([noise, step, truncation + found.fixed], self.widths))

    def noise(self, method: Method) -> Noise:
        if self._spread is not None:
            spread = self._spread * self.widths
            return Noise(estimates.sigmas(spread, None) * spread, 0 * self.widths)
        if (result := self._sample(method)) is None:
            return Noise(0 * self.widths, self.widths)
        mean, stderr = pairs.values(result)
        spread = np.where(np.isnan(stderr), self.widths, stderr * math.sqrt(result.ntraj))
        sigmas = estimates.sigmas(spread, pairs.runs(result))
        return Noise(sigmas * spread, self.ranges.farthest(mean))

    def fewest_runs(self, method: Method, tol: float) -> float:
        """`ntraj`, or else the count below which a small spread is no reason to stop."""
        if self.ntraj or self._spread is not None or (result := self._sample(method)) is None:
            return self.ntraj or self.first.runs
        return max(estimates.runs_against_skew(pairs.runs(result), tol), self.first.runs)

    def _sample(self, method: Method) -> Result | None:
        """The runs that tell best how a method's runs spread: its own, or the current ones."""
        if self.found is None:
            return None
        return self.trials.results[max(method, self.found.plan.method, key=self.trials.runs_of)]
