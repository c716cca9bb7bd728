import numpy as np
import pytest

import spinqsd_tn as sq
from spinqsd_tn.systems import CentralSpin, Nucleus, RadicalPair
from tests.cases import flavin_tryptophan

NV = {"spin": 1, "zero_field_splitting": "2.87 GHz", "field": "400 G"}


@pytest.mark.parametrize(
    "same",
    [
        "10 G",
        "28.0249514 MHz",
        "28024.9514kHz",
        "0.176085963 rad/ns",
        "1e3 µT",
        "1 MT",
        ([1, 1, 1], "mT"),
        "1 1 1 mT",
    ],
)
def test_units_agree(same):
    assert Nucleus("1H", same).hyperfine("mT") == pytest.approx(np.eye(3))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: Nucleus("1H", 1.0), "hyperfine needs a unit"),
        (lambda: Nucleus("1H", "1.0"), "a number and a unit"),
        (lambda: Nucleus("1H", "1e3"), "a number and a unit"),
        (lambda: Nucleus("1H", "1,5 mT"), "a number and a unit"),
        (lambda: Nucleus("1H", "1 eV"), "unit of hyperfine"),
        (lambda: Nucleus("12C", "1 mT"), "Did you mean 13C"),
        (lambda: Nucleus("H2", "1 mT"), "1H or 2H"),
        (lambda: RadicalPair([], [], field=0.05), "field needs a unit"),
        (lambda: RadicalPair([], [], field=0, singlet_rate="1 MHz"), "2π"),
        (lambda: RadicalPair("a.json", [], field=0), "read_nuclei"),
        (lambda: CentralSpin([], **NV, levels=(0, 2)), "levels"),
        (lambda: CentralSpin([], **NV, secular="no"), "secular must be True or False"),
        (lambda: CentralSpin([], **NV).hahn_echo(5), "duration needs a unit"),
    ],
)
def test_mistakes_are_named(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()


def test_the_pairs_conventions_are_those_of_the_reference_case():
    pair = RadicalPair([], [], field="0.05 mT", exchange="0.224 mT", dipolar="-0.38 mT")
    gap = pair.model.static - flavin_tryptophan()[0].static
    assert gap == pytest.approx(gap[0, 0] * np.eye(4), abs=1e-12)


def test_a_proton_precesses_at_its_larmor_frequency():
    pair = RadicalPair([Nucleus("1H", 0)], [], field="1 T", time_unit="us")
    assert pair.model.bath.field[0] / (2 * np.pi) == pytest.approx([0, 0, -42.577], abs=1e-3)


def test_the_yields_of_a_triplet_born_pair_sum_to_one():
    rates = {"singlet_rate": "20 /us", "triplet_rate": "5e6 s^-1"}
    pair = RadicalPair([Nucleus("14N", "1 1 2 mT")], [], field="1 0 1 mT", **rates)
    e_ops = pair.e_ops | {"triplet_yield": sq.Integral(0.005 * 3 * pair.triplet)}
    found = sq.solve(pair.model, pair.triplet, [0, 3000], e_ops, tol=1e-5).expect
    assert found["singlet_yield"][-1] > 0.1
    assert found["singlet_yield"][-1] + found["triplet_yield"][-1] == pytest.approx(1, abs=2e-5)


@pytest.mark.parametrize("secular", [True, False])
def test_the_hahn_echo_has_the_modulation_of_mims(secular):
    along, across, larmor, tau = 0.2, 0.3, 0.04 * 10.7084, 0.9  # MHz and µs
    tensor = np.array([[0, 0, across], [0, 0, 0], [across, 0, along]])
    nv = CentralSpin([Nucleus("13C", (tensor, "MHz"))], **NV, secular=secular)
    result = sq.solve(nv.hahn_echo((2 * tau, "us")), nv.state, [0, 2 * tau], nv.e_ops, tol=1e-4)
    shifted = np.hypot(larmor + along, across)
    depth = (across / shifted) ** 2
    expected = (
        1 - 2 * depth * np.sin(np.pi * larmor * tau) ** 2 * np.sin(np.pi * shifted * tau) ** 2
    )
    assert expected < 0.8
    assert abs(result.expect["coherence"][-1]) == pytest.approx(expected, abs=2e-3)


def test_free_decay_beats_at_the_coupling_and_cpmg_undoes_it():
    spin = CentralSpin([Nucleus("1H", "0 0 1 MHz")], field="0.3 T")
    free, echoed = (
        sq.solve(m, spin.state, [0, 0.4], spin.e_ops)
        for m in (spin.free_decay(), spin.cpmg(3, "400 ns"))
    )
    assert free.expect["coherence"][-1] == pytest.approx(np.cos(0.4 * np.pi))
    assert echoed.expect["coherence"][-1] == pytest.approx(1)


def test_a_secular_model_outside_its_range_warns():
    with pytest.warns(sq.AccuracyWarning, match="Leave secular out"):
        CentralSpin([Nucleus("1H", "1 mT")], field="1 mT", secular=True)
    with pytest.raises(ValueError, match="or mediated, whose terms diverge"):
        CentralSpin([Nucleus("1H", "1 mT")], field=0, secular=True, mediated=True)


@pytest.mark.parametrize("tlist", [[0, 1e-310], [0, 1e-140, 1]])
def test_times_too_close_for_a_float_are_refused(tlist):
    spin = CentralSpin([], field="1 T")
    with pytest.raises(ValueError, match="tlist has times only"):
        sq.solve(spin.free_decay(), spin.state, tlist)
