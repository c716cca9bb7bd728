"""The files of ORCA and Gaussian, and SpinXML."""

import contextlib
import re

import numpy as np
import pytest

from spinqsd_tn.systems import Nucleus, read_g_tensor
from spinqsd_tn.systems.readers import _parse
from spinqsd_tn.systems.readers.common import Source
from tests.systems.samples import (
    EDITOR,
    FILES,
    GAUSSIAN,
    INERTIA,
    ORCA,
    ORCA5,
    ORCA6,
    ORCA_JSON,
    SPINXML,
    A,
    G,
    Q,
    attributes,
    chi,
)

pytestmark = pytest.mark.filterwarnings("error")
each_file = pytest.mark.parametrize("text", FILES.values(), ids=FILES)
SAVED = {
    "plain": lambda text: text,
    "windows": lambda text: text.replace("\n", "\r\n").encode("utf-16"),
    "spaced": lambda text: "\n" + text.replace("\n", " \n\n"),
}
PROTON = '<eigenvalues xx="-7000" yy="-8E3" zz="-9000" />'


def short(value):
    return repr(value)[-30:]


def tensors(nuclei):
    return np.array([x.hyperfine("MHz") for x in nuclei])


@each_file
@pytest.mark.parametrize("saved", SAVED.values(), ids=SAVED)
def test_every_program_gives_the_same_radical(read, text, saved):
    nitrogen, proton = nuclei = read(saved(text))
    assert [x.isotope for x in nuclei] == ["14N", "1H"]
    assert tensors(nuclei) == pytest.approx(A, abs=1e-9)
    assert nitrogen.quadrupole("MHz") == pytest.approx(Q, abs=5e-5)
    assert (nitrogen._has_quadrupole, proton._has_quadrupole) == (True, False)
    assert read(saved(text), read_g_tensor) == pytest.approx(G, abs=1e-9)


@each_file
def test_a_file_cut_anywhere_is_not_read_as_whole(text):
    silent = []
    for end in range(len(text)):
        with contextlib.suppress(ValueError):
            nuclei = _parse(Source(text[:end]))
            if nuclei:
                assert tensors(nuclei) == pytest.approx(A, abs=1e-9)
                silent += [] if nuclei[0]._has_quadrupole else [text[:end].rstrip()]
    # ORCA 6 marks the end of each section, but not that of the file.
    assert set(silent) == ({text.partition("\n$SCF_EFG")[0]} if text is ORCA6 else set())


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (GAUSSIAN + " Link1:  Proceeding to internal job step number  2.", "cut short"),
        (GAUSSIAN.replace("Isotropic", ""), "no hyperfine section"),
        (GAUSSIAN.replace("Multiplicity = 2", "Multiplicity = 1"), "line 14: .*singlet"),
        (GAUSSIAN.replace("Multiplicity", ""), "gives the multiplicity"),
        (GAUSSIAN.replace("10.00000", "********"), r"4 numbers in .*\*\*\*"),
        (GAUSSIAN.replace(" 2 H(1)   Bbb", " 3 H(1)   Bbb"), "not both whole"),
        (GAUSSIAN.replace("0.8000 -0.6000", "0.8000  0.6000"), "axes of N1 are not orthogonal"),
        (ORCA5.replace("nuclei 2", "nuclei 3"), "2 of 3 nuclei"),
        (ORCA5.replace("Nucleus: 1 H", "Nucleus: 0 H"), "twice"),
        (ORCA6.replace("NORMAL TERMINATION", "RUNNING"), "did not end normally"),
        (ORCA6.replace("5.0e-01", "1.0"), "gives 1H the spin 1"),
        (ORCA.replace("TERMINATED NORMALLY", ""), "did not end normally"),
        (ORCA.replace("e**2qQ  ", ""), "0N has a quadrupole tensor that is not whole"),
        (ORCA_JSON.replace("NORMAL TERMINATION", "RUNNING"), "did not end normally"),
        (ORCA_JSON.replace("Geometries", "Geometry_1"), "ORCA's property file in JSON"),
        (ORCA_JSON.replace('"numOfNucs": 2', '"numOfNucs": 3'), r"'NUC' has the shape \(2,\)"),
        (ORCA_JSON.replace("A_Tensor", "D_Tensor"), "no 'A_Tensor'"),
        (EDITOR.replace('frame_id="3"', 'frame_id="7"'), "lacks its reference frame '7'"),
        (
            EDITOR.replace('parent_reference_frame_id="1"', 'parent_reference_frame_id="3"'),
            "no lab",
        ),
        (EDITOR.replace("<direction><dcm", "<direction><quaternion"), "by one 'dcm'"),
        (SPINXML.replace('spin_b="2"', 'spin_b="2" reference_frame_id="2"'), "lacks its reference"),
        (SPINXML.replace("<spin_system>", "<!DOCTYPE x []><spin_system>"), "DOCTYPE"),
        (SPINXML.replace('"kHz"', '"ppm"'), "interaction '3': .*'ppm'"),
        (SPINXML.replace("-8E3", "-8,5"), "interaction '3': yy='-8,5'"),
        (SPINXML.replace('spin_b="2"', 'spin_b="9"'), "a spin that the file lacks"),
        (SPINXML.replace('"E"', '"1H"'), "must join an electron and a nucleus"),
        (SPINXML.replace("14N", "15N"), "'N1': 15N has spin ½"),
        (SPINXML.replace(PROTON, "<span_skew />"), "not .'span_skew'"),
        (
            SPINXML.replace(
                PROTON,
                PROTON + '<orientation><euler_angles alpha="90" beta="0" gamma="0"/></orientation>',
            ),
            "degrees",
        ),
    ],
    ids=short,
)
def test_what_is_unclear_gets_its_cause(read, text, message):
    with pytest.raises(ValueError, match=message):
        read(text)


@pytest.mark.parametrize("text", [ORCA, ORCA5, ORCA6, GAUSSIAN], ids=short)
def test_the_last_of_several_calculations_is_read(read, text):
    first = text.replace("-8.0000", "-5.0000").replace("2.005", "2.1").replace("0.2005", "0.21")
    both = first + text.replace("index: 1", "index: 2").replace("Index 1", "Index 2")
    with pytest.warns(UserWarning, match="the last is read"):
        assert tensors(read(both)) == pytest.approx(A)
    with pytest.warns(UserWarning, match="the last is read"):
        assert read(both, read_g_tensor) == pytest.approx(G)


def test_gaussians_dipolar_part_is_divided_by_the_unpaired_electrons(read):
    _, proton = read(GAUSSIAN.replace("Multiplicity = 2", "Multiplicity = 3"))
    assert proton.hyperfine("MHz") == pytest.approx(np.diag([-7.5, -8, -8.5]))


def test_gaussians_columns_may_overflow(read):
    text = GAUSSIAN.replace("H(1) ", "Yb(171").replace("-0.0019   -1.000", "-0.0019-1000.000")
    _, heavy = read(text, rare_isotopes=True)
    assert (heavy.name, heavy.isotope) == ("Yb2", "171Yb")
    assert heavy.hyperfine("MHz")[2, 2] == pytest.approx(-1008)


def pickett(positions, axes, printed, chi_text):
    """The sample with these atoms, and with their coordinates in these axes of inertia."""

    def table(title, coordinates, kind):
        lines = [
            f"{k:7}{7 if k == 1 else 1:11}{kind}" + "".join(f"{x:12.6f}" for x in r)
            for k, r in enumerate(coordinates, 1)
        ]
        return "\n".join([title, "-" * 69, " Center Atomic", "-" * 69, *lines, "-" * 69, ""])

    start, rest = GAUSSIAN.split("Standard orientation:")
    middle = rest[rest.index(" g tensor") : rest.index(" Rotation matrix")]
    rotation = "".join(
        f"{k:3}" + "".join(f"{x:14.6f}" for x in row) + "\n" for k, row in enumerate(printed, 1)
    )
    return (
        start
        + table("Standard orientation:", positions, "    0")
        + middle
        + f" Rotation matrix to Principal Axis frame:\n 1 2 3\n{rotation}"
        + table("Principal axis orientation:", (np.array(positions) - 0.1) @ axes, "")
        + f" Nuclear quadrupole coupling constants [Chi] (MHz):\n  1  N(14)\n{chi_text}\n"
        + " Dipole moment (Debye):\n Normal termination of Gaussian 16.\n"
    )


BENT, LINEAR = [[0, 0, 0], [1, 0, 0], [-0.3, 0.9, 0]], [[0, 0, 0], [0, 0, 1]]


@pytest.mark.parametrize("axes", [INERTIA, -INERTIA, np.eye(3)[[2, 0, 1]]])
@pytest.mark.parametrize("atoms", [BENT, [*BENT, [0.2, 0.1, 1]]])
def test_the_axes_of_inertia_follow_the_atoms_and_not_the_printed_rotation(read, axes, atoms):
    nitrogen, _ = read(pickett(atoms, axes, np.eye(3), chi(axes.T @ (2 * Q) @ axes)))
    assert nitrogen.quadrupole("MHz") == pytest.approx(Q, abs=1e-4)


def test_a_linear_molecule_needs_the_printed_rotation_unless_its_quadrupole_is_axial(read):
    skew, axial = (chi(INERTIA.T @ (2 * x) @ INERTIA) for x in (Q, np.diag([1, 1, -2])))
    nitrogen, _ = read(pickett(LINEAR, INERTIA, INERTIA, skew))
    assert nitrogen.quadrupole("MHz") == pytest.approx(Q, abs=1e-4)
    nitrogen, _ = read(pickett(LINEAR, INERTIA, np.eye(3), axial))
    assert nitrogen.quadrupole("MHz") == pytest.approx(np.diag([1, 1, -2]), abs=1e-4)
    with pytest.raises(ValueError, match="linear"):
        read(pickett(LINEAR, INERTIA, np.eye(3), skew))
    with pytest.raises(ValueError, match="not those of the calculation"):
        read(pickett(BENT, 1.1 * INERTIA, INERTIA, skew))


@pytest.mark.parametrize(
    "repeat",
    [
        " Isotropic Fermi Contact Couplings (MHz):\n  1  N(14)   10.0\n  2  H(1)   -8.0\n",
        GAUSSIAN[GAUSSIAN.index(" Isotropic") : GAUSSIAN.index(" Rotation")].replace("7.5", "9.5"),
    ],
    ids=["title", "tables"],
)
def test_what_output_pickett_repeats_is_not_another_calculation(read, repeat):
    text = GAUSSIAN.replace(" Dipole moment", f"{repeat} Dipole moment")
    assert tensors(nuclei := read(text)) == pytest.approx(A)
    assert nuclei[0].quadrupole("MHz") == pytest.approx(Q, abs=5e-5)
    assert read(text, read_g_tensor) == pytest.approx(G)


def with_carbon(text):
    """The sample with ¹³C in place of the proton."""
    for proton, carbon in [
        (r"H\(1\)", "C(13)"),
        (r"1H : A  : Isotope=    1", "1C : A  : Isotope= 13"),
        (r"1 H\n Isotope: 1", "1 C\n Isotope: 13"),
        (r"H   1.9", "C   1.9"),
        (r'(?<=ISOTOPE \[&Type "Double"\])  1.0e\+00', " 13.0"),
        (r"14.0,\s+1.0", "14.0, 13.0"),
        ('"H"', '"C"'),
        ('"1H"', '"13C"'),
    ]:
        text = re.sub(proton, carbon, text)
    return text


@each_file
def test_a_calculation_gives_its_rare_isotopes_only_when_asked(read, text):
    text = with_carbon(text)
    _, carbon = both = read(text, rare_isotopes=True)
    assert carbon.isotope == "13C"
    assert tensors(both) == pytest.approx(A, abs=1e-9)
    with pytest.warns(UserWarning, match=rf"left out \(13C: {carbon.name}\).*rare_isotopes=True"):
        assert [x.isotope for x in read(text)] == ["14N"]
    assert [x.isotope for x in read(text, select=[carbon.name])] == ["13C"]


def test_a_calculation_of_rare_isotopes_alone_is_refused(read):
    with pytest.raises(ValueError, match=r"all its nuclei .*17O: O1; 13C: C2.*select"):
        read(with_carbon(GAUSSIAN).replace("N(14)", "O(17)"))


def test_spinxml_with_no_geometry_keeps_the_isotopes_that_it_names(read):
    text = with_carbon(SPINXML).replace('<coordinates x="0" y="0" z="0" />', "")
    assert [x.isotope for x in read(text)] == ["14N", "13C"]


def test_an_isotope_that_the_file_contradicts_is_refused(read):
    with pytest.raises(ValueError, match="14N among them, so isotope='1H' cannot apply"):
        read(GAUSSIAN, isotope="1H")


def test_the_nuclei_of_two_radicals_are_not_taken_as_those_of_one(read):
    text = SPINXML.replace('spin_a="3" spin_b="2"', 'spin_a="4" spin_b="2"')
    text = text.replace("</spin_system>", '<spin id="4" isotope="E" /></spin_system>')
    with pytest.raises(ValueError, match=r"several electrons.*select.*E3: N1; E4: H2"):
        read(text)
    assert tensors(read(text, select=["H2"])) == pytest.approx(A[1:])


def test_the_editors_electron_has_no_position(read):
    ghost = '<spin id="4" isotope="12C"><coordinates x="3" y="0" z="0" /></spin>'
    with pytest.warns(UserWarning, match="no hyperfine coupling are left out: C4"):
        nuclei = read(EDITOR.replace("</spin_system>", f"{ghost}</spin_system>"))
    assert [x.position("nm") for x in nuclei] == [None, None]


def test_a_g_tensor_of_another_geometry_gets_a_warning(read):
    later = GAUSSIAN.replace("g tensor", "").replace("1.000000   0", "1.100000   0")
    with pytest.warns(UserWarning, match="another geometry"):
        read(GAUSSIAN + later, read_g_tensor)


def test_a_quadrupole_of_another_isotope_is_not_taken_as_it_stands(read):
    with pytest.warns(UserWarning, match="is for 15N, not 14N"):
        assert not read(GAUSSIAN.replace("  1  N(14)\n", "  1  N(15)\n"))[0]._has_quadrupole
    other = ORCA6.replace("1.4e+01\n   &QFAC", "1.3e+01\n   &QFAC").replace("2.044e-02", "0.5")
    with pytest.warns(UserWarning, match="the table's is used"):
        assert read(other)[0].quadrupole("MHz") == pytest.approx(Q, abs=1e-5)


def test_a_field_gradient_of_another_geometry_is_not_used(read):
    text = ORCA6.replace("EFG_Tensor\n   &GeometryIndex 1", "EFG_Tensor\n   &GeometryIndex 2")
    assert not read(text)[0]._has_quadrupole


@pytest.mark.parametrize("text", [ORCA, GAUSSIAN], ids=short)
def test_the_quadrupole_falls_with_the_spin(read, text):
    text = text.replace("N(14)", "O(17)").replace("0N", "0O").replace("14 I=  1.0", "17 I=  2.5")
    text = text.replace("0.0204", "-0.0256").replace("-3.735132", "4.678052")
    size = 1 if "Gaussian" in text else -0.0256 / 0.02044
    oxygen, _ = read(text, rare_isotopes=True)
    assert oxygen.quadrupole("MHz") == pytest.approx(size * Q / 10, abs=1e-5)


def test_orca_3_has_the_field_on_the_right_of_g(read):
    text = ORCA.replace("ELECTRIC", "(1) square roots of the eigenvalues of gT*g\nELECTRIC")
    assert read(text, read_g_tensor) == pytest.approx(G.T)


def test_a_file_without_a_g_tensor_says_so(read):
    for text in (ORCA.replace("g-matrix", ""), SPINXML.replace("gtensor", "zfs"), "isotope,a\n"):
        with pytest.raises(ValueError, match=r"g ?tensor"):
            read(text, read_g_tensor)


def test_the_rows_of_spinxmls_tensor_belong_to_its_first_spin(read):
    skew = np.arange(9.0).reshape(3, 3)
    text = SPINXML.replace(PROTON, f"<tensor {attributes(skew)} />")
    assert read(text)[1].hyperfine("kHz") == pytest.approx(skew)
    swapped = text.replace('spin_a="3" spin_b="2"', 'spin_a="2" spin_b="3"')
    assert read(swapped)[1].hyperfine("kHz") == pytest.approx(skew.T)


@pytest.mark.parametrize(
    "rotation",
    [
        '<euler_angles alpha="1.57079633" beta="1.57079633" gamma="0" />',
        f"<dcm {attributes([[0, -1, 0], [0, 0, 1], [-1, 0, 0]])} />",
    ],
)
def test_spinxmls_orientation_turns_the_principal_axes(read, rotation):
    _, proton = read(SPINXML.replace(PROTON, f"{PROTON}<orientation>{rotation}</orientation>"))
    assert proton.hyperfine("MHz") == pytest.approx(np.diag([-8, -9, -7]), abs=1e-7)


def test_spinxmls_coordinates_give_point_dipoles_around_the_electron(read):
    (carbon,) = read(
        '<spin_system><spin id="1" isotope="E"><coordinates x="1" y="0" z="0"/></spin>'
        '<spin id="2" isotope="13C" label="A"><coordinates x="1" y="3" z="4"/></spin></spin_system>'
    )
    assert (carbon.name, carbon.position("Å").tolist()) == ("A", pytest.approx([0, 3, 4]))
    assert carbon.hyperfine("kHz") == pytest.approx(Nucleus.at("13C", "0 3 4 Å").hyperfine("kHz"))


@pytest.mark.parametrize(
    ("more", "note"),
    [
        ('<spin id="4" isotope="13C" />', "no hyperfine coupling are left out: C4"),
        ('<interaction kind="jcoupling" spin_a="1" spin_b="2" />', "'jcoupling' are left out"),
    ],
)
def test_nothing_in_spinxml_is_left_out_without_a_word(read, more, note):
    with pytest.warns(UserWarning, match=note):
        assert len(read(SPINXML.replace("</spin_system>", f"{more}</spin_system>"))) == 2
