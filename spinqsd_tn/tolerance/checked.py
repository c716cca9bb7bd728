"""Solving without `tol`: a search chooses the open settings, and then the run is made."""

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
from spinqsd_tn.run.cautions import TimeoutCaution, of_the_method, round_off
from spinqsd_tn.run.driver import Outcome, Run
from spinqsd_tn.run.options import Options
from spinqsd_tn.tolerance.checkpoint import Checkpoint, remove_trials, removing_trials_on_failure
from spinqsd_tn.tolerance.controller import settings_of
from spinqsd_tn.tolerance.deadline import Deadline
from spinqsd_tn.tolerance.early_times import padded
from spinqsd_tn.tolerance.estimate import DEFAULT_TOL, Goal, accuracy_of
from spinqsd_tn.tolerance.reference import Reference
from spinqsd_tn.tolerance.refine import BestResult
from spinqsd_tn.tolerance.search import OUT_OF_TIME, Search, reference_for
from spinqsd_tn.tolerance.trials import price

_OF_THE_RANGE = 1e-4, 1e-2  # limits on the allowed error, so that it suits observables in any unit
FOR_CHECKS = 0.5  # of a timeout. The other half is for the trajectories that were asked for
STORED = "its settings are those of the checkpoint"


def checked(run: Run, requested: Method, is_shard: bool) -> Callable[[], Outcome]:
    """A function that checks the settings that `requested` leaves open, and finishes the run."""
    if run.has_begun:
        return partial(resume, run)
    if has_choices(requested, run.job.plan):
        return SettingsCheck(run, requested, is_shard).finish
    report(run, unavoidable_error(requested, run))
    return run.finish


def has_choices(requested: Method, plan: Plan) -> bool:
    """Whether the user left open a setting that may cause an error."""
    return _leaves_open(requested, settings_of(levels.last_plan(plan)))


def _leaves_open(method: Method, names: Iterable[str]) -> bool:
    """Whether any of these settings is None. A name that is no setting does not count."""
    return any(getattr(method.last_level, name, False) is None for name in names)


def unavoidable_error(requested: Method, run: Run) -> Accuracy | None:
    """The error of round-off, or None if the user gave every setting."""
    job, plan = run.job, levels.last_plan(run.job.plan)
    if not _leaves_open(requested, ["dt", *(knob.name for knob in plan.knobs)]):
        return None
    shares, widths = [0, 0, min(round_off(job), 1)], Ranges.of(job.problem).widths
    return Accuracy(math.inf, np.multiply.outer(shares, widths), (*settings_of(plan),))


def report(run: Run, settings: Accuracy | None, reference: Reference | None = None) -> None:
    """Make the run's results state this error of the settings, plus their sampling error."""
    if settings is not None:
        reference = reference or Reference(Ranges.of(run.job.problem))
        settings = replace(settings, tol=math.inf, prior=Prior.of(run.job.plan, reference.ranges))
        run.accuracy_of = partial(_with_sampling, settings, reference)


def resume(run: Run) -> Outcome:
    """Finish a run with the settings of its checkpoint, and state their error if it is known."""
    job, settings = run.job, run.start.accuracy
    if settings is None:
        return run.finish()
    report(run, settings)
    working, options = bool(run.numbers - run.start.tally.numbers), run.options
    result, warnings = run.finish()
    if working and not run.cut_short and levels.last_plan(job.plan).cross_checked:
        unsaved = replace(options, checkpoint=None)
        reference = reference_for(job.problem, _allowed(job.problem), unsaved)
        reference.refine(price(job).of(len(run.numbers)), Deadline(options.deadline).budget())
        report(run, settings, reference)
        result = run.result_of(result._tally)
        if options.checkpoint:
            result.save(options.checkpoint)
    if not settings.has_tol:  # the trial runs of a search with a tol may still be needed
        remove_trials(options.checkpoint)
    return result, warnings + too_coarse(result, job.problem, STORED)


class SettingsCheck:
    """The search for the open settings of a run, and then the run itself.

    All shards must choose alike, so a shard looks neither at its `ntraj` nor at the clock.
    """

    def __init__(self, run: Run, requested: Method, is_shard: bool) -> None:
        self.problem, self.requested, self.numbers = run.job.problem, requested, run.numbers
        self._options, self._is_shard, self._sampled = run.options, is_shard, run.job.sampled
        self._best = BestResult(None, None)

    def choose(self, options: Options) -> Result:
        """The trial at the best settings, with their error."""
        self._patient = self._is_shard or options.checkpoint is not None
        end, methods = options.deadline, Candidates([self.requested.last_level])
        if self._sampled and not self._patient:
            end = time.time() + FOR_CHECKS * (end - time.time())
        ntraj = len(self.numbers) if self._sampled and not self._is_shard else None
        goal = Goal(_allowed(self.problem), ntraj, only_chooses_settings=True)
        self.search = Search(self.problem, methods, goal, options, Deadline(end, self._patient))
        return self._searched()

    @property
    def reference(self) -> Reference | None:
        """The search's reference, or None if the search fell back on the early times."""
        return self.search.reference if self.search.problem is self.problem else None

    @property
    def postponed(self) -> bool:
        """Whether the timeout stopped a choice that the next call is to finish."""
        return self._patient and self.search.reason == OUT_OF_TIME and not self._best.final

    def finish(self) -> Outcome:
        method = self.requested
        checkpoint = Checkpoint(self.problem, method, method, math.inf, self._options)
        self._options = checkpoint.options
        with removing_trials_on_failure(self._options.checkpoint):
            trial = self.choose(self._options)
            if self.postponed and self._sampled:  # its trials may serve the next call
                run = self._run(trial, None)
                run.options = replace(run.options, checkpoint=None, deadline=0)
                return run.finish()
            if self.search.reason == OUT_OF_TIME and not self._best.final and not self._sampled:
                return self._unfinished(trial)
            result, warnings = self._full_run(trial, checkpoint)
        remove_trials(self._options.checkpoint)
        return result, warnings + too_coarse(result, self.problem, self.search.reason)

    def _searched(self) -> Result:
        for controller, answer, final in () if self._best.final else self.search.answers():
            self._best.offer(controller, padded(answer, self.problem), final)
        return self._best.result

    def _full_run(self, trial: Result, checkpoint: Checkpoint) -> Outcome:
        """Compute all trajectories. If they refute the trial's error, the search goes on."""
        done: dict[Method, tuple[Run, Outcome]] = {}
        while trial.method not in done:
            run = self._run(trial, checkpoint)
            done[trial.method] = run, (outcome := run.finish())
            if run.cut_short or self.reference is None:
                return outcome
            if (controller := self._best.source) and levels.last_plan(run.job.plan).cross_checked:
                rechecked = self.search.rechecked(controller, outcome[0])
                if not self._is_shard:
                    self._best.offer(controller, *rechecked)
                    trial = self._searched()
        run, (result, warnings) = done[trial.method]
        report(run, accuracy_of(trial), self.reference)
        result = run.result_of(result._tally)
        checkpoint.save(result)
        return result, warnings

    def _run(self, trial: Result, checkpoint: Checkpoint | None) -> Run:
        """A run at the trial's settings. With a checkpoint, it reuses the trial's trajectories."""
        method, options, start = levels.ending_in(self.requested, trial.method), self._options, None
        reusable = not trial._tally.numbers - self.numbers and method == trial.method
        if checkpoint and self.reference and reusable:
            start = pairs.without_pairing(trial, options.keep)._contents()
        run = Run(self.problem, method, self.numbers, replace(options, checkpoint=None), start)
        run.options = options
        report(run, accuracy_of(trial), self.reference)
        if checkpoint is not None:
            checkpoint.save(run.result_of(run.start.tally))
        return run

    def _unfinished(self, trial: Result) -> Outcome:
        """The best trial so far, where the timeout stopped a method that samples nothing."""
        result = pairs.without_pairing(trial, self._options.keep)
        result = replace(result, _accuracy=replace(accuracy_of(trial), tol=math.inf))
        plan = trial.method.resolve(self.problem)
        warnings = of_the_method(plan, result) + continuum.cautions(self.problem)
        if (missing := pairs.missing_times(result)).any() and not warnings:
            t = result.times[missing.argmax()]
            text = f"The timeout came first: from t = {t:g} on, all is NaN."
            return result, [TimeoutCaution(text)]
        return result, too_coarse(result, self.problem, OUT_OF_TIME) + warnings


def _allowed(problem: Problem) -> float:
    width = Ranges.of(problem).widths.max() or 1.0
    return float(np.clip(DEFAULT_TOL, *np.multiply(_OF_THE_RANGE, width)))


def _with_sampling(settings: Accuracy, reference: Reference, result: Result) -> Accuracy:
    """The settings' error plus that of sampling, and any more that the reference shows."""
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
    return [TimeoutCaution(text) if reason == OUT_OF_TIME else text]
