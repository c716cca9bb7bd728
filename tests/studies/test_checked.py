"""A method with no tol: what the engine chooses is checked, and what the user gave is kept."""

import importlib
import warnings
from pathlib import Path

import numpy as np
import pytest

import spinqsd_tn as sq
from experiments.common import driven
from spinqsd_tn.kernels import stopwatch
from spinqsd_tn.kernels.cache import Recent
from spinqsd_tn.kernels.cpu import runner
from spinqsd_tn.kernels.record import recorder
from spinqsd_tn.run import ledger
from spinqsd_tn.run.batch import Batch
from spinqsd_tn.tolerance import search
from spinqsd_tn.tolerance.trials import price
from tests.cases import PAULI, error, golden, revival, small

X, Y, Z = PAULI.values()
SINGLE = {"dtype": "complex64", "seed": 1}


def stated(result):
    return max(map(np.max, result.error.values()))


def bias(result):
    budget = result.error_budget
    return max((budget["step"][k] + budget["truncation"][k]).max() for k in result.expect)


def exact(*problem):
    return sq.solve(*problem, method=sq.Exact()).expect


@pytest.fixture
def batches(monkeypatch):
    """The method and the numbers of every batch that is run."""
    found, run = [], Batch.run

    def noted(self, should_stop):
        found.append((self.job.method, self.numbers.tolist()))
        run(self, should_stop)

    monkeypatch.setattr(Batch, "run", noted)
    return found


def test_the_plain_mps_converges_in_a_neel_bath():
    up_down = [[0, 0, (-1) ** k] for k in range(12)]
    bath = sq.SpinBath(0.7 * np.exp(-np.arange(12) / 12), 0, polarization=up_down)
    problem = sq.Model(0 * Z, sq.jmat(0.5), bath), [1, 0], np.arange(0, 31, 2), PAULI
    result = sq.solve(*problem, method=sq.DirectMPS())
    assert error(result, exact(*problem)) <= stated(result) <= 0.01
    assert result.method.max_bond > 16
    assert result.unchecked == () and result.trusted_until is None


def strong_cold_bath():
    """At a level weight of 0.2, small bonds agree with each other, and are all wrong."""
    rng = np.random.default_rng(5003)
    bath = sq.SpinBath.from_tensors(
        0.9 * rng.normal(size=(8, 2, 3)), rng.normal(size=(8, 3)), beta=np.inf
    )
    return sq.Model(0.6 * Y, [X, Z], bath), [1, 0], np.arange(7), PAULI


def test_the_hierarchy_keeps_what_returns_in_a_strong_cold_bath():
    problem = strong_cold_bath()
    result = sq.solve(*problem, method=sq.HierarchyMPS(), ntraj=192, **SINGLE)
    assert error(result, exact(*problem)) <= stated(result) < 0.22
    assert result.method.level_weight > 0.2


def test_the_order_rises_until_it_suffices():
    problem = golden(7, 3), [1, 0], np.arange(7), PAULI
    call = {"ntraj": 400, "seed": 1}
    result = sq.solve(*problem, method=sq.Hierarchy(), **call)
    untruncated = sq.solve(*problem, method=sq.Hierarchy(7, dt=0.05), **call)
    assert result.method.order > 2
    assert error(result, untruncated.expect) <= bias(result) < 0.08


def burst(t):
    """A smooth π pulse at t = 1."""
    return np.pi / 2 * np.exp(-(((t - 1) / 0.02) ** 2)) / (0.02 * np.sqrt(np.pi))


def echo(n, beta, smooth=False):
    bath = sq.SpinBath(np.full(n, 0.75), 0.05, beta=beta)
    steering = {"H": [0 * Z, [X, burst]]} if smooth else {"H": 0 * Z, "pulses": [(1, X)]}
    return sq.Model(L=[Z, 0, 0], bath=bath, **steering), [1, 1], [0, 0.8, 2], {"x": X}


def echo_between_inner_levels():
    L, swap = np.diag([1, -0.9, -1]), np.diag([1, 0], 1) + np.diag([1, 0], -1)
    drive = [swap, lambda t: np.pi / 2 * np.exp(-(((t - 2.5) / 0.2) ** 2)) / (0.2 * np.sqrt(np.pi))]
    model = sq.Model([0 * L, drive], [L, 0, 0], sq.SpinBath(np.full(8, 0.36), 0, j=4))
    return model, [1, 1, 0], [0, 2.5, 5], {"x": swap}


RETURNS = {
    "revival": (revival(20), [1, 1], [0, 2, np.sqrt(2) * np.pi], {"x": X}),
    "hot echo": echo(30, 0),
    "echo by a drive": echo(30, np.inf, smooth=True),
    "inner levels": echo_between_inner_levels(),
}


@pytest.mark.filterwarnings("ignore:max_bond=4 is too small")
@pytest.mark.parametrize("readout", ["nonlinear", "conditional"])
@pytest.mark.parametrize("name", RETURNS)
@pytest.mark.covering(1)
def test_what_returns_is_kept(name, readout):
    problem, method = RETURNS[name], sq.HierarchyMPS(4, readout=readout)
    known = sq.solve(*problem, method=sq.Exact(dt=0.05 if problem[0].drives else None)).expect
    assert known["x"][2] > 0.8
    result = sq.solve(*problem, method=method, ntraj=32, seed=1)
    assert abs(result.expect["x"][2] - known["x"][2]) < 0.1 + 2 * result.stderr["x"][2] < 0.3
    assert error(result, known) <= stated(result)


def test_a_lost_echo_on_which_all_bonds_agree_raises_the_level_weight_or_else_the_error():
    problem, call = echo(120, np.inf), {"tol": 0.3, **SINGLE}
    known = exact(*problem)
    for groups in 120, None:
        method = sq.HierarchyMPS(readout="conditional", groups=groups)
        result = sq.solve(*problem, method=method, ntraj=64, **call)
        assert error(result, known) <= stated(result) <= 0.3
    forgetful = sq.HierarchyMPS(4, readout="conditional", level_weight=0.2, groups=120)
    with pytest.warns(sq.AccuracyWarning, match="limited by truncation"):
        result = sq.solve(*problem, method=forgetful, **call)
    assert result.expect["x"][2] < 0.3
    assert result.error["x"][2] > known["x"][2] - result.expect["x"][2]
    assert result.trusted_until == 0.8


def test_with_no_reference_a_larger_level_weight_tells_what_was_lost(monkeypatch):
    monkeypatch.setattr(search, "candidates", lambda *_: search.Candidates([sq.Clusters()]))
    problem, method = strong_cold_bath(), sq.HierarchyMPS(readout="conditional")
    result = sq.solve(*problem, method=method, ntraj=400, **SINGLE)
    assert error(result, exact(*problem)) <= stated(result)


@pytest.mark.filterwarnings("ignore:max_bond=4 is too small")
def test_a_drive_does_not_switch_the_gauge_off_in_compare():
    methods = [sq.HierarchyMPS(4, dt=0.1, level_weight=s) for s in (None, 0.2, 0.4, 0.9)]
    methods.append(sq.Exact(dt=0.05))
    study = sq.compare(driven(12), [1, 0], np.arange(9), PAULI, methods=methods, ntraj=16, seed=1)
    chosen, *given, _ = study.trajectory_error
    assert chosen <= 2 * min(given) < given[-1]


def test_the_methods_of_a_bond_study_share_their_step_and_their_runs_pair_up():
    methods = [sq.HierarchyMPS(bond, readout="conditional") for bond in (6, 8)]
    study = sq.compare(*echo(120, np.inf), methods=methods, ntraj=8, **SINGLE)
    first, last = (result.method for result in study.results)
    assert (first.dt, first.level_weight) == (last.dt, last.level_weight)
    assert last.level_weight > 0.3
    assert np.isfinite(study.trajectory_error).all()


@pytest.mark.parametrize(
    "method",
    [
        sq.DirectMPS(8, dt=0.1),
        sq.HierarchyMPS(8, dt=0.1, level_weight=0.4),
        sq.Hierarchy(3, dt=0.1),
    ],
    ids=repr,
)
def test_a_call_that_gives_every_setting_is_one_run(method, batches):
    result = sq.solve(golden(12, 0.3), [1, 0], [0, 1], method=method, ntraj=4, seed=1)
    assert len(batches) == 1
    assert result.error is None and result.unchecked is None


def test_a_given_setting_is_never_changed_and_is_named_as_unchecked(batches):
    result = sq.solve(golden(12, 0.3), [1, 0], [0, 2], PAULI, method=sq.DirectMPS(5))
    assert {method.max_bond for method, _ in batches} == {5}
    assert result.unchecked == ("max_bond",)
    assert "covers all but the max_bond" in str(result)


def test_a_method_with_nothing_to_choose_states_its_round_off(batches):
    result = sq.solve(*small(), method=sq.Exact())
    assert len(batches) == 1
    assert 0 < stated(result) < 1e-9 and result.unchecked == ()


def test_a_sweep_has_an_error_at_points_with_and_without_a_truncation():
    method = sq.DirectMPS(dt=0.1)
    data = sq.sweep(golden, {"n": [2, 12]}, [1, 0], [0, 1], PAULI, method=method)
    assert 0 < data.error[0].max() < data.error[1].max() < 0.01
    assert data.unchecked == "dt"


@pytest.mark.parametrize("scale", [1e-6, 1e9])
def test_the_allowed_error_follows_the_unit_of_the_observables(scale):
    problem = golden(12, 4), [1, 0], np.arange(9), {"z": scale * Z}
    result = sq.solve(*problem, method=sq.DirectMPS(integrator="tebd"))
    assert error(result, exact(*problem)) <= stated(result) <= 0.02 * scale


def test_shares_of_any_size_choose_alike_and_their_sum_has_an_error(tmp_path):
    problem, call = (golden(8, 2), [1, 0], np.arange(5), PAULI), {"seed": 1}
    spans = range(3), range(3, 200), range(200, 240)
    shares = [sq.solve(*problem, method=sq.Hierarchy(), ntraj=span, **call) for span in spans]
    shares[0].save(tmp_path / "share.nc")
    total = sq.load(tmp_path / "share.nc") + shares[1] + shares[2]
    whole = sq.solve(*problem, method=sq.Hierarchy(), ntraj=range(240), **call)
    assert total.method == whole.method and total.method.order > 2
    assert abs(total.states - whole.states).max() < 1e-12
    assert bias(total) <= 0.01
    assert stated(total) == pytest.approx(stated(whole))


def test_a_checkpoint_resumes_in_the_checks_and_in_the_runs_and_keeps_the_error(
    tmp_path, monkeypatch, batches
):
    monkeypatch.setattr(ledger, "WORTH_SAVING", 0)
    problem, path = (golden(8, 0.5), [1, 0], [0, 1, 2], PAULI), tmp_path / "run.nc"
    call, run = {"method": sq.Hierarchy(), "ntraj": 100, "batch_size": 32}, Batch.run

    def failing_at(fails):
        def checked_run(self, should_stop):
            if fails(self):
                raise KeyboardInterrupt
            run(self, should_stop)

        with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
            patch.setattr(Batch, "run", checked_run)
            sq.solve(*problem, **call, checkpoint=path)

    failing_at(lambda batch: getattr(batch.job.method, "order", 0) == 1)
    failing_at(lambda batch: 64 in batch.numbers)
    assert sq.load(path).ntraj == 64
    result = sq.solve(*problem, **call, checkpoint=path)
    own = [(method, n) for method, numbers in batches for n in numbers if method.readout != "trace"]
    assert len(own) == len(set(own))
    unbroken = sq.solve(*problem, **call, seed=result.seed)
    assert abs(result.states - unbroken.states).max() < 1e-12
    assert result.error["z"] == pytest.approx(unbroken.error["z"])
    more = sq.solve(*problem, **call | {"ntraj": 400}, checkpoint=path)
    assert more.method == result.method and stated(more) < stated(result)
    assert [file.name for file in tmp_path.iterdir()] == ["run.nc"]


FIVE = sq.Model(X / 2, [Z, 0, 0], sq.SpinBath([0.5, 0.6, 0.7, 0.4, 0.55], [1, 2, 0.5, 1.5, 0.2]))
STRONG = FIVE, [1, 0], np.linspace(0, 3, 7), {"z": Z}


def test_the_step_is_not_cut_until_a_given_cutoff_drops_all_entanglement():
    with pytest.warns(sq.AccuracyWarning, match="limited by truncation"):
        result = sq.solve(*STRONG, method=sq.DirectMPS(cutoff=1e-4))
    assert error(result, exact(*STRONG)) <= stated(result) < 0.15


@pytest.mark.filterwarnings("ignore::spinqsd_tn.AccuracyWarning")
def test_a_growing_comparison_checks_its_new_methods_and_loses_no_run(tmp_path):
    def study(*methods, **keywords):
        return sq.compare(*STRONG, methods=methods, **{"ntraj": 8, "seed": 1} | keywords).results

    (fresh,), path = study(sq.Hierarchy()), tmp_path / "study.nc"
    study(sq.Hierarchy(), sq.Exact(), checkpoint=path, timeout=1e-9)
    study(sq.Hierarchy(2), checkpoint=path)
    low, chosen = study(sq.Hierarchy(2), sq.Hierarchy(), checkpoint=path)
    assert chosen.method == fresh.method and chosen.method.order > low.method.order
    assert [file.name for file in tmp_path.iterdir()] == ["study.nc"]
    study(fresh.method, ntraj=64, checkpoint=(path := tmp_path / "more.nc"))
    with pytest.raises(ValueError, match="which ntraj leaves out"):
        study(sq.Hierarchy(), checkpoint=path)
    assert sq.load(path).results[0].ntraj == 64
    follower, leader = study(sq.Hierarchy(1), sq.Hierarchy(3))
    assert follower.unchecked == ("order",)
    assert np.array_equal(follower.error_budget["step"]["z"], leader.error_budget["step"]["z"])


def test_an_unfinished_result_that_was_saved_is_no_obstacle(tmp_path):
    call = {"method": sq.Hierarchy(), "ntraj": 2, "seed": 1}
    with pytest.warns(sq.AccuracyWarning, match="timeout"):
        sq.solve(*small(), **call, timeout=1e-9).save(tmp_path / "run.nc")
    resumed = sq.solve(*small(), **call, checkpoint=tmp_path / "run.nc")
    assert np.array_equal(resumed.states, sq.solve(*small(), **call).states)


def test_a_comparison_does_not_count_compiling(monkeypatch, ticking):
    def slow(*arguments):
        ticking[0] += 100
        return record(*arguments)

    record = recorder._record
    monkeypatch.setattr(recorder, "_record", slow)
    monkeypatch.setattr(recorder, "_PROGRAMS", Recent())
    monkeypatch.setattr(runner, "_COMPILED", Recent())
    monkeypatch.setattr(stopwatch.Stopwatch, "seconds", 0.0)
    study = sq.compare(*small(), methods=[sq.DirectMPS(16, dt=0.25)], ntraj=2)
    assert ticking[0] > 100
    assert study.seconds[0] == pytest.approx(0.04)


@pytest.mark.parametrize("timeout", [1e-9, 0.3, 1, 3])
@pytest.mark.parametrize("ntraj", [5, 10**6, range(50, 10**6)])
def test_any_timeout_gives_the_runs_that_were_asked_for_and_an_honest_error(
    ntraj, timeout, ticking
):
    problem = golden(6, 0.5), [1, 0], [0, 1, 2], PAULI
    call = {"method": sq.Hierarchy(), "ntraj": ntraj, "seed": 1, "batch_size": 32}
    with warnings.catch_warnings(record=True, action="always") as caught:
        result = sq.solve(*problem, **call, timeout=timeout)
    assert ticking[0] < timeout + 0.03
    asked = range(ntraj) if isinstance(ntraj, int) else ntraj
    assert all(a in asked and b - 1 in asked for a, b in result._tally.numbers.intervals)
    assert caught or result.ntraj == len(asked)
    known = exact(*problem)
    assert all(np.nanmax(abs(result.expect[k] - known[k]) - result.error[k]) < 1e-9 for k in PAULI)
    assert timeout < 3 or np.isfinite(result.states).all()
    if isinstance(ntraj, range) and np.isfinite(result.states).all():
        assert result.method == sq.solve(*problem, **call | {"ntraj": range(1)}).method


def test_a_timeout_shrinks_the_batch_so_that_some_runs_finish(ticking):
    ticking.step = lambda batch: price(batch.job).each * len(batch.numbers) / len(batch.job.grid)
    problem = golden(20), [1, 0], [0, 4], PAULI
    call = {"method": sq.HierarchyMPS(8, dt=0.1, level_weight=0.2), "seed": 1}
    sq.solve(*problem, **call, ntraj=1)
    with pytest.warns(sq.AccuracyWarning, match="timeout came after"):
        result = sq.solve(*problem, **call, ntraj=400, timeout=50 * ticking[0])
    assert result.ntraj >= 40


@pytest.mark.filterwarnings("ignore::spinqsd_tn.AccuracyWarning")
def test_a_bond_that_a_timeout_has_lowered_is_judged_with_its_margin(ticking, monkeypatch):
    """Here bonds 2 and 4 differ by 0.027, and bond 4 is off by half of that."""
    monkeypatch.syspath_prepend(Path(__file__).parents[2] / "experiments")
    baths = importlib.import_module("models.hard_baths")
    problem, bonds = baths.drawn(40266, baths.LARGE), []
    known = baths.answer(problem)
    monkeypatch.setattr(type(ticking), "step", lambda *_: 1e-3)
    for timeout in 0.06, 0.1, 0.15, 0.2, 0.3, 0.5:  # round-off decides which of them lower it
        result = sq.solve(*problem, method=sq.DirectMPS(), tol=0.0033, timeout=timeout)
        assert np.nanmax(abs(np.array(result.expect) - known)) <= np.max(result.error)
        bonds.append(result.method.max_bond)
    assert min(bonds) < 7  # the usual first bond


def test_unlucky_first_trajectories_do_not_shorten_the_step_for_ever(monkeypatch):
    """At the full order, the first 32 lie four standard errors from `Exact`."""
    monkeypatch.syspath_prepend(Path(__file__).parents[2] / "experiments")
    baths = importlib.import_module("models.hard_baths")
    problem, run = baths.drawn(21307), Batch.run

    def bounded(batch, should_stop):
        assert len(batch.job.grid) < 1000
        run(batch, should_stop)

    monkeypatch.setattr(Batch, "run", bounded)
    result = sq.solve(*problem, method=sq.Hierarchy(), tol=0.14, seed=21307)
    assert abs(np.array(result.expect) - baths.answer(problem)).max() < np.max(result.error) <= 0.14
