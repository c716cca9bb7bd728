"""A batch of matrix products: which way it is vectorised, and in which tiles."""

import itertools
from collections.abc import Iterator
from functools import cache
from typing import NamedTuple

import numpy as np

from spinqsd_tn.kernels.cpu.compiler import Kernel
from spinqsd_tn.kernels.cpu.program import emit_call
from spinqsd_tn.kernels.cpu.sums import GAUSS, complex_parts
from spinqsd_tn.kernels.cpu.target import target
from spinqsd_tn.kernels.cpu.tiles import Tile, TileTable, product_across_lanes, product_along_rows
from spinqsd_tn.kernels.lowering import Product, columns_of, copied, turned
from spinqsd_tn.kernels.views import CALLS, View, empty

_COPY = 2  # the time to copy one entry, over that to multiply and add one complex vector
_TURNING = 1.15  # a transposed result must gain this much, since it may cost its reader a copy
_STRIP = 2**14  # bytes of B that stay in a first cache of 32 or 48 kB while the rows of A pass
_WIDEST = 4  # columns of a tile
_REREAD = 8  # rows of A. With fewer, B is read too seldom for a cut of the sum to pay
_GAUSS_FROM = 6  # terms of a sum. With fewer, the additions at its end cost what Gauss's way saves


def multiply(product: Product) -> View:
    _, rows, columns = product.shape
    if plans := [*_plans(product, False), *_plans(product.transposed(), True)]:
        plan = min(plans, key=lambda plan: plan.cost)
        return turned(_along_rows(plan)) if plan.transposed else _along_rows(plan)
    # The smaller factor is the one that is read again and again.
    return turned(_across_lanes(product.transposed())) if rows > columns else _across_lanes(product)


class _RowPlan(NamedTuple):
    """A way to vectorise along the rows of b."""

    cost: float
    product: Product
    transposed: bool
    order: np.ndarray  # of the columns in memory
    copy_b: bool
    copy_start: bool
    span: int  # entries in a vector
    vectors: np.ndarray  # the first column of each, in `order`


def _plans(product: Product, transposed: bool) -> Iterator[_RowPlan]:
    (count, rows, columns), (pairs, start, _, terms) = product.shape, product
    if product.width > 1 or not all(b.is_complex for _, b in pairs):
        return
    depth = sum(b.shape[1] for _, b in pairs)
    work = rows * (len(terms.left) if terms else count * depth)
    readable = start and start.is_complex and not start.conjugated
    for copy_b, copy_start in itertools.product((False, True), (False, True)[: 1 + bool(start)]):
        if start and not (readable or copy_start):
            continue
        kept = [b.index[0, 0] for _, b in pairs if not copy_b]
        kept += [start.index[0, 0]] if start and not copy_start else []
        order = np.argsort(kept[0], kind="stable") if kept else np.arange(columns)
        apart = np.zeros(columns - 1, bool)  # where a vector cannot go on to the next column
        for offsets in kept:
            apart |= np.diff(offsets[order]) != 2
        widest = target().vector_bytes // (2 * CALLS.get().itemsize)
        span, vectors = _vectors(apart.tobytes(), widest)
        copies = copy_b * sum(b.index.size for _, b in pairs) + copy_start * count * rows * columns
        cost: float = work * len(vectors) + _COPY * copies
        cost *= _TURNING if transposed else 1
        yield _RowPlan(cost, product, transposed, order, copy_b, copy_start, span, vectors)


@cache
def _vectors(apart: bytes, widest: int) -> tuple[int, np.ndarray]:
    """Cover each stretch of neighbouring columns. Its last vector overlaps, so it needs no mask."""
    edges = [0, *(np.flatnonzero(np.frombuffer(apart, bool)) + 1).tolist(), len(apart) + 1]
    span = min(1 << (int(np.diff(edges).min()).bit_length() - 1), widest)
    stretches = itertools.pairwise(edges)
    return span, np.array([min(k, b - span) for a, b in stretches for k in range(a, b, span)])


def _along_rows(plan: _RowPlan) -> View:
    product = plan.product.at_columns(plan.order)
    if plan.copy_b:
        product = product._replace(pairs=[(a, copied(b)) for a, b in product.pairs])
    if plan.copy_start and product.start:
        product = product._replace(start=copied(product.start, True))
    result = _result(product, plan.span)
    _emit(product.at_columns(plan.vectors), columns_of(result, plan.vectors), plan.span)
    return columns_of(result, np.argsort(plan.order))


def _across_lanes(product: Product) -> View:
    return multiply_into(product, _result(product, 1))


def multiply_into(product: Product, result: View) -> View:
    """With a trajectory in each lane. A long sum is added up in pieces that fit the first cache."""
    (a, b), *others = product.pairs
    pieces = round(a.shape[2] * _WIDEST * b.unit * (1 + b.is_complex) / _STRIP)
    if others or product.terms or pieces < 2 or a.shape[1] < _REREAD:
        _emit(product, result, 0)
        return result
    for terms in np.array_split(np.arange(a.shape[2]), pieces):
        _emit(product._replace(pairs=[(columns_of(a, terms), b.at(b.index[:, terms]))]), result, 0)
        product = product._replace(start=result)
    return result


def multiply_triangular(a: View, lower: View, result: View) -> View:
    """The same, for one product whose second factor vanishes above its diagonal."""
    for first in range(0, lower.shape[2], _WIDEST):
        strip = np.s_[:, :, first : first + _WIDEST]
        factors = a.at(a.index[:, :, first:]), lower.at(lower.index[:, first:][strip])
        multiply_into(Product([factors]), result.at(result.index[strip]))
    return result


def _result(product: Product, span: int) -> View:
    """Rows a multiple of 1 kB apart would crowd into a few sets of the cache.

    So would the stretches of a row that joins two axes, if a later product sums over the slower.
    """
    is_complex = any(x.is_complex for x in product.operands)
    columns, entry = product.shape[2], (1 + is_complex) * product.width * CALLS.get().itemsize
    breaks = np.flatnonzero(np.diff(product.pairs[0][1].offsets()[2], 2)) + 2
    stretch = int(breaks[0]) if product.width > 1 and len(breaks) else 0
    if stretch and columns % stretch == 0 and stretch * entry % 1024 == 0:
        result = empty(product.shape, is_complex, product.width, (columns + columns // stretch) | 1)
        return result.at(result.index + np.arange(columns) // stretch * (1 + is_complex))
    pitch = columns + span * (columns * entry % 1024 == 0)
    return empty(product.shape, is_complex, product.width, pitch)


@cache
def _tile(rows: int, columns: int, along_rows: bool, parts: int) -> tuple[int, int]:
    """The tile that fits the registers and takes the fewest cycles, with its remainders."""

    def cycles(r: int, c: int) -> float:
        """Of one term: two multiplications or two loads a cycle, and a latency of four."""
        if along_rows:
            return max(r * c, (2 * r + c + 2) / 2, 4) + 0.2 * (r + c) + 1
        return max((1.5 if parts == GAUSS else 2) * r * c, r + c + 1, 8) + 0.4 * (r + c) + 1

    def total(tile: tuple[int, int]) -> float:
        tiles = itertools.product(_parts(rows, tile[0]), _parts(columns, tile[1]))
        return sum(len(r) * len(c) * cycles(r.step, c.step) for r, c in tiles)

    tiles = itertools.product(range(1, min(rows, 6) + 1), range(1, min(columns, _WIDEST) + 1))
    if parts == GAUSS:  # 2 × 4 takes all registers. 4 × 2 would stream twice as much of A
        return min(((r, c) for r, c in tiles if r <= 2), key=total)
    # An entry of the tile takes two registers, and so does a column's factor, or one along rows.
    spare = target().registers - (2 if along_rows else 4)
    return min(((r, c) for r, c in tiles if 2 * r * c + c * (2 - along_rows) <= spare), key=total)


def _parts(length: int, size: int) -> list[range]:
    """The first rows or columns of whole tiles, and that of a smaller one for the rest."""
    rest = length % size
    return [range(0, length - rest, size), *([range(length - rest, length, rest)] if rest else [])]


def _sums_for_an_entry(product: Product, span: int) -> int:
    if span:
        return 1 + any(a.is_complex for a, _ in product.pairs)
    factors = [x.is_complex for pair in product.pairs for x in pair]
    depth = sum(b.shape[1] for _, b in product.pairs)
    if all(factors) and not product.terms and depth >= _GAUSS_FROM and min(product.shape[1:]) > 1:
        return complex_parts()
    return 1 + any(factors)


def _emit(product: Product, result: View, span: int) -> None:
    """Emit a call for each size of tile."""
    pairs, start, scale, _ = product
    _, rows, columns = result.shape
    factors = tuple((a.kind, b.kind) for a, b in pairs)
    kinds = factors, start.kind if start else None, scale.kind if scale else None, result.kind
    write = product_along_rows if span else product_across_lanes
    parts = _sums_for_an_entry(product, span)
    height, length = _tile(rows, columns, span > 0, parts)
    table = TileTable(product, result)
    for r, c in itertools.product(_parts(rows, height), _parts(columns, length)):
        kernel = Kernel(write, (Tile(r.step, c.step, *kinds, span, parts),))
        emit_call(kernel, table.for_tiles(r, c), product.operands, [result])
