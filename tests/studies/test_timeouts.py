"""Searches that run out of time. Here the clock moves only with the steps that are taken."""

import warnings

import numpy as np
import pytest

import spinqsd_tn as sq
from spinqsd_tn.kernels.stopwatch import Stopwatch
from spinqsd_tn.run import ledger
from spinqsd_tn.run.batch import Batch
from spinqsd_tn.tolerance.trials import price
from tests.cases import PAULI, golden
from tests.packages import HealthCheck, given, settings, st

X = sq.sigmax()
HOT = sq.Model(X, [sq.sigmaz(), 0, 0], sq.SpinBath([0.6] * 8, 1, beta=0))


def test_the_time_of_compiling_is_not_taken_for_a_slow_machine(ticking, monkeypatch):
    run = Batch.run

    def first_compiles(batch, should_stop):
        with Stopwatch.running():
            ticking[0] = max(ticking[0], 36)
        run(batch, should_stop)

    monkeypatch.setattr(Batch, "run", first_compiles)
    monkeypatch.setattr(Stopwatch, "seconds", 0.0)
    call = {"method": sq.DirectMPS(), "tol": 1e-2, "timeout": 40}
    result = sq.solve(golden(12), [1, 0], np.linspace(0, 4, 5), PAULI, **call)
    assert max(x.max() for x in result.error.values()) <= 1e-2


def test_a_problem_out_of_reach_comes_back_on_time_and_says_so(ticking):
    model = sq.Model(X, sq.jmat(0.5), sq.SpinBath(g := np.linspace(0.3, 1, 24), g / 10, beta=0))
    with pytest.warns(sq.AccuracyWarning, match="timeout"):
        result = sq.solve(
            model, [1, 0], np.linspace(0, 100, 11), PAULI, tol=1e-3, timeout=1, seed=1
        )
    assert ticking[0] < 1.02
    assert result.trusted_until < 100
    assert result.error["z"][-1] > 1e-2


@pytest.mark.parametrize(("end", "whole"), [(300, False), (9, True)])
def test_a_short_timeout_gives_honest_errors_and_trusted_early_times(end, whole, ticking):
    problem = HOT, [1, 0], np.linspace(0, end, 5 * end + 1), PAULI
    call = {"method": sq.DirectMPS(thermal="purify"), "tol": 1e-4, "bath_spins": True}
    with pytest.warns(sq.AccuracyWarning, match="timeout.*limited by (truncation|step)"):
        result = sq.solve(*problem, **call, timeout=1.8)
    assert ticking[0] < 1.82
    assert 0 < result.trusted_until < end
    reached = np.isfinite(result.expect["z"])
    assert reached.all() == whole == ("NaN" not in str(result))
    assert (np.isfinite(result.bath_spins).all((1, 2)) == reached).all()
    assert (result.error["z"][~reached] >= 2).all()
    early = *problem[:2], problem[2][reached], PAULI
    exact = sq.solve(*early, method=sq.Exact()).expect
    for key in PAULI:
        true = abs(result.expect[key][reached] - exact[key])
        assert (true <= np.maximum(result.error[key][reached], 1e-4)).all()


@pytest.mark.parametrize("pace", [0.7, 5])
@pytest.mark.parametrize("cost", [0.4, 1, 4])
def test_time_for_a_coarse_run_gives_all_times_an_honest_error_and_is_used(cost, pace, ticking):
    """On a machine that is faster or slower than assumed. The coarsest run costs 0.31."""
    ticking.step = lambda x: pace * price(x.job).of(len(x.numbers)) / len(x.job.grid)
    model = sq.Model(X, [sq.sigmaz(), 0, 0], sq.SpinBath([0.4] * 16, 1, beta=0))
    problem, timeout = (model, [1, 0], np.linspace(0, 8, 81), PAULI), cost * pace
    with pytest.warns(sq.AccuracyWarning, match="timeout"):
        result = sq.solve(*problem, method=sq.DirectMPS(), tol=1e-9, timeout=timeout, seed=1)
    assert 0.75 * timeout < ticking[0] < 1.05 * timeout
    exact = sq.solve(*problem, method=sq.Exact()).expect
    for key in PAULI:
        assert abs(result.expect[key] - exact[key]).max() <= result.error[key].max()
    assert cost < 2 or result.error["z"].max() < 1


@given(
    st.floats(0.005, 1.5),
    st.sampled_from([None, sq.DirectMPS(), sq.Exact(typical=True), sq.HierarchyMPS()]),
    st.sampled_from([2, 20]),
)
@settings(suppress_health_check=[HealthCheck.function_scoped_fixture])
def test_any_timeout_is_kept_and_what_misses_tol_warns(ticking, timeout, method, end):
    problem, began = (golden(5, beta=1), [1, 0], np.linspace(0, end, 21), PAULI), ticking[0]
    with warnings.catch_warnings(record=True, action="always") as caught:
        result = sq.solve(*problem, method=method, tol=0.05, timeout=timeout, seed=1)
    assert ticking[0] - began < timeout + 0.03
    assert bool(caught) == (result.trusted_until < end)
    true = abs(result.states - sq.solve(*problem, method=sq.Exact()).states)
    assert true[problem[2] <= result.trusted_until].max() < 0.05


@pytest.mark.parametrize("timeout", [0.1, 0.45, 0.8])
def test_a_timeout_never_returns_the_run_that_was_to_judge_given_settings(timeout, ticking):
    with pytest.warns(sq.AccuracyWarning, match="timeout"):
        result = sq.solve(
            HOT, [1, 0], [0, 4], method=sq.DirectMPS(2, dt=0.1), tol=1e-3, timeout=timeout
        )
    assert (result.method.max_bond, result.method.dt) == (2, 0.1)


def test_repeated_calls_with_a_checkpoint_finish_what_one_cannot(tmp_path, ticking, monkeypatch):
    monkeypatch.setattr(ledger, "WORTH_SAVING", 0)
    problem, path = (HOT, [1, 0], np.linspace(0, 3, 31), PAULI), tmp_path / "run.nc"
    call = {"method": sq.DirectMPS(thermal="purify"), "tol": 0.01}
    for calls in range(20):  # noqa: B007
        with warnings.catch_warnings(record=True, action="always") as caught:
            result = sq.solve(*problem, **call, timeout=0.1, checkpoint=path)
        stored = sq.load(path)
        assert np.array_equal(stored.error["z"], result.error["z"])
        if not caught:
            break
    assert calls > 1
    assert abs(result.states - sq.solve(*problem, **call).states).max() < 1e-10
    assert [file.name for file in tmp_path.iterdir()] == ["run.nc"]


def test_a_stored_answer_with_missing_times_meets_no_tol(tmp_path, ticking, monkeypatch):
    monkeypatch.setattr(ledger, "WORTH_SAVING", 0)
    problem = HOT, [1, 0], np.linspace(0, 30, 31), PAULI
    call = {"method": sq.DirectMPS(thermal="purify"), "checkpoint": tmp_path / "run.nc"}
    with pytest.warns(sq.AccuracyWarning, match="NaN"):
        sq.solve(*problem, **call, tol=0.01, timeout=0.05)
    assert np.isfinite(sq.solve(*problem, **call, tol=5).states).all()
