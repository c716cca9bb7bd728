"""Householder's QR decomposition with one trajectory in each lane, and the signs of LAPACK.

Reflector i is 1 + c_i v_i v_i†. Applied one by one, reflectors would rewrite a column once each.
Here they act together, x → x + V s, where s follows by substitution from the overlaps V†x and V†V.
So nearly all the work is in long sums, which stay in the registers, and A needs no copy.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from spinqsd_tn.kernels.cpu.code import Code, Int, Number, Real
from spinqsd_tn.kernels.cpu.compiler import Kernel
from spinqsd_tn.kernels.cpu.program import emit_call
from spinqsd_tn.kernels.cpu.sums import Sums, complex_parts
from spinqsd_tn.kernels.cpu.target import target
from spinqsd_tn.kernels.lowering import assign, turned
from spinqsd_tn.kernels.views import Kind, View, empty

_LONGEST_SIDE = 4  # of a tile. Every matrix has room for that many rows


def qr_across_lanes(matrix: View) -> tuple[View, View]:
    """Of one tall matrix (1, m, n) of any rank."""
    _, rows, columns = matrix.shape
    q = by_columns(rows, columns, matrix.width)
    return q, _factored(matrix, columns, q)


def leading_rows(matrix: View, count: int) -> View:
    """Q†A, where Q is the isometry of the first `count` columns of A. Q itself is never formed."""
    return _factored(matrix, count)


def by_columns(rows: int, columns: int, width: int) -> View:
    """A new matrix. An odd distance between its columns spreads a row over the cache's sets."""
    return turned(empty((1, columns, rows), True, width, max(rows, _LONGEST_SIDE) | 1))


def negligible(itemsize: int) -> float:
    """Below this, a square has lost digits. The matrices here have norms near 1."""
    finfo = np.finfo(f"f{itemsize}")
    return float(finfo.tiny / finfo.eps) * 2**10


def _factored(matrix: View, count: int, *q: View) -> View:
    """The first `count` rows of R. If there is a `q`, it receives Q."""
    (_, rows, columns), width = matrix.shape, matrix.width
    if rows < _LONGEST_SIDE or matrix.conjugated or not even_steps(matrix):
        matrix = assign(matrix, by_columns(rows, columns, width))
    shapes = (count, columns), (rows, count), (count, count), (count, 4), (count, 1)
    results = [*(by_columns(*shape, width) for shape in shapes), *q]
    table = [rows, columns, count, *even_steps(matrix), *(even_steps(x)[1] for x in results)]
    emit_call(Kernel(blocked_householder, (width, bool(q))), table, [matrix], results)
    return results[0]


def even_steps(view: View) -> list[int]:
    """The bytes along each axis but the first, or none if they are uneven."""
    index = view.index[0] - view.first
    steps = [
        int(np.moveaxis(index, k, -1).flat[1]) if n > 1 else 0 for k, n in enumerate(index.shape)
    ]
    even = np.array_equal(np.tensordot(steps, np.indices(index.shape), 1), index)
    return [x * view.unit for x in steps] if even else []


@dataclass
class _Matrix:
    address: Int
    down: Int | int  # bytes to the next row
    across: Int  # and to the next column
    width: int

    def __getitem__(self, place: tuple[Int | int, Int | int]) -> Number:
        return self.address.code.number(self.at(*place), Kind(self.width, True), self.width)

    def __setitem__(self, place: tuple[Int | int, Int | int], value: Number) -> None:
        value.store(self.at(*place))

    def at(self, row: Int | int, column: Int | int) -> Int:
        return self.address + self.across * column + row * self.down

    def below(self, row: Int) -> "_Matrix":
        return replace(self, address=self.at(row, 0))


_Column = tuple[_Matrix, Int | int]


def _clipped(first: Int, length: int, end: Int) -> list[Int]:
    """Rows or columns of a tile. Beyond the end they repeat the last, so one kernel serves all."""
    return [first, *((first + k).at_most(end - 1) for k in range(1, length))]


def blocked_householder(code: Code, width: int, with_q: bool) -> None:
    """The operands are A, R, room for V, for V†V, for four columns s and for c, and maybe Q.

    The table is (rows, columns, reflectors, the bytes between rows of A, and the bytes between
    columns of each operand). All but A lie by columns.
    """
    steps = _Factorisation(code, width, with_q)
    for j in code.range(0, steps.count, 2):
        steps.add_two_columns(j)
    last = _clipped((steps.count - 1) // 2 * 2, 2, steps.count)
    steps.overlaps(steps.count, [(steps.v, j) for j in last], [(steps.gram, j) for j in last])
    if with_q:
        for j in code.range(0, steps.count, 4):
            steps.four_columns_of_q(j)
    else:
        for j in code.range(steps.count, steps.columns, 4):
            steps.four_columns_of_r(j)


class _Factorisation:
    """The steps of `blocked_householder`. `gram` holds V†V, of which the upper triangle is read.
    `shares` holds V†x for the columns x at hand, and then their s.
    """

    def __init__(self, code: Code, width: int, with_q: bool) -> None:
        self.code, self.width, entry = code, width, 2 * width * code.itemsize
        self.rows, self.columns, self.count = (code.table[k] for k in range(3))
        self.a, self.r, self.v, self.gram, self.shares, self.scales, *q = (
            _Matrix(code.operands[k], entry if k else code.table[3], code.table[4 + k], width)
            for k in range(6 + with_q)
        )
        self.q, self.zero = q, Number(*code.zeros(width, 2))
        self.parts = complex_parts()
        self.length = _LONGEST_SIDE if target().registers >= 32 else 2  # of a tile that is 2 wide

    def add_two_columns(self, j: Int) -> None:
        """Of V and R. One pass finds their overlaps, and those of the two reflectors before."""
        new, last = _clipped(j, 2, self.count), (j - 2, j - 1)
        sources = [*((self.a, k) for k in new), *((self.v, k) for k in last)]
        targets: list[_Column] = [(self.shares, n) for n in (0, 1)]
        targets += [(self.gram, k) for k in last]
        self.overlaps(j, sources, targets)
        self._substitute(j, 2)
        self._reflect(j, self.rows, self.a, self.v, new)
        self._two_reflectors(*new)

    def four_columns_of_q(self, j: Int) -> None:
        """The reflectors act on unit vectors, from the last that does not vanish there."""
        (q,), new = self.q, _clipped(j, 4, self.count)
        end = new[-1] + 1
        for i in self.code.range(0, end):
            for n, k in enumerate(new):
                self.shares[i, n] = self.v[k, i].conj()
        self._substitute(end, 4, backwards=True)
        self._reflect(end, self.rows, None, q, new)
        for k, x in [(k, q[k, k]) for k in new]:  # all are read first, since a column may repeat
            q[k, k] = x + Number(x.real.like(1))

    def four_columns_of_r(self, j: Int) -> None:
        """Beyond those that gave reflectors. The rows that R lacks are not computed."""
        new = _clipped(j, 4, self.columns)
        self.overlaps(self.count, [(self.a, k) for k in new], [(self.shares, n) for n in range(4)])
        self._substitute(self.count, 4)
        self._reflect(self.count, self.count, self.a, self.r, new)

    def overlaps(self, end: Int, sources: Sequence[_Column], targets: Sequence[_Column]) -> None:
        """Put v_i†x in row i of each x's target, for every i before `end`."""
        for k in range(0, len(sources), self.length):
            group = slice(k, k + self.length)
            for first in self.code.range(0, end, 2):
                pair = _clipped(first, 2, end)
                sums = Sums.zeros(self.code, self.width, 2, len(sources[group]), self.parts)
                for row in self.code.range(first, self.rows, carry=sums.values):
                    vectors = (self.v[row, i].conj() for i in pair)
                    sums.add(vectors, (x[row, j] for x, j in sources[group]))
                for place, (matrix, j) in enumerate(targets[group]):
                    for n, i in enumerate(pair):
                        matrix[i, j] = sums.total(n, place)

    def _substitute(self, end: Int, count: int, backwards: bool = False) -> None:
        """From V†x to s in `count` columns: s_i = c_i (v_i†x + Σ v_i†v_k s_k), over the k that have
        acted before. Q takes the reflectors `backwards`, and Q† forwards with each c conjugated.
        """
        for done in self.code.range(0, end):
            i = end - 1 - done if backwards else done
            sums = Sums(1, count, 2, [x for n in range(count) for x in self.shares[i, n].parts])
            for earlier in self.code.range(0, done, carry=sums.values):
                k = end - 1 - earlier if backwards else earlier
                overlap = self.gram[i, k] if backwards else self.gram[k, i].conj()
                sums.add([overlap], (self.shares[k, n] for n in range(count)))
            scale = self.scales[i, 0] if backwards else self.scales[i, 0].conj()
            for n in range(count):
                self.shares[i, n] = scale * sums.total(0, n)

    def _reflect(
        self, end: Int, rows: Int, x: _Matrix | None, into: _Matrix, columns: list[Int]
    ) -> None:
        """The first `rows` of x + V s, in two or four columns, by the reflectors before `end`."""
        length = min(len(columns), self.length)
        height = 2 * self.length // length
        last = (rows - height).where(self.code.integer(height) < rows, 0)
        for group in np.arange(len(columns)).reshape(-1, length).tolist():
            for row in self.code.range(0, rows, height):
                first = row.at_most(last)  # so the last tile overlaps the one before
                v, old, new = self.v.below(first), x and x.below(first), into.below(first)
                sums = Sums.zeros(self.code, self.width, height, length, self.parts)
                for i in self.code.range(0, end.at_most(first + height), carry=sums.values):
                    sums.add((v[k, i] for k in range(height)), (self.shares[i, n] for n in group))
                for n, k in np.ndindex(length, height):
                    place, total = (k, columns[group[n]]), sums.total(k, n)
                    new[place] = old[place] + total if old else total

    def _two_reflectors(self, j: Int, k: Int) -> None:
        """From these columns of V, on which all earlier reflectors have acted."""
        code, v = self.code, self.v
        sums = code.zeros(self.width, 6)  # apart, so that no multiplication waits for another
        for row in code.range(j + 1, self.rows, carry=sums):
            self._prefetch_q(row, j)
            (a, b), (c, d) = v[row, j].parts, v[row, k].parts
            terms = zip(sums, (a, b, a, b, a, b), (a, b, c, d, d, c), strict=True)
            sums[:] = [total + x * y for total, x, y in terms]
        top, scale = self._reflector(j, sums[0] + sums[1])
        with code.when(j < k):
            overlap = Number(sums[2] + sums[3], sums[4] - sums[5]).plus_product(top.conj(), v[j, k])
            share, sums = scale.conj() * overlap, code.zeros(self.width, 2)
            for row in j, k:
                v[row, k] = v[row, k].plus_product(v[row, j], share)
            for row in code.range(k + 1, self.rows, carry=sums):
                self._prefetch_q(row, k)
                v[row, k] = z = v[row, k].plus_product(v[row, j], share)
                sums[:] = [total + x * x for total, x in zip(sums, z.parts, strict=True)]
            self._reflector(k, sums[0] + sums[1])

    def _prefetch_q(self, row: Int, column: Int) -> None:
        """Q is mostly a new site of a state, and so the one operand that is in no cache."""
        for q in self.q:
            self.code.prefetch(q.at(row, column), 2 * self.width * self.code.itemsize)

    def _reflector(self, j: Int, below: Real) -> tuple[Number, Number]:
        """Move column j of V into R, and leave v_j. `below` is its squared norm below the diagonal.

        This is LAPACK's zlarfg, except that v_j is not scaled. Returns its top entry, and c_j.
        """
        code, zero, alpha = self.code, self.zero, self.v[j, j]
        real, imag = alpha.parts
        others = below + imag * imag
        idle = others.compare("<", negligible(code.itemsize))  # then the reflector is the identity
        size = (others + real * real).intrinsic("sqrt")
        beta = real.where(idle, size.where(real.compare("<", 0), -size))
        top = alpha - Number(beta)
        scale = top / Number(beta) / Number(top.square())
        scale = Number(*(zero.real.where(idle, x) for x in scale.parts))
        for i in code.range(0, j):
            self.r[i, j], self.v[i, j] = self.v[i, j], zero
        self.r[j, j], self.v[j, j], self.scales[j, 0] = Number(beta, zero.imag), top, scale
        for i in code.range(j + 1, self.count):
            self.r[i, j] = zero
        return top, scale
