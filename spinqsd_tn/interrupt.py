"""Ending a step that would outlast the timeout."""

import math
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import NamedTuple

import numpy as np

GRACE = 0.5  # seconds past the timeout in which a step may still end, so that it is not lost


class StepInterruptedError(Exception):
    """The batch is in the middle of a step. Its outputs so far hold, but not its state."""


class _Limit(NamedTuple):
    flag: np.ndarray  # one integer, which compiled code reads too
    end: float


_NO_LIMIT = _Limit(np.zeros(1, np.int64), math.inf)
_LIMIT = ContextVar("limit", default=_NO_LIMIT)


@contextmanager
def after(seconds: float) -> Iterator[None]:
    """Within this context, `check` raises once these seconds and the grace have passed."""
    seconds = max(seconds, 0) + GRACE
    if seconds > threading.TIMEOUT_MAX:
        yield
        return
    limit = _Limit(np.zeros(1, np.int64), time.monotonic() + seconds)
    timer, token = threading.Timer(seconds, limit.flag.fill, [1]), _LIMIT.set(limit)
    timer.daemon = True
    timer.start()
    try:
        yield
    finally:
        timer.cancel()
        _LIMIT.reset(token)


def check() -> None:
    if _LIMIT.get().flag[0]:
        raise StepInterruptedError


def flag() -> np.ndarray:
    return _LIMIT.get().flag


def seconds_left() -> float:
    """For work that cannot be interrupted, and so must not begin unless it can end."""
    return _LIMIT.get().end - time.monotonic()
