"""How much counted cost fits before the timeout."""

import math
import time

_ASSUMED_PACE = 3.0  # seconds for a unit of cost, until a run has shown better


class Clock:
    """A search that is `resumable` goes on in the next call, so it plans as if there were time."""

    def __init__(self, deadline: float, resumable: bool) -> None:
        self.deadline, self.resumable = deadline, resumable
        self.pace, self._dearest = _ASSUMED_PACE, 0.0

    @property
    def over(self) -> bool:
        return time.time() > self.deadline

    def left(self) -> float:
        """The cost that there is time for, which is infinite without a timeout."""
        return max(self.deadline - time.time(), 0) / self.pace

    def limit(self) -> float:
        """The cost that a search may plan for."""
        return math.inf if self.resumable else self.left()

    def note(self, cost: float, seconds: float) -> None:
        """The dear runs set the pace: the cheap ones mostly measure start-up."""
        if cost > self._dearest / 2:
            self._dearest, self.pace = max(cost, self._dearest), max(seconds, 1e-6) / cost
