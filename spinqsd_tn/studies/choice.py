"""Which methods may solve a problem, and roughly what each costs.

Costs are counted, not timed, so that a seed gives the same answer on a busy machine. Their unit
is about a second of one core.
"""

import contextlib

import numpy as np

from spinqsd_tn.methods.base import Method
from spinqsd_tn.methods.chain.method import ChainMethod
from spinqsd_tn.methods.dephasing import Dephasing
from spinqsd_tn.methods.direct_mps import DirectMPS
from spinqsd_tn.methods.eigenspaces import obstacle
from spinqsd_tn.methods.exact import Exact
from spinqsd_tn.model.problem import Problem
from spinqsd_tn.mps.state import full_bonds
from spinqsd_tn.run.grid import Grid

_MULTIPLICATION, _CALLS_A_SITE, _MATRICES_A_SITE = 6e-10, 1.5e-3, 8e-5
_LARGEST_EXACT = 2e8  # complex numbers


def candidates(problem: Problem, method: Method | None, sampling_asked: bool) -> list[Method]:
    if method is None and obstacle(problem) is None:
        return [Dephasing()]
    found = [method or DirectMPS()]
    open_choice = isinstance(found[0], DirectMPS) and found[0].thermal is None
    mixed = not (sampling_asked or problem.model.bath.is_pure)
    if open_choice and mixed and found[0].readout in (None, "trace"):
        found = [found[0].fill(thermal="sample"), found[0].fill(thermal="purify")]
    if method is None:
        with contextlib.suppress(ValueError):  # a time too long for it
            if Exact().resolve(problem).footprint(problem).shared < _LARGEST_EXACT:
                found.insert(0, Exact())
    return found


def cost(problem: Problem, method: Method, count: float) -> float:
    """Of `count` runs by a resolved method."""
    assert method.dt is not None
    steps, count = len(Grid(problem, method.dt)), count if method.is_sampled(problem) else 1
    if isinstance(method, Exact) and method.readout == "trace":
        return _MULTIPLICATION * method.multiplications(problem) + 1e-4 * steps
    each = 3e-8 * method.footprint(problem).active
    if not isinstance(method, ChainMethod):
        return steps * (2e-3 + count * each)
    assert method.max_bond is not None
    layout, leg = method.layout(problem), problem.state.size
    arms = layout.sizes[: layout.left][::-1], layout.sizes[layout.left :]
    products = 0.0
    for sizes, bonds in zip(arms, full_bonds(leg, arms, method.max_bond), strict=True):
        p, inner, outer = (np.array(x, float) for x in (sizes, bonds, [*bonds, 1][1:]))
        products += (inner * p * outer * (inner + p + outer)).sum()
    products *= 15 * min(len(problem.channels[0]), 3) if method.integrator == "tdvp" else 4 * leg
    sites = len(layout.sizes) + 1
    sweep = _MULTIPLICATION * products + _MATRICES_A_SITE * sites
    total = sweep + count * each if method.shares_state(problem) else count * sweep
    return steps * (_CALLS_A_SITE * sites + total)
