"""The engines for the density matrix that need no steps."""

import math
from abc import abstractmethod
from collections.abc import Callable, Iterator
from functools import cached_property, partial

import numpy as np

from spinqsd_tn.dynamics.costs import Footprint
from spinqsd_tn.methods.base import Method
from spinqsd_tn.methods.exact import harmonics, liouvillian, resolvent, spectral
from spinqsd_tn.methods.exact.blocks import Sectored
from spinqsd_tn.methods.exact.closed import Closed
from spinqsd_tn.methods.exact.engine import Curves
from spinqsd_tn.methods.exact.harmonics import Wave
from spinqsd_tn.methods.exact.liouvillian import Liouvillian, packed, unpacked
from spinqsd_tn.model.problem import Problem

_HELD = 1e-7  # of an observable, in the modes that are too slow to resolve
# Seconds of one core: for a real multiplication in a large product, and for a call of NumPy.
_PRODUCT, _CALL = 5e-11, 4e-6


class Relaxing(Closed):
    def __init__(
        self, given: Method, problem: Problem, sectored: Sectored, wave: Wave | None
    ) -> None:
        """With a wave, `tlist` is the start and infinity."""
        super().__init__(given, problem)
        self.sampled, self.sectored, self.wave = False, sectored, wave
        self._harmonics = 0 if wave is None else wave.harmonics
        self.dissipator = liouvillian.dissipator(problem.model)

    @abstractmethod
    def _solved(self, with_spins: bool) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """For each sector and time: the packed ρ and then the spins, and the integral of that ρ."""

    def curves(self, with_spins: bool) -> Curves:
        d = self.problem.model.dimension
        values, integrals = (
            np.sum(x, 0).astype(complex) for x in zip(*self._solved(with_spins), strict=True)
        )
        for x in values, integrals:
            x[:, : d * d] = unpacked(x[:, : d * d].reshape(-1, d, d)).reshape(len(x), -1)
        return spectral._curves(self.problem, self.sectored, values, integrals, with_spins)

    def _settled(self, integral: Callable[[Wave | None], np.ndarray]) -> np.ndarray:
        assert self.problem.model.loss is not None
        return packed(harmonics.settled(integral, self.wave, self.problem.model.loss)).ravel()

    def _blocks(self, with_spins: bool) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
        """H, the state and the spins of each sector."""
        state = self.problem.state
        for A, rho, _, spins in self.sectored.blocks(state @ state.conj().T, with_spins):
            yield (A[0] + A[0].conj().T) / 2, rho[0], spins[0]


class Exponentiated(Relaxing):
    """Holds the Lindbladian as a matrix."""

    @cached_property
    def _sectors(self) -> list[tuple[Liouvillian, np.ndarray]]:
        found = []
        for H, state, _ in self._blocks(False):
            own = Liouvillian.of(H, self.dissipator, state, self._drive(len(H)))
            found.append((own, own.vector(state)))
        return found

    def _drive(self, states: int) -> np.ndarray:
        if self.wave is None:
            return np.zeros((states, states))
        return np.kron(self.wave.operator, np.eye(states // len(self.wave.operator)))

    @cached_property
    def sizes(self) -> np.ndarray:
        return np.array([own.size for own, _ in self._sectors], float)

    @property
    def _elapsed(self) -> np.ndarray:
        times = self.problem.times
        return times[: len(times) - self.problem.endless] - times[0]

    @cached_property
    def seconds(self) -> float:
        times, n = self._elapsed, self.sizes
        each = self.problem.endless * (n**3 / 2 + 200 * n**2) * _PRODUCT + 50 * _CALL
        each = each + 2.5 * self._harmonics * ((9 * n + 600) * n**2 * _PRODUCT + 20 * _CALL)
        if len(times) > 1:
            norm = max(abs(own.H).sum(0).max() for own, _ in self._sectors)
            digits = math.log2(2 + times[-1] * 4 * (norm + abs(self.dissipator).max()))
            even = np.ptp(np.diff(times)) < 1e-9 * times[1]
            n, passes = n + len(self.dissipator), 2 if even else digits / 2 + 14
            products = n**3 * (6 + digits) + n**2 * (400 + len(times) * passes)
            each = each + products * _PRODUCT + 10 * digits * _CALL
        return float(each.sum())

    def footprint(self) -> Footprint:
        n, length = self.sizes.max() + len(self.dissipator), len(self.problem.times)
        matrices = 6 if len(self._elapsed) > 1 or self.wave else 2
        return Footprint(matrices * n**2 + length * (3 * n + len(self.sizes) * n**0.5), 0, 0)

    def _solved(self, with_spins: bool) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        problem, elapsed, count = self.problem, self._elapsed, len(self.dissipator)
        spins = (x for _, _, x in self._blocks(True))
        for own, start in self._sectors:
            M, n = own.matrix(), own.size
            read = trace = own.partial_trace()
            if with_spins:
                read = np.vstack([trace, own.vector(next(spins))])
            # Further rows integrate ρ. They are scaled so that they do not shorten the step.
            scale = abs(M).max() or 1.0
            found = np.append(start, np.zeros(count))[None]
            if len(elapsed) > 1:
                both = np.zeros((n + count, n + count))
                both[:n, :n], both[n:, :n] = M, scale * trace
                found = liouvillian.evolved(both, found[0], elapsed)
            values, integrals = found[:, :n] @ read.T, found[:, n:] / scale
            if problem.endless:
                total = self._settled(partial(self._integral, own, M, start))
                values = np.vstack([values, 0 * values[0]])
                integrals = np.vstack([integrals, total])
            yield values, integrals

    def _integral(
        self, own: Liouvillian, M: np.ndarray, start: np.ndarray, wave: Wave | None
    ) -> np.ndarray:
        trace, d = own.partial_trace(), self.problem.model.dimension
        if wave is not None:
            link = own._replace(H=self._drive(len(own.H)), dissipator=0 * own.dissipator).matrix()
            M, start = harmonics.eliminated(M, link, start, wave)
        probe = own.vector(np.eye(len(own.H))) if self.problem.remainder == 1 else None
        total, slow = liouvillian.whole_integral(M, start, probe)
        if probe is not None:
            self._check_slow_modes(trace @ slow)
        return unpacked((trace @ total).reshape(d, d))

    def _check_slow_modes(self, slow: np.ndarray) -> None:
        """However little enters such a mode, it stays long enough to add to an integral."""
        observables, d = self.problem.observables, self.problem.model.dimension
        held = abs(unpacked(slow.reshape(d, d)).ravel() @ observables.integrands)
        if (held := held > _HELD * abs(observables.integrands).max(0)).any():
            key = observables.keys[np.flatnonzero(observables.integrated)[held.argmax()]]
            raise ValueError(
                f"tlist ends at infinity, but e_ops[{key!r}] integrates a part of the state that "
                "decays too slowly to resolve. End it sooner, or give every level a loss."
            )


class Iterated(Relaxing):
    """For a `tlist` of the start and infinity alone."""

    if_stalled: Relaxing | None = None

    def curves(self, with_spins: bool) -> Curves:
        try:
            return super().curves(with_spins)
        except resolvent.StalledError:
            if self.if_stalled is None:
                raise
        return self.if_stalled.curves(with_spins)

    @property
    def entries(self) -> float:
        """Of the largest sector, in twice the harmonics that it begins with."""
        states = self.problem.model.dimension * self.sectored.groups.largest
        return (1 + 4 * self._harmonics) * states**2

    @property
    def driving(self) -> float:
        """The wave's Rabi frequency over the mean rate of damping."""
        return self.wave.rabi / -self.dissipator.diagonal().real.mean() if self.wave else 0.0

    @cached_property
    def seconds(self) -> float:
        model, groups, d = self.problem.model, self.sectored.groups, self.problem.model.dimension
        assert model.loss is not None
        ratio = abs(self.dissipator).max() / (model.slowest_loss or abs(model.loss).max() / 100)
        iterations = 20 + 6 * math.sqrt(ratio) + ratio / 4  # at best 30, and thousands at 10⁴
        iterations = (iterations + 50 * self.driving) * (3 if self.wave else 1)
        products = 16 * d**3 * groups.summed(3) + 1000 * d**2 * groups.summed(2)
        products *= 1 + 2 * self._harmonics
        return iterations * (products * _PRODUCT + 30 * _CALL * groups.summed(0))

    def footprint(self) -> Footprint:
        return Footprint((2.5 * resolvent.VECTORS + 12) * self.entries, 0, 0)

    def _solved(self, with_spins: bool) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        for H, state, spins in self._blocks(with_spins):
            first = np.append(packed(self._reduced(state)), np.einsum("kij,ji", spins, state).real)
            total = self._settled(partial(self._integral, H, state))
            yield np.array([first, 0 * first]), np.array([0 * total, total])

    def _integral(self, H: np.ndarray, state: np.ndarray, wave: Wave | None) -> np.ndarray:
        return self._reduced(resolvent.whole_integral(H, self.dissipator, state, wave))

    def _reduced(self, rho: np.ndarray) -> np.ndarray:
        d = self.problem.model.dimension
        return rho.reshape(2 * (d, len(rho) // d)).trace(0, 1, 3)
