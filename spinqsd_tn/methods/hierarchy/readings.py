"""What the backward pass reads from P = |Ψ⟩⟨λ| at the ends of its steps: Eq. (65).

That is M = tr_E P and each spin's T = tr_E J P, which are matrices on the system. Steps of fourth
order are long, so the time derivatives are read too, and the lead is taken off.

In contractions, r is the trajectory, n a spin or a site, k a spin of a site, a a channel, b and c
are axes in space, s and t states of the system, and p and q those of a site.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from spinqsd_tn.dynamics.generator import generator
from spinqsd_tn.kernels.einsum import contract
from spinqsd_tn.methods.hierarchy.basis import Basis
from spinqsd_tn.methods.hierarchy.sites import embedded
from spinqsd_tn.methods.hierarchy.sweeps import INSIDE, Chain, Sweeps
from spinqsd_tn.model import checks
from spinqsd_tn.model.tracking import is_tracked
from spinqsd_tn.mps.state import State
from spinqsd_tn.mps.transitions import transitions
from spinqsd_tn.spin.rotations import orthogonal


class Reading(NamedTuple):
    system: Tensor  # M, (B, d, d)
    # T, (B, N, 3, d, d). With quadrupole terms, each |p⟩⟨q| of a spin follows its three J.
    spins: Tensor
    commutators: Tensor  # T of [V, P]


class Readings:
    def __init__(self, sweeps: Sweeps, nodes: np.ndarray) -> None:
        self.sweeps, self.nodes, model = sweeps, nodes, sweeps.problem.model
        sites, backend, d = sweeps.sites, sweeps.backend, model.dimension
        self.levels = 0 if model.bath.is_linear else int(model.bath.two_j.max()) + 1  # of the p
        self._field, zeros = backend.complex(sites.field), sweeps.coupling[0].new_zeros
        self._probes = sweeps.runner.place(self._matrices())
        # T is traced with the L_a for the couplings, and with any matrix for L itself.
        commute = all(checks.commute(a, b, 1) for a in model.L for b in sites.L)
        commute &= not sweeps.leads_the_system
        crossed = is_tracked(model.L) or (is_tracked(model.bath.coupling) and not commute)
        self._commute = not (crossed and sweeps.fourth_order)
        # At the start and the end of each step, M and its derivative.
        self.system = zeros(len(nodes) - 1, 2, 2, sweeps.count, d, d)
        self.spins = zeros(sweeps.count, len(model.bath), 3 + self.levels**2, d, d)  # ∫T

    def read(self, psi: Chain, costate: Chain, terms: Sequence[Tensor] = ()) -> Reading:
        """For the V that has these `terms` as L and G."""
        V = self.sweeps.basis, *(terms or self.sweeps.coupling), self._commute
        return self.sweeps.runner.read(_read, psi.mps, costate.mps, psi.rotation, self._probes, *V)

    def add(self, node: int, psi: Chain, costate: Chain, sides: Sequence[int]) -> None:
        """Read at a node, for the step before it (side −1) or after it (+1)."""
        sweeps, model = self.sweeps, self.sweeps.problem.model
        lengths = [abs(self.nodes[node + side] - self.nodes[node]) for side in sides]
        # Hermite's rule weighs T with `half`, and its derivative with `slope`.
        half, slope = sum(lengths) / 2, float(np.dot(sides, np.square(lengths))) / 12
        M, T, commutators = self.read(psi, costate, sweeps.lead(psi, half, slope))

        def change_by(L: Tensor, tensors: Tensor) -> Tensor:
            """−i tr_E [V, P]."""
            summed = torch.einsum("nab,rnbst->rast", tensors.to(T.dtype), T[:, :, :3])
            return -1j * (L @ summed - summed @ L).sum(1)

        M, by_bath, total = M + change_by(*sweeps.lead(psi)), change_by(*sweeps.coupling), half * T
        for side, dt in zip(sides, lengths, strict=True):
            H = sweeps.backend.complex(generator(model, self.nodes[node] + side * dt * INSIDE))
            rate = by_bath - 1j * (H @ M - M @ H)
            self.system[node + min(side, 0), int(side < 0)] = torch.stack([M, rate])
            if sweeps.fourth_order:
                total -= 1j * side * dt**2 / 12 * (H @ T - T @ H)
        if sweeps.fourth_order:  # and so there are no quadrupole terms
            precession = torch.linalg.cross(self._field[None, :, :, None, None], T, dim=2)
            total += slope * precession - 1j * commutators
        self.spins += total

    def _matrices(self) -> list[Tensor]:
        """Those of `Basis`, followed by any |p⟩⟨q|. A mode's Jᶻ counts from its vacuum."""
        sweeps, probes, backend = self.sweeps, [], self.sweeps.backend
        matrices = sweeps.runner.fetch(sweeps.basis.matrices)
        for family, J in zip(sweeps.sites.grouping.families, matrices, strict=True):
            if (modes := np.isin(family.spins, sweeps.problem.model.bath._modes)).any():
                J = J - J[..., :1, :1] * backend.real(
                    modes[..., None, None, None] * np.eye(J.shape[-1])
                )
            if levels := self.levels:
                units = np.eye(levels**2).reshape(-1, levels, levels)
                whole = embedded([units[:, : n + 1, : n + 1] for n in family.two_j])
                whole = np.kron(whole, np.eye(J.shape[-1] // whole.shape[-1]))  # with any ancillas
                J = torch.cat([J, backend.complex(whole[None, None])], 3)
            probes.append(J)
        return probes


def _read(
    psi: State,
    costate: State,
    rotation: Tensor,
    probes: list[Tensor],
    basis: Basis,
    L: Tensor,
    tensors: Tensor,
    commute: bool,
) -> Reading:
    traces = transitions(psi, costate, L.shape[1], L, basis.operators(tensors, rotation), commute)
    scale, grouping = (psi.log_norm + costate.log_norm).exp(), basis.grouping
    system = traces.system * scale[:, None, None]

    def of_spins(of_sites: list[Tensor]) -> Tensor:
        if not of_sites:
            return system.new_zeros(system.shape[0], 0, 3, *system.shape[1:])
        parts = []
        for family, matrices in zip(grouping.families, probes, strict=True):
            stack = torch.stack([of_sites[position] for position in family.positions], 1)
            parts.append(contract("rnstpq,rnkcqp->rnkcst", stack, matrices).flatten(1, 2))
        in_frame = torch.cat(parts, 1)[:, grouping.users_order()] * scale[:, None, None, None, None]
        if in_frame.shape[2] > 3:  # a chain with quadrupole terms is in the laboratory's frame
            return in_frame
        return contract("rnbc,rncst->rnbst", orthogonal(rotation), in_frame)

    return Reading(system, of_spins(traces.sites), of_spins(traces.commutators))
