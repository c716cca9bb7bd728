"""A whole function as one CUDA kernel: its source, and the list of operations that it walks.

The source has a case for each different operation. The list is data, so a longer chain has a
longer list and no more code.
"""

import math
from collections.abc import Iterator, Sequence
from functools import cache
from importlib.resources import files
from typing import NamedTuple

import numpy as np

from spinqsd_tn.kernels.cuda import matrices
from spinqsd_tn.kernels.cuda.flattening import Flattened, row_major
from spinqsd_tn.kernels.cuda.pointwise import loop
from spinqsd_tn.kernels.cuda.products import multiply
from spinqsd_tn.kernels.cuda.schedule import (
    ALIGNMENT,
    FIRST_RESULT,
    SHARED,
    Memory,
    Schedule,
    scheduled,
)
from spinqsd_tn.kernels.cuda.snippet import Snippet, Use, block
from spinqsd_tn.kernels.lowering import Machine, lowered
from spinqsd_tn.kernels.record.program import Form, Invoke, Multiply, Program, Special
from spinqsd_tn.kernels.views import Call, Calls

NAME = "fused"
_FEWEST_THREADS, _MOST_THREADS, _ENTRIES_A_THREAD = 32, 256, 8
# That a multiprocessor should hold, by the bytes of a real number. It leaves each thread 128 or 168
# registers, with which `householder` spills none.
_RESIDENT_THREADS = {4: 512, 8: 384}
_MOST_PARAMETERS = 32764  # bytes, from CUDA 12.1 on

_MAIN = """
extern "C" __global__ void __launch_bounds__(THREADS, BLOCKS)
%s(const __grid_constant__ Call call) {
  extern __shared__ C shared[];
  for (unsigned row = blockIdx.x; row < call.rows; row += gridDim.x) {
    const unsigned run = call.chosen ? call.chosen[row] : row;
    for (const int* words = (const int*)call.memory[0]; *words >= 0;) {
      if (*words & 1) __syncthreads();  // between operations
      // Opaque, or the compiler would find the indices of all cases at once, and spill them.
      unsigned t = threadIdx.x;
      asm volatile("" : "+r"(t));
      %s
    }
  }
}
"""


class Kernel(NamedTuple):
    """It takes tensors in row-major order, and floats as parameters. So are its results."""

    source: str
    operations: (
        np.ndarray
    )  # int32. Each is twice its case, 1 more after a barrier, and its operands
    constants: np.ndarray  # bytes
    threads: int
    shared_bytes: int
    scratch_bytes: int  # for each block
    passed: list[int | None]  # for each result, the argument that it is, if it needs no copy
    traffic: tuple[int, int]


class _Calls(NamedTuple):
    calls: list[Call]
    itemsize: int

    @property
    def nbytes(self) -> int:
        return sum(len(x.kernel.text) for x in self.calls if isinstance(x.kernel, Snippet))


def generated(
    program: Program, forms: Sequence[Form], numbers: Sequence[int], itemsize: int, room: int
) -> Kernel:
    """The arguments at `numbers` are floats. A block may take `room` bytes of shared memory."""
    special = matrices.qr, matrices.heaviest_columns, matrices.triangular_inverse
    machine = Machine(loop, multiply, *special, _Calls, threads := _threads(program))
    layouts = tuple(map(row_major, forms))
    routine = lowered(program, layouts, machine, itemsize)
    whole = {(k, 0, x, forms[k]): k for k, x in enumerate(layouts) if k not in numbers}
    results = [(*place, form) for place, form in zip(routine.results, program.forms, strict=True)]
    passed = [whole.get(result) for result in results]
    first_argument = FIRST_RESULT + passed.count(None)
    slots = first_argument + len(forms) - len(numbers)
    if 8 * (slots + 2 * len(numbers) + 4) > _MOST_PARAMETERS:
        raise TypeError(f"a kernel cannot take {slots} tensors")

    flat = Flattened(Calls(machine, itemsize))
    operands = flat.arguments(forms, numbers, first_argument)
    operands += [(Memory(size), 0) for _, size in routine.buffers]
    flat.add(routine.code.calls, operands)
    flat.add_results([result for result in results if result not in whole], operands)

    schedule = scheduled(flat.steps, room, itemsize)
    cases, words = _encoded(schedule)
    blocks = min(room // (schedule.shared_bytes + 1), _RESIDENT_THREADS[itemsize] // threads)
    sizes = {
        "THREADS": threads,
        "BLOCKS": max(blocks, 1),
        "NUMBERS": len(numbers),
        "SLOTS": slots,
        "FIRST_ARGUMENT": first_argument,
    }
    lines = [f"typedef {'double' if itemsize == 8 else 'float'} R;"]
    lines += [f"constexpr unsigned {name} = {size};" for name, size in sizes.items()]
    switch = block("switch (*words >> 1)", *cases).replace("\n", "\n      ")
    source = "\n".join([*lines, "", _prelude(), _MAIN % (NAME, switch)])
    constants = np.frombuffer(flat.constants + bytes(ALIGNMENT), np.uint8)
    memory = schedule.shared_bytes, schedule.scratch_bytes
    return Kernel(source, words, constants, threads, *memory, passed, schedule.traffic())


def _threads(program: Program) -> int:
    """A few entries for each, of the results on which most of the work is spent."""

    @cache
    def totals(program: Program) -> np.ndarray:
        """The work, and the work times the logarithm of the entries."""
        found = np.full(2, 1e-9)
        for operation in program.operations:
            if isinstance(operation, Invoke):
                found += totals(operation.program)
                continue
            entries = math.prod(operation.results[0].shape)
            work = max(entries, *(x.index.size for x in operation.inputs))
            if isinstance(operation, Multiply) and not operation.terms:
                work = entries * sum(a.shape[2] for a, _ in operation.pairs)
            found += work, work * math.log2(entries)
        return found

    def widest(program: Program) -> Iterator[int]:
        for inner in {x.program for x in program.operations if isinstance(x, Invoke)}:
            yield from widest(inner)
        yield from (
            x.inputs[0].shape[-1]
            for x in program.operations
            if isinstance(x, Special) and x.name == "qr"
        )

    work, weighted = totals(program)
    wanted = max(2 ** (weighted / work) / _ENTRIES_A_THREAD, _FEWEST_THREADS, *widest(program))
    return min(1 << math.ceil(math.log2(wanted) - 0.2), _MOST_THREADS)


def _encoded(schedule: Schedule) -> tuple[list[str], np.ndarray]:
    """The cases of the kernel's switch, and its list of operations."""
    numbers, words = dict[tuple[Snippet, int, tuple[bool, ...]], int](), list[int]()
    for (snippet, operands, inputs), barrier in zip(schedule.steps, schedule.barriers, strict=True):
        homes = [(memory.home, offset) for memory, offset in operands if memory.home]
        # What differs only in the bytes that are counted is the same code.
        plain = Snippet(snippet.text, tuple(Use(use.type, 0, False) for use in snippet.uses))
        key = plain, inputs, tuple(home.slot == SHARED for home, _ in homes)
        words.append(2 * numbers.setdefault(key, len(numbers)) + barrier)
        for (slot, stride, start), offset in homes:
            words += [start + offset] if slot == SHARED else [slot, stride, start + offset]
    return [_case(k, *key) for key, k in numbers.items()], np.array([*words, -1], np.int32)


def _case(number: int, snippet: Snippet, inputs: int, shared: tuple[bool, ...]) -> str:
    lines, word = [], 1
    for k, (use, is_shared) in enumerate(zip(snippet.uses, shared, strict=True)):
        kind, name = (
            (f"const {use.type}*", f"x{k}") if k < inputs else (f"{use.type}*", f"y{k - inputs}")
        )
        if is_shared:
            lines.append(f"{kind} const {name} = ({kind})((char*)shared + words[{word}]);")
        else:
            lines.append(
                f"{kind} const {name} = ({kind})on_device(call, words + {word}, row, run);"
            )
        word += 1 if is_shared else 3
    return block(f"case {number}:", *lines, snippet.text, f"words += {word};", "break;")


@cache
def _prelude() -> str:
    return (files(__package__) / "prelude.cuh").read_text(encoding="utf-8")
