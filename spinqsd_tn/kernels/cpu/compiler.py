"""From a kernel's description to its address in memory, by way of a cache on disk."""

import hashlib
from collections.abc import Callable
from functools import cache
from typing import Any, NamedTuple

import llvmlite
from llvmlite import binding

from spinqsd_tn.kernels.cache import LOCK, machine_code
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
    with LOCK, Stopwatch.running():
        engine, compiler = _llvm()[1], repr((llvmlite.__version__, target()))
        compiled = machine_code(name, "CPU", compiler, lambda _: _compiled(kernel, name, itemsize))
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


def _compiled(kernel: Kernel, name: str, itemsize: int) -> bytes:
    code = Code(name, itemsize)
    kernel.write(code, *kernel.settings)
    code.builder.ret_void()
    code.module.triple = target().triple
    module = binding.parse_assembly(str(code.module))
    module.verify()
    return _llvm()[0].emit_object(module)
