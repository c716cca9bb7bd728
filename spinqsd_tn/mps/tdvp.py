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
from spinqsd_tn.mps.linalg import add_scaled, norms, qr
from spinqsd_tn.mps.state import State
from spinqsd_tn.mps.taylor import Exponent, SweepSeries, back_and_forth, evolve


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
    forwards: Exponent  # −i dt/2, for an arm's last site
    backwards: Exponent  # +i dt/2, for its first bond
    paired: Exponent  # −i dt/2, for the others


@routine
def step(
    state: State, star: Star, dt: float, series: SweepSeries, first: int
) -> tuple[State, list[list[Tensor]]]:
    """Advance by dt. The bonds must have been `opened`.

    Alternating the `first` arm from step to step keeps the scheme symmetric. Also returns each
    arm's bond matrices, upper triangular, for `smallest_weight`.
    """
    arms, operators = list(state.arms), state.per_arm(star.sites)
    channels = [_channels(arms[side], operators[side]) for side in (0, 1)]
    z = -0.5j * dt
    paired = series.paired.of(z)._replace(joint=series.joint)
    central, ends = series.single.of(z), series.single if series.joint else series.paired
    half = _HalfStep(ends.of(z), ends.of(-z), paired)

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
        x = _outwards(bond, site, inners[k], operators[k], channels[k : k + 2], half.paired)
        if k < last:
            isometry, bond, inner = _leave_site(x, inners[k], operators[k])
            isometries.append(isometry)
            inners.append(inner)
    x = _at_the_end(x, inner, operators[last], channels[-1], half.forwards)
    sites, triangles, beyond = [], [], channels[-1]
    for k in reversed(range(len(arm))):
        site, beyond, triangle = _leave_site_inwards(x, operators[k], beyond)
        sites.append(site)
        triangles.append(triangle)
        inner = inners.pop()
        if k:
            environments = inners[-1], inner, operators[k - 1], beyond
            x = _inwards(triangle, isometries.pop(), *environments, half.paired)
    bond = evolve(triangle.mT, ArmHamiltonian(inner, OuterEnvironment(beyond)), half.backwards)
    return sites[::-1], beyond, bond, triangles[::-1]


@routine
def _outwards(
    bond: Tensor,
    site: Tensor,
    inner: InnerEnvironment,
    operators: Tensor,
    channels: list[Tensor],
    z: Exponent,
) -> Tensor:
    """The bond (B, χ, χ) backwards in time, and then with the site (B, χ, p, χ') forwards.

    `channels` are the K_a on the site's inner bond and on its outer one.
    """
    on_bond = ArmHamiltonian(inner, OuterEnvironment(channels[0]))
    on_site = ArmHamiltonian(inner, outer_with_site(operators, channels[1]))
    rows = site.flatten(2)
    return back_and_forth(bond, on_bond, lambda x: torch.bmm(x, rows), on_site, z).view(site.shape)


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
def _at_the_end(
    x: Tensor, inner: InnerEnvironment, operators: Tensor, beyond: Tensor, z: Exponent
) -> Tensor:
    """An arm's last site forwards in time, to begin the way back."""
    H = ArmHamiltonian(inner, outer_with_site(operators, beyond))
    return evolve(x.flatten(2), H, z).view(x.shape)


@routine
def _leave_site_inwards(
    x: Tensor, operators: Tensor, beyond: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """The site x (B, χ, p, χ') with orthonormal rows, and on its inner bond the K_a and the
    transposed matrix, which is upper triangular.
    """
    columns, triangle = qr(x.flatten(2).mT)
    rows = columns.mT.contiguous()
    return rows.view(x.shape), project_outer(outer_with_site(operators, beyond), rows), triangle


@routine
def _inwards(
    triangle: Tensor,
    isometry: Tensor,
    inner: InnerEnvironment,
    of_bond: InnerEnvironment,
    operators: Tensor,
    beyond: Tensor,
    z: Exponent,
) -> Tensor:
    """A site's outer bond backwards in time, and then with the site's isometry forwards."""
    on_bond = ArmHamiltonian(of_bond, OuterEnvironment(beyond))
    on_site = ArmHamiltonian(inner, outer_with_site(operators, beyond))
    batch, bond, _ = inner.energy.shape

    def joined(x: Tensor) -> Tensor:
        return torch.bmm(isometry, x).view(batch, bond, -1)

    x = back_and_forth(triangle.mT, on_bond, joined, on_site, z)
    return x.view(batch, bond, -1, isometry.shape[2])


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


def kicked_centre(state: State, couplings: Sequence[Tensor], sites: Sequence[Tensor]) -> Tensor:
    """The centre after exp(−i Σ_a L_a ⊗ Σ_sites B_a) to first order, normalised: Eq. (16)."""
    centre = state.centre - 1j * coupled_centre(state, couplings, sites)
    return centre / norms(centre)[:, None, None, None]
