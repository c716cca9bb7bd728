"""A cap on the levels: long spins against `Exact`, trajectory by trajectory."""

import numpy as np
import pytest
from pytest import approx

import spinqsd_tn as sq
from spinqsd_tn.spin import thermal
from tests import reference
from tests.packages import given, st

X, Y, Z = sq.sigmax(), sq.sigmay(), sq.sigmaz()
TIMES, STATE = np.linspace(0, 2, 3), [1, 0.5j]
CALL = {"ntraj": 3, "seed": 1, "keep_runs": True, "bath_spins": True}


def long_spin(j, **keywords):
    """Nothing commutes, and the spin starts a little off its field."""
    coupling = np.array([[[0.4, 0.1, 0], [0, -0.2, j**-0.5]]]) / j**0.5
    field = [0.5 / j**0.5, 0, -1.2]
    bath = sq.SpinBath.from_tensors(coupling, field, j, polarization=[0, 0, 1])
    return sq.Model([X / 2, [0.3 * Z, np.cos]], [Z, Y], bath, **keywords)


@pytest.mark.parametrize("integrator", ["tdvp", "tebd"])
@pytest.mark.parametrize("kind", [sq.HierarchyMPS, sq.DirectMPS])
def test_a_spin_of_length_1000_has_the_exact_trajectories(kind, integrator):
    problem = long_spin(1000, pulses=[(0.7, X)], loss=np.diag([0.2, 0])), STATE, TIMES
    exact = sq.solve(*problem, method=sq.Exact(readout="nonlinear", dt=0.05), **CALL)
    method = kind(4, max_level=8, integrator=integrator, readout="nonlinear", dt=0.01)
    capped = sq.solve(*problem, method=method, **CALL)
    assert abs(capped.runs_states - exact.runs_states).max() < 2e-4
    assert abs(capped.bath_spins - exact.bath_spins).max() < 0.02  # of 1000


@pytest.mark.covering(1)
@pytest.mark.filterwarnings("ignore:max_level=1 is too low")
@pytest.mark.parametrize("integrator", ["tdvp", "tebd"])
@pytest.mark.parametrize("readout", ["nonlinear", "conditional", "controlled"])
def test_warm_trajectories_converge_to_those_with_all_levels(readout, integrator, kernels, device):
    problem = reference.random_model(1, j=[3, 0.5, 0.5, 2], d=2, g=0.15), STATE, TIMES / 2
    method = sq.HierarchyMPS(16, integrator=integrator, readout=readout, level_weight=0.5, dt=0.02)
    whole = sq.solve(*problem, method=method, **CALL, device="cpu")
    low, high = (
        sq.solve(*problem, method=method.changed(max_level=k), **CALL, device=device)
        for k in (1, 3)
    )
    assert abs(low.runs_states - whole.runs_states).max() > 1e-4
    assert abs(high.runs_states - whole.runs_states).max() < 4e-5
    assert abs(high.bath_spins - whole.bath_spins).max() < 4e-5


@pytest.mark.parametrize("integrator", ["tdvp", "tebd"])
def test_the_trace_takes_a_long_spin_beside_purified_short_ones(integrator):
    bath = sq.SpinBath([0.05, 0.3, 0.2], [1, 2, 0.5], [40, 0.5, 1], beta=[np.inf, 1, 0.5])
    problem = sq.Model(X / 2, [Z, Y, 0.1 * X], bath), STATE, TIMES
    method = sq.DirectMPS(32, thermal="purify", max_level=7, integrator=integrator, dt=0.01)
    capped, exact = (sq.solve(*problem, method=x, bath_spins=True) for x in (method, sq.Exact()))
    assert abs(capped.states - exact.states).max() < 1e-4
    assert abs(capped.bath_spins - exact.bath_spins).max() < 1e-3


def test_a_spin_of_length_a_billion_is_a_mode_in_single_precision_too():
    j, method = 1e9, sq.DirectMPS(4, max_level=8, dt=0.05)
    spin = sq.Model(X / 2, [Z, 0, 0], sq.SpinBath([0.6 / (2 * j) ** 0.5], 1, j))
    mode = sq.solve(sq.Model(X / 2, Z, sq.BosonBath([0.3], 1)), STATE, TIMES, method=sq.Exact())
    for dtype in "complex128", "complex64":
        result = sq.solve(spin, STATE, TIMES, method=method, dtype=dtype)
        assert abs(result.states - mode.states).max() < 2e-5


def test_jumps_are_those_of_exact():
    problem = long_spin(150, c_ops=[0.8 * np.eye(2, k=-1)]), STATE, TIMES
    capped = sq.solve(*problem, method=sq.DirectMPS(4, max_level=8, dt=0.02), **CALL)
    exact = sq.solve(*problem, method=sq.Exact(typical=True, dt=0.02), **CALL)
    assert capped.diagnostics["jumps"][-1] > 0
    assert abs(capped.runs_states - exact.runs_states).max() < 1e-3


def test_a_cap_that_is_too_low_warns_and_one_that_suffices_does_not():
    problem = long_spin(200), STATE, 2 * TIMES
    with pytest.warns(sq.AccuracyWarning, match="max_level=1 is too low"):
        low = sq.solve(*problem, method=sq.DirectMPS(4, max_level=1, dt=0.1))
    high = sq.solve(*problem, method=sq.DirectMPS(4, max_level=6, dt=0.1))
    assert abs(low.states - high.states).max() > 0.01


def test_a_method_with_its_bond_and_step_keeps_all_levels_that_it_can():
    def cap(j, method):
        return sq.solve(long_spin(j), STATE, [0, 0.1], method=method).method.max_level

    assert cap(20, sq.DirectMPS(4, dt=0.1)) is None
    assert cap(5, sq.DirectMPS(4)) is None
    assert cap(20, sq.DirectMPS(4)) and cap(101, sq.DirectMPS(4, dt=0.1))


@pytest.mark.parametrize(
    ("method", "bath", "message"),
    [
        (sq.HierarchyMPS(readout="linear"), {}, "readout='linear'"),
        (sq.DirectMPS(thermal="purify"), {}, "cannot cap a warm spin of j = 500"),
        (sq.DirectMPS(), {"quadrupole": np.diag([1, 0, -1])}, "quadrupole"),
        (sq.Dephasing(), {}, "spins longer than 100.*DirectMPS"),
    ],
)
def test_what_a_cap_cannot_do_is_refused_by_name(method, bath, message):
    bath = sq.SpinBath.from_tensors(
        [[[0.01, 0, 0]]], [0, 0, 1], 500, polarization=[0, 0, 0.5], **bath
    )
    with pytest.raises(ValueError, match=message):
        sq.solve(sq.Model(Z, [Z], bath), STATE, TIMES, method=method, ntraj=2)


@given(st.integers(201, 3000), st.just(0) | st.floats(-8, 2).map(lambda x: 10**x))
def test_the_moments_of_a_long_spin_are_those_of_its_levels(two_j, h):
    weights, m = thermal.populations(np.asarray(h), two_j), two_j / 2 - np.arange(two_j + 1)
    along, level = weights @ (m - weights @ m) ** 2, np.arange(two_j + 1)
    across = weights @ (two_j / 2 + level * (two_j - level)) / 2
    found = np.ravel(thermal.moments(np.array([h], float), np.array([two_j])))
    assert found == approx([weights @ m, along, across], rel=1e-7, abs=1e-9)
