"""A stand-in for a tensor, with the part of PyTorch's interface that the steps use.

It either does what a tensor would, or raises. It holds one trajectory, so it refuses whatever would
mix or count those of a batch. It refuses every write in place, too.
"""

import math
from collections.abc import Callable, Sequence
from enum import Enum
from types import EllipsisType, NoneType
from typing import Any, NoReturn

import numpy as np
import torch
from torch import Tensor

from spinqsd_tn.kernels.marks import RECORDER
from spinqsd_tn.kernels.record.formulas import Value, apply, broadcast, reduced, stored
from spinqsd_tn.kernels.record.program import Entries, Form, constant


class _Size(Enum):
    BATCH = "B"


BATCH = _Size.BATCH  # the number of trajectories. It is unknown, but serves in a shape
Move = Callable[[np.ndarray], np.ndarray]


def refuse_mixing() -> NoReturn:
    raise TypeError("Compiled code must keep the trajectories apart, on an axis of their batch.")


def symbol_of(item: Any) -> "Symbol":
    if isinstance(item, Symbol):
        return item
    if not isinstance(item, Tensor | int | float | complex):
        raise TypeError(f"Compiled code cannot compute with {item!r}.")
    return Symbol(constant(item.numpy(force=True) if isinstance(item, Tensor) else item), None)


def pointwise(function: str, *items: Any) -> "Symbol":
    symbols = [symbol_of(item) for item in items]
    value = apply(function, *(x.value for x in symbols))
    axes = {x.batch_axis - x.ndim + len(value.shape) for x in symbols if x.batch_axis is not None}
    if len(axes) > 1 or any(value.shape[axis] != 1 for axis in axes):
        refuse_mixing()
    return Symbol(value, axes.pop() if axes else None)


def _function(name: str, swapped: bool = False) -> Callable[..., "Symbol"]:
    return lambda *items: pointwise(name, *(items[::-1] if swapped else items))


def _sizes(sizes: Sequence[Any]) -> tuple[list[int], int | None]:
    """The shape for one trajectory, and the axis of the batch."""
    sizes = list(sizes[0] if len(sizes) == 1 and isinstance(sizes[0], Sequence) else sizes)
    if sizes.count(BATCH) > 1:
        refuse_mixing()
    return [1 if x is BATCH else x for x in sizes], sizes.index(BATCH) if BATCH in sizes else None


class Condition:
    """The result of a comparison. It serves `torch.where`, or is turned into numbers."""

    def __init__(self, ones: "Symbol") -> None:
        self.ones = ones

    @classmethod
    def __torch_function__(cls, *call: Any) -> Any:
        return Symbol.__torch_function__(*call)

    def to(self, dtype: torch.dtype) -> "Symbol":
        return self.ones.to(dtype)

    def __bool__(self, *_: Any) -> bool:
        raise TypeError("Compiled code cannot branch on a tensor or on a float.")

    __eq__ = __ne__ = __bool__


class Symbol:
    __slots__ = ("batch_axis", "value")
    __array_ufunc__ = None  # so that a NumPy scalar leaves the arithmetic to this class
    device = torch.device("cpu")

    def __init__(self, value: Value, batch_axis: int | None) -> None:
        if 0 in value.shape:
            raise TypeError("Compiled code takes no empty tensor.")
        self.value, self.batch_axis = value, batch_axis

    @classmethod
    def __torch_function__(
        cls, function: Any, _: Any, arguments: Sequence[Any] = (), keywords: Any = None
    ) -> Any:
        """One of `functions` by its name, or else the first argument's method."""
        name, keywords = function.__name__, keywords or {}
        if recorded := RECORDER.get().function(name):
            return recorded(*arguments, **keywords)
        return getattr(symbol_of(arguments[0]), name)(*arguments[1:], **keywords)

    @property
    def entries(self) -> Entries:
        return stored(self.value)

    @property
    def form(self) -> Form:
        x = self.entries
        return Form(x.shape, x.is_complex, x.conjugated, self.batch_axis)

    @property
    def shape(self) -> tuple[Any, ...]:
        shape, axis = self.value.shape, self.batch_axis
        return shape if axis is None else (*shape[:axis], BATCH, *shape[axis + 1 :])

    @property
    def ndim(self) -> int:
        return len(self.value.shape)

    @property
    def dtype(self) -> torch.dtype:
        dtype = RECORDER.get().dtype
        return dtype if self.value.is_complex else dtype.to_real()

    def __len__(self) -> int:
        if self.batch_axis == 0:
            raise TypeError("Compiled code cannot count the batch. Use shape[0] in a shape.")
        return self.shape[0]

    __bool__ = __eq__ = __ne__ = Condition.__bool__

    def _in_place(self, *_: Any) -> NoReturn:
        raise TypeError("Compiled code cannot write into a tensor.")

    __setitem__ = __iadd__ = __isub__ = __imul__ = __itruediv__ = __imatmul__ = _in_place

    def other_axes(self, *axes: int) -> list[int]:
        """Counted from the front. None may be that of the batch."""
        counted = [range(self.ndim)[axis] for axis in axes]
        return refuse_mixing() if self.batch_axis in counted else counted

    # Views.

    def _moved(self, move: Move, batch_axis: int | None) -> "Symbol":
        entries = self.entries
        return Symbol(entries.at(move(entries.index)), batch_axis)

    def _without(self, axes: Sequence[int]) -> int | None:
        """The axis of the batch once these are gone."""
        batch = self.batch_axis
        return None if batch is None else batch - sum(axis < batch for axis in axes)

    def __getitem__(self, key: Any) -> "Symbol":
        basic: list[Any] = []  # the key, with a whole slice in place of each tensor
        tables: dict[int, np.ndarray] = {}  # those tensors, by the axis of `basic`'s result
        axis, batch_axis = 0, None
        for item in self._without_ellipsis(key):
            new_axis = sum(not isinstance(x, int) for x in basic)
            if item is not None and axis == self.batch_axis:
                if type(item) is not slice or item != slice(None):
                    refuse_mixing()
                batch_axis = new_axis
            if isinstance(item, Tensor) and item.dtype == torch.int64 and item.ndim:
                tables[new_axis], item = item.numpy(force=True), slice(None)
            elif not (item is None or isinstance(item, int | slice)):
                raise TypeError(f"Compiled code cannot index by {item!r}.")
            basic.append(item)
            axis += item is not None
        sliced = self._moved(lambda index: index[tuple(basic)], batch_axis)
        return sliced._gathered(tables) if tables else sliced

    def _without_ellipsis(self, key: Any) -> list[Any]:
        """The key with an item for every axis."""
        items = list(key) if isinstance(key, tuple) else [key]
        kinds = [type(x) for x in items]
        if kinds.count(EllipsisType) > 1 or bool in kinds:
            raise TypeError(f"Compiled code cannot index by {key!r}.")
        rest = kinds.index(EllipsisType) if EllipsisType in kinds else len(items)
        used = len(items) - kinds.count(NoneType) - kinds.count(EllipsisType)
        items[rest : rest + 1] = [slice(None)] * (self.ndim - used)
        return items

    def _gathered(self, tables: dict[int, np.ndarray]) -> "Symbol":
        first, axis = min(tables), self.batch_axis
        if max(tables) - first >= len(tables):
            raise TypeError("Compiled code takes tensors as indices only side by side.")
        if axis is not None and axis > first:
            axis += max(x.ndim for x in tables.values()) - len(tables)
        return self._moved(lambda index: index[(slice(None),) * first + (*tables.values(),)], axis)

    def reshape(self, *sizes: Any) -> "Symbol":
        shape, axis = _sizes(sizes)
        if axis is None and self.batch_axis is not None and -1 in shape:
            axis = shape.index(-1)
        reshaped = self._moved(lambda index: index.reshape(shape), axis)
        if reshaped._before_the_batch() != self._before_the_batch():
            refuse_mixing()
        return reshaped

    view = reshape

    def _before_the_batch(self) -> tuple[int, int] | None:
        """What a reshape must keep, if it is not to mix the trajectories."""
        shape, axis = self.value.shape, self.batch_axis
        return None if axis is None else (math.prod(shape[:axis]), shape[axis])

    def flatten(self, first: int = 0, last: int = -1) -> "Symbol":
        return self.reshape([*self.shape[:first], -1, *self.shape[last:][1:]])

    def unflatten(self, axis: int, sizes: Sequence[int]) -> "Symbol":
        return self.reshape([*self.shape[:axis], *sizes, *self.shape[axis:][1:]])

    def expand(self, *sizes: Any) -> "Symbol":
        shape, axis = _sizes(sizes)
        new = len(shape) - self.ndim
        if self.batch_axis is not None:
            batch = self.batch_axis + new
            if axis != batch and (axis is not None or shape[batch] != -1):
                refuse_mixing()
            axis = batch
        old = (1,) * new + self.value.shape
        whole = tuple(was if size == -1 else size for size, was in zip(shape, old, strict=True))
        value = self.value if whole == self.value.shape else broadcast(self.value, whole)
        return Symbol(value, axis)

    def expand_as(self, other: Any) -> "Symbol":
        return self.expand(other.shape)

    def permute(self, *axes: int) -> "Symbol":
        order = [range(self.ndim)[axis] for axis in axes]
        axis = None if self.batch_axis is None else order.index(self.batch_axis)
        return self._moved(lambda index: index.transpose(order), axis)

    def transpose(self, first: int, second: int) -> "Symbol":
        order = list(range(self.ndim))
        order[first], order[second] = order[second], order[first]
        return self.permute(*order)

    def diagonal(self, offset: int = 0, dim1: int = 0, dim2: int = 1) -> "Symbol":
        axes = self.other_axes(dim1, dim2)
        return self._moved(lambda index: index.diagonal(offset, *axes), self._without(axes))

    def unbind(self, dim: int = 0) -> tuple["Symbol", ...]:
        entries, axes = self.entries, self.other_axes(dim)
        parts = np.moveaxis(entries.index, dim, 0)
        return tuple(Symbol(entries.at(index), self._without(axes)) for index in parts)

    @property
    def mT(self) -> "Symbol":
        return self.transpose(-2, -1)

    @property
    def mH(self) -> "Symbol":
        return self.mT.conj()

    def conj(self) -> "Symbol":
        x = self.value
        if not x.is_complex:
            return self
        if not isinstance(x, Entries):
            return pointwise("conj", self)
        return Symbol(
            Entries(x.array, x.index, True, not x.conjugated, x.is_whole), self.batch_axis
        )

    conj_physical = conj

    @property
    def real(self) -> "Symbol":
        x = self.value
        if not x.is_complex:
            return self
        if not isinstance(x, Entries):
            return pointwise("real", self)
        return Symbol(Entries(x.array, np.asarray(2 * x.index), False), self.batch_axis)

    @property
    def imag(self) -> "Symbol":
        return pointwise("imag", self)

    def to(self, dtype: torch.dtype) -> "Symbol":
        if dtype == self.dtype:
            return self
        if dtype != RECORDER.get().dtype:
            raise TypeError(f"Compiled code cannot turn {self.dtype} into {dtype}.")
        return pointwise("complex", self, 0)

    def contiguous(self) -> "Symbol":
        return self

    def _filled(self, sizes: Sequence[Any], fill: int) -> "Symbol":
        return symbol_of(complex(fill) if self.value.is_complex else fill).expand(*sizes)

    def new_zeros(self, *sizes: Any) -> "Symbol":
        return self._filled(sizes, 0)

    def new_ones(self, *sizes: Any) -> "Symbol":
        return self._filled(sizes, 1)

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
    __neg__, clamp_min, clamp_max = map(_function, ("neg", "max", "min"))
    sqrt, log, sin, cos = map(_function, ("sqrt", "log", "sin", "cos"))

    def __lt__(self, other: Any) -> Condition:
        return Condition(pointwise("less", self, other))

    def __gt__(self, other: Any) -> Condition:
        return Condition(pointwise("less", other, self))

    def add(self, other: Any, *, alpha: Any = None) -> "Symbol":
        return self + (other if alpha is None else symbol_of(other) * alpha)

    def addcmul(self, first: Any, second: Any) -> "Symbol":
        return self + first * second

    def exp(self) -> "Symbol":
        if not self.value.is_complex:
            return pointwise("exp", self)
        return self.real.exp() * pointwise("complex", self.imag.cos(), self.imag.sin())

    def square(self) -> "Symbol":
        return self * self

    def rsqrt(self) -> "Symbol":
        return 1 / self.sqrt()

    def nan_to_num(self, *replacements: float) -> "Symbol":
        if replacements != (0, 0, 0):
            raise TypeError("Compiled code replaces what is not finite by 0 alone.")
        return pointwise("finite", self)

    def _reduced(self, function: str, dim: int | Sequence[int], keepdim: bool) -> "Symbol":
        axes = self.other_axes(*([dim] if isinstance(dim, int) else dim or range(self.ndim)))
        total = Symbol(reduced(function, self.value, axes), self._without(axes))
        if keepdim:
            return total._moved(lambda index: np.expand_dims(index, axes), self.batch_axis)
        return total

    def sum(self, dim: int | Sequence[int], keepdim: bool = False) -> "Symbol":
        return self._reduced("add", dim, keepdim)

    def amax(self, dim: int | Sequence[int]) -> "Symbol":
        return self._reduced("max", dim, False)

    def amin(self, dim: int | Sequence[int]) -> "Symbol":
        return self._reduced("min", dim, False)

    def cumsum(self, dim: int) -> "Symbol":
        last = self.transpose(self.other_axes(dim)[0], -1)
        earlier = Symbol(constant(np.tri(last.shape[-1])), None)
        return pointwise("where", earlier, last[..., None, :], 0).sum(-1).transpose(dim, -1)

    def linalg_vector_norm(self, *, dim: int) -> "Symbol":
        return self.square().sum(dim).sqrt()

    def __matmul__(self, other: Any) -> Any:
        return self.__torch_function__(torch.matmul, None, (self, other))
