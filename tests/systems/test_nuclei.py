"""Isotopes, nuclei, and the objects of RadicalPy and PyCCE."""

from types import SimpleNamespace

import numpy as np
import pytest

import spinqsd_tn as sq
from spinqsd_tn.cli.outputs import describe
from spinqsd_tn.systems import CentralSpin, Isotope, Nucleus, RadicalPair
from spinqsd_tn.systems.isotopes import ISOTOPES, find_isotope, is_rare
from spinqsd_tn.systems.nucleus import listed

pytestmark = pytest.mark.filterwarnings("error")


def test_the_table_is_consistent():
    for isotope in ISOTOPES.values():
        mass = int("".join(filter(str.isdigit, isotope.name)))
        assert mass % 2 == 2 * isotope.j % 2, isotope
        assert (isotope.quadrupole_moment != 0) == (isotope.j > 0.5), isotope


def test_gammas_are_those_of_nmr_tables_within_the_correction_for_shielding():
    tabulated = {"1H": 26.75222, "13C": 6.72828, "14N": 1.93378, "29Si": -5.3190, "31P": 10.8394}
    for name, gamma in tabulated.items():
        assert find_isotope(name).gamma == pytest.approx(1e7 * gamma, rel=1e-3)


@pytest.mark.parametrize(
    ("first", "second", "ratio"),  # of their NMR frequencies in one compound, which shields both
    [("65Cu", "63Cu", 1.0712), ("109Ag", "107Ag", 1.1496), ("119Sn", "115Sn", 1.1398)],
)
def test_isotopes_of_one_element_have_their_measured_ratio(first, second, ratio):
    assert find_isotope(first).gamma / find_isotope(second).gamma == pytest.approx(ratio, rel=4e-4)


def test_abundances_are_fractions_and_moments_are_in_square_metres():
    assert find_isotope("13C").abundance == pytest.approx(0.0107)
    assert find_isotope("14N").quadrupole_moment / 1e-28 == pytest.approx(0.02044)


def test_an_isotope_is_rare_if_another_of_its_element_is_more_abundant():
    assert not any(map(is_rare, ["1H", "14N", "11B", "63Cu", "79Br", "195Pt", "99Tc"]))
    assert all(map(is_rare, ["2H", "13C", "15N", "17O", "65Cu", "57Fe", "129Xe", "235U"]))


@pytest.mark.parametrize("gamma", ["-10 MHz/T", "-1 kHz/G", "-6.2831853e7 rad/s/T"])
def test_a_spin_of_ones_own_precesses_at_its_gamma(gamma):
    nucleus = Nucleus(Isotope("X", 1.5, gamma), "1 MHz")
    bath = RadicalPair([nucleus], [], field="1 T", time_unit="us").model.bath
    assert bath.field[0] / (2 * np.pi) == pytest.approx([0, 0, 10])
    assert bath.j == pytest.approx([1.5])


def test_one_number_is_the_axial_quadrupole_term():
    Q, spin = Nucleus("17O", 0, quadrupole="3 MHz").quadrupole("MHz"), sq.jmat(2.5)
    term = np.einsum("ab,aij,bjk->ik", Q, spin, spin)
    assert term == pytest.approx(3 * (spin[2] @ spin[2] - 35 / 12 * np.eye(6)))
    assert Nucleus("17O", 0, quadrupole="0 0 3 MHz").quadrupole("MHz") == pytest.approx(Q)


def test_what_was_not_given_is_absent():
    bare, zero = Nucleus("14N", 0), Nucleus("14N", 0, quadrupole=0)
    assert (bare.position("nm"), bare.quadrupole("MHz").tolist()) == (None, [[0] * 3] * 3)
    assert (bare._has_quadrupole, zero._has_quadrupole) == (False, True)


def test_a_drawn_nucleus_is_the_point_dipole_at_its_position():
    nuclei = sq.systems.Lattice("diamond").draw("1 nm", seed=1)
    assert nuclei
    for drawn in nuclei:
        single = Nucleus.at(drawn.isotope, (drawn.position("nm"), "nm"))
        assert vars(drawn).keys() == vars(single).keys()
        assert drawn.hyperfine("Hz") == pytest.approx(single.hyperfine("Hz"), abs=1e-6)


def test_the_description_shows_quadrupole_and_position():
    text = describe([Nucleus("14N", 0, quadrupole="3 MHz", position="1 2 3 Å")], "MHz")
    assert " ".join(text.split()).endswith("MHz -1 0 0 0 -1 0 0 0 2 position in nm 0.1 0.2 0.3")


class Hfc:
    """Like RadicalPy's, in mT."""

    def __init__(self, value):
        self.value, self.isotropic = value, np.mean(np.diag(value)) if np.ndim(value) else value

    @property
    def anisotropic(self):
        if not np.ndim(self.value):
            raise ValueError
        return self.value


def radicalpy(gamma, multiplicity, hfc, name=None, **more):
    fields = {"magnetogyric_ratio": gamma, "multiplicity": multiplicity, "hfc": Hfc(hfc)}
    return SimpleNamespace(**fields, name=name, **more)


def molecule(*nuclei, gamma=-1.76085963023e11):
    return SimpleNamespace(nuclei=list(nuclei), radical=radicalpy(gamma, 2, 0.0))


class BathArray(np.ndarray):
    """Like PyCCE's, in kHz, Å and rad/(ms G)."""


def pycce(A=5.0, centres=(), **changes):
    fields = [("N", "U16"), ("xyz", float, 3), ("A", float, (*centres, 3, 3)), ("Q", float, (3, 3))]
    bath = np.zeros(2, fields).view(BathArray)
    bath["N"], bath["xyz"], bath["A"] = ["13C", "X"], [[0, 0, 10], [3, 4, 0]], A * np.eye(3)
    bath["Q"][1, 2, 2] = -3000
    carbon = {"name": "13C", "s": 0.5, "gyro": 6.7283, "q": 0, "detuning": 0, "h": {}}
    other = carbon | {"name": "X", "s": 1.0, "gyro": -2.0}
    bath.types = {"13C": SimpleNamespace(**carbon | changes), "X": SimpleNamespace(**other)}
    return bath


def test_radicalpys_molecule_is_taken_with_its_tensors_and_gammas():
    skew = np.arange(9.0).reshape(3, 3)
    flavin = molecule(radicalpy(1.9338e7, 3, skew, "14N"), radicalpy(5e7, 4, 0.5))
    for nitrogen, other in (listed(flavin, "first"), listed(flavin.nuclei, "first")):
        assert (nitrogen.isotope, nitrogen.j, other.j, other.gamma) == ("14N", 1, 1.5, 5e7)
        assert nitrogen.hyperfine("mT") == pytest.approx(skew)
        assert other.hyperfine("mT") == pytest.approx(0.5 * np.eye(3))
    isotope = SimpleNamespace(symbol="2H", multiplicity=3, magnetogyric_ratio=4.1066e7)
    assert repr(Nucleus(isotope, Hfc(1.0))) == "<Nucleus: 2H, 28.02 MHz isotropic>"


def test_pycces_bath_is_taken_in_its_units():
    carbon, other = listed(pycce(), "nuclei")
    assert (carbon.gamma, other.gamma, other.j) == pytest.approx((6.7283e7, -2e7, 1))
    assert carbon.hyperfine("kHz") == pytest.approx(5 * np.eye(3))
    assert other.position("nm") == pytest.approx([0.3, 0.4, 0])
    assert other.quadrupole("MHz") == pytest.approx(np.diag([1, 1, -2]))
    with pytest.warns(UserWarning, match="point dipoles"):
        carbon, _ = listed(pycce(A=0), "nuclei")
    assert carbon.hyperfine("kHz")[2, 2] == pytest.approx(39.8, abs=0.05)


def test_what_differs_from_the_table_gets_a_warning():
    with pytest.warns(UserWarning, match="73Ge is taken as given"):
        listed(molecule(radicalpy(-0.9723e7, 10, 1.0, "73Ge")), "nuclei")


def test_what_a_list_of_nuclei_cannot_hold_is_refused():
    coupled, polarised = pycce(), pycce()
    coupled.imap, polarised.has_state = {(0, 1): np.eye(3)}, np.array([True, False])
    for nuclei, text in [
        (molecule(gamma=-1.77e11), "not a free electron"),
        (coupled, "imap"),
        (polarised, "states"),
    ]:
        with pytest.raises(ValueError, match=text):
            listed(nuclei, "nuclei")


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: Isotope("X", 0.7, "1 MHz/T"), "j must be"),
        (lambda: Isotope("X", 1, 1e7), "gamma needs a unit"),
        (lambda: Isotope("X", 1, "1 MHz"), "unit of gamma"),
        (lambda: Isotope("X", 0.5, "1 MHz/T", "1 barn"), "quadrupole_moment must be 0"),
        (lambda: Nucleus("13C", 0, quadrupole="1 MHz"), "13C has spin ½"),
        (lambda: Nucleus("14N", 0, quadrupole=1), "quadrupole needs a unit"),
        (lambda: Nucleus("14N", 0, quadrupole=(np.tri(3), "MHz")), "symmetric"),
        (lambda: Nucleus("14N", 0, position="1 2 nm"), "position must have three"),
        (lambda: Nucleus.at("13C", "0 0 0 nm"), "that of the electron"),
        (lambda: CentralSpin(pycce(detuning=1), field=0), "nuclei: .*detuning"),
        (lambda: CentralSpin(pycce(gyro=np.eye(3)), field=0), "nuclei: .*tensor for gyro"),
        (lambda: CentralSpin(pycce(centres=(2,)), field=0), "several central spins"),
        (lambda: RadicalPair([], [radicalpy(1, 4, 1.0, spinop={})], field=0), "second: A Fuse"),
    ],
)
def test_mistakes_are_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()
