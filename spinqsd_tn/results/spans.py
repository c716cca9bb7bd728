"""Sets of trajectory numbers, held as sorted half-open intervals."""

import itertools
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Self

import numpy as np


@dataclass(frozen=True)
class Spans:
    intervals: tuple[tuple[int, int], ...] = ()

    @classmethod
    def joined(cls, intervals: Iterable[tuple[int, int]]) -> Self:
        merged: list[tuple[int, int]] = []
        for start, stop in sorted(intervals):
            if merged and start <= merged[-1][1]:
                merged[-1] = merged[-1][0], max(stop, merged[-1][1])
            elif start < stop:
                merged.append((start, stop))
        return cls(tuple(merged))

    @classmethod
    def of(cls, numbers: range | np.ndarray) -> Self:
        if isinstance(numbers, range) and numbers.step == 1:
            return cls.joined([(numbers.start, numbers.stop)])
        return cls.joined((int(number), int(number) + 1) for number in numbers)

    def __len__(self) -> int:
        return sum(stop - start for start, stop in self.intervals)

    def __or__(self, other: "Spans") -> "Spans":
        return Spans.joined(self.intervals + other.intervals)

    def __sub__(self, other: "Spans") -> "Spans":
        left, cuts, first = [], other.intervals, 0
        for start, stop in self.intervals:
            while first < len(cuts) and cuts[first][1] <= start:
                first += 1
            k, begin = first, start
            while k < len(cuts) and cuts[k][0] < stop:
                left.append((begin, cuts[k][0]))
                begin, k = cuts[k][1], k + 1
            left.append((begin, stop))
        return Spans.joined(left)

    def __and__(self, other: "Spans") -> "Spans":
        return self - (self - other)

    def __str__(self) -> str:
        shown = [f"{a}" if b == a + 1 else f"{a}–{b - 1}" for a, b in self.intervals[:4]]
        return ", ".join(shown) + (", …" if len(self.intervals) > 4 else "")

    def chunks(self, size: int) -> Iterator[np.ndarray]:
        """The numbers in order, `size` at a time."""
        numbers = itertools.chain.from_iterable(itertools.starmap(range, self.intervals))
        while chunk := list(itertools.islice(numbers, size)):
            yield np.array(chunk)
