"""A method with no `tol`: a search checks the settings left open, and then the runs are made."""

import math
import time
from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import partial

import numpy as np

from spinqsd_tn.methods import levels
from spinqsd_tn.methods.base import Method
from spinqsd_tn.methods.catalogue import Candidates
from spinqsd_tn.methods.plan import Plan
from spinqsd_tn.model import continuum
from spinqsd_tn.model.problem import Problem
from spinqsd_tn.results import pairs
from spinqsd_tn.results.accuracy import Accuracy
from spinqsd_tn.results.result import Result
from spinqsd_tn.results.sampling import Prior, Ranges
from spinqsd_tn.run.cautions import TimeoutDoubt, of_the_method, round_off
from spinqsd_tn.run.driver import Run
from spinqsd_tn.run.options import Options
from spinqsd_tn.tolerance.checkpoint import Checkpoint, remove_trials
from spinqsd_tn.tolerance.controller import settings_of
from spinqsd_tn.tolerance.deadline import Deadline
from spinqsd_tn.tolerance.early_times import padded
from spinqsd_tn.tolerance.estimate import DEFAULT_TOL, Goal, accuracy_of
from spinqsd_tn.tolerance.reference import Reference
from spinqsd_tn.tolerance.refine import BestResult
from spinqsd_tn.tolerance.search import OUT_OF_TIME, Search, reference_for
from spinqsd_tn.tolerance.trials import price

_OF_THE_RANGE = 1e-4, 1e-2  # the limits of the allowed error, for observables in any unit
FOR_CHECKS = 0.5  # of a timeout, if the runs are still to come
STORED = "its settings are those of the checkpoint"

Outcome = tuple[Result, list[str]]  # with the reasons to doubt it


def checked(run: Run, given: Method, share: bool) -> Callable[[], Outcome]:
    """The work of a run that was made for the `given` method, with all its checks."""
    if run.has_begun:
        return partial(resume, run)
    if has_choices(given, run.job.plan):
        return Checks(run, given, share).finish
    report(run, unavoidable_error(given, run))
    return run.finish


def has_choices(given: Method, plan: Plan) -> bool:
    """Whether the engine chose a setting that may cause an error."""
    return _leaves_open(given, settings_of(levels.last_plan(plan)))


def _leaves_open(given: Method, names: Iterable[str]) -> bool:
    """A truncation that no setting stands for is not open."""
    return any(getattr(given.last_level, name, False) is None for name in names)


def unavoidable_error(given: Method, run: Run) -> Accuracy | None:
    """That of round-off, unless the user gave every setting."""
    job, plan = run.job, levels.last_plan(run.job.plan)
    if not _leaves_open(given, ["dt", *(knob.name for knob in plan.knobs)]):
        return None
    shares, widths = [0, 0, min(round_off(job), 1)], Ranges.of(job.problem).widths
    return Accuracy(math.inf, np.multiply.outer(shares, widths), (*settings_of(plan),))


def report(run: Run, settings: Accuracy | None, reference: Reference | None = None) -> None:
    """Have its results state this error of its settings, with that of sampling."""
    if settings is not None:
        reference = reference or Reference(Ranges.of(run.job.problem))
        settings = replace(settings, tol=math.inf, prior=Prior.of(run.job.plan, reference.ranges))
        run.accuracy_of = partial(_with_sampling, settings, reference)


def resume(run: Run) -> Outcome:
    """With the settings of its checkpoint, and their error if that is known."""
    job, settings = run.job, run.start.accuracy
    if settings is None:
        return run.finish()
    report(run, settings)
    working, options = bool(run.numbers - run.start.tally.numbers), run.options
    result, doubts = run.finish()
    if working and not run.cut_short and levels.last_plan(job.plan).cross_checked:
        unsaved = replace(options, checkpoint=None)
        reference = reference_for(job.problem, _allowed(job.problem), unsaved)
        reference.refine(price(job).of(len(run.numbers)), Deadline(options.deadline).budget())
        report(run, settings, reference)
        result = run.result_of(result._tally)
        if options.checkpoint:
            result.save(options.checkpoint)
    if not settings.has_tol:  # or else they belong to a search that may go on
        remove_trials(options.checkpoint)
    return result, doubts + too_coarse(result, job.problem, STORED)


class Checks:
    """The search for the settings of a run. A `share` of a job must choose as the others do, so it
    looks neither at the number of its runs nor at the clock.
    """

    def __init__(self, run: Run, given: Method, share: bool) -> None:
        self.problem, self.given, self.numbers = run.job.problem, given, run.numbers
        self._options, self._share, self._sampled = run.options, share, run.job.sampled
        self._best = BestResult(None, None)

    def choose(self, options: Options) -> Result:
        """The trial at the best settings, with their error."""
        self._patient = self._share or options.checkpoint is not None
        end, given = options.deadline, self.given.last_level
        if self._sampled and not self._patient:
            end = time.time() + FOR_CHECKS * (end - time.time())
        ntraj = len(self.numbers) if self._sampled and not self._share else None
        goal, deadline = Goal(_allowed(self.problem), ntraj, True), Deadline(end, self._patient)
        self.search = Search(self.problem, Candidates([given]), goal, options, deadline)
        return self._searched()

    @property
    def reference(self) -> Reference | None:
        """Unless the search has the early times alone."""
        return self.search.reference if self.search.problem is self.problem else None

    @property
    def postponed(self) -> bool:
        """Whether the timeout came before a choice that may not be hurried."""
        return self._patient and self.search.reason == OUT_OF_TIME and not self._best.final

    def finish(self) -> Outcome:
        checkpoint = Checkpoint(self.problem, self.given, self.given, math.inf, self._options)
        self._options = checkpoint.options
        try:
            trial = self.choose(self._options)
            if self.postponed and self._sampled:  # its trials may serve the next call
                run = self._run(trial, None)
                run.options = replace(run.options, checkpoint=None, deadline=0)
                return run.finish()
            if self.search.reason == OUT_OF_TIME and not self._best.final and not self._sampled:
                return self._unfinished(trial)
            result, doubts = self._ensembles(trial, checkpoint)
        except (ValueError, MemoryError, FloatingPointError):  # the same call would fail again
            remove_trials(self._options.checkpoint)
            raise
        remove_trials(self._options.checkpoint)
        return result, doubts + too_coarse(result, self.problem, self.search.reason)

    def _searched(self) -> Result:
        for controller, answer, final in () if self._best.final else self.search.answers():
            self._best.offer(controller, padded(answer, self.problem), final)
        return self._best.result

    def _ensembles(self, trial: Result, checkpoint: Checkpoint) -> Outcome:
        """The many runs may refute what the few have shown. The search then goes on."""
        done: dict[Method, tuple[Run, Outcome]] = {}
        while trial.method not in done:
            run = self._run(trial, checkpoint)
            done[trial.method] = run, (outcome := run.finish())
            if run.cut_short or self.reference is None:
                return outcome
            if (controller := self._best.source) and levels.last_plan(run.job.plan).cross_checked:
                rechecked = self.search.rechecked(controller, outcome[0])
                if not self._share:
                    self._best.offer(controller, *rechecked)
                    trial = self._searched()
        run, (result, doubts) = done[trial.method]
        report(run, accuracy_of(trial), self.reference)
        result = run.result_of(result._tally)
        checkpoint.save(result)
        return result, doubts

    def _run(self, trial: Result, checkpoint: Checkpoint | None) -> Run:
        """With a checkpoint, it takes over its file, and the trial's runs if they are its own."""
        method, options, start = levels.ending_in(self.given, trial.method), self._options, None
        among = not trial._tally.numbers - self.numbers and method == trial.method
        if checkpoint and self.reference and among:
            start = pairs.without_pairing(trial, options.keep)._contents()
        run = Run(self.problem, method, self.numbers, replace(options, checkpoint=None), start)
        run.options = options
        report(run, accuracy_of(trial), self.reference)
        if checkpoint is not None:
            checkpoint.save(run.result_of(run.start.tally))
        return run

    def _unfinished(self, trial: Result) -> Outcome:
        """The best trial of a lone state."""
        result = pairs.without_pairing(trial, self._options.keep)
        result = replace(result, _accuracy=replace(accuracy_of(trial), tol=math.inf))
        plan = trial.method.resolve(self.problem)
        doubts = of_the_method(plan, result) + continuum.doubts(self.problem)
        if (missing := pairs.void(result)).any() and not doubts:
            t = result.times[missing.argmax()]
            return result, [TimeoutDoubt(f"The timeout came first: from t = {t:g} on, all is NaN.")]
        return result, too_coarse(result, self.problem, OUT_OF_TIME) + doubts


def _allowed(problem: Problem) -> float:
    width = Ranges.of(problem).widths.max() or 1.0
    return float(np.clip(DEFAULT_TOL, *np.multiply(_OF_THE_RANGE, width)))


def _with_sampling(settings: Accuracy, reference: Reference, result: Result) -> Accuracy:
    """The error of the settings, that of these runs, and whatever more the reference shows."""
    assert settings.prior is not None
    values, budget = pairs.values(result), settings.budget.copy()
    distance = reference.distance(result, settings.prior.noise(values, result.ntraj))
    room = np.maximum(settings.prior.widths - settings.bias, 0)
    budget[2] += np.minimum(distance.beyond(settings.bias), room)
    settings = replace(settings, budget=budget)
    return settings.with_sampling(distance.sampling(settings.bias), values[0])


def too_coarse(result: Result, problem: Problem, reason: str) -> list[str]:
    accuracy = accuracy_of(result).of_values(result.states)
    allowed = max(_allowed(problem), accuracy.largest["sampling"])
    if accuracy.bias.max() <= allowed:
        return []
    text = (
        f"{result.method} may be off by {accuracy.bias.max():.2g}, and not {allowed:.2g} at most, "
        f"because {reason}. It is limited by {accuracy.limiting}."
    )
    return [TimeoutDoubt(text) if reason == OUT_OF_TIME else text]
