"""One method's part of a comparison."""

import re
from functools import partial
from typing import Any, NamedTuple

from spinqsd_tn.methods import levels
from spinqsd_tn.methods.base import Method
from spinqsd_tn.results import pairs
from spinqsd_tn.results.record import Record
from spinqsd_tn.results.result import Result


class MethodEntry(NamedTuple):
    given: Method  # as the user gave it, with its open settings still None
    result: Result  # with the trajectories that pair it with the others
    seconds: float  # NaN if a kill lost count of them
    warnings: tuple[str, ...] = ()

    @property
    def settings(self) -> dict[str, Any]:
        """As they were resolved. A method of several levels has those of its last."""
        method = self.result.method.last_level
        settings = method.settings()
        return {name: value for name, value in settings.items() if value is not None}

    def merged(self, other: "MethodEntry") -> "MethodEntry":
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
        kinds = {re.sub(r"\d[\d.e+-]*", "", x): x for x in self.warnings + other.warnings}
        warnings = *too_few(result.ntraj), *(x for x in kinds.values() if x not in outdated)
        return MethodEntry(self.given, result, self.seconds + other.seconds, warnings)

    @property
    def finished(self) -> bool:
        """Whether the result reaches the last time."""
        return not pairs.missing_times(self.result).any()


def shared_record(entries: list[MethodEntry]) -> Record:
    """A record with the shared seed, if any method samples."""
    return max((entry.result._record for entry in entries), key=lambda record: record.sampled)


def mismatch(first: list[MethodEntry], second: list[MethodEntry], same_keep: bool) -> str | None:
    """The argument, if any, that keeps two comparisons from being one."""
    if not same_keep:
        return "keep_runs"
    return shared_record(first).difference(shared_record(second), but_the_method=True)
