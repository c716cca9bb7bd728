"""One method's part of a comparison."""

import re
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from spinqsd_tn.methods import levels
from spinqsd_tn.methods.base import Method
from spinqsd_tn.results.record import Record
from spinqsd_tn.results.result import Result


class Entry(NamedTuple):
    given: Method
    result: Result  # with the trajectories that pair it with the others
    seconds: float  # NaN if a kill lost count of them
    doubts: tuple[str, ...] = ()

    @property
    def settings(self) -> dict[str, Any]:
        """As they were resolved. A method of several levels has those of its last."""
        method = self.result.method.last_level
        settings = method.settings()
        return {name: value for name, value in settings.items() if value is not None}

    def merged(self, other: "Entry") -> "Entry":
        """The sum of two entries of one method, or the one that has all trajectories of both."""
        mine, theirs = self.result._tally.numbers, other.result._tally.numbers
        if not self.finished:
            return other
        if not other.finished or not theirs - mine:
            return self
        if not mine - theirs:
            return other
        result = self.result + other.result
        too_few = partial(levels.too_few, result.method)
        outdated = too_few(self.result.ntraj) + too_few(other.result.ntraj)
        # Warnings that differ only in their numbers are given once.
        kinds = {re.sub(r"\d[\d.e+-]*", "", x): x for x in self.doubts + other.doubts}
        warnings = *too_few(result.ntraj), *(x for x in kinds.values() if x not in outdated)
        return Entry(self.given, result, self.seconds + other.seconds, warnings)

    @property
    def finished(self) -> bool:
        """Whether the result reaches the last time."""
        return not np.isnan(self.result.states).any()


def shared_record(entries: list[Entry]) -> Record:
    """A record with the shared seed, if any method samples."""
    return max((entry.result._record for entry in entries), key=lambda record: record.sampled)


def mismatch(first: list[Entry], second: list[Entry], same_keep: bool) -> str | None:
    """The argument, if any, that keeps two comparisons from being one."""
    if not same_keep:
        return "keep_runs"
    return shared_record(first).difference(shared_record(second), but_the_method=True)
