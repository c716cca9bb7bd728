"""Arrays that remember the tensor from which they were made, so that gradients can reach it.

A model is built and solved in NumPy. Its arithmetic is repeated on the tensors only where some
require a gradient, so no formula is written twice and a plain model pays nothing.
"""

from collections.abc import Callable, Iterable, Iterator
from functools import cached_property
from typing import Any, cast

import numpy as np
import torch
from torch import Tensor

# Stands for a tracked term that is 0. It changes no digit, and its square does not underflow.
_NEXT_TO_NOTHING = 1e-100
_PLAIN = {np.ndarray, np.float64, float, complex, int, type(None)}
_VERSIONS = __name__  # the key under which a node of the graph keeps those of its leaves


class TrackedArray(np.ndarray):
    """As a solver has it: whatever NumPy derives from it is plain."""

    tensor: Tensor | None = None  # of the same values, on the host and in double precision

    def __array_wrap__(self, array: np.ndarray, context: Any = None, scalar: bool = False) -> Any:
        return array[()] if scalar else array.view(np.ndarray)


def _rearranging(name: str) -> Callable[..., Any]:
    def method(self: "_Contagious", *arguments: Any) -> Any:
        def taken(tensor: Tensor) -> Tensor:
            return tensor.take(torch.from_numpy(np.array(getattr(self._places, name)(*arguments))))

        return carried(getattr(detached(self), name)(*arguments), taken, self)

    return method


class _Contagious(TrackedArray):
    """As a model is built: arithmetic, indexing and the functions in `_IN_TORCH` pass the tensor
    on. Any other float that NumPy derives has *lost* it, and no model takes that. So say
    `detached` where only the values are meant.
    """

    __getitem__, reshape, transpose, swapaxes, diagonal = map(
        _rearranging, ["__getitem__", "reshape", "transpose", "swapaxes", "diagonal"]
    )
    T = property(lambda self: self.transpose())
    mT = property(lambda self: self.swapaxes(-1, -2))
    real = property(lambda self: carried(detached(self).real, torch.real, self))

    @cached_property
    def _places(self) -> np.ndarray:
        return np.arange(self.size).reshape(self.shape)

    def trace(self, *axes: Any) -> Any:  # type: ignore[override]
        return self.diagonal(*axes).sum(-1)

    def dot(self, other: Any) -> Any:  # type: ignore[override]
        return np.dot(self, other)

    def __setitem__(self, key: Any, value: Any) -> None:
        super().__setitem__(key, value)
        self.tensor = None

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **more: Any) -> Any:
        array = getattr(ufunc, method)(*_as_plain(inputs), **_as_plain(more))
        if (ufunc, method) == (np.add, "reduce") and more.get("where", True) is True:
            return carried(array, lambda x: x.sum(more["axis"], more.get("keepdims", False)), self)
        if method == "__call__" and ufunc in _IN_TORCH and more.keys() <= {"out"}:
            return carried(array, _IN_TORCH[ufunc], *inputs)
        return _lost(array)

    def __array_function__(self, function: Any, types: Any, inputs: Any, more: Any) -> Any:
        array, twin = function(*_as_plain(inputs), **_as_plain(more)), _IN_TORCH.get(function)
        if twin is None or more:
            return _lost(array)
        if function in (np.stack, np.concatenate):
            return carried(array, lambda *x: twin(x, *inputs[1:]), *inputs[0])
        if function in (np.einsum, np.where):
            first = inputs[0] if function is np.einsum else torch.tensor(inputs[0])
            return carried(array, lambda *x: twin(first, *x), *inputs[1:])
        count = 1 if function is np.diag else 2  # of the arrays among the inputs
        return carried(array, lambda *x: twin(*x, *inputs[count:]), *inputs[:count])


def _lost(value: Any) -> Any:
    if isinstance(value, tuple) and not hasattr(value, "_fields"):
        return tuple(map(_lost, value))
    is_float = isinstance(value, np.ndarray | np.inexact) and value.dtype.kind in "fc"
    return np.asarray(value).view(_Contagious) if is_float and torch.is_grad_enabled() else value


def _is_lost(value: Any) -> bool:
    return type(value) is _Contagious and value.tensor is None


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
        if type(value) in _PLAIN:
            continue
        if isinstance(value, list | tuple):  # which may hold millions of numbers
            if not _PLAIN.issuperset(map(type, value)) and is_tracked(*value):
                return True
        elif _is_lost(value) or getattr(getattr(value, "tensor", value), "requires_grad", False):
            return True
    return False


def tensor_of(array: Any, name: str = "A number of the model") -> Tensor:
    """Its tensor if it is tracked, and else a copy in double precision."""
    if (tensor := getattr(array, "tensor", None)) is not None:
        return cast(Tensor, tensor)
    if _is_lost(array):
        raise ValueError(
            f"{name} comes from a tensor by way of NumPy or of a copy, which has lost its "
            "gradient. Compute it in PyTorch, or pass np.array of it for no gradient."
        )
    plain = np.asarray(array)
    return torch.from_numpy(np.array(plain, np.result_type(plain, float), order="C"))


def carried(array: Any, formula: Callable[..., Tensor], *arrays: Any) -> Any:
    """The array, which is the formula of the others, tracked if one of them is."""
    if not (is_tracked(*arrays) and torch.is_grad_enabled()):
        return array
    if any(map(_is_lost, arrays)):
        return _lost(array)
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
    array = check(detached(value), name, *more, **keys)
    return with_tensor(array, _stacked(value, name)) if torch.is_grad_enabled() else array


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
    if isinstance(value, list | tuple):
        return torch.stack([_stacked(item, name) for item in value])
    if not isinstance(value, Tensor):
        return tensor_of(value.full() if hasattr(value, "full") else value, name)
    copy = value.to("cpu", torch.promote_types(value.dtype, torch.float64), copy=True)
    node: Any = copy.grad_fn
    if node is not None:
        node.metadata[_VERSIONS] = name, [(x, x._version) for x in leaves_of([copy])]
    return copy


def check_unchanged(tensors: Iterable[Tensor]) -> None:
    """A model holds a copy of its numbers, which an optimiser's step leaves behind."""
    for node in _graph(tensors):
        name, versions = node.metadata.get(_VERSIONS, ("", ()))
        if any(leaf._version != version for leaf, version in versions):
            raise ValueError(
                f"{name} has changed since the model was built from it. Build the model again "
                "after each step of the optimiser."
            )


def leaves_of(tensors: Iterable[Tensor]) -> list[Tensor]:
    """The tensors whose `.grad` a backward pass from these would fill."""
    return [node.variable for node in _graph(tensors) if hasattr(node, "variable")]


def _graph(tensors: Iterable[Tensor]) -> Iterator[Any]:
    seen, waiting = set(), [x.grad_fn for x in tensors]
    while waiting:
        if (node := waiting.pop()) is not None and node not in seen:
            seen.add(node)
            waiting += [before for before, _ in node.next_functions]
            yield node
