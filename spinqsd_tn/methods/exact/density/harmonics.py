"""The integral of ρ up to infinity where H has a term W cos θ, with θ = ωt + φ.

The harmonics Xₙ = ∫ ρ exp(−inθ) dt, of which X₀ is wanted, solve

    (inω − 𝓛) Xₙ + (i/2) [W, Xₙ₋₁ + Xₙ₊₁] = ρ exp(−inθ) at the start.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from spinqsd_tn import interrupt
from spinqsd_tn.model.cosine import Cosine
from spinqsd_tn.model.problem import Problem

_SETTLED = 1e-9  # a change of the yields, after which more harmonics add far less
_MOST_GROWTH = 8  # of the harmonics, beyond the first guess


class Wave(NamedTuple):
    operator: np.ndarray  # W: its part on the system, or all of it on one sector
    rabi: float  # about the width of its spectrum
    omega: float
    phase: float  # θ at the start
    harmonics: int  # the highest that is kept

    @classmethod
    def of(cls, problem: Problem) -> "Wave | None":
        """If all drives have one θ. The harmonics go beyond the phase that W gives in a cycle."""
        model = problem.model
        cosines = [x.coefficient for x in model.drives if isinstance(x.coefficient, Cosine)]
        if len(cosines) < len(model.drives) or len(set(cosines)) != 1:
            return None
        W, f = sum((x.operator for x in model.system_drives), 0 * model.static), cosines[0]
        rabi = np.ptp(np.linalg.eigvalsh(W)) + sum(x.operator[0, 0].real for x in model.modulations)
        angle = rabi / max(abs(f.omega), model.slowest_loss)
        harmonics = 3 + math.ceil(angle + 3 * angle ** (1 / 3))
        return cls(W, float(rabi), f.omega, f.omega * problem.times[0] + f.phase, harmonics)


def settled(
    integral: Callable[[Wave | None], np.ndarray], wave: Wave | None, loss: np.ndarray
) -> np.ndarray:
    """The integral of the system's ρ, with more harmonics until no yield changes."""
    total = integral(wave)
    if wave is None:
        return total
    (rates, levels), most = np.linalg.eigh(loss), _MOST_GROWTH * wave.harmonics
    root = levels * np.sqrt(rates.clip(0))
    while wave.harmonics < most:
        wave = wave._replace(harmonics=wave.harmonics + max(3, wave.harmonics // 2))
        before, total = total, integral(wave)
        if abs(root.conj().T @ (total - before) @ root).max() < _SETTLED:
            return total
    raise ValueError(
        f"tlist ends at infinity, but the yields have not settled with {wave.harmonics} harmonics "
        "of the drive. End it sooner, or give every level a larger loss."
    )


def eliminated(
    M: np.ndarray, link: np.ndarray, start: np.ndarray, wave: Wave
) -> tuple[np.ndarray, np.ndarray]:
    """The matrix and the state of a constant problem with the same X₀, for real 𝓛 and −i [W, ·].

    From the highest harmonic down, each is written as Xₙ = R Xₙ₋₁ + g. X₋ₙ is the conjugate of Xₙ.
    """
    half, diagonal = link / 2, np.diag_indices(len(M))
    above = np.zeros((len(M), len(M) + 1), complex)  # half @ [R, g]
    for n in range(wave.harmonics, 0, -1):
        interrupt.check()
        left, source = -M - above[:, :-1], start * np.exp(-1j * n * wave.phase) + above[:, -1]
        left[diagonal] += 1j * n * wave.omega
        solved = np.linalg.solve(left, np.column_stack([half, source]))
        above = (half @ solved.view(float)).view(complex)
    return M + 2 * above[:, :-1].real, start + 2 * above[:, -1].real
