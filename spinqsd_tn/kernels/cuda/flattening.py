"""The calls of a routine, and of all that it calls, as one list of steps on whole tensors."""

import itertools
import math
from collections.abc import Sequence

import numpy as np

from spinqsd_tn.kernels.cuda.schedule import (
    ALIGNMENT,
    CONSTANTS,
    FIRST_RESULT,
    Instruction,
    Memory,
    Place,
)
from spinqsd_tn.kernels.cuda.snippet import Snippet, Use, type_name
from spinqsd_tn.kernels.lowering import Machine, Routine, assign
from spinqsd_tn.kernels.record.program import Form
from spinqsd_tn.kernels.views import FIRST_ARGUMENT, Buffer, Call, Layout, View, collecting

Operands = list[tuple[Memory, int]]  # of a routine, with offsets in bytes


class FlatProgram:
    def __init__(self, machine: Machine, itemsize: int) -> None:
        self.steps, self.constants = list[Instruction](), bytearray()
        self._machine, self._itemsize = machine, itemsize
        self._known: dict[bytes, Memory] = {}  # the constants, by their content

    def arguments(self, forms: Sequence[Form], numbers: Sequence[int], slot: int) -> Operands:
        """Tensors take the slots from this one on. A step fetches each of the `numbers`."""
        operands, slots = [], itertools.count(slot)
        for k, form in enumerate(forms):
            if k not in numbers:
                operands.append(
                    (self._on_device(form, next(slots), form.batch_axis is not None), 0)
                )
                continue
            at, size = 2 * numbers.index(k), self._itemsize << form.is_complex
            value = f"C{{R(call.numbers[{at}]), R(call.numbers[{at + 1}])}}"
            text = f"if (t == 0) *y0 = {value}{'' if form.is_complex else '.re'};"
            use = Use(type_name(form.is_complex), size, False)
            operands.append((Memory(size), 0))
            self.steps.append(Instruction(Snippet(text, (use,)), operands[-1:], 0))
        return operands

    def add(self, calls: list[Call], operands: Operands) -> None:
        temporaries = dict[Buffer, Memory]()

        def locate(buffer: Buffer, offset: int) -> tuple[Memory, int]:
            if buffer.values is not None:
                return self._constant(buffer.values.tobytes()), offset
            if buffer.slot is None:
                return temporaries.setdefault(buffer, Memory(buffer.size)), offset
            memory, start = operands[buffer.slot - FIRST_ARGUMENT]
            return memory, start + offset

        for kernel, inputs, outputs in calls:
            located = [locate(*operand) for operand in (*inputs, *outputs)]
            if isinstance(kernel, Routine):
                self.add(kernel.code.calls, located)
            else:
                self.steps.append(Instruction(kernel, located, len(inputs)))

    def add_results(self, results: list[tuple[int, int, Layout, Form]], operands: Operands) -> None:
        """Each is copied to its slot as soon as it is there, while it is in shared memory."""
        count, operands = len(self.steps), list(operands)
        ready = {x: k for k, step in enumerate(self.steps) for x, _ in step.operands[step.inputs :]}
        with collecting(self._machine, self._itemsize) as copies:
            for slot, (k, first, layout, form) in enumerate(results, FIRST_RESULT):
                source, target = (Buffer(1, slot=FIRST_ARGUMENT + x) for x in (k, len(operands)))
                row_major = Layout.row_major(form.shape, form.is_complex)
                assign(View.laid_out(source, first, layout), View.laid_out(target, 0, row_major))
                operands.append((self._on_device(form, slot, True), 0))
        self.add(copies, operands)
        after = (max(ready.get(x, -1) for x, _ in step.operands) for step in self.steps[count:])
        self.steps = [self.steps[k] for k in np.argsort([*range(count), *after], kind="stable")]

    def _on_device(self, form: Form, slot: int, batched: bool) -> Memory:
        size = math.prod(form.shape) * (self._itemsize << form.is_complex)
        return Memory(size, Place(slot, size * batched, 0), type_name(form.is_complex))

    def _constant(self, content: bytes) -> Memory:
        if content not in self._known:
            self._known[content] = Memory(len(content), Place(CONSTANTS, 0, len(self.constants)))
            self.constants += content + bytes(-len(content) % ALIGNMENT)
        return self._known[content]
