"""The integral of ρ up to infinity under a Lindbladian that is too large to hold.

It solves 𝓛X = −ρ, or the equations of `harmonics`, by iteration. In the eigenbasis of H, the
commutator is diagonal and is inverted exactly, so a strong field adds no iterations.
"""

import math

import numpy as np

from spinqsd_tn import interrupt
from spinqsd_tn.methods.exact.harmonics import Wave
from spinqsd_tn.methods.exact.liouvillian import on_the_system, packed
from spinqsd_tn.methods.exact.spectral import plain

VECTORS = 25  # of a cycle of the iteration, which carries twice as many to the next
_AIM, _WORST = 1e-11, 1e-7  # for the residual's trace norm, which bounds the error of any yield
_ROUND_OFF = 5e-15  # of the solution, which is left in the residual
_CYCLES, _LEAST_GAIN = 20, 2  # so many cycles must lower the residual by this factor


class StalledError(ValueError):
    pass


def whole_integral(
    H: np.ndarray, dissipator: np.ndarray, state: np.ndarray, wave: Wave | None
) -> np.ndarray:
    """`StalledError` if the residual stops falling."""
    from scipy.sparse.linalg import LinearOperator, gcrotmk

    (energies, basis), N, d = np.linalg.eigh(plain(H)), len(H), math.isqrt(len(dissipator))
    basis, one = basis.astype(complex), np.eye(d)
    back, (W, omega, phase, K) = basis.conj().T.copy(), wave or Wave(0 * one, 0, 0, 0)
    # The mean rate at which the dissipator damps an entry stands for it in the preconditioner.
    rate, n = -dissipator.trace().real / d**2, np.arange(K + 1)[:, None, None]
    inverse = 1 / (rate + 1j * (n * omega + energies[:, None] - energies))
    rest, link = dissipator + rate * np.eye(d**2), -0.5j * (np.kron(W, one) - np.kron(one, W.T))

    def vector(harmonics: np.ndarray) -> np.ndarray:
        """Real, from those with n ≥ 0, since X₋ₙ is the adjoint of Xₙ."""
        return packed(np.concatenate([harmonics[:0:-1].conj().mT, harmonics])).ravel()

    def integrals(y: np.ndarray) -> np.ndarray:
        y = y.reshape(-1, N, N)
        return basis @ (inverse * ((0.5 + 0.5j) * y[K:] + (0.5 - 0.5j) * y[K::-1].mT)) @ back

    def product(y: np.ndarray) -> np.ndarray:
        interrupt.check()
        found = on_the_system(rest, X := integrals(y))
        if K:
            X = np.concatenate([X[1:2].conj().mT, X, 0 * X[:1]])
            found += on_the_system(link, X[:-2] + X[2:])
        return y - vector(back @ found @ basis)

    share = state.trace().real
    start = vector(back @ state @ basis / share * np.exp(-1j * n * phase))
    operator, y, error = LinearOperator(2 * start.shape, product, dtype=float), start, math.inf
    carried: list[tuple[np.ndarray, np.ndarray]] = []
    while True:
        aim = min(max(_AIM, _ROUND_OFF * math.sqrt(N) * float(np.linalg.norm(y))), _WORST)
        if error <= aim:
            return share * integrals(y)[0]
        limits = {"rtol": 0, "atol": aim / math.sqrt(N) / 2, "maxiter": _CYCLES}
        y = gcrotmk(operator, start, y, m=VECTORS, CU=carried, **limits)[0]
        before, error = error, math.sqrt(N) * float(np.linalg.norm(start - product(y)))
        if not (error <= aim or error < before / _LEAST_GAIN):
            raise StalledError(
                "tlist ends at infinity, but a part of the state never decays, or too slowly "
                "to resolve. End it sooner, or give every level a larger loss."
            )
