"""What is read from a `State`. Lists with one item a site are in chain order."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from spinqsd_tn.kernels.marks import constant, routine
from spinqsd_tn.mps.linalg import norms, squares, sum_into, triangular_inverse
from spinqsd_tn.mps.state import State

_RESCALE_EVERY = 4  # sites; few enough that single precision does not underflow


@routine
def overlap(state: State, bras: Sequence[Tensor], count: int) -> tuple[Tensor, Tensor]:
    """Contract each site with a row vector (count, p). A batch of one state serves all rows.

    Returns what is left on the centre's leg, (count, D), and the logarithm of its omitted scale.
    """
    sizes, ends = [state.log_norm.new_ones(count)], []
    for arm, vectors in zip(state.arms, state.per_arm(bras), strict=True):
        end = state.centre.new_ones(count, 1)
        for k in reversed(range(len(arm))):
            end = _through(arm[k], vectors[k], end)
            if k % _RESCALE_EVERY == 0:
                end, size = _rescaled(end)
                sizes.append(size)
        ends.append(end)
    # ψ[d] = ends[0][i] centre[i, d, j] ends[1][j]
    half = _contract(state.centre.flatten(1, 2), ends[1]).view(count, ends[0].shape[1], -1)
    return (ends[0][:, :, None] * half).sum(1), state.log_norm + torch.stack(sizes).log().sum(0)


@routine
def _through(site: Tensor, bra: Tensor, end: Tensor) -> Tensor:
    """end'[i] = site[i, p, o] bra[p] end[o]."""
    return _contract(site.flatten(2), (bra[:, :, None] * end[:, None]).flatten(1))


@routine
def _rescaled(end: Tensor) -> tuple[Tensor, Tensor]:
    size = norms(end)
    return (end.flatten(1) * (1 / size)[:, None]).view(end.shape), size


def _contract(matrices: Tensor, vectors: Tensor) -> Tensor:
    """Matrices (B or 1, m, n) times vectors (B, n), as (B, m). A lone matrix takes one product."""
    rows = vectors.reshape(len(matrices), -1, vectors.shape[1])
    return torch.bmm(rows, matrices.mT).flatten(0, 1)


def centre_density(state: State, size: int) -> Tensor:
    """The density matrix (B, size, size) of the slowest factor of the centre's leg."""
    rows = state.centre.transpose(1, 2).reshape(len(state.centre), size, -1)
    return rows @ rows.mH


def centre_sums(state: State, operators: Sequence[Tensor], size: int) -> Tensor:
    """The same of Σ_k O_k |Φ⟩⟨Φ|, (B, M, size, size), for M operators (B, M, p, p) on each site."""
    found = []
    centres = state.centre.transpose(1, 3), state.centre
    for arm, own, centre in zip(state.arms, state.per_arm(operators), centres, strict=True):
        if arm:
            end = None
            for site, operator in zip(arm[::-1], own[::-1], strict=True):
                end = _summed(site, operator, end)
            rows = centre.transpose(1, 2).reshape(len(centre), size, -1, centre.shape[3])
            ket = torch.einsum("bdri,bmij->bmdrj", rows, end)
            found.append(torch.einsum("bmdrj,berj->bmde", ket, rows.conj()))
    return sum(found[1:], found[0])


@routine
def _summed(site: Tensor, operator: Tensor, end: Tensor | None) -> Tensor:
    """The sum of the operators from this site outwards, (B, M, χ, χ) on its inner bond."""
    ket = torch.einsum("bmqp,bipo->bmiqo", operator, site)
    if end is not None:
        ket = ket + torch.einsum("biqn,bmno->bmiqo", site, end)
    return torch.einsum("bmiqo,bjqo->bmij", ket, site.conj())


def site_densities(state: State) -> list[Tensor]:
    """Each site's density matrix (B, p, p)."""
    sides = []
    for arm, legs in zip(state.arms, (state.centre, state.centre.transpose(1, 3)), strict=True):
        rows = legs.flatten(2)
        bond, densities = rows @ rows.mH, []
        for site in arm:
            density, bond = _site_density(bond, site)
            densities.append(density)
        sides.append(densities)
    return sides[0][::-1] + sides[1]


@routine
def _site_density(bond: Tensor, site: Tensor) -> tuple[Tensor, Tensor]:
    """The density matrices of a site and of its outer bond, from that of its inner bond.

    They are the two partial traces of bond[i, j] site[i, p, o] site*[j, q, n].
    """
    ket, outer = carried_outwards(bond, site)
    return torch.einsum("bipo,biqo->bpq", ket, site.conj()), outer


def carried_outwards(bond: Tensor, site: Tensor) -> tuple[Tensor, Tensor]:
    """ket[j, p, o] = bond[i, j] site[i, p, o], and the outer bond's density matrix."""
    ket = (bond.mT @ site.flatten(2)).view(site.shape)
    return ket, ket.flatten(1, 2).mT @ site.flatten(1, 2).conj()


Grades = tuple[int, ...]


def graded_weights(
    state: State, maps: Sequence[Tensor], grades: Sequence[Grades], count: int
) -> Tensor:
    """The share of the norm at each total grade, (B, count), after a map (B, p, p) on each site.

    `grades` gives each basis state of a site a whole number. The last share is that of all
    totals from `count` − 1 up.
    """
    ends = []
    for arm, items in zip(
        state.arms, state.per_arm([*zip(maps, grades, strict=True)]), strict=True
    ):
        end = state.centre.new_ones(len(state.centre), 1, 1, 1)
        for site, (matrix, grade) in zip(arm[::-1], items[::-1], strict=True):
            end = _graded(site, matrix, grade, end, count)
        ends.append(end)
    # The weight with totals k and l in the arms is
    # ends[0][k, i, m] centre[i, d, j] centre*[m, d, n] ends[1][l, j, n].
    ket = torch.einsum("bkim,bidj->bkmdj", ends[0], state.centre)
    half = torch.einsum("bkmdj,bmdn->bkjn", ket, state.centre.conj())
    weights = _by_total(half.flatten(2) @ ends[1].flatten(2).mT, range(half.shape[1]), count)
    weights = weights.real.clamp_min(0)
    return weights / weights.sum(1, keepdim=True)


@routine
def _graded(site: Tensor, matrix: Tensor, grades: Grades, end: Tensor, count: int) -> Tensor:
    """The bond's density matrices (B, count, χ, χ) by total grade, one site further in.

    With ket = matrix · site, ket[q, i, o] end[k, o, n] ket*[q, j, n] goes to total k + grades[q].
    """
    ket = torch.einsum("bqp,bipo->bqio", matrix, site)
    half = torch.einsum("bqio,bkon->bqkin", ket, end)
    parts = torch.einsum("bqkin,bqjn->bqkij", half, ket.conj())
    return _rescaled(_by_total(parts, grades, count))[0]


def _by_total(parts: Tensor, grades: Sequence[int], count: int) -> Tensor:
    """Sum parts (B, len(grades), totals, ...) into their new totals, (B, count, ...)."""
    rows = _totals(tuple(grades), parts.shape[2], count, parts.device)
    return sum_into(parts.flatten(1, 2), rows, count)


@constant
def _totals(grades: Grades, before: int, count: int, device: torch.device) -> Tensor:
    totals = np.add.outer(grades, range(before)).clip(max=count - 1).ravel()
    return torch.from_numpy(totals).to(device, non_blocking=True)


def smallest_weight(triangles: Sequence[Tensor]) -> Tensor:
    """The largest, over bonds, of the share of the norm that a bond's weakest state holds.

    Each bond is an upper triangular (B, χ, χ). 1/‖R⁻¹‖² stands in for the square of its smallest
    singular value, which it meets if that value lies well below the next.
    """
    stack = torch.stack(list(triangles))
    shares = 1 / (squares(triangular_inverse(stack)).sum((2, 3)) * squares(stack).sum((2, 3)))
    return shares.nan_to_num(0, 0, 0).amax(0)
