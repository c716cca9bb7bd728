"""Round-off, settings that are too coarse, and what a model omits: right, or warned of."""

import numpy as np
import pytest

import spinqsd_tn as sq
from tests.cases import PAULI, golden

X, Z = sq.sigmax(), sq.sigmaz()
THREE = sq.SpinBath([0.3, 0.4, 0.2], [1, 2, 0.5])


@pytest.mark.parametrize("method", [sq.Exact(), sq.Dephasing()], ids=repr)
def test_a_large_phase_is_kept(method):
    omega, times = 6e5 + np.pi, np.linspace(0, 1000, 50)
    model = sq.Model(0 * Z, [0, 0, Z], sq.SpinBath([omega], 0))
    result = sq.solve(model, [1, 1], times, [X], method=method, tol=1e-5)
    assert (abs(result.expect[0] - np.cos(omega * times)) <= result.error[0] + 1e-15).all()


def test_a_large_bath_does_not_drift_in_single_precision():
    g = np.linspace(0.5, 1.5, 10**5) / 10**2.5
    model = sq.Model(0 * Z, [0, 0, Z / 2], sq.SpinBath(g, 1.0, beta=0))
    result = sq.solve(model, [1, 1], [0, 1], [X], tol=1e-4, dtype="complex64")
    assert result.expect[0][1] == pytest.approx(np.cos(g / 2).prod(), abs=1e-8)


def beside_a_level(energy, link, **keywords):
    H = np.array([[0, 1, link], [1, 0, 0], [link, 0, energy]])
    L = np.diag([1, -1, 0])
    return sq.solve(sq.Model(H, [L, 0, 0], THREE), [1, 0, 0], [0, 1, 3], [L], **keywords)


@pytest.mark.parametrize("method", [None, sq.DirectMPS()], ids=repr)
def test_a_huge_idle_level_changes_nothing(method):
    expected = sq.solve(sq.Model(X, [Z, 0, 0], THREE), [1, 0], [0, 1, 3], [Z], method=sq.Exact())
    result = beside_a_level(1e15, 0, method=method, tol=1e-4)
    assert result.expect[0] == pytest.approx(expected.expect[0], abs=1e-4)


@pytest.mark.parametrize("term", ["L", "loss", "drive"])
def test_a_huge_idle_entry_of_another_term_changes_nothing(term):
    def run(size):
        H, L, far = np.pad(X, (0, 1)), np.pad(Z, (0, 1)), np.diag([0, 0, size])
        drive, loss = [L + far * (term == "drive"), np.cos], 0.1 * L @ L + far * (term == "loss")
        model = sq.Model([H, drive], [L + far * (term == "L"), 0, 0], THREE, loss=loss)
        return sq.solve(model, [1, 0, 0], [0, 1, 3], [L], tol=1e-5).expect[0]

    assert run(1e13) == pytest.approx(run(0), abs=2e-5)


def test_a_huge_level_that_is_reached_is_no_dephasing_and_its_round_off_is_told():
    with pytest.raises(ValueError, match="does not commute"):
        beside_a_level(1e13, 1e-3, method=sq.Dephasing())
    with pytest.warns(sq.AccuracyWarning, match="Round-off"):
        beside_a_level(1e13, 1e-3, method=sq.Exact())
    with pytest.warns(sq.AccuracyWarning, match="round-off"):
        result = beside_a_level(1e13, 1e-3, tol=1e-4)
    gap = result.expect[0] - beside_a_level(0, 0, method=sq.Exact()).expect[0]
    assert (abs(gap) <= result.error[0] + 1e-12).all()


def test_a_huge_level_hides_no_change_from_a_checkpoint(tmp_path):
    beside_a_level(1e15, 0, tol=1e-3, checkpoint=tmp_path / "run.nc")
    model = sq.Model(np.diag([0, 0, 1e15]), [np.diag([1, -1, 0]), 0, 0], THREE)
    with pytest.raises(ValueError, match="differs in H"):
        sq.solve(
            model, [1, 0, 0], [0, 1, 3], [model.L[0]], tol=1e-3, checkpoint=tmp_path / "run.nc"
        )


def test_a_late_start_moves_no_pulse():
    def run(start):
        model = sq.Model(X, [Z, 0, 0], THREE, pulses=[(start + 1 + 2**-7, Z)])
        return sq.solve(model, [1, 0], start + np.arange(3), method=sq.Exact()).states

    assert abs(run(2.0**40) - run(0)).max() < 1e-12


@pytest.mark.parametrize(
    "method",
    [sq.DirectMPS(3, dt=0.5), sq.HierarchyMPS(2, dt=0.5), sq.Exact(dt=0.5, readout="nonlinear")],
    ids=repr,
)
def test_a_step_that_is_too_long_is_blamed_and_not_the_bond(method):
    model = sq.Model(X / 2, [Z, 0, 0], sq.SpinBath([0.8] * 9, np.linspace(1, 20, 9)))
    with pytest.warns(sq.AccuracyWarning) as caught:
        sq.solve(model, [1, 0], [0, 2], method=method, ntraj=2, seed=1)
    assert [str(x.message)[:18] for x in caught] == ["dt=0.5 is too long"]


def test_tol_sees_through_a_given_step_that_misses_the_drive():
    model = sq.Model([X, lambda t: np.cos(60 * t) ** 2], [Z, 0, 0], THREE)
    with pytest.warns(sq.AccuracyWarning, match="limited by step"):
        sq.solve(model, [1, 0], [0, 4 * np.pi], method=sq.Exact(dt=np.pi / 2), tol=1e-3)


@pytest.mark.parametrize("method", [sq.Hierarchy(2), sq.Hierarchy(1), sq.MemoryKernel()], ids=repr)
@pytest.mark.covering(1)
def test_a_low_order_warns_where_it_is_far_off_and_only_there(method, kernels):
    def study(strength):
        problem = golden(8, strength, beta=0), [1, 0], np.linspace(0, 4, 5), PAULI
        found = sq.compare(*problem, methods=[method, sq.Exact()], ntraj=32, seed=1)
        return max(abs(x).max() for x in found.difference[0].values()), "too low" in str(found)

    (strong, warned), (weak, needlessly) = study(8), study(0.02)
    assert strong > 0.03 and warned
    assert weak < 0.005 and not needlessly


def test_equal_spins_that_are_not_merged_are_named(monkeypatch):
    monkeypatch.setattr("spinqsd_tn.methods.exact.total_spin.MOST_SECTORS", 2)
    model = sq.Model(X, [Z, 0, 0], sq.SpinBath([0.1, 0.1, 0.2, 0.2], 1, beta=0))
    with pytest.warns(UserWarning, match="2 spins singly"):
        sq.solve(model, [1, 0], [0, 1], method=sq.Exact(dt=1))


def nv(isotope, secular=None):
    field = (100 * np.array([np.sin(np.pi / 18), 0, np.cos(np.pi / 18)]), "G")
    nuclei = [sq.systems.Nucleus(isotope, "3.65 3.65 3.03 MHz")]
    options = {"spin": 1, "zero_field_splitting": "2.87 GHz", "secular": secular}
    return sq.systems.CentralSpin(nuclei, field=field, **options)


def test_the_secular_model_follows_all_levels_where_second_order_shows():
    def echo(centre, end):
        problem = centre.hahn_echo((end, "us")), centre.state, [0, end], centre.e_ops
        return abs(sq.solve(*problem, tol=1e-2).expect["coherence"][-1])

    assert echo(nv("15N"), 1) == pytest.approx(echo(nv("15N", False), 1), abs=1e-2)
    assert echo(nv("15N"), 90) == pytest.approx(echo(nv("15N", False), 90), abs=1e-3)


def test_a_missing_quadrupole_term_is_named():
    with pytest.warns(sq.AccuracyWarning, match="quadrupole term of 14N"):
        nv("14N")


def test_no_trial_runs_are_left_unless_a_timeout_needs_them(tmp_path):
    call = {"method": sq.DirectMPS(2), "tol": 1e-6, "checkpoint": tmp_path / "run.nc"}
    with pytest.warns(sq.AccuracyWarning, match="settings that were given"):
        sq.solve(golden(12), [1, 0], [0, 3], **call)
    assert [path.name for path in tmp_path.iterdir()] == ["run.nc"]
