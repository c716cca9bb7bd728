"""The files of version 0.2.0 open whole, and its unfinished work is recomputed."""

import csv
import io
import json
import shutil
from pathlib import Path

import numpy as np
import pytest
import xarray

import spinqsd_tn as sq
from spinqsd_tn.cli import main
from tests.released import calls
from tests.released.calls import SEED, report, stopping_after

pytestmark = pytest.mark.filterwarnings("ignore:.* is too (small|low|long)")
DATA = Path(__file__).parent / "data"
REPORTED = json.loads((DATA / "reported.json").read_text())


@pytest.fixture
def folder(tmp_path, monkeypatch):
    """A copy, since resuming writes."""
    monkeypatch.setenv("SPINQSD_KERNELS", "torch")  # compiling would take longer than the runs
    return shutil.copytree(DATA, tmp_path / "data")


def assert_reports(actual, expected, bound):
    assert actual["method"] == expected["method"]
    assert actual.keys() == expected.keys()
    for name in actual.keys() - {"method"}:
        np.testing.assert_allclose(actual[name], expected[name], 0, bound, err_msg=name)


def assert_ends_as_if_unbroken(name, solve, folder):
    """Returns the steps taken."""
    with stopping_after() as seen:
        resumed = solve(checkpoint=folder / f"{name}.nc", seed=SEED)
    assert_reports(report(resumed, ["expect"]), REPORTED[f"{name}, unbroken"], 1e-9)
    return seen


def table(text):
    header, *rows = csv.reader(io.StringIO(text))
    return dict(zip(header, np.array(rows, float).T, strict=True))


@pytest.mark.parametrize("name", [name for name in REPORTED if name.endswith(".nc")])
def test_a_result_or_checkpoint_opens_whole(name):
    assert_reports(report(sq.load(DATA / name)), REPORTED[name], 2e-12)


@pytest.mark.parametrize("name", ["exact_sectors", "direct_tebd"])
def test_an_unfinished_run_starts_anew(name, folder):
    assert assert_ends_as_if_unbroken(name, calls.UNFINISHED[name], folder)[0] == (0, 0)


def test_runs_whose_steps_passed_over_a_kink_are_recomputed_or_left_alone(folder):
    resumed = calls.KINK(checkpoint=folder / "kink.nc", seed=SEED)
    assert_reports(report(resumed), report(calls.KINK(seed=SEED)), 1e-12)
    with pytest.raises(ValueError, match="holds another run"):
        calls.KINK(checkpoint=folder / "kink_finished.nc", ntraj=3)
    assert (folder / "kink_finished.nc").read_bytes() == (DATA / "kink_finished.nc").read_bytes()


def test_finished_batches_are_kept_and_the_one_in_flight_starts_anew(folder):
    assert sq.load(folder / "batches.nc").ntraj == 4
    seen = assert_ends_as_if_unbroken("batches", calls.BATCHES, folder)
    assert sorted(seen) == [(first, k) for first in (4, 6) for k in range(10)]


def test_a_finished_search_takes_no_further_step(folder):
    with stopping_after() as seen:
        result = calls.SEARCH(checkpoint=folder / "search_finished.nc")
    assert not seen
    assert_reports(report(result), REPORTED["search_finished.nc"], 2e-12)


def test_a_search_that_a_timeout_ended_reaches_its_tolerance(folder):
    path, tol = folder / "search.nc", calls.SEARCH.keywords["tol"]
    assert sq.load(path).trusted_until < calls.TIMES[-1]
    resumed, exact = calls.SEARCH(checkpoint=path), calls.SEARCH(method=sq.Exact(), tol=None)
    assert resumed.trusted_until == calls.TIMES[-1]
    assert max(abs(resumed.expect[key] - exact.expect[key]).max() for key in calls.PAULI) < tol
    assert_reports(report(resumed), report(calls.SEARCH(seed=SEED)), 1e-9)
    assert_reports(report(sq.load(path)), report(resumed), 0)
    assert not (folder / "search.nc.parts").exists()


def test_a_sweep_recomputes_only_its_unfinished_point(folder):
    with stopping_after() as seen:
        resumed = calls.SWEEP(checkpoint=folder / "sweep")
    assert seen == [(0, k) for k in range(10)]
    assert resumed.attrs["seed"] == str(SEED)
    xarray.testing.assert_allclose(resumed, calls.SWEEP(seed=SEED), 0, 1e-9)


def test_an_unfinished_sweep_of_the_command_opens_whole(capsys):
    main(["export", str(DATA / "command.nc")])
    expected = table((DATA / "command.csv").read_text())
    assert np.isnan(expected["singlet"][-1])
    np.testing.assert_equal(table(capsys.readouterr().out), expected)


@pytest.mark.parametrize("ended_by", ["timeout", "kill"])
def test_a_sweep_of_the_command_recomputes_only_its_unfinished_point(ended_by, folder, monkeypatch):
    monkeypatch.chdir(folder)
    if ended_by == "kill":  # which leaves the parts alone
        Path("command.nc").unlink()
    with stopping_after() as seen:
        main(["run", "command.toml", "-o", "command.nc"])
    assert seen == [(0, k) for k in range(10)]
    assert not Path("command.nc.parts").exists()
    main(["run", "command.toml", "-o", "unbroken.nc"])
    xarray.testing.assert_allclose(
        *map(xarray.load_dataset, ("command.nc", "unbroken.nc")), 0, 1e-9
    )


@pytest.mark.parametrize("name", ["pair.toml", "centre.toml"])
def test_a_study_file_means_what_it_meant(name, folder, capsys, monkeypatch):
    isotopes = sq.systems.isotopes.ISOTOPES  # with the γ of ¹³C that the release had
    monkeypatch.setitem(isotopes, "13c", isotopes["13c"].changed(gamma=6.72828e7))
    results = [calls.run_study(text, folder) for text in calls.variants(DATA / name)]
    found = [report(result, ["times", "expect", "ntraj"]) for result in results]
    for own in found:
        own.pop("expect.magnitude", None)  # which later releases report too
    found[0]["method"] = REPORTED[name][0]["method"]  # the engine chooses those settings
    for own, expected in zip(found, REPORTED[name], strict=True):
        assert_reports(own, expected, 1e-6)

    capsys.readouterr()
    main(["compare", str(folder / name)])
    rows = capsys.readouterr().out.splitlines()[1 : len(results)]
    assert [row.split("(")[0] for row in rows] == [type(x.method).__name__ for x in results[1:]]
