"""Linear algebra on batches of matrices. This is the one place where the CPU and CUDA differ.

A `@primitive` has a compiled twin of the same name in `kernels/record/functions.py`.
"""

import math

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from spinqsd_tn.kernels.marks import constant, primitive

_BATCHED_ROWS = 256  # beyond, `geqrf` loops over the batch on CUDA, by PyTorch's source
_BATCHED_SVD = 32  # and `svd` does beyond this size
_BATCHED_COUNT = 16  # for a smaller batch, that loop costs less than a detour


@primitive
def qr(matrix: Tensor) -> tuple[Tensor, Tensor]:
    """The reduced QR decomposition of a batch of tall matrices, which may have any rank."""
    return torch.linalg.qr(matrix) if uses_lapack(matrix) else compact_qr(matrix)


def uses_lapack(matrix: Tensor) -> bool:
    return matrix.device.type == "cpu"


def compact_qr(matrix: Tensor) -> tuple[Tensor, Tensor]:
    """QR through the compact WY form Q = 1 − V T V†. On CUDA, `linalg.qr` loops over the batch."""
    count, rows, columns = matrix.shape
    if rows > _BATCHED_ROWS >= 2 * columns and count >= _BATCHED_COUNT:
        return _blocked_qr(matrix)
    packed, scales = torch.geqrf(matrix)
    identity, below = _patterns(rows, columns, matrix.dtype, matrix.device)
    reflectors = torch.addcmul(identity, packed, below)
    # T V† on the first columns. With τ = `scales`, T = (1 + τ triu(V†V, 1))⁻¹ τ.
    scaled = reflectors.mH * scales[:, :, None]
    weights = torch.linalg.solve_triangular(
        torch.bmm(scaled, reflectors), scaled[:, :, :columns], upper=True, unitriangular=True
    )
    return torch.baddbmm(identity, reflectors, weights, alpha=-1), packed[:, :columns].triu()


@constant
def _patterns(
    rows: int, columns: int, dtype: torch.dtype, device: torch.device
) -> tuple[Tensor, Tensor]:
    """Ones on the diagonal, and ones below it."""
    identity = torch.eye(rows, columns, dtype=dtype, device=device)
    return identity, torch.ones_like(identity).tril(-1)


def _blocked_qr(matrix: Tensor) -> tuple[Tensor, Tensor]:
    """The rows below the top square are first reduced, in blocks, to their triangles. A rotation of
    those rows alone changes no reflector's sign, so the gauge stays LAPACK's.
    """
    count, rows, columns = matrix.shape
    blocks = math.ceil((rows - columns) / _BATCHED_ROWS)
    lower = pad(matrix[:, columns:], (0, 0, 0, (columns - rows) % blocks))
    bases, triangles = compact_qr(lower.reshape(count * blocks, -1, columns))
    reduced = torch.cat([matrix[:, :columns], triangles.reshape(count, -1, columns)], 1)
    q, r = compact_qr(reduced)
    lower = torch.bmm(bases, q[:, columns:].reshape(-1, columns, columns)).view(count, -1, columns)
    return torch.cat([q[:, :columns], lower[:, : rows - columns]], 1), r


def add_scaled(start: Tensor, c: complex | Tensor, x: Tensor) -> Tensor:
    """start + c x. In a CUDA graph a number is a tensor, which `alpha` would wait for."""
    return torch.addcmul(start, x, c) if isinstance(c, Tensor) else torch.add(start, x, alpha=c)


@primitive
def add_products(
    start: Tensor, c: complex | Tensor, first: tuple[Tensor, Tensor], second: tuple[Tensor, Tensor]
) -> Tensor:
    """start + c times the sum of two matrix products."""
    if isinstance(c, Tensor):
        return torch.addcmul(start, torch.bmm(*first).baddbmm_(*second), c)
    return torch.baddbmm(start, *first, alpha=c).baddbmm_(*second, alpha=c)


def squares(tensor: Tensor) -> Tensor:
    """|x|², entry by entry. Several times faster than `abs`, which guards against overflow."""
    return torch.addcmul(tensor.real.square(), tensor.imag, tensor.imag)


def norms(batch: Tensor) -> Tensor:
    """The norm of each entry of a complex batch."""
    return torch.linalg.vector_norm(torch.view_as_real(batch).flatten(1), dim=1)


@primitive
def heaviest_columns(matrix: Tensor, weights: Tensor, count: int) -> Tensor:
    """The `count` columns of largest `weights` (B, columns), the heaviest first."""
    return matrix.gather(2, weights.topk(count).indices[:, None, :].expand(-1, matrix.shape[1], -1))


@primitive
def triangular_inverse(triangles: Tensor) -> Tensor:
    """Of upper triangular matrices (..., n, n)."""
    identity = torch.eye(triangles.shape[-1], dtype=triangles.dtype, device=triangles.device)
    return torch.linalg.solve_triangular(triangles, identity.expand_as(triangles), upper=True)


@primitive
def sum_into(parts: Tensor, rows: Tensor, count: int) -> Tensor:
    """Add parts[:, e] into row rows[e] of zeros (B, count, ...)."""
    return parts.new_zeros(len(parts), count, *parts.shape[2:]).index_add_(1, rows, parts)


@primitive
def sparse_product(
    a: Tensor, b: Tensor, count: int, rows: Tensor, left: Tensor, right: Tensor
) -> Tensor:
    """Row r of the result, (B, count, M, N), sums a[:, :, left[e]] ⊗ b[:, right[e]] over the e
    with rows[e] = r. Compiled, it forms none of those terms.
    """
    return sum_into(a.mT[:, left, :, None] * b[:, right, None], rows, count)


@primitive
def picked(values: Tensor, k: Tensor) -> Tensor:
    """values[b, k[b]], of values (B or 1, n, ...) and whole numbers k (B,) of a real dtype."""
    index = k.long().view(-1, *[1] * (values.ndim - 1)).expand(-1, 1, *values.shape[2:])
    return values.expand(len(k), *values.shape[1:]).gather(1, index)[:, 0]


def left_singular(theta: Tensor) -> tuple[Tensor, Tensor]:
    """U and the singular values. A matrix on which the fast driver fails gets the slower one."""
    theta = theta.nan_to_num(0, 0, 0)  # an overflow is reported later, and must not stop the rest
    large = max(theta.shape[1:]) > _BATCHED_SVD
    if large and len(theta) >= _BATCHED_COUNT and not uses_lapack(theta):
        return _batched_left_singular(theta)
    try:
        vectors, values, _ = torch.linalg.svd(theta, full_matrices=False)
    except torch.linalg.LinAlgError:
        if len(theta) > 1:
            halves = [left_singular(half) for half in theta.chunk(2)]
            return torch.cat([u for u, _ in halves]), torch.cat([s for _, s in halves])
        from scipy.linalg import svd

        u, s, _ = svd(theta[0].numpy(force=True), full_matrices=False, lapack_driver="gesvd")
        vectors, values = (torch.from_numpy(x.copy())[None].to(theta.device) for x in (u, s))
    return vectors, values


def _batched_left_singular(theta: Tensor) -> tuple[Tensor, Tensor]:
    """From a square factor. Where that is still too large for a batched SVD, from its Gram matrix
    in double precision, which resolves weights down to 1e-16 of the total.
    """
    if theta.shape[1] <= theta.shape[2]:
        basis, square = None, qr(theta.mH)[1].mH
    else:
        basis, square = qr(theta)
    if square.shape[1] <= _BATCHED_SVD:
        vectors, values = left_singular(square)
    else:
        double = square.to(torch.complex128)
        gram = double @ double.mH
        shift = squares(double).sum((1, 2))[:, None] * 1e-14 + 1e-100  # keeps clear of exact zeros
        gram.diagonal(0, 1, 2).add_(shift)
        weights, vectors = torch.linalg.eigh(gram)
        values = (weights - shift).flip(1).clamp_min(0).sqrt().to(theta.real.dtype)
        vectors = vectors.flip(2).to(theta.dtype)
    return (vectors if basis is None else torch.bmm(basis, vectors)), values


def identity(size: int, like: Tensor) -> Tensor:
    return _identity(size, like.device, like.dtype)


@constant
def _identity(size: int, device: torch.device, dtype: torch.dtype) -> Tensor:
    return torch.from_numpy(np.eye(size)).to(device, dtype, True)
