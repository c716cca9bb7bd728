"""Solving to a tolerance: the candidates' searches advance in turn, always the most promising."""

import shutil
import time
from dataclasses import asdict, replace
from pathlib import Path

import numpy as np

from spinqsd_tn.methods.base import Method
from spinqsd_tn.model.problem import Problem
from spinqsd_tn.results import files
from spinqsd_tn.results.accuracy import Accuracy
from spinqsd_tn.results.result import Result
from spinqsd_tn.run import ledger
from spinqsd_tn.run.batch import Job
from spinqsd_tn.run.driver import other_run, record_of
from spinqsd_tn.run.options import Options
from spinqsd_tn.studies import estimates
from spinqsd_tn.studies.choice import candidates
from spinqsd_tn.studies.pairs import without_pairing
from spinqsd_tn.studies.search import Search, worst
from spinqsd_tn.studies.trials import OutOfTimeError, Trials


def refine(
    problem: Problem,
    method: Method | None,
    tol: float,
    ntraj: int | None,
    options: Options,
    paired: bool,
) -> tuple[Result, list[str]]:
    """The best answer found, and the reasons to doubt it."""
    methods = candidates(problem, method, bool(ntraj or options.keep) and method is not None)
    path, folder, best = options.checkpoint, None, None
    if path is not None:
        options, best = _resume(problem, method, methods[0].resolve(problem), options, path)
        best = best and replace(best, _accuracy=best._accuracy and replace(best._accuracy, tol=tol))
        folder = path.with_name(f"{path.name}.parts")
        folder.mkdir(exist_ok=True)
    trials, began = Trials(problem, options, folder), time.monotonic()
    searches = [Search(trials, candidate, tol, ntraj) for candidate in methods]
    reason = "the settings that were given, or round-off, allow no better"
    settled = best is not None and worst(best) <= tol and ntraj in (None, best.ntraj)
    while not settled and (going := [search for search in searches if search.plan is not None]):
        search = min(going, key=Search.outlook)
        try:
            search.advance()
        except OutOfTimeError:
            search.assess()
            reason, settled = "the timeout came", True
        except (MemoryError, FloatingPointError) as error:
            search.plan, reason = None, f"refining failed: {str(error).rstrip('.')}"
            if len(going) == 1 and best is None:
                raise
        found = search.answer
        if found is not None and (best is None or worst(found) <= max(worst(best), tol)):
            best = found
            settled |= search.plan is None and worst(best) <= tol
            worth = not options.thrifty or time.monotonic() - began >= ledger.WORTH_SAVING
            if path is not None and worth:
                _stored(best, options, paired).save(path)
    if best is None:
        best = _unjudged(trials, tol)
    elif folder is not None and worst(best) <= tol:
        shutil.rmtree(folder, ignore_errors=True)
    elif worst(best) > tol and not any(s.answer is best and s.plan is None for s in searches):
        best = _with_margin(best, problem)
    return _stored(best, options, paired), _doubts(problem, best, reason, options)


def _stored(result: Result, options: Options, paired: bool) -> Result:
    bare = without_pairing(result, options)
    return replace(bare, _tally=result._tally) if paired else bare


def _resume(
    problem: Problem, given: Method | None, first: Method, options: Options, path: Path
) -> tuple[Options, Result | None]:
    """The options with the checkpoint's seed, and the best answer that it holds."""

    def job(method: Method, seed: int) -> Job:
        return Job(problem, method, seed, options.dtype, options.keep, options.bath_spins)

    if not path.exists():
        empty = job(first, options.seed)
        if not options.thrifty:  # the seed must outlast a kill
            files.write(path, files.Contents(record_of(empty), empty.empty_tally()))
        return replace(options, seed_given=True), None
    record, tally, accuracy, in_flight = files.read(path)
    options = replace(
        options, seed=options.seed if options.seed_given else record.seed, seed_given=True
    )
    method = record.method
    if given is not None:
        method = given.fill(**asdict(method)) if type(given) is type(method) else first
    argument = record.difference(record_of(job(method, options.seed)))
    if argument or (accuracy is None and (tally.numbers or in_flight)):
        raise other_run(path, argument or "tol")
    return options, None if accuracy is None else Result(record, tally, accuracy)


def _with_margin(result: Result, problem: Problem) -> Result:
    """A ladder that was cut short has not shown its final rate, and tends to promise too much."""
    assert result._accuracy is not None
    budget = np.minimum(result._accuracy.budget * [[[1]], [[1]], [[2]]], estimates.ranges(problem))
    return replace(result, _accuracy=replace(result._accuracy, budget=budget))


def _unjudged(trials: Trials, tol: float) -> Result:
    """Whatever was run before a first estimate, with the only error that is certain."""
    result = [trials.unfinished, *trials.results.values()][-1]
    assert result is not None
    widths = estimates.ranges(trials.problem)
    return replace(result, _accuracy=Accuracy(tol, np.array([0 * widths, 0 * widths, widths])))


def _doubts(problem: Problem, result: Result, reason: str, options: Options) -> list[str]:
    doubts, accuracy = result.method.doubts(problem, {}, options.dtype), result._accuracy
    assert accuracy is not None
    if not accuracy.met:
        doubts.append(
            f"tol={accuracy.tol:g} holds only until t = {result.trusted_until:g}, because "
            f"{reason}. The estimated error is {accuracy.worst:.2g}, "
            f"limited by {accuracy.limiting}."
        )
    if result.method.readout == "linear":
        doubts.append("With the linear readout, the sampling error reads low and tol is no bound.")
    return doubts
