"""Two small kernels that are neither products nor pointwise."""

import numpy as np
from llvmlite import ir

from spinqsd_tn.kernels.cpu.code import I32, I64, Code, Int, Number, Real
from spinqsd_tn.kernels.cpu.compiler import Kernel
from spinqsd_tn.kernels.cpu.program import emit_call
from spinqsd_tn.kernels.lowering import assign, copied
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
    result, order = empty((1, count, rows), True, width), empty((2 * columns,), False, width)
    table = np.concatenate(
        [[rows, columns, count], index[:, 0] * source.unit, index[0] * source.unit]
    )
    kernel = Kernel(gather_heaviest, (width,))
    emit_call(kernel, table, [source, keys], [result, order])
    return result.at(result.index.swapaxes(1, 2))


def gather_heaviest(code: Code, width: int) -> None:
    """The operands are the matrix, the weights, the result by columns, and room for the order.

    The table is (rows, columns, count, the offset of each row, the offset of each column).
    """
    source, weights, result, order = (code.operands[k] for k in range(4))
    rows, columns, count, builder = code.table[0], code.table[1], code.table[2], code.builder
    row_offsets, unit = code.table + 24, width * code.itemsize
    column_offsets = row_offsets + rows * 8
    for k in code.range(0, columns * width):  # weights that are NaN leave ranks unfilled
        order[k] = 0
    for i in code.range(0, columns):  # its rank is the number of columns that go before it
        weight, rank = code.load(weights + i * unit, width), code.zeros(width, 1)
        for first, end, relation in ((0, i, ">="), (i + 1, columns, ">")):
            for j in code.range(first, end, carry=rank):
                ahead = code.load(weights + j * unit, width).compare(relation, weight)
                rank[0] = rank[0] + weight.like(1).where(ahead, 0)
        for lane in range(width):
            place = builder.fptosi(builder.extract_element(rank[0].value, I32(lane)), I64)
            order[Int(code, place) * width + lane] = column_offsets[i]
    for j in code.range(0, count):
        starts = [source + order[j * width + lane] + lane * code.itemsize for lane in range(width)]
        for i in code.range(0, rows):
            offset = row_offsets[i]
            for part in (0, unit):
                vector = ir.Constant(ir.VectorType(code.scalar, width), ir.Undefined)
                for lane, start in enumerate(starts):
                    entry = builder.load((start + offset + part).pointer, typ=code.scalar)
                    vector = builder.insert_element(vector, entry, I32(lane))
                Real(code, vector).store(result + (j * rows + i) * (2 * unit) + part)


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
