"""Gaussian's log: Fermi contact and spin dipole couplings, quadrupole couplings, the g tensor."""

import re

import numpy as np

from spinqsd_tn.systems.isotopes import ISOTOPES
from spinqsd_tn.systems.nucleus import Nucleus
from spinqsd_tn.systems.readers.common import Source

_CONTACT = "Isotropic Fermi Contact Couplings"
_DIPOLAR = "Anisotropic Spin Dipole Couplings"
_CONTACT_TABLE = re.compile(rf"{_CONTACT}\s+Atom +a\.u\.")
_CHI = "Nuclear quadrupole coupling constants [Chi] (MHz):"
_ROTATION = "Rotation matrix to Principal Axis frame:"
_INERTIAL = "Principal axis orientation:"
_G = re.compile(r"g tensor \[g = g_e")
_END = "Normal termination of Gaussian"
_START = re.compile("Entering Link 1|Entering Gaussian System|Link1: +Proceeding")
_MULTIPLICITY = re.compile(r"Multiplicity *= *(\d{1,3})(?: in supermolecule)? *$", re.MULTILINE)
_GEOMETRY = re.compile(r"(?:Input|Standard|Z-Matrix) orientation:")
# The columns have fixed widths, so numbers may touch, and "Yb(171" lacks its bracket.
_ATOM = re.compile(r"\s*(\d{1,6}) +([A-Za-z]{1,2})(?:\((\d{1,3})\)?|(?= ))")
_NUMBER = re.compile(r"-?\d{1,9}\.\d{1,12}(?:D[+-]\d\d)?")
_AXES_ROUNDING = 1e-3  # they are printed with four decimals
_POSITION_ROUNDING = 1e-3  # in Å, far above that of six decimals
_CHI_ROUNDING = 1e-3  # in MHz; χ is printed with four decimals


def recognised(text: str) -> bool:
    return bool(_START.search(text)) or _CONTACT in text or _DIPOLAR in text


def parse(source: Source) -> list[Nucleus]:
    """The nuclei in the calculation's frame: the standard orientation, unless it has NoSymm."""
    source.declare_calculation("Gaussian's hyperfine table")
    text, notes = source.text, source.notes
    start = _last(source, _CONTACT_TABLE, "hyperfine section", "'Prop=EPR' for an open shell")
    job, _, pickett = text[start : text.index(_END, start)].partition(_ROTATION)
    with source.errors_at(start):
        two_S = _multiplicity(text[:start]) - 1
        contact = _contact(job)
        dipolar = _dipolar(job, list(contact))
        chi = _chi(pickett, text[:start]) if _CHI in job + pickett else {}
    if not chi and _CHI in text:
        notes.append("its quadrupoles are of another job than its hyperfine tensors: left out.")
    elif not chi and "Electric Field Gradient" in job:
        notes.append("its field gradients are left out. For quadrupoles, use Output=Pickett.")
    nuclei = []
    for (name, isotope), a, B in zip(contact, contact.values(), dipolar, strict=True):
        if isotope.lower() not in ISOTOPES and not (a or B.any()):
            notes.append(f"{name} is not magnetic, and is left out.")
            continue
        with source.errors_at(start):
            Q = _quadrupole(chi, name, isotope, notes)
            nuclei.append(Nucleus(isotope, (a * np.eye(3) + B / two_S, "MHz"), name, quadrupole=Q))
    return nuclei


def g_tensor(source: Source) -> np.ndarray:
    text, start = source.text, _last(source, _G, "g tensor", "'NMR' for an open shell")
    tables = _sections(text, _CONTACT_TABLE)
    if tables and not np.array_equal(_geometry(text[:start]), _geometry(text[: tables[-1]])):
        source.notes.append("its g tensor is of another geometry or frame than its last couplings.")
    with source.errors_at(start):
        return _matrix(_lines(text[start:])[1:4], "the g tensor").T  # a line is XX, YX, ZX


def _sections(text: str, title: re.Pattern[str]) -> list[int]:
    """Where these sections start, without the copies that Output=Pickett adds to a job."""
    starts = [match.start() for match in title.finditer(text)]
    return [k for k in starts if text.rfind(_ROTATION, 0, k) <= text.rfind(_END, 0, k)]


def _last(source: Source, title: re.Pattern[str], what: str, keyword: str) -> int:
    """Where the last such section starts. In a log that was cut, a later one may be missing."""
    text, end = source.text, source.text.rfind(_END)
    if end < 0 or _START.search(text, end) or title.search(text, end):
        raise ValueError(
            f"this Gaussian log does not end with {_END!r}. It was cut short, or the job failed."
        )
    return source.last(_sections(text, title), what, keyword)


def _lines(text: str) -> list[str]:
    return [line for line in text.split("\n") if line.strip(" \t-")]


def _numbers(text: str, count: int, what: str) -> list[float]:
    numbers = _NUMBER.findall(text)
    if len(numbers) != count or _NUMBER.sub("", text).strip():
        raise ValueError(f"{what} should have {count} numbers in {text.strip()!r:.100}.")
    return [float(number.replace("D", "e")) for number in numbers]


def _matrix(lines: list[str], what: str) -> np.ndarray:
    """A 3 × 3 matrix, from lines that are numbered or have labels such as 'XY='."""
    if len(lines) != 3:
        raise ValueError(f"{what} is not whole.")
    return np.array([_numbers(re.sub(r"\w\w=|^\s*\d\s", " ", line), 3, what) for line in lines])


def _geometry(before: str) -> np.ndarray:
    """The last positions in this text, in the frame of the calculation."""
    start = max((match.end() for match in _GEOMETRY.finditer(before)), default=len(before))
    return _positions(before[start:])


def _positions(text: str) -> np.ndarray:
    """(N, 3) in Å from the first table, without the ghost atoms, whose atomic number is 0."""
    table = "".join(re.split(r"-{20,}", text, maxsplit=3)[2:3])
    rows = re.findall(r"^\s*\d+ +[1-9]\d* +(?:-?\d+ )?(.*)$", table, re.MULTILINE)
    return np.reshape([_numbers(row, 3, "a position") for row in rows], (-1, 3))


def _multiplicity(before: str) -> int:
    stated = _MULTIPLICITY.findall(before, max(before.rfind(_END), 0))
    if not stated:
        raise ValueError("no line above gives the multiplicity, which scales the couplings.")
    if int(stated[-1]) < 2:
        raise ValueError("the molecule is a singlet, which has no hyperfine tensors.")
    return int(stated[-1])


def _contact(job: str) -> dict[tuple[str, str], float]:
    """The contact couplings in MHz, by name and isotope."""
    couplings = {}
    for line in _lines(job)[2:]:
        if (atom := _ATOM.match(line)) is None:
            break
        couplings[_identity(atom)] = _numbers(line[atom.end() :], 4, "a contact coupling")[1]
    return couplings


def _identity(atom: re.Match[str]) -> tuple[str, str]:
    return atom[2] + atom[1], (atom[3] or "0") + atom[2]


def _dipolar(job: str, atoms: list[tuple[str, str]]) -> list[np.ndarray]:
    """The dipolar tensors in MHz, from the principal values and axes."""
    rows = re.findall(r"^(.{0,40}?)B(aa|bb|cc)(.*)$", job.partition(_DIPOLAR)[2], re.MULTILINE)
    listed = [_identity(atom) for row in rows[1::3] if (atom := _ATOM.match(row[0]))]
    if listed != atoms or [row[1] for row in rows] != ["aa", "bb", "cc"] * len(atoms):
        raise ValueError("the contact and spin dipole couplings are not both whole for each atom.")
    table = np.reshape([_numbers(row[2], 7, "a spin dipole coupling") for row in rows], (-1, 3, 7))
    tensors = []
    for (name, _), values, axes in zip(atoms, table[:, :, 1], table[:, :, 4:], strict=True):
        R = _orthogonal(axes, f"the axes of {name}")
        tensors.append(R.T @ np.diag(values) @ R)
    return tensors


def _orthogonal(axes: np.ndarray, what: str) -> np.ndarray:
    """The nearest orthogonal matrix, which keeps the principal values as printed."""
    left, lengths, right = np.linalg.svd(axes)
    if abs(lengths - 1).max() > _AXES_ROUNDING:
        raise ValueError(f"{what} are not orthogonal.")
    return left @ right


def _chi(pickett: str, before: str) -> dict[str, tuple[str, np.ndarray]]:
    """The isotope and χ = eQV/h in MHz by name, turned back from the axes of inertia."""
    lines, tensors = _lines(pickett.partition(_CHI)[2]), {}
    for k in range(0, len(lines), 4):
        if (atom := _ATOM.match(lines[k])) is None:
            break
        name, isotope = _identity(atom)
        tensors[name] = isotope, _matrix(lines[k + 1 : k + 4], f"χ of {name}")
    R = _matrix(_lines(pickett)[1:4], "the rotation to the axes of inertia")
    R = _orthogonal(R, "the axes of inertia")
    if _INERTIAL in pickett:
        inertial = _positions(pickett.partition(_INERTIAL)[2])
        R = _fitted_axes(R, inertial, _geometry(before), [x for _, x in tensors.values()])
    return {name: (isotope, R @ chi @ R.T) for name, (isotope, chi) in tensors.items()}


def _fitted_axes(
    printed: np.ndarray, inertial: np.ndarray, positions: np.ndarray, tensors: list[np.ndarray]
) -> np.ndarray:
    """The orthogonal R with positions = R inertial, up to a shift.

    Gaussian at times prints the identity in its place (Spinach, pull requests 524 and 528).
    """
    mismatch = ValueError("the atoms in the axes of inertia are not those of the calculation.")
    if not 0 < len(inertial) == len(positions):
        raise mismatch
    inertial, positions = inertial - inertial.mean(0), positions - positions.mean(0)
    left, _, right = np.linalg.svd(positions.T @ inertial)
    for R in (printed, -printed):  # the sign does not turn a tensor
        if abs(inertial @ R.T - positions).max() < _POSITION_ROUNDING:
            return R
    if abs(inertial @ (left @ right).T - positions).max() > _POSITION_ROUNDING:
        raise mismatch
    # The atoms of a linear molecule do not fix the other two axes.
    across = right[1:]
    if abs(inertial @ across.T).max() < _POSITION_ROUNDING:
        for chi in tensors:
            if np.ptp(np.linalg.eigvalsh(across @ chi @ across.T)) > _CHI_ROUNDING:
                raise ValueError(
                    "the molecule is linear and its rotation to the axes of inertia is wrong, so "
                    "the frame of its quadrupoles is unknown. Run it without 'Output=Pickett'."
                )
    return left @ right


def _quadrupole(
    chi: dict[str, tuple[str, np.ndarray]], name: str, isotope: str, notes: list[str]
) -> tuple[np.ndarray, str] | None:
    known = ISOTOPES.get(isotope.lower())
    if name not in chi or known is None or known.j < 1:
        return None
    if chi[name][0] != isotope:
        notes.append(f"the quadrupole of {name} is for {chi[name][0]}, not {isotope}: left out.")
        return None
    return chi[name][1] / (2 * known.j * (2 * known.j - 1)), "MHz"
