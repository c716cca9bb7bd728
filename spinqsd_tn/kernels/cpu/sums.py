"""A tile of sums Σ a b in the registers, with one trajectory in each lane."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

from spinqsd_tn.kernels.cpu.code import Code, Number, Real
from spinqsd_tn.kernels.cpu.target import target

GAUSS = 3  # sums for each entry: Σ Re a Re b, Σ Im a Im b and Σ (Re a + Im a)(Re b + Im b)


def complex_parts() -> int:
    """The `parts` for two complex factors. Gauss's tiles need the 32 registers of AVX-512."""
    return GAUSS if target().is_x86 and target().registers >= 32 else 2


class Sums(NamedTuple):
    """Each entry has `parts` real sums: 1 if it is real, and else 2 or `GAUSS`.

    Gauss's way takes three multiplications for a complex product in place of four. Its additions
    are shared by a row or a column of the tile, and many CPUs have separate units for them. Its
    error is still of the order ε Σ |a| |b|, so small rows and columns keep their digits.
    """

    rows: int
    columns: int
    parts: int
    values: list[Real]  # which a loop must carry

    @classmethod
    def zeros(cls, code: Code, width: int, rows: int, columns: int, parts: int) -> "Sums":
        return cls(rows, columns, parts, code.zeros(width, rows * columns * parts))

    def add(self, left: Iterable[Number], right: Iterable[Number]) -> None:
        """Add left[i] × right[j] to each entry. One side is held, while the other passes it."""
        turned = self.parts == GAUSS and self.rows < self.columns
        held = [self._factors(x) for x in (left if turned else right)]
        for i, passing in enumerate(map(self._factors, right if turned else left)):
            for j, factors in enumerate(held):
                at = self._place(j, i) if turned else self._place(i, j)
                self.values[at] = self._added(self.values[at], passing, factors)

    def total(self, row: int, column: int) -> Number:
        sums = self.values[self._place(row, column)]
        if self.parts < GAUSS:
            return Number(*sums)
        return Number(sums[0] - sums[1], sums[2] - (sums[0] + sums[1]))

    def _place(self, row: int, column: int) -> slice:
        first = (row * self.columns + column) * self.parts
        return slice(first, first + self.parts)

    def _factors(self, z: Number) -> list[Real]:
        return [*z.parts, z.parts[0] + z.parts[1]] if self.parts == GAUSS else z.parts

    def _added(self, sums: Sequence[Real], a: Sequence[Real], b: Sequence[Real]) -> list[Real]:
        if self.parts == GAUSS:  # a tile takes every register, so an early load would spill a sum
            return [(total + x * y).pinned() for total, x, y in zip(sums, a, b, strict=True)]
        return Number(*sums).plus_product(Number(*a), Number(*b)).parts
