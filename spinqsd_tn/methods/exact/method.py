"""The settings of `Exact`, and the algorithms that apply to a problem.

Equal spins split the bath into `sectors`, each with its own `hamiltonian`. A sector is solved by

1. `diagonalisation`, if it is small and H is constant;
2. the propagation of its `vectors` by `chebyshev` series;
3. the evolution of its `density` matrix, if Lindblad operators or channels act;
4. the `density.resolvent`, if only yields are wanted, under those operators or one cosine; or
5. `density.doubling`, for the yields under a cosine alone.
"""

import math
from collections.abc import Iterator
from contextlib import nullcontext, suppress
from dataclasses import dataclass, replace
from typing import Any, Self

from spinqsd_tn.methods.adjoint import MOST_PARAMETERS
from spinqsd_tn.methods.base import ALL_TERMS, BILINEAR, OF_ANY_LABELS, Method
from spinqsd_tn.methods.exact import modes
from spinqsd_tn.methods.exact.adjoint.route import with_adjoint
from spinqsd_tn.methods.exact.chebyshev import TooLongError
from spinqsd_tn.methods.exact.cooling import unpolarised
from spinqsd_tn.methods.exact.density.doubling import Doubling
from spinqsd_tn.methods.exact.density.equation import MasterEquation
from spinqsd_tn.methods.exact.density.exponential import LindbladianExponential
from spinqsd_tn.methods.exact.density.harmonics import Wave
from spinqsd_tn.methods.exact.density.resolvent import Resolvent
from spinqsd_tn.methods.exact.density.series import by_density_series
from spinqsd_tn.methods.exact.diagonalisation.echoes import EchoSequence
from spinqsd_tn.methods.exact.diagonalisation.separable import SeparableRadicals
from spinqsd_tn.methods.exact.diagonalisation.solver import Diagonalisation
from spinqsd_tn.methods.exact.direct import direct_plan
from spinqsd_tn.methods.exact.stepper import passes_outputs
from spinqsd_tn.methods.exact.vectors.planning import by_long_series, by_steps
from spinqsd_tn.methods.exact.vectors.sampled import by_sampled_sectors, too_many_to_sum
from spinqsd_tn.methods.knobs import Knob, in_proportion
from spinqsd_tn.methods.plan import Plan
from spinqsd_tn.model import checks
from spinqsd_tn.model.bath import LONG, MODES
from spinqsd_tn.model.gibbs import GIBBS
from spinqsd_tn.model.problem import Problem
from spinqsd_tn.model.thermal_state import THERMAL

_CAP_ORDER = 2.0  # errors fall faster than any power, but only once the cap is high enough
_MOST_HARMONICS = 200  # at first. So strong and slow a drive may need ten times as many


@dataclass(frozen=True, kw_only=True, repr=False)
class Exact(Method):
    """Ψ in full: the reference for small baths.

    Memory grows as the dimension D of the bath, and as D² for the trace over a mixed bath. That
    allows about 24 spins ½ at zero temperature or with `typical`, and otherwise 11 in a warm
    bath. For the trace, equal spins count as their total spin, and two parts of the system that
    share no term are solved apart, so many more of those fit. With `c_ops` or channels, the trace
    holds the whole density matrix, as in a warm bath. The trace also takes quadrupole terms,
    pairs, their Gibbs state if pairs join at most 4096 states, and, without `typical`, a
    `sequence`.

    Args:
        typical: Trace over a mixed bath by sampling: each trajectory starts from the bath's
            populations with random phases. Trajectories spread by at most √(tr ρ²) of the bath
            times half the range of an observable, so two do for a hot bath of 18 spins. Where equal
            spins give too many sectors to sum, trajectories draw those too, and spread more. They
            also draw the jumps of `c_ops` and channels, in any bath.
        max_level: The most quanta in a bosonic mode. A warm mode counts as two modes.
        dt: The largest step. It matters only for drives, nonlinear trajectories and an
            `Integral`. For the trace under a constant H the default is infinite: outputs and
            integrals are then exact, and need no steps.
        readout: `"trace"` (the default, with no sampling unless `typical`), `"nonlinear"` or
            `"linear"`.

    >>> Exact(readout="nonlinear")
    Exact(readout='nonlinear')
    """

    typical: bool = False
    max_level: int | None = None

    READOUTS = ("trace", "nonlinear", "linear")
    UNLIMITED_STEP = True

    def __post_init__(self) -> None:
        super().__post_init__()
        self._set("typical", checks.flag(self.typical, "typical"))
        if self.max_level is not None:
            self._set("max_level", checks.whole_number(self.max_level, "max_level"))
        if self.typical and self.readout not in (None, "trace"):
            raise ValueError(f"typical=True has no trajectories for readout={self.readout!r}.")

    @classmethod
    def examples(cls) -> list[Self]:
        return [cls(), cls(typical=True), cls(readout="nonlinear")]

    def terms(self) -> tuple[str, ...]:
        if self.readout not in (None, "trace"):
            return (*ALL_TERMS, *OF_ANY_LABELS, LONG)
        of_bath = *OF_ANY_LABELS, LONG, MODES, *BILINEAR, GIBBS
        return (*ALL_TERMS, *of_bath, *(() if self.typical else ["sequence", THERMAL]))

    def plans(self, problem: Problem, tol: float | None) -> Iterator[Plan]:
        if problem.beta is not None:
            yield from (replace(x, problem=problem) for x in self._for_spins(unpolarised(problem)))
            return
        if MODES not in problem.terms:
            yield from map(with_adjoint, self._for_spins(problem))
            return
        method = self.fill(max_level=self.max_level or modes.usual_cap(problem))
        assert method.max_level is not None
        doubt = modes.doubt(problem, method.max_level)
        for plan in method._for_spins(modes.with_capped_modes(problem, method.max_level)):
            scaled = in_proportion(plan.method, "max_level", 1, math.inf)
            knob = Knob("max_level", _CAP_ORDER, scaled, doubt=doubt)
            # The bath's tensors do not reach the capped modes.
            capped = plan if problem.model.bath.is_tracked else with_adjoint(plan)
            yield replace(capped, problem=problem, knobs=[knob])

    def _for_spins(self, problem: Problem) -> Iterator[Plan]:
        if state := problem.model.bath.gibbs_state:
            state.check_size("Exact")
        typical = self.typical and (problem.jumps or not problem.model.bath.is_pure)
        if problem.model.sequence:
            yield direct_plan(self.changed(dt=problem.duration or 1.0), EchoSequence(problem))
        elif self.readout != "trace" or (typical and problem.jumps):
            yield by_steps(self, problem, typical)
        elif typical and (sectors := too_many_to_sum(problem)):
            yield by_sampled_sectors(self, sectors)
        elif problem.jumps:
            yield from self._for_the_density_matrix(problem)
        elif not passes_outputs(self, problem):
            direct = [] if typical or _suits_steps(problem) else [*self._without_steps(problem)]
            yield from direct
            if not (direct and self.dt):  # which is infinite, and no step for a drive
                yield by_steps(self, problem, typical)
        else:
            yield from self._for_a_constant_hamiltonian(problem, typical)

    def _for_a_constant_hamiltonian(self, problem: Problem, typical: bool) -> Iterator[Plan]:
        solved = False
        apart = problem.beta is None and not problem.observables.bath_terms
        for kind in () if typical or problem.is_open else (Diagonalisation, SeparableRadicals):
            if (apart or kind is Diagonalisation) and (solver := kind.of(problem)):
                solved = True
                yield direct_plan(self.changed(dt=math.inf), solver)
        with suppress(TooLongError):
            yield by_long_series(self, problem, typical)
            solved = True
        # Steps may use a dense propagator, which any time suits and all trajectories share.
        if not solved or (typical and self.dt is None):
            yield by_steps(self, problem, typical)

    def _for_the_density_matrix(self, problem: Problem) -> Iterator[Plan]:
        direct = [*self._without_steps(problem)]
        yield from direct
        if not (direct and self.dt and problem.model.drives):
            with suppress(TooLongError) if direct else nullcontext():
                yield by_density_series(self, problem)

    def _without_steps(self, problem: Problem) -> Iterator[Plan]:
        if self.dt in (None, math.inf) and (equation := MasterEquation.of(problem)):
            if doubling := Doubling.of(equation):
                yield direct_plan(self.changed(dt=math.inf), doubling)
            if matrix := LindbladianExponential.of(equation):
                yield direct_plan(self.changed(dt=math.inf), matrix)
            if resolvent := Resolvent.of(equation, if_stalled=doubling or matrix):
                yield direct_plan(self.changed(dt=math.inf), resolvent)

    def unravelling(self) -> dict[str, Any]:
        return {} if self.typical else super().unravelling()


def _suits_steps(problem: Problem) -> bool:
    """Whether a yield under a drive needs them, or their adjoint for its many parameters."""
    wave = Wave.of(problem) if problem.endless else None
    return wave is None or wave.harmonics > _MOST_HARMONICS or problem.parameters > MOST_PARAMETERS
