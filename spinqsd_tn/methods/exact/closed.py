"""The engines that diagonalise H, and so have all times at once."""

import math
from abc import abstractmethod
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from spinqsd_tn.dynamics.costs import Counts, Footprint, Work, in_seconds
from spinqsd_tn.methods.base import Method
from spinqsd_tn.methods.exact import apart, spectral
from spinqsd_tn.methods.exact.blocks import WORTH_CUTTING, Sectored
from spinqsd_tn.methods.exact.engine import AtOnce, Curves, Engine
from spinqsd_tn.methods.plan import BATH_SPINS
from spinqsd_tn.model.problem import Problem

MOST_LISTED = 2**16  # sectors
# Seconds of one core: for n³ in a decomposition with and without unequal loss, and in a complex
# product; for an entry; and to set up a sector, whole or cut into blocks.
_EIG, _EIGH, _PRODUCT, _ENTRY, _WHOLE, _CUT = 5e-9, 8e-10, 1.2e-10, 3e-8, 2e-4, 1.5e-3


class Closed(Engine):
    quantities, step_order, dt = BATH_SPINS, None, math.inf
    stride, on_host, always_double = math.inf, True, True
    takes_channels = True
    otherwise: Callable[[], Engine | None]  # the same result by a series

    @abstractmethod
    def curves(self, with_spins: bool) -> Curves: ...

    @property
    @abstractmethod
    def seconds(self) -> float: ...

    def solver(self) -> AtOnce:
        return AtOnce(self)

    def work(self, steps: int) -> Work:
        return Work(in_seconds(self.seconds), Counts(calls=1))


class Diagonalised(Closed):
    def __init__(self, given: Method, problem: Problem, sectored: Sectored) -> None:
        super().__init__(given, problem)
        self.sectored = sectored.for_state(problem.state @ problem.state.conj().T)

    def curves(self, with_spins: bool) -> Curves:
        return spectral.solve([(self.problem, self.sectored)], with_spins)[0]

    @classmethod
    def together(cls, engines: Sequence[Self]) -> list[Curves]:
        return spectral.solve([(x.problem, x.sectored) for x in engines])

    @cached_property
    def _sizes(self) -> "_Sizes":
        return _Sizes.of(self.sectored)

    @cached_property
    def seconds(self) -> float:
        problem, sizes, d = self.problem, self._sizes, self.problem.model.dimension
        stretches, reads = 1 + len(problem.pulses), 1 + bool(problem.observables.integrated.any())
        products = sizes.cubes * (2 + (d / 2 + 3) * stretches)
        values = sizes.squares * d * (d + 1) / 2 * reads
        reading = (
            _PRODUCT * (products + values * len(problem.times)) + _ENTRY * values * stretches / 3
        )
        return sizes.diagonalising(self.sectored) + reading + sizes.set_up * stretches

    def footprint(self) -> Footprint:
        outputs = 6 * len(self.problem.times) * self.problem.model.dimension**2
        return Footprint(self._sizes.held + outputs * self._sizes.stacked, 0, 0)


class Apart(Closed):
    def __init__(
        self, given: Method, problem: Problem, parts: tuple[apart.Part, apart.Part]
    ) -> None:
        super().__init__(given, problem)
        self.parts = parts

    def curves(self, with_spins: bool) -> Curves:
        return apart.solve(self.problem, self.parts, with_spins)

    @cached_property
    def seconds(self) -> float:
        total = apart.seconds(self.problem, self.parts) + 30 * _WHOLE
        for _, sectored, _ in self.parts:
            sizes, d = _Sizes.of(sectored), sectored.H.dimension
            total += sizes.diagonalising(sectored) + sizes.set_up + 2 * d * _PRODUCT * sizes.cubes
        return total

    def footprint(self) -> Footprint:
        copies = 7 if self.problem.observables.integrated.any() else 3
        kept = sum(copies * x.pairs * x.problem.model.dimension**4 for x in self.parts)
        return Footprint(kept + 4 * min(spectral.AT_ONCE, kept * len(self.problem.times)), 0, 0)


class _Sizes(NamedTuple):
    """Of all blocks, roughly."""

    squares: float
    cubes: float
    set_up: float  # seconds
    held: float  # complex numbers at once
    stacked: float  # blocks at once

    @classmethod
    def of(cls, sectored: Sectored) -> "_Sizes":
        groups, d = sectored.groups, sectored.H.dimension
        if sectored.charges is None:
            squares, cubes, count = (
                d**2 * groups.summed(2),
                d**3 * groups.summed(3),
                groups.summed(0),
            )
            held = 14 * min(squares, max((d * groups.largest) ** 2, spectral.AT_ONCE))
            return cls(squares, cubes, count * _WHOLE, held, count)
        levels = groups.listed()[0] + 1.0
        size = d * levels.prod(1)
        # Total Jz is about normal, so that a sector is like so many blocks of the largest size.
        blocks = np.sqrt(2 * np.pi * (levels**2 - 1).sum(1) / 12).clip(1)
        blocks = np.where(size > WORTH_CUTTING, blocks, 1)
        held = 3 * (levels.sum(1) * (size / blocks) ** 2).max()
        squares, cubes = (float((size**p / blocks ** (p - 1)).sum()) for p in (2, 3))
        held += 14 * min(squares, max((size / blocks).max() ** 2 * 2, spectral.AT_ONCE))
        return cls(
            squares, cubes, len(size) * _CUT, held, min(levels.sum(), spectral.AT_ONCE / d**2)
        )

    def diagonalising(self, sectored: Sectored) -> float:
        each = _EIG if sectored.H.damping else _EIGH / (3 if sectored.H.is_real else 1)
        return each * (self.cubes + 300 * self.squares)
