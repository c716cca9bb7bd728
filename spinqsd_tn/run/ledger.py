"""What a run has finished and what is in flight, with its checkpoint and its progress bar."""

import signal
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from spinqsd_tn.results import files
from spinqsd_tn.results.result import Result
from spinqsd_tn.results.spans import Spans
from spinqsd_tn.results.tally import Tally
from spinqsd_tn.run.batch import Batch
from spinqsd_tn.run.options import Options

SAVE_EVERY = 2.0  # seconds at least, and so rarely that saving takes a small share of the time
_SAVING_SHARE = 0.03
WORTH_SAVING = 0.5  # seconds of work, for a thrifty run
# The speed of a batch is judged after its first steps, which may compile, and over this share of
# its time. It is given up if it needs this many times what is left.
_WARM_STEPS, _TIMED_SHARE, _TOO_SLOW = 3, 0.05, 1.1
_WARM_STEPS_ON_A_GPU = 16  # until the bonds are full, and the graphs of both directions made

Snapshot = dict[str, np.ndarray]


class Ledger:
    """Batches on several threads may report to one ledger."""

    def __init__(
        self, start: files.Contents, options: Options, bar: Any, result: Callable[[Tally], Result]
    ) -> None:
        self.tally, self._result = start.tally, result
        self.path, self.deadline, self.bar = options.checkpoint, options.deadline, bar
        self.stopped, self._gives_up = False, options.gives_up
        self.slowness: float | None = None  # the seconds a run, of a batch that was given up
        self._warm: dict[int, float] = {}  # when each batch had taken its first steps
        self.unfinished: Tally | None = None  # of the first batch that was cut short
        self.flights: dict[int, Snapshot] = {}  # by the batch's first number
        for key, array in (start.in_flight or {}).items():
            first, name = key.split(":")
            self.flights.setdefault(int(first), {})[name] = array
        self._lock, self._interval = threading.RLock(), SAVE_EVERY
        self._saved, self._noted = time.monotonic(), dict[int, float]()

    @property
    def over(self) -> bool:
        return self.stopped or self.left() < 0

    def left(self) -> float:
        return self.deadline - time.time()

    def resumable(self, wanted: Spans) -> list[Snapshot]:
        """The batches in flight that are still wanted. The others are dropped."""
        flights = self.flights.items()
        self.flights = {k: x for k, x in flights if not Spans.of(x["numbers"]) - wanted}
        return list(self.flights.values())

    def should_stop(self, batch: Batch) -> bool:
        warm = _WARM_STEPS if batch.backend.on_cpu else _WARM_STEPS_ON_A_GPU
        if self._gives_up and batch.done >= warm:
            self._give_up_if_late(batch, warm)
        over = self.over
        if self.path is not None:
            first, now = int(batch.numbers[0]), time.monotonic()
            if over or now - self._noted.setdefault(first, now) > self._interval:
                snapshot = batch.snapshot()
                with self._lock:
                    self.flights[first] = snapshot
                    self._save_if_due()
                    self._noted[first] = time.monotonic()
        if not over:
            self.advance(len(batch.numbers) / len(batch.job.grid))
        return over

    def _give_up_if_late(self, batch: Batch, warm: int) -> None:
        now, steps = time.monotonic(), len(batch.job.grid)
        spent = now - self._warm.setdefault(int(batch.numbers[0]), now)
        each = spent / max(batch.done - warm, 1)
        if (
            spent > _TIMED_SHARE * self.left() > 0
            and each * (steps - batch.done) > _TOO_SLOW * self.left()
        ):
            self.stopped, self.slowness = True, each * steps / len(batch.numbers)

    def advance(self, runs: float) -> None:
        if self.bar is not None:
            with self._lock:
                self.bar.update(min(runs, self.bar.total - self.bar.n))

    def add(self, tally: Tally, finished: bool) -> None:
        with self._lock:
            if not finished:
                self.unfinished = self.unfinished or tally
                return
            self.tally += tally
            flights = self.flights.items()
            self.flights = {k: x for k, x in flights if not Spans.of(x["numbers"]) & tally.numbers}
            self._save_if_due()

    def save(self) -> None:
        if self.path is None:
            return
        with self._lock:
            began, flights = time.monotonic(), self.flights.items()
            flat = {f"{first}:{name}": x for first, arrays in flights for name, x in arrays.items()}
            files.write(self.path, self._result(self.tally)._contents()._replace(in_flight=flat))
            self._saved = time.monotonic()
            self._interval = max(SAVE_EVERY, (self._saved - began) / _SAVING_SHARE)

    def _save_if_due(self) -> None:
        if time.monotonic() - self._saved > self._interval:
            self.save()

    @contextmanager
    def saving(self, thrifty: bool) -> Iterator[None]:
        """Save on the way out, however that comes. Ctrl-C and SIGTERM wait for one step first."""
        began, caught = time.monotonic(), list[int]()
        previous: dict[int, Any] = {}

        def release() -> None:
            for number, handler in previous.items():
                signal.signal(number, handler)

        def hold(number: int, _: Any) -> None:
            caught.append(number)
            self.stopped = True
            release()  # a second signal acts at once

        if self.path is not None and threading.current_thread() is threading.main_thread():
            for number in (signal.SIGINT, signal.SIGTERM):
                if signal.getsignal(number) not in (None, signal.SIG_IGN):
                    previous[number] = signal.signal(number, hold)
        try:
            yield
        finally:
            self.stopped = True
            try:
                if not thrifty or time.monotonic() - began >= WORTH_SAVING:
                    self.save()
            finally:
                release()
                if self.bar is not None:
                    self.bar.close()
                if caught:
                    signal.raise_signal(caught[0])
