"""Arrays that remember the tensor from which they were made, so that gradients can reach it.

The solvers compute with the array and never look at its tensor. What NumPy derives from such an
array is a plain one, so the code that builds a model carries the tensor along by `follow`.
"""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

# Stands for a tracked term that is 0. It changes no digit, and its square does not underflow.
_NEXT_TO_NOTHING = 1e-100


class TrackedArray(np.ndarray):
    tensor: Tensor | None = None  # of the same shape, on the host and in double precision

    def __array_wrap__(self, array: np.ndarray, context: Any = None, scalar: bool = False) -> Any:
        return array[()] if scalar else array.view(np.ndarray)


def with_tensor(array: Any, tensor: Tensor) -> np.ndarray:
    """The array, which changes as this tensor does. Their values need not be equal."""
    view = np.asarray(array).view(TrackedArray)
    is_complex = view.dtype.kind == "c"
    view.tensor = (tensor.to(torch.complex128) if is_complex else tensor.real).expand(view.shape)
    return view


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
    """Its values in double precision, with the gradient of its tensor if it has one."""
    values = torch.tensor(np.asarray(array) + 0.0)
    tensor = getattr(array, "tensor", None)
    return values if tensor is None else values + (tensor - tensor.detach())


def follow(formula: Callable[..., Any], *arrays: Any) -> np.ndarray:
    """The formula of these arrays, tracked if one is. It must then take tensors as well.

    Those all have one dtype. Pass each constant array as an argument too.
    """
    if not is_tracked(*arrays):
        return np.asarray(formula(*arrays))
    dtype = torch.complex128 if any(map(np.iscomplexobj, arrays)) else torch.float64
    tensor = formula(*(tensor_of(x).to(dtype) for x in arrays))
    return with_tensor(tensor.numpy(force=True), tensor)


def carried(array: np.ndarray, formula: Callable[..., Tensor], *arrays: Any) -> np.ndarray:
    """The array, which changes as the formula does with the tensors of the others."""
    return with_tensor(array, formula(*map(tensor_of, arrays))) if is_tracked(*arrays) else array


def stacked(arrays: Sequence[np.ndarray]) -> np.ndarray:
    return carried(np.array(arrays), lambda *parts: torch.stack(parts), *arrays)


def concatenated(arrays: Sequence[np.ndarray], axis: int = 0) -> np.ndarray:
    return carried(np.concatenate(arrays, axis), lambda *parts: torch.cat(parts, axis), *arrays)


def tracked(
    check: Callable[..., np.ndarray], value: Any, *arguments: Any, **more: Any
) -> np.ndarray:
    """`check(value, ...)`, for an argument that may require a gradient.

    The check may broadcast the value, but not reshape it.
    """
    if not is_tracked(value):
        return check(value, *arguments, **more)
    return with_tensor(check(detached(value), *arguments, **more), _stacked(value, arguments[0]))


def detached(value: Any) -> Any:
    if isinstance(value, list | tuple) and is_tracked(value):
        return [detached(item) for item in value]
    if isinstance(value, TrackedArray):
        return value.view(np.ndarray)
    return value.detach() if isinstance(value, Tensor) else value


def nonzero(array: np.ndarray, pattern: np.ndarray) -> np.ndarray:
    """A model drops the terms that vanish. This keeps those that are tracked, as a `pattern`."""
    if not is_tracked(array):
        return array
    vanishes = ~array.any(tuple(range(-min(pattern.ndim, 2), 0)), keepdims=True)
    return with_tensor(array + _NEXT_TO_NOTHING * vanishes * pattern, tensor_of(array))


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
        ctx.source, ctx.version, ctx.name_ = tensor.detach(), tensor._version, name
        return tensor.clone()

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, None]:
        if ctx.source._version != ctx.version:
            raise ValueError(
                f"{ctx.name_} has changed since the model was built from it. Build the model "
                "again after each step of the optimiser."
            )
        return gradient, None
