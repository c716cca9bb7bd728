"""The instruction set that kernels are compiled for."""

import os
from functools import cache
from typing import NamedTuple

from llvmlite import binding


class Target(NamedTuple):
    triple: str
    cpu: str
    features: str
    vector_bytes: int
    registers: int  # for vectors

    @property
    def is_x86(self) -> bool:
        return self.triple.startswith("x86_64")


@cache
def target() -> Target:
    """This CPU, or the older instruction set that SPINQSD_CPU names."""
    triple, wanted = binding.get_process_triple(), os.environ.get("SPINQSD_CPU") or "native"
    try:
        features = binding.get_host_cpu_features()
    except RuntimeError:  # LLVM cannot ask on some systems
        features = binding.FeatureMap()
    x86, avx2 = triple.startswith("x86_64"), features.get("avx2") and features.get("fma")
    known = {"generic": Target(triple, "x86-64" if x86 else "generic", "", 16, 16 if x86 else 32)}
    if avx2:
        known["avx2"] = Target(triple, "x86-64", "+avx2,+fma", 32, 16)
    # A family of CPUs shares its kernels, so that the nodes of a cluster share one cache.
    known["native"] = known["avx2" if avx2 else "generic"]
    if all(features.get(f"avx512{part}") for part in ("f", "bw", "cd", "dq", "vl")):
        known["native"] = Target(triple, "x86-64-v4", "-prefer-256-bit", 64, 32)
    if wanted not in known:
        names = ", ".join(sorted(known))
        raise ValueError(f"SPINQSD_CPU={wanted!r}, but this CPU runs only these: {names}.")
    return known[wanted]
