"""A stand-in for a tensor, with the part of PyTorch's interface that the steps use.

It differs from a tensor in three ways. Every reshape is a view. A number is only as complex as
it needs to be, so a change of dtype does nothing. And an operation in place changes this symbol
alone, and not the other views of its memory.
"""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from spinqsd_tn.kernels import operations, pointwise, products
from spinqsd_tn.kernels.marks import TRACE
from spinqsd_tn.kernels.pointwise import Value, apply, stored
from spinqsd_tn.kernels.views import View, constant


def value_of(item: Any) -> Value:
    if isinstance(item, Symbol):
        return item.value
    return constant(item.numpy(force=True) if isinstance(item, Tensor) else item)


def _function(name: str, swapped: bool = False) -> Callable[..., "Symbol"]:
    def method(*items: Any) -> "Symbol":
        return Symbol(apply(name, *map(value_of, items[::-1] if swapped else items)))

    return method


def _shape(sizes: Sequence[Any]) -> tuple[int, ...]:
    return tuple(sizes[0]) if len(sizes) == 1 and not isinstance(sizes[0], int) else tuple(sizes)


class Symbol:
    __slots__ = ("value",)
    __array_ufunc__ = None  # so that a NumPy scalar leaves the arithmetic to this class
    device = torch.device("cpu")

    def __init__(self, value: Value) -> None:
        self.value = value

    @classmethod
    def __torch_function__(
        cls, function: Any, _: Any, arguments: Sequence[Any] = (), keywords: Any = None
    ) -> Any:
        """A function of `operations` by its name, or else the first argument's method."""
        name, keywords = function.__name__, keywords or {}
        if name in operations.__all__:
            return cls._operation(name, *arguments, **keywords)
        return getattr(cls(value_of(arguments[0])), name)(*arguments[1:], **keywords)

    @classmethod
    def _operation(cls, name: str, *arguments: Any, **keywords: Any) -> Any:
        def unwrapped(item: Any) -> Any:
            if type(item) in (list, tuple):
                return [unwrapped(x) for x in item]
            if isinstance(item, Tensor) and item.dtype == torch.int64:
                return item.numpy()
            return value_of(item) if isinstance(item, Symbol | Tensor | float | complex) else item

        named = {key: unwrapped(item) for key, item in keywords.items()}
        found = getattr(operations, name)(*unwrapped(arguments), **named)
        return tuple(map(cls, found)) if isinstance(found, tuple) else cls(found)

    @property
    def shape(self) -> tuple[int, ...]:
        return self.value.shape

    @property
    def dtype(self) -> torch.dtype:
        real = torch.float64 if TRACE.get().itemsize == 8 else torch.float32
        return real.to_complex() if self.value.is_complex else real

    def __len__(self) -> int:
        return self.shape[0]

    def __bool__(self) -> bool:
        raise TypeError("Compiled code cannot branch on a tensor or on a float.")

    # Views.

    def _rearranged(self, move: Callable[[np.ndarray], np.ndarray]) -> "Symbol":
        view = stored(self.value)
        return Symbol(view.at(move(view.index)))

    def __getitem__(self, key: Any) -> "Symbol":
        keys = key if isinstance(key, tuple) else (key,)
        plain = tuple(x.numpy() if isinstance(x, Tensor) else x for x in keys)
        return self._rearranged(lambda index: index[plain])

    def reshape(self, *sizes: Any) -> "Symbol":
        return self._rearranged(lambda index: index.reshape(_shape(sizes)))

    view = reshape

    def flatten(self, first: int = 0, last: int = -1) -> "Symbol":
        return self.reshape(*self.shape[:first], -1, *self.shape[last:][1:])

    def unflatten(self, axis: int, sizes: Sequence[int]) -> "Symbol":
        return self.reshape(*self.shape[:axis], *sizes, *self.shape[axis:][1:])

    def expand(self, *sizes: int) -> "Symbol":
        old = (1,) * (len(sizes) - len(self.shape)) + self.shape
        shape = tuple(was if size < 0 else size for size, was in zip(sizes, old, strict=True))
        return self if shape == self.shape else Symbol(pointwise.broadcast(self.value, shape))

    def permute(self, *axes: int) -> "Symbol":
        return self._rearranged(lambda index: index.transpose(axes))

    def transpose(self, first: int, second: int) -> "Symbol":
        return self._rearranged(lambda index: index.swapaxes(first, second))

    def diagonal(self, offset: int = 0, dim1: int = 0, dim2: int = 1) -> "Symbol":
        return self._rearranged(lambda index: index.diagonal(offset, dim1, dim2))

    def unbind(self, axis: int = 0) -> tuple["Symbol", ...]:
        view = stored(self.value)
        return tuple(Symbol(view.at(index)) for index in np.moveaxis(view.index, axis, 0))

    @property
    def mT(self) -> "Symbol":
        return self.transpose(-2, -1)

    @property
    def mH(self) -> "Symbol":
        return self.mT.conj()

    def conj(self) -> "Symbol":
        x = self.value
        if not isinstance(x, View):
            return Symbol(apply("conj", x))
        return Symbol(View(x.buffer, x.index, x.is_complex, x.is_complex and not x.conjugated))

    conj_physical = conj

    @property
    def real(self) -> "Symbol":
        x = self.value
        return Symbol(View(x.buffer, x.index, False) if isinstance(x, View) else apply("real", x))

    @property
    def imag(self) -> "Symbol":
        return Symbol(apply("imag", self.value))

    def to(self, *_: Any) -> "Symbol":
        return Symbol(self.value)

    contiguous = resolve_conj = clone = to

    def new_full(self, shape: Sequence[int], fill: float) -> "Symbol":
        return Symbol(pointwise.broadcast(constant(fill), shape))

    def new_zeros(self, *sizes: Any) -> "Symbol":
        return self.new_full(_shape(sizes), 0)

    def new_ones(self, *sizes: Any) -> "Symbol":
        return self.new_full(_shape(sizes), 1)

    def zeros_like(self) -> "Symbol":
        return self.new_zeros(self.shape)

    def ones_like(self) -> "Symbol":
        return self.new_ones(self.shape)

    # Arithmetic.

    __add__ = __radd__ = _function("add")
    __mul__ = __rmul__ = mul = _function("mul")
    __sub__ = sub = _function("sub")
    __truediv__ = div = _function("div")
    __rsub__, __rtruediv__ = _function("sub", True), _function("div", True)
    __neg__, clamp_min = _function("neg"), _function("max")
    sqrt, log, exp, sin, cos = map(_function, ("sqrt", "log", "exp", "sin", "cos"))

    def add(self, other: Any, alpha: Any = None) -> "Symbol":
        return self + (other if alpha is None else other * alpha)

    def add_(self, other: Any, alpha: Any = None) -> "Symbol":
        fused = None
        if alpha is None and isinstance(self.value, View):
            fused = products.plus(self.value, pointwise.broadcast(value_of(other), self.shape))
        self.value = fused or self.add(other, alpha).value
        return self

    __iadd__ = add_

    def addcmul(self, first: Any, second: Any) -> "Symbol":
        return self + first * second

    def square(self) -> "Symbol":
        return self * self

    def rsqrt(self) -> "Symbol":
        return 1 / self.sqrt()

    def nan_to_num(self, *replacements: float) -> "Symbol":
        assert replacements == (0, 0, 0)
        return Symbol(apply("finite", self.value))

    def _reduced(self, function: str, axes: Any, keepdim: bool = False) -> "Symbol":
        axes = [axis % len(self.shape) for axis in np.atleast_1d(axes).tolist()]
        result = Symbol(pointwise.reduced(function, self.value, axes))
        return result._rearranged(lambda index: np.expand_dims(index, axes)) if keepdim else result

    def sum(self, axes: Any, keepdim: bool = False) -> "Symbol":
        return self._reduced("add", axes, keepdim)

    def amax(self, axes: Any) -> "Symbol":
        return self._reduced("max", axes)

    def amin(self, axes: Any) -> "Symbol":
        return self._reduced("min", axes)

    def linalg_vector_norm(self, dim: int) -> "Symbol":
        return self.square().sum(dim).sqrt()

    # Products.

    def __matmul__(self, other: Any) -> "Symbol":
        return self._operation("matmul", self, other)

    def baddbmm_(self, first: Any, second: Any, alpha: Any = None) -> "Symbol":
        self.value = self._operation("baddbmm", self, first, second, alpha=alpha).value
        return self
