"""The states that the sites hold: each spin's J on them, and the bras of the labels."""

from collections.abc import Sequence
from functools import reduce
from typing import NamedTuple, Self

import numpy as np
import torch
from torch import Tensor

from spinqsd_tn.kernels.einsum import contract
from spinqsd_tn.kernels.marks import routine
from spinqsd_tn.methods.hierarchy.cap import Shear, capped_matrices, ladder, purified_matrices
from spinqsd_tn.methods.hierarchy.frame import Frame
from spinqsd_tn.methods.hierarchy.sites import Grouping, Sites, embedded
from spinqsd_tn.mps import measure
from spinqsd_tn.mps.state import State
from spinqsd_tn.spin.labels import Labels
from spinqsd_tn.spin.rotations import inverse, orthogonal, rotate

_MOST_UNDONE = 1e10  # of a level's weight in the gauge. More would only magnify round-off


class Cap(NamedTuple):
    """What Eq. (57) needs besides the labels, and how the last levels are weighed."""

    beta: Tensor  # (B or 1, N)
    inverse_sigma: Tensor
    ratios: list[list[Tensor]]  # by family and spin, ⟨k|J⁻|k − 1⟩/k, (B or 1, n, p − 1)
    # By family, σ⁻²ᵏ for each spin and state of a site, and the same on that spin's last level
    # alone: (B or 1, n, k, 2, q).
    levels: list[Tensor]


class Basis(NamedTuple):
    """In contractions, n is a spin or a site, k a spin of a site, r the trajectory, a a channel,
    b and c are axes in space, and p and q states of a site.
    """

    grouping: Grouping
    matrices: list[Tensor]  # by family, each spin's J in the gauge, (B or 1, n or 1, k, 3, q, q)
    capped: Cap | None = None

    @routine
    def operators(
        self, vectors: Tensor, rotation: Tensor, channels: Sequence[tuple[int, ...]] | None = None
    ) -> list[Tensor]:
        """Each site's Σ v·J, (B, M, q, q), for vectors (N, M, 3) or (B, N, M, 3) in the laboratory
        and the frame at these rotations. Each arm may take only some `channels`.
        """
        equation = "nab,rnbc->nrac" if vectors.ndim == 3 else "rnab,rnbc->nrac"
        parts, turned = [], contract(equation, vectors, orthogonal(rotation))
        for family, matrices in zip(self.grouping.families, self.matrices, strict=True):
            members = turned[family.on_device]
            if channels is not None:
                members = members[:, :, :, self.grouping.index(channels[family.side])]
            parts.append(contract("nkrac,rnkcpq->nrapq", members, matrices))
        return self.grouping.in_chain_order(parts)

    def spin_means(self, state: State, rotation: Tensor) -> Tensor:
        """Each spin's ⟨J⟩ in the laboratory, (B, N, 3). In a gauge, that is Eq. (26)."""
        if not self.matrices:
            return state.log_norm.new_zeros(state.log_norm.shape[0], 0, 3)
        means, densities = [], measure.site_densities(state)
        for family, matrices in zip(self.grouping.families, self.matrices, strict=True):
            rho = torch.stack([densities[position] for position in family.positions], 1)
            means.append(contract("rnpq,rnkcqp->rnkc", rho, matrices).real.flatten(1, 2))
        in_frame = torch.cat(means, 1)[:, self.grouping.users_order()]
        return (orthogonal(rotation) * in_frame[..., None, :]).sum(-1)

    def bras(self, frame: Frame, spinors: Tensor) -> list[Tensor]:
        """Each site's bra (B, q) of these labels: Eq. (54), or under a cap Eq. (57)."""
        if self.capped is None:
            return self.grouping.vectors(frame.bra(spinors))
        up, down = rotate(inverse(frame.rotation), spinors).unbind(-1)
        z_bar = down.conj() * up * (1 / (up * up.conj()).real)
        w, parts = (z_bar - self.capped.beta) * self.capped.inverse_sigma, []
        for family, ratios in zip(self.grouping.families, self.capped.ratios, strict=True):
            spins = w[:, family.on_device].unbind(2)
            parts.append(reduce(_outer, map(_powers, spins, ratios)).transpose(0, 1))
        return self.grouping.in_chain_order(parts)


def last_level_weight(batch: tuple[State, list[Tensor]], grouping: Grouping) -> Tensor:
    """The largest share of a spin's weight that its last level has, with its own gauge undone."""
    (state, levels), shares = batch, []
    densities = measure.site_densities(state)
    for family, weights in zip(grouping.families, levels, strict=True):
        rho = torch.stack([densities[k].diagonal(0, 1, 2).real for k in family.positions], 1)
        whole, last = (rho[:, :, None, None] * weights).sum(4).unbind(3)
        shares.append((last / whole).flatten(1))
    return torch.cat(shares, 1).amax(1)


def _powers(w: Tensor, ratios: Tensor) -> Tensor:
    """√(2j choose k) wᵏ, (B, n, p)."""
    terms = [torch.ones_like(w)]
    for ratio in ratios.unbind(2):
        terms.append(terms[-1] * (w * ratio))
    return torch.stack(terms, 2)


def _outer(first: Tensor, second: Tensor) -> Tensor:
    return (first[..., None] * second[..., None, :]).flatten(2)


def whole_spins(sites: Sites, level_weight: float | None) -> Basis:
    """With all levels, in the gauge of Eq. (8)."""
    matrices = []
    for family in sites.grouping.families:
        weights = (level_weight or 1.0) ** family.orders
        dressed = family.matrices * (weights[:, None] / weights)
        ancilla = np.eye(len(weights) if sites.purified else 1)
        matrices.append(sites.backend.complex(np.kron(dressed, ancilla)[None, None]))
    return Basis(sites.grouping, matrices)


def capped_spins(
    sites: Sites, labels: Labels | None, level_weight: float | None, below_the_top: bool = False
) -> Basis:
    """With the first levels about each spin's initial direction. No weight means no gauge.

    For readings, Jz can be counted from `tops_of`.
    """
    backend, two_j = sites.backend, sites.bath.two_j[None]
    shear = Shear(np.zeros(two_j.shape), np.ones(two_j.shape))
    if labels is not None and not sites.purified:
        two_j = two_j if labels.two_j is None else labels.two_j
        shear = Shear.of(labels.z, level_weight) if level_weight else shear
    matrices, ratios, levels = [], [], []
    for family in sites.grouping.families:
        columns = zip(family.spins.T, family.two_j, strict=True)
        members = [
            _Members.of(sites, spins, top + 1, two_j, shear, below_the_top)
            for spins, top in columns
        ]
        matrices.append(backend.complex(embedded([x.matrices for x in members])))
        ratios.append([backend.real(x.ratios) for x in members])
        diagonals = embedded([x.levels[..., None] * np.eye(x.levels.shape[-1]) for x in members])
        levels.append(backend.real(diagonals.diagonal(0, -2, -1)))
    cap = Cap(backend.complex(shear.beta), backend.real(1 / shear.sigma), ratios, levels)
    return Basis(sites.grouping, matrices, cap)


def tops_of(sites: Sites, labels: Labels | None) -> np.ndarray:
    """Each capped spin's Jz in its first state, (B, N) or (N,)."""
    if sites.purified:
        return np.where(np.isfinite(sites.bath.exponent), sites.bath._moments.mean, sites.bath.j)
    return sites.bath.j if labels is None or labels.two_j is None else labels.two_j / 2


class _Members(NamedTuple):
    """The k-th spins of the n sites of a family, each with p states."""

    matrices: np.ndarray  # (B or 1, n, 3, p, p)
    ratios: np.ndarray
    levels: np.ndarray  # (B or 1, n, 2, p)

    @classmethod
    def of(
        cls,
        sites: Sites,
        spins: np.ndarray,
        count: int,
        two_j: np.ndarray,
        shear: Shear,
        below_the_top: bool,
    ) -> Self:
        bath, max_level, k = sites.bath, sites.layout.max_level, np.arange(count)
        assert max_level is not None
        two_j, shear = two_j[:, spins], Shear(*(x[:, spins] for x in shear))
        matrices = capped_matrices(two_j, count, shear, below_the_top)
        last = (k == max_level) & (k < two_j[..., None])
        for n in np.flatnonzero(np.isfinite(bath.exponent[spins]) * sites.purified):
            matrices[0, n], last[0, n] = purified_matrices(
                sites.layout.problem, spins[n], max_level
            )
            matrices[0, n, 2] -= below_the_top * bath._moments.mean[spins[n]] * np.eye(count)
        weights = (shear.sigma[..., None] ** (-2.0 * k)).clip(1e-30, _MOST_UNDONE)
        levels = np.stack(np.broadcast_arrays(weights, weights * last), 2)
        return cls(matrices, ladder(two_j, count) / k[1:], levels)
