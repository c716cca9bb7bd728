"""Where a tensor's entries lie.

A view holds the position of every entry, so slicing, transposing, reshaping, broadcasting and
gathering only rearrange that array, at the time of recording. No data moves.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any
from weakref import WeakValueDictionary

import numpy as np

from spinqsd_tn.kernels.code import Kind
from spinqsd_tn.kernels.compiler import Kernel
from spinqsd_tn.kernels.marks import TRACE
from spinqsd_tn.kernels.program import ABSOLUTE, Buffer, Call, Operand, Program


@dataclass(frozen=True, eq=False)
class Layout:
    """Positions relative to the first entry. Equal layouts are one object, so they hash quickly."""

    index: np.ndarray
    kind: Kind
    gap: int  # from a real part to its imaginary part

    @staticmethod
    def of(index: np.ndarray, kind: Kind, gap: int = 1) -> "Layout":
        content = index.astype(np.int64, copy=False).tobytes()
        key = index.shape, content, kind, gap
        if (found := _LAYOUTS.get(key)) is None:
            stored = np.frombuffer(content, np.int64).reshape(index.shape)
            found = _LAYOUTS[key] = Layout(stored, kind, gap)
        return found

    @cached_property
    def reals(self) -> tuple[np.ndarray, int, int]:
        """The positions of the real and imaginary parts from the lowest on, and their range."""
        index = self.index[0][..., None] + np.arange(1 + self.kind.is_complex)
        low, high = int(index.min(initial=0)), int(index.max(initial=0)) + 1
        return index - low, low, high

    @cached_property
    def of_one_run(self) -> "Layout":
        """The layout of one of the runs that lie side by side."""
        width = self.kind.width
        return Layout.of(self.index * width, self.kind._replace(width=1), width)


_LAYOUTS: WeakValueDictionary[Any, Layout] = WeakValueDictionary()


@dataclass(eq=False)
class View:
    buffer: Buffer
    index: np.ndarray  # in real entries; an imaginary part follows its real part
    is_complex: bool
    conjugated: bool = False

    @property
    def shape(self) -> tuple[int, ...]:
        return self.index.shape

    @property
    def width(self) -> int:
        return self.buffer.width

    @property
    def kind(self) -> Kind:
        return Kind(self.buffer.width, self.is_complex, self.conjugated)

    @property
    def unit(self) -> int:
        """The bytes of one real entry."""
        return self.buffer.width * TRACE.get().itemsize

    @cached_property
    def first(self) -> int:
        return int(self.index.flat[0]) if self.index.size else 0

    @property
    def operand(self) -> Operand:
        """Where the first entry is."""
        return self.buffer, self.first * self.unit

    @cached_property
    def layout(self) -> Layout:
        return Layout.of(np.asarray(self.index - self.first), self.kind)

    def at(self, index: Any) -> "View":
        return View(self.buffer, np.asarray(index), self.is_complex, self.conjugated)

    @staticmethod
    def laid_out(buffer: Buffer, first: int, layout: Layout) -> "View":
        view = View(
            buffer, np.asarray(layout.index + first) if first else layout.index, *layout.kind[1:]
        )
        view.__dict__.update(first=first, layout=layout)
        return view


@dataclass
class Calls:
    """The calls that were recorded so far. `itemsize` is the size of a real number."""

    itemsize: int
    calls: list[Call] = field(default_factory=list)


def emit(
    kernel: Kernel | Program, table: Any, inputs: Sequence[Operand], outputs: Sequence[Operand]
) -> None:
    TRACE.get().calls.append(Call(kernel, np.asarray(table, np.int64), inputs, outputs))


def empty(shape: Sequence[int], is_complex: bool, width: int, pitch: int | None = None) -> View:
    """A new tensor in row-major order, whose rows may be a longer `pitch` apart."""
    whole = (*shape[:-1], pitch) if pitch else tuple(shape)
    reals = math.prod(whole) * (1 + is_complex)
    index = np.arange(0, reals, 1 + is_complex).reshape(whole)
    buffer = Buffer(width, reals * width * TRACE.get().itemsize)
    return View(buffer, index[..., : shape[-1]] if pitch else index, is_complex)


def constant(values: Any) -> View:
    """Numbers that are known at the time of recording."""
    is_complex, itemsize = np.iscomplexobj(values), TRACE.get().itemsize
    array = np.array(values, f"c{2 * itemsize}" if is_complex else f"f{itemsize}", order="C")
    buffer = Buffer(1, array.nbytes, ABSOLUTE, array.ctypes.data, array)
    index = np.arange(0, array.size * (1 + is_complex), 1 + is_complex)
    return View(buffer, index.reshape(array.shape), is_complex)
