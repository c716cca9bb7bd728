"""One method's part of a comparison."""

import re
from typing import Any, NamedTuple

import numpy as np

from spinqsd_tn.methods.base import Method
from spinqsd_tn.results.record import Record
from spinqsd_tn.results.result import Result


class Entry(NamedTuple):
    given: Method
    result: Result  # with the single runs that pair it with the others
    seconds: float  # NaN if a kill lost count of them
    doubts: tuple[str, ...] = ()

    @property
    def settings(self) -> dict[str, Any]:
        """As they were resolved. Those of a `Multilevel` are its last level's."""
        method = self.result.method.last_level
        found = {name: getattr(method, name) for name in method.setting_names()}
        return {name: value for name, value in found.items() if value is not None}

    def merged(self, other: "Entry") -> "Entry":
        """Of two entries of one method: their sum, or the one that holds all runs of both."""
        a, b = (x.result._tally.numbers if x.finished else None for x in (self, other))
        if a is None or b is None or not a - b or not b - a:
            return other if a is None or (b is not None and b - a) else self
        result = self.result + other.result
        too_few = result.method.too_few
        outdated = too_few(self.result.ntraj) + too_few(other.result.ntraj)
        kinds = {re.sub(r"\d[\d.e+-]*", "", x): x for x in self.doubts + other.doubts}
        doubts = *too_few(result.ntraj), *(x for x in kinds.values() if x not in outdated)
        return Entry(self.given, result, self.seconds + other.seconds, doubts)

    @property
    def finished(self) -> bool:
        """Whether its runs reach the last time."""
        return not np.isnan(self.result.states).any()


def mismatch(first: list[Record], second: list[Record]) -> str | None:
    """The argument, if any, that keeps the results of two comparisons from being one."""
    a, b = (max(records, key=lambda record: record.sampled) for records in (first, second))
    return a.difference(b, but_the_method=True)
