"""The bath's terms on small clusters of its spins, as matrices with gradients."""

import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from spinqsd_tn.model.bath import SpinBath
from spinqsd_tn.model.tilt import gibbs_change
from spinqsd_tn.model.tracking import is_tracked, tensor_of
from spinqsd_tn.spin.operators import spin_matrices


class TrackedTerms:
    """Each has 1 + M tensors: the first stands alone, and the others multiply the L_a.

    With `groups`, which numbers each spin's, a spin stands for the total of its group of equal
    ones. By their symmetry, only the mean of their changes acts at first order.
    """

    def __init__(self, bath: SpinBath, groups: np.ndarray | None = None) -> None:
        self.bath, count = bath, len(bath)
        self._linear = torch.cat([tensor_of(bath.field)[:, None], tensor_of(bath.coupling)], 1)
        self._tilt = tensor_of(np.zeros((count, 3)) if bath._tilt is None else bath._tilt)
        # ⟨W⟩ of each spin, as in `tilt`.
        self.mean_tilt = (self._tilt * tensor_of(bath.isolated_polarization * bath.j[:, None])).sum(
            1
        )
        if groups is not None:
            self._linear, self._tilt = (_group_means(x, groups) for x in (self._linear, self._tilt))
        parts = [(np.full((1, 2), -1), np.zeros((1, 1, 3, 3)))]  # for spins with no such term
        if bath.quadrupole is not None:
            parts.append((np.arange(count)[:, None].repeat(2, 1), bath.quadrupole))
        if bath.pairs:
            parts.append((bath.pairs.spins, bath.pairs.tensors))
        keys, channels = np.concatenate([x for x, _ in parts]) @ [count, 1], self._linear.shape[1]
        self._order, self._keys = np.argsort(keys), np.sort(keys)
        padded = [pad(tensor_of(x), (0, 0, 0, 0, 0, channels - x.shape[1])) for _, x in parts]
        self._bilinear = torch.cat(padded)

    def matrices(
        self, spins: np.ndarray, two_j: Sequence[int], factors: Tensor, between_only: bool = False
    ) -> Tensor:
        """(S, n, D, D) for clusters (n, k), with each row of `factors` (S, 1 + M) for (1, L)."""
        J, count = self._spin_matrices(spins, two_j), len(self.bath)
        fields = torch.einsum("sa,nkac->snkc", factors, self._linear[spins]) * (not between_only)
        H = torch.tensordot(fields + 0j, J, 2)
        for k in range(spins.shape[1]) if len(self._keys) > 1 else ():
            for i in range(k + 1 - between_only):
                keys = np.sort(spins[:, [i, k]], 1) @ [count, 1]
                places = np.searchsorted(self._keys, keys).clip(max=len(self._keys) - 1)
                if (present := self._keys[places] == keys).any():
                    T = self._bilinear[self._order[places * present]]
                    T = torch.where(
                        torch.tensor(spins[:, i] > spins[:, k])[:, None, None, None], T.mT, T
                    )
                    T = torch.einsum("sa,nabc->snbc", factors, T)
                    H = H + torch.tensordot(T + 0j, J[i, :, None] @ J[k], 2)
        return H

    def tilts(self, spins: np.ndarray, two_j: Sequence[int]) -> Tensor:
        """Σ w·J (n, D, D), by which a product state changes."""
        return torch.tensordot(self._tilt[spins] + 0j, self._spin_matrices(spins, two_j), 2)

    @property
    def changes_gibbs_state(self) -> bool:
        bath = self.bath
        terms = bath.field, bath.quadrupole, bath.pairs and bath.pairs.tensors
        return bool(bath.gibbs_state) and is_tracked(*terms)

    def gibbs_changes(self, spins: np.ndarray) -> Tensor:
        """W − ⟨W⟩ (n, D, D) for the Gibbs state of clusters (n, k) without the other spins."""
        assert self.bath.gibbs_state is not None
        alone = torch.eye(1, self._linear.shape[1], dtype=torch.float64)
        H = self.matrices(spins, self.bath.two_j[spins[0]].tolist(), alone)[0]
        return gibbs_change(H, self.bath.gibbs_state.beta[spins[:, 0]])

    def _spin_matrices(self, spins: np.ndarray, two_j: Sequence[int]) -> Tensor:
        """(k, 3, D, D)."""
        levels, harmonic = [n + 1 for n in two_j], self.bath._harmonic
        J = np.zeros((len(levels), 3, *2 * (math.prod(levels),)), complex)
        for k, n in enumerate(two_j):
            single = spin_matrices(n)
            if harmonic is not None and harmonic[spins[0, k]]:  # as `Exact` holds a mode
                up = np.diag(np.sqrt(n * np.arange(1.0, n + 1)), 1)
                single = np.array([(up + up.T) / 2, (up - up.T) / 2j, single[2]])
            before, after = np.eye(math.prod(levels[:k])), np.eye(math.prod(levels[k + 1 :]))
            J[k] = np.kron(np.kron(before, single), after)
        return torch.from_numpy(J)


def _group_means(values: Tensor, groups: np.ndarray) -> Tensor:
    index = torch.from_numpy(groups)
    shares = tensor_of(1 / np.bincount(groups)[groups]).view(-1, *[1] * (values.ndim - 1))
    return torch.zeros_like(values).index_add(0, index, shares * values)[index]
