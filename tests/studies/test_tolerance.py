import warnings
from pathlib import Path

import numpy as np
import pytest
from scipy.interpolate import CubicSpline

import spinqsd_tn as sq
from spinqsd_tn.run import ledger
from spinqsd_tn.run.batch import Batch
from tests.cases import PAULI, case, error, golden, ohmic, revival, small
from tests.reference import random_model, trace

X, Z = sq.sigmax(), sq.sigmaz()


def assert_honest(result, exact, tol):
    """The references are good to a twentieth of tol."""
    assert error(result, exact) - tol / 20 <= max(map(np.max, result.error.values())) <= tol
    assert error(result, exact) <= tol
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
    model = random_model(2, d=2, j=[1] + [0.5] * (7 if pure else 4), g=0.3, channels=1, pure=pure)
    problem = model, [1, 0], np.linspace(0, 3, 4), PAULI
    result = sq.solve(*problem, method=method, tol=tol, seed=1)
    states = trace(model, np.diag([1, 0]), problem[2]).states
    assert_honest(
        result, {k: np.einsum("ij,tji->t", x, states).real for k, x in PAULI.items()}, tol
    )
    with warnings.catch_warnings(action="ignore"):  # fixed settings are held to 0.01, not to tol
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


def test_a_given_cutoff_is_not_made_worse_by_ever_shorter_steps():
    bath = sq.SpinBath([0.5, 0.7, 0.9, 1.1], [0.6, 0.9, 1.2, 1.5])
    problem = sq.Model(X / 2, [Z, 0, 0], bath), [1, 0], np.linspace(0, 3, 7), PAULI
    with pytest.warns(sq.AccuracyWarning, match="limited by truncation"):
        result = sq.solve(*problem, method=sq.DirectMPS(cutoff=1e-4), tol=1e-3)
    true = error(result, sq.solve(*problem, method=sq.Exact()).expect)
    assert true < max(map(np.max, result.error.values())) < 0.1


def rare_events():
    """Nearly every trajectory ends up, and one in 50 down."""
    model = sq.Model(0 * Z, [Z, 0, 0], sq.SpinBath([0.2], 0, j=100))
    return model, [0.98**0.5, 0.02**0.5], [0, 3], {"z": Z}


def test_a_bond_of_tebd_that_was_judged_at_a_longer_step_is_not_trusted_as_much(monkeypatch):
    """Here the step is shortened after the bond, whose error then exceeded the stated one."""
    monkeypatch.syspath_prepend(Path(__file__).parents[2] / "experiments")
    from models import hard_baths as baths

    monkeypatch.setattr(baths, "LARGE", (baths._large(baths.one_channel),))
    problem = baths.drawn(106, baths.LARGE)
    result = sq.solve(*problem, method=sq.DirectMPS(integrator="tebd"), tol=0.01, timeout=60)
    assert abs(result.expect - baths.answer(problem)).max() <= np.max(result.error) <= 0.01


def test_a_bond_that_was_complete_under_a_low_cap_is_judged_again(monkeypatch):
    monkeypatch.syspath_prepend(Path(__file__).parents[2] / "experiments")
    from models import large_baths

    *problem, answer, _ = large_baths.drawn(6114)  # three modes, for which the cap rises to 18
    result = sq.solve(*problem, large_baths.SIGMA, method=sq.DirectMPS(), tol=2e-3, timeout=60)
    assert abs(result.expect - answer).max() <= np.max(result.error) <= 2e-3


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


@pytest.fixture
def batches(monkeypatch):
    """The method, the size and the steps of every batch that is run."""
    found, run = [], Batch.run

    def noted(self, should_stop):
        found.append((self.job.method, len(self.numbers), len(self.job.grid)))
        run(self, should_stop)

    monkeypatch.setattr(Batch, "run", noted)
    return found


def test_fine_outputs_cost_no_more_steps_than_coarse_ones(batches):
    problem = golden(10), [1, 0], np.linspace(0, 10, 2001), PAULI
    result = sq.solve(*problem, method=sq.DirectMPS(), tol=1e-3)
    assert len(batches) == 3
    assert sum(steps for _, _, steps in batches) < 100
    assert_honest(result, sq.solve(*problem, method=sq.Exact()).expect, 1e-3)
    assert np.array_equal(sq.solve(*problem, method=result.method).states, result.states)


@pytest.mark.parametrize(
    "method", [sq.DirectMPS(dt=0.3), sq.DirectMPS(interpolate=False)], ids=repr
)
def test_steps_land_on_the_outputs_where_the_user_says_so(method):
    result = sq.solve(golden(4), [1, 0], np.linspace(0, 6, 61), method=method, tol=1e-3)
    assert result.method.interpolate is False


def test_a_burst_that_only_the_outputs_resolve_is_not_stepped_over():
    def burst(t):
        return 1 + 200 * np.exp(-(((t - 0.2) / 0.0002) ** 2))

    model, state, _, _ = small(np.inf, 1, H=[0.1 * Z, [0.5 * X, burst]])
    problem = model, state, np.union1d(np.linspace(0, 4, 41), np.linspace(0.199, 0.201, 21)), PAULI
    result = sq.solve(*problem, method=sq.DirectMPS(), tol=1e-2)
    assert_honest(result, sq.solve(*problem, method=sq.Exact()).expect, 1e-2)


def test_the_step_is_judged_also_where_outputs_are_closer_than_it():
    """All happens among the close outputs, where a longer dt changes nothing."""
    times, fine = np.append(np.arange(0, 4, 0.01), 8), np.linspace(0, 8, 4001)
    lossy = small(np.inf, 1, loss=3 * np.eye(2))[0]
    result = sq.solve(lossy, [1, 0], times, {"z": sq.Integral(Z)}, tol=1e-5)
    z = sq.solve(small(np.inf, 1)[0], [1, 0], fine, [Z], method=sq.Exact()).expect[0]
    exact = CubicSpline(fine, np.exp(-3 * fine) * z).antiderivative()(times)
    assert_honest(result, {"z": exact}, 1e-5)


def test_a_given_step_is_judged_at_the_early_of_uneven_times():
    problem = small(np.inf)[0], [1, 0], np.linspace(0, 1.5, 11) ** 2, PAULI
    with pytest.warns(sq.AccuracyWarning, match="limited by step"):
        result = sq.solve(*problem, method=sq.DirectMPS(dt=0.4, integrator="tebd"), tol=1e-6)
    true = abs(result.expect["x"] - sq.solve(*problem, method=sq.Exact()).expect["x"])
    assert true[result.times <= result.trusted_until].max() < 1e-6
    assert (true <= result.error["x"]).all()


def test_the_many_runs_are_made_with_the_cheaper_of_two_settings_that_agree(batches):
    problem = golden(10, strength=0.2), [1, 0], np.linspace(0, 2, 3), PAULI
    result = sq.solve(*problem, method=sq.HierarchyMPS(), tol=0.05, seed=1)
    judged = [method for method, runs, _ in batches if runs > 8]  # not those that weigh the gauge
    assert result.method.max_bond < max(method.max_bond for method in judged)
    assert result.method.dt > min(method.dt for method in judged)
    assert_honest(result, sq.solve(*problem, method=sq.Exact()).expect, 0.05)


def test_a_hot_bath_too_large_for_the_full_trace_is_sampled_by_phases():
    def model(spread):
        g = 0.5 + spread * np.arange(12)
        return sq.Model(X, sq.jmat(0.5), sq.SpinBath(g, 0, beta=0)), [1, 0], np.arange(9), PAULI

    result = sq.solve(*model(1e-9), tol=0.03, seed=1)
    assert result.method.typical
    assert_honest(result, sq.solve(*model(0), method=sq.Exact()).expect, 0.03)


def test_a_method_that_needs_too_many_steps_leaves_the_others_to_it():
    model, state, times, _ = small(np.inf, 2, H=1e9 * X)
    assert isinstance(sq.solve(model, state, times).method, sq.Exact)


def test_round_off_that_adds_up_over_many_steps_is_reported():
    problem = *small(np.inf)[:2], np.linspace(0, 600, 6000), PAULI
    with pytest.warns(sq.AccuracyWarning, match="round-off"):
        result = sq.solve(*problem, method=sq.Exact(dt=1), tol=5e-5, dtype="complex64")
    true = error(result, sq.solve(*problem, method=sq.Exact()).expect)
    assert true < max(map(np.max, result.error.values()))


def test_a_resumed_search_heeds_a_smaller_ntraj(tmp_path):
    call = {"method": sq.Exact(readout="nonlinear"), "tol": 0.3, "checkpoint": tmp_path / "run.nc"}
    assert sq.solve(*small(), **call, ntraj=100, seed=1).ntraj == 100
    with pytest.warns(sq.AccuracyWarning, match="limited by sampling"):
        assert sq.solve(*small(), **call, ntraj=20).ntraj == 20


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


@pytest.mark.parametrize(("tol", "dtype"), [(1e-30, "complex128"), (1e-6, "complex64")])
def test_a_tol_below_round_off_is_refused_at_once(tol, dtype, batches):
    with pytest.raises(ValueError, match=f"tol={tol:g} is below the round-off"):
        sq.solve(*small(), method=sq.DirectMPS(), tol=tol, dtype=dtype)
    assert not batches


def test_a_search_that_would_take_over_a_day_ends_with_its_forecast(ticking, capsys, monkeypatch):
    monkeypatch.setattr("spinqsd_tn.tolerance.progress.BAR_DELAY", 0)
    ticking.step = lambda batch: 1e-3 * len(batch.numbers)
    call = {"method": sq.Exact(readout="nonlinear"), "seed": 1, "progress": True}
    with pytest.warns(sq.AccuracyWarning, match=r"going on would take \d+ years"):
        result = sq.solve(*small(), **call, tol=1e-6)
    assert ticking[0] < 60
    assert error(result, sq.solve(*small(), method=sq.Exact()).expect) < np.max(result.error["z"])
    assert "years to go" in capsys.readouterr().err
