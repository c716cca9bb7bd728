"""The conditional readout."""

from functools import cache

import numpy as np
import pytest
from scipy import stats

import spinqsd_tn as sq
from experiments.common import driven
from spinqsd_tn.methods.chain import echo_loss
from spinqsd_tn.model.problem import Problem
from tests import reference
from tests.cases import PAULI, case, golden, revival
from tests.packages import given, st
from tests.reference import random_model, random_state, unit_vectors

X, Z = sq.sigmax(), sq.sigmaz()
TIMES = np.linspace(0, 1, 4)
STEERED = random_model(1, drive=True, pulses=True, loss=True), random_state(1, 3, 2), TIMES


def conditional(bond, s, **settings):
    return sq.HierarchyMPS(bond, readout="conditional", level_weight=s, **settings)


@cache
def dense(s):
    bath = STEERED[0].bath
    labels = bath.labels(7, np.arange(2)).unsharp(s, bath.two_j)
    pairs = zip(unit_vectors(labels.spinors), unit_vectors(labels.initial), strict=True)
    runs = [reference.conditional(*STEERED, n, m, s) for n, m in pairs]
    return unit_vectors(labels.spinors), *map(np.array, zip(*runs, strict=True))


@pytest.mark.parametrize("s", [0.2, 0.5, 0.9])
@pytest.mark.parametrize("integrator", ["tdvp", "tebd"])
def test_untruncated_trajectories_converge_to_the_dense_ones(integrator, s, device, kernels):
    labels, states, spins = dense(s)
    call = {"ntraj": 2, "seed": 7, "keep_runs": True, "bath_spins": True, "device": device}
    results = [
        sq.solve(*STEERED, method=conditional(32, s, integrator=integrator, dt=dt), **call)
        for dt in (1 / 30, 1 / 150)
    ]
    coarse, fine = (abs(result.runs_states - states).max() for result in results)
    assert fine < min(1e-5, coarse / 5**1.8)
    assert abs(results[1].bath_spins - spins.mean(0)).max() < 2e-5
    assert np.allclose(results[1].runs_labels, labels)


@pytest.mark.parametrize("s", [0.2, 0.5, 0.9])
def test_means_are_those_of_the_trace(s):
    model = random_model(3, d=2, j=(0.5, 1, 0.5), g=1, drive=True, pulses=True, loss=True)
    problem, call = (model, [1, 1j], 2 * TIMES, PAULI), {"seed": 1, "bath_spins": True}
    result = sq.solve(*problem, method=conditional(8, s, integrator="tebd"), ntraj=4000, **call)
    exact = sq.solve(*problem, method=sq.Exact(), **call)
    for key in PAULI:
        assert (abs(result.expect[key] - exact.expect[key]) < 3.5 * result.stderr[key] + 1e-3).all()
    assert (abs(result.bath_spins - exact.bath_spins) < 3.5 * result.bath_spins_stderr + 1e-3).all()


def test_the_spread_falls_with_the_level_weight_and_a_pure_bath_has_none_at_one():
    problem, spreads = (golden(6), [1, 0], np.linspace(0, 6, 4), PAULI), []
    for s in (0.2, 0.5, 0.9, 1):
        result = sq.solve(*problem, method=conditional(16, s), ntraj=64, seed=1, keep_runs=True)
        spreads.append(result.runs_expect["z"][:, -1].std())
    assert spreads == sorted(spreads, reverse=True)
    assert spreads[-1] < 1e-12
    assert abs(result.states - sq.solve(*problem, method=sq.Exact()).states).max() < 1e-3


@given(st.floats(1e-3, 1), st.integers(1, 200))
def test_labels_are_drawn_with_the_weight_of_the_unsharp_reading(s, two_j):
    bath = sq.SpinBath([1], 1, j=two_j / 2)
    labels = bath.labels(1, np.arange(2000)).unsharp(s, bath.two_j)
    u = (1 - (unit_vectors(labels.spinors) * unit_vectors(labels.initial)).sum(2)) / 2
    grid = np.linspace(0, 1, 20001)
    weights = np.cumsum((1 - (1 - s**2) * grid) ** two_j)
    assert (
        stats.kstest(u.ravel(), lambda x: np.interp(x, grid, weights / weights[-1])).pvalue > 0.01
    )


def test_a_vanishing_level_weight_draws_the_labels_of_the_paper():
    bath = sq.SpinBath([1, 1], 1, j=[0.5, 3], beta=1)
    labels = bath.labels(1, np.arange(100))
    assert np.allclose(labels.unsharp(1e-9, bath.two_j).z, labels.z)


def burst(t):
    """A smooth π pulse at t = 1."""
    return np.pi / 2 * np.exp(-(((t - 1) / 0.02) ** 2)) / (0.02 * np.sqrt(np.pi))


def echo(n, beta, smooth):
    bath = sq.SpinBath(np.full(n, 0.75), 0.05, beta=beta)
    steering = {"H": [0 * Z, [X, burst]]} if smooth else {"H": 0 * Z, "pulses": [(1, X)]}
    return sq.Model(L=[Z, 0, 0], bath=bath, **steering), [1, 1], [0, 0.8, 2], [X]


@pytest.mark.parametrize(
    "problem",
    [(revival(20), [1, 1], [0, 2, np.sqrt(2) * np.pi], [X]), echo(30, 0, False), echo(30, 0, True)],
    ids=["revival", "hot echo", "hot echo by a drive"],
)
def test_what_returns_is_kept_by_default_and_else_doubted(problem):
    exact = sq.solve(*problem, method=sq.Exact()).expect[0]
    assert exact[1] < 0.01 < 0.95 < exact[2]
    result = sq.solve(*problem, method=conditional(6, None), ntraj=128, seed=1)
    assert (abs(result.expect[0] - exact) <= 3 * result.stderr[0] + 1e-9).all()
    with pytest.warns(sq.AccuracyWarning, match="echo"):
        sq.solve(*problem, method=conditional(6, 0.2), ntraj=2, seed=1)


@pytest.mark.filterwarnings("ignore:max_bond=4 is too small")
def test_an_echo_between_inner_levels_is_foreseen():
    L, swap = np.diag([1, -0.9, -1]), np.diag([1, 0], 1) + np.diag([1, 0], -1)
    drive = [swap, lambda t: np.pi / 2 * np.exp(-(((t - 2.5) / 0.2) ** 2)) / (0.2 * np.sqrt(np.pi))]
    model = sq.Model([0 * L, drive], [L, 0, 0], sq.SpinBath(np.full(8, 0.36), 0, j=4))
    problem = model, [1, 1, 0], [0, 2.5, 5], [swap]
    exact = sq.solve(*problem, method=sq.Exact()).expect[0][2]
    result = sq.solve(*problem, method=conditional(4, None), ntraj=16, seed=1)
    assert result.expect[0][2] == pytest.approx(exact, abs=0.1) and exact > 0.8


def test_a_drive_alone_does_not_raise_the_level_weight():
    problem = Problem.parse(driven(100), [1, 0], [0, 40])
    assert conditional(8, None).resolve(problem).method.level_weight == 0.3
    assert sq.HierarchyMPS().resolve(problem).method.level_weight > 0.9


def test_tol_sees_a_lost_echo_that_was_not_foreseen(monkeypatch):
    """Every bond and step agree that the coherence is gone. Only the second method knows better."""
    monkeypatch.setattr(echo_loss, "depths", lambda *_: echo_loss.Depths(0, 100))
    call = {"method": conditional(None, 0.2), "tol": 0.2, "seed": 1, "dtype": "complex64"}
    with pytest.warns(sq.AccuracyWarning, match="limited by truncation"):
        result = sq.solve(*echo(120, np.inf, False), **call)
    assert result.expect[0][2] < 0.3
    assert result.error[0][2] > 1 - result.expect[0][2]
    assert result.trusted_until == 0.8


def test_tol_picks_the_hierarchy_for_a_drive_that_keeps_emitting():
    data = case("driven100")
    data = {key: data[key][:49:8] for key in ("times", *PAULI)}
    problem = driven(100), [1, 0], data["times"], PAULI
    result = sq.solve(*problem, tol=0.1, seed=1, dtype="complex64")
    assert result.method.readout == "controlled"
    assert all((abs(result.expect[k] - data[k]) <= result.error[k] + 1e-6).all() for k in PAULI)


def test_a_truncated_driven_bath_agrees_with_the_exact_trace():
    problem = driven(12), [1, 0], np.linspace(0, 12, 7), PAULI
    result = sq.solve(*problem, method=conditional(10, 0.5), ntraj=1000, seed=1, dtype="complex64")
    exact = sq.solve(*problem, method=sq.Exact())
    assert result.diagnostics["discarded_weight"][-1] > 1e-4
    for key in PAULI:
        assert (abs(result.expect[key] - exact.expect[key]) < 3 * result.stderr[key] + 2e-3).all()
