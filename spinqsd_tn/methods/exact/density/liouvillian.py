"""A sector's constant Lindbladian as one real matrix: its exponential, and its inverse.

A Hermitian ρ is held as the real matrix Re ρ + Im ρ, and only by the entries that the dynamics
reaches, so a conserved Jz needs no code of its own. Nothing is diagonalised, so a defective matrix
loses no accuracy.
"""

import math
from functools import lru_cache
from typing import NamedTuple, Self

import numpy as np

from spinqsd_tn import interrupt
from spinqsd_tn.model.model import Model

_CANCELLED = 4e-16  # of the terms of a sum, as between the jumps Sx and Sy at one rate
_ROUND_OFF = 2e-17  # of a term that is left out
_TAYLOR = 1 / np.cumprod([1, *range(1, 16)]).reshape(4, 4)
FIRST_ANGLE = 0.6  # for which those 16 terms are exact to `_ROUND_OFF`
# A rate over the norm. Round-off changes the integral of a mode that slow by 1e-7 of itself.
_SLOWEST = 1e-9
_MOST_SHIFTS = 50  # each at least halves a mode that is faster


def dissipator(model: Model) -> np.ndarray:
    """ρ ↦ Σ c ρ c† − {κ + Σ c†c, ρ}/2 on the system's flattened ρ."""
    c, one = model.collapse_operators, np.eye(model.dimension)
    half = ((c.conj().mT @ c).sum(0) + (0 if model.loss is None else model.loss)) / -2
    left, right = np.concatenate([c, [half, one]]), np.concatenate([c, [one, half]]).conj()
    terms = left[:, :, None, :, None] * right[:, None, :, None, :]
    total = terms.sum(0)
    return (total * (abs(total) > _CANCELLED * abs(terms).sum(0))).reshape(one.size, -1)


def on_the_system(superoperator: np.ndarray, rho: np.ndarray) -> np.ndarray:
    """Its action on matrices (..., N, N) of the system and the bath."""
    d = math.isqrt(len(superoperator))
    D = rho.shape[-1] // d
    legs = superoperator @ rho.reshape(-1, d, D, d, D).swapaxes(2, 3).reshape(-1, d * d, D * D)
    return legs.reshape(-1, d, d, D, D).swapaxes(2, 3).reshape(rho.shape)


def packed(rho: np.ndarray) -> np.ndarray:
    """tr(A B) of Hermitian matrices is the dot product of their packed entries."""
    return rho.real + rho.imag


def unpacked(real: np.ndarray) -> np.ndarray:
    return (0.5 + 0.5j) * real + (0.5 - 0.5j) * real.mT


class Liouvillian(NamedTuple):
    """Of −i [H, ρ] + a `dissipator`, on the n entries that are reached from a state."""

    H: np.ndarray
    dissipator: np.ndarray
    reached: "_Reached"

    @classmethod
    def of(
        cls, H: np.ndarray, dissipator: np.ndarray, state: np.ndarray, drive: np.ndarray
    ) -> Self:
        """With room for the terms of a drive, so that it can stand in the place of H."""
        patterns = ((x != 0).tobytes() for x in ((H != 0) | (drive != 0), dissipator, state))
        return cls(H, dissipator, _reached(*patterns))

    @property
    def size(self) -> int:
        return len(self.reached.entries)

    def vector(self, hermitian: np.ndarray) -> np.ndarray:
        """Of states or observables (..., N, N)."""
        flat = hermitian.reshape(*hermitian.shape[:-2], self.H.size)
        return packed(flat[..., self.reached.entries])

    def partial_trace(self) -> np.ndarray:
        """(d², n), which gives the system's packed ρ."""
        d = math.isqrt(len(self.dissipator))
        s, a, r, b = np.unravel_index(self.reached.entries, 2 * (d, len(self.H) // d))
        return 1.0 * ((np.arange(d * d)[:, None] == s * d + r) & (a == b))

    def matrix(self) -> np.ndarray:
        sources = [-1j * self.H.ravel(), 1j * self.H.T.ravel(), self.dissipator.ravel()]
        values, n = np.concatenate(sources)[self.reached.sources], self.size
        weights = np.concatenate([values.real, values.imag])
        return np.bincount(self.reached.places, weights, n * n).reshape(n, n).astype(float)


class _Reached(NamedTuple):
    entries: np.ndarray  # (n,): of the flattened ρ
    sources: np.ndarray  # of each term, among the entries of −iH, iHᵀ and the dissipator
    places: np.ndarray  # in the flattened matrix, of their real and then their imaginary parts


@lru_cache(64)
def _reached(*patterns: bytes) -> _Reached:
    """From where H, the dissipator and the state are not 0, which the points of a sweep share."""
    H, jumps, seen = (
        np.frombuffer(x, bool).reshape(math.isqrt(len(x)), -1).astype(np.float32) for x in patterns
    )
    N, d, count = len(H), math.isqrt(len(jumps)), -1
    while count < (count := int(np.count_nonzero(seen))):
        more = seen + H @ seen + on_the_system(jumps, seen)
        seen = np.sign(more + more.T)
    i, j = np.nonzero(seen)
    n, D, index = len(i), N // d, np.zeros((N, N), int)
    index[i, j] = np.arange(n)
    # The entry (i, j) of each column feeds (k, j), (i, k), and other levels of the system.
    (left, k), (right, m) = np.nonzero(H.T[i]), np.nonzero(H[j])
    pair = i // D * d + j // D
    column, to = np.nonzero(jumps.T[pair])
    jumped = index[to // d * D + i[column] % D, to % d * D + j[column] % D]
    rows = n * np.concatenate([index[k, j[left]], index[i[right], m], jumped])
    columns = np.concatenate([left, right, column])
    sources = [k * N + i[left], N * N + m * N + j[right], 2 * N * N + to * d * d + pair[column]]
    places = np.concatenate([rows + columns, rows + index[j, i][columns]])
    return _Reached(i * N + j, np.concatenate(sources), places)


def evolved(M: np.ndarray, start: np.ndarray, times: np.ndarray) -> np.ndarray:
    """exp(M t) start, (T, n), at times that rise from 0.

    The exponential of a short step is squared again and again, and each time takes the squares
    that its binary digits name. A Taylor series adds what is left, if the grid is uneven.
    """
    if len(times) == 1 or not (norm := abs(M).sum(0).max()):
        return np.tile(start, (len(times), 1))
    gap = times[-1] / (len(times) - 1)
    step = gap / 2.0 ** max(math.ceil(math.log2(gap * norm / FIRST_ANGLE)), 0)
    counts = np.rint(times / step)
    square, states, known = exponential(M * step), start[None], np.zeros(1)
    for digit in range(int(counts[-1]).bit_length()):
        interrupt.check()
        square = square @ square if digit else square
        wanted = np.unique(counts % 2.0 ** (digit + 1))
        states, known = states[np.searchsorted(known, wanted % 2.0**digit)], wanted
        first = np.searchsorted(wanted, 2.0**digit)
        states[first:] = states[first:] @ square.T
    term = states = states[np.searchsorted(known, counts)]
    left = (times - counts * step)[:, None]
    left *= abs(left) > 2 * np.spacing(times)[:, None]
    bound, order = 1.0, 0
    while (bound := bound * abs(left).max() * norm / (order := order + 1)) > _ROUND_OFF:
        term = term @ M.T * (left / order)
        states = states + term
    return states


def exponential(A: np.ndarray) -> np.ndarray:
    """In six products, by the scheme of Paterson and Stockmeyer."""
    square = A @ A
    powers, fourth = np.array([np.eye(len(A)), A, square, square @ A]), square @ square
    total = np.tensordot(_TAYLOR[-1], powers, 1)
    for weights in _TAYLOR[-2::-1]:
        total = total @ fourth + np.tensordot(weights, powers, 1)
    return total


def whole_integral(
    M: np.ndarray, start: np.ndarray, probe: np.ndarray | None
) -> tuple[np.ndarray, np.ndarray]:
    """∫ exp(M t) start dt up to infinity, and the part of `probe` that decays too slowly for it.

    Without a probe, all is known to decay. With one, M may be singular, so −M⁻¹ is summed as
    Σ εᵏ (ε − M)⁻ᵏ⁻¹, whose terms fall for every mode that decays faster than about ε.
    """
    from scipy.linalg import lu_factor, lu_solve

    if probe is None:
        return np.linalg.solve(M, -start), 0 * start
    shift = _SLOWEST * abs(M).sum(0).max() or 1.0
    factors = lu_factor(shift * np.eye(len(M)) - M, check_finite=False)
    terms, total = np.column_stack([start, probe]), 0 * start
    for _ in range(_MOST_SHIFTS):
        terms = shift * lu_solve(factors, terms, check_finite=False)
        total = total + terms[:, 0] / shift
        if abs(terms).max() < _ROUND_OFF * shift * abs(total).max():
            break
    return total, terms[:, 1]
