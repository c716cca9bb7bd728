import numpy as np
import pytest

import spinqsd_tn as sq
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
