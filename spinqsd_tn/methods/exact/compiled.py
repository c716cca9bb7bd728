"""The compiled evolution of one sector, for vectors (C, d, D) as PyTorch holds them."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from spinqsd_tn.methods.exact.expansion import Expansion, Workspace, half_steps, pattern_of
from spinqsd_tn.methods.exact.hamiltonian import Hamiltonian
from spinqsd_tn.methods.exact.product import Layout, Product
from spinqsd_tn.methods.exact.sectors import Sector
from spinqsd_tn.model.problem import Problem


class CompiledSeries:
    """As `Series`. `H` has all the spins of the bath."""

    def __init__(self, problem: Problem, H: Hamiltonian, sector: Sector, space: Workspace) -> None:
        self.model, self.H, self.sector, self.space = problem.model, H, sector, space
        self.layout = Layout.of(sector.two_j.tolist())

    @cached_property
    def _expansion(self) -> Expansion:
        H, (_, spins, two_j), (order, _, cut) = self.H, self.sector, self.layout
        bands = (
            H.bands(spins[own].tolist(), two_j[own].tolist()) for own in (order[cut:], order[:cut])
        )
        is_complex = bool(self.model.drives) or not H.is_real
        product = Product(
            pattern_of(self.model),
            next(bands),
            next(bands),
            self.layout,
            self.space.dtype,
            is_complex,
        )
        joint = min(
            int(self.sector.dimension**0.5), 256
        )  # its cost stays below that of a few terms
        return Expansion(H, product, H.bounds(spins.tolist(), two_j.tolist(), joint), self.space)

    def prepare(self, steps: Sequence[tuple[float, float]]) -> None:
        pass

    def __call__(self, vectors: Tensor, t: float, dt: float) -> Tensor:
        packed = self.layout.pack(vectors.numpy(), self.space.dtype)
        for system, length in half_steps(self.model, self.H, t, dt):
            packed = self._expansion.advance(packed, system, length, np.zeros(0), False).vectors
        return torch.from_numpy(self.layout.unpack(packed))

    def cross(
        self, vectors: Tensor, t: float, dt: float, outputs: np.ndarray, integrates: bool
    ) -> tuple[Tensor, Tensor, Tensor | None]:
        """As `Series.cross`."""
        packed = self.layout.pack(vectors.numpy(), self.space.dtype)
        packed, *read = self._expansion.advance(packed, self.H.system, dt, outputs - t, integrates)
        states, integrals = (None if x is None else torch.from_numpy(x) for x in read)
        assert states is not None
        return torch.from_numpy(self.layout.unpack(packed)), states, integrals
