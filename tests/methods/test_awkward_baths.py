"""Baths that strain the merging: lopsided strengths, far or idle spins, and rounded tensors."""

import numpy as np
import pytest
from pytest import approx

import spinqsd_tn as sq
from spinqsd_tn.methods.hierarchy.merging.choice import merging_of
from spinqsd_tn.model.problem import Problem
from tests.cases import PAULI
from tests.packages import given, st

X, Y, Z = PAULI.values()
TIMES, STATE = np.linspace(0, 3, 7), [1, 1]


def spins(n, seed=0):
    rng = np.random.default_rng(seed)
    return rng.random(n) / n**0.5, 3 * rng.random(n)


def merging(model, times=TIMES):
    return merging_of(Problem.parse(model, STATE, times), False)


def usual(model, times=TIMES):
    found = merging(model, times)
    return found.problem_with(found.usual_count()).model


def correlation(bath):
    return bath.correlation(TIMES)[:, 0, 0]


def true_and_stated(model, tol, times=TIMES, **call):
    problem = model, STATE, times, [X, Y]
    result = sq.solve(*problem, method=sq.DirectMPS(), tol=tol, **call)
    known = sq.solve(*problem, method=sq.Dephasing())
    return abs(np.subtract(result.expect, known.expect)).max(), np.max(result.error)


@pytest.mark.parametrize("shape", ["a few strong", "1/ω"])
def test_the_stated_error_covers_what_two_counts_of_groups_have_in_common(shape):
    rng = np.random.default_rng(2)
    omega = 10 ** rng.uniform(-3, 0.7, 1700) if shape == "a few strong" else 3 * rng.random(5000)
    strong = np.where(np.arange(len(omega)) < 17, 30, 1)
    g = strong if shape == "a few strong" else 1 / (omega + 0.01)
    model = sq.Model(
        0 * Z, [Z + 4 * np.eye(2), 0, 0], sq.SpinBath(0.4 * g / np.linalg.norm(g), omega)
    )
    true, stated = true_and_stated(model, 3e-5)
    assert true <= stated <= 3e-5


@given(st.integers(0, 999), st.sampled_from([0, 0.5]), st.sampled_from([0, 2]))
def test_the_probe_finds_the_error_of_a_merged_bath_in_pure_dephasing(seed, along, shift):
    g, omega = spins(150, seed)
    tensors, field = np.multiply.outer(g**2 * 12, [[1, 0, along]]), np.outer(-omega, [0, 0, 1])
    model = sq.Model(
        0 * Z, [Z + shift * np.eye(2)], sq.SpinBath.from_tensors(tensors, field, beta=1)
    )
    few = merging(model).problem_with(5).model
    each = [np.repeat(x, few.bath._copies, 0) for x in (few.bath.coupling, few.bath.field)]
    few = sq.Model(few.static, few.L, sq.SpinBath.from_tensors(*each, beta=1))
    times = np.linspace(0, 3, 61)
    a, b = (sq.solve(x, STATE, times, method=sq.Dephasing()).states[:, 0, 1] for x in (model, few))
    assert 2.4 < merging(model).least_error(5)[-1] / abs(2 * (a - b)).max() < 3.1


@pytest.mark.parametrize("seed", [0, 3])
def test_a_band_whose_weight_is_round_off_gets_no_group(seed):
    rng = np.random.default_rng(seed)
    place = rng.random(8000)
    omega = np.where(rng.random(8000) < 0.5, 0.3 * place, 5 + place)
    bath = sq.SpinBath(0.004 * np.exp(-4 * omega), omega, beta=1e4)
    found = merging(sq.Model(X, [Z, 0, 0], bath), np.linspace(0, 8, 9))
    for count in found.usual_count(), found.finer_count(found.usual_count()):
        few = found.problem_with(count).model.bath
        assert correlation(few) == approx(correlation(bath), abs=1e-5)


@pytest.mark.parametrize("coupled", [0, 3, 10, 1000])
@pytest.mark.parametrize("nothing", [0, 1e-160])
def test_uncoupled_spins_cost_nothing_and_change_nothing(coupled, nothing):
    g, omega = spins(3000)
    g = np.where(np.arange(3000) < coupled, g, nothing)
    model = sq.Model(Z / 3, [Z, 0, 0], sq.SpinBath(g, omega))
    assert len(usual(model).bath) <= min(coupled, 10)
    true, stated = true_and_stated(model, 1e-3)
    assert true <= stated + 1e-12 <= 1e-3 + 1e-12


def test_uncoupled_spins_keep_their_energy_and_leave_the_labels_of_the_others():
    g, omega = spins(200)
    few = sq.SpinBath(8 * g[:3], omega[:3], beta=1)
    every = sq.SpinBath(np.append(8 * g[:3], np.zeros(197)), omega, beta=1)
    method, results = sq.HierarchyMPS(8, readout="conditional", level_weight=0.5, dt=0.1), []
    for bath, settings in (few, {}), (every, {"groups": 1}):
        model = sq.Model(X / 2, [Z, 0, 0], bath)
        problem = model, [1, 0], TIMES, [Z, model.bath_energy()]
        results.append(
            sq.solve(*problem, method=method.changed(**settings), ntraj=4, seed=1).expect
        )
    energy = -omega[3:] @ np.tanh(omega[3:] / 2) / 2
    assert np.subtract(results[1], results[0]) == approx(
        np.outer([0, energy], np.ones(7)), abs=1e-6
    )


def test_a_far_spin_or_band_leaves_the_others_merged():
    g, omega = spins(4000)
    omega[0], omega[1:500] = 3000, omega[1:500] - 900
    bath = sq.SpinBath(g, omega, beta=0)
    few = usual(sq.Model(X, [Z, 0, 0], bath)).bath
    assert len(few) < 20
    assert correlation(few) == approx(correlation(bath), abs=2e-4)


@pytest.mark.parametrize("tensor", [[0.8, 0, -0.6], [0.3, 0.5, 0.1]])
def test_tensors_in_single_precision_are_merged_with_their_own_mean_field(tensor):
    g, omega = spins(20_000)
    arrays = np.multiply.outer(g, [tensor]), np.outer(-omega, [0.6, 0, 0.8])
    bath = sq.SpinBath.from_tensors(*(x.astype("f4") for x in arrays), beta=np.inf)
    few = usual(sq.Model(X, [Z], bath))
    assert len(few.bath) < 20
    assert correlation(few.bath) == approx(correlation(bath), abs=2e-4)
    fields = [np.einsum("nb,nb,n", x.coupling[:, 0], x.polarization, x.j) for x in (bath, few.bath)]
    assert few.static[0, 0].real + fields[1] == approx(fields[0], abs=1e-11)
