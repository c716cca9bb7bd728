"""From a kernel's description to its address in memory, by way of a cache on disk."""

import contextlib
import hashlib
import logging
import os
import secrets
import threading
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

import llvmlite
from llvmlite import binding

from spinqsd_tn.kernels import sources
from spinqsd_tn.kernels.code import Code
from spinqsd_tn.kernels.stopwatch import Stopwatch
from spinqsd_tn.kernels.target import target

LOCK = threading.RLock()  # LLVM is not safe on threads, and a routine is recorded only once
if hasattr(os, "register_at_fork"):
    os.register_at_fork(
        before=LOCK.acquire, after_in_parent=LOCK.release, after_in_child=LOCK.release
    )


class Kernel(NamedTuple):
    """The code that `write(code, *settings)` emits. No setting is a size, so few kernels serve."""

    write: Callable[..., None]
    settings: tuple[Any, ...] = ()


@cache
def address_of(kernel: Kernel, itemsize: int) -> int:
    description = repr((kernel.write.__name__, kernel.settings, itemsize))
    name = f"{kernel.write.__name__}_{hashlib.sha256(description.encode()).hexdigest()[:24]}"
    with LOCK, Stopwatch.running():
        machine, engine = _llvm()
        compiled = _read(name)
        if compiled is None:
            _announce()
            code = Code(name, itemsize)
            kernel.write(code, *kernel.settings)
            code.builder.ret_void()
            code.module.triple = target().triple
            module = binding.parse_assembly(str(code.module))
            module.verify()
            compiled = machine.emit_object(module)
            _write(name, compiled)
        engine.add_object_file(binding.ObjectFileRef.from_data(compiled))
        engine.finalize_object()
        return engine.get_function_address(name)


@cache
def _llvm() -> tuple[Any, Any]:
    binding.initialize_native_target()
    binding.initialize_native_asmprinter()
    triple, cpu, features, _, _ = target()

    def machine() -> Any:
        found = binding.Target.from_triple(triple)
        return found.create_target_machine(cpu, features, 3, codemodel="jitdefault", jit=True)

    return machine(), binding.create_mcjit_compiler(binding.parse_assembly(""), machine())


@cache
def _folder() -> Path | None:
    """A folder for each version of the kernels' source, of LLVM and of the instruction set."""
    if sources.AT_IMPORT is None or _upgraded():
        return None
    version = hashlib.sha256(repr((llvmlite.__version__, target(), sources.AT_IMPORT)).encode())
    try:
        usual = os.environ.get("XDG_CACHE_HOME") or os.environ.get("LOCALAPPDATA")
        root = os.environ.get("SPINQSD_CACHE") or Path(usual or Path.home() / ".cache", "spinqsd")
    except RuntimeError:  # no home
        return None
    return Path(root, version.hexdigest()[:16])


def _upgraded() -> bool:
    """Modules are read on first use, so this process may then hold parts of two versions."""
    return sources.on_disk() != sources.AT_IMPORT


def _checksum(name: str, compiled: bytes) -> bytes:
    return hashlib.sha256(name.encode() + compiled).digest()


def _read(name: str) -> bytes | None:
    """A cached kernel, unless it is absent or damaged."""
    if folder := _folder():
        with contextlib.suppress(OSError):
            stored = (folder / name).read_bytes()
            if _checksum(name, stored[32:]) == stored[:32]:
                return stored[32:]
    return None


def _write(name: str, compiled: bytes) -> None:
    if (folder := _folder()) and not _upgraded():
        partial = folder / f"{name}.{secrets.token_hex(4)}"
        with contextlib.suppress(OSError):
            folder.mkdir(parents=True, exist_ok=True)
            try:
                partial.write_bytes(_checksum(name, compiled) + compiled)
                partial.replace(folder / name)
            finally:
                partial.unlink(missing_ok=True)


@cache
def _announce() -> None:
    folder, kept = _folder(), "They cannot be cached: set SPINQSD_CACHE to a writable folder."
    if folder:
        with contextlib.suppress(OSError):
            folder.mkdir(parents=True, exist_ok=True)
        if os.access(folder, os.W_OK):
            kept = f"They are cached in {folder.parent}."
    logging.getLogger("spinqsd_tn").warning(
        "spinqsd_tn: compiling kernels for this CPU, which takes a few seconds. %s", kept
    )
