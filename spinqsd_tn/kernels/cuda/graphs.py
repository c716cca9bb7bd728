"""Calling the functions of a step on a GPU, as CUDA graphs.

A step is thousands of small kernels, and launching one from Python takes longer than running it.
A graph launches them all at once, but on fixed addresses and with fixed scalars. So the arguments
are copied into static buffers, floats among them, and the results are copied out.
"""

import math
import warnings
from collections import Counter
from collections.abc import Callable, Hashable, Iterable
from typing import Any, TypeVar

import torch
from torch import Tensor

from spinqsd_tn.kernels.backend import Backend
from spinqsd_tn.kernels.cuda import trial
from spinqsd_tn.kernels.cuda.capturing import Capturing
from spinqsd_tn.kernels.marks import CONSTANTS
from spinqsd_tn.kernels.runner import Runner
from spinqsd_tn.kernels.trees import flatten, leaves_of, unflatten

T = TypeVar("T")
Buffers = dict[torch.dtype, Tensor]  # flat ones

COPIES = 6  # of a call's arguments that it holds at once: the buffers, the pool, and the check
EAGER_CALLS = 2  # before a capture, which would not pay for shapes that last a step or two
_MOST_GRAPHS = 64  # of a batch. A step needs a few, so only shapes that keep changing reach this
_LARGEST = 2**32  # bytes of arguments, whose kernels are then so long that launches cost nothing
NOT_REPLAYED = "A step could not be replayed as a CUDA graph"


class GraphRunner(Runner):
    """Without `backend.graphs`, or once a capture has failed, it launches kernel by kernel."""

    def __init__(self, backend: Backend) -> None:
        self.replays, self._backend = backend.graphs, backend
        self._graphs: dict[Hashable, _CapturedCall] = {}
        self._capturing: Capturing | None = None
        self._calls = Counter[Hashable]()
        self._constants: dict[Hashable, Tensor] = {}
        # Graphs run one at a time and keep nothing, so they share their buffers and their pool.
        self._buffers: tuple[Buffers, Buffers] = {}, {}

    def call(self, function: Callable[..., T], *arguments: Any) -> T:
        token = CONSTANTS.set(self._constants)
        try:
            return self._call(function, arguments) if self.replays else function(*arguments)
        finally:
            CONSTANTS.reset(token)

    def _call(self, function: Callable[..., T], arguments: tuple[Any, ...]) -> T:
        leaves: list[Any] = []
        nesting = flatten(arguments, leaves, (Tensor, float, complex))
        kinds = [(x.shape, x.dtype) if isinstance(x, Tensor) else type(x) for x in leaves]
        key: Any = function, nesting, tuple(kinds)
        if graph := self._graphs.get(key):
            return graph(leaves)
        self._calls[key] += 1
        if self._calls[key] != EAGER_CALLS + 1 or not self._has_room(leaves):
            return function(*arguments)
        try:
            self._capturing = self._capturing or Capturing(self._backend.device)
            graph = _CapturedCall(leaves, self._backend, self._buffers)
            expected = graph.capture(
                lambda static: function(*unflatten(nesting, iter(static))), self._capturing
            )
            results = graph(leaves)
            if not trial.agree(results, expected):  # only the order of atomic additions may differ
                raise RuntimeError("its first replay gave other numbers")
        except RuntimeError as error:
            self.replays, self._graphs, self._buffers = False, {}, ({}, {})
            reason = str(error.__context__ or error).partition("\n")[0].rstrip(".")
            warnings.warn(
                f"{NOT_REPLAYED}: {reason}. It runs kernel by kernel, which is slower. "
                "SPINQSD_KERNELS=torch turns graphs off.",
                RuntimeWarning,
                stacklevel=2,
            )
        else:
            self._graphs[key] = graph
            return results
        return function(*arguments)

    def _has_room(self, leaves: list[Any]) -> bool:
        size = sum(x.numel() * x.element_size() for x in leaves if isinstance(x, Tensor))
        limit = min(self._backend.free_bytes() / COPIES, _LARGEST)
        return len(self._graphs) < _MOST_GRAPHS and size < limit


class _StaticTensors:
    """Tensors of fixed shapes, side by side in one static buffer for each dtype."""

    def __init__(self, like: list[Tensor], shared: Buffers) -> None:
        """It takes the start of each `shared` buffer, or replaces one that is too short."""
        self._shapes, self._members = [x.shape for x in like], dict[torch.dtype, list[int]]()
        for k, tensor in enumerate(like):
            self._members.setdefault(tensor.dtype, []).append(k)
        self._sizes = {key: [like[k].numel() for k in ks] for key, ks in self._members.items()}
        self.buffers: Buffers = {}
        for dtype, sizes in self._sizes.items():
            if dtype not in shared or len(shared[dtype]) < sum(sizes):
                shared[dtype] = torch.empty(sum(sizes), dtype=dtype, device=like[0].device)
            self.buffers[dtype] = shared[dtype][: sum(sizes)]

    def write(self, tensors: list[Tensor]) -> None:
        for dtype, members in self._members.items():
            torch.cat([tensors[k].reshape(-1) for k in members], out=self.buffers[dtype])

    def read(self, copy: bool) -> list[Tensor]:
        tensors = dict[int, Tensor]()
        for dtype, buffer in self.buffers.items():
            parts = (buffer.clone() if copy else buffer).split(self._sizes[dtype])
            tensors.update(zip(self._members[dtype], parts, strict=True))
        return [tensors[k].view(shape) for k, shape in enumerate(self._shapes)]


class _CapturedCall:
    """One function, for one layout of its arguments."""

    def __init__(
        self, leaves: list[Any], backend: Backend, shared: tuple[Buffers, Buffers]
    ) -> None:
        self._inputs, self._output_buffers = _StaticTensors(_tensors(leaves), shared[0]), shared[1]
        # Each float becomes a tensor, which is filled only when its value changes.
        self._values = {k: math.nan for k, x in enumerate(leaves) if not isinstance(x, Tensor)}
        self._numbers = {}
        for k in self._values:
            dtype = backend.dtype if isinstance(leaves[k], complex) else backend.dtype.to_real()
            self._numbers[k] = torch.empty((), dtype=dtype, device=backend.device)
        self._load(leaves)
        tensors = iter(self._inputs.read(copy=False))
        numbers = self._numbers
        self._static = [numbers[k] if k in numbers else next(tensors) for k in range(len(leaves))]

    def capture(self, work: Callable[[list[Tensor]], Any], capturing: Capturing) -> Any:
        """Returns what `work` gives when it is run kernel by kernel, on the same buffers."""
        self._capturing = capturing  # whose stream is this graph's for as long as it lives
        expected, results = capturing.warm_up(lambda: work(self._static)), list[Tensor]()
        self._nesting = flatten(expected, results, (Tensor,))
        self._outputs = _StaticTensors(results, self._output_buffers)
        self._graph = capturing.capture(lambda: self._outputs.write(leaves_of(work(self._static))))
        return expected

    def __call__(self, leaves: list[Any]) -> Any:
        self._load(leaves)
        self._graph.replay()
        return unflatten(self._nesting, iter(self._outputs.read(copy=True)))

    def _load(self, leaves: list[Any]) -> None:
        self._inputs.write(_tensors(leaves))
        for k, number in self._numbers.items():
            if leaves[k] != self._values[k]:  # as the argument of a kernel, which is no upload
                self._values[k] = leaves[k]
                number.fill_(leaves[k])


def _tensors(leaves: Iterable[Any]) -> list[Tensor]:
    return [x for x in leaves if isinstance(x, Tensor)]
