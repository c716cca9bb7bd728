"""One-site TDVP for a star generator, with the centre at rest between its two arms."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from spinqsd_tn.mps.blocks import Inner, Series, absorb, at_bond, at_site, evolve, project
from spinqsd_tn.mps.linalg import qr
from spinqsd_tn.mps.state import State


class Star(NamedTuple):
    """H = H_c + Σ_a L_a ⊗ Σ_sites B_a during one step. Each arm has its own channels a."""

    centre: tuple[Tensor, Tensor]  # H_c (D, D), in the first half of the step and in the second
    couplings: Sequence[Tensor]  # for each arm, L_a as (B or 1, M, D, D)
    sites: Sequence[Tensor]  # in chain order, B_a as (B or 1, M, p, p)


def step_(state: State, star: Star, dt: float, series: Series, first: int) -> list[list[Tensor]]:
    """Advance by dt: half a step of the centre, out and back along each arm, the other half.

    The bonds must be open (`opening.open_`). Alternating the `first` arm from step to step keeps
    the scheme symmetric. Returns each arm's bond matrices, upper triangular, for `smallest_weight`.
    """
    sites = state.per_arm(star.sites)
    channels = [_channels(arm, operators) for arm, operators in zip(state.arms, sites, strict=True)]
    sides = [side for side in (first, 1 - first) if state.arms[side]]

    def act(x: Tensor, system: Tensor, arms: Sequence[int]) -> Tensor:
        """H x for a centre x (B, D, χ0, χ1), with the coupling to these arms."""
        y = (system @ x.flatten(2)).view(x.shape)
        for side in arms:
            y += _coupled(x, star.couplings[side], channels[side][0], side)
        return y

    def half_step(x: Tensor, system: Tensor) -> Tensor:
        for _ in range(series.pieces):
            start = x
            for c in Series(series.order + 2, series.pieces).factors(-0.5j * dt):
                x = torch.add(start, act(x, system, sides), alpha=c)
        return x

    x = half_step(state.centre.transpose(1, 2).contiguous(), star.centre[0])
    bonds: list[list[Tensor]] = [[], []]
    mean = (star.centre[0] + star.centre[1]) / 2
    for side in sides:
        facing = x if side else x.mT
        columns, bond = qr(facing.flatten(1, 2))
        basis = columns.reshape(facing.shape)
        rest = act(basis if side else basis.mT, mean, [other for other in sides if other != side])
        inner = _enter(basis, rest if side else rest.mT, star.couplings[side])
        arm = state.arms[side]
        bond, bonds[side] = _sweep_(arm, sites[side], channels[side], inner, bond, dt, series)
        facing = torch.bmm(columns, bond).view(facing.shape)
        x = facing if side else facing.mT
    state.centre = half_step(x, star.centre[1]).transpose(1, 2)
    state.normalize_()
    return bonds


def coupled_centre(state: State, couplings: Sequence[Tensor], sites: Sequence[Tensor]) -> Tensor:
    """The centre of Σ_a L_a ⊗ Σ_sites B_a |state⟩, projected onto the arms as they are."""
    x = state.centre.transpose(1, 2).contiguous()
    y = torch.zeros_like(x)
    for side, (arm, operators) in enumerate(zip(state.arms, state.per_arm(sites), strict=True)):
        if arm:
            y += _coupled(x, couplings[side], _channels(arm, operators)[0], side)
    return y.transpose(1, 2)


def _channels(arm: list[Tensor], operators: list[Tensor]) -> list[Tensor]:
    """Σ B_a over the sites beyond each bond of an arm, and zero beyond the last site."""
    if not arm:
        return []
    channels = [arm[0].new_zeros(len(arm[0]), 1, operators[0].shape[1])]
    for site, own in zip(arm[::-1], operators[::-1], strict=True):
        channels.append(project(at_site(own, channels[-1]), site.flatten(2)))
    return channels[::-1]


def _coupled(x: Tensor, couplings: Tensor, channels: Tensor, side: int) -> Tensor:
    facing = x if side else x.mT
    count, size, other, bond = facing.shape
    acted = torch.bmm(facing.flatten(1, 2), channels).view(count, size, other, -1, bond)
    acted = acted.permute(0, 3, 1, 2, 4).reshape(count, -1, other * bond)
    y = (couplings.transpose(1, 2).flatten(2) @ acted).view(facing.shape)
    return y if side else y.mT


def _enter(basis: Tensor, rest: Tensor, couplings: Tensor) -> Inner:
    """The centre and the other arm in a basis (B, D, other, χ), on which H gave `rest`."""
    count, size, other, bond = basis.shape
    adjoint = basis.flatten(1, 2).mH
    acted = (couplings.flatten(1, 2) @ basis.flatten(2)).view(count, -1, size * other * bond)
    acted = acted.mT.reshape(count, size * other, -1)
    return Inner(torch.bmm(adjoint, rest.flatten(1, 2)), torch.bmm(adjoint, acted))


def _sweep_(
    arm: list[Tensor],
    operators: list[Tensor],
    channels: list[Tensor],
    inner: Inner,
    bond: Tensor,
    dt: float,
    series: Series,
) -> tuple[Tensor, list[Tensor]]:
    """Out and back: each site forwards in time and each bond backwards, by dt/2 each way."""
    forwards = series.factors(-0.5j * dt), series.pieces
    backwards = series.factors(0.5j * dt), series.pieces
    inners, bases, bonds, last = [inner], [], [], len(arm) - 1
    for k, site in enumerate(arm):
        bond = evolve(bond, inners[k], at_bond(channels[k]), *backwards)
        outer = at_site(operators[k], channels[k + 1])
        x = evolve(torch.bmm(bond, site.flatten(2)), inners[k], outer, *forwards)
        if k < last:
            columns, bond = qr(x.view(len(x), -1, site.shape[3]))
            bases.append(columns)
            inners.append(absorb(inners[k], operators[k], columns))
    for k in range(last, -1, -1):
        if k < last:
            x = torch.bmm(bases.pop(), bond).view(*arm[k].shape[:2], -1)
            outer = at_site(operators[k], channels[k + 1])
        columns, triangle = qr(evolve(x, inners[k], outer, *forwards).mT)
        rows = columns.mT.contiguous()
        arm[k], channels[k] = rows.view(arm[k].shape), project(outer, rows)
        bond = evolve(triangle.mT, inners.pop(), at_bond(channels[k]), *backwards)
        bonds.append(triangle)
    return bond, bonds[::-1]
