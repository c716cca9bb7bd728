import numpy as np
import pytest
from scipy.linalg import expm

import spinqsd_tn as sq
from tests import reference
from tests.methods import lindblad
from tests.packages import qutip
from tests.reference import random_model, random_state

X, Y, Z = sq.sigmax(), sq.sigmay(), sq.sigmaz()
TIMES = np.linspace(0, 1, 3)


def applied(data, rho):
    return (data.superoperator.values @ rho.ravel("F")).reshape(-1, *rho.shape).mT


@pytest.mark.parametrize("d", [2, 3])
def test_the_map_gives_every_state_of_an_open_driven_model(d):
    model = lindblad.open_model(1, d=d, j=(0.5,), channels=True, loss=True, driven_bath=True)
    data, rho = sq.dynamical_map(model, TIMES, tol=1e-5), random_state(1, d, 2)
    assert abs(applied(data, rho) - lindblad.mesolve(model, rho, TIMES)[0]).max() < 1e-5
    assert data.error.max() <= 1e-5


def test_the_map_converts_to_qutip_with_the_same_fidelity():
    model = random_model(2, d=2, j=(0.5, 1))
    data = sq.dynamical_map(model, TIMES, gate=lambda t: expm(-1j * t * model.H), tol=1e-8)
    channel = qutip.Qobj(data.superoperator.values[-1], dims=[[[2], [2]]] * 2)
    assert channel.iscptp
    rho, gate = random_state(2, 2), qutip.Qobj(expm(-1j * model.H))
    assert (
        abs(channel(qutip.Qobj(rho)).full() - reference.trace(model, rho, TIMES).states[-1]).max()
        < 1e-8
    )
    assert (2 * data.fidelity[-1] + 1) / 3 == pytest.approx(
        qutip.average_gate_fidelity(channel, gate)
    )


def test_the_backflow_of_dephasing_adds_up_the_revivals_of_its_coherence():
    """About an axis that no first guess has."""
    g, times, L = np.array([1.0, 0.7]), np.linspace(0, 9, 91), 0.48 * X + 0.6 * Y + 0.64 * Z
    data = sq.dynamical_map(sq.Model(L, [0, 0, L], sq.SpinBath(g, 1, beta=0)), times, tol=1e-8)
    rises = np.diff(abs(np.cos(np.outer(times, g)).prod(1)), prepend=1).clip(0)
    assert data.backflow.values == pytest.approx(rises.cumsum(), abs=1e-3)


def test_a_markovian_map_has_no_backflow_and_may_end_in_its_steady_state():
    model = sq.Model(X, [Z, 0, 0], sq.SpinBath([], 1), c_ops=[np.eye(2, k=-1)])
    data = sq.dynamical_map(model, [*np.linspace(0, 5, 21), np.inf])
    assert not data.backflow.values.any()
    assert np.linalg.matrix_rank(data.superoperator.values[-1], 1e-8) == 1


def test_a_sampled_map_keeps_the_trace_and_stays_within_its_errors():
    model = sq.Model(X / 2, [Z, 0, 0], sq.SpinBath([0.3, 0.4, 0.5], [0.5, 1, 1.5], beta=1))
    times = np.linspace(0, 8, 33)
    exact = sq.dynamical_map(model, times, tol=1e-8)
    method = sq.HierarchyMPS(8, level_weight=1, dt=0.05)
    found = sq.dynamical_map(model, times, method=method, ntraj=128, seed=1)
    assert abs(np.eye(2).ravel() @ found.superoperator.values - np.eye(2).ravel()).max() < 1e-13
    assert qutip.Qobj(found.superoperator.values[-1], dims=[[[2], [2]]] * 2).iscp
    for name, error in [("superoperator", "error"), ("fidelity",) * 2, ("backflow",) * 2]:
        error = found[error if error == "error" else f"{name}_error"]
        assert (abs(found[name] - exact[name]) <= error + 1e-12).all()


def test_the_map_of_an_echo_is_that_of_its_pulses():
    parts = Z, [Z, 0, 0.5 * Z], sq.SpinBath([0.5, 0.8], [1, 2], beta=0)
    echo = sq.dynamical_map(sq.Model(*parts, sequence=[(0.5, X)]), [0, 2], gate=X)
    pulsed = sq.dynamical_map(sq.Model(*parts, pulses=[(1, X)]), [0, 2], gate=X)
    assert abs(echo.superoperator[-1] - pulsed.superoperator[-1]).max() < 1e-10


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"gate": np.eye(3)}, "gate has shape"),
        ({"gate": 2 * X}, "gate is not unitary"),
        ({"tol": -1}, "tol must be positive and finite, not -1"),
        ({"keep_runs": True}, "takes no argument 'keep_runs'"),
    ],
)
def test_bad_input_is_refused_by_name(keywords, message):
    with pytest.raises((ValueError, TypeError), match=message):
        sq.dynamical_map(random_model(1, d=2), TIMES, **keywords)


def test_the_backflow_has_the_best_two_states_for_each_time():
    model = sq.Model(X / 2, [Z, 0, 0], sq.SpinBath([0.8, 0.6], [0.5, 1], beta=1), pulses=[(1, X)])
    data = sq.dynamical_map(model, np.linspace(0, 10, 41), tol=1e-6)
    axes, paulis = np.random.default_rng(0).normal(size=(3, 50_000)), np.reshape([X, Y, Z], (3, 4))
    bloch = (paulis @ data.superoperator.values @ paulis.conj().T).real / 2
    distances = np.linalg.norm(bloch @ (axes / np.linalg.norm(axes, axis=0)), axis=1)
    rises = np.diff(distances, axis=0, prepend=1).clip(0).cumsum(0).max(1)
    assert (rises - data.backflow <= data.backflow_error + 1e-12).all()
    assert data.backflow.values == pytest.approx(rises, abs=2e-4)
