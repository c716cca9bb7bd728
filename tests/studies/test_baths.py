"""The mean over random baths, against the closed form for Gaussian couplings."""

import numpy as np
import pytest
from pytest import approx

import spinqsd_tn as sq

TIMES = np.array([0, 0.3, 1.0])
PROBLEM = [1, 1], TIMES, {"x": sq.sigmax()}


def model(seed, width=1.0):
    """⟨σx⟩ = Π cos(g t), whose mean over three normal g is exp(−3 (width t)²/2)."""
    g = width * np.random.default_rng(seed).normal(size=3)
    bath = sq.SpinBath.from_tensors(g[:, None, None] * [[0, 0, 1]], np.zeros((3, 3)), beta=0)
    return sq.Model(0 * sq.sigmaz(), [sq.sigmaz()], bath)


def test_the_mean_has_the_scatter_of_its_baths():
    widths = np.array([1, 1.05])
    data = sq.bath_average(model, *PROBLEM, baths=60, parameters={"width": widths}, tol=1e-6)
    g = np.array([np.random.default_rng(seed).normal(size=3) for seed in range(60)])
    each = np.cos(np.multiply.outer(widths, g)[..., None] * TIMES).prod(2)
    data = data.sel(observable="x")
    assert data.by_bath.values == approx(each, abs=1e-12)
    assert data.expect.values == approx(each.mean(1), abs=1e-12)
    assert data.stderr.values == approx(each.std(1, ddof=1) / 60**0.5, abs=1e-12)
    gaps = each - each[0]
    assert data.difference.values == approx(gaps.mean(1), abs=1e-12)
    assert data.difference_stderr.values == approx(gaps.std(1, ddof=1) / 60**0.5, abs=1e-12)
    off = abs(data.expect - np.exp(-1.5 * np.outer(widths, TIMES) ** 2))
    assert (off <= data.error + 1e-15).all() and data.error.max() < 0.15


def test_the_noise_that_the_baths_share_stays_in_the_error():
    call = {"method": sq.Dephasing(readout="nonlinear"), "ntraj": 8, "seed": 1}
    data = sq.bath_average(lambda seed: model(0), *PROBLEM, baths=range(5, 8), **call)
    assert data.bath.values.tolist() == [5, 6, 7]
    assert data.stderr.values[0] == approx(sq.solve(model(0), *PROBLEM, **call).stderr["x"])


def test_times_may_follow_a_parameter():
    times, widths = lambda width: TIMES / width, {"width": [1, 2]}
    data = sq.bath_average(model, [1, 1], times, [sq.sigmax()], baths=2, parameters=widths)
    assert data.time.dims == ("width", "output") and abs(data.difference).max() < 1e-12


@pytest.mark.parametrize("baths", [1, 2.5, range(1), range(-1, 3), range(10**30), "3"])
def test_bad_baths_are_refused(baths):
    with pytest.raises((TypeError, ValueError), match="baths"):
        sq.bath_average(model, *PROBLEM, baths=baths)
