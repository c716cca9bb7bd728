"""The snippet of a `Product`: each thread sums a tile of the result in its registers.

A thread's rows and columns are spread evenly over the matrix, so that neighbouring threads read
neighbouring entries, which lie in different banks of the shared memory.
"""

import itertools
from collections.abc import Sequence

import numpy as np

from spinqsd_tn.kernels.cuda.snippet import (
    Writer,
    block,
    entry_offsets,
    for_each,
    loaded,
    separates,
    threads,
    type_name,
)
from spinqsd_tn.kernels.lowering import Product, columns_of, turned
from spinqsd_tn.kernels.views import CALLS, View, empty

_WARP = 32  # threads, which take each instruction together
_TILE_BYTES = 128  # 32 registers of sums, a quarter of a thread's
_LONGEST_SIDE = 4  # of a tile; those bytes hold 4 × 4 entries in single precision


def padded(shape: Sequence[int], is_complex: bool) -> View:
    """New matrices. An odd distance between their rows spreads a column over the banks."""
    return empty(shape, is_complex, 1, shape[-1] + (shape[-1] % 4 == 0 and shape[-2] > 1))


def multiply(product: Product) -> View:
    """Rows and columns are taken in their order in memory, and the result is viewed back."""
    a, b = product.pairs[0]
    rows, columns = (np.argsort(x, kind="stable") for x in (a.offsets()[1], b.offsets()[2]))
    product = product.at_columns(columns).transposed().at_columns(rows).transposed()
    result = padded(product.shape, any(x.is_complex for x in product.operands))
    _write(product, result)
    return turned(columns_of(turned(columns_of(result, np.argsort(columns))), np.argsort(rows)))


def _tile(product: Product, result: View) -> tuple[int, int]:
    """The one that takes the fewest instructions, of all warps and of the busiest alike."""
    count, rows, columns = product.shape
    whole = [x for x in (product.start, result) if x]

    def sides(length: int, axis: int, views: list[View]) -> list[int]:
        offsets = [x.offsets()[axis] for x in views]
        fitting = (n for n in range(1, _LONGEST_SIDE + 1) if length % n == 0)
        return [n for n in fitting if all(separates(x, length // n) for x in offsets)]

    def cost(tile: tuple[int, int]) -> float:
        tiles = count * rows // tile[0] * columns // tile[1]
        warps = -(-tiles // _WARP) + -(-tiles // threads()) * threads() // _WARP
        return warps * (4 * tile[0] * tile[1] + 3 * sum(tile))

    heights = sides(rows, 1, [a for a, _ in product.pairs] + whole)
    widths = sides(columns, 2, [b for _, b in product.pairs] + whole)
    most = _TILE_BYTES // (2 * CALLS.get().itemsize)
    return min((x for x in itertools.product(heights, widths) if x[0] * x[1] <= most), key=cost)


def _write(product: Product, result: View) -> None:
    """Thread e has matrix m, and the rows from i on and the columns from j on."""
    code, (pairs, start, scale, terms) = Writer(), product
    count, rows, columns = product.shape
    height, width = _tile(product, result)
    down, across = rows // height, columns // width

    def corner(name: str, pointer: str, **offsets: np.ndarray) -> str:
        places = (code.offset(variable, x) for variable, x in offsets.items())
        return f"auto* const {name} = {pointer} + ({' + '.join(places)});"

    def strip(name: str, view: View, term: str, offsets: np.ndarray) -> str:
        entries = (loaded(view, name, f"{term} + {x}") for x in offsets)
        return f"const {type_name(view.is_complex)} of_{name}[] = {{{', '.join(entries)}}};"

    lines = [
        f"const unsigned m = e / {down * across}, i = e / {across} % {down}, j = e % {across};",
        f"{type_name(result.is_complex)} sums[{height}][{width}] = {{}};",
    ]
    for a, b in pairs:
        (a_m, a_i, a_k), (b_m, b_k, b_j) = entry_offsets(a), entry_offsets(b)
        if terms:
            ends = code.table(terms.ends)
            loop = f"for (int k = {ends}[m]; k < {ends}[m + 1]; ++k)"
            in_a, in_b = (f"{code.table(x)}[k]" for x in (a_k[terms.left], b_k[terms.right]))
        else:
            loop = f"for (unsigned k = 0; k < {len(a_k)}; ++k)"
            in_a, in_b = code.offset("k", a_k), code.offset("k", b_k)
        lines.append(
            block(
                "",
                corner("a", code.input(a, columns > 1), m=a_m, i=a_i[:down]),
                corner("b", code.input(b, rows > 1), m=b_m, j=b_j[:across]),
                f"#pragma unroll {2 if height * width > 2 else 4}",
                block(
                    loop,
                    f"const int in_a = {in_a}, in_b = {in_b};",
                    strip("a", a, "in_a", a_i[::down]),
                    strip("b", b, "in_b", b_j[::across]),
                    "add_outer(sums, of_a, of_b);",
                ),
            ).lstrip()
        )

    def places(name: str, view: View, pointer: str) -> list[int]:
        by_m, by_i, by_j = entry_offsets(view)
        lines.append(corner(name, pointer, m=by_m, i=by_i[:down], j=by_j[:across]))
        return np.add.outer(by_i[::down], by_j[::across]).ravel().tolist()

    sums = [f"sums[{i}][{j}]" for i in range(height) for j in range(width)]
    if scale:
        lines.append(f"const auto scale = {loaded(scale, code.input(scale), '0')};")
        lines += [f"{x} = {x} * scale;" for x in sums]
    if start:
        entries = zip(sums, places("start", start, code.input(start)), strict=True)
        lines += [f"{x} = {x} + {loaded(start, 'start', str(at))};" for x, at in entries]
    entries = zip(sums, places("result", result, code.output(result)), strict=True)
    lines += [f"result[{at}] = {x};" for x, at in entries]
    code.emit(for_each("e", count * down * across, *lines))
