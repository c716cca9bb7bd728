"""Machine code in files, so that a kernel is compiled once on a machine.

NVRTC's process runs this file without the package, so it imports the standard library alone.
"""

import contextlib
import hashlib
import logging
import os
import secrets
from collections.abc import Callable
from functools import cache
from pathlib import Path


def machine_code(
    name: str, processor: str, compiler: str, compile_to: Callable[[Path | None], bytes]
) -> bytes:
    """From its file, or else from `compile_to(file)`, which should `write` it there.

    `compiler` describes the compiler and its target. The file is None if there is no cache.
    """
    folder = _folder(compiler)
    if folder:
        with contextlib.suppress(OSError):
            content = (folder / name).read_bytes()
            checksum, code = content[:32], content[32:]
            if checksum == _checksum(name, code):
                return code
    _announce(processor, folder)
    return compile_to(folder / name if folder else None)


def write(path: Path | None, code: bytes) -> None:
    """Whole or not at all, since other processes may be reading."""
    if path is None or _upgraded():
        return
    partial = path.with_suffix(f".{secrets.token_hex(4)}")
    with contextlib.suppress(OSError):
        path.parent.mkdir(parents=True, exist_ok=True)
        try:
            partial.write_bytes(_checksum(path.name, code) + code)
            partial.replace(path)
        finally:
            partial.unlink(missing_ok=True)


def _checksum(name: str, code: bytes) -> bytes:
    return hashlib.sha256(name.encode() + code).digest()


def _source_version() -> str | None:
    """Of the files that write the CPU's kernels. A CUDA kernel is named by its own source."""
    here = Path(__file__).parent
    try:
        sources = [x.read_bytes() for x in sorted([*here.glob("*.py"), *here.glob("cpu/*.py")])]
    except OSError:
        return None
    return hashlib.sha256(b"".join(sources)).hexdigest() if sources else None


_VERSION_AT_IMPORT = _source_version()


def _upgraded() -> bool:
    """Modules are loaded on first use, so after an upgrade a process may mix two versions."""
    return _source_version() != _VERSION_AT_IMPORT


@cache
def _folder(compiler: str) -> Path | None:
    """One for each compiler and each version of the source."""
    if _VERSION_AT_IMPORT is None or _upgraded():
        return None
    version = hashlib.sha256(repr((compiler, _VERSION_AT_IMPORT)).encode())
    try:
        usual = os.environ.get("XDG_CACHE_HOME") or os.environ.get("LOCALAPPDATA")
        root = os.environ.get("SPINQSD_CACHE") or Path(usual or Path.home() / ".cache", "spinqsd")
    except RuntimeError:  # no home
        return None
    return Path(root, version.hexdigest()[:16])


@cache
def _announce(processor: str, folder: Path | None) -> None:
    kept = "They cannot be cached: set SPINQSD_CACHE to a writable folder."
    if folder:
        with contextlib.suppress(OSError):
            folder.mkdir(parents=True, exist_ok=True)
        if os.access(folder, os.W_OK):
            kept = f"They are cached in {folder.parent}."
    logging.getLogger("spinqsd_tn").warning(
        "spinqsd_tn: compiling kernels for this %s, which takes some seconds. %s", processor, kept
    )
