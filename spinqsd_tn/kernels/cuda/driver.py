"""Loading and launching a kernel by the CUDA driver, in the context that PyTorch uses."""

import ctypes
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from ctypes import byref, c_int, c_size_t, c_void_p
from functools import cache
from typing import Any, NamedTuple

# The driver's numbers for four attributes of a device, and for one of a function, from cuda.h.
_MULTIPROCESSORS = 16
_MAJOR = 75
_MINOR = 76
_MOST_SHARED_BYTES = 97
_DYNAMIC_SHARED_BYTES = 8


@cache
def _library() -> Any:
    return ctypes.CDLL("nvcuda.dll" if sys.platform == "win32" else "libcuda.so.1")


def _call(name: str, *arguments: Any) -> None:
    if status := getattr(_library(), name)(*arguments):
        text = ctypes.c_char_p()
        _library().cuGetErrorString(status, byref(text))
        raise RuntimeError(f"{name} failed: {(text.value or b'unknown error').decode()}")


def _asked(kind: Any, name: str, *arguments: Any) -> Any:
    """Of a function whose first argument points to its answer."""
    _call(name, byref(answer := kind()), *arguments)
    return answer


class Device(NamedTuple):
    context: int
    architecture: str
    multiprocessors: int
    shared_bytes: int  # that one block may take

    @contextmanager
    def current(self) -> Iterator[None]:
        _call("cuCtxPushCurrent_v2", c_void_p(self.context))
        try:
            yield
        finally:
            _asked(c_void_p, "cuCtxPopCurrent_v2")


@cache
def device(index: int) -> Device:
    _call("cuInit", 0)
    handle = _asked(c_int, "cuDeviceGet", index)
    names = _MAJOR, _MINOR, _MULTIPROCESSORS, _MOST_SHARED_BYTES
    major, minor, *sizes = (_asked(c_int, "cuDeviceGetAttribute", x, handle).value for x in names)
    context = _asked(c_void_p, "cuDevicePrimaryCtxRetain", handle)
    return Device(context.value, f"sm_{major}{minor}", *sizes)


class LoadedKernel:
    """It stays loaded, since a launch may still be running."""

    def __init__(self, device: Device, code: bytes, name: str, threads: int, shared: int) -> None:
        self._device, self._threads, self._shared = device, threads, shared
        with device.current():
            module = _asked(c_void_p, "cuModuleLoadData", code)
            self._handle = _asked(c_void_p, "cuModuleGetFunction", module, name.encode())
            _call("cuFuncSetAttribute", self._handle, _DYNAMIC_SHARED_BYTES, shared)
            occupancy = "cuOccupancyMaxActiveBlocksPerMultiprocessor"
            each = _asked(c_int, occupancy, self._handle, threads, c_size_t(shared)).value
        self.blocks: int = max(each, 1) * device.multiprocessors  # that run at once

    def launch(self, blocks: int, stream: int, parameter: bytes) -> None:
        """Of a kernel whose one parameter is a structure with these bytes."""
        sizes = blocks, 1, 1, self._threads, 1, 1, self._shared
        pointers = (ctypes.c_char_p * 1)(parameter)
        with self._device.current():
            _call("cuLaunchKernel", self._handle, *sizes, c_void_p(stream), pointers, None)
