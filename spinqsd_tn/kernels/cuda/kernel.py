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

from spinqsd_tn.kernels import views
from spinqsd_tn.kernels.cuda import matrices
from spinqsd_tn.kernels.cuda.pointwise import loop
from spinqsd_tn.kernels.cuda.products import multiply
from spinqsd_tn.kernels.cuda.schedule import (
    ALIGNMENT,
    CONSTANTS,
    FIRST_RESULT,
    SHARED,
    Memory,
    Place,
    Schedule,
    Step,
    scheduled,
)
from spinqsd_tn.kernels.cuda.snippet import Snippet, Use, block
from spinqsd_tn.kernels.lowering import Machine, Routine, assign, lowered
from spinqsd_tn.kernels.record.program import Form, Invoke, Multiply, Program, Special
from spinqsd_tn.kernels.views import CALLS, Buffer, Call, Calls, Kind, Layout, View

NAME = "fused"
_FEWEST_THREADS, _MOST_THREADS, _ENTRIES_A_THREAD = 32, 256, 4
_MOST_PARAMETERS = 32764  # bytes, from CUDA 12.1 on
_Operands = list[tuple[Memory, int]]

_MAIN = """
// At most 128 registers a thread, so that 512 threads fit a multiprocessor.
extern "C" __global__ void __launch_bounds__(THREADS, 512 / THREADS)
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

    @property
    def nbytes(self) -> int:
        return sum(len(x.kernel.text) for x in self.calls if isinstance(x.kernel, Snippet))


def _link(calls: list[Call], _: int) -> _Calls:
    return _Calls(calls)


def generated(
    program: Program, forms: Sequence[Form], numbers: Sequence[int], itemsize: int, room: int
) -> Kernel:
    """The arguments at `numbers` are floats. A block may take `room` bytes of shared memory."""
    special = matrices.qr, matrices.heaviest_columns, matrices.triangular_inverse
    machine = Machine(loop, multiply, *special, _link, threads := _threads(program))
    layouts = tuple(map(_row_major, forms))
    routine = lowered(program, layouts, machine, itemsize)
    passed = [
        k if k < len(forms) and k not in numbers and (first, x) == (0, layouts[k]) else None
        for k, first, x in routine.results
    ]
    first_argument, flat = FIRST_RESULT + passed.count(None), _Flattening()
    slots, operands = first_argument, []
    for k, form in enumerate(forms):
        memory = _whole(form, slots, form.run_axis is not None, itemsize)
        if k in numbers:
            memory.home, at = None, 2 * numbers.index(k)
            value = f"{{R(call.numbers[{at}]), R(call.numbers[{at + 1}])}}"
            text = f"if (t == 0) *y0 = C{value}{'' if form.is_complex else '.re'};"
            use = Use("C" if form.is_complex else "R", memory.size, False)
            flat.steps.append(Step(Snippet(text, (use,)), [(memory, 0)], 0))
        slots += k not in numbers
        operands.append((memory, 0))
    if 8 * (slots + 2 * len(numbers) + 4) > _MOST_PARAMETERS:
        raise TypeError(f"A kernel cannot take {slots} tensors.")
    operands += [(Memory(size), 0) for _, size in routine.buffers]
    flat.add(routine.code.calls, operands)

    token = CALLS.set(Calls(machine, itemsize))
    try:
        own = [
            x
            for x, k in zip(zip(routine.results, program.forms, strict=True), passed, strict=True)
            if k is None
        ]
        for slot, ((k, first, layout), form) in enumerate(own, FIRST_RESULT):
            source = View.laid_out(Buffer(1, slot=views.FIRST_ARGUMENT + k), first, layout)
            target = Buffer(1, slot=views.FIRST_ARGUMENT + len(operands))
            assign(source, View.laid_out(target, 0, _row_major(form)))
            operands.append((_whole(form, slot, True, itemsize), 0))
        flat.add_early(CALLS.get().calls, operands)
    finally:
        CALLS.reset(token)

    schedule = scheduled(flat.steps, room, itemsize)
    cases, words = _encoded(schedule)
    sizes = {"THREADS": threads, "NUMBERS": len(numbers), "SLOTS": slots}
    lines = [f"typedef {'double' if itemsize == 8 else 'float'} R;"]
    lines += [
        f"constexpr unsigned {name} = {x};"
        for name, x in (sizes | {"FIRST_ARGUMENT": first_argument}).items()
    ]
    switch = block("switch (*words >> 1)", *cases).replace("\n", "\n      ")
    source_text = "\n".join([*lines, "", _prelude(), _MAIN % (NAME, switch)])
    constants = np.frombuffer(flat.constants + bytes(ALIGNMENT), np.uint8)
    sizes_ = schedule.shared_bytes, schedule.scratch_bytes
    return Kernel(source_text, words, constants, threads, *sizes_, passed, schedule.traffic())


class _Flattening:
    """The calls of nested routines as one list of steps."""

    def __init__(self) -> None:
        self.steps, self.constants = list[Step](), bytearray()
        self._known = dict[bytes, Memory]()

    def add(self, calls: list[Call], operands: _Operands) -> None:
        temporaries = dict[Buffer, Memory]()

        def found(buffer: Buffer, offset: int) -> tuple[Memory, int]:
            if buffer.values is not None:
                return self._constant(buffer.values.tobytes()), offset
            if buffer.slot is None:
                return temporaries.setdefault(buffer, Memory(buffer.size)), offset
            memory, start = operands[buffer.slot - views.FIRST_ARGUMENT]
            return memory, start + offset

        for kernel, inputs, outputs in calls:
            own = [found(*operand) for operand in (*inputs, *outputs)]
            if isinstance(kernel, Routine):
                self.add(kernel.code.calls, own)
            else:
                self.steps.append(Step(kernel, own, len(inputs)))

    def add_early(self, calls: list[Call], operands: _Operands) -> None:
        """Each as soon as its inputs are there, while they are still in shared memory."""
        count = len(self.steps)
        ready = {x: k for k, step in enumerate(self.steps) for x, _ in step.operands[step.inputs :]}
        self.add(calls, operands)
        late = (max(ready.get(x, -1) for x, _ in step.operands) for step in self.steps[count:])
        order = np.argsort([*range(count), *late], kind="stable")
        self.steps = [self.steps[k] for k in order]

    def _constant(self, content: bytes) -> Memory:
        if content not in self._known:
            self._known[content] = Memory(len(content), Place(CONSTANTS, 0, len(self.constants)))
            self.constants += content + bytes(-len(content) % ALIGNMENT)
        return self._known[content]


def _row_major(form: Form) -> Layout:
    index = np.arange(math.prod(form.shape)).reshape(form.shape) * (1 + form.is_complex)
    return Layout.of(np.asarray(index), Kind(1, form.is_complex))


def _whole(form: Form, slot: int, per_run: bool, itemsize: int) -> Memory:
    size = math.prod(form.shape) * (itemsize << form.is_complex)
    return Memory(size, Place(slot, size * per_run, 0), "C" if form.is_complex else "R")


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
