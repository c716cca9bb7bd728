import csv
import io
import shutil
import sys
from pathlib import Path

import netCDF4
import numpy as np
import pytest
import xarray

import spinqsd_tn as sq
from spinqsd_tn.cli import datasets, main
from tests.cases import case, flavin_tryptophan, small
from tests.packages import needs
from tests.systems.samples import GAUSSIAN

pytest.importorskip("pydantic")
from spinqsd_tn.cli.build import Builder

pytestmark = pytest.mark.filterwarnings("ignore:.*is too low")  # the order of `STUDY`
STUDIES = Path(__file__).parents[2] / "experiments" / "studies"
SWEEP_FORMAT_1 = Path(__file__).parent / "sweep1.nc"
WIDE = "{ start = 0, stop = 1, points = 1000000 }"
SWEEP = '[sweep]\nfield = ["0 G", "1 mT"]\nstop = ["5 ns", "10 ns"]'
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


@pytest.mark.thorough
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
        ('"1 mT"', '"50 nT"\ntheta_degrees = 30', "toml: The unit of field must be"),
        ('"1 mT"', '"0 0 1 mT"\ntheta_degrees = 30', "field must be one number"),
        ('"1 mT"', "[" * 5000 + "]" * 5000, "nested too deeply"),
        (
            '"nuclei.csv"',
            "[" + 200 * '{isotope="1H", hyperfine="1 G", count=100000},' + "]",
            "limit",
        ),
        (
            "[solve]",
            f"[sweep]\nphi_degrees = {WIDE}\ntheta_degrees = {WIDE}\n[solve]",
            "points; the limit",
        ),
    ],
    ids=lambda text: text[:30],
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


@pytest.mark.parametrize("errors", ["strict", "surrogateescape"])  # a pipe, and the C locale
def test_the_output_survives_a_stream_that_has_only_ascii(monkeypatch, errors):
    Path("nuclei.csv").write_text("name,isotope,a (mT)\nHβ,1H,0.5\n", "utf-8")
    monkeypatch.setattr(sys, "stdout", io.TextIOWrapper(io.BytesIO(), "ascii", errors))
    spinqsd("bath nuclei.csv --show G")
    sys.stdout.flush()
    assert sys.stdout.buffer.getvalue().splitlines() == [
        b"1 nuclei; H = S A I, with A in G by rows",
        rb"H\u03b2  1H  j = 0.5  isotropic 5",
    ]


def test_bath_shows_the_rare_isotopes_of_a_calculation_when_asked(capsys):
    Path("radical.log").write_text(GAUSSIAN.replace("H(1)", "C(13)"))
    spinqsd("bath radical.log")
    out, err = capsys.readouterr()
    assert ("13C" in out, "left out (13C: C2)" in err) == (False, True)
    spinqsd("bath radical.log --rare-isotopes")
    assert "C2  13C" in capsys.readouterr().out


def test_a_comparison_is_sharded_merged_extended_exported_and_drawn(capsys):
    levels = '[{ name = "Hierarchy", order = 1, dt = "2 ns" }, "Hierarchy"]'
    methods = f'[[compare]]\nname = "Multilevel"\nlevels = {levels}\nshares = [1, 0.5]\n'
    study = STUDY.split("[solve]")[0] + "[solve]\nntraj = 40\nseed = 1\n" + methods
    Path("study.toml").write_text(study + '[[compare]]\nname = "Exact"')
    for line in (
        "compare study.toml -o whole.nc",
        "compare study.toml -o 1.nc --shard 1/2",
        "compare study.toml -o 2.nc --shard 2/2",
        "merge 1.nc 2.nc -o merged.nc",
    ):
        spinqsd(line)
    whole, merged = (sq.load(name).to_xarray() for name in ("whole.nc", "merged.nc"))
    assert np.allclose(merged.difference, whole.difference)
    assert sq.load("merged.nc").results[0].method.levels[0].dt == 2

    Path("study.toml").write_text(study + '[[compare]]\nname = "MemoryKernel"')
    spinqsd("compare study.toml -o merged.nc")
    data = sq.load("merged.nc").to_xarray()
    assert data.seconds[1] == merged.seconds[0]
    for line in ("plot merged.nc -o a.svg", "plot merged.nc -o b.svg --convergence"):
        spinqsd(line)
    assert "seconds" in Path("b.svg").read_text()
    spinqsd("export merged.nc -o a.csv")
    rows = list(csv.DictReader(Path("a.csv").read_text().splitlines()))
    assert [row["method"] for row in rows[:: data.sizes["time"]]] == list(data.method.values)
    found = [float(row[f"{data.observable.values[0]} difference"]) for row in rows]
    assert np.allclose(found, data.difference[:, 0].values.ravel())


@pytest.mark.filterwarnings("ignore:The timeout came")
def test_force_replaces_a_comparison_only_by_a_whole_one(ticking):
    methods = '[[compare]]\nname = "MemoryKernel"\n[[compare]]\nname = "Exact"'
    Path("study.toml").write_text(STUDY + methods)
    spinqsd("compare study.toml -o a.nc")
    Path("study.toml").write_text(STUDY.replace("= 5", "= 6\ntimeout_seconds = 0.01") + methods)
    spinqsd("compare study.toml -o a.nc --force")
    assert sq.load("a.nc").results[0].ntraj == 5
    Path("study.toml").write_text(STUDY.replace("= 5", "= 6") + methods)
    spinqsd("compare study.toml -o a.nc --force")
    assert sq.load("a.nc").results[0].ntraj == 6
    assert [path.name for path in Path().glob("a.nc*")] == ["a.nc"]


@pytest.mark.parametrize("stored", ["sweep1.nc", "sweep2.nc"])
def test_sweeps_of_every_format_open(stored, capsys):
    stored = Path(__file__).parent / stored
    spinqsd(f"plot {stored} -o a.png")
    Path("study.toml").write_text(STUDY + SWEEP)
    spinqsd("run study.toml -o new.nc")
    capsys.readouterr()
    tables = []
    for name in (stored, "new.nc"):
        spinqsd(f"export {name}")
        text = capsys.readouterr().out
        assert text.startswith("field (mT),stop (ns),time (ns),singlet,singlet stderr")
        tables.append(np.loadtxt(io.StringIO(text), delimiter=",", skiprows=1))
    assert np.allclose(*tables, atol=1e-4)


@pytest.mark.parametrize("isotope", ["1H", "2H"])  # another spin, and the same spin
def test_a_sweep_is_complete_only_for_the_same_nuclei(isotope, capsys):
    Path("study.toml").write_text(STUDY + "timeout_seconds = 1e6\n" + SWEEP)
    for _ in range(2):
        spinqsd("run study.toml -o a.nc")
    assert "is complete" in capsys.readouterr().err
    Path("nuclei.csv").write_text(f"name,isotope,a (mT)\nN5,{isotope},0.5\n")
    with pytest.raises(SystemExit, match="another study"):
        spinqsd("run study.toml -o a.nc")
    assert not list(Path().glob("*.parts"))


def test_the_order_of_keys_does_not_make_another_study(capsys):
    for study in (STUDY, STUDY.replace('order = 1, dt = "0.001 us"', 'dt = "0.001 us", order = 1')):
        Path("study.toml").write_text(study + SWEEP)
        spinqsd("run study.toml -o a.nc")
    assert "is complete" in capsys.readouterr().err


@pytest.mark.parametrize("stored", ["sweep1.nc", "sweep2.nc"])
def test_an_older_sweep_is_kept_if_finished_and_else_computed_anew(stored):
    Path("study.toml").write_text(STUDY + SWEEP)
    before = Path(shutil.copy(SWEEP_FORMAT_1.with_name(stored), "a.nc")).read_bytes()
    with pytest.raises(SystemExit, match=r"another version.*--force"):
        spinqsd("run study.toml -o a.nc")
    assert Path("a.nc").read_bytes() == before

    with netCDF4.Dataset("a.nc", "r+") as file:
        file.setncatts({"timed_out": 1, "package_version": "0.1.0"})
    spinqsd("run study.toml -o a.nc")
    assert not datasets.read(Path("a.nc")).attrs["timed_out"]
    assert not Path("a.nc.parts").exists()


def test_a_sweep_with_a_changed_value_is_damaged():
    with netCDF4.Dataset(shutil.copy(SWEEP_FORMAT_1.with_name("sweep2.nc"), "a.nc"), "r+") as file:
        file["expect"][0, 0, 0, 1] += 1e-9
    with pytest.raises(SystemExit, match="checksum"):
        spinqsd("export a.nc")


def test_no_name_takes_anothers_column_or_starts_a_formula(monkeypatch):
    names = ["time", "z stderr", "z", "\r=1+1", "a\n@b", "σ"]
    e_ops = {name: (k + 1) * sq.sigmaz() for k, name in enumerate(names)}
    sq.solve(*small()[:3], e_ops, method=sq.Exact()).save("a.nc")
    monkeypatch.setattr(sys, "stdout", io.TextIOWrapper(io.BytesIO(), "cp1252", newline=""))
    spinqsd("export a.nc")
    sys.stdout.seek(0)
    header, first, *_ = csv.reader(sys.stdout)
    assert len(set(header)) == len(first) == 19
    assert list(map(float, [first[0], *first[1::3]])) == pytest.approx(range(7))
    assert header[10] == "'\r=1+1"


@needs("netCDF4")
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
