"""What a run has finished and what is in flight, with its checkpoint and its progress bar."""

import signal
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

from spinqsd_tn.kernels.stopwatch import Stopwatch
from spinqsd_tn.results import result_file
from spinqsd_tn.results.result import Result
from spinqsd_tn.results.result_file import Contents
from spinqsd_tn.results.spans import Spans
from spinqsd_tn.results.tally import Tally
from spinqsd_tn.run.batch import Batch, Snapshot
from spinqsd_tn.run.options import Options

SAVE_EVERY = 2.0  # seconds of work that a kill may lose,
_SAVING_SHARE = 0.03  # or more, where saving would take over this share of the time
WORTH_SAVING = 0.5  # seconds. A shorter trial run or point is recomputed rather than saved
_WARM_STEPS = 3  # are not timed, since they may compile
_WARM_STEPS_ON_A_GPU = 16  # until the bonds are full, and the graphs of both directions made
_TIMED_SHARE = 0.05  # of the time left: what a batch may waste before its speed is judged
_TOO_SLOW = 1.1  # times the time left. The margin spares a batch that may just finish


class Ledger:
    """Batches on several threads may report to one ledger."""

    def __init__(
        self, start: Contents, options: Options, bar: Any, result_of: Callable[[Tally], Result]
    ) -> None:
        self.tally, self._result_of = start.tally, result_of
        self.path, self.deadline, self.bar = options.checkpoint, options.deadline, bar
        self.stopped, self._gives_up = False, options.gives_up
        self.slowness: float | None = None  # seconds a trajectory, if a batch was given up
        self.unfinished: Tally | None = None  # of the first batch that was cut short
        self._lock = threading.RLock()
        self._saved_at, self._interval = time.monotonic(), SAVE_EVERY
        # These three are indexed by a batch's first trajectory.
        self._warm_at: dict[int, float] = {}
        self._snapshot_at: dict[int, float] = {}
        self._snapshots: dict[int, Snapshot] = {}
        for key, array in (start.in_flight or {}).items():
            first, name = key.split(":")
            self._snapshots.setdefault(int(first), {})[name] = array

    @property
    def over(self) -> bool:
        return self.stopped or self.left() < 0

    def left(self) -> float:
        """The seconds until the timeout."""
        return self.deadline - time.time()

    def resumable(self, wanted: Spans) -> list[Snapshot]:
        """The batches in flight that are still wanted. The others are dropped."""
        self._drop_snapshots(lambda numbers: numbers - wanted)
        return list(self._snapshots.values())

    def should_stop(self, batch: Batch) -> bool:
        """Asked before each step. It also keeps the checkpoint and the bar up to date."""
        if self._gives_up:
            self._give_up_if_late(batch)
        over = self.over
        if self.path is not None:
            first, now = int(batch.numbers[0]), time.monotonic()
            if over or now - self._snapshot_at.setdefault(first, now) > self._interval:
                snapshot = batch.snapshot()
                with self._lock:
                    self._snapshots[first] = snapshot
                    self._save_if_due()
                    self._snapshot_at[first] = time.monotonic()
        if not over:
            self.advance(len(batch.numbers) / len(batch.job.grid))
        return over

    def advance(self, trajectories: float) -> None:
        if self.bar is not None:
            with self._lock:
                self.bar.update(min(trajectories, self.bar.total - self.bar.n))

    def add(self, tally: Tally, finished: bool) -> None:
        with self._lock:
            if not finished:
                self.unfinished = self.unfinished or tally
                return
            self.tally += tally
            self._drop_snapshots(lambda numbers: numbers & tally.numbers)
            self._save_if_due()

    @contextmanager
    def saving(self, thrifty: bool) -> Iterator[None]:
        """Save on the way out, however that comes. Ctrl-C and SIGTERM wait for one step first."""
        began = time.monotonic()
        with ExitStack() as stack:
            if self.path is not None and threading.current_thread() is threading.main_thread():
                stack.enter_context(self._delaying_signals())
            if self.bar is not None:
                stack.callback(self.bar.close)
            try:
                yield
            finally:
                self.stopped = True
                if not thrifty or time.monotonic() - began >= WORTH_SAVING:
                    self._save()

    @contextmanager
    def _delaying_signals(self) -> Iterator[None]:
        """The first signal stops the run, and is raised again at the end. A second acts at once."""
        caught: list[int] = []
        handlers: dict[int, Any] = {}

        def restore() -> None:
            for number, handler in handlers.items():
                signal.signal(number, handler)

        def stop(number: int, _: Any) -> None:
            caught.append(number)
            self.stopped = True
            restore()

        for number in signal.SIGINT, signal.SIGTERM:
            if signal.getsignal(number) not in (None, signal.SIG_IGN):
                handlers[number] = signal.signal(number, stop)
        try:
            yield
        finally:
            restore()
            if caught:
                signal.raise_signal(caught[0])

    def _give_up_if_late(self, batch: Batch) -> None:
        warm = _WARM_STEPS if batch.backend.on_cpu else _WARM_STEPS_ON_A_GPU
        if batch.done < warm:
            return
        now, left, steps = Stopwatch.working_time(), self.left(), len(batch.job.grid)
        spent = now - self._warm_at.setdefault(int(batch.numbers[0]), now)
        per_step = spent / max(batch.done - warm, 1)
        if spent > _TIMED_SHARE * left > 0 and per_step * (steps - batch.done) > _TOO_SLOW * left:
            self.stopped, self.slowness = True, per_step * steps / len(batch.numbers)

    def _drop_snapshots(self, unwanted: Callable[[Spans], Spans]) -> None:
        """Drop each batch in flight that has any unwanted trajectory."""
        batches = self._snapshots.items()
        self._snapshots = {k: x for k, x in batches if not unwanted(Spans.of(x["numbers"]))}

    def _save_if_due(self) -> None:
        if time.monotonic() - self._saved_at > self._interval:
            self._save()

    def _save(self) -> None:
        if self.path is None:
            return
        with self._lock:
            began, batches = time.monotonic(), self._snapshots.items()
            flat = {f"{first}:{name}": x for first, arrays in batches for name, x in arrays.items()}
            contents = self._result_of(self.tally)._contents()
            result_file.write(self.path, contents._replace(in_flight=flat))
            self._saved_at = time.monotonic()
            self._interval = max(SAVE_EVERY, (self._saved_at - began) / _SAVING_SHARE)
