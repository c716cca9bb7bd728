"""PyTorch's functions, and the `primitive` ones of this package, as they are recorded."""

from collections.abc import Sequence
from string import ascii_uppercase
from typing import Any

import numpy as np
from torch import Tensor

from spinqsd_tn.kernels.record.formulas import copied, joined
from spinqsd_tn.kernels.record.products import Factor, multiplied, summed
from spinqsd_tn.kernels.record.program import Array, Entries, Special, Terms, constant, emit
from spinqsd_tn.kernels.record.symbol import (
    BATCH,
    Condition,
    Symbol,
    pointwise,
    refuse_mixing,
    symbol_of,
)

__all__ = [
    "add_products",
    "addmm",
    "bmm",
    "cat",
    "heaviest_columns",
    "matmul",
    "picked",
    "qr",
    "sparse_product",
    "stack",
    "sum_into",
    "sum_of_pairs",
    "triangular_inverse",
    "view_as_complex",
    "view_as_real",
    "where",
]


def stack(items: Sequence[Any], dim: int = 0) -> Symbol:
    symbols = [*map(symbol_of, items)]
    axis, batch_axis = range(symbols[0].ndim + 1)[dim], symbols[0].batch_axis
    if len({x.shape for x in symbols}) > 1:
        raise TypeError("The parts of a stack must have one shape.")
    if batch_axis is not None and axis <= batch_axis:
        batch_axis += 1
    return Symbol(joined([x.value for x in symbols], axis, stack=True), batch_axis)


def cat(items: Sequence[Any], dim: int = 0) -> Symbol:
    symbols = [*map(symbol_of, items)]
    (axis,) = {x.other_axes(dim)[0] for x in symbols}
    if len({x.shape[:axis] + x.shape[axis + 1 :] for x in symbols}) > 1:
        raise TypeError("The parts of a concatenation must fit.")
    return Symbol(joined([x.value for x in symbols], axis, stack=False), symbols[0].batch_axis)


def where(condition: Condition, first: Any, second: Any) -> Symbol:
    return pointwise("where", condition.ones, first, second)


def view_as_real(z: Symbol) -> Symbol:
    if not z.value.is_complex:
        raise TypeError("view_as_real takes a complex tensor.")
    x = copied(z.value) if z.entries.conjugated else z.entries
    return Symbol(Entries(x.array, 2 * x.index[..., None] + np.arange(2), False), z.batch_axis)


def view_as_complex(parts: Symbol) -> Symbol:
    real, imag = parts.unbind(-1)
    array, first = real.entries.array, real.entries.index
    adjacent = (imag.entries.index == first + 1).all() and not (first % 2).any()
    if adjacent and not real.value.is_complex and (array.is_complex or array.row_major):
        return Symbol(Entries(array, np.asarray(first // 2), True), real.batch_axis)
    return pointwise("complex", real, imag)


def sum_of_pairs(*terms: tuple[str, Any, Any], start: Any = None, scale: Any = None) -> Symbol:
    pairs, outputs = [], set()
    for equation, *items in terms:
        inputs, output = equation.split("->")
        a, b = zip(map(symbol_of, items), inputs.split(","), strict=True)
        outputs.add((output, _shape_of(output, a, b)))
        pairs.append((Factor.of(a[0].entries, a[1]), Factor.of(b[0].entries, b[1])))
    if len(outputs) > 1:
        raise TypeError("The terms of a sum must have one shape.")
    output, shape = outputs.pop()
    start = None if start is None else symbol_of(start).expand(shape).entries
    scale = None if scale is None else symbol_of(scale).reshape(()).entries
    sizes = {axis: 1 if size is BATCH else size for axis, size in zip(output, shape, strict=True)}
    value = summed(pairs, output, sizes, start, scale)
    return Symbol(value, shape.index(BATCH) if BATCH in shape else None)


def _shape_of(output: str, *operands: tuple[Symbol, str]) -> tuple[Any, ...]:
    sizes = dict[str, Any]()
    for x, axes in operands:
        if len(set(axes)) < len(axes):
            raise TypeError(f"Compiled code takes no diagonal by a repeated index, as in {axes}.")
        for axis, size in zip(axes, x.shape, strict=True):
            if sizes.get(axis, 1) == 1:
                sizes[axis] = size
            elif size not in (1, sizes[axis]):
                raise TypeError(f"The index {axis} has the sizes {size} and {sizes[axis]}.")
    batches = [axis for axis, size in sizes.items() if size is BATCH]
    if len(batches) > 1 or not set(batches) <= set(output):
        refuse_mixing()
    return tuple(sizes[axis] for axis in output)


def add_products(start: Any, c: Any, first: tuple[Any, Any], second: tuple[Any, Any]) -> Symbol:
    return sum_of_pairs(("tmk,tkn->tmn", *first), ("tmk,tkn->tmn", *second), start=start, scale=c)


def addmm(start: Any, first: Any, second: Any) -> Symbol:
    return sum_of_pairs(("mk,kn->mn", first, second), start=start)


def matmul(first: Any, second: Any) -> Symbol:
    if min(first.ndim, second.ndim) < 2 or first.shape[-1] != second.shape[-2]:
        raise TypeError(f"Compiled code cannot multiply {first.shape} by {second.shape}.")
    batch = ascii_uppercase[: max(first.ndim, second.ndim) - 2]
    left, right = (batch[len(batch) + 2 - x.ndim :] for x in (first, second))
    return sum_of_pairs((f"{left}mk,{right}kn->{batch}mn", first, second))


bmm = matmul


def qr(matrix: Symbol) -> tuple[Symbol, ...]:
    _, rows, columns = matrix.shape
    if rows < columns:
        raise TypeError("Compiled code has a QR decomposition for tall matrices only.")
    return _special("qr", [_one_matrix(matrix)], (), (1, rows, columns), (1, columns, columns))


def heaviest_columns(matrix: Symbol, weights: Symbol, count: int) -> Symbol:
    batch, rows, columns = _one_matrix(matrix).shape
    if weights.shape != (batch, columns) or weights.value.is_complex or count > columns:
        raise TypeError("heaviest_columns takes a real weight for each column.")
    return _special("heaviest_columns", [matrix, weights], (count,), (1, rows, count))[0]


def triangular_inverse(triangles: Symbol) -> Symbol:
    if triangles.shape[-1] != triangles.shape[-2]:
        raise TypeError("triangular_inverse takes square matrices.")
    return _special("triangular_inverse", [triangles], (), triangles.value.shape)[0]


def _one_matrix(matrix: Symbol) -> Symbol:
    if matrix.ndim != 3 or matrix.value.shape[0] != 1 or matrix.batch_axis not in (0, None):
        raise TypeError(f"Compiled code takes one matrix a trajectory here, not {matrix.shape}.")
    return matrix


def _special(
    name: str, inputs: list[Symbol], settings: tuple[int, ...], *shapes: tuple[int, ...]
) -> tuple[Symbol, ...]:
    if not inputs[0].value.is_complex:
        raise TypeError(f"{name} is compiled for complex matrices only.")
    results = tuple(Array(shape, True) for shape in shapes)
    emit(Special(name, [x.entries for x in inputs], settings, results))
    return tuple(Symbol(x.whole(), inputs[0].batch_axis) for x in results)


def picked(values: Any, k: Symbol) -> Symbol:
    options = symbol_of(values)
    places = Symbol(constant(np.arange(options.shape[1])), None)
    distance = (k[:, None] - places)[(...,) + (None,) * (options.ndim - 2)]
    return where(distance * distance < 0.25, options, 0).sum(1)


def sparse_product(
    a: Symbol, b: Symbol, count: int, rows: Tensor, left: Tensor, right: Tensor
) -> Symbol:
    if _one_matrix(a).batch_axis != _one_matrix(b).batch_axis:
        refuse_mixing()
    terms = (x.numpy(force=True) for x in (rows, left, right))
    result = _by_rows(a.entries, b.entries, count, *terms)
    return Symbol(result.at(result.index[None]), a.batch_axis)


def sum_into(parts: Symbol, rows: Tensor, count: int) -> Symbol:
    flat, every = _one_matrix(parts.reshape([*parts.shape[:2], -1])), np.arange(len(rows))
    one = constant([[[1]]])
    result = _by_rows(one, flat.entries, count, rows.numpy(force=True), 0 * every, every)
    return Symbol(result.at(result.index.reshape(1, count, *parts.shape[2:])), parts.batch_axis)


def _by_rows(
    a: Entries, b: Entries, count: int, rows: np.ndarray, left: np.ndarray, right: np.ndarray
) -> Entries:
    order = np.argsort(rows, kind="stable")
    terms = Terms(np.searchsorted(rows[order], np.arange(count + 1)), left[order], right[order])
    return multiplied([(a, b)], (count, a.shape[1], b.shape[2]), terms=terms)
