"""The adjoint of a plan of `Exact`: its sectors, each by the cheaper of two routes."""

import math
from dataclasses import replace
from functools import partial

import numpy as np
import torch
from torch import Tensor

from spinqsd_tn.dynamics.costs import Footprint
from spinqsd_tn.methods.adjoint import MOST_PARAMETERS, Backward
from spinqsd_tn.methods.exact.adjoint.eigenstates import Eigenstates
from spinqsd_tn.methods.exact.adjoint.sector import TrackedSector
from spinqsd_tn.methods.exact.adjoint.series import SeriesRun, memory, needs_density
from spinqsd_tn.methods.exact.sectors import MOST_LISTED, Sectors
from spinqsd_tn.methods.exact.vectors.sampled import too_many_to_sum
from spinqsd_tn.methods.exact.vectors.trace import typical_kets
from spinqsd_tn.methods.experiments import experiments
from spinqsd_tn.methods.plan import DirectSolver, Plan
from spinqsd_tn.model.tracked_terms import TrackedTerms

_LARGEST_BASIS = 2048  # states of a sector, for its eigenbasis
_LARGEST_STATE = 2**20  # entries, for which a series holds 5 GB
_MATRICES = 30  # that are held in the eigenbasis
_LARGEST_GIBBS = 2**9  # states that pairs join
# Seconds of one core: n³ times this for each stretch in the eigenbasis, and this for each entry of
# a state and each radian of a series, to which its calls add as much as so many entries.
_A_STRETCH, _A_RADIAN, _A_CALL = 5e-9, 5e-7, 1000
_QUICK = 1  # second, below which differences are not worth weighing


def with_adjoint(plan: Plan) -> Plan:
    """It has none for trajectories other than random vectors, where a sector is too large, and
    where differences are faster, as for two radicals that are solved apart.
    """
    problem, model, direct = plan.problem, plan.problem.model, isinstance(plan.solver, DirectSolver)
    if not problem.is_tracked or plan.method.readout != "trace" or (model.drives and direct):
        return plan
    if plan.sampled and (problem.jumps or too_many_to_sum(problem)):
        return plan
    sectors = None if plan.sampled else Sectors.finest(problem)
    if sectors is None or sectors.groups.summed(0) > MOST_LISTED:
        sectors = Sectors.few(problem)
    components = model.bath.gibbs_state.components if model.bath.gibbs_state else []
    if any(math.prod(model.bath.two_j[x] + 1.0) > _LARGEST_GIBBS for x in components):
        return plan
    in_eigenbasis, by_series = _seconds(sectors, plan.sampled)
    seconds = np.minimum(in_eigenbasis, by_series).sum()
    few = direct and problem.parameters <= MOST_PARAMETERS and seconds > _QUICK
    if seconds == np.inf or (few and seconds > 2 * problem.parameters * plan.cost(1).of(1)):
        return plan
    # A linear solve to infinity is not counted, and costs more than the eigenbasis.
    closed_form = in_eigenbasis < (np.inf if problem.endless else by_series)
    matrices = _MATRICES * (model.dimension * sectors.dimensions) ** 2
    held = np.where(closed_form, matrices, memory(_entries(sectors, plan.sampled))).max()

    def footprint() -> Footprint:
        forward = plan.footprint()
        return forward._replace(shared=max(forward.shared, held))

    return replace(plan, adjoint=partial(_costs, sectors, closed_form), footprint=footprint)


def _costs(sectors: Sectors, closed_form: np.ndarray, backward: Backward) -> Tensor:
    """The random vectors of a batch are columns of one state, so each gets their mean cost."""
    problem, (objective, labels, backend, steps) = sectors.problem, backward
    terms, total, first = TrackedTerms(sectors.bath, sectors.groups.of_spin), torch.zeros(()), 0
    endless, count = problem.endless and objective.last == len(problem.times) - 1, 1
    for each, in_eigenbasis in zip(sectors, closed_form, strict=True):
        sector = TrackedSector(sectors, terms, each, backend.device)
        if labels is None:
            start = sector.start(sectors.bath_root(each.two_j))
        else:
            count, states = (
                len(labels.numbers),
                range(first, first := first + math.prod(sector.levels)),
            )
            kets = typical_kets(
                sectors, each.two_j, backend.complex(labels.phases(states)), backend
            )
            start = sector.start(kets.T)
        route = (Eigenstates.of(sector) if in_eigenbasis else None) or SeriesRun(sector, steps)
        total = total + route.cost(start, experiments(problem, objective), endless)
    return (total / count).expand(count)


def _seconds(sectors: Sectors, sampled: bool) -> tuple[np.ndarray, np.ndarray]:
    """For each sector, in its eigenbasis and by series."""
    problem, model = sectors.problem, sectors.problem.model
    n, stretches = (
        model.dimension * sectors.dimensions,
        1 + len(problem.pulses) + len(model.sequence),
    )
    applies = (n <= _LARGEST_BASIS) & (not model.drives and not model.c_ops)
    radii = (problem.scales.system + sectors.bath_norm(sectors.table[0])) / 2
    last = problem.times[-2 if problem.endless and needs_density(problem) else -1]
    angles = radii * (last - problem.times[0]) + 10 * stretches
    entries = _entries(sectors, sampled)
    by_series = np.where(
        entries <= _LARGEST_STATE, _A_RADIAN * angles * (entries + _A_CALL), np.inf
    )
    return np.where(applies, _A_STRETCH * stretches * n**3, np.inf), by_series


def _entries(sectors: Sectors, sampled: bool) -> np.ndarray:
    """Of each sector's state."""
    problem = sectors.problem
    n = problem.model.dimension * sectors.dimensions
    columns = problem.state.shape[1] * (1 if sampled else sectors.ranks())
    return np.asarray(n * (n if needs_density(problem) else columns))
