import time

import numpy as np
import pytest

import spinqsd_tn as sq
from spinqsd_tn.run import ledger
from spinqsd_tn.run.batch import Batch
from tests.cases import PAULI, case, error, golden, ohmic, revival, small
from tests.reference import random_model

X, Z = sq.sigmax(), sq.sigmaz()


def assert_honest(result, exact, tol):
    assert error(result, exact) <= tol
    assert max(map(np.max, result.error.values())) <= tol
    assert result.trusted_until == result.times[-1]
    assert np.allclose(sum(part["z"] for part in result.error_budget.values()), result.error["z"])


@pytest.mark.parametrize(
    ("method", "tol", "pure"),
    [
        (sq.DirectMPS(), 1e-4, True),
        (sq.DirectMPS(integrator="tebd"), 1e-3, True),
        (sq.DirectMPS(), 1e-2, False),
        (sq.DirectMPS(thermal="sample"), 0.05, False),
        (sq.HierarchyMPS(), 0.1, True),
        (sq.Hierarchy(), 0.1, False),
        (None, 1e-6, False),
    ],
    ids=repr,
)
def test_the_true_error_is_within_tol(method, tol, pure):
    model = random_model(2, d=2, j=[1] + [0.5] * (9 if pure else 4), g=0.3, channels=1, pure=pure)
    problem = model, [1, 0], np.linspace(0, 3, 4), PAULI
    result = sq.solve(*problem, method=method, tol=tol, seed=1)
    assert_honest(result, sq.solve(*problem, method=sq.Exact()).expect, tol)
    again = sq.solve(*problem, method=result.method, ntraj=result.ntraj, seed=result.seed)
    assert np.allclose(again.states, result.states, atol=1e-6)


def test_the_structure_chooses_the_method():
    assert isinstance(sq.solve(ohmic(100), [1, 1], [0, 1]).method, sq.Dephasing)
    assert isinstance(sq.solve(revival(100), [1, 1], [0, 1]).method, sq.Dephasing)
    assert isinstance(sq.solve(*small()).method, sq.Exact)
    data = case("golden60")
    result = sq.solve(golden(60), [1, 0], data["times"][:26], PAULI, tol=1e-3)
    assert isinstance(result.method, sq.DirectMPS)
    assert_honest(result, data, 1e-3)
    assert "tol = 0.001 holds at all times" in str(result)


def test_without_observables_tol_bounds_the_state():
    problem = golden(10), [1, 0], np.linspace(0, 4, 21)
    result = sq.solve(*problem, method=sq.DirectMPS(), tol=1e-4)
    assert result.error.shape == result.states.shape
    assert abs(result.states - sq.solve(*problem, method=sq.Exact()).states).max() < 1e-4


@pytest.mark.parametrize(
    ("method", "ntraj", "part"),
    [
        (sq.DirectMPS(2), None, "truncation"),
        (sq.DirectMPS(integrator="tebd", dt=1), None, "step"),
        (sq.Exact(readout="nonlinear"), 50, "sampling"),
    ],
)
def test_a_given_setting_is_kept_and_blamed(method, ntraj, part):
    problem = golden(8, strength=3), [1, 0], np.linspace(0, 6, 7), PAULI
    with pytest.warns(sq.AccuracyWarning, match=f"limited by {part}"):
        result = sq.solve(*problem, method=method, tol=1e-3, ntraj=ntraj, seed=1)
    assert method.fill(**vars(result.method)) == result.method
    assert (
        1e-3
        < error(result, sq.solve(*problem, method=sq.Exact()).expect)
        < max(map(np.max, result.error.values()))
    )
    assert result.trusted_until < 6


def rare_events():
    """Nearly every trajectory ends up, and one in 50 down."""
    model = sq.Model(0 * Z, [Z, 0, 0], sq.SpinBath([0.2], 0, j=100))
    return model, [0.98**0.5, 0.02**0.5], [0, 3], {"z": Z}


def test_runs_that_happen_to_agree_do_not_end_the_search():
    method = sq.Dephasing(readout="nonlinear")
    seed = next(
        s
        for s in range(99)
        if sq.solve(*rare_events(), method=method, ntraj=32, seed=s).stderr["z"][-1] < 1e-9
    )
    result = sq.solve(*rare_events(), method=method, tol=0.03, seed=seed)
    assert result.ntraj >= 200
    assert abs(result.expect["z"][-1] - 0.96) < 0.03


def test_a_problem_out_of_reach_comes_back_on_time_and_says_so():
    model = sq.Model(X, sq.jmat(0.5), sq.SpinBath(np.linspace(0.3, 1, 24), 0, beta=0))
    began = time.time()
    with pytest.warns(sq.AccuracyWarning, match="timeout"):
        result = sq.solve(
            model, [1, 0], np.linspace(0, 100, 11), PAULI, tol=1e-3, timeout=3, seed=1
        )
    assert time.time() - began < 20
    assert result.trusted_until < 100
    assert result.error["z"][-1] > 1e-2


def test_an_interrupted_search_resumes_from_its_checkpoint(tmp_path, monkeypatch):
    call, run, batches = {"method": sq.HierarchyMPS(), "tol": 0.1}, Batch.run, []

    def counted(self, should_stop):
        batches.append(len(self.numbers))
        if len(batches) == 3:
            raise KeyboardInterrupt
        run(self, should_stop)

    monkeypatch.setattr(Batch, "run", counted)
    monkeypatch.setattr(ledger, "WORTH_SAVING", 0)
    with pytest.raises(KeyboardInterrupt):
        sq.solve(*small(), **call, checkpoint=tmp_path / "run.nc")
    resumed, broken = sq.solve(*small(), **call, checkpoint=tmp_path / "run.nc"), len(batches)
    assert np.array_equal(
        sq.solve(*small(), **call, checkpoint=tmp_path / "run.nc").states, resumed.states
    )
    assert np.array_equal(sq.solve(*small(), **call, seed=resumed.seed).states, resumed.states)
    assert broken - 1 == len(batches) - broken
    assert [path.name for path in tmp_path.iterdir()] == ["run.nc"]
