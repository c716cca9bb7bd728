"""The files of version 0.3.0 open whole, and its unfinished work is recomputed."""

import json
import shutil

import numpy as np
import pytest
import xarray

import spinqsd_tn as sq
from spinqsd_tn.cli import main
from tests.released import calls
from tests.released.calls import SEED, stopping_after
from tests.released.calls_0_3_0 import COMPARISON, FOLDER, RESULTS, STUDIES, report
from tests.released.test_0_2_0 import DATA, assert_reports, table
from tests.released.test_0_2_0 import REPORTED as REPORTED_BY_0_2_0

pytestmark = pytest.mark.filterwarnings("ignore:.* is too (small|low|long)")
REPORTED = json.loads((FOLDER / "reported.json").read_text())


@pytest.fixture
def folder(tmp_path, monkeypatch):
    """A copy, since resuming writes."""
    monkeypatch.setenv("SPINQSD_KERNELS", "torch")  # compiling would take longer than the runs
    return shutil.copytree(FOLDER, tmp_path / "data")


def test_no_stored_file_goes_unchecked():
    checked = {(FOLDER / name).resolve() for name in REPORTED}
    checked |= {(DATA / name).resolve() for name in REPORTED_BY_0_2_0}
    with_a_table = {path.with_suffix(".nc").resolve() for path in FOLDER.parent.rglob("*.csv")}
    assert {path.resolve() for path in FOLDER.parent.rglob("*.nc")} <= checked | with_a_table


@pytest.mark.parametrize("name", REPORTED)
def test_a_result_or_comparison_opens_whole(name):
    assert_reports(report(sq.load(FOLDER / name)), REPORTED[name], 2e-12)


@pytest.mark.parametrize("name", STUDIES)
def test_the_output_of_a_study_opens_whole_and_the_study_still_gives_it(name, folder, capsys):
    expected = table((FOLDER / f"{name}.csv").read_text())
    main(["export", str(FOLDER / f"{name}.nc")])
    np.testing.assert_equal(table(capsys.readouterr().out), expected)

    main(["run", str(folder / f"{name}.toml"), "-o", str(folder / "again.nc")])
    capsys.readouterr()
    main(["export", str(folder / "again.nc")])
    again = table(capsys.readouterr().out)
    for column, values in expected.items():
        np.testing.assert_allclose(again[column], values, 0, 1e-9, err_msg=column)


@pytest.mark.parametrize("name", ["c_ops", "functions", "clusters", "tol"])
def test_a_finished_result_serves_as_a_checkpoint(name, folder):
    with stopping_after() as seen:
        result = RESULTS[name](checkpoint=folder / f"{name}.nc")
    assert not seen
    assert_reports(report(result), REPORTED[f"{name}.nc"], 1e-9)


def test_a_finished_comparison_and_sweep_take_no_further_step(folder):
    with stopping_after() as seen:
        comparison = COMPARISON(checkpoint=folder / "comparison.nc")
        sweep = calls.SWEEP(checkpoint=folder / "sweep")
    assert not seen
    assert_reports(report(comparison), REPORTED["comparison.nc"], 2e-12)
    xarray.testing.assert_allclose(sweep, calls.SWEEP(seed=SEED), 0, 1e-9)


@pytest.mark.parametrize("name", ["c_ops.nc", "tol.nc", "comparison.nc", "powder.nc"])
@pytest.mark.parametrize("call", [RESULTS["direct_mps"], RESULTS["tol_sampled"]])
def test_another_run_leaves_a_finished_file_alone(name, call, folder):
    with pytest.raises(ValueError, match=name):
        call(checkpoint=folder / name)
    assert (folder / name).read_bytes() == (FOLDER / name).read_bytes()


def test_finished_batches_are_kept_and_the_one_in_flight_starts_anew(folder):
    with stopping_after() as seen:
        resumed = calls.BATCHES(checkpoint=folder / "batches.nc")
    assert sorted(seen) == [(first, k) for first in (4, 6) for k in range(10)]
    unbroken = calls.BATCHES(seed=SEED)
    assert abs(resumed.runs_states - unbroken.runs_states).max() < 1e-9
    assert abs(resumed.bath_spins - unbroken.bath_spins).max() < 1e-9
