"""A batch of matrix product states: a centre with an arm of sites on each side, Eq. (44).

    arms[0][1] ── arms[0][0] ── centre ── arms[1][0] ── arms[1][1]
        │             │           │           │             │

The centre holds the system and the state's weight. With B trajectories, the legs are

    centre   (B, bond of arm 0, D, bond of arm 1)
    site     (B, inner bond, p, outer bond)

The inner bond faces the centre, and a site's rows along it are orthonormal. A leg D or p may join a
physical state with an ancilla's, which then varies faster. "Chain order" is from left to right.
"""

from collections.abc import Sequence
from typing import NamedTuple, TypeVar

import torch
from torch import Tensor

from spinqsd_tn.kernels.einsum import contract
from spinqsd_tn.mps.linalg import norms

T = TypeVar("T")


class State(NamedTuple):
    centre: Tensor
    arms: tuple[list[Tensor], list[Tensor]]
    log_norm: Tensor  # ν, (B,): the logarithm of all that was divided out

    @classmethod
    def product(cls, centre: Tensor, sites: Sequence[Tensor], left: int) -> "State":
        """The product of vectors (B, D) and (B, p), with `left` sites in arm 0."""
        sizes = [norms(site) for site in sites]
        unit = [(v / size[:, None])[:, None, :, None] for v, size in zip(sites, sizes, strict=True)]
        log_norm = torch.stack([torch.ones_like(centre.real[:, 0]), *sizes]).log().sum(0)
        return cls(centre[:, None, :, None], (unit[:left][::-1], unit[left:]), log_norm)

    def per_arm(self, items: Sequence[T]) -> tuple[list[T], list[T]]:
        """One item a site, in chain order, rearranged as the arms are."""
        left = len(self.arms[0])
        return list(items[:left])[::-1], list(items[left:])

    @property
    def bond(self) -> int:
        """The largest bond dimension."""
        return max((site.shape[1] for arm in self.arms for site in arm), default=1)

    def facing(self, side: int) -> Tensor:
        """The centre as (B, the other arm's bond, D, this arm's bond)."""
        return self.centre if side else self.centre.transpose(1, 3)

    def applied(self, operator: Tensor) -> "State":
        """After a matrix (d, d) has acted on the system."""
        return self.jumped(operator[None])

    def jumped(self, operators: Tensor) -> "State":
        """`applied`, with a matrix for each trajectory, (B, d, d)."""
        centre = self.centre.unflatten(2, (operators.shape[1], -1))
        moved = contract("rSs,rasxb->raSxb", operators, centre)
        return self._replace(centre=moved.flatten(2, 3).contiguous())

    def normalized(self) -> "State":
        size = norms(self.centre)
        return State(self.centre / size[:, None, None, None], self.arms, self.log_norm + size.log())


def full_bonds(centre: int, arms: Sequence[Sequence[int]], max_bond: int) -> list[list[int]]:
    """Each site's inner bond: `max_bond`, or less where one side of it has no more states.

    `centre` and `arms` are the sizes of the legs D and p.
    """
    bonds = []
    for arm in arms:  # by the states further out
        outer = [1]
        for size in reversed(arm):
            outer.append(min(outer[-1] * size, max_bond))
        bonds.append(outer[::-1])
    first = [bond[0] for bond in bonds]
    for side, (arm, bond) in enumerate(zip(arms, bonds, strict=True)):  # and by those further in
        inner = centre * first[1 - side]
        for k, size in enumerate(arm):
            bond[k] = min(bond[k], inner)
            inner = bond[k] * size
    return [bond[:-1] for bond in bonds]
