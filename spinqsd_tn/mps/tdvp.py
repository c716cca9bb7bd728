"""One-site TDVP, with the centre at rest between two arms (docs/theory.md, "A step by TDVP").

A step of length dt is

1. the centre, forwards by dt/2;
2. along each arm in turn,
   outwards: each bond backwards by dt/2, and then the site beyond it forwards by dt/2,
   inwards: each site forwards by dt/2, and then its inner bond backwards by dt/2;
3. the centre, forwards by dt/2.

`environments.py` has H on a bond or a site. Within this file, the centre is x (B, D, χ0, χ1). In
contractions, r is the trajectory, a a channel, d and e are states of the centre, and the other
letters those of bonds.
"""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from spinqsd_tn.kernels.einsum import Term, contract, sum_of
from spinqsd_tn.kernels.marks import routine
from spinqsd_tn.mps.environments import (
    ArmHamiltonian,
    InnerEnvironment,
    OuterEnvironment,
    empty_channels,
    extend_inner,
    outer_with_site,
    project_outer,
)
from spinqsd_tn.mps.linalg import add_scaled, qr
from spinqsd_tn.mps.state import State
from spinqsd_tn.mps.taylor import Exponent, Series, evolve


class Star(NamedTuple):
    """H = H_c + Σ_a L_a ⊗ Σ_sites B_a during one step. Each arm has its own M channels a.

    For spins, H_c is H_S and the sum is V of Eq. (10), held at its midpoint as in Eq. (12).
    """

    centre: tuple[Tensor, Tensor]  # H_c (D, D), in the first half of the step and in the second
    couplings: Sequence[Tensor]  # for each arm, L_a as (B or 1, M, D, D)
    sites: Sequence[Tensor]  # in chain order, B_a as (B or 1, M, p, p)


class _ArmCoupling(NamedTuple):
    """Σ_a L_a ⊗ K_a, between the centre and one arm."""

    side: int
    L: Tensor  # (B or 1, M, D, D)
    K: Tensor  # on the arm's first bond, (B, χ, M × χ)

    def on(self, x: Tensor) -> Term:
        equation = "rade,reik,rkaj->rdij" if self.side else "rade,rekj,rkai->rdij"
        return equation, self.L, x, self.K.unflatten(2, (-1, self.K.shape[1]))


class _CentreHamiltonian(NamedTuple):
    system: Tensor  # H_c, (D, D)
    arms: Sequence[_ArmCoupling]

    def __call__(self, x: Tensor) -> Tensor:
        return sum_of(("de,reij->rdij", self.system, x), *(arm.on(x) for arm in self.arms))

    @routine
    def horner(self, start: Tensor, c: complex, x: Tensor) -> Tensor:
        return add_scaled(start, c, self(x))


class _HalfStep(NamedTuple):
    forwards: Exponent  # −i dt/2
    backwards: Exponent  # +i dt/2


@routine
def step(
    state: State, star: Star, dt: float, series: Series, first: int
) -> tuple[State, list[list[Tensor]]]:
    """Advance by dt. The bonds must have been `opened`.

    Alternating the `first` arm from step to step keeps the scheme symmetric. Also returns each
    arm's bond matrices, upper triangular, for `smallest_weight`.
    """
    arms, operators = list(state.arms), state.per_arm(star.sites)
    channels = [_channels(arms[side], operators[side]) for side in (0, 1)]
    half = _HalfStep(series.of(-0.5j * dt), series.of(0.5j * dt))
    # No backward step cancels the error of the centre's series, so it takes two more orders.
    central = Series(series.order + 2, series.pieces).of(-0.5j * dt)

    def on_centre(system: Tensor, *sides: int) -> _CentreHamiltonian:
        coupled = [_ArmCoupling(a, star.couplings[a], channels[a][0]) for a in sides if arms[a]]
        return _CentreHamiltonian(system, coupled)

    x = state.centre.transpose(1, 2).contiguous()
    x = evolve(x, on_centre(star.centre[0], 0, 1), central)
    triangles: list[list[Tensor]] = [[], []]
    mean = (star.centre[0] + star.centre[1]) / 2
    for side in first, 1 - first:
        if not arms[side]:
            continue
        basis, bond, inner = _leave_centre(x, on_centre(mean, 1 - side), star.couplings[side], side)
        arms[side], channels[side][0], bond, triangles[side] = _sweep_arm(
            arms[side], operators[side], channels[side], inner, bond, half
        )
        facing = contract("rdom,rmj->rdoj", basis, bond)
        x = facing if side else facing.mT
    x = evolve(x, on_centre(star.centre[1], 0, 1), central)
    return State(x.transpose(1, 2), (arms[0], arms[1]), state.log_norm).normalized(), triangles


@routine
def _leave_centre(
    x: Tensor, others: _CentreHamiltonian, L: Tensor, side: int
) -> tuple[Tensor, Tensor, InnerEnvironment]:
    """Factor the centre as U (B, D, other bond, χ) times a matrix on the bond of this `side`.

    That bond's inner environment is E = U† H U, with the H of all `others`, and L'_a = U† L_a U.
    """
    facing = x if side else x.mT
    columns, bond = qr(facing.flatten(1, 2))
    U = columns.contiguous().view(facing.shape)
    HU = others(U) if side else others(U.mT).mT
    bra = U.conj_physical()
    energy = contract("rdom,rdoj->rmj", bra, HU)
    channels = contract("rdom,rade,reoj->rmja", bra, L, U)
    return U, bond, InnerEnvironment(energy, channels.flatten(2))


@routine
def _sweep_arm(
    arm: list[Tensor],
    operators: list[Tensor],
    channels: list[Tensor],
    inner: InnerEnvironment,
    bond: Tensor,
    half: _HalfStep,
) -> tuple[list[Tensor], Tensor, Tensor, list[Tensor]]:
    """Out and back from the matrix on the first bond. Bond k is the inner one of site k.

    Returns the arm, the K_a and the matrix on its first bond, and each bond's triangle.
    """
    inners, isometries, last = [inner], [], len(arm) - 1
    for k, site in enumerate(arm):
        x = _outwards(bond, site, inners[k], operators[k], channels[k : k + 2], half)
        if k < last:
            isometry, bond, inner = _leave_site(x, inners[k], operators[k])
            isometries.append(isometry)
            inners.append(inner)
    sites, triangles, beyond = [], [], channels[-1]
    for k in reversed(range(len(arm))):
        if k < last:
            x = _rejoin(isometries.pop(), bond).view(arm[k].shape)
        site, beyond, triangle, bond = _inwards(x, inners.pop(), operators[k], beyond, half)
        sites.append(site)
        triangles.append(triangle)
    return sites[::-1], beyond, bond, triangles[::-1]


@routine
def _outwards(
    bond: Tensor,
    site: Tensor,
    inner: InnerEnvironment,
    operators: Tensor,
    channels: list[Tensor],
    half: _HalfStep,
) -> Tensor:
    """The bond (B, χ, χ) backwards in time, and then with the site (B, χ, p, χ') forwards.

    `channels` are the K_a on the site's inner bond and on its outer one.
    """
    bond = evolve(bond, ArmHamiltonian(inner, OuterEnvironment(channels[0])), half.backwards)
    x = torch.bmm(bond, site.flatten(2))
    outer = outer_with_site(operators, channels[1])
    return evolve(x, ArmHamiltonian(inner, outer), half.forwards).view(site.shape)


@routine
def _leave_site(
    x: Tensor, inner: InnerEnvironment, operators: Tensor
) -> tuple[Tensor, Tensor, InnerEnvironment]:
    """Factor a site as an isometry (B, χ × p, χ') times a matrix on its outer bond, and find that
    bond's inner environment.
    """
    isometry, bond = qr(x.flatten(1, 2))
    return isometry, bond, extend_inner(inner, operators, isometry)


@routine
def _rejoin(isometry: Tensor, bond: Tensor) -> Tensor:
    """The inverse of `_leave_site`."""
    return torch.bmm(isometry, bond)


@routine
def _inwards(
    x: Tensor, inner: InnerEnvironment, operators: Tensor, beyond: Tensor, half: _HalfStep
) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """The site x (B, χ, p, χ') forwards in time, and then its inner bond backwards.

    Returns the site with orthonormal rows, and on its inner bond: the K_a, the transposed matrix
    before the backward step, which is upper triangular, and the matrix after it.
    """
    outer = outer_with_site(operators, beyond)
    evolved = evolve(x.flatten(2), ArmHamiltonian(inner, outer), half.forwards)
    columns, triangle = qr(evolved.mT)
    rows = columns.mT.contiguous()
    channels = project_outer(outer, rows)
    bond = evolve(triangle.mT, ArmHamiltonian(inner, OuterEnvironment(channels)), half.backwards)
    return rows.view(x.shape), channels, triangle, bond


def _channels(arm: list[Tensor], operators: list[Tensor]) -> list[Tensor]:
    """The K_a on the inner bond of each site, and beyond the last."""
    if not arm:
        return []
    channels = [empty_channels(arm[0], operators[0])]
    for k in reversed(range(len(arm))):
        channels.append(_channels_before(arm[k], operators[k], channels[-1]))
    return channels[::-1]


@routine
def _channels_before(site: Tensor, operators: Tensor, beyond: Tensor) -> Tensor:
    return project_outer(outer_with_site(operators, beyond), site.flatten(2))


@routine
def coupled_centre(state: State, couplings: Sequence[Tensor], sites: Sequence[Tensor]) -> Tensor:
    """The centre of P Σ_a L_a ⊗ Σ_sites B_a |state⟩, where P projects on the arms: Eq. (16)."""
    x, terms = state.centre.transpose(1, 2).contiguous(), []
    for side, (arm, operators) in enumerate(zip(state.arms, state.per_arm(sites), strict=True)):
        if arm:
            terms.append(_ArmCoupling(side, couplings[side], _channels(arm, operators)[0]).on(x))
    return sum_of(*terms).transpose(1, 2)
