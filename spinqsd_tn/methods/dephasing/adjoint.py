"""The backward pass of pure dephasing: autograd through its closed form, Eq. (68) of the theory.

    ρ(t) = Σ_rs c_rs(t) Φ_t(P_r ρ P_s)

The P_r project on the eigenspaces of the L_a at the start, Φ is what the system does by itself,
and the bath's coherences c are products over clusters. No eigenvector is differentiated.
"""

import math
from functools import partial

import numpy as np
import torch
from torch import Tensor
from torch.utils.checkpoint import checkpoint

from spinqsd_tn.dynamics.generator import tracked_half_steps
from spinqsd_tn.dynamics.steps import stretches
from spinqsd_tn.methods.adjoint import Backward
from spinqsd_tn.methods.dephasing.eigenspaces import Eigenspaces, eigenspaces, with_nearby_channels
from spinqsd_tn.methods.dephasing.spectra import families
from spinqsd_tn.methods.dephasing.subsets import Subsets
from spinqsd_tn.methods.experiments import timed_sequence
from spinqsd_tn.model.problem import Problem
from spinqsd_tn.model.tracked_terms import TrackedTerms
from spinqsd_tn.model.tracking import tensor_of

_AT_ONCE = 2**21  # entries of all propagators whose graph is held together
_GAUSS = np.polynomial.legendre.leggauss(4)  # in each step, for an `Integral`
_LEAST = 1e-150  # of a coherence, so that it has a logarithm

Path = list[tuple[np.ndarray, np.ndarray]]  # for each stretch, its lengths (T,) and the spaces (S,)


def costs(problem: Problem, subsets: Subsets, backward: Backward) -> Tensor:
    model, spaces = problem.model, eigenspaces(with_nearby_channels(problem, problem.model))
    members = spaces.space == np.arange(len(spaces.values))[:, None]
    projectors = tensor_of((spaces.basis * members[:, None]) @ spaces.basis.conj().T)
    times, operators = _readings(problem, backward)
    start = tensor_of(problem.state)
    for kraus in _first_pulses(problem):  # which may mix the spaces
        start = torch.cat((kraus @ start).unbind(0), 1)
    parts = projectors @ start
    evolve = _after_sequences if model.sequence else _after_times
    weights = evolve(problem, backward, parts[:, None] @ parts.mH, times, tensor_of(operators))

    values = (
        torch.einsum("sij,aji->sa", projectors, tensor_of(model.L)).real
        / tensor_of(members.sum(1))[:, None]
    )
    factors = torch.cat([torch.ones_like(values[:, :1]), values], 1)
    path, terms = _path(problem, spaces, times), TrackedTerms(model.bath)
    multiplicities, logarithm = _multiplicities(subsets), torch.zeros_like(weights)
    for places, spins in families(model.bath, subsets.members, len(factors)):
        each = (
            len(factors) * math.prod(model.bath.two_j[spins[0]] + 1) ** 2 * len(times) * len(path)
        )
        used = np.flatnonzero(multiplicities[places])
        for chosen in np.array_split(used, min(len(used) * each // _AT_ONCE + 1, len(used) or 1)):
            summed = partial(_logarithm, terms, spins[chosen], multiplicities[places[chosen]], path)
            if len(chosen) and len(multiplicities) * each > _AT_ONCE:
                logarithm = logarithm + checkpoint(summed, factors, use_reentrant=False)
            elif len(chosen):
                logarithm = logarithm + summed(factors)
    return (weights * logarithm.exp()).sum().real[None]


def _first_pulses(problem: Problem) -> list[Tensor]:
    pulses = [x for x in problem.model.sequence or problem.pulses if x.time == problem.times[0]]
    return [tensor_of(x.unitary).reshape(x.operators.shape) for x in pulses]


def _readings(problem: Problem, backward: Backward) -> tuple[np.ndarray, np.ndarray]:
    """The rising times on which the objective depends, and its operator at each."""
    (at, during), times = backward.objective, problem.times
    if during.any():
        starts, lengths = np.transpose(backward.steps)[:, :, None]
        nodes = starts + lengths * (1 + _GAUSS[0]) / 2
        terms = (
            during[np.searchsorted(times, nodes, "right") - 1]
            * (lengths * _GAUSS[1] / 2)[..., None, None]
        )
        times, at = np.append(times, nodes), np.concatenate([at, *terms])
    order = np.argsort(times)
    used = order[at[order].any((1, 2)) | (order == 0)]
    return times[used], at[used]


def _after_times(
    problem: Problem, backward: Backward, parts: Tensor, times: np.ndarray, operators: Tensor
) -> Tensor:
    """tr O Φ_t(P_r ρ P_s), (T, S, S)."""
    model, d = problem.model, problem.model.dimension
    steps = [*(t for t, _ in backward.steps), *model.tracked_knots] if model.drives else []
    nodes = np.unique([*times, *steps, *(x.time for x in problem.pulses)])
    nodes = nodes[(nodes >= times[0]) & (nodes <= times[-1])]
    systems, rates = tracked_half_steps(model, nodes)
    generators = -1j * systems
    if model.c_ops:  # on a flattened ρ
        c, one = (
            torch.stack([tensor_of(getattr(x, "operator", x)) for x in model.c_ops]),
            torch.eye(d) + 0j,
        )
        jumps = torch.einsum("ghk,kSs,kTt->ghSTst", rates + 0j, c, c.conj())
        A = generators - jumps.diagonal(0, 2, 3).sum(-1).mT / 2
        both = (
            A[..., None, :, None] * one[:, None]
            + one[:, None, :, None] * A.conj()[..., None, :, None, :]
        )
        generators = (both + jumps).flatten(4).flatten(2, 3)
    halves = torch.linalg.matrix_exp(
        generators * tensor_of(np.diff(nodes) / 2)[:, None, None, None]
    )
    maps, pulses, values = (
        (halves[:, 1] @ halves[:, 0]).unbind(0),
        [x for x in problem.pulses[::-1] if x.time > nodes[0]],
        [],
    )
    for k, t in enumerate(nodes):
        if k and model.c_ops:
            parts = (parts.flatten(2) @ maps[k - 1].T).view(parts.shape)
        elif k:
            parts = maps[k - 1] @ parts @ maps[k - 1].mH
        while pulses and pulses[-1].time == t:
            kraus = tensor_of(pulses.pop().unitary).reshape(-1, 1, 1, d, d)
            parts = (kraus @ parts @ kraus.mH).sum(0)
        values.append(parts)
    states = torch.stack([values[k] for k in np.searchsorted(nodes, times)])
    return torch.einsum("tji,trsij->trs", operators, states)


def _after_sequences(
    problem: Problem, backward: Backward, parts: Tensor, durations: np.ndarray, operators: Tensor
) -> Tensor:
    """The same, where each time is the duration of an experiment."""
    H, whole = _Propagator(tensor_of(problem.model.static)), torch.eye(parts.shape[-1]) + 0j
    pulses = [*timed_sequence(problem, durations), None]
    for share, pulse in [*zip(stretches(problem), pulses, strict=True)][
        len(_first_pulses(problem)) :
    ]:
        whole = H(share * durations) @ whole.to(parts.dtype)
        whole = whole if pulse is None else pulse @ whole
    return torch.einsum("tji,rsij->trs", whole.mH @ operators @ whole, parts)


def _path(problem: Problem, spaces: Eigenspaces, times: np.ndarray) -> Path:
    """Which space each initial one has become, in each stretch between pulses."""
    sequence, first, last = problem.model.sequence, *problem.times[[0, -1]]
    if sequence:
        pulses = [x for x in sequence if 0 < x.time < 1]
        lengths = np.outer(np.diff([0, *(x.time for x in pulses), 1]), times)
    else:
        pulses = [x for x in problem.pulses if first < x.time < times[-1] and not x.is_channel]
        edges = np.array([first, *(x.time for x in pulses), last])[:, None]
        lengths = (times - edges[:-1]).clip(0, np.diff(edges, axis=0))
    visited = [np.arange(len(spaces.values))]
    for pulse in pulses:
        image = spaces.permutation(pulse.unitary)
        assert image is not None
        visited.append(image[visited[-1]])
    return [*zip(lengths, visited, strict=True)]


def _multiplicities(subsets: Subsets) -> np.ndarray:
    """The power of each cluster's coherence in the expansion's product."""
    powers = np.ones(sum(map(len, subsets.members)) + 1)
    end = len(powers) - 1
    for parts in subsets.parts()[::-1]:
        of_order, end = powers[end - parts.shape[1] : end].copy(), end - parts.shape[1]
        np.subtract.at(powers, parts.ravel(), np.tile(of_order, len(parts)))
    return powers[:-1]


def _logarithm(
    terms: TrackedTerms, spins: np.ndarray, powers: np.ndarray, path: Path, factors: Tensor
) -> Tensor:
    """Of the product of the coherences (T, S, S) of clusters (n, k) to these powers."""
    bath = terms.bath
    two_j, root = bath.two_j[spins[0]].tolist(), tensor_of(bath.roots(spins) + 0j)
    change = terms.tilts(spins, two_j) @ root - terms.mean_tilt[spins].sum(1)[:, None, None] * root
    if terms.changes_gibbs_state:
        change = change + terms.gibbs_changes(spins) @ root
    propagator = _Propagator(terms.matrices(spins, two_j, factors))
    # Equal stretches share their propagator, and equal runs of them their product.
    total = np.sum([lengths for lengths, _ in path], 0).max() or 1
    keys = [((lengths / total).round(14).tobytes(), spaces.tobytes()) for lengths, spaces in path]
    known: dict[object, Tensor] = {}

    def product(first: int, count: int) -> Tensor:
        if (key := tuple(keys[first : first + count])) in known:
            return known[key]
        if len(key) == 1:
            if key[0][0] not in known:
                known[key[0][0]] = propagator(path[first][0])
            known[key] = known[key[0][0]][:, path[first][1]]
        else:
            half = 1 << (len(key) - 1).bit_length() - 1
            known[key] = product(first + half, len(key) - half) @ product(first, half)
        return known[key]

    x = product(0, len(path)) @ (root + change)
    known.clear()  # or else they would wait for the collector, since `product` refers to itself
    coherences = torch.einsum("trnij,tsnij->trsn", x, x.conj())
    return (coherences + _LEAST).log() @ tensor_of(powers + 0j)


class _Propagator:
    """exp(−iHt) of Hermitian matrices (..., D, D), to first order in their change."""

    def __init__(self, H: Tensor) -> None:
        self.energies, self.basis = torch.linalg.eigh(H.detach())
        self.change = self.basis.mH @ (H - H.detach()) @ self.basis

    def __call__(self, times: np.ndarray) -> Tensor:
        t = tensor_of(times).view(-1, *[1] * self.energies.ndim)
        halves, angles = torch.exp(-0.5j * t * self.energies), t * self.energies / (2 * math.pi)
        turned = self.basis * halves[..., None, :], self.basis.mH * halves[..., None]
        spread = -1j * t[..., None] * torch.sinc(angles[..., None] - angles[..., None, :])
        one = torch.eye(self.basis.shape[-1])
        return turned[0] @ (one + spread * self.change) @ turned[1]
