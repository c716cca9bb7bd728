"""Drives with bursts, jumps and kinks that nobody listed, against the phase that they give."""

import math

import numpy as np
import pytest
from scipy.interpolate import CubicSpline
from scipy.special import erf

import spinqsd_tn as sq
from spinqsd_tn.model.problem import Problem
from tests.packages import given, qutip, st

X, Z = sq.sigmax(), sq.sigmaz()
TIMES, IDLE = np.linspace(0, 10, 11), sq.SpinBath([0.0], [1.0])
KNOTS = np.linspace(0, 10, 3001)
DRIVES = {  # each with its integral from 0
    "Gaussian burst": (
        lambda t: 0.3 * np.cos(t) + 300 * np.exp(-(((t - 3.164) / 0.005) ** 2)),
        lambda t: 0.3 * np.sin(t) + 0.75 * math.sqrt(np.pi) * (1 + erf((t - 3.164) / 0.005)),
    ),
    "square burst": (lambda t: 200 * (4.32 < t < 4.335), lambda t: 200 * (t - 4.32).clip(0, 0.015)),
    "small jump": (lambda t: 1 + 0.01 * (t > 1.013), lambda t: t + 0.01 * (t - 1.013).clip(0)),
    "kink": (lambda t: abs(t - 3.3), lambda t: ((t - 3.3) * abs(t - 3.3) + 3.3**2) / 2),
    "cusp": (math.sqrt, lambda t: t**1.5 / 1.5),
    "weak ripple": (lambda t: 1 + 0.02 * np.cos(40 * t), lambda t: t + np.sin(40 * t) / 2000),
    "waveform with a spike": (
        ([0, 5.5, 5.5 + 1e-7, 5.5 + 2e-7, 10], [0, 0, 1e7, 0, 0]),
        lambda t: 1.0 * (t > 5.5),
    ),
    "waveform with a jump": (([2.5, 2.5], [1, 3]), lambda t: t + 2 * (t - 2.5).clip(0)),
    "long waveform": ((KNOTS, np.arange(3001) == 1000), lambda t: (t > 3.4) / 300),
}


def coherence(drive, **keywords):
    drive = (drive[0], np.array(drive[1], float)) if isinstance(drive, tuple) else drive
    return sq.solve(sq.Model([Z / 2, drive], [Z, 0, 0], IDLE), [1, 1], TIMES, [X], **keywords)


@pytest.mark.parametrize("name", DRIVES)
@pytest.mark.parametrize("method", [None, sq.Exact(), sq.DirectMPS()], ids=repr)
def test_tol_holds_whatever_the_drive_hides(name, method):
    (drive, integral), tol = DRIVES[name], 1e-5
    result = coherence(drive, method=method, tol=tol)
    assert abs(result.expect[0] - np.cos(integral(TIMES))).max() < tol


@pytest.mark.parametrize("name", DRIVES)
@pytest.mark.parametrize(
    "method", [sq.HierarchyMPS(), sq.Hierarchy(), sq.DirectMPS(interpolate=True)], ids=repr
)
def test_default_steps_resolve_the_same_features(name, method):
    drive, integral = DRIVES[name]
    result = coherence(drive, method=method, ntraj=1, seed=1)
    assert abs(result.expect[0] - np.cos(integral(TIMES))).max() < 2e-3


@given(st.floats(0.01, 9.98), st.floats(1, 30), st.booleans())
def test_any_burst_of_the_stated_length_is_found(start, stretch, takes_arrays):
    end = start + stretch * 10 / 30_000

    def drive(t):
        return (((start < t) & (t < end)) if takes_arrays else start < t < end) / (end - start)

    assert coherence(drive, tol=1e-6).expect[0][-1] == pytest.approx(math.cos(1), abs=1e-6)


@pytest.mark.parametrize(
    "drive",
    [
        np.cos,
        lambda t: math.exp(-((t - 5) ** 2)),
        lambda t: np.sin(t**2),
        CubicSpline(KNOTS[::30], np.cos(KNOTS[::30])),
        (KNOTS, np.cos(KNOTS)),
        lambda t: np.float32(np.cos(t)),
    ],
)
def test_a_smooth_drive_gets_no_edges(drive):
    problem = Problem.parse(sq.Model([Z, drive], [Z, 0, 0], IDLE), [1, 1], TIMES)
    assert not len(problem.edges)
    assert problem.scales.drive < 20


@pytest.mark.parametrize("error", np.geomspace(1e-8, 1e-4, 13))
def test_the_crest_of_a_wave_is_not_taken_for_a_kink(error):
    problem = Problem.parse(sq.Model([Z, np.cos], [Z, 0, 0], IDLE), [1, 1], TIMES)
    assert not len(problem.resolved_to(error).edges)


@pytest.mark.parametrize("as_function", [False, True])
def test_noise_between_many_knots_is_followed(as_function):
    knots = np.linspace(0, 10, 401)
    values = np.random.default_rng(0).normal(size=401)
    drive = (lambda t: np.interp(t, knots, values)) if as_function else (knots, values)
    assert coherence(drive, tol=1e-6).expect[0][-1] == pytest.approx(
        np.cos(np.trapezoid(values, knots)), abs=1e-6
    )


def test_a_function_that_treats_an_array_otherwise_is_called_time_by_time():
    def drive(t):
        return np.ones_like(t) * np.max(t)

    assert coherence(drive, tol=1e-6).expect[0] == pytest.approx(np.cos(TIMES**2 / 2), abs=1e-6)


def test_a_qobjevo_gives_what_qutip_gives():
    terms = [qutip.sigmaz(), [qutip.sigmax(), lambda t, w: np.cos(w * t)]]
    H = qutip.QobjEvo([*terms, [qutip.sigmay(), np.sin(TIMES)]], tlist=TIMES, args={"w": 2})
    options = {"atol": 1e-11, "rtol": 1e-10}
    expected = qutip.sesolve(H, qutip.basis(2), TIMES, e_ops=[qutip.sigmaz()], options=options)
    result = sq.solve(sq.Model(H, [Z, 0, 0], IDLE), [1, 0], TIMES, [Z], tol=1e-5)
    assert result.expect[0] == pytest.approx(expected.expect[0], abs=1e-5)


@pytest.mark.parametrize("tol", [None, 1e-3])
@pytest.mark.parametrize(
    "other",
    [
        lambda t: 0.3 + 50 * (2.02 < t < 2.03) + 50 * np.exp(-(((t - 7.01) / 0.002) ** 2)),
        lambda t: 0.3 + 50 * (2.02 < t < 2.03001),
        lambda t: 0.3 + 51 * (2.02 < t < 2.03),
    ],
)
def test_a_checkpoint_refuses_another_drive(other, tol, tmp_path):
    call = {"method": sq.Exact(), "tol": tol, "checkpoint": tmp_path / "run.nc"}
    coherence(lambda t: 0.3 + 50 * (2.02 < t < 2.03), **call)
    with pytest.raises(ValueError, match="differs in H"):
        coherence(other, **call)
    coherence(lambda t: 50 * (t > 2.02) * (t < 2.03) + 0.3, **call | {"tol": tol and 1e-7})


@given(st.floats(-1, 4), st.floats(0.1, 0.9))
def test_a_jump_of_any_height_is_located(exponent, where):
    H = [sq.sigmaz(), [sq.sigmax(), lambda t: 10**exponent * (t > where)]]
    problem = Problem.parse(sq.Model(H, [sq.sigmaz(), 0, 0], sq.SpinBath([0.1], 1)), [1, 0], [0, 1])
    assert problem.edges == pytest.approx([where], abs=1e-14)
