"""The whole state Ψ as a matrix product state, with no gauge."""

from dataclasses import dataclass, field
from typing import Self

import numpy as np

from spinqsd_tn.methods.base import Backend, Stepper
from spinqsd_tn.methods.chain.frame import Frame
from spinqsd_tn.methods.chain.method import ChainMethod
from spinqsd_tn.methods.chain.sites import Sites
from spinqsd_tn.methods.chain.steppers import ChainStepper, ChainTrajectories
from spinqsd_tn.methods.stepping import integral_step
from spinqsd_tn.model import checks
from spinqsd_tn.model.problem import Problem
from spinqsd_tn.spin.labels import Labels, spinor_of


@dataclass(frozen=True, repr=False)
class DirectMPS(ChainMethod):
    """Ψ as a matrix product state: usually the fastest way to mean values.

    A pure bath needs one state for all runs, and its trace needs no sampling.

    Args:
        max_bond: The largest bond dimension.
        integrator: `"tdvp"` (the default) or `"tebd"`.
        cutoff: For TEBD, the share of the norm that each split may drop below `max_bond`.
        thermal: For a mixed bath, `"sample"` (the default) draws a coherent state for each run.
            `"purify"` gives each spin an ancilla: no sampling, but larger bonds.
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

    def resolve(self, problem: Problem) -> Self:
        if self.interpolate and (problem.pulses or len(problem.breakpoints)):
            raise ValueError("interpolate=True does not apply to a run with pulses or breakpoints.")
        filled = self.fill(readout="trace", thermal="sample")
        if self.interpolate:
            filled = filled.fill(dt=_free_step(problem, filled._phase()))
        return filled._with_defaults(problem, 16)

    def paced(self, problem: Problem, tol: float) -> Self:
        landing, filled = super().paced(problem, tol), self.resolve(problem)
        if self.dt is not None or self.interpolate is False:
            return landing
        assert landing.dt is not None
        free = _free_step(problem, filled._phase_for(problem, tol))
        steps = np.ceil(np.diff(problem.times) / landing.dt - 1e-6).sum()
        saves = max(problem.duration / free, 12) + 2 < 0.85 * steps
        # A fine tlist may be all that resolves a short burst in a drive.
        steered = problem.model.drives or problem.model.pulses or len(problem.model.breakpoints)
        if self.interpolate or (saves and not steered and filled.readout == "trace"):
            return self.fill(dt=free, interpolate=True)
        return landing

    def step_order(self, problem: Problem) -> int:
        traced = self.integrator == "tdvp" and self.readout == "trace"
        return 4 if traced and not problem.model.drives else 2

    def unravels(self) -> bool:
        return self.thermal != "purify"

    def interpolates(self) -> bool:
        return bool(self.interpolate)

    def shares_state(self, problem: Problem) -> bool:
        return problem.model.bath.is_pure or self.thermal == "purify"

    def is_sampled(self, problem: Problem) -> bool:
        return self.readout != "trace" or not self.shares_state(problem)

    def start(self, problem: Problem, labels: Labels | None, backend: Backend) -> Stepper:
        bath = problem.model.bath
        sites = Sites(problem, self.layout(problem), self._purifies(problem), backend)
        frame = Frame(backend.complex(np.tile([1, 0], (1, len(bath), 1))), backend.real([1, 1]))
        initial = spinor_of(bath.axis)[None] if labels is None or bath.is_pure else labels.initial
        if sites.purified:
            vectors = sites.thermal_vectors()
        else:
            vectors = sites.grouping.vectors(backend.complex(initial))
        sweeps = self._sweeps(problem, sites, frame, None, vectors, len(initial))
        if self.readout == "trace":
            return ChainStepper(sweeps)
        assert labels is not None
        return ChainTrajectories(sweeps, self.readout, labels)

    def _purifies(self, problem: Problem) -> bool:
        return self.thermal == "purify" and not problem.model.bath.is_pure

    def _doubtful_weight(self, problem: Problem) -> float:
        # A purification spreads its weight over many like states, so the last one says less.
        return super()._doubtful_weight(problem) / (10 if self._purifies(problem) else 1)


def _free_step(problem: Problem, phase: float) -> float:
    """A step that need not divide the output intervals, and through which a spline follows ρ."""
    scales = problem.scales
    own = scales.system + scales.drive + 2 * scales.mean_field
    rate = max(scales.total, 1.4 * own, phase / (problem.duration or 1))
    return float(f"{min(phase / rate, integral_step(problem)):.3g}")
