"""The integral of ρ up to infinity under a constant Lindbladian that is too large to hold.

It solves 𝓛X = −ρ by iteration. In the eigenbasis of H, the commutator is diagonal and is inverted
exactly, so neither a strong field nor a long life adds iterations.
"""

import math

import numpy as np

from spinqsd_tn import interrupt
from spinqsd_tn.methods.exact.liouvillian import on_the_system, packed, unpacked
from spinqsd_tn.methods.exact.spectral import plain

VECTORS = 25  # of a cycle of the iteration, which carries twice as many to the next
_AIM, _WORST = 1e-11, 1e-7  # for the residual's trace norm, which bounds the error of any yield
_ROUND_OFF = 5e-15  # of the solution, which is left in the residual
_CYCLES, _LEAST_GAIN = 20, 2  # so many cycles must lower the residual by this factor


class StalledError(ValueError):
    pass


def whole_integral(H: np.ndarray, dissipator: np.ndarray, state: np.ndarray) -> np.ndarray:
    """`StalledError` if the residual stops falling."""
    from scipy.sparse.linalg import LinearOperator, gcrotmk

    (energies, basis), N = np.linalg.eigh(plain(H)), len(H)
    basis = basis.astype(complex)
    back, d = basis.conj().T.copy(), math.isqrt(len(dissipator))
    # The mean rate at which the dissipator damps an entry stands for it in the preconditioner.
    rate = -dissipator.trace().real / d**2
    inverse = 1 / (rate + 1j * (energies[:, None] - energies))
    rest = dissipator + rate * np.eye(d**2)

    def integral(y: np.ndarray) -> np.ndarray:
        return basis @ (inverse * unpacked(y.reshape(N, N))) @ back

    def product(y: np.ndarray) -> np.ndarray:
        interrupt.check()
        return y - packed(back @ on_the_system(rest, integral(y)) @ basis).ravel()

    share = state.trace().real
    start = packed(back @ state @ basis).ravel() / share
    operator, y, error = LinearOperator((N * N, N * N), product, dtype=float), start, math.inf
    carried: list[tuple[np.ndarray, np.ndarray]] = []
    while True:
        aim = min(max(_AIM, _ROUND_OFF * math.sqrt(N) * float(np.linalg.norm(y))), _WORST)
        if error <= aim:
            return share * integral(y)
        limits = {"rtol": 0, "atol": aim / math.sqrt(N) / 2, "maxiter": _CYCLES}
        y = gcrotmk(operator, start, y, m=VECTORS, CU=carried, **limits)[0]
        before, error = error, math.sqrt(N) * float(np.linalg.norm(start - product(y)))
        if not (error <= aim or error < before / _LEAST_GAIN):
            raise StalledError(
                "tlist ends at infinity, but a part of the state never decays, or too slowly "
                "beside c_ops to resolve. End it sooner, or give every level a larger loss."
            )
