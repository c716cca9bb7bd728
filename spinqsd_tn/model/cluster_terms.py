"""The Hamiltonians of many small clusters of a bath's spins, as dense matrices."""

import math

import numpy as np

from spinqsd_tn.model.bilinear import Bilinear, add_local, add_term
from spinqsd_tn.spin.operators import spin_matrices


class ClusterTerms:
    """A bath's terms where the L_a have the `values` (S, M), and its `fields` are (S, N, 3)."""

    def __init__(self, fields: np.ndarray, values: np.ndarray, terms: Bilinear) -> None:
        self.fields = fields
        self._factors = np.column_stack([np.ones(len(values)), values])[:, : len(terms.operators)]
        keys = terms.spins @ [fields.shape[1], 1]
        self._order, self._tensors = np.argsort(keys, kind="stable"), terms.tensors
        self._keys = keys[self._order]

    def hamiltonians(self, spins: np.ndarray, two_j: list[int]) -> np.ndarray:
        """(S, n, D, D), for clusters (n, k)."""
        shape = [n + 1 for n in two_j]
        H = np.zeros((len(self.fields) * len(spins), *shape, *shape), complex)
        for k, members in enumerate(spins.T):
            fields = self.fields[:, members].reshape(-1, 3)
            add_local(H, [k], np.tensordot(fields, spin_matrices(two_j[k]), 1))
            for i in range(k + 1) if len(self._keys) else ():
                if (tensors := self._between(spins[:, i], members)).any():
                    add_term(H, two_j, i, k, tensors.reshape(-1, 3, 3))
        return H.reshape(len(self.fields), len(spins), math.prod(shape), -1)

    def _between(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        keys = np.minimum(first, second) * self.fields.shape[1] + np.maximum(first, second)
        place = np.searchsorted(self._keys, keys).clip(max=len(self._keys) - 1)
        tensors = np.tensordot(self._factors, self._tensors[self._order[place]], (1, 1))
        tensors *= (self._keys[place] == keys)[:, None, None]
        return np.where((first > second)[:, None, None], tensors.mT, tensors)
