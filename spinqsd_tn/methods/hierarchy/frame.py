"""The moving frame and the gauge in which the chain is held: Φ = ⊗ diag(sᵏ) R†(t) Ψ.

That is Eq. (8) of the theory. For `HierarchyMPS`, R takes "up" to the label n(0), and then stays
close to n(t). The components of Φ are thus the paper's derivatives ψᵏ, taken in the stereographic
chart that is centred on the label. The paper's own chart truncates no better, and is
ill-conditioned at the large |z| that labels reach.
"""

from typing import NamedTuple

import numpy as np
from torch import Tensor

from spinqsd_tn.kernels.einsum import contract
from spinqsd_tn.kernels.marks import routine
from spinqsd_tn.spin.rotations import as_matrix, inverse, rotate, turn, unit


class Turning(NamedTuple):
    """How frames turn in a step of dt."""

    free: Tensor  # R_b of Eq. (49): the precession in the fields over half the step, (N, 2)
    coupling: Tensor  # G̃, which is G with the gain, (N, M, 3)
    dt: float

    @classmethod
    def of(cls, vectors: Tensor, dt: float) -> "Turning":
        """From `turning_vectors`."""
        return cls(turn(vectors[:, -1].contiguous()), vectors[:, :-1].contiguous(), dt)


def turning_vectors(coupling: np.ndarray, field: np.ndarray, dt: float) -> np.ndarray:
    """G̃, and last b dt/2. The part of G across the field is enlarged by about (ω dt)²/24, Eq. (12).

    A coupling held at its midpoint value acts too weakly by that much, both on resonance
    and in second-order shifts. With this, the error of order dt² no longer accumulates.
    TDVP uses the gain in the frame and in V. TEBD uses it in the frame alone.
    """
    larmor = np.linalg.norm(field, axis=1)[:, None, None]
    axis = field[:, None, :] / np.where(larmor > 0, larmor, 1)
    across = coupling - (coupling * axis).sum(2, keepdims=True) * axis
    gain = 1 / np.sinc(np.minimum(larmor * dt, np.pi) / (2 * np.pi)) - 1
    return np.concatenate([coupling + gain * across, field[:, None] * dt / 2], 1)


class Frame(NamedTuple):
    """One rotation R a spin, and the weights (1, s) of its levels.

    R precesses about b + Gᵀℓ for a given ℓ. Any ℓ is exact, since the generator is transformed
    to match: a frame only decides what a truncation throws away.
    """

    rotation: Tensor  # (B or 1, N, 2)
    weights: Tensor

    @routine
    def advanced(self, turning: Turning, mean: Tensor | None) -> tuple["Frame", "Frame"]:
        """The frames at the middle and the end of a step with ℓ = `mean` (B, M) or 0: Eq. (49)."""
        free, coupling, dt = turning
        middle = end = rotate(free, self.rotation)
        if mean is not None:
            by_system = turn(contract("ra,nac->rnc", mean * (dt / 2), coupling))  # R_ℓ
            middle = rotate(by_system, middle)
            end = rotate(by_system, middle)
        return Frame(middle, self.weights), Frame(unit(rotate(free, end)), self.weights)

    @routine
    def into(self) -> Tensor:
        """The matrices diag(1, s) R†, of which T of Eq. (50) is made."""
        return as_matrix(inverse(self.rotation)) * self.weights[:, None]

    @routine
    def out_of(self) -> Tensor:
        """The inverse of `into`."""
        return as_matrix(self.rotation) * (1 / self.weights)

    def ket(self, spinors: Tensor) -> Tensor:
        """Coherent states in the gauge: diag(1, s) R† |m⟩."""
        return rotate(inverse(self.rotation), spinors) * self.weights

    @routine
    def bra(self, spinors: Tensor) -> Tensor:
        """⟨n| R diag(1, 1/s), of Eq. (54)."""
        return rotate(inverse(self.rotation), spinors).conj_physical() * (1 / self.weights)
