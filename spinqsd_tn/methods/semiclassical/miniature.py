"""A bath like the real one, with the same core but so few other spins that `Exact` solves it.

Fewer and stronger spins are less classical, so the method errs more on it than on the real bath.
"""

import heapq
import math

import numpy as np

from spinqsd_tn.methods.semiclassical.core import Core, strengths
from spinqsd_tn.model.bath import SpinBath
from spinqsd_tn.model.bilinear import Pairs

# A set's strength counts with this power of its size. Sets of one strength would make equal spins,
# which conserve their total spin, and sets of one size would make the strongest far stronger.
_BY_SIZE = 3


def miniature(core: Core, states: float) -> SpinBath:
    """The core's spins in their order, and then others with about so many states in all.

    Each of those stands for a set of similar spins, and has the variance of their summed coupling.
    """
    problem, bath = core.problem, core.problem.model.bath
    sets, strength = [[k] for k in core.quantum] + _sets(core, states), strengths(problem)
    spins = np.array([x[len(x) // 2] for x in sets], int)
    totals, own = np.array([strength[x].sum() for x in sets]), strength[spins]
    gains = np.sqrt(np.divide(totals, own, out=np.ones(len(sets)), where=own > 0))
    gains = np.where(problem.model.driving_fields, 1, gains[:, None])
    small = bath.changed(pairs=None).derived(spins, bath.coupling[spins] * gains[..., None])
    return small.changed(pairs=bath.pairs and (_between(sets, bath.pairs, bath) or None))


def _sets(core: Core, states: float) -> list[list[int]]:
    """Neighbours in strength are joined, if they couple through the same operators."""
    bath, strength = core.problem.model.bath, strengths(core.problem)
    levels = np.log(bath.two_j + 1.0)
    used = np.asarray(bath.coupling.any(2))[core.classical]
    kinds = np.unique(used, axis=0, return_inverse=True)[1].ravel()
    if kinds.max() + 1 > math.log2(states):
        kinds = 0 * kinds
    sets = [core.classical[kinds == kind].tolist() for kind in range(kinds.max() + 1)]

    def urgency(x: list[int]) -> tuple[float, list[int]]:
        return -strength[x].sum() * (len(x) - 1) ** _BY_SIZE, x

    # The heaviest set is halved, for as long as there is room.
    heap = sorted(map(urgency, sets))
    while len(x := heap[0][1]) > 1:
        halves = x[: len(x) // 2], x[len(x) // 2 :]
        after = [*halves, *(y for _, y in heap[1:])]
        if sum(levels[y[len(y) // 2]] for y in after) > math.log(states) + 1e-9:
            break
        heapq.heapreplace(heap, urgency(halves[0]))
        heapq.heappush(heap, urgency(halves[1]))
    return [x for _, x in heap]


def _between(sets: list[list[int]], pairs: Pairs, bath: SpinBath) -> Pairs:
    """For two sets, their strongest pair, scaled so that a spin's pairs keep their mean square."""
    of_spin, sizes = np.zeros(len(bath), int), np.array([len(x) for x in sets])
    of_spin[np.concatenate(sets)] = np.repeat(np.arange(len(sets)), sizes)
    ends, squares = of_spin[pairs.spins], (pairs.tensors**2).sum((1, 2, 3))
    order = np.argsort(-squares, kind="stable")
    order = order[ends[order, 0] != ends[order, 1]]
    keys = np.sort(ends[order]) @ [len(sets), 1]
    _, first, which = np.unique(keys, return_index=True, return_inverse=True)
    strongest = order[first]
    fewer = sizes[ends[strongest]].min(1)
    shared = np.bincount(which, squares[order]) / fewer
    gains = np.sqrt(shared / squares[strongest])
    return Pairs(ends[strongest], pairs.tensors[strongest] * gains[:, None, None, None])
