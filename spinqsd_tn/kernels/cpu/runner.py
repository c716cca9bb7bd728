"""Calling the functions of a step on a batch, as compiled programs.

The batch is cut into *blocks*. A block has one trajectory for each lane of a vector, or just one.
"""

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
from spinqsd_tn.kernels.cache import Recent
from spinqsd_tn.kernels.cpu.code import CACHE_LINE
from spinqsd_tn.kernels.cpu.compiler import Kernel, address_of
from spinqsd_tn.kernels.cpu.gates import gated_product
from spinqsd_tn.kernels.cpu.householder import qr
from spinqsd_tn.kernels.cpu.matrices import heaviest_columns, subspace_iteration, triangular_inverse
from spinqsd_tn.kernels.cpu.pointwise import loop
from spinqsd_tn.kernels.cpu.products import multiply
from spinqsd_tn.kernels.cpu.program import LinkedCalls, padded, run_blocks
from spinqsd_tn.kernels.cpu.target import target
from spinqsd_tn.kernels.lowering import Machine, Routine, lowered
from spinqsd_tn.kernels.record.program import Form, Signature
from spinqsd_tn.kernels.record.recorder import recorded_for_batch
from spinqsd_tn.kernels.runner import Runner
from spinqsd_tn.kernels.trees import flatten, mapped, unflatten
from spinqsd_tn.kernels.views import FIRST_ARGUMENT, Layout

T = TypeVar("T")
_Spare = dict[Any, tuple[np.ndarray, int]]  # unused bytes, with their first aligned address
_CPU = Machine(
    loop,
    multiply,
    qr,
    heaviest_columns,
    triangular_inverse,
    LinkedCalls,
    twins=(subspace_iteration, gated_product),
)


class _Allocation:
    """Aligned bytes. Once unused, they wait in `spare`: fresh pages cost as much as a step."""

    __slots__ = ("address", "array", "key", "spare")

    def __init__(self, size: int, spare: _Spare, key: Any = None) -> None:
        array, address = spare.pop(key, (None, 0))
        if array is None or len(array) < size + CACHE_LINE:
            del array  # freed before its successor is made
            array = np.empty(size + CACHE_LINE, np.uint8)
            address = -(-array.ctypes.data // CACHE_LINE) * CACHE_LINE
        self.array, self.address, self.spare, self.key = array, address, spare, key

    def __del__(self) -> None:
        if getattr(self, "key", None) is not None:
            self.spare[self.key] = self.array, self.address


@dataclass(slots=True)
class Packed:
    """A tensor in blocks that are `stride` bytes apart. With a stride of 0, one serves them all."""

    owner: Any  # which keeps the memory alive
    address: int
    stride: int
    layout: Layout
    batch: tuple[int, int] | None = None  # the trajectories, and those of a block; None if shared

    @property
    def shape(self) -> tuple[int, ...]:
        """For one trajectory."""
        return self.layout.index.shape


class _CompiledFunction(NamedTuple):
    routine: Routine
    offsets: list[int]  # where its buffers begin, one after the other
    size: int  # of them all
    places: list[tuple[int, int, Layout, bool]]  # of results: operand, offset, layout, if batched
    nesting: Hashable

    @property
    def nbytes(self) -> int:
        return self.routine.nbytes


_COMPILED = Recent()


def _compile(
    function: Callable[..., Any],
    nesting: Hashable,
    layouts: tuple[Layout, ...],
    shared: tuple[bool, ...],
    dtype: torch.dtype,
) -> _CompiledFunction:
    forms = tuple(
        Form(x.index.shape, x.kind.is_complex, x.kind.conjugated, None if is_shared else 0)
        for x, is_shared in zip(layouts, shared, strict=True)
    )
    program = recorded_for_batch(Signature(function, nesting, forms, dtype))
    itemsize = dtype.to_real().itemsize
    routine = lowered(program, layouts, _CPU, itemsize)
    *offsets, size = accumulate((padded(size) for _, size in routine.buffers), initial=0)
    places = [
        (k, first * layout.kind.width * itemsize, layout, form.batch_axis == 0)
        for (k, first, layout), form in zip(routine.results, program.forms, strict=True)
    ]
    return _CompiledFunction(routine, offsets, size, places, program.nesting)


def lanes(dtype: torch.dtype) -> int:
    """How many trajectories fill a vector."""
    return target().vector_bytes // dtype.to_real().itemsize


class CompiledRunner(Runner):
    """`count` trajectories in blocks of `width`: as many as a vector has lanes, or 1."""

    compiled = True

    def __init__(self, count: int, width: int, dtype: torch.dtype) -> None:
        self.count, self.width, self.dtype = count, width, dtype
        self._itemsize = dtype.to_real().itemsize
        self._real, self._complex = np.dtype(f"f{self._itemsize}"), np.dtype(f"c{dtype.itemsize}")
        self._two_reals = 2 * (ctypes.c_double if self._itemsize == 8 else ctypes.c_float)
        self._blocks = np.arange(-(-count // width))
        self._spare: _Spare = {}

    def place(self, tree: T) -> T:
        return mapped(self._packed, tree, (Tensor,))

    def share(self, tree: T) -> T:
        return mapped(self._shared, tree, (Tensor,))

    def fetch(self, tree: T) -> T:
        return mapped(lambda x: self._tensor(x, *x.batch or (1, 1)), tree, (Packed,))

    def call(self, function: Callable[..., T], *arguments: Any) -> T:
        return self._run(function, arguments, self._blocks, None)

    def read_runs(self, chosen: Tensor, function: Callable[..., T], placed: Any, *shared: Any) -> T:
        results = self._run(function, (placed, *shared), *np.divmod(chosen.numpy(), self.width))
        return mapped(lambda x: self._tensor(x, len(chosen), 1), results, (Packed,))

    def _run(
        self, function: Any, arguments: Any, blocks: np.ndarray, lane: np.ndarray | None
    ) -> Any:
        """The function on each of these blocks, or on one `lane` of each."""
        leaves: list[Any] = []
        nesting = flatten(arguments, leaves, (Packed, Tensor, float, complex))
        inputs = [x if type(x) is Packed else self._shared(x) for x in leaves]
        layouts = tuple([x.layout if lane is None else x.layout.of_one_lane for x in inputs])
        key = function, nesting, layouts, tuple([x.batch is None for x in inputs]), self.dtype
        routine, offsets, size, places, result_nesting = _COMPILED.get(key, lambda: _compile(*key))

        # The owner, the address and the stride of each argument and of each buffer for results.
        program, count, itemsize = routine.code, len(blocks), self._itemsize
        memory = _Allocation(size * count, self._spare, function)
        scratch = _Allocation(program.scratch, self._spare, "scratch")
        stride = size if count > 1 else 0
        owners = [x.owner for x in inputs] + [memory] * len(offsets)
        addresses = [x.address for x in inputs] + [memory.address + offset for offset in offsets]
        strides = [x.stride for x in inputs] + [stride] * len(offsets)

        # A row of addresses for each block. It begins with SCRATCH, ABSOLUTE and FLAG.
        fixed = [scratch.address, 0, interrupt.flag().ctypes.data]
        operands = blocks[:, None] * np.array([0] * FIRST_ARGUMENT + strides, np.int64)
        operands += np.array(fixed + addresses, np.int64)
        if lane is not None:  # the results lie one after the other
            first = FIRST_ARGUMENT + len(inputs)
            steps = [itemsize * (x.layout.kind.width > 1) for x in inputs]
            operands[:, FIRST_ARGUMENT:first] += lane[:, None] * steps
            operands[:, first:] += (np.arange(count) - blocks)[:, None] * stride
            assert all(k >= len(inputs) for k, _, _ in routine.results)
        table = (ctypes.c_int64 * 4)(program.address, program.table.ctypes.data, *operands.shape)
        _entry(itemsize)(ctypes.addressof(table), operands.ctypes.data)
        interrupt.check()

        batch = self.count, self.width
        results = (
            Packed(owners[k], addresses[k] + first, strides[k], layout, batch)
            if is_batched
            else Packed(owners[k], addresses[k] + first, 0, layout)
            for k, first, layout, is_batched in places
        )
        return unflatten(result_nesting, results)

    def _shared(self, item: Tensor | complex) -> Packed:
        """A tensor where it lies, or a number."""
        if not isinstance(item, Tensor):
            parts = self._two_reals(item.real, item.imag)
            layout = Layout.strided((), (), isinstance(item, complex))
            return Packed(parts, ctypes.addressof(parts), 0, layout)
        if item.dtype not in (self.dtype, self.dtype.to_real()):
            raise TypeError(f"A tensor of {item.dtype} was given to kernels for {self.dtype}.")
        if item.is_conj() or item.is_neg():
            item = item.resolve_conj().resolve_neg()
        layout = Layout.strided(item.shape, item.stride(), item.is_complex())
        return Packed(item, item.data_ptr(), 0, layout)

    def _packed(self, tensor: Tensor) -> Packed:
        if len(tensor) == 1:
            return self._shared(tensor)
        blocks, width = len(self._blocks), self.width
        values = np.ascontiguousarray(tensor.numpy(force=True)).reshape(self.count, -1)
        # The lanes that are left over repeat the last trajectory.
        values = values.view(self._real)[np.arange(blocks * width).clip(max=self.count - 1)]
        memory = _Allocation(values.nbytes, self._spare)
        start = memory.address - memory.array.ctypes.data
        room = memory.array[start : start + values.nbytes].view(self._real)
        room.reshape(blocks, -1, width)[:] = values.reshape(blocks, width, -1).swapaxes(1, 2)
        layout = Layout.row_major((1, *tensor.shape[1:]), tensor.is_complex(), width)
        stride = values.nbytes // blocks * (blocks > 1)
        return Packed(memory, memory.address, stride, layout, (self.count, width))

    def _tensor(self, packed: Packed, count: int, per_block: int) -> Tensor:
        """A copy of `count` trajectories, as an ordinary tensor."""
        width, is_complex, conjugated = packed.layout.kind
        index, low, high = packed.layout.reals
        unit, blocks = width * self._itemsize, -(-count // per_block) if packed.stride else 1
        size = (blocks - 1) * packed.stride + (high - low) * unit
        memory: Any = (ctypes.c_char * size).from_address(packed.address + low * unit)
        strides = packed.stride, self._itemsize, unit
        whole = np.ndarray((blocks, width, high - low), self._real, memory, 0, strides)
        values = whole.take(index, 2).reshape(blocks * width, *index.shape)
        if len(values) < count:
            values = values[:1].repeat(count, 0)
        values = (values.view(self._complex) if is_complex else values)[..., 0]
        values = values[:count, 0] if packed.batch else values[0, ...]
        return torch.from_numpy(np.asarray(values.conj()) if conjugated else values)


@cache
def _entry(itemsize: int) -> Callable[[int, int], None]:
    """A call through ctypes releases the interpreter's lock."""
    address = address_of(Kernel(run_blocks), itemsize)
    return ctypes.CFUNCTYPE(None, ctypes.c_int64, ctypes.c_int64)(address)
