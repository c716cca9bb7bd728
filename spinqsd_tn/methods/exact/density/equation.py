"""A master equation that needs no steps: a constant Lindbladian, with at most one cosine drive."""

import math
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from typing import NamedTuple, Self

import numpy as np

from spinqsd_tn.methods.exact.density import harmonics, liouvillian
from spinqsd_tn.methods.exact.density.harmonics import Wave
from spinqsd_tn.methods.exact.density.liouvillian import packed, unpacked
from spinqsd_tn.methods.exact.direct import summed_curves
from spinqsd_tn.methods.exact.sectors import Sectors
from spinqsd_tn.methods.exact.total_spin import MOST_SECTORS
from spinqsd_tn.methods.plan import Curves
from spinqsd_tn.model.problem import Problem

_MOST_LEVELS = 16  # of the system, whose dissipator is dense
# Seconds of one core.
A_MULTIPLICATION = 5e-11  # a real one, in a large product
A_CALL = 4e-6  # of NumPy


class MasterEquation(NamedTuple):
    sectors: Sectors
    dissipator: np.ndarray
    wave: Wave | None  # only if `tlist` is the start and infinity

    @classmethod
    def of(cls, problem: Problem) -> Self | None:
        model = problem.model
        wave = Wave.of(problem) if only_infinity(problem) and not problem.settles else None
        if (model.drives and wave is None) or problem.pulses or model.dimension > _MOST_LEVELS:
            return None
        sectors = Sectors.finest(problem)
        if sectors is None or sectors.groups.summed(0) > MOST_SECTORS:
            return None
        return cls(sectors, liouvillian.dissipator(model), wave)

    @property
    def largest(self) -> float:
        """The states of the system and the largest sector."""
        return self.sectors.problem.model.dimension * self.sectors.groups.largest

    @property
    def harmonics(self) -> int:
        return self.wave.harmonics if self.wave else 0

    def matrices(self) -> Iterator[tuple[list[int], np.ndarray, np.ndarray]]:
        """2j, H without the loss, and the initial state of each sector."""
        for sector in self.sectors:
            A = self.sectors.H.matrix(sector.two_j)
            yield sector.two_j, (A + A.conj().T) / 2, self.sectors.initial_state(sector)

    def drive(self, two_j: list[int]) -> np.ndarray:
        """The W of its wave on a sector, or else 0."""
        problem, H = self.sectors.problem, self.sectors.H
        system = 0 * H.identity if self.wave is None else self.wave.operator
        peaks = problem.peaks[problem.used_channels][problem.modulated]
        parts = (part.matrix(two_j) / peak for part, peak in zip(H.parts, peaks, strict=True))
        return sum(parts, np.kron(system, np.eye(math.prod(n + 1 for n in two_j))))

    def settled(
        self, integral: Callable[[Wave | None], np.ndarray], two_j: list[int]
    ) -> np.ndarray:
        """The packed integral of the system's ρ up to infinity, with enough harmonics."""
        loss = self.sectors.problem.model.loss
        assert loss is not None
        wave = self.wave and self.wave._replace(operator=self.drive(two_j))
        return packed(harmonics.settled(integral, wave, loss)).ravel()

    def yields(
        self,
        integral: Callable[[np.ndarray, np.ndarray, Wave | None], np.ndarray],
        with_spins: bool,
    ) -> Curves:
        """At the start and infinity alone, from the `integral` of ρ for an H and a state."""
        d, by_sector = self.sectors.problem.model.dimension, []

        def reduced(rho: np.ndarray) -> np.ndarray:
            return rho.reshape(2 * (d, len(rho) // d)).trace(0, 1, 3)

        def of_the_system(H: np.ndarray, state: np.ndarray, wave: Wave | None) -> np.ndarray:
            return reduced(integral(H, state, wave))

        for two_j, H, state in self.matrices():
            others = np.einsum("kij,ji", self.sectors.read_matrices(two_j, with_spins), state)
            first = np.append(packed(reduced(state)), others.real)
            total = self.settled(partial(of_the_system, H, state), two_j)
            by_sector.append((np.array([first, 0 * first]), np.array([0 * total, total])))
        return self.curves(by_sector, with_spins)

    def curves(
        self, by_sector: Iterable[tuple[np.ndarray, np.ndarray]], with_spins: bool
    ) -> Curves:
        """From each sector's packed ρ and its other readings, and the integral of that ρ."""
        d = self.sectors.problem.model.dimension
        values, integrals = (np.sum(x, 0).astype(complex) for x in zip(*by_sector, strict=True))
        for x in values, integrals:
            x[:, : d * d] = unpacked(x[:, : d * d].reshape(-1, d, d)).reshape(len(x), -1)
        return summed_curves(self.sectors, values, integrals, with_spins)


def only_infinity(problem: Problem) -> bool:
    """Whether `tlist` is the start and infinity alone."""
    return problem.endless and len(problem.times) == 2
