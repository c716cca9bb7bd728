"""Recording a batch of matrix products: which way it is vectorised, and in which tiles."""

import itertools
from collections.abc import Iterator, Sequence
from functools import cache
from typing import NamedTuple

import numpy as np

from spinqsd_tn.kernels.compiler import Kernel
from spinqsd_tn.kernels.marks import TRACE
from spinqsd_tn.kernels.pointwise import copied
from spinqsd_tn.kernels.target import target
from spinqsd_tn.kernels.tiles import Tile, product_across_runs, product_along_rows
from spinqsd_tn.kernels.views import View, emit, empty

_COPY = 2  # the time to copy one entry, over that to multiply and add one complex vector
_TURNING = 1.15  # a transposed result must gain this much, since it may cost its reader a copy


class Terms(NamedTuple):
    """Matrix t of a product sums A[:, left[e]] B[right[e], :] for e in range(*ends[t : t + 2])."""

    ends: np.ndarray
    left: np.ndarray
    right: np.ndarray


class Product(NamedTuple):
    """start + scale × Σ a b, over pairs of a (T, M, K) and b (T, K, N), each with its own K.

    With `terms` there is one pair, and it has T = 1. Of several pairs, none is conjugated.
    """

    pairs: Sequence[tuple[View, View]]
    start: View | None = None
    scale: View | None = None
    terms: Terms | None = None

    @property
    def shape(self) -> tuple[int, int, int]:
        a, b = self.pairs[0]
        return len(self.terms.ends) - 1 if self.terms else a.shape[0], a.shape[1], b.shape[2]

    @property
    def operands(self) -> list[View]:
        return [x for x in (*itertools.chain(*self.pairs), self.start, self.scale) if x]

    @property
    def width(self) -> int:
        return max(x.width for x in self.operands)

    def transposed(self) -> "Product":
        pairs = [(_turned(b), _turned(a)) for a, b in self.pairs]
        terms = self.terms and Terms(self.terms.ends, self.terms.right, self.terms.left)
        return Product(pairs, self.start and _turned(self.start), self.scale, terms)

    def at_columns(self, chosen: np.ndarray) -> "Product":
        pairs = [(a, _columns(b, chosen)) for a, b in self.pairs]
        return self._replace(pairs=pairs, start=self.start and _columns(self.start, chosen))


def multiply(product: Product) -> View:
    if (before := _continued(product)) is not None:
        product = before._replace(pairs=[*before.pairs, *product.pairs])
    pairs, start = [(_strided(a), _strided(b)) for a, b in product.pairs], product.start
    product = product._replace(pairs=pairs, start=start and _strided(start))
    _, rows, columns = product.shape
    plans = [*_plans(product, False), *_plans(product.transposed(), True)]
    if plans:
        plan = min(plans, key=lambda plan: plan.cost)
        turned, result = plan.turned, _along_rows(plan)
    else:  # the smaller factor is the one that is read again and again
        turned = rows > columns
        result = _across_runs(product.transposed() if turned else product)
    result = _turned(result) if turned else result
    result.buffer.product = product, result.index
    return result


def _continued(product: Product) -> Product | None:
    """The product that gave this one's start, if the two can be one sum in the registers."""
    start = product.start
    if start is None or start.buffer.product is None or start.conjugated or not start.is_complex:
        return None
    before, index = start.buffer.product
    plain = not any(x.conjugated for x in itertools.chain(*before.pairs, *product.pairs))
    alike = before.scale is product.scale and not before.terms and not product.terms
    return before if plain and alike and np.array_equal(start.index, index) else None


def plus(view: View, other: View) -> View | None:
    """The sum as part of the product that `view` rearranges, or None if it is no such thing."""
    if view.buffer.product is None or view.conjugated:
        return None
    product, index = view.buffer.product
    whole = view.is_complex == any(x.is_complex for x in product.operands)
    if (
        product.start
        or not whole
        or not np.array_equal(np.sort(view.index, None), np.sort(index, None))
    ):
        return None
    lookup = np.empty(index.max() + 1, np.int64)
    lookup[view.index] = other.index
    result = multiply(product._replace(start=other.at(lookup[index])))
    lookup[index] = result.index
    return result.at(lookup[view.index])


def _turned(view: View) -> View:
    return view.at(view.index.swapaxes(1, 2))


def _columns(view: View, chosen: np.ndarray) -> View:
    return view.at(view.index[:, :, chosen])


def _offsets(view: View) -> tuple[np.ndarray, ...]:
    """Along each axis, from the first entry."""
    index = view.index
    return tuple(x - view.first for x in (index[:, 0, 0], index[0, :, 0], index[0, 0]))


def _strided(view: View) -> View:
    """The view, or a copy if its positions are not sums of one offset for each axis."""
    first, second, third = _offsets(view)
    sums = (view.first + first[:, None, None] + second[:, None]) + third
    return view if np.array_equal(sums, view.index) else copied(view)


class _Plan(NamedTuple):
    """A way to vectorise along the rows of b."""

    cost: float
    product: Product
    turned: bool
    order: np.ndarray  # of the columns in memory
    copy_b: bool
    copy_start: bool
    span: int
    vectors: np.ndarray  # the first column of each, in `order`


def _plans(product: Product, turned: bool) -> Iterator[_Plan]:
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
        apart = np.zeros(columns - 1, bool)
        for offsets in kept:
            apart |= np.diff(offsets[order]) != 2
        widest = target().vector_bytes // (2 * TRACE.get().itemsize)
        span, vectors = _vectors(apart.tobytes(), widest)
        copies = copy_b * sum(b.index.size for _, b in pairs) + copy_start * count * rows * columns
        cost = work * len(vectors) + _COPY * copies
        yield _Plan(
            cost * _TURNING**turned, product, turned, order, copy_b, copy_start, span, vectors
        )


@cache
def _vectors(apart: bytes, widest: int) -> tuple[int, np.ndarray]:
    """Cover each stretch of neighbouring columns. Its last vector overlaps, so it needs no mask."""
    edges = [0, *(np.flatnonzero(np.frombuffer(apart, bool)) + 1).tolist(), len(apart) + 1]
    span = min(1 << (int(np.diff(edges).min()).bit_length() - 1), widest)
    stretches = itertools.pairwise(edges)
    return span, np.array([min(k, b - span) for a, b in stretches for k in range(a, b, span)])


def _along_rows(plan: _Plan) -> View:
    product = plan.product.at_columns(plan.order)
    if plan.copy_b:
        product = product._replace(pairs=[(a, copied(b)) for a, b in product.pairs])
    if plan.copy_start and product.start:
        product = product._replace(start=copied(product.start, True))
    result = _result(product, plan.span)
    _emit(product.at_columns(plan.vectors), _columns(result, plan.vectors), plan.span)
    return _columns(result, np.argsort(plan.order))


def _across_runs(product: Product) -> View:
    result = _result(product, 1)
    _emit(product, result, 0)
    return result


def _result(product: Product, span: int) -> View:
    """Rows a multiple of 1 kB apart would crowd into a few sets of the cache."""
    is_complex = any(x.is_complex for x in product.operands)
    columns, entry = product.shape[2], (1 + is_complex) * product.width * TRACE.get().itemsize
    pitch = columns + span * (columns * entry % 1024 == 0)
    return empty(product.shape, is_complex, product.width, pitch)


@cache
def _tile(rows: int, columns: int, along_rows: bool) -> tuple[int, int]:
    """The tile that fits the registers and takes the fewest cycles, with its remainders."""

    def cycles(r: int, c: int) -> float:
        """Of one term: two multiplications or two loads a cycle, and a latency of four."""
        if along_rows:
            return max(r * c, (2 * r + c + 2) / 2, 4) + 0.2 * (r + c) + 1
        return max(2 * r * c, r + c + 1, 8) + 0.4 * (r + c) + 1

    def total(tile: tuple[int, int]) -> float:
        parts = itertools.product(_parts(rows, tile[0]), _parts(columns, tile[1]))
        return sum(len(r) * len(c) * cycles(r.step, c.step) for r, c in parts)

    tiles = itertools.product(range(1, min(rows, 6) + 1), range(1, min(columns, 4) + 1))
    spare = target().registers - (2 if along_rows else 4)
    return min(((r, c) for r, c in tiles if 2 * r * c + c * (2 - along_rows) <= spare), key=total)


def _parts(length: int, size: int) -> list[range]:
    """The first rows or columns of whole tiles, and that of a smaller one for the rest."""
    rest = length % size
    return [range(0, length - rest, size), *([range(length - rest, length, rest)] if rest else [])]


def _emit(product: Product, result: View, span: int) -> None:
    """Build the table that `tiles` describes, and record a call for each size of tile."""
    pairs, start, scale, terms = product
    count, rows, columns = result.shape

    def offsets(view: View) -> list[np.ndarray]:
        return [x * view.unit for x in _offsets(view)]

    by_matrix, by_row, by_column = map(
        list, zip(offsets(result), offsets(start or result), strict=True)
    )
    step, sums = 8 * (2 + len(pairs)), []
    columns_at = 48 + 8 * (2 + 4 * len(pairs)) * count
    rows_at = columns_at + step * columns
    terms_at = rows_at + step * rows
    for a, b in pairs:
        (a_t, a_m, a_k), (b_t, b_k, b_n) = offsets(a), offsets(b)
        sums.append([a_k[terms.left], b_k[terms.right]] if terms else [a_k, b_k])
        ends = terms_at + 16 * (terms.ends if terms else np.array([0, len(a_k)]))
        by_matrix += a_t, b_t, ends[:-1], ends[1:]
        by_row.append(a_m)
        by_column.append(b_n)
        terms_at = ends[-1]
    lists = by_matrix, by_column, by_row, *sums
    body = [np.stack(np.broadcast_arrays(*fields), 1).ravel() for fields in lists]
    factors = tuple((a.kind, b.kind) for a, b in pairs)
    kinds = factors, start.kind if start else None, scale.kind if scale else None, result.kind
    write, inputs = product_along_rows if span else product_across_runs, product.operands
    height, length = _tile(rows, columns, span > 0)
    for r, c in itertools.product(_parts(rows, height), _parts(columns, length)):
        bounds = [48, columns_at, columns_at + step * c.start, columns_at + step * c.stop]
        bounds += rows_at + step * r.start, rows_at + step * r.stop
        kernel, table = (
            Kernel(write, (Tile(r.step, c.step, *kinds, span),)),
            np.concatenate([bounds, *body]),
        )
        emit(kernel, table, [x.operand for x in inputs], [result.operand])
