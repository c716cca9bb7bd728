"""The terms of a Chebyshev series for a banded H, and the density matrices of their sums.

A vector is (rows, levels, planes, length) real numbers. Its planes are the real and the imaginary
part, or the real part alone. H reads a line of it at a fixed offset, and multiplies that by a
table as long as the line, or by one number. So all loads are contiguous, the tables of a row stay
in the first cache, and the neighbours of a row are in the nearest cache that can hold them.
"""

import ctypes
from collections.abc import Callable
from functools import cache

import numpy as np

from spinqsd_tn.kernels.cpu.code import Code, Int, Number, Real
from spinqsd_tn.kernels.cpu.compiler import Kernel, address_of
from spinqsd_tn.kernels.cpu.target import target
from spinqsd_tn.kernels.series import NODES_TOGETHER, Call, Form
from spinqsd_tn.kernels.views import Kind


def run(form: Form, call: Call) -> None:
    """Call the compiled kernel, which releases the interpreter's lock."""
    table = np.array(call, np.int64)
    _function(form)(table.ctypes.data, 0)


@cache
def _function(form: Form) -> Callable[[int, int], None]:
    address = address_of(Kernel(chebyshev, (form,)), form.itemsize)
    return ctypes.CFUNCTYPE(None, ctypes.c_int64, ctypes.c_int64)(address)


def chebyshev(code: Code, form: Form) -> None:
    """The kernel: for each vector, compute the terms, sum them, and add to the density matrices."""
    call = Call(*(code.table[k] for k in range(len(Call._fields))))
    plane = call.rows * call.levels * call.line
    pairs = call.levels * (call.levels + 1) // 2
    for column in code.range(0, call.columns):
        size, width = plane * form.planes, form.lanes * form.itemsize
        with code.when(code.integer(0) < call.source):
            for k in code.range(0, size, width):
                code.load(call.source + column * size + k, form.lanes).store(call.terms + k)
        _terms(code, form, call)
        _sums(code, form, call._replace(target=call.target + column * plane * 2), pairs)
        count = call.groups * pairs * (2 * NODES_TOGETHER)
        for k in code.range(0, count):
            partial = call.partial + k * width
            total = call.states + (column * count + k) * code.itemsize
            (code.load(total, 1) + code.load(partial, form.lanes).total()).store(total)
            code.zeros(form.lanes, 1)[0].store(partial)


def _terms(code: Code, form: Form, call: Call) -> None:
    """term_k = 2 H term_(k−1) / R − term_(k−2), and term_1 = H term_0 / R."""
    width, level = form.lanes * form.itemsize, call.line * form.planes
    for k in code.range(call.first_term, call.end_term):
        later, new = code.integer(1) < k, call.terms + k * call.term
        last = new - call.term
        before = (last - call.term).where(later, last)
        factors = (call.scale + 2 * code.itemsize).where(later, call.scale)
        for row in code.range(call.first_row, call.end_row):
            start = row * call.levels * level
            for s in code.range(0, call.levels):
                for i in code.range(0, call.line, form.tile * width):
                    sums = _product(code, form, call, last + i, start, i, s, row)
                    gain, loss = (
                        code.load(factors + n * code.itemsize, 1).spread(form.lanes) for n in (0, 1)
                    )
                    for n, total in enumerate(sums):
                        tile, part = divmod(n, form.planes)
                        at = start + s * level + call.line * part + i + tile * width
                        (gain * total - loss * code.load(before + at, form.lanes)).store(new + at)


def _product(
    code: Code, form: Form, call: Call, vector: Int, start: Int, i: Int, s: Int, row: Int
) -> list[Real]:
    """A tile of H times the vector, with its planes alternating."""
    width, sums = form.lanes * form.itemsize, code.zeros(form.lanes, form.tile * form.planes)

    def lines(address: Int, planes: int) -> list[Number]:
        def entry(n: int) -> Number:
            parts = [address + call.line * p + n * width for p in range(planes)]
            return Number(*(code.load(x, form.lanes) for x in parts))

        return [entry(n) for n in range(form.tile)]

    def add(factors: list[Number], address: Int) -> None:
        for n, (factor, x) in enumerate(zip(factors, lines(address, form.planes), strict=True)):
            parts = slice(n * form.planes, (n + 1) * form.planes)
            sums[parts] = Number(*sums[parts]).plus_product(factor, x).parts

    for entry in code.range(call.table_starts[s], call.table_starts[s + 1], 16, sums):
        add(lines(entry[1] + i, 1 + form.complex_h), vector + start + entry[0])
    line, size = s * call.rows + row, 8 + 2 * code.itemsize
    for entry in code.range(call.row_starts[line], call.row_starts[line + 1], size, sums):
        factor = code.number(entry + 8, Kind(1, form.complex_h), form.lanes)
        add([factor] * form.tile, vector + entry[0])
    return sums


def _sums(code: Code, form: Form, call: Call, pairs: Int) -> None:
    """Sum the terms to the state at each node, and add its density matrix to `call.partial`."""
    lanes, width = form.lanes, form.lanes * form.itemsize
    tile = min(form.tile, target().registers // (4 * NODES_TOGETHER))
    entry, level = 2 * tile * width, call.line * form.planes
    for row in code.range(call.first_row, call.end_row.where(code.integer(0) < call.groups, 0)):
        for i in code.range(0, call.line, tile * width):
            for group in code.range(0, call.groups):
                for s in code.range(0, call.levels):
                    line = row * call.levels + s
                    # A CPU cannot foresee so many streams, so the groups fetch the next tile.
                    turn = s - s // call.groups * call.groups - group
                    ahead = code.integer(tile * width).where(turn * turn < 1, 0)
                    first = call.terms + line * level + i
                    sums = _weighted(code, form, call, group, first, ahead, tile)
                    for n, x in enumerate(sums):
                        node, rest = divmod(n, 2 * tile)
                        x.store(call.sums + (call.levels * node + s) * entry + rest * width)
                    with code.when(group < 1):
                        for n, x in enumerate(sums[: 2 * tile]):
                            at = call.target + (line * 2 + n % 2) * call.line + i + n // 2 * width
                            (code.load(at, lanes) + x).store(at)
                for k in code.range(0, NODES_TOGETHER):
                    total = call.partial + (group * NODES_TOGETHER + k) * pairs * (2 * width)
                    _outer(code, form, call.sums + k * call.levels * entry, call, total, tile)


def _weighted(
    code: Code, form: Form, call: Call, group: Int, first: Int, ahead: Int, tile: int
) -> list[Real]:
    """The sums (node, tile, real or imaginary) of one group."""
    width, sums = form.lanes * form.itemsize, code.zeros(form.lanes, 2 * tile * NODES_TOGETHER)
    for pair in code.range(0, call.counts[group], 1, sums):
        for odd in 0, 1:
            k = pair * 2 + odd
            term = first + k * call.term
            weights = call.weights + group * call.weight + k * (NODES_TOGETHER * code.itemsize)
            places = [(n, p) for n in range(tile) for p in range(form.planes)]
            values = [code.load(term + call.line * p + n * width, form.lanes) for n, p in places]
            for p in range(form.planes):
                code.prefetch(term + call.line * p + ahead, tile * width)
            for node in range(NODES_TOGETHER):
                weight = code.load(weights + node * code.itemsize, 1).spread(form.lanes)
                for (n, p), x in zip(places, values, strict=True):
                    at = (node * tile + n) * 2 + (p ^ odd)
                    sums[at] = sums[at] - weight * x if odd > p else sums[at] + weight * x
    return sums


def _outer(code: Code, form: Form, sums: Int, call: Call, totals: Int, tile: int) -> None:
    """Add ψ_s conj(ψ_r) for r ≤ s."""
    entry, kind = 2 * form.lanes * form.itemsize, Kind(form.lanes, True)
    for s in code.range(0, call.levels):
        psi = [code.number(sums + (s * tile + n) * entry, kind, form.lanes) for n in range(tile)]
        for r in code.range(0, s + 1):
            at = totals + (s * (s + 1) // 2 + r) * entry
            total = code.number(at, kind, form.lanes)
            for n, x in enumerate(psi):
                other = code.number(sums + (r * tile + n) * entry, kind, form.lanes)
                total = total.plus_product(x, other.conj())
            total.store(at)
