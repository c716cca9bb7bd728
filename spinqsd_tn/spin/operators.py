"""Spin matrices, in the basis |j, m⟩ with m = j first."""

from numbers import Real

import numpy as np

MAX_J = 100  # far above any nucleus, and its binomial coefficients, up to 10⁵⁹, still fit a float
LONGEST_J = 10**9  # with a cap on its levels. Its mean field, j G, then leaves seven digits
# A bosonic mode is a spin this long. They differ by k/2j, which is round-off at the low levels k.
MODE_TWO_J = 2**44


def sigmax() -> np.ndarray:
    """The Pauli matrix σx."""
    return 2 * jmat(0.5)[0]


def sigmay() -> np.ndarray:
    """The Pauli matrix σy."""
    return 2 * jmat(0.5)[1]


def sigmaz() -> np.ndarray:
    """The Pauli matrix σz = diag(+1, −1)."""
    return 2 * jmat(0.5)[2]


def jmat(j: float) -> np.ndarray:
    """The matrices (Jx, Jy, Jz) of a spin j, of shape (3, 2j + 1, 2j + 1), with m = j first.

    >>> jmat(1)[2].real.diagonal()
    array([ 1.,  0., -1.])
    """
    if isinstance(j, bool) or not isinstance(j, Real):
        raise TypeError(f"j must be a number such as 0.5 or 1, not {j!r}.")
    if not 0 <= j <= MAX_J or 2 * j != round(2 * j):
        raise ValueError(f"j must be one of 0, 0.5, 1, 1.5, … {MAX_J}, not {j}.")
    return spin_matrices(round(2 * j))


def spin_matrices(two_j: int) -> np.ndarray:
    """`jmat` for any length, such as the total spin of a group."""
    level = np.arange(two_j + 1)
    raising = np.diag(np.sqrt(level[1:] * (two_j + 1 - level[1:])), 1)
    return np.array(
        [(raising + raising.T) / 2, (raising - raising.T) / 2j, np.diag(two_j / 2 - level)]
    )


def lengths_of(vectors: np.ndarray) -> np.ndarray:
    """Of real vectors along the last axis. For millions, it is thrice as fast as `linalg.norm`."""
    if vectors.shape[-1] == 1:
        return np.asarray(abs(vectors[..., 0]))
    return np.asarray(np.sqrt(np.einsum("...a,...a->...", vectors, vectors)))


def without_trace(operators: np.ndarray) -> np.ndarray:
    """Matrices (..., d, d), less the multiple of 1 that gives only a global phase."""
    d = operators.shape[-1]
    return np.asarray(operators - operators.trace(0, -2, -1)[..., None, None] / d * np.eye(d))


def stacked_kron(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """The Kronecker products of two stacks of n matrices."""
    product = np.einsum("nab,ncd->nacbd", first, second)
    return np.asarray(product.reshape(len(first), first.shape[1] * second.shape[1], -1))
