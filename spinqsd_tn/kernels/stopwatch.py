"""The time that this process has spent on recording and compiling."""

import contextlib
import time
from collections.abc import Iterator


class Stopwatch:
    seconds = 0.0

    @classmethod
    def working_time(cls) -> float:
        """A clock that stands still meanwhile, by which to judge the speed of a run."""
        return time.monotonic() - cls.seconds

    @classmethod
    @contextlib.contextmanager
    def running(cls) -> Iterator[None]:
        """The caller must hold `cache.LOCK`."""
        start = cls.seconds - time.monotonic()  # so that a nested use does not count twice
        try:
            yield
        finally:
            cls.seconds = start + time.monotonic()
