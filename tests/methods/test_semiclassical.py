"""Classical spins round a quantum core: its equations and its limits."""

from functools import reduce

import numpy as np
import pytest
from scipy.integrate import solve_ivp

import spinqsd_tn as sq
from spinqsd_tn.model.problem import Problem
from spinqsd_tn.spin.labels import PHASE, uniforms
from tests import reference
from tests.reference import random_model, random_state

S, TIMES = sq.jmat(0.5), np.linspace(0, 3, 4)


def hot(count, seed=0, falling=2.0, **terms):
    rng = np.random.default_rng(seed)
    a = np.exp(-falling * np.arange(count) / count)
    A = a[:, None, None] * (np.eye(3) + 0.2 * rng.normal(size=(count, 3, 3))) / np.linalg.norm(a)
    return sq.Model(0.3 * S[2], S, sq.SpinBath.from_tensors(A, [0, 0, 0], beta=0, **terms))


def fading(t):
    return 1 - t / 9


def by_the_theory(model, bath, state, count, number):
    """One trajectory of Eq. (73), for L = (Sx, Sy, fading Sz) and spins of falling strength."""
    j, d = bath.j, model.dimension
    levels = [d, *bath.two_j[:count] + 1]
    size = np.prod(levels[1:], dtype=int)

    def on(axis, operators):
        ones = [np.eye(n) for n in levels]
        return np.array([reduce(np.kron, [*ones[:axis], x, *ones[axis + 1 :]]) for x in operators])

    L, J, one = on(0, S), [on(k + 1, sq.jmat(j[k])) for k in range(count)], np.eye(d * size)
    T = np.zeros((len(j), len(j), 3, 3))
    T[*bath.pairs.spins.T] = bath.pairs.tensors[:, 0]
    T[range(len(j)), range(len(j))] = bath.quadrupole[:, 0]

    def slope(t, y):
        psi, vectors = y[: len(one)], y[len(one) :].real.reshape(-1, 3)
        spins = np.array([*J, *(np.multiply.outer(x, one) for x in vectors)])
        coupled = L * np.reshape([1, 1, fading(t)], (3, 1, 1))
        H = on(0, [model.hamiltonian(t) - 0.5j * model.loss])[0]
        H += np.einsum("nab,aij,nbjk->ik", bath.coupling, coupled, spins, optimize=True)
        H += np.einsum("nb,nbij->ij", bath.field, spins)
        H += np.einsum("nmab,naij,mbjk->ik", T, spins, spins, optimize=True)
        means, signal = (
            (x @ psi @ psi.conj()).real / np.vdot(psi, psi).real for x in (spins, coupled)
        )
        fields = bath.field + signal @ bath.coupling
        fields += np.einsum("nmab,mb->na", T + T.transpose(1, 0, 3, 2), means)
        return np.r_[-1j * H @ psi, np.cross(fields[count:], vectors).ravel()]

    spinors = bath.labels(1, [number]).initial[0, count:]
    vectors = np.einsum("ni,aij,nj->na", spinors.conj(), 2 * S, spinors).real
    vectors *= np.sqrt(j * (j + 1))[count:, None]
    phases = np.exp(2j * np.pi * uniforms(1, np.array([number]), range(size), PHASE)[0][0])
    start = np.r_[np.kron(state, phases / size**0.5), vectors.ravel()]
    psi = solve_ivp(slope, TIMES[[0, -1]], start, t_eval=TIMES, rtol=1e-7, atol=1e-8).y[: len(one)]
    psi = psi.T.reshape(len(TIMES), d, -1)
    return psi @ psi.conj().mT


@pytest.mark.parametrize("kernels", ["torch", "compiled"])
@pytest.mark.parametrize("count", [0, 3])
def test_each_trajectory_follows_the_equations(count, kernels, monkeypatch):
    monkeypatch.setenv("SPINQSD_KERNELS", kernels)
    rng, j = np.random.default_rng(count), np.array([1, 0.5, 1, 1, 0.5])
    G = np.linalg.qr(rng.normal(size=(5, 3, 3)))[0] * (0.7 ** np.arange(5) / j)[:, None, None] / 2
    Q = 0.1 * rng.normal(size=(5, 3, 3))
    pairs = [(i, k, 0.2 * rng.normal(size=(3, 3))) for i in range(5) for k in range(i)]
    terms = {"beta": 0, "quadrupole": Q + Q.mT, "pairs": pairs}
    bath = sq.SpinBath.from_tensors(G, rng.normal(size=(5, 3)), j, **terms)
    H, L = [S[0], [S[2], np.cos]], [S[0], S[1], [S[2], fading]]
    model, state = sq.Model(H, L, bath, loss=np.diag([0.3, 0.1])), np.array([0.6, 0.8j])
    expected = by_the_theory(model, bath, state, count, 1)
    errors = [
        abs(
            sq.solve(model, state, TIMES, method=method, ntraj=range(1, 2), seed=1).states
            - expected
        ).max()
        for method in (sq.Semiclassical(count, dt=dt) for dt in (0.04, 0.02))
    ]
    assert errors[1] < 1e-4 and 3.5 < errors[0] / errors[1] < 4.5


@pytest.mark.parametrize("seed", range(3))
def test_with_every_spin_in_the_core_it_is_exact(seed):
    model = random_model(seed, d=2 + seed % 2, j=(0.5, 1, 0.5), drive=seed, pulses=True, loss=seed)
    state = random_state(seed, model.dimension, 1 + seed % 2)
    found = sq.solve(model, state, TIMES, method=sq.Semiclassical(), tol=0.01, seed=seed)
    assert found.method.quantum_spins == 3
    assert abs(found.states - reference.trace(model, state, TIMES).states).max() < 0.01


def test_a_large_bath_gives_the_curve_of_a_frozen_gaussian_field():
    """Kubo and Toyabe's, for as long as the spins have not moved."""
    times, call = np.linspace(0, 6, 13), {"ntraj": 4096, "seed": 1}
    model = sq.Model(0 * S[2], S, sq.SpinBath(np.linspace(0.9, 1.1, 400) / 20, 0, beta=0))
    found = sq.solve(model, [1, 0], times, [2 * S[2]], method=sq.Semiclassical(0, dt=0.25), **call)
    x = times**2 / 4 * (model.bath.coupling[:, 0, 0] ** 2).sum()
    assert (
        abs(found.expect[0] - (1 + 2 * (1 - x) * np.exp(-x / 2)) / 3) <= 4 * found.stderr[0] + 1e-9
    ).all()


def test_a_polarised_vector_has_the_mean_of_its_spin():
    bath = sq.SpinBath([1e-3] * 200, 0, j=1, polarization=[0, 0.3, 0.4])
    model, method = sq.Model(0 * S[2], S, bath), sq.Semiclassical(0, dt=0.5)
    found = sq.solve(model, [1, 1], [0, 3], list(2 * S[1:]), method=method, ntraj=256, seed=1)
    assert np.array(found.expect)[:, -1] == pytest.approx(
        np.sin(0.3) * np.array([0.8, -0.6]), abs=6e-3
    )


@pytest.mark.parametrize("seed", range(4))
def test_a_miniature_keeps_the_core_and_the_variance_on_each_electron(seed):
    rng = np.random.default_rng(seed)
    count, L = rng.integers(30, 300), [*np.kron(S, np.eye(2)), *np.kron(np.eye(2), S)]
    A, left = rng.lognormal(size=(count, 1, 1)) * np.eye(3), rng.random((count, 1, 1)) < 0.3
    pairs = [(k, k + 1, rng.normal(size=(3, 3))) for k in range(count - 1)]
    j = rng.choice([0.5, 1, 1.5], count)
    bath = sq.SpinBath.from_tensors(
        np.hstack([A * left, A * ~left]), [0, 0, 1], j, beta=0, pairs=pairs
    )
    problem = Problem.parse(sq.Model(0 * L[0], L, bath), np.eye(4), TIMES)
    small = sq.Semiclassical(2 * seed).resolve(problem).knobs[0].miniature().problem.model.bath
    variances = [(x.coupling**2).sum(2) * x.spread[:, None] for x in (bath, small)]
    assert len(small) < 20 and small.pairs
    assert variances[1].sum(0) == pytest.approx(variances[0].sum(0))
    assert variances[1].sum(1)[: 2 * seed] == pytest.approx(
        -np.sort(-variances[0].sum(1))[: 2 * seed]
    )


@pytest.mark.parametrize(
    ("count", "error"), [(-1, ValueError), (1.5, (TypeError, ValueError)), (50, ValueError)]
)
def test_a_bad_core_is_refused_by_name(count, error):
    with pytest.raises(error, match="quantum_spins"):
        sq.solve(hot(60), [1, 0], TIMES, method=sq.Semiclassical(count))
