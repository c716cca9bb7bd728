"""From the readings of a backward pass to costs whose gradients are those of Eq. (64).

In contractions, r is the trajectory, n a spin, a a channel, b and c are axes in space, s and t
states of the system, p, q and k those of a spin, and g is a time.
"""

import numpy as np
import torch
from torch import Tensor

from spinqsd_tn.methods.hierarchy.readings import Reading, Readings
from spinqsd_tn.model.bath import SpinBath
from spinqsd_tn.model.problem import Problem
from spinqsd_tn.model.tilt import gibbs_change
from spinqsd_tn.model.tracking import is_tracked, tensor_of
from spinqsd_tn.spin.labels import Labels, draw_labels
from spinqsd_tn.spin.operators import spin_matrices
from spinqsd_tn.spin.rotations import direction

_GAUSS = np.polynomial.legendre.leggauss(3)
_STEP = 1e-5  # in the logarithm of a spin's exponent. Central differences then err by 1e-10


def by_hamiltonian(problem: Problem, readings: Readings) -> Tensor:
    """2 Im ∫ ⟨λ|H|Ψ⟩ dt."""
    model, bath, T = problem.model, problem.model.bath, _on_host(readings.spins)
    times, M = _quadrature(readings, model.tracked_knots)
    H = tensor_of(model.static) - (0 if model.loss is None else 0.5j * tensor_of(model.loss))
    total = torch.einsum("ts,grst->r", H, M)
    for drive in model.drives:
        if is_tracked(drive.operator, getattr(drive.coefficient, "values", None)):
            f = drive.tensor_at(times) + 0j
            total = total + torch.einsum("g,ts,grst->r", f, tensor_of(drive.operator), M)
    L, G = tensor_of(model.L), tensor_of(bath.coupling) + 0j
    total = total + torch.einsum("nab,ats,rnbst->r", G, L, T[:, :, :3])
    # ⟨λ|Ψ⟩ is real. A spin's mean would only multiply the error in that, so it is left out.
    total = total + (tensor_of(bath.field) * _about_the_mean(bath, T, M.sum(0))).sum((1, 2))
    if readings.levels:
        Q = _quadrupole_terms(bath).flatten(2)
        operators = torch.cat([torch.eye(model.dimension)[None], L])[: Q.shape[1]]
        total = total + torch.einsum("nap,ats,rnpst->r", Q, operators, T[:, :, 3:])
    return 2 * total.imag


def by_pulse(unitary: Tensor, reading: Reading) -> Tensor:
    """2 Re ⟨λ|U|Ψ⟩, with Ψ before the pulse and λ after it."""
    return 2 * _trace(unitary @ _on_host(reading.system)).real


def by_initial_state(problem: Problem, labels: Labels | None, reading: Reading) -> Tensor:
    """2 Re ⟨λ|Ψ⟩ at the start. There are `labels` if the bath's state is drawn."""
    bath, M, T = problem.model.bath, _on_host(reading.system), _on_host(reading.spins)
    total = by_pulse(tensor_of(problem.state) @ tensor_of(np.linalg.pinv(problem.state)), reading)
    if bath._tilt is not None:
        terms = tensor_of(bath._tilt) * _about_the_mean(bath, T, M)
        if labels is not None:
            moves = _moves_of_drawn_spins(bath, labels) * _trace(T[:, :, :3])
            terms = torch.where(torch.tensor(bath.exponent > 0)[:, None], moves, terms)
        total = total + 2 * terms.sum((1, 2)).real
    if bath.gibbs_state:
        total = total + 2 * (_gibbs_changes(bath).flatten(1) * _trace(T[:, :, 3:])).sum((1, 2)).real
    return total


def _quadrature(readings: Readings, knots: np.ndarray) -> tuple[np.ndarray, Tensor]:
    """Its times, and M there times their weights. Within a step, M is Hermite's cubic."""
    nodes, (points, weights) = readings.nodes, _GAUSS
    cuts = np.union1d(nodes, knots.clip(nodes[0], nodes[-1]))
    half = np.diff(cuts)[:, None] / 2
    times = (cuts[:-1, None] + half * (1 + points)).ravel()
    step = np.searchsorted(nodes, cuts[:-1], "right").repeat(len(points)) - 1
    dt = np.diff(nodes)[step]
    x = (times - nodes[step]) / dt
    at_start = [(1 + 2 * x) * (1 - x) ** 2, dt * x * (1 - x) ** 2]
    at_end = [(3 - 2 * x) * x**2, -dt * (1 - x) * x**2]
    factors = tensor_of(np.array([at_start, at_end]) * (half * weights).ravel() + 0j)
    return times, torch.einsum("evg,gevrst->grst", factors, _on_host(readings.system)[step])


def _about_the_mean(bath: SpinBath, T: Tensor, M: Tensor) -> Tensor:
    """⟨λ|J − ⟨J⟩|Ψ⟩, (B, N, 3), with the mean at the start."""
    mean = bath.isolated_polarization * bath.j[:, None]
    mean[bath._modes] = 0
    return _trace(T[:, :, :3]) - tensor_of(mean) * _trace(M)[:, None, None]


def _moves_of_drawn_spins(bath: SpinBath, labels: Labels) -> Tensor:
    """How the tilt moves each drawn direction m, (B, N, 3), at the same random numbers."""

    def drawn(factor: float) -> Tensor:
        spins = bath.two_j, factor * bath.exponent, bath.axis
        return direction(torch.from_numpy(draw_labels(labels.seed, labels.numbers, *spins).initial))

    tilt, axis, h = tensor_of(bath._tilt), tensor_of(bath.axis), tensor_of(bath.exponent)[:, None]
    h = torch.where(h > 0, h, 1)
    by_exponent = (drawn(1 + _STEP) - drawn(1 - _STEP)) / (2 * _STEP * h)
    turn = torch.linalg.cross(axis, tilt) / torch.tanh(h / 2)
    along = 2 * (tilt * axis).sum(1, keepdim=True)
    return along * by_exponent + torch.linalg.cross(turn[None], drawn(1))


def _spin_matrices(bath: SpinBath) -> Tensor:
    """(N, 3, p, p), padded with zeros."""
    margins = [(n, (0, bath.two_j.max() - n)) for n in bath.two_j]
    return tensor_of([np.pad(spin_matrices(n), [(0, 0), x, x]) for n, x in margins])


def _quadrupole_terms(bath: SpinBath) -> Tensor:
    """J·Q·J, (N, C, p, p)."""
    J = _spin_matrices(bath)
    return torch.einsum("nabc,nbpk,nckq->napq", tensor_of(bath.quadrupole) + 0j, J, J)


def _gibbs_changes(bath: SpinBath) -> Tensor:
    """W − ⟨W⟩ of each spin, (N, p, p)."""
    assert bath.gibbs_state is not None
    H = (tensor_of(bath.field)[..., None, None] * _spin_matrices(bath)).sum(1)
    H = H + _quadrupole_terms(bath)[:, 0]
    W = torch.zeros_like(H)
    for two_j in np.unique(bath.two_j):
        spins, kept = np.flatnonzero(bath.two_j == two_j), slice(two_j + 1)
        W[spins, kept, kept] = gibbs_change(H[spins, kept, kept], bath.gibbs_state.beta[spins])
    return W


def _on_host(tensor: Tensor) -> Tensor:
    return tensor.to("cpu", torch.complex128)


def _trace(matrices: Tensor) -> Tensor:
    return matrices.diagonal(0, -2, -1).sum(-1)
