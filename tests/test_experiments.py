"""Every experiment runs at a small size, and what it writes is physically right.

The check of a script is the function of its name here. A seed keeps its labels, so the sampling
noise of a few runs is a fixed number. Times and their ratios are never checked.
"""

import json
import runpy
import sys
from pathlib import Path

import numpy as np
import pytest
import xarray
from pytest import approx
from scipy.linalg import expm

import spinqsd_tn as sq
from tests.cases import PAULI, case, golden
from tests.packages import plt

FOLDER = Path(__file__).parents[1] / "experiments"
SCRIPTS = {*FOLDER.glob("*.py"), *FOLDER.glob("benchmarks/*.py")} - {FOLDER / "common.py"}
CHECKS = {}
FLAVIN_NOISE = 0.0891  # at 4 ns, in the mean of the samples 0 and 1 of seed 1, whatever the step


def check(function):
    CHECKS[function.__name__] = function
    return function


def order(errors, steps):
    return np.polyfit(np.log(steps), np.log(errors), 1)[0]


@check
def convergence(found):
    assert max(found["trace, tdvp"]) < 4e-5  # the case has five decimals
    assert max(found["trace, tebd"]) < 2e-4
    assert max(found["HierarchyMPS, tebd"]) < 3e-4
    direct, gauged = found["DirectMPS, tdvp"], found["HierarchyMPS, tdvp"]
    assert 20 * gauged[0] < direct[0] < 5e-4  # what the gauge gains at bond 2
    assert max(direct[1], gauged[1], found["reference"]) < 1.5e-6
    assert 4e-5 < found["order 2"] < 8e-5


@check
def cross_check(found):
    first, second, third, tebd, tdvp, _ = found["trajectory_error"].values()
    assert 5e-3 > first > 20 * second > 400 * third > 0
    assert tebd < 2.5e-4
    assert tdvp < 8e-4


@check
def default_step(found):
    assert found["warm10, HierarchyMPS(integrator='tdvp')"]["shift"] < 1e-3
    assert found["warm10, DirectMPS()"]["shift"] < 5e-5
    longer = {name: errors for name, errors in found.items() if "times its step" in name}
    assert len(longer) == 5
    for name, errors in longer.items():
        assert errors[0] < (3e-4 if "tebd" in name else 6e-5), name
        least = 1.8 if "tebd" in name else 2.4 if "HierarchyMPS" in name else 3.4
        assert order(errors, [1, 2, 3, 5]) > least, name


@check
def depth(found):
    problem = golden(6, strength=8, omega_max=1.5), [1, 0], np.linspace(0, 1, 5), PAULI
    runs = sq.solve(*problem, method=sq.Exact(readout="nonlinear"), ntraj=4, seed=1).expect
    trace = sq.solve(*problem, method=sq.Exact()).expect
    noise = max(abs(runs[key] - trace[key]).max() for key in PAULI)
    assert abs(found["MPS hierarchy"] - noise) < 3e-3
    assert 0.02 < abs(found["order 2"] - noise) < 0.04
    weights = np.array(found["order_weight"])
    assert weights.sum(1) == approx(1)
    assert weights[0, 0] == approx(1)
    assert weights[-1, 3:].sum() == approx(0.048, abs=0.005)  # what order 2 leaves out


@check
def error_bars(found):
    assert found["models"] == 8
    assert found["within_tol_or_warned"] == 1
    assert found["warned"] == 0
    for row in found["rows"]:  # in units of tol
        assert row["estimated"] <= 1, row
        assert row["true"] < max(1.5 * row["estimated"], 1e-3), row


@check
def fig1(found):
    assert found["slope"] == approx(-0.5, abs=0.08)
    assert np.multiply(found["distances"], np.sqrt(found["counts"])) == approx(0.22, abs=0.025)


@check
def fig2(found):
    second, mps = found["order 2"], found["MPS hierarchy"]
    for key in PAULI:  # so early, the third order has no weight yet
        assert second["expect"][key] == approx(mps["expect"][key], abs=1e-3)
    assert max(second["error_beyond_4_stderr"], mps["error_beyond_4_stderr"]) < 0.015


@check
def gauge(found):
    assert len(found) == 4
    for name, error in found.items():
        assert error < (3e-4 if "tebd" in name else 2.5e-3), name


@check
def gaussian_map(found):
    """Any bath is Gaussian at short times: the fourth cumulant makes up only about 1e-6."""
    for beta in ("inf", "1", "0"):
        row = found[f"beta {beta}, strength 0.2"]
        distance, error = np.array(row["distance"]), np.array(row["error"])
        assert (distance - error < 1.5e-6).all()
        assert (distance + error > 8e-7).all()
        assert (error < 1e-3).all()


@check
def hot_bath(found):
    direct, hierarchy = found.values()
    assert direct["error"] == approx(FLAVIN_NOISE, abs=1e-3)
    assert hierarchy["error"] == approx(0.135, abs=5e-3)
    assert hierarchy["stderr"] > 2.5 * direct["stderr"] > 0


@check
def real_systems(folder):
    singlet = sq.load(folder / "flavin_tryptophan.nc").expect["singlet"][-1]
    assert singlet - case("flavin_tryptophan")["singlet"][4] == approx(FLAVIN_NOISE, abs=1e-3)

    compass = xarray.load_dataset(folder / "compass.nc").expect.isel(time=-1)
    along, against = compass.sel(observable="singlet_yield").values
    assert along == approx(against, abs=2e-5)  # an inclination compass
    assert along == approx(0.031034, abs=2e-5)

    cpmg = xarray.load_dataset(folder / "cpmg.nc").expect.isel(output=-1, observable=0)
    assert cpmg.values == approx([cpmg_coherence(stop) for stop in cpmg.stop.values], abs=1e-4)


def cpmg_coherence(stop):
    """Π ½ tr(U₀†U₁) over the carbons, for 32 pulses in `stop` µs at 400 G."""
    nuclei = sq.systems.read_nuclei(FOLDER / "studies" / "carbons.csv")
    rows, spin = np.array([2 * np.pi * x.hyperfine("MHz")[2] for x in nuclei]), sq.jmat(0.5)
    larmor, tau = -67.2828 * 0.04 * spin[2], stop / 64
    free, coupled = (expm(-1j * tau * (larmor + m * np.tensordot(rows, spin, 1))) for m in (0, -1))
    first, second = (
        np.linalg.matrix_power(a @ b @ b @ a, 16) for a, b in ((free, coupled), (coupled, free))
    )
    return np.prod((first.conj() * second).sum((1, 2)).real / 2)


@check
def sampling(found):
    assert found["nonlinear"]["effective"] == approx([16, 16, 16])
    assert found["linear"]["effective"] == approx([16, 8.4, 4.9], abs=0.1)
    assert found["nonlinear"]["error"] < 0.18
    assert found["linear"]["error"] < 0.12


@check
def stopping(found):
    """A search that stops before it has drawn a rare run is off by twice tol."""
    assert found["within tol"] == 1
    assert abs(found["bias / tol"]) < 1


@check
def checks(found):
    (row,) = found.values()
    assert row["difference"] < 1e-12 < row["error"] < 0.01


@check
def level_weight(found):
    (row,) = found.values()
    assert row["over best"] < 2 < row["errors"][-1] / row["its error"]


@check
def stated_errors(found):
    assert len(found["rows"]) == 10
    for row in found["rows"]:  # no setting improves the kernel
        assert row["true"] <= row["stated"] < (0.4 if row["method"] == "MemoryKernel" else 0.2)


@check
def timeouts(found):
    """With no timeout, over the first interval. The toy model's values are read from a figure."""
    assert [row["error"] for row in found.values()] == approx([0, 0, 0], abs=5e-3)
    assert all(row["worst true over estimated"] < 1 for row in found.values())


@check
def hierarchy(found):
    ((golden60,), (direct, gauged)) = (part.values() for part in found.values())
    assert golden60["bias"] < 1e-3
    assert golden60["error"] < 3e-3
    assert direct["error"] < 1e-3
    assert 1e-3 < gauged["error"] < 0.1  # the noise of 64 runs


@check
def method_map(found):
    for row in found.values():
        assert 0 < row["difference"] <= row["DirectMPS"]["error"] + row["HierarchyMPS"]["error"]
    assert len(found) == 2


@check
def kernels(found):
    ((*_, difference),) = found["speed"].values()
    assert difference < 1e-12  # between the means by the kernels and by PyTorch


@check
def run(found):
    assert [row["error"] for row in found["golden60"]] == approx([0, 0], abs=1.5e-4)
    errors = [row["error"] for row in found["flavin_tryptophan"]]
    assert errors == approx([FLAVIN_NOISE] * 2, abs=1e-3)


@check
def scaling(found):
    bounds = {
        "HierarchyMPS, N = 5": 2e-5,
        "DirectMPS, N = 25": 1e-9,
        "DirectMPS, dimension 32": 5e-6,
        "Dephasing, N = 250": 1e-9,
    }
    for name, bound in bounds.items():
        assert found["size"][name][0] < bound, name
    (_, second), (_, mps) = found["crossing"]["N = 3"].values()
    assert 3 * mps < second < 0.02
    assert max(error for _, error in found["trajectories"].values()) < 1e-12


@check
def gpu(found):
    (agreement,), (speed,) = (rows for title, rows in found.items() if title[:3] in ("Agr", "Tra"))
    assert agreement["ok"] and agreement["from_exact"] < 1e-12  # the first method is exact
    assert speed["batch"] == 4 and not found["Warnings"]


@check
def echoes(found):
    assert max(found[f"order {k}"]["error"] for k in (2, 3)) < 1e-9
    assert found["default terms, bath 0"]["from all pairs"] < 0.01


@check
def hot_baths(found):
    for name, tol in {
        "central49": 0.01,
        "central999": 0.01,
        "toy60": 0.005,
        "flavin": 0.01,
    }.items():
        assert max(found[name]["error"], found[name]["estimated"]) <= tol, name
    assert max(found["compass14"]["error"], found["mary"]["error"]) < 1e-6
    slow, fast, long, both = found["field_and_lifetime"]["4 nuclei"]["yields"]
    assert 0.25 < long < slow < 0.4
    assert abs(both - 0.5) < 1e-6 < abs(fast - 0.5) < 1e-3  # a high field cuts off two triplets


@check
def radical_pairs(found):
    assert found["mary_relaxation"]["error"] < 1e-9
    still, radio = (row["yield"] for row in found["sizes"].values())
    assert 0 < abs(still - radio) < 0.01
    (row,) = found["powder"].values()
    assert 0 < row["error"][0] < row["estimated"][0] < 0.01


@check
def jump_bias(found):
    (row,) = found.values()
    assert row["in stderr"] < 3 and row["stderr"] < 0.06


@check
def resets(found):
    exact, sampled = found["equal"].values()
    assert exact["mean"][1] == approx(1.6**2 / 8 / 2, rel=0.25)  # by the golden rule
    assert (
        abs(np.subtract(exact["mean"], sampled["mean"])) <= 3 * np.array(sampled["stderr"])
    ).all()


@check
def emission(found):
    bare, exact, sampled = (np.add(x["real"], 1j * np.array(x["imag"])) for x in found.values())
    assert abs(sampled - exact).max() < 3 * list(found.values())[2]["stderr"]
    assert abs(bare - exact).max() > 0.03


@check
def dry_run(found):
    (step,) = found["Kernels in a step"]
    assert step["fused"] == step["ten times the spins"] <= 4 < 300 < step["in PyTorch"]
    assert step["uploads"] == step["waits"] == 0


@check
def tolerance(found):
    assert list(found) == ["ohmic10", "ohmic100", "revival"]
    for name, row in found.items():  # pure dephasing is exact, and the cases have nine decimals
        assert row["error"] < 1e-9, name
        assert row["estimated"] <= 1e-3, name
        assert not row["warned"], name


SLOW = "kernels", "hot_baths"  # benchmarks of what other tests check


@pytest.mark.parametrize(
    "script",
    [
        pytest.param(x, id=x.name, marks=[pytest.mark.thorough] * (x.stem in SLOW))
        for x in sorted(SCRIPTS)
    ],
)
def test_an_experiment_gives_the_known_answer(script, tmp_path, monkeypatch, device):
    assert script.stem in CHECKS, f"{script.name} has no check: add a function of its name."
    monkeypatch.syspath_prepend(FOLDER)
    monkeypatch.setattr(
        sys, "argv", [str(script), "--small", "--device", device, "--out", str(tmp_path)]
    )
    runpy.run_path(str(script), run_name="__main__")
    plt.close("all")
    numbers = tmp_path / f"{script.stem}.json"  # the command writes its own files instead
    CHECKS[script.stem](json.loads(numbers.read_text()) if numbers.exists() else tmp_path)
