"""What is read from a `State`. Lists with one item a site are in chain order."""

from collections.abc import Sequence

import torch
from torch import Tensor

from spinqsd_tn.mps.linalg import norms, squares
from spinqsd_tn.mps.state import State

_RESCALE_EVERY = 4  # sites; few enough that single precision does not underflow


def overlap(state: State, bras: Sequence[Tensor], count: int) -> tuple[Tensor, Tensor]:
    """Contract each site with a row vector (count, p). A batch of one state serves all rows.

    Returns what is left on the centre's leg, (count, D), and the logarithm of its omitted scale.
    """
    log_scale, ends = state.log_norm.expand(count), []
    for arm, vectors in zip(state.arms, state.per_arm(bras), strict=True):
        end = state.centre.new_ones(count, 1)
        for k in reversed(range(len(arm))):
            end = _contract(arm[k].flatten(2), (vectors[k][:, :, None] * end[:, None]).flatten(1))
            if k % _RESCALE_EVERY == 0:
                size = norms(end)
                end, log_scale = end / size[:, None], log_scale + size.log()
        ends.append(end)
    half = _contract(state.centre.flatten(1, 2), ends[1]).view(count, ends[0].shape[1], -1)
    return (ends[0][:, :, None] * half).sum(1), log_scale


def _contract(matrices: Tensor, vectors: Tensor) -> Tensor:
    rows = vectors.reshape(len(matrices), -1, vectors.shape[1])
    return torch.bmm(rows, matrices.mT).flatten(0, 1)


def centre_density(state: State, size: int) -> Tensor:
    """The density matrix (B, size, size) of the slowest factor of the centre's leg."""
    rows = state.centre.transpose(1, 2).reshape(len(state.centre), size, -1)
    return rows @ rows.mH


def site_densities(state: State) -> list[Tensor]:
    """Each site's density matrix (B, p, p)."""
    sides = []
    for arm, legs in zip(state.arms, (state.centre, state.centre.transpose(1, 3)), strict=True):
        rows = legs.flatten(2)
        bond, densities = rows @ rows.mH, []
        for site in arm:
            ket = (bond.mT @ site.flatten(2)).view(site.shape)
            densities.append(torch.einsum("bipo,biqo->bpq", ket, site.conj()))
            bond = ket.flatten(1, 2).mT @ site.flatten(1, 2).conj()
        sides.append(densities)
    return sides[0][::-1] + sides[1]


def graded_weights(
    state: State, maps: Sequence[Tensor], grades: Sequence[Tensor], count: int
) -> Tensor:
    """The share of the norm at each total grade, (B, count), after a map (B, p, p) on each site.

    `grades` gives each basis state of a site a whole number. The last share is that of all
    totals from `count` − 1 up.
    """
    order = torch.arange(count, device=state.centre.device)

    def add(parts: Tensor, grade: Tensor) -> Tensor:
        """Sum parts (B, len(grade), count, ...) into their new totals, (B, count, ...)."""
        totals = (grade[:, None] + order).clamp_max(count - 1).flatten()
        return torch.zeros_like(parts[:, 0]).index_add_(1, totals, parts.flatten(1, 2))

    ends = []
    for arm, items in zip(
        state.arms, state.per_arm([*zip(maps, grades, strict=True)]), strict=True
    ):
        end = state.centre.new_zeros(len(state.centre), count, 1, 1)
        end[:, 0] = 1
        for site, (matrix, grade) in zip(arm[::-1], items[::-1], strict=True):
            ket = torch.einsum("bqp,bipo->bqio", matrix, site)[:, :, None]
            end = add(ket @ end[:, None] @ ket.mH, grade)
            end = end / norms(end)[:, None, None, None]
        ends.append(end)
    ket = torch.einsum("bkim,bidj->bkmdj", ends[0], state.centre)
    half = torch.einsum("bkmdj,bmdn->bkjn", ket, state.centre.conj())
    weights = add(half.flatten(2) @ ends[1].flatten(2).mT, order).real.clamp_min(0)
    return weights / weights.sum(1, keepdim=True)


def smallest_weight(triangles: Sequence[Tensor]) -> Tensor:
    """The largest, over bonds, of the share of the norm that a bond's weakest state holds.

    Each bond is an upper triangular (B, χ, χ). 1/‖R⁻¹‖² stands in for the square of its smallest
    singular value, which it meets if that value lies well below the next.
    """
    stack = torch.stack(list(triangles))
    identity = torch.eye(stack.shape[-1], dtype=stack.dtype, device=stack.device)
    inverse = torch.linalg.solve_triangular(stack, identity.expand_as(stack), upper=True)
    shares = 1 / (squares(inverse).sum((2, 3)) * squares(stack).sum((2, 3)))
    return shares.nan_to_num(0, 0, 0).amax(0)
