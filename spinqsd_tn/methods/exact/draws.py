"""Sampled sectors: which ones a run takes, and its random vector in each."""

import math
from collections.abc import Iterator
from functools import reduce
from typing import NamedTuple

import numpy as np

from spinqsd_tn.methods.exact.blocks import Sectored
from spinqsd_tn.methods.exact.hamiltonian import Band, level_weights, state_root
from spinqsd_tn.methods.exact.product import Layout
from spinqsd_tn.spin.labels import SECTOR, signs, uniforms

# A run's draws are a lattice, shifted at random: each is a fair draw, and together they are even.
DRAWS, _GENERATOR = 17, 5
WORTH_FIXING_JZ = 2**13  # amplitudes, below which the set-up of a sector is most of its cost
_MOST_LISTED = 2**16


class Draw(NamedTuple):
    two_j: list[int]
    weight: float
    level: float | None  # the quantile of the bath's total Jz, unless the sector is summed whole


def draws(sectored: Sectored, seed: int, numbers: np.ndarray) -> Iterator[list[Draw]]:
    """For each run. Their weights add up to 1."""
    groups, count = sectored.groups, DRAWS
    heavy, dimensions = list[Draw](), 1 + len(groups.spins)
    if math.prod(x.max() for x in groups.weights) * DRAWS >= 1 and groups.summed(0) <= _MOST_LISTED:
        two_j, weights = groups.listed()
        order = np.argsort(-weights, kind="stable")
        left = weights[order][::-1].cumsum()[::-1]
        # A sector is summed if it would be drawn at least once in any case.
        summed = weights[order] * (DRAWS - np.arange(len(order))) >= left
        summed[DRAWS - 1 :] = len(order) == DRAWS
        first = order[np.logical_and.accumulate(summed)]
        heavy = [Draw(two_j[k].tolist(), float(weights[k]), None) for k in first]
        two_j, weights = np.delete(two_j, first, 0), np.delete(weights, first)
        count, tables = (DRAWS - len(heavy)) * bool(len(weights)), [(two_j, weights)]
    else:
        tables = [(x[:, None], w) for x, w in zip(groups.two_j, groups.weights, strict=True)]
    total = float(tables[0][1].sum())
    # The groups that vary most take the best directions of the lattice.
    rank = np.argsort(np.argsort([-len(w) for _, w in tables], kind="stable"))
    steps = [_step(k, count) for k in (0, *(rank + 1).tolist())]
    lattice = np.outer(np.arange(count), steps) / max(count, 1)
    for shift in uniforms(seed, numbers, range(dimensions), SECTOR)[0]:
        if not count:
            yield heavy
            continue
        x = 1 - abs(2 * ((lattice + shift[: len(steps)]) % 1) - 1)  # folded, so that it has no jump
        chosen = [own[quantile(w, x[:, k + 1])] for k, (own, w) in enumerate(tables)]
        pairs = zip(np.hstack(chosen).tolist(), x[:, 0].tolist(), strict=True)
        yield heavy + [Draw(own, total / count, level) for own, level in pairs]


def _step(dimension: int, count: int) -> int:
    step = pow(_GENERATOR, dimension, max(count, 1))
    return next(k for k in range(step, 2 * DRAWS + 1) if math.gcd(k, count or 1) == 1)


def quantile(weights: np.ndarray, x: np.ndarray | float) -> np.ndarray:
    return np.searchsorted(weights.cumsum(), x * weights.sum(), "right").clip(
        max=np.flatnonzero(weights)[-1]
    )


class Sample(NamedTuple):
    """The space of one draw.

    With a fixed total Jz, the level of the longest spin follows from the others, and is not stored.
    The system then has a copy of its levels for each charge in its initial state.
    """

    sectored: Sectored
    draw: Draw
    stored: list[int]  # the groups
    layout: Layout
    copies: np.ndarray  # (Q, d): the levels that each copy starts with
    total: np.ndarray | None  # (Q d,): Σ k over the bath, at each level
    first: int  # that sum at the start

    @classmethod
    def of(cls, sectored: Sectored, draw: Draw, state: np.ndarray) -> "Sample":
        two_j, charges, d = draw.two_j, sectored.charges, len(state)
        stored = [k for k, n in enumerate(two_j) if n]
        small = d * math.prod(n + 1 for n in two_j) <= WORTH_FIXING_JZ
        if charges is None or draw.level is None or small:
            layout = Layout.of([two_j[k] for k in stored])
            return cls(sectored, draw, stored, layout, np.ones((1, d), bool), None, 0)
        stored.remove(int(np.argmax(two_j)))
        chances = reduce(
            np.convolve, [np.asarray(level_weights(*x)) for x in sectored.states(two_j)]
        )
        first, own = int(quantile(chances, draw.level)), np.unique(charges[state.any(1)])[:, None]
        layout = Layout(list(range(len(stored))), [two_j[k] + 1 for k in stored], 0)
        return cls(
            sectored, draw, stored, layout, charges == own, (first + charges - own).ravel(), first
        )

    def bands(self) -> tuple[list[Band], list[Band]]:
        """Within a line and across rows."""
        H, two_j, (order, _, cut) = self.sectored.H, self.draw.two_j, self.layout
        parts = ([self.stored[k] for k in own] for own in (order[cut:], order[:cut]))
        within, across = (H.bands(own, [two_j[k] for k in own]) for own in parts)
        if self.total is not None:
            last = int(np.argmax(two_j))
            within += H.bands_of(last, two_j[last], self.total[:, None] - self._sums(), 0)
        if len(self.copies) > 1:
            within = [x._replace(operator=self.copied(x.operator)) for x in within]
        return within, across

    def copied(self, operator: np.ndarray) -> np.ndarray:
        return np.kron(np.eye(len(self.copies)), operator) if len(self.copies) > 1 else operator

    def start(self, state: np.ndarray, key: tuple[int, int, int]) -> np.ndarray:
        """Vectors (r, Q d, stored states), whose projectors sum to the draw's share on average."""
        two_j, states = self.draw.two_j, self.sectored.states(self.draw.two_j)
        bath = signs(*key, self.layout.rows * self.layout.length)
        if self.total is not None:
            last = int(np.argmax(two_j))
            own, level = level_weights(*states[last]), self.first - self._sums()
            others = self.sectored.populations([n * (k != last) for k, n in enumerate(two_j)])
            assert own is not None and others is not None
            bath *= np.sqrt(
                others * own.take(level, mode="clip") * (level >= 0) * (level < len(own))
            )
        elif (populations := self.sectored.populations(two_j)) is not None:
            bath *= np.sqrt(populations)
        else:
            for own_state in states:  # each spin is turned as it comes to the front
                bath = (state_root(*own_state) @ bath.reshape(own_state[2] + 1, -1)).T.ravel()
        system = (self.copies * state.T[:, None]).reshape(state.shape[1], -1, 1)
        return system * (bath * math.sqrt(self.draw.weight / (abs(bath) ** 2).sum()))

    def reduced(self, rho: np.ndarray) -> np.ndarray:
        """(..., d, d) from (..., Q d, Q d): copies overlap where the bath has the same Jz."""
        if self.total is None:
            return rho
        rho = rho * (self.total[:, None] == self.total)
        return rho.reshape(*rho.shape[:-2], *2 * self.copies.shape).sum((-4, -2))

    def whole(self, vectors: np.ndarray) -> np.ndarray:
        """Those of `start`, with an axis for the system and one for every group."""
        shape, d = [n + 1 for n in self.draw.two_j], self.copies.shape[1]
        if self.total is None:
            return vectors.reshape(len(vectors), d, *shape)
        last, levels = int(np.argmax(shape)), self.total[:, None] - self._sums()
        found = np.zeros((len(vectors), d, vectors.shape[2], shape[last]), complex)
        s, b = np.nonzero((levels >= 0) & (levels < shape[last]))
        np.add.at(found.transpose(1, 2, 3, 0), (s % d, b, levels[s, b]), vectors[:, s, b].T)
        found = found.reshape(len(vectors), d, *shape[:last], *shape[last + 1 :], -1)
        return np.moveaxis(found, -1, 2 + last)

    def _sums(self) -> np.ndarray:
        """Σ k over the stored groups."""
        return reduce(np.add.outer, map(np.arange, self.layout.shape), np.zeros(1, int)).ravel()
