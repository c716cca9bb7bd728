"""The moving frame and the gauge in which the chain is held: Φ = ⊗ diag(sᵏ) R†(t) Ψ.

For `HierarchyMPS`, R takes "up" to the label n(t). The components of Φ are then the paper's
derivatives ψᵏ, taken in the Bargmann chart that is centred on the label. The paper's own chart
truncates no better, and is ill-conditioned at the large |z| that every run meets.
"""

import numpy as np
from torch import Tensor

from spinqsd_tn.methods.base import cached_by_step
from spinqsd_tn.methods.chain.sites import Sites
from spinqsd_tn.spin.rotations import as_matrix, inverse, rotate, turn, unit


class Frame:
    """One rotation R a spin, (B or 1, N, 2), and the level weight s, or None for no gauge.

    R precesses about b + Gᵀℓ for a given ℓ. Any ℓ is exact, since the generator is transformed
    to match: a frame only decides what a truncation throws away.
    """

    def __init__(self, sites: Sites, rotation: np.ndarray, level_weight: float | None) -> None:
        self.sites, self.rotation = sites, sites.backend.complex(rotation)
        self.gauged, self.level_weight = level_weight is not None, level_weight or 1.0
        self._weights = sites.backend.real([1, self.level_weight])
        self._free = cached_by_step(self._free_turn)
        self.coupling = cached_by_step(self._coupling)

    def advance(self, mean: Tensor | None, dt: float) -> Tensor:
        """Turn for a time dt with ℓ = `mean` (B, M), or 0. Returns R at the middle of the step."""
        free, coupling = self._free(dt), self.coupling(dt)
        middle = end = rotate(free, self.rotation)
        if mean is not None:
            angle = (mean * (dt / 2)) @ coupling.transpose(0, 1).flatten(1)
            kick = turn(angle.view(len(mean), len(coupling), 3))
            middle = rotate(kick, middle)
            end = rotate(kick, middle)
        self.rotation = unit(rotate(free, end))
        return middle

    def into(self, rotation: Tensor) -> Tensor:
        """The matrices diag(1, s) R†."""
        return as_matrix(inverse(rotation)) * self._weights[:, None]

    def out_of(self, rotation: Tensor) -> Tensor:
        """The inverse of `into`."""
        return as_matrix(rotation) / self._weights

    def ket(self, spinors: Tensor) -> Tensor:
        return rotate(inverse(self.rotation), spinors) * self._weights

    def bra(self, spinors: Tensor) -> Tensor:
        return rotate(inverse(self.rotation), spinors).conj_physical() / self._weights

    def _free_turn(self, dt: float) -> Tensor:
        """The precession in the fields alone, over half a step."""
        return turn(self.sites.backend.real(self.sites.field * dt / 2))

    def _coupling(self, dt: float) -> Tensor:
        """G for a step of dt, with its part across the field enlarged by about (ω dt)²/24.

        A coupling held at its midpoint value acts too weakly by that much, both on resonance
        and in second-order shifts. With this, the error of order dt² no longer accumulates.
        """
        sites = self.sites
        larmor = np.linalg.norm(sites.field, axis=1)[:, None, None]
        axis = sites.field[:, None, :] / np.where(larmor > 0, larmor, 1)
        across = sites.coupling - (sites.coupling * axis).sum(2, keepdims=True) * axis
        gain = 1 / np.sinc(np.minimum(larmor * dt, np.pi) / (2 * np.pi)) - 1
        return sites.backend.real(sites.coupling + gain * across)
