"""One invented radical, a nitrogen and a proton, in the layout of each program's file."""

import json

import numpy as np

# In MHz. The nitrogen's principal values are 10 + (−5, −2.5, 7.5), turned about z.
A = np.array([[[6.6, -1.2, 0], [-1.2, 5.9, 0], [0, 0, 17.5]], np.diag([-7, -8, -9])])
# The field gradient and e²qQ = −3.735132 MHz are ORCA 6's for NH₂, from EasySpin's tests.
V = np.array([[-0.2512513, -0.4164869, 0], [-0.4164869, -0.4482350, 0], [0, 0, 0.6994863]])
Q = V / -0.7777174 * -3.735132 / 2
G = np.array([[2.003, 0.0004, 0], [0.0001, 2.005, 0], [0, 0, 2.002]])


def rows(matrix, numbered=False):
    lines = ["".join(f"{x:16.7f}" for x in row) for row in matrix]
    if numbered:
        lines = ["       0   1   2", *(f"{k} {line}" for k, line in enumerate(lines))]
    return "\n".join(lines)


def attributes(matrix, digits=8):
    names = [row + column for row in "xyz" for column in "xyz"]
    entries = zip(names, np.ravel(matrix), strict=True)
    return " ".join(f'{name}="{x:.{digits}g}"' for name, x in entries)


def chi(matrix):
    lines = zip("abc", matrix, strict=True)
    return "\n".join(
        f"   a{k}={x:11.4f}   b{k}={y:11.4f}   c{k}={z:11.4f}" for k, (x, y, z) in lines
    )


ORCA = f"""* O   R   C   A *
 The g-matrix:
{rows(G)}
ELECTRIC AND MAGNETIC HYPERFINE STRUCTURE (2 nuclei)
 Nucleus   0N : A  : Isotope=   14 I=  1.0 P= 38.5677 MHz/au**3
                Q  : Isotope=   14 I=  1.0 Q=  0.0204 barn
                HFC: iso  =YES dip=YES
 Total HFC matrix (all values in MHz):
{rows(A[0])}
 Raw EFG matrix (all values in a.u.**-3):
 ------------------------
{rows(V)}
  e**2qQ            =    -3.735132 MHz
  e**2qQ/(4I*(2I-1))=    -0.933783 MHz
 Nucleus   1H : A  : Isotope=    1 I=  0.5 P=533.5514 MHz/au**3
                Q  : Isotope=    2 I=  1.0 Q=  0.0029 barn
 Total HFC matrix (all values in MHz):
{rows(A[1])}
 Raw EFG matrix (all values in a.u.**-3):
{rows(-V)}
  e**2qQ            =     0.522 MHz
****ORCA TERMINATED NORMALLY****
"""

ORCA5 = f"""------ !PROPERTIES! ------
$ EPRNMR_GTensor
   geom. index: 1
 raw g tensor:
{rows(G, True)}
 g tensor:
{rows(np.eye(3), True)}
# ------
$ EPRNMR_ATensor
   geom. index: 1
 Number of stored nuclei 2
 Nucleus: 0 N
 Isotope: 14
 Nuclear Spin:  1.0
 Prefactor (MHz): 38.567697
 Raw A tensor (MHz):
{rows(A[0], True)}
 Nucleus: 1 H
 Isotope: 1
 Nuclear Spin:  0.5
 Raw A tensor (MHz):
{rows(A[1], True)}
# ------
$ EPRNMR_QTensor
   geom. index: 1
 Number of stored nuclei 1
 Nucleus: 0 N
 Isotope: 14
 Nuclear Spin:  1.0
 Prefactor (MHz): 0.020440
 Raw Q tensor (au**-3):
{rows(V, True)}
------ !GEOMETRIES! ------
"""

ORCA6 = f"""****** ORCA 6.0.0 ******
$Calculation_Status
   &GeometryIndex 1
   &STATUS [&Type "String"] "NORMAL TERMINATION"
$End
$Geometry
   &GeometryIndex 1
   &CartesianCoordinates [&Type "Coordinates", &Dim(2,4), &Units "Bohr"]
        N   0.0   0.0   0.0
        H   1.9   0.0   0.0
$End
$SCF_G_Tensor
   &GeometryIndex 1
   &G_MATRIX [&Type "ArrayOfDoubles", &Dim (3,3)]
{rows(G, True)}
$End
$SCF_A_Tensor
   &GeometryIndex 1
   &IRREP [&Type "Integer"] 0
   &NUMOFNUCS [&Type "Integer"] 2 "Number of active nuclei"
   &NUC [&Type "Integer"] 0 "Index of the nuclei"
   &ISOTOPE [&Type "Double"]  1.4e+01  "Atomic mass"
   &I [&Type "Double"]  1.0e+00
   &ARAW [&Type "ArrayOfDoubles", &Dim (3,3)] "Raw tensor"
{rows(A[0], True)}
   &NUC [&Type "Integer"] 1
   &ISOTOPE [&Type "Double"]  1.0e+00
   &I [&Type "Double"]  5.0e-01
   &ARAW [&Type "ArrayOfDoubles", &Dim (3,3)]
{rows(A[1], True)}
$End
$SCF_EFG_Tensor
   &GeometryIndex 1
   &NUMOFNUCS [&Type "Integer"] 1
   &NUC [&Type "Integer"] 0
   &ISOTOPE [&Type "Double"]  1.4e+01
   &QFAC [&Type "Double"]  2.044e-02
   &V [&Type "ArrayOfDoubles", &Dim (3,3)]
{rows(V, True)}
$End
"""

ORCA_JSON = json.dumps(
    {
        "Calculation_Status": {"Status": "NORMAL TERMINATION", "version": "6.1.x"},
        "Geometries": [
            {
                "A_Tensor": [
                    {"numOfNucs": 2, "NUC": [0, 1], "Isotope": [14.0, 1.0], "I": [1.0, 0.5]}
                    | {"PFAC": [38.6, 533.6], "ARaw": A.round(9).tolist()}
                ],
                "EFG_Tensor": [
                    {"numOfNucs": 2, "NUC": [0, 1], "Isotope": [14.0, 2.0], "I": [1.0, 1.0]}
                    | {"QFAC": [0.02044, 0.00286], "V": [V.tolist(), (-V).tolist()]}
                ],
                "G_Tensor": [{"g_matrix": G.tolist()}],
                "Geometry": {"Coordinates": {"Cartesians": [["N", 0, 0, 0], ["H", 1.9, 0, 0]]}},
            }
        ],
    },
    indent=1,
)

# Its columns are the axes of inertia.
INERTIA = np.array([[0, 0.6, 0.8], [1, 0, 0], [0, 0.8, -0.6]])
GAUSSIAN = f""" Entering Link 1 = l1.exe
 Charge =  0 Multiplicity = 2
          Standard orientation:
 -------------------------
 Center  Atomic  Coordinates
 -------------------------
    1   7   0   0.000000   0.000000   0.000000
    2   1   0   1.000000   0.000000   0.000000
 -------------------------
 g tensor [g = g_e + g_RMC + g_DC + g_OZ/SOC]:
   XX= 0.20030000D+01   YX= 0.10000000D-03   ZX= 0.00000000D+00
   XY= 0.40000000D-03   YY= 0.20050000D+01   ZY=-0.10000000D-12
   XZ= 0.00000000D+00   YZ= 0.00000000D+00   ZZ= 0.20020000D+01
          Isotropic Fermi Contact Couplings
    Atom          a.u.    MegaHertz     Gauss   10(-4) cm-1
 1  N(14)      0.03095     10.00000   3.56825       3.33564
 2  H(1)      -0.00179     -8.00000  -2.85460      -2.66851
 -------------------------
   Center    ----  Spin Dipole Couplings  ----
     Anisotropic Spin Dipole Couplings in Principal Axis System
    Atom          a.u.  MegaHertz  Gauss  10(-4) cm-1     Axes

          Baa  -0.1296   -5.000   -1.784   -1.668  0.6000  0.8000  0.0000
 1 N(14)  Bbb  -0.0648   -2.500   -0.892   -0.834  0.8000 -0.6000  0.0000
          Bcc   0.1945    7.500    2.676    2.502  0.0000  0.0000  1.0000

          Baa  -0.0019   -1.000   -0.357   -0.334  0.0000  0.0000  1.0000
 2 H(1)   Bbb   0.0000    0.000    0.000    0.000  0.0000  1.0000  0.0000
          Bcc   0.0019    1.000    0.357    0.334  1.0000  0.0000  0.0000
 Rotation matrix to Principal Axis frame:
        1             2             3
  1  0.000000D+00  0.600000D+00  0.800000D+00
  2  0.100000D+01  0.000000D+00  0.000000D+00
  3  0.000000D+00  0.800000D+00 -0.600000D+00
 Nuclear quadrupole coupling constants [Chi] (MHz):
  1  N(14)
{chi(INERTIA.T @ (2 * Q) @ INERTIA)}
 Dipole moment (Debye):
 Normal termination of Gaussian 16.
"""

SPINXML = f"""<?xml version="1.0" encoding="utf-8"?>
<spin_system>
  <spin id="1" isotope="14N"><coordinates x="0" y="0" z="0" /></spin>
  <spin id="2" isotope="1H" />
  <spin id="3" isotope="E" />
  <interaction kind="gtensor" id="1" units="bohr" spin_a="3">
    <tensor {attributes(G)} />
  </interaction>
  <interaction kind="hfc" id="2" units="MHz" spin_a="1" spin_b="3">
    <tensor {attributes(A[0])} />
  </interaction>
  <interaction kind="hfc" id="3" units="kHz" spin_a="3" spin_b="2">
    <eigenvalues xx="-7000" yy="-8E3" zz="-9000" />
  </interaction>
  <interaction kind="quadrupolar" id="4" units="MHz" spin_a="1">
    <tensor {attributes(Q)} />
  </interaction>
</spin_system>
"""

# Spinach's editor. The proton is turned by 5° about z, in a frame that its parent turns back.
TURN = np.array(
    [
        [np.cos(np.pi / 36), -np.sin(np.pi / 36), 0],
        [np.sin(np.pi / 36), np.cos(np.pi / 36), 0],
        [0, 0, 1],
    ]
)
EDITOR = f"""<?xml version="1.0" encoding="utf-8"?>
<spin_system>
  <spin id="1" isotope="14N" label=""><coordinates x="0" y="0" z="0" /></spin>
  <spin id="2" isotope="1H" label=""><coordinates x="1" y="0" z="0" /></spin>
  <spin id="3" isotope="0e"><coordinates x="0" y="0" z="0" /></spin>
  <interaction kind="gtensor" id="1" units="Bohr magneton" spin_a="3" spin_b="3"
    reference_frame_id="2"><tensor {attributes(INERTIA.T @ G @ INERTIA, 12)} /></interaction>
  <interaction kind="hfc" id="2" units="MHz" spin_a="1" spin_b="3" reference_frame_id="2">
    <tensor {attributes(INERTIA.T @ A[0] @ INERTIA)} />
  </interaction>
  <interaction kind="hfc" id="3" units="KHz" spin_a="2" spin_b="3" reference_frame_id="3">
    <eigenvalues xx="-7000" yy="-8E3" zz="-9000" />
    <orientation><euler_angles alpha="5" beta="0" gamma="0" /></orientation>
  </interaction>
  <interaction kind="quadrupolar" id="4" units="MHz" spin_a="1" spin_b="1" reference_frame_id="1">
    <tensor {attributes(Q)} />
  </interaction>
  <reference_frame id="3" parent_reference_frame_id="2">
    <direction><dcm {attributes(INERTIA.T @ TURN.T, 15)} /></direction>
  </reference_frame>
  <reference_frame id="1"><direction><dcm {attributes(np.eye(3))} /></direction></reference_frame>
  <reference_frame id="2" parent_reference_frame_id="1">
    <direction><dcm {attributes(INERTIA)} /></direction>
  </reference_frame>
</spin_system>
"""

FILES = {
    "orca": ORCA,
    "orca5": ORCA5,
    "orca6": ORCA6,
    "orca_json": ORCA_JSON,
    "gaussian": GAUSSIAN,
    "spinxml": SPINXML,
    "editor": EDITOR,
}
