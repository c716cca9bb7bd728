import itertools

import numpy as np
import pytest

import spinqsd_tn as sq
from spinqsd_tn.methods.exact.diagonalisation import solver
from tests.cases import PAULI, small
from tests.packages import plt


def test_a_comparison_pairs_the_runs():
    methods = [sq.Hierarchy(0), sq.Exact(readout="trace"), sq.Exact()]
    study = sq.compare(*small(), methods=methods, ntraj=20, seed=1, keep_runs=True)
    low, trace, exact = study.results
    gaps = np.array([low.runs_expect[key] - exact.runs_expect[key] for key in PAULI])
    assert exact.method.readout == "nonlinear"
    assert study.difference[0]["z"] == pytest.approx(gaps[2].mean(0))
    assert study.difference_stderr[0]["z"] == pytest.approx(gaps[2].std(0, ddof=1) / np.sqrt(20))
    assert study.difference_stderr[1]["z"] == pytest.approx(exact.stderr["z"])
    assert study.trajectory_error == pytest.approx(
        [np.median(abs(gaps).max((0, 2))), np.nan, 0], nan_ok=True
    )
    assert trace.ntraj == 1
    assert "Hierarchy(order=0)" in str(study)
    assert len(study.plot().axes) == 4
    plt.close("all")


def test_traces_are_compared_without_sampling():
    study = sq.compare(*small(np.inf), methods=[sq.DirectMPS(), sq.Exact()])
    assert abs(study.difference[0]["z"]).max() < 1e-4
    assert study.results[0].runs_expect is None


def model(gap, beta=1.0):
    return small(beta, H=gap * sq.sigmax())[0]


def test_a_sweep_resolves_an_effect_below_the_noise_of_one_point(tmp_path):
    problem = {"gap": [0.5, 0.501], "beta": [1.0]}, [1, 0], [0, 1], PAULI
    call = {"method": sq.Hierarchy(3), "ntraj": 50, "checkpoint": tmp_path / "parts"}
    data, exact = (
        sq.sweep(model, *problem, **call, seed=1),
        sq.sweep(model, *problem, method=sq.Exact()),
    )
    found, true = (x.sel(observable="z", time=1, gap=0.501, beta=1) for x in (data, exact))
    assert data.expect.dims == ("gap", "beta", "observable", "time")
    assert found.stderr > 3 * abs(true.difference) > 30 * found.difference_stderr
    assert abs(found.difference - true.difference) < 4 * found.difference_stderr
    assert sq.sweep(model, *problem, **call).expect.equals(data.expect)


def test_the_times_may_follow_the_parameter():
    data = sq.sweep(
        lambda gap: small(n=0, H=gap * sq.sigmax())[0],
        {"gap": [1, 2]},
        [1, 0],
        lambda gap: [0, np.pi / 2 / gap],
        PAULI,
    )
    assert data.time.values[:, -1] == pytest.approx([np.pi / 2, np.pi / 4])
    assert data.expect.sel(observable="z").values[:, -1] == pytest.approx(-1)


@pytest.mark.parametrize("call", [{"tol": 1e-8}, {"method": sq.Exact()}])
@pytest.mark.parametrize("e_ops", [None, [sq.sigmaz(), sq.Integral(np.eye(2, k=1))]])
def test_small_points_are_batched_and_equal_their_own_solves(call, e_ops, monkeypatch):
    def build(n, rate):
        pulses = [(0.4, sq.sigmax())] * (n == 2)
        return small(n=n, loss=np.diag([rate, 0.5]), pulses=pulses)[0]

    def times(n, rate):
        return [0, 0.3 * n, np.inf if n < 4 else 7]

    batches, solve = [], solver._solved
    monkeypatch.setattr(solver, "_solved", lambda *x: batches.append(len(x[0])) or solve(*x))
    grid = {"n": [2, 1, 3, 4], "rate": [0.5, 2]}
    data = sq.sweep(build, grid, [1, 1j], times, e_ops, **call)
    assert batches == [1, 1, 4, 2]
    for n, rate in itertools.product(*grid.values()):
        own = sq.solve(build(n, rate), [1, 1j], times(n, rate), e_ops, **call)
        point = data.sel(n=n, rate=rate)
        assert abs(point.expect.values - (own.expect or own.states.reshape(3, 4).T)).max() < 1e-13
        assert point.method == repr(own.method)
        if "tol" in call:
            assert point.error.values == pytest.approx(own._accuracy.error, rel=1e-9, abs=0)


def test_a_small_point_warns_as_its_own_solve_would():
    with pytest.warns(sq.AccuracyWarning, match=r"At \{'gap': 1000000000000.0\}: tol=1e-06 holds"):
        sq.sweep(model, {"gap": [1, 1e12]}, [1, 0], [0, 1], PAULI, tol=1e-6)
    with pytest.warns(sq.AccuracyWarning, match="Round-off may reach"):
        sq.sweep(model, {"gap": [1, 1e14]}, [1, 0], [0, 1], PAULI, method=sq.Exact())
