"""A step of the chain by TEBD."""

import numpy as np
from torch import Tensor

from spinqsd_tn.methods.base import cached_by_step
from spinqsd_tn.methods.chain.frame import Frame
from spinqsd_tn.methods.chain.sweeps import Sweeps
from spinqsd_tn.methods.system import propagator
from spinqsd_tn.model.problem import Problem
from spinqsd_tn.mps import tebd
from spinqsd_tn.mps.state import State


class Tebd(Sweeps):
    """Constant gates of the laboratory frame, each with its spins' fields, dressed by the gauge.

    Where the L_a commute, so do the gates, and one sweep is a whole step. H_S is split off.
    """

    def __init__(
        self, problem: Problem, frame: Frame, state: State, max_bond: int, cutoff: float
    ) -> None:
        super().__init__(problem, frame, state, max_bond)
        self.cutoff, sites = cutoff, self.sites
        self._single = problem.channels_commute
        system = np.concatenate([sites.L, np.eye(sites.L.shape[1])[None]])
        terms = np.concatenate([sites.coupling, sites.field[:, None]], 1)
        self._spectra = []
        for family in sites.families:
            own = np.einsum("nkac,kcpq->napq", terms[family.spins], family.matrices, optimize=True)
            H = np.einsum("napq,aij->npiqj", own, system, optimize=True)
            size = H.shape[1] * H.shape[2]
            self._spectra.append(np.linalg.eigh(H.reshape(-1, size, size)))
        self._gates = cached_by_step(self._build_gates)
        self._free = cached_by_step(self._propagator)

    def step(self, t: float, dt: float, mean: Tensor | None) -> None:
        frame, path = self.frame, [self.frame.rotation]
        if frame.gauged:
            path += [frame.advance(mean, dt), frame.rotation]
        legs = [(0, 2)] if self._single else [(0, 1), (1, 2)]
        self._system(t, dt / 2)
        for start, end in legs:
            gates = self._gates(dt / len(legs))
            if frame.gauged:
                before = self.sites.maps(frame.out_of(path[start]))
                after = self.sites.maps(frame.into(path[end]))
                gates = list(map(tebd.Gate, (gate.matrix for gate in gates), before, after))
            dropped, self.smallest = tebd.sweep_(self.state, gates, self.max_bond, self.cutoff)
            self.discarded = self.discarded + dropped
        self._system(t + dt / 2, dt / 2)
        self.state.normalize_()

    def _system(self, t: float, dt: float) -> None:
        driven = bool(self.problem.model.drives)
        self.state.apply_(self._propagator(dt, t) if driven else self._free(dt))

    def _propagator(self, dt: float, t: float = 0) -> Tensor:
        return self.backend.complex(propagator(self.problem.model, t, dt))

    def _build_gates(self, dt: float) -> list[tebd.Gate]:
        d, parts = self.problem.model.dimension, []
        for energies, basis in self._spectra:
            gates = (basis * np.exp(-1j * dt * energies)[:, None]) @ basis.conj().swapaxes(1, 2)
            q = gates.shape[1] // d
            parts.append(self.backend.complex(gates).view(-1, q, d, q, d))
        return [tebd.Gate(matrix) for matrix in self.sites.in_chain_order(parts)]
