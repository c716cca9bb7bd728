"""The decorators by which PyTorch code says how it is compiled. Tensors pass through them."""

from collections.abc import Callable
from contextvars import ContextVar
from functools import wraps
from typing import Any, ParamSpec, TypeVar

from spinqsd_tn import interrupt

P = ParamSpec("P")
T = TypeVar("T")

RECORDER: ContextVar[Any] = ContextVar("recorder", default=None)  # the active `Recorder`
CONSTANTS: ContextVar[Any] = ContextVar("constants", default=None)  # kept by a `GraphRunner`


def tracing() -> bool:
    """Whether the tensors at hand are symbols."""
    return RECORDER.get() is not None


def routine(function: Callable[P, T]) -> Callable[P, T]:
    """Record a function once for each layout of its arguments, however often it is called.

    It must depend on its positional arguments alone, and change none of them. A timeout may end
    a step before any such call.
    """

    @wraps(function)
    def call(*arguments: P.args, **keywords: P.kwargs) -> T:
        interrupt.check()
        recorder = RECORDER.get()
        if recorder is None:
            return function(*arguments, **keywords)
        return recorder.call(function, arguments, **keywords)

    return call


def replaceable(function: Callable[P, T]) -> Callable[P, T]:
    """A `routine` with one result, for which a `Machine` may have a faster twin of that name."""
    function.__dict__["twin"] = function.__name__
    return routine(function)


def constant(function: Callable[P, T]) -> Callable[P, T]:
    """For a tensor that a step makes from hashable positional arguments alone. A runner on a GPU
    makes it once and keeps it, since a graph can upload nothing.
    """

    @wraps(function)
    def call(*arguments: P.args, **keywords: P.kwargs) -> T:
        if (kept := CONSTANTS.get()) is None:
            return function(*arguments, **keywords)
        if (key := (function, arguments)) not in kept:
            kept[key] = function(*arguments, **keywords)
        return kept[key]

    return call


def compared_by(invariants: Callable[[Any], Any]) -> Callable[[Callable[P, T]], Callable[P, T]]:
    """For a function whose results have a gauge, which round-off may change. Two back ends agree
    if the tensors do that `invariants` makes of their results.
    """

    def marked(function: Callable[P, T]) -> Callable[P, T]:
        function.__dict__["invariants"] = invariants
        return function

    return marked


def primitive(function: Callable[P, T]) -> Callable[P, T]:
    """Record a function as the one of the same name in `record.functions`, not from its body."""

    @wraps(function)
    def call(*arguments: P.args, **keywords: P.kwargs) -> T:
        recorder = RECORDER.get()
        chosen = function if recorder is None else recorder.function(function.__name__)
        return chosen(*arguments, **keywords)

    return call
