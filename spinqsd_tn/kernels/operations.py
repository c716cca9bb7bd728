"""PyTorch's functions, and the `primitive` ones of this package, as they are recorded."""

import math
from collections.abc import Sequence
from string import ascii_uppercase

import numpy as np

from spinqsd_tn.kernels.householder import qr as linalg_qr
from spinqsd_tn.kernels.matrices import heaviest_columns, triangular_inverse
from spinqsd_tn.kernels.pointwise import Value, apply, broadcast, copied, joined, stored
from spinqsd_tn.kernels.products import Product, Terms, multiply
from spinqsd_tn.kernels.views import View, constant

__all__ = [
    "addmm",
    "baddbmm",
    "bmm",
    "cat",
    "einsum",
    "heaviest_columns",
    "linalg_qr",
    "matmul",
    "sparse_product",
    "stack",
    "sum_into",
    "triangular_inverse",
    "view_as_complex",
    "view_as_real",
]


def stack(values: Sequence[Value], dim: int = 0) -> View:
    return joined(values, dim, True)


def cat(values: Sequence[Value], dim: int = 0) -> View:
    return joined(values, dim, False)


def view_as_real(value: Value) -> View:
    view = stored(value)
    view = view if view.is_complex and not view.conjugated else copied(view, True)
    return View(view.buffer, view.index[..., None] + np.arange(2), False)


def view_as_complex(value: Value) -> Value:
    view = stored(value)
    real, imag = view.index[..., 0], view.index[..., 1]
    if (imag == real + 1).all():
        return View(view.buffer, real, True)
    return apply("complex", view.at(real), view.at(imag))


def bmm(first: Value, second: Value) -> View:
    return multiply(Product([(stored(first), stored(second))]))


def baddbmm(start: Value, first: Value, second: Value, alpha: Value | None = None) -> View:
    whole = broadcast(start, (*first.shape[:2], second.shape[2]))
    return multiply(
        Product([(stored(first), stored(second))], whole, stored(alpha) if alpha else None)
    )


def addmm(start: Value, first: Value, second: Value) -> View:
    result = baddbmm(start, *(x.at(x.index[None]) for x in map(stored, (first, second))))
    return result.at(result.index[0])


def matmul(first: Value, second: Value) -> View:
    batch = ascii_uppercase[: max(len(first.shape), len(second.shape)) - 2]
    left, right = (batch[len(batch) + 2 - len(x.shape) :] for x in (first, second))
    return einsum(f"{left}mk,{right}kn->{batch}mn", first, second)


def einsum(equation: str, first: Value, second: Value) -> View:
    """Of two tensors. An axis along which one is broadcast joins the other's rows or columns."""
    inputs, output = equation.split("->")
    views = stored(first), stored(second)
    a, b = (
        {axis: size for axis, size in zip(axes, x.shape, strict=True) if size > 1}
        for axes, x in zip(inputs.split(","), views, strict=True)
    )
    sizes, summed = a | b, [axis for axis in a if axis not in output]
    batch = [axis for axis in output if axis in a and axis in b]
    rows, columns = ([k for k in output if k in x and k not in batch] for x in (a, b))

    def matrices(view: View, axes: dict[str, int], *groups: list[str]) -> View:
        order = [list(axes).index(axis) for group in groups for axis in group]
        shape = [math.prod(sizes[axis] for axis in group) for group in groups]
        return view.at(view.index.squeeze().transpose(order).reshape(shape))

    left, right = (
        matrices(views[0], a, batch, rows, summed),
        matrices(views[1], b, batch, summed, columns),
    )
    result, axes = multiply(Product([(left, right)])), [*batch, *rows, *columns]
    index = result.index.reshape([sizes[axis] for axis in axes])
    index = index.transpose([axes.index(axis) for axis in output if axis in sizes])
    return result.at(index.reshape([sizes.get(axis, 1) for axis in output]))


def sparse_product(
    first: Value, second: Value, rows: np.ndarray, left: np.ndarray, right: np.ndarray
) -> View:
    """See `mps.linalg.sparse_product`."""
    return _by_rows(stored(first), stored(second), int(rows.max()) + 1, rows, left, right)


def sum_into(parts: Value, rows: np.ndarray, count: int) -> View:
    """See `mps.linalg.sum_into`."""
    view, every = stored(parts), np.arange(len(rows))
    flat = view.at(view.index.reshape(1, len(rows), -1))
    result = _by_rows(constant(np.ones((1, 1, 1))), flat, count, rows, 0 * every, every)
    return result.at(result.index.reshape(1, count, *view.shape[2:]))


def _by_rows(
    first: View, second: View, count: int, rows: np.ndarray, left: np.ndarray, right: np.ndarray
) -> View:
    order = np.argsort(rows, kind="stable")
    ends = np.searchsorted(rows[order], np.arange(count + 1))
    result = multiply(Product([(first, second)], terms=Terms(ends, left[order], right[order])))
    return result.at(result.index[None])
