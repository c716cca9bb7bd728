"""Where a tensor's entries lie on a machine, and the calls of kernels that read and write them.

A tensor of width W holds W trajectories side by side. A real entry is W numbers, and a complex
entry is that followed by its W imaginary parts. With W = 1 this is the ordinary layout.
"""

import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field
from functools import cached_property, lru_cache
from typing import Any, NamedTuple
from weakref import WeakValueDictionary

import numpy as np

# A routine's operands are its scratch memory, the address 0, the flag that interrupts it, its
# arguments and its results.
SCRATCH, ABSOLUTE, FLAG, FIRST_ARGUMENT = range(4)


class Kind(NamedTuple):
    """How the entries of an operand are stored and read."""

    width: int
    is_complex: bool
    conjugated: bool = False


@dataclass(eq=False, slots=True)
class Buffer:
    """Memory that lies at `offset` from one of a routine's operands, once it has a `slot`."""

    width: int
    size: int = 0  # bytes
    slot: int | None = None
    offset: int = 0
    values: np.ndarray | None = None  # of a constant


Operand = tuple[Buffer, int]  # with an offset in bytes


class Call(NamedTuple):
    kernel: Any  # in the machine's own form, or a `Routine`
    inputs: Sequence[Operand]
    outputs: Sequence[Operand]


@dataclass
class Calls:
    """The calls of the routine that is being lowered. `itemsize` is the size of a real number."""

    machine: Any
    itemsize: int
    calls: list[Call] = field(default_factory=list)


CALLS: ContextVar[Calls] = ContextVar("calls")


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
        if (layout := _LAYOUTS.get(key)) is None:
            stored = np.frombuffer(content, np.int64).reshape(index.shape)
            layout = _LAYOUTS[key] = Layout(stored, kind, gap)
        return layout

    @staticmethod
    @lru_cache(256)
    def strided(shape: tuple[int, ...], strides: tuple[int, ...], is_complex: bool) -> "Layout":
        index = np.zeros((), np.int64)
        for size, stride in zip(shape, strides, strict=True):
            index = np.add.outer(index, np.arange(size) * stride * (1 + is_complex))
        return Layout.of(index, Kind(1, is_complex))

    @staticmethod
    def row_major(shape: Sequence[int], is_complex: bool, width: int = 1) -> "Layout":
        return Layout.of(_row_major(shape, is_complex), Kind(width, is_complex))

    @cached_property
    def reals(self) -> tuple[np.ndarray, int, int]:
        """The positions of the real and imaginary parts from the lowest on, and their range."""
        index = self.index[..., None] + np.arange(1 + self.kind.is_complex)
        low, high = int(index.min(initial=0)), int(index.max(initial=0)) + 1
        return index - low, low, high

    @cached_property
    def of_one_lane(self) -> "Layout":
        """The layout of one of the trajectories that lie side by side."""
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
        return self.buffer.width * CALLS.get().itemsize

    @cached_property
    def first(self) -> int:
        return int(self.index.flat[0])

    @property
    def operand(self) -> Operand:
        """Where the first entry is."""
        return self.buffer, self.first * self.unit

    @cached_property
    def layout(self) -> Layout:
        return Layout.of(np.asarray(self.index - self.first), self.kind)

    def at(self, index: Any) -> "View":
        return View(self.buffer, np.asarray(index), self.is_complex, self.conjugated)

    def offsets(self) -> tuple[np.ndarray, ...]:
        """Of matrices (T, M, N): along each axis, from the first entry."""
        index = self.index
        return tuple(x - self.first for x in (index[:, 0, 0], index[0, :, 0], index[0, 0]))

    @staticmethod
    def laid_out(buffer: Buffer, first: int, layout: Layout) -> "View":
        index = np.asarray(layout.index + first) if first else layout.index
        view = View(buffer, index, *layout.kind[1:])
        view.__dict__.update(first=first, layout=layout)
        return view


@contextmanager
def collecting(machine: Any, itemsize: int) -> Iterator[list[Call]]:
    """The calls that are emitted within this context."""
    token = CALLS.set(Calls(machine, itemsize))
    try:
        yield CALLS.get().calls
    finally:
        CALLS.reset(token)


def emit(kernel: Any, inputs: Sequence[View], outputs: Sequence[View]) -> None:
    operands = ([x.operand for x in views] for views in (inputs, outputs))
    CALLS.get().calls.append(Call(kernel, *operands))


def empty(shape: Sequence[int], is_complex: bool, width: int, pitch: int | None = None) -> View:
    """A new tensor in row-major order, whose rows may be a longer `pitch` apart."""
    index = _row_major((*shape[:-1], pitch) if pitch else shape, is_complex)
    buffer = Buffer(width, index.size * (1 + is_complex) * width * CALLS.get().itemsize)
    return View(buffer, index[..., : shape[-1]] if pitch else index, is_complex)


def constant(values: np.ndarray) -> View:
    is_complex, itemsize = np.iscomplexobj(values), CALLS.get().itemsize
    array = values.astype(f"c{2 * itemsize}" if is_complex else f"f{itemsize}")
    buffer = Buffer(1, array.nbytes, ABSOLUTE, array.ctypes.data, array)
    return View(buffer, _row_major(array.shape, is_complex), is_complex)


def _row_major(shape: Sequence[int], is_complex: bool) -> np.ndarray:
    parts = 1 + is_complex
    return np.arange(0, math.prod(shape) * parts, parts).reshape(shape)
