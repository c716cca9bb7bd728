"""How much counted cost fits before the timeout."""

import math
import time

_ASSUMED_SECONDS_PER_COST = 2.0  # until a run has shown better


class OutOfTimeError(Exception):
    pass


class TooSlowError(Exception):
    """A run was given up early, since it could not end in time. A cheaper one may."""


class Deadline:
    """The timeout of a search. A `patient` one plans without it, since a later call resumes."""

    def __init__(self, end: float, patient: bool = False) -> None:
        self.end, self.patient = end, patient
        self._seconds_per_cost, self._largest_cost = _ASSUMED_SECONDS_PER_COST, 0.0
        self.overrun = False  # whether a run has proved too slow

    def seconds_left(self) -> float:
        return max(self.end - time.time(), 0)

    def budget(self) -> float:
        """The cost that a search may still spend, which is infinite without a timeout."""
        return math.inf if self.patient else self.seconds_left() / self._seconds_per_cost

    def seconds(self, cost: float) -> float:
        return cost * self._seconds_per_cost

    def note(self, cost: float, seconds: float) -> None:
        """Learn the speed from a run, unless it is a short one, which mostly measures start-up."""
        if cost > self._largest_cost / 2:
            self._largest_cost = max(cost, self._largest_cost)
            self._seconds_per_cost = max(seconds, 1e-6) / cost

    def note_overrun(self, cost: float, seconds: float) -> None:
        self._seconds_per_cost, self.overrun = seconds / cost, True
