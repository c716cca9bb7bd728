"""The entanglement entropy of a chain's bonds, from matrix products alone.

Eigenvalues would make a GPU wait, and have no compiled kernel. So −ln ρ = ∫ (e^{−tρ} − e^{−t}) dt/t
is summed by the trapezoid rule in ln t, where t doubles and e^{−tρ} is squared. The error is about
1e-4.
"""

import math

import torch
from torch import Tensor

from spinqsd_tn.kernels.marks import routine
from spinqsd_tn.mps.measure import carried_outwards, first_bond_density
from spinqsd_tn.mps.state import State

_FIRST = 2.0**-5  # the first t, at which the series of e^{−tρ} to second order errs by t³/6 = 5e-6
_DOUBLINGS = 20  # so the last t is 2¹⁵, which resolves weights down to about 3e-5
# Σ e^{−t} with the same series, so that a pure state has no entropy.
_OF_A_PURE_STATE = sum((1 - _FIRST + _FIRST**2 / 2) ** 2**k for k in range(_DOUBLINGS + 1))


def largest_entropy(state: State) -> Tensor:
    """The largest −tr ρ ln ρ over the bonds, (B,). The state is normalised."""
    by_size: dict[int, list[Tensor]] = {}
    for side, arm in enumerate(state.arms):
        bond = first_bond_density(state, side)
        for site in arm:
            by_size.setdefault(site.shape[1], []).append(bond)
            bond = _outer_density(bond, site)
    entropies = [_largest(torch.stack(bonds, 1)) for bonds in by_size.values()]
    return torch.stack([torch.zeros_like(state.log_norm), *entropies]).amax(0)


@routine
def _outer_density(bond: Tensor, site: Tensor) -> Tensor:
    return carried_outwards(bond, site)[1]


@routine
def _largest(rho: Tensor) -> Tensor:
    """Of density matrices (B, n, χ, χ)."""
    # e^{−tρ} − 1, which needs no identity and loses no digits. The sum over t < `_FIRST` is linear.
    decay = (rho @ rho) * (_FIRST**2 / 2) - rho * _FIRST
    total = decay - rho * _FIRST
    for _ in range(_DOUBLINGS):
        decay, total = _doubled(decay, total)
    traces = (rho.conj() * total).real.sum((2, 3)) + (_DOUBLINGS + 1 + _FIRST - _OF_A_PURE_STATE)
    return traces.amax(1) * math.log(2)


@routine
def _doubled(decay: Tensor, total: Tensor) -> tuple[Tensor, Tensor]:
    decay = torch.add(decay @ decay, decay, alpha=2)
    return decay, total + decay
