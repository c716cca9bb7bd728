"""A list of kernel calls, laid out in memory, and the kernels that run such a list."""

from collections import defaultdict
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from llvmlite import ir

from spinqsd_tn.kernels.cpu.code import CACHE_LINE, I32, Code
from spinqsd_tn.kernels.cpu.compiler import Kernel, address_of
from spinqsd_tn.kernels.cpu.target import target
from spinqsd_tn.kernels.lowering import Routine
from spinqsd_tn.kernels.views import (
    ABSOLUTE,
    FIRST_ARGUMENT,
    FLAG,
    SCRATCH,
    Buffer,
    Call,
    View,
    emit,
)

_FLUSH_TO_ZERO = 0x8040  # the bits of x86's MXCSR for subnormal results and operands


class _KernelCall(NamedTuple):
    kernel: Kernel
    table: np.ndarray


def emit_call(kernel: Kernel, table: Any, inputs: Sequence[View], outputs: Sequence[View]) -> None:
    emit(_KernelCall(kernel, np.asarray(table, np.int64)), inputs, outputs)


def padded(size: int) -> int:
    """Whole lines of the cache, in an odd number so that equal buffers fall in different sets."""
    return (-(-size // CACHE_LINE) | 1) * CACHE_LINE


class LinkedCalls:
    """The calls of a routine, with each temporary in scratch memory.

    In `table`, a call is its kernel, its table, its number of operands, and for each of those a
    slot and an offset.
    """

    def __init__(self, calls: list[Call], itemsize: int) -> None:
        # Scratch holds the addresses for one call, then the temporaries, then what callees need.
        operands = max((len(x.inputs) + len(x.outputs) + FIRST_ARGUMENT for x in calls), default=0)
        for_callees = _allocate(calls, padded(8 * operands))
        nested = [x.kernel.code for x in calls if isinstance(x.kernel, Routine)]
        self.scratch: int = for_callees + max((code.scratch for code in nested), default=0)
        self.address, self._kept = address_of(Kernel(run_calls), itemsize), list[Any]()
        words, self.nbytes = [len(calls)], 0
        for kernel, inputs, outputs in calls:
            if isinstance(kernel, Routine):
                entry, table = kernel.code.address, kernel.code.table
                places = [SCRATCH, for_callees, ABSOLUTE, 0, FLAG, 0]
            else:
                entry, table, places = address_of(kernel.kernel, itemsize), kernel.table, []
            for buffer, offset in (*inputs, *outputs):
                places += buffer.slot, buffer.offset + offset  # type: ignore[arg-type]
            self._kept += kernel, *(x.values for x, _ in inputs if x.values is not None)
            words += entry, table.ctypes.data, len(places) // 2, *places
            self.nbytes += table.nbytes
        self.table = np.array(words, np.int64)
        self.nbytes += self.table.nbytes


def _allocate(calls: list[Call], end: int) -> int:
    """Place the temporaries from `end` on, and return where they end.

    Each takes the place that one of its size has left last, since that is still in the cache.
    """
    last = {
        buffer: k
        for k, (_, inputs, outputs) in enumerate(calls)
        for buffer, _ in (*inputs, *outputs)
        if buffer.slot is None
    }
    ending, free = defaultdict(list), defaultdict[int, list[int]](list)
    for buffer, k in last.items():
        ending[k].append(buffer)
    for k, (_, _, outputs) in enumerate(calls):
        for buffer, _ in outputs:
            if buffer.slot is None:
                buffer.slot, spare = SCRATCH, free[_size_class(buffer)]
                buffer.offset = spare.pop() if spare else end
                end = max(end, buffer.offset + _size_class(buffer))
        for buffer in ending[k]:
            free[_size_class(buffer)].append(buffer.offset)
    return end


def _size_class(buffer: Buffer) -> int:
    """The size rounded up to 2ⁿ × 1.25 or 2ⁿ × 1.75, so that padding seldom parts two buffers."""
    unit = 1 << max((buffer.size * 4 // 7).bit_length() - 1, 0)
    return padded(next(k * unit // 4 for k in (7, 10, 14) if k * unit // 4 >= buffer.size))


def run_calls(code: Code) -> None:
    """Run the table of a `LinkedCalls`, unless the flag is set."""
    staging, cursor = code.operands[SCRATCH], [code.table + 8]
    count = code.table[0].where(code.operands[FLAG][0] < 1, 0)
    for _ in code.range(0, count, carry=cursor):
        call = cursor[0]
        count = call[2]
        for k in code.range(0, count):
            place = call + 24 + k * 16
            staging[k] = code.operands[place[0]] + place[1]
        code.call_kernel(call[0], call[1], staging)
        cursor[0] = call + 24 + count * 16


def run_blocks(code: Code) -> None:
    """Run a program on each row of operands. The table is (kernel, table, rows, row length)."""
    builder, table = code.builder, code.table
    if target().is_x86:  # subnormal numbers, which are a hundred times slower, become zero
        saved, flushing = builder.alloca(I32), builder.alloca(I32)
        code.call("llvm.x86.sse.stmxcsr", ir.VoidType(), saved)
        builder.store(builder.or_(builder.load(saved), I32(_FLUSH_TO_ZERO)), flushing)
        code.call("llvm.x86.sse.ldmxcsr", ir.VoidType(), flushing)
    for row in code.range(0, table[2]):
        code.call_kernel(table[0], table[1], code.operands + row * table[3] * 8)
    if target().is_x86:
        code.call("llvm.x86.sse.ldmxcsr", ir.VoidType(), saved)
