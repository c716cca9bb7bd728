"""The state ∝ exp(−βH) of spins whose Hamiltonian H has quadrupole terms or pairs."""

import math
from functools import cached_property
from typing import Self

import numpy as np

from spinqsd_tn.model.bilinear import Bilinear, Pairs
from spinqsd_tn.model.cluster_terms import ClusterTerms
from spinqsd_tn.spin.operators import spin_matrices

GIBBS = "gibbs_state"  # its name among the terms of a problem
_MOST_STATES = 4096  # of spins that pairs join, whose H then takes 270 MB and about a minute
_QUICK = 256  # states, which are diagonalised even for an estimate of a cost
_DEGENERATE = 1e-12  # a gap over the largest energy, of which round-off gives 10⁻¹⁵


class GibbsState:
    """A product over the *components* of a bath: the sets of its spins that pairs join."""

    def __init__(
        self, beta: np.ndarray, two_j: np.ndarray, terms: ClusterTerms, links: np.ndarray
    ) -> None:
        self.beta = beta  # (N,), and 0 for a spin that is not part of this state
        self._two_j, self._terms, self._links = two_j, terms, links
        self._roots: dict[int, np.ndarray] = {}

    @classmethod
    def of(
        cls,
        beta: np.ndarray,
        field: np.ndarray,
        two_j: np.ndarray,
        quadrupole: np.ndarray | None,
        pairs: Pairs | None,
    ) -> Self | None:
        """None if no spin has both such a term and a positive β."""
        terms = Bilinear.of(quadrupole, pairs, np.ones((1, 1, 1)), np.zeros(0, int))
        if (unequal := beta[terms.spins[:, 0]] != beta[terms.spins[:, 1]]).any():
            i, k = terms.spins[unequal.argmax()]
            raise ValueError(
                f"beta is {beta[i]:g} for spin {i} and {beta[k]:g} for spin {k}, but a pair joins "
                "them, so they have one temperature. For a product state, pass polarization."
            )
        beta = np.where(np.bincount(terms.spins.ravel(), minlength=len(beta)), beta, 0)
        if not beta.any():
            return None
        return cls(beta, two_j, ClusterTerms(field[None], np.zeros((1, 0)), terms), terms.spins)

    def __len__(self) -> int:
        return int(np.count_nonzero(self.beta))

    def roots(self, spins: np.ndarray) -> np.ndarray:
        """R (n, D, D), with R R† the state of each connected cluster (n, k) without the others."""
        H = self._terms.hamiltonians(spins, self._two_j[spins[0]].tolist())[0]
        energies, basis = np.linalg.eigh(H if H.imag.any() else H.real)
        gaps = energies - energies[:, :1]
        excited = gaps > _DEGENERATE * abs(energies).max(1, keepdims=True)
        weights = np.exp(-np.where(excited, self.beta[spins[:, :1]], 0) * gaps)
        return np.asarray(basis * np.sqrt(weights / weights.sum(1, keepdims=True))[:, None])

    @cached_property
    def components(self) -> list[np.ndarray]:
        """The spins of each, rising."""
        from scipy.sparse import coo_array, csgraph

        graph = coo_array((np.ones(len(self._links)), tuple(self._links.T)), 2 * self.beta.shape)
        spins = np.flatnonzero(self.beta)
        labels = csgraph.connected_components(graph, directed=False)[1][spins]
        order = np.argsort(labels, kind="stable")
        return np.split(spins[order], np.flatnonzero(np.diff(labels[order])) + 1)

    def root(self, component: np.ndarray) -> np.ndarray:
        if (first := int(component[0])) not in self._roots:
            self._roots[first] = self.roots(component[None])[0]
        return self._roots[first]

    def check_size(self, caller: str) -> None:
        for spins in self.components:
            if self._dimension(spins) > _MOST_STATES:
                raise ValueError(
                    f"{caller} cannot prepare the Gibbs state that beta asks for: pairs join "
                    f"{len(spins)} spins, which have over {_MOST_STATES} states. Clusters can, for "
                    "pure dephasing. For a product state, pass polarization or beta=0."
                )

    @cached_property
    def concentration(self) -> tuple[float, float]:
        """Upper bounds on its rank and its tr ρ², each over that of the unpolarised state."""
        rank = purity = 1.0
        for spins in self.components:
            # A ground state is worth finding now: it is one vector where a warm one is thousands.
            if (size := self._dimension(spins)) > _QUICK and self.beta[spins[0]] < np.inf:
                purity *= size
            else:
                weights = np.linalg.norm(self.root(spins), axis=0) ** 2
                rank *= np.count_nonzero(weights) / size
                purity *= float(weights @ weights) * size
        return rank, purity

    def means(self, with_pairs: bool) -> np.ndarray:
        """⟨J⟩ (N, 3), and 0 for a spin that is not part of this state."""
        means = np.zeros((len(self.beta), 3))
        for two_j in np.unique(self._two_j[self.beta > 0]):
            spins = np.flatnonzero((self._two_j == two_j) & (self.beta > 0))
            means[spins] = _mean_spin(self.roots(spins[:, None]))
        if with_pairs:
            self.check_size("polarization")
            for spins in (x for x in self.components if len(x) > 1):
                legs = self.root(spins).reshape(*self._two_j[spins] + 1, -1)
                for k, spin in enumerate(spins):
                    means[spin] = _mean_spin(np.moveaxis(legs, k, 0).reshape(legs.shape[k], -1))
        return means

    def _dimension(self, spins: np.ndarray) -> int:
        return math.prod((self._two_j[spins] + 1).tolist())


def _mean_spin(root: np.ndarray) -> np.ndarray:
    """⟨J⟩ in the states R R† of one spin."""
    matrices = spin_matrices(root.shape[-2] - 1)
    return np.asarray(np.einsum("apq,...qp->...a", matrices, root @ root.conj().mT).real)
