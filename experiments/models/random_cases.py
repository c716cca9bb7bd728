"""Seeded problems with known answers: ordinary ones, and ones aimed at the weak spots of `tol`."""

from collections.abc import Callable, Sequence
from functools import reduce
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from common import PAULI
from scipy.integrate import solve_ivp

import spinqsd_tn as sq

Rng = np.random.Generator
SIGMA = np.array(list(PAULI.values()))


class Case(NamedTuple):
    problem: tuple[sq.Model, np.ndarray, np.ndarray, list[np.ndarray]]
    tol: float
    answer: np.ndarray  # (observable, time)
    keywords: dict[str, Any] = {}  # noqa: RUF012


def qubit_in_a_bath(
    rng: Rng, beta: float, channels: int, dimension: int
) -> tuple[np.ndarray, list[np.ndarray], sq.SpinBath, float]:
    """H, L, a bath of mixed j up to a dimension, and its rate. Couplings span two decades."""
    j = rng.choice([0.5, 0.5, 0.5, 1, 1.5], 14)
    j = j[np.cumprod(2 * j + 1) <= dimension]
    strength = 10 ** rng.uniform(-1, 0.8) / np.sqrt((j * (j + 1)).sum() * channels)
    coupling = strength * rng.normal(size=(len(j), channels, 3))
    bath = sq.SpinBath.from_tensors(coupling, 0.6 * rng.normal(size=(len(j), 3)), j, beta=beta)
    H, *L = np.tensordot(rng.normal(size=(1 + channels, 3)), sq.jmat(0.5), 1)
    return H, L, bath, np.hypot(1, np.sqrt((j * (j + 1)) @ (coupling**2).sum((1, 2))))


def _state(rng: Rng) -> np.ndarray:
    return rng.normal(size=2) + 1j * rng.normal(size=2)


def _exact(model: sq.Model, state: np.ndarray, times: np.ndarray) -> np.ndarray:
    return np.array(sq.solve(model, state, times, list(SIGMA), method=sq.Exact()).expect)


def ordinary(seed: int, method: Any) -> Case:
    """Cold or hot, short to long times, even or not."""
    sample, plain = getattr(method, "thermal", None) == "sample", isinstance(method, sq.DirectMPS)
    direct = plain and not sample
    rng = np.random.default_rng([seed, direct])
    beta, channels = rng.choice([np.inf, np.inf, 2, 0][2 * sample :]), rng.choice([1, 1, 2, 3])
    H, L, bath, rate = qubit_in_a_bath(rng, beta, channels, 4096 if np.isinf(beta) else 200)
    end = 10 ** rng.uniform(0.2, 1.6 if direct else 1.0) / rate
    times = end * np.linspace(0, 1, 101 if seed % 2 and plain else 11) ** (
        2 if seed % 5 == 4 else 1
    )
    tol = 0.03 if not direct else 10 ** rng.uniform(-4, -2) if bath.is_pure else 0.02
    problem = sq.Model(H, L, bath), _state(rng), times
    return Case((*problem, list(SIGMA)), tol, _exact(*problem), {"method": method})


def _small(rng: Rng) -> tuple[np.ndarray, list[np.ndarray], sq.SpinBath, np.ndarray, float]:
    """H, L, bath, times and tol, small enough for dense integration."""
    beta = rng.choice([np.inf, np.inf, 0])
    H, L, bath, rate = qubit_in_a_bath(rng, beta, rng.choice([1, 1, 2]), 64 if beta else 12)
    times = np.linspace(0, rng.uniform(2, 12) / rate, rng.choice([3, 11, 41]))
    return H, L, bath, times, 10 ** rng.uniform(-6, -2)


def _integrated(
    model: sq.Model, state: np.ndarray, times: np.ndarray, edges: Sequence[float]
) -> np.ndarray:
    """By SciPy alone, which is told where the drive's features are."""
    bath, rest, start = model.bath, 0, np.eye(1)
    identities = [np.eye(round(2 * j + 1)) for j in bath.j]
    for k, j in enumerate(bath.j):
        J = [reduce(np.kron, [*identities[:k], x, *identities[k + 1 :]]) for x in sq.jmat(j)]
        rest = rest + np.kron(np.eye(2), np.tensordot(bath.field[k], J, 1))
        rest = rest + sum(map(np.kron, model.L, np.tensordot(bath.coupling[k], J, 1)))
        basis = np.linalg.eigh(np.tensordot(bath.field[k], sq.jmat(j), 1))[1]
        start = np.kron(start, basis[:, :1] if bath.is_pure else basis / np.sqrt(len(basis)))
    static, (operator, drive) = model.H
    psi = np.kron(state[:, None] / np.linalg.norm(state), start)

    def slope(t: float, y: np.ndarray, a: float, b: float) -> np.ndarray:
        H = static + drive(min(max(t, a + 1e-13), b - 1e-13)) * operator
        return -1j * ((H @ y.reshape(2, -1)).ravel() + (rest @ y.reshape(psi.shape)).ravel())

    states = [psi.reshape(2, -1)]
    for span in pairwise(np.union1d(times, np.clip(edges, times[0], times[-1]))):
        options = {"args": span, "rtol": 1e-10, "atol": 1e-11, "max_step": np.ptp(span) / 4}
        psi = solve_ivp(slope, span, psi.ravel(), "DOP853", **options).y[:, -1].reshape(psi.shape)
        states += [psi.reshape(2, -1)] if span[1] in times else []
    return np.einsum("kij,tjx,tix->kt", SIGMA, states, np.conj(states)).real


def _driven(shape: Callable[[Rng, float], tuple[Callable, Sequence[float]]]) -> Callable:
    """On top of a smooth drive or none. One in four only dephases."""

    def case(rng: Rng) -> Case:
        H, L, bath, times, tol = _small(rng)
        operator = np.tensordot(rng.normal(size=3), sq.jmat(0.5), 1)
        if rng.random() < 0.25:
            H, operator, L = L[0] * 0.7, L[0], [L[0] * (1 + k) for k in range(len(L))]
        (feature, edges), size, rate = (
            shape(rng, times[-1]),
            rng.choice([0, 0.5]),
            rng.uniform(0, 3),
        )
        model = sq.Model([H, [operator, lambda t: size * np.cos(rate * t) + feature(t)]], L, bath)
        state, method = _state(rng), rng.choice([None, None, sq.DirectMPS()])
        tol = max(tol, 1e-4 if bath.is_pure else 5e-3) if method else tol
        answer = _integrated(model, state, times, edges)
        return Case((model, state, times, list(SIGMA)), tol, answer, {"method": method})

    return case


def burst(rng: Rng, end: float) -> tuple[Callable, Sequence[float]]:
    centre, width = end * rng.uniform(0.05, 0.95), end * 10 ** rng.uniform(-4.3, -1.5)
    height = 10 ** rng.uniform(-2, 0.7) / width
    profile = rng.choice(
        [
            lambda x: np.exp(-(x**2)),
            lambda x: float(-0.5 < x < 0.5),
            lambda x: np.maximum(1 - abs(x), 0),
            lambda x: np.cos(np.pi * x / 2) ** 2 * (abs(x) < 1),
            lambda x: np.exp(-(x**2)) * np.cos(5 * x),
            lambda x: 1 / (1 + x**2),
        ]
    )
    reach = np.array([0.5, 1, 3, 9, 30, 100, 1000]) * width
    return lambda t: height * profile((t - centre) / width), [
        centre,
        *centre - reach,
        *centre + reach,
    ]


def jumps(rng: Rng, end: float) -> tuple[Callable, Sequence[float]]:
    edges = end * rng.random(rng.choice([1, 1, 3, 12]))
    sizes = rng.normal(size=len(edges)) * 10 ** rng.uniform(-4, 0.3)
    return lambda t: sizes @ (t > edges), edges


def kinks(rng: Rng, end: float) -> tuple[Callable, Sequence[float]]:
    if rng.random() < 0.3:  # a cusp
        centre, power = end * rng.random(), rng.choice([0.5, 1.5])
        return lambda t: abs(t - centre) ** power, centre + np.outer(
            [-1, 1], 0.1 ** np.arange(9)
        ).ravel()
    knots = np.sort(end * rng.random(rng.choice([2, 5, 40])))
    values = rng.normal(size=len(knots)) * 10 ** rng.uniform(-2, 0.3)
    return lambda t: np.interp(t, knots, values), knots


def stiff_level(rng: Rng) -> Case:
    """A third level far above, idle or coupled. It only shifts the level that it couples to."""
    H, L, bath, times, tol = _small(rng)
    energy, link, state = 10 ** rng.uniform(7, 14), rng.choice([0, 0.5]), _state(rng)

    def wider(operator: np.ndarray) -> np.ndarray:
        return np.pad(operator, [(0, 1)] * operator.ndim)

    far = wider(H) + np.array([[0, 0, link], [0, 0, 0], [link, 0, energy]])
    answer = _exact(sq.Model(H - np.diag([link**2 / energy, 0]), L, bath), state, times)
    problem = sq.Model(far, [*map(wider, L)], bath), wider(state), times, [*map(wider, SIGMA)]
    return Case(problem, max(tol, 1e-5), answer)


def large_phase(rng: Rng) -> Case:
    """A common Zeeman term, which is known in closed form since the coupling conserves Jz."""
    n, omega, state = rng.integers(1, 6), round(10 ** rng.uniform(3, 8)), _state(rng)
    g, detuning = rng.uniform(0.1, 0.5, n), rng.integers(-64, 64, n) / 64
    L = sq.jmat(0.5) * np.array([1, 1, 1] if rng.random() < 0.6 else [0, 0, 1])[:, None, None]
    times = np.linspace(0, 10 ** rng.uniform(0, 2), rng.choice([7, 50]))
    slow, fast = (sq.SpinBath(g, -(detuning + x), polarization=[0, 0, 0.5]) for x in (0, omega))
    x, y, z = _exact(sq.Model(0 * SIGMA[2], L, slow), state, times)
    turned = (x + 1j * y) * np.exp(
        1j * (omega * times.astype(np.longdouble) % (8 * np.arctan(np.longdouble(1)))).astype(float)
    )
    problem = sq.Model(omega * SIGMA[2] / 2, L, fast), state, times, list(SIGMA)
    return Case(problem, 10 ** rng.uniform(-5, -2), np.array([turned.real, turned.imag, z]))


def late_start(rng: Rng) -> Case:
    """A pulse just after an output, at times that stay exact when they are shifted."""
    H, L, bath, times, tol = _small(rng)
    times, state, start = np.round(times * 2**10) / 2**10, _state(rng), 2.0 ** rng.integers(10, 41)
    moment = times[1] + 2.0 ** -rng.integers(6, 11)
    early, late = (sq.Model(H, L, bath, pulses=[(moment + t, SIGMA[0])]) for t in (0, start))
    return Case((late, state, times + start, list(SIGMA)), tol, _exact(early, state, times))


def single_precision(rng: Rng) -> Case:
    """A large bath that only dephases, or a small one by any method."""
    state, tol, method = _state(rng), 10 ** rng.uniform(-4, -2), rng.choice([None, sq.DirectMPS()])
    if rng.random() < 0.5:
        n = int(10 ** (rng.uniform(1.5, 3) if method else rng.uniform(3, 5.3)))
        g, times = rng.uniform(0.5, 1.5, n) / np.sqrt(n), np.linspace(0, 2, 5)
        model = sq.Model(SIGMA[2] / 2, [SIGMA[2] / 2, 0, 0], sq.SpinBath(g, 0))
        x, y, z = (
            np.einsum("kij,j,i->k", SIGMA, state, state.conj()).real / (state @ state.conj()).real
        )
        turned = (x + 1j * y) * np.exp(1j * times) * np.cos(np.outer(times, g) / 2).prod(1)
        answer = np.array([turned.real, turned.imag, z + 0 * times])
    else:
        H, L, bath, rate = qubit_in_a_bath(rng, np.inf, 2, 1024)
        model, times = sq.Model(H, L, bath), np.linspace(0, 10 ** rng.uniform(0.3, 1.5) / rate, 21)
        answer = _exact(model, state, times)
    return Case(
        (model, state, times, list(SIGMA)), tol, answer, {"method": method, "dtype": "complex64"}
    )


def long_time(rng: Rng) -> Case:
    """Hundreds of periods, against the eigenvalues."""
    H, L, bath, rate = qubit_in_a_bath(rng, np.inf, rng.choice([1, 2]), 100)
    problem = sq.Model(H, L, bath), _state(rng), np.linspace(0, 10 ** rng.uniform(2, 3) / rate, 21)
    tol = 10 ** rng.uniform(-3, -1.7)
    return Case((*problem, list(SIGMA)), tol, _exact(*problem), {"method": sq.DirectMPS()})


def many_spins(rng: Rng) -> Case:
    """15 to 20 spins ½."""
    n, channels = rng.choice([15, 15, 16, 16, 17, 18, 19, 20]), rng.choice([1, 1, 2, 3])
    strength = 10 ** rng.uniform(-0.7, 0.4) / np.sqrt(n * channels)
    coupling, field = strength * rng.normal(size=(n, channels, 3)), 0.6 * rng.normal(size=(n, 3))
    H, *L = np.tensordot(rng.normal(size=(1 + channels, 3)), sq.jmat(0.5), 1)
    model = sq.Model(H, L, sq.SpinBath.from_tensors(coupling, field, beta=np.inf))
    end = rng.uniform(2, 8 if n < 19 else 4) / np.hypot(1, np.sqrt((coupling**2).sum()))
    problem, tol = (model, _state(rng), np.linspace(0, end, 6)), 10 ** rng.uniform(-3.5, -2)
    return Case((*problem, list(SIGMA)), tol, _exact(*problem), {"method": sq.DirectMPS()})


HARD: dict[str, Callable[[Rng], Case]] = {
    "burst": _driven(burst),
    "jumps": _driven(jumps),
    "kinks": _driven(kinks),
    **{
        kind.__name__: kind
        for kind in (stiff_level, large_phase, late_start, single_precision, long_time, many_spins)
    },
}
