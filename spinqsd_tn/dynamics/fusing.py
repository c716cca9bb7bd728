"""Calling the functions of a step on a GPU, each as one fused kernel that has passed a trial.

The kernel is compiled while the batch goes on by graphs. Then one call is made both ways, and the
kernel is kept only if it gives the same numbers in less time.
"""

import logging
import warnings
from collections import Counter
from collections.abc import Callable, Hashable
from dataclasses import dataclass, field
from functools import cache, lru_cache, partial
from typing import Any, NamedTuple, TypeVar

import torch
from torch import Tensor

from spinqsd_tn.dynamics import trial
from spinqsd_tn.dynamics.backend import Backend
from spinqsd_tn.dynamics.costs import chosen_kernels
from spinqsd_tn.dynamics.graphs import EAGER_CALLS, GraphRunner
from spinqsd_tn.interrupt import StepInterruptedError
from spinqsd_tn.kernels.cuda.fused import Fused
from spinqsd_tn.kernels.record.program import Form
from spinqsd_tn.kernels.runner import Runner
from spinqsd_tn.kernels.trees import flatten, mapped, unflatten

T = TypeVar("T")
NOT_FUSED = "A step could not be fused"


@dataclass(slots=True)
class _Batched:
    """A tensor whose first axis is the runs. Its shape alone could not tell."""

    tensor: Tensor

    @property
    def shape(self) -> tuple[int, ...]:
        return self.tensor.shape


class _Shape(NamedTuple):
    """The arguments of `Fused`."""

    function: Callable[..., Any]
    nesting: Hashable
    forms: tuple[Form, ...]
    numbers: tuple[int, ...]
    dtype: torch.dtype
    device: torch.device


@dataclass
class _Candidate:
    fused: Fused | None = None
    failed: bool = False
    kept: dict[int, bool] = field(default_factory=dict)  # by the binary digits of the runs' count


@lru_cache(1024)
def _candidate(_: _Shape) -> _Candidate:
    """Later batches go by what earlier ones found."""
    return _Candidate()


class FusedRunner(Runner):
    """For `count` runs, two or more."""

    compiled = True

    def __init__(self, backend: Backend, count: int) -> None:
        self._graphs, self._count, self._dtype = GraphRunner(backend), count, backend.dtype
        self._device = torch.empty(0, device=backend.device).device  # with its index
        self._calls, self._insists = Counter[_Shape](), chosen_kernels() == "compiled"

    def place(self, tree: T) -> T:
        batch = (self._count,)
        return mapped(lambda x: _Batched(x) if x.shape[:1] == batch else x, tree, (Tensor,))

    def share(self, tree: T) -> T:
        return mapped(Tensor.contiguous, tree, (Tensor,))

    def fetch(self, tree: T) -> T:
        return mapped(lambda x: x.tensor, tree, (_Batched,))

    def call(self, function: Callable[..., T], *arguments: Any) -> T:
        return self.place(self._call(function, arguments, None))

    def read_runs(self, runs: Tensor, function: Callable[..., T], own: Any, *shared: Any) -> T:
        return self._call(function, (own, *shared), runs)

    def _call(self, function: Callable[..., T], arguments: Any, runs: Tensor | None) -> T:
        given: list[Any] = []
        nesting = flatten(arguments, given, (_Batched, Tensor, float, complex))
        leaves = [x.tensor if type(x) is _Batched else x for x in given]
        numbers = tuple([k for k, x in enumerate(leaves) if not isinstance(x, Tensor)])
        forms = tuple(map(_form, given))
        shape = _Shape(function, nesting, forms, numbers, self._dtype, self._device)
        candidate, rows = _candidate(shape), self._count if runs is None else len(runs)

        def fused() -> T:
            assert candidate.fused is not None
            return candidate.fused(leaves, self._count, runs)

        def by_graphs() -> T:
            plain = unflatten(nesting, iter(leaves))
            if runs is None:
                return self._graphs.call(function, *plain)
            return self._graphs.read_runs(runs, function, *plain)

        kept = candidate.kept.get(rows.bit_length())
        self._calls[shape] += 1
        try:
            if kept is None and self._is_ready(candidate, shape):
                kept = candidate.kept[rows.bit_length()] = self._passes(function, fused, by_graphs)
            if kept:
                return fused()
        except (torch.OutOfMemoryError, MemoryError, StepInterruptedError):
            raise
        except Exception as error:  # whatever went wrong, the graphs give the right numbers
            candidate.failed, candidate.kept = True, {}
            _warn(str(error).partition("\n")[0].rstrip("."))
        return by_graphs()

    def _is_ready(self, candidate: _Candidate, shape: _Shape) -> bool:
        if candidate.failed or self._calls[shape] <= EAGER_CALLS:
            return False
        if any(0 in form.shape for form in shape.forms):  # there is next to nothing to compute
            return False
        candidate.fused = candidate.fused or Fused(*shape)
        return self._insists or candidate.fused.code.done()

    def _passes(self, function: Any, fused: Callable[[], T], by_graphs: Callable[[], T]) -> bool:
        """The first call each way loads the kernel and captures the graph. Later ones are timed."""
        invariants = getattr(function, "invariants", lambda results: results)
        if not trial.agree(invariants(fused()), invariants(by_graphs())):
            raise RuntimeError("its kernel gave other numbers")
        seconds = partial(trial.seconds, device=self._device)
        if self._insists or seconds(fused) < seconds(by_graphs):
            return True
        _say_slower()
        return False


def _form(leaf: Any) -> Form:
    if type(leaf) is _Batched:
        return Form((1, *leaf.shape[1:]), leaf.tensor.is_complex(), False, 0)
    if isinstance(leaf, Tensor):
        return Form(tuple(leaf.shape), leaf.is_complex(), False, None)
    return Form((), isinstance(leaf, complex), False, None)


@cache
def _warn(reason: str) -> None:
    warnings.warn(
        f"{NOT_FUSED}: {reason}. It runs by CUDA graphs, which may be slower. "
        "SPINQSD_KERNELS=graphs turns fusing off.",
        RuntimeWarning,
        stacklevel=2,
    )


@cache
def _say_slower() -> None:
    logging.getLogger("spinqsd_tn").warning(
        "spinqsd_tn: a fused kernel was slower than its CUDA graph here, so the graph is used."
    )
