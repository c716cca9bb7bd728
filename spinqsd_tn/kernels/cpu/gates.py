"""The product that a gate of TEBD acts on, with the gate applied before it leaves the registers.

As two products, Θ would be written, read and written again, and at bond 8 it overflows the first
cache.
"""

from collections.abc import Sequence

import numpy as np

from spinqsd_tn.kernels.cpu.code import Code, Int, Number
from spinqsd_tn.kernels.cpu.compiler import Kernel
from spinqsd_tn.kernels.cpu.program import emit_call
from spinqsd_tn.kernels.cpu.reflectors import by_columns, even_steps
from spinqsd_tn.kernels.cpu.sums import GAUSS, Sums, complex_parts
from spinqsd_tn.kernels.views import Kind, View

_MOST_STATES = 4  # of a site. With two rows of the centre, their sums take all registers


def gated_product(shape: tuple[int, ...], gate: View, centre: View, site: View) -> View | None:
    """Of (1, d, q, q), (1, a, d, 1, b) and (1, b, q, 1, c), with a trajectory in each lane."""
    (_, a, d, e, b), (_, _, q, x, c), width = centre.shape, site.shape, centre.width
    steps = [even_steps(view) for view in (gate, centre, site)]
    plain = centre.kind == site.kind == Kind(width, True) and gate.is_complex and all(steps)
    if (
        not plain
        or width == 1
        or complex_parts() != GAUSS
        or e * x > 1
        or a < 2
        or q > _MOST_STATES
    ):
        return None
    result = by_columns(q * a, d * c, width)
    table = [a, d, b, c, *np.concatenate(steps), *even_steps(result)]
    emit_call(
        Kernel(gate_in_registers, (width, q, gate.kind)), table, [gate, centre, site], [result]
    )
    return result.at(result.index.reshape(shape))


def gate_in_registers(code: Code, width: int, q: int, of_gate: Kind) -> None:
    """The operands are the gate, the centre, the site and Θ. The table is (a, d, b, c), and then
    the steps of each operand.
    """
    gate, centre, site, theta = (code.operands[k] for k in range(4))
    table, kind = [code.table[k] for k in range(17)], Kind(width, True)
    (rows, levels, depth, columns), (g_s, g_out, g_in) = table[:4], table[4:7]
    (c_a, c_s, _, c_b), (s_b, s_k, _, s_c), (down, across) = table[7:11], table[11:15], table[15:]

    def numbers(first: Int, step: Int, count: int, kind: Kind = kind) -> Sequence[Number]:
        return [code.number(first + step * k, kind, width) for k in range(count)]

    for s in code.range(0, levels):
        for c in code.range(0, columns):
            for pair in code.range(0, rows, 2):
                a = pair.at_most(rows - 2)  # with an odd number of rows, one is computed twice
                left, right = centre + a * c_a + s * c_s, site + c * s_c
                ahead = site + (c + 1).at_most(columns - 1) * s_c + (pair // 2 % q) * s_k
                sums = Sums.zeros(code, width, 2, q, GAUSS)
                for b in code.range(0, depth, carry=sums.values):
                    code.prefetch(ahead + b * s_b, 2 * width * code.itemsize)
                    states = (code.number(right + b * s_b + s_k * k, kind, width) for k in range(q))
                    sums.add(numbers(left + b * c_b, c_a, 2), states)
                before = [[sums.total(i, k) for k in range(q)] for i in range(2)]
                column = theta + (s * columns + c) * across + a * down
                for out in range(q):
                    after = Sums.zeros(code, width, 2, 1, 2)
                    for k, entry in enumerate(
                        numbers(gate + s * g_s + g_out * out, g_in, q, of_gate)
                    ):
                        after.add([row[k] for row in before], [entry])
                    for i in range(2):
                        after.total(i, 0).store(column + (rows * out + i) * down)
