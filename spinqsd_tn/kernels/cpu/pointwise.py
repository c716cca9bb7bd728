"""The kernel of a `Loop`."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from spinqsd_tn.kernels.cpu.code import Code, Int, Number
from spinqsd_tn.kernels.cpu.compiler import Kernel
from spinqsd_tn.kernels.cpu.functions import FUNCTIONS
from spinqsd_tn.kernels.cpu.program import emit_call
from spinqsd_tn.kernels.record.program import Formulas
from spinqsd_tn.kernels.views import Kind, View

_NEUTRAL = {"add": 0, "max": -math.inf, "min": math.inf}


def loop(formulas: Formulas, inputs: Sequence[View], outputs: Sequence[View]) -> None:
    (steps, wanted, reduction), count = formulas, outputs[0].index.size
    strides, irregular = [], []
    for view in (*inputs, *outputs):
        offsets = (view.index.ravel() - view.first) * view.unit
        stride = int(offsets[1]) if len(offsets) > 1 else 0
        even = len(offsets) < 3 or (offsets[1:] - offsets[:-1] == stride).all()
        strides.append(stride if even else None)
        irregular += [] if even else [offsets]
    kinds = tuple(x.kind for x in (*inputs, *outputs))
    settings = steps, wanted, kinds, tuple(x is not None for x in strides), reduction
    header = [count, inputs[0].index.size // count, *(x or 0 for x in strides)]
    table = np.concatenate([header, np.array(irregular, np.int64).T.ravel()])
    emit_call(Kernel(pointwise, settings), table, inputs, outputs)


def pointwise(
    code: Code,
    steps: Sequence[Any],
    wanted: Sequence[int],
    kinds: Sequence[Kind],
    even: Sequence[bool],
    reduction: str | None,
) -> None:
    """The table is (results, entries for each, the stride of each operand, offsets by entry).

    Offsets are listed only for the operands that have no `even` stride.
    """
    count, length, width, first = code.table[0], code.table[1], kinds[-1].width, -len(wanted)
    bases = [code.operands[k] for k in range(len(kinds))]
    strides = [code.table[2 + k] for k in range(len(kinds))]
    offsets = code.table + 8 * (2 + len(kinds))

    def address(k: int, entry: Int) -> Int:
        if even[k]:
            return bases[k] + entry * strides[k]
        return bases[k] + offsets[entry * even.count(False) + even[:k].count(False)]

    def evaluate(entry: Int) -> list[Number]:
        values: list[Number] = []
        for step in steps:
            if isinstance(step, int):
                values.append(code.number(address(step, entry), kinds[step], width))
            else:
                values.append(FUNCTIONS[step[0]](*(values[k] for k in step[1:])))
        return [values[k] for k in wanted]

    if len(steps) == 1 and reduction is None and set(kinds) == {Kind(1, True)} and len(kinds) == 2:
        for i in code.range(0, count):  # a copy moves both parts at once
            code.load(address(0, i), 2).store(address(1, i))
        return
    for i in code.range(0, count):
        if reduction is None:
            numbers = evaluate(i)
        else:
            total = [code.constant([_NEUTRAL[reduction]] * width)] * (1 + kinds[-1].is_complex)
            for entry in code.range(i * length, (i + 1) * length, carry=total):
                total[:] = FUNCTIONS[reduction](evaluate(entry)[0], Number(*total)).parts
            numbers = [Number(*total)]
        for k, number in enumerate(numbers, first):
            imag = number.imag or (number.real.like(0) if kinds[k].is_complex else None)
            Number(number.real, imag).store(address(k, i))
