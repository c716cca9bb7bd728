"""Filling the unused states of every bond with those that the coupling reaches first.

One-site TDVP moves only along states that the bonds already hold. From a product state it would
never entangle anything, and with bonds padded at random it would miss the distant sites.
"""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from spinqsd_tn.mps.blocks import Outer, at_site, project
from spinqsd_tn.mps.linalg import dominant_columns, norms, qr, squares
from spinqsd_tn.mps.state import State, full_bonds

_DEPTH = 6  # products of this many couplings are offered at most


def pad_(state: State, max_bond: int) -> None:
    """Bring every bond to its final size, with zeros. `open_` must follow."""
    sizes = [[site.shape[2] for site in arm] for arm in state.arms]
    left, right = ([*bonds, 1] for bonds in full_bonds(state.centre.shape[2], sizes, max_bond))

    def padded(tensor: Tensor, first: int, last: int) -> Tensor:
        return pad(tensor, (0, last - tensor.shape[3], 0, 0, 0, first - tensor.shape[1]))

    for arm, bonds in zip(state.arms, (left, right), strict=True):
        arm[:] = [padded(site, bonds[k], bonds[k + 1]) for k, site in enumerate(arm)]
    state.centre = padded(state.centre, left[0], right[0])


def open_(state: State, sites: Sequence[Tensor]) -> None:
    """Open the bonds for the operators `Star.sites`, changing the state by about √eps at most."""
    for side, (arm, operators) in enumerate(zip(state.arms, state.per_arm(sites), strict=True)):
        if not arm:
            continue
        facing = state.centre if side else state.centre.transpose(1, 3)
        bases, x = [], facing
        for site in arm:
            columns, bond = qr(x.reshape(len(x), -1, site.shape[1]))
            bases.append(columns)
            x = torch.bmm(bond, site.flatten(2))
        channels = x.new_zeros(len(x), 1, operators[0].shape[1])
        for k in reversed(range(len(arm))):
            x, outer = x.view(*arm[k].shape[:2], -1), at_site(operators[k], channels)
            rows = _widened(x, outer)
            arm[k], channels = rows.view(arm[k].shape), project(outer, rows)
            x = torch.bmm(bases[k], torch.bmm(x, rows.mH))
        state.centre = x.view(facing.shape) if side else x.view(facing.shape).transpose(1, 3)


def _widened(x: Tensor, outer: Outer) -> Tensor:
    """Orthonormal rows that span those of x (B, χ, n), and then products of the K_a on them."""
    count, bond, size = x.shape
    faint, tiny = torch.finfo(x.dtype).eps ** 0.55, torch.finfo(x.dtype).tiny ** 0.4
    # The same for every run and device, so that no choice is left to round-off.
    noise = np.random.default_rng(0).normal(size=(bond, size, 2)) / np.sqrt(size)
    filler = torch.view_as_complex(torch.from_numpy(noise)).to(x, non_blocking=True)
    words = x.sum(1, keepdim=True)
    offered = [x, 0.003 * faint * filler.expand(count, -1, -1)]
    for depth in range(min(_DEPTH, bond)):
        words = outer(words)[:, :bond].contiguous()
        words = words / norms(words).clamp_min(tiny)[:, None, None]
        offered.append(words * (faint / 1.5**depth))
    matrix = torch.cat(offered, 1).mT
    return dominant_columns(matrix, squares(matrix).sum(1), bond).mT.contiguous()
