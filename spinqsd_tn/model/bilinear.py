"""The bath's terms of second order in its spins: quadrupole terms, and couplings of pairs.

Each has C tensors. The first stands alone. Where C > 1, the others multiply the model's L_a, so
that the term depends on the system's level, as one that the system mediates does.
"""

import math
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch

from spinqsd_tn.model import checks
from spinqsd_tn.model.tracking import carried, detached, nonzero, tracked
from spinqsd_tn.spin.operators import spin_matrices

MAX_PAIRS = 2_000_000  # all pairs of 2,000 spins, whose tensors take 144 MB
_AXIAL = np.diag([-1.0, -1.0, 2.0])


class Pairs(checks.Frozen):
    """Σ J_i·T·J_k over different pairs i < k."""

    spins: np.ndarray  # (P, 2), in rising order
    tensors: np.ndarray  # (P, C, 3, 3)

    def __init__(self, spins: np.ndarray, tensors: np.ndarray) -> None:
        """Entries of one pair add up, in either order of its spins. Those that vanish go."""
        swapped = spins[:, 0] > spins[:, 1]
        if swapped.any():
            tensors = np.where(swapped[:, None, None, None], tensors.mT, tensors)
            spins = np.sort(spins, 1)
        keys = spins @ [spins.max(initial=0) + 1, 1]
        if (np.diff(keys) <= 0).any():
            order = np.argsort(keys, kind="stable")
            first = np.flatnonzero(np.diff(keys[order], prepend=-1))
            spins, sums = spins[order[first]], np.add.reduceat(detached(tensors)[order], first)
            places = torch.from_numpy(np.searchsorted(keys[order[first]], keys))
            tensors = carried(
                sums, lambda x: x.new_zeros(sums.shape).index_add(0, places, x), tensors
            )
        tensors = nonzero(tensors, _AXIAL)
        kept = tensors.any((1, 2, 3))
        self._freeze(spins=spins[kept], tensors=tensors[kept])

    def __len__(self) -> int:
        return len(self.spins)


def checked_quadrupole(value: Any, two_j: np.ndarray) -> np.ndarray | None:
    """Without the part that is a constant, which for a spin ½ is all."""
    if value is None:
        return None
    Q = tracked(checks.reals, value, "quadrupole")
    if Q.shape not in ((3, 3), (len(two_j), 3, 3)):
        raise ValueError(f"quadrupole must have shape ({len(two_j)}, 3, 3), not {Q.shape}.")
    if (abs(Q - Q.mT).max((-2, -1)) > checks.forgiven(value) * abs(Q).max((-2, -1))).any():
        raise ValueError("quadrupole must hold symmetric tensors, or J·Q·J is not Hermitian.")
    Q = nonzero(traceless(Q), _AXIAL)[..., None, :, :] * (two_j > 1)[:, None, None, None]
    return Q if Q.any() else None


def traceless(Q: np.ndarray) -> np.ndarray:
    """The symmetric part with no trace."""
    return np.asanyarray((Q + Q.mT) / 2 - np.einsum("...aa,bc->...bc", Q, np.eye(3)) / 3)


def checked_pairs(entries: Any, count: int) -> Pairs | None:
    if entries is None:
        return None
    if not isinstance(entries, Iterable):
        raise TypeError(f"pairs must list entries (i, k, T), not {entries!r:.80}.")
    entries = list(entries)
    for n, entry in enumerate(entries):
        if not (isinstance(entry, tuple | list) and len(entry) == 3):
            raise TypeError(f"pairs[{n}] must be (i, k, T), not {entry!r:.80}.")
        if (shape := getattr(entry[2], "shape", None) or np.shape(detached(entry[2]))) != (3, 3):
            raise ValueError(f"The T of pairs[{n}] must be 3 × 3, not {tuple(shape)}.")
    if not entries:
        return None
    spins = np.transpose([checks.reals([x[k] for x in entries], "pairs") for k in (0, 1)])
    wrong = ((spins % 1 != 0) | (spins < 0) | (spins >= count)).any(1) | (np.ptp(spins, 1) == 0)
    if wrong.any():
        n = int(wrong.argmax())
        raise ValueError(
            f"pairs[{n}] must join two different spins from 0 to {count - 1}, not "
            f"{spins[n, 0]:g} and {spins[n, 1]:g}. A spin's own term is its quadrupole."
        )
    tensors = tracked(checks.reals, [entry[2] for entry in entries], "pairs")
    return Pairs(spins.astype(int), tensors[:, None]) or None


class Bilinear(NamedTuple):
    """Σ operators[c] ⊗ J_i·tensors[c]·J_k, where i ≤ k."""

    operators: np.ndarray  # (C, d, d)
    spins: np.ndarray  # (P, 2)
    tensors: np.ndarray  # (P, C, 3, 3)

    @classmethod
    def of(
        cls, quadrupole: np.ndarray | None, pairs: Pairs | None, L: np.ndarray, used: np.ndarray
    ) -> "Bilinear":
        """`L` holds those of the `used` channels."""
        parts = [] if pairs is None else [(pairs.spins, pairs.tensors)]
        if quadrupole is not None:
            spins = np.flatnonzero(quadrupole.any((1, 2, 3)))
            parts.append((np.column_stack([spins, spins]), quadrupole[spins]))
        identity = np.eye(L.shape[1])[None]
        if not parts:
            return cls(identity, np.zeros((0, 2), int), np.zeros((0, 1, 3, 3)))
        count = max(x.shape[1] for _, x in parts)
        padded = [np.pad(x, [(0, 0), (0, count - x.shape[1]), (0, 0), (0, 0)]) for _, x in parts]
        spins, tensors = np.concatenate([x for x, _ in parts]), np.concatenate(padded)
        if count == 1:
            return cls(identity, spins, tensors)
        return cls(np.concatenate([identity, L]), spins, tensors[:, [0, *(used + 1)]])

    def only(self, chosen: np.ndarray) -> "Bilinear":
        return self._replace(spins=self.spins[chosen], tensors=self.tensors[chosen])

    @property
    def is_pair(self) -> np.ndarray:
        return np.asarray(self.spins[:, 0] != self.spins[:, 1])

    def among(self, spins: Sequence[int] | np.ndarray) -> "Bilinear":
        """The terms within these spins, which are then numbered from 0 in their order."""
        if not len(self.spins):
            return self
        place = np.full(max(self.spins.max(), np.max(spins, initial=0)) + 1, -1)
        place[np.asarray(spins, int)] = np.arange(len(spins))
        renumbered = self._replace(spins=place[self.spins])
        return renumbered.only(renumbered.spins.min(1) >= 0)

    def strengths(self) -> np.ndarray:
        """For each term, a bound on its norm over j_i j_k."""
        norms = np.linalg.norm(self.operators, 2, (1, 2))
        sizes = np.sqrt(3 * np.einsum("pcab,pcab->pc", self.tensors, self.tensors))
        return np.asarray(sizes @ norms)

    def rates(self, j: np.ndarray) -> np.ndarray:
        """For each spin, about the fastest precession that the terms cause."""
        weights = self.strengths()[:, None] * j[self.spins[:, ::-1]] / math.sqrt(3)
        return np.bincount(self.spins.ravel(), weights.ravel(), len(j))

    def matrix(self, two_j: Sequence[int]) -> np.ndarray:
        """On the system and all spins."""
        shape = [n + 1 for n in two_j]
        partners = np.zeros((len(self.operators), *shape, *shape), complex)
        for (i, k), tensors in zip(self.spins.tolist(), self.tensors, strict=True):
            add_term(partners, two_j, i, k, tensors)
        partners = partners.reshape(len(partners), math.prod(shape), -1)
        return sum(
            map(np.kron, self.operators[1:], partners[1:]), np.kron(self.operators[0], partners[0])
        )


def add_term(H: np.ndarray, two_j: Sequence[int], i: int, k: int, T: np.ndarray) -> None:
    """Add J_i·T·J_k to matrices (n, *levels, *levels), for tensors (n, 3, 3)."""
    left, right = spin_matrices(two_j[i]), spin_matrices(two_j[k])
    if i == k:
        add_local(H, [i], np.tensordot(T, left[:, None] @ right, 2))
    else:
        add_local(H, [i, k], np.tensordot(T, np.einsum("apq,brs->abprqs", left, right), 2))


def add_local(H: np.ndarray, spins: list[int], operators: np.ndarray) -> None:
    """Add operators (n, *their levels, *their levels) on some spins to such matrices."""
    count = H.ndim // 2
    others = [k for k in range(count) if k not in spins]
    columns = [k + count * (k in spins) for k in range(count)]
    wanted = [*others, 2 * count, *spins, *(k + count for k in spins)]
    np.einsum(H, [2 * count, *range(count), *columns], wanted)[...] += operators
