"""Any product state of the bath, and the thermal state of system and bath together."""

from functools import reduce

import numpy as np
import pytest
from scipy.linalg import expm

import spinqsd_tn as sq
from spinqsd_tn.spin.mixtures import coherent_mixture
from tests import reference
from tests.cases import METHODS
from tests.methods import lindblad
from tests.packages import qutip
from tests.reference import random_model, random_state

pytestmark = pytest.mark.filterwarnings("ignore::spinqsd_tn.AccuracyWarning")
X, Y, Z = sq.sigmax(), sq.sigmay(), sq.sigmaz()
TIMES, STATE = np.linspace(0, 1, 3), np.array([0.6, 0.8])
M_0, ALIGNED = np.diag([0.0, 1, 0]), np.diag([0.6, 0.1, 0.3])  # only the second is classical


def with_states(states, dephasing=False, g=0.2, **bilinear):
    j = [(len(x) - 1) / 2 for x in states]
    base = random_model(1, j=j, channels=1, g=g).bath
    bath = sq.SpinBath.from_tensors(base.coupling, base.field, j, states=states, **bilinear)
    return sq.Model(Z if dephasing else Z + X, [Z], bath)


def dense(model, states):
    roots = [reference._root(x) for x in (STATE, *states)]
    return reference.evolve(model, reduce(np.kron, roots), TIMES)


def ket(direction, j):
    return np.linalg.eigh(np.tensordot(direction, sq.jmat(j), 1))[1][:, -1]


@pytest.mark.parametrize("method", METHODS, ids=repr)
@pytest.mark.parametrize("kind", ["pure", "mixed", "classical"])
def test_each_method_starts_from_given_states_or_refuses_them(method, kind):
    first = {"pure": M_0, "mixed": 0.8 * M_0 + 0.2 * random_state(1, 3), "classical": ALIGNED}[kind]
    states = [first, random_state(2, 2, 1 + (kind != "pure"))]
    model = with_states(states, isinstance(method, sq.Dephasing | sq.Clusters))
    call = {"method": method.fill(dt=0.05), "ntraj": 512, "seed": 1}
    traced = (method.readout or method.READOUTS[0]) == "trace"
    whole_spins = "states" in method.terms() and not getattr(method, "max_level", None)
    if not (whole_spins if traced else kind == "classical"):
        with pytest.raises(ValueError, match="states"):
            sq.solve(model, STATE, TIMES, **call)
        return
    found, expected = sq.solve(model, STATE, TIMES, **call), dense(model, states).states
    assert (abs(found.states - expected) <= 4 * found._stderr("states") + 5e-4).all()


@pytest.mark.parametrize("method", [sq.Exact(), sq.DirectMPS(32, dt=0.02)], ids=repr)
def test_joined_baths_keep_their_states_and_equal_spins_their_own(method):
    states = [M_0, M_0, random_state(3, 3, 2)]
    model = sq.Model(X, [X, Y, Z], sq.SpinBath([0.5, 0.5], 1.0, j=1, states=[0, 1, 0]))
    model = model.with_bath([Z, 0, 0], sq.SpinBath([0.7], 2.0, j=1, states=states[2:]))
    found, expected = (
        sq.solve(model, STATE, TIMES, method=method, bath_spins=True),
        dense(model, states),
    )
    assert abs(found.states - expected.states).max() < 1e-5
    assert abs(found.bath_spins - expected.spins).max() < 1e-4
    assert abs(model.bath.polarization - expected.spins[0]).max() < 1e-12


@pytest.mark.parametrize("method", [sq.Exact(), sq.Clusters(2)], ids=repr)
def test_given_states_serve_beside_pairs(method):
    states = [M_0, random_state(4, 3, 2)]
    model = with_states(
        states, True, pairs=[(0, 1, np.diag([1, 2, -1]))], quadrupole=np.diag([1, 0, -1])
    )
    found = sq.solve(model, STATE, TIMES, method=method)
    assert abs(found.states - dense(model, states).states).max() < 1e-8


def test_a_state_that_has_a_polarization_is_held_as_one():
    thermal = expm(0.7 * sq.jmat(1.5)[0])
    states = [ket([0.6, 0, -0.8], 1), thermal, qutip.basis(2, 1)]
    bath = sq.SpinBath([1, 1, 1], 1, j=[1, 1.5, 0.5], states=states)
    assert bath.states is None
    assert bath.polarization[[0, 2]] == pytest.approx(np.array([[0.6, 0, -0.8], [0, 0, -1]]))


@pytest.mark.parametrize("j", [1, 1.5, 2.5])
@pytest.mark.parametrize("count", [2, 3, 30])
def test_a_mixture_of_coherent_states_is_found(j, count):
    rng = np.random.default_rng([count, int(2 * j)])

    def mixed(weights, directions):
        return sum(
            w * np.outer(ket(n, j), ket(n, j).conj())
            for w, n in zip(weights, directions, strict=True)
        )

    rho = mixed(rng.dirichlet(np.ones(count)), rng.normal(size=(count, 3)))
    assert abs(mixed(*coherent_mixture(rho)) - rho).max() < 1e-7


def test_a_spin_one_is_classical_until_half_of_it_has_m_zero():
    assert coherent_mixture(np.diag([0.251, 0.498, 0.251]) + 0j) is not None
    assert coherent_mixture(np.diag([0.249, 0.502, 0.249]) + 0j) is None


def test_the_correlation_of_a_bath_follows_its_states():
    bath = sq.SpinBath([1.0], 2.0, j=1, states=[[0, 1, 0]])
    assert bath.correlation(0.3)[0, 0] == pytest.approx(np.cos(0.6))


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"states": [[1, 0]] * 3}, "for each of the 2 spins, not 3"),
        ({"states": np.eye(2) / 2}, "2 vectors or one density matrix"),
        ({"states": [[1, 0], [1, 0, 0]]}, r"states\[1\] has shape \(3,\), but j is 0.5"),
        ({"states": [np.diag([1, -1])] * 2}, r"states\[0\] must be positive"),
        ({"states": [1, 0], "beta": 1}, "without beta"),
    ],
)
def test_bad_states_are_refused_by_name(keywords, message):
    with pytest.raises(ValueError, match=message):
        sq.SpinBath([1, 2], 1, **keywords)


def cooled(model, beta, t=0):
    energies, basis = np.linalg.eigh(reference.Whole(model).hamiltonian(t))
    root = basis * np.exp(-min(beta, 1e4) * (energies - energies[0]) / 2)
    return root / np.linalg.norm(root)


@pytest.mark.parametrize(
    ("method", "allowed"),
    [(sq.Exact(), 1e-5), (sq.Exact(dt=0.02), 1e-6), (sq.DirectMPS(36, dt=0.01), 1e-4)],
    ids=repr,
)
@pytest.mark.parametrize("driven", [False, True])
@pytest.mark.parametrize("beta", [0, 0.5, 6])
@pytest.mark.covering(2)
def test_the_thermal_state_is_the_dense_one(method, allowed, driven, beta, device):
    model = random_model(
        5, d=2, j=(0.5, 1), pulses=True, loss=True, drive=driven, driven_bath=driven
    )
    found = sq.solve(
        model, sq.ThermalState(beta), TIMES, method=method, bath_spins=True, device=device
    )
    expected = reference.evolve(model, cooled(model, beta), TIMES)
    assert abs(found.states - expected.states).max() < allowed
    assert abs(found.bath_spins - expected.spins).max() < allowed


@pytest.mark.parametrize(
    ("method", "beta"),
    [(sq.Exact(), np.inf), (sq.Exact(), 2), (sq.DirectMPS(64, dt=0.1), 2)],
    ids=repr,
)
def test_the_thermal_state_stays_and_has_its_energy(method, beta):
    model = sq.Model(X, [Z, 0, 0.3 * Z], sq.SpinBath([0.8, 0.8, 0.8, 0.5], [1, 1, 1, 2]))
    e_ops = [model.H, model.coupling_energy(), model.bath_energy()]
    energies = np.array(sq.solve(model, sq.ThermalState(beta), TIMES, e_ops, method=method).expect)
    root = cooled(model, beta)
    assert np.ptp(energies, axis=1).max() < 1e-5
    assert energies[:, 0].sum() == pytest.approx(
        np.vdot(root, reference.Whole(model).hamiltonian(0) @ root).real, abs=1e-6
    )


def test_a_thermal_state_relaxes_and_echoes():
    model = lindblad.open_model(2, j=(0.5, 0.5))
    whole = lindblad.Whole(model)
    path = whole.path((-whole.H(0)).expm().unit(), TIMES)
    for method in sq.Exact(), sq.Exact(dt=0.2), sq.DirectMPS(16, dt=0.05):
        found = sq.solve(model, sq.ThermalState(1), TIMES, method=method, ntraj=256, seed=1)
        gap = abs(found.states - [x.ptrace(0).full() for x in path])
        assert (gap <= 4 * found._stderr("states") + 2e-4).all()
    parts = model.H, model.L, model.bath
    echo = sq.solve(sq.Model(*parts, sequence=[(0.5, X)]), sq.ThermalState(1), TIMES)
    pulsed = sq.solve(sq.Model(*parts, pulses=[(0.5, X)]), sq.ThermalState(1), TIMES)
    assert abs(echo.states[-1] - pulsed.states[-1]).max() < 1e-10


def test_a_thermal_correlation_is_stationary_and_is_the_dense_one():
    model = random_model(6, d=2, j=(0.5, 0.5))
    data = sq.correlation(model, sq.ThermalState(1.5), [0, 2], [0, 0.7], X, Z, tol=1e-8)
    root, H = cooled(model, 1.5), reference.Whole(model).hamiltonian(0)
    A, B, U = np.kron(X, np.eye(4)), np.kron(Z, np.eye(4)), expm(-0.7j * H)
    assert data.value.values[:, 1] == pytest.approx(np.vdot(U @ root, A @ U @ B @ root), abs=1e-8)


@pytest.mark.parametrize(
    ("bath", "beta", "method", "message"),
    [
        (sq.SpinBath([1], 1), 1, sq.HierarchyMPS(), "does not support a model with a ThermalState"),
        (sq.SpinBath([1], 1), 1, sq.Exact(typical=True), "a ThermalState"),
        (sq.SpinBath([1], 1), 1, sq.DirectMPS(integrator="tebd"), "by TDVP"),
        (sq.SpinBath([1], 1), np.inf, sq.DirectMPS(), "Lower beta"),
        (sq.SpinBath([1], 1), -1, None, "beta must be"),
        (sq.SpinBath(np.arange(1, 14), 1), 1, sq.Exact(), "4096 states"),
        (sq.SpinBath(np.ones(90), 1), 1, sq.Exact(), "60 equal spins"),
        (sq.SpinBath([1], 1, j=200), 1, None, "no spins longer"),
    ],
)
def test_a_thermal_state_that_cannot_be_prepared_is_refused(bath, beta, method, message):
    with pytest.raises(ValueError, match=message):
        sq.solve(sq.Model(X, [Z, 0, 0], bath), sq.ThermalState(beta), TIMES, method=method, ntraj=2)


@pytest.mark.parametrize("method", [sq.Exact(), sq.DirectMPS()], ids=repr)
def test_a_waveform_that_jumps_at_the_start_is_a_quench(method):
    x, z, bath = sq.sigmax(), sq.sigmaz(), sq.SpinBath([0.4], 1)
    start = cooled(sq.Model(x / 2 + z, [z, 0, 0], bath), 1)
    expected = reference.evolve(sq.Model(x / 2, [0.5 * z, 0, 0], bath), start, [0, 1]).states
    H, L = [x / 2, [z, ([0, 0], [1, 0])]], [[z, ([0, 0], [1, 0.5])], 0, 0]
    found = sq.solve(sq.Model(H, L, bath), sq.ThermalState(1), [0, 1], method=method, tol=1e-4)
    assert abs(found.states - expected).max() < 1e-4
