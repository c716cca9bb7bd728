"""Contractions by einsum strings, for tensors and for symbols.

`opt_einsum` chooses the order of the products, once for each set of shapes. An axis of one entry
is broadcast, so a tensor that all runs share may stand where each could have its own.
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
    left, (earlier, last) = list(operands), _path(equation, *[x.shape for x in operands])
    for first, second, pair in earlier:
        left[first] = contract(pair, left[first], left.pop(second))
    return last, *left


@lru_cache(KEPT_PLANS)
def _path(equation: str, *shapes: Sequence[Any]) -> tuple[list[tuple[int, int, str]], str]:
    """Which two operands each product takes, and its equation. Operands and axes stay in the order
    in which they were written, since that is most often their order in memory.
    """
    sizes = ([x if isinstance(x, int) else 1 for x in shape] for shape in shapes)  # of one run
    path = opt_einsum.contract_path(equation, *sizes, shapes=True, optimize="optimal")[0]
    inputs, output = equation.split("->")
    axes, steps = dict(enumerate(inputs.split(","))), []
    theirs = list(axes)  # opt_einsum moves each product to the end
    for places in path[:-1]:
        i, j = sorted(theirs.pop(k) for k in sorted(places, reverse=True))
        first, second = (list(axes).index(k) for k in (i, j))
        a, b = axes[i], axes.pop(j)
        later = output + "".join(x for k, x in axes.items() if k != i)
        axes[i] = "".join(axis for axis in dict.fromkeys(a + b) if axis in later)
        steps.append((first, second, f"{a},{b}->{axes[i]}"))
        theirs.append(i)
    return steps, f"{','.join(axes.values())}->{output}"
