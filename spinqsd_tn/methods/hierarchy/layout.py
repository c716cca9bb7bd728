"""The order of the spins along the chain, their grouping into sites, and the system's place."""

import math
from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from spinqsd_tn.methods.hierarchy.cap import kept_states
from spinqsd_tn.model.problem import Problem

_LARGEST_SITE = 1024  # states, whose gates and operators are dense matrices


@dataclass(frozen=True, eq=False)
class Layout:
    problem: Problem  # with the bath that the chain holds
    sites: list[list[int]]  # in chain order, the user's indices of each site's spins
    left: int  # the number of sites to the left of the system
    sizes: list[int]  # each site's dimension
    purified: bool  # whether each spin has an ancilla on its site
    shared: bool  # whether one chain serves all trajectories
    highest: list[int]  # for each spin, 2j. Under a cap, the states that it keeps less one
    max_level: int | None  # the cap, if the chain is held in the spins' own frames
    complete_bond: int  # a `max_bond` at which nothing is truncated, or a huge number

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
def arrange(
    problem: Problem,
    integrator: str | None,
    spins_per_site: int | None,
    purified: bool = False,
    shared: bool = False,
    max_level: int | None = None,
) -> Layout:
    """Lay out the spins, by default as many to a site as is fastest."""
    # Larger sites mean fewer calls and fewer truncations, but more arithmetic. In compiled steps,
    # 4 states were the fastest from bond 8 to 32, and no less accurate.
    room = Room(spins=spins_per_site) if spins_per_site else Room(site=4, end=8)
    bath = problem.model.bath
    highest = bath.two_j if max_level is None else kept_states(problem, max_level, purified) - 1
    levels = ((highest + 1) ** (1 + (purified and max_level is None))).tolist()
    # A spin that a cap may shorten has its own site, so that two caps truncate the same bonds.
    bulks = (
        levels if max_level is None else np.where(bath.two_j > 2, _LARGEST_SITE, levels).tolist()
    )
    left, right = (_grouped(arm, bulks, room) for arm in _arms(problem))
    sites = left[::-1] + right
    sizes = [math.prod(levels[spin] for spin in spins) for spins in sites]
    if (spins_per_site or 1) > 1 and max(sizes, default=0) > _LARGEST_SITE:
        raise ValueError(
            f"spins_per_site={spins_per_site} gives sites of over {_LARGEST_SITE} states. Lower it."
        )
    complete = _complete_bond(sizes, len(left), problem.state.size, travels=integrator == "tebd")
    return Layout(
        problem, sites, len(left), sizes, purified, shared, highest.tolist(), max_level, complete
    )


def _complete_bond(sizes: list[int], place: int, system: int, travels: bool) -> int:
    """The largest rank at any cut, with the system's leg at its `place` or, if it `travels`, on
    either side. In logarithms, since the dimensions overflow.
    """
    before = np.cumsum([0, *map(math.log, sizes)])
    after, cuts, leg = before[-1] - before, np.arange(len(before)), math.log(system)
    on_the_left = np.minimum(before + leg, after) * ((cuts >= place) | travels)
    on_the_right = np.minimum(before, after + leg) * ((cuts <= place) | travels)
    return round(math.exp(min(np.max([on_the_left, on_the_right]), 40)))


def _arms(problem: Problem) -> tuple[np.ndarray, np.ndarray]:
    """The spins on each side of the system, from the system outwards."""
    bath, coupling, spread = (
        problem.model.bath,
        problem.channels[1],
        np.ptp(problem.spectra, axis=1),
    )
    parts = (coupling**2).sum(2) * spread**2 * 3 * bath.spread[:, None]
    strength = parts.sum(1)
    by_strength = np.argsort(-strength, kind="stable")
    if len(bath) < 2:
        return by_strength[:0], by_strength

    # Spins that share no channel with the strongest one, as another electron's nuclei, go apart.
    apart = (parts[by_strength] @ (parts[by_strength[0]] > 0) == 0) & (strength[by_strength] > 0)
    if apart.any():
        return by_strength[~apart], by_strength[apart]

    larmor = bath._larmor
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
