"""An emulated GPU, with the CPU's arithmetic. It shows mistakes, and says nothing about speed.

Its tensors claim to be on the device "meta", which every build of PyTorch accepts, and hold their
values in hidden CPU tensors. As on CUDA:

- devices must not be mixed, and fresh memory holds garbage;
- a graph replays fixed addresses and fixed scalars, and computes nothing while it is captured;
- a copy from the host or a wait for the device ends a capture with an error.

Fused kernels run on the host, from the source that a GPU gets: see `blocks.py`.
"""

import contextlib
import weakref
from collections import Counter
from functools import cache
from typing import Any, ClassVar, NamedTuple

import pytest
import torch
from torch import Tensor
from torch.utils._python_dispatch import TorchDispatchMode

from spinqsd_tn.kernels.cuda import capturing, driver, fused, fusing
from spinqsd_tn.run import options
from tests.blocks import Driver

DEVICE = torch.device("meta")
FREE = 80 * 2**30
_COMPOSITE = torch._C.DispatchKey.CompositeImplicitAutograd
_WAITING = {"nonzero", "_linalg_svd", "_linalg_eigh", "linalg_matrix_exp", "_linalg_check_errors"}
_INDEXING = {"index", "index_put", "index_put_", "_index_put_impl_"}  # these upload their indices
_ROUNDED = {"bmm", "mm", "baddbmm", "baddbmm_", "addmm", "geqrf"}
_LISTS, _PLAIN = (list, tuple), {int, float, bool, type(None)}


class OnDevice(Tensor):
    __torch_function__ = torch._C._disabled_torch_function_impl

    @staticmethod
    def __new__(cls, values):
        self = Tensor._make_wrapper_subclass(
            cls, values.shape, values.stride(), values.storage_offset(), None, values.dtype,
            device=DEVICE,
        )  # fmt: skip
        if values.is_conj() or values.is_neg():
            torch._C._set_conj(self, values.is_conj())
            torch._C._set_neg(self, values.is_neg())
        self.hidden = values
        return self

    def numpy(self, *, force=False):
        if not force:
            raise TypeError("A tensor on the device has no NumPy view.")
        return self.cpu().numpy(force=True)

    def data_ptr(self):
        assert self.hidden.is_contiguous()
        Emulator.lent[self.hidden.data_ptr()] = self.hidden.nbytes
        return self.hidden.data_ptr()

    def __repr__(self):
        return f"OnDevice({tuple(self.shape)})"

    @classmethod
    def __torch_dispatch__(cls, function, types, args=(), kwargs=None):
        raise RuntimeError(f"{function} was called outside the emulator.")


def _each(function, tree):
    if isinstance(tree, _LISTS):
        return [x if type(x) in _PLAIN else _each(function, x) for x in tree]
    if type(tree) is dict:
        return {key: _each(function, x) for key, x in tree.items()}
    return function(tree) if isinstance(tree, Tensor) else tree


def _tensors(tree):
    if isinstance(tree, Tensor):
        return [tree]
    found = []
    for x in tree.values() if type(tree) is dict else tree if isinstance(tree, _LISTS) else ():
        if type(x) not in _PLAIN:
            found += _tensors(x)
    return found


@cache
def _facts(function):
    """Its name, and whether it is made of others, launches a kernel, and writes into a tensor."""
    name = function.overloadpacket.__name__
    launches = not (function.is_view or "empty" in name or name == "_unsafe_view")
    composite = function.has_kernel_for_dispatch_key(_COMPOSITE)
    return name, composite, launches, function._schema.is_mutable


def _garbage(tensor):
    if tensor.is_complex() or tensor.is_floating_point():
        tensor.fill_(torch.nan)
    elif tensor.dtype == torch.uint8:
        tensor.fill_(255)


def _with_conjugates(function, args, kwargs):
    """Within a dispatch mode, PyTorch would ignore that a view is conjugated or negated."""
    keys, guard = torch._C.DispatchKey, torch._C._SetExcludeDispatchKeyGuard
    with guard(keys.Conjugate, False), guard(keys.Negative, False):
        return function(*args, **kwargs)


def _loops_over_the_batch(name, tensors):
    """By the rules in PyTorch's CUDA source. A batch below 16 is taken to be no matter."""
    if name not in ("geqrf", "_linalg_svd", "linalg_qr") or tensors[0].shape[:-2].numel() < 16:
        return False
    return max(tensors[0].shape[-2:]) > {"geqrf": 256, "_linalg_svd": 32, "linalg_qr": 0}[name]


class Emulator(TorchDispatchMode):
    """`counts` has the "launches" by the host, the "kernels" that ran, "uploads", "waits", "loops"
    over a batch, "captures", "replays" and "fused" kernels. With `round_off`, products get that
    relative noise.
    """

    lent: ClassVar[dict[int, int]] = {}  # the sizes of the tensors whose addresses were asked for

    def __init__(self, round_off=0.0):
        super().__init__()
        self.counts, self.round_off, self.graph = Counter(), round_off, None
        self.bytes = self.peak = 0
        self._held = set()

    @classmethod
    def _should_skip_dynamo(cls):  # which would take seconds to import
        return False

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        kwargs, (name, composite, launches, writes) = kwargs or {}, _facts(function)
        tensors = _tensors((args, kwargs))
        own = [x for x in tensors if type(x) is OnDevice]
        asked = kwargs.get("device") or next((x for x in args if type(x) is torch.device), None)
        if not own and asked != DEVICE:
            return _with_conjugates(function, args, kwargs)
        if composite:
            with self:
                return function._op_dk(_COMPOSITE, *args, **kwargs)
        target = args[0].device if name == "copy_" else asked or DEVICE
        self._check(name, tensors, len(own) < len(tensors), target)
        hidden = _each(lambda x: getattr(x, "hidden", x), (args, kwargs))
        if asked is not None:
            hidden[1]["device"] = torch.device("cpu")
        found = self.compute(function, *hidden)
        if self.graph is not None:
            self.graph.record(function, *hidden, found, launches)
        else:
            self.counts["launches"] += launches
            self.counts["kernels"] += launches
        if writes:
            return kwargs.get("out", args[0])
        return _each(self._placed, found) if target == DEVICE else found

    def compute(self, function, args, kwargs):
        found = _with_conjugates(function, args, kwargs)
        name = function.overloadpacket.__name__
        if "empty" in name:
            _garbage(found)
        if self.round_off and name in _ROUNDED:
            first = _tensors(found)[0]
            noise = torch.randn(
                first.shape, generator=torch.Generator().manual_seed(0), dtype=first.dtype
            )
            first += first * noise * self.round_off
        return found

    def _check(self, name, tensors, mixed, target):
        event = None
        if target != DEVICE or name in _WAITING or name == "_local_scalar_dense":
            event = "waits"
        elif mixed and (name in ("_to_copy", "copy_") or name in _INDEXING):
            event = "uploads"
        elif mixed and any(x.ndim for x in tensors if type(x) is not OnDevice):
            raise RuntimeError(f"{name} got tensors on two devices.")
        if event and self.graph is not None:
            self.graph.invalid = True
            raise RuntimeError(f"operation not permitted when stream is capturing: {name}")
        if event:
            self.counts[event] += 1
        self.counts["loops"] += _loops_over_the_batch(name, tensors)

    def _placed(self, tensor):
        storage = tensor.untyped_storage()
        if (key := storage._cdata) not in self._held:
            self._held.add(key)
            self.bytes += storage.nbytes()
            self.peak = max(self.peak, self.bytes)
            weakref.finalize(storage, self._free, key, storage.nbytes())
        return OnDevice(tensor)

    def _free(self, key, size):
        self._held.remove(key)
        self.bytes -= size


class _Place(NamedTuple):
    where: Any  # an operation's number and that of its result, or a weak reference to a storage
    layout: tuple
    dtype: torch.dtype
    conjugated: bool
    negated: bool


class Graph:
    """`torch.cuda.CUDAGraph`. It holds places in memory, and keeps no tensor alive."""

    invalid, _kernels = False, 0

    def __init__(self, emulator):
        self.emulator, self.operations, self._made = emulator, [], weakref.WeakKeyDictionary()

    def capture_begin(self, pool=None, capture_error_mode="global"):
        self.emulator.graph = self
        self.emulator.counts["captures"] += 1

    def capture_end(self):
        self.emulator.graph = None
        if self.invalid:
            raise RuntimeError("operation failed due to a previous error during capture")

    def record(self, function, args, kwargs, found, launches):
        if function.is_view or function.overloadpacket.__name__ == "_unsafe_view":
            return
        arguments = _each(self._place, (args, kwargs))
        if function._schema.is_mutable:
            written = kwargs.get("out", args[0])
            if written.untyped_storage() not in self._made:
                _garbage(written)
            found = []
        for k, tensor in enumerate(_tensors(found)):
            self._made[tensor.untyped_storage()] = len(self.operations), k
        self.operations.append((function, *arguments))
        self._kernels += launches

    def _place(self, tensor):
        storage = tensor.untyped_storage()
        layout = tensor.shape, tensor.stride(), tensor.storage_offset()
        where = self._made.get(storage) or weakref.ref(storage)
        return _Place(where, layout, tensor.dtype, tensor.is_conj(), tensor.is_neg())

    def replay(self):
        made, noisy = [], self.emulator.round_off

        def found(item):
            if type(item) is not _Place:
                return [found(x) for x in item] if type(item) is list else item
            where, (shape, strides, offset), dtype, conjugated, negated = item
            whole = made[where[0]][where[1]] if type(where) is tuple else None
            if whole is not None and whole.dtype == dtype and not (conjugated or negated):
                return whole.as_strided(shape, strides, offset)
            storage = where() if whole is None else whole.untyped_storage()
            assert storage is not None, "A graph reads memory that has been freed."
            tensor = torch.empty(0, dtype=dtype).set_(storage, offset, shape, strides)
            torch._C._set_conj(tensor, conjugated)
            torch._C._set_neg(tensor, negated)
            return tensor

        with torch._C._DisableTorchDispatch():
            for function, args, kwargs in self.operations:
                own = [found(x) for x in args], kwargs and {k: found(x) for k, x in kwargs.items()}
                if noisy or "empty" in _facts(function)[0]:
                    result = self.emulator.compute(function, *own)
                else:
                    result = function(*own[0], **own[1])
                made.append((result,) if type(result) is Tensor else result)
        self.emulator.counts.update(launches=1, replays=1, kernels=self._kernels)


class _Stream:
    """Everything here ends at once, so no stream or event has anything to wait for."""

    cuda_stream = 0

    def __init__(self, *_):
        pass

    def record_event(self):
        return self

    wait_stream = synchronize = __init__


def _forget_the_device():
    for kept in driver.device, fused._load, fusing._candidate, fusing._warn, fusing._say_slower:
        kept.cache_clear()
    capturing._IDLE_STREAMS.pop(DEVICE, None)


@contextlib.contextmanager
def emulated(round_off=0.0, fusing=False, **settings):
    """Within this context, `device="cuda"` is the emulated one. `settings` are its `driver`'s."""
    emulator = Emulator(round_off)
    _forget_the_device()
    with pytest.MonkeyPatch.context() as patch:
        if fusing:
            emulator.driver = Driver(emulator, **settings)
            patch.setattr(driver, "_library", lambda: emulator.driver)
            patch.setattr(fused, "compiled", emulator.driver.compiled)
        else:
            patch.setattr("spinqsd_tn.run.job.worth_fusing", lambda *_: False)
        for module in "options", "job":
            patch.setattr(
                f"spinqsd_tn.run.{module}.find_device",
                lambda name: torch.device("cpu") if name == "cpu" else DEVICE,
            )
        checked = options._device  # which also sees the names that it has given out
        patch.setattr(options, "_device", lambda x, y: checked(str(x).replace("meta", "cuda"), y))
        functions = {
            "CUDAGraph": lambda: Graph(emulator),
            "graph_pool_handle": lambda: (0, 1),
            "Stream": _Stream,
            "current_stream": _Stream,
            "stream": contextlib.nullcontext,
            "device": contextlib.nullcontext,
            "empty_cache": lambda: None,
            "memory_allocated": lambda _: emulator.bytes,
            "synchronize": lambda _: None,
            "get_device_name": lambda _: "emulated",
            "reset_peak_memory_stats": lambda _: setattr(emulator, "peak", emulator.bytes),
            "max_memory_allocated": lambda _: emulator.peak,
            "memory_reserved": lambda _: emulator.bytes,
            "mem_get_info": lambda _: (FREE - emulator.bytes, FREE),
        }
        for name, function in functions.items():
            patch.setattr(torch.cuda, name, function)
        try:
            with emulator:
                yield emulator
        finally:
            _forget_the_device()
