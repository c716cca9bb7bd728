"""TEBD with a centre that travels along the chain (docs/theory.md, "A step by TEBD").

At each site, a gate acts on the centre and the site, and the two swap places. A split then
truncates the bond between them, and leaves the site behind as an isometry:

    a ── centre ──b── site ── c
           │s          │k                    a ── site ──b'── centre ── c
         [     gate      ]           ≈              │K           │S
           │S          │K
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from spinqsd_tn.kernels.einsum import contract
from spinqsd_tn.kernels.marks import replaceable, routine
from spinqsd_tn.mps.split import split
from spinqsd_tn.mps.state import State


class Gate(NamedTuple):
    """(after ⊗ 1) matrix (before ⊗ 1), Eq. (50), on a site's q spin states and the system's d.

    In the gauge of Eq. (8), `before` is R diag(s⁻ᵏ) at the start of the sweep, which leads to the
    laboratory frame, and `after` is diag(sᵏ) R† at its end. Without a gauge, both are None.
    """

    # g of Eq. (47), (B or 1, q, d, q, d): spins and system after the gate, then before. If it keeps
    # each level of the system, it is one matrix for each, (B or 1, d, q, q), at a d-th of the work.
    # It then holds its gauge already.
    matrix: Tensor
    before: Tensor | None = None  # (B, q, q)
    after: Tensor | None = None  # (B, q, q)


class Truncation(NamedTuple):
    """The error of a sweep, as shares of the squared norm."""

    discarded: Tensor  # (B,), what the splits dropped, summed
    smallest: Tensor  # (B,), what the weakest state of a full bond holds, at the worst bond


class _Swap(NamedTuple):
    site: Tensor  # (B, b', p, a): its inner bond faces the centre, which has moved on
    centre: Tensor  # (B, b', D, c), normalised
    total: Tensor  # (B,), the squared norm before the truncation
    kept: Tensor  # (B,), and after it
    weakest: Tensor | None  # (B,), the share of the new bond's weakest state, if that bond is full


@routine
def sweep(
    state: State, gates: Sequence[Gate], max_bond: int, cutoff: float | None
) -> tuple[State, Truncation]:
    """Carry the centre from one end of the chain to the other. `gates` are in chain order.

    One arm holds all sites before the sweep, and the other after it, so sweeps go back and forth.
    """
    ahead = 1 if state.arms[1] else 0  # the arm that holds the sites: 1 for a sweep to the right
    centre, swaps = state.facing(ahead), []
    for site, gate in zip(state.arms[ahead], state.per_arm(gates)[ahead], strict=True):
        swaps.append(_swap(centre, site, gate, max_bond, cutoff))
        centre = swaps[-1].centre

    # The leading 1 and 0 serve a chain with no sites, or with no full bond.
    one, zero = torch.ones_like(state.log_norm), torch.zeros_like(state.log_norm)
    total = torch.stack([one] + [swap.total for swap in swaps])
    kept = torch.stack([one] + [swap.kept for swap in swaps])
    log_norm = state.log_norm + total.log().sum(0) / 2  # ν of Eq. (53)
    discarded = (1 - kept / total).clamp_min(0).sum(0)  # and its ε
    weakest = torch.stack([zero] + [swap.weakest for swap in swaps if swap.weakest is not None])

    behind = [swap.site for swap in reversed(swaps)]
    if ahead == 1:
        state = State(centre, (behind, []), log_norm)
    else:
        state = State(centre.transpose(1, 3), ([], behind), log_norm)
    return state, Truncation(discarded, weakest.amax(0))


@routine
def _swap(centre: Tensor, site: Tensor, gate: Gate, max_bond: int, cutoff: float | None) -> _Swap:
    """Move the centre (B, a, D, b) past a site (B, b, p, c), by Eqs. (51) to (53)."""
    batch, a, D, _ = centre.shape
    theta = _apply_gate(centre, site, gate)
    isometry, rest, total, weights = split(theta, max_bond, cutoff)
    kept, bond = weights.sum(1), isometry.shape[2]
    centre = (rest * kept.rsqrt()[:, None, None]).reshape(batch, bond, D, -1)
    site = isometry.mT.reshape(batch, bond, -1, a)
    if not max_bond == bond < min(theta.shape[1:]):
        return _Swap(site, centre, total, kept, None)
    weakest = weights.amin(1) / kept
    if cutoff:  # the shapes are those of the batch's largest bonds
        weakest = weakest * (total - kept > cutoff * total)
    return _Swap(site, centre, total, kept, weakest)


def _apply_gate(centre: Tensor, site: Tensor, gate: Gate) -> Tensor:
    """Θ of Eq. (51): a matrix (B, p × a, D × c), whose rows become the site."""
    # r trajectory; a, b, c bonds; s the system; k the spins in the gauge, and m in the laboratory;
    # capitals after the gate;
    # e and x the ancillas that purify the system and the spins, on which no gate acts
    matrix, keeps_levels = gate.matrix, gate.matrix.ndim == 4
    system, spins = matrix.shape[1:3] if keeps_levels else (matrix.shape[2], matrix.shape[1])
    if gate.before is not None and gate.after is not None:
        matrix = contract("rKM,rMSms,rmk->rKSks", gate.after, matrix, gate.before)
    centre, site = centre.unflatten(2, (system, -1)), site.unflatten(2, (spins, -1))
    if keeps_levels:
        theta = gated_product(matrix, centre, site)
    else:
        theta = contract("rKSks,raseb,rbkxc->rKxaSec", matrix, centre, site)
    return theta.reshape(theta.shape[0], math.prod(theta.shape[1:4]), -1)


@replaceable
def gated_product(gate: Tensor, centre: Tensor, site: Tensor) -> Tensor:
    """For a gate that keeps each level of the system."""
    return contract("rsKk,raseb,rbkxc->rKxasec", gate, centre, site)
