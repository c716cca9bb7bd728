"""The sum of two states with their centres at one place, truncated to a bond.

The two are first one state with block-diagonal sites. In contractions, r is the trajectory, p a
state of a site, and the other letters those of bonds.
"""

import torch
from torch import Tensor

from spinqsd_tn.kernels.einsum import contract
from spinqsd_tn.kernels.marks import compared_by, routine
from spinqsd_tn.mps.linalg import qr
from spinqsd_tn.mps.measure import invariants
from spinqsd_tn.mps.split import split
from spinqsd_tn.mps.state import State

Blocks = tuple[Tensor, ...]  # one for each state, or one for both


@compared_by(invariants)
def added(first: State, second: State, max_bond: int) -> State:
    """No bond is smaller than in `first`, and none exceeds `max_bond`."""
    scale = torch.stack([first.log_norm, second.log_norm]).amax(0)
    a, b = (x.centre * (x.log_norm - scale).exp()[:, None, None, None] for x in (first, second))
    blocks = [[*zip(*arms, strict=True)] for arms in zip(first.arms, second.arms, strict=True)]
    # An arm is truncated well only if the other is orthonormal, so the shorter becomes that first.
    long = int(len(blocks[1]) >= len(blocks[0]))
    a, b = (a, b) if long else (a.transpose(1, 3), b.transpose(1, 3))
    ones = a.new_ones(a.shape[0], 1, 1)
    short: list[Blocks] = []
    ends: Blocks = ones, ones
    for block in blocks[1 - long][::-1]:
        site, ends = _orthonormal(block, ends)
        short.append((site,))
    centre = torch.cat([contract("rik,ridj->rkdj", *x) for x in zip(ends, (a, b), strict=True)], 3)
    arm, centre = _truncated(centre, blocks[long], max_bond, 2)
    other, centre = _truncated(centre.transpose(1, 3), short[::-1], max_bond, 1)
    if long:
        return State(centre.transpose(1, 3), (other, arm), scale).normalized()
    return State(centre, (arm, other), scale).normalized()


def _truncated(centre: Tensor, arm: list, max_bond: int, count: int) -> tuple[list[Tensor], Tensor]:
    """For the arm on the centre's last leg, whose sites have `count` blocks."""
    weights, x = [], centre
    for block in arm:  # all that lies inside a bond is an isometry times its weight
        weight = _weight(x)
        weights.append(weight)
        x = _carried(weight, block)
    sites, ends = [], (centre.new_ones(centre.shape[0], 1, 1),) * count
    for block, weight in zip(arm[::-1], weights[::-1], strict=True):
        site, ends = _cut(block, ends, weight, max_bond)
        sites.append(site)
    return sites[::-1], contract("rkdj,rjo->rkdo", centre, torch.cat(ends, 1))


@routine
def _weight(x: Tensor) -> Tensor:
    matrix = x.flatten(1, 2)
    return qr(matrix)[1] if matrix.shape[1] > matrix.shape[2] else matrix


@routine
def _carried(weight: Tensor, block: Blocks) -> Tensor:
    parts = zip(_by_block(weight.mT, block), block, strict=True)
    return torch.cat([contract("rik,ripo->rkpo", *x) for x in parts], 3)


@routine
def _orthonormal(block: Blocks, ends: Blocks) -> tuple[Tensor, tuple[Tensor, ...]]:
    rows = _joined(block, ends)
    return _site(block, rows, split(rows.mT, rows.shape[1], None).isometry)


@routine
def _cut(
    block: Blocks, ends: Blocks, weight: Tensor, max_bond: int
) -> tuple[Tensor, tuple[Tensor, ...]]:
    rows = _joined(block, ends)
    return _site(block, rows, split(torch.bmm(weight, rows).mT, max_bond, None).isometry)


def _joined(block: Blocks, ends: Blocks) -> Tensor:
    """The rows of both sites in the new basis of their outer bond, which `ends` lead to."""
    parts = zip(block, ends, strict=True)
    return torch.cat([contract("ripo,ron->ripn", *x) for x in parts], 1).flatten(2)


def _site(block: Blocks, rows: Tensor, columns: Tensor) -> tuple[Tensor, tuple[Tensor, ...]]:
    """The new site, and the `ends` of its inner bond."""
    site = columns.mT.reshape(rows.shape[0], columns.shape[2], block[0].shape[2], -1)
    return site, _by_block(torch.bmm(rows, columns.conj()), block)


def _by_block(rows: Tensor, block: Blocks) -> tuple[Tensor, ...]:
    cut = block[0].shape[1]
    return (rows[:, :cut], rows[:, cut:]) if len(block) == 2 else (rows,)
