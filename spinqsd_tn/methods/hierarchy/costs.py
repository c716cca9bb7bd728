"""The memory and the work of a batch of chains."""

import numpy as np

from spinqsd_tn.dynamics.costs import Counts, Footprint, Work, runge_kutta_work
from spinqsd_tn.dynamics.steps import CACHED_STEPS
from spinqsd_tn.methods.hierarchy.layout import Layout
from spinqsd_tn.methods.hierarchy.settings import MPSMethod
from spinqsd_tn.mps.state import full_bonds

_CALLS_A_SITE = {"tdvp": 150, "tebd": 40}  # operations of PyTorch in a step


def footprint(method: MPSMethod, layout: Layout) -> Footprint:
    assert method.max_bond is not None
    problem = layout.problem
    channels, leg = len(problem.channels[0]), problem.state.size
    bond = float(min(method.max_bond, layout.complete_bond))
    sizes = np.array(layout.sizes or [1], float)
    operators = (sizes**2).sum()
    largest = bond**2 * max(sizes.max(), leg)
    if method.integrator == "tebd":
        shared = (CACHED_STEPS + 3) * operators * problem.model.dimension**2
        active = 6 * bond**2 * sizes.max() * leg
        each = 2 * bond**2 * sizes.sum() + 4 * operators + active
    else:
        shared = 12 * sizes.max() ** 2 + 4 * channels * leg**2
        active = (5 + 3 * channels) * largest
        each = bond**2 * (2 * sizes + 2 * channels + 2).sum() + 2 * channels * operators
        each += 6 * active + 2 * channels * leg**2
    labels = (30 + 8 * channels) * len(problem.model.bath) + sizes.sum()
    if layout.max_level is not None:  # the matrices of its spins, and its gates
        gates = problem.model.dimension**2 * (method.integrator == "tebd")
        each += (8 + gates) * operators
    if layout.shared:
        return Footprint(shared + each, labels + 3 * largest / bond, labels)
    return Footprint(shared, each + labels, active)


def work(method: MPSMethod, layout: Layout, steps: int) -> Work:
    assert method.max_bond is not None and method.integrator is not None
    problem = layout.problem
    arms, leg = layout.arms, problem.state.size
    entries = multiplications = 0.0  # of one product of each site with each of its legs
    for sizes, bonds in zip(arms, full_bonds(leg, arms, method.max_bond), strict=True):
        p, inner, outer = (np.array(x, float) for x in (sizes, bonds, [*bonds, 1][1:]))
        entries += (inner * p) @ outer
        multiplications += (inner * p * outer) @ (inner + p + outer)
    tdvp = method.integrator == "tdvp"
    products = steps * (15 * min(len(problem.channels[0]), 3) if tdvp else 4 * leg)
    calls = steps * (len(layout.sizes) + 1) * _CALLS_A_SITE[method.integrator]
    sweeps = Counts(0, calls, products * multiplications, products * entries)
    if layout.shared:
        flow = runge_kutta_work(footprint(method, layout), steps)
        return Work(sweeps._replace(calls=calls), flow.each)
    return Work(Counts(calls), sweeps)
