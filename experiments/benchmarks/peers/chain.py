"""A star as a matrix product state and operator in plain arrays, for TeNPy and Renormalizer."""

from collections.abc import Sequence

import numpy as np
from common import Array, Block, Star, centre_tensor, join, opened


def first_state(
    star: Star, left: Sequence[Block], right: Sequence[Block], bond: int
) -> list[Array]:
    """Right-canonical tensors (left, site, right) of the product state, with opened bonds."""

    def arm(sites: Sequence[Block]) -> list[Array]:
        """Isometries (outer, site, inner), from the end of the chain to the system."""
        tensors, outer = [], None
        for site in reversed(sites):
            basis, outer = opened(site if outer is None else join(outer, site), bond)
            tensors.append(basis.reshape(-1, len(site.state), basis.shape[1]))
        return tensors

    before, after = arm(left), arm(right)
    centre = centre_tensor(star, before[-1].shape[2], after[-1].shape[2])
    tensors = [*before, centre, *(tensor.T for tensor in reversed(after))]
    for i in range(len(before), 0, -1):
        isometry, rest = np.linalg.qr(tensors[i].reshape(len(tensors[i]), -1).T)
        tensors[i] = isometry.T.reshape(-1, *tensors[i].shape[1:])
        tensors[i - 1] = tensors[i - 1] @ rest.T
    return tensors


def operator(star: Star, left: Sequence[Block], right: Sequence[Block]) -> list[Array]:
    """Tensors (left, right, out, in) of H.

    The first channel holds no term yet, the last a finished one, and each of the others the
    bath's factor of one L_a. A side carries only the L_a to which it couples.
    """

    def empty(rows: int, columns: int, field: Array) -> Array:
        tensor = np.zeros((rows + 2, columns + 2, *field.shape), complex)
        tensor[0, 0] = tensor[-1, -1] = np.eye(len(field))
        tensor[0, -1] = field
        return tensor

    def bath(site: Block, on_left: bool) -> Array:
        tensor = empty(len(site.couplings), len(site.couplings), site.field)
        for channel, matrix in enumerate(site.couplings.values(), 1):
            tensor[channel, channel] = np.eye(len(matrix))
            tensor[(0, channel) if on_left else (channel, -1)] = matrix
        return tensor

    centre = empty(len(left[0].couplings), len(right[0].couplings), star.hamiltonian)
    centre[1:-1, -1] = [star.operators[a] for a in left[0].couplings]
    centre[0, 1:-1] = [star.operators[a] for a in right[0].couplings]
    tensors = [*(bath(s, True) for s in reversed(left)), centre, *(bath(s, False) for s in right)]
    tensors[0], tensors[-1] = tensors[0][:1], tensors[-1][:, -1:]
    return tensors


def expectations(star: Star, tensors: Sequence[Array]) -> list[float]:
    """The observables, from a right-canonical state's tensors up to the system's."""
    centre = tensors[0]
    for tensor in tensors[1:]:
        rest = np.linalg.qr(centre.reshape(-1, len(tensor)), mode="r")
        centre = np.tensordot(rest, tensor, 1)
    rho = np.tensordot(centre, centre.conj(), ([0, 2], [0, 2]))
    return [np.vdot(observable, rho).real / rho.trace().real for observable in star.observables]
