"""The pairs of a sector, gathered into dense operators on the system and two runs of spins."""

import itertools
from collections.abc import Iterator

import numpy as np

from spinqsd_tn.methods.exact.sectors import Sector, dimension
from spinqsd_tn.model.bilinear import Bilinear
from spinqsd_tn.model.problem import Problem

_LARGEST = 128  # the dimension up to which a run takes more spins


def links(problem: Problem, sector: Sector) -> Iterator[tuple[tuple[int, ...], np.ndarray, float]]:
    """The numbers of levels before the first run, in it, between the two and in the second; the
    operator, less a constant; and its norm.
    """
    levels = sector.two_j + 1
    for first, second, terms in _gathered(problem, sector):
        spins = [*first, *second]
        H = terms.among(spins).matrix(sector.two_j[spins].tolist())
        low, high = np.linalg.eigvalsh(H)[[0, -1]]
        parts = np.split(levels, [first.start, first.stop, second.start, second.stop])[:4]
        shape = tuple(int(x.prod()) for x in parts)
        yield shape, H - (low + high) / 2 * np.eye(len(H)), float(high - low) / 2


def link_sizes(problem: Problem, sector: Sector) -> np.ndarray:
    """The dimension of each operator. Where no memory holds the sector, there are none."""
    if sector.dimension > 2.0**40:
        return np.zeros(0)
    sizes = [dimension(sector.two_j[[*a, *b]] + 1) for a, b, _ in _gathered(problem, sector)]
    return problem.model.dimension * np.array(sizes)


def _gathered(problem: Problem, sector: Sector) -> Iterator[tuple[range, range, Bilinear]]:
    if not problem.model.bath.pairs:
        return
    terms, levels, edges = problem.bilinear.among(sector.spins), sector.two_j + 1, [0]
    terms = terms.only(terms.is_pair)
    for k in range(1, len(levels)):
        large = problem.model.dimension * levels[edges[-1] : k + 1].prod() ** 2 > _LARGEST
        edges += [k] * bool(large or (k == len(levels) - 1 and len(edges) == 1))
    runs = [range(*ends) for ends in itertools.pairwise([*edges, len(levels)])]
    first, second = (np.searchsorted(edges, terms.spins, "right") - 1).T
    # A pair within one run goes with that run and its neighbour.
    first = np.minimum(first, len(runs) - 2)
    second = np.maximum(second, first + 1)
    for a, b in np.unique([first, second], axis=1).T:
        yield runs[a], runs[b], terms.only((first == a) & (second == b))
