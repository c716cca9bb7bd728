"""The kernels for C = start + scale × A B, which hold a tile of C in registers.

Their operands are A, B, start if any, scale if any, and C. The table begins with where its lists
of matrices, columns and rows begin and end. The lists hold offsets:

    a matrix of the batch   (in A, in B, in C, in start, first of its terms, end of its terms)
    a row                   (in A, in C, in start)
    a column                (in B, in C, in start)
    a term of the sum       (in A, in B)

So the factors may have any strides, and each matrix of the batch its own terms.
"""

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

from spinqsd_tn.kernels.code import Code, Int, Kind, Number, Real


class Tile(NamedTuple):
    rows: int
    columns: int
    a: Kind
    b: Kind
    start: Kind | None
    scale: Kind | None
    result: Kind
    span: int  # entries of a row in one vector, or 0 where the lanes hold runs


Accumulate = Callable[[list[Real], Sequence[Int], Sequence[Int]], None]


def _tiles(
    code: Code, tile: Tile, zeros: list[Real], accumulate: Accumulate
) -> Iterator[tuple[list[Real], Int, Int]]:
    """The loops. For each entry of a tile, yields its sums and its addresses in start and in C."""
    table, operands = code.table, code.operands
    a, b, start = operands[0], operands[1], operands[2]
    c = operands[2 + bool(tile.start) + bool(tile.scale)]
    bounds = [table + table[k] for k in range(6)]
    for matrix in code.range(bounds[0], bounds[1], 48):
        terms = table + matrix[4], table + matrix[5]
        own_a, own_b, own_c, own_start = (x + matrix[k] for k, x in enumerate((a, b, c, start)))
        for column in code.range(bounds[2], bounds[3], 24 * tile.columns):
            columns = [own_b + column[3 * j] for j in range(tile.columns)]
            for row in code.range(bounds[4], bounds[5], 24 * tile.rows):
                rows = [own_a + row[3 * i] for i in range(tile.rows)]
                sums = zeros * (tile.rows * tile.columns)
                for term in code.range(*terms, 16, carry=sums):
                    in_a, in_b = term[0], term[1]
                    accumulate(sums, [x + in_a for x in rows], [x + in_b for x in columns])
                places = [(column[3 * j + 1], column[3 * j + 2]) for j in range(tile.columns)]
                for i in range(tile.rows):
                    row_c, row_start = own_c + row[3 * i + 1], own_start + row[3 * i + 2]
                    for j, (in_c, in_start) in enumerate(places):
                        at = (i * tile.columns + j) * len(zeros)
                        yield sums[at : at + len(zeros)], row_start + in_start, row_c + in_c


def product_across_runs(code: Code, tile: Tile) -> None:
    """Each lane holds one run, so the code is that for one number, and needs no shuffles."""
    width, parts = tile.result.width, 1 + (tile.a.is_complex or tile.b.is_complex)
    scale = code.operands[2 + bool(tile.start)]

    def accumulate(sums: list[Real], rows: Sequence[Int], columns: Sequence[Int]) -> None:
        right = [code.number(address, tile.b, width) for address in columns]
        for i, address in enumerate(rows):
            left = code.number(address, tile.a, width)
            for j, factor in enumerate(right):
                at = slice((i * len(right) + j) * parts, (i * len(right) + j + 1) * parts)
                sums[at] = Number(*sums[at]).plus_product(left, factor).parts

    factor = tile.scale and code.number(scale, tile.scale, width)
    for sums, start, result in _tiles(code, tile, code.zeros(width, parts), accumulate):
        total = Number(*sums)
        first = tile.start and code.number(start, tile.start, width)
        if factor and first and first.imag:
            total = first.plus_product(factor, total)
        else:
            total = total * factor if factor else total
            total = total + first if first else total
        total.store(result)


def product_along_rows(code: Code, tile: Tile) -> None:
    """For one run. A vector holds neighbours in a row of B and of C, which are complex.

    The real and the imaginary parts of A are summed apart, which leaves the shuffles to the end.
    """
    width, parts = 2 * tile.span, 1 + tile.a.is_complex
    scale = code.operands[2 + bool(tile.start)]

    def accumulate(sums: list[Real], rows: Sequence[Int], columns: Sequence[Int]) -> None:
        right = [code.load(address, width) for address in columns]
        for i, address in enumerate(rows):
            for part in range(parts):
                left = code.load(address + part * code.itemsize, 1).spread(width)
                for j, factor in enumerate(right):
                    at = (i * len(right) + j) * parts + part
                    sums[at] = sums[at] + left * factor

    signs = code.constant([1, -1] * tile.span)
    swap = [k ^ 1 for k in range(width)]
    factor = tile.scale and code.number(scale, tile.scale, width)
    turned = factor and factor.imag and factor.imag * -signs
    for sums, start, result in _tiles(code, tile, code.zeros(width, parts), accumulate):
        total = sums[0]
        if tile.a.is_complex:  # a conj(b) = conj(conj(a) b)
            plain = tile.a.conjugated == tile.b.conjugated
            total = total + sums[1].shuffled(swap) * (-signs if plain else signs)
        if tile.b.conjugated:
            total = total * signs
        found = total * factor.real if factor else total
        if tile.start:
            found = found + code.load(start, width)
        if turned:
            found = found + total.shuffled(swap) * turned
        found.store(result)
