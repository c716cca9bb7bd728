"""One method's way to a tolerance: estimate each part of the error, then refine the dearest."""

import math
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from spinqsd_tn.methods.base import Method, rounded
from spinqsd_tn.results.accuracy import Accuracy
from spinqsd_tn.results.result import Result
from spinqsd_tn.run.grid import Grid
from spinqsd_tn.studies import estimates, pairs
from spinqsd_tn.studies.choice import cost
from spinqsd_tn.studies.estimates import Bias
from spinqsd_tn.studies.trials import MOST_PAIRS, Trials

_FIRST_RUNS = 32
_ROUND_OFF = {"complex128": 1e-11, "complex64": 2e-5}
_NEGLIGIBLE = 0.15  # of tol
_FASTEST, _SLOWEST = 0.1, 0.8  # the factors by which one rung is believed to cut the error


def worst(result: Result) -> float:
    return math.inf if result._accuracy is None else result._accuracy.worst


class Plan(NamedTuple):
    rungs: tuple[int, ...]  # the values of the truncation so far; the last is in use
    dt: float
    pairs: int  # the runs on which settings are compared
    runs: int


class Search:
    """`plan` is what to try next, or None when nothing more can be gained."""

    def __init__(self, trials: Trials, given: Method, tol: float, ntraj: int | None) -> None:
        self.trials, self.given, self.tol, self.ntraj = trials, given, tol, ntraj
        self.problem = problem = trials.problem
        self.base = base = given.resolve(problem)
        self.sampled, self.widths = base.is_sampled(problem), estimates.ranges(problem)
        self.thinned = Trials(
            replace(problem, times=problem.times[::2]), trials.options, trials.folder
        )
        self.order = 2 if problem.observables.integrated.any() else base.step_order(problem)
        name, rungs = base.TRUNCATION, tuple[int, ...]()
        self.free = name is not None and getattr(given, name) is None
        if name is not None:
            first = base.next_rung(problem, 0, True) if self.free else getattr(given, name)
            second = base.next_rung(problem, first, True) if self.free else None
            rungs = (first,) if second is None else (first, second)
        assert base.dt is not None
        first_runs = min(_FIRST_RUNS, ntraj or _FIRST_RUNS)
        self.plan: Plan | None = Plan(rungs, base.dt, first_runs, first_runs)
        self.answer: Result | None = None
        self._needed = estimates.runs_needed(0 * self.widths, self.widths, np.array(tol))
        self._step_errors: dict[float, float] = {}
        self._biases: tuple[Plan, Bias, Bias] | None = None

    def outlook(self) -> float:
        """The cost still to come. A ladder is taken to end soon, since its costs soar."""
        assert self.plan is not None
        whole = cost(self.problem, self._method(self.plan), self.ntraj or self._needed)
        return whole * (3 if self.plan.rungs and not self._complete(self.plan) else 1)

    def advance(self) -> None:
        plan = self.plan
        assert plan is not None
        truncation, step = self._truncation_bias(plan), self._step_bias(plan)
        self._biases = plan, step, truncation
        self.trials.get(self._method(plan), plan.runs)
        self.assess()
        self.plan = self._next(plan, step, truncation)

    def assess(self) -> None:
        """Take the runs that there are of the last plan as the answer, if it is the best yet."""
        if self._biases is None:
            return
        plan, step, truncation = self._biases
        if (result := self.trials.results.get(self._method(plan))) is None:
            return
        noise = estimates.sampling(pairs.values(result)[1], result.ntraj, self.widths)
        floor = _ROUND_OFF[self.trials.options.dtype] * self.widths
        parts = [noise if self.sampled else 0 * floor, step.error, truncation.error + floor]
        accuracy = Accuracy(self.tol, np.minimum(parts, self.widths))
        again = self.answer is not None and self.answer.method == result.method  # with more runs
        if self.answer is None or again or accuracy.worst <= worst(self.answer):
            self.answer = replace(result, _accuracy=accuracy)

    def _method(self, plan: Plan, rung: int = -1) -> Method:
        name = self.base.TRUNCATION
        truncation: dict[str, Any] = {name: plan.rungs[rung]} if name else {}
        return replace(self.base, dt=plan.dt, **truncation)

    def _complete(self, plan: Plan) -> bool:
        return self.base.next_rung(self.problem, plan.rungs[-1], True) is None

    def _gap(self, plan: Plan, first: Method, second: Method) -> pairs.Difference:
        return pairs.difference(
            self.trials.get(first, plan.pairs), self.trials.get(second, plan.pairs)
        )

    def _truncation_bias(self, plan: Plan) -> Bias:
        method, bias = self._method(plan), Bias(0 * self.widths)
        if plan.rungs and not self._complete(plan):
            ladder = plan
            if not self.free:  # the user's setting stays, so a finer one has to judge it
                finer = self.base.next_rung(self.problem, plan.rungs[-1], True)
                ladder = plan._replace(rungs=(*plan.rungs, finer or 0))
            gap = self._gap(plan, self._method(ladder, -2), self._method(ladder))
            q = self._convergence(ladder, gap)
            bias = Bias.of(gap, (q if self.free else 1) / (1 - q), q)
            # Two bonds may agree by chance, but a heavy last state cannot be chance.
            weakest = np.maximum.accumulate(self._weakest(method)) * self.widths / 2
            bias = bias._replace(error=np.maximum(bias.error, weakest))
        if (stricter := method.stricter(self.problem)) is not None:
            other = Bias.of(self._gap(plan, method, stricter.resolve(self.problem)), 1.5)
            bias = Bias(bias.error + other.error, bias.noisy and other.noisy, bias.shrinks)
        return bias

    def _convergence(self, plan: Plan, gap: pairs.Difference) -> float:
        """The last rung's error over that of the rung before."""
        found, rungs = [], plan.rungs
        before, now = (self._weakest(self._method(plan, k)).max() for k in (-2, -1))
        if before > 0:  # errors have fallen at least as fast as the weakest Schmidt value
            found.append(math.sqrt(now / before))
        if len(rungs) > 2 and not (found and self.sampled):
            earlier = [self.trials.results.get(self._method(plan, k)) for k in (-3, -2)]
            if earlier[0] is not None and earlier[1] is not None:
                size = abs(pairs.difference(earlier[0], earlier[1]).mean).max()
                ratio = abs(gap.mean).max() / max(size, 1e-300)
                found.append(
                    ratio ** (math.log(rungs[-1] / rungs[-2]) / math.log(rungs[-2] / rungs[-3]))
                )
        return min(max([*(found or [0.6]), _FASTEST]), _SLOWEST)

    def _weakest(self, method: Method) -> np.ndarray:
        found = self.trials.results[method].diagnostics.get("smallest_weight")
        return 0 * self.problem.times if found is None else found / method.weight_scale()

    def _step_bias(self, plan: Plan) -> Bias:
        """It hardly depends on the truncation, so it is found on a cheaper rung."""
        if self.order is None:
            return Bias(0 * self.widths)
        if self._biases is not None:
            last, bias, _ = self._biases
            if last.dt == plan.dt and bias.error.max() < _NEGLIGIBLE * self.tol:
                return bias
        method = self._method(plan, -min(len(plan.rungs), 2))
        gain = 3.0 if self.order == 2 else 8.0  # of one halving, less a margin
        coarse, steps = replace(method, dt=rounded(2 * plan.dt)), len(Grid(self.problem, plan.dt))
        if steps >= 16 and len(Grid(self.problem, 2 * plan.dt)) <= 0.6 * steps:
            return Bias.of(self._gap(plan, coarse, method), 1 / (gain - 1), 1 / gain)
        thinned = self.thinned.problem
        if len(thinned.times) >= 8 and len(Grid(thinned, 2 * plan.dt)) <= 0.6 * steps:
            fine = self.trials.get(method, plan.pairs)
            gap = pairs.difference(self.thinned.get(coarse, plan.pairs), fine, every=2)
            bias = Bias.of(gap, 1 / (gain - 1), 1 / gain)
            later = np.minimum(
                (np.arange(len(self.problem.times)) + 1) // 2, len(thinned.times) - 1
            )
            return bias._replace(error=bias.error[:, later])
        finer = replace(method, dt=self._halved(plan.dt))
        return Bias.of(self._gap(plan, method, finer), gain / (gain - 1), 1 / gain)

    def _halved(self, dt: float) -> float:
        """A step with which there are clearly more steps, however the outputs are spaced."""
        steps, finer = len(Grid(self.problem, dt)), dt / 2
        while steps and len(Grid(self.problem, finer)) < 1.5 * steps:
            finer /= 2
        return rounded(finer)

    def _next(self, plan: Plan, step: Bias, truncation: Bias) -> Plan | None:
        assert self.answer is not None
        result, least = self.trials.results[self._method(plan)], self.ntraj or 0
        if self.sampled and not self.ntraj:
            least = math.ceil(estimates.runs_against_skew(pairs.runs(result), self.tol))
        if worst(self.answer) <= self.tol:
            if not self.sampled or self.answer.ntraj >= least:
                return None
            if self.answer.method == result.method:
                return plan._replace(runs=self.ntraj or math.ceil(1.1 * least))
        bias, options = step.error + truncation.error, self._refinements(plan, step, truncation)
        if not self.sampled:
            return max(options, key=lambda option: option[1].error.max())[0] if options else None

        spread = np.nan_to_num(pairs.values(result)[1]) * math.sqrt(result.ntraj)

        def needed(error: np.ndarray) -> float:
            room = np.maximum(self.tol - error, self.tol * (0.1 if options else 0.5))
            return estimates.runs_needed(spread, self.widths, room)

        runs = self.ntraj or math.ceil(1.05 * needed(bias))
        self._needed = needed(np.minimum(bias, 0.4 * self.tol))
        now = cost(self.problem, self._method(plan), runs)
        for refined, part in sorted(options, key=lambda option: -option[1].error.max()):
            left = bias - (1 - part.shrinks) * part.error
            then = cost(self.problem, self._method(refined), needed(left))
            if bias.max() > 0.8 * self.tol or then < now or (self.ntraj and plan.runs >= runs):
                if part.noisy and 2 * plan.pairs <= min(self.ntraj or self._needed, MOST_PAIRS):
                    more = min(3 * plan.pairs, self.ntraj or MOST_PAIRS)
                    return plan._replace(pairs=more, runs=max(plan.runs, more))
                return refined._replace(runs=refined.pairs)
        if result.ntraj >= runs and (self.ntraj or bias.max() > 0.5 * self.tol):
            return None
        # In stages, so that the count rests on a good estimate of the spread. The pairs grow
        # along, which costs little and gives back the room that their noise took up.
        runs = self.ntraj or max(min(runs, 6 * result.ntraj), math.ceil(1.05 * result.ntraj))
        wanted = runs // 4 if bias.max() > _NEGLIGIBLE * self.tol else 0
        return plan._replace(runs=runs, pairs=min(max(plan.pairs, wanted), MOST_PAIRS))

    def _refinements(self, plan: Plan, step: Bias, truncation: Bias) -> list[tuple[Plan, Bias]]:
        """The settings that are free and still matter, each refined once."""
        options, small = [], _NEGLIGIBLE * self.tol
        floor = max(small, _ROUND_OFF[self.trials.options.dtype] * self.widths.max())
        self._step_errors[plan.dt] = step.error.max()
        history = list(self._step_errors.values())
        stalled = len(history) > 3 and history[-1] > 0.5 * history[-4]
        if self.given.dt is None and step.error.max() > floor and not stalled:
            options.append((plan._replace(dt=self._halved(plan.dt)), step))
        if self.free and truncation.error.max() > floor:
            far = truncation.error.max() * math.sqrt(truncation.shrinks) > 0.5 * self.tol
            if (rung := self.base.next_rung(self.problem, plan.rungs[-1], far)) is not None:
                shrinks = truncation.shrinks ** (1 if far else 0.6)
                options.append(
                    (plan._replace(rungs=(*plan.rungs, rung)), truncation._replace(shrinks=shrinks))
                )
        return options
