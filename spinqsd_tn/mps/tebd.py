"""TEBD with a travelling centre: a gate on the centre and a site, a swap, a split."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from spinqsd_tn.kernels.einsum import contract
from spinqsd_tn.kernels.marks import routine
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


@routine
def sweep(
    state: State, gates: Sequence[Gate], max_bond: int, cutoff: float | None
) -> tuple[State, Truncation]:
    """Carry the centre from one end of the chain to the other. `gates` are in chain order."""
    side = int(bool(state.arms[1]))
    centre = state.centre if side else state.centre.transpose(1, 3)
    one, zero = torch.ones_like(state.log_norm), torch.zeros_like(state.log_norm)
    passed, totals, sizes, smallest = [], [one], [one], [zero]
    for site, gate in zip(state.arms[side], state.per_arm(gates)[side], strict=True):
        behind, centre, total, size, weakest = _passed(centre, site, gate, max_bond, cutoff)
        passed.append(behind)
        totals.append(total)
        sizes.append(size)
        smallest += [] if weakest is None else [weakest]
    before, after = torch.stack(totals), torch.stack(sizes)
    state = State(
        centre if side else centre.transpose(1, 3),
        (passed[::-1], []) if side else ([], passed[::-1]),
        state.log_norm + before.log().sum(0) / 2,
    )
    discarded = (1 - after / before).clamp_min(0).sum(0)
    return state, Truncation(discarded, torch.stack(smallest).amax(0))


@routine
def _passed(
    centre: Tensor, site: Tensor, gate: Gate, max_bond: int, cutoff: float | None
) -> tuple[Tensor, Tensor, Tensor, Tensor, Tensor | None]:
    """The site and the centre after they have swapped, their squared norm before and after the
    truncation, and the share of the bond's weakest state if the bond is full.
    """
    count, behind, leg, _ = centre.shape
    theta = _gated(centre, site, gate)
    isometry, rest, total, kept = split(theta, max_bond, cutoff)
    size, bond = kept.sum(1), isometry.shape[2]
    centre = (rest * size.rsqrt()[:, None, None]).reshape(count, bond, leg, -1)
    weakest = kept.amin(1) / size if max_bond == bond < min(theta.shape[1:]) else None
    return isometry.mT.reshape(count, bond, -1, behind), centre, total, size, weakest


def _gated(centre: Tensor, site: Tensor, gate: Gate) -> Tensor:
    """The pair after its gate and the swap, as a matrix (site, behind) × (centre, ahead)."""
    # r run; a, b, c bonds; s the system, k and m the spins, and e and x their ancillas; capitals
    # after the gate
    spins, system = gate.matrix.shape[:2]
    if gate.before is None or gate.after is None:
        dressed = gate.matrix[None]
    else:
        dressed = contract("rKM,MSms,rmk->rKSks", gate.after, gate.matrix, gate.before)
    centre, site = centre.unflatten(2, (system, -1)), site.unflatten(2, (spins, -1))
    theta = contract("rKSks,raseb,rbkxc->rKxaSec", dressed, centre, site)
    return theta.reshape(theta.shape[0], math.prod(theta.shape[1:4]), -1)
