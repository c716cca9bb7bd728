"""A sector's H and its vectors, laid out for the kernel of `kernels/cpu/chebyshev.py`."""

import math
from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple, Self

import numpy as np

from spinqsd_tn.kernels import series
from spinqsd_tn.methods.exact.hamiltonian import Band, Hamiltonian, SpinTerms, Stage

_LONGEST_LINE = 640  # states, whose tables stay in the first cache from row to row
_LONGEST_ALONE = 4096  # the same, if there is only one row
_TILE = 4  # vector registers that a plane of the result takes

Entries = dict[tuple[int, int, int], np.ndarray]  # by the level, its source and the shift


class Layout(NamedTuple):
    """The spins of a sector that number the rows of a vector, and those within a line."""

    two_j: Sequence[int]  # of all
    outer: list[int]
    inner: list[int]

    @classmethod
    def of(cls, two_j: Sequence[int]) -> Self:
        """A line takes the longest spins, since the tables of a spin ½ are half zeros."""
        spins = [k for k, n in enumerate(two_j) if n]
        if math.prod(n + 1 for n in two_j) <= _LONGEST_ALONE:
            return cls(two_j, [], spins)
        inner, length = list[int](), 1
        for k in sorted(spins, key=lambda k: -two_j[k]):
            if not inner or length * (two_j[k] + 1) <= _LONGEST_LINE:
                inner.append(k)
                length *= two_j[k] + 1
        return cls(two_j, [k for k in spins if k not in inner], sorted(inner))

    @property
    def rows(self) -> int:
        return math.prod(self.two_j[k] + 1 for k in self.outer)

    @property
    def length(self) -> int:
        return math.prod(self.two_j[k] + 1 for k in self.inner)

    def bands(self, H: SpinTerms) -> tuple[list[Band], list[Band]]:
        """Within a line, and across rows."""
        within, across = (H.bands(x, [self.two_j[k] for k in x]) for x in (self.inner, self.outer))
        return within, across

    def pack(self, vectors: np.ndarray, dtype: np.dtype) -> np.ndarray:
        """(C, d, D) as (C, rows, d, planes, padded length)."""
        (count, d, _), length = vectors.shape, self.length
        moved = self._by_rows(vectors).reshape(count, self.rows, d, length)
        parts = [moved.real, moved.imag] if np.iscomplexobj(moved) else [moved]
        packed = aligned((count, self.rows, d, len(parts), _padded(length, dtype)), dtype)
        for plane, part in enumerate(parts):
            packed[..., plane, :length] = part
        return packed

    def unpack(self, packed: np.ndarray) -> np.ndarray:
        (count, rows, d, planes, _), length = packed.shape, self.length
        vectors = np.zeros((count, d, rows * length), np.result_type(packed, 1j))
        moved = self._by_rows(vectors)
        for plane, part in enumerate([moved.real, moved.imag][:planes]):
            part[...] = packed[..., plane, :length].reshape(moved.shape)
        return vectors

    def _by_rows(self, vectors: np.ndarray) -> np.ndarray:
        """A view with the axes C, the outer spins, d and the inner spins."""
        spins = sorted(self.outer + self.inner)
        legs = vectors.reshape(*vectors.shape[:2], *[self.two_j[k] + 1 for k in spins])
        outer, inner = ([2 + spins.index(k) for k in part] for part in (self.outer, self.inner))
        return legs.transpose(0, *outer, 1, *inner)


def _tile(length: int, dtype: np.dtype) -> int:
    return _TILE if length > 3 * series.lanes(dtype.itemsize) else 1


def _padded(length: int, dtype: np.dtype) -> int:
    unit = _tile(length, dtype) * series.lanes(dtype.itemsize)
    return math.ceil(length / unit) * unit


def aligned(shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
    """Zeros that start on a line of the cache."""
    size = math.prod(shape)
    zeros = np.zeros(size + 64, dtype)
    first = -zeros.ctypes.data % 64 // dtype.itemsize
    return zeros[first : first + size].reshape(shape)


class Tables:
    """H as the lists of entries that the kernel reads, for so many `copies` of the system's levels.

    `bands` gives those within a line and across rows. `set_stage` adds what depends on time.
    """

    def __init__(
        self,
        H: Hamiltonian,
        layout: Layout,
        bands: Callable[[SpinTerms], tuple[list[Band], list[Band]]],
        dtype: np.dtype,
        copies: int = 1,
    ) -> None:
        self.rows, self.length, self.levels = layout.rows, layout.length, copies * H.dimension
        self.dtype, self.is_complex = dtype, not H.is_real
        self._padded = _padded(self.length, dtype)
        self._pattern = np.nonzero(H.pattern)
        of_system = [(s, r, 0) for s, r, _ in self._copied(H.pattern)]
        within, self._across = zip(*map(bands, (H, *H.parts)), strict=True)
        parts = list(map(self._entries, within))
        keys = sorted(set(of_system).union(*parts))
        places = {key: k for k, key in enumerate(keys)}
        shape = len(keys), 1 + self.is_complex, self._padded
        self._tables = aligned(shape, dtype)
        self._parts = np.zeros((len(parts), *shape), dtype) if H.parts else self._tables[None]
        for tables, entries in zip(self._parts, parts, strict=True):
            for key, profile in entries.items():
                tables[places[key], 0, : self.length] = profile.real
                if self.is_complex:
                    tables[places[key], 1, : self.length] = profile.imag
        self._of_system = np.array([places[key] for key in of_system]).reshape(copies, -1)
        self._without_system = self._tables[self._of_system]
        self._keys = np.array(keys, np.int64).reshape(-1, 3).T
        self._lists, self._weights = dict[int, list[np.ndarray]](), np.ones(1, dtype)

    def set_stage(self, stage: Stage) -> None:
        if len(stage.factors):
            self._weights = np.append(1, stage.factors).astype(self.dtype)
            np.einsum("p,pkcl->kcl", self._weights, self._parts, out=self._tables)
            self._without_system = self._tables[self._of_system]
        values = stage.system[self._pattern]
        parts = np.stack([values.real, values.imag][: 1 + self.is_complex], 1)
        self._tables[self._of_system] = self._without_system + parts[..., None]

    def form(self, planes: int) -> series.Form:
        tile = _tile(self.length, self.dtype)
        return series.Form(self.dtype.itemsize, self.is_complex, planes, tile)

    def starts(self, planes: int) -> tuple[int, int]:
        """The addresses `table_starts` and `row_starts`, for vectors with so many planes."""
        if planes not in self._lists:
            level = planes * self._padded * self.dtype.itemsize
            self._lists[planes] = [*self._table_list(level), *self._row_list(level)]
        table_starts, _, row_starts, entries, parts = self._lists[planes]
        if len(parts):
            values = np.einsum("p,pk->k", self._weights, parts)
            entries["real"], entries["imag"] = values.real, values.imag
        return table_starts.ctypes.data, row_starts.ctypes.data

    def _copied(self, operator: np.ndarray) -> list[tuple[int, int, complex]]:
        """The row, the column and the value of each of its entries, in each copy."""
        s, r = np.nonzero(operator)
        entries = list(zip(s.tolist(), r.tolist(), operator[s, r].tolist(), strict=True))
        starts = range(0, self.levels, len(operator))
        return [(first + s, first + r, value) for first in starts for s, r, value in entries]

    def _entries(self, bands: Iterable[Band]) -> Entries:
        """A band may have a profile for each level."""
        entries: Entries = {}
        for operator, profile, shift in bands:
            for s, r, value in self._copied(operator if self.is_complex else operator.real):
                key, term = (s, r, shift), value * (profile[s] if profile.ndim > 1 else profile)
                entries[key] = entries[key] + term if key in entries else term
        return entries

    def _table_list(self, level: int) -> tuple[np.ndarray, np.ndarray]:
        s, r, shift = self._keys
        tables = self._tables.ctypes.data + self._tables.strides[0] * np.arange(len(s))
        entries = np.stack([r * level + shift * self.dtype.itemsize, tables], 1)
        return entries.ctypes.data + 16 * np.searchsorted(s, np.arange(self.levels + 1)), entries

    def _row_list(self, level: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The starts, the entries, and each part's values of those if they depend on time."""
        kind = np.dtype([("offset", np.int64), ("real", self.dtype), ("imag", self.dtype)])
        if not any(self._across):
            return np.zeros(self.levels * self.rows + 1, np.int64), np.zeros(0, kind), np.zeros(0)
        parts, by_level = list(map(self._entries, self._across)), defaultdict(list)
        for key in dict.fromkeys(key for part in parts for key in part):
            by_level[key[0]].append(key)
        offsets, values, counts, none = [], [], [np.zeros(1, np.int64)], np.zeros(self.rows)
        for s in range(self.levels):
            lines = np.array([shift * self.levels + r for _, r, shift in by_level[s]], np.int64)
            profiles = np.array([[part.get(key, none) for key in by_level[s]] for part in parts])
            profiles = profiles.reshape(len(parts), len(lines), self.rows)
            rows, which = np.nonzero(profiles.any(0).T)
            offsets.append((rows * self.levels + lines[which]) * level)
            values.append(profiles[:, which, rows])
            counts.append(np.bincount(rows, minlength=self.rows))
        of_parts = np.concatenate(values, 1)
        entries = np.zeros(of_parts.shape[1], kind)
        entries["offset"] = np.concatenate(offsets)
        entries["real"], entries["imag"] = of_parts[0].real, of_parts[0].imag
        starts = entries.ctypes.data + kind.itemsize * np.concatenate(counts).cumsum()
        return starts, entries, of_parts if len(parts) > 1 else np.zeros(0)
