"""From a kernel's description to its address in memory, by way of a cache on disk."""

import hashlib
from collections.abc import Callable
from functools import cache, partial
from pathlib import Path
from typing import Any, NamedTuple

import llvmlite
from llvmlite import binding

from spinqsd_tn.kernels import disk_cache
from spinqsd_tn.kernels.cache import LOCK
from spinqsd_tn.kernels.cpu.code import Code
from spinqsd_tn.kernels.cpu.target import target
from spinqsd_tn.kernels.stopwatch import Stopwatch


class Kernel(NamedTuple):
    """The code that `write(code, *settings)` emits. No setting is a size, so few kernels serve."""

    write: Callable[..., None]
    settings: tuple[Any, ...] = ()


@cache
def address_of(kernel: Kernel, itemsize: int) -> int:
    description = repr((kernel.write.__name__, kernel.settings, itemsize))
    name = f"{kernel.write.__name__}_{hashlib.sha256(description.encode()).hexdigest()[:24]}"
    compile_to = partial(_compiled, kernel, name, itemsize)
    with LOCK, Stopwatch.running():
        engine, compiler = _llvm()[1], repr((llvmlite.__version__, target()))
        compiled = disk_cache.machine_code(name, "CPU", compiler, compile_to)
        engine.add_object_file(binding.ObjectFileRef.from_data(compiled))
        engine.finalize_object()
        return engine.get_function_address(name)


@cache
def _llvm() -> tuple[Any, Any]:
    """What compiles, and what loads. The loader takes ownership of a machine of its own."""
    binding.initialize_native_target()
    binding.initialize_native_asmprinter()
    triple, cpu, features, _, _ = target()

    def machine() -> Any:
        architecture = binding.Target.from_triple(triple)
        return architecture.create_target_machine(
            cpu, features, 3, codemodel="jitdefault", jit=True
        )

    return machine(), binding.create_mcjit_compiler(binding.parse_assembly(""), machine())


def _compiled(kernel: Kernel, name: str, itemsize: int, path: Path | None) -> bytes:
    code = Code(name, itemsize)
    kernel.write(code, *kernel.settings)
    code.builder.ret_void()
    code.module.triple = target().triple
    module = binding.parse_assembly(str(code.module))
    module.verify()
    compiled = _llvm()[0].emit_object(module)
    disk_cache.write(path, compiled)
    return compiled
