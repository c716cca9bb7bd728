"""The diagonalisation of all sectors, at a cost that no time changes. It also serves sweeps."""

from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from spinqsd_tn import interrupt
from spinqsd_tn.methods.exact.diagonalisation.blocks import Blocks, blocks_of
from spinqsd_tn.methods.exact.diagonalisation.eigenstates import AT_ONCE, evolve_blocks
from spinqsd_tn.methods.exact.direct import HostSolver, summed_curves
from spinqsd_tn.methods.exact.sectors import MOST_LISTED, WORTH_CUTTING, Sectors
from spinqsd_tn.methods.plan import Curves
from spinqsd_tn.model.problem import Problem

# Seconds of one core.
_EIG = 5e-9  # for n³ in a decomposition with unequal loss
EIGH = 8e-10  # without
PRODUCT = 1.2e-10  # for n³ in a complex product
_AN_ENTRY = 3e-8  # of a weight M, which takes several passes
A_SECTOR = 2e-4  # to set it up whole
_A_CUT_SECTOR = 1.5e-3  # to cut it into blocks


class BlockSizes(NamedTuple):
    """Of all blocks, roughly."""

    squares: float  # Σ n²
    cubes: float  # Σ n³
    set_up: float  # seconds
    held: float  # complex numbers at once
    stacked: float  # blocks at once


class Diagonalisation(HostSolver):
    def __init__(self, sectors: Sectors, charges: np.ndarray | None) -> None:
        """With `charges`, each sector is cut into blocks of equal Jz."""
        self.sectors, self.problem, self.charges = sectors, sectors.problem, charges

    @classmethod
    def of(cls, problem: Problem) -> Self | None:
        """None if the sectors are too many to list."""
        sectors = Sectors.finest(problem)
        if sectors is None or sectors.groups.summed(0) > MOST_LISTED:
            return None
        charges, rho = sectors.charges, problem.state @ problem.state.conj().T
        coherent = charges is not None and rho[charges[:, None] != charges].any()
        return cls(sectors, None if coherent else charges)

    def curves(self, with_spins: bool) -> Curves:
        return _solved([self], with_spins)[0]

    @classmethod
    def solve_together(cls, solvers: Sequence[Self]) -> list[Curves]:
        curves = {solver: solver.curves(False) for solver in solvers if solver.problem.pulses}
        if others := [solver for solver in solvers if solver not in curves]:
            curves.update(zip(others, _solved(others, False), strict=True))
        return [curves[solver] for solver in solvers]

    def seconds(self) -> float:
        problem, sizes, d = self.problem, self.sizes, self.problem.model.dimension
        stretches, reads = 1 + len(problem.pulses), 1 + bool(problem.observables.integrated.any())
        values = sizes.squares * d * (d + 1) / 2 * reads
        products = sizes.cubes * (2 + (d / 2 + 3) * stretches) + values * len(problem.times)
        each_stretch = sizes.set_up + _AN_ENTRY * values / 3
        return self.seconds_in_lapack() + PRODUCT * products + each_stretch * stretches

    def seconds_in_lapack(self) -> float:
        H = self.sectors.H
        each = _EIG if H.damping else EIGH / (3 if H.is_real else 1)
        return each * (self.sizes.cubes + 300 * self.sizes.squares)

    def memory(self) -> float:
        outputs = 6 * len(self.problem.times) * self.problem.model.dimension**2
        return self.sizes.held + outputs * self.sizes.stacked

    @cached_property
    def sizes(self) -> BlockSizes:
        groups, d = self.sectors.groups, self.problem.model.dimension
        if self.charges is None:
            count, squares, cubes = (d**power * groups.summed(power) for power in (0, 2, 3))
            held = 14 * min(squares, max((d * groups.largest) ** 2, AT_ONCE))
            return BlockSizes(squares, cubes, count * A_SECTOR, held, count)
        levels = self.sectors.table[0] + 1.0
        size = d * levels.prod(1)
        # Total Jz is about normal, so that a sector is like so many blocks of the largest size.
        blocks = np.sqrt(2 * np.pi * (levels**2 - 1).sum(1) / 12).clip(1)
        blocks = np.where(size > WORTH_CUTTING, blocks, 1)
        width = size / blocks
        squares, cubes = float(blocks @ width**2), float(blocks @ width**3)
        held = 3 * (levels.sum(1) * width**2).max()
        held += 14 * min(squares, max(2 * width.max() ** 2, AT_ONCE))
        stacked = min(levels.sum(), AT_ONCE / d**2)
        return BlockSizes(squares, cubes, len(size) * _A_CUT_SECTOR, held, stacked)


def _solved(solvers: Sequence[Diagonalisation], with_spins: bool) -> list[Curves]:
    """Blocks of one size are solved together, whichever problem they belong to.

    The problems have the same pulses and observables, and as many finite and infinite times.
    """
    first, spins = solvers[0].problem, 3 * len(solvers[0].sectors.groups.spins) * with_spins
    spins += len(first.observables.bath_terms)
    integrals = np.zeros((len(solvers), len(first.times), first.model.dimension**2), complex)
    values = np.zeros((*integrals.shape[:2], integrals.shape[2] + spins), complex)
    times = np.array([solver.problem.asked_times for solver in solvers])
    rates = np.array([solver.sectors.H.rate for solver in solvers])
    for owners, blocks in _stacks(solvers, with_spins):
        interrupt.check()
        by_block = evolve_blocks(first, blocks, rates[owners], times[owners])
        starts = np.flatnonzero(np.diff(owners, prepend=-1))
        for total, terms in zip((values, integrals), by_block, strict=True):
            total[owners[starts]] += np.add.reduceat(terms, starts)
    return [
        summed_curves(solver.sectors, values[k], integrals[k], with_spins)
        for k, solver in enumerate(solvers)
    ]


def _stacks(
    solvers: Sequence[Diagonalisation], with_spins: bool
) -> Iterator[tuple[np.ndarray, Blocks]]:
    """Blocks of one size and kind, with the index of the solver that each is from."""
    waiting: dict[tuple[int, bool], list[tuple[int, Blocks]]] = defaultdict(list)
    entries = Counter[tuple[int, bool]]()

    def stacked(key: tuple[int, bool]) -> tuple[np.ndarray, Blocks]:
        owners, parts = zip(*waiting.pop(key), strict=True)
        del entries[key]
        counts = [len(part.paired) for part in parts]
        return np.repeat(owners, counts), Blocks(*map(np.concatenate, zip(*parts, strict=True)))

    for k, solver in enumerate(solvers):
        for blocks in blocks_of(solver.sectors, solver.charges, with_spins):
            key = blocks.state.shape[1], not solver.sectors.H.damping
            waiting[key].append((k, blocks))
            entries[key] += blocks.state.size
            if entries[key] > AT_ONCE / 8:
                yield stacked(key)
    yield from map(stacked, list(waiting))
