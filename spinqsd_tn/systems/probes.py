"""Coherences of a few nuclei over a run, by which the effect of a term is measured."""

import math
from functools import lru_cache, reduce

import numpy as np

from spinqsd_tn.model.bath import SpinBath
from spinqsd_tn.model.bilinear import Bilinear, Pairs, add_local, add_term
from spinqsd_tn.model.channels import Pulse, in_frame
from spinqsd_tn.model.model import Model
from spinqsd_tn.spin.operators import spin_matrices

_DIGITS = 13  # of the duration. Stretches that agree to these share a propagator
_KEPT_PRODUCTS = 64  # a periodic sequence of K pulses needs about 4 log K


def pulses_until(model: Model, start: float, end: float) -> list[Pulse]:
    """Those of the experiment that gives the output at `end`."""
    scaled = [Pulse(x.time * end, x.unitary) for x in model.sequence]
    return scaled or [x for x in model.pulses if start <= x.time <= end]


def hamiltonians(bath: SpinBath, values: np.ndarray, spins: np.ndarray) -> np.ndarray:
    """(S, n, D, D) for clusters (n, k) of one shape, where the L_a have the `values` (S, M)."""
    two_j, count = bath.two_j[spins[0]].tolist(), len(values) * len(spins)
    shape = [n + 1 for n in two_j]
    H = np.zeros((count, *shape, *shape), complex)
    for k, members in enumerate(spins.T):
        fields = bath.field[members] + np.einsum("sa,nab->snb", values, bath.coupling[members])
        add_local(H, [k], np.tensordot(fields.reshape(-1, 3), spin_matrices(two_j[k]), 1))
        if bath.quadrupole is not None:
            add_term(H, two_j, k, k, _in_levels(bath.quadrupole[members], values))
    return H.reshape(len(values), len(spins), math.prod(shape), -1)


def _in_levels(tensors: np.ndarray, values: np.ndarray) -> np.ndarray:
    """(S n, 3, 3) from (n, C, 3, 3)."""
    factors = np.column_stack([np.ones(len(values)), values])[:, : tensors.shape[1]]
    return np.tensordot(factors, tensors, (1, 1)).reshape(-1, 3, 3)


class Dephaser:
    """For two levels that the nuclei cannot flip, and pulses that swap them."""

    def __init__(self, model: Model, start: float, ends: np.ndarray) -> None:
        self.bath, self.values = model.bath, model.L.diagonal(0, 1, 2).real.T
        self.stretches, duration = list[tuple[float, ...]](), ends[-1] - start
        for end in ends:
            edges = [start, *(x.time for x in pulses_until(model, start, end)), end]
            shares = (np.diff(edges) / duration).round(_DIGITS)
            self.stretches.append(tuple((shares * duration).tolist()))

    def singles(self, spins: np.ndarray) -> np.ndarray:
        """The logarithms (n, T) of the coherences of these nuclei, each alone."""
        logs = np.zeros((len(spins), len(self.stretches)), complex)
        for two_j in np.unique(self.bath.two_j[spins]):
            alike = self.bath.two_j[spins] == two_j
            logs[alike] = self._logs(hamiltonians(self.bath, self.values, spins[alike, None]))
        return logs

    def doubles(self, pairs: Pairs) -> np.ndarray:
        """The same for pairs."""
        logs = np.zeros((len(pairs), len(self.stretches)), complex)
        lengths = self.bath.two_j[pairs.spins]
        for two_j in np.unique(lengths, axis=0):
            alike = (lengths == two_j).all(1)
            H = hamiltonians(self.bath, self.values, pairs.spins[alike])
            tensors = _in_levels(pairs.tensors[alike], self.values)
            add_term(H.reshape(-1, *(two_j + 1), *(two_j + 1)), two_j.tolist(), 0, 1, tensors)
            logs[alike] = self._logs(H)
        return logs

    def _logs(self, H: np.ndarray) -> np.ndarray:
        energies, bases = np.linalg.eigh(H)
        overlaps = bases[::-1].conj().mT @ bases  # from each level's eigenbasis to the other's

        @lru_cache(_KEPT_PRODUCTS)
        def propagators(stretches: tuple[float, ...]) -> np.ndarray:
            """From either level, with a pulse after each stretch."""
            if len(stretches) == 1:
                return np.asarray(overlaps * np.exp(-1j * stretches[0] * energies)[..., None, :])
            half = 2 ** (len(stretches) - 1).bit_length() // 2
            later = propagators(stretches[half:])[:: -1 if half % 2 else 1]
            return np.asarray(later @ propagators(stretches[:half]))

        coherences = []
        for stretches in self.stretches:
            up, down = propagators(stretches)
            back = overlaps[len(stretches) % 2]
            coherences.append(((back @ up) * (down @ overlaps[0]).conj()).sum((1, 2)))
        return np.asarray(np.log(np.transpose(coherences) / H.shape[-1] + 1e-100))


def coherences(
    small: Model, levels: list[int], frame: np.ndarray, run: Model, start: float, ends: np.ndarray
) -> np.ndarray:
    """2ρ₀₁ of a model with few states under the pulses of `run`, in a rotating frame."""
    bath, d = small.bath, small.dimension
    spins = np.arange(len(bath))[None]
    parts = hamiltonians(bath, np.eye(len(small.L) + 1, len(small.L), -1), spins)[:, 0]
    parts[1:] -= parts[0]
    operators, size = [np.eye(d), *small.L], parts.shape[1]
    H = sum(map(np.kron, operators, parts), np.kron(small.static, np.eye(size)))
    if bath.pairs is not None:
        terms = Bilinear.of(None, bath.pairs, small.L, np.arange(len(small.L)))
        H = H + terms.matrix(bath.two_j.tolist())
    energies, basis = np.linalg.eigh(H)

    def advanced(state: np.ndarray, step: tuple[float, float, np.ndarray]) -> np.ndarray:
        before, now, swap = step
        state = basis @ (
            np.exp(-1j * (now - before) * energies)[:, None] * (basis.conj().T @ state)
        )
        pulse = np.eye(d, dtype=complex)
        pulse[np.ix_(levels, levels)] = swap
        pulse = in_frame(pulse, frame, np.array([now - start]))[0]
        return np.asarray(pulse @ state.reshape(d, -1)).reshape(state.shape)

    values, first = [], np.kron(np.eye(d)[:, levels].sum(1, keepdims=True), np.eye(size))
    for end in ends:
        times, swaps = zip(*pulses_until(run, start, end), Pulse(end, np.eye(2)), strict=True)
        steps = zip((start, *times), times, swaps, strict=False)
        up, down = reduce(advanced, steps, first).reshape(d, -1)[levels]
        values.append(
            np.vdot(down, up) / size * np.exp(-1j * np.diff(frame[levels])[0] * (end - start))
        )
    return np.array(values)
