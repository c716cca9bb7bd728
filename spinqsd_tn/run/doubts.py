"""The errors that any method may have: too long a step, round-off, and what the model omits."""

import math

import numpy as np

from spinqsd_tn.dynamics.steps import EXACT_STEPS_FROM, default_step
from spinqsd_tn.methods.base import Engine
from spinqsd_tn.model import continuum
from spinqsd_tn.results.result import Result
from spinqsd_tn.run.batch import Job
from spinqsd_tn.run.grid import Grid

_TOO_LONG = 3  # default steps. From here, `experiments/default_step.py` finds errors of 0.01
LEAST_ROUND_OFF = {"complex128": 1e-11, "complex64": 2e-5}
_DRIFT = 0.4  # of the machine's epsilon, in each step
_SHIFT = 2  # of it times the norm of H, for an eigenvalue. Up to 0.9 was seen
_FEW_JUMPS = 10
_DOUBTFUL_ROUND_OFF = 1e-3


class TimeoutDoubt(str):
    """A doubt that more time would remove."""


def suitable_step(engine: Engine) -> Engine | None:
    """The engine with its default step, if its own steps are far longer than that."""
    problem = engine.problem
    if engine.stride or not (engine.step_order or problem.observables.integrated.any()):
        return None
    usual = engine.method.changed(dt=None).resolve(problem)
    if usual.stride:  # which is the default only where no dt is given
        usual = engine.method.changed(dt=default_step(problem, 0.0, 0.5)).resolve(problem)
    return usual if Grid(engine).lengths.max(initial=0) > 1.001 * _TOO_LONG * usual.dt else None


def round_off(job: Job) -> float:
    """As a share of an observable's range."""
    problem, eps = job.problem, float(np.finfo(job.precision).eps)
    spins = math.sqrt(max(len(problem.model.bath) / 16, 1))  # each site adds its own
    drift = _DRIFT * eps * (len(job.grid) * spins + problem.phase)
    if job.engine.diagonalises:  # a wrong phase matters only while the state lasts
        drift = _SHIFT * eps * problem.phase / max(problem.model.slowest_loss * problem.duration, 1)
    # Steps that are rounded to 12 digits, and drives that are read at rounded times.
    timing = 2.5e-12 * problem.phase * (problem.phase < EXACT_STEPS_FROM and not job.engine.stride)
    tick = float(np.spacing(abs(problem.times).max()))
    for drive, features in zip(problem.model.drives, problem.features, strict=False):
        timing += tick * features.variation * abs(drive.operator).sum(1).max()
    left = 0.0 if job.engine.reaches_infinity else problem.remainder or 0.0
    return max(LEAST_ROUND_OFF[job.precision], drift + timing) + left


def not_finite(result: Result) -> list[str]:
    """The functions of the state that have no value, or no error, where the state has one."""
    found, expect = [], result._tally.moments["expect"]
    for row, f in (result._functions or {}).items():
        wrong = ~np.isfinite(expect.mean[row] + expect.squares[row])
        if (wrong := wrong & np.isfinite(result.states).all((1, 2))).any():
            t = result.times[wrong.argmax()]
            found.append(f"{f.name} is not finite at t = {t:g}, for ρ or within its error.")
    return found


def of_the_engine(whole: Engine, result: Result) -> list[str]:
    """Diagnostics hint at a truncation's error only where that was not measured."""
    engine, unchecked = whole.last_level, result.unchecked
    chosen = set(engine.method.setting_names()) - set(unchecked or ())
    hints = result.trusted_until is None and any(x.name not in chosen for x in engine.knobs())
    hints |= unchecked is None
    # Too long a step also fills the bonds, so their weights would blame the wrong setting.
    hints = hints and not suitable_step(engine)
    diverged = np.any(engine.diverged(result.diagnostics))
    return whole.doubts(result.diagnostics if hints or diverged else {}, result._record.dtype)


def of_a_run(job: Job, result: Result) -> list[str]:
    """Without `tol`."""
    engine, runs, diagnostics = job.engine, result.ntraj, result.diagnostics
    found = job.method.too_few(runs)
    if "jumps" in diagnostics and runs > _FEW_JUMPS > (count := runs * diagnostics["jumps"][-1]):
        found.append(
            f"Only {count:.0f} jumps of c_ops came in {runs} runs, so stderr may read low. "
            "Raise ntraj, or pass tol."
        )
    step_unchecked = result.unchecked is None or "dt" in result.unchecked
    if step_unchecked and (usual := suitable_step(engine.last_level)):
        found.append(
            f"dt={engine.dt:g} is too long for this model's fastest rates, which call for "
            f"dt={usual.dt:.3g}. Lower dt, or pass tol to have its error estimated."
        )
    if (size := round_off(job)) > _DOUBTFUL_ROUND_OFF:
        way = "Use dtype='complex128'." if job.precision == "complex64" else ""
        way = way or "Go to a rotating frame, leave out far levels, or start the times at 0."
        found.append(f"Round-off may reach {min(size, 1):.1g} of a value's range. {way}")
    return found + of_the_engine(engine, result) + continuum.doubts(job.problem)
