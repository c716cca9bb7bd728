"""Recording a function, once for each form of its arguments."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor

from spinqsd_tn.kernels.cache import Recent
from spinqsd_tn.kernels.marks import RECORDER
from spinqsd_tn.kernels.record import functions
from spinqsd_tn.kernels.record.program import (
    Array,
    Form,
    Invoke,
    Operation,
    Program,
    Signature,
    needed,
)
from spinqsd_tn.kernels.record.symbol import Symbol, symbol_of
from spinqsd_tn.kernels.trees import flatten, unflatten

_NUMBERS = (Symbol, Tensor, float, complex)  # all other arguments are part of the program
_PROGRAMS = Recent()


def recorded(signature: Signature) -> Program:
    return _PROGRAMS.get(signature, lambda: _record(signature))


def recorded_for_batch(signature: Signature) -> Program:
    """For a function that a `Runner` calls."""
    program = recorded(signature)
    if any(form.batch_axis for form in program.forms):
        raise TypeError("The batch must be the first axis of each result.")
    return program


@dataclass
class Recorder:
    """The operations of the function that is being recorded."""

    dtype: torch.dtype
    operations: list[Operation] = field(default_factory=list)

    def call(self, function: Callable[..., Any], arguments: Sequence[Any]) -> Any:
        """Record a call of one routine from another."""
        leaves: list[Any] = []
        nesting = flatten(arguments, leaves, _NUMBERS)
        symbols = [*map(symbol_of, leaves)]
        program = recorded(Signature(function, nesting, tuple(x.form for x in symbols), self.dtype))
        results = tuple(form.array() for form in program.forms)
        self.operations.append(Invoke(program, [x.entries for x in symbols], results))
        return unflatten(program.nesting, map(_symbol, results, program.forms))

    @staticmethod
    def function(name: str) -> Callable[..., Any] | None:
        return getattr(functions, name) if name in functions.__all__ else None


def _symbol(array: Array, form: Form) -> Symbol:
    return Symbol(array.whole(form.conjugated), form.batch_axis)


def _record(signature: Signature) -> Program:
    function, nesting, forms, dtype = signature
    recorder, arguments = Recorder(dtype), [form.array() for form in forms]
    token = RECORDER.set(recorder)
    try:
        returned = function(*unflatten(nesting, map(_symbol, arguments, forms)))
        leaves: list[Any] = []
        result_nesting = flatten(returned, leaves, _NUMBERS)
        symbols = [*map(symbol_of, leaves)]
        results = [x.entries for x in symbols]  # which records the formulas that were put off
    finally:
        RECORDER.reset(token)
    operations, result_forms = needed(recorder.operations, results), [x.form for x in symbols]
    return Program(signature, arguments, operations, results, result_forms, result_nesting)
