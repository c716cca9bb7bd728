"""The field that the spins outside a cluster exert on it, while they stay in drawn states."""

from functools import cached_property

import numpy as np

from spinqsd_tn.model.cluster_terms import ClusterTerms
from spinqsd_tn.model.problem import Problem
from spinqsd_tn.spin.labels import LEVEL, Labels, uniforms
from spinqsd_tn.spin.operators import spin_matrices

# Of the mean field, over which a trajectory averages each cluster before it divides. Among 60
# electrons, 8 left a bias of up to 0.016 beside 1000, and 16 one of 0.008.
DRAWS = 16


def frozen_spins(problem: Problem, fields: np.ndarray, labels: Labels) -> np.ndarray:
    """⟨J⟩ (B × DRAWS, N, 3), with each spin in an eigenstate of its own terms in `fields` (N, 3).

    A level is drawn with its population. Every second draw mirrors the last, for less noise.
    """
    bath, count = problem.model.bath, len(fields)
    x = uniforms(labels.seed, labels.numbers, range(DRAWS // 2 * count), LEVEL)[0]
    x = x.reshape(-1, count)
    x = np.stack([x, 1 - x], 1).reshape(-1, count)
    terms = ClusterTerms(fields[None], np.zeros((1, len(problem.channels[0]))), problem.bilinear)
    vectors = np.empty((*x.shape, 3))
    for two_j in np.unique(bath.two_j).tolist():
        spins = np.flatnonzero(bath.two_j == two_j)
        basis = np.linalg.eigh(terms.hamiltonians(spins[:, None], [two_j])[0])[1]
        populations = (abs(basis.conj().mT @ bath.roots(spins[:, None])) ** 2).sum(2)
        means = np.einsum("npm,apq,nqm->nma", basis.conj(), spin_matrices(two_j), basis).real
        levels = (x[:, spins, None] > populations.cumsum(1)[:, :-1]).sum(2)
        vectors[:, spins] = means[np.arange(len(spins)), levels]
    return vectors


class MeanFieldTerms(ClusterTerms):
    """The terms of clusters, beside R draws of the `vectors` (R, N, 3) of all other spins."""

    def __init__(
        self, fields: np.ndarray, values: np.ndarray, problem: Problem, labels: Labels
    ) -> None:
        super().__init__(fields, values, problem.bilinear)
        self.vectors = frozen_spins(problem, fields.mean(0), labels)
        self._pairs = problem.bilinear.only(problem.bilinear.is_pair)

    @cached_property
    def _from_all(self) -> np.ndarray:
        """(S, R, N, 3): the field of all other spins on each."""
        from scipy.sparse import bsr_array

        (first, second), (draws, count, _) = self._pairs.spins.T, self.vectors.shape
        starts, flat = np.searchsorted(first, np.arange(count + 1)), self.vectors.reshape(draws, -1)
        fields = []
        for tensors in self._pairs.tensors.swapaxes(0, 1):
            upper = bsr_array((tensors, second, starts), (3 * count, 3 * count), blocksize=(3, 3))
            fields.append((upper @ flat.T + upper.T @ flat.T).T.reshape(self.vectors.shape))
        return np.tensordot(self._factors, fields, 1)

    def hamiltonians(self, spins: np.ndarray, two_j: list[int]) -> np.ndarray:
        """(S, n × R, D, D), for clusters (n, k)."""
        alone, shape = super().hamiltonians(spins, two_j), [n + 1 for n in two_j]
        fields, operators = self._from_all[:, :, spins], []
        for k, members in enumerate(spins.T):
            for others in np.delete(spins.T, k, 0) if len(self._keys) else ():
                vectors = self.vectors[:, others, :, None]
                fields[..., k, :] -= (self._between(members, others)[:, None] @ vectors)[..., 0]
            before, after = (np.eye(np.prod(x, dtype=int)) for x in (shape[:k], shape[k + 1 :]))
            operators.append(np.kron(np.kron(before, spin_matrices(two_j[k])), after))
        H = np.tensordot(fields.swapaxes(1, 2), operators, 2)
        H += alone[:, :, None]
        return H.reshape(len(H), -1, *H.shape[-2:])
