"""The property files of ORCA 5 (name_property.txt) and ORCA 6 (name.property.txt)."""

import re
from typing import NamedTuple

import numpy as np

from spinqsd_tn.systems import units
from spinqsd_tn.systems.nucleus import Nucleus
from spinqsd_tn.systems.readers.common import at_line, settle_unit
from spinqsd_tn.systems.readers.orca import Gradient, make_nucleus

_MARK = re.compile(r"-- !PROPERTIES! --|\*\* ORCA \d|^\$ ?(Calculation_Status|SCF_Energy)", re.M)
_TITLE = re.compile(r"^[ \t]*\$ ?(\w*)[ \t]*$", re.MULTILINE)
_TITLES = {
    "hyperfine section": r"EPRNMR_ATensor|\w+_A_Tensor",
    "field gradient": r"EPRNMR_(Q|EFG)Tensor|\w+_EFG_Tensor",
    "g tensor": r"EPRNMR_GTensor|\w+_G_Tensor",
}
# What stands before each value: in ORCA 5, or in ORCA 6.
_LABELS = {
    "geometry": ("geom. index:", "GeometryIndex"),
    "count": ("Number of stored nuclei", "NumOfNucs"),
    "nucleus": ("Nucleus:", "Nuc"),
    "isotope": ("Isotope:", "Isotope"),
    "spin": ("Nuclear Spin:", "I"),
    "moment": (r"Prefactor \(MHz\):", "QFac"),  # in barn, whatever it says
    "matrix": ("Raw (?:A|Q|EFG|g) tensor", "ARaw|V|g_matrix"),
}
_PATTERNS = {
    key: re.compile(rf"^[ \t]*+(?:{old}|&(?:{new})\b(?: *\[[^\]\n]*\])?)(.*)", re.M | re.I)
    for key, (old, new) in _LABELS.items()
}


class Section(NamedTuple):
    title: str
    start: int
    text: str


def recognised(text: str) -> bool:
    return bool(_MARK.search(text))


def parse(text: str, unit: str | None, notes: list[str]) -> list[Nucleus]:
    settle_unit("MHz", unit, units.COUPLING, "ORCA's A tensor")
    sections = _sections(text)
    section = _last(sections, "hyperfine section", notes)
    with at_line(text, section.start):
        geometry = _number(section.text, "geometry")
        same = [x for x in sections if _geometry(x) == geometry]
        elements, gradients, nuclei = _elements(same), _gradients(same, notes), []
        for index, entry in _entries(section).items():
            element = (
                "".join(_words(entry, "nucleus")[1:2]) if not elements else elements.get(index)
            )
            if not (element or "").isalpha():
                raise ValueError(f"the element of nucleus {index} is not given.")
            isotope, spin = f"{_number(entry, 'isotope'):g}{element}", _number(entry, "spin")
            gradient = gradients.pop(index, None)
            nuclei.append(
                make_nucleus(f"{index}{element}", isotope, spin, _matrix(entry), gradient, notes)
            )
    notes += [f"nucleus {index} has no A tensor, and is left out." for index in gradients]
    return nuclei


def g_tensor(text: str, notes: list[str]) -> np.ndarray:
    section = _last(_sections(text), "g tensor", notes)
    with at_line(text, section.start):
        return _matrix(section.text)


def _sections(text: str) -> list[Section]:
    """Those of a whole file. ORCA 5 ends it with the geometries; ORCA 6 closes each section."""
    heads = list(_TITLE.finditer(text))
    ends = [*(head.start() for head in heads[1:]), len(text)]
    found = [
        Section(x[1], x.start(), text[x.end() : end]) for x, end in zip(heads, ends, strict=False)
    ]
    titles = [section.title for section in found]
    closed = len(found) % 2 == 0 and set(titles[1::2]) == {"End"}
    if not (closed or (found and "!GEOMETRIES!" in found[-1].text)):
        raise ValueError(
            "this ORCA property file was cut short: it lacks '$End' or '!GEOMETRIES!'."
        )
    status = re.findall(r'&Status *\[[^\]\n]*\] *"(.*)"', text, re.IGNORECASE)
    if status and status[-1] != "NORMAL TERMINATION":
        raise ValueError(f"ORCA did not end normally: the file's status is {status[-1]!r:.80}.")
    return found


def _all(sections: list[Section], what: str) -> list[Section]:
    return [x for x in sections if re.fullmatch(_TITLES[what], x.title, re.IGNORECASE)]


def _last(sections: list[Section], what: str, notes: list[str]) -> Section:
    if not (found := _all(sections, what)):
        raise ValueError(f"this ORCA property file has no {what}. Ask for one in '%eprnmr'.")
    if len(found) > 1:
        notes.append(f"it has more than one {what}; the last is read.")
    return found[-1]


def _words(text: str, key: str) -> list[str]:
    found = _PATTERNS[key].search(text)
    return found[1].split() if found else []


def _number(text: str, key: str) -> float:
    try:
        if np.isfinite(number := float(_words(text, key)[0])):
            return number
    except (IndexError, ValueError):
        pass
    raise ValueError(f"the section lacks a number for its {key}.")


def _geometry(section: Section) -> float | None:
    return _number(section.text, "geometry") if _words(section.text, "geometry") else None


def _matrix(text: str) -> np.ndarray:
    """From a line with the numbers of the columns, and three that start with their own."""
    label = _PATTERNS["matrix"].search(text)
    rows = [x.split() for x in text[label.end() :].split("\n") if x.strip()][:4] if label else []
    if [(row[0], len(row)) for row in rows] != [("0", 3), ("0", 4), ("1", 4), ("2", 4)]:
        raise ValueError("a tensor is not whole.")
    return np.array([[float(word) for word in row[1:]] for row in rows[1:]])


def _entries(section: Section) -> dict[int, str]:
    """The text of each nucleus, by its index."""
    starts = [found.start() for found in _PATTERNS["nucleus"].finditer(section.text)]
    if len(starts) != (count := _number(section.text, "count")):
        raise ValueError(f"it lists {len(starts)} of {count:g} nuclei.")
    texts = [section.text[a:b] for a, b in zip(starts, [*starts[1:], None], strict=False)]
    texts = [text for text in texts if _number(text, "isotope")]  # ORCA 5 pads with empty ones
    entries = {int(_number(text, "nucleus")): text for text in texts}
    if len(entries) < len(texts):
        raise ValueError("it lists a nucleus twice.")
    return entries


def _elements(sections: list[Section]) -> dict[int, str]:
    """By index, from the coordinates of ORCA 6."""
    texts = [x.text.partition('"Coordinates"')[2] for x in sections if x.title == "Geometry"]
    return dict(
        enumerate(re.findall(r"^[ \t]*+([A-Za-z]+)", "".join(texts[-1:])[1:], re.MULTILINE))
    )


def _gradients(sections: list[Section], notes: list[str]) -> dict[int, Gradient]:
    if not _all(sections, "field gradient"):
        return {}
    return {
        index: Gradient(_matrix(entry), _number(entry, "isotope"), _number(entry, "moment"))
        for index, entry in _entries(_last(sections, "field gradient", notes)).items()
    }
