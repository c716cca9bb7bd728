"""Several methods on the same labels: the convergence study and the cross-check."""

import contextlib
import hashlib
import math
import time
from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path
from typing import Any

from spinqsd_tn.methods.base import Method
from spinqsd_tn.model.model import Model
from spinqsd_tn.model.problem import Problem
from spinqsd_tn.results import files
from spinqsd_tn.results.comparison import storage
from spinqsd_tn.results.comparison.comparison import Comparison
from spinqsd_tn.results.comparison.entry import Entry, mismatch, shared_record
from spinqsd_tn.results.result import Result
from spinqsd_tn.results.spans import Spans
from spinqsd_tn.run.driver import Run, other_run
from spinqsd_tn.run.memory import check_size
from spinqsd_tn.run.options import Options, trajectory_numbers
from spinqsd_tn.studies.solve import check_method, warn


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
    the last method's doubts are raised as warnings; the table shows the others. The keywords are
    those of `solve`, without `tol`. `timeout` is shared out among the methods. With a
    `checkpoint`, a call with more runs or other methods computes only what the file lacks.

    >>> import spinqsd_tn as sq
    >>> model = sq.Model(0.5 * sq.sigmax(), [sq.sigmaz(), 0, 0], sq.SpinBath([0.3, 0.4], [1, 2]))
    >>> methods = [sq.Hierarchy(1, dt=0.05), sq.Hierarchy(2, dt=0.05), sq.Exact()]
    >>> study = compare(model, [1, 0], [0, 1, 2], [sq.sigmaz()], methods=methods, ntraj=8, seed=1)
    >>> (study.trajectory_error < 1e-5).tolist()
    [False, True, True]
    """
    problem = Problem.parse(model, state, tlist, e_ops)
    settings = Options.among(options, "compare", without=())
    given = list(methods) if isinstance(methods, Iterable) else []
    if not given:
        raise ValueError(f"methods must list one method or more, not {methods!r}.")
    for k, method in enumerate(given):
        check_method(method, f"methods[{k}]")
    study = _Study(problem, given, trajectory_numbers(ntraj, settings), settings)
    for k in range(len(given)):
        study.run(k)
    cut = [x.doubts[0] for run, x in zip(study.runs, study.entries, strict=True) if run.cut_short]
    warn([*cut, *study.entries[-1].doubts])
    return Comparison(study.entries, settings.keep)


class _Study:
    """Making one checks everything. The checkpoint also keeps the methods of earlier calls, and a
    folder beside it holds the runs of a method until that has finished.
    """

    def __init__(
        self, problem: Problem, given: list[Method], numbers: Spans | None, options: Options
    ) -> None:
        check_size(problem)
        self.options, path = options, options.checkpoint
        self.stored, keep = storage.read(path) if path and path.exists() else ([], options.keep)
        self.runs, self.entries = list[Run](), list[Entry]()
        if self.stored and not options.seed_given:
            options = replace(options, seed=shared_record(self.stored).seed)
        options = replace(options.pairable(problem), seed_given=True)
        for own, method in zip(given, _on_one_readout(given, problem), strict=True):
            resolved = method.resolve(problem).method
            before = self._stored_for(own, resolved)
            method = before.result.method if before else resolved
            start = None
            if before and before.finished:
                start = files.Contents(before.result._record, before.result._tally)
            part = replace(options, checkpoint=self._part(method))
            if part.checkpoint and not self.stored:  # from a comparison that was deleted
                part.checkpoint.unlink(missing_ok=True)
            self.runs.append(run := Run(problem, method, numbers, part, start, path))
            seconds, doubts = (before.seconds, before.doubts) if before else (0, ())
            self.entries.append(Entry(own, Result(*run.start[:2]), seconds, doubts))
        same_keep = keep == self.options.keep
        if self.stored and (argument := mismatch(self.stored, self.entries, same_keep)):
            raise other_run(path, argument)

    def run(self, k: int) -> None:
        run, entry, began = self.runs[k], self.entries[k], time.time()
        share = (self.options.deadline - began) / (len(self.runs) - k)
        run.options = replace(run.options, deadline=began + share)
        working = bool(run.numbers - run.start.tally.numbers)
        if (part := run.options.checkpoint) and working:
            self._save([x._replace(seconds=math.nan) if x is entry else x for x in self.entries])
            part.parent.mkdir(exist_ok=True)
        result, doubts = run.finish()
        seconds = entry.seconds + working * (time.time() - began)
        self.entries[k] = Entry(entry.given, result, seconds, tuple(doubts))
        if working or k == len(self.runs) - 1:
            self._save(self.entries)
        if part and not run.cut_short:
            part.unlink(missing_ok=True)
            with contextlib.suppress(OSError):  # another method is unfinished
                part.parent.rmdir()

    def _stored_for(self, own: Method, resolved: Method) -> Entry | None:
        """One that was given alike, whatever the defaults were then, or that resolves alike."""
        alike = (x for x in self.stored if x.result.method == resolved)
        same = (
            x for x in self.stored if (x.given, x.result.method.readout) == (own, resolved.readout)
        )
        return next(alike, None) or next(same, None)

    def _part(self, method: Method) -> Path | None:
        if (path := self.options.checkpoint) is None:
            return None
        name = hashlib.sha256(repr(method).encode()).hexdigest()[:16]
        return path.with_name(f"{path.name}.parts") / f"{name}.nc"

    def _save(self, entries: list[Entry]) -> None:
        if self.options.checkpoint is not None:
            asked = {entry.result.method for entry in entries}
            others = [entry for entry in self.stored if entry.result.method not in asked]
            storage.write(self.options.checkpoint, others + entries, self.options.keep)


def _on_one_readout(methods: list[Method], problem: Problem) -> list[Method]:
    given = [method.readout for method in methods if method.readout not in (None, "trace")]
    needed = any("trace" not in method.READOUTS for method in methods)
    readout = given[-1] if given else "nonlinear" if needed else None

    def follows(method: Method) -> bool:
        offered = method.unravels() and readout in method.READOUTS
        return offered and set(problem.terms) <= set(method.fill(readout=readout).terms())

    return [x.fill(readout=readout) if follows(x) else x for x in methods]
