"""Batched SU(2) in closed form.

A rotation [[a, −b*], [b, a*]] is held as its first column (a, b), in a last axis of length 2.
That column is also the spinor of the coherent state to which the rotation takes "up".
"""

import math

import torch
from torch import Tensor

from spinqsd_tn.kernels.marks import routine
from spinqsd_tn.spin.operators import MAX_J


@routine
def turn(angle: Tensor) -> Tensor:
    """The rotation exp(−i angle·σ/2) for real vectors `angle` (..., 3)."""
    x, y, z = angle.unbind(-1)
    size = (x * x + y * y + z * z).sqrt().clamp_min(1e-30)
    sine = (size / 2).sin() / -size
    parts = torch.stack([(size / 2).cos(), sine * z, -sine * y, sine * x], -1)
    return torch.view_as_complex(parts.unflatten(-1, (2, 2)))


@routine
def rotate(rotation: Tensor, spinor: Tensor) -> Tensor:
    """Apply a rotation to a spinor; equally, the product of two rotations."""
    a, b = rotation.unbind(-1)
    up, down = spinor.unbind(-1)
    return torch.stack([a * up - b.conj() * down, b * up + a.conj() * down], -1)


def inverse(rotation: Tensor) -> Tensor:
    a, b = rotation.unbind(-1)
    return torch.stack([a.conj(), -b], -1)


def unit(spinors: Tensor) -> Tensor:
    """Spinors freed of the drift in their norm, which N spins would multiply."""
    parts = torch.view_as_real(spinors)
    return torch.view_as_complex(parts * parts.square().sum((-2, -1), keepdim=True).rsqrt())


def direction(spinor: Tensor) -> Tensor:
    """The unit vector (..., 3) along which a unit spinor points."""
    a, b = spinor.unbind(-1)
    flat = 2 * a.conj() * b
    return torch.stack([flat.real, flat.imag, (a * a.conj() - b * b.conj()).real], -1)


@routine
def orthogonal(rotation: Tensor) -> Tensor:
    """The matrix S (..., 3, 3) with R† J R = S J. Its columns are the rotated x, y and z axes."""
    a, b = rotation.unbind(-1)
    a2, b2 = a * a, b * b
    plus = torch.stack([a2 - b2, 1j * (a2 + b2), -2 * a * b], -1)  # S (x̂ + iŷ)
    return torch.stack([plus.real, plus.imag, direction(rotation)], -1)


@routine
def coherent(spinor: Tensor, two_j: int) -> Tensor:
    """The amplitudes (..., 2j + 1) of the spin-j coherent state that a spinor labels."""
    if two_j == 1:
        return spinor
    a, b = spinor.unbind(-1)
    if two_j > 2 * MAX_J:  # in logarithms, since the binomial coefficients overflow
        down = torch.arange(two_j + 1, device=spinor.device, dtype=torch.float64)
        up, a, b = two_j - down, a[..., None], b[..., None]
        binomial = math.lgamma(two_j + 1) - (up + 1).lgamma() - (down + 1).lgamma()
        sizes = (binomial / 2 + up.xlogy(a.abs()) + down.xlogy(b.abs())).exp()
        return torch.polar(sizes, up * a.angle() + down * b.angle()).to(spinor.dtype)
    ups, downs = [torch.ones_like(a)], [torch.ones_like(b)]
    for _ in range(two_j):
        ups.append(ups[-1] * a)
        downs.append(downs[-1] * b)
    levels = range(two_j + 1)
    return torch.stack(
        [math.sqrt(math.comb(two_j, k)) * ups[two_j - k] * downs[k] for k in levels], -1
    )


def as_matrix(rotation: Tensor) -> Tensor:
    """The matrix (..., 2, 2) of a rotation."""
    a, b = rotation.unbind(-1)
    return torch.stack([a, -b.conj(), b, a.conj()], -1).unflatten(-1, (2, 2))


def wigner(rotation: Tensor, two_j: int) -> Tensor:
    """The spin-j matrix (..., 2j + 1, 2j + 1) of a rotation."""
    return representation(as_matrix(rotation), two_j)


@routine
def representation(half: Tensor, two_j: int) -> Tensor:
    """How any matrix (..., 2, 2) acts on a spin j, seen as 2j symmetrised spins ½.

    One spin ½ is added at a time, which is stable at large j where the explicit sum cancels.
    """
    matrix = half
    for n in range(2, two_j + 1):
        levels = torch.arange(n + 1, device=half.device)
        down = (levels.to(half.real.dtype) / n).sqrt()
        weights = down.flip(0), down  # each vanishes where its level does not exist
        sources = levels.clamp_max(n - 1), (levels - 1).clamp_min(0)
        first, *others = (
            half[..., row, col, None, None]
            * torch.outer(weights[row], weights[col])
            * matrix[..., sources[row][:, None], sources[col]]
            for row in (0, 1)
            for col in (0, 1)
        )
        matrix = sum(others, first)
    return matrix
