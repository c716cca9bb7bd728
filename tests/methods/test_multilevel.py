"""Multilevel sampling."""

import numpy as np
import pytest

import spinqsd_tn as sq
from spinqsd_tn.methods.catalogue import Candidates
from spinqsd_tn.methods.multilevel.shares import LEAST_SHARE, best_shares, variance
from spinqsd_tn.model.problem import Problem
from spinqsd_tn.run.options import Options
from spinqsd_tn.spin.labels import LEVEL, uniforms
from spinqsd_tn.tolerance import forecast
from spinqsd_tn.tolerance import levels as levels_of_a_search
from spinqsd_tn.tolerance.deadline import Deadline
from spinqsd_tn.tolerance.estimate import Goal
from spinqsd_tn.tolerance.search import Search
from tests.cases import PAULI, golden, small
from tests.packages import given, st

pytestmark = pytest.mark.filterwarnings("ignore::spinqsd_tn.AccuracyWarning")
STEERED = small(n=6, pulses=[(0.4, sq.sigmay())], loss=np.diag([0.3, 0]), breakpoints=[0.6])


def conditional(bond, **settings):
    return sq.HierarchyMPS(bond, readout="conditional", **settings)


@pytest.mark.parametrize(
    "levels",
    [
        [conditional(1, dt=0.1), conditional(2), conditional(4, dt=0.05, level_weight=0.5)],
        [sq.Hierarchy(1, dt=0.025), sq.Hierarchy(2), sq.DirectMPS(4, dt=0.05)],
        [sq.DirectMPS(1), sq.DirectMPS(2, cutoff=1e-6), sq.DirectMPS(4, dt=0.05)],
    ],
    ids=["conditional", "nonlinear", "trace"],
)
def test_a_run_is_the_first_level_plus_the_corrections_that_it_reaches(levels, device):
    shares, call = [1, 0.5, 0.25], {"ntraj": 24, "seed": 3, "keep_runs": True, "device": device}
    model, state, _, e_ops = STEERED
    problem = model, state, np.linspace(0, 1, 6), e_ops  # so that all steps divide the intervals
    size = 5 if device == "cpu" else 13  # a GPU captures its graphs anew for each batch
    result = sq.solve(
        *problem, method=sq.Multilevel(levels, shares=shares), batch_size=size, **call
    )
    alone = [sq.solve(*problem, method=level, **call).runs_states for level in result.method.levels]
    reached = uniforms(3, np.arange(24), range(1), LEVEL)[0] < shares
    corrections = np.diff(alone, axis=0, prepend=0)
    assert (abs(corrections).max((1, 2, 3, 4)) > 1e-5).all()
    expected = np.einsum("nk,kn...->n...", reached / shares, corrections)
    assert abs(result.runs_states - expected).max() < 1e-9


def test_the_round_off_of_lower_levels_drops_out_where_a_run_reaches_the_last(kernels):
    levels, found = [conditional(1), conditional(2, dt=0.1)], []
    for dtype in None, "complex64":
        method = sq.Multilevel(levels, shares=[1, 1 / 2], lower_dtype=dtype)
        call = {"method": method, "ntraj": 24, "seed": 3, "keep_runs": True}
        found.append(sq.solve(*small(), **call).runs_states)
    assert 1e-9 < abs(found[0] - found[1]).max() < 1e-5
    both = [sq.solve(*small(), **call | {"method": method.changed(shares=[1, 1])})]
    both.append(sq.solve(*small(), **call | {"method": method.last_level}))
    assert abs(both[0].runs_states - both[1].runs_states).max() < 1e-13
    with pytest.raises(ValueError, match="lower_dtype"):
        sq.Multilevel(levels, lower_dtype="float32")


@pytest.mark.thorough
def test_it_is_unbiased_and_its_standard_error_covers_the_truth_as_it_should():
    """Over 200 seeds. The first level alone is off by many standard errors."""
    model, state, _, _ = small(n=2)
    problem, count = (model, state, [0, 3], PAULI), 200
    levels = [sq.Hierarchy(0, dt=0.25), sq.Hierarchy(2, dt=0.25)]
    method, truth = sq.Multilevel(levels, shares=[1, 0.1]), sq.solve(*problem, method=sq.Exact())
    results = [sq.solve(*problem, method=method, ntraj=count, seed=seed) for seed in range(200)]
    first = sq.solve(*problem, method=levels[0], ntraj=4000, seed=0)
    gaps, errors = np.transpose(
        [[(x.expect[k][1] - truth.expect[k][1], x.stderr[k][1]) for k in PAULI] for x in results]
    )
    noise = gaps.std(1) / np.sqrt(200)
    assert (abs(gaps.mean(1)) < 3 * noise).all()
    assert max(abs(first.expect[k][1] - truth.expect[k][1]) for k in PAULI) > 10 * noise.max()
    assert 0.62 < (abs(gaps) < errors).mean() < 0.74
    assert 0.92 < (abs(gaps) < 2 * errors).mean() < 0.98


def test_it_is_saved_merged_and_resumed(tmp_path, ticking):
    method = sq.Multilevel([conditional(2, dt=0.2), conditional(4)])
    call = {"method": method, "seed": 1, "bath_spins": True}
    whole = sq.solve(*STEERED, ntraj=20, **call)
    for _ in range(40):
        first = sq.solve(*STEERED, ntraj=12, checkpoint=tmp_path / "a.nc", timeout=0.025, **call)
    merged = sq.load(tmp_path / "a.nc") + sq.solve(*STEERED, ntraj=range(12, 20), **call)
    assert first.method == merged.method == whole.method
    assert abs(merged.states - whole.states).max() < 1e-12
    assert abs(merged.bath_spins - whole.bath_spins).max() < 1e-12
    assert merged.diagnostics["bond"].max() == 4


def test_too_few_runs_at_the_last_level_and_that_level_s_faults_are_warned_of():
    with pytest.warns(sq.AccuracyWarning, match="only about 3 reach the last level.*ntraj to 200"):
        sq.solve(*small(), method=sq.Multilevel(2 * [sq.Hierarchy(3)], shares=[1, 0.1]), ntraj=30)
    problem = golden(12), [1, 0], [0, 8], PAULI
    for method, message in (
        (sq.Multilevel([conditional(1), conditional(2)], shares=[1, 1]), "max_bond=2 is too small"),
        (sq.Multilevel([conditional(1), conditional(16)], shares=[1, 1], dt=2), "dt=2 is too long"),
    ):
        with pytest.warns(sq.AccuracyWarning, match=message):
            sq.solve(*problem, method=method, ntraj=4, seed=1)


def test_the_runs_that_count_are_those_that_were_finished_or_merged(ticking):
    method = sq.Multilevel(2 * [sq.Hierarchy(3, dt=0.25)], shares=[1, 0.5])
    with pytest.warns(sq.AccuracyWarning, match="Of 8 trajectories, only about 4 reach"):
        sq.solve(*small(), method=method, ntraj=999, batch_size=8, timeout=0.06, device="cpu")
    shares = [
        sq.compare(*small(), methods=[method], ntraj=range(k, 45, 3), seed=1) for k in range(3)
    ]
    assert "Of 30 trajectories" in str(sum(shares[:2]))
    assert "reach" not in str(sum(shares))


@pytest.mark.parametrize(
    ("levels", "keywords", "message"),
    [
        (sq.DirectMPS(), {}, "levels must be a list"),
        ([sq.DirectMPS()], {}, "two methods or more"),
        ([sq.DirectMPS(), *sq.Multilevel.examples()], {}, "none of them a Multilevel"),
        ([sq.Hierarchy(), conditional(4)], {}, "readout in common"),
        (2 * [sq.Hierarchy()], {"readout": "trace"}, "readout of Multilevel"),
        (2 * [sq.Hierarchy()], {"shares": [0.5, 0.1]}, "start with 1"),
        (2 * [sq.Hierarchy()], {"shares": [1]}, "each of the 2 levels"),
        (2 * [sq.Hierarchy()], {"shares": [1, 0]}, r"shares\[1\]"),
        (2 * [sq.Hierarchy()], {"shares": 0.1}, "shares must be a list"),
        ([sq.DirectMPS(), sq.Exact()], {}, "Exact.* samples nothing"),
        ([sq.DirectMPS(), sq.Exact(typical=True)], {}, "other labels"),
        ([sq.SpinGroups(1), sq.SpinGroups(2)], {}, "no steps that levels can share"),
        ([conditional(2, level_weight=s) for s in (0.2, 0.5)], {}, "other labels"),
    ],
)
def test_bad_levels_and_shares_are_refused(levels, keywords, message):
    with pytest.raises((ValueError, TypeError), match=message):
        sq.solve(*small(), method=sq.Multilevel(levels, **keywords), ntraj=2)


@given(st.floats(1e-3, 0.4), st.floats(2, 30), st.floats(LEAST_SHARE, 1))
def test_no_other_share_costs_less(gap, cost, other):
    gaps, costs = np.array([1, gap]), np.array([1, cost])
    best, rival = (variance(gaps, x) * (costs @ x) for x in (best_shares(gaps, costs), [1, other]))
    assert best <= 1.001 * rival


@pytest.mark.filterwarnings("error::spinqsd_tn.AccuracyWarning")
def test_tol_refines_the_last_level_and_samples_by_the_given_ones(monkeypatch, tmp_path):
    monkeypatch.setattr(forecast, "_WORTH_LEVELS", 0)
    problem = golden(12), [1, 0], np.linspace(0, 8, 9), PAULI
    method = sq.Multilevel([conditional(2), conditional(None)])
    call = {"method": method, "tol": 0.03, "seed": 1, "checkpoint": tmp_path / "a.nc"}
    result, exact = sq.solve(*problem, **call), sq.solve(*problem, method=sq.Exact())
    assert result.method.levels[0].max_bond == 2 < result.method.levels[1].max_bond
    for key in PAULI:
        assert (abs(result.expect[key] - exact.expect[key]) <= result.error[key] + 1e-12).all()
    assert (sq.solve(*problem, **call).states == result.states).all()


def test_trial_runs_with_other_groups_are_not_taken_as_levels(monkeypatch):
    monkeypatch.setattr(levels_of_a_search, "_LEAST_GAIN", 0)
    problem = Problem.parse(golden(400), [1, 0], [0, 2, 4], PAULI)
    method = sq.HierarchyMPS(level_weight=0.5, readout="controlled")
    options = Options.among({"seed": 1, "device": "cpu"}, "solve", ())
    search = Search(problem, Candidates([method]), Goal(0.02), options, Deadline(np.inf))
    estimate = next(x.estimate for x, _, _ in search.answers() if len(x.trials.results) > 2)
    choice, last = levels_of_a_search.LevelChoice(estimate, None), estimate.schedule.method
    finer, noise = last.changed(max_bond=32), estimate.noise(last)
    assert choice.sampling(finer, noise).method.resolve(problem)
    assert choice.sampling(finer.changed(groups=40), noise) is None
