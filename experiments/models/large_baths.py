"""Seeded baths that the MPS methods merge or cap, each with an answer that does neither."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from common import PAULI

import spinqsd_tn as sq

Rng = np.random.Generator
X, Y, Z = SIGMA = list(PAULI.values())


class Case(NamedTuple):
    model: sq.Model
    state: np.ndarray
    times: np.ndarray
    answer: np.ndarray  # (observable, time)
    accuracy: float


def _spectrum(rng: Rng, n: int) -> tuple[np.ndarray, np.ndarray]:
    """Couplings with Σ g² = 1, and frequencies."""
    bands = rng.normal(rng.choice([0.7, 2.2], n), 0.15)
    omega = abs([rng.uniform(0, 3, n), rng.gamma(2, 0.4, n), bands, np.ones(n)][rng.integers(4)])
    shapes = (
        rng.random(n) ** 0.5,
        rng.lognormal(0, 0.7, n),
        np.arange(1, n + 1) ** -0.6,
        omega + 0.1,
    )
    g = shapes[rng.integers(4)]
    return g / np.linalg.norm(g), omega


def _count(rng: Rng, least: int, most: int) -> int:
    return int(least * (most / least) ** rng.random())


def _solved(rng: Rng, model: sq.Model, end: float, method: object, accuracy: float) -> Case:
    state, times = rng.normal(size=2) + 1j * rng.normal(size=2), np.linspace(0, end, 13)
    answer = sq.solve(model, state, times, SIGMA, method=method).expect
    return Case(model, state, times, np.array(answer), accuracy)


def dephasing(rng: Rng) -> Case:
    """One or two baths of any temperature, and in half of the cases an echo."""
    end = rng.uniform(2, 12)
    model = sq.Model(Z / 3, [Z, 0, 0], sq.SpinBath([], []), pulses=[(end / 2, X)] * rng.integers(2))
    for _ in range(rng.integers(1, 3)):
        (g, omega), j = _spectrum(rng, _count(rng, 300, 5000)), rng.choice([0.5, 0.5, 1, 1.5])
        tensor = rng.uniform(0.15, 0.6) / j**0.5 * np.array([[1, 0, rng.choice([0, 0, 0.05])]])
        field, beta = np.outer(-omega, [0, 0, 1]), rng.choice([np.inf, np.inf, 2, 0])
        bath = sq.SpinBath.from_tensors(np.multiply.outer(g, tensor), field, j, beta=beta)
        model = model.with_bath([Z + rng.choice([0, 1]) * np.eye(2)], bath)
    return _solved(rng, model, end, sq.Dephasing(), 1e-8)


def one_flip(rng: Rng) -> Case:
    """A polarised bath that exchanges at most one flip with the qubit, by diagonalisation."""
    (g, omega), along = _spectrum(rng, n := _count(rng, 200, 1200)), rng.choice([0, 1])
    g, times = rng.uniform(0.5, 2) * g, np.linspace(0, rng.uniform(3, 15), 13)
    splitting = -rng.uniform(0, 2) - along * g.sum() / 2  # beside the bath's mean field
    model = sq.Model(splitting * Z / 2, [X / 2, Y / 2, along * Z / 2], sq.SpinBath(g, omega))
    H = np.diag(np.append(-splitting - along * g.sum() / 2, omega - along * g / 2))
    H[0, 1:] = H[1:, 0] = g / 2
    energies, basis = np.linalg.eigh(H)
    stays = np.exp(-1j * np.outer(times, energies)) @ basis[0] ** 2
    answer = [0.96 * stays.real, 0.96 * stays.imag, 1 - 1.28 * abs(stays) ** 2]
    return Case(model, np.array([0.6, 0.8]), times, np.array(answer), 1e-12 * n)


def tunnelling(rng: Rng) -> Case:
    """Against the same spins one by one, whose bond and step leave about 2e-4."""
    g, omega = _spectrum(rng, _count(rng, 110, 250))
    H = [X / 2, [rng.choice([0, 0.5]) * Z, np.cos]]
    model = sq.Model(H, [Z, 0, 0], sq.SpinBath(rng.uniform(0.4, 1) * g, omega))
    return _solved(rng, model, rng.uniform(2, 6), sq.DirectMPS(16, dt=0.05), 2e-4)


def long_spins(rng: Rng) -> Case:
    """One or two, beside a spin ½. Each couples across its field, and weakly along it."""
    j = np.append([_count(rng, 12, x) for x in [[1000], [60, 60]][rng.integers(2)]], 0.5)
    coupling = rng.normal(size=(len(j), 2, 3)) * rng.uniform(0.1, 0.4) / j[:, None, None] ** 0.5
    coupling[..., 2] /= j[:, None] ** 0.5
    beta = rng.choice([np.inf, 2]) if len(j) == 2 and j[0] < 150 else np.inf
    field = np.outer(-rng.uniform(0.3, 2, len(j)), [0, 0, 1])
    model = sq.Model(X / 2, [Z, Y], sq.SpinBath.from_tensors(coupling, field, j, beta=beta))
    return _solved(rng, model, rng.uniform(2, 10), sq.Exact(), 1e-8)


def modes(rng: Rng) -> Case:
    """Three cold modes or a warm one, up to a displacement of 2, with a decay or a few spins."""
    n, beta = [(3, np.inf), (2, np.inf), (1, rng.uniform(0.7, 3))][rng.integers(3)]
    omega, c_ops = rng.uniform(0.4, 2, n), [0.3 * np.eye(2, k=-1)] * (n == 1 and rng.random() < 0.3)
    bosons = sq.BosonBath(
        rng.uniform(0.1, 0.5 if c_ops else 1, n) * omega.clip(max=0.8), omega, beta=beta
    )
    model = sq.Model(rng.uniform(0.2, 1) * X, Z, bosons, c_ops=c_ops)
    if not c_ops and n < 3:
        model = model.with_bath([Y, 0, 0], sq.SpinBath(rng.uniform(0, 0.5, 2), [1, 2]))
    return _solved(rng, model, rng.uniform(2, 10), sq.Exact(max_level=12 if c_ops else 28), 1e-5)


def lopsided(rng: Rng) -> Case:
    """Tunnelling where a few spins or frequencies dominate, against the same spins one by one."""
    place, end = rng.random(n := _count(rng, 200, 1000)), rng.uniform(1, 6)
    bands = np.where(rng.random(n) < 0.5, 0.3 * place, 5 + place)
    omega = [3 * place, 4 * place - 1, bands, 10 ** (3.7 * place - 3)][rng.integers(4)]
    few = np.where(rng.random(n) < 0.03, 15, 1) * rng.uniform(0.9, 1, n)
    shapes = few, 1 / (abs(omega) + 0.01), 1 / (rng.random(n) + 0.01), np.exp(-4 * abs(omega))
    g = shapes[rng.integers(4)]
    g *= rng.uniform(0.4, 1.5) / end**0.85 / np.linalg.norm(g)
    L = Z + rng.choice([0, 1, 4]) * np.eye(2)
    model = sq.Model(rng.choice([0.2, 0.5, 1.5]) * X, [L, 0, 0], sq.SpinBath(g, omega))
    return _solved(rng, model, end, sq.DirectMPS(12, integrator="tebd", dt=0.04), 1e-6)


KINDS: tuple[Callable[[Rng], Case], ...] = dephasing, one_flip, tunnelling, long_spins, modes


def drawn(seed: int, kinds: Sequence[Callable[[Rng], Case]] = KINDS) -> Case:
    """The kinds take turns."""
    return kinds[seed % len(kinds)](np.random.default_rng([seed, 28]))
