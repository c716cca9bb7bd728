"""Contractions of two tensors, as batches of matrix products."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from spinqsd_tn.kernels.record.program import Array, Entries, Multiply, Terms, emit

_SMALLEST_TILE = [2, 4]  # of a matrix for which it pays to sum several products in the registers


class Factor(NamedTuple):
    """A tensor without its axes of one entry."""

    entries: Entries
    axes: str

    @classmethod
    def of(cls, entries: Entries, axes: str) -> "Factor":
        kept = (axis for axis, size in zip(axes, entries.shape, strict=True) if size != 1)
        return cls(entries.at(entries.index.squeeze()), "".join(kept))

    @property
    def sizes(self) -> dict[str, int]:
        return dict(zip(self.axes, self.entries.shape, strict=True))

    def matrices(self, sizes: dict[str, int], *groups: Sequence[str]) -> Entries:
        """With one axis for each group. It is broadcast along the axes that it lacks."""
        axes = [axis for group in groups for axis in group]
        index = self.entries.index.transpose([self.axes.index(x) for x in axes if x in self.axes])
        if len(self.axes) < len(axes):
            index = index.reshape([sizes[x] if x in self.axes else 1 for x in axes])
            index = np.broadcast_to(index, [sizes[x] for x in axes])
        return self.entries.at(index.reshape([_count(sizes, group) for group in groups]))


Pair = tuple[Factor, Factor]


def summed(
    pairs: Sequence[Pair],
    output: str,
    sizes: dict[str, int],
    start: Entries | None = None,
    scale: Entries | None = None,
) -> Entries:
    """start + scale × the sum of the pairs' contractions. `sizes` are those of the output."""
    axes = [axis for axis in output if sizes[axis] != 1]
    for group in _together(pairs, axes, sizes):  # each product starts from the one before
        batch, rows, columns = groups = _groups(group, axes)
        factors = []
        for a, b in group:
            all_sizes = sizes | a.sizes | b.sizes
            inner = [axis for axis in dict.fromkeys(a.axes + b.axes) if axis not in axes]
            factors.append(
                (
                    a.matrices(all_sizes, batch, rows, inner),
                    b.matrices(all_sizes, batch, inner, columns),
                )
            )
        first = start and Factor.of(start, output).matrices(sizes, *groups)
        result = multiplied(factors, [_count(sizes, group) for group in groups], first, scale)
        order = [*batch, *rows, *columns]
        index = result.index.reshape([sizes[axis] for axis in order])
        index = index.transpose([order.index(axis) for axis in axes])
        start = result.at(index.reshape([sizes[axis] for axis in output]))
    assert start is not None
    return start


def multiplied(
    pairs: Sequence[tuple[Entries, Entries]],
    shape: Sequence[int],
    start: Entries | None = None,
    scale: Entries | None = None,
    terms: Terms | None = None,
) -> Entries:
    operands = (*(x for pair in pairs for x in pair), start, scale)
    result = Array(tuple(shape), any(x.is_complex for x in operands if x))
    emit(Multiply(pairs, start, scale, terms, (result,)))
    return result.whole()


def _together(pairs: Sequence[Pair], axes: list[str], sizes: dict[str, int]) -> list[list[Pair]]:
    """All pairs as one product, if their matrices stay large enough, or else each by itself."""
    if len(pairs) == 1:
        return [[*pairs]]

    def tile(group: Sequence[Pair]) -> list[int]:
        return sorted(_count(sizes, part) for part in _groups(group, axes)[1:])

    first = _groups(pairs[:1], axes)
    group = [x[::-1] if _groups([x[::-1]], axes) == first else x for x in pairs]
    whole = tile(group)
    large = all(map(int.__ge__, whole, _SMALLEST_TILE)) or all(tile([x]) == whole for x in pairs)
    plain = not any(x.entries.conjugated for pair in pairs for x in pair)
    return [group] if large and plain else [[pair] for pair in pairs]


def _groups(pairs: Sequence[Pair], axes: list[str]) -> tuple[list[str], list[str], list[str]]:
    """The axes of the batch, of the rows and of the columns."""
    left, right = ("".join(pair[k].axes for pair in pairs) for k in (0, 1))
    batch = [axis for axis in axes if axis in left and axis in right]
    rows = [axis for axis in axes if axis not in right]
    return batch, rows, [axis for axis in axes if axis not in batch + rows]


def _count(sizes: dict[str, int], axes: Sequence[str]) -> int:
    return math.prod(sizes[axis] for axis in axes)
