"""The integral of ρ up to infinity under a Lindbladian that is too large to hold.

It solves 𝓛X = −ρ, or the equations of `harmonics`, by iteration. In the eigenbasis of H, the
commutator is diagonal and is inverted exactly, so a strong field adds no iterations.
"""

import math
from typing import Self

import numpy as np

from spinqsd_tn import interrupt
from spinqsd_tn.methods.exact.density.equation import (
    A_CALL,
    A_MULTIPLICATION,
    MasterEquation,
    only_infinity,
)
from spinqsd_tn.methods.exact.density.harmonics import Wave
from spinqsd_tn.methods.exact.density.liouvillian import on_the_system, packed
from spinqsd_tn.methods.exact.direct import HostSolver
from spinqsd_tn.methods.exact.hamiltonian import real_if_it_is
from spinqsd_tn.methods.plan import Curves
from spinqsd_tn.model.problem import Problem

_MOST_ENTRIES = 2**22  # of ρ in all harmonics, for which the iteration holds 5 GB
_STRONGEST = 10  # a Rabi frequency over the damping. The iteration has stalled at 40
_VECTORS = 25  # of a cycle of the iteration, which carries twice as many to the next
_AIM = 1e-11  # for the residual's trace norm, which bounds the error of any yield
_WORST = 1e-7  # the same, where round-off allows no less
_ROUND_OFF = 5e-15  # of the solution, which is left in the residual
_CYCLES = 20  # that must halve the residual


class StalledError(ValueError):
    """The residual has stopped falling."""


class Resolvent(HostSolver):
    """For a `tlist` of the start and infinity alone."""

    def __init__(self, equation: MasterEquation, if_stalled: HostSolver | None) -> None:
        self.equation, self.problem, self.if_stalled = (
            equation,
            equation.sectors.problem,
            if_stalled,
        )
        # Of the largest sector, in twice the harmonics that it begins with.
        self._entries = (1 + 4 * equation.harmonics) * equation.largest**2
        damping = -equation.dissipator.diagonal().real.mean()
        self._driving = equation.wave.rabi / damping if equation.wave else 0.0

    @classmethod
    def of(cls, equation: MasterEquation, if_stalled: HostSolver | None) -> Self | None:
        problem = equation.sectors.problem
        if problem.settles or not (only_infinity(problem) and _integrates_what_decays(problem)):
            return None
        solver = cls(equation, if_stalled)
        return (
            solver if solver._entries <= _MOST_ENTRIES and solver._driving <= _STRONGEST else None
        )

    def curves(self, with_spins: bool) -> Curves:
        try:
            return self.equation.yields(self._integral, with_spins)
        except StalledError:
            if self.if_stalled is None:
                raise
        return self.if_stalled.curves(with_spins)

    def seconds(self) -> float:
        model, (sectors, dissipator, wave) = self.problem.model, self.equation
        assert model.loss is not None
        ratio = abs(dissipator).max() / (model.slowest_loss or abs(model.loss).max() / 100)
        iterations = 20 + 6 * math.sqrt(ratio) + ratio / 4  # at best 30, and thousands at 10⁴
        iterations = (iterations + 50 * self._driving) * (3 if wave else 1)
        count, squares, cubes = (model.dimension**p * sectors.groups.summed(p) for p in (0, 2, 3))
        products = (16 * cubes + 1000 * squares) * (1 + 2 * self.equation.harmonics)
        return iterations * (products * A_MULTIPLICATION + 30 * A_CALL * count)

    def memory(self) -> float:
        return (2.5 * _VECTORS + 12) * self._entries

    def _integral(self, H: np.ndarray, state: np.ndarray, wave: Wave | None) -> np.ndarray:
        return whole_integral(H, self.equation.dissipator, state, wave)


def _integrates_what_decays(problem: Problem) -> bool:
    """Whether each integrand lies within a multiple of ±κ, as that of a yield does."""
    assert problem.model.loss is not None
    rates, levels = np.linalg.eigh(problem.model.loss)
    stable = levels[:, rates <= 1e-12 * rates[-1]]
    return all(
        abs(np.array([x, x.conj().T]) @ stable).max(initial=0) <= 1e-12 * abs(x).max()
        for x in problem.observables.operators[problem.observables.integrated]
    )


def whole_integral(
    H: np.ndarray, dissipator: np.ndarray, state: np.ndarray, wave: Wave | None
) -> np.ndarray:
    """The X with 𝓛X = −`state`, for any Hermitian matrix."""
    from scipy.sparse.linalg import LinearOperator, gcrotmk

    energies, basis = np.linalg.eigh(real_if_it_is(H))
    N, d = len(H), math.isqrt(len(dissipator))
    basis = basis.astype(complex)
    back, (W, _, omega, phase, K) = (
        basis.conj().T.copy(),
        wave or Wave(np.zeros((1, 1)), 0, 0, 0, 0),
    )
    # The mean rate at which the dissipator damps an entry stands for it in the preconditioner.
    rate, n = -dissipator.trace().real / d**2, np.arange(K + 1)[:, None, None]
    inverse = 1 / (rate + 1j * (n * omega + energies[:, None] - energies))
    rest, link = dissipator + rate * np.eye(d**2), -0.5j * W

    def vector(harmonics: np.ndarray) -> np.ndarray:
        """Real, from those with n ≥ 0, since X₋ₙ is the adjoint of Xₙ."""
        return packed(np.concatenate([harmonics[:0:-1].conj().mT, harmonics])).ravel()

    def integrals(y: np.ndarray) -> np.ndarray:
        y = y.reshape(-1, N, N)
        return basis @ (inverse * ((0.5 + 0.5j) * y[K:] + (0.5 - 0.5j) * y[K::-1].mT)) @ back

    def product(y: np.ndarray) -> np.ndarray:
        interrupt.check()
        image = on_the_system(rest, X := integrals(y))
        if K:
            X = np.concatenate([X[1:2].conj().mT, X, 0 * X[:1]])
            X = X[:-2] + X[2:]
            image += link @ X - X @ link
        return y - vector(back @ image @ basis)

    share = max(state.trace().real, np.linalg.norm(state)) or 1.0
    start = vector(back @ state @ basis / share * np.exp(-1j * n * phase))
    operator, y, error = LinearOperator(2 * start.shape, product, dtype=float), start, math.inf
    carried: list[tuple[np.ndarray, np.ndarray]] = []
    while True:
        aim = min(max(_AIM, _ROUND_OFF * math.sqrt(N) * float(np.linalg.norm(y))), _WORST)
        if error <= aim:
            return share * integrals(y)[0]
        limits = {"rtol": 0, "atol": aim / math.sqrt(N) / 2, "maxiter": _CYCLES}
        y = gcrotmk(operator, start, y, m=_VECTORS, CU=carried, **limits)[0]
        before, error = error, math.sqrt(N) * float(np.linalg.norm(start - product(y)))
        if not (error <= aim or error < before / 2):
            raise StalledError(
                "tlist ends at infinity, but a part of the state never decays, or too slowly "
                "to resolve. End it sooner, or give every level a larger loss."
            )
