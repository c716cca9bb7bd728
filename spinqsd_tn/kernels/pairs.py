"""The contraction of two tensors in PyTorch, as one batch of matrix products."""

import math
from collections.abc import Callable
from functools import lru_cache
from itertools import pairwise
from typing import NamedTuple

import torch
from torch import Tensor

KEPT_PLANS = 4096  # a few dozen contractions, for the shapes along some chains
_Axes = dict[str, tuple[int, int]]  # the size and the stride of each that is longer than 1


class _Matrices(NamedTuple):
    """How a tensor becomes a factor of `bmm`: by a view, and if need be a copy of that."""

    shape: tuple[int, ...]
    strides: tuple[int, ...]
    copy: tuple[int, ...] | None  # its shape
    transposed: bool  # after the copy


class _ProductPlan(NamedTuple):
    swapped: bool  # whether the operands change places
    rearranged: list[tuple[int, _Matrices]]  # each factor that is not yet a batch of matrices
    multiply: Callable[[Tensor, Tensor], Tensor]
    shape: tuple[int, ...]  # of the result
    strides: tuple[int, ...]


def product(equation: str, a: Tensor, b: Tensor) -> Tensor:
    """Unlike `torch.einsum`, it orders the axes by their strides, which spares most copies."""
    if a.dtype is not b.dtype:
        a, b = (x.to(torch.promote_types(a.dtype, b.dtype)) for x in (a, b))
    plan = _plan(equation, a.shape, a.stride(), b.shape, b.stride())
    factors = [b, a] if plan.swapped else [a, b]
    for k, (shape, strides, copy, transposed) in plan.rearranged:
        x = factors[k].as_strided(shape, strides)
        x = x.reshape(copy) if copy else x
        factors[k] = x.mT if transposed else x
    return plan.multiply(*factors).as_strided(plan.shape, plan.strides)


def _outer_product(columns: Tensor, rows: Tensor) -> Tensor:
    return (columns * rows).contiguous()


@lru_cache(KEPT_PLANS)
def _plan(equation: str, *layouts: tuple[int, ...]) -> _ProductPlan:
    """`layouts` are the shape and the strides of one operand, and then of the other."""
    inputs, output = equation.split("->")
    operands = [layouts[:2], layouts[2:]]
    a, b = map(_long_axes, inputs.split(","), operands)
    sizes = {axis: size for axis, (size, _) in (a | b).items()}
    if any(sizes[axis] != size for axis, (size, _) in a.items()):
        raise ValueError(f"The shapes {layouts[0]} and {layouts[2]} do not fit {equation}.")
    free = [axis for axis in output if (axis in a) != (axis in b)]
    swapped = bool(free) and free[-1] in a  # so that the result's last axis is contiguous
    if swapped:
        a, b, operands = b, a, operands[::-1]

    batch = [axis for axis in output if axis in a and axis in b]
    larger = max(a, b, key=lambda x: math.prod(size for size, _ in x.values()))
    inner = _in_memory([axis for axis in sizes if axis not in output], larger)
    rows, columns = ([axis for axis in free if axis in x] for x in (a, b))
    for axes, x in (rows, a), (columns, b):
        if _merged(_in_memory(axes, x), x) is not None:
            axes[:] = _in_memory(axes, x)
        elif not batch and axes[0] == output[0] and _merged(axes[1:], x) is not None:
            batch.append(axes.pop(0))  # the trajectories, along which the other factor is broadcast

    factors = _matrices(a, sizes, batch, rows, inner), _matrices(b, sizes, batch, inner, columns)
    rearranged = [(k, x) for k, x in enumerate(factors) if x != (*operands[k], None, False)]
    order, strides = [*batch, *rows, *columns], dict.fromkeys(output, 1)
    for k, axis in enumerate(order):
        strides[axis] = math.prod(sizes[later] for later in order[k + 1 :])
    shape = tuple(sizes.get(axis, 1) for axis in output)
    multiply = torch.bmm if inner else _outer_product
    return _ProductPlan(swapped, rearranged, multiply, shape, tuple(strides.values()))


def _long_axes(names: str, layout: tuple[tuple[int, ...], ...]) -> _Axes:
    axes = zip(names, *layout, strict=True)
    return {name: (size, stride) for name, size, stride in axes if size != 1}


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
    copy = tuple(shape[k] for k in order)
    return _Matrices(tuple(sizes[axis] for axis in axes), strides, copy, transposed)
