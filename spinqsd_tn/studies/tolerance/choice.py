"""Which methods may solve a problem, and roughly what each costs.

Costs are counted, not timed, so that a seed gives the same answer on a busy machine. Their unit
is about a second of one core.
"""

from typing import NamedTuple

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


class _Prices(NamedTuple):
    """Of one way to run steps. `benchmarks/kernels.py costs` sets the counts against the clock."""

    setup: float  # a job that costs less in PyTorch runs there
    multiplication: float
    copying: float  # multiplications that take as long as the copies of one entry
    calls: float  # for a site in a step, whatever the batch
    matrices: float  # for a site in a step of one run
    number: float  # for each number of a run that is no chain, in a step


_TORCH = _Prices(0, 6e-10, 40, 1.5e-3, 8e-5, 3e-8)
_COMPILED = _Prices(0.7, 3.2e-10, 4, 4e-5, 2e-6, 2.5e-9)
_TEBD_SITE = 0.25  # of the calls that TDVP makes for a site
_STARTING = 2  # steps that take as long as starting a run
_NOT_WORTH_SAMPLING = 1.0  # a cost so small that an exact answer is better
_LARGEST_EXACT = 2e8  # complex numbers


def candidates(problem: Problem, method: Method | None, sampling_asked: bool) -> list[Method]:
    if method is None and obstacle(problem) is None:
        return [Dephasing()]
    found = [method or DirectMPS()]
    open_choice = isinstance(found[0], DirectMPS) and found[0].thermal is None
    mixed = not (sampling_asked or problem.model.bath.is_pure)
    if open_choice and mixed and found[0].readout in (None, "trace"):
        found = [found[0].fill(thermal="sample"), found[0].fill(thermal="purify")]
    if method is not None:
        return found
    exact = [Exact()] if _fits(problem, Exact()) else []
    quick = exact and costs(problem, Exact().resolve(problem)).of(1) < _NOT_WORTH_SAMPLING
    if mixed and not quick and _fits(problem, Exact(typical=True)):
        exact.append(Exact(typical=True))
    return exact + found


def _fits(problem: Problem, method: Exact) -> bool:
    try:
        shared, each, _ = method.resolve(problem).footprint(problem)
    except ValueError:  # a time too long for it
        return False
    return shared + each < _LARGEST_EXACT


class Costs(NamedTuple):
    fixed: float
    each: float

    def of(self, runs: float) -> float:
        return self.fixed + runs * self.each


def costs(problem: Problem, method: Method) -> Costs:
    """Of runs by a resolved method."""
    steps = len(Grid(problem, method)) + _STARTING
    price = _COMPILED if method.has_kernels() else _TORCH
    if isinstance(method, Exact) and method.readout == "trace":
        setup, each = (price.multiplication * x for x in method.multiplications(problem))
        return Costs(setup + 1e-4 * steps, each + 3e-6 * steps)
    each = price.number * method.footprint(problem).active + 1e-6
    if not isinstance(method, ChainMethod):
        return Costs(steps * 2e-3, steps * each)
    assert method.max_bond is not None
    layout, leg = method.layout(problem), problem.state.size
    arms = layout.sizes[: layout.left][::-1], layout.sizes[layout.left :]
    products = 0.0
    for sizes, bonds in zip(arms, full_bonds(leg, arms, method.max_bond), strict=True):
        p, inner, outer = (np.array(x, float) for x in (sizes, bonds, [*bonds, 1][1:]))
        products += (inner * p * outer * (inner + p + outer + price.copying)).sum()
    products *= 15 * min(len(problem.channels[0]), 3) if method.integrator == "tdvp" else 4 * leg
    sites = (len(layout.sizes) + 1) * (1 if method.integrator == "tdvp" else _TEBD_SITE)
    calls = min(price.setup + steps * price.calls * sites, steps * _TORCH.calls * sites)
    sweep = price.multiplication * products + price.matrices * sites
    if method.shares_state(problem):
        return Costs(calls + steps * sweep, steps * each)
    return Costs(calls, steps * sweep)
