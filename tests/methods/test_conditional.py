"""The conditional readout."""

from functools import cache

import numpy as np
import pytest
from scipy import stats

import spinqsd_tn as sq
from experiments.common import driven
from tests import reference
from tests.cases import PAULI, case, golden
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
    labels = bath.labels(7, np.arange(2)).weakly_measured(s, bath.two_j)
    pairs = zip(unit_vectors(labels.spinors), unit_vectors(labels.initial), strict=True)
    runs = [reference.conditional(*STEERED, n, m, s) for n, m in pairs]
    return unit_vectors(labels.spinors), *map(np.array, zip(*runs, strict=True))


@pytest.mark.parametrize("s", [0.2, 0.5, 0.9])
@pytest.mark.parametrize("integrator", ["tdvp", "tebd"])
@pytest.mark.covering(1)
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
    labels = bath.labels(1, np.arange(2000)).weakly_measured(s, bath.two_j)
    u = (1 - (unit_vectors(labels.spinors) * unit_vectors(labels.initial)).sum(2)) / 2
    grid = np.linspace(0, 1, 20001)
    weights = np.cumsum((1 - (1 - s**2) * grid) ** two_j)
    assert (
        stats.kstest(u.ravel(), lambda x: np.interp(x, grid, weights / weights[-1])).pvalue > 0.01
    )


def test_a_vanishing_level_weight_draws_the_labels_of_the_paper():
    bath = sq.SpinBath([1, 1], 1, j=[0.5, 3], beta=1)
    labels = bath.labels(1, np.arange(100))
    assert np.allclose(labels.weakly_measured(1e-9, bath.two_j).z, labels.z)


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
