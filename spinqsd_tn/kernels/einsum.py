"""Contractions by einsum strings, for tensors and for symbols.

`opt_einsum` chooses the order of the products, once for each set of shapes. An axis of one entry
is broadcast, so a tensor that all runs share may stand where each could have its own.
"""

import math
from collections.abc import Sequence
from functools import lru_cache
from itertools import pairwise
from typing import Any, NamedTuple

import opt_einsum
import torch
from torch import Tensor

from spinqsd_tn.kernels.marks import primitive, tracing

Term = tuple[Any, ...]  # an equation and its operands
_Axes = dict[str, tuple[int, int]]  # the size and the stride of each that is longer than 1
_KEPT = 4096  # plans: a few dozen contractions, for the shapes along some chains


def contract(equation: str, *operands: Tensor) -> Tensor:
    """`torch.einsum`, for two or more tensors, real or complex, none with a repeated index.

    The result has whatever strides spare a copy.
    """
    term = _last_pair(equation, *operands) if len(operands) > 2 else (equation, *operands)
    return sum_of_pairs(term) if tracing() else _product(*term)


def sum_of(*terms: Term) -> Tensor:
    """Of contractions whose results have one shape. Compiled, it is one sum in the registers."""
    return sum_of_pairs(*[term if len(term) == 3 else _last_pair(*term) for term in terms])


@primitive
def sum_of_pairs(*terms: Term) -> Tensor:
    total = _product(*terms[0])
    for term in terms[1:]:
        total += _product(*term)
    return total


def _last_pair(equation: str, *operands: Tensor) -> Term:
    """The last product of a contraction, after the others have been made."""
    left, (earlier, last) = list(operands), _path(equation, *[x.shape for x in operands])
    for first, second, pair in earlier:
        left[first] = contract(pair, left[first], left.pop(second))
    return last, *left


@lru_cache(_KEPT)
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


class _Matrices(NamedTuple):
    """How a tensor becomes a factor of `bmm`: by a view, and if need be a copy of that."""

    shape: tuple[int, ...]
    strides: tuple[int, ...]
    copy: tuple[int, ...] | None  # its shape
    transposed: bool  # after the copy


def _product(equation: str, a: Tensor, b: Tensor) -> Tensor:
    """Unlike `torch.einsum`, it orders the axes by their strides, which spares most copies."""
    if a.dtype is not b.dtype:
        a, b = (x.to(torch.promote_types(a.dtype, b.dtype)) for x in (a, b))
    swapped, ways, multiply, *result = _plan(equation, a.shape, a.stride(), b.shape, b.stride())
    factors = [b, a] if swapped else [a, b]
    for k, (shape, strides, copy, transposed) in ways:
        x = factors[k].as_strided(shape, strides)
        x = x.reshape(copy) if copy else x
        factors[k] = x.mT if transposed else x
    return multiply(*factors).as_strided(*result)


def _outer_product(columns: Tensor, rows: Tensor) -> Tensor:
    return (columns * rows).contiguous()


@lru_cache(_KEPT)
def _plan(equation: str, *layouts: tuple[int, ...]) -> tuple[Any, ...]:
    inputs, output = equation.split("->")
    a, b = (
        {axis: (size, stride) for axis, size, stride in zip(*x, strict=True) if size != 1}
        for x in zip(inputs.split(","), layouts[::2], layouts[1::2], strict=True)
    )
    sizes = {axis: size for axis, (size, _) in (a | b).items()}
    if any(sizes[axis] != size for axis, (size, _) in a.items()):
        raise ValueError(f"The shapes {layouts[0]} and {layouts[2]} do not fit {equation}.")
    free = [axis for axis in output if (axis in a) != (axis in b)]
    swapped = bool(free) and free[-1] in a  # so that the result's last axis is contiguous
    a, b = (b, a) if swapped else (a, b)
    batch = [axis for axis in output if axis in a and axis in b]
    larger = max(a, b, key=lambda x: math.prod(size for size, _ in x.values()))
    inner = _in_memory([axis for axis in sizes if axis not in output], larger)
    rows, columns = ([axis for axis in free if axis in x] for x in (a, b))
    for own, x in (rows, a), (columns, b):
        if _merged(_in_memory(own, x), x) is not None:
            own[:] = _in_memory(own, x)
        elif not batch and own[0] == output[0] and _merged(own[1:], x) is not None:  # the runs
            batch.append(own.pop(0))  # along which the other factor is then broadcast
    order, strides = [*batch, *rows, *columns], dict.fromkeys(output, 1)
    for k, axis in enumerate(order):
        strides[axis] = math.prod(sizes[later] for later in order[k + 1 :])
    left, right = (
        _matrices(a, sizes, batch, rows, inner),
        _matrices(b, sizes, batch, inner, columns),
    )
    given = [layouts[2:], layouts[:2]] if swapped else [layouts[:2], layouts[2:]]
    ways = [(k, x) for k, x in enumerate((left, right)) if x != (*given[k], None, False)]
    shape = tuple(sizes.get(axis, 1) for axis in output)
    return swapped, ways, torch.bmm if inner else _outer_product, shape, (*strides.values(),)


def _in_memory(axes: list[str], x: _Axes) -> list[str]:
    return sorted(axes, key=lambda axis: -x.get(axis, (1, 0))[1])


def _merged(axes: list[str], x: _Axes) -> int | None:
    """Their stride as one axis, if they have one."""
    if not any(axis in x for axis in axes):
        return 0
    if not all(axis in x for axis in axes):
        return None
    return x[axes[-1]][1] if all(x[i][1] == math.prod(x[j]) for i, j in pairwise(axes)) else None


def _matrices(x: _Axes, sizes: dict[str, int], *groups: list[str]) -> _Matrices:
    shape = tuple(math.prod(sizes[axis] for axis in group) for group in groups)
    batch, rows, columns = (_merged(group, x) for group in groups)
    if batch is not None and rows is not None and columns is not None:
        # BLAS wants strides for an axis of one entry as if the matrix were contiguous.
        rows = rows if shape[1] > 1 else 1 if columns > 1 else shape[2]
        columns = columns if shape[2] > 1 else 1 if rows > 1 else shape[1]
        return _Matrices(shape, (batch, rows, columns), None, False)
    transposed = _in_memory([*groups[1], *groups[2]], x)[-1:] == groups[1][-1:] != []
    order = (0, 2, 1) if transposed else (0, 1, 2)  # the copy keeps the contiguous axis last
    axes = [axis for k in order for axis in groups[k]]
    strides = tuple(x.get(axis, (1, 0))[1] for axis in axes)
    return _Matrices(
        tuple(sizes[k] for k in axes), strides, tuple(shape[k] for k in order), transposed
    )
