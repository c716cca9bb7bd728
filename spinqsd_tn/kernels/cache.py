"""Keeping recorded and lowered programs in memory, so that each is made once."""

import os
import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable
from typing import Any

from spinqsd_tn.kernels.stopwatch import Stopwatch

LOCK = threading.RLock()  # LLVM is not safe on threads, and a routine is recorded only once
if hasattr(os, "register_at_fork"):  # or a child could inherit a lock that nobody releases
    os.register_at_fork(
        before=LOCK.acquire, after_in_parent=LOCK.release, after_in_child=LOCK.release
    )
# A search or a sweep meets ever new shapes, so each cache is bounded.
_KEPT_BYTES = 2**27  # of index tables
_KEPT_ENTRIES = 4096  # for small programs, whose Python objects outweigh their tables


class Recent:
    """The programs that were used last. `lru_cache` would not count their `nbytes`."""

    def __init__(self) -> None:
        self._entries, self._nbytes = OrderedDict[Hashable, Any](), 0

    def get(self, key: Hashable, make: Callable[[], Any]) -> Any:
        with LOCK:
            if (program := self._entries.get(key)) is not None:
                self._entries.move_to_end(key)
                return program
            with Stopwatch.running():
                program = make()
            while self._nbytes > _KEPT_BYTES or len(self._entries) >= _KEPT_ENTRIES:
                self._nbytes -= self._entries.popitem(last=False)[1].nbytes
            self._entries[key] = program
            self._nbytes += program.nbytes
            return program
