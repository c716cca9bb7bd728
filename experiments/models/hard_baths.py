"""Seeded baths of 6 to 14 spins in which truncations mislead, with their exact answers."""

from collections.abc import Callable
from typing import Any

import numpy as np
from common import PAULI

import spinqsd_tn as sq

Rng = np.random.Generator
X, Y, Z = SIGMA = list(PAULI.values())
ACCURACY = 1e-6
Problem = tuple[sq.Model, np.ndarray, np.ndarray, list[np.ndarray]]


def _spins(rng: Rng, most: int = 14) -> int:
    """The small ones are the more frequent, since they cost less."""
    return int(6 * ((most + 1) / 6) ** rng.random() ** 2)


def _operators(rng: Rng, count: int) -> np.ndarray:
    axes = rng.normal(size=(count, 3))
    return np.tensordot(axes / np.linalg.norm(axes, axis=1, keepdims=True), SIGMA, 1)


def _random(rng: Rng, n: int, strength: float, **state: Any) -> sq.Model:
    channels = rng.choice([2, 2, 3])
    coupling = strength / np.sqrt(n * channels) * rng.normal(size=(n, channels, 3))
    bath = sq.SpinBath.from_tensors(coupling, rng.normal(size=(n, 3)), **state)
    H, *L = _operators(rng, 1 + channels)
    return sq.Model(0.6 * H, L, bath)


def nine_strong_spins() -> sq.Model:
    """At a level weight of 0.2, bonds 6, 8 and 10 agree to t = 10, and are all off by 0.4."""
    rng = np.random.default_rng(5003)
    draws = [rng.normal(size=(2, 2)) + 1j * rng.normal(size=(2, 2)) for _ in range(3)]
    H, *L = ((a + a.conj().T) / np.linalg.norm(a + a.conj().T, 2) for a in draws)
    coupling, field = 0.75 * rng.normal(size=(9, 2, 3)), rng.normal(size=(9, 3))
    return sq.Model(0.6 * H, L, sq.SpinBath.from_tensors(coupling, field, beta=np.inf))


def strong(rng: Rng) -> sq.Model:
    return _random(rng, _spins(rng), rng.uniform(1, 3), beta=np.inf)


def warm(rng: Rng) -> sq.Model:
    return _random(rng, _spins(rng, 8), rng.uniform(0.3, 1.5), beta=rng.choice([0, 1, 3]))


def quadrupolar(rng: Rng) -> sq.Model:
    j, Q = rng.choice([0.5, 1], 6, p=[0.6, 0.4]), rng.normal(size=(6, 3, 3)) / 4
    return _random(rng, 6, rng.uniform(0.3, 1), j=j, beta=rng.choice([0, 1]), quadrupole=Q + Q.mT)


def tilted(rng: Rng) -> sq.Model:
    axes = rng.normal(size=(n := _spins(rng), 3))
    axes /= np.linalg.norm(axes, axis=1, keepdims=True)
    return _random(rng, n, rng.uniform(0.3, 2), polarization=axes)


def neel(rng: Rng) -> sq.Model:
    """The Gaudin model, with spins that point up and down in turn."""
    k = np.arange(n := _spins(rng))
    g = rng.uniform(0.3, 1) * np.exp(-k / n / rng.uniform(0.5, 2))
    bath = sq.SpinBath(g, 0, polarization=np.outer((-1) ** k, [0, 0, 1]))
    return sq.Model(rng.choice([0, 0.2]) * Z, sq.jmat(0.5), bath)


def revival(rng: Rng) -> sq.Model:
    """Spins of almost one frequency, which take the coherence and give it back."""
    n, spread = _spins(rng), rng.choice([0.003, 0.03])
    g, omega = (x * (1 + spread * rng.normal(size=n)) for x in rng.uniform(0.6, 1.5, 2))
    return sq.Model(rng.uniform(0.02, 0.3) * X, [Z, 0, 0], sq.SpinBath(g, omega))


def driven(rng: Rng) -> sq.Model:
    n, (size, rate) = _spins(rng, 12), rng.uniform([0.3, 0.5], [1, 2])
    bath = sq.SpinBath(np.sqrt(rng.uniform(1, 4) * rng.random(n) / n), rng.uniform(0, 3, n))
    return sq.Model([X / 2, [size * Z, lambda t: np.cos(rate * t)]], [Z, 0, 0], bath)


def one_channel(rng: Rng) -> sq.Model:
    """Where TEBD is of fourth order: any one L, at times with a drive or with pulses."""
    n, (H, L, drive) = _spins(rng, 12), _operators(rng, 3)
    coupling = rng.uniform(0.5, 3) / np.sqrt(n) * rng.normal(size=(n, 1, 3))
    beta = rng.choice([np.inf, 1, 0]) if n < 9 else np.inf
    bath = sq.SpinBath.from_tensors(coupling, rng.normal(size=(n, 3)), beta=beta)
    (size, rate), extra = rng.uniform([0.2, 0.5], [1, 3]), int(rng.integers(3))
    drives = [[size * drive, lambda t: np.cos(rate * t)]] * (extra == 1)
    pulses = [(t, drive) for t in rng.uniform(0, 6, 3 * (extra == 2))]
    return sq.Model([rng.uniform(0.2, 1.5) * H, *drives], [L], bath, pulses=pulses)


def isotropic(rng: Rng) -> sq.Model:
    """What `SpinGroups` takes."""
    g = rng.uniform(0.1, 1, _spins(rng, 9)) * rng.uniform(0.3, 1)
    bath = sq.SpinBath(g, 0, polarization=[0, 0, rng.choice([0, 0, 0.5])])
    return sq.Model(rng.choice([0, 0.3]) * Z, sq.jmat(0.5), bath)


def dephasing(rng: Rng) -> sq.Model:
    """What `Dephasing` takes, under a drive, since it is otherwise exact at any step."""
    n, (size, rate) = _spins(rng, 7), rng.uniform([0.3, 0.5], [2, 4])
    coupling, field = rng.normal(size=(n, 1, 3)) / np.sqrt(n), rng.normal(size=(n, 3))
    bath = sq.SpinBath.from_tensors(coupling, field, beta=rng.choice([np.inf, np.inf, 1]))
    return sq.Model([Z / 2, [size * Z, lambda t: np.cos(rate * t)]], [Z], bath)


def dipolar(rng: Rng) -> sq.Model:
    """What `Clusters` takes: an echo among spins that flip each other."""
    places = rng.uniform(0, 3, (n := _spins(rng, 8), 3))
    first, second = np.triu_indices(n, 1)
    sizes = (
        rng.uniform(0.1, 0.6) / (0.5 + np.linalg.norm(places[first] - places[second], axis=1)) ** 3
    )
    pairs = zip(first, second, sizes[:, None, None] * np.diag([1, 1, -2]), strict=True)
    coupling = rng.normal(size=(n, 1, 3)) * [0.2, 0.2, 1]
    bath = sq.SpinBath.from_tensors(coupling, [0, 0, 3], beta=0, pairs=pairs)
    return sq.Model(0 * Z, [Z / 2], bath, sequence=[(0.5, X)])


GENERAL: tuple[Callable[[Rng], sq.Model], ...] = strong, neel, revival, driven, tilted, warm


def _large(kind: Callable[[Rng], sq.Model]) -> Callable[[Rng], sq.Model]:
    return lambda rng: max((kind(rng) for _ in range(5)), key=lambda model: len(model.bath))


# Larger and longer, since a plain MPS holds the small ones whole.
LARGE = *map(_large, GENERAL), quadrupolar


def drawn(seed: int, kinds: tuple[Callable[[Rng], sq.Model], ...] = GENERAL) -> Problem:
    """The kinds take turns. The last time lies between 2 and 40, and is shorter in a large bath."""
    rng = np.random.default_rng([seed, 26])
    model = kinds[seed % len(kinds)](rng)
    end = 2 * 20 ** (rng.random() ** 1.3 * min(7 / len(model.bath), 1) ** 1.5)
    end = min(40, 2.5 * end) if kinds is LARGE else end
    state = rng.normal(size=2) + 1j * rng.normal(size=2)
    return model, state, np.linspace(0, end, rng.choice([11, 21])), SIGMA


def answer(problem: Problem) -> np.ndarray:
    """(observable, time), to `ACCURACY`."""
    model = problem[0]
    return np.array(sq.solve(*problem, method=sq.Exact(dt=0.02 if model.drives else None)).expect)
