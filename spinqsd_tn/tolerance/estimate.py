"""What the runs so far say about the error of an answer."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from spinqsd_tn.methods.base import Method
from spinqsd_tn.results import pairs
from spinqsd_tn.results.accuracy import Accuracy
from spinqsd_tn.results.result import Result
from spinqsd_tn.results.sampling import FIRST_RUNS, SIGMAS, Noise, runs_against_skew
from spinqsd_tn.run.cautions import round_off
from spinqsd_tn.tolerance.convergence import Convergence, Pair
from spinqsd_tn.tolerance.reference import Distance, Reference
from spinqsd_tn.tolerance.trials import Trials

DEFAULT_TOL = 1e-2
_FAR_MARGIN = 2.0  # a truncation that is beyond tol has not shown its rate, and promises too much
_ALMOST = 0.999  # of tol, up to which a smaller one gets that margin too, so that tol stays met


class Goal(NamedTuple):
    tol: float
    ntraj: int | None = None
    # Whether tol is for the settings that the engine chooses alone. The search then only chooses
    # them, and `ntraj` runs are made afterwards.
    settings_only: bool = False


class Schedule(NamedTuple):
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

    def with_pair(self, pair: Pair, method: Method) -> "Schedule":
        """The schedule for this method, with the pair as the last of its knob."""
        others = (x for x in self.pairs if x._replace(runs=pair.runs) != pair)
        runs = pair.runs if method in (pair.coarse, pair.fine) else min(pair.runs, FIRST_RUNS)
        return Schedule(method, runs, (*others, pair))

    def own_counts(self) -> dict[Method, int]:
        return {self.method: min(self.runs, FIRST_RUNS), self.sampled_by or self.method: self.runs}

    def counts(self) -> dict[Method, int]:
        """How many runs it takes of each method."""
        counts = self.own_counts()
        for pair in self.pairs:
            counts |= {x: max(counts.get(x, 0), pair.runs) for x in (pair.coarse, pair.fine)}
        return counts


class ErrorEstimate:
    """Making one does those runs of the schedule that are missing."""

    def __init__(
        self,
        schedule: Schedule,
        knobs: list[Convergence],
        trials: Trials,
        goal: Goal,
        reference: Reference | None,
    ) -> None:
        self.schedule, self.knobs, self.trials, self.reference = schedule, knobs, trials, reference
        self.goal, self.tol, self.ranges = goal, goal.tol, trials.ranges
        for method, count in schedule.own_counts().items():
            trials.get(method, count)
        self.biases = {knob: knob.bias(schedule.method, schedule.pairs_of(knob)) for knob in knobs}
        self.round_off = round_off(trials.job(schedule.method)) * self.ranges.widths
        self.fixed = self.round_off  # the error that no knob lowers
        self.refuted = 0.0  # the largest error that the knobs' pairs have missed
        if reference is not None and self.complete:
            self._cross_check(reference)

    @property
    def complete(self) -> bool:
        return all(bias.measured for bias in self.biases.values())

    def judged_values(self, knob: Convergence) -> list[Method]:
        """Methods with the values of a knob that may serve. A pair judges both of its own.

        Without tol, none is coarser than the usual one, and a lone state keeps what it has.
        """
        values, sampled = self._paired_values(knob), self.trials.plan(self.schedule.method).sampled
        if self.goal.settings_only and (knob.value(values[-1]) == knob.usual or not sampled):
            return values[-1:]
        return values

    def bias(self, knob: Convergence, method: Method) -> np.ndarray:
        pairs, bias = self.schedule.pairs_of(knob), self.biases[knob]
        is_coarse = pairs and knob.value(method) == knob.value(pairs[-1].coarse)
        return bias.coarse if is_coarse else bias.fine

    def reported(self, knob: Convergence, error: np.ndarray) -> np.ndarray:
        """The error of a knob as the user is told it."""
        return np.where(error > self.tol, _FAR_MARGIN, 1) * error if knob.free_truncation else error

    def noise(self, method: Method) -> Noise:
        """From its own runs, unless the schedule's method has more."""
        if self.goal.settings_only:
            return Noise(0 * self.round_off, 0 * self.round_off)
        plan = self.trials.plan(method)
        if known := Noise.known(plan, self.ranges):
            return known
        alike = [method, self.schedule.method] if method.last_level is method else [method]
        sample = self.trials.results[max(alike, key=self.trials.runs_of)]
        runs = pairs.runs(sample)
        noise = Noise.of(pairs.values(sample), sample.ntraj, self.ranges, plan.draws, runs)
        noise = noise._replace(fewest=max(runs_against_skew(runs, self.tol), FIRST_RUNS))
        if self.reference is None:
            return noise
        distance = self.reference.distance(sample, noise)
        seen = distance.sampling(self._bias(sample.method))
        spread = np.where(seen > distance.noise, seen * sample.ntraj**0.5, noise.spread)
        return noise._replace(spread=spread)

    def answer(self) -> Result:
        """That of the schedule's method if it meets tol, or else the best that can be judged."""
        methods = self._combinations(self.judged_values)
        if self.goal.settings_only and self.trials.plan(self.schedule.method).sampled:
            methods.sort(key=lambda method: self.trials.price(method).each)  # its runs are to come
        found = {x: self._accuracy(x) for x in methods}
        best = min(found, key=lambda method: found[method].rank)
        return replace(self.trials.results[best], _accuracy=found[best])

    def _paired_values(self, knob: Convergence) -> list[Method]:
        pairs = self.schedule.pairs_of(knob)
        return [pairs[-1].coarse, pairs[-1].fine] if pairs and knob.free else [self.schedule.method]

    def _combinations(self, values: Callable[[Convergence], list[Method]]) -> list[Method]:
        """The methods that have been run with these values of the knobs, the schedule's first."""
        mixed = [self.schedule.method]
        for knob in self.knobs:
            mixed = [knob.with_value_of(x, value) for x in mixed for value in values(knob)]
        methods = dict.fromkeys(map(self.trials.most_run, [self.schedule.method, *mixed]))
        return [method for method in methods if method in self.trials.results]

    def _bias(self, method: Method) -> np.ndarray:
        return sum((self.bias(knob, method.last_level) for knob in self.knobs), self.fixed)

    def _distance(self, reference: Reference, method: Method) -> Distance:
        results = self.trials.results[method], self.trials.ensembles.get(method)
        result = max(filter(None, results), key=lambda result: result.ntraj)
        return reference.distance(result, Noise.of(pairs.values(result), result.ntraj, self.ranges))

    def _cross_check(self, reference: Reference) -> None:
        """Against the reference, and where that has not converged, against a larger gauge."""
        for method in self._combinations(self._paired_values):
            self._blame(method, self._distance(reference, method).beyond(self._bias(method)))
        method, unsure = self.schedule.method, reference.margin > self.tol
        gauge, bias = self.trials.plan(method).gauge, self._bias(method)
        truncated = any(x.PART == "truncation" and not x.is_exact(method) for x in self.knobs)
        if truncated and gauge and gauge.larger and unsure.any() and bias.max() <= self.tol:
            runs = max(pair.runs for pair in self.schedule.pairs)
            larger = self.trials.get(method.changed(**{gauge.name: gauge.larger}), runs)
            gap = self.trials.difference(self.trials.get(method, runs), larger)
            distance = Distance(abs(gap.mean) * unsure, 0 * bias, SIGMAS * gap.stderr)
            self._blame(method, distance.beyond(bias))

    def _blame(self, method: Method, error: np.ndarray) -> None:
        """On a truncation if it can be, and on both values of its pair, since they agreed."""
        self.refuted, method = max(self.refuted, error.max()), method.last_level
        suspects = [x for x in self.knobs if x.free and not x.is_exact(method)]
        given = self.trials.plan(method).knobs and not any(x.free_truncation for x in self.knobs)
        if given or not suspects:
            self.fixed = self.fixed + error
            return
        knob = max(suspects, key=lambda knob: knob.free_truncation)
        bias, exact = self.biases[knob], knob.is_exact(self._paired_values(knob)[-1])
        fine = bias.fine + error * (not exact)
        self.biases[knob] = bias._replace(coarse=bias.coarse + error, fine=fine)

    def _accuracy(self, method: Method) -> Accuracy:
        widths, result = self.ranges.widths, self.trials.results[method]
        parts = {"step": 0 * widths, "truncation": self.fixed}
        for knob in self.knobs:
            error = self.bias(knob, method.last_level) if self.biases[knob].measured else widths
            parts[knob.PART] = parts[knob.PART] + self.reported(knob, error)
        if not self.trials.plan(method).sampled:  # it lacks the margin that noise gives
            room = np.maximum(_ALMOST * self.tol - sum(parts.values()), 0)
            chosen = sum(self.bias(x, method.last_level) for x in self.knobs if x.free_truncation)
            parts["truncation"] = parts["truncation"] + np.minimum((_FAR_MARGIN - 1) * chosen, room)
        biases = np.minimum(list(parts.values()), widths)
        biases[1] = np.where(pairs.void(result), widths, biases[1])
        if self.reference is not None:  # which measures their sum, also where runs are chaotic
            most = self._distance(self.reference, method).largest_bias + self.round_off
            biases *= np.minimum(most / biases.sum(0).clip(1e-300), 1)
        # No error can exceed the range of its observable: neither a part, nor their sum.
        budget = np.array([np.minimum(self.noise(method).error(result.ntraj), widths), *biases])
        return Accuracy(self.tol, budget * widths / np.maximum(budget.sum(0), widths).clip(1e-300))


def accuracy_of(answer: Result) -> Accuracy:
    assert answer._accuracy is not None
    return answer._accuracy
