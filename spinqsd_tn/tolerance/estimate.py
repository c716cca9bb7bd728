"""What the runs so far say about the error of an answer."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from spinqsd_tn.methods.base import Method
from spinqsd_tn.results import pairs
from spinqsd_tn.results.accuracy import Accuracy
from spinqsd_tn.results.result import Result
from spinqsd_tn.results.sampling import FIRST_NTRAJ, SIGMAS, Noise, ntraj_against_skew
from spinqsd_tn.run.cautions import round_off
from spinqsd_tn.tolerance.convergence import Convergence, Pair
from spinqsd_tn.tolerance.reference import Distance, Reference, allowance
from spinqsd_tn.tolerance.trials import Trials

DEFAULT_TOL = 1e-2  # 1 % of the range of a probability, which is about what a plot shows
_FAR_MARGIN = 2.0  # on a truncation error above tol, which an unfinished search underestimates
_STILL_TO_CLOSE = 1.5  # times the last change, if each doubling leaves 0.6 of an error
_ALMOST = 0.999  # of tol. A smaller error gets that margin only up to here, so that tol stays met


class Goal(NamedTuple):
    """What a search is for.

    With the user's `tol`, it judges every setting and computes the trajectories of the answer.
    Without, it `only_chooses_settings`: `tol` is then the error that the open settings may cause,
    and the caller computes the `ntraj` trajectories afterwards.
    """

    tol: float
    ntraj: int | None = None
    only_chooses_settings: bool = False


class TrialSchedule(NamedTuple):
    """The runs behind an answer.

    The errors of two knobs hardly depend on each other. So each is judged by its last pair, which
    has the method's value of that knob, and whatever was current for the others.
    """

    method: Method
    ntraj: int
    pairs: tuple[Pair, ...] = ()
    sampled_by: Method | None = None  # a `Multilevel` that samples in the method's place

    def pairs_of(self, knob: Convergence) -> list[Pair]:
        return [pair for pair in self.pairs if pair.knob == knob.name]

    def with_pair(self, pair: Pair, method: Method) -> "TrialSchedule":
        """The schedule for this method, with the pair as the last of its knob."""
        others = (x for x in self.pairs if x._replace(ntraj=pair.ntraj) != pair)
        ntraj = pair.ntraj if method in (pair.coarse, pair.fine) else min(pair.ntraj, FIRST_NTRAJ)
        return TrialSchedule(method, ntraj, (*others, pair))

    def without_pairs(self, name: str) -> "TrialSchedule":
        """The schedule in which this knob is to be judged anew."""
        return self._replace(pairs=tuple(x for x in self.pairs if x.knob != name))

    def answer_counts(self) -> dict[Method, int]:
        """The trajectories that the answer needs of each method, without the pairs."""
        trial_ntraj = min(self.ntraj, FIRST_NTRAJ)
        return {self.method: trial_ntraj, self.sampled_by or self.method: self.ntraj}

    def counts(self) -> dict[Method, int]:
        """The trajectories that it needs of each method."""
        counts = self.answer_counts()
        for pair in self.pairs:
            counts |= {x: max(counts.get(x, 0), pair.ntraj) for x in (pair.coarse, pair.fine)}
        return counts


class ErrorEstimate:
    """The error of each knob. Creating it makes the schedule's missing runs."""

    def __init__(
        self,
        schedule: TrialSchedule,
        knobs: list[Convergence],
        trials: Trials,
        goal: Goal,
        reference: Reference | None,
        known: np.ndarray | float = 0.0,
    ) -> None:
        """An error that is `known` was measured elsewhere, and none of the `knobs` lowers it."""
        self.schedule, self.knobs, self.trials, self.reference = schedule, knobs, trials, reference
        self.goal, self.tol, self.ranges = goal, goal.tol, trials.ranges
        for method, count in schedule.answer_counts().items():
            trials.get(method, count)
        self.biases = {knob: knob.bias(schedule.method, schedule.pairs_of(knob)) for knob in knobs}
        self.round_off = round_off(trials.job(schedule.method)) * self.ranges.widths
        self.fixed = self.round_off + known  # the error that no knob lowers
        self.refuted = 0.0  # the largest error that the knobs' pairs have missed
        if reference is not None and self.complete:
            self._cross_check(reference)

    @property
    def complete(self) -> bool:
        return all(bias.measured for bias in self.biases.values())

    def judged_values(self, knob: Convergence) -> list[Method]:
        """Methods with the values of a knob that the answer may have: both of its last pair.

        Without tol, the coarse one is left out if it is below the usual value, or if nothing is
        sampled, since the finer run is then complete already.
        """
        values, sampled = self._paired_values(knob), self.trials.plan(self.schedule.method).sampled
        at_usual = knob.value(values[-1]) == knob.usual
        if self.goal.only_chooses_settings and (at_usual or not sampled):
            return values[-1:]
        return values

    def bias(self, knob: Convergence, method: Method) -> np.ndarray:
        pairs, bias = self.schedule.pairs_of(knob), self.biases[knob]
        is_coarse = pairs and knob.value(method) == knob.value(pairs[-1].coarse)
        return (bias.coarse if is_coarse else bias.fine) * self.growth(knob, method)

    def growth(self, knob: Convergence, method: Method, further: float = 1) -> float:
        """The factor on a knob's error at the method's step, made `further` times shorter."""
        if not (knob.grows and (pairs := self.schedule.pairs_of(knob))):
            return 1.0
        steps, judged = (len(self.trials.job(x).grid) for x in (method, pairs[-1].fine))
        return max(steps * further / max(judged, 1), 1.0)

    def reported(self, knob: Convergence, error: np.ndarray) -> np.ndarray:
        """The error of a knob as the user is told it."""
        return np.where(error > self.tol, _FAR_MARGIN, 1) * error if knob.free_truncation else error

    def noise(self, method: Method) -> Noise:
        """The sampling error, from its trajectories, or the schedule's if those are more."""
        if self.goal.only_chooses_settings:
            return Noise(0 * self.round_off, 0 * self.round_off)
        plan = self.trials.plan(method)
        if known := Noise.known(plan, self.ranges):
            return known
        alike = [method, self.schedule.method] if method.last_level is method else [method]
        sample = self.trials.results[max(alike, key=self.trials.ntraj_of)]
        kept = pairs.trajectories(sample)
        noise = Noise.of(pairs.values(sample), sample.ntraj, self.ranges, plan.draws, kept)
        noise = noise._replace(fewest=max(ntraj_against_skew(kept, self.tol), FIRST_NTRAJ))
        if self.reference is None:
            return noise
        distance = self.reference.distance(sample, noise)
        seen = distance.sampling(self._bias(sample.method))
        spread = np.where(seen > distance.noise, seen * sample.ntraj**0.5, noise.spread)
        return noise._replace(spread=spread)

    def answer(self) -> Result:
        """The first result that meets tol, or else the most accurate one whose error is known."""
        methods = self._combinations(self.judged_values)
        if self.goal.only_chooses_settings and self.trials.plan(self.schedule.method).sampled:
            # The trajectories are still to be computed, so the cheapest settings come first.
            methods.sort(key=lambda method: self.trials.price(method).each)
        accuracies = {x: self._accuracy(x) for x in methods}
        best = min(accuracies, key=lambda method: accuracies[method].rank)
        return replace(self.trials.results[best], _accuracy=accuracies[best])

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
        """Compare with the reference, and where that has not converged, with a larger gauge."""
        for method in self._combinations(self._paired_values):
            self._blame(method, self._distance(reference, method).beyond(self._bias(method)))
        method, unsure = self.schedule.method, reference.margin > self.tol
        gauge, bias = self.trials.plan(method).gauge, self._bias(method)
        truncated = any(x.PART == "truncation" and not x.is_exact(method) for x in self.knobs)
        if truncated and gauge and gauge.larger and unsure.any() and bias.max() <= self.tol:
            larger = method.changed(**{gauge.name: gauge.larger})
            self._blame(method, self._beyond_a_larger_gauge(method, larger, unsure))

    def _beyond_a_larger_gauge(
        self, method: Method, larger: Method, unsure: np.ndarray
    ) -> np.ndarray:
        """The difference from it that its own truncation, which is worse, does not explain.

        That is what its weights suggest, and then as much as refining it brings the two closer.
        """
        most, bias = max(pair.ntraj for pair in self.schedule.pairs), self._bias(method)
        ntraj, knob = min(FIRST_NTRAJ, most), self.trials.plan(larger).knobs[0]
        each, have = self.trials.price(larger).each, self.trials.ntraj_of(larger)
        in_time = have + allowance(self.trials.deadline.budget()) / each
        affordable = min(allowance(self.trials.spent) / each, in_time)
        while ntraj < most and min(3 * ntraj, most) <= affordable:
            ntraj = min(3 * ntraj, most)
        gap = self._gap(method, larger, ntraj)
        margin = sum((x.bias(larger, []).fine for x in self.knobs if x.name == knob.name), 0 * bias)
        distance = Distance(abs(gap.mean) * unsure, margin, SIGMAS * gap.stderr)
        if distance.beyond(bias).any() and (coarser := knob.scaled(0.5)):
            closing = abs(self._gap(method, coarser.method, ntraj).mean) - abs(gap.mean)
            distance = distance._replace(margin=margin + _STILL_TO_CLOSE * closing.clip(0))
        return distance.beyond(bias)

    def _gap(self, first: Method, second: Method, ntraj: int) -> pairs.Difference:
        return self.trials.difference(self.trials.get(first, ntraj), self.trials.get(second, ntraj))

    def _blame(self, method: Method, error: np.ndarray) -> None:
        """Add an error that the pairs missed to a free knob, by preference a truncation.

        Both values of its pair get it, since they agreed. If no knob can lower it, it is `fixed`.
        """
        self.refuted, method = max(self.refuted, error.max()), method.last_level
        # An error that a shorter step has not removed is not the step's. It may be bad luck in the
        # first trajectories, and more of those will tell.
        cleared = [x for x in self.knobs if x.PART == "step" and self.schedule.pairs_of(x)[1:]]
        suspects = [x for x in self.knobs if x.free and not x.is_exact(method) and x not in cleared]
        truncates = bool(self.trials.plan(method).knobs)
        if not suspects or (truncates and not any(x.free_truncation for x in self.knobs)):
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
        biases[1] = np.where(pairs.missing_times(result), widths, biases[1])
        if self.reference is not None:  # it bounds their sum, even where trajectories are chaotic
            most = self._distance(self.reference, method).largest_bias + self.round_off
            biases *= np.minimum(most / biases.sum(0).clip(1e-300), 1)
        # No error can exceed the range of its observable: neither a part, nor their sum.
        budget = np.array([np.minimum(self.noise(method).error(result.ntraj), widths), *biases])
        return Accuracy(self.tol, budget * widths / np.maximum(budget.sum(0), widths).clip(1e-300))


def accuracy_of(answer: Result) -> Accuracy:
    assert answer._accuracy is not None
    return answer._accuracy
