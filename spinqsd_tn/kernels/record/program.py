"""What a function does to one trajectory, as a list of operations that knows no machine.

Each operation makes new `Array`s, and none changes one. It reads them through `Entries`, so
slicing, transposing, reshaping, broadcasting and gathering are no operations.
"""

import math
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import torch

from spinqsd_tn.kernels.marks import RECORDER


@dataclass(eq=False, slots=True)
class Array:
    """An argument, a constant or a result. A back end decides how it lies in memory."""

    shape: tuple[int, ...]
    is_complex: bool
    values: np.ndarray | None = None  # of a constant
    row_major: bool = False  # on every back end, so that real pairs can be read as complex

    def whole(self, conjugated: bool = False) -> "Entries":
        index = np.arange(math.prod(self.shape)).reshape(self.shape)
        return Entries(self, index, self.is_complex, conjugated, True)


@dataclass(eq=False, slots=True)
class Entries:
    """A tensor of some of an array's entries, which are numbered row by row.

    If a complex array is read as real, each of its entries counts as two, and vice versa.
    """

    array: Array
    index: np.ndarray
    is_complex: bool
    conjugated: bool = False
    is_whole: bool = False

    @property
    def shape(self) -> tuple[int, ...]:
        return self.index.shape

    def at(self, index: Any) -> "Entries":
        return Entries(self.array, np.asarray(index), self.is_complex, self.conjugated)


def constant(values: Any) -> Entries:
    array = np.array(values, complex if np.iscomplexobj(values) else float, order="C")
    return Array(array.shape, array.dtype == complex, array, True).whole()


class Formulas(NamedTuple):
    """A step is the number of an input, or a function's name and the numbers of earlier steps."""

    steps: tuple[Any, ...]
    wanted: tuple[int, ...]  # the step that gives each output
    reduction: str | None  # "add", "max" or "min" over the axes that the output lacks, the last


class Loop(NamedTuple):
    formulas: Formulas
    inputs: list[Entries]
    outputs: list[Entries]


class Fill(NamedTuple):
    """Loops that compute an array entry by entry, each a part of it."""

    loops: list[Loop]
    results: tuple[Array]

    @property
    def inputs(self) -> list[Entries]:
        return [x for loop in self.loops for x in loop.inputs]


class Terms(NamedTuple):
    """Matrix t of a product sums A[:, left[e]] B[right[e], :] for e in range(*ends[t : t + 2])."""

    ends: np.ndarray
    left: np.ndarray
    right: np.ndarray


class Multiply(NamedTuple):
    """start + scale × Σ a b, over pairs of a (T, M, K) and b (T, K, N), each with its own K.

    With `terms` there is one pair, and it has T = 1. Of several pairs, none is conjugated.
    """

    pairs: Sequence[tuple[Entries, Entries]]
    start: Entries | None
    scale: Entries | None
    terms: Terms | None
    results: tuple[Array]

    @property
    def inputs(self) -> list[Entries]:
        factors = (x for pair in self.pairs for x in pair)
        return [x for x in (*factors, self.start, self.scale) if x]


class Special(NamedTuple):
    """One of the functions on complex matrices that each `Machine` has under this name."""

    name: str
    inputs: list[Entries]
    settings: tuple[int, ...]
    results: tuple[Array, ...]


class Invoke(NamedTuple):
    program: "Program"
    inputs: list[Entries]
    results: tuple[Array, ...]


Operation = Fill | Multiply | Special | Invoke


class Form(NamedTuple):
    """All that a program knows of an argument or of a result."""

    shape: tuple[int, ...]  # with 1 for the batch
    is_complex: bool
    conjugated: bool
    batch_axis: int | None  # None if all trajectories share it

    def array(self) -> Array:
        return Array(self.shape, self.is_complex)


class Signature(NamedTuple):
    """All that a program depends on."""

    function: Callable[..., Any]
    nesting: Hashable  # of the arguments, from `flatten`
    forms: tuple[Form, ...]  # of the arguments
    dtype: torch.dtype  # a complex one, which sets the precision


@dataclass(frozen=True, eq=False)
class Program:
    signature: Signature
    arguments: list[Array]
    operations: list[Operation]
    results: list[Entries]
    forms: list[Form]  # of the results
    nesting: Hashable  # of the results, for `unflatten`

    @property
    def nbytes(self) -> int:
        return sum(x.index.nbytes for operation in self.operations for x in operation.inputs)


def emit(operation: Operation) -> None:
    RECORDER.get().operations.append(operation)


def needed(operations: list[Operation], results: list[Entries]) -> list[Operation]:
    """Without the operations on which no result depends."""
    read, kept = {x.array for x in results}, []
    for operation in reversed(operations):
        if not read.isdisjoint(operation.results):
            read.update(x.array for x in operation.inputs)
            kept.append(operation)
    return kept[::-1]
