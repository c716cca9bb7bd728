"""TEBD with a travelling centre: a gate on the centre and a site, a swap, a split."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from spinqsd_tn.mps.linalg import split
from spinqsd_tn.mps.state import State


class Gate(NamedTuple):
    """(after ⊗ 1) matrix (before ⊗ 1), on the slowest factors q of a site and d of the centre."""

    matrix: Tensor  # (q, d, q, d), the same for every run
    before: Tensor | None = None  # (B, q, q)
    after: Tensor | None = None


class Truncation(NamedTuple):
    discarded: Tensor  # (B,), the shares of the norm that the splits dropped, summed
    smallest: Tensor  # (B,), the largest share that the weakest state of a full bond holds


def sweep_(state: State, gates: Sequence[Gate], max_bond: int, cutoff: float) -> Truncation:
    """Carry the centre from one end of the chain to the other. `gates` are in chain order."""
    side = int(bool(state.arms[1]))
    centre = state.centre if side else state.centre.transpose(1, 3)
    zero = torch.zeros_like(state.log_norm)
    passed, totals, sizes, smallest = [], [zero + 1], [zero + 1], [zero]
    for site, gate in zip(state.arms[side], state.per_arm(gates)[side], strict=True):
        count, behind, leg, _ = centre.shape
        theta = _gated(centre, site, gate)
        isometry, rest, total, kept = split(theta, max_bond, cutoff)
        size = kept.sum(1)
        bond = isometry.shape[2]
        passed.append(isometry.mT.reshape(count, bond, -1, behind))
        centre = (rest * size.rsqrt()[:, None, None]).view(count, bond, leg, -1)
        totals.append(total)
        sizes.append(size)
        if max_bond == bond < min(theta.shape[1:]):
            smallest.append(kept.amin(1) / size)
    state.centre = centre if side else centre.transpose(1, 3)
    state.arms = (passed[::-1], []) if side else ([], passed[::-1])
    before, after = torch.stack(totals), torch.stack(sizes)
    state.log_norm = state.log_norm + before.log().sum(0) / 2
    return Truncation((1 - after / before).clamp_min(0).sum(0), torch.stack(smallest).amax(0))


def _gated(centre: Tensor, site: Tensor, gate: Gate) -> Tensor:
    """The pair after its gate and the swap, as a matrix (site, behind) × (centre, ahead)."""
    count, behind, leg, _ = centre.shape
    _, _, p, ahead = site.shape
    q, d = gate.matrix.shape[:2]
    theta = torch.bmm(centre.flatten(1, 2), site.flatten(2))
    theta = theta.view(count, behind, d, leg // d, q, p // q, ahead)
    theta = theta.permute(0, 4, 2, 5, 1, 3, 6).reshape(count, q, -1)
    if gate.before is not None:
        theta = torch.bmm(gate.before, theta)
    matrix = gate.matrix.view(1, q * d, q * d).expand(count, -1, -1)
    theta = torch.bmm(matrix, theta.reshape(count, q * d, -1))
    if gate.after is not None:
        theta = torch.bmm(gate.after, theta.view(count, q, -1))
    theta = theta.view(count, q, d, p // q * behind, leg // d * ahead)
    return theta.transpose(2, 3).reshape(count, p * behind, leg * ahead)
