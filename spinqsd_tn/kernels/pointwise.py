"""Arithmetic entry by entry. It is put off until its result is needed, and then is one loop."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from spinqsd_tn.kernels.code import Code, Int, Kind, Number
from spinqsd_tn.kernels.compiler import Kernel
from spinqsd_tn.kernels.functions import FUNCTIONS
from spinqsd_tn.kernels.views import View, emit, empty

_MOST_TERMS = 64  # in one formula; longer ones compile slowly and run out of registers
_MOST_PARTS = 9  # of a stack that one loop fills, so that they share their common terms
_NEUTRAL = {"add": 0, "max": -math.inf, "min": math.inf}


@dataclass(eq=False)
class Formula:
    function: str
    arguments: Sequence["View | Formula"]  # all of its shape
    shape: tuple[int, ...]
    is_complex: bool
    width: int
    terms: int
    result: View | None = None  # once it has been computed


Value = View | Formula


def apply(function: str, *arguments: Value) -> Formula:
    shapes = {x.shape for x in arguments}
    shape = shapes.pop() if len(shapes) == 1 else np.broadcast_shapes(*shapes)
    fitted = [x if x.shape == shape else broadcast(x, shape) for x in arguments]
    terms = 1 + sum(x.terms for x in fitted if isinstance(x, Formula) and x.result is None)
    is_complex = function == "complex" or any(x.is_complex for x in fitted)
    is_complex &= function not in ("real", "imag")
    formula = Formula(function, fitted, shape, is_complex, max(x.width for x in fitted), terms)
    if terms > _MOST_TERMS:
        stored(formula)
    return formula


def broadcast(value: Value, shape: Sequence[int]) -> View:
    view = stored(value)
    return view.at(np.broadcast_to(view.index, shape))


def stored(value: Value) -> View:
    if isinstance(value, View):
        return value
    if value.result is None:
        value.result = copied(value)
    return value.result


def copied(value: Value, is_complex: bool = False) -> View:
    """In a new buffer, in row-major order."""
    result = empty(value.shape, is_complex or value.is_complex, value.width)
    assign([value], [result])
    return result


def joined(values: Sequence[Value], axis: int, stack: bool) -> View:
    """A stack along a new axis, or a concatenation along one that exists."""
    shape, axis = list(values[0].shape), axis % (len(values[0].shape) + stack)
    sizes = [1 if stack else x.shape[axis] for x in values]
    shape[axis : axis + 1 - stack] = [sum(sizes)]
    result = empty(shape, any(x.is_complex for x in values), max(x.width for x in values))
    pieces = np.split(result.index, np.cumsum(sizes)[:-1], axis)
    parts = [result.at(piece.reshape(x.shape)) for piece, x in zip(pieces, values, strict=True)]
    if stack and len(values) <= _MOST_PARTS:
        assign(values, parts)
    else:
        for value, part in zip(values, parts, strict=True):
            assign([value], [part])
    return result


def reduced(function: str, value: Value, axes: Sequence[int]) -> View:
    """The sum ("add"), the "max" or the "min" over these axes."""
    kept = [axis for axis in range(len(value.shape)) if axis not in axes]
    result = empty([value.shape[axis] for axis in kept], value.is_complex, value.width)
    assign([value], [result], function, [*kept, *axes])
    return result


def assign(
    values: Sequence[Value],
    results: Sequence[View],
    reduction: str | None = None,
    order: Sequence[int] | None = None,
) -> None:
    """Record one loop that computes values of one shape. A reduction runs over the last axes."""
    leaves, steps, seen = list[View](), list[Any](), dict[Any, int]()

    def visit(value: Value) -> int:
        if isinstance(value, Formula) and value.result is not None:
            value = value.result
        if value not in seen:
            if isinstance(value, View):
                step: Any = len(leaves)
                leaves.append(value)
            else:
                step = value.function, *map(visit, value.arguments)
            seen[value] = len(steps)
            steps.append(step)
        return seen[value]

    wanted, count = tuple(map(visit, values)), results[0].index.size
    positions = [x.index.transpose(order) if order else x.index for x in leaves]
    positions += [x.index for x in results]
    strides, irregular = [], []
    for view, index in zip((*leaves, *results), positions, strict=True):
        offsets = (index.ravel() - view.first) * view.unit
        stride = int(offsets[1]) if len(offsets) > 1 else 0
        even = len(offsets) < 3 or (offsets[1:] - offsets[:-1] == stride).all()
        strides.append(stride if even else None)
        irregular += [] if even else [offsets]
    kinds = tuple(x.kind for x in (*leaves, *results))
    settings = tuple(steps), wanted, kinds, tuple(x is not None for x in strides), reduction
    header = [count, math.prod(values[0].shape) // max(count, 1), *(x or 0 for x in strides)]
    table = np.concatenate([header, np.array(irregular, np.int64).T.ravel()])
    inputs, outputs = ([x.operand for x in views] for views in (leaves, results))
    emit(Kernel(pointwise, settings), table, inputs, outputs)


def pointwise(
    code: Code,
    steps: Sequence[Any],
    wanted: Sequence[int],
    kinds: Sequence[Kind],
    even: Sequence[bool],
    reduction: str | None,
) -> None:
    """The table is (results, entries for each, the stride of each operand, offsets by entry).

    A step is the number of an operand, or a function with the numbers of earlier steps. Offsets
    are listed only for the operands that have no `even` stride.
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
        found: list[Number] = []
        for step in steps:
            if isinstance(step, int):
                found.append(code.number(address(step, entry), kinds[step], width))
            else:
                found.append(FUNCTIONS[step[0]](*(found[k] for k in step[1:])))
        return [found[k] for k in wanted]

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
