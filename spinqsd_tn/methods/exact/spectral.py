"""The trace over the bath from the eigenvalues of a constant H, at a cost that no time changes.

With H − iκ/2 = V λ V⁻¹, every value is Σ M_mn exp(−z_mn t), where z_mn = i (λ_m − conj λ_n). Its
integral follows in closed form. That is Eq. (31) of the theory.
"""

import math
from collections import defaultdict
from collections.abc import Iterator, Sequence

import numpy as np

from spinqsd_tn import interrupt
from spinqsd_tn.methods.exact.blocks import Blocks, Sectored
from spinqsd_tn.methods.exact.engine import Curves
from spinqsd_tn.model.problem import Problem

AT_ONCE = 2**20  # entries of one array
_WORST_CONDITION = 300  # of V. Errors are about its square times round-off
_NEAR = 1e-3  # |z| t, below which an integral is taken from its Taylor series
_NO_DECAY = 1e-13  # a rate, over the norm of H, that round-off may have made
_SLOW, _HELD = 1e-9, 1e-7  # a rate over the fastest, and a value over the largest entry
_LEFT_OVER = 1e-7  # of the state, at infinity


def solve(cases: Sequence[tuple[Problem, Sectored]], with_spins: bool = False) -> list[Curves]:
    """Blocks of one size are solved together, whichever problem they belong to.

    The problems have the same pulses and observables, and as many finite and infinite times.
    """
    first = cases[0][0]
    d, count = first.model.dimension, 3 * len(cases[0][1].groups.spins) * with_spins
    values = np.zeros((len(cases), len(first.times), d * d + count), complex)
    integrals = np.zeros_like(values[..., : d * d])
    times = np.array([problem.asked_times for problem, _ in cases])
    rates = np.array([sectored.H.rate for _, sectored in cases])
    for owners, blocks in _stacks(cases, with_spins):
        interrupt.check()
        found = _Evolution(blocks, rates[owners], first).run(times[owners])
        starts = np.flatnonzero(np.diff(owners, prepend=-1))
        for total, own in zip((values, integrals), found, strict=True):
            total[owners[starts]] += np.add.reduceat(own, starts)
    return [
        _curves(*case, x, y, with_spins)
        for case, x, y in zip(cases, values, integrals, strict=True)
    ]


def _curves(
    problem: Problem,
    sectored: Sectored,
    values: np.ndarray,
    integrals: np.ndarray,
    with_spins: bool,
) -> Curves:
    d, loss, first = problem.model.dimension, problem.model.loss, sectored.groups.of_spin
    if problem.endless and loss is not None:
        left = 1 - (integrals[-1] @ loss.T.ravel()).real
        if abs(left) > _LEFT_OVER:
            raise ValueError(
                f"tlist ends at infinity, but a share {abs(left):.2g} of the state never "
                "decays, or too slowly to resolve. End it sooner, or give every level a loss."
            )
    spins = None
    if with_spins:
        totals = values[:, d * d :].real.reshape(len(values), len(sectored.groups.spins), 3)
        spins = totals[:, first] / np.bincount(first)[first, None]
    states = values[:, : d * d].reshape(-1, d, d)
    return Curves(states, integrals @ problem.observables.integrands, spins)


def _stacks(
    cases: Sequence[tuple[Problem, Sectored]], with_spins: bool
) -> Iterator[tuple[np.ndarray, Blocks]]:
    """Blocks of one size and kind, with the index of the case that each is from."""
    waiting: dict[tuple[int, bool], list[tuple[int, Blocks]]] = defaultdict(list)
    sizes: dict[tuple[int, bool], int] = defaultdict(int)

    def stacked(key: tuple[int, bool]) -> tuple[np.ndarray, Blocks]:
        owners, parts = zip(*waiting.pop(key), strict=True)
        del sizes[key]
        counts = [len(x.paired) for x in parts]
        return np.repeat(owners, counts), Blocks(*map(np.concatenate, zip(*parts, strict=True)))

    for k, (problem, sectored) in enumerate(cases):
        for blocks in sectored.blocks(problem.state @ problem.state.conj().T, with_spins):
            key = blocks.state.shape[1], not sectored.H.damping
            waiting[key].append((k, blocks))
            sizes[key] += blocks.state.size
            if sizes[key] > AT_ONCE / 8:
                yield stacked(key)
    yield from map(stacked, list(waiting))


class _Evolution:
    """Of one stack. Values are (b, T, P): the entries of ρ, and then the spins."""

    def __init__(self, blocks: Blocks, rates: np.ndarray, problem: Problem) -> None:
        self.blocks, self.rates, self.problem = blocks, rates, problem
        self.d, self.integrates = problem.model.dimension, problem.observables.integrated.any()
        self.integrates |= problem.endless

    def run(self, times: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        A = plain(self.blocks.generator)
        loss = 1j * (A - A.conj().mT)
        if abs(loss).max() <= 1e-15 * abs(A).max():
            energies, basis = np.linalg.eigh(A)
            return self._follow(
                times, energies - 0.5j * self.rates[:, None], basis, basis.conj().mT
            )
        energies, basis = np.linalg.eig(A)
        try:
            inverse = np.linalg.inv(basis)
        except np.linalg.LinAlgError:
            inverse = np.full_like(basis, np.inf)
        good = abs(inverse).max((1, 2)) < _WORST_CONDITION
        if not good.any():
            return self._follow(times, None, *2 * [np.broadcast_to(np.eye(A.shape[1]), A.shape)])
        if good.all():
            # A slow rate keeps its digits this way, however large the energy beside it.
            loss = loss + self.rates[:, None, None] * np.eye(A.shape[1])
            decay = (basis.conj() * (loss @ basis)).real.sum(1).clip(0)
            if self.problem.endless:
                self._check_slow_modes(basis, loss, decay, abs(energies).max(1))
            return self._follow(times, energies.real - 0.5j * decay, basis, inverse)
        parts = [self._of(x).run(times[x]) for x in (good, ~good)]
        order = np.argsort(np.argsort(~good, kind="stable"))
        values, integrals = (np.concatenate(x)[order] for x in zip(*parts, strict=True))
        return values, integrals

    def _check_slow_modes(
        self, basis: np.ndarray, loss: np.ndarray, decay: np.ndarray, norm: np.ndarray
    ) -> None:
        """A mode that is hardly entered is hardly left, so it adds its share to an integral of
        anything that it holds. A yield holds next to nothing of it, and a dark mode is not entered.
        """
        fastest, norm = decay.max(1, keepdims=True), norm[:, None]
        entered = np.linalg.norm(loss @ basis, axis=1) > _NO_DECAY * norm
        b, m = np.nonzero(entered & (decay < np.maximum(_SLOW * fastest, 10 * _NO_DECAY * norm)))
        modes = basis[b, :, m].reshape(len(b), self.d, basis.shape[1] // self.d)
        states = (modes @ modes.conj().mT * self.blocks.paired[b]).reshape(len(b), self.d**2)
        observables = self.problem.observables
        held = abs(states @ observables.integrands) > _HELD * abs(observables.integrands).max(0)
        if held.any():
            key = observables.keys[np.flatnonzero(observables.integrated)[held.any(0).argmax()]]
            raise ValueError(
                f"tlist ends at infinity, but e_ops[{key!r}] integrates a part of the state that "
                "decays too slowly to resolve. End it sooner, or give every level a loss."
            )

    def _of(self, which: np.ndarray) -> "_Evolution":
        return _Evolution(Blocks(*(x[which] for x in self.blocks)), self.rates[which], self.problem)

    def _follow(
        self, times: np.ndarray, energies: np.ndarray | None, basis: np.ndarray, inverse: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """From pulse to pulse. Without energies, by `_doubling`."""
        (count, size, _), d = basis.shape, self.d
        values = np.zeros((*times.shape, d * d + self.blocks.spins.shape[1]), complex)
        integrals, before = np.zeros_like(values[..., : d * d]), np.zeros((count, 1, d * d))
        state, start, first = (
            inverse @ plain(self.blocks.state) @ inverse.conj().mT,
            times[:, :1],
            0,
        )
        for pulse in (*self.problem.pulses, None):
            last = times.shape[1] if pulse is None else int(np.searchsorted(times[0], pulse.time))
            ends = times[:, first:last] - start
            ends = ends if pulse is None else np.hstack([ends, pulse.time - start])
            own, sums, state = self._stretch(state, ends, energies, basis)
            values[:, first:last] = own[:, : last - first]
            sums = before + sums[..., : d * d]
            integrals[:, first:last], before = sums[:, : last - first], sums[:, -1:]
            if pulse is not None:
                turned = (pulse.unitary @ basis.reshape(count, d, -1)).reshape(count, size, size)
                turn, start, first = inverse @ turned, np.full_like(start, pulse.time), last
                state = turn @ state @ turn.conj().mT
        for found in values, integrals:
            lower = found[..., : d * d].reshape(*times.shape, d, d) * self.blocks.paired[:, None]
            whole = lower + np.tril(lower, -1).conj().mT
            found[..., : d * d] = whole.reshape(*times.shape, -1)
        return values, integrals

    def _stretch(
        self, state: np.ndarray, ends: np.ndarray, energies: np.ndarray | None, basis: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The values after these times, their integrals, and the state at the last."""
        values = np.zeros((*ends.shape, self.d**2 + self.blocks.spins.shape[1]), complex)
        integrals = np.zeros_like(values)
        if energies is None:
            A = self.blocks.generator - 0.5j * self.rates[:, None, None] * np.eye(state.shape[1])
            total = 0 * state
            for k, length in enumerate(np.diff(ends, prepend=0).T):
                state, more = _doubling(A, state, length)
                total = total + more
                for places, operators in self._operators(basis):
                    for found, rho in (values, state), (integrals, total):
                        found[:, k, places] = np.einsum("bpmn,bmn->bp", operators, rho)
            return values, integrals, state
        for places, operators in self._operators(basis):
            weights = operators * state[:, None]
            values[..., places] = oscillations(weights, energies, ends)
            if self.integrates and places[0] < self.d**2:
                integrals[..., places] = _integrals(weights, energies, ends)
        last = np.exp(-1j * energies * np.nan_to_num(ends[:, -1:], posinf=0))
        return values, integrals, state * last[:, :, None] * last.conj()[:, None, :]

    def _operators(self, basis: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Some places among the values, and (V† O V)ᵀ for each. ρ is read below its diagonal."""
        (count, size, _), d = basis.shape, self.d
        parts, most = basis.reshape(count, d, -1, size), max(AT_ONCE // basis.size, 1)
        rows, columns = np.nonzero(np.tril(self.blocks.paired.any(0)))
        for k in range(0, len(rows), most):
            interrupt.check()
            s, r = rows[k : k + most], columns[k : k + most]
            yield s * d + r, parts[:, s].mT @ parts[:, r].conj()
        for k in np.flatnonzero(self.blocks.spins.any((0, 2, 3))).tolist():
            own = basis.conj().mT @ self.blocks.spins[:, k] @ basis
            yield np.array([d * d + k]), own.mT[:, None]


def plain(array: np.ndarray) -> np.ndarray:
    """Real, if it is."""
    return array if array.imag.any() else np.ascontiguousarray(array.real)


def oscillations(weights: np.ndarray, energies: np.ndarray, times: np.ndarray) -> np.ndarray:
    """Σ M_mn exp(−z_mn t), (b, T, P), for M (b, P, n, n) and times (b, T). It is 0 at infinity."""
    (count, kinds, size, _), finite = weights.shape, int(np.isfinite(times[0]).sum())
    found = np.zeros((*times.shape, kinds), complex)
    rows = weights.swapaxes(2, 3).reshape(count, kinds * size, size)
    most = max(AT_ONCE // (count * kinds * size), 64)
    for first in range(0, finite, most):
        interrupt.check()
        own = slice(first, min(first + most, finite))
        phases = np.exp(-1j * energies[:, :, None] * times[:, None, own])
        half = rows @ phases if np.iscomplexobj(rows) else (rows @ phases.view(float)).view(complex)
        found[:, own] = np.einsum(
            "bpnt,bnt->btp", half.reshape(count, kinds, size, -1), phases.conj()
        )
    return found


def _integrals(weights: np.ndarray, energies: np.ndarray, times: np.ndarray) -> np.ndarray:
    """Of `oscillations`, from 0."""
    z = 1j * (energies[:, :, None] - energies.conj()[:, None, :])
    finite = times[:, np.isfinite(times[0])]
    near = abs(z) * finite.max(1, initial=0)[:, None, None] < _NEAR
    found = np.zeros((*times.shape, weights.shape[1]), complex)
    if finite.any():
        far = weights * np.divide(1, z, out=np.zeros_like(z), where=~near)[:, None]
        sums = far.sum((2, 3))[:, None] - oscillations(far, energies, finite)
        b, m, n = np.nonzero(near)
        terms = weights[b, :, m, n] * 1.0
        for power in range(1, 6 if len(b) else 1):
            moments = np.zeros(weights.shape[:2], complex)
            np.add.at(moments, b, terms)
            sums += finite[..., None] ** power * moments[:, None] / math.factorial(power)
            terms = terms * -z[b, m, n, None]
        found[:, : finite.shape[1]] = sums * (finite > 0)[..., None]
    if finite.shape != times.shape:
        decays = z.real > _NO_DECAY * abs(energies).max(1)[:, None, None]
        inverse = np.divide(1, z, out=np.zeros_like(z), where=decays)
        found[:, -1] = np.einsum("bpmn,bmn->bp", weights, inverse)
    return found


def _doubling(
    A: np.ndarray, state: np.ndarray, length: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """ρ after a time, and its integral, where eigenvectors merge, as at critical damping.

    A Taylor series gives both over a short time, which is then doubled again and again.
    """
    norm = abs(A).sum(1).max(1)
    angle = np.minimum(norm * length, 1 / _NO_DECAY)
    doublings = math.ceil(math.log2(max(4 * angle.max(), 1)))
    h = (angle / norm / 2**doublings)[:, None, None]
    step = power = np.broadcast_to(np.eye(A.shape[1]), A.shape)
    total = term = h * state
    for k in range(1, 16):
        power, term = -1j * h / k * A @ power, -1j * h / (k + 1) * A @ term
        term = term + term.conj().mT
        step, total = step + power, total + term
    for _ in range(doublings):
        interrupt.check()
        total, step = total + step @ total @ step.conj().mT, step @ step
    return step @ state @ step.conj().mT, total
