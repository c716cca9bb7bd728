"""The calls of a routine, and of all that it calls, as one list of steps on whole tensors."""

import itertools
import math
from collections.abc import Sequence

import numpy as np

from spinqsd_tn.kernels.cuda.schedule import ALIGNMENT, CONSTANTS, FIRST_RESULT, Memory, Place, Step
from spinqsd_tn.kernels.cuda.snippet import Snippet, Use
from spinqsd_tn.kernels.lowering import Routine, assign
from spinqsd_tn.kernels.record.program import Form
from spinqsd_tn.kernels.views import CALLS, FIRST_ARGUMENT, Buffer, Call, Calls, Kind, Layout, View

Operands = list[tuple[Memory, int]]  # of a routine, with offsets in bytes


def row_major(form: Form) -> Layout:
    index = np.arange(math.prod(form.shape)).reshape(form.shape) * (1 + form.is_complex)
    return Layout.of(np.asarray(index), Kind(1, form.is_complex))


class Flattened:
    def __init__(self, copies: Calls) -> None:
        """`copies` is empty, and takes those that write the results."""
        self.steps, self.constants = list[Step](), bytearray()
        self._copies, self._known = copies, dict[bytes, Memory]()

    def arguments(self, forms: Sequence[Form], numbers: Sequence[int], slot: int) -> Operands:
        """Tensors take the slots from this one on. A step fetches each of the `numbers`."""
        operands, slots = [], itertools.count(slot)
        for k, form in enumerate(forms):
            if k not in numbers:
                operands.append((self._on_device(form, next(slots), form.run_axis is not None), 0))
                continue
            at, size = 2 * numbers.index(k), self._copies.itemsize << form.is_complex
            value = f"C{{R(call.numbers[{at}]), R(call.numbers[{at + 1}])}}"
            text = f"if (t == 0) *y0 = {value}{'' if form.is_complex else '.re'};"
            use = Use("C" if form.is_complex else "R", size, False)
            operands.append((Memory(size), 0))
            self.steps.append(Step(Snippet(text, (use,)), operands[-1:], 0))
        return operands

    def add(self, calls: list[Call], operands: Operands) -> None:
        temporaries = dict[Buffer, Memory]()

        def found(buffer: Buffer, offset: int) -> tuple[Memory, int]:
            if buffer.values is not None:
                return self._constant(buffer.values.tobytes()), offset
            if buffer.slot is None:
                return temporaries.setdefault(buffer, Memory(buffer.size)), offset
            memory, start = operands[buffer.slot - FIRST_ARGUMENT]
            return memory, start + offset

        for kernel, inputs, outputs in calls:
            own = [found(*operand) for operand in (*inputs, *outputs)]
            if isinstance(kernel, Routine):
                self.add(kernel.code.calls, own)
            else:
                self.steps.append(Step(kernel, own, len(inputs)))

    def add_results(self, results: list[tuple[int, int, Layout, Form]], operands: Operands) -> None:
        """Each is copied to its slot as soon as it is there, while it is in shared memory."""
        count, operands, token = len(self.steps), list(operands), CALLS.set(self._copies)
        ready = {x: k for k, step in enumerate(self.steps) for x, _ in step.operands[step.inputs :]}
        try:
            for slot, (k, first, layout, form) in enumerate(results, FIRST_RESULT):
                source, target = (Buffer(1, slot=FIRST_ARGUMENT + x) for x in (k, len(operands)))
                assign(
                    View.laid_out(source, first, layout), View.laid_out(target, 0, row_major(form))
                )
                operands.append((self._on_device(form, slot, True), 0))
        finally:
            CALLS.reset(token)
        self.add(self._copies.calls, operands)
        after = (max(ready.get(x, -1) for x, _ in step.operands) for step in self.steps[count:])
        self.steps = [self.steps[k] for k in np.argsort([*range(count), *after], kind="stable")]

    def _on_device(self, form: Form, slot: int, per_run: bool) -> Memory:
        size = math.prod(form.shape) * (self._copies.itemsize << form.is_complex)
        return Memory(size, Place(slot, size * per_run, 0), "C" if form.is_complex else "R")

    def _constant(self, content: bytes) -> Memory:
        if content not in self._known:
            self._known[content] = Memory(len(content), Place(CONSTANTS, 0, len(self.constants)))
            self.constants += content + bytes(-len(content) % ALIGNMENT)
        return self._known[content]
