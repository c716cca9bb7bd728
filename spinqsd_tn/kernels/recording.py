"""Recording a function for one layout of its arguments, and keeping the programs that result."""

from collections import OrderedDict
from collections.abc import Callable, Hashable, Sequence
from itertools import accumulate
from typing import Any, NamedTuple

from torch import Tensor

from spinqsd_tn.kernels.compiler import LOCK
from spinqsd_tn.kernels.marks import TRACE
from spinqsd_tn.kernels.pointwise import Value, apply, copied, stored
from spinqsd_tn.kernels.program import ABSOLUTE, FIRST_ARGUMENT, Buffer, Program, padded
from spinqsd_tn.kernels.stopwatch import Stopwatch
from spinqsd_tn.kernels.symbol import Symbol, value_of
from spinqsd_tn.kernels.trees import flatten, unflatten
from spinqsd_tn.kernels.views import Calls, Layout, View, emit

_NUMBERS = (Symbol, Tensor, float, complex)  # all other arguments are part of the program
_KEPT_BYTES, _KEPT_PROGRAMS = 2**28, 4096


class Routine(NamedTuple):
    program: Program
    buffers: list[tuple[int, int]]  # the width and size of each that the caller must provide
    offsets: list[int]  # where they begin and end, if they lie one after the other
    results: list[tuple[int, int, Layout]]  # the operand that each lies in, and its first entry
    description: Hashable  # of how they are nested


class _Routines(OrderedDict[Hashable, Routine]):
    """The most recently used come last."""

    nbytes = 0

    def add(self, key: Hashable, routine: Routine) -> None:
        while self.nbytes > _KEPT_BYTES or len(self) >= _KEPT_PROGRAMS:
            self.nbytes -= self.popitem(last=False)[1].program.nbytes
        self[key] = routine
        self.nbytes += routine.program.nbytes


_ROUTINES = _Routines()


def recorded(
    function: Callable[..., Any], description: Hashable, layouts: tuple[Layout, ...], itemsize: int
) -> Routine:
    key = function, description, layouts, itemsize
    with LOCK:
        if (found := _ROUTINES.get(key)) is None:
            with Stopwatch.running():
                _ROUTINES.add(key, found := _record(function, description, layouts, itemsize))
        _ROUTINES.move_to_end(key)
    return found


class Trace(Calls):
    def call(self, function: Callable[..., Any], arguments: Sequence[Any]) -> Any:
        """Record a call of one routine from another."""
        leaves: list[Any] = []
        description = flatten(arguments, leaves, _NUMBERS)
        views = [stored(value_of(leaf)) for leaf in leaves]
        routine = recorded(function, description, tuple(x.layout for x in views), self.itemsize)
        outputs = [Buffer(*buffer) for buffer in routine.buffers]
        program = routine.program
        emit(program, program.table, [x.operand for x in views], [(x, 0) for x in outputs])
        places = [(x.buffer, x.first) for x in views] + [(x, 0) for x in outputs]
        results = (
            Symbol(View.laid_out(places[k][0], places[k][1] + first, layout))
            for k, first, layout in routine.results
        )
        return unflatten(routine.description, results)


def _record(
    function: Callable[..., Any], description: Hashable, layouts: Sequence[Layout], itemsize: int
) -> Routine:
    trace = Trace(itemsize)
    token = TRACE.set(trace)
    try:
        arguments = (Symbol(_argument(k, layout)) for k, layout in enumerate(layouts))
        leaves: list[Any] = []
        nesting = flatten(function(*unflatten(description, arguments)), leaves, _NUMBERS)
        buffers, results = list[tuple[int, int]](), []
        for leaf in leaves:
            view = stored(value_of(leaf))
            view = copied(view) if view.buffer.slot == ABSOLUTE else view
            if view.buffer.slot is None:
                view.buffer.slot = FIRST_ARGUMENT + len(layouts) + len(buffers)
                buffers.append((view.width, view.buffer.size))
            results.append((view.buffer.slot - FIRST_ARGUMENT, view.first, view.layout))
    finally:
        TRACE.reset(token)
    offsets = [*accumulate((padded(size) for _, size in buffers), initial=0)]
    return Routine(Program(trace.calls, itemsize), buffers, offsets, results, nesting)


def _argument(number: int, layout: Layout) -> Value:
    buffer = Buffer(layout.kind.width, slot=FIRST_ARGUMENT + number)
    if layout.gap == 1 or not layout.kind.is_complex:
        return View.laid_out(buffer, 0, layout)
    parts = (View(buffer, layout.index + shift, False) for shift in (0, layout.gap))
    value = apply("complex", *parts)
    return apply("conj", value) if layout.kind.conjugated else value
