"""The exponential of a local Hamiltonian, as a Taylor series whose order is fixed beforehand.

Not Lanczos, since H need not be Hermitian. Not adaptive, since a stopping rule would wait for the
host, tie a trajectory to the others of its batch, and overlook components of small weight.
"""

import operator
from collections.abc import Callable
from functools import reduce
from math import ceil, factorial
from typing import NamedTuple, Protocol

from torch import Tensor

from spinqsd_tn.kernels.marks import routine
from spinqsd_tn.mps.linalg import identity

# The splitting errs by the cube of a step's phase. The series may add this share of that cube.
_SERIES_ERROR = 3e-3
_CAPPED_PHASE = 0.15  # a larger phase earns no larger allowance, which thus stays near 1e-5
_PHASE_OF_A_PIECE = 2  # at most; the series of order 4 is stable up to 2√2


class Series(NamedTuple):
    """exp(z H) as the product of `pieces` Taylor series of exp(z H / pieces)."""

    order: int
    pieces: int

    @classmethod
    def choose(cls, typical: float, extreme: float, repeats: float) -> "Series":
        """The cheapest series for phases |z H| of a typical and an extreme size, in a step that
        goes forwards and backwards `repeats` times.

        Forwards and back at an even order n, a phase x errs by 2 (n + 1) xⁿ⁺² / (n + 2)!. Odd
        powers cancel between the two directions, so an odd order would gain nothing.
        """
        pieces = max(ceil(extreme / _PHASE_OF_A_PIECE), 1)
        x, allowed = typical / pieces, _SERIES_ERROR * min(typical, _CAPPED_PHASE) ** 3
        n = 4
        while 2 * repeats * pieces * (n + 1) * x ** (n + 2) > allowed * factorial(n + 2):
            n += 2
        return cls(n, pieces)

    def of(self, z: complex) -> "Exponent":
        return Exponent([z / (k * self.pieces) for k in range(self.order, 0, -1)], self.pieces)


class SweepSeries(NamedTuple):
    """Those of a step of TDVP."""

    single: Series  # for the centre, where no other cancels its error, and beside joint series
    paired: Series  # for a bond and the site after it
    joint: bool = False  # whether those two are one series

    @classmethod
    def choose(
        cls, typical: float, extreme: float, sites: int, order: int | None = None
    ) -> "SweepSeries":
        """With an `order`, the pairs are joint series of that, wherever two would need more.

        It holds at any phase, so that the error falls steadily with the step.
        """
        apart = Series.choose(typical, extreme, 2 * sites)
        if order is None or apart.order * apart.pieces <= order:
            return cls(apart._replace(order=apart.order + 2), apart)
        single = Series.choose(typical, extreme, 1 / typical)
        return cls(single._replace(order=max(single.order, order + 2)), Series(order, 1), True)


class Exponent(NamedTuple):
    """A `Series` for one z."""

    factors: list[complex]  # the c of Horner's rule y ← x + c H y, for one piece
    pieces: int
    joint: bool = False  # for `back_and_forth`


class LocalHamiltonian(Protocol):
    """H on one tensor. It must be a NamedTuple, so that a `routine` finds the tensors in it."""

    def horner(self, start: Tensor, c: complex, x: Tensor) -> Tensor:
        """start + c H x."""


@routine
def evolve(x: Tensor, H: LocalHamiltonian, z: Exponent) -> Tensor:
    """exp(z H) x."""
    for _ in range(z.pieces):
        start = x
        for c in z.factors:
            x = H.horner(start, c, x)
    return x


def back_and_forth(
    bond: Tensor,
    on_bond: LocalHamiltonian,
    joined: Callable[[Tensor], Tensor],
    on_site: LocalHamiltonian,
    z: Exponent,
) -> Tensor:
    """exp(z H_site) joined(exp(−z H_bond) bond).

    The two all but undo each other. In a joint series so do their errors, Eq. (75).
    """
    if not z.joint:
        bond = evolve(bond, on_bond, z._replace(factors=[-c for c in z.factors]))
        return evolve(joined(bond), on_site, z)
    term, x = bond, joined(bond)
    for back, forth in zip(z.factors[::-1], z.factors, strict=True):
        before, bond = bond, on_bond.horner(bond, -back, term)
        term, x = bond - before, on_site.horner(joined(bond), forth, x)
    return x


@routine
def matrix_exponential(matrix: Tensor, exponent: Exponent) -> Tensor:
    """exp(z H) itself, for small matrices H (..., n, n)."""
    one, (first, *others) = identity(matrix.shape[-1], matrix), exponent.factors
    piece = one + first * matrix
    for factor in others:  # Horner's rule
        piece = one + factor * (matrix @ piece)
    return reduce(operator.matmul, [piece] * exponent.pieces)
