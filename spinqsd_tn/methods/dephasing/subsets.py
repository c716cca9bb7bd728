"""Which sets of spins are clusters, and how their coherences combine. Eq. (37) of the theory."""

import itertools
import math
from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from spinqsd_tn.kernels.backend import Backend
from spinqsd_tn.model.problem import Problem

_MOST_COUNTED = 3e5  # candidates, beyond which a number of clusters is estimated
_AT_ONCE = 2**21  # candidates
_LARGEST_LOG = 7.0  # of a coherence that has diverged, so that it stays finite


@lru_cache(1)
def ranked_pairs(problem: Problem) -> np.ndarray:
    """The spins (P, 2) of all pairs, the strongest first. Round-off does not break a tie."""
    terms = problem.bilinear.only(problem.bilinear.is_pair)
    sizes = terms.strengths() * problem.model.bath.j[terms.spins].prod(1)
    return terms.spins[np.argsort(-np.log(sizes + 1e-300).round(9), kind="stable")]


class Subsets:
    """The sets of up to `order` spins that the strongest `links` pairs connect."""

    def __init__(self, problem: Problem, order: int, links: int, all_pairs: bool) -> None:
        self.order, self.count, pairs = order, len(problem.model.bath), ranked_pairs(problem)
        self._pairs = pairs if all_pairs else pairs[:links]
        ends = np.concatenate([pairs[:links], pairs[:links, ::-1]])
        self._neighbours = ends[np.argsort(ends[:, 0], kind="stable"), 1]
        self._degrees = np.bincount(ends[:, 0], minlength=self.count)
        self._connected = [np.arange(self.count)[:, None], pairs[:links]][:order]

    @cached_property
    def _keys(self) -> np.ndarray:
        """A set is known by the sum of these over its spins."""
        return np.random.default_rng(0).integers(2**64, size=self.count, dtype=np.uint64)

    @cached_property
    def numbers(self) -> list[float]:
        """Of the clusters of each size. Large ones are estimated."""
        self._grow(_MOST_COUNTED)
        counts = [float(len(x)) for x in self._connected]
        growth = self._degrees[self._connected[-1]].sum() / max(counts[-1], 1) / 2
        for size in range(len(counts) + 1, self.order + 1):
            counts.append(float(min(counts[-1] * growth, math.comb(self.count, size), 1e60)))
        return [*counts[:1], float(len(self._pairs)), *counts[2:]][: self.order]

    @cached_property
    def members(self) -> list[np.ndarray]:
        """For each size k that occurs, the spins (n, k), rising."""
        self._grow(math.inf)
        sets = [self._connected[0], self._pairs, *self._connected[2:]][: self.order]
        return [x for x in sets if len(x)]

    def parts(self) -> list[np.ndarray]:
        """For each size from 2, the place (2ᵏ − 2, n) of each proper subset among all clusters, or
        their number where it is none. The k largest come last.
        """
        if len(self.members) < 2:
            return []
        keys, places = np.concatenate([self._keys[x].sum(1) for x in self.members]), []
        order = np.argsort(keys)
        keys = keys[order]
        for spins in self.members[1:]:
            size, terms = spins.shape[1], self._keys[spins]
            chosen = (x for k in range(1, size) for x in itertools.combinations(range(size), k))
            wanted = np.array([terms[:, x].sum(1) for x in chosen])
            place = np.searchsorted(keys, wanted).clip(max=len(keys) - 1)
            places.append(np.where(keys[place] == wanted, order[place], len(keys)))
        return places

    def _grow(self, most: float) -> None:
        while len(self._connected) < self.order:
            last = self._connected[-1]
            if (candidates := int(self._degrees[last].sum())) > most:
                return
            larger = [self._extended(x) for x in np.array_split(last, candidates // _AT_ONCE + 1)]
            self._connected.append(np.sort(self._distinct(np.concatenate(larger)), 1))

    def _extended(self, sets: np.ndarray) -> np.ndarray:
        degrees = self._degrees[sets].ravel()
        starts = (self._degrees.cumsum() - self._degrees)[sets].ravel()
        places = np.arange(degrees.sum()) + np.repeat(starts - degrees.cumsum() + degrees, degrees)
        old, new = np.repeat(sets, self._degrees[sets].sum(1), 0), self._neighbours[places]
        return self._distinct(np.column_stack([old, new])[(old != new[:, None]).all(1)])

    def _distinct(self, sets: np.ndarray) -> np.ndarray:
        return sets[np.unique(self._keys[sets].sum(1), return_index=True)[1]]


class ClusterProduct(NamedTuple):
    """The expansion, on a device."""

    parts: list[Tensor]
    truncated: bool  # whether the largest clusters have as many spins as they may

    @classmethod
    def of(cls, subsets: Subsets, backend: Backend) -> "ClusterProduct":
        parts = [backend.index(x) for x in subsets.parts()]
        return cls(parts, len(subsets.members) == subsets.order > 1)

    def __call__(self, coherences: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The bath's coherence, the size of its overlap, and how much the last order changes it,
        from the real and imaginary parts (2, n, ...) of the coherences of all clusters.

        The overlap is Eq. (38). It also counts any modulus above 1.
        """
        (real, imag), count = coherences, coherences.shape[1]
        logs = real.new_empty(count + 1, 2, *real.shape[1:])
        logs[:-1, 0] = (real * real).addcmul_(imag, imag).clamp_min_(1e-100).log_().mul_(0.5)
        logs[:-1, 1], logs[-1] = imag.atan2(real), 0
        end = count - sum(x.shape[1] for x in self.parts)
        for parts in self.parts:
            of_order, end = logs[end : end + parts.shape[1]], end + parts.shape[1]
            for places in parts:
                of_order -= logs.index_select(0, places)
        total = logs.sum(0, keepdim=True)
        coherence = torch.complex(*_exp(total)[0])
        error = (coherence.abs() - 1).clamp_min(0)
        if not self.truncated:
            return coherence, error, torch.zeros_like(error)
        before = torch.complex(*_exp(total - of_order.sum(0))[0])
        # The sets of one spin less than the largest, and one more row for those that are none.
        last, sizes = count - len(of_order), [count, *(x.shape[1] for x in self.parts)]
        first = last - sizes[-2] if len(self.parts) > 1 else 0
        changes, sums = _exp(of_order), logs.new_zeros(last - first + 1, *logs.shape[1:])
        changes[:, 0] -= 1
        products = torch.zeros_like(sums)
        for places in self.parts[-1][-len(self.parts) - 1 :].clamp_max(last) - first:
            sums.index_add_(0, places, changes)
            products.index_add_(0, places, of_order)
        sums[:, 0] += 1
        others, sums = (torch.complex(*x[:-1].unbind(1)) for x in (_exp(total - products), sums))
        overlap = torch.maximum(error, (others * sums - coherence).sum(0).abs())
        return coherence, overlap, (coherence - before).abs()


def _exp(logs: Tensor) -> Tensor:
    """With the real and imaginary parts along the second axis."""
    size, angle = logs[:, 0].clamp_max(_LARGEST_LOG).exp_(), logs[:, 1].contiguous()
    return torch.stack([angle.cos().mul_(size), angle.sin().mul_(size)], 1)
