"""Filling the unused states of every bond with those that the coupling reaches first.

One-site TDVP moves only along states that the bonds already hold. From a product state it would
never entangle anything, and with bonds padded at random it would miss the distant sites.

So each site is offered the states that products of the K_a make from it, and last some fixed random
ones. All are too faint to displace what it holds. Its new rows span the heaviest.
"""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from spinqsd_tn.kernels.marks import constant, routine
from spinqsd_tn.mps.environments import (
    OuterEnvironment,
    empty_channels,
    outer_with_site,
    project_outer,
)
from spinqsd_tn.mps.linalg import norms, qr, squares
from spinqsd_tn.mps.split import dominant_columns
from spinqsd_tn.mps.state import State, full_bonds

_DEPTH = 6  # couplings in the longest product. It bounds the cost; random states fill the rest
_FAINT = 0.55  # a product has the amplitude eps to this power, so its weight is below round-off
_FADING = 1.5  # each further coupling divides that by this, so shorter products go first
_FILLER = 0.003  # a random state has this share of it, so it comes after every product


def uncertainty(eps: float) -> float:
    """The angle by which round-off may turn the faintest state that is offered."""
    return eps / (_FILLER * eps**_FAINT)


def padded(state: State, max_bond: int) -> State:
    """With every bond at its final size, by zeros. It must then be `opened`."""
    sizes = [[site.shape[2] for site in arm] for arm in state.arms]
    bonds = [[*arm, 1] for arm in full_bonds(state.centre.shape[2], sizes, max_bond)]

    def grown(tensor: Tensor, first: int, last: int) -> Tensor:
        return pad(tensor, (0, last - tensor.shape[3], 0, 0, 0, first - tensor.shape[1]))

    left, right = ([*map(grown, state.arms[a], bonds[a], bonds[a][1:])] for a in (0, 1))
    return State(grown(state.centre, bonds[0][0], bonds[1][0]), (left, right), state.log_norm)


@routine
def opened(state: State, sites: Sequence[Tensor]) -> State:
    """With the bonds opened for the operators `Star.sites`, which changes it by √eps at most."""
    centre, arms = state.centre, (list(state.arms[0]), list(state.arms[1]))
    for side, (arm, operators) in enumerate(zip(arms, state.per_arm(sites), strict=True)):
        if not arm:
            continue
        facing = centre if side else centre.transpose(1, 3)
        bases, x = [], facing
        for site in arm:  # carry the state's weight to the end of the arm
            columns, x = _moved_to(site, x)
            bases.append(columns)
        channels = empty_channels(x, operators[0])
        for k in reversed(range(len(arm))):  # and back, opening each bond
            x = x.view(arm[k].shape)
            arm[k], channels, x = _opened_site(x, operators[k], channels, bases[k])
        centre = x.view(facing.shape) if side else x.view(facing.shape).transpose(1, 3)
    return State(centre, arms, state.log_norm)


@routine
def _moved_to(site: Tensor, x: Tensor) -> tuple[Tensor, Tensor]:
    """The basis (B, rows, inner) that x leaves behind, and the next site with the weight of the
    state, (B, inner, p × outer).
    """
    columns, bond = qr(x.reshape(x.shape[0], -1, site.shape[1]))
    return columns, torch.bmm(bond, site.flatten(2))


@routine
def _opened_site(
    x: Tensor, operators: Tensor, channels: Tensor, basis: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """The site, the channels of its inner bond, and the site before it with the weight."""
    outer = outer_with_site(operators, channels)
    rows = _widened(x.flatten(2), outer)
    before = torch.bmm(basis, torch.bmm(x.flatten(2), rows.mH))  # shaped as `basis`
    return rows.view(x.shape), project_outer(outer, rows), before


def _widened(x: Tensor, outer: OuterEnvironment) -> Tensor:
    """Orthonormal rows that span those of x (B, χ, n), and then products of the K_a on them."""
    _, bond, size = x.shape
    faint = torch.finfo(x.dtype).eps ** _FAINT
    tiny = torch.finfo(x.dtype).tiny ** 0.4  # a norm whose square does not underflow
    filler = _filler(bond, size, x.device, x.dtype)
    products = x.sum(1, keepdim=True)
    offered = [x, _FILLER * faint * filler.expand_as(x)]
    for depth in range(min(_DEPTH, bond)):
        products = outer(products)[:, :bond].contiguous()
        products = products / norms(products).clamp_min(tiny)[:, None, None]
        offered.append(products * (faint / _FADING**depth))
    matrix = torch.cat(offered, 1).mT  # (B, n, all that is offered)
    return dominant_columns(matrix, squares(matrix).sum(1), bond).mT.contiguous()


@constant
def _filler(rows: int, size: int, device: torch.device, dtype: torch.dtype) -> Tensor:
    """The same for every trajectory and device, so that no choice is left to round-off."""
    noise = np.random.default_rng(0).normal(size=(rows, size, 2)) / np.sqrt(size)
    return torch.view_as_complex(torch.from_numpy(noise)).to(device, dtype, True)
