"""A step of the chain by TEBD."""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
from torch import Tensor

from spinqsd_tn.dynamics.generator import half_propagators, propagator
from spinqsd_tn.dynamics.stepper import Step
from spinqsd_tn.dynamics.steps import StepTable, cached_by_step
from spinqsd_tn.kernels.marks import compared_by
from spinqsd_tn.methods.hierarchy.frame import Frame, Turning
from spinqsd_tn.methods.hierarchy.sites import Grouping
from spinqsd_tn.methods.hierarchy.sweeps import Chain, Setup, Sweeps
from spinqsd_tn.mps import tebd
from spinqsd_tn.mps.measure import invariants
from spinqsd_tn.mps.state import State


class _Step(NamedTuple):
    grouping: Grouping
    system: list[Tensor]  # its own propagators over the first and the second half
    gates: list[Tensor]  # of one sweep, in chain order
    sweeps: int
    turning: Turning | None  # None for no gauge
    max_bond: int
    cutoff: float | None


class Tebd(Sweeps):
    """Constant gates of the laboratory frame, each with its spins' fields, dressed by the gauge.

    Where the L_a commute, so do the gates, and one sweep is a whole step. H_S is split off.
    """

    def __init__(self, setup: Setup, cutoff: float | None) -> None:
        super().__init__(setup)
        self.cutoff, sites = cutoff or None, self.sites
        self._sweeps = 1 if self.problem.channels_commute else 2
        system = np.concatenate([sites.L, np.eye(sites.L.shape[1])[None]])
        terms = np.concatenate([sites.coupling, sites.field[:, None]], 1)
        self._spectra, bilinear = [], self.problem.bilinear
        Q = np.zeros((len(terms), *bilinear.tensors.shape[1:]))
        Q[bilinear.spins[:, 0]] = bilinear.tensors
        for family in sites.grouping.families:
            own = np.einsum("nkac,kcpq->napq", terms[family.spins], family.matrices, optimize=True)
            H = np.einsum("napq,aij->npiqj", own, system, optimize=True)
            if len(bilinear.spins):
                products = family.matrices[:, :, None] @ family.matrices[:, None]
                own = np.einsum("nkcab,kabpq->ncpq", Q[family.spins], products, optimize=True)
                H += np.einsum("ncpq,cij->npiqj", own, bilinear.operators)
            size = H.shape[1] * H.shape[2]
            self._spectra.append(np.linalg.eigh(H.reshape(-1, size, size)))
        self._gates = cached_by_step(self._build_gates, self.problem)
        self._free = cached_by_step(self._propagator, self.problem)
        self._driven = StepTable(partial(half_propagators, self.problem.model), self.backend)

    def prepare(self, steps: Sequence[Step]) -> None:
        if self.problem.model.drives:
            self._driven.prepare(step[:2] for step in steps)
        for dt in {step.dt for step in steps}:
            self._gates(dt / self._sweeps)
            self.turning(dt)
            if not self.problem.model.drives:
                self._free(dt / 2)

    def step(self, chain: Chain, t: float, dt: float, mean: Tensor | None) -> Chain:
        if self.problem.model.drives:
            system = list(self._driven(t, dt)[1])
        else:
            system = [self._free(dt / 2)] * 2
        gates, turning = self._gates(dt / self._sweeps), self.turning(dt) if self.gauged else None
        plan = _Step(
            self.sites.grouping, system, gates, self._sweeps, turning, self.max_bond, self.cutoff
        )
        before = chain.mps, self.frame(chain.rotation), chain.discarded_weight
        return Chain(*self.runner.call(_stepped, *before, mean, plan), [], chain.steps + 1)

    def _propagator(self, dt: float) -> Tensor:
        return self.backend.complex(propagator(self.problem.model, 0, dt))

    def _build_gates(self, dt: float) -> list[Tensor]:
        d, parts = self.problem.model.dimension, []
        for energies, basis in self._spectra:
            gates = (basis * np.exp(-1j * dt * energies)[:, None]) @ basis.conj().swapaxes(1, 2)
            q = gates.shape[1] // d
            parts.append(self.backend.complex(gates).view(-1, q, d, q, d))
        return self.runner.share(self.sites.grouping.in_chain_order(parts))


@compared_by(lambda found: (invariants(found[0]), found[1:]))
def _stepped(
    state: State, frame: Frame, discarded: Tensor, mean: Tensor | None, step: _Step
) -> tuple[State, Tensor, Tensor, Tensor]:
    """The state, its rotation, the weight discarded so far, and the smallest weight."""
    middle, end = frame.advanced(step.turning, mean) if step.turning else (frame, frame)
    state = state.applied(step.system[0])
    for start, stop in [(frame, end)] if step.sweeps == 1 else [(frame, middle), (middle, end)]:
        sides = (start.out_of(), stop.into()) if step.turning else ()
        gates = [*map(tebd.Gate, step.gates, *map(step.grouping.maps, sides))]
        state, (dropped, smallest) = tebd.sweep(state, gates, step.max_bond, step.cutoff)
        discarded = discarded + dropped
    return state.applied(step.system[1]).normalized(), end.rotation, discarded, smallest
