import csv
import io
from pathlib import Path

import numpy as np
import pytest
import xarray

import spinqsd_tn as sq
from spinqsd_tn.cli import main
from spinqsd_tn.cli.build import Builder
from tests.cases import case, flavin_tryptophan, small

STUDIES = Path(__file__).parents[2] / "experiments" / "studies"
SWEEP_FORMAT_1 = Path(__file__).parent / "sweep1.nc"
STUDY = """
[radical_pair]
field = "1 mT"
first = "nuclei.csv"
second = { isotope = "1H", hyperfine = "0.3 mT", count = 2 }
[times]
stop = "10 ns"
points = 3
[solve]
method = { name = "Hierarchy", order = 1, dt = "0.001 us" }
ntraj = 5
seed = 1
"""


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("nuclei.csv").write_text("name,isotope,a (mT)\nN5,14N,0.5\n")
    Path("study.toml").write_text(STUDY)


def spinqsd(line):
    main(line.split())


def test_shards_merge_to_the_whole_run():
    for line in ("-o whole.nc", "-o 1.nc --shard 1/2", "-o 2.nc --shard 2/2"):
        spinqsd(f"run study.toml {line}")
    spinqsd("merge 1.nc 2.nc -o merged.nc")
    merged, whole = sq.load("merged.nc"), sq.load("whole.nc")
    assert (merged.ntraj, merged.method.dt) == (5, 1)
    assert merged.to_xarray().time.attrs["units"] == "ns"
    assert abs(merged.states - whole.states).max() < 1e-12


def test_workers_and_a_scheduler_give_the_same_run():
    from distributed import LocalCluster

    spinqsd("run study.toml -o here.nc")
    spinqsd("run study.toml -o pool.nc --workers 2")
    with LocalCluster(
        n_workers=1, threads_per_worker=1, host="127.0.0.1", dashboard_address=None
    ) as cluster:
        spinqsd(f"run study.toml -o dask.nc --scheduler {cluster.scheduler_address}")
    for name in ("pool.nc", "dask.nc"):
        assert abs(sq.load(name).states - sq.load("here.nc").states).max() < 1e-12


def test_nothing_is_overwritten_unasked():
    spinqsd("run study.toml -o a.nc")
    spinqsd("plot a.nc -o a.png")
    before = Path("a.nc").read_bytes()
    Path("study.toml").write_text(STUDY.replace("1 mT", "2 mT"))
    for line in (
        "run study.toml -o a.nc",
        "plot a.nc -o a.png",
        "merge a.nc -o a.nc",
        "export a.nc -o a.nc",
        "run study.toml -o study.toml",
    ):
        with pytest.raises(SystemExit, match="Error"):
            spinqsd(line)
    assert Path("a.nc").read_bytes() == before
    spinqsd("run study.toml -o a.nc --force")
    assert Path("a.nc").read_bytes() != before


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("field", "feild", "radical_pair: unknown key 'feild'. Did you mean 'field'"),
        ("[times]", "[time]", "Did you mean 'times'"),
        ('"1 mT"', "1", "field needs a unit"),
        ('"1 mT"', "\"__import__('os')\"", "field must be a number and a unit"),
        ("points = 3", 'points = "3"', "times.points: it should be a valid integer"),
        ("Hierarchy", "hierachy", "Did you mean 'Hierarchy'"),
        ("order", "max_bond", "Hierarchy has no setting 'max_bond'"),
        ("nuclei.csv", "missing.csv", "missing.csv: No such file"),
        ("seed = 1", "seed = ", "not valid TOML.*line"),
        ("[radical_pair]", "format = 2\n[radical_pair]", "format 2"),
        ("[solve]", "[sweep]\ntheta = [1]\n[solve]", "theta_degrees"),
    ],
)
def test_a_mistake_gives_one_message(old, new, message):
    Path("study.toml").write_text(STUDY.replace(old, new))
    with pytest.raises(SystemExit, match=message):
        spinqsd("run study.toml -o a.nc")
    assert not Path("a.nc").exists()


def test_export_keeps_names_as_text_and_numbers_whole(capsys):
    result = sq.solve(
        *small()[:3], {"=SUM(A1)": sq.sigmaz(), "up, down": np.eye(2, k=1)}, method=sq.Exact()
    )
    result.save("a.nc")
    spinqsd("export a.nc")
    rows = list(csv.DictReader(io.StringIO(capsys.readouterr().out)))
    assert [float(row["'=SUM(A1)"]) for row in rows] == result.expect["=SUM(A1)"].tolist()
    assert [float(row["Im up, down"]) for row in rows] == result.expect["up, down"].imag.tolist()


def test_compare_bath_and_version_print(capsys):
    Path("study.toml").write_text(
        STUDY + '[[compare]]\nname = "MemoryKernel"\n[[compare]]\nname = "Exact"'
    )
    for line in ("compare study.toml -o a.svg", "bath nuclei.csv --show G", "--version"):
        spinqsd(line)
    out = capsys.readouterr().out
    assert all(
        text in out for text in ("MemoryKernel()", "N5  14N  j = 1  isotropic 5\n", sq.__version__)
    )


def test_a_sweep_of_format_1_opens(capsys):
    spinqsd(f"plot {SWEEP_FORMAT_1} -o a.png")
    Path("study.toml").write_text(
        STUDY + '[sweep]\nfield = ["0 G", "1 mT"]\nstop = ["5 ns", "10 ns"]'
    )
    spinqsd("run study.toml -o new.nc")
    capsys.readouterr()
    tables = []
    for name in (SWEEP_FORMAT_1, "new.nc"):
        spinqsd(f"export {name}")
        text = capsys.readouterr().out
        assert text.startswith("field (mT),stop (ns),time (ns),singlet,singlet stderr")
        tables.append(np.loadtxt(io.StringIO(text), delimiter=",", skiprows=1))
    assert np.allclose(*tables, atol=1e-4)


def test_the_compass_has_its_yield():
    text = (
        (STUDIES / "compass.toml")
        .read_text()
        .replace("{ start = 0, stop = 180, points = 13 }", "[45]")
    )
    text = text.replace('singlet_rate = "1', 'singlet_rate = "2').replace(
        'triplet_rate = "1', 'triplet_rate = "0.5'
    )
    Path("study.toml").write_text(
        text.replace("tol = 1e-5", 'method = { name = "Exact", dt = "4 ns" }')
    )
    spinqsd("run study.toml -o a.nc")
    found = xarray.load_dataset("a.nc").expect.sel(observable="singlet_yield").values[0, -1]
    assert found == pytest.approx(case("compass")["yield_unequal_rates"][1], abs=1e-5)


def test_the_flavin_study_is_the_reference_case():
    bath, expected = (
        Builder(STUDIES / "flavin_tryptophan.toml").setup().model.bath,
        flavin_tryptophan()[0].bath,
    )
    assert np.allclose(bath.coupling, expected.coupling)
    assert np.array_equal(bath.j, expected.j)
