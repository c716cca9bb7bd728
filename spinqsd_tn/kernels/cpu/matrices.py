"""Small kernels that are neither products nor pointwise, and the subspace iteration."""

from dataclasses import replace
from typing import Any

import numpy as np

from spinqsd_tn.kernels.cpu.code import Code, Int, Number
from spinqsd_tn.kernels.cpu.compiler import Kernel
from spinqsd_tn.kernels.cpu.products import multiply_triangular
from spinqsd_tn.kernels.cpu.program import emit_call
from spinqsd_tn.kernels.cpu.reflectors import by_columns, leading_rows
from spinqsd_tn.kernels.cpu.target import target
from spinqsd_tn.kernels.lowering import assign, copied, turned
from spinqsd_tn.kernels.views import Kind, View, empty


def heaviest_columns(matrix: View, weights: View, count: int) -> View:
    """The `count` columns of (1, m, n) with the largest weights (1, n), the heaviest first."""
    source, width = matrix, max(matrix.width, weights.width)
    _, rows, columns = source.shape
    index = source.index[0] - source.first
    if source.kind != Kind(width, True) or (index != index[:, :1] + index[:1]).any():
        source = assign(matrix, empty(source.shape, True, width))
        index = source.index[0]
    keys = assign(weights, empty((1, columns), False, width))
    result = by_columns(rows, count, width)
    words = count + 2 + columns * width  # of 8 bytes, which two reals hold in any precision
    ranks, lists = empty((columns,), False, width), empty((2 * words,), False, 1)
    offsets = (x * source.unit for x in (index[:, 0], index[0], result.index[0, 0]))
    table = np.concatenate([[rows, columns, count], *offsets])
    emit_call(Kernel(gather_heaviest, (width,)), table, [source, keys], [result, ranks, lists])
    return result


def gather_heaviest(code: Code, width: int) -> None:
    """The operands are the matrix, the weights, the result, and room for the ranks and for lists.

    The table is (rows, columns, count, the offset of each row, of each column, and of each column
    of the result). Trajectories rank their columns much alike. So a column of the result blends a
    few whole vectors, which is faster than fetching each lane's number. Its list names those.
    """
    source, weights, result, ranks, lists = (code.operands[k] for k in range(5))
    rows, columns, count = code.table[0], code.table[1], code.table[2]
    row_offsets, unit, kind = code.table + 24, width * code.itemsize, Kind(width, True)
    column_offsets = row_offsets + rows * 8
    result_offsets = column_offsets + columns * 8
    for i in code.range(0, columns):  # its rank is the number of columns that go before it
        weight, rank = code.load(weights + i * unit, width), code.zeros(width, 1)
        for first, end, relation in ((0, i, ">="), (i + 1, columns, ">")):
            for j in code.range(first, end, carry=rank):
                ahead = code.load(weights + j * unit, width).compare(relation, weight)
                rank[0] = rank[0] + weight.like(1).where(ahead, 0)
        rank[0].store(ranks + i * unit)

    def has_rank(i: Int, j: Int) -> Any:
        return code.load(ranks + i * unit, width).compare("==", code.real(j, width))

    # First the place at which each list begins, and then the lists. NaN may leave a list empty.
    lists[0], free = count + 1, [count + 1]
    for j in code.range(0, count, carry=free):
        for i in code.range(0, columns, carry=free):
            lists[free[0]] = i
            free[0] = (free[0] + 1).where(code.any(has_rank(i, j)), free[0])
        lists[j + 1] = free[0]
    height = target().registers // 4  # half of the registers
    for first in code.range(0, rows, height):
        tile = [(first + k).at_most(rows - 1) for k in range(height)]
        starts = [source + row_offsets[row] for row in tile]
        for j in code.range(0, count):
            parts = code.zeros(width, 2 * height)
            for place in code.range(lists[j], lists[j + 1], carry=parts):
                i = lists[place]
                mask, offset = has_rank(i, j), column_offsets[i]
                found = (x for at in starts for x in code.number(at + offset, kind, width).parts)
                pairs = zip(found, parts, strict=True)
                parts[:] = [new.where(mask, old) if width > 1 else new for new, old in pairs]
            column = result + result_offsets[j]
            for k, row in enumerate(tile):
                Number(*parts[2 * k : 2 * k + 2]).store(column + row * (2 * unit))


def subspace_iteration(shape: tuple[int, ...], matrix: View, weights: View) -> View | None:
    """M M†Q, with no Q: once the columns of M are sorted, Q†M is the top of its triangle R.

    For M twice as wide as Q, that takes a third fewer multiplications than the plain way.
    """
    if matrix.width == 1:
        return None
    _, rows, count = shape
    ordered = heaviest_columns(matrix, weights, matrix.shape[2])
    adjoint = replace(turned(leading_rows(ordered, count)), conjugated=True)
    return multiply_triangular(ordered, adjoint, by_columns(rows, count, matrix.width))


def triangular_inverse(triangles: View) -> View:
    """Of upper triangular matrices (..., n, n)."""
    source = copied(triangles, True)
    result, size = empty(source.shape, True, source.width), source.shape[-1]
    table = source.index.size // size**2, size
    emit_call(Kernel(back_substitution, (source.width,)), table, [source], [result])
    return result


def back_substitution(code: Code, width: int) -> None:
    """The operands are the matrices and their inverses. The table is (count, size)."""
    size, entry, kind = code.table[1], 2 * width * code.itemsize, Kind(width, True)
    row, zero = size * entry, Number(*code.zeros(width, 2))
    for matrix in code.range(0, code.table[0]):
        r, x = (code.operands[k] + matrix * size * row for k in (0, 1))
        for back in code.range(0, size):
            i = size - 1 - back
            of_r, of_x = r + i * row, x + i * row
            inverse = Number(zero.real.like(1)) / code.number(of_r + i * entry, kind, width)
            for j in code.range(0, i):
                zero.store(of_x + j * entry)
            inverse.store(of_x + i * entry)
            for j in code.range(i + 1, size):
                total = zero.parts
                for k in code.range(i + 1, j + 1, carry=total):
                    below = code.number(x + k * row + j * entry, kind, width)
                    left = code.number(of_r + k * entry, kind, width)
                    total[:] = Number(*total).plus_product(left, below).parts
                (-inverse * Number(*total)).store(of_x + j * entry)
