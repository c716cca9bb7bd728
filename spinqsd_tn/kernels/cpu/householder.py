"""The QR decomposition, with the signs that LAPACK gives, so that both paths share one gauge.

The kernel here is for one trajectory. `reflectors` has that for one in each lane.
"""

import itertools
from collections.abc import Iterator
from typing import NamedTuple

from spinqsd_tn.kernels.cpu.code import Code, Int, Number, Real
from spinqsd_tn.kernels.cpu.compiler import Kernel
from spinqsd_tn.kernels.cpu.program import emit_call
from spinqsd_tn.kernels.cpu.reflectors import negligible, qr_across_lanes
from spinqsd_tn.kernels.cpu.target import target
from spinqsd_tn.kernels.lowering import assign, turned
from spinqsd_tn.kernels.views import CALLS, Kind, View, empty

_PANEL = 2**15  # bytes of the columns that stay in the first cache while the reflectors pass


def qr(matrix: View) -> tuple[View, View]:
    """Of one tall matrix (1, m, n) of any rank."""
    if matrix.width > 1:
        return qr_across_lanes(matrix)
    (_, rows, columns), entry = matrix.shape, 2 * CALLS.get().itemsize
    span = target().vector_bytes // entry
    whole = -(-rows // span) * span
    pitch = whole + span * (whole * entry % 1024 == 0)  # as in `products._result`
    work, q = (turned(empty((1, columns, rows), True, 1, pitch)) for _ in range(2))
    r, scales = empty((1, columns, columns), True, 1), empty((2 * columns,), True, 1)
    assign(matrix, work)
    panel = max(_PANEL // (pitch * entry) // 4, 1) * 4  # `reflect` takes four columns at once
    table = rows, columns, whole, pitch * entry, panel
    emit_call(Kernel(householder, (span,)), table, [work], [q, r, scales])
    return q, r


class _Reflectors(NamedTuple):
    """1 − scale v v† for one vector, or for two in turn. A pair reads a column half as often."""

    vectors: list[Int]
    scales: list[Number]
    row: Int  # above which they vanish
    overlap: Number | None = None  # v₂†v₁


class _Columns:
    """Sums and updates down columns, in pieces of `span` rows.

    With v and i v at hand, these need only real products: v†x = v·x + i (iv)·x, and
    v s = v Re s + (iv) Im s.
    """

    def __init__(self, code: Code, span: int) -> None:
        self.code, self.span, self.length, self.entry = code, span, 2 * span, 2 * code.itemsize
        self.end, self.pitch = code.table[2] * self.entry, code.table[3]

    def pieces(self, row: Int, carry: list[Real] | tuple[()] = ()) -> Iterator[Int]:
        """Offsets down a column, from the piece that holds this row."""
        step = self.span * self.entry
        return self.code.range(row // self.span * step, self.end, step, carry)

    def load(self, address: Int) -> Real:
        return self.code.load(address, self.length)

    def number(self, address: Int) -> Number:
        return self.code.number(address, Kind(1, True), 1)

    def with_times_i(self, vectors: list[Int], at: Int) -> list[Real]:
        pieces = [self.load(v + at) for v in vectors]
        return [x for piece in pieces for x in (piece, piece.times_i())]

    def square(self, column: Int, row: Int) -> Real:
        sums = self.code.zeros(self.length, 1)
        for at in self.pieces(row, sums):
            x = self.load(column + at)
            sums[0] += x * x
        return sums[0].total()

    def overlaps(self, vectors: list[Int], columns: list[Int], row: Int) -> list[list[Number]]:
        """v†x for each column x and each vector v, from this row down."""
        sums = self.code.zeros(self.length, 2 * len(vectors) * len(columns))
        for at in self.pieces(row, sums):
            pieces = self.with_times_i(vectors, at)
            pairs = itertools.product([self.load(column + at) for column in columns], pieces)
            sums[:] = [total + v * x for total, (x, v) in zip(sums, pairs, strict=True)]
        totals = iter([x.total() for x in sums])
        return [[Number(next(totals), next(totals)) for _ in vectors] for _ in columns]

    def scale(self, column: Int, row: Int, factor: Number) -> None:
        real, imag = (part.spread(self.length) for part in factor.parts)
        for at in self.pieces(row):
            x = self.load(column + at)
            (x * real + x.times_i() * imag).store(column + at)

    def reflect(self, reflectors: _Reflectors, matrix: Int, first: Int, end: Int) -> None:
        """On a range of columns, several at once so that the vectors are read seldom."""
        narrow = target().registers < 32 and len(reflectors.vectors) > 1
        for group in (4, 2, 1)[narrow:]:
            for j in self.code.range(first, end - (group - 1), group):
                self._reflect(reflectors, [matrix + (j + k) * self.pitch for k in range(group)])
            left = (end - first).where(first < end, 0)
            first = first + left // group * group

    def _reflect(self, reflectors: _Reflectors, columns: list[Int]) -> None:
        (vectors, scales, row, overlap), factors = reflectors, []
        for sums in self.overlaps(vectors, columns, row):
            shares = [scales[0] * sums[0]]
            if overlap:  # the second reflector acts on what the first has left
                shares.append(scales[1] * (sums[1] - overlap * shares[0]))
            factors.append([part.spread(self.length) for z in shares for part in z.parts])
        for at in self.pieces(row):
            pieces = self.with_times_i(vectors, at)
            for column, parts in zip(columns, factors, strict=True):
                x = self.load(column + at)
                for piece, factor in zip(pieces, parts, strict=True):
                    x = x - piece * factor
                x.store(column + at)


def householder(code: Code, span: int) -> None:
    """The operands are A and Q by columns, R by rows, and room for the scales and overlaps.

    The table is (rows, columns, rows with padding, bytes between columns, columns in a panel).
    A is overwritten by the reflectors.
    """
    a, q, r, scales = (code.operands[k] for k in range(4))
    rows, count, whole, pitch, panel = (code.table[k] for k in range(5))
    columns = _Columns(code, span)
    entry, zero = columns.entry, Number(*code.zeros(1, 2))
    one = Number(zero.real.like(1), zero.imag)

    def reflector(k: Int) -> None:
        """Move column k into R, and leave its reflector in its place, as LAPACK's zlarfg does."""
        column = a + k * pitch
        alpha = columns.number(column + k * entry)
        for i in code.range(0, count):
            zero.store(r + (i * count + k) * entry)
        for i in code.range(0, k + 1):
            columns.number(column + i * entry).store(r + (i * count + k) * entry)
            zero.store(column + i * entry)
        assert alpha.imag is not None
        others = columns.square(column, k) + alpha.imag * alpha.imag
        idle = others.compare("<", negligible(code.itemsize))  # then the reflector is the identity
        size = (others + alpha.real * alpha.real).intrinsic("sqrt")
        beta = alpha.real.where(idle, size.where(alpha.real.compare("<", 0), -size))
        gap = alpha - Number(beta)
        inverse, scale = gap.conj() / Number(gap.square()), -gap / Number(beta)
        inverse, scale = (
            Number(*(zero.real.where(idle, x) for x in z.parts)) for z in (inverse, scale)
        )
        columns.scale(column, k, inverse)
        one.store(column + k * entry)
        scale.store(scales + k * entry)
        Number(beta, zero.imag).store(r + (k * count + k) * entry)

    for j in code.range(0, count):
        for i in code.range(rows, whole):
            zero.store(a + j * pitch + i * entry)
    overlaps = scales + count * entry
    # R, a panel of columns at a time: the earlier reflectors in pairs, and then the panel's.
    for first in code.range(0, count, panel):
        end = count.at_most(first + panel)
        for k in code.range(0, first, 2):
            v = [a + k * pitch, a + (k + 1) * pitch]
            with code.when(first < k + panel + 1):  # its first use
                columns.overlaps(v[1:], v[:1], k)[0][0].store(overlaps + k * entry)
            pair = [columns.number(scales + (k + i) * entry).conj() for i in (0, 1)]
            overlap = columns.number(overlaps + k * entry)
            columns.reflect(_Reflectors(v, pair, k, overlap), a, first, end)
        for k in code.range(first, end):
            reflector(k)
            scale = columns.number(scales + k * entry).conj()
            columns.reflect(_Reflectors([a + k * pitch], [scale], k), a, k + 1, end)
    # Q, by applying the reflectors to the identity from the last to the first.
    for first in code.range(0, count, panel):
        end = count.at_most(first + panel)
        for back in code.range(first, end):
            k = first + end - 1 - back
            vector, scale = a + k * pitch, columns.number(scales + k * entry)
            for at in columns.pieces(code.integer(0)):  # on a unit vector, a reflector needs no sum
                columns.load(vector + at).store(q + k * pitch + at)
            columns.scale(q + k * pitch, k, -scale)
            (one - scale).store(q + k * pitch + k * entry)
            columns.reflect(_Reflectors([vector], [scale], k), q, k + 1, end)
        for back in code.range(0, first, 2):
            k = first - 2 - back
            v = [a + (k + 1) * pitch, a + k * pitch]
            pair = [columns.number(scales + (k + i) * entry) for i in (1, 0)]
            overlap = columns.number(overlaps + k * entry).conj()
            columns.reflect(_Reflectors(v, pair, k, overlap), q, first, end)
