"""Calling the functions of a step on a batch, as compiled programs."""

import ctypes
from collections.abc import Callable, Hashable
from dataclasses import dataclass
from functools import cache
from itertools import accumulate
from typing import Any, NamedTuple, TypeVar

import numpy as np
import torch
from torch import Tensor

from spinqsd_tn import interrupt
from spinqsd_tn.kernels.cache import LOCK, Recent
from spinqsd_tn.kernels.cpu.compiler import Kernel, address_of
from spinqsd_tn.kernels.cpu.householder import qr
from spinqsd_tn.kernels.cpu.matrices import heaviest_columns, triangular_inverse
from spinqsd_tn.kernels.cpu.pointwise import loop
from spinqsd_tn.kernels.cpu.products import multiply
from spinqsd_tn.kernels.cpu.program import ALIGNMENT, Linked, padded, run_blocks
from spinqsd_tn.kernels.cpu.target import target
from spinqsd_tn.kernels.lowering import Machine, Routine, lowered
from spinqsd_tn.kernels.record.program import Form
from spinqsd_tn.kernels.record.recorder import of_a_batch
from spinqsd_tn.kernels.runner import Runner
from spinqsd_tn.kernels.trees import flatten, mapped, unflatten
from spinqsd_tn.kernels.views import FIRST_ARGUMENT, Kind, Layout

T = TypeVar("T")
_CPU = Machine(loop, multiply, qr, heaviest_columns, triangular_inverse, Linked)


class _Memory:
    """Aligned bytes. Once unused, they wait in `spare`: fresh pages cost as much as a step."""

    __slots__ = ("address", "array", "key", "spare")

    def __init__(self, size: int, spare: dict[Any, np.ndarray], key: Any = None) -> None:
        array = spare.pop(key, None)
        if array is None or len(array) < size + ALIGNMENT:
            del array  # freed before its successor is made
            array = np.empty(size + ALIGNMENT, np.uint8)
        self.array, self.spare, self.key = array, spare, key
        self.address = -(-array.ctypes.data // ALIGNMENT) * ALIGNMENT

    def __del__(self) -> None:
        if getattr(self, "key", None) is not None:
            self.spare[self.key] = self.array


@dataclass(slots=True)
class Packed:
    """A tensor in blocks of runs, which are `stride` bytes apart. With 0, one serves all runs."""

    owner: Any
    address: int
    stride: int
    layout: Layout
    runs: tuple[int, int] | None = None  # how many, and in blocks of how many, if not shared

    @property
    def shape(self) -> tuple[int, ...]:
        """For one run."""
        return self.layout.index.shape


class _Compiled(NamedTuple):
    routine: Routine
    offsets: list[int]  # where its buffers begin and end, one after the other
    per_run: list[bool]  # for each result
    nesting: Hashable

    @property
    def nbytes(self) -> int:
        return self.routine.nbytes


_COMPILED = Recent[_Compiled]()


def _compile(
    function: Callable[..., Any],
    nesting: Hashable,
    layouts: tuple[Layout, ...],
    shared: tuple[bool, ...],
    dtype: torch.dtype,
) -> _Compiled:
    pairs = zip(layouts, shared, strict=True)
    forms = tuple(Form(x.index.shape, *x.kind[1:], None if one else 0) for x, one in pairs)
    program = of_a_batch(function, nesting, forms, dtype)
    routine = lowered(program, layouts, _CPU, dtype.to_real().itemsize)
    offsets = [*accumulate((padded(size) for _, size in routine.buffers), initial=0)]
    return _Compiled(routine, offsets, [x.run_axis == 0 for x in program.forms], program.nesting)


def lanes(dtype: torch.dtype) -> int:
    """How many runs fill a vector."""
    return target().vector_bytes // dtype.to_real().itemsize


class CompiledRunner(Runner):
    """`count` runs in blocks of `width`: as many as a vector has lanes, or 1."""

    compiled = True

    def __init__(self, count: int, width: int, dtype: torch.dtype) -> None:
        self.count, self.width, self.dtype = count, width, dtype
        self._itemsize = dtype.to_real().itemsize
        self._real, self._complex = np.dtype(f"f{self._itemsize}"), np.dtype(f"c{dtype.itemsize}")
        self._blocks = np.arange(-(-count // width))
        self._spare: dict[Any, np.ndarray] = {}

    def place(self, tree: T) -> T:
        return mapped(self._packed, tree, (Tensor,))

    def share(self, tree: T) -> T:
        return mapped(self._shared, tree, (Tensor,))

    def fetch(self, tree: T) -> T:
        return mapped(lambda x: self._tensor(x, *x.runs or (1, 1)), tree, (Packed,))

    def call(self, function: Callable[..., T], *arguments: Any) -> T:
        return self._run(function, arguments, self._blocks, None)

    def read_runs(self, runs: Tensor, function: Callable[..., T], own: Any, *shared: Any) -> T:
        found = self._run(function, (own, *shared), *np.divmod(runs.numpy(), self.width))
        return mapped(lambda x: self._tensor(x, len(runs), 1), found, (Packed,))

    def _run(
        self, function: Any, arguments: Any, blocks: np.ndarray, in_block: np.ndarray | None
    ) -> Any:
        """The function on each of these blocks, or on one run of each."""
        leaves: list[Any] = []
        description = flatten(arguments, leaves, (Packed, Tensor, float, complex))
        inputs = [x if type(x) is Packed else self._shared(x) for x in leaves]
        layouts = tuple([x.layout if in_block is None else x.layout.of_one_run for x in inputs])
        key = function, description, layouts, tuple([x.runs is None for x in inputs]), self.dtype
        routine, offsets, per_run, nesting = _COMPILED.get(key, _compile)
        program, count, size, itemsize = routine.code, len(blocks), offsets[-1], self._itemsize
        memory = _Memory(size * count, self._spare, function)
        scratch = _Memory(program.scratch, self._spare, "scratch")
        stride = size if count > 1 else 0
        places = [(x.owner, x.address, x.stride) for x in inputs]
        places += [(memory, memory.address + offset, stride) for offset in offsets[:-1]]

        fixed = [(None, x, 0) for x in (scratch.address, 0, interrupt.flag().ctypes.data)]
        _, addresses, strides = zip(*fixed, *places, strict=True)
        operands = np.array(addresses, np.int64) + blocks[:, None] * np.array(strides, np.int64)
        if in_block is not None:  # the results lie one after the other
            first = FIRST_ARGUMENT + len(inputs)
            steps = [itemsize * (x.layout.kind.width > 1) for x in inputs]
            operands[:, FIRST_ARGUMENT:first] += in_block[:, None] * steps
            operands[:, first:] += (np.arange(count) - blocks)[:, None] * stride
            assert all(k >= len(inputs) for k, _, _ in routine.results)
        table = (ctypes.c_int64 * 4)(program.address, program.table.ctypes.data, *operands.shape)
        _entry(itemsize)(ctypes.addressof(table), operands.ctypes.data)
        interrupt.check()

        found, runs = [], (self.count, self.width)
        for (k, first, layout), own in zip(routine.results, per_run, strict=True):
            owner, address, stride = places[k]
            address += first * layout.kind.width * itemsize
            found.append(Packed(owner, address, stride * own, layout, runs if own else None))
        return unflatten(nesting, iter(found))

    def _shared(self, item: Tensor | complex) -> Packed:
        """A tensor where it lies, or a number."""
        if not isinstance(item, Tensor):
            is_complex = isinstance(item, complex)
            array = np.array(item, self._complex if is_complex else self._real)
            return Packed(array, array.ctypes.data, 0, Layout.strided((), (), is_complex))
        if item.dtype not in (self.dtype, self.dtype.to_real()):
            raise TypeError(f"A tensor of {item.dtype} was given to kernels for {self.dtype}.")
        if item.is_conj() or item.is_neg():
            item = item.resolve_conj().resolve_neg()
        return Packed(
            item, item.data_ptr(), 0, Layout.strided(item.shape, item.stride(), item.is_complex())
        )

    def _packed(self, tensor: Tensor) -> Packed:
        if len(tensor) == 1:
            return self._shared(tensor)
        blocks, width, parts = len(self._blocks), self.width, 1 + tensor.is_complex()
        values = np.ascontiguousarray(tensor.numpy(force=True)).reshape(self.count, -1)
        # The lanes that are left over repeat the last run.
        values = values.view(self._real)[np.arange(blocks * width).clip(max=self.count - 1)]
        memory = _Memory(values.nbytes, self._spare)
        start = memory.address - memory.array.ctypes.data
        room = memory.array[start : start + values.nbytes].view(self._real)
        room.reshape(blocks, -1, width)[:] = values.reshape(blocks, width, -1).swapaxes(1, 2)
        index = np.arange(0, values.shape[1], parts).reshape(1, *tensor.shape[1:])
        layout = Layout.of(index, Kind(width, tensor.is_complex()))
        stride = values.nbytes // blocks * (blocks > 1)
        return Packed(memory, memory.address, stride, layout, (self.count, width))

    def _tensor(self, packed: Packed, count: int, runs: int) -> Tensor:
        """Of `count` runs in blocks of `runs`."""
        (width, is_complex, conjugated), (index, low, high) = (
            packed.layout.kind,
            packed.layout.reals,
        )
        unit, blocks = width * self._itemsize, -(-count // runs) if packed.stride else 1
        size = (blocks - 1) * packed.stride + (high - low) * unit
        memory: Any = (ctypes.c_char * size).from_address(packed.address + low * unit)
        strides = packed.stride, self._itemsize, unit
        whole = np.ndarray((blocks, width, high - low), self._real, memory, 0, strides)
        values = whole.take(index, 2).reshape(blocks * width, *index.shape)
        if len(values) < count:
            values = values[:1].repeat(count, 0)
        values = (values.view(self._complex) if is_complex else values)[..., 0]
        values = values[:count, 0] if packed.runs else values[0, ...]
        return torch.from_numpy(np.asarray(values.conj()) if conjugated else values)


@cache
def _entry(itemsize: int) -> Callable[[int, int], None]:
    """A call through ctypes releases the interpreter's lock."""
    with LOCK:
        address = address_of(Kernel(run_blocks), itemsize)
    return ctypes.CFUNCTYPE(None, ctypes.c_int64, ctypes.c_int64)(address)
