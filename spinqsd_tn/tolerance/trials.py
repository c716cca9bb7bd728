"""The runs of a search. No trajectory is computed twice with the same settings."""

import hashlib
import math
from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property

import numpy as np

from spinqsd_tn.dynamics import costs
from spinqsd_tn.kernels.stopwatch import Stopwatch
from spinqsd_tn.methods import levels
from spinqsd_tn.methods.base import Method
from spinqsd_tn.methods.plan import Plan
from spinqsd_tn.model.problem import Problem
from spinqsd_tn.results import pairs
from spinqsd_tn.results.functions import evaluated
from spinqsd_tn.results.result import Result
from spinqsd_tn.results.sampling import Ranges
from spinqsd_tn.results.spans import Spans
from spinqsd_tn.run.driver import Run
from spinqsd_tn.run.job import Job
from spinqsd_tn.run.options import Options
from spinqsd_tn.tolerance.checkpoint import trials_folder
from spinqsd_tn.tolerance.deadline import Deadline, OutOfTimeError, TooSlowError

MAX_KEPT_NTRAJ = 20_000  # single trajectories are kept up to this number, so that memory stays flat
_PART, _LANES = 0.3, 16  # a run is made in parts: this share of the budget, in multiples of these
_STARTING_PROCESSES = 10  # the cost of starting one process for each device
_STARTING = 2  # steps that take as long as starting a run


class Trials:
    """The trial runs, by their methods, in which every setting is filled in.

    If the search has a checkpoint, so has each run, and a repeated search resumes from those.
    """

    def __init__(self, problem: Problem, options: Options, deadline: Deadline) -> None:
        self.problem, self.options, self.deadline = problem, options, deadline
        self.ranges = Ranges.of(problem)
        self.ensembles: dict[Method, Result] = {}  # full runs made elsewhere, with only their means
        self.results: dict[Method, Result] = {}
        self.unfinished: Result | None = None
        self._jobs: dict[Method, Job] = {}
        self._costs: dict[Method, costs.Cost] = {}

    @cached_property
    def halved(self) -> "Trials":
        """The same runs with every step taken in two. They judge others, and are no answers."""
        return Trials(self.problem, replace(self.options, halved=True), self.deadline)

    def job(self, method: Method) -> Job:
        if method not in self._jobs:
            self._jobs[method] = Job.of(method.resolve(self.problem), self.options)
        return self._jobs[method]

    def plan(self, method: Method) -> Plan:
        return self.job(method).plan

    def ntraj_of(self, method: Method) -> int:
        return self.results[method].ntraj if method in self.results else 0

    def most_run(self, method: Method) -> Method:
        """The method, or a `Multilevel` that ends in it with more trajectories and an error bar."""
        ending = (x for x in self.results if x.last_level == method)
        enough = (x for x in ending if not levels.too_few(x, self.ntraj_of(x)))
        return max([method, *enough], key=self.ntraj_of)

    def price(self, method: Method) -> costs.Cost:
        if method not in self._costs:
            self._costs[method] = price(self.job(method))
        return self._costs[method]

    def cost(self, counts: Mapping[Method, int]) -> float:
        """The cost of the trajectories that are still missing from these counts."""
        missing = {x: self._distinct(x, count) - self.ntraj_of(x) for x, count in counts.items()}
        return sum(self.price(method).of(count) for method, count in missing.items() if count > 0)

    @property
    def spent(self) -> float:
        results = (*self.results.values(), *self.ensembles.values())
        return sum(self.price(result.method).of(result.ntraj) for result in results)

    def difference(self, first: Result, second: Result, blamed: bool = False) -> pairs.Difference:
        """First less second. Where one has diverged: the whole range if `blamed`, and else 0."""
        gap = pairs.difference(first, second)
        diverged = blamed & (pairs.missing_times(first) | pairs.missing_times(second))
        return gap._replace(mean=np.where(diverged, self.ranges.widths, np.nan_to_num(gap.mean)))

    def get(self, method: Method, count: int) -> Result:
        """The result of at least `count` trajectories."""
        count = self._distinct(method, count)
        while (have := self.ntraj_of(method)) < count:
            # In parts, so that a timeout loses few trajectories and the speed is known early.
            fitting = _PART * self.deadline.budget() / self.price(method).each
            end = min(count, have + _LANES * math.ceil(min(fitting, count) / _LANES or 1))
            if have < MAX_KEPT_NTRAJ:  # a part is kept whole, or not at all
                end = min(end, MAX_KEPT_NTRAJ)
            self._extend(method, range(have, end))
        return self.results[method]

    def _distinct(self, method: Method, count: int) -> int:
        return count if self.plan(method).sampled else min(count, 1)

    def _extend(self, method: Method, numbers: range) -> None:
        if self.results and not self.deadline.seconds_left():
            raise OutOfTimeError
        kept = numbers.start < MAX_KEPT_NTRAJ
        options = self.options.pairable(self.problem) if kept else self.options
        key: tuple = method, numbers, len(self.problem.times), options.halved
        key += (self.problem.remainder,) * self.problem.endless
        key += sorted(options.keep), options.bath_spins
        name = hashlib.sha256(repr(key).encode()).hexdigest()
        path = options.checkpoint and trials_folder(options.checkpoint) / f"{name[:16]}.nc"
        pace = self.deadline.seconds(1)
        options = replace(options, checkpoint=path, thrifty=True, gives_up=path is None, pace=pace)
        cost = self.price(method).of(len(numbers))
        if len(options.devices) > 1 and cost < _STARTING_PROCESSES:
            options = replace(options, devices=("cpu",))
        run = Run(self.problem, method, Spans.of(numbers), options)
        began = Stopwatch.working_time()
        result, _ = run.finish(judged=False)
        if not run.cut_short and not run.has_begun:
            self.deadline.note(cost, Stopwatch.working_time() - began)
        if run.cut_short and not run.finished:
            self.unfinished = result
        elif (before := self.results.get(method)) is None:
            self.results[method] = result
        else:
            functions, total = self.problem.observables.functions, before._tally + result._tally
            self.results[method] = replace(before, _tally=evaluated(total, functions, result.times))
        if run.cut_short and run.would_take:
            self.deadline.note_overrun(cost, run.would_take)
            raise TooSlowError
        if run.cut_short:
            raise OutOfTimeError


def price(job: Job) -> costs.Cost:
    return job.plan.cost(len(job.grid) + _STARTING)
