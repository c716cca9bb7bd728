"""Arithmetic entry by entry. It is put off until its result is needed, and then is one loop."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from spinqsd_tn.kernels.record.program import Array, Entries, Fill, Formulas, Loop, emit

_MOST_TERMS = 64  # in one formula; longer ones compile slowly and run out of registers
_MOST_PARTS = 9  # of a stack that one loop fills, so that they share their common terms
_OF_REALS = {"complex", "sqrt", "log", "exp", "cos", "sin", "max", "min", "finite", "less"}


@dataclass(eq=False)
class Formula:
    function: str
    arguments: Sequence["Entries | Formula"]  # all of its shape
    shape: tuple[int, ...]
    is_complex: bool
    terms: int
    result: Entries | None = None  # once it has been computed


Value = Entries | Formula


def apply(function: str, *arguments: Value) -> Formula:
    _check(function, arguments)
    shapes = {x.shape for x in arguments}
    shape = shapes.pop() if len(shapes) == 1 else np.broadcast_shapes(*shapes)
    fitted = [x if x.shape == shape else broadcast(x, shape) for x in arguments]
    terms = 1 + sum(x.terms for x in fitted if isinstance(x, Formula) and x.result is None)
    is_complex = gives_complex(function, any(x.is_complex for x in fitted))
    formula = Formula(function, fitted, shape, is_complex, terms)
    if terms > _MOST_TERMS:
        stored(formula)
    return formula


def gives_complex(function: str, takes_complex: bool) -> bool:
    return function == "complex" or (takes_complex and function not in ("real", "imag"))


def broadcast(value: Value, shape: Sequence[int]) -> Entries:
    entries = stored(value)
    return entries.at(np.broadcast_to(entries.index, shape))


def stored(value: Value) -> Entries:
    """In memory. A formula is computed the first time that this is asked."""
    if isinstance(value, Entries):
        return value
    if value.result is None:
        value.result = copied(value)
    return value.result


def copied(value: Value) -> Entries:
    result = _new(value.shape, value.is_complex)
    emit(Fill([_loop([value], [result])], (result.array,)))
    return result


def joined(values: Sequence[Value], axis: int, stack: bool) -> Entries:
    """A stack along a new axis, or a concatenation along one that exists."""
    shape, sizes = list(values[0].shape), [1 if stack else x.shape[axis] for x in values]
    shape[axis : axis + 1 - stack] = [sum(sizes)]
    result = _new(shape, any(x.is_complex for x in values))
    pieces = np.split(result.index, np.cumsum(sizes)[:-1], axis)
    parts = [result.at(piece.reshape(x.shape)) for piece, x in zip(pieces, values, strict=True)]
    if stack and len(values) <= _MOST_PARTS:
        loops = [_loop(values, parts)]
    else:
        loops = [_loop([value], [part]) for value, part in zip(values, parts, strict=True)]
    emit(Fill(loops, (result.array,)))
    return result


def reduced(function: str, value: Value, axes: Sequence[int]) -> Entries:
    """The sum ("add"), the "max" or the "min" over these axes."""
    _check(function, [value])
    kept = [axis for axis in range(len(value.shape)) if axis not in axes]
    result = _new([value.shape[axis] for axis in kept], value.is_complex)
    loop = _loop([value], [result], function)
    inputs = [x.at(x.index.transpose(*kept, *axes)) for x in loop.inputs]
    emit(Fill([loop._replace(inputs=inputs)], (result.array,)))
    return result


def _check(function: str, arguments: Sequence[Value]) -> None:
    if function in _OF_REALS and any(x.is_complex for x in arguments):
        raise TypeError(f"{function} is compiled for real numbers only.")


def _new(shape: Sequence[int], is_complex: bool) -> Entries:
    return Array(tuple(shape), is_complex, row_major=True).whole()


def _loop(values: Sequence[Value], outputs: list[Entries], reduction: str | None = None) -> Loop:
    inputs, steps, seen = list[Entries](), list[Any](), dict[Any, int]()

    def visit(value: Value) -> int:
        if isinstance(value, Formula) and value.result is not None:
            value = value.result
        if value not in seen:
            if isinstance(value, Entries):
                step: Any = len(inputs)
                inputs.append(value)
            else:
                step = value.function, *map(visit, value.arguments)
            seen[value] = len(steps)
            steps.append(step)
        return seen[value]

    wanted = tuple(map(visit, values))
    return Loop(Formulas(tuple(steps), wanted, reduction), inputs, outputs)
