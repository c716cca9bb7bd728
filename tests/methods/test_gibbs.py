"""The Gibbs state of a bath with quadrupole terms and pairs, against SciPy's exponentials."""

import math
from functools import reduce

import numpy as np
import pytest
from pytest import approx
from scipy.linalg import expm

import spinqsd_tn as sq
from spinqsd_tn.model.problem import Problem
from tests.methods.dense import use

X, Z = sq.sigmax(), sq.sigmaz()
TIMES, STATE = np.array([0, 0.4, 1.5]), np.array([0.6, 0.8j])


class Dense:
    """A random bath, with its operators in full. Spins ½ with no pair are all alike."""

    def __init__(self, j, links, beta, channels=1):
        rng, n, sizes = np.random.default_rng(len(j)), len(j), [int(2 * x + 1) for x in j]
        G, b, Q = (rng.normal(size=(n, *shape)) / 2 for shape in [(channels, 3), (3,), (3, 3)])
        alike = [k for k in range(n) if j[k] == 0.5 and k not in np.ravel(links)]
        G[alike], b[alike] = G[0], b[0]
        pairs = [(i, k, rng.normal(size=(3, 3))) for i, k in links]
        self.terms = {"beta": beta, "quadrupole": (Q + Q.mT) / 2, "pairs": pairs}
        self.J = np.array(
            [
                reduce(np.kron, [sq.jmat(j[k]) if i == k else np.eye(sizes[i]) for i in range(n)])
                for k in range(n)
            ]
        )
        bilinear = pairs + [(k, k, Q) for k, Q in enumerate(self.terms["quadrupole"])]
        self.H = np.tensordot(b, self.J, 2)
        self.H += sum((self.J[i] @ np.tensordot(T, self.J[k], 1)).sum(0) for i, k, T in bilinear)
        levels = np.linalg.eigvalsh(self.H)
        self.rho = expm(-min(beta, 1e4) * (self.H - levels[0] * np.eye(len(levels))))
        self.rho /= self.rho.trace()
        self.G, self.b, self.j = G, b, j

    @property
    def bath(self):
        return sq.SpinBath.from_tensors(self.G, self.b, self.j, **self.terms)

    def whole(self, model):
        coupling = map(np.kron, model.L, np.einsum("nab,nbij->aij", self.G, self.J))
        H = np.kron(model.static, np.eye(len(self.H))) + np.kron(np.eye(model.dimension), self.H)
        return H + sum(coupling)

    def start(self, state=STATE):
        return np.kron(np.outer(state, state.conj()), self.rho)

    def evolved(self, model, state=STATE):
        """At `TIMES`, with the legs (time, system, bath, system, bath)."""
        H, states, identity = self.whole(model), [], np.eye(len(self.H))
        for t in TIMES:
            U, last = np.eye(len(H)), 0
            for fraction, pulse in [*model.sequence, (1, np.eye(model.dimension))]:
                U, last = (
                    np.kron(pulse, identity) @ expm(-1j * H * t * (fraction - last)) @ U,
                    fraction,
                )
            states.append(U @ self.start(state) @ U.conj().T)
        return np.reshape(states, (len(TIMES), *2 * (model.dimension, len(identity))))

    def check(self, model, method, atol=1e-9, spins=True, state=STATE):
        result = sq.solve(model, state, TIMES, method=method, bath_spins=spins)
        rho = self.evolved(model, state)
        assert result.states == approx(np.einsum("taibi->tab", rho), abs=atol)
        if spins:
            assert result.bath_spins == approx(
                np.einsum("taiak,ncki->tnc", rho, self.J).real, abs=atol
            )


def coupled(beta):
    """Two components that interleave, a lone quadrupole, and two equal spins in a product state."""
    return Dense([0.5, 0.5, 1, 0.5, 0.5, 0.5, 0.5], [(4, 0), (1, 6)], beta)


def test_a_quadrupole_orders_a_spin_that_its_field_barely_polarises():
    """m = 0 lies lowest by Q, and does not dephase. The field alone would give 0.042."""
    Q = np.diag([-1, -1, 2]) / 3
    bath = sq.SpinBath.from_tensors([[[0, 0, 0.5]]], [0, 0, 0.1], 1, beta=3, quadrupole=Q)
    outer = 2 * math.exp(-3) * math.cosh(0.3)
    result = sq.solve(sq.Model(0 * Z, [Z], bath), [1, 1], [0, 2], [X])
    assert result.expect[0][1] == approx((1 + outer * math.cos(2)) / (1 + outer))


def test_a_cold_bath_is_the_even_mixture_of_its_ground_states():
    """Heisenberg's pair is a singlet, which a common field leaves alone, or else a triplet."""
    for sign, coherence in (1, np.ones(3)), (-1, (1 + 2 * np.cos(2 * TIMES)) / 3):
        terms = {"beta": np.inf, "pairs": [(0, 1, sign * np.eye(3))]}
        bath = sq.SpinBath.from_tensors([[[0.6, 0, 0.8]]] * 2, [0, 0, 0], **terms)
        result = sq.solve(sq.Model(0 * Z, [Z], bath), [1, 1], TIMES, [X])
        assert result.expect[0] == approx(coherence)


@pytest.mark.parametrize("beta", [1.3, np.inf])
@pytest.mark.parametrize("pairs", [True, False])
@pytest.mark.parametrize("kind", ["diagonalised", "series", "steps", "echoes"])
def test_each_closed_solver_of_exact_starts_in_it(kind, pairs, beta, monkeypatch):
    dense = coupled(beta) if pairs else Dense([1, 0.5, 1.5, 0.5], [], beta)
    model = sq.Model(X, [Z], dense.bath, sequence=[(0.3, X)] * (kind == "echoes"))
    if kind in ("diagonalised", "series"):
        use(monkeypatch, kind)
    dense.check(model, sq.Exact(dt=0.5 if kind == "steps" else None), spins=kind != "echoes")


def test_solve_chooses_a_method_that_prepares_it():
    for dense in coupled(1.3), Dense([1, 1.5], [], 1.3):
        for H in X, Z:
            dense.check(sq.Model(H, [Z], dense.bath), None, spins=False)


def test_the_polarization_is_that_of_the_whole_state():
    dense = coupled(1.3)
    means = np.einsum("ik,ncki->nc", dense.rho, dense.J).real
    assert dense.bath.polarization == approx(means / np.c_[dense.j])


def test_typical_runs_sample_it():
    dense = coupled(1.3)
    model = sq.Model(X, [Z], dense.bath)
    result = sq.solve(model, STATE, TIMES, [X, Z], method=sq.Exact(typical=True), ntraj=400, seed=1)
    expected = np.einsum("taibi,kba->kt", dense.evolved(model), [X, Z]).real
    assert (abs(np.array(result.expect) - expected) <= 4 * np.array(result.stderr) + 1e-12).all()
    assert np.max(result.stderr) < 0.01


def test_two_radicals_start_in_it_apart(monkeypatch):
    dense = Dense([1, 1.5, 1, 0.5], [], 0.8, channels=6)
    dense.G *= np.kron([[1, 0], [1, 0], [0, 1], [0, 1]], np.ones(3))[..., None]
    L = [*np.kron(sq.jmat(0.5), np.eye(2)), *np.kron(np.eye(2), sq.jmat(0.5))]
    model, singlet = sq.Model(L[2] + L[5], L, dense.bath), np.array([0, 1, -1, 0]) / np.sqrt(2)
    dense.check(model, sq.Exact(), state=singlet)
    use(monkeypatch, "apart")
    dense.check(model, sq.Exact(), state=singlet)


@pytest.mark.parametrize("kind", ["exponential", "resolvent", "density series"])
def test_each_solver_of_the_density_matrix_starts_in_it(kind, monkeypatch):
    dense, lower = Dense([0.5, 1, 0.5], [(0, 2)], 0.9), 0.7 * np.eye(2, k=-1)
    model = sq.Model(X, [Z], dense.bath, c_ops=[lower], loss=np.eye(2))
    c, one = np.kron(lower, np.eye(12)), np.eye(24)
    K = -1j * dense.whole(model) - (c.T @ c + one) / 2
    generator = np.kron(K, one) + np.kron(one, K.conj()) + np.kron(c, c)
    integral = np.linalg.solve(-generator, dense.start().ravel()).reshape(2, 12, 2, 12)

    use(monkeypatch, kind)
    result = sq.solve(model, STATE, [0, np.inf], [sq.Integral(Z)], method=sq.Exact())
    assert result.expect[0][1] == approx(np.einsum("aibi,ba", integral, Z).real, abs=1e-7)


@pytest.mark.parametrize("beta", [1.3, np.inf])
@pytest.mark.parametrize("sequence", [(), [(0.3, X)]], ids=len)
def test_dephasing(sequence, beta):
    dense = Dense([1, 0.5, 2.5, 1], [], beta)
    dense.check(sq.Model(Z, [Z], dense.bath, sequence=sequence), sq.Dephasing(), spins=not sequence)


@pytest.mark.parametrize("beta", [1.3, np.inf])
@pytest.mark.parametrize("spins_per_site", [1, 2])
def test_direct_mps_purifies_it(spins_per_site, beta):
    dense = Dense([1, 0.5, 1.5], [], beta)
    method = sq.DirectMPS(32, dt=0.01, spins_per_site=spins_per_site)
    dense.check(sq.Model(X, [Z], dense.bath), method, atol=1e-4)


@pytest.mark.parametrize("beta", [1.3, np.inf])
@pytest.mark.parametrize("sequence", [(), [(0.3, X)]], ids=len)
def test_clusters_at_full_order_are_exact(sequence, beta):
    dense = Dense([0.5, 0.5, 1, 0.5, 0.5, 0.5], [(4, 0), (0, 3), (1, 2)], beta)
    dense.check(sq.Model(Z, [Z], dense.bath, sequence=sequence), sq.Clusters(3), spins=False)


def test_clusters_give_the_thermal_correlations_of_a_long_ising_chain():
    """The coherence is Z(b + 2iGt/β)/Z(b), by transfer matrices."""
    n, m, pairs = 60, np.array([0.5, -0.5]), [(k, k + 1, np.diag([0, 0, -1])) for k in range(59)]
    bath = sq.SpinBath.from_tensors([[[0, 0, 0.05]]] * n, [0, 0, 0.3], beta=1, pairs=pairs)

    def partition(t):
        site = np.exp(-(0.3 + 0.1j * t) * m)
        return site @ np.linalg.matrix_power(np.exp(np.outer(m, m)) * site, n - 1).sum(1)

    result = sq.solve(sq.Model(0 * Z, [Z], bath), [1, 1], TIMES, tol=1e-3)
    expected = [partition(t) / partition(0) for t in TIMES]
    assert isinstance(result.method, sq.Clusters)
    assert 2 * result.states[:, 0, 1] == approx(expected, abs=2e-3)


def test_a_file_tells_it_from_a_product_state(tmp_path):
    """With no field, neither has a polarisation."""

    def solve(beta):
        bath = sq.SpinBath.from_tensors(
            np.ones((2, 1, 3)), [0, 0, 0], beta=beta, pairs=[(0, 1, np.eye(3))]
        )
        return sq.solve(
            sq.Model(X, [Z], bath), STATE, TIMES, method=sq.Exact(), checkpoint=tmp_path / "run.nc"
        )

    assert solve(np.inf).states == approx(solve(np.inf).states)
    for beta in 0, 2:
        with pytest.raises(ValueError, match="bath"):
            solve(beta)


def test_spins_with_no_pair_between_them_may_differ_in_temperature():
    dense = Dense([1, 1, 0.5], [], 1)

    def coherence(spins, beta):
        terms = {"beta": beta, "quadrupole": dense.terms["quadrupole"][spins]}
        bath = sq.SpinBath.from_tensors(
            dense.G[spins], dense.b[spins], np.take(dense.j, spins), **terms
        )
        return 2 * sq.solve(sq.Model(0 * Z, [Z], bath), [1, 1], TIMES).states[:, 0, 1]

    betas = [2, 0, np.inf]
    assert coherence([0, 1, 2], betas) == approx(math.prod(map(coherence, [[0], [1], [2]], betas)))


def chain(n, beta):
    pairs = [(k, k + 1, np.diag([0.1, 0.1, -0.2])) for k in range(n - 1)]
    return sq.SpinBath.from_tensors(np.full((n, 1, 3), 0.1), [0, 0, 1], beta=beta, pairs=pairs)


def test_a_ground_state_needs_the_memory_of_one_vector():
    problems = (Problem.parse(sq.Model(X, [Z], chain(9, x)), STATE, TIMES) for x in (np.inf, 1))
    cold, warm = (sq.Exact(dt=1).resolve(x).footprint().shared for x in problems)
    assert 20 * cold < warm


def test_what_cannot_be_prepared_is_refused():
    with pytest.raises(ValueError, match="beta is 1 for spin 1 and 2 for spin 2, but a pair"):
        chain(3, [1, 1, 2])
    with pytest.raises(ValueError, match=r"Exact cannot prepare the Gibbs state.* 13 spins"):
        sq.solve(sq.Model(X, [Z], chain(13, np.inf)), STATE, TIMES)
    model = sq.Model(X, [Z], Dense([1], [], 1).bath)
    with pytest.raises(ValueError, match="does not support a model with gibbs_state"):
        sq.solve(model, STATE, TIMES, method=sq.DirectMPS(thermal="sample"), ntraj=2)
