"""A star generator H = H_c + Σ_a L_a ⊗ Σ_sites B_a, seen from one bond or site of an arm.

With X a matrix (inner states) × (outer states), H X = E X + Σ_a L_a X K_aᵀ. No identity channel
is multiplied. The generator need not be Hermitian.
"""

from collections.abc import Callable
from math import ceil, factorial
from typing import NamedTuple

import torch
from torch import Tensor

_SERIES_ERROR = 3e-3  # in a step, in units of the cube of its phase
_DENSE_UP_TO = 32  # outer states × channels; beyond, small products beat one with K as a matrix

Outer = Callable[[Tensor], Tensor]
"""X (B, rows, n) ↦ every X K_aᵀ, as (B, rows × M, n)."""


class Inner(NamedTuple):
    """All that lies towards the centre, and beyond it."""

    energy: Tensor  # E, (B, χ, χ)
    channels: Tensor  # L_a[i, j] at [i, (j, a)], (B, χ, χ × M)


def at_bond(channels: Tensor) -> Outer:
    """The sites beyond a bond, from their K_a[j, i] at [i, (a, j)]."""
    count, size, _ = channels.shape
    return lambda x: torch.bmm(x, channels).view(count, -1, size)


def at_site(operators: Tensor, channels: Tensor) -> Outer:
    """A site's B_a, (B or 1, M, p, p), joined with the sites beyond its outer bond."""
    count, outer, _ = channels.shape
    _, m, p, _ = operators.shape
    if outer == 1 or m * p * outer <= _DENSE_UP_TO:
        # Real zeros: PyTorch fills a complex tensor thirty times more slowly.
        joined = torch.view_as_complex(channels.real.new_zeros(count, p, outer, m, p, outer, 2))
        joined.diagonal(0, 1, 4).copy_(channels.view(count, outer, m, outer, 1))
        joined.diagonal(0, 2, 5).add_(operators.permute(0, 3, 1, 2)[..., None])
        return at_bond(joined.view(count, p * outer, -1))
    stacked = operators.reshape(-1, m * p, p).expand(count, -1, -1)

    def act(x: Tensor) -> Tensor:
        # A copy that brings p to the front costs far less than a product for each row.
        rows = x.shape[1]
        own = torch.bmm(stacked, x.view(count, rows, p, outer).transpose(1, 2).flatten(2))
        own = own.view(count, m, p, rows, outer).permute(0, 3, 1, 2, 4)
        beyond = torch.bmm(x.view(count, rows * p, outer), channels).view(count, rows, p, m, outer)
        return beyond.transpose(2, 3).contiguous().add_(own).view(count, rows * m, p * outer)

    return act


def project(outer: Outer, rows: Tensor) -> Tensor:
    """The channels of `outer` in the basis of orthonormal rows (B, χ, n), for `at_bond`."""
    return torch.bmm(outer(rows), rows.mH).view(*rows.shape[:2], -1)


def absorb(inner: Inner, operators: Tensor, columns: Tensor) -> Inner:
    """`inner` joined with a site, in the basis of orthonormal columns (B, χ × p, χ')."""
    count, size, _ = inner.energy.shape
    _, m, p, _ = operators.shape
    bond, adjoint = columns.shape[2], columns.mH.resolve_conj()
    wide = columns.reshape(count, size, p * bond)
    stacked = inner.channels.view(count, size, size, m).mT.reshape(count, size * m, size)
    acted = torch.bmm(stacked, wide)
    own = acted.view(count, size, m * p, bond).transpose(1, 2).flatten(2)
    own = torch.bmm(operators.transpose(1, 2).flatten(2).expand(count, -1, -1), own)
    energy = torch.bmm(inner.energy, wide).view(count, size, p, bond)
    energy += own.view(count, p, size, bond).transpose(1, 2)
    acted = acted.view(count, size, m, p * bond).mT.reshape(count, size * p, bond * m)
    return Inner(torch.bmm(adjoint, energy.view(count, -1, bond)), torch.bmm(adjoint, acted))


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


def evolve(x: Tensor, inner: Inner, outer: Outer, factors: list[complex], pieces: int) -> Tensor:
    energy, channels = inner
    for _ in range(pieces):
        start = x
        for c in factors:
            x = torch.baddbmm(start, energy, x, alpha=c).baddbmm_(channels, outer(x), alpha=c)
    return x
