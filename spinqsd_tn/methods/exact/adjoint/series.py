"""A sector's cost by Chebyshev series, through which autograd goes: they hold only products.

The run is cut into pieces. Only the state before every √n-th of n pieces is kept, and the others
are computed again in the backward pass.
"""

import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from functools import partial

import numpy as np
import torch
from torch import Tensor
from torch.utils.checkpoint import checkpoint

from spinqsd_tn.dynamics.generator import tracked_half_steps
from spinqsd_tn.methods.exact import chebyshev
from spinqsd_tn.methods.exact.adjoint.sector import TrackedSector, conjugated, on_system
from spinqsd_tn.methods.exact.density.liouvillian import dissipator
from spinqsd_tn.methods.exact.density.resolvent import whole_integral
from spinqsd_tn.methods.experiments import Stretch
from spinqsd_tn.model.problem import Problem
from spinqsd_tn.model.tracking import tensor_of

_EPS = 1e-13
_HELD = 2**23  # entries in the terms of a series
_FEWEST_TERMS, _MOST_TERMS = 24, 160

Piece = Callable[[Tensor], tuple[Tensor, Tensor | float]]  # gives the next state, and its cost


def memory(entries: np.ndarray) -> np.ndarray:
    """In complex numbers, for states of so many. Autograd was seen to hold 12 for each term."""
    return np.asarray(12 * entries * _terms(entries))


def _terms(entries: np.ndarray | int) -> np.ndarray:
    return np.clip(_HELD // entries, _FEWEST_TERMS, _MOST_TERMS)


def needs_density(problem: Problem) -> bool:
    """Where the system is open, or where no finite time is known to stand for infinity."""
    return problem.jumps or problem.remainder == 1


class SeriesRun:
    """Of vectors, or of the density matrix."""

    def __init__(self, sector: TrackedSector, steps: Sequence[tuple[float, float]]) -> None:
        self.sector, self.problem = sector, sector.sectors.problem
        self._steps = np.append([t for t, _ in steps], self.problem.model.tracked_knots)
        self._mixed = needs_density(self.problem)

    def cost(self, start: Tensor, runs: Iterator[list[Stretch]], endless: bool) -> Tensor:
        if self._mixed:
            start = (start.flatten(0, 1) @ start.flatten(0, 1).mH).view(*start.shape[:2], -1)
        self._terms = int(_terms(start.numel()))
        total = torch.zeros(())
        for stretches in runs:
            ends = [False] * (len(stretches) - 1) + [endless and not self.problem.model.drives]
            pieces = [*itertools.chain(*map(self._pieces, stretches, ends))]
            x, size = start, max(math.isqrt(len(pieces)), 1)
            each = (_FEWEST_TERMS if self.problem.model.drives else self._terms) * start.numel()
            for first in range(0, len(pieces), size):
                some = pieces[first : first + size]
                if size * each > _HELD:
                    some = [partial(_recomputed, piece) for piece in some]
                run = partial(_in_turn, some)
                x, cost = _recomputed(run, x) if len(pieces) * each > _HELD else run(x)
                total = total + cost
        return total

    def _pieces(self, stretch: Stretch, endless: bool) -> Iterator[Piece]:
        times, (at, during), model = stretch.times, stretch.objective, self.problem.model
        yield from (partial(self._pulsed, kraus) for kraus in stretch.pulses)
        yield partial(self._read, at[0])
        if model.drives:  # whose steps land on each output
            nodes = np.union1d(
                times, self._steps[(self._steps > times[0]) & (self._steps < times[-1])]
            )
            systems, rates = tracked_half_steps(model, nodes)
            for k, interval in enumerate(np.searchsorted(times, nodes[:-1], "right") - 1):
                halves = np.array([0, (nodes[k + 1] - nodes[k]) / 2])
                for half in 0, 1:
                    terms = 0 * at[:1], during[interval, None]
                    yield partial(self._advanced, systems[k, half], rates[k, half], halves, *terms)
                if nodes[k + 1] == times[interval + 1]:
                    yield partial(self._read, at[interval + 1])
            return
        system, rate = (x[0, 0] for x in tracked_half_steps(model, np.arange(2.0)))
        if endless := endless and self._mixed and len(times) > 1:
            times = times[:-1]
        # Each piece is one series, whose radius `propagate` may round up.
        _, radius, damping, *_ = self._generator(system, rate)
        accuracy = chebyshev.SeriesAccuracy(damping / (radius or 1), _EPS)
        count = math.ceil(1.05 * np.ptp(times) * radius / chebyshev.reach_of(self._terms, accuracy))
        cuts = np.linspace(times[0], times[-1], count + 1) if count else np.unique(times[[0, -1]])
        for start, end in itertools.pairwise(cuts):
            first, last = np.searchsorted(times, [start, end], "right")
            nodes = np.unique([start, *times[first:last], end])
            outputs = np.concatenate([at[first:last], 0 * at[:1]])[: len(nodes) - 1]
            terms = outputs, during[first - 1 :][: len(nodes) - 1]
            yield partial(self._advanced, system, rate, nodes - start, *terms)
        if endless and during[-1].any():
            yield partial(self._to_infinity, system, rate, during[-1])

    def _pulsed(self, kraus: Tensor, x: Tensor) -> tuple[Tensor, float]:
        return conjugated(kraus, x) if self._mixed else on_system(kraus[0], x), 0.0

    def _read(self, operator: np.ndarray, x: Tensor) -> tuple[Tensor, Tensor | float]:
        return x, _means(operator[None], self._density(x[None])) if operator.any() else 0.0

    def _advanced(
        self,
        system: Tensor,
        rates: Tensor,
        times: np.ndarray,
        at: np.ndarray,
        during: np.ndarray,
        x: Tensor,
    ) -> tuple[Tensor, Tensor | float]:
        """`at` and `during` belong to the `times` after the first, which is 0."""
        outputs = times[1:] if at.any() or during.any() else None
        generator = self._generator(system, rates)
        x, states, integrals = chebyshev.propagate(
            [generator], times[-1], x, outputs, bool(during.any())
        )
        cost = _means(at, states[0]) if at.any() else 0.0
        if during.any():
            cost = cost + _means(-np.diff(during, axis=0, append=0), integrals[0, :-1])
        return x, cost

    def _to_infinity(
        self, system: Tensor, rates: Tensor, operator: np.ndarray, rho: Tensor
    ) -> tuple[Tensor, Tensor]:
        """With 𝓛X = −ρ and 𝓛†Y = −O, ∫ tr Oρ dt changes by tr Y (δρ + δ𝓛 X)."""
        sectors, n = self.sector.sectors, self.sector.size
        A, D = sectors.H.matrix(self.sector.sector.two_j), dissipator(self.problem.model)
        H, whole = (A + A.conj().T) / 2, np.kron(operator, np.eye(n // len(operator)))
        X = whole_integral(H, D, rho.numpy(force=True).reshape(n, n), None)
        Y = whole_integral(-H, D.conj().T, whole, None)
        X_, Y_ = (tensor_of(x).view(rho.shape).to(rho.device) for x in (X, Y))
        change = rho + self._action(system, rates)(X_)
        return rho, (Y_.conj() * change).sum().real.cpu()

    def _action(
        self, system: Tensor, rates: Tensor, scale: float = 1
    ) -> Callable[[Tensor], Tensor]:
        """scale × A, which is −iH − κ/2 or the Lindbladian."""
        sector, c = self.sector, self._collapse_operators()
        rates, factors = rates[: len(c)], rates[len(c) :]
        jumps = torch.einsum("k,kSs,kTt->STst", rates + 0j, c, c.conj())
        system = system - 0.5j * jumps.diagonal(0, 0, 1).sum(-1).mT
        terms = sector.with_system(system, factors)
        terms = [x._replace(matrix=-1j * scale * x.matrix) for x in terms]
        jumps = scale * jumps.to(sector.device)

        def on_density(rho: Tensor) -> Tensor:
            half = sector.applied(terms, rho).flatten(0, 1)
            legs = rho.unflatten(2, rho.shape[:2])
            return (half + half.mH).view(rho.shape) + torch.einsum(
                "STst,sbtc->SbTc", jumps, legs
            ).flatten(2)

        return on_density if self._mixed else partial(sector.applied, terms)

    def _generator(self, system: Tensor, rates: Tensor) -> chebyshev.Generator:
        A, c = system.numpy(force=True), self.problem.model.collapse_operators
        low, high = self.sector.bounds + np.linalg.eigvalsh(A + A.conj().T)[[0, -1]] / 2
        damping = np.linalg.norm(A - A.conj().T, 2) / 2
        of_jumps, factors = np.split(abs(rates.numpy(force=True)), [len(c)])
        low, high = low - factors @ self.sector.norms, high + factors @ self.sector.norms
        damping += of_jumps @ np.linalg.norm(c, 2, (1, 2)) ** 2
        centred, copies = system - (low + high) / 2 * torch.eye(len(A)), 1 + self._mixed
        radius, room = (high - low) / 2 + damping, chebyshev.Room(self._terms, self._terms, False)
        summed = partial(self._summed, centred, rates)
        return chebyshev.Generator(summed, copies * radius, copies * damping, _EPS, room)

    def _summed(
        self, system: Tensor, rates: Tensor, x: Tensor, series: chebyshev.Series
    ) -> tuple[Tensor, Tensor | None]:
        weights = tensor_of(chebyshev.coefficients(series.nodes, series.accuracy) + 0j).to(x.device)
        twice = self._action(system, rates, 2 / series.radius)
        terms = [x, twice(x) / 2]
        while len(terms) < weights.shape[1]:
            terms.append(twice(terms[-1]) + terms[-2])
        sums = torch.tensordot(weights, torch.stack(terms), 1)
        return sums[0], self._density(sums)[None] if series.reads else None

    def _density(self, states: Tensor) -> Tensor:
        """The system's ρ (k, d²) of k states."""
        if self._mixed:
            return states.unflatten(3, states.shape[1:3]).diagonal(0, 2, 4).sum(-1).flatten(1)
        return (states.flatten(2) @ states.flatten(2).mH).flatten(1)

    def _collapse_operators(self) -> Tensor:
        model = self.problem.model
        operators = [tensor_of(getattr(c, "operator", c)) for c in model.c_ops]
        return torch.stack(operators) if operators else tensor_of(model.collapse_operators)


def _means(operators: np.ndarray, states: Tensor) -> Tensor:
    return (tensor_of(operators.conj()).flatten(1) * states.cpu()).sum().real


def _in_turn(pieces: Sequence[Piece], x: Tensor) -> tuple[Tensor, Tensor | float]:
    total: Tensor | float = 0.0
    for piece in pieces:
        x, cost = piece(x)
        total = total + cost
    return x, total


_recomputed = partial(checkpoint, use_reentrant=False, preserve_rng_state=False)
