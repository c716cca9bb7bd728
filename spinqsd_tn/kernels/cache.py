"""What is kept so that it is made once: programs in memory, and machine code on disk."""

import contextlib
import hashlib
import logging
import os
import threading
from collections import OrderedDict
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any, Generic, Protocol, TypeVar

from spinqsd_tn.kernels import sources, stored
from spinqsd_tn.kernels.stopwatch import Stopwatch

LOCK = threading.RLock()  # LLVM is not safe on threads, and a routine is recorded only once
if hasattr(os, "register_at_fork"):
    os.register_at_fork(
        before=LOCK.acquire, after_in_parent=LOCK.release, after_in_child=LOCK.release
    )
_KEPT_BYTES, _KEPT_ENTRIES = 2**27, 4096  # of each kind


class _Sized(Protocol):
    @property
    def nbytes(self) -> int: ...


T = TypeVar("T", bound=_Sized)


class Recent(Generic[T]):
    """A cache that is limited in bytes, since a program grows with its tensors."""

    def __init__(self) -> None:
        self._entries, self._nbytes = OrderedDict[Any, tuple[T, int]](), 0

    def get(self, key: tuple[Any, ...], make: Callable[..., T]) -> T:
        """`make(*key)`."""
        with LOCK:
            if (found := self._entries.get(key)) is None:
                with Stopwatch.running():
                    made = make(*key)
                while self._nbytes > _KEPT_BYTES or len(self._entries) >= _KEPT_ENTRIES:
                    self._nbytes -= self._entries.popitem(last=False)[1][1]
                found = self._entries[key] = made, made.nbytes
                self._nbytes += found[1]
            self._entries.move_to_end(key)
        return found[0]


def machine_code(
    name: str, processor: str, compiler: str, make: Callable[[Path | None], bytes]
) -> bytes:
    """From the disk, or else by `make`, which is told the folder. `compiler` has its target too."""
    folder = _folder(compiler)
    if folder and (code := stored.read(folder / name)) is not None:
        return code
    _announce(processor, folder)
    code = make(folder)
    if folder and not _upgraded():
        stored.write(folder / name, code)
    return code


@cache
def _folder(compiler: str) -> Path | None:
    """One for each compiler and each version of the kernels' source."""
    if sources.AT_IMPORT is None or _upgraded():
        return None
    version = hashlib.sha256(repr((compiler, sources.AT_IMPORT)).encode())
    try:
        usual = os.environ.get("XDG_CACHE_HOME") or os.environ.get("LOCALAPPDATA")
        root = os.environ.get("SPINQSD_CACHE") or Path(usual or Path.home() / ".cache", "spinqsd")
    except RuntimeError:  # no home
        return None
    return Path(root, version.hexdigest()[:16])


def _upgraded() -> bool:
    """Modules are read on first use, so this process may then hold parts of two versions."""
    return sources.on_disk() != sources.AT_IMPORT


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
