"""The source of fused kernels on the host: a stand-in for NVRTC and for the CUDA driver."""

import ctypes
import hashlib
import os
import re
import shutil
import struct
import subprocess
import tempfile
from functools import cache
from pathlib import Path
from typing import NamedTuple

import pytest

HOST = Path(__file__).with_suffix(".cpp")
SHARED_BYTES = {"sm_80": 163 * 1024, "sm_90": 227 * 1024}  # for one block, by NVIDIA's tables
BLOCKS = 2  # at once, so that in most tests a block takes several trajectories in turn
BARRIER = re.compile(r"__syncthreads\(\);  // (.*)")
needs_compiler = pytest.mark.skipif(not shutil.which("g++"), reason="needs g++")


@cache
def _folder():
    return tempfile.TemporaryDirectory()


def built(source, *flags):
    name = hashlib.sha256(repr((source, flags)).encode()).hexdigest()[:24]
    path = Path(_folder().name, name)
    if not path.exists():
        path.with_suffix(".cu").write_text(source, encoding="utf-8")
        command = ["g++", "-std=c++17", "-w", "-U_FORTIFY_SOURCE", f'-DKERNEL="{path}.cu"', *flags]
        done = subprocess.run([*command, HOST, "-o", path], capture_output=True, text=True)
        assert not done.returncode, done.stderr[:3000]
    return path


class Launch(NamedTuple):
    source: str
    blocks: int
    shared_bytes: int
    allocations: list[bytes]  # the call, its chosen trajectories, and its slots

    def faults(self, sanitizer, without=""):
        """The report of the "thread" or the "address" sanitizer, maybe with a barrier left out.

        Either also reports a load that is not aligned, which a GPU does not survive.
        """
        source = BARRIER.sub(r'barrier_unless_omitted("\1");', self.source)
        program = built(source, "-DREPLAY", "-pthread", f"-fsanitize={sanitizer},alignment")
        parts = (struct.pack("Q", len(x)) + x for x in self.allocations)
        done = subprocess.run(
            # Older sanitizers fail where Linux spreads addresses widely.
            ["setarch", "--addr-no-randomize", program, without],
            input=struct.pack("QQ", self.blocks, self.shared_bytes) + b"".join(parts),
            env=os.environ | {"TSAN_OPTIONS": "halt_on_error=1", "ASAN_OPTIONS": "detect_leaks=0"},
            capture_output=True,
        )
        return done.stderr.decode() or (f"status {done.returncode}" if done.returncode else "")


class Driver:
    """The functions of libcuda that are used.

    `launches` has the last of each kernel, if it is to `keep` them. With no `optimisation`, the
    flag for g++, nothing is compiled and a launch computes nothing.
    """

    def __init__(self, emulator, architecture="sm_90", optimisation="-O0", keep=False):
        self.emulator, self.architecture, self.keep = emulator, architecture, keep
        self.launches, self._contexts, self._modules, self._allowed = {}, [], [None], {}
        self._optimisation = optimisation

    def compiled(self, source, architecture):
        assert architecture == self.architecture
        return bytes(
            built(source, "-shared", "-fPIC", self._optimisation) if self._optimisation else 0
        )

    def cuInit(self, flags):
        return flags

    def cuGetErrorString(self, status, text):
        text._obj.value = f"error {status}".encode()

    def cuDeviceGet(self, device, index):
        device._obj.value = index

    def cuDeviceGetAttribute(self, value, attribute, device):
        major, minor = divmod(int(self.architecture[3:]), 10)
        known = {16: BLOCKS, 75: major, 76: minor, 97: SHARED_BYTES[self.architecture]}
        value._obj.value = known[attribute]

    def cuDevicePrimaryCtxRetain(self, context, device):
        context._obj.value = 2**40

    def cuCtxPushCurrent_v2(self, context):
        self._contexts.append(context.value)

    def cuCtxPopCurrent_v2(self, context):
        context._obj.value = self._contexts.pop()

    def cuModuleLoadData(self, module, code):
        assert self._contexts == [2**40]
        module._obj.value = len(self._modules)
        self._modules.append(Path(code.decode()))

    def cuModuleGetFunction(self, function, module, name):
        assert name == b"fused"
        function._obj.value = module.value

    def cuFuncSetAttribute(self, function, attribute, size):
        self._allowed[function.value] = size
        return attribute != 8 or size > SHARED_BYTES[self.architecture]

    def cuOccupancyMaxActiveBlocksPerMultiprocessor(self, blocks, function, threads, size):
        blocks._obj.value = 1

    def cuLaunchKernel(self, function, *arguments):
        blocks, _, _, threads, _, _, size, _, parameters, _ = arguments
        self.emulator.counts.update(launches=1, kernels=1, fused=1)
        if not self._optimisation:
            return 0
        source, library = _loaded(self._modules[function.value])
        assert self._contexts == [2**40] and size <= self._allowed[function.value]
        assert f"THREADS = {threads};" in source
        address = ctypes.cast(parameters, ctypes.POINTER(ctypes.c_void_p))[0]
        if self.keep:
            call = ctypes.string_at(address, library.call_bytes())
            slots = int(re.search(r"SLOTS = (\d+)", source)[1])
            pointers = (
                *struct.unpack_from("Q", call),
                *struct.unpack(f"{slots}Q", call[-8 * slots :]),
            )
            parts = [ctypes.string_at(x, self.emulator.lent[x]) if x else b"" for x in pointers]
            self.launches[source] = Launch(source, blocks, size, [call, *parts])
        return not library.launch(ctypes.c_void_p(address), blocks, size)


@cache
def _loaded(path):
    library = ctypes.CDLL(path)
    library.launch.restype = ctypes.c_bool
    return path.with_suffix(".cu").read_text(encoding="utf-8"), library
