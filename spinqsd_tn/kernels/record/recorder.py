"""Recording a function, once for each form of its arguments."""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor

from spinqsd_tn.kernels.cache import Recent
from spinqsd_tn.kernels.marks import TRACE
from spinqsd_tn.kernels.record import functions
from spinqsd_tn.kernels.record.program import Array, Form, Invoke, Operation, Program, needed
from spinqsd_tn.kernels.record.symbol import Symbol, symbol_of
from spinqsd_tn.kernels.trees import flatten, unflatten

_NUMBERS = (Symbol, Tensor, float, complex)  # all other arguments are part of the program
_PROGRAMS = Recent[Program]()


def recorded(
    function: Callable[..., Any], nesting: Hashable, forms: tuple[Form, ...], dtype: torch.dtype
) -> Program:
    """For arguments that `flatten` gave this nesting, in the precision of a complex dtype."""
    return _PROGRAMS.get((function, nesting, forms, dtype), _record)


def of_a_batch(
    function: Callable[..., Any], nesting: Hashable, forms: tuple[Form, ...], dtype: torch.dtype
) -> Program:
    """`recorded`, for what a `Runner` calls."""
    program = recorded(function, nesting, forms, dtype)
    if any(form.run_axis for form in program.forms):
        raise TypeError("The runs must be the first axis of each result.")
    return program


@dataclass
class Trace:
    dtype: torch.dtype
    operations: list[Operation] = field(default_factory=list)

    def call(self, function: Callable[..., Any], arguments: Sequence[Any]) -> Any:
        """Record a call of one routine from another."""
        leaves: list[Any] = []
        nesting = flatten(arguments, leaves, _NUMBERS)
        symbols = [*map(symbol_of, leaves)]
        program = recorded(function, nesting, tuple(x.form for x in symbols), self.dtype)
        results = tuple(form.array() for form in program.forms)
        self.operations.append(Invoke(program, [x.entries for x in symbols], results))
        return unflatten(program.nesting, map(_symbol, results, program.forms))

    @staticmethod
    def function(name: str) -> Callable[..., Any] | None:
        return getattr(functions, name) if name in functions.__all__ else None


def _symbol(array: Array, form: Form) -> Symbol:
    return Symbol(array.whole(form.conjugated), form.run_axis)


def _record(
    function: Callable[..., Any], nesting: Hashable, forms: Sequence[Form], dtype: torch.dtype
) -> Program:
    trace, arguments, leaves = Trace(dtype), [form.array() for form in forms], list[Any]()
    token = TRACE.set(trace)
    try:
        found = function(*unflatten(nesting, map(_symbol, arguments, forms)))
        returned = flatten(found, leaves, _NUMBERS)
        symbols = [*map(symbol_of, leaves)]
        results, key = [x.entries for x in symbols], (function, nesting, forms, dtype)
    finally:
        TRACE.reset(token)
    operations = needed(trace.operations, results)
    return Program(key, arguments, operations, results, [x.form for x in symbols], returned)
