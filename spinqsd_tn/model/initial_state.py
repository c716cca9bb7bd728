"""The system's initial state, as a factor of its density matrix."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from spinqsd_tn.model import checks
from spinqsd_tn.model.thermal_state import ThermalState
from spinqsd_tn.model.tracking import (
    changing_as,
    detached,
    is_tracked,
    leaves_of,
    tensor_of,
    tracked,
)


def purified(state: Any, d: int) -> np.ndarray:
    """The factor (d, r) of ρ = factor @ factor†, from a vector or a density matrix."""
    state = state.before_cooling(d) if isinstance(state, ThermalState) else state
    given = tracked(checks.numbers, state, "state")
    factor = checks.state_factor(detached(state), "state", d, f"H is {d} × {d}")
    if not is_tracked(given):
        return factor
    return changing_as(factor, _changed_factor(tensor_of(given), tensor_of(factor)))


def _changed_factor(state: Tensor, F: Tensor) -> Tensor:
    """F to first order in the state. No factor can follow a change within the kernel of ρ."""
    state = state.to(torch.complex128)
    rho = state if state.numel() > len(F) else torch.outer(state.ravel(), state.ravel().conj())
    rho = (rho + rho.mH) / (2 * rho.trace().real)
    inverse = F / (F.abs() ** 2).sum(0)  # of F†, since its columns are orthogonal
    return rho @ inverse - inverse @ F.mH @ rho @ inverse / 2


def check_rank(state: Any, factor: np.ndarray) -> None:
    """Refuse a tensor that can change ρ where the factor cannot follow."""
    if isinstance(state, ThermalState):
        return
    (d, rank), given = factor.shape, tracked(checks.numbers, state, "state")
    if rank == d or given.shape != (d, d) or not is_tracked(given) or not torch.is_grad_enabled():
        return
    kernel, rho = np.linalg.svd(factor)[0][:, rank:], tensor_of(given).to(torch.complex128)
    generic = np.random.default_rng(0).normal(size=(d, d, 2)) @ [1, 1j]
    within = kernel @ kernel.conj().T @ generic @ kernel @ kernel.conj().T
    sizes = []
    for operator in within, generic:
        value = (rho @ tensor_of(operator)).trace().real
        parts = torch.autograd.grad(value, leaves_of([rho]), retain_graph=True)
        sizes.append(max(float(x.abs().max()) for x in parts))
    if sizes[0] > checks.forgiven(state) * sizes[1]:
        raise ValueError(
            "state has an eigenvalue 0 that its tensor can make negative, so there is no gradient. "
            "Give a vector, or a density matrix with no such eigenvalue."
        )
