"""Arrays that remember the tensor from which they were made, so that gradients can reach it.

A model is built and solved in NumPy. Its arithmetic is repeated on the tensors only where some
require a gradient, so no formula is written twice and a plain model pays nothing.
"""

from collections.abc import Callable
from functools import cached_property
from typing import Any, cast

import numpy as np
import torch
from torch import Tensor

# Stands for a tracked term that is 0. It changes no digit, and its square does not underflow.
_NEXT_TO_NOTHING = 1e-100


class TrackedArray(np.ndarray):
    """As a solver has it: whatever NumPy derives from it is plain."""

    tensor: Tensor | None = None  # of the same values, on the host and in double precision

    def __array_wrap__(self, array: np.ndarray, context: Any = None, scalar: bool = False) -> Any:
        return array[()] if scalar else array.view(np.ndarray)


def _rearranging(name: str) -> Callable[..., Any]:
    def method(self: "_Contagious", *arguments: Any) -> Any:
        array = getattr(detached(self), name)(*arguments)
        if self.tensor is None or not torch.is_grad_enabled():
            return array
        places = np.array(getattr(self._places, name)(*arguments))
        return with_tensor(array, self.tensor.take(torch.from_numpy(places)))

    return method


class _Contagious(TrackedArray):
    """As a model is built: arithmetic, indexing and the functions in `_IN_TORCH` pass the tensor
    on. All else gives a plain array, as `np.array`, `float` and assigning to an entry do.
    """

    __getitem__, reshape, transpose, swapaxes, diagonal, copy = map(
        _rearranging, ["__getitem__", "reshape", "transpose", "swapaxes", "diagonal", "copy"]
    )
    T = property(lambda self: self.transpose())
    mT = property(lambda self: self.swapaxes(-1, -2))
    real = property(lambda self: carried(detached(self).real, torch.real, self))

    @cached_property
    def _places(self) -> np.ndarray:
        return np.arange(self.size).reshape(self.shape)

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **more: Any) -> Any:
        array = getattr(ufunc, method)(*_as_plain(inputs), **_as_plain(more))
        if (ufunc, method) == (np.add, "reduce"):
            return carried(array, lambda x: x.sum(more["axis"], more.get("keepdims", False)), self)
        twin = _IN_TORCH.get(ufunc) if method == "__call__" else None
        return array if twin is None else carried(array, twin, *inputs)

    def __array_function__(self, function: Any, types: Any, inputs: Any, more: Any) -> Any:
        array = function(*_as_plain(inputs), **_as_plain(more))
        if (twin := _IN_TORCH.get(function)) is None:
            return array
        if function in (np.stack, np.concatenate):
            return carried(array, lambda *x: twin(x, *inputs[1:], **more), *inputs[0])
        if function is np.tensordot:
            return carried(array, lambda *x: twin(*x, *inputs[2:]), *inputs[:2])
        if function in (np.einsum, np.where):
            first = inputs[0] if function is np.einsum else torch.tensor(inputs[0])
            return carried(array, lambda *x: twin(first, *x), *inputs[1:])
        return carried(array, twin, *inputs)


_ELEMENTWISE = "add", "subtract", "multiply", "divide", "negative", "square", "sqrt", "conj", "exp"
_OTHERS = "matmul", "stack", "concatenate", "tensordot", "einsum", "where", "diag", "outer"
_IN_TORCH: dict[Any, Callable[..., Tensor]] = {np.power: torch.pow} | {
    getattr(np, name): getattr(torch, name) for name in (*_ELEMENTWISE, *_OTHERS)
}


def _as_plain(tree: Any) -> Any:
    if isinstance(tree, dict):
        return {key: _as_plain(x) for key, x in tree.items()}
    if type(tree) in (list, tuple):
        return type(tree)(map(_as_plain, tree))
    return tree.view(np.ndarray) if isinstance(tree, TrackedArray) else tree


def with_tensor(array: Any, tensor: Tensor, kind: type[TrackedArray] = _Contagious) -> np.ndarray:
    """The array, tracked by a tensor of the same values."""
    view = np.asarray(array).view(kind)
    tensor = tensor.to(torch.complex128) if view.dtype.kind == "c" else tensor.real
    view.tensor = tensor if tensor.shape == view.shape else tensor.expand(view.shape)
    return view


def changing_as(array: np.ndarray, tensor: Tensor) -> np.ndarray:
    """The array, whose change is that of a tensor of any values."""
    return with_tensor(array, tensor_of(array) + (tensor - tensor.detach()))


def is_tracked(*values: Any) -> bool:
    """Whether any requires a gradient: an array, a tensor, or an item of nested lists."""
    for value in values:
        if isinstance(value, list | tuple):
            kinds = set(map(type, value))  # a list may hold millions of numbers
            if any(issubclass(x, _MAY_BE_TRACKED) for x in kinds) and is_tracked(*value):
                return True
        elif getattr(getattr(value, "tensor", value), "requires_grad", False):
            return True
    return False


_MAY_BE_TRACKED = list, tuple, Tensor, TrackedArray


def tensor_of(array: Any) -> Tensor:
    """Its tensor if it is tracked, and else a copy in double precision."""
    if (tensor := getattr(array, "tensor", None)) is not None:
        return cast(Tensor, tensor)
    plain = np.asarray(array)
    return torch.from_numpy(np.array(plain, np.result_type(plain, float), order="C"))


def carried(array: Any, formula: Callable[..., Tensor], *arrays: Any) -> Any:
    """The array, which is the formula of the others, tracked if one of them is."""
    if not (is_tracked(*arrays) and torch.is_grad_enabled()):
        return array
    tensors = [*map(tensor_of, arrays)]
    if any(x.is_complex() for x in tensors):
        tensors = [x.to(torch.complex128) for x in tensors]
    return with_tensor(array, formula(*tensors))


def tracked(
    check: Callable[..., np.ndarray], value: Any, name: str, *more: Any, **keys: Any
) -> Any:
    """`check(value, name, ...)`, for an argument that may require a gradient.

    The check may broadcast the value, but not reshape it.
    """
    if not is_tracked(value):
        return check(value, name, *more, **keys)
    return with_tensor(check(detached(value), name, *more, **keys), _stacked(value, name))


def detached(value: Any) -> Any:
    if isinstance(value, list | tuple) and is_tracked(value):
        return [detached(item) for item in value]
    if isinstance(value, TrackedArray):
        return value.view(np.ndarray)
    return value.detach() if isinstance(value, Tensor) else value


def nonzero(array: np.ndarray, pattern: np.ndarray) -> np.ndarray:
    """A model drops the matrices that vanish. This keeps those that are tracked, as a `pattern`."""
    if not is_tracked(array):
        return array
    return array + _NEXT_TO_NOTHING * ~array.any((-2, -1), keepdims=True) * pattern


def _stacked(value: Any, name: str) -> Tensor:
    if isinstance(value, Tensor):
        dtype = torch.promote_types(value.dtype, torch.float64)
        return _Unchanged.apply(value, name).to("cpu", dtype)
    if isinstance(value, list | tuple):
        return torch.stack([_stacked(item, name) for item in value])
    return tensor_of(value.full() if hasattr(value, "full") else value)


class _Unchanged(torch.autograd.Function):
    """A model holds a copy of the values, which an optimiser's step leaves behind."""

    @staticmethod
    def forward(ctx: Any, tensor: Tensor, name: str) -> Tensor:
        ctx.source, ctx.version, ctx.argument = tensor.detach(), tensor._version, name
        return tensor.clone()

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, None]:
        if ctx.source._version != ctx.version:
            raise ValueError(
                f"{ctx.argument} has changed since the model was built from it. Build the model "
                "again after each step of the optimiser."
            )
        return gradient, None
