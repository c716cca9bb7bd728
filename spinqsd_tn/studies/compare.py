"""Several methods on the same labels: the convergence study and the cross-check."""

import contextlib
import hashlib
import math
import time
from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path
from typing import Any

from spinqsd_tn.kernels.stopwatch import Stopwatch
from spinqsd_tn.methods import levels
from spinqsd_tn.methods.base import Method, follows_labels, paired_with
from spinqsd_tn.model.model import Model
from spinqsd_tn.model.problem import Problem
from spinqsd_tn.results.accuracy import Accuracy
from spinqsd_tn.results.comparison import storage
from spinqsd_tn.results.comparison.comparison import Comparison
from spinqsd_tn.results.comparison.entry import MethodEntry, mismatch, shared_record
from spinqsd_tn.results.spans import Spans
from spinqsd_tn.run.driver import Run, other_run
from spinqsd_tn.run.memory import check_size
from spinqsd_tn.run.options import Options, trajectory_numbers
from spinqsd_tn.studies.solve import check_method, warn
from spinqsd_tn.tolerance import checked
from spinqsd_tn.tolerance.checkpoint import trials_folder


def compare(
    model: Model,
    state: Any,
    tlist: Any,
    e_ops: Any = None,
    *,
    methods: Iterable[Method],
    ntraj: int | range | None = None,
    **options: Any,
) -> Comparison:
    """Run every method on the same labels, and set each against the last.

    If one method needs trajectories, those whose `readout` was not given follow them too. Only
    the last method's warnings are raised; the table shows the others. The keywords are those of
    `solve`, without `tol`. Open settings are chosen as they are there, and methods of one kind
    share their step. `timeout` is shared out among the methods. With a `checkpoint`, a call with
    more trajectories or other methods computes only what the file lacks.

    >>> import spinqsd_tn as sq
    >>> model = sq.Model(0.5 * sq.sigmax(), [sq.sigmaz(), 0, 0], sq.SpinBath([0.3, 0.4], [1, 2]))
    >>> methods = [sq.Hierarchy(1, dt=0.05), sq.Hierarchy(2, dt=0.05), sq.Exact()]
    >>> study = compare(model, [1, 0], [0, 1, 2], [sq.sigmaz()], methods=methods, ntraj=8, seed=1)
    >>> (study.trajectory_error < 1e-5).tolist()
    [False, True, True]
    """
    problem = Problem.parse(model, state, tlist, e_ops).spin_by_spin()
    settings = Options.among(options, "compare", without=())
    given = list(methods) if isinstance(methods, Iterable) else []
    if not given:
        raise ValueError(f"methods must list one method or more, not {methods!r}.")
    for k, method in enumerate(given):
        check_method(method, f"methods[{k}]")
    study = _Study(problem, given, trajectory_numbers(ntraj, settings), settings)
    study.choose(is_shard=isinstance(ntraj, range))
    for k in range(len(given)):
        study.run(k)
    outcomes = zip(study.runs, study.entries, strict=True)
    cut = [entry.warnings[0] for run, entry in outcomes if run.cut_short]
    if not cut:
        study.tidy()
    warn([*cut, *study.entries[-1].warnings])
    return Comparison(study.entries, settings.keep)


class _Study:
    """The work of `compare`. Creating it checks the input.

    The checkpoint also keeps the methods of earlier calls. A folder beside it holds each method's
    run until that has finished.
    """

    def __init__(
        self, problem: Problem, given: list[Method], numbers: Spans | None, options: Options
    ) -> None:
        check_size(problem)
        self.options, path = options, options.checkpoint
        self.stored, keep = storage.read(path) if path and path.exists() else ([], options.keep)
        if self.stored and not options.seed_given:
            options = replace(options, seed=shared_record(self.stored).seed)
        self.problem, self.given, self.numbers = problem, given, numbers
        self._each = replace(options.pairable(problem), seed_given=True, checkpoint=None)
        self._methods = _on_one_readout(given, problem)
        self._usual = [method.resolve(problem).method for method in self._methods]
        self._before = list(map(self._stored_as_given, given, self._usual))
        self._reasons: dict[int, str] = {}  # why each method's search ended
        self._postponed: set[int] = set()  # the methods whose settings the next call is to choose
        self.runs: list[Run] = []
        for before, usual in zip(self._before, self._usual, strict=True):
            if before:
                self.runs.append(self._run(before.result.method, before))
            else:
                self.runs.append(Run(problem, usual, numbers, self._each))
        same_keep = keep == self.options.keep
        if self.stored and (argument := mismatch(self.stored, self._entries(), same_keep)):
            raise other_run(path, argument)

    def tidy(self) -> None:
        """Remove the trial runs, but not the unfinished runs of an earlier call's methods."""
        if (path := self.options.checkpoint) is None or not trials_folder(path).exists():
            return
        kept = {self._part(entry.result.method) for entry in self.stored}
        for file in set(trials_folder(path).iterdir()) - kept:
            file.unlink()
        with contextlib.suppress(OSError):
            trials_folder(path).rmdir()

    def choose(self, is_shard: bool) -> None:
        """Choose the open settings, last method first, since the others take its step and gauge."""
        end = time.time() + checked.FOR_CHECKS * (self.options.deadline - time.time())
        leaders: dict[tuple[type, float | None], Run] = {}  # by kind and usual step
        for k, method in reversed(list(enumerate(self._methods))):
            kind, open_step = (type(method), self._usual[k].dt), method.last_level.dt is None
            if self._before[k] is None:
                options = replace(self._each, checkpoint=self.options.checkpoint)
                if not is_shard and options.checkpoint is None:  # or else nothing may hurry them
                    options = replace(options, deadline=time.time() + (end - time.time()) / (k + 1))
                self._choose(k, leaders.get(kind) if open_step else None, options, is_shard)
            if open_step:
                leaders.setdefault(kind, self.runs[k])
        self.entries = self._entries()

    def _choose(self, k: int, leader: Run | None, options: Options, is_shard: bool) -> None:
        """Choose the settings of method k. With a `leader`, it takes that step and its error."""
        method, usual = self._methods[k], self.runs[k]
        settings, reference = checked.unavoidable_error(method, usual), None
        if leader and checked.has_choices(method, usual.job.plan):
            method = method.fill(dt=leader.job.method.dt)
        paired = paired_with(method, self.runs[-1].job.method)
        if k < len(self.runs) - 1 and paired.unravelling() != method.unravelling():
            method = paired
        if checked.has_choices(method, usual.job.plan):
            if options.checkpoint:
                trials_folder(options.checkpoint).mkdir(exist_ok=True)
            check = checked.SettingsCheck(usual, method, is_shard)
            trial = check.choose(options)
            method, settings = levels.ending_in(method, trial.method), trial._accuracy
            reference, self._reasons[k] = check.reference, check.search.reason
            self._postponed |= {k} if check.postponed else set()
        if leader and settings and "dt" in settings.unchecked:
            settings = _with_step_of(leader, settings)
        if self._postponed:  # it may have taken settings from a postponed method
            self._postponed.add(k)
        method = method.resolve(self.problem).method
        self._before[k] = next((x for x in self.stored if x.result.method == method), None)
        self.runs[k] = self._run(method, self._before[k])
        checked.report(self.runs[k], settings, reference)

    def _run(self, method: Method, before: MethodEntry | None) -> Run:
        if (part := self._part(method)) and not self.stored:  # from a comparison that was deleted
            part.unlink(missing_ok=True)
        start = before.result._contents() if before and before.finished else None
        options = replace(self._each, checkpoint=part)
        run = Run(self.problem, method, self.numbers, options, start, self.options.checkpoint)
        checked.report(run, before.result._accuracy if before else None)
        return run

    def _entries(self) -> list[MethodEntry]:
        entries = []
        for given, run, before in zip(self.given, self.runs, self._before, strict=True):
            seconds, warnings = (before.seconds, before.warnings) if before else (0, ())
            entries.append(MethodEntry(given, run.result_of(run.start.tally), seconds, warnings))
        return entries

    def run(self, k: int) -> None:
        run, entry, now = self.runs[k], self.entries[k], time.time()
        share = (self.options.deadline - now) / (len(self.runs) - k)
        run.options = replace(run.options, deadline=now + share)
        if k in self._postponed:
            run.options = replace(run.options, deadline=0, checkpoint=None)
        working = bool(run.numbers - run.start.tally.numbers)
        if (part := run.options.checkpoint) and working:
            self._save([x._replace(seconds=math.nan) if x is entry else x for x in self.entries])
            part.parent.mkdir(exist_ok=True)
        began = Stopwatch.working_time()  # or the first method alone would pay for compiling
        (result, warnings), plan = run.finish(), run.job.plan
        if result._accuracy and run.finished and checked.has_choices(self._methods[k], plan):
            reason = self._reasons.get(k, checked.STORED)
            warnings += checked.too_coarse(result, self.problem, reason)
        seconds = entry.seconds + working * max(Stopwatch.working_time() - began, 0)
        self.entries[k] = MethodEntry(entry.given, result, seconds, tuple(warnings))
        if working or k == len(self.runs) - 1:
            self._save(self.entries)
        if part and not run.cut_short:
            part.unlink(missing_ok=True)

    def _stored_as_given(self, given: Method, usual: Method) -> MethodEntry | None:
        """A stored entry whose method was given in the same way, whatever was chosen for it."""
        same = (x for x in self.stored if x.given == given)
        return next((x for x in same if x.result.method.readout == usual.readout), None)

    def _part(self, method: Method) -> Path | None:
        if (path := self.options.checkpoint) is None:
            return None
        name = hashlib.sha256(repr(method).encode()).hexdigest()[:16]
        return trials_folder(path) / f"{name}.nc"

    def _save(self, entries: list[MethodEntry]) -> None:
        if self.options.checkpoint is not None:
            entries = [x for k, x in enumerate(entries) if k not in self._postponed]
            asked = {entry.result.method for entry in entries}
            others = [entry for entry in self.stored if entry.result.method not in asked]
            if others or entries:
                storage.write(self.options.checkpoint, others + entries, self.options.keep)


def _with_step_of(leader: Run, settings: Accuracy) -> Accuracy:
    if (known := leader.result_of(leader.start.tally)._accuracy) is None:
        return settings
    budget = settings.budget.copy()
    budget[1] = known.budget[1]
    return Accuracy(math.inf, budget, tuple(x for x in settings.unchecked if x != "dt"))


def _on_one_readout(methods: list[Method], problem: Problem) -> list[Method]:
    readouts = [method.readout for method in methods if method.readout not in (None, "trace")]
    needed = any("trace" not in method.READOUTS for method in methods)
    readout = readouts[-1] if readouts else "nonlinear" if needed else None

    def follows(method: Method) -> bool:
        offered = follows_labels(method) and readout in method.READOUTS
        return offered and set(problem.terms) <= set(method.fill(readout=readout).terms())

    return [x.fill(readout=readout) if follows(x) else x for x in methods]
