"""Coherences of a few nuclei over a run, by which the effect of a term is measured."""

from functools import lru_cache

import numpy as np

from spinqsd_tn.model.bilinear import Bilinear, Pairs
from spinqsd_tn.model.channels import Pulse, in_frame
from spinqsd_tn.model.cluster_terms import ClusterTerms
from spinqsd_tn.model.model import Model

_DIGITS = 13  # of the duration. Stretches that agree to these share a propagator
_KEPT_PRODUCTS = 64  # a periodic sequence of K pulses needs about 4 log K


def pulses_until(model: Model, start: float, end: float) -> list[Pulse]:
    """The pulses of the experiment that gives the output at `end`."""
    scaled = [Pulse(x.time * end, x.unitary) for x in model.sequence]
    return scaled or [x for x in model.pulses if start <= x.time <= end]


def _terms(model: Model, values: np.ndarray, pairs: Pairs | None) -> ClusterTerms:
    """The bath's terms with these pairs, where the L_a have the `values` (S, M)."""
    bath = model.bath
    fields = bath.field + np.einsum("sa,nab->snb", values, bath.coupling)
    bilinear = Bilinear.of(bath.quadrupole, pairs, model.L, np.arange(len(model.L)))
    return ClusterTerms(fields, values, bilinear)


class DephasingProbe:
    """Coherences of two levels that the nuclei cannot flip, under pulses that swap them."""

    def __init__(self, model: Model, start: float, ends: np.ndarray) -> None:
        self.model, self.values = model, model.L.diagonal(0, 1, 2).real.T
        self.stretches, duration = list[tuple[float, ...]](), ends[-1] - start
        for end in ends:
            edges = [start, *(x.time for x in pulses_until(model, start, end)), end]
            shares = (np.diff(edges) / duration).round(_DIGITS)
            self.stretches.append(tuple((shares * duration).tolist()))

    def singles(self, spins: np.ndarray) -> np.ndarray:
        """The logarithms (n, T) of the coherences of these nuclei, each alone."""
        return self._clusters(spins[:, None], None)

    def doubles(self, pairs: Pairs) -> np.ndarray:
        """The logarithms (P, T) of the coherences of these pairs, each alone."""
        return self._clusters(pairs.spins, pairs)

    def _clusters(self, spins: np.ndarray, pairs: Pairs | None) -> np.ndarray:
        terms, lengths = _terms(self.model, self.values, pairs), self.model.bath.two_j[spins]
        logs = np.zeros((len(spins), len(self.stretches)), complex)
        for two_j in np.unique(lengths, axis=0):
            alike = (lengths == two_j).all(1)
            logs[alike] = self._logs(terms.hamiltonians(spins[alike], two_j.tolist()))
        return logs

    def _logs(self, H: np.ndarray) -> np.ndarray:
        energies, bases = np.linalg.eigh(H)
        overlaps = bases[::-1].conj().mT @ bases  # from each level's eigenbasis to the other's

        @lru_cache(_KEPT_PRODUCTS)
        def propagators(stretches: tuple[float, ...]) -> np.ndarray:
            """The propagators from either level, with a pulse after each stretch."""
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
    small: Model,
    levels: list[int],
    frame: np.ndarray,
    pulsed: Model,
    start: float,
    ends: np.ndarray,
) -> np.ndarray:
    """2ρ₀₁ of a model with few states under the pulses of `pulsed`, in a rotating frame."""
    bath, d = small.bath, small.dimension
    # The bath's H with all L_a at 0, and then with each at 1, gives the partner of each L_a.
    terms = _terms(small, np.eye(len(small.L) + 1, len(small.L), -1), bath.pairs)
    parts = terms.hamiltonians(np.arange(len(bath))[None], bath.two_j.tolist())[:, 0]
    parts[1:] -= parts[0]
    operators, size = [np.eye(d), *small.L], parts.shape[1]
    H = sum(map(np.kron, operators, parts), np.kron(small.static, np.eye(size)))
    energies, basis = np.linalg.eigh(H)

    values, gap = [], frame[levels[1]] - frame[levels[0]]
    for end in ends:
        state, now = np.kron(np.eye(d)[:, levels].sum(1, keepdims=True), np.eye(size)), start
        for time, swap in (*pulses_until(pulsed, start, end), Pulse(end, np.eye(2))):
            phases = np.exp(-1j * (time - now) * energies)[:, None]
            state, now = basis @ (phases * (basis.conj().T @ state)), time
            pulse = np.eye(d, dtype=complex)
            pulse[np.ix_(levels, levels)] = swap
            pulse = in_frame(pulse, frame, np.array([time - start]))[0]
            state = (pulse @ state.reshape(d, -1)).reshape(state.shape)
        up, down = state.reshape(d, -1)[levels]
        values.append(np.vdot(down, up) / size * np.exp(-1j * gap * (end - start)))
    return np.array(values)
