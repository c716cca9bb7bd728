"""The whole state Ψ as a matrix product state, with no gauge."""

from dataclasses import dataclass, field
from typing import Self

import numpy as np

from spinqsd_tn.dynamics.backend import Backend
from spinqsd_tn.dynamics.stepper import Stepper
from spinqsd_tn.dynamics.steps import integral_step
from spinqsd_tn.methods.base import ALL_TERMS, Engine
from spinqsd_tn.methods.chain.engine import ChainEngine
from spinqsd_tn.methods.chain.method import ChainMethod
from spinqsd_tn.methods.chain.sites import Sites
from spinqsd_tn.methods.chain.steppers import Trace, Trajectories
from spinqsd_tn.model import checks
from spinqsd_tn.model.gibbs import GIBBS
from spinqsd_tn.model.problem import Problem
from spinqsd_tn.spin.labels import Labels, spinor_of


@dataclass(frozen=True, repr=False)
class DirectMPS(ChainMethod):
    """Ψ as a matrix product state: usually the fastest way to mean values.

    A pure bath needs one state for all runs, and its trace needs no sampling. Quadrupole
    terms need the trace and TEBD, which is then the default.

    Args:
        max_bond: The largest bond dimension.
        integrator: `"tdvp"` (the default) or `"tebd"`.
        cutoff: For TEBD, the share of the norm that each split may drop below `max_bond`.
        spins_per_site: How many spins share a site. By default, as many as is fastest.
        thermal: For a mixed bath, `"sample"` (the default) draws a coherent state for each run.
            `"purify"` gives each spin an ancilla: no sampling, but larger bonds. It is the
            default, and the only way, for a `beta` with quadrupole terms.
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
    TERMS = (*ALL_TERMS, "quadrupole", GIBBS)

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
        return [*integrators, cls(16, thermal="purify"), cls(4, readout="nonlinear")]

    def engine(self, problem: Problem, tol: float | None) -> Engine:
        return _Engine(self, problem, tol)

    def terms(self) -> tuple[str, ...]:
        on_site = self.readout in (None, "trace") and self.integrator != "tdvp"
        of_bath = ("quadrupole",) if self.thermal == "sample" else ("quadrupole", GIBBS)
        return (("drives", "loss") if self.interpolate else ALL_TERMS) + of_bath * on_site

    def unravels(self) -> bool:
        return self.thermal != "purify"

    def variants(self, problem: Problem) -> list[Self]:
        bath = problem.model.bath
        if self.thermal or self.readout not in (None, "trace") or bath.is_pure or bath.gibbs_state:
            return [self]
        return [self.fill(thermal="sample"), self.fill(thermal="purify")]


class _Engine(ChainEngine):
    def __init__(self, given: DirectMPS, problem: Problem, tol: float | None) -> None:
        usual = "purify" if problem.model.bath.gibbs_state else "sample"
        self.thermal, pure = given.thermal or usual, problem.model.bath.is_pure
        self.purified = self.thermal == "purify" and not pure
        apart = problem.jumps or (problem.is_open and given.readout not in (None, "trace"))
        self.shares_state = (pure or self.purified) and not apart
        super().__init__(
            given, problem, tol, "tdvp" if problem.model.bath.is_linear else "tebd", 16
        )
        self.sampled |= not self.shares_state
        self.interpolate = bool(given.interpolate)
        if given.dt is None and given.interpolate is not False:
            free = _free_step(problem, self.phase(tol))
            self.interpolate |= tol is not None and self._gains_from(free)
            self.dt = free if self.interpolate else self.dt

    def _gains_from(self, free_step: float) -> bool:
        problem, model = self.problem, self.problem.model
        # A fine tlist may be all that resolves a short burst in a drive.
        if model.drives or model.pulses or len(model.breakpoints) or model.c_ops:
            return False
        if self.readout != "trace":
            return False
        landing = np.ceil(np.diff(problem.times) / self.dt - 1e-6).sum()
        return bool(max(problem.duration / free_step, 12) + 2 < 0.85 * landing)

    def start(self, labels: Labels | None, backend: Backend) -> Stepper:
        bath, sites = (
            self.problem.model.bath,
            Sites(self.problem, self.layout, self.purified, backend),
        )
        initial, numbers = spinor_of(bath.axis)[None], np.zeros(1, int)
        if labels is not None and not self.shares_state:
            initial, numbers = labels.initial, labels.numbers
        if self.purified:
            vectors = [x.repeat(len(numbers), 1) for x in sites.thermal_vectors()]
        else:
            vectors = sites.grouping.vectors(backend.complex(initial))
        upright = backend.complex(np.tile([1, 0], (1, len(bath), 1)))
        sweeps, chain = self.sweeps(sites, None, vectors, upright, numbers)
        if self.readout == "trace":
            return Trace(sweeps, chain)
        assert labels is not None
        return Trajectories(sweeps, chain, self.shares_state, self.readout, labels)


def _free_step(problem: Problem, phase: float) -> float:
    """A step that need not divide the output intervals, and through which a spline follows ρ."""
    scales = problem.scales
    own = scales.system + scales.drive + 2 * scales.mean_field
    rate = max(scales.total, 1.4 * own, phase / (problem.duration or 1))
    return float(f"{min(phase / rate, integral_step(problem)):.3g}")
