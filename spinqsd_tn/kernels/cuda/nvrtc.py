"""Compiling by NVRTC, which comes with PyTorch for CUDA and needs neither a toolkit nor a GPU.

It runs as a script, in a process of its own. So a program may end while it compiles, and the next
one still finds the code in the cache, which this process writes.
"""

import ctypes
import itertools
import runpy
import subprocess
import sys
from functools import cache
from pathlib import Path
from typing import NamedTuple


class Cubin(NamedTuple):
    code: bytes
    report: str  # of the assembler, with the registers and the spills


def compiled(source: str, architecture: str, library: str, file: Path | None = None) -> Cubin:
    """For an architecture such as "sm_90". RuntimeError if that fails."""
    command = [sys.executable, "-I", "-S", __file__, library, architecture, str(file or "")]
    done = subprocess.run(command, input=source.encode(), capture_output=True, check=False)
    report = done.stderr.decode(errors="replace").strip()
    if done.returncode:
        reason = next((x for x in report.splitlines() if "error" in x.lower()), report[-200:])
        raise RuntimeError(f"NVRTC failed: {reason}")
    return Cubin(done.stdout, report)


@cache
def library(cuda: str | None) -> str:
    """For PyTorch's version of CUDA, or any. That of a wheel, or else the system's by its name."""
    major = cuda.partition(".")[0] if cuda else "[0-9][0-9]"
    name = f"nvrtc64_{major}0_0.dll" if sys.platform == "win32" else f"libnvrtc.so.{major}"
    for folder, package in itertools.product(sys.path, ("nvidia/*", "torch")):
        for path in Path(folder).glob(f"{package}/lib/{name}"):
            return str(path)
    return name if cuda else "libnvrtc.so"


def _main(path: str, architecture: str, file: str) -> int:
    source = sys.stdin.buffer.read()
    for builtins in Path(path).parent.glob("libnvrtc-builtins.so.*"):  # 13.0 does not look there
        ctypes.CDLL(str(builtins))
    nvrtc, program = ctypes.CDLL(path), ctypes.c_void_p()

    def fetched(part: str) -> bytes:
        size = ctypes.c_size_t()
        getattr(nvrtc, f"nvrtcGet{part}Size")(program, ctypes.byref(size))
        content = ctypes.create_string_buffer(size.value)
        getattr(nvrtc, f"nvrtcGet{part}")(program, content)
        return content.raw

    nvrtc.nvrtcCreateProgram(ctypes.byref(program), source, b"fused.cu", 0, None, None)
    options = [f"--gpu-architecture={architecture}", "--std=c++17", "--ptxas-options=-v", "-w"]
    options.append("--device-as-default-execution-space")  # for generic lambdas, in 13.0
    array = (ctypes.c_char_p * len(options))(*map(str.encode, options))
    status = nvrtc.nvrtcCompileProgram(program, len(options), array)
    code = b"" if status else fetched("CUBIN")
    if code and file:  # before the pipes, which break if the program has ended
        disk_cache = runpy.run_path(str(Path(__file__).parents[1] / "disk_cache.py"))
        disk_cache["write"](Path(file), code)
    sys.stderr.buffer.write(fetched("ProgramLog").rstrip(b"\0"))
    sys.stdout.buffer.write(code)
    return status


if __name__ == "__main__":
    sys.exit(_main(*sys.argv[1:]))
