"""The entanglement entropy of a chain's bonds, from matrix products alone.

Eigenvalues would make a GPU wait, and have no compiled kernel. So −ln ρ = ∫ (e^{−tρ} − e^{−t}) dt/t
is summed by the trapezoid rule in ln t, where t doubles and e^{−tρ} is squared. The error is about
1e-4.
"""

import math

import torch
from torch import Tensor

from spinqsd_tn.kernels.marks import routine
from spinqsd_tn.mps.measure import carried_outwards
from spinqsd_tn.mps.state import State

_FIRST, _DOUBLINGS = 2.0**-5, 20
_OF_A_PURE_STATE = sum((1 - _FIRST + _FIRST**2 / 2) ** 2**k for k in range(_DOUBLINGS + 1))


def largest_entropy(state: State) -> Tensor:
    """The largest −tr ρ ln ρ over the bonds, (B,). The state is normalised."""
    by_size: dict[int, list[Tensor]] = {}
    for arm, legs in zip(state.arms, (state.centre, state.centre.transpose(1, 3)), strict=True):
        rows = legs.flatten(2)
        bond = rows @ rows.mH
        for site in arm:
            by_size.setdefault(site.shape[1], []).append(bond)
            bond = _outer_density(bond, site)
    found = [_largest(torch.stack(bonds, 1)) for bonds in by_size.values()]
    return torch.stack([torch.zeros_like(state.log_norm), *found]).amax(0)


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
