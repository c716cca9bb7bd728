"""A whole program as one CUDA kernel."""

import math
from collections.abc import Sequence
from functools import cache
from typing import NamedTuple

import numpy as np

from spinqsd_tn.kernels.cuda import matrices
from spinqsd_tn.kernels.cuda.flattening import FlatProgram
from spinqsd_tn.kernels.cuda.pointwise import loop
from spinqsd_tn.kernels.cuda.products import multiply
from spinqsd_tn.kernels.cuda.schedule import ALIGNMENT, FIRST_RESULT, Memory, scheduled
from spinqsd_tn.kernels.cuda.snippet import Snippet
from spinqsd_tn.kernels.cuda.source import encoded
from spinqsd_tn.kernels.lowering import Machine, lowered
from spinqsd_tn.kernels.record.program import Invoke, Multiply, Program, Special
from spinqsd_tn.kernels.views import Call, Layout

_FEWEST_THREADS = 32  # a warp
_MOST_THREADS = 256  # with more, a multiprocessor's 65,536 registers leave each fewer than 255
_ENTRIES_A_THREAD = 8  # of a result: the largest tile of `products` in double precision
_SLACK = 0.2  # in the logarithm, so that a mean just above a power of two does not double them
# That a multiprocessor should hold, by the bytes of a real number. It leaves each thread 128 or 168
# registers, with which `householder` spills none.
_RESIDENT_THREADS = {4: 512, 8: 384}
_MOST_PARAMETERS = 32764  # bytes, from CUDA 12.1 on


class FusedKernel(NamedTuple):
    """It takes tensors in row-major order, gives them so, and takes floats as parameters."""

    source: str
    operations: np.ndarray  # see `source`
    constants: np.ndarray  # bytes
    threads: int
    shared_bytes: int
    scratch_bytes: int  # for each block
    passed: list[int | None]  # for each result, the argument that it is, if it needs no copy
    traffic: np.ndarray  # see `Schedule`


class _UnlinkedCalls(NamedTuple):
    calls: list[Call]
    itemsize: int

    @property
    def nbytes(self) -> int:
        return sum(len(x.kernel.text) for x in self.calls if isinstance(x.kernel, Snippet))


def generated(program: Program, numbers: Sequence[int], room: int) -> FusedKernel:
    """The arguments at `numbers` are floats. A block may take `room` bytes of shared memory."""
    forms, itemsize = program.signature.forms, program.signature.dtype.to_real().itemsize
    special = matrices.qr, matrices.heaviest_columns, matrices.triangular_inverse
    threads = _threads(program)
    machine = Machine(loop, multiply, *special, _UnlinkedCalls, threads)
    layouts = tuple(Layout.row_major(form.shape, form.is_complex) for form in forms)
    routine = lowered(program, layouts, machine, itemsize)
    # A result that is a whole argument is passed on. Each other one gets a slot.
    whole = {(k, 0, x, forms[k]): k for k, x in enumerate(layouts) if k not in numbers}
    results = [(*place, form) for place, form in zip(routine.results, program.forms, strict=True)]
    passed = [whole.get(result) for result in results]
    first_argument = FIRST_RESULT + passed.count(None)
    slots = first_argument + len(forms) - len(numbers)
    if 8 * (slots + 2 * len(numbers) + 4) > _MOST_PARAMETERS:
        raise TypeError(f"a kernel cannot take {slots} tensors")

    flat = FlatProgram(machine, itemsize)
    operands = flat.arguments(forms, numbers, first_argument)
    operands += [(Memory(size), 0) for _, size in routine.buffers]
    flat.add(routine.code.calls, operands)
    flat.add_results([result for result in results if result not in whole], operands)

    schedule = scheduled(flat.steps, room, itemsize)
    blocks = min(room // (schedule.shared_bytes + 1), _RESIDENT_THREADS[itemsize] // threads)
    source, words = encoded(
        schedule,
        itemsize,
        THREADS=threads,
        BLOCKS=max(blocks, 1),
        NUMBERS=len(numbers),
        SLOTS=slots,
        FIRST_ARGUMENT=first_argument,
    )
    constants = np.frombuffer(flat.constants + bytes(ALIGNMENT), np.uint8)
    memory = schedule.shared_bytes, schedule.scratch_bytes
    return FusedKernel(source, words, constants, threads, *memory, passed, schedule.traffic())


def _threads(program: Program) -> int:
    """A few entries for each, of the results on which most of the work is spent."""

    @cache
    def totals(program: Program) -> np.ndarray:
        """The work, and the work times the logarithm of the entries."""
        sums = np.full(2, 1e-9)
        for operation in program.operations:
            if isinstance(operation, Invoke):
                sums += totals(operation.program)
                continue
            entries = math.prod(operation.results[0].shape)
            work = max(entries, *(x.index.size for x in operation.inputs))
            if isinstance(operation, Multiply) and not operation.terms:
                work = entries * sum(a.shape[2] for a, _ in operation.pairs)
            sums += work, work * math.log2(entries)
        return sums

    @cache
    def widest(program: Program) -> int:
        """`householder` needs a thread for each column."""
        inner = (widest(x.program) for x in program.operations if isinstance(x, Invoke))
        qrs = (x for x in program.operations if isinstance(x, Special) and x.name == "qr")
        return max([1, *inner, *(x.inputs[0].shape[-1] for x in qrs)])

    work, weighted = totals(program)
    for_results = 1 << max(math.ceil(weighted / work - math.log2(_ENTRIES_A_THREAD) - _SLACK), 0)
    for_columns = 1 << (widest(program) - 1).bit_length()
    return min(max(for_results, for_columns, _FEWEST_THREADS), _MOST_THREADS)
