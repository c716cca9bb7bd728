"""The terms of second order in the hyperfine couplings, Eq. (39) of the theory."""

from typing import NamedTuple, Self

import numpy as np

from spinqsd_tn.model.bath import SpinBath
from spinqsd_tn.model.bilinear import traceless
from spinqsd_tn.model.model import Model
from spinqsd_tn.model.tracking import detached, is_tracked
from spinqsd_tn.spin.operators import spin_matrices

_SPREAD = 3  # standard deviations, by which the other nuclei may shift a gap
_ROUND_OFF = 1e-12  # of a nucleus's largest matrix element
_DRAWS = 32  # of the nuclei's states, which give a root mean square to an eighth
_AT_ONCE = 2**16  # pairs times levels


class SecondOrder(NamedTuple):
    """Σ_b (X_ab V_ab† + h.c.)/2 in the qubit's levels a, with V_ab = Σ ⟨a|S|b⟩·A·I.

    X_ab is V_ab over the gap. That is the gap between states of the electron and the flipping
    nucleus, with its Zeeman, hyperfine and quadrupole energies, so a resonance shows in it.
    """

    flips: np.ndarray  # (N, 2, K, 3): V_ab is Σ flips·I
    amplitudes: np.ndarray  # the same for X_ab
    shifts: np.ndarray  # (N, 2): what each nucleus adds to the levels,
    fields: np.ndarray  # (N, 2, 3): to its field,
    quadrupoles: np.ndarray  # (N, 2, 3, 3): and to its Q
    admixtures: np.ndarray  # (N, 2): the weight of the other levels that each may mix into a
    variances: np.ndarray  # (N,), of one component of I

    @classmethod
    def of(cls, whole: Model, levels: list[int]) -> Self:
        """`whole` has all K levels, and a diagonal H."""
        bath, energies = whole.bath, whole.static.diagonal().real
        elements = np.einsum("aik,nab->nikb", whole.L[:, levels], bath.coupling)
        flips = elements * (np.arange(len(energies)) != np.c_[levels])[..., None]
        steady = np.einsum("akk,nab->nkb", whole.L.real, bath.coupling)
        variances, gaps = bath.j * (bath.j + 1) / 3, energies[levels, None] - energies
        detunings = steady[:, levels, None] - steady[:, None]
        squares = np.einsum("nlkb,n->nlk", detunings**2, variances)
        widths = _SPREAD * np.sqrt(squares.sum(0) - squares)
        shapes = flips.shape[1:], (2,), (2, 3), (2, 3, 3), (2,)
        parts = [[np.zeros((0, *x), float if k else complex)] for k, x in enumerate(shapes)]
        for two_j in np.unique(bath.two_j).tolist():
            alike = bath.two_j == two_j
            J = spin_matrices(two_j)
            H = _alone(bath, alike, steady[alike], J)
            V = np.tensordot(flips[alike], J, 1)
            X, terms, weights = _mixed(H, V, levels, gaps, widths[alike])
            values = _vectors(X, J), *_multipoles(terms, J), weights
            for part, value in zip(parts, values, strict=True):
                part.append(value)
        places = np.argsort(np.argsort(bath.two_j, kind="stable"))
        amplitudes, shifts, fields, quadrupoles, admixtures = (
            np.concatenate(x)[places] for x in parts
        )
        return cls(flips, amplitudes, shifts, fields, quadrupoles, admixtures, variances)

    @property
    def admixture(self) -> float:
        """The largest amplitude of the other levels in one of the qubit's."""
        return float(np.sqrt(self.admixtures.sum(0).max()))

    @property
    def rate(self) -> float:
        """A bound on how fast these terms change a coherence: twice their root mean square.

        A sum of many spins has a fourth moment of at most three times its variance squared.
        """
        X, V = (np.einsum("nlkb,n->lk", abs(x) ** 2, self.variances) for x in self[:2])
        return float(2 * np.sqrt(3 * X * V).sum())

    def between(self, spins: np.ndarray) -> np.ndarray:
        """The tensors (P, 2, 3, 3) of pairs (P, 2)."""
        X, V = self.amplitudes, self.flips.conj()
        parts = np.array_split(spins.T, 1 + len(spins) * X.shape[2] // _AT_ONCE, 1)
        return np.concatenate([(X[i].mT @ V[k] + V[i].mT @ X[k]).real for i, k in parts])

    def mean_fields(self, axes: np.ndarray) -> np.ndarray:
        """(N,): the root mean square of the factor of σz in the field that each nucleus feels from
        the others, where all lie along these axes (N, 3).
        """
        X, V = (np.einsum("nlkb,nb->nlk", detached(y), axes) for y in self[1::-1])
        X, V = (X * [[0.5], [-0.5]]).reshape(len(X), -1), V.conj().reshape(len(V), -1)
        spins = np.random.default_rng(0).normal(size=(_DRAWS, len(X))) * np.sqrt(self.variances)
        fields = spins @ V @ X.T + spins @ X @ V.T - 2 * spins * (X * V).sum(1)
        return np.asarray(np.sqrt((fields.real**2).mean(0)))

    def sizes(self) -> np.ndarray:
        """(N,): the coupling of two nuclei is about twice the product of these."""
        norms = np.linalg.norm(self.flips, axis=3) * np.linalg.norm(self.amplitudes, axis=3)
        return np.asarray(np.sqrt(norms.sum(2).max(1)))


def _alone(bath: SpinBath, spins: np.ndarray, steady: np.ndarray, J: np.ndarray) -> np.ndarray:
    """The Hamiltonians (n, K, m, m) of single nuclei in each level, if it could not change."""
    H = np.tensordot(bath.field[spins, None] + steady, J, 1)
    if bath.quadrupole is None:
        return H
    return np.asanyarray(H + np.tensordot(bath.quadrupole[spins], J[:, None] @ J, 2))


def _mixed(
    H: np.ndarray, V: np.ndarray, levels: list[int], gaps: np.ndarray, widths: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """X (n, 2, K, m, m), each nucleus's own terms (n, 2, m, m), and its admixtures (n, 2)."""
    energies, bases = np.linalg.eigh(detached(H))
    left, right = bases[:, levels, None], bases[:, None]
    elements, between = left.conj().mT @ detached(V) @ right, gaps[..., None, None]
    acts = abs(elements) > _ROUND_OFF * abs(elements).max((1, 2, 3, 4), keepdims=True)
    gaps = detached(between) + (energies[:, levels, None, :, None] - energies[:, None, :, None])
    # An amplitude is at most 1, which stands for a resonance.
    nearest = np.maximum(abs(gaps) - detached(widths)[..., None, None], abs(elements))
    weights = np.divide(abs(elements), nearest, np.zeros(gaps.shape), where=acts) ** 2
    X = left @ np.divide(elements, gaps, 0 * elements, where=acts & (gaps != 0)) @ right.conj().mT
    if is_tracked(H, V, between):  # X solves a linear equation, and changes as a step of Newton's
        residual = V - between * X - H[:, levels, None] @ X + X @ H[:, None]
        inverse = np.divide(1, gaps, 0 * gaps, where=gaps != 0)
        step = left @ (left.conj().mT @ residual @ right * inverse) @ right.conj().mT
        X = X + (step - detached(step))
    terms = (X @ V.conj().mT).sum(2)
    return X, (terms + terms.conj().mT) / 2, weights.sum((2, 4)).mean(2)


def _vectors(operators: np.ndarray, J: np.ndarray) -> np.ndarray:
    """The v of each operator's part v·J."""
    return np.asanyarray(np.einsum("...pq,bqp->...b", operators, J) / np.vdot(J[2], J[2]).real)


def _multipoles(H: np.ndarray, J: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The parts c + b·J + J·Q·J of Hermitian operators."""
    T = traceless(np.einsum("apq,bqr->prab", J, J))
    norm = np.vdot(T, T).real / 5 if len(T) > 2 else np.inf  # T has five independent parts
    Q = np.einsum("...pq,qpab->...ab", H, T).real / norm
    return np.einsum("...pp->...", H).real / len(T), _vectors(H, J).real, Q
