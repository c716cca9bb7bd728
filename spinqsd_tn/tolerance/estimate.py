"""What the runs so far say about the error of an answer."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from spinqsd_tn.methods.base import Method
from spinqsd_tn.results.accuracy import Accuracy
from spinqsd_tn.results.result import Result
from spinqsd_tn.run.doubts import round_off
from spinqsd_tn.tolerance.convergence import Convergence, Pair
from spinqsd_tn.tolerance.sampling import FIRST_RUNS, Noise, Ranges
from spinqsd_tn.tolerance.trials import Trials

_FAR_MARGIN = 2.0  # a truncation that is beyond tol has not shown its rate, and promises too much


class Plan(NamedTuple):
    """The runs behind an answer.

    The errors of two knobs hardly depend on each other. So each is judged by its last pair, which
    has the method's value of that knob, and whatever was current for the others.
    """

    method: Method
    runs: int
    pairs: tuple[Pair, ...] = ()
    sampled_by: Method | None = None  # a `Multilevel` that takes the runs in the method's place

    def pairs_of(self, knob: Convergence) -> list[Pair]:
        return [pair for pair in self.pairs if pair.knob == knob.name]

    def with_pair(self, pair: Pair, method: Method) -> "Plan":
        """The plan for this method, with the pair as the last of its knob."""
        others = (x for x in self.pairs if x._replace(runs=pair.runs) != pair)
        runs = pair.runs if method in (pair.coarse, pair.fine) else min(pair.runs, FIRST_RUNS)
        return Plan(method, runs, (*others, pair))

    def own_counts(self) -> dict[Method, int]:
        return {self.method: min(self.runs, FIRST_RUNS), self.sampled_by or self.method: self.runs}

    def counts(self) -> dict[Method, int]:
        """How many runs it takes of each method."""
        counts = self.own_counts()
        for pair in self.pairs:
            counts |= {x: max(counts.get(x, 0), pair.runs) for x in (pair.coarse, pair.fine)}
        return counts


class ErrorEstimate:
    """Making one does those runs of the plan that are missing."""

    def __init__(
        self, plan: Plan, knobs: list[Convergence], trials: Trials, ranges: Ranges, tol: float
    ) -> None:
        self.plan, self.knobs, self.trials, self.ranges, self.tol = plan, knobs, trials, ranges, tol
        for method, count in plan.own_counts().items():
            trials.get(method, count)
        self.biases = {knob: knob.bias(plan.method, plan.pairs_of(knob)) for knob in knobs}
        self.round_off = round_off(trials.job(plan.method)) * ranges.widths

    @property
    def complete(self) -> bool:
        return all(bias.measured for bias in self.biases.values())

    def judged_values(self, knob: Convergence) -> list[Method]:
        """Methods with the values of a knob that may serve. A pair judges both of its own."""
        pairs = self.plan.pairs_of(knob)
        return [pairs[-1].coarse, pairs[-1].fine] if pairs and knob.free else [self.plan.method]

    def bias(self, knob: Convergence, method: Method) -> np.ndarray:
        pairs, bias = self.plan.pairs_of(knob), self.biases[knob]
        is_coarse = pairs and knob.value(method) == knob.value(pairs[-1].coarse)
        return bias.coarse if is_coarse else bias.fine

    def reported(self, knob: Convergence, error: np.ndarray) -> np.ndarray:
        """The error of a knob as the user is told it."""
        return np.where(error > self.tol, _FAR_MARGIN, 1) * error if knob.free_truncation else error

    def noise(self, method: Method) -> Noise:
        """From its own runs, unless the plan's method has more."""
        engine = self.trials.engine(method)
        if not engine.sampled or engine.spread() is not None:
            return Noise.least(engine, self.ranges)
        alike = [method, self.plan.method] if method.last_level is method else [method]
        sample = self.trials.results[max(alike, key=self.trials.runs_of)]
        return Noise.of(sample, self.ranges, self.tol, engine.draws)

    def answer(self) -> Result:
        """That of the plan's method if it meets tol, or else the best that can be judged."""
        mixed = [self.plan.method]  # every combination of judged values
        for knob in self.knobs:
            mixed = [
                knob.with_value_of(x, value) for x in mixed for value in self.judged_values(knob)
            ]
        methods = dict.fromkeys(map(self.trials.most_run, [self.plan.method, *mixed]))
        found = {x: self._accuracy(x) for x in methods if x in self.trials.results}
        best = min(found, key=lambda method: found[method].rank)
        return replace(self.trials.results[best], _accuracy=found[best])

    def _accuracy(self, method: Method) -> Accuracy:
        widths = self.ranges.widths
        noise = self.noise(method).error(self.trials.runs_of(method))
        parts = {"sampling": noise, "step": 0 * widths, "truncation": self.round_off}
        for knob in self.knobs:
            error = self.bias(knob, method.last_level) if self.biases[knob].measured else widths
            parts[knob.PART] = parts[knob.PART] + self.reported(knob, error)
        # No error can exceed the range of its observable: neither a part, nor their sum.
        budget = np.minimum(list(parts.values()), widths)
        return Accuracy(self.tol, budget * widths / np.maximum(budget.sum(0), widths).clip(1e-300))


def accuracy_of(answer: Result) -> Accuracy:
    assert answer._accuracy is not None
    return answer._accuracy
