"""How the bath's initial state changes with its numbers, Eq. (66) of the theory.

To first order, a change of a state ρ is Wρ + ρW − 2⟨W⟩ρ with a Hermitian W. So a vector or a
root of ρ changes by W − ⟨W⟩. For a spin in ρ ∝ exp(h e·J), W = w·J, and w is its *tilt*.
"""

import numpy as np
import torch
from torch import Tensor

from spinqsd_tn.model.tracking import changing_as, detached, tensor_of
from spinqsd_tn.spin.thermal import moments

_DEGENERATE = 1e-12  # a gap over the largest energy, as in `gibbs`


def tilt_by_field(
    field: np.ndarray, beta: np.ndarray, exponent: np.ndarray, axis: np.ndarray
) -> np.ndarray:
    """Of spins at inverse temperatures β in their fields, where h e = −β b."""
    cold, size = np.isinf(beta), np.linalg.norm(detached(field), axis=1)
    finite = torch.where(torch.tensor(cold), 1, tensor_of(beta))
    # A cold spin only turns with its field. In no field, it is up by convention.
    across = np.where(cold, _ratio(1.0, size, 0.0), _ratio(np.tanh(exponent / 2), exponent, 0.5))
    return _tilt(-finite[:, None] * tensor_of(field), axis, np.where(cold, 0, 0.5), across)


def tilt_by_polarization(
    polarization: np.ndarray, two_j: np.ndarray, exponent: np.ndarray, axis: np.ndarray
) -> np.ndarray:
    if np.isinf(exponent).any():
        raise ValueError(
            "polarization requires a gradient, but has none at a length of 1. Shorten it, or give "
            "a pure state by beta and field."
        )
    _, along, across = moments(exponent, two_j)
    return _tilt(tensor_of(polarization), axis, two_j / (4 * along), two_j / (4 * across))


def gibbs_change(H: Tensor, beta: np.ndarray) -> Tensor:
    """W − ⟨W⟩ (n, D, D) for the states ∝ exp(−βH) of n Hamiltonians. It is 0, but has a gradient.

    Ground states that are degenerate stay evenly mixed.
    """
    energies, basis = torch.linalg.eigh(H.detach())
    levels, beta = energies.numpy(), beta[:, None, None]
    gaps = abs(levels[:, :, None] - levels[:, None])
    gaps[gaps <= _DEGENERATE * abs(levels).max(1)[:, None, None]] = 0
    tanh = np.tanh(np.where(gaps > 0, beta, 0) * gaps / 2)
    factors = tensor_of(_ratio(tanh, gaps, np.where(np.isinf(beta), 0, beta / 2)))
    W = -factors * (basis.mH @ (H - H.detach()) @ basis)
    weights = tensor_of(np.exp(-np.where(gaps[:, 0] > 0, beta[:, 0], 0) * gaps[:, 0]))
    mean = (W.diagonal(0, 1, 2) * weights).sum(1) / weights.sum(1)
    return basis @ W @ basis.mH - mean[:, None, None] * torch.eye(H.shape[1])


def _tilt(vector: Tensor, axis: np.ndarray, along: np.ndarray, across: np.ndarray) -> np.ndarray:
    """From the change of a vector, and the factors of its parts along the axis and across it."""
    e, along_, across_ = map(tensor_of, (axis, along[:, None], across[:, None]))
    parallel = (vector * e).sum(1, keepdim=True) * e
    return changing_as(np.zeros(axis.shape), along_ * parallel + across_ * (vector - parallel))


def _ratio(top: np.ndarray | float, bottom: np.ndarray, at_zero: np.ndarray | float) -> np.ndarray:
    return np.where(bottom > 0, top / np.where(bottom > 0, bottom, 1), at_zero)
