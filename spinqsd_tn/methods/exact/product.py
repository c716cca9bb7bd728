"""A sector's H and its vectors, laid out for the compiled kernel."""

import math
from collections import defaultdict
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from spinqsd_tn.kernels import series
from spinqsd_tn.methods.exact.hamiltonian import Band

_LONGEST_LINE, _LONGEST_ALONE = 640, 4096  # states, beside other rows or as the only one
_TILE = 4

Entries = dict[tuple[int, int, int], np.ndarray]  # profiles, by the level, its source and the shift


class Layout(NamedTuple):
    """The spins of a sector: those that number the rows, and then those within a line."""

    order: list[int]
    shape: list[int]  # their numbers of levels, in the sector's own order
    cut: int

    @classmethod
    def of(cls, two_j: Sequence[int]) -> "Layout":
        """A line takes the longest spins, since the tables of a spin ½ are half zeros."""
        shape = [n + 1 for n in two_j]
        if math.prod(shape) <= _LONGEST_ALONE:
            return cls(list(range(len(shape))), shape, 0)
        inner, length = list[int](), 1
        for k in sorted(range(len(shape)), key=lambda k: -shape[k]):
            if not inner or length * shape[k] <= _LONGEST_LINE:
                inner, length = [*inner, k], length * shape[k]
        outer = [k for k in range(len(shape)) if k not in inner]
        return cls(outer + sorted(inner), shape, len(outer))

    @property
    def rows(self) -> int:
        return math.prod(self.shape[k] for k in self.order[: self.cut])

    @property
    def length(self) -> int:
        return math.prod(self.shape[k] for k in self.order[self.cut :])

    def pack(self, vectors: np.ndarray, dtype: np.dtype) -> np.ndarray:
        """(C, d, D) as (C, rows, d, planes, padded length)."""
        count, d, _ = vectors.shape
        moved = vectors.reshape(count, d, *self.shape).transpose(self._axes)
        moved = moved.reshape(count, self.rows, d, self.length)
        parts = [moved.real, moved.imag] if np.iscomplexobj(moved) else [moved]
        packed = aligned((count, self.rows, d, len(parts), padded(self.length, dtype)), dtype)
        for plane, part in enumerate(parts):
            packed[..., plane, : self.length] = part
        return packed

    def unpack(self, packed: np.ndarray) -> np.ndarray:
        count, _, d, planes, _ = packed.shape
        vectors = np.zeros((count, d, *self.shape), np.result_type(packed, 1j))
        moved = vectors.transpose(self._axes)
        for plane, part in enumerate([moved.real, moved.imag][:planes]):
            part[...] = packed[..., plane, : self.length].reshape(moved.shape)
        return vectors.reshape(count, d, -1)

    @property
    def _axes(self) -> list[int]:
        spins = [k + 2 for k in self.order]
        return [0, *spins[: self.cut], 1, *spins[self.cut :]]


def tile(length: int, dtype: np.dtype) -> int:
    return _TILE if length > 3 * series.lanes(dtype.itemsize) else 1


def padded(length: int, dtype: np.dtype) -> int:
    unit = tile(length, dtype) * series.lanes(dtype.itemsize)
    return math.ceil(length / unit) * unit


def aligned(shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
    """Zeros that start on a line of the cache."""
    size = math.prod(shape)
    zeros = np.zeros(size + 64, dtype)
    first = -zeros.ctypes.data % 64 // dtype.itemsize
    return zeros[first : first + size].reshape(shape)


class Product:
    """The lists of entries that the kernel reads.

    `within` are the bands inside a line and `across` those between rows. `set_system` adds a
    matrix on the system alone, which has entries only where `pattern` has.
    """

    def __init__(
        self,
        pattern: np.ndarray,
        within: Iterable[Band],
        across: Iterable[Band],
        layout: Layout,
        dtype: np.dtype,
        is_complex: bool,
    ) -> None:
        self.rows, self.length, self.levels = layout.rows, layout.length, len(pattern)
        self.dtype, self.is_complex = dtype, is_complex
        self.padded = padded(self.length, dtype)
        self._pattern = np.nonzero(pattern)
        own = [(s, r, 0) for s, r in zip(*(x.tolist() for x in self._pattern), strict=True)]
        entries = dict.fromkeys(own, np.zeros(self.length)) | self._entries(within)
        keys = sorted(entries)
        self._tables = aligned((len(keys), 1 + is_complex, self.padded), dtype)
        for table, key in zip(self._tables, keys, strict=True):
            table[0, : self.length] = entries[key].real
            if is_complex:
                table[1, : self.length] = entries[key].imag
        places = {key: k for k, key in enumerate(keys)}
        self._own = [places[key] for key in own]
        self._without_system = self._tables[self._own]
        self._keys = np.array(keys, np.int64).reshape(-1, 3).T
        self._across, self._lists = list(across), dict[int, list[np.ndarray]]()

    def set_system(self, matrix: np.ndarray) -> None:
        values = matrix[self._pattern]
        parts = np.stack([values.real, values.imag][: 1 + self.is_complex], 1)
        self._tables[self._own] = self._without_system + parts[..., None]

    def form(self, planes: int) -> series.Form:
        own = tile(self.length, self.dtype)
        return series.Form(self.dtype.itemsize, self.is_complex, planes, own)

    def starts(self, planes: int) -> tuple[int, int]:
        """The addresses `table_starts` and `row_starts`, for vectors with so many planes."""
        if planes not in self._lists:
            level = planes * self.padded * self.dtype.itemsize
            self._lists[planes] = [*self._table_list(level), *self._row_list(level)]
        return self._lists[planes][0].ctypes.data, self._lists[planes][2].ctypes.data

    def _entries(self, bands: Iterable[Band]) -> Entries:
        found: Entries = {}
        for operator, profile, shift in bands:
            operator = operator if self.is_complex else operator.real
            for s, r in zip(*(x.tolist() for x in np.nonzero(operator)), strict=True):
                term = operator[s, r] * (profile[s] if profile.ndim > 1 else profile)
                found[s, r, shift] = found[s, r, shift] + term if (s, r, shift) in found else term
        return found

    def _table_list(self, level: int) -> tuple[np.ndarray, np.ndarray]:
        s, r, shift = self._keys
        tables = self._tables.ctypes.data + self._tables.strides[0] * np.arange(len(s))
        entries = np.stack([r * level + shift * self.dtype.itemsize, tables], 1)
        return entries.ctypes.data + 16 * np.searchsorted(s, np.arange(self.levels + 1)), entries

    def _row_list(self, level: int) -> tuple[np.ndarray, np.ndarray]:
        kind = np.dtype([("offset", np.int64), ("real", self.dtype), ("imag", self.dtype)])
        if not self._across:
            return np.zeros(self.levels * self.rows + 1, np.int64), np.zeros(0, kind)
        by_level, parts, counts = defaultdict(list), [], [np.zeros(1, np.int64)]
        for (s, r, shift), profile in self._entries(self._across).items():
            by_level[s].append((shift * self.levels + r, profile))
        for s in range(self.levels):
            lines = np.array([line for line, _ in by_level[s]], np.int64)
            values = np.array([x for _, x in by_level[s]]).reshape(len(lines), self.rows).T
            rows, which = np.nonzero(values)
            parts.append(part := np.zeros(len(rows), kind))
            part["offset"] = (rows * self.levels + lines[which]) * level
            part["real"], part["imag"] = values[rows, which].real, values[rows, which].imag
            counts.append(np.bincount(rows, minlength=self.rows))
        entries = np.concatenate(parts)
        return entries.ctypes.data + kind.itemsize * np.concatenate(counts).cumsum(), entries
