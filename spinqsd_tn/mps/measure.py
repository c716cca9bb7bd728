"""What is read from a `State`. Lists with one item a site are in chain order.

In contractions, r is the trajectory, p and q are states of a site, d, e and x those of the centre,
a is an operator, k a grade, and the other letters are states of bonds.
"""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from spinqsd_tn.kernels.einsum import contract, sum_of
from spinqsd_tn.kernels.marks import constant, routine
from spinqsd_tn.mps.linalg import norms, squares, sum_into, triangular_inverse
from spinqsd_tn.mps.state import State

_RESCALE_EVERY = 4  # sites; few enough that single precision does not underflow


@routine
def overlap(state: State, bras: Sequence[Tensor], count: int) -> tuple[Tensor, Tensor]:
    """Contract each site with a row vector (count, p). A batch of one state serves all rows.

    Returns what is left on the centre's leg, (count, D), and the logarithm of its omitted scale.
    That is ψ of Eq. (54), if the vectors are the bras of the labels.
    """
    sizes, ends = [state.log_norm.new_ones(count)], []
    for arm, vectors in zip(state.arms, state.per_arm(bras), strict=True):
        end = state.centre.new_ones(count, 1)
        for k in reversed(range(len(arm))):
            end = _project_site(arm[k], vectors[k], end)
            if k % _RESCALE_EVERY == 0:
                end, size = _rescaled(end)
                sizes.append(size)
        ends.append(end)
    psi = contract("ri,ridj,rj->rd", ends[0], state.centre, ends[1])
    return psi.contiguous(), state.log_norm + torch.stack(sizes).log().sum(0)


@routine
def _project_site(site: Tensor, bra: Tensor, end: Tensor) -> Tensor:
    return contract("ripo,rp,ro->ri", site, bra, end)


@routine
def _rescaled(end: Tensor) -> tuple[Tensor, Tensor]:
    size = norms(end)
    return (end.flatten(1) * (1 / size)[:, None]).reshape(end.shape), size


def centre_density(state: State, size: int) -> Tensor:
    """tr_E |Φ⟩⟨Φ| of Eq. (24), (B, size, size), on the slowest factor of the centre's leg."""
    rows = state.centre.transpose(1, 2).reshape(state.centre.shape[0], size, -1)
    return rows @ rows.mH


def centre_sums(state: State, operators: Sequence[Tensor], size: int) -> Tensor:
    """tr_E Σ_sites O |Φ⟩⟨Φ|, (B, M, size, size), for M operators (B, M, p, p) on each site.

    Eq. (40) needs it.
    """
    sums = []
    for side, on_arm in enumerate(state.per_arm(operators)):
        end = None
        for site, operator in zip(state.arms[side][::-1], on_arm[::-1], strict=True):
            end = _summed(site, operator, end)
        if end is not None:
            ket = state.facing(side).unflatten(2, (size, -1))
            sums.append(contract("rmdxi,raij,rmexj->rade", ket, end, ket.conj()))
    return sum(sums[1:], sums[0])


@routine
def _summed(site: Tensor, operator: Tensor, end: Tensor | None) -> Tensor:
    """The sum of the operators from this site outwards, (B, M, χ, χ) on its inner bond."""
    terms = [("raqp,ripo->raiqo", operator, site)]
    if end is not None:
        terms.append(("rano,riqn->raiqo", end, site))
    return contract("raiqo,rjqo->raij", sum_of(*terms), site.conj())


def site_densities(state: State) -> list[Tensor]:
    """Each site's density matrix (B, p, p)."""
    densities: tuple[list[Tensor], list[Tensor]] = [], []
    for side, arm in enumerate(state.arms):
        bond = first_bond_density(state, side)
        for site in arm:
            density, bond = _site_density(bond, site)
            densities[side].append(density)
    return densities[0][::-1] + densities[1]


def first_bond_density(state: State, side: int) -> Tensor:
    """The density matrix (B, χ, χ) of the bond between the centre and an arm."""
    rows = state.facing(1 - side).flatten(2)
    return rows @ rows.mH


def invariants(state: State) -> list[Tensor]:
    """Numbers that depend on every site, but not on the bases of the bonds."""
    return [centre_density(state, state.centre.shape[2]), *site_densities(state), state.log_norm]


@routine
def _site_density(bond: Tensor, site: Tensor) -> tuple[Tensor, Tensor]:
    """The density matrices of a site and of its outer bond, from that of its inner bond."""
    ket, outer = carried_outwards(bond, site)
    return contract("rjpo,rjqo->rpq", ket, site.conj()), outer


def carried_outwards(bond: Tensor, site: Tensor) -> tuple[Tensor, Tensor]:
    """The site joined with its inner bond's density matrix, and the outer bond's."""
    ket = contract("rij,ripo->rjpo", bond, site)
    return ket, contract("rjpo,rjpn->ron", ket, site.conj())


Grades = tuple[int, ...]


def graded_weights(
    state: State, maps: Sequence[Tensor], grades: Sequence[Grades], count: int
) -> Tensor:
    """The share of the norm at each total grade, (B, count), after a map (B, p, p) on each site.

    `grades` gives each basis state of a site a whole number. The last share is that of all
    totals from `count` − 1 up. With the levels k as grades, these sum the weights of Eq. (6).
    """
    ends, per_site = [], [*zip(maps, grades, strict=True)]
    for arm, items in zip(state.arms, state.per_arm(per_site), strict=True):
        end = state.centre.new_ones(state.centre.shape[0], 1, 1, 1)
        for site, (matrix, grade) in zip(arm[::-1], items[::-1], strict=True):
            end = _graded(site, matrix, grade, end, count)
        ends.append(end)
    half = contract("rkim,ridj,rmdn->rkjn", ends[0], state.centre, state.centre.conj())
    weights = _by_total(contract("rkjn,rljn->rkl", half, ends[1]), range(half.shape[1]), count)
    weights = weights.real.clamp_min(0)
    return weights / weights.sum(1, keepdim=True)


@routine
def _graded(site: Tensor, matrix: Tensor, grades: Grades, end: Tensor, count: int) -> Tensor:
    """The bond's density matrices (B, count, χ, χ) by total grade, one site further in.

    The site's state q takes the total k to k + grades[q].
    """
    ket = contract("rqp,ripo->rqio", matrix, site)
    parts = contract("rqio,rkon,rqjn->rqkij", ket, end, ket.conj())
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
