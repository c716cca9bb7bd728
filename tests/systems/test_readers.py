import json

import numpy as np
import pytest

from spinqsd_tn.systems import Nucleus, read_nuclei

CLEAN = "name,isotope,a (MHz)\nN5,14N,14.5\nH1,1H,-0.25\n"
ORCA = """
ELECTRIC AND MAGNETIC HYPERFINE STRUCTURE (2 nuclei)
 Nucleus   0N : A  : Isotope=   14 I=  1.0 P= 38.5677 MHz/au**3
 Total HFC matrix (all values in MHz):
 --------------------
      1.0000      2.0000     -0.0000
      2.5000     -4.0000      0.0000
      0.0000      0.0000    100.0000

 Raw EFG matrix (all values in a.u.**-3):
 Nucleus   1H : A  : Isotope=    1 I=  0.5 P=533.5514 MHz/au**3
 Raw HFC matrix (all values in MHz):
     -7.0000      0.0000      0.0000
      0.0000     -8.0000      0.0000
      0.0000      0.0000     -9.0000

"""


@pytest.fixture
def read(tmp_path):
    def read(text, **keywords):
        (tmp_path / "file").write_bytes(text if isinstance(text, bytes) else text.encode())
        return read_nuclei(tmp_path / "file", **keywords)

    return read


def molecule(units="MHz", **extra):
    data = {
        "N5": {"element": "14N", "hfc": 14.5, **extra},
        "H1": {"element": "1H", "hfc": (-0.25 * np.eye(3)).tolist()},
    }
    return json.dumps({"info": {"units": units}, "data": data})


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "text",
    [
        CLEAN,
        molecule(),
        f"```json\n{molecule()}\n```",
        f"```\n{CLEAN}```\n",
        molecule().encode("utf-16"),
        "\ufeff" + CLEAN.replace("\n", "\r\n\r\n"),
        CLEAN.upper().encode("utf-16"),
        "März\n\nName;Isotope;A_iso [MHz];\nN5;14N;14,5;\n;;;\nH1;1H;-0,25;\n".encode("cp1252"),
        'name,isotope,a/MHz\n"N5","14N","14,5"\n"H1","1H","-0,25"',
        "# name isotope a (MHz)\nN5   ¹⁴N  1.45E+01\n# a comment\nH1   H    −0.25",
        "name\tisotope\ta\n\t\tkHz\nN5\tN-14\t14,500.0\nH1\t1H\t-250",
        "| nucleus | element | a |\n|---|---|---|\n| N5 | N | 14.5 MHz |\n| H1 | H | -250 kHz |",
        "name,isotope,A(iso) (MHz)\nN5,14N,14.5\nH1,1H,-0.25",
        "name,isotope,A/2π (kHz)\nN5,14N,14500\nH1,1H,-250",
        'name,isotope,"a\n(2π×MHz)",note\nN5,14N,14.5,"two\nlines"\nH1,1H,-0.25,5" tube',
        "/" * 60 + "\n" + CLEAN,
        "name,isotope,Axx_MHz,Ayy_MHz,Azz_MHz\nN5,14N,14.5,14.5,14.5\nH1,1H,-.25,-.25,-.25",
    ],
)
def test_files_as_people_save_them_read_as_the_clean_one(read, text):
    nuclei = read(text)
    assert [(x.name, x.isotope, x.j) for x in nuclei] == [("N5", "14N", 1), ("H1", "1H", 0.5)]
    assert np.allclose([x.hyperfine("MHz") for x in nuclei], [14.5 * np.eye(3), -0.25 * np.eye(3)])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "no line is a header"),
        (CLEAN.replace(" (MHz)", ""), "line 2: .*no unit"),
        (CLEAN.replace("14.5", "14,5"), "line 2: .*decimal commas"),
        (CLEAN.replace("-0.25", "n/a"), "line 3: .*'n/a' is not a number"),
        (CLEAN.replace("-0.25", ""), "line 3: .*empty"),
        (CLEAN.replace("-0.25", "1 mT"), "line 3: .*also given"),
        (CLEAN.replace("1H", "2C"), "line 3: .*13C"),
        ("isotope\ta (kHz)\n1H\t1,234", "line 2: .*decimal mark"),
        ("isotope,Axx (mT),Ayy (mT)\n1H,1,2", "line 1: .*no tensor"),
        ("a (mT)\n1", "isotope"),
        ("isotope,a (mT)\n", "no nuclei"),
        (CLEAN.replace("-0.25", "0.25-"), "line 3: .*not a number"),
        (CLEAN + "total,,14.25", "line 4: .*no isotope"),
        ("// flavin\n" + molecule(), "line 1: .*not valid JSON"),
        (molecule()[:-1], "not valid JSON"),
        (molecule().replace("H1", "N5"), "twice"),
        (molecule(None), "no unit"),
        (ORCA[:-30], "line 11: .*HFC matrix"),
        (ORCA.replace("(2 nuclei)", "(3 nuclei)"), "2 of 3"),
        (b"PK\x03\x04", "CSV"),
        ("Nucleus,A (MHz)\n0N,28\n1H,-64\n2H,-64", "numbered atoms"),
        ("ion,Axx (MHz),Ayy (MHz),Azz (MHz)\n1,1,1,-2\nisotope,a (mT)\n1H,1", "line 1: .*isotope"),
        ("a (mT)\n1,2\nisotope,a (mT)\n1H,1", "line 2 belongs to another table"),
        (" Dipolar hyperfine coupling parameters (MHz)\n ion A_xx A_yy A_zz\n 1 1 1 -2", "VASP"),
        (" Entering Link 1 = l1.exe\n Atom a\n 1 2", "Gaussian log.*Those that are read"),
        ('<?xml version="1.0"?>\n<spin_system/>', "SpinXML"),
        ("$Calculation_Status\n", "ORCA property file"),
        ('{"C1": {"par": 3, "perp": 2}}', "Those that are read"),
        ("[" * 50_000, "nested too deeply"),
        ("3\n\n13C 1 2 3\n", "line 1: .*3 atoms"),
        ("isotope,a/2π (mT)\n1H,1", "no line is a header"),
        ("isotope,a (mT)\n140Ce,1", "line 2: .*not a known magnetic isotope"),
        ("isotope,a (mT),count\n" + "1H,1,100000\n" * 200, "line 102: .*limit"),
        (ORCA.replace("-4.0000", "*******"), "line 3: .*HFC matrix"),
    ],
    ids=lambda value: repr(value)[:40],
)
def test_what_is_unclear_gets_its_place_and_cause(read, text, message):
    with pytest.raises(ValueError, match=message):
        read(text)


def test_orcas_tensors_stay_as_printed(read):
    with pytest.warns(UserWarning, match="0N has a quadrupole"):
        nitrogen, proton = read(ORCA)
    assert nitrogen.hyperfine("MHz") == pytest.approx(
        np.array([[1, 2, 0], [2.5, -4, 0], [0, 0, 100]])
    )
    assert proton.hyperfine("MHz") == pytest.approx(np.diag([-7, -8, -9]))


@pytest.mark.parametrize("text", [molecule(quadrupole=1), "isotope,a (mT),Qzz\n14N,1,2"])
def test_terms_outside_the_theory_are_named(read, text):
    with pytest.warns(UserWarning, match="outside the theory"):
        read(text)


def test_columns_of_tensors_positions_and_counts(read):
    (upper,) = read("Axx Axy Axz Ayy Ayz Azz\n1 2 3 4 5 6", unit="kHz", isotope="13C")
    assert upper.hyperfine("kHz") == pytest.approx(np.array([[1, 2, 3], [2, 4, 5], [3, 5, 6]]))
    (secular,) = read("isotope,A_par (kHz),A_perp (kHz)\n13C,1,2")
    assert secular.hyperfine("kHz")[2] == pytest.approx([2, 0, 1])
    protons = read("isotope,count,x (Å),y (Å),z (Å)\n1H,3,10,0,0")
    assert len(protons) == 3
    assert protons[0].hyperfine("kHz") == pytest.approx(79.06 * np.diag([2, -1, -1]), abs=0.02)


def test_a_selection_keeps_its_order_and_must_exist(read):
    assert [x.name for x in read(CLEAN, select=["h1", "N5"])] == ["H1", "N5"]
    with pytest.raises(ValueError, match=r"'N7' is not among its nuclei \(N5, H1\)"):
        read(CLEAN, select=["N7"])


@pytest.mark.parametrize(
    ("text", "note", "count"),
    [
        ("* O   R   C   A *" + ORCA.replace(" (2 nuclei)", ""), "did not end normally", 2),
        (ORCA.replace("Total HFC", "Raw EFG"), "0N has no HFC matrix", 1),
        (CLEAN.replace("14.5", "14.50(2)").replace("-0.25", "-0.25 ± 0.1"), "uncertainties", 2),
        ("isotope,,a (mT)\n1H,0.3,1", "column 2 has no title", 1),
        ("C1,13,1.5\n" + CLEAN, "line 1 lies above the header", 2),
        ("isotope,Apar,Aperp,x,y,z,unit\n13C,1,2,0,0,1,kHz", "nothing is added from 'x'", 1),
        ('isotope,a (mT),note\n1H,1,"a\n1H,2,b"', "lines 2 to 3 are one row", 1),
        ("Nucleus,a (mT)\n2H,1", "read as an isotope", 1),
        ("1\n\nC 0 0 3 0.1\n", "columns after", 1),
    ],
)
@pytest.mark.filterwarnings("ignore::UserWarning")
def test_nothing_is_left_out_without_a_word(read, text, note, count):
    with pytest.warns(UserWarning, match=note):
        assert len(read(text)) == count


def test_a_contact_term_adds_to_the_dipole_at_its_position(read):
    for text, unit in (("A (MHz),x (A),y (A),z (A)", None), ("Aiso,x (A),y (A),z (A)", "MHz")):
        (carbon,) = read(f"isotope,{text}\n13C,0.5,0,0,3", unit=unit)
        assert carbon.hyperfine("MHz") == pytest.approx(np.diag([-0.24, -0.24, 1.97]), abs=0.005)


def test_numbered_atoms_are_names_once_the_isotope_is_given(read):
    nuclei = read("Nucleus,a (MHz)\n1H,1\n2H,1\n3H,1", isotope="1H")
    assert [(x.name, x.isotope) for x in nuclei] == [(f"{k}H", "1H") for k in (1, 2, 3)]


def test_an_xyz_file_gives_positions_in_angstrom(read):
    _, germanium = read("2\nbath\n13C 1.0 2.0 3.0\n73Ge -2.0 0.5 4.0\n")
    expected = Nucleus.at("73Ge", "-0.2 0.05 0.4 nm")
    assert germanium.j == 4.5
    assert germanium.hyperfine("kHz") == pytest.approx(expected.hyperfine("kHz"))


@pytest.mark.filterwarnings("error")
def test_a_table_with_no_header_takes_the_titles_given(read):
    options = {"unit": "kHz", "isotope": "13C"}
    first, _ = read(
        "# NV\n1 2.0 5 6 7\n2 3.0 8 9 1\n", columns=["name", "", "Axx", "Ayy", "Azz"], **options
    )
    assert first.hyperfine("kHz") == pytest.approx(np.diag([5, 6, 7]))
    with pytest.raises(ValueError, match="line 2: it does not have 2 cells"):
        read("# NV\n1 2.0 5 6 7\n", columns=["name", "a"], **options)
