"""The integral of ρ up to infinity under A(θ) = H − iκ/2 + W cos θ, with no Lindblad operators.

The propagator U_t(θ) over a time t is a smooth function of the phase θ at its start, so it is held
on a grid of phases. U_2t(θ) = U_t(θ + ωt) U_t(θ) then doubles the time, and neither a strong field
nor a long life adds more than a few products.
"""

import math
from typing import Self

import numpy as np

from spinqsd_tn import interrupt
from spinqsd_tn.methods.exact.density.equation import A_CALL, A_MULTIPLICATION, MasterEquation
from spinqsd_tn.methods.exact.density.harmonics import Wave
from spinqsd_tn.methods.exact.direct import HostSolver
from spinqsd_tn.methods.plan import Curves

_LIFETIMES = 28  # after which less than 1e-12 is left
_LARGEST_PHASE = 1e6  # radians in a lifetime. Beyond, round-off keeps the yields from settling
_FIRST_ANGLE, _TERMS = 0.25, 12  # for which a Taylor series is exact to round-off
_MOST_ENTRIES = 2**24  # of ρ at all phases, for which it holds 2 GB
_COPIES = 7  # of those


class Doubling(HostSolver):
    """For a `tlist` of the start and infinity alone, where every level decays."""

    def __init__(self, equation: MasterEquation) -> None:
        sectors = equation.sectors
        self.equation, self.problem = equation, sectors.problem
        self._norm = self.problem.scales.system + sectors.bath_norm(sectors.table[0]).max()
        self._phases = 4 * equation.harmonics + 1  # about, in all tries

    @classmethod
    def of(cls, equation: MasterEquation) -> Self | None:
        model = equation.sectors.problem.model
        if equation.wave is None or model.c_ops or equation.sectors.problem.remainder == 1:
            return None
        solver = cls(equation)
        fits = solver._phases * equation.largest**2 <= _MOST_ENTRIES
        fastest = solver._norm + abs(equation.wave.omega) * equation.harmonics
        return solver if fits and fastest <= _LARGEST_PHASE * model.slowest_loss else None

    def curves(self, with_spins: bool) -> Curves:
        return self.equation.yields(self._integral, with_spins)

    def seconds(self) -> float:
        model, groups = self.problem.model, self.equation.sectors.groups
        doublings = math.log2(1 + self._norm * _LIFETIMES / model.slowest_loss / _FIRST_ANGLE)
        count, squares, cubes = (model.dimension**p * groups.summed(p) for p in (0, 2, 3))
        product = self._phases * (4 * cubes + 400 * squares)
        products = 3 * doublings + 2 * _TERMS
        return float(products * (product * A_MULTIPLICATION + 4 * A_CALL * count))

    def memory(self) -> float:
        return 1.5 * _COPIES * self._phases * self.equation.largest**2

    def _integral(self, H: np.ndarray, state: np.ndarray, wave: Wave | None) -> np.ndarray:
        model = self.problem.model
        assert wave is not None and model.loss is not None
        A = H - 0.5j * np.kron(model.loss, np.eye(len(H) // model.dimension))
        # With too few phases it may overflow, and `harmonics.settled` then takes more.
        with np.errstate(over="ignore", invalid="ignore"):
            return integral(A, state, wave, _LIFETIMES / model.slowest_loss)


def integral(A: np.ndarray, state: np.ndarray, wave: Wave, duration: float) -> np.ndarray:
    """∫ρ dt over this time, where `A` lacks the wave.

    ρ is spread over the phases by the weights that interpolate to the true one.
    """
    from scipy import fft

    count = 2 * wave.harmonics + 1
    while fft.next_fast_len(count) != count:  # it stays odd, so that harmonics come in pairs
        count += 2
    n = fft.fftfreq(count, 1 / count)[:, None, None]

    def filtered(factors: np.ndarray, stack: np.ndarray) -> np.ndarray:
        return np.asarray(fft.ifft(factors * fft.fft(stack, axis=0), axis=0, overwrite_x=True))

    A = A + np.cos(2 * np.pi * np.arange(count) / count)[:, None, None] * wave.operator
    fastest = 2 * abs(A).sum(1).max() + abs(wave.omega) * count / 2
    doublings = max(math.ceil(math.log2(fastest * duration / _FIRST_ANGLE)), 0)
    t, derivative = duration / 2**doublings, 1j * wave.omega * n
    U = power = np.tile(np.eye(len(state), dtype=complex), (count, 1, 1))
    total = term = t * fft.ifft(np.exp(-1j * n * wave.phase), axis=0) * state
    for k in range(1, _TERMS + 1):
        power = t / k * (filtered(derivative, power) - 1j * power @ A)
        half = -1j * A @ term
        term = t / (k + 1) * (half + half.conj().mT - filtered(derivative, term))
        U, total = U + power, total + term
    for k in range(doublings):
        interrupt.check()
        later = np.exp(derivative * t * 2**k)
        total = total + filtered(later.conj(), U @ total @ U.conj().mT)
        U = filtered(later, U) @ U
    return np.asarray(total.sum(0))
