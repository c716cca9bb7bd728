"""The moving frame and the gauge in which the chain is held: Φ = ⊗ A R†(t) Ψ."""

from functools import lru_cache

import numpy as np
import torch
from torch import Tensor

from spinqsd_tn.methods.chain.sites import Sites
from spinqsd_tn.spin.operators import jmat
from spinqsd_tn.spin.rotations import as_matrix, inverse, orthogonal, rotate, turn, unit

CACHED_STEPS = 8  # step lengths whose constant tensors are kept


def rounded(dt: float) -> float:
    """Steps that differ by round-off share their tensors, whichever of them comes first."""
    return float(f"{dt:.12g}")


class Frame:
    """One rotation R a spin, (B or 1, N, 2), and one fixed matrix A a spin, (B or 1, N, 2, 2).

    R precesses about b + Gᵀℓ for a given ℓ. Any ℓ is exact, since the generator is transformed
    to match: a frame only decides what a truncation throws away.
    """

    def __init__(self, sites: Sites, rotation: np.ndarray, gauge: np.ndarray | None) -> None:
        backend, self.sites = sites.backend, sites
        self.rotation = backend.complex(rotation)
        self.gauged = gauge is not None
        gauge = np.eye(2)[None, None] if gauge is None else gauge
        undo = np.linalg.inv(gauge)
        self.gauge, self.undo = backend.complex(gauge), backend.complex(undo)
        dressed = gauge[..., None, :, :] @ jmat(0.5) @ undo[..., None, :, :]
        self._adjoint = backend.complex(2 * np.einsum("...cij,eji->...ce", dressed, jmat(0.5)))
        self._constants = lru_cache(CACHED_STEPS)(self._build_constants)

    def advance(self, mean: Tensor | None, dt: float) -> Tensor:
        """Turn for a time dt with ℓ = `mean` (B, M), or 0. Returns R at the middle of the step."""
        free, coupling = self._constants(rounded(dt))
        middle = end = rotate(free, self.rotation)
        if mean is not None:
            angle = (mean * (dt / 2)) @ coupling.transpose(0, 1).flatten(1)
            kick = turn(angle.view(len(mean), len(coupling), 3))
            middle = rotate(kick, middle)
            end = rotate(kick, middle)
        self.rotation = unit(rotate(free, end))
        return middle

    def coupling(self, rotation: Tensor, dt: float) -> Tensor:
        """The tensors G' (B or 1, N, M, 3) with G'·J = A R† (G·J) R A⁻¹, for a step of dt."""
        turned = self._constants(rounded(dt))[1] @ orthogonal(rotation)
        return turned.to(rotation.dtype) @ self._adjoint if self.gauged else turned + 0j

    def into(self, rotation: Tensor) -> Tensor:
        """The matrices A R†."""
        return self.gauge @ as_matrix(inverse(rotation))

    def out_of(self, rotation: Tensor) -> Tensor:
        """The matrices R A⁻¹."""
        return as_matrix(rotation) @ self.undo

    def ket(self, spinors: Tensor) -> Tensor:
        """A R† |n⟩."""
        return (self.gauge * rotate(inverse(self.rotation), spinors)[..., None, :]).sum(-1)

    def bra(self, spinors: Tensor) -> Tensor:
        """⟨n| R A⁻¹."""
        row = torch.conj_physical(rotate(inverse(self.rotation), spinors))
        return (row[..., None] * self.undo).sum(-2) if self.gauged else row

    def _build_constants(self, dt: float) -> tuple[Tensor, Tensor]:
        """The free precession over dt/2, and G with its transverse part slightly enlarged.

        A coupling held at its midpoint value acts too weakly by (ω dt)²/24, both on resonance
        and in second-order shifts. Putting that right removes most of the error in dt.
        """
        sites = self.sites
        larmor = np.linalg.norm(sites.field, axis=1)[:, None, None]
        axis = sites.field[:, None, :] / np.where(larmor > 0, larmor, 1)
        across = sites.coupling - (sites.coupling * axis).sum(2, keepdims=True) * axis
        gain = 1 / np.sinc(np.minimum(larmor * dt, 2) / (2 * np.pi)) - 1
        free = turn(sites.backend.real(sites.field * dt / 2))
        return free, sites.backend.real(sites.coupling + gain * across)
