"""The Hamiltonian of TDVP, as one bond or one site of an arm sees it.

Cut an arm at a bond. The *inner* environment is all that lies towards the centre and beyond it, and
the *outer* one is the rest of the arm. For a matrix X, (inner states) × (outer states),

    H X = E X + Σ_a L_a X K_aᵀ,

where E holds the terms within the inner environment, and K_a is the sum of the B_a over the outer
sites. Each a is a *channel*, and there are M. H need not be Hermitian. A site is such a matrix
too, with its own leg counted among the outer states.

In contractions, r is the trajectory, a a channel, p and q are states of a site, and the other
letters those of bonds. In shapes, × joins legs into one axis, the slowest first.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from spinqsd_tn.kernels.einsum import contract, sum_of
from spinqsd_tn.kernels.marks import routine, tracing
from spinqsd_tn.mps.linalg import add_products

_DENSE_UP_TO = 32  # outer states × channels; up to here, PyTorch is faster with K as one matrix


class InnerEnvironment(NamedTuple):
    energy: Tensor  # E, (B, χ, χ)
    channels: Tensor  # L_a[i, j] at [i, j × a], (B, χ, χ × M)


class OuterEnvironment(NamedTuple):
    """Of a bond. With `operators`, it is that of a site: B_a ⊗ 1 + 1 ⊗ K_a."""

    channels: Tensor  # K_a[j, i] at [i, a × j], (B, χ, M × χ); with `operators`, (B, χ, M, χ)
    operators: Tensor | None = None  # the site's B_a, (B or 1, M, p, p)

    def __call__(self, x: Tensor) -> Tensor:
        """X (B, rows, n) ↦ every X K_aᵀ, as (B, rows × M, n). For a site, n = p × χ."""
        batch, rows, size = x.shape
        if self.operators is None:
            return torch.bmm(x, self.channels).view(batch, -1, size)
        x = x.reshape(batch, rows, -1, self.channels.shape[1])
        y = sum_of(("rxqi,riaj->rxaqj", x, self.channels), ("raqp,rxpj->rxaqj", self.operators, x))
        return y.reshape(batch, -1, size)


class ArmHamiltonian(NamedTuple):
    """H on a bond or a site X (B, χ, n)."""

    inner: InnerEnvironment
    outer: OuterEnvironment

    @routine
    def horner(self, start: Tensor, c: complex, x: Tensor) -> Tensor:
        """start + c (Σ_a L_a X K_aᵀ + E X)."""
        return add_products(start, c, (self.inner.channels, self.outer(x)), (self.inner.energy, x))


def outer_with_site(operators: Tensor, channels: Tensor) -> OuterEnvironment:
    """Join a site's B_a, (B or 1, M, p, p), with the K_a of its outer bond, (B, χ, M × χ)."""
    batch, bond, _ = channels.shape
    _, M, p, _ = operators.shape
    if tracing() or (bond > 1 and M * p * bond > _DENSE_UP_TO):
        return OuterEnvironment(channels.view(batch, bond, M, bond), operators)
    # Real zeros: PyTorch fills a complex tensor thirty times more slowly.
    dense = torch.view_as_complex(channels.real.new_zeros(batch, p, bond, M, p, bond, 2))
    dense.diagonal(0, 1, 4).copy_(channels.view(batch, bond, M, bond, 1))  # 1 ⊗ K_a
    dense.diagonal(0, 2, 5).add_(operators.permute(0, 3, 1, 2)[..., None])  # B_a ⊗ 1
    return OuterEnvironment(dense.view(batch, p * bond, -1))


def empty_channels(like: Tensor, operators: Tensor) -> Tensor:
    """K_a = 0 beyond an arm's last site, whose B_a are the `operators`."""
    return like.new_zeros(like.shape[0], 1, operators.shape[1])


@routine
def project_outer(outer: OuterEnvironment, rows: Tensor) -> Tensor:
    """K'_a = A* K_a Aᵀ on a site's inner bond, for the site as orthonormal rows A (B, χ, n)."""
    return torch.bmm(outer(rows), rows.mH).view(*rows.shape[:2], -1)


@routine
def extend_inner(inner: InnerEnvironment, operators: Tensor, columns: Tensor) -> InnerEnvironment:
    """That of a site's outer bond, for the site as orthonormal columns U (B, χ × p, χ').

    E' = U† (E ⊗ 1 + Σ_a L_a ⊗ B_a) U and L'_a = U† (L_a ⊗ 1) U.
    """
    bond = inner.energy.shape[1]
    U = columns.contiguous().unflatten(1, (bond, -1))
    L = inner.channels.unflatten(2, (bond, -1))
    LU = contract("rika,rkpj->riapj", L, U)
    HU = sum_of(("rik,rkqj->riqj", inner.energy, U), ("raqp,riapj->riqj", operators, LU))
    bra = U.conj_physical()
    energy = contract("riqm,riqj->rmj", bra, HU)
    channels = contract("riqm,riaqj->rmja", bra, LU)
    return InnerEnvironment(energy, channels.flatten(2))
