"""The property files of ORCA 5 (name_property.txt) and ORCA 6 (name.property.txt)."""

import re
from typing import NamedTuple

import numpy as np

from spinqsd_tn.systems.nucleus import Nucleus
from spinqsd_tn.systems.readers.common import Source
from spinqsd_tn.systems.readers.orca import KEYWORD, Entry, make_nuclei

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


def parse(source: Source) -> list[Nucleus]:
    source.declare_calculation("ORCA's A tensor")
    sections = _sections(source.text)
    section = _last(sections, "hyperfine section", source)
    with source.errors_at(section.start):
        geometry, entries = _number(section.text, "geometry"), _entries(section)
        sections = [x for x in sections if _geometry(x) == geometry]
        hyperfine = {k: _entry(text, j=_number(text, "spin")) for k, text in entries.items()}
        gradients = {}
        if _all(sections, "field gradient"):
            for k, text in _entries(_last(sections, "field gradient", source)).items():
                gradients[k] = _entry(text, barn=_number(text, "moment"))
        # ORCA 5 names the element after the index of each nucleus.
        elements = {k: "".join(_words(text, "nucleus")[1:2]) for k, text in entries.items()}
        return make_nuclei(hyperfine, gradients, _elements(sections) or elements, source.notes)


def g_tensor(source: Source) -> np.ndarray:
    section = _last(_sections(source.text), "g tensor", source)
    with source.errors_at(section.start):
        return _matrix(section.text)


def _sections(text: str) -> list[Section]:
    """The file must be whole: ORCA 5 ends with the geometries, and ORCA 6 closes each section."""
    heads = list(_TITLE.finditer(text))
    bodies = _TITLE.split(text)[2::2]
    sections = [Section(x[1], x.start(), body) for x, body in zip(heads, bodies, strict=True)]
    titles = [section.title for section in sections]
    closed = len(sections) % 2 == 0 and set(titles[1::2]) == {"End"}
    if not (closed or (sections and "!GEOMETRIES!" in sections[-1].text)):
        raise ValueError(
            "this ORCA property file was cut short: it lacks '$End' or '!GEOMETRIES!'."
        )
    status = re.findall(r'&Status *\[[^\]\n]*\] *"(.*)"', text, re.IGNORECASE)
    if status and status[-1] != "NORMAL TERMINATION":
        raise ValueError(f"ORCA did not end normally: the file's status is {status[-1]!r:.80}.")
    return sections


def _all(sections: list[Section], what: str) -> list[Section]:
    return [x for x in sections if re.fullmatch(_TITLES[what], x.title, re.IGNORECASE)]


def _last(sections: list[Section], what: str, source: Source) -> Section:
    return source.last(_all(sections, what), what, KEYWORD)


def _words(text: str, key: str) -> list[str]:
    match = _PATTERNS[key].search(text)
    return match[1].split() if match else []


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
    """A 3 × 3 tensor, from a line of column numbers and three numbered rows."""
    label = _PATTERNS["matrix"].search(text)
    rows = [x.split() for x in text[label.end() :].split("\n") if x.strip()][:4] if label else []
    if [(row[0], len(row)) for row in rows] != [("0", 3), ("0", 4), ("1", 4), ("2", 4)]:
        raise ValueError("a tensor is not whole.")
    return np.array([[float(word) for word in row[1:]] for row in rows[1:]])


def _entries(section: Section) -> dict[int, str]:
    """The text of each nucleus, by its index."""
    starts = [match.start() for match in _PATTERNS["nucleus"].finditer(section.text)]
    if len(starts) != (count := _number(section.text, "count")):
        raise ValueError(f"it lists {len(starts)} of {count:g} nuclei.")
    texts = [section.text[a:b] for a, b in zip(starts, [*starts[1:], None], strict=False)]
    texts = [text for text in texts if _number(text, "isotope")]  # ORCA 5 pads with empty ones
    entries = {int(_number(text, "nucleus")): text for text in texts}
    if len(entries) < len(texts):
        raise ValueError("it lists a nucleus twice.")
    return entries


def _elements(sections: list[Section]) -> dict[int, str]:
    """The elements by index, from the coordinates of ORCA 6."""
    texts = [x.text.partition('"Coordinates"')[2] for x in sections if x.title == "Geometry"]
    rows = "".join(texts[-1:])[1:]
    return dict(enumerate(re.findall(r"^[ \t]*+([A-Za-z]+)", rows, re.MULTILINE)))


def _entry(text: str, **numbers: float) -> Entry:
    return Entry(_number(text, "isotope"), _matrix(text), **numbers)
