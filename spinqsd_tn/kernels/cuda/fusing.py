"""Calling the functions of a step on a GPU, each as one fused kernel that has passed a trial.

The kernel is compiled while the batch goes on by graphs. Then one call is made both ways, and the
kernel is kept only if it gives the same numbers in less time.
"""

import logging
import warnings
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cache, lru_cache, partial
from typing import Any, TypeVar

import torch
from torch import Tensor

from spinqsd_tn.interrupt import StepInterruptedError
from spinqsd_tn.kernels.backend import Backend
from spinqsd_tn.kernels.cuda import trial
from spinqsd_tn.kernels.cuda.fused import FusedFunction
from spinqsd_tn.kernels.cuda.graphs import EAGER_CALLS, GraphRunner
from spinqsd_tn.kernels.record.program import Form, Signature
from spinqsd_tn.kernels.runner import Runner
from spinqsd_tn.kernels.trees import flatten, mapped, unflatten

T = TypeVar("T")
NOT_FUSED = "A step could not be fused"


@dataclass(slots=True)
class _Batched:
    """A tensor whose first axis is the batch. Its shape alone could not tell."""

    tensor: Tensor

    @property
    def shape(self) -> tuple[int, ...]:
        return self.tensor.shape


@dataclass(eq=False)
class _Candidate:
    """A function that may be fused, and how its trials went."""

    signature: Signature
    floats: tuple[int, ...]  # the positions of the arguments that are no tensors
    device: torch.device
    fused: FusedFunction | None = None
    failed: bool = False
    kept: dict[int, bool] = field(default_factory=dict)  # by the bit length of the batch's size


_candidate = lru_cache(1024)(_Candidate)  # later batches go by what earlier ones found


class FusedRunner(Runner):
    """For `count` trajectories, two or more. If it `insists`, it waits for each kernel to compile,
    and keeps even a slower one.
    """

    compiled = True

    def __init__(self, backend: Backend, count: int, insists: bool) -> None:
        self._graphs, self._count, self._dtype = GraphRunner(backend), count, backend.dtype
        self._device = torch.empty(0, device=backend.device).device  # with its index
        self._calls, self._insists = Counter[_Candidate](), insists

    def place(self, tree: T) -> T:
        batch = (self._count,)
        return mapped(lambda x: _Batched(x) if x.shape[:1] == batch else x, tree, (Tensor,))

    def share(self, tree: T) -> T:
        return mapped(Tensor.contiguous, tree, (Tensor,))

    def fetch(self, tree: T) -> T:
        return mapped(lambda x: x.tensor, tree, (_Batched,))

    def call(self, function: Callable[..., T], *arguments: Any) -> T:
        return self.place(self._call(function, arguments, None))

    def read_runs(self, chosen: Tensor, function: Callable[..., T], placed: Any, *shared: Any) -> T:
        return self._call(function, (placed, *shared), chosen)

    def _call(self, function: Callable[..., T], arguments: Any, chosen: Tensor | None) -> T:
        marked: list[Any] = []
        nesting = flatten(arguments, marked, (_Batched, Tensor, float, complex))
        leaves = [x.tensor if type(x) is _Batched else x for x in marked]
        floats = tuple([k for k, x in enumerate(leaves) if not isinstance(x, Tensor)])
        signature = Signature(function, nesting, tuple(map(_form, marked)), self._dtype)
        candidate = _candidate(signature, floats, self._device)
        rows = self._count if chosen is None else len(chosen)

        def fused() -> T:
            assert candidate.fused is not None
            return candidate.fused(leaves, self._count, chosen)

        def by_graphs() -> T:
            plain = unflatten(nesting, iter(leaves))
            if chosen is None:
                return self._graphs.call(function, *plain)
            return self._graphs.read_runs(chosen, function, *plain)

        kept = candidate.kept.get(rows.bit_length())
        self._calls[candidate] += 1
        try:
            if kept is None and self._is_ready(candidate):
                kept = candidate.kept[rows.bit_length()] = self._passes(function, fused, by_graphs)
            if kept:
                return fused()
        except (torch.OutOfMemoryError, MemoryError, StepInterruptedError):
            raise
        except Exception as error:  # whatever went wrong, the graphs give the right numbers
            candidate.failed, candidate.kept = True, {}
            _warn(str(error).partition("\n")[0].rstrip("."))
        return by_graphs()

    def _is_ready(self, candidate: _Candidate) -> bool:
        if candidate.failed or self._calls[candidate] <= EAGER_CALLS:
            return False
        if any(0 in form.shape for form in candidate.signature.forms):  # next to nothing to compute
            return False
        if candidate.fused is None:
            candidate.fused = FusedFunction(candidate.signature, candidate.floats, candidate.device)
        return self._insists or candidate.fused.code.done()

    def _passes(self, function: Any, fused: Callable[[], T], by_graphs: Callable[[], T]) -> bool:
        """The first call each way loads the kernel and captures the graph. Later ones are timed."""
        invariants = getattr(function, "invariants", lambda results: results)
        if not trial.agree_but_for_ties(invariants(fused()), invariants(by_graphs())):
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
