"""ORCA's main output: hyperfine tensors, electric field gradients and the g tensor."""

import math
import re
from typing import NamedTuple

import numpy as np

from spinqsd_tn.systems import units
from spinqsd_tn.systems.isotopes import find_isotope
from spinqsd_tn.systems.nucleus import Nucleus
from spinqsd_tn.systems.readers.common import at_line, settle_unit

_SECTION = "ELECTRIC AND MAGNETIC HYPERFINE STRUCTURE"
_BANNER, _END = "O   R   C   A", "ORCA TERMINATED NORMALLY"
_NUCLEUS = re.compile(r"^[ \t]*+Nucleus[ \t]++(\d++)([A-Za-z]++) *+: *+A *+:.*$", re.MULTILINE)
_ISOTOPE = re.compile(r"(?:Isotope|ISTP)\s*=\s*(\d+)\s+I\s*=\s*([\d.]+)")
_MATRIX = re.compile(r"(?:Total|Raw) HFC matrix \(all values in MHz\):")
_NUMBER = re.compile(r"-?\d{1,12}\.\d+")
_GRADIENT, _G = re.compile("EFG matrix"), re.compile("The g-matrix:")
_MOMENT = re.compile(
    rf"(?:Isotope|ISTP) *= *(\d{{1,3}}) +I *= *[\d.]+ +Q *= *({_NUMBER.pattern}) barn"
)
_COUPLING = re.compile(rf"e\*\*2qQ *= *({_NUMBER.pattern}) MHz")
_MHZ = 234.9647  # eQV/h for a moment of one barn in a gradient of one atomic unit
_SAME_MOMENT = 0.25  # revisions of a quadrupole moment stay within this


class Gradient(NamedTuple):
    """An electric field gradient in atomic units, and the isotope and moment that go with it."""

    tensor: np.ndarray
    mass: float
    barn: float


def recognised(text: str) -> bool:
    return _SECTION in text or _BANNER in text or bool(_NUCLEUS.search(text))


def parse(text: str, unit: str | None, notes: list[str]) -> list[Nucleus]:
    """The tensors as printed, which are not symmetric. Their rows are taken as the electron's."""
    start = max(text.rfind(_SECTION), 0)
    if text.count(_SECTION) > 1:
        notes.append("it has several hyperfine sections; the last is read.")
    _check_end(text, start)
    settle_unit("MHz", unit, units.COUPLING, "ORCA's HFC matrix")
    heads, nuclei = list(_NUCLEUS.finditer(text, start)), []
    if not heads:
        raise ValueError("this output of ORCA has no hyperfine section. Ask for one in %eprnmr.")
    promised = re.match(rf"{_SECTION} \((\d{{1,9}}) nucle", text[start:])
    if promised and int(promised[1]) != len(heads):
        raise ValueError(f"it lists {len(heads)} of {promised[1]} nuclei. Did ORCA finish?")
    for head, end in zip(heads, [*(head.start() for head in heads[1:]), len(text)], strict=True):
        block = text[head.end() : end]
        if "HFC matrix" not in block and (end < len(text) or _END in block):
            notes.append(f"{head[1]}{head[2]} has no HFC matrix, and is left out.")
            continue
        with at_line(text, head.start(1)):
            nuclei.append(_nucleus(head, block, notes))
    if not nuclei:
        raise ValueError("no nucleus has an HFC matrix. Ask for aiso and adip in %eprnmr.")
    return nuclei


def g_tensor(text: str, notes: list[str]) -> np.ndarray:
    if not (found := list(_G.finditer(text))):
        raise ValueError("this output of ORCA has no g tensor. Ask for one in '%eprnmr'.")
    if len(found) > 1:
        notes.append("it has more than one g tensor; the last is read.")
    rest = text[found[-1].start() :]
    _check_end(text, found[-1].start())
    with at_line(text, found[-1].start()):
        if (g := _matrix(_G, rest)) is None:
            raise ValueError("the g-matrix is not whole.")
    # ORCA 3 takes its axes from gᵀg, so there the columns belong to the field.
    return g.T if "eigenvalues of gT*g" in rest else g


def make_nucleus(
    name: str, isotope: str, j: float, A: np.ndarray, gradient: Gradient | None, notes: list[str]
) -> Nucleus:
    """With A in MHz, and Q = eQV / (2I(2I − 1) h)."""
    known, Q = find_isotope(isotope), None
    if known.j != j:
        raise ValueError(f"nucleus {name}: it gives {known.name} the spin {j:g}, not {known.j:g}.")
    if gradient is not None and j > 0.5:
        barn = known.quadrupole_moment / units.AREA.units["barn"]
        if re.match(rf"{gradient.mass:.0f}\D", known.name):
            if not abs(gradient.barn / barn - 1) < _SAME_MOMENT:
                notes.append(
                    f"its quadrupole moment of {known.name}, {gradient.barn:.4g} barn, is used. "
                    f"The table has {barn:.4g}."
                )
            barn = gradient.barn
        else:
            notes.append(f"it has no quadrupole moment for {known.name}, so the table's is used.")
        Q = _MHZ * barn * gradient.tensor / (2 * j * (2 * j - 1)), "MHz"
    return Nucleus(known.name, (A, "MHz"), name, quadrupole=Q)


def _check_end(text: str, start: int) -> None:
    """A section that was copied out has no banner, and needs no end."""
    if _BANNER in text and _END not in text[start:]:
        raise ValueError(
            "ORCA did not end normally, so nuclei or a later calculation may be missing. If the "
            "section that you need is whole, copy it to a file."
        )


def _nucleus(head: re.Match[str], block: str, notes: list[str]) -> Nucleus:
    name, isotope, A = head[1] + head[2], _ISOTOPE.search(head[0]), _matrix(_MATRIX, block)
    if isotope is None or A is None:
        raise ValueError(f"nucleus {name} lacks its isotope or its whole HFC matrix.")
    j, gradient = float(isotope[2]), _gradient(block)
    if j > 0.5 and gradient is None and _GRADIENT.search(block):
        raise ValueError(f"nucleus {name} has a quadrupole tensor that is not whole.")
    return make_nucleus(name, isotope[1] + head[2], j, A, gradient, notes)


def _matrix(title: re.Pattern[str], text: str) -> np.ndarray | None:
    found = title.search(text)
    # Whole lines only: the last one of a file that was cut may have lost digits.
    lines = text[found.end() :].split("\n")[1:-1] if found else []
    lines = [line for line in lines[:12] if line.strip(" \t-")][:3]
    rows = [_NUMBER.findall(x) if not _NUMBER.sub("", x).strip() else [] for x in lines]
    return np.array(rows, float) if [len(row) for row in rows] == [3, 3, 3] else None


def _gradient(block: str) -> Gradient | None:
    V, moment, coupling = _matrix(_GRADIENT, block), _MOMENT.search(block), _COUPLING.search(block)
    if V is None or moment is None or coupling is None:
        return None
    V, barn = (V + V.T) / 2, float(moment[2])
    if largest := abs(np.linalg.eigvalsh(V)).max():  # e²qQ is printed with more digits than Q
        finer = math.copysign(float(coupling[1]) / (_MHZ * largest), barn)
        barn = finer if abs(finer - barn) < 1e-4 else barn
    return Gradient(V, float(moment[1]), barn)
