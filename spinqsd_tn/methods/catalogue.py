"""Which method suits which purpose. The layers above name no method, and ask here."""

import contextlib
import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from spinqsd_tn.methods.adjoint import MOST_PARAMETERS
from spinqsd_tn.methods.base import Method
from spinqsd_tn.methods.dephasing.clusters import Clusters
from spinqsd_tn.methods.dephasing.eigenspaces import obstacle
from spinqsd_tn.methods.dephasing.method import Dephasing
from spinqsd_tn.methods.direct_mps import DirectMPS
from spinqsd_tn.methods.exact.method import Exact
from spinqsd_tn.methods.exact.total_spin import dimension, equal_spins
from spinqsd_tn.methods.gaussian.dephasing import GaussianDephasing
from spinqsd_tn.methods.gaussian.mps import GaussianMPS
from spinqsd_tn.methods.groups.method import SpinGroups
from spinqsd_tn.methods.hierarchy.method import HierarchyMPS
from spinqsd_tn.methods.hierarchy.planning import HOT
from spinqsd_tn.methods.plan import Plan, Stepping
from spinqsd_tn.methods.semiclassical.method import Semiclassical
from spinqsd_tn.model.bath_drives import MODULATED
from spinqsd_tn.model.given_states import STATES
from spinqsd_tn.model.problem import Problem
from spinqsd_tn.spin.operators import lengths_of

_NOT_WORTH_SAMPLING = 1.0  # a cost so small that an exact answer is better
_SMALL = 256  # states, which are diagonalised in milliseconds
_LARGEST_EXACT = 2.5e8  # complex numbers
_LARGEST_LEVEL_WEIGHT = 0.7  # nearer 1, the hierarchy converges as slowly as the plain MPS


class Candidates(NamedTuple):
    first: list[Method]
    # Those that join once the first have proved expensive. Even listing them takes some time.
    later: Callable[[Problem], list[Method]] | None = None


def candidates(
    problem: Problem, method: Method | None, sampling_asked: bool, bath_spins: bool
) -> Candidates:
    """The methods that a search weighs against each other."""
    if method is not None:
        return Candidates([method] if sampling_asked else method.variants(problem))
    with contextlib.suppress(ValueError):  # where it applies, only its integrals cost time
        Dephasing().resolve(problem)
        return Candidates([Exact() if _integrates_at_once(problem) else Dephasing()])
    if problem.remainder == 1:  # no other method can tell that all decays
        return Candidates([Exact()])
    methods: list[Method] = []
    whole_state: list[Method] = [Exact()]
    if problem.jumps or not problem.model.bath.is_pure:
        whole_state += [Exact(typical=True)] if bath_spins else [Exact(typical=True), SpinGroups()]
    if equal_spins(problem.model.bath) is None:  # which spares a large bath their planning
        whole_state = [x for x in whole_state if not isinstance(x, Exact)]
    for exact in whole_state:
        with contextlib.suppress(ValueError):  # a time too long for it, or spins too unlike
            plan = exact.resolve(problem)
            if isinstance(exact, SpinGroups) and methods and not plan.knobs[0].scaled(2):
                continue  # its spins are in groups already
            if problem.parameters > MOST_PARAMETERS and not plan.adjoint:
                continue
            if plan.footprint().of(1) < _LARGEST_EXACT:
                methods.append(exact)
                cost = plan.cost(_steps(plan)).of(1)
                if cost < _NOT_WORTH_SAMPLING and (not plan.sampled or plan.spread):
                    break
    if not (methods or bath_spins or problem.is_tracked) and _is_hot(problem):
        with contextlib.suppress(ValueError):
            Semiclassical().resolve(problem)
            methods.append(Semiclassical())
    if problem.model.bath.pairs or problem.model.sequence:  # which no MPS takes
        with contextlib.suppress(ValueError):
            Clusters().resolve(problem)
            if not bath_spins:
                methods += Clusters().variants(problem)
        return Candidates(methods or [Exact()])
    later = None if problem.is_tracked else _hierarchies  # which have no adjoint
    return Candidates([*methods, *DirectMPS().variants(problem)], later)


def reference_method(readout: str | None = None) -> Method:
    """The one that truncates nothing, with this readout if it has that, and else with the trace."""
    return Exact(readout=readout if readout in Exact.READOUTS else "trace")


def in_the_gaussian_bath(problem: Problem) -> Method:
    """The one that solves a problem with its bath replaced by the bosonic counterpart."""
    closed_form = set(problem.terms).isdisjoint([MODULATED, STATES]) and not obstacle(problem)
    return GaussianDephasing() if closed_form else GaussianMPS()


def smaller_plans(plan: Plan) -> Iterator[tuple[Method, Plan]]:
    """Ever smaller ways to solve its problem, each with the settings to advise."""
    method = plan.method
    if not isinstance(method, DirectMPS):  # or else the advice must hold for a change of bond alone
        method = DirectMPS(readout=method.readout if method.readout in DirectMPS.READOUTS else None)
    with contextlib.suppress(ValueError):  # it does not apply
        for bond in (64, 32, 16, 8, 4):
            advice = DirectMPS(bond, thermal="purify" if method.thermal == "purify" else None)
            yield advice, method.changed(max_bond=bond).resolve(plan.problem)


def _steps(plan: Plan) -> int:
    """Roughly, with two more for starting a run."""
    solver, problem = plan.solver, plan.problem
    if not isinstance(solver, Stepping):
        return 3
    lengths = [problem.duration] if solver.outputs == "dense" else np.diff(problem.times)
    return 2 + int(np.ceil(np.divide(lengths, solver.dt) - 1e-6).clip(1).sum())


def _is_hot(problem: Problem) -> bool:
    return bool(lengths_of(problem.model.bath.isolated_polarization).max() < HOT)


def _integrates_at_once(problem: Problem) -> bool:
    model = problem.model
    if model.drives or not problem.observables.integrated.any():
        return False
    with contextlib.suppress(ValueError):
        if model.dimension * dimension(model.bath.two_j + 1) <= _SMALL:
            return Exact().resolve(problem).method.dt == math.inf
    return False


def _hierarchies(problem: Problem) -> list[Method]:
    weighed = HierarchyMPS(readout="controlled").variants(problem)
    return [x for x in weighed if (x.level_weight or 1) <= _LARGEST_LEVEL_WEIGHT]
