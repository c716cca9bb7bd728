"""Capturing a CUDA graph, and leaving the process in order if that fails."""

import gc
import threading
import weakref
from collections import defaultdict
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import Any, TypeVar

import torch

T = TypeVar("T")
_LOCK = threading.Lock()  # PyTorch cannot empty its cache while another thread captures
_IDLE_STREAMS = defaultdict[torch.device, list[Any]](list)  # each has a workspace of cuBLAS
# PyTorch 2.11 leaves the allocator of pinned memory recording for a graph whose capture has failed,
# and Python cannot end that. It matches no later capture, but it reads the graph, which must stay.
_FAILED: list[Any] = []


class Capturing:
    """The stream and the pool of memory for graphs that run one at a time and are freed together.

    The stream then serves the next. Until then no other graphs share it: from PyTorch 2.12, freeing
    a graph frees the workspace that cuBLAS has for its stream.
    """

    def __init__(self, device: torch.device) -> None:
        idle = _IDLE_STREAMS[device]
        with _LOCK:
            self._device, self._stream = device, idle.pop() if idle else torch.cuda.Stream(device)
        weakref.finalize(self, idle.append, self._stream)
        self._pool = torch.cuda.graph_pool_handle()

    def warm_up(self, work: Callable[[], T]) -> T:
        """Do the work once, so that the libraries have set themselves up for this stream."""
        with self._on_the_stream():
            return work()

    def capture(self, work: Callable[[], None]) -> Any:
        with _LOCK, self._on_the_stream(), _no_collection():
            torch.cuda.empty_cache()  # an allocation within a capture cannot reclaim any memory
            graph = torch.cuda.CUDAGraph()
            graph.capture_begin(pool=self._pool, capture_error_mode="thread_local")
            try:
                work()
            finally:
                self._end(graph)
        return graph

    def _end(self, graph: Any) -> None:
        try:
            graph.capture_end()
        except RuntimeError:
            _FAILED.append(graph)
            # PyTorch 2.11 then leaves its allocator and its random numbers in the state of a
            # capture. The second recover once another capture ends.
            with suppress(RuntimeError, AttributeError):
                torch._C._cuda_endAllocateToPool(self._stream.device_index, self._pool)
                torch._C._cuda_releasePool(self._stream.device_index, self._pool)
            with suppress(RuntimeError):
                other = torch.cuda.CUDAGraph()
                other.capture_begin(capture_error_mode="thread_local")
                torch.zeros(1, device=self._device)
                other.capture_end()
            raise

    @contextmanager
    def _on_the_stream(self) -> Iterator[None]:
        main = torch.cuda.current_stream(self._device)
        self._stream.wait_stream(main)
        try:
            with torch.cuda.device(self._device), torch.cuda.stream(self._stream):
                yield
        finally:
            main.wait_stream(self._stream)


@contextmanager
def _no_collection() -> Iterator[None]:
    """Freeing an old graph would end a capture."""
    enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if enabled:
            gc.enable()
