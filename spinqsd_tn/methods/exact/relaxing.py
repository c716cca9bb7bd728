"""The engines for a constant Lindbladian that need no steps, and the choice among them."""

import contextlib
import math
from abc import abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from functools import cached_property, partial
from typing import Self

import numpy as np

from spinqsd_tn.dynamics import costs
from spinqsd_tn.dynamics.backend import Backend
from spinqsd_tn.dynamics.costs import Footprint
from spinqsd_tn.dynamics.stepper import Curves, Passed, Stepper
from spinqsd_tn.methods.base import Engine, Method
from spinqsd_tn.methods.exact import liouvillian, resolvent, spectral
from spinqsd_tn.methods.exact.blocks import Sectored
from spinqsd_tn.methods.exact.closed import Closed, _Place, _Reading
from spinqsd_tn.methods.exact.density import Density
from spinqsd_tn.methods.exact.liouvillian import Liouvillian, packed, unpacked
from spinqsd_tn.methods.exact.sectors import MOST_SECTORS
from spinqsd_tn.model.problem import Problem
from spinqsd_tn.spin.labels import Labels

_MOST_LEVELS = 16  # of the system, whose dissipator is dense
_MOST_STATES = 128  # of a sector whose Lindbladian may be held, and its entries that are reached:
_MOST_ENTRIES = 5200  # a matrix of 200 MB
_MOST_ITERATED = 2048  # states of a sector, for which the iteration holds 4 GB
_CHEAP = 0.005  # seconds, which weighing another engine would add
_HELD = 1e-7  # of an observable, in the modes that are too slow to resolve
# Seconds of one core: for a real multiplication in a large product, and for a call of NumPy.
_PRODUCT, _CALL = 5e-11, 4e-6


def density_engine(given: Method, problem: Problem) -> Engine:
    """The cheapest that follows the whole density matrix."""
    found: list[Relaxing] = []
    for engine in _direct(given, problem):
        engine.otherwise = partial(_series, given, problem)
        if engine.seconds < _CHEAP:
            return engine
        found.append(engine)
    if not found:
        return Density(given, problem)
    best, series = min(found, key=lambda engine: engine.seconds), _series(given, problem)
    if series is None:
        return best
    work = series.work(math.ceil(problem.duration / (series.stride or series.dt)))
    return best if best.seconds < costs.cost(work, False).of(1) else series


def _series(given: Method, problem: Problem) -> Engine | None:
    with contextlib.suppress(ValueError):  # the time is too long
        return Density(given, problem) if problem.remainder != 1 else None
    return None


def _direct(given: Method, problem: Problem) -> Iterator["Relaxing"]:
    model = problem.model
    if model.drives or problem.pulses or given.dt not in (None, math.inf):
        return
    if model.dimension > _MOST_LEVELS or (sectored := Sectored.of(problem)) is None:
        return
    if sectored.groups.summed(0) > MOST_SECTORS:
        return
    sectored, states = sectored._replace(charges=None), model.dimension * sectored.groups.largest
    dense = Exponentiated(given, problem, sectored) if states <= _MOST_STATES else None
    if dense := dense if dense and dense.sizes.max() <= _MOST_ENTRIES else None:
        yield dense
    whole = problem.endless and len(problem.times) == 2
    if whole and states <= _MOST_ITERATED and _integrates_what_decays(problem):
        iterated = Iterated(given, problem, sectored)
        iterated.if_stalled = dense
        yield iterated


def _integrates_what_decays(problem: Problem) -> bool:
    """Whether each integrand lies within a multiple of ±κ, as that of a yield does."""
    assert problem.model.loss is not None
    rates, levels = np.linalg.eigh(problem.model.loss)
    stable = levels[:, rates <= 1e-12 * rates[-1]]
    return all(
        abs(np.array([x, x.conj().T]) @ stable).max(initial=0) <= 1e-12 * abs(x).max()
        for x in problem.observables.operators[problem.observables.integrated]
    )


class Relaxing(Closed):
    takes_channels, batches_problems = True, True

    def __init__(self, given: Method, problem: Problem, sectored: Sectored) -> None:
        super().__init__(given, problem)
        self.sampled, self.sectored = False, sectored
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

    def start(self, labels: Labels | None, backend: Backend) -> Stepper:
        return _Resuming(self, backend)

    @classmethod
    def together(cls, engines: Sequence[Self]) -> list[Curves]:
        """One by one, since a matrix fills the cache: a batch saves only the set-up of a run."""
        return [engine.curves(False) for engine in engines]

    def _blocks(self, with_spins: bool) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
        """H, the state and the spins of each sector."""
        state = self.problem.state
        for A, rho, _, spins in self.sectored.blocks(state @ state.conj().T, with_spins):
            yield (A[0] + A[0].conj().T) / 2, rho[0], spins[0]


class _Resuming(_Reading):
    """Finds its place by the time, so that it can take up a checkpoint of the series too."""

    def restore(self, saved: Mapping[str, np.ndarray]) -> None:
        pass

    def cross(self, t: float, dt: float, outputs: np.ndarray) -> Passed:
        self.state = _Place(int(np.searchsorted(self.problem.times, t, "right")) - 1)
        return super().cross(t, dt, outputs)


class Exponentiated(Relaxing):
    """Holds the Lindbladian as a matrix."""

    @cached_property
    def _sectors(self) -> list[tuple[Liouvillian, np.ndarray]]:
        found = ((Liouvillian.of(H, self.dissipator, x), x) for H, x, _ in self._blocks(False))
        return [(own, own.vector(state)) for own, state in found]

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
        matrices = 6 if len(self._elapsed) > 1 else 2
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
                probe = own.vector(np.eye(len(own.H))) if problem.remainder == 1 else None
                total, slow = liouvillian.whole_integral(M, start, probe)
                if probe is not None:
                    self._check_slow_modes(trace @ slow)
                values = np.vstack([values, 0 * values[0]])
                integrals = np.vstack([integrals, trace @ total])
            yield values, integrals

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

    @cached_property
    def seconds(self) -> float:
        model, groups, d = self.problem.model, self.sectored.groups, self.problem.model.dimension
        assert model.loss is not None
        slowest = model.slowest_loss or abs(model.loss).max() / 100
        ratio = abs(self.dissipator).max() / slowest
        iterations = 20 + 6 * math.sqrt(ratio) + ratio / 4  # at best 30, and thousands at 10⁴
        products = 16 * d**3 * groups.summed(3) + 1000 * d**2 * groups.summed(2)
        return iterations * (products * _PRODUCT + 30 * _CALL * groups.summed(0))

    def footprint(self) -> Footprint:
        states = self.problem.model.dimension * self.sectored.groups.largest
        return Footprint((2.5 * resolvent.VECTORS + 12) * states**2, 0, 0)

    def _solved(self, with_spins: bool) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        d = self.problem.model.dimension

        def reduced(rho: np.ndarray) -> np.ndarray:
            return packed(rho.reshape(2 * (d, len(rho) // d)).trace(0, 1, 3)).ravel()

        for H, state, spins in self._blocks(with_spins):
            first = np.append(reduced(state), np.einsum("kij,ji->k", spins, state).real)
            total = reduced(resolvent.whole_integral(H, self.dissipator, state))
            yield np.array([first, 0 * first]), np.array([0 * total, total])
