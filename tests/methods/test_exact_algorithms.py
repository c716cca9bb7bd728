"""Each algorithm of `Exact` against the dense evolution of the whole density matrix."""

import numpy as np
import pytest
import torch
from scipy.linalg import expm

import spinqsd_tn as sq
from spinqsd_tn.methods.exact.diagonalisation import eigenstates, separable
from spinqsd_tn.methods.exact.diagonalisation.cauchy import cauchy_sum
from spinqsd_tn.methods.exact.diagonalisation.solver import Diagonalisation
from spinqsd_tn.methods.exact.sectors import Sectors
from spinqsd_tn.methods.exact.vectors import compiled, layout
from spinqsd_tn.model.problem import Problem
from tests import reference
from tests.methods.dense import P_S, S1, S2, SINGLET, evolved, pair, use
from tests.packages import given, st
from tests.reference import random_model, random_state

RNG = np.random.default_rng(5)
TIMES = np.array([0, 0.3, 0.31, 1, 9, 40])
ONE, OTHER = [(0.5, 0.9), (1, -0.4), (0.5, 0.9)], [(0.5, 0.6)]
TILTED = [(0.5, RNG.normal(size=(3, 3))), (1, RNG.normal(size=(3, 3)))]
TURN = expm(1j * (S1[2] + 0.3 * P_S))  # which conserves Jz
CASES = {
    "nothing commutes": (random_model(2, pulses=True, loss=True), random_state(1, 3, 2)),
    "cold": (random_model(3, d=2, pure=True, loss=True), random_state(1, 2)),
    "real, with Jz": (pair(ONE, OTHER, exchange=0.4), SINGLET),
    "unequal rates, warm": (pair(ONE, OTHER, 0.7, 0.4, (0.5, 0.1), (0, 0, -0.6)), np.eye(4) - P_S),
    "pulses that keep Jz": (pair(ONE, OTHER, pulses=[(0, TURN), (1, TURN), (2, TURN)]), SINGLET),
    "a pulse that does not": (pair(ONE, OTHER, pulses=[(2, 2 * S1[0])], breakpoints=[3]), SINGLET),
    "coherence between charges": (pair(ONE, OTHER), np.array([1, 2j, 0, 1])),
    "no field": (pair(ONE, OTHER, 0.0, rates=(0.5, 0.1)), SINGLET),
}
APART = {
    "isotropic": (pair(ONE, OTHER), SINGLET),
    "tensors, warm": (
        pair(TILTED, TILTED[:1], polarization=(0.3, 0.2, 0.5)),
        random_state(2, 4, 2),
    ),
    "a bare electron": (pair([], ONE), SINGLET),
}


def gap(model, state, times, spins=False, **call):
    """The largest error of the states, of two integrals and of the spins."""
    operators = np.array([np.eye(model.dimension, k=1) + 0.5, np.diag(range(model.dimension))])
    e_ops = [sq.Integral(x) for x in operators]
    result = sq.solve(model, state, times, e_ops, method=sq.Exact(), bath_spins=spins, **call)
    states, integrals, J = evolved(model, state, times)
    gaps = [result.states - states, result.expect - np.einsum("kij,tji->kt", operators, integrals)]
    return max(abs(x).max() for x in gaps + ([result.bath_spins - J] if spins else []))


@pytest.mark.parametrize("spins", [False, True])
@pytest.mark.parametrize("name", CASES)
@pytest.mark.parametrize("algorithm", ["diagonalised", "series"])
def test_states_and_integrals_are_exact_with_no_steps(algorithm, name, spins, monkeypatch):
    use(monkeypatch, algorithm)
    assert gap(*CASES[name], TIMES, spins) < 1e-11


@pytest.mark.parametrize("name", ["nothing commutes", "real, with Jz"])
def test_the_series_of_pytorch_is_exact_too(name, monkeypatch, device):
    monkeypatch.setenv("SPINQSD_KERNELS", "torch")
    use(monkeypatch, "series")
    assert gap(*CASES[name], TIMES[:5], device=device) < 1e-11


@pytest.mark.parametrize("name", CASES)
def test_an_integral_reaches_infinity(name, monkeypatch):
    use(monkeypatch, "diagonalised")
    assert gap(*CASES[name], [0, 1.5, np.inf]) < 1e-10


@pytest.mark.parametrize("a_sum", [0, 1], ids=["closed form", "quadrature"])
@pytest.mark.parametrize("name", APART)
def test_parts_that_share_no_term_are_solved_apart(name, a_sum, monkeypatch):
    use(monkeypatch, "apart")
    monkeypatch.setattr(separable, "_A_SUM", a_sum)
    assert gap(*APART[name], [*TIMES + 2, np.inf], spins=True) < 1e-10


@pytest.mark.parametrize(
    "model",
    [
        pair(ONE, OTHER, exchange=1e-9),
        pair(ONE, OTHER, rates=(0.3, 0.3 + 1e-9)),
        pair(ONE, OTHER, pulses=[(0.5, TURN)]),
        sq.Model(S1[2], [S1[0], S2[0], 0], sq.SpinBath([1], 1, beta=0)),
        sq.Model(S1[2], [S1[0] + 1e-9 * S2[0], 0, 0], sq.SpinBath([1], 1, beta=0)),
    ],
)
def test_the_faintest_link_keeps_two_parts_together(model):
    assert separable.SeparableRadicals.of(Problem.parse(model, SINGLET, [0, 1])) is None


@pytest.mark.parametrize("broken", ["field", "tensor", "state", "loss", "pulse", "drive"])
def test_the_faintest_transverse_term_ends_the_conservation_of_jz(broken):
    faint = {
        x: 1e-9 * (x == broken) for x in ("field", "tensor", "state", "loss", "pulse", "drive")
    }
    found = []
    for own in dict.fromkeys(faint, 0), faint:
        nuclei = [(1, np.diag([1, 1 + own["tensor"], 2])), *ONE]
        base = pair(nuclei, OTHER, polarization=(own["state"], 0, 0.5))
        H = [base.static + own["field"] * S1[0], [S1[2] + own["drive"] * S2[1], np.cos]]
        pulses = [(0.5, np.eye(4) + 1j * own["pulse"] * S1[0])]
        model = sq.Model(H, base.L, base.bath, pulses=pulses, loss=base.loss + own["loss"] * S1[0])
        found.append(Sectors.finest(Problem.parse(model, SINGLET, [0, 1])).charges)
    assert (found[0] - found[0][0]).tolist() == [0, -1, -1, -2]
    assert found[1] is None


@given(st.integers(0, 99), st.integers(1, 700), st.integers(1, 700), st.floats(-7, 1))
def test_the_multipole_sum_is_the_plain_one(seed, m, n, exponent):
    rng, k = np.random.default_rng(seed), 10**exponent
    x, y = (
        rng.normal(size=size).round(seed % 5 + 1) + 50 * (rng.random(size) < 0.2) for size in (m, n)
    )
    u, v = (rng.normal(size=(size, 6)).view(complex) for size in (m, n))
    terms = u @ v.T / (k + 1j * (x[:, None] - y))
    assert abs(cauchy_sum(x, u, -y, v, k) - terms.sum().real) < 1e-10 * abs(terms).sum()


def test_critical_damping_has_no_eigenvectors_and_is_exact_all_the_same(monkeypatch):
    def model(rate):
        bath = sq.SpinBath([0.0], 1, beta=0)
        return sq.Model(0.25 * sq.sigmax(), [sq.sigmaz(), 0, 0], bath, loss=np.diag([rate, 0]))

    doubling, calls = eigenstates._by_doubling, []
    monkeypatch.setattr(eigenstates, "_by_doubling", lambda *x: calls.append(1) or doubling(*x))
    rates, e_ops = {"rate": [0.5, 1, 1 + 1e-9, 2]}, [sq.Integral(np.diag([0, 1]))]
    data = sq.sweep(model, rates, [1, 0], [0, 3, np.inf], e_ops, tol=1e-9)
    for rate, (found,) in zip(rates["rate"], data.expect.values, strict=True):
        assert (
            abs(
                found[1:] - [evolved(model(rate), np.eye(2)[0], [0, 3])[1][1, 1, 1], 1 / rate]
            ).max()
            < 1e-11
        )
    assert calls


@pytest.mark.parametrize("integrates", [False, True])
@pytest.mark.parametrize("dtype", ["complex128", "complex64"])
@pytest.mark.parametrize("name", ["nothing commutes", "real, with Jz"])
def test_a_large_vector_has_rows_threads_and_few_kept_terms(name, dtype, integrates, monkeypatch):
    """The limits are lowered, so that a small one does."""
    use(monkeypatch, "series")
    for module, limit, value in [
        (layout, "_LONGEST_ALONE", 1),
        (layout, "_LONGEST_LINE", 4),
        (compiled, "LARGE", 1),
        (compiled, "_FOR_TERMS", 1),
    ]:
        monkeypatch.setattr(module, limit, value)
    monkeypatch.setattr(torch, "get_num_threads", lambda: 2)
    model, state = CASES[name]
    pure = sq.SpinBath.from_tensors(
        model.bath.coupling, model.bath.field, model.bath.j, beta=np.inf
    )
    problem = sq.Model(model.static, model.L, pure, loss=model.loss), state, [0, 0.001, 0.3, 5]
    found = sq.solve(
        *problem, [sq.Integral(model.loss)] * integrates, method=sq.Exact(), dtype=dtype
    )
    states, integrals, _ = evolved(*problem)
    assert abs(found.states - states).max() < (1e-12 if dtype == "complex128" else 1e-5)
    for own in found.expect:
        lost = np.einsum("ij,tji->t", model.loss, integrals)
        assert abs(own - lost).max() < (1e-12 if dtype == "complex128" else 1e-5)


def test_close_outputs_are_interpolated_to_round_off(monkeypatch):
    problem, found = (*CASES["real, with Jz"], np.linspace(0, 30, 2000)), []
    for algorithm in "series", "diagonalised":
        use(monkeypatch, algorithm)
        found.append(sq.solve(*problem, method=sq.Exact()).states)
    assert abs(found[0] - found[1]).max() < 1e-12


def test_the_kernel_follows_drives(kernels):
    model = random_model(1, j=[0.5, 1, 0.5, 0.5], drive=True, pulses=True, loss=True)
    problem = model, random_state(1, 3, 2), [0, 0.5, 1]
    found = sq.solve(*problem, method=sq.Exact(dt=0.02)).states
    assert abs(found - reference.trace(*problem).states).max() < 1e-7


def test_the_algorithm_follows_from_the_structure():
    many = [(0.5, a * np.diag([1, 2, 3])) for a in np.linspace(0.1, 0.2, 5)]
    typical = sq.Exact(typical=True)

    def solver(model, method=None):
        return (method or sq.Exact()).resolve(Problem.parse(model, SINGLET, [0, 10, 20])).solver

    assert isinstance(solver(pair(30 * OTHER, 30 * ONE[:1], exchange=1)), Diagonalisation)
    assert isinstance(solver(pair(many, many)), separable.SeparableRadicals)
    assert solver(pair(many, many, exchange=1), typical).outputs == "dense"
    huge = pair([*many, (1, 3), *((0.5, a) for a in np.linspace(1, 2, 10))], many, exchange=1)
    problem = Problem.parse(huge, SINGLET, [0, 20], [sq.Integral(P_S)])
    assert typical.resolve(problem).solver.outputs == "dense"  # though it keeps more terms
    assert solver(pair(ONE, OTHER), sq.Exact(dt=1)).outputs == "land"
