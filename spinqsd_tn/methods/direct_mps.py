"""The whole state Ψ as a matrix product state, with no gauge."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, Self

import numpy as np

from spinqsd_tn.dynamics.costs import Work
from spinqsd_tn.dynamics.stepper import Stepper
from spinqsd_tn.dynamics.steps import default_step, integral_step
from spinqsd_tn.kernels.backend import Backend
from spinqsd_tn.methods.base import ALL_TERMS, OF_ANY_LABELS
from spinqsd_tn.methods.hierarchy.adjoint import adjoint_of
from spinqsd_tn.methods.hierarchy.cooling import cooling_steps
from spinqsd_tn.methods.hierarchy.layout import Layout
from spinqsd_tn.methods.hierarchy.planning import chain_plan, step_order, step_phase
from spinqsd_tn.methods.hierarchy.reduction import lay_out
from spinqsd_tn.methods.hierarchy.settings import MPSMethod
from spinqsd_tn.methods.hierarchy.start import start_chains
from spinqsd_tn.methods.hierarchy.trace import ChainTrace
from spinqsd_tn.methods.hierarchy.trajectories import Trajectories
from spinqsd_tn.methods.plan import Plan, Stepping, with_jumps
from spinqsd_tn.model import checks
from spinqsd_tn.model.bath import LONG, MODES
from spinqsd_tn.model.bath_drives import MODULATED
from spinqsd_tn.model.gibbs import GIBBS
from spinqsd_tn.model.problem import Problem
from spinqsd_tn.model.thermal_state import THERMAL
from spinqsd_tn.spin.labels import Labels

_A_COOLING_STEP = 2  # steps in real time, since its series are longer
# Spins. In a shorter chain, the larger bond that TEBD's travelling system needs takes its gain.
_LONG_CHAIN = 20
_TIGHT = 2e-3  # a tol for which a purification needs a bond of 20 or more


@dataclass(frozen=True, repr=False)
class DirectMPS(MPSMethod):
    """Ψ as a matrix product state: usually the fastest way to mean values.

    A pure bath needs one state for all trajectories, and its trace needs no sampling.
    Quadrupole terms need the trace and TEBD, which is then the default.

    Args:
        max_bond: The largest bond dimension.
        integrator: `"tdvp"` or `"tebd"`. The default is TDVP, unless `max_bond` is open and a
            qubit couples to a large bath through one operator.
        cutoff: For TEBD, the share of the norm that each split may drop below `max_bond`.
        spins_per_site: How many spins share a site. By default, as many as is fastest.
        groups, max_level, taylor_order: As for `HierarchyMPS`.
        thermal: For a mixed bath, `"sample"` (the default) draws a coherent state for each
            trajectory. `"purify"` gives each spin an ancilla: no sampling, but larger bonds. It is
            the default, and the only way, for a `beta` with quadrupole terms and for a
            `ThermalState`. It is also the default for `states`.
        interpolate: Let steps pass over output times, which a spline then gives. That saves
            time where `tlist` is finer than `dt`, and adds to the error of the step. It is off
            unless `tol` chooses the step. Not for models with pulses or breakpoints.
        dt: The largest step.
        readout: `"trace"` (the default), `"nonlinear"` or `"linear"`.

    >>> DirectMPS(16, thermal="purify")
    DirectMPS(max_bond=16, thermal='purify')
    """

    thermal: str | None = field(default=None, kw_only=True)
    interpolate: bool | None = field(default=None, kw_only=True)

    READOUTS = ("trace", "nonlinear", "linear")

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.thermal is not None:
            checks.one_of(self.thermal, "thermal", ("sample", "purify"))
        if self.interpolate is not None:
            self._set("interpolate", checks.flag(self.interpolate, "interpolate"))
        elif self.dt is not None:  # the two are one choice
            self._set("interpolate", False)
        if self.thermal == "purify" and self.readout not in (None, "trace"):
            raise ValueError(
                f"thermal='purify' has no trajectories for readout={self.readout!r}. "
                "Use thermal='sample', or the trace."
            )

    @classmethod
    def examples(cls) -> list[Self]:
        integrators = [cls(4, integrator=name) for name in ("tdvp", "tebd")]
        return [
            *integrators,
            cls(16, thermal="purify"),
            cls(4, readout="nonlinear"),
            cls(4, max_level=1),
        ]

    def plans(self, problem: Problem, tol: float | None) -> Iterator[Plan]:
        bath = problem.model.bath
        method = self.fill(
            thermal="purify" if self.readout == "trace" and _has_no_labels(problem) else "sample",
            integrator="tebd" if self._prefers_tebd(problem) else "tdvp",
            cutoff=0.0,
        )
        if problem.beta is not None and method.integrator == "tebd":
            raise ValueError(
                "DirectMPS prepares a ThermalState by TDVP, with no quadrupole terms and no cutoff."
            )
        purified = method.thermal == "purify" and not bath.is_pure
        jumps = problem.jumps or (problem.is_open and self.readout != "trace")
        shared = (bath.is_pure or purified) and not jumps
        method, layout = lay_out(method, problem, purified, shared)
        method = method._with_step(problem, tol).fill(max_bond=_first_bond(layout, tol))
        plan = chain_plan(method, problem, layout, partial(_start, method, layout))
        if cooling := _A_COOLING_STEP * cooling_steps(problem):
            plan = replace(plan, work=partial(_with_more_steps, plan, cooling))
        if problem.is_tracked and MODULATED not in problem.terms:
            plan = replace(plan, adjoint=adjoint_of(method, problem, layout))
        if method.interpolate:
            assert isinstance(plan.solver, Stepping)
            plan = replace(plan, solver=plan.solver._replace(outputs="spline"))
        yield with_jumps(plan)

    def terms(self) -> tuple[str, ...]:
        on_site = (
            self.readout in (None, "trace") and self.integrator != "tdvp" and not self.max_level
        )
        of_bath = ("quadrupole",) if self.thermal == "sample" else ("quadrupole", GIBBS)
        of_system = ("drives", "loss") if self.interpolate else ALL_TERMS
        cools = self.readout in (None, "trace") and self.thermal != "sample"
        return (*of_system, *OF_ANY_LABELS, LONG, MODES, *of_bath * on_site, *[THERMAL] * cools)

    def unravelling(self) -> dict[str, Any]:
        return {} if self.thermal == "purify" else super().unravelling()

    def variants(self, problem: Problem) -> list[Self]:
        decided = problem.model.bath.is_pure or _has_no_labels(problem)
        if self.thermal or self.readout not in (None, "trace") or decided:
            return [self]
        return [self.fill(thermal="sample"), self.fill(thermal="purify")]

    def _prefers_tebd(self, problem: Problem) -> bool:
        """Of fourth order, it needs half the time for a qubit, at a bond that may be larger."""
        if self.cutoff or not problem.model.bath.is_linear:
            return True
        if self.max_bond or self.taylor_order or problem.beta is not None or problem.state.size > 2:
            return False
        long = len(problem.model.bath) >= _LONG_CHAIN
        return long and step_order(self.changed(integrator="tebd"), problem) == 4

    def _with_step(self, problem: Problem, tol: float | None) -> Self:
        if self.dt is not None:
            return self
        phase = step_phase(self, problem, tol)
        landing = default_step(problem, problem.scales.total, phase)
        free = _free_step(problem, phase)
        interpolate = self.interpolate
        if interpolate is None:
            may = tol is not None and self.readout == "trace"
            interpolate = may and _gains_from_a_spline(problem, landing, free)
        return self.changed(dt=free if interpolate else landing, interpolate=interpolate)


def _has_no_labels(problem: Problem) -> bool:
    """Whether the start may be no mixture of coherent states."""
    return (
        bool(problem.model.bath.gibbs_state or problem.model.bath.states)
        or problem.beta is not None
    )


def _with_more_steps(plan: Plan, more: int, steps: int) -> Work:
    return plan.work(steps + more)


def _start(method: DirectMPS, layout: Layout, labels: Labels | None, backend: Backend) -> Stepper:
    chains = start_chains(method, layout, labels, backend)
    if method.readout == "trace":
        return ChainTrace(*chains)
    assert labels is not None and method.readout is not None
    return Trajectories(*chains, layout.shared, method.readout, labels)


def _first_bond(layout: Layout, tol: float | None) -> int:
    if tol is None:
        return 16
    single = 14 if layout.purified and tol < _TIGHT else 7  # which costs little but the calls
    return min(single if layout.shared else 4, layout.complete_bond)


def _gains_from_a_spline(problem: Problem, landing_step: float, free_step: float) -> bool:
    model = problem.model
    # A fine tlist may be all that resolves a short burst in a drive.
    if model.drives or model.pulses or len(model.breakpoints) or model.c_ops:
        return False
    landing = np.ceil(np.diff(problem.times) / landing_step - 1e-6).sum()
    return bool(max(problem.duration / free_step, 12) + 2 < 0.85 * landing)


def _free_step(problem: Problem, phase: float) -> float:
    """A step that need not divide the output intervals, and through which a spline follows ρ."""
    scales = problem.scales
    system = scales.system + scales.drive + 2 * scales.mean_field
    rate = max(scales.total, 1.4 * system, phase / (problem.duration or 1))
    return float(f"{min(phase / rate, integral_step(problem)):.3g}")
