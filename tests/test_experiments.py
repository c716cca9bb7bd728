"""Every experiment runs at a small size, and what it writes is physically right.

The check of a script is the function of its name here. A seed keeps its labels, so the sampling
noise of a few trajectories is a fixed number. Times and their ratios are never checked.
"""

import importlib
import json
import runpy
import sys
from pathlib import Path

import numpy as np
import pytest
import xarray
from pytest import approx
from scipy.integrate import simpson
from scipy.linalg import expm

import spinqsd_tn as sq
from experiments.common import cpmg_coherence
from tests.cases import PAULI, case, golden
from tests.packages import plt

FOLDER = Path(__file__).parents[1] / "experiments"
SCRIPTS = {path.stem: path for path in [*FOLDER.glob("*.py"), *FOLDER.glob("benchmarks/*.py")]}
CHECKS = {}
FLAGS = {
    "hierarchy": ["--bonds", "4"],
    "against_peers": ["golden60", "flavin_tryptophan", "spin_boson", "--peers"],
    "gradients": ["costs", "hierarchy"],
    "kernels": ["peak", "crossover", "costs"],
}
FLAVIN_NOISE = 0.0891  # at 4 ns, in the mean of the samples 0 and 1 of seed 1, whatever the step


def check(function):
    CHECKS[function.__name__] = function
    return function


def order(errors, steps):
    return np.polyfit(np.log(steps), np.log(errors), 1)[0]


@check
def convergence(numbers):
    assert max(numbers["trace, tdvp"]) < 4e-5  # the case has five decimals
    assert max(numbers["trace, tebd"]) < 2e-4
    assert max(numbers["HierarchyMPS, tebd"]) < 3e-4
    direct, gauged = numbers["DirectMPS, tdvp"], numbers["HierarchyMPS, tdvp"]
    assert 20 * gauged[0] < direct[0] < 5e-4  # what the gauge gains at bond 2
    assert max(direct[1], gauged[1], numbers["reference"]) < 1.5e-6
    assert 4e-5 < numbers["order 2"] < 8e-5


@check
def whole_flavin(numbers):
    singlet, error = np.array(numbers["singlet"]), np.array(numbers["error"])
    assert singlet[0] == approx(1) and 0.25 < singlet[-1] < 0.4 and error.max() <= 0.05
    assert (abs(numbers["smaller"]["7"] - singlet) <= error + 0.01).all()


@check
def semiclassical(numbers):
    assert numbers["errors"][-1]["covered"] == 2 and numbers["errors"][-1]["largest"] < 0.1
    assert numbers["central"][0]["error"] < 0.04
    rough, exact = numbers["cryptochrome"]
    assert abs(rough["yield"] - exact["yield"]) < 0.01 < exact["yield"]


@check
def cross_check(numbers):
    first, second, third, tebd, tdvp, _ = numbers["trajectory_error"].values()
    assert 5e-3 > first > 20 * second > 400 * third > 0
    assert tebd < 2.5e-4
    assert tdvp < 8e-4


@check
def default_step(numbers):
    assert numbers["warm10, HierarchyMPS(integrator='tdvp')"]["shift"] < 1e-3
    assert numbers["warm10, DirectMPS()"]["shift"] < 5e-5
    longer = {name: errors for name, errors in numbers.items() if "times its step" in name}
    assert len(longer) == 5
    for name, errors in longer.items():
        assert errors[0] < (3e-4 if "tebd" in name else 6e-5), name
        least = 1.8 if "tebd" in name else 2.4 if "HierarchyMPS" in name else 3.4
        assert order(errors, [1, 2, 3, 5]) > least, name


@check
def fit_carbons(numbers):
    true, guess, fitted, errors = (
        np.array(numbers[k]) for k in ("true", "guess", "fitted", "errors")
    )
    assert (abs(fitted - true) < 3 * errors).all() and errors.max() < abs(guess - true).max() / 2
    assert 0 < numbers["chi_squared_of_truth"] - numbers["chi_squared"] < 17  # χ² of 6, at 99 %


@check
def shape_pulse(numbers):
    assert numbers["optimised"]["mps"] < numbers["square"]["mps"] / 4
    for row in numbers.values():
        assert abs(row["hierarchy"] - row["mps"]) < 4 * row["stderr"]


@check
def gradients(numbers):
    for row in numbers["costs"]:
        allowed = 3e-3 if "DirectMPS" in row["problem"] else 1e-5
        assert row["slope"] == approx(row["difference"], allowed, 1e-6), row["problem"]
    (row,) = numbers["hierarchy"]
    assert abs(row["hierarchy"] - row["DirectMPS"]) < 3 * row["standard error"] < 0.5


@check
def heat_current(numbers):
    assert max(numbers["drift"]) < 1e-6
    for bath in "hot", "cold":
        taken_up = simpson(numbers[f"into {bath}"], x=numbers["times"])
        assert taken_up == approx(numbers[bath][-1] - numbers[bath][0], abs=2e-4)
    assert numbers["hot"][-1] < numbers["hot"][0] - 0.02


@check
def maps(numbers):
    for row in numbers["rows"]:
        assert row["error"] <= row["stated"] < 0.2 and row["trace"] < 1e-13


@check
def depth(numbers):
    problem = golden(6, strength=8, omega_max=1.5), [1, 0], np.linspace(0, 1, 5), PAULI
    sampled = sq.solve(*problem, method=sq.Exact(readout="nonlinear"), ntraj=4, seed=1).expect
    trace = sq.solve(*problem, method=sq.Exact()).expect
    noise = max(abs(sampled[key] - trace[key]).max() for key in PAULI)
    assert abs(numbers["MPS hierarchy"] - noise) < 3e-3
    assert 0.02 < abs(numbers["order 2"] - noise) < 0.04
    weights = np.array(numbers["order_weight"])
    assert weights.sum(1) == approx(1)
    assert weights[0, 0] == approx(1)
    assert weights[-1, 3:].sum() == approx(0.048, abs=0.005)  # what order 2 leaves out


@check
def error_bars(numbers):
    assert numbers["models"] == 8
    assert numbers["within_tol_or_warned"] == 1
    assert numbers["warned"] == 0
    for row in numbers["rows"]:  # in units of tol
        assert row["estimated"] <= 1, row
        assert row["true"] < max(1.5 * row["estimated"], 1e-3), row


@check
def fig1(numbers):
    assert numbers["x"] == approx(case("ohmic100")["x"][:4], abs=1e-9)
    assert numbers["slope"] == approx(-0.5, abs=0.08)
    assert np.multiply(numbers["distances"], np.sqrt(numbers["counts"])) == approx(0.22, abs=0.025)


@check
def fig2(numbers):
    second, mps = numbers["order 2"], numbers["MPS hierarchy"]
    for key in PAULI:  # so early, the third order has no weight yet
        assert second["expect"][key] == approx(mps["expect"][key], abs=1e-3)
    assert max(second["error_beyond_4_stderr"], mps["error_beyond_4_stderr"]) < 0.015


@check
def gauge(numbers):
    assert len(numbers) == 4
    for name, error in numbers.items():
        assert error < (3e-4 if "tebd" in name else 2.5e-3), name


@check
def gaussian_map(numbers):
    """Any bath is Gaussian at short times: the fourth cumulant makes up only about 1e-6."""
    for beta in ("inf", "1", "0"):
        row = numbers[f"beta {beta}, strength 0.2"]
        distance, error = np.array(row["distance"]), np.array(row["error"])
        assert (distance - error < 1.5e-6).all()
        assert (distance + error > 8e-7).all()
        assert (error < 1e-3).all()


@check
def hot_bath(numbers):
    """Both means are right. Trajectories also measure the bath, and so spread more than samples."""
    direct, hierarchy = numbers.values()
    assert direct["error"] < 3 * direct["stderr"] < 0.1
    assert hierarchy["error"] < 3 * hierarchy["stderr"]
    assert hierarchy["stderr"] > 1.5 * direct["stderr"]


@check
def real_systems(folder):
    singlet = sq.load(folder / "flavin_tryptophan.nc").expect["singlet"][-1]
    assert singlet - case("flavin_tryptophan")["singlet"][4] == approx(FLAVIN_NOISE, abs=1e-3)

    compass = xarray.load_dataset(folder / "compass.nc").expect.isel(time=-1)
    along, against = compass.sel(observable="singlet_yield").values
    assert along == approx(against, abs=2e-5)  # an inclination compass
    assert along == approx(0.031034, abs=2e-5)

    cpmg = xarray.load_dataset(folder / "cpmg.nc").expect.isel(output=-1, observable=0)
    carbons = sq.systems.read_nuclei(FOLDER / "studies" / "carbons.csv")
    assert cpmg.values == approx(cpmg_coherence(carbons, 400, 32, cpmg.stop.values), abs=1e-4)


@check
def sampling(numbers):
    """Both means are unbiased, but the linear weights spread ever more."""
    for row in numbers.values():
        assert np.all(row["error"] <= 3 * np.array(row["stderr"]) + 1e-12)
    assert numbers["nonlinear"]["effective"] == approx([16, 16, 16])
    first, middle, last = numbers["linear"]["effective"]
    assert first == approx(16)
    assert first > 1.5 * middle > 2 * last


@check
def stopping(numbers):
    """A search that stops before it has drawn a rare trajectory is off by twice tol."""
    assert numbers["within tol"] == 1
    assert abs(numbers["bias / tol"]) < 1


@check
def level_weight(numbers):
    (row,) = numbers.values()
    assert row["over best"] < 2 < row["errors"][-1] / row["error when chosen"]


@check
def stated_errors(numbers):
    assert len(numbers["rows"]) == 10
    for row in numbers["rows"]:  # no setting improves the kernel
        assert row["true"] <= row["stated"] < (0.4 if row["method"] == "MemoryKernel" else 0.2)


@check
def hierarchy(numbers):
    direct, multilevel = numbers["driven100"].values()
    assert direct["error"] < 2e-3  # the case's own step errs by about 1e-3
    assert multilevel["error"] < 3 * multilevel["standard error"] < 0.2


@check
def mean_fields(numbers):
    for (row,) in numbers["electrons"], numbers["nuclei"]:
        assert row["true"] <= row["stated"] <= 0.05
        assert row["at all times"]


@check
def merged_errors(numbers):
    assert [row["kind"] for row in numbers["rows"]] == ["dephasing", "one_flip"]
    for row in numbers["rows"]:
        assert row["reduced"] and row["true"] <= row["stated"] <= row["tol"]


@check
def method_map(numbers):
    """The two methods agree. For 4 cold spins the plain MPS is exact but for its step."""
    assert len(numbers) == 2
    for row in numbers.values():
        direct, hierarchy = row["DirectMPS"]["error"], row["HierarchyMPS"]["error"]
        assert direct < 1e-3 < row["difference"] <= direct + hierarchy < 0.101


@check
def against_peers(numbers):
    """Our side of the comparison, over one step."""
    assert numbers["golden60"][0]["error"] < 1.5e-4
    assert numbers["flavin_tryptophan"][0]["error"] == approx(FLAVIN_NOISE, abs=1e-3)
    cold, warm = numbers["spin_boson"]  # up to t = 1, against HEOM
    assert cold["error"] < 1e-3 and warm["error"] < 0.01


@check
def kernels(numbers):
    """It gives only times. No kernel can beat the peak of its core."""
    assert all(0 < share < 1 for _, _, share in numbers["peak"].values())


@check
def gpu(numbers):
    (agreement,), (speed,) = (
        rows for title, rows in numbers.items() if title[:3] in ("Agr", "Tra")
    )
    assert agreement["ok"] and agreement["from_exact"] < 1e-12  # the first method is exact
    assert speed["batch"] == 4 and not numbers["Warnings"]


@check
def jump_bias(numbers):
    (row,) = numbers.values()
    assert row["in stderr"] < 3 and row["stderr"] < 0.06


@check
def resets(numbers):
    """Up to the first reset, four equal spins act as a total spin J of 0, 1 or 2."""
    exact, sampled = numbers["equal"].values()
    J, shares, coupling = np.arange(3), np.array([2, 9, 5]) / 16, 1.6 / 2
    flips = 8 / 3 * J * (J + 1) / (2 * J + 1) ** 2 * np.sin((2 * J + 1) * coupling / 4) ** 2
    assert exact["mean"][1] == approx(shares @ flips / 2, abs=1e-5)
    gains = np.diff(exact["mean"])
    assert np.all(gains > 0) and np.all(np.diff(gains) < 0)  # the nuclei saturate
    assert np.all(
        abs(np.subtract(exact["mean"], sampled["mean"])) <= 3 * np.array(sampled["stderr"])
    )


@check
def emission(numbers):
    """Without its bath the qubit obeys the quantum regression theorem."""
    bare, exact, sampled = (np.add(x["real"], 1j * np.array(x["imag"])) for x in numbers.values())
    lower, one = np.eye(2, k=-1), np.eye(2)
    drift = -0.75j * sq.sigmax() - 0.125 * lower.T @ lower
    lindbladian = np.kron(drift, one) + np.kron(one, drift.conj()) + 0.25 * np.kron(lower, lower)
    emitted = lower @ (expm(lindbladian) @ [0, 0, 0, 1]).reshape(2, 2)
    expected = [lower.ravel() @ expm(lindbladian * t) @ emitted.ravel() for t in (0, 0.5, 1, 1.5)]
    assert bare == approx(expected, abs=1e-5)
    assert abs(sampled - exact).max() < 3 * list(numbers.values())[2]["stderr"]
    assert abs(bare - exact).max() > 0.03


@check
def dry_run(numbers):
    (step,) = numbers["Kernels in a step"]
    assert step["fused"] == step["ten times the spins"] <= 4 < 300 < step["in PyTorch"]
    assert step["uploads"] == step["waits"] == 0


def run_script(name, monkeypatch, *flags):
    monkeypatch.syspath_prepend(FOLDER)
    monkeypatch.syspath_prepend(SCRIPTS[name].parent)
    monkeypatch.setattr(sys, "argv", [str(SCRIPTS[name]), *map(str, flags)])
    runpy.run_path(str(SCRIPTS[name]), run_name="__main__")
    plt.close("all")


@pytest.mark.parametrize(
    "name",
    [
        pytest.param(x, marks=[pytest.mark.thorough] * (x in ("kernels", "gradients", "maps")))
        for x in sorted(CHECKS)
    ],
)
def test_an_experiment_gives_the_known_answer(name, tmp_path, monkeypatch, device):
    flags = *FLAGS.get(name, []), "--small", "--device", device, "--out", tmp_path
    run_script(name, monkeypatch, *flags)
    numbers = tmp_path / f"{name}.json"  # the command writes its own files instead
    CHECKS[name](json.loads(numbers.read_text()) if numbers.exists() else tmp_path)


def test_every_script_has_a_check():
    assert SCRIPTS.keys() - CHECKS.keys() == {"common", "problems", "tables", "report"}


BENCHMARK_ERRORS = {  # quick rows of the report, with the accuracy of their reference or their tol
    "ohmic100: tol=0.001": 1e-9,
    "box100: Exact()": 1e-9,
    "cold16: Exact()": 1e-8,
    "compass14: tol=1e-06": 1e-6,
    "relaxing, 2 nuclei and radio: tol=1e-06": 1e-6,
    "mary_relaxation: tol=1e-06": 1e-9,
    "nv_echo, order 3: Clusters(order=3, links=438)": 1e-9,
    "300 nuclei, Hahn: Dephasing()": 1e-11,
    "300 nuclei, CPMG-16: Dephasing()": 1e-11,
    "golden60: DirectMPS(max_bond=12, interpolate=True, dt=0.45)": 1e-3,
    "60 spins, 20 steps: HierarchyMPS(max_bond=4, level_weight=0.2, dt=0.1), ntraj=256": 2e-5,
}


@pytest.fixture
def report(monkeypatch):
    """The module, with no repeats and no warm-up."""
    monkeypatch.syspath_prepend(FOLDER / "benchmarks")
    module = importlib.import_module("report")
    monkeypatch.setattr(module, "MOST_REPEATS", 1)
    monkeypatch.setattr(module, "warm_up", lambda row: None)
    return module


@pytest.mark.parametrize("name", BENCHMARK_ERRORS, ids=lambda name: name.split(":")[0])
def test_a_benchmark_meets_its_reference(name, report):
    ((title, row),) = [(x, r) for x, rows in report.TABLES.items() for r in rows if r.name == name]
    assert report.measure(title, row)["error"] < BENCHMARK_ERRORS[name]


def test_the_report_is_stored_in_parts_and_fills_its_tables_alone(report, tmp_path, monkeypatch):
    figures, page = tmp_path / "figures.json", tmp_path / "page.md"
    rows = [report.Row("ohmic100", tol=1e-3), report.Row("box100", sq.Exact())]
    monkeypatch.setattr(report, "TABLES", {"quick": rows})
    page.write_text(blank := "Before.\n<!-- table: quick -->\nold\n<!-- end -->\nAfter.\n")
    for word in "ohmic100", "box100":
        assert page.read_text() == blank
        report.measure_rows([word], figures)
        report.fill_page(page, json.loads(figures.read_text()))
    text = page.read_text()
    assert text.startswith("Before.") and text.endswith("After.\n") and "old" not in text
    assert "| ohmic100 | `tol=0.001` | `Dephasing()` |" in text
    assert "| box100 | `Exact()` |" in text


def test_the_page_has_every_row_of_the_report(report):
    text = report.PAGE.read_text()
    for title, rows in report.TABLES.items():
        table = text.split(f"<!-- table: {title} -->")[1].split("<!-- end -->")[0]
        assert all(f"| {row.problem} | `{row.text}` |" in table for row in rows), title


def test_the_ratio_of_two_reports_fails_where_a_row_is_a_fifth_slower(report):
    old, near, slow = ({"row": {"seconds": x, "GB": 1, "error": 0}} for x in (1, 1.05, 1.2))
    report.print_ratios(old, near)
    with pytest.raises(SystemExit, match="1 of 1 rows"):
        report.print_ratios(old, slow)
