"""Means over the directions of a field."""

import itertools
import math

import numpy as np
import pytest
from pytest import approx

import spinqsd_tn as sq
from spinqsd_tn.studies.patches import Fit, Patch, to_halve
from spinqsd_tn.studies.powder import _harmonics

Z, SPIN = sq.sigmaz(), sq.jmat(0.5)


def precessing(direction, B=1.0):
    return sq.Model(B * np.tensordot(direction, SPIN, 1), [0, 0, 0], sq.SpinBath([], []))


def splitting(direction):
    """⟨σx⟩ = cos(t z²), whose mean is Fresnel's integral."""
    return precessing([0, 0, direction[2] ** 2])


@pytest.mark.parametrize("degree", [1, 4, 7, 9])
def test_the_grid_is_exact_to_its_degree_and_no_further(degree):
    def moment(*powers):
        gammas = math.prod(math.gamma((x + 1) / 2) * (x % 2 == 0) for x in powers)
        return gammas / math.gamma((sum(powers) + 3) / 2) / (2 * np.pi)

    for hemisphere in False, True:
        directions, weights = sq.powder_grid(degree, hemisphere=hemisphere)
        assert len(weights) == (degree // 2 + 1) ** 2 * (2 - hemisphere)
        for powers in itertools.product(range(degree + 1), repeat=3):
            if sum(powers) <= degree and not (hemisphere and sum(powers) % 2):
                assert weights @ (directions**powers).prod(1) == approx(moment(*powers), abs=1e-14)
        beyond = degree // 2 * 2 + 2
        assert weights @ directions[:, 2] ** beyond != approx(moment(0, 0, beyond))


def test_the_harmonics_of_the_finest_grid_are_orthonormal():
    directions, weights = sq.powder_grid(149, hemisphere=True)
    found = _harmonics(directions, 74, True)
    assert abs((found * weights) @ found.T - np.eye(149)).max() < 1e-10


def test_a_third_of_a_spin_does_not_precess_at_any_field():
    fields, times = np.array([0, 1, 2.5]), np.array([0, 1, 2])
    problem = precessing, [1, 0], times, {"z": Z}
    data = sq.powder_average(
        *problem, parameters={"B": fields}, degree=9, hemisphere=True, tol=1e-9
    )
    expected = (1 + 2 * np.cos(np.outer(fields, times))) / 3
    assert data.expect.sel(observable="z").values == approx(expected)
    assert data.difference.sel(observable="z").values == approx(expected - 1)
    assert (data.by_direction * data.weight).sum("direction").values == approx(data.expect.values)
    height = data.vector.sel(axis="z").values
    own = data.by_direction.sel(B=1, observable="z", time=2).values
    assert own == approx(height**2 + (1 - height**2) * np.cos(2))


def test_the_estimate_covers_the_error_and_a_coarse_grid_warns():
    from scipy.special import fresnel

    times = np.array([0.1, 3, 10, 40])
    with pytest.warns(sq.AccuracyWarning, match="degree=11.*Raise degree"):
        data = sq.powder_average(splitting, [1, 1], [0, *times], [sq.sigmax()], degree=11)
    root = np.sqrt(2 * times / np.pi)
    error = abs(data.expect.values[0, 1:] - fresnel(root)[1] / root)
    assert error[-1] > 0.01 and data.error[0, 1] < 0.002
    # At the last time the grid resolves nothing, and the estimate gives only the error's size.
    assert (error < data.error.values[0, 1:] * [1, 1, 1, 1.2]).all()


def dip(z, centre, width):
    """Even in z. Its mean over the sphere is √π `width`."""
    return np.exp(-(((abs(z) - centre) / width) ** 2)) * (1 + (centre == 0))


@pytest.mark.parametrize("centre", [pytest.param(0, marks=pytest.mark.thorough), 0.45])
def test_a_dip_that_a_grid_passes_over_is_resolved(centre):
    def model(direction):
        """⟨σx(1)⟩ = 0.5 − 0.2 dip."""
        return precessing([0, 0, np.arccos(0.5 - 0.2 * dip(direction[2], centre, 0.01))])

    problem, exact = (model, [1, 1], [0, 1], [sq.sigmax()]), 0.5 - 0.002 * np.sqrt(np.pi)
    data = sq.powder_average(*problem, hemisphere=True, tol=1e-3).isel(observable=0, time=1)
    assert abs(data.expect - exact) <= data.error <= 1e-3 < 0.5 - exact
    assert data.weight.sum() == approx(1) and data.weight @ data.by_direction == approx(data.expect)
    assert (abs(data.vector[:, 2] - centre) < 0.1).mean() > 0.25


@pytest.mark.parametrize("seed", range(6))
def test_patches_follow_a_narrow_ring_about_any_axis(seed):
    rng = np.random.default_rng(seed)
    axis, centre, width = rng.normal(size=3), rng.uniform(0.1, 0.8), rng.uniform(0.008, 0.02)
    fits, sums, parents = {}, {}, dict.fromkeys(Patch.octants(1e-3, False))
    while parents:
        for patch, parent in parents.items():
            values = 0.3 * dip(patch.directions @ axis / np.linalg.norm(axis), centre, width)
            fits[patch] = Fit.of(patch, values[:, None], 0, parent)
            sums[patch] = patch.weights @ values[: patch.side**2]
        parents = {}
        for patch, axes in to_halve(fits, 1e-3).items():
            parents |= dict.fromkeys(patch.halved(axes), fits.pop(patch))
    error = sum(sums[patch] for patch in fits) - 0.3 * np.sqrt(np.pi) * width
    assert abs(error) <= sum(fit.error[0] for fit in fits.values()) <= 1e-3


def test_all_points_share_the_directions_that_the_hardest_needs():
    from scipy.special import fresnel

    def model(direction, B):
        return precessing([0, 0, B * direction[2] ** 2])

    call = {"parameters": {"B": [1, 7]}, "hemisphere": True}
    data = sq.powder_average(model, [1, 1], [0, 1], [sq.sigmax()], **call).isel(
        observable=0, time=1
    )
    root = np.sqrt(2 * data.B / np.pi)
    assert (abs(data.expect - fresnel(root)[1] / root) <= data.error).all()
    assert data.error.max() <= 0.01
    assert data.by_direction.values == approx(np.cos(np.outer(data.B, data.vector[:, 2] ** 2)))


def test_a_tol_that_cannot_be_met_ends_with_an_honest_error(monkeypatch):
    monkeypatch.setattr("spinqsd_tn.studies.powder._MOST_DIRECTIONS", 200)
    with pytest.warns(sq.AccuracyWarning, match="directions, the mean .* may be off"):
        data = sq.powder_average(splitting, [1, 1], [0, 400], [sq.sigmax()], hemisphere=True)
    assert abs(data.expect[0, 1] - np.sqrt(np.pi / 3200)) < data.error[0, 1]


def test_a_refined_powder_resumes_from_its_folder(tmp_path):
    problem, call = (splitting, [1, 1], [0, 4], [sq.sigmax()]), {"hemisphere": True}
    first, again = (sq.powder_average(*problem, **call, checkpoint=tmp_path) for _ in range(2))
    assert first.identical(again)


@pytest.mark.parametrize("degree", [9, None])
def test_a_hemisphere_is_doubted_where_the_sign_matters(degree):
    with pytest.warns(sq.AccuracyWarning, match="Drop hemisphere=True"):
        sq.powder_average(precessing, [1, 0], [0, 1], [sq.sigmay()], degree=degree, hemisphere=True)


@pytest.mark.parametrize("degree", [9, None])
def test_shared_noise_does_not_average_away(degree):
    """Every direction has the same runs, so their mean is no surer than one of them."""
    model = sq.Model(sq.sigmax(), [Z, 0, 0], sq.SpinBath([0.5], 1, beta=0), loss=0.1 * np.eye(2))
    problem = [1, 0], [0, 0.5], [Z]
    call = {"method": sq.Exact(readout="nonlinear", dt=0.1), "ntraj": 16, "seed": 1}
    one = sq.solve(model, *problem, **call)
    data = sq.powder_average(lambda _: model, *problem, degree=degree, hemisphere=True, **call)
    assert one.stderr[0][1] > 1e-4
    assert data.stderr.values[0] == approx(one.stderr[0])
    assert data.unreacted.values == approx(np.exp([0, -0.05]), abs=1e-3)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"degree": 5}, "degree must be at least 9"),
        ({"degree": 1000}, "degree must be at most"),
        ({"hemisphere": "yes"}, "hemisphere must be True or False"),
        ({"parameters": {"direction": [1]}}, "cannot have the name 'direction'"),
        ({"parameters": {"B": range(10**4)}}, "over 1,000,000 points"),
        ({"keep_runs": True}, "powder_average takes no argument 'keep_runs'"),
    ],
)
def test_bad_input_is_refused_by_name(keys, message):
    with pytest.raises((ValueError, TypeError), match=message):
        sq.powder_average(precessing, [1, 0], [0, 1], **keys)
