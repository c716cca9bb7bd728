"""The kernels for C = start + scale × Σ A B, which hold a tile of C in registers.

Their operands are each A and its B, start if any, scale if any, and C. The table begins with
where its lists of matrices, columns and rows begin and end. The lists hold offsets:

    a matrix of the batch   (in C, in start, and for each A B: in A, in B, its first and last term)
    a row                   (in C, in start, in each A)
    a column                (in C, in start, in each B)
    a term of a sum         (in A, in B)

So the factors may have any strides, and each matrix of the batch its pair terms.
"""

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from spinqsd_tn.kernels.cpu.code import Code, Int, Number, Real
from spinqsd_tn.kernels.cpu.sums import GAUSS, Sums
from spinqsd_tn.kernels.lowering import Product
from spinqsd_tn.kernels.views import Kind, View

_HEADER = 48  # bytes: where each of three lists begins and ends


class Tile(NamedTuple):
    rows: int
    columns: int
    factors: tuple[tuple[Kind, Kind], ...]
    start: Kind | None
    scale: Kind | None
    result: Kind
    span: int  # entries of a row in one vector, or 0 where the lanes hold trajectories
    parts: int  # real sums for each entry

    def read_scale(self, code: Code, width: int) -> Number | None:
        address = code.operands[2 * len(self.factors) + bool(self.start)]
        return code.number(address, self.scale, width) if self.scale else None


class TileTable:
    """The table of a product, as described above. Its positions are in bytes."""

    def __init__(self, product: Product, result: View) -> None:
        pairs, start, _, terms = product
        count, rows, columns = result.shape
        self._step = 8 * (2 + len(pairs))  # from one row or column to the next
        self._columns_at = _HEADER + 8 * (2 + 4 * len(pairs)) * count
        self._rows_at = self._columns_at + self._step * columns
        terms_at = self._rows_at + self._step * rows
        in_c, in_start = _offsets(result), _offsets(start or result)
        by_matrix, by_row, by_column = ([in_c[axis], in_start[axis]] for axis in range(3))
        by_term = []
        for a, b in pairs:
            (a_t, a_m, a_k), (b_t, b_k, b_n) = _offsets(a), _offsets(b)
            ends = terms_at + 16 * (terms.ends if terms else np.array([0, len(a_k)]))
            by_matrix += a_t, b_t, ends[:-1], ends[1:]
            by_row.append(a_m)
            by_column.append(b_n)
            by_term.append([a_k[terms.left], b_k[terms.right]] if terms else [a_k, b_k])
            terms_at = ends[-1]
        lists = by_matrix, by_column, by_row, *by_term
        self._lists = [np.stack(np.broadcast_arrays(*fields), 1).ravel() for fields in lists]

    def for_tiles(self, rows: range, columns: range) -> np.ndarray:
        header = [_HEADER, self._columns_at]
        header += [self._columns_at + self._step * k for k in (columns.start, columns.stop)]
        header += [self._rows_at + self._step * k for k in (rows.start, rows.stop)]
        return np.concatenate([header, *self._lists])


def _offsets(view: View) -> list[np.ndarray]:
    return [x * view.unit for x in view.offsets()]


Accumulate = Callable[[list[Real], Kind, Sequence[Int], Kind, Sequence[Int]], None]


def _tiles(
    code: Code, tile: Tile, zeros: list[Real], accumulate: Accumulate
) -> Iterator[tuple[list[Real], Int, Int]]:
    """The loops. For each entry of a tile, yields its sums and its addresses in start and in C."""
    table, pairs = code.table, len(tile.factors)
    operands = [
        code.operands[k] for k in range(2 * pairs + bool(tile.start) + bool(tile.scale) + 1)
    ]
    bounds, length = [table + table[k] for k in range(6)], 2 + pairs
    for matrix in code.range(bounds[0], bounds[1], 8 * (2 + 4 * pairs)):
        for column in code.range(bounds[2], bounds[3], 8 * length * tile.columns):
            for row in code.range(bounds[4], bounds[5], 8 * length * tile.rows):
                rows = [row + 8 * length * i for i in range(tile.rows)]
                columns = [column + 8 * length * j for j in range(tile.columns)]
                # All tiles down these columns read the same entries of B. Meanwhile they take turns
                # to prefetch those of the next columns, since B is often a site, in no cache.
                turn = (row - bounds[4]) // (8 * length * tile.rows)
                following = column + 8 * length * (turn // 2 % tile.columns + tile.columns)
                following, part = following.at_most(bounds[3] - 8 * length), turn % 2
                sums = zeros * (tile.rows * tile.columns)
                for k, (left, right) in enumerate(tile.factors):
                    pair = matrix + 8 * (2 + 4 * k)
                    a, b = operands[2 * k] + pair[0], operands[2 * k + 1] + pair[1]
                    of_a, of_b = [a + x[2 + k] for x in rows], [b + x[2 + k] for x in columns]
                    ahead = b + following[2 + k] + part * (right.width * code.itemsize)
                    for term in code.range(table + pair[2], table + pair[3], 16, carry=sums):
                        in_a, in_b = term[0], term[1]
                        if tile.parts == GAUSS:
                            code.prefetch(ahead + in_b, 1)
                        accumulate(
                            sums, left, [x + in_a for x in of_a], right, [x + in_b for x in of_b]
                        )
                c, start = operands[-1] + matrix[0], operands[2 * pairs] + matrix[1]
                places = [(x[0], x[1]) for x in columns]
                for i, x in enumerate(rows):
                    row_c, row_start = c + x[0], start + x[1]
                    for j, (in_c, in_start) in enumerate(places):
                        at = (i * tile.columns + j) * len(zeros)
                        yield sums[at : at + len(zeros)], row_start + in_start, row_c + in_c


def product_across_lanes(code: Code, tile: Tile) -> None:
    """Each lane holds one trajectory, so the code is that for one number, and needs no shuffles."""
    width = tile.result.width

    def accumulate(
        values: list[Real], a: Kind, rows: Sequence[Int], b: Kind, columns: Sequence[Int]
    ) -> None:
        left = (code.number(address, a, width) for address in rows)
        right = (code.number(address, b, width) for address in columns)
        Sums(len(rows), len(columns), tile.parts, values).add(left, right)

    scale = tile.read_scale(code, width)
    for values, start, result in _tiles(code, tile, code.zeros(width, tile.parts), accumulate):
        total = Sums(1, 1, tile.parts, values).total(0, 0)
        first = tile.start and code.number(start, tile.start, width)
        if scale and first and first.imag:
            total = first.plus_product(scale, total)
        else:
            total = total * scale if scale else total
            total = total + first if first else total
        total.store(result)


def product_along_rows(code: Code, tile: Tile) -> None:
    """For one trajectory. A vector holds neighbours in a row of B and of C, which are complex.

    The real and the imaginary parts of A are summed apart, which leaves the shuffles to the end.
    So every A B must be conjugated alike.
    """
    width, parts = 2 * tile.span, tile.parts

    def accumulate(
        sums: list[Real], a: Kind, rows: Sequence[Int], _: Kind, columns: Sequence[Int]
    ) -> None:
        right = [code.load(address, width) for address in columns]
        for i, address in enumerate(rows):
            for part in range(1 + a.is_complex):
                left = code.load(address + part * code.itemsize, 1).spread(width)
                for j, factor in enumerate(right):
                    at = (i * len(right) + j) * parts + part
                    sums[at] = sums[at] + left * factor

    signs, swap = code.constant([1, -1] * tile.span), [k ^ 1 for k in range(width)]
    scale, (a, b) = tile.read_scale(code, width), tile.factors[0]
    turned = scale and scale.imag and scale.imag * -signs
    for sums, start, result in _tiles(code, tile, code.zeros(width, parts), accumulate):
        total = sums[0]
        if parts == 2:  # a conj(b) = conj(conj(a) b)
            total = total + sums[1].shuffled(swap) * (
                -signs if a.conjugated == b.conjugated else signs
            )
        if b.conjugated:
            total = total * signs
        value = total * scale.real if scale else total
        if tile.start:
            value = value + code.load(start, width)
        if turned:
            value = value + total.shuffled(swap) * turned
        value.store(result)
