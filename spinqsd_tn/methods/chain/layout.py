"""The order of the spins along the chain, their grouping into sites, and the system's place."""

import math
from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from spinqsd_tn.model.problem import Problem


@dataclass(frozen=True, eq=False)
class Layout:
    sites: list[list[int]]  # in chain order, the user's indices of each site's spins
    left: int  # the number of sites to the left of the system
    sizes: list[int]  # each site's dimension

    @property
    def arms(self) -> tuple[list[int], list[int]]:
        """The `sizes` on each side of the system, from the system outwards."""
        return self.sizes[: self.left][::-1], self.sizes[self.left :]


class Room(NamedTuple):
    """The most that a site may hold."""

    site: float = math.inf  # its dimension
    end: float = math.inf  # that of an arm's last site, which has no outer bond to multiply it by
    spins: float = math.inf


@lru_cache(4)
def arrange(problem: Problem, purified: bool, room: Room) -> Layout:
    """Lay out the spins, with their ancillas if `purified`, as many to a site as fit."""
    levels = (problem.model.bath.two_j + 1) ** (1 + purified)
    left, right = (_grouped(arm, levels.tolist(), room) for arm in _arms(problem))
    sites = left[::-1] + right
    return Layout(sites, len(left), [math.prod(levels[spins].tolist()) for spins in sites])


def _arms(problem: Problem) -> tuple[np.ndarray, np.ndarray]:
    """The spins on each side of the system, from the system outwards."""
    bath, coupling, spread = (
        problem.model.bath,
        problem.channels[1],
        np.ptp(problem.spectra, axis=1),
    )
    parts = (coupling**2).sum(2) * spread**2 * (bath.j * (bath.j + 1))[:, None]
    strength = parts.sum(1)
    by_strength = np.argsort(-strength, kind="stable")
    if len(bath) < 2:
        return by_strength[:0], by_strength

    # Spins that share no channel with the strongest one, as another electron's nuclei, go apart.
    apart = (parts[by_strength] @ (parts[by_strength[0]] > 0) == 0) & (strength[by_strength] > 0)
    if apart.any():
        return by_strength[~apart], by_strength[apart]

    larmor = np.linalg.norm(bath.field, axis=1)
    if np.ptp(larmor) * problem.duration < 1:
        return by_strength[1::2], by_strength[::2]
    # Spins of like frequency are entangled with each other, so they become neighbours. Where
    # the system sits among them matters little; the slow ones are the more entangled.
    by_frequency, cut = np.argsort(larmor, kind="stable"), len(bath) // 3
    return by_frequency[:cut][::-1], by_frequency[cut:]


def _grouped(spins: np.ndarray, levels: list[int], room: Room) -> list[list[int]]:
    groups: list[list[int]] = []
    size = 0
    for spin in spins[::-1].tolist():
        most = room.end if len(groups) == 1 else room.site
        if groups and len(groups[-1]) < room.spins and size * levels[spin] <= most:
            groups[-1].append(spin)
            size *= levels[spin]
        else:
            groups.append([spin])
            size = levels[spin]
    return groups[::-1]
