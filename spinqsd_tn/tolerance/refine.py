"""Solving to a tolerance: keep the best of the answers that a search gives."""

from dataclasses import replace

import numpy as np

from spinqsd_tn.methods.base import Method
from spinqsd_tn.methods.catalogue import candidates
from spinqsd_tn.model import continuum
from spinqsd_tn.model.problem import Problem
from spinqsd_tn.results.pairs import missing_times, without_pairing
from spinqsd_tn.results.result import Result
from spinqsd_tn.results.sampling import Ranges
from spinqsd_tn.run.cautions import LEAST_ROUND_OFF, TimeoutCaution, not_finite, of_the_method
from spinqsd_tn.run.driver import Outcome
from spinqsd_tn.run.options import Options
from spinqsd_tn.tolerance.checkpoint import Checkpoint, remove_trials, removing_trials_on_failure
from spinqsd_tn.tolerance.controller import Controller
from spinqsd_tn.tolerance.deadline import Deadline
from spinqsd_tn.tolerance.early_times import padded
from spinqsd_tn.tolerance.estimate import Goal, accuracy_of
from spinqsd_tn.tolerance.search import OUT_OF_TIME, Search

_FOR_DRIVES = 0.03  # the share of tol that the features of a drive may take without being resolved
_FOR_THE_END = 0.03  # the share of tol that stopping short of t = ∞ may take


def refine(
    problem: Problem,
    method: Method | None,
    tol: float,
    ntraj: int | None,
    options: Options,
    paired: bool,
) -> Outcome:
    """Search until `tol` is met or cannot be, and return the best answer with its warnings."""
    if problem.model.drives or problem.endless:
        share = tol / max(Ranges.of(problem).widths.max(), tol)
        problem = problem.leaving(_FOR_THE_END * share).resolved_to(_FOR_DRIVES * share)
    methods = candidates(problem, method, bool(ntraj or options.keep), options.bath_spins)
    checkpoint = Checkpoint(problem, method, methods.first[0], tol, options)
    best, search = BestResult(checkpoint.answer, ntraj), None
    with removing_trials_on_failure(options.checkpoint):
        if not best.final:
            deadline = Deadline(options.deadline, patient=options.checkpoint is not None)
            search = Search(problem, methods, Goal(tol, ntraj), checkpoint.options, deadline)
            for controller, answer, final in search.answers():
                if warnings := not_finite(answer):
                    raise ValueError(warnings[0])
                whole = padded(answer, problem)
                bare = without_pairing(whole, options.keep)
                kept = replace(bare, _tally=whole._tally) if paired else bare
                best.offer(controller, kept, final)
                checkpoint.save(best.result)
    reason = search.reason if search else ""
    if not (search and search.needs_more_time) or accuracy_of(best.result).met:
        remove_trials(options.checkpoint)
    return best.result, _warnings(problem, best.result, reason)


def check_tol(tol: float, problem: Problem, method: Method | None, dtype: str) -> None:
    width = Ranges.of(problem).widths.max()
    if tol < LEAST_ROUND_OFF[dtype] * width:  # but some methods always work in double precision
        first = method or candidates(problem, None, False, False).first[0]
        dtype = "complex128" if first.resolve(problem).execution.always_double else dtype
    least = LEAST_ROUND_OFF[dtype] * width
    if tol < least:
        way = " Use dtype='complex128'." * (dtype == "complex64")
        raise ValueError(
            f"tol={tol:g} is below the round-off of these values, {least:.1g} in {dtype}.{way}"
        )


class BestResult:
    """The best answer so far. A stored one counts, unless it has more than `ntraj` trajectories."""

    def __init__(self, stored: Result | None, ntraj: int | None) -> None:
        self._latest: dict[Controller | None, Result] = {}
        self.final = False
        self.source: Controller | None = None  # of the best
        if stored is not None and (ntraj is None or stored.ntraj <= ntraj):
            whole = ntraj in (None, stored.ntraj) or not stored._record.sampled
            self.offer(None, stored, whole and bool(np.isfinite(stored.states).all()))

    def offer(self, source: Controller | None, answer: Result, final: bool) -> None:
        """An answer replaces the last from its source, whose estimate it may have refuted."""
        self._latest[source], self.final = answer, final and accuracy_of(answer).met
        sources = [source] if self.final else [source, *self._latest]
        self.source = min(sources, key=lambda source: _rank(self._latest[source]))
        self.result = self._latest[self.source]


def _rank(answer: Result) -> tuple[bool, float]:
    """Lower is better. An answer with values at all times beats any without."""
    return bool(missing_times(answer).any()), accuracy_of(answer).rank


def _warnings(problem: Problem, result: Result, reason: str) -> list[str]:
    accuracy = accuracy_of(result)
    warnings = of_the_method(result.method.resolve(problem), result)
    warnings += continuum.cautions(problem, accuracy.tol)
    if not accuracy.met:
        known, missing = accuracy.of_values(result.states), missing_times(result)
        text = (
            f"tol={accuracy.tol:g} holds only until t = {result.trusted_until:g}, because "
            f"{reason}. The estimated error is {known.worst:.2g}, limited by {known.limiting}."
        )
        if missing.any():
            text += f" Values from t = {result.times[missing.argmax()]:g} on are NaN."
        warnings.append(TimeoutCaution(text) if reason == OUT_OF_TIME else text)
    if result.method.readout == "linear":
        warnings.append(
            "With the linear readout, the sampling error reads low and tol is no bound."
        )
    return warnings
