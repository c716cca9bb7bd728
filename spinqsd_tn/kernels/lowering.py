"""From a `Program` to calls of one machine's kernels, for one layout of its arguments."""

import itertools
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from spinqsd_tn.kernels import views
from spinqsd_tn.kernels.cache import Recent
from spinqsd_tn.kernels.record import program as recorded
from spinqsd_tn.kernels.record.program import Array, Entries, Formulas, Program, Terms
from spinqsd_tn.kernels.views import CALLS, FIRST_ARGUMENT, Buffer, Call, Layout, View, empty

_COPY = Formulas((0,), (0,), None)
_JOIN = Formulas((0, 1, ("complex", 0, 1)), (2,), None)


class Product(NamedTuple):
    """A `Multiply` in memory. Each position is a sum of one offset for each axis."""

    pairs: Sequence[tuple[View, View]]
    start: View | None = None
    scale: View | None = None
    terms: Terms | None = None

    @property
    def shape(self) -> tuple[int, int, int]:
        a, b = self.pairs[0]
        return len(self.terms.ends) - 1 if self.terms else a.shape[0], a.shape[1], b.shape[2]

    @property
    def operands(self) -> list[View]:
        return [x for x in (*itertools.chain(*self.pairs), self.start, self.scale) if x]

    @property
    def width(self) -> int:
        return max(x.width for x in self.operands)

    def transposed(self) -> "Product":
        pairs = [(turned(b), turned(a)) for a, b in self.pairs]
        terms = self.terms and Terms(self.terms.ends, self.terms.right, self.terms.left)
        return Product(pairs, self.start and turned(self.start), self.scale, terms)

    def at_columns(self, chosen: np.ndarray) -> "Product":
        pairs = [(a, columns_of(b, chosen)) for a, b in self.pairs]
        return self._replace(pairs=pairs, start=self.start and columns_of(self.start, chosen))


class Machine(NamedTuple):
    """A back end. Each function emits calls, and chooses the layout of what it returns."""

    loop: Callable[[Formulas, Sequence[View], Sequence[View]], None]
    multiply: Callable[[Product], View]
    qr: Callable[[View], tuple[View, View]]
    heaviest_columns: Callable[[View, View, int], View]
    triangular_inverse: Callable[[View], View]
    link: Callable[[list[Call], int], Any]  # gives what runs the calls, which has `nbytes`
    threads: int = 1  # that share the work on one trajectory
    # For `replaceable` routines of the same names. Each takes the shape of the result and then the
    # tensors, and may decline with None.
    twins: tuple[Callable[..., View | None], ...] = ()


class Routine(NamedTuple):
    """A program for one machine."""

    code: Any  # of `Machine.link`
    buffers: list[tuple[int, int]]  # the width and size of each that the caller must provide
    results: list[tuple[int, int, Layout]]  # the operand that each lies in, and its first entry

    @property
    def nbytes(self) -> int:
        return self.code.nbytes


_ROUTINES = Recent()


def lowered(
    program: Program, layouts: tuple[Layout, ...], machine: Machine, itemsize: int
) -> Routine:
    key = program.signature, layouts, machine, itemsize
    return _ROUTINES.get(key, lambda: _lower(program, layouts, machine, itemsize))


def assign(source: View, target: View) -> View:
    CALLS.get().machine.loop(_COPY, [source], [target])
    return target


def copied(view: View, is_complex: bool = False) -> View:
    """In a new buffer, in row-major order."""
    return assign(view, empty(view.shape, is_complex or view.is_complex, view.width))


def strided(matrices: View) -> View:
    """The view, or a copy if its positions are not sums of one offset for each axis."""
    first, second, third = matrices.offsets()
    sums = (matrices.first + first[:, None, None] + second[:, None]) + third
    return matrices if np.array_equal(sums, matrices.index) else copied(matrices)


def turned(matrices: View) -> View:
    return matrices.at(matrices.index.swapaxes(1, 2))


def columns_of(matrices: View, chosen: np.ndarray) -> View:
    return matrices.at(matrices.index[:, :, chosen])


def _lower(program: Program, layouts: Sequence[Layout], machine: Machine, itemsize: int) -> Routine:
    with views.collecting(machine, itemsize) as calls:
        arguments = map(_argument, itertools.count(), layouts)
        memory = _Locations(zip(program.arguments, arguments, strict=True))
        for operation in program.operations:
            memory.update(zip(operation.results, memory.lower(operation), strict=True))
        buffers, results = list[tuple[int, int]](), []
        for view in map(memory.view, program.results):
            if view.buffer.values is not None:  # a caller finds results only in its own operands
                view = replace(copied(replace(view, conjugated=False)), conjugated=view.conjugated)
            if view.buffer.slot is None:
                view.buffer.slot = FIRST_ARGUMENT + len(layouts) + len(buffers)
                buffers.append((view.width, view.buffer.size))
            results.append((view.buffer.slot - FIRST_ARGUMENT, view.first, view.layout))
    return Routine(machine.link(calls, itemsize), buffers, results)


def _argument(number: int, layout: Layout) -> View:
    buffer = Buffer(layout.kind.width, slot=FIRST_ARGUMENT + number)
    if layout.gap == 1 or not layout.kind.is_complex:
        return View.laid_out(buffer, 0, layout)
    # One trajectory of several side by side. The kernels want its two parts next to each other.
    parts = [View(buffer, np.asarray(layout.index + shift), False) for shift in (0, layout.gap)]
    result = empty(layout.index.shape, True, buffer.width)
    CALLS.get().machine.loop(_JOIN, parts, [result])
    return result


class _Locations(dict[Array, View]):
    """Where each array lies. Whether it is read as its conjugate is up to the `Entries`."""

    def __missing__(self, array: Array) -> View:
        assert array.values is not None
        self[array] = views.constant(array.values)
        return self[array]

    def view(self, entries: Entries) -> View:
        whole, index = self[entries.array], entries.index
        if entries.is_whole and whole.conjugated == entries.conjugated:
            return whole
        if entries.is_complex == whole.is_complex:
            positions = whole.index.take(index)
        elif entries.is_complex:
            positions = whole.index.take(2 * index)
        else:
            positions = whole.index.take(index >> 1) + (index & 1)
        return View(whole.buffer, np.asarray(positions), entries.is_complex, entries.conjugated)

    def lower(self, operation: recorded.Operation) -> Sequence[View]:
        """Emit its calls, and return where its results lie."""
        calls = CALLS.get()
        machine = calls.machine
        if isinstance(operation, recorded.Fill):
            (array,), inputs = operation.results, operation.inputs
            width = max(self[x.array].width for x in inputs)
            self[array] = empty(array.shape, array.is_complex, width)
            for formulas, sources, targets in operation.loops:
                machine.loop(formulas, [*map(self.view, sources)], [*map(self.view, targets)])
            return [self[array]]
        if isinstance(operation, recorded.Multiply):
            pairs, start, scale, terms, _ = operation
            factors = [(strided(self.view(a)), strided(self.view(b))) for a, b in pairs]
            first = strided(self.view(start)) if start else None
            size = self.view(scale) if scale else None
            return [machine.multiply(Product(factors, first, size, terms))]
        arguments = [*map(self.view, operation.inputs)]
        if isinstance(operation, recorded.Special):
            results = getattr(machine, operation.name)(*arguments, *operation.settings)
            return results if isinstance(results, tuple) else [results]
        wanted = getattr(operation.program.signature.function, "twin", None)
        for twin in machine.twins:
            if twin.__name__ == wanted and (result := twin(operation.results[0].shape, *arguments)):
                return [result]
        layouts = tuple(x.layout for x in arguments)
        routine = lowered(operation.program, layouts, machine, calls.itemsize)
        outputs = [(Buffer(*buffer), 0) for buffer in routine.buffers]
        calls.calls.append(Call(routine, [x.operand for x in arguments], outputs))
        places = [(x.buffer, x.first) for x in arguments] + outputs
        return [
            View.laid_out(places[k][0], places[k][1] + first, layout)
            for k, first, layout in routine.results
        ]
