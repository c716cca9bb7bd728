"""ORCA's main output: hyperfine tensors, electric field gradients and the g tensor."""

import math
import re
from typing import NamedTuple

import numpy as np

from spinqsd_tn.systems import units
from spinqsd_tn.systems.isotopes import find_isotope
from spinqsd_tn.systems.nucleus import Nucleus
from spinqsd_tn.systems.readers.common import Source

_SECTION = "ELECTRIC AND MAGNETIC HYPERFINE STRUCTURE"
_BANNER = "O   R   C   A"
_END = "ORCA TERMINATED NORMALLY"
KEYWORD = "'%eprnmr'"  # the block of the input that asks for these tensors
_NUCLEUS = re.compile(r"^[ \t]*+Nucleus[ \t]++(\d++)([A-Za-z]++) *+: *+A *+:.*$", re.MULTILINE)
_ISOTOPE = re.compile(r"(?:Isotope|ISTP)\s*=\s*(\d+)\s+I\s*=\s*([\d.]+)")
_MATRIX = re.compile(r"(?:Total|Raw) HFC matrix \(all values in MHz\):")
_NUMBER = re.compile(r"-?\d{1,12}\.\d+")
_GRADIENT = re.compile("EFG matrix")
_G = re.compile("The g-matrix:")
_MOMENT = re.compile(
    rf"(?:Isotope|ISTP) *= *(\d{{1,3}}) +I *= *[\d.]+ +Q *= *({_NUMBER.pattern}) barn"
)
_COUPLING = re.compile(rf"e\*\*2qQ *= *({_NUMBER.pattern}) MHz")
_MHZ = 234.9647  # eQV/h for a moment of one barn in a gradient of one atomic unit
_SAME_MOMENT = 0.25  # revisions of a quadrupole moment stay within this


class Entry(NamedTuple):
    """A nucleus's hyperfine tensor in MHz, or its electric field gradient in atomic units."""

    mass: float
    tensor: np.ndarray
    j: float = 0  # the spin that goes with a hyperfine tensor
    barn: float = 0  # the quadrupole moment that goes with a gradient


def recognised(text: str) -> bool:
    return _SECTION in text or _BANNER in text or bool(_NUCLEUS.search(text))


def parse(source: Source) -> list[Nucleus]:
    """The tensors as printed, which are not symmetric. Their rows are taken as the electron's."""
    source.declare_calculation("ORCA's HFC matrix")
    text, starts = source.text, [x.start() for x in re.finditer(_SECTION, source.text)]
    start = source.last(starts or [0], "hyperfine section", KEYWORD)  # a copy may lack the title
    _check_end(text, start)
    heads, nuclei = list(_NUCLEUS.finditer(text, start)), []
    if not heads:
        raise ValueError(f"it has no hyperfine section. Ask for one with {KEYWORD}.")
    promised = re.match(rf"{_SECTION} \((\d{{1,9}}) nucle", text[start:])
    if promised and int(promised[1]) != len(heads):
        raise ValueError(f"it lists {len(heads)} of {promised[1]} nuclei. Did ORCA finish?")
    for head, end in zip(heads, [*(head.start() for head in heads[1:]), len(text)], strict=True):
        block = text[head.end() : end]
        if "HFC matrix" not in block and (end < len(text) or _END in block):
            source.notes.append(f"{head[1]}{head[2]} has no HFC matrix, and is left out.")
            continue
        with source.errors_at(head.start(1)):
            nuclei.append(_nucleus(head, block, source.notes))
    if not nuclei:
        raise ValueError("no nucleus has an HFC matrix. Ask for aiso and adip in %eprnmr.")
    return nuclei


def g_tensor(source: Source) -> np.ndarray:
    start = source.last(list(_G.finditer(source.text)), "g tensor", KEYWORD).start()
    _check_end(source.text, start)
    rest = source.text[start:]
    with source.errors_at(start):
        if (g := _matrix(_G, rest)) is None:
            raise ValueError("the g-matrix is not whole.")
    # ORCA 3 takes its axes from gᵀg, so there the columns belong to the field.
    return g.T if "eigenvalues of gT*g" in rest else g


def make_nuclei(
    hyperfine: dict[int, Entry],
    gradients: dict[int, Entry],
    elements: dict[int, str],
    notes: list[str],
) -> list[Nucleus]:
    """The nuclei of a property file, whose sections each go by the index of the atom."""
    if unknown := [k for k in hyperfine if not elements.get(k, "").isalpha()]:
        raise ValueError(f"the element of nucleus {unknown[0]} is not given.")
    for k in sorted(gradients.keys() - hyperfine.keys()):
        notes.append(f"nucleus {k} has no A tensor, and is left out.")
    return [_make_nucleus(k, elements[k], A, gradients.get(k), notes) for k, A in hyperfine.items()]


def _make_nucleus(
    index: int | str, element: str, A: Entry, gradient: Entry | None, notes: list[str]
) -> Nucleus:
    """The nucleus, with Q = eQV / (2I(2I − 1) h)."""
    name, j = f"{index}{element}", A.j
    known, Q = find_isotope(f"{A.mass:g}{element}"), None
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
    return Nucleus(known.name, (A.tensor, "MHz"), name, quadrupole=Q)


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
    hyperfine, gradient = Entry(float(isotope[1]), A, float(isotope[2])), _gradient(block)
    if hyperfine.j > 0.5 and gradient is None and _GRADIENT.search(block):
        raise ValueError(f"nucleus {name} has a quadrupole tensor that is not whole.")
    return _make_nucleus(head[1], head[2], hyperfine, gradient, notes)


def _matrix(title: re.Pattern[str], text: str) -> np.ndarray | None:
    match = title.search(text)
    # Whole lines only: the last one of a file that was cut may have lost digits.
    lines = text[match.end() :].split("\n")[1:-1] if match else []
    lines = [line for line in lines[:12] if line.strip(" \t-")][:3]
    rows = [_NUMBER.findall(x) if not _NUMBER.sub("", x).strip() else [] for x in lines]
    return np.array(rows, float) if [len(row) for row in rows] == [3, 3, 3] else None


def _gradient(block: str) -> Entry | None:
    V, moment, coupling = _matrix(_GRADIENT, block), _MOMENT.search(block), _COUPLING.search(block)
    if V is None or moment is None or coupling is None:
        return None
    V, barn = (V + V.T) / 2, float(moment[2])
    if largest := abs(np.linalg.eigvalsh(V)).max():  # e²qQ is printed with more digits than Q
        finer = math.copysign(float(coupling[1]) / (_MHZ * largest), barn)
        barn = finer if abs(finer - barn) < 1e-4 else barn
    return Entry(float(moment[1]), V, barn=barn)
