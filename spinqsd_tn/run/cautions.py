"""The errors that any method may have: too long a step, round-off, and what the model omits."""

import math

import numpy as np

from spinqsd_tn.dynamics.steps import EXACT_STEPS_FROM, default_step
from spinqsd_tn.methods import levels
from spinqsd_tn.methods.plan import Plan, Stepping
from spinqsd_tn.model import continuum
from spinqsd_tn.results.result import Result
from spinqsd_tn.run.grid import Grid
from spinqsd_tn.run.job import Job

_TOO_LONG = 3  # default steps. From here, `experiments/default_step.py` finds errors of 0.01
LEAST_ROUND_OFF = {"complex128": 1e-11, "complex64": 2e-5}
_DRIFT = 0.4  # of the machine's epsilon, in each step
_SHIFT = 2  # of epsilon times the norm of H, for an eigenvalue. Up to 0.9 was seen
_STEADY = 1e-7  # for the worst-conditioned steady state that `Exact` accepts
_FEW_JUMPS = 10  # a smaller count is uncertain by over 1/√10 = 30 %, and so is a variance from it
_LARGE_ROUND_OFF = 1e-3  # of a value's range: a tenth of the default tol, for a probability


class TimeoutCaution(str):
    """The text of a warning that more time would remove."""


def suitable_step(plan: Plan) -> Plan | None:
    """The plan with its default step, if it takes far longer steps than that. Else None."""
    if not plan.step_order:
        return None
    problem = plan.problem
    usual = plan.method.changed(dt=None).resolve(problem)
    if not usual.step_order:  # with no dt it chose an exact plan, which suggests no step
        usual = plan.method.changed(dt=default_step(problem, 0.0, 0.5)).resolve(problem)
    assert isinstance(usual.solver, Stepping)
    too_long = Grid(plan).lengths.max(initial=0) > 1.001 * _TOO_LONG * usual.solver.dt
    return usual if too_long else None


def round_off(job: Job) -> float:
    """The expected round-off, as a share of an observable's range."""
    problem, solver, eps = job.problem, job.plan.solver, float(np.finfo(job.precision).eps)
    if isinstance(solver, Stepping):
        held = job.plan.execution.spins or len(problem.model.bath)
        spins = math.sqrt(max(held / 16, 1))  # each site adds its own
        error = _DRIFT * eps * (len(job.grid) * spins + problem.phase)
        if solver.outputs != "dense" and problem.phase < EXACT_STEPS_FROM:
            error += 2.5e-12 * problem.phase  # steps are rounded to 12 digits
    else:  # a wrong phase matters only while the state lasts
        error = _SHIFT * eps * problem.phase / max(problem.model.slowest_loss * problem.duration, 1)
    tick = float(np.spacing(abs(problem.times).max()))  # drives are read at rounded times
    for drive, features in zip(problem.model.drives, problem.features, strict=False):
        error += tick * features.variation * abs(drive.operator).sum(1).max()
    error += _STEADY * problem.settles
    left = 0.0 if job.plan.reaches_infinity else problem.remainder or 0.0
    return max(LEAST_ROUND_OFF[job.precision], error) + left


def not_finite(result: Result) -> list[str]:
    """A warning for each function in `e_ops` whose value or error is not finite where ρ is."""
    warnings, expect = [], result._tally.moments["expect"]
    for row, f in (result._functions or {}).items():
        wrong = ~np.isfinite(expect.mean[row] + expect.squares[row])
        if (wrong := wrong & np.isfinite(result.states).all((1, 2))).any():
            t = result.times[wrong.argmax()]
            warnings.append(f"{f.name} is not finite at t = {t:g}, for ρ or within its error.")
    return warnings


def of_the_method(plan: Plan, result: Result) -> list[str]:
    """The method's warnings. They use its diagnostics only if the truncation was not measured."""
    plan, unchecked, diagnostics = levels.last_plan(plan), result.unchecked, result.diagnostics
    chosen = plan.method.settings().keys() - set(unchecked or ())
    hints = result.trusted_until is None and any(x.name not in chosen for x in plan.knobs)
    hints |= unchecked is None
    # Too long a step also fills the bonds, so their weights would blame the wrong setting.
    hints = hints and not suitable_step(plan)
    diverged = any(knob.diverged(diagnostics).any() for knob in plan.knobs if knob.diverged)
    doubts = [knob.doubt for knob in plan.knobs if knob.doubt and hints]
    return plan.warnings(diagnostics if hints or diverged else {}, result._record.dtype) + doubts


def of_a_run(job: Job, result: Result) -> list[str]:
    """The warnings of a run without `tol`."""
    plan, ntraj, diagnostics = levels.last_plan(job.plan), result.ntraj, result.diagnostics
    warnings = levels.too_few(job.method, ntraj)
    if "jumps" in diagnostics and ntraj > _FEW_JUMPS > (count := ntraj * diagnostics["jumps"][-1]):
        warnings.append(
            f"Only {count:.0f} jumps of c_ops came in {ntraj} trajectories, so stderr may read "
            "low. Raise ntraj, or pass tol."
        )
    step_unchecked = result.unchecked is None or "dt" in result.unchecked
    if step_unchecked and (usual := suitable_step(plan)):
        warnings.append(
            f"dt={plan.method.dt:g} is too long for this model's fastest rates, which call for "
            f"dt={usual.method.dt:.3g}. Lower dt, or pass tol to have its error estimated."
        )
    if (size := round_off(job)) > _LARGE_ROUND_OFF:
        way = "Use dtype='complex128'." if job.precision == "complex64" else ""
        way = way or "Go to a rotating frame, leave out far levels, or start the times at 0."
        warnings.append(f"Round-off may reach {min(size, 1):.1g} of a value's range. {way}")
    return warnings + of_the_method(plan, result) + continuum.cautions(job.problem)
