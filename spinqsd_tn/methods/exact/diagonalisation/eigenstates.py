"""The values and integrals of a stack of blocks, from their eigenstates: Eq. (31) of the theory.

With H − iκ/2 = V λ V⁻¹, every value is Σ M_mn exp(−z_mn t), where z_mn = i (λ_m − conj λ_n). Its
integral follows in closed form.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from spinqsd_tn import interrupt
from spinqsd_tn.methods.exact.diagonalisation.blocks import Blocks
from spinqsd_tn.methods.exact.direct import check_slow_modes
from spinqsd_tn.methods.exact.hamiltonian import real_if_it_is
from spinqsd_tn.model.problem import Problem

AT_ONCE = 2**20  # entries of one array
_WORST_CONDITION = 300  # of V. Errors are about its square times round-off
_NEAR = 1e-3  # |z| t, below which five terms of its Taylor series give an integral to round-off
_NO_DECAY = 1e-13  # a rate, over the norm of H, that round-off may have made
_SLOW = 1e-9  # a rate over the fastest. Round-off changes such a mode's integral by 1e-7 of itself


class _Eigenbasis(NamedTuple):
    energies: np.ndarray | None  # λ. None where eigenvectors merge, and V is then 1
    vectors: np.ndarray  # V
    inverse: np.ndarray


def evolve_blocks(
    problem: Problem, blocks: Blocks, rates: np.ndarray, times: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The values (b, T, d² + n) of ρ and the readings at times (b, T), and the integrals of ρ.

    Each block has its own times, and its own rate of the loss that all levels share.
    """
    A = real_if_it_is(blocks.generator)
    loss, one = 1j * (A - A.conj().mT), np.eye(A.shape[1])
    if abs(loss).max() <= 1e-15 * abs(A).max():
        energies, V = np.linalg.eigh(A)
        basis = _Eigenbasis(energies - 0.5j * rates[:, None], V, V.conj().mT)
        return _from_pulse_to_pulse(problem, blocks, times, basis)
    energies, V = np.linalg.eig(A)
    try:
        inverse = np.linalg.inv(V)
    except np.linalg.LinAlgError:
        inverse = np.full_like(V, np.inf)
    good = abs(inverse).max((1, 2)) < _WORST_CONDITION
    if good.all():
        # A slow rate keeps its digits this way, however large the energy beside it.
        lost = (loss + rates[:, None, None] * one) @ V
        decay = (V.conj() * lost).real.sum(1).clip(0)
        if problem.endless:
            check_slow_modes(problem, _slow_modes(blocks, V, lost, decay, energies))
        basis = _Eigenbasis(energies.real - 0.5j * decay, V, inverse)
        return _from_pulse_to_pulse(problem, blocks, times, basis)
    if not good.any():
        blocks, V = blocks._replace(generator=A - 0.5j * rates[:, None, None] * one), 0 * A + one
        return _from_pulse_to_pulse(problem, blocks, times, _Eigenbasis(None, V, V))
    parts = [
        evolve_blocks(problem, Blocks(*(x[chosen] for x in blocks)), rates[chosen], times[chosen])
        for chosen in (good, ~good)
    ]
    order = np.argsort(np.argsort(~good, kind="stable"))
    values, integrals = (np.concatenate(x)[order] for x in zip(*parts, strict=True))
    return values, integrals


def _slow_modes(
    blocks: Blocks, V: np.ndarray, lost: np.ndarray, decay: np.ndarray, energies: np.ndarray
) -> np.ndarray:
    """The system's ρ (n, d²) in each mode that decays too slowly to resolve. `lost` is κV."""
    d, round_off = blocks.paired.shape[1], _NO_DECAY * abs(energies).max(1, keepdims=True)
    entered = np.linalg.norm(lost, axis=1) > round_off  # as a dark mode is not
    slow = decay < np.maximum(_SLOW * decay.max(1, keepdims=True), 10 * round_off)
    b, m = np.nonzero(entered & slow)
    modes = V[b, :, m].reshape(len(b), d, V.shape[1] // d)
    return np.asarray(modes @ modes.conj().mT * blocks.paired[b]).reshape(len(b), d * d)


def _from_pulse_to_pulse(
    problem: Problem, blocks: Blocks, times: np.ndarray, basis: _Eigenbasis
) -> tuple[np.ndarray, np.ndarray]:
    d, (_, V, inverse) = problem.model.dimension, basis
    integrates = bool(problem.endless or problem.observables.integrated.any())
    values = np.zeros((*times.shape, d * d + blocks.readings.shape[1]), complex)
    integrals, so_far = np.zeros_like(values[..., : d * d]), np.zeros((len(V), 1, d * d))
    state = inverse @ real_if_it_is(blocks.state) @ inverse.conj().mT
    start, first = times[:, :1], 0
    for pulse in (*problem.pulses, None):
        last = times.shape[1] if pulse is None else int(np.searchsorted(times[0], pulse.time))
        ends = times[:, first:last] - start
        ends = ends if pulse is None else np.hstack([ends, pulse.time - start])
        stretch, sums, state = _stretch(blocks, basis, state, ends, integrates)
        sums = so_far + sums[..., : d * d]
        values[:, first:last] = stretch[:, : last - first]
        integrals[:, first:last], so_far = sums[:, : last - first], sums[:, -1:]
        if pulse is not None:
            turn = inverse @ (pulse.unitary @ V.reshape(len(V), d, -1)).reshape(V.shape)
            state = turn @ state @ turn.conj().mT
            start, first = np.full_like(start, pulse.time), last
    for array in values, integrals:  # ρ was read below its diagonal alone
        lower = array[..., : d * d].reshape(*times.shape, d, d) * blocks.paired[:, None]
        array[..., : d * d] = (lower + np.tril(lower, -1).conj().mT).reshape(*times.shape, -1)
    return values, integrals


def _stretch(
    blocks: Blocks, basis: _Eigenbasis, state: np.ndarray, ends: np.ndarray, integrates: bool
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The values after these times with no pulse, their integrals, and the state at the last."""
    entries, energies = blocks.paired[0].size, basis.energies
    values = np.zeros((*ends.shape, entries + blocks.readings.shape[1]), complex)
    integrals = np.zeros_like(values)
    if energies is None:
        total = 0 * state
        for k, length in enumerate(np.diff(ends, prepend=0).T):
            state, more = _by_doubling(blocks.generator, state, length)
            total = total + more
            for places, operators in _operators(blocks, basis.vectors):
                values[:, k, places] = np.einsum("bpmn,bmn->bp", operators, state)
                integrals[:, k, places] = np.einsum("bpmn,bmn->bp", operators, total)
        return values, integrals, state
    for places, operators in _operators(blocks, basis.vectors):
        weights = operators * state[:, None]
        values[..., places] = oscillations(weights, energies, ends)
        if integrates and places[0] < entries:
            integrals[..., places] = _integrals(weights, energies, ends)
    phases = np.exp(-1j * energies * np.nan_to_num(ends[:, -1:], posinf=0))
    return values, integrals, state * phases[:, :, None] * phases.conj()[:, None, :]


def _operators(blocks: Blocks, V: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Some places among the values, and (V† O V)ᵀ for each."""
    d, most = blocks.paired.shape[1], max(AT_ONCE // V.size, 1)
    by_level = V.reshape(len(V), d, -1, V.shape[2])
    rows, columns = np.nonzero(np.tril(blocks.paired.any(0)))
    for k in range(0, len(rows), most):
        interrupt.check()
        s, r = rows[k : k + most], columns[k : k + most]
        yield s * d + r, by_level[:, s].mT @ by_level[:, r].conj()
    for k in np.flatnonzero(blocks.readings.any((0, 2, 3))).tolist():
        yield np.array([d * d + k]), (V.conj().mT @ blocks.readings[:, k] @ V).mT[:, None]


def oscillations(weights: np.ndarray, energies: np.ndarray, times: np.ndarray) -> np.ndarray:
    """Σ M_mn exp(−z_mn t), (b, T, P), for M (b, P, n, n) and times (b, T). It is 0 at infinity."""
    (count, kinds, size, _), finite = weights.shape, int(np.isfinite(times[0]).sum())
    values = np.zeros((*times.shape, kinds), complex)
    rows = weights.swapaxes(2, 3).reshape(count, kinds * size, size)
    most = max(AT_ONCE // (count * kinds * size), 64)
    for first in range(0, finite, most):
        interrupt.check()
        part = slice(first, min(first + most, finite))
        phases = np.exp(-1j * energies[:, :, None] * times[:, None, part])
        half = rows @ phases if np.iscomplexobj(rows) else (rows @ phases.view(float)).view(complex)
        half = half.reshape(count, kinds, size, -1)
        values[:, part] = np.einsum("bpnt,bnt->btp", half, phases.conj())
    return values


def _integrals(weights: np.ndarray, energies: np.ndarray, times: np.ndarray) -> np.ndarray:
    """Of `oscillations`, from 0."""
    z = 1j * (energies[:, :, None] - energies.conj()[:, None, :])
    finite = times[:, np.isfinite(times[0])]
    near = abs(z) * finite.max(1, initial=0)[:, None, None] < _NEAR
    integrals = np.zeros((*times.shape, weights.shape[1]), complex)
    if finite.any():
        far = weights * np.divide(1, z, out=np.zeros_like(z), where=~near)[:, None]
        sums = far.sum((2, 3))[:, None] - oscillations(far, energies, finite)
        b, m, n = np.nonzero(near)
        terms = weights[b, :, m, n] * 1.0
        for power in range(1, 6 if len(b) else 1):
            moments = np.zeros(weights.shape[:2], complex)
            np.add.at(moments, b, terms)
            sums += finite[..., None] ** power * moments[:, None] / math.factorial(power)
            terms = terms * -z[b, m, n, None]
        integrals[:, : finite.shape[1]] = sums * (finite > 0)[..., None]
    if finite.shape != times.shape:
        decays = z.real > _NO_DECAY * abs(energies).max(1)[:, None, None]
        inverse = np.divide(1, z, out=np.zeros_like(z), where=decays)
        integrals[:, -1] = np.einsum("bpmn,bmn->bp", weights, inverse)
    return integrals


def _by_doubling(
    A: np.ndarray, state: np.ndarray, length: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """ρ after a time, and its integral, where eigenvectors merge, as at critical damping.

    A Taylor series gives both over a short time, which is then doubled again and again.
    """
    norm = abs(A).sum(1).max(1)
    angle = np.minimum(norm * length, 1 / _NO_DECAY)
    doublings = math.ceil(math.log2(max(4 * angle.max(), 1)))
    h = (angle / norm / 2**doublings)[:, None, None]
    step = power = np.broadcast_to(np.eye(A.shape[1]), A.shape)
    total = term = h * state
    for k in range(1, 16):
        power, term = -1j * h / k * A @ power, -1j * h / (k + 1) * A @ term
        term = term + term.conj().mT
        step, total = step + power, total + term
    for _ in range(doublings):
        interrupt.check()
        total, step = total + step @ total @ step.conj().mT, step @ step
    return step @ state @ step.conj().mT, total
