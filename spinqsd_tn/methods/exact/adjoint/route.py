"""The adjoint of a plan of `Exact`: its sectors, each by the cheaper of two routes."""

import math
from functools import partial

import numpy as np
import torch
from torch import Tensor

from spinqsd_tn.methods.adjoint import Adjoint, Backward
from spinqsd_tn.methods.exact.adjoint.eigenstates import Eigenstates
from spinqsd_tn.methods.exact.adjoint.sector import TrackedSector
from spinqsd_tn.methods.exact.adjoint.series import SeriesRun, needs_density
from spinqsd_tn.methods.exact.sectors import MOST_LISTED, Sectors
from spinqsd_tn.methods.exact.vectors.sampled import too_many_to_sum
from spinqsd_tn.methods.exact.vectors.trace import typical_kets
from spinqsd_tn.methods.experiments import experiments
from spinqsd_tn.methods.plan import Plan, Stepping
from spinqsd_tn.model.tracked_terms import TrackedTerms

_LARGEST = 2**22  # entries of a sector's state, or of its H as a matrix. Autograd then holds 6 GB
_LARGEST_GIBBS = 2**9  # states that pairs join
# Multiplications: n³ times this for each stretch in the eigenbasis, and this for each entry of a
# state and each radian of a series, to which each of its calls adds as much as so many entries.
_A_STRETCH, _A_RADIAN, _A_CALL = 20, 2000, 1000


def adjoint_of(plan: Plan) -> Adjoint | None:
    """None for trajectories other than random vectors, and where a sector is too large."""
    problem, model = plan.problem, plan.problem.model
    if plan.method.readout != "trace" or (model.drives and not isinstance(plan.solver, Stepping)):
        return None
    if plan.sampled and (problem.jumps or too_many_to_sum(problem)):
        return None
    sectors = None if plan.sampled else Sectors.finest(problem)
    if sectors is None or sectors.groups.summed(0) > MOST_LISTED:
        sectors = Sectors.few(problem)
    sizes, gibbs = model.dimension * sectors.dimensions, model.bath.gibbs_state
    columns = problem.state.shape[1] * (1 if plan.sampled else sectors.ranks())
    joined = [math.prod(model.bath.two_j[x] + 1.0) for x in gibbs.components] if gibbs else [0]
    if (sizes * (sizes if needs_density(problem) else columns)).max() > _LARGEST or max(
        joined
    ) > _LARGEST_GIBBS:
        return None
    return partial(_costs, sectors)


def _costs(sectors: Sectors, backward: Backward) -> Tensor:
    """The random vectors of a batch are columns of one state, so each gets their mean cost."""
    problem, (objective, labels, backend, steps) = sectors.problem, backward
    terms, total, first = TrackedTerms(sectors.bath, sectors.groups.of_spin), torch.zeros(()), 0
    endless, count = problem.endless and objective.last == len(problem.times) - 1, 1
    for each in sectors:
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
        closed_form = _suits_eigenstates(sector, start) and Eigenstates.of(sector)
        route = closed_form or SeriesRun(sector, steps)
        total = total + route.cost(start, experiments(problem, objective), endless)
    return (total / count).expand(count)


def _suits_eigenstates(sector: TrackedSector, start: Tensor) -> bool:
    problem, model, n = sector.sectors.problem, sector.sectors.problem.model, sector.size
    if model.drives or model.c_ops or n**2 > _LARGEST:
        return False
    stretches = 1 + len(problem.pulses) + len(model.sequence)
    angle = (problem.scales.system + np.ptp(sector.bounds)) / 2 * problem.duration
    entries = n**2 if problem.jumps else start.numel()
    by_series = _A_RADIAN * (angle + 10 * stretches) * (entries + _A_CALL)
    return problem.endless or _A_STRETCH * stretches * n**3 < by_series
