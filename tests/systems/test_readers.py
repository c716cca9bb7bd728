import json

import numpy as np
import pytest

from spinqsd_tn.systems import Isotope, Nucleus

CLEAN = "name,isotope,a (MHz)\nN5,14N,14.5\nH1,1H,-0.25\n"
ORCA = """
ELECTRIC AND MAGNETIC HYPERFINE STRUCTURE (2 nuclei)
 Nucleus   0N : A  : Isotope=   14 I=  1.0 P= 38.5677 MHz/au**3
 Total HFC matrix (all values in MHz):
 --------------------
      1.0000      2.0000     -0.0000
      2.5000     -4.0000      0.0000
      0.0000      0.0000    100.0000

 Nucleus   1H : A  : Isotope=    1 I=  0.5 P=533.5514 MHz/au**3
 Raw HFC matrix (all values in MHz):
     -7.0000      0.0000      0.0000
      0.0000     -8.0000      0.0000
      0.0000      0.0000     -9.0000

"""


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
        "Table 3\nname isotope a (MHz)\nN5 14N 14.5\n# measured at 300\nH1 1H -0.25",
        ",name,isotope,a (MHz)\n7,N5,14N,14.5\n3,H1,1H,-0.25",
        "No.,name,isotope,a (MHz),error (MHz),ref,\n1,N5,14N,14.5,0.1,12,\n2,H1,1H,-0.25,0.1,7,",
        "name;isotope;a (kHz)\nN5;14N;14\u202f500,0\nH1;1H;-250",
        molecule().replace("14N", "\uff11\uff14\uff2e"),
        molecule(comment="2 conformers"),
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
        ("", "is empty"),
        ("nothing", "no line is a header"),
        (CLEAN.replace(" (MHz)", ""), "line 2: .*no unit"),
        (CLEAN.replace("14.5", "14,5"), "line 2: .*decimal commas"),
        (CLEAN.replace("-0.25", "n/a"), "line 3: .*'n/a' is not a number"),
        (CLEAN.replace("-0.25", ""), "line 3: .*empty"),
        (CLEAN.replace("-0.25", "1 mT"), "line 3: .*also given"),
        (CLEAN.replace("1H", "2C"), "line 3: .*13C"),
        ("isotope\ta (kHz)\n1H\t1,234", "line 2: .*decimal mark"),
        ("isotope,Axx (mT),Ayy (mT)\n1H,1,2", "line 1: .*no tensor"),
        ("a (mT)\n1", "isotope"),
        ("isotope,a (mT)\n1H,1e999", "line 2: .*too large"),
        ("isotope,a (mT)\n", "no nuclei"),
        (CLEAN.replace("-0.25", "0.25-"), "line 3: .*not a number"),
        (CLEAN + "total,,14.25", "line 4: .*no isotope"),
        ("// flavin\n" + molecule(), "line 1: .*not valid JSON"),
        (molecule()[:-1], "not valid JSON"),
        (molecule().replace("H1", "N5"), "twice"),
        (molecule(None), "no unit"),
        (ORCA[:-30], "line 10: .*HFC matrix"),
        (ORCA.replace("(2 nuclei)", "(3 nuclei)"), "2 of 3"),
        (b"PK\x03\x04\x14\0", "a spreadsheet as CSV"),
        (CLEAN.encode("utf-16-le"), "UTF-16 with a byte-order mark"),
        ("Nucleus,A (MHz)\n0N,28\n1H,-64\n2H,-64", "numbered atoms"),
        ("ion,Axx (MHz),Ayy (MHz),Azz (MHz)\n1,1,1,-2\nisotope,a (mT)\n1H,1", "line 1: .*isotope"),
        ("a (mT)\n1,2\nisotope,a (mT)\n1H,1", "line 2 belongs to another table"),
        (" Dipolar hyperfine coupling parameters (MHz)\n ion A_xx A_yy A_zz\n 1 1 1 -2", "VASP"),
        (" Entering Link 1 = l1.exe\n Atom a\n 1 2", "Gaussian log does not end"),
        ('<?xml version="1.0"?>\n<molecule/>', "XML, a format that is not read"),
        ("$Calculation_Status\n", "ORCA property file"),
        ('{"C1": {"par": 3, "perp": 2}}', "Those that are read"),
        ("[" * 50_000, "nested too deeply"),
        ("3\n\n13C 1 2 3\n", "line 1: .*3 atoms"),
        ("isotope,a/2π (mT)\n1H,1", "no line is a header"),
        ("isotope,a (mT)\n140Ce,1", "line 2: .*not a known magnetic isotope"),
        ("isotope,a (mT),count\n" + "1H,1,100000\n" * 200, "line 102: .*limit"),
        (ORCA.replace("-4.0000", "*******"), "line 3: .*HFC matrix"),
        # Columns that could change a coupling or a count.
        ("isotope,n,a (mT)\n1H,4,1", "line 1: the column 'n' is not understood"),
        ("isotope,a (mT),No.\n1H,1,4\n1H,2,2", "'No.' is not understood"),
        ("isotope,,a (mT)\n1H,0.3,1", "'number 2' is not understood"),
        (",isotope,a (mT)\n4,1H,1\n4,1H,2", "'number 1' is not understood"),
        ("isotope,a (mT),±?\n1H,1,-", "'±.' is not understood"),
        ("isotope,a (mT),sign\n1H,1,negative", "'sign' is not understood"),
        ("isotope,a (mT),keep\n1H,1,yes\n1H,2,no", "'keep' is not understood"),
        ("isotope,a (mT),radical\n1H,1,FAD\n1H,2,Trp", "'radical' is not understood"),
        ("isotope,Axx,Ayy,Azz,unit,beta\n1H,1,2,3,mT,30", "'beta' is not understood"),
        ("isotope,a (mT),e2qQ (MHz)\n14N,1,2", "'e2qQ .* A quadrupole is read from"),
        ("isotope,a (mT),Qzz\n14N,1,2", "no tensor is made of 'Qzz'"),
        ("isotope,a (mT),P (MHz)\n14N,1,?", "line 2: .*'P .* not a number"),
        ("isotope,a (mT),P (MHz)\n1H,1,2", "line 2: .*spin ½"),
        ("isotope,a,P,unit\n14N,1,0.5,MHz", "line 2: .*'P' has no unit"),
        ("isotope,Apar,Aperp,x,y,z,unit\n13C,1,2,0,0,1,kHz", "line 2: .*'x' has no unit"),
        ("isotope,Apar,Aperp,z (nm),unit\n13C,1,2,1,kHz", "line 1: .*no tensor"),
        ("isotope,a,Axx,Ayy,Azz,unit\n1H,10,1,2,3,MHz", "line 2: .*may or may not add up"),
        ("isotope,nuclei,a (mT)\n1H,1,1\n1H,2,2", "may be a name or a count"),
        ("isotope,nucleus,a (mT)\n1H,4,1\n1H,4,2", "may be a name or a count"),
        ("isotope,nuclei,a (mT)\n1H,4 H,1", "may be a name or a count"),
        ("Nucleus,a (mT)\n14N,1\n3H,1", "'3H' .* or a count of protons"),
        ("name,isotope,a (mT)\nmethyl (x3),1H,1", "line 2: .*seems to hold a count"),
        (molecule(count=3), "'N5': the key 'count' is not understood"),
        (molecule(quadrupole=1), "A quadrupole is read from"),
        ("1\n\n13C 0 0 3 0.1\n", "line 3: .*cells after"),
        ("2\n\n13C 0 0 3\nC 0 0 4\n", "line 4: C may or may not be magnetic"),
        # Rows that could.
        (CLEAN + "#1,1H,3.1", "line 4: '#1' may start a comment or name a nucleus"),
        (CLEAN + "# 2,1H,3.1", "line 4: '# 2' may start a comment"),
        (CLEAN + "%a,1H,3.1", "line 4: '%a' may start a comment"),
        ("isotope,a (mT)\n1H,1\n#N/A,2", "line 3: '#N/A' is not a known"),
        ("N1,N,1.5\n" + CLEAN, "line 1 lies above the header"),
        ("a (mT),element\n1,N\n" + CLEAN, "line 2 belongs to another table"),
        ('isotope,a (mT),note\n1H,1,"a\n1H,2,b"', "line 2: its quote runs over"),
        ('isotope,a (mT),note\n1H,1,"a\n1H,2\n', "line 2: its quote runs over"),
        ('isotope,a (mT),note\n1H,1,"a\n1H,?\n', "line 2: its quote runs over"),
        ('a (mT),isotope\n1,1H\n# "old\n2,1H\n', "line 3: its quote runs over"),
    ],
    ids=lambda value: repr(value)[:40],
)
def test_what_is_unclear_gets_its_place_and_cause(read, text, message):
    with pytest.raises(ValueError, match=message):
        read(text)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
def test_each_encoding_gives_the_same_letters(read, encoding):
    text = "name;isotope;a (µT);x (Å);y (Å);z (Å)\r\nHé;1H;–2,5;0;0;30\r\n"
    (proton,) = read(text.encode(encoding))
    assert proton.name == "Hé"
    assert proton.position("nm") == pytest.approx([0, 0, 3])
    assert proton.hyperfine("uT").trace() / 3 == pytest.approx(-2.5)


def test_orcas_tensors_stay_as_printed(read):
    nitrogen, proton = read(ORCA)
    assert nitrogen.hyperfine("MHz") == pytest.approx(
        np.array([[1, 2, 0], [2.5, -4, 0], [0, 0, 100]])
    )
    assert proton.hyperfine("MHz") == pytest.approx(np.diag([-7, -8, -9]))


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("title", ["count", "nuclei", "Number of nuclei", "equivalent nuclei"])
def test_a_column_of_counts_multiplies_its_rows(read, title):
    protons = read(f"isotope,{title},a (mT)\n1H,3,0.5\n1H,3,0.2\n")
    assert [x.hyperfine("mT")[0, 0] for x in protons] == pytest.approx([0.5] * 3 + [0.2] * 3)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("letter", "AT")
@pytest.mark.parametrize(
    ("cells", "diagonal"),
    [("5,-1,-2,3", [4, 3, 8]), ("5,4,3,8", [4, 3, 8]), ("-3,-1.3,-1.3,2.7", [-4.3, -4.3, -0.3])],
)
def test_a_contact_term_adds_to_a_traceless_tensor_alone(read, letter, cells, diagonal):
    (proton,) = read(f"isotope,Aiso,{letter}xx,{letter}yy,{letter}zz\n1H,{cells}", unit="MHz")
    assert proton.hyperfine("MHz") == pytest.approx(np.diag(diagonal))


@pytest.mark.filterwarnings("error")
def test_a_table_keeps_the_rare_isotopes_that_it_names(read):
    nuclei = read("isotope,a (mT)\n13C,1\n2H,1\nC,1\n15N,1")
    assert [x.isotope for x in nuclei] == ["13C", "2H", "13C", "15N"]


def test_the_carbons_of_a_structure_are_not_all_magnetic(read):
    text = "2\nCH\nC 0 0 3\nH 0 0 4\n"
    with pytest.warns(UserWarning, match=r"left out \(13C: 1 of its atoms\)"):
        assert [x.isotope for x in read(text)] == ["1H"]
    assert [x.isotope for x in read(text, rare_isotopes=True)] == ["13C", "1H"]
    assert len(read(text.replace("H 0", "C 0"), isotope="13C")) == 2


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
        (ORCA.replace("Total HFC", "Raw EFG"), "0N has no HFC matrix", 1),
        (CLEAN.replace("14.5", "14.50(2)").replace("-0.25", "-0.25 ± 0.1"), "uncertainties", 2),
        ("isotope,a (mT),molecule\n1H,1,FAD\n1H,2,FAD", "'molecule' is not understood", 2),
        (CLEAN + "# H2,1H,3.1", "line 4 is a comment", 2),
        ("isotope,a (mT)\n1H,1\n#1H,2", "line 3 is a comment", 1),
        ("3\n\n1H 0 0 3.25\n1H 0 0 4.25\n1H 0 0 5.2", "line 5 .*cut short", 3),
        ("isotope,a (mT)\n1H,1.25\n1H,2.25\n1H,3", "line 4 .*cut short", 3),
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
    assert germanium.position("nm") == pytest.approx([-0.2, 0.05, 0.4])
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


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "text",
    [
        "isotope,a (mT),P (MHz)\n14N,1,-4.5\n1H,1,",
        "isotope,a (mT),P (MHz)\n14N,1,-4.5\n1H,1,NA",
        "isotope;a;Qxx;Qyy;Qzz\n;mT;kHz;kHz;kHz\n14N;1;0;0;-4500,0\n1H;1;0;0;0",
        "isotope a Qxx Qxy Qxz Qyy Qyz Qzz unit\n14N 1 1.5 0 0 1.5 0 -3 MHz\n1H 1 - - - - - - MHz",
    ],
)
def test_columns_of_quadrupoles(read, text):
    nitrogen, proton = read(text)
    assert nitrogen.quadrupole("MHz") == pytest.approx(np.diag([1.5, 1.5, -3]))
    assert (nitrogen._has_quadrupole, proton._has_quadrupole) == (True, False)


def test_a_position_beside_a_tensor_is_kept_and_adds_nothing(read):
    (carbon,) = read("isotope,Apar (kHz),Aperp (kHz),x (A),y (A),z (A)\n13C,1,0,3,4,5")
    assert carbon.position("nm") == pytest.approx([0.3, 0.4, 0.5])
    assert carbon.hyperfine("kHz") == pytest.approx(np.diag([0, 0, 1]))


def test_a_table_may_hold_a_spin_of_ones_own(read):
    (muon,) = read("isotope,a (MHz)\nMu,4463", isotope=Isotope("Mu", 0.5, "135.5 MHz/T"))
    assert muon.gamma == pytest.approx(2 * np.pi * 135.5e6)
