"""Bosonic modes and several baths, against QuTiP and closed forms."""

import numpy as np
import pytest
from pytest import approx

import spinqsd_tn as sq
from spinqsd_tn.model.problem import Problem
from spinqsd_tn.systems import CentralSpin, Nucleus
from tests.packages import qutip

X, Y, Z = sq.sigmax(), sq.sigmay(), sq.sigmaz()
TIMES, STATE, L = np.linspace(0, 2, 3), np.array([0.8, 0.6j]), Z + 0.3 * np.eye(2)
G, OMEGA, BETA, LEVELS = [0.3, 0.25], [1.5, 1.5], [1.5, np.inf], [10, 7]


def by_qutip(H, spin=True, c_ops=(), pulse=None):
    """Two modes of one frequency, one of them warm, beside a warm spin ½."""
    sizes = [2, *LEVELS, 2]

    def on(k, operator):
        return qutip.tensor(
            *(qutip.Qobj(operator) if i == k else qutip.qeye(n) for i, n in enumerate(sizes))
        )

    whole, states = on(0, H) - 0.35 * on(3, Z) + 0.2 * spin * on(0, Y) * on(3, X), []
    for k, (g, omega, beta, n) in enumerate(zip(G, OMEGA, BETA, LEVELS, strict=True), 1):
        a = on(k, qutip.destroy(n))
        whole += omega * a.dag() * a + g * on(0, L) * (a + a.dag())
        states.append(qutip.thermal_dm(n, 1 / np.expm1(min(beta * omega, 500))))
    warm = (0.35 * 2 * qutip.sigmaz()).expm()
    rho = qutip.tensor(qutip.ket2dm(qutip.Qobj(STATE)), *states, warm.unit())
    found, options = [rho], {"atol": 1e-11, "rtol": 1e-9}
    for k in range(2):
        rho = qutip.mesolve(
            whole, rho, [0, 1], [on(0, c) for c in c_ops], options=options
        ).final_state
        rho = on(0, pulse) * rho * on(0, pulse).dag() if k == 0 and pulse is not None else rho
        found.append(rho)
    return np.array([x.ptrace(0).full() for x in found])


def mixed():
    model = sq.Model(X / 2, L, sq.BosonBath(G, OMEGA, beta=BETA))
    return model.with_bath([Y, 0, 0], sq.SpinBath([0.4], 0.7, beta=2))


@pytest.fixture(scope="module")
def dense():
    return by_qutip(X / 2)


@pytest.mark.parametrize(
    ("method", "accuracy"),
    [
        (sq.Exact(max_level=9), 1e-7),
        (sq.Exact(max_level=9, dt=0.5), 1e-7),
        (sq.DirectMPS(24, thermal="purify", max_level=7, dt=0.05), 2e-5),
        (sq.DirectMPS(24, thermal="purify", max_level=7, dt=0.02, integrator="tebd"), 1e-4),
    ],
    ids=repr,
)
def test_spins_beside_modes_by_the_trace(method, accuracy, dense):
    assert abs(sq.solve(mixed(), STATE, TIMES, method=method).states - dense).max() < accuracy


@pytest.mark.parametrize("dtype", ["complex128", "complex64"])
def test_the_hierarchies_have_the_same_trajectories_and_the_right_mean(dtype, dense):
    methods = [
        sq.HierarchyMPS(8, max_level=5, dt=0.05),
        sq.DirectMPS(8, max_level=7, dt=0.05),
        sq.Hierarchy(6, dt=0.1),
    ]
    study = sq.compare(mixed(), STATE, TIMES, methods=methods, ntraj=16, seed=1, dtype=dtype)
    assert study.trajectory_error.max() < 1e-3
    method = sq.HierarchyMPS(4, max_level=4, dt=0.1, readout="controlled")
    mean = sq.solve(mixed(), STATE, TIMES, method=method, ntraj=600, seed=1, dtype=dtype)
    assert (abs(mean.states - dense) < 3.5 * mean._stderr("states") + 1.5e-3).all()


@pytest.mark.parametrize("c_ops", [[], [0.4 * Z]], ids=len)
def test_dephasing_under_a_pulse_is_in_closed_form(c_ops, device):
    bath = sq.BosonBath(G, OMEGA, beta=BETA)
    model = sq.Model(Z / 2, [L], bath, pulses=[(1, X)], c_ops=c_ops)
    result = sq.solve(model, STATE, TIMES, method=sq.Dephasing(dt=0.25), device=device)
    assert abs(result.states - by_qutip(Z / 2, False, c_ops, X)).max() < 1e-6


@pytest.mark.parametrize("n", [24, 2000])
def test_an_ohmic_bath_decays_as_its_closed_form(n):
    """With J = (π/2) α ω exp(−ω/ω_c), the coherence is (1 + ω_c² t²)^(−α) |Γ(x + it/β)/Γ(x)|^(4α).

    There x = 1 + 1/(β ω_c). Unruh, Phys. Rev. A 51, 992.
    """
    from scipy.special import gamma

    bath = sq.BosonBath.from_spectral_density(sq.ohmic(0.1, 1), n, 20, beta=2)
    expected = (1 + TIMES**2) ** -0.1 * abs(gamma(1.5 + 0.5j * TIMES) / gamma(1.5)) ** 0.4
    for method in sq.Dephasing(), sq.DirectMPS(4, thermal="purify"):
        result = sq.solve(sq.Model(0 * Z, Z, bath), [1, 1], TIMES, [X], method=method)
        accuracy = 2e-6 if isinstance(method, sq.Dephasing) else 3e-4
        assert result.expect[0] == approx(expected, abs=accuracy)


@pytest.mark.parametrize("n", [30, 2000])
@pytest.mark.parametrize("s", [0.1, 0.5])
def test_a_warm_sub_ohmic_bath_keeps_the_noise_of_its_slowest_modes(s, n):
    from scipy.integrate import quad

    def smooth(omega, t):
        """The exponent's integrand over ω^(s − 1)."""
        x = max(omega, 1e-12)
        return J(x) * 8 / np.pi * np.sin(x * t / 2) ** 2 / np.tanh(x / 2) / x ** (s + 1)

    J = sq.ohmic(0.02, 1, s)
    known = [np.exp(-quad(smooth, 0, 8, (t,), weight="alg", wvar=(s - 1, 0))[0]) for t in TIMES]
    problem = sq.Model(0 * Z, Z, sq.BosonBath.from_spectral_density(J, n, 8, beta=1)), [1, 1], TIMES
    assert sq.solve(*problem, [X], tol=1e-5).expect[0] == approx(known, abs=2e-6)
    merged = sq.solve(*problem, [X], method=sq.DirectMPS(thermal="purify"))
    assert merged.expect[0] == approx(known, abs=0.01)


def test_the_warning_of_too_few_modes_follows_tol():
    bath = sq.BosonBath.from_spectral_density(sq.ohmic(0.1, 2), 200, 20)
    problem = sq.Model(0 * Z, Z, bath), [1, 1], np.linspace(0, 100, 5), [X]
    error = abs(sq.solve(*problem, tol=0.01).expect[0] - (1 + 4 * problem[2] ** 2) ** -0.1).max()
    assert 1e-3 < error < 0.01
    with pytest.warns(sq.AccuracyWarning, match="200 modes represent"):
        sq.solve(*problem, tol=1e-3)


def test_too_low_a_cap_for_exact_warns():
    with pytest.warns(sq.AccuracyWarning, match="max_level=4 may be too low"):
        model = sq.Model(0 * Z, Z, sq.BosonBath([1], 1))
        sq.solve(model, [1, 1], [0, 3], method=sq.Exact(max_level=4))


def test_too_few_modes_for_the_time_warn_also_as_a_second_bath():
    bath = sq.BosonBath.from_spectral_density(sq.ohmic(0.1, 1), 6, 10)
    model = sq.Model(0 * Z, [Z, 0, 0], sq.SpinBath([0.1], 1)).with_bath(Z, bath)
    with pytest.warns(sq.AccuracyWarning, match="6 modes represent their spectral density only"):
        sq.solve(model, [1, 1], [0, 30])


def test_the_correlation_function_is_boses():
    quanta, phase = 1 / np.expm1(0.5 * 2), np.exp(-2j * TIMES)
    expected = 0.09 * ((quanta + 1) * phase + quanta / phase)
    assert sq.BosonBath([0.3], 2, beta=0.5).correlation(TIMES) == approx(expected, abs=1e-12)


def test_two_baths_with_their_own_terms_dephase_by_the_product():
    pairs, Q = [(0, 1, np.diag([1, 1, -2.0]))], np.diag([1, -1, 0.0])
    coupling, field = [[[0.3, 0, 0.2]], [[0, 0.1, 0.5]]], [0, 0.4, 1]
    first = sq.SpinBath.from_tensors(coupling, field, beta=0.7, pairs=pairs)
    second = sq.SpinBath.from_tensors(coupling, field, [1, 0.5], beta=2, pairs=pairs, quadrupole=Q)
    one, other = sq.Model(0 * Z, [Z], first), sq.Model(0 * Z, [L], second)
    a, b, both = (
        2 * sq.solve(x, [1, 1], TIMES, method=sq.Exact()).states[:, 0, 1]
        for x in (one, other, one.with_bath([L], second))
    )
    assert both == approx(a * b, abs=1e-12)


def test_a_defect_keeps_its_default_terms_beside_another_bath():
    places = [[0.5, 0, 0.3], [0.5, 0.15, 0.35], [0.6, 0.1, 0.45]]
    spin = CentralSpin([Nucleus.at("13C", (x, "nm")) for x in places], field="30 mT")
    alone, times = spin.hahn_echo(), np.linspace(0, 600, 4)
    other = sq.SpinBath([2e-3], 3e-3, beta=0)
    idle = sq.Model(0 * Z, [Z, 0, 0], other, sequence=[(0.5, X)])
    a, b, both = (
        2 * abs(sq.solve(x, [1, 1], times, method=sq.Exact()).states[:, 0, 1])
        for x in (alone, idle, alone.with_bath([Z, 0, 0], other))
    )
    assert a.min() < 0.95 and both == approx(a * b, abs=1e-8)


def test_a_file_tells_temperatures_apart(tmp_path):
    def solved(beta):
        model = sq.Model(Z, Z.tolist(), sq.BosonBath([0.3], 1, beta=beta))
        return sq.solve(model, STATE, TIMES, checkpoint=tmp_path / "run.nc")

    assert "1 modes" in str(solved(1)) and "1 modes" in str(sq.load(tmp_path / "run.nc"))
    with pytest.raises(ValueError, match="differs in bath"):
        solved(1.001)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: sq.BosonBath([1], -1), "omega must not be negative"),
        (lambda: sq.BosonBath([1], 1, beta=0), "beta × omega"),
        (lambda: sq.BosonBath([1], 0, beta=1), "beta × omega"),
        (lambda: sq.BosonBath([1, 2], [1, 2, 3]), "omega has shape"),
        (lambda: sq.BosonBath.from_spectral_density(np.abs, 4, 1, beta=0), "beta"),
        (lambda: sq.BosonBath.from_spectral_density(np.ones_like, 4, 1, beta=1), "J goes as"),
        (lambda: sq.BosonBath.from_spectral_density(np.reciprocal, 4, 1), "J goes as"),
        (lambda: sq.Model(Z, [Z, 0, 0], sq.BosonBath([1], 1)), "one operator for a BosonBath"),
        (lambda: mixed().with_bath(np.eye(3), sq.BosonBath([1], 1)), r"L\[0\] has shape"),
        (lambda: sq.solve(mixed(), STATE, TIMES, bath_spins=True), "bath_spins needs"),
        (lambda: sq.solve(mixed(), STATE, TIMES, method=sq.Clusters()), "bosonic modes"),
    ],
)
def test_bad_input_is_refused_by_name(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_warm_modes_have_no_mean_field_that_would_shorten_the_step():
    bath = sq.BosonBath(np.full(2000, 0.02), np.linspace(0.1, 3, 2000), beta=1)
    problem = Problem.parse(sq.Model(sq.sigmax() / 2, sq.sigmaz(), bath), [1, 0], [0, 1])
    assert problem.scales.mean_field < 1e-6
