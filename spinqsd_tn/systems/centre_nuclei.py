"""The nuclei that belong to a centre: their joint states with the electron, and their terms."""

import math
from typing import NamedTuple, Self

import numpy as np

from spinqsd_tn.spin.operators import jmat
from spinqsd_tn.systems.couplings import Dipoles, all_pairs
from spinqsd_tn.systems.nucleus import Nucleus, arrays

_MOST_LEVELS = 256  # the terms of second order hold a matrix for each level and each bath nucleus


class CentreSpins(NamedTuple):
    """The electron and then each of the centre's nuclei."""

    nuclei: list[Nucleus]
    vectors: np.ndarray  # (1 + n, 3, K, K): S and each I, on their joint states

    @classmethod
    def of(cls, spin: float, nuclei: list[Nucleus]) -> Self:
        lengths = [spin, *(x.j for x in nuclei)]
        sizes = [round(2 * j + 1) for j in lengths]
        if nuclei and math.prod(sizes[:_MOST_LEVELS]) > _MOST_LEVELS:
            raise ValueError(
                f"centre_nuclei give the centre more than the limit of {_MOST_LEVELS} levels. "
                "Move those that are coupled most weakly to nuclei."
            )
        before, after = np.cumprod([1, *sizes[:-1]]), math.prod(sizes) // np.cumprod(sizes)
        factors = zip(map(np.eye, before), map(jmat, lengths), map(np.eye, after), strict=True)
        return cls(nuclei, np.array([np.kron(np.kron(a, J), b) for a, J, b in factors]))

    def nuclear_terms(
        self, B: np.ndarray, g: np.ndarray | None, Q: np.ndarray, dipolar: bool
    ) -> np.ndarray:
        """Σ (S·A·I + I·Q·I − γ B·I), and on request the nuclei's dipolar terms, in rad/s."""
        (S, *J), (A, gamma, _) = self.vectors, arrays(self.nuclei, g)
        H = np.tensordot(-gamma * B, self.vectors[1:], 2)
        for k, K in enumerate(J):
            H = H + _product(S, A[k], K) + _product(K, Q[k], K)
        pairs = all_pairs(np.arange(len(J) * dipolar))
        for (i, k), tensor in zip(pairs, Dipoles.of(self.nuclei).tensors(pairs), strict=True):
            H = H + _product(J[i], tensor, J[k])
        return H

    def coupled_to(
        self, bath: list[Nucleus], hyperfine: np.ndarray, dipolar: bool
    ) -> tuple[np.ndarray, np.ndarray]:
        """The operators (M, K, K) that couple to the bath, and their tensors (N, M, 3) in rad/s.

        They are S, and on request the I of each nucleus that has a position, as a dipole.
        """
        placed = [k for k, x in enumerate(self.nuclei) if dipolar and x._position is not None]
        tensors, others = [hyperfine], len(self.nuclei) + np.arange(len(bath))
        for k in placed:
            pairs = np.column_stack([np.full_like(others, k), others])
            tensors.append(Dipoles.of(self.nuclei + bath).tensors(pairs))
        operators = self.vectors[[0, *(k + 1 for k in placed)]]
        return np.concatenate([*operators]), np.concatenate(tensors, 1)


def _product(left: np.ndarray, tensor: np.ndarray, right: np.ndarray) -> np.ndarray:
    return np.tensordot(tensor, left[:, None] @ right, 2)
