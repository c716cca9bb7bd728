"""The dense matrices of small sectors, cut into blocks of equal Jz where that is conserved."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from spinqsd_tn.methods.exact.hamiltonian import Band, real_if_it_is
from spinqsd_tn.methods.exact.sectors import WORTH_CUTTING, Sector, Sectors

_UNOCCUPIED = 1e-20  # the weight of a block that round-off hides


class Blocks(NamedTuple):
    """A stack of b blocks, each with w states of the bath for each level of the system.

    A level that has fewer is filled up with states that are empty and coupled to nothing.
    """

    generator: np.ndarray  # (b, d w, d w): H − iκ/2, without the rate that all levels share
    state: np.ndarray  # (b, d w, d w): the share of the initial state
    paired: np.ndarray  # (b, d, d): whether two levels have the same states of the bath
    readings: np.ndarray  # (b, n, d w, d w): as `Sectors.read_matrices`


def blocks_of(sectors: Sectors, charges: np.ndarray | None, with_spins: bool) -> Iterator[Blocks]:
    d = sectors.problem.model.dimension
    for sector in sectors:
        size = d * math.prod(n + 1 for n in sector.two_j)
        if charges is not None and size > WORTH_CUTTING:
            yield from _of_equal_jz(sectors, sector, charges, with_spins)
            continue
        readings = sectors.read_matrices(sector.two_j, with_spins)
        H, state = sectors.H.matrix(sector.two_j), sectors.initial_state(sector)
        yield Blocks(H[None], state[None], np.ones((1, d, d), bool), readings[None])


def _of_equal_jz(
    sectors: Sectors, sector: Sector, charges: np.ndarray, with_spins: bool
) -> Iterator[Blocks]:
    """A stack for each width of block. Blocks that the state does not occupy are left out."""
    H, two_j, state, d = sectors.H, sector.two_j, sectors.problem.state, len(charges)
    rho, populations = sector.weight * state @ state.conj().T, sectors.populations(two_j)
    levels = np.indices([n + 1 for n in two_j]).reshape(len(two_j), -1)
    total = levels.sum(0)
    counts = np.bincount(total)
    place = np.empty_like(total)  # of each state of the bath, among those of its total Jz
    starts = np.repeat(counts.cumsum() - counts, counts)
    place[np.argsort(total, kind="stable")] = np.arange(len(total)) - starts
    block = total + (charges.max() - charges)[:, None]  # of each state (d, D)
    weights = np.bincount(block.ravel(), np.outer(rho.diagonal().real, populations).ravel())
    widths = np.zeros(len(weights), int)
    np.maximum.at(widths, block.ravel(), np.tile(counts[total], d))
    widths = _rounded(widths) * (weights > _UNOCCUPIED)
    if not widths.any():
        return

    def filled(*bands: Band) -> np.ndarray:
        operators = [real_if_it_is(band.operator) for band in bands]
        shape = len(widths), d, widths.max(), d, widths.max()
        matrix = np.zeros(shape, np.result_type(*operators))
        for operator, (_, profile, shift) in zip(operators, bands, strict=True):
            s, r = np.nonzero(operator)
            entry, b = np.nonzero((profile != 0) & (widths[block[s]] > 0))
            s, r = s[entry], r[entry]
            inside = block[s, b] == block[r, b + shift]  # the rest has no mean in such a state
            s, r, b = s[inside], r[inside], b[inside]
            matrix[block[s, b], s, place[b], r, place[b + shift]] += operator[s, r] * profile[b]
        return matrix

    matrices = [
        filled(Band(H.system, np.ones(len(total)), 0), *H.bands(range(len(two_j)), two_j)),
        filled(Band(rho, populations, 0)),
    ]
    matrices += [filled(*bands) for bands in sectors.read_bands(two_j, with_spins)]
    for width in np.unique(widths[widths > 0]):
        chosen, n = np.flatnonzero(widths == width), d * width
        generator, state, *read = (
            x[chosen, :, :width, :, :width].reshape(-1, n, n) for x in matrices
        )
        readings = np.reshape(read, (-1, len(chosen), n, n)).swapaxes(0, 1)
        paired = np.broadcast_to(charges[:, None] == charges, (len(chosen), d, d))
        yield Blocks(generator, state, paired, readings)


def _rounded(widths: np.ndarray) -> np.ndarray:
    """Up to four binary digits, so that more blocks share a size."""
    unit = 2 ** (np.frexp(widths)[1] - 4).clip(0)
    return -(-widths // unit) * unit
