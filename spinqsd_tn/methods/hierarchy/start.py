"""A batch of chains at the first time, with the integrator that advances them."""

import math

import numpy as np
from torch import Tensor

from spinqsd_tn.dynamics.runners import chain_runner
from spinqsd_tn.kernels.backend import Backend
from spinqsd_tn.kernels.runner import Runner
from spinqsd_tn.methods.hierarchy.basis import capped_spins, whole_spins
from spinqsd_tn.methods.hierarchy.bath_terms import ChainTerms
from spinqsd_tn.methods.hierarchy.capped_tebd import CappedTebd
from spinqsd_tn.methods.hierarchy.commuting_tebd import CommutingTebd
from spinqsd_tn.methods.hierarchy.cooling import cooled
from spinqsd_tn.methods.hierarchy.frame import Frame
from spinqsd_tn.methods.hierarchy.layout import Layout
from spinqsd_tn.methods.hierarchy.lead import is_corrected
from spinqsd_tn.methods.hierarchy.settings import MPSMethod
from spinqsd_tn.methods.hierarchy.sites import Sites
from spinqsd_tn.methods.hierarchy.sweeps import Chain, Setup, Sweeps
from spinqsd_tn.methods.hierarchy.tdvp import Tdvp
from spinqsd_tn.methods.hierarchy.tebd import Tebd
from spinqsd_tn.mps.state import State
from spinqsd_tn.spin.labels import Labels, spinor_of


def start_chains(
    method: MPSMethod,
    layout: Layout,
    labels: Labels | None,
    backend: Backend,
    level_weight: float | None = None,
    runner: Runner | None = None,
) -> tuple[Sweeps, Chain]:
    """The chains of these trajectories, or the one that they share. No weight means no gauge."""
    assert method.max_bond is not None
    problem, sites, capped = layout.problem, Sites(layout, backend), layout.max_level is not None
    labels = None if layout.shared else labels
    numbers = np.zeros(1, int) if labels is None else labels.numbers
    vectors, rotation = _product_state(sites, labels, level_weight)
    basis = (
        capped_spins(sites, labels, level_weight) if capped else whole_spins(sites, level_weight)
    )
    runner = runner or _runner(method, layout, len(numbers), backend)
    terms = None
    if problem.observables.bath_terms:
        terms = ChainTerms(sites, basis, labels, level_weight, runner)
    setup = Setup(problem, sites, basis, level_weight, method.max_bond, runner, numbers, terms)
    sweeps: Sweeps
    if method.integrator == "tdvp":
        sweeps, left = Tdvp(setup, method.readout == "trace", method.taylor_order), layout.left
    elif problem.channels_commute and problem.model.bath.is_linear:
        sweeps, left = CommutingTebd(setup, method.cutoff, is_corrected(method, problem)), 0
    else:
        sweeps, left = (CappedTebd if capped else Tebd)(setup, method.cutoff), 0
    centre = backend.complex(problem.state.reshape(1, -1)).repeat(len(numbers), 1)
    vectors = [x.expand(len(numbers), -1) for x in vectors]
    chain = sweeps.start(State.product(centre, vectors, left), rotation)
    return sweeps, cooled(sweeps, chain) if isinstance(sweeps, Tdvp) else chain


def _product_state(
    sites: Sites, labels: Labels | None, level_weight: float | None
) -> tuple[list[Tensor], Tensor]:
    """Each site's vector (B or 1, q), and the rotations of the frame in which that is given."""
    backend, bath = sites.backend, sites.bath
    initial = spinor_of(bath.axis)[None] if labels is None or sites.purified else labels.initial
    if sites.layout.max_level is not None:  # the frame starts at each spin's own direction
        return [backend.complex(np.eye(1, q)) for q in sites.layout.sizes], backend.complex(initial)
    if level_weight is not None:  # at the labels n
        assert labels is not None
        frame = Frame(backend.complex(labels.spinors), backend.real([1, level_weight]))
        return sites.grouping.vectors(frame.ket(backend.complex(initial))), frame.rotation
    upright = backend.complex(np.tile([1, 0], (1, len(bath), 1)))
    if sites.purified or (bath.states and bath.is_pure):
        return sites.thermal_vectors(), upright
    return sites.grouping.vectors(backend.complex(initial)), upright


def _runner(method: MPSMethod, layout: Layout, count: int, backend: Backend) -> Runner:
    assert method.max_bond is not None and method.integrator is not None
    if not layout.sizes or method.cutoff:
        return Runner()
    bond, sizes = min(method.max_bond, layout.complete_bond), layout.sizes
    leg = layout.problem.state.size
    largest = bond**2 * (max(leg, *sizes) if method.integrator == "tdvp" else leg * max(sizes))
    side = bond * math.sqrt(np.median(sizes))
    return chain_runner(backend, count, side, largest, method.integrator)
