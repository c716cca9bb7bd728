"""The truncation of a bond, Eq. (52)."""

from typing import NamedTuple

import torch
from torch import Tensor

from spinqsd_tn.kernels.marks import replaceable
from spinqsd_tn.mps.linalg import heaviest_columns, left_singular, qr, squares


class Split(NamedTuple):
    isometry: Tensor  # (B, rows, bond)
    rest: Tensor  # (B, bond, columns)
    total: Tensor  # (B,), the squared norm before truncation
    kept: Tensor  # (B, bond), the weight of each state of the bond


def split(theta: Tensor, max_bond: int, cutoff: float | None) -> Split:
    """Factor theta (B, rows, columns) ≈ isometry @ rest, with a bond of at most `max_bond`.

    With a cutoff, each trajectory also drops its smallest singular values while their squares sum
    to less than `cutoff` of the total. Columns that a trajectory does not use are zero.
    """
    _, rows, columns = theta.shape
    weights = squares(theta).sum(1)
    total = weights.sum(1)
    if cutoff:
        isometry = _above_cutoff(theta, total * cutoff, max_bond)
    elif columns <= min(rows, max_bond):  # all columns fit the bond
        isometry = qr(theta)[0]
    elif rows <= max_bond:  # all rows do
        identity = torch.eye(rows, dtype=theta.dtype, device=theta.device)
        isometry = identity.expand_as(theta[:, :, :rows])
    else:
        isometry = dominant_columns(theta, weights, max_bond)
    rest = torch.bmm(isometry.mH, theta)
    return Split(isometry, rest, total, squares(rest).sum(2))


def dominant_columns(matrix: Tensor, weights: Tensor, count: int) -> Tensor:
    """An isometry (B, rows, count) onto nearly the leading left singular vectors of a matrix M.

    It is one subspace iteration, QR(M M† Q), where Q spans the columns of M with the largest
    `weights` (their squared norms). That is several times faster than an SVD, never fails, and
    does not wait for the host.
    """
    return qr(subspace_iteration(matrix, weights, count))[0]


@replaceable
def subspace_iteration(matrix: Tensor, weights: Tensor, count: int) -> Tensor:
    """M M† Q, where Q is the isometry of the `count` heaviest columns of M."""
    guess = qr(heaviest_columns(matrix, weights, count))[0]
    return torch.bmm(matrix, torch.bmm(matrix.mH, guess))


def _above_cutoff(theta: Tensor, threshold: Tensor, max_bond: int) -> Tensor:
    vectors, values = left_singular(theta)
    tails = values.square().flip(1).cumsum(1).flip(1)
    kept = tails > threshold[:, None]
    bond = min(max(int(kept.sum(1).max()), 1), max_bond)
    return vectors[:, :, :bond] * kept[:, None, :bond]
