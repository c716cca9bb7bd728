"""A batch of chains at the first time, with the integrator that advances them."""

import math

import numpy as np
from torch import Tensor

from spinqsd_tn.dynamics.runners import chain_runner
from spinqsd_tn.kernels.runner import Runner
from spinqsd_tn.methods.hierarchy.settings import MPSMethod
from spinqsd_tn.methods.hierarchy.sites import Sites
from spinqsd_tn.methods.hierarchy.sweeps import Chain, Setup, Sweeps
from spinqsd_tn.methods.hierarchy.tdvp import Tdvp
from spinqsd_tn.methods.hierarchy.tebd import Tebd
from spinqsd_tn.model.problem import Problem
from spinqsd_tn.mps.state import State


def start_chains(
    method: MPSMethod,
    problem: Problem,
    sites: Sites,
    vectors: list[Tensor],
    rotation: Tensor,
    numbers: np.ndarray,
    level_weight: float | None = None,
) -> tuple[Sweeps, Chain]:
    """The chains of the trajectories with these numbers. Each starts as the system's state times
    one of the `vectors` for each site, in the frame at this `rotation`.
    """
    assert method.max_bond is not None
    layout, leg, tdvp = sites.layout, problem.state.size, method.integrator == "tdvp"
    runner = Runner()
    if layout.sizes and not method.cutoff:
        bond, sizes = min(method.max_bond, layout.complete_bond), layout.sizes
        largest = bond**2 * (max(leg, *sizes) if tdvp else leg * max(sizes))
        side = bond * math.sqrt(np.median(sizes))
        runner = chain_runner(sites.backend, len(numbers), side, largest)
    setup = Setup(problem, sites, level_weight, method.max_bond, runner, numbers)
    sweeps = Tdvp(setup, method.readout == "trace") if tdvp else Tebd(setup, method.cutoff)
    centre = sites.backend.complex(problem.state.reshape(1, -1)).repeat(len(numbers), 1)
    return sweeps, sweeps.start(State.product(centre, vectors, layout.left * tdvp), rotation)
