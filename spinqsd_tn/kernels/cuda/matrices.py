"""The snippets that are neither products nor pointwise."""

import math

from spinqsd_tn.kernels.cuda.products import padded
from spinqsd_tn.kernels.cuda.snippet import Writer, block, entry_offsets, for_each, loaded, threads
from spinqsd_tn.kernels.lowering import copied, strided
from spinqsd_tn.kernels.views import View, empty

_ROWS_A_THREAD = 8  # of a column in `householder`: 32 registers in double precision


def qr(matrix: View) -> tuple[View, View]:
    """By `householder` in prelude.cuh."""
    code, matrix = Writer(), strided(matrix)
    _, rows, columns = matrix.shape
    if columns > threads():
        raise TypeError(f"A block of {threads()} threads cannot decompose {columns} columns.")
    # Each thread of a column adds up the sums of all, so more than √rows of them gain nothing.
    sharing = min(threads() // columns, max(math.isqrt(rows), -(-rows // _ROWS_A_THREAD)))
    q, r = padded(matrix.shape, True), empty((1, columns, columns), True, 1)
    work = empty((2 * sharing + 3, columns), True, 1)
    pitch = q.buffer.size // (2 * q.unit * rows)
    outputs = code.output(q, True), code.output(r), code.output(work, True)
    code.emit(
        f"auto entry = [&](unsigned i, unsigned j) {{ return {_entry(code, matrix)}; }};",
        f"householder<{rows}, {columns}, {sharing}, {pitch}>(t, entry, {', '.join(outputs)});",
    )
    return q, r


def heaviest_columns(matrix: View, weights: View, count: int) -> View:
    """A NaN counts as the lightest weight, so that every rank is taken once."""
    (_, rows, columns), matrix = matrix.shape, strided(matrix)
    code, order = Writer(), empty((columns,), False, 1)
    weight = f"{code.input(weights, True)}[{code.entry('n', weights)}]"
    code.emit(
        for_each(
            "e",
            columns,
            f"auto weight = [&](unsigned n) {{ return {weight}; }};",
            "const R mine = weight(e);",
            "unsigned rank = 0;",
            "#pragma unroll 4",
            block(
                f"for (unsigned n = 0; n < {columns}; ++n)",
                "const R other = weight(n);",
                "const bool tie = other == mine || (other != other && mine != mine);",
                "rank += tie ? n < e : other > mine || mine != mine;",
            ),
            f"{code.output(order)}[rank] = e;",
        )
    )
    code, result = Writer(), padded((1, rows, count), True)
    code.emit(
        for_each(
            "e",
            rows * count,
            f"const unsigned i = e / {count}, j = {code.input(order)}[e % {count}];",
            f"{code.output(result)}[{code.entry('e', result)}] = {_entry(code, matrix)};",
        )
    )
    return result


def triangular_inverse(triangles: View) -> View:
    """A thread for each column, from the diagonal upwards."""
    code, source, size = Writer(), copied(triangles), triangles.shape[-1]
    result = empty(source.shape, True, 1)
    code.emit(
        for_each(
            "e",
            source.index.size // size,
            f"const unsigned j = e % {size}, first = e / {size} * {size * size};",
            f"const C* const r = {code.input(source, True)} + first;",
            f"C* const x = {code.output(result, True)} + first + j;",
            "#pragma unroll 1",
            block(
                f"for (unsigned i = {size}; i-- > 0;)",
                "C sum = {-R(i == j), 0};",
                "#pragma unroll 1",
                "for (unsigned k = i + 1; k <= j; ++k)",
                f"  add_product(sum, r[i * {size} + k], x[k * {size}]);",
                f"x[i * {size}] = i > j ? C{{}} : -sum / r[i * {size + 1}];",
            ),
        )
    )
    return result


def _entry(code: Writer, matrix: View) -> str:
    """In row i and column j."""
    _, rows, columns = entry_offsets(matrix)
    place = f"{code.offset('i', rows)} + {code.offset('j', columns)}"
    return loaded(matrix, code.input(matrix), place)
