"""Contractions by einsum strings, for tensors and for symbols.

`opt_einsum` chooses the order of the products, once for each set of shapes. An axis of one entry
is broadcast, so a tensor that all trajectories share may stand in for a batch.
"""

from collections.abc import Sequence
from functools import lru_cache
from typing import Any

import opt_einsum
from torch import Tensor

from spinqsd_tn.kernels.marks import primitive, tracing
from spinqsd_tn.kernels.pairs import KEPT_PLANS, product

Term = tuple[Any, ...]  # an equation and its operands


def contract(equation: str, *operands: Tensor) -> Tensor:
    """`torch.einsum`, for two or more tensors, real or complex, none with a repeated index.

    The result has whatever strides spare a copy.
    """
    term = _last_pair(equation, *operands) if len(operands) > 2 else (equation, *operands)
    return sum_of_pairs(term) if tracing() else product(*term)


def sum_of(*terms: Term) -> Tensor:
    """Of contractions whose results have one shape. Compiled, it is one sum in the registers."""
    return sum_of_pairs(*[term if len(term) == 3 else _last_pair(*term) for term in terms])


@primitive
def sum_of_pairs(*terms: Term) -> Tensor:
    total = product(*terms[0])
    for term in terms[1:]:
        total += product(*term)
    return total


def _last_pair(equation: str, *operands: Tensor) -> Term:
    """The last product of a contraction, after the others have been made."""
    earlier, last = _path(equation, *[x.shape for x in operands])
    tensors = list(operands)
    for first, second, pair in earlier:
        tensors[first] = contract(pair, tensors[first], tensors.pop(second))
    return last, *tensors


@lru_cache(KEPT_PLANS)
def _path(equation: str, *shapes: Sequence[Any]) -> tuple[list[tuple[int, int, str]], str]:
    """The two operands and the equation of each product but the last, and the last's equation.

    Operands and axes stay in the order in which they were written, since that is most often their
    order in memory. So a product takes its first factor's place, where opt_einsum appends it.
    """
    sizes = ([x if isinstance(x, int) else 1 for x in shape] for shape in shapes)  # 1 for `BATCH`
    path = opt_einsum.contract_path(equation, *sizes, shapes=True, optimize="optimal")[0]
    inputs, output = equation.split("->")
    axes, steps = dict(enumerate(inputs.split(","))), []
    in_their_order = list(axes)
    for places in path[:-1]:
        i, j = sorted(in_their_order.pop(k) for k in sorted(places, reverse=True))
        in_their_order.append(i)
        first, second = list(axes).index(i), list(axes).index(j)
        a, b = axes[i], axes.pop(j)
        needed_later = output + "".join(x for k, x in axes.items() if k != i)
        axes[i] = "".join(axis for axis in dict.fromkeys(a + b) if axis in needed_later)
        steps.append((first, second, f"{a},{b}->{axes[i]}"))
    return steps, f"{','.join(axes.values())}->{output}"
