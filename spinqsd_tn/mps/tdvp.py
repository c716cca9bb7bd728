"""One-site TDVP for a star generator, with the centre at rest between its two arms.

In contractions, r is the run, a a channel, d and e are states of the centre, and the other letters
those of bonds.
"""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from spinqsd_tn.kernels.einsum import Term, contract, sum_of
from spinqsd_tn.kernels.marks import routine
from spinqsd_tn.mps.blocks import Inner, OnArm, Outer, Series, absorb, at_site, evolve, project
from spinqsd_tn.mps.linalg import add_scaled, qr
from spinqsd_tn.mps.state import State


class Star(NamedTuple):
    """H = H_c + Σ_a L_a ⊗ Σ_sites B_a during one step. Each arm has its own channels a."""

    centre: tuple[Tensor, Tensor]  # H_c (D, D), in the first half of the step and in the second
    couplings: Sequence[Tensor]  # for each arm, L_a as (B or 1, M, D, D)
    sites: Sequence[Tensor]  # in chain order, B_a as (B or 1, M, p, p)


class _Factors(NamedTuple):
    """For `evolve`, over half a step: a site goes forwards in time, and a bond backwards."""

    forwards: list[complex]
    backwards: list[complex]
    pieces: int


_Arms = Sequence[tuple[int, Tensor, Tensor]]  # each with its side, its L_a and its channels


class _OnCentre(NamedTuple):
    """H on a centre x (B, D, χ0, χ1), with the coupling to these arms."""

    system: Tensor  # H_c, (D, D)
    arms: _Arms

    def __call__(self, x: Tensor) -> Tensor:
        return sum_of(("de,reij->rdij", self.system, x), *(_coupled(x, *arm) for arm in self.arms))

    @routine
    def horner(self, start: Tensor, c: complex, x: Tensor) -> Tensor:
        return add_scaled(start, c, self(x))


@routine
def step(
    state: State, star: Star, dt: float, series: Series, first: int
) -> tuple[State, list[list[Tensor]]]:
    """Advance by dt: half a step of the centre, out and back along each arm, the other half.

    The bonds must be `opened`. Alternating the `first` arm from step to step keeps the scheme
    symmetric. Also returns each arm's bond matrices, upper triangular, for `smallest_weight`.
    """
    arms, sites = list(state.arms), state.per_arm(star.sites)
    channels = [_channels(arm, operators) for arm, operators in zip(arms, sites, strict=True)]
    sides = [side for side in (first, 1 - first) if arms[side]]
    factors = _Factors(series.factors(-0.5j * dt), series.factors(0.5j * dt), series.pieces)
    central = Series(series.order + 2, series.pieces).factors(-0.5j * dt), series.pieces

    def coupled(without: int | None = None) -> _Arms:
        return [(a, star.couplings[a], channels[a][0]) for a in (0, 1) if arms[a] and a != without]

    x = state.centre.transpose(1, 2).contiguous()
    x = evolve(x, _OnCentre(star.centre[0], coupled()), *central)
    bonds: list[list[Tensor]] = [[], []]
    mean = (star.centre[0] + star.centre[1]) / 2
    for side in sides:
        basis, bond, inner = _entered(x, _OnCentre(mean, coupled(side)), star.couplings[side], side)
        arms[side], channels[side][0], bond, bonds[side] = _sweep(
            arms[side], sites[side], channels[side], inner, bond, factors
        )
        facing = contract("rdom,rmj->rdoj", basis, bond)
        x = facing if side else facing.mT
    centre = evolve(x, _OnCentre(star.centre[1], coupled()), *central).transpose(1, 2)
    return State(centre, (arms[0], arms[1]), state.log_norm).normalized(), bonds


@routine
def coupled_centre(state: State, couplings: Sequence[Tensor], sites: Sequence[Tensor]) -> Tensor:
    """The centre of Σ_a L_a ⊗ Σ_sites B_a |state⟩, projected onto the arms as they are."""
    x, terms = state.centre.transpose(1, 2).contiguous(), []
    for side, (arm, operators) in enumerate(zip(state.arms, state.per_arm(sites), strict=True)):
        if arm:
            terms.append(_coupled(x, side, couplings[side], _channels(arm, operators)[0]))
    return sum_of(*terms).transpose(1, 2)


def _channels(arm: list[Tensor], operators: list[Tensor]) -> list[Tensor]:
    """Σ B_a over the sites beyond each bond of an arm, and zero beyond the last site."""
    if not arm:
        return []
    channels = [arm[0].new_zeros(arm[0].shape[0], 1, operators[0].shape[1])]
    for site, own in zip(arm[::-1], operators[::-1], strict=True):
        channels.append(_channels_before(site, own, channels[-1]))
    return channels[::-1]


@routine
def _channels_before(site: Tensor, operators: Tensor, beyond: Tensor) -> Tensor:
    return project(at_site(operators, beyond), site.flatten(2))


def _coupled(x: Tensor, side: int, couplings: Tensor, channels: Tensor) -> Term:
    """Σ_a L_a ⊗ K_a on the centre, with K_a on the bond of this `side`."""
    K = channels.unflatten(2, (-1, channels.shape[1]))
    return "rade,reik,rkaj->rdij" if side else "rade,rekj,rkai->rdij", couplings, x, K


@routine
def _entered(
    x: Tensor, others: _OnCentre, couplings: Tensor, side: int
) -> tuple[Tensor, Tensor, Inner]:
    """The centre as a basis U (B, D, other, χ) and a bond, and H's inner part in that basis.

    E = U† H U for the H of `others`, which lacks the arm on this `side`, and L'_a = U† L_a U.
    """
    facing = x if side else x.mT
    columns, bond = qr(facing.flatten(1, 2))
    basis = columns.contiguous().view(facing.shape)
    rest = others(basis) if side else others(basis.mT).mT
    bra = basis.conj_physical()
    energy = contract("rdom,rdoj->rmj", bra, rest)
    channels = contract("rdom,rade,reoj->rmja", bra, couplings, basis)
    return basis, bond, Inner(energy, channels.flatten(2))


@routine
def _sweep(
    arm: list[Tensor],
    operators: list[Tensor],
    channels: list[Tensor],
    inner: Inner,
    bond: Tensor,
    factors: _Factors,
) -> tuple[list[Tensor], Tensor, Tensor, list[Tensor]]:
    """Out and back. Returns the arm, its channels, the first bond, and each bond's triangle."""
    inners, bases = [inner], []
    for k, site in enumerate(arm):
        x = _outwards(bond, site, inners[k], operators[k], channels[k : k + 2], factors)
        if k < len(arm) - 1:
            columns, bond, inner = _left_behind(x, inners[k], operators[k])
            bases.append(columns)
            inners.append(inner)
    sites, triangles, beyond = [], [], channels[-1]
    for k in reversed(range(len(arm))):
        if k < len(arm) - 1:
            x = _rejoined(bases.pop(), bond).view(arm[k].shape)
        site, beyond, triangle, bond = _inwards(x, inners.pop(), operators[k], beyond, factors)
        sites.append(site)
        triangles.append(triangle)
    return sites[::-1], beyond, bond, triangles[::-1]


@routine
def _outwards(
    bond: Tensor,
    site: Tensor,
    inner: Inner,
    operators: Tensor,
    channels: list[Tensor],
    factors: _Factors,
) -> Tensor:
    """The bond backwards in time, and then the site beyond it forwards."""
    bond = evolve(bond, OnArm(inner, Outer(channels[0])), factors.backwards, factors.pieces)
    x, outer = torch.bmm(bond, site.flatten(2)), at_site(operators, channels[1])
    return evolve(x, OnArm(inner, outer), factors.forwards, factors.pieces).view(site.shape)


@routine
def _left_behind(x: Tensor, inner: Inner, operators: Tensor) -> tuple[Tensor, Tensor, Inner]:
    """A site as a basis (B, inner × p, outer) and a bond, and H's inner part in that basis."""
    columns, bond = qr(x.flatten(1, 2))
    return columns, bond, absorb(inner, operators, columns)


@routine
def _rejoined(columns: Tensor, bond: Tensor) -> Tensor:
    """A site (B, inner × p, outer), from the basis that was left behind and its outer bond."""
    return torch.bmm(columns, bond)


@routine
def _inwards(
    x: Tensor, inner: Inner, operators: Tensor, beyond: Tensor, factors: _Factors
) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """The site forwards in time, and then its inner bond backwards.

    Returns the site, its channels, and the bond before (transposed) and after.
    """
    outer = at_site(operators, beyond)
    evolved = evolve(x.flatten(2), OnArm(inner, outer), factors.forwards, factors.pieces)
    columns, triangle = qr(evolved.mT)
    rows = columns.mT.contiguous()
    channels = project(outer, rows)
    bond = evolve(triangle.mT, OnArm(inner, Outer(channels)), factors.backwards, factors.pieces)
    return rows.view(x.shape), channels, triangle, bond
