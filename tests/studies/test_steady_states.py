"""A `tlist` that ends at infinity, with `c_ops` and no loss."""

import numpy as np
import pytest
import torch

import spinqsd_tn as sq
from tests.methods import lindblad
from tests.packages import qutip
from tests.reference import random_state

X, Y, Z = sq.sigmax(), sq.sigmay(), sq.sigmaz()
LOWER, TIMES = np.eye(2, k=-1), [0, 1, np.inf]


def pumped(H=0.5 * Z + 0.6 * X, **keywords):
    bath = sq.SpinBath([0.6, 0.9], [1.0, -0.5], beta=0)
    return sq.Model(H, [X, Y, 0.3 * Z], bath, c_ops=[1.5 * LOWER], **keywords)


def steady(model):
    return qutip.steadystate(lindblad.Whole(model).liouvillian(1e9))


@pytest.mark.parametrize("seed", range(3))
def test_a_small_bath_has_its_steady_state_at_once(seed):
    model = lindblad.open_model(seed, d=2 + seed % 2, j=(0.5, 1))
    state, whole = random_state(seed, model.dimension), lindblad.Whole(model)
    found = sq.solve(model, state, TIMES, [model.bath_energy()], tol=1e-5, bath_spins=True)
    assert found.method.dt == np.inf
    assert abs(found.states[-1] - steady(model).ptrace(0).full()).max() < 1e-9
    assert abs(found.states[:2] - lindblad.mesolve(model, state, [0, 1])[0]).max() < 1e-8
    energy = qutip.expect(whole.sum_of_spins(model.bath.field), steady(model))
    assert found.expect[0][-1] == pytest.approx(energy, abs=1e-9)


@pytest.mark.parametrize("state", [[1, 0], [0, 1], [1, 1]])
def test_with_a_conserved_quantity_it_depends_on_the_start(state):
    """Dephasing keeps the total Jz, and mixes evenly within each of its values."""
    model = sq.Model(Z, [X, Y, Z], sq.SpinBath([0.7], 1.0), c_ops=[Z])
    up = abs(state[0]) ** 2 / np.vdot(state, state)
    assert sq.solve(model, state, TIMES, [Z]).expect[0][-1] == pytest.approx(up, abs=1e-7)


def test_a_dark_state_of_equal_spins_is_never_pumped():
    model = sq.Model(0 * Z, [X, Y, 0], sq.SpinBath([0.5, 0.5], 0, beta=0), c_ops=[LOWER])
    found = sq.solve(model, [1, 0], TIMES, [sq.BathOperator([0, 0, 1])])
    assert found.expect[0][-1] == pytest.approx(-0.75, abs=1e-7)  # the singlet stays


def test_a_spin_that_nothing_feels_may_precess_for_ever():
    bath = sq.SpinBath([0.5, 0], 1.0, polarization=[1, 0, 0])
    model = sq.Model(X, [Z, 0, 0], bath, c_ops=[LOWER])
    alone = sq.Model(X, [Z, 0, 0], sq.SpinBath([0.5], 1.0), c_ops=[LOWER])
    found = sq.solve(model, [1, 0], TIMES).states[-1]
    assert abs(found - steady(alone).ptrace(0).full()).max() < 1e-7
    with pytest.raises(ValueError, match="does not settle"):
        sq.solve(model, [1, 0], TIMES, [sq.BathOperator([1, 0, 0])])


@pytest.mark.parametrize("g", [1e-3, 1e-6])
def test_a_slow_spin_is_waited_for_or_refused(g):
    model = sq.Model(0 * Z, [X, Y, 0], sq.SpinBath([g], 0), c_ops=[LOWER])
    problem = model, [0, 1], TIMES, [sq.BathOperator([0, 0, 1])]
    if g > 1e-5:
        assert sq.solve(*problem).expect[0][-1] == pytest.approx(-0.5, abs=1e-7)
    else:
        with pytest.raises(ValueError, match="too slowly"):
            sq.solve(*problem)


@pytest.mark.parametrize(
    ("method", "tol"), [(sq.Exact(dt=0.5), 1e-4), (None, 1e-3), (sq.DirectMPS(4), 0.1)], ids=repr
)
def test_a_run_goes_on_until_it_settles(method, tol):
    model = pumped(pulses=[(3, X)])
    found = sq.solve(model, [1, 0], TIMES, [Z], method=method, tol=tol, seed=1)
    assert found.times.tolist() == TIMES
    assert found.trusted_until == np.inf
    expected = qutip.expect(qutip.Qobj(Z), steady(model).ptrace(0))
    assert abs(found.expect[0][-1] - expected) <= found.error[0][-1] <= tol


def test_a_ramp_ends_in_the_steady_state_of_its_last_value(tmp_path):
    model = pumped([0.5 * Z, [X, ([0, 30], [0, 0.6])]])
    call = {"method": sq.Exact(dt=2), "tol": 1e-3, "checkpoint": tmp_path / "run.nc"}
    found = sq.solve(model, [1, 0], TIMES, **call)
    assert abs(found.states[-1] - steady(pumped()).ptrace(0).full()).max() < 1e-3
    for again in sq.load(tmp_path / "run.nc"), sq.solve(model, [1, 0], TIMES, **call):
        assert np.array_equal(again.states, found.states)
    with pytest.raises(ValueError, match="holds another run"):
        sq.solve(model, [0, 1], TIMES, **call)


def test_a_periodic_drive_is_said_not_to_settle(monkeypatch):
    monkeypatch.setattr("spinqsd_tn.tolerance.settling._DOUBLINGS", 1)
    model = sq.Model([Z, [X, np.cos]], [Z, 0, 0], sq.SpinBath([], 1), c_ops=[3 * LOWER])
    with pytest.warns(sq.AccuracyWarning, match="has not settled by t ="):
        found = sq.solve(model, [1, 0], TIMES, [Y], tol=0.01)
    assert found.trusted_until == 1


def test_a_steady_state_has_a_gradient_and_a_sweep():
    def model(rabi):
        return sq.Model(rabi * torch.tensor(X) / 2, [Z, 0, 0], sq.SpinBath([0.0], 1), c_ops=[LOWER])

    rabi = torch.tensor(0.7, dtype=torch.float64, requires_grad=True)
    sq.solve(model(rabi), [1, 0], TIMES, [Z]).expect[0][-1].backward()
    assert float(rabi.grad) == pytest.approx(4 * 0.7 / (1 + 2 * 0.7**2) ** 2, rel=1e-4)
    data = sq.sweep(model, {"rabi": [0.5, 1]}, [1, 0], TIMES, [Z])
    assert data.expect.values[:, 0, -1] == pytest.approx([-1 / 1.5, -1 / 3])


def test_what_has_no_steady_value_is_refused():
    with pytest.raises(ValueError, match=r"Integral e_ops\[0\] has no end"):
        sq.solve(pumped(), [1, 0], TIMES, [sq.Integral(Z)])
    with pytest.raises(ValueError, match="cannot tell when a state settles"):
        sq.solve(pumped(), [1, 0], TIMES, method=sq.DirectMPS(), ntraj=range(4), seed=1)


def test_a_drive_that_changes_after_the_state_has_settled_is_waited_for():
    def model(H):
        return sq.Model(H, [X, Y, Z], sq.SpinBath([], 1), c_ops=[2 * LOWER])

    late = model([Z / 2, [X, lambda t: 1.0 * (t > 9)]])
    found = sq.solve(late, [1, 0], [0, np.inf], [Z], method=sq.Exact(), tol=0.02).expect[0][-1]
    expected = qutip.steadystate(qutip.Qobj(Z / 2 + X), [qutip.Qobj(2 * LOWER)]).full()
    assert found == pytest.approx((expected @ Z).trace(), abs=0.02)


def test_a_mode_whose_cap_may_outgrow_the_direct_solution_still_settles():
    model = sq.Model((Z + X) / 2, X, sq.BosonBath([0.4], [1.0]), c_ops=[LOWER])
    a, one = qutip.destroy(30), qutip.qeye(30)
    H = (qutip.Qobj(model.static) & one) + (qutip.qeye(2) & a.dag() * a)
    H += 0.4 * (qutip.sigmax() & (a + a.dag()))
    expected = qutip.steadystate(H, [qutip.Qobj(LOWER) & one]).ptrace(0).full()
    found = sq.solve(model, [1, 0], [0, np.inf], method=sq.Exact(), tol=2e-3)
    assert abs(found.states[-1] - expected).max() < 2e-3
