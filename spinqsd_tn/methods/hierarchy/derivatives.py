"""δC = 2 Im ∫ ⟨λ|δH|Ψ⟩ dt, from the chains of Ψ and λ at the ends of their steps.

With P = |Ψ⟩⟨λ|, all that is needed is M = tr_E P and each spin's T = tr_E J P, both matrices on
the system. TDVP takes long steps, so their time derivatives are read too: Eq. (65).

In contractions, r is the trajectory, n a spin, k a spin of a site, a a channel, b and c are axes
in space, s, t and u states of the system, p and q of a site or a spin, and g is a time.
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
from spinqsd_tn.methods.hierarchy.sweeps import Chain, Sweeps
from spinqsd_tn.model import checks
from spinqsd_tn.model.tilt import gibbs_change
from spinqsd_tn.model.tracking import is_tracked, tensor_of
from spinqsd_tn.mps.state import State
from spinqsd_tn.mps.transitions import transitions
from spinqsd_tn.spin.operators import spin_matrices
from spinqsd_tn.spin.rotations import orthogonal

_INSIDE = 1e-9  # of a step: how far from a node a drive is taken, since it may jump there
_GAUSS = np.polynomial.legendre.leggauss(3)


class _Reading(NamedTuple):
    system: Tensor  # M, (B, d, d)
    spins: Tensor  # T, (B, N, 3, d, d), and with quadrupole terms the spins' |p⟩⟨q| after the J
    commutators: Tensor  # T of [V, P]


class Derivatives:
    """Sums the readings of a backward pass, and makes the costs of `Adjoint` from them."""

    def __init__(self, sweeps: Sweeps, nodes: np.ndarray) -> None:
        self.sweeps, self.nodes, self.problem = sweeps, nodes, sweeps.problem
        model, sites, backend = self.problem.model, sweeps.sites, sweeps.backend
        L, self._L = model.L, sweeps.runner.share(backend.complex(sites.L))
        commute = all(checks.commute(a, b, 1) for a in L for b in sites.L) and not is_tracked(L)
        needed = is_tracked(L, model.bath.coupling) and sweeps.fourth_order
        self._commute = commute or not needed
        self._levels = 0 if model.bath.is_linear else int(model.bath.two_j.max()) + 1
        self._probes = sweeps.runner.place(self._probes_of_sites())
        self._constants = [backend.complex(x) for x in (sites.L, sites.coupling, sites.field)]
        # At the start and the end of each step, M and its derivative: (steps, 2, 2, B, d, d).
        shape = len(nodes) - 1, 2, 2, sweeps.count, model.dimension, model.dimension
        self._system = self._constants[0].new_zeros(shape)
        self._spins: Tensor | float = 0.0  # ∫ T dt
        self._pulses: list[tuple[np.ndarray, Tensor]] = []

    def add(self, node: int, psi: Chain, costate: Chain, sides: Sequence[int]) -> None:
        """Read P at a node, for the step before it (side −1) or after it (+1)."""
        sweeps, (L, G, field), backend = self.sweeps, self._constants, self.sweeps.backend
        lengths = [abs(self.nodes[node + side] - self.nodes[node]) for side in sides]
        half, lead = sum(lengths) / 2, sweeps.lead(psi)
        slope = sweeps.fourth_order * float(np.dot(sides, np.square(lengths))) / 12
        M, whole, commutators = self._read(psi, costate, half * lead + slope * G.real)
        T, generators = whole[:, :, :3], []

        def commuted(tensors: Tensor) -> Tensor:
            summed = torch.einsum("nab,rnbst->rast", tensors.to(T.dtype), T)
            return -1j * (L @ summed - summed @ L).sum(1)

        M, change = M + commuted(lead), commuted(G)
        for side, dt in zip(sides, lengths, strict=True):
            H = backend.complex(
                generator(self.problem.model, self.nodes[node] + side * dt * _INSIDE)
            )
            generators.append(side * dt**2 / 12 * H)
            rate = change - 1j * (H @ M - M @ H)
            self._system[node + min(side, 0), int(side < 0)] = torch.stack([M, rate])
        total = half * whole
        if sweeps.fourth_order:  # and so no quadrupole terms
            H, turned = (
                torch.stack(generators).sum(0),
                torch.linalg.cross(field[None, :, :, None, None], T, dim=2),
            )
            total += slope * turned - 1j * (H @ T - T @ H + commutators)
        self._spins = self._spins + total

    def at_pulse(self, unitary: np.ndarray, psi: Chain, costate: Chain) -> None:
        """With Ψ before the pulse, and λ after it."""
        if is_tracked(unitary):
            self._pulses.append((unitary, self._read(psi, costate).system))

    def at_start(self, psi: Chain, costate: Chain) -> None:
        self._start = self._read(psi, costate)

    def costs(self) -> Tensor:
        model, bath, start = self.problem.model, self.problem.model.bath, self._start
        M0, T0 = (_on_host(x) for x in start[:2])
        T = _on_host(self._spins + 0 * start.spins)
        times, M = self._system_at_nodes()
        H = tensor_of(model.static) - (0 if model.loss is None else 0.5j * tensor_of(model.loss))
        change = torch.einsum("ts,grst->r", H, M)
        for drive in model.drives:
            if is_tracked(drive.operator, getattr(drive.coefficient, "values", None)):
                f = drive.tensor_at(times) + 0j
                change = change + torch.einsum("g,ts,grst->r", f, tensor_of(drive.operator), M)

        # ⟨λ|Ψ⟩ is real. A spin's mean would only multiply the error in that, so it is left out.
        mean = bath.isolated_polarization * bath.j[:, None]
        mean[bath._modes] = 0

        def centred(T: Tensor, M: Tensor) -> Tensor:
            return _trace(T[:, :, :3]) - tensor_of(mean) * _trace(M)[:, None, None]

        L, G = tensor_of(model.L), tensor_of(bath.coupling) + 0j
        change = change + torch.einsum("nab,ats,rnbst->r", G, L, T[:, :, :3])
        change = change + (tensor_of(bath.field) * centred(T, M.sum(0))).sum((1, 2))
        if self._levels:
            Q = self._quadrupole_terms()
            operators = torch.cat([torch.eye(model.dimension)[None], L])[: Q.shape[1]]
            change = change + torch.einsum("nap,ats,rnpst->r", Q.flatten(2), operators, T[:, :, 3:])

        factor = self.problem.state
        inverse = tensor_of(np.linalg.pinv(factor))
        kicks = [(tensor_of(factor) @ inverse, M0), *((tensor_of(U), x) for U, x in self._pulses)]
        jumps = sum(_trace(operator @ _on_host(x)) for operator, x in kicks)
        if bath._tilt is not None:
            jumps = jumps + (tensor_of(bath._tilt) * centred(T0, M0)).sum((1, 2))
        if bath.gibbs_state:
            jumps = jumps + torch.einsum("np,rnp->r", self._gibbs_change(), _trace(T0[:, :, 3:]))
        return 2 * (change.imag + jumps.real)

    def _read(self, psi: Chain, costate: Chain, tensors: Tensor | None = None) -> _Reading:
        sweeps = self.sweeps
        tensors = 0 * self._constants[1].real if tensors is None else tensors
        V = sweeps.basis, self._L, tensors, self._commute
        return sweeps.runner.read(_read, psi.mps, costate.mps, psi.rotation, self._probes, *V)

    def _system_at_nodes(self) -> tuple[np.ndarray, Tensor]:
        """The times of a quadrature, and M there times their weights, by Hermite's cubics."""
        nodes = self.nodes
        cuts = np.union1d(nodes, self.problem.model.tracked_knots.clip(nodes[0], nodes[-1]))
        half = np.diff(cuts)[:, None] / 2
        times, weights = (cuts[:-1, None] + half * (1 + _GAUSS[0])).ravel(), half * _GAUSS[1]
        step = np.searchsorted(nodes, cuts[:-1], "right").repeat(len(_GAUSS[0])) - 1
        dt = np.diff(nodes)[step]
        x = (times - nodes[step]) / dt
        cubics = np.array(
            [
                [(1 + 2 * y) * (1 - y) ** 2, sign * dt * y * (1 - y) ** 2]
                for sign, y in ((1, x), (-1, 1 - x))
            ]
        )
        factors = tensor_of(cubics * weights.ravel() + 0j)
        return times, torch.einsum("evg,gevrst->grst", factors, _on_host(self._system)[step])

    def _probes_of_sites(self) -> list[Tensor]:
        """`Basis.matrices`, followed by any |p⟩⟨q|. A mode's Jᶻ counts from its vacuum."""
        sweeps, probes, bath = self.sweeps, [], self.problem.model.bath
        matrices = sweeps.runner.fetch(sweeps.basis.matrices)
        for family, J in zip(sweeps.sites.grouping.families, matrices, strict=True):
            one = torch.eye(J.shape[-1], device=J.device)
            if (modes := np.isin(family.spins, bath._modes)).any():
                J = J - sweeps.backend.real(modes[..., None, None, None]) * J[..., :1, :1] * one
            if levels := self._levels:
                units = np.eye(levels**2).reshape(-1, levels, levels)
                whole = embedded([units[:, : n + 1, : n + 1] for n in family.two_j])
                whole = np.kron(whole, np.eye(J.shape[-1] // whole.shape[-1]))
                J = torch.cat(
                    [J, sweeps.backend.complex(whole).expand(*J.shape[:2], -1, -1, -1, -1)], 3
                )
            probes.append(J)
        return probes

    def _spin_matrices(self) -> Tensor:
        """(N, 3, p, p), padded with zeros."""
        margins = [(n, (0, self._levels - n - 1)) for n in self.problem.model.bath.two_j]
        return tensor_of([np.pad(spin_matrices(n), [(0, 0), x, x]) for n, x in margins])

    def _quadrupole_terms(self) -> Tensor:
        """J·Q·J, (N, C, p, p)."""
        J, Q = self._spin_matrices(), tensor_of(self.problem.model.bath.quadrupole) + 0j
        return torch.einsum("nabc,nbpk,nckq->napq", Q, J, J)

    def _gibbs_change(self) -> Tensor:
        """W − ⟨W⟩ of each spin, (N, p²)."""
        bath, J = self.problem.model.bath, self._spin_matrices()
        assert bath.gibbs_state is not None
        H = self._quadrupole_terms()[:, 0] + (tensor_of(bath.field)[..., None, None] * J).sum(1)
        W = torch.zeros_like(H)
        for two_j in np.unique(bath.two_j):
            spins, kept = np.flatnonzero(bath.two_j == two_j), slice(two_j + 1)
            W[spins, kept, kept] = gibbs_change(H[spins, kept, kept], bath.gibbs_state.beta[spins])
        return W.flatten(1)


def _read(
    psi: State,
    costate: State,
    rotation: Tensor,
    probes: list[Tensor],
    basis: Basis,
    L: Tensor,
    tensors: Tensor,
    commute: bool,
) -> _Reading:
    """For V = Σ L·G·J with these `tensors` as G."""
    found = transitions(psi, costate, L.shape[1], L, basis.operators(tensors, rotation), commute)
    scale, grouping = (psi.log_norm + costate.log_norm).exp(), basis.grouping
    system = found.system * scale[:, None, None]

    def of_spins(traces: list[Tensor]) -> Tensor:
        if not traces:
            return system.new_zeros(system.shape[0], 0, 3, *system.shape[1:])
        parts = []
        for family, matrices in zip(grouping.families, probes, strict=True):
            stack = torch.stack([traces[position] for position in family.positions], 1)
            parts.append(contract("rnstpq,rnkcqp->rnkcst", stack, matrices).flatten(1, 2))
        in_frame = torch.cat(parts, 1)[:, grouping.users_order()] * scale[:, None, None, None, None]
        if in_frame.shape[2] > 3:  # quadrupole terms are for the laboratory's frame alone
            return in_frame
        return contract("rnbc,rncst->rnbst", orthogonal(rotation), in_frame)

    return _Reading(system, of_spins(found.sites), of_spins(found.commutators))


def _on_host(tensor: Tensor) -> Tensor:
    return tensor.to("cpu", torch.complex128)


def _trace(matrices: Tensor) -> Tensor:
    return matrices.diagonal(0, -2, -1).sum(-1)
