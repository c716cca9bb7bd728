"""A star generator H = H_c + Σ_a L_a ⊗ Σ_sites B_a, seen from one bond or site of an arm.

With X a matrix (inner states) × (outer states), H X = E X + Σ_a L_a X K_aᵀ. No identity channel
is multiplied. The generator need not be Hermitian.

In contractions, r is the run, a a channel, p and q are states of a site, and the other letters
those of bonds. In comments, brackets join legs into one axis, the slowest first.
"""

from math import ceil, factorial
from typing import NamedTuple, Protocol

import torch
from torch import Tensor

from spinqsd_tn.kernels.einsum import contract, sum_of
from spinqsd_tn.kernels.marks import routine, tracing
from spinqsd_tn.mps.linalg import add_products

_SERIES_ERROR = 3e-3  # in a step, in units of the cube of its phase
_DENSE_UP_TO = 32  # outer states × channels; up to here, PyTorch is faster with K as one matrix


class Outer(NamedTuple):
    """All that lies beyond a bond, or a site with all that lies beyond its outer bond."""

    channels: Tensor  # K_a[j, i] at [i, (a, j)], (B, χ, M × χ); with a site, (B, χ, M, χ)
    operators: Tensor | None = None  # the site's B_a, (B or 1, M, p, p)

    def __call__(self, x: Tensor) -> Tensor:
        """X (B, rows, n) ↦ every X K_aᵀ, as (B, rows × M, n). With a site, n = p × χ."""
        count, rows, size = x.shape
        if self.operators is None:
            return torch.bmm(x, self.channels).view(count, -1, size)
        x = x.reshape(count, rows, -1, self.channels.shape[1])
        y = sum_of(("rxqi,riaj->rxaqj", x, self.channels), ("raqp,rxpj->rxaqj", self.operators, x))
        return y.reshape(count, -1, size)


class Inner(NamedTuple):
    """All that lies towards the centre, and beyond it."""

    energy: Tensor  # E, (B, χ, χ)
    channels: Tensor  # L_a[i, j] at [i, (j, a)], (B, χ, χ × M)


def at_site(operators: Tensor, channels: Tensor) -> Outer:
    """A site's B_a, (B or 1, M, p, p), joined with the sites beyond its outer bond.

    Where it is small, B_a ⊗ 1 + 1 ⊗ K_a is formed as one matrix, (B, p × χ, M × p × χ).
    """
    count, outer, _ = channels.shape
    _, m, p, _ = operators.shape
    if not tracing() and (outer == 1 or m * p * outer <= _DENSE_UP_TO):
        # Real zeros: PyTorch fills a complex tensor thirty times more slowly.
        joined = torch.view_as_complex(channels.real.new_zeros(count, p, outer, m, p, outer, 2))
        joined.diagonal(0, 1, 4).copy_(channels.view(count, outer, m, outer, 1))
        joined.diagonal(0, 2, 5).add_(operators.permute(0, 3, 1, 2)[..., None])
        return Outer(joined.view(count, p * outer, -1))
    return Outer(channels.view(count, outer, m, outer), operators)


@routine
def project(outer: Outer, rows: Tensor) -> Tensor:
    """The channels of `outer` in the basis of orthonormal rows A (B, χ, n): K'_a = A* K_a Aᵀ."""
    return torch.bmm(outer(rows), rows.mH).view(*rows.shape[:2], -1)


@routine
def absorb(inner: Inner, operators: Tensor, columns: Tensor) -> Inner:
    """`inner` joined with a site, in the basis of orthonormal columns U (B, χ × p, χ').

    E' = U† (E ⊗ 1 + L_a ⊗ B_a) U and L'_a = U† (L_a ⊗ 1) U.
    """
    size = inner.energy.shape[1]
    U, L = columns.contiguous().unflatten(1, (size, -1)), inner.channels.unflatten(2, (size, -1))
    LU, bra = contract("rika,rkpj->riapj", L, U), U.conj_physical()
    HU = sum_of(("rik,rkqj->riqj", inner.energy, U), ("raqp,riapj->riqj", operators, LU))
    energy, channels = contract("riqm,riqj->rmj", bra, HU), contract("riqm,riaqj->rmja", bra, LU)
    return Inner(energy, channels.flatten(2))


class Series(NamedTuple):
    """exp(z H) as `pieces` Taylor series of a fixed order.

    Not Lanczos, since H need not be Hermitian, and not adaptive, since a stopping rule would
    wait for the host, tie a run to its batch-mates, and overlook components of small weight.
    """

    order: int
    pieces: int

    @classmethod
    def choose(cls, typical: float, extreme: float, repeats: int) -> "Series":
        """The cheapest series for phases of a typical and an extreme size, in a step that goes
        forwards and backwards `repeats` times. Its error stays well below that of the splitting.
        """
        pieces = max(ceil(extreme / 2), 1)
        x, order, allowed = typical / pieces, 4, _SERIES_ERROR * min(typical, 0.15) ** 3
        # Odd powers cancel between the two directions, so only even orders gain anything.
        while 2 * repeats * pieces * (order + 1) * x ** (order + 2) > allowed * factorial(
            order + 2
        ):
            order += 2
        return cls(order, pieces)

    def factors(self, z: complex) -> list[complex]:
        """The factors c of Horner's rule y ← x + c H y, for one piece."""
        return [z / (k * self.pieces) for k in range(self.order, 0, -1)]


class Generator(Protocol):
    """H on one tensor. It must be a NamedTuple, so that a `routine` finds the tensors in it."""

    def horner(self, start: Tensor, c: complex, x: Tensor) -> Tensor:
        """start + c H x."""


class OnArm(NamedTuple):
    """H on a bond or a site X (B, χ, n)."""

    inner: Inner
    outer: Outer

    @routine
    def horner(self, start: Tensor, c: complex, x: Tensor) -> Tensor:
        return add_products(start, c, (self.inner.channels, self.outer(x)), (self.inner.energy, x))


@routine
def evolve(x: Tensor, generator: Generator, factors: list[complex], pieces: int) -> Tensor:
    """exp(z H) x, for the `factors` of z and the `pieces` of a `Series`."""
    for _ in range(pieces):
        start = x
        for c in factors:
            x = generator.horner(start, c, x)
    return x
