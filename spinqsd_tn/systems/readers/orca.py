"""The hyperfine section of ORCA's output."""

import re

from spinqsd_tn.systems import units
from spinqsd_tn.systems.nucleus import Nucleus
from spinqsd_tn.systems.readers.common import OUTSIDE, settle_unit

_SECTION = "ELECTRIC AND MAGNETIC HYPERFINE STRUCTURE"
_BANNER, _END = "O   R   C   A", "ORCA TERMINATED NORMALLY"
_NUCLEUS = re.compile(r"^[ \t]*+Nucleus[ \t]++(\d++)([A-Za-z]++) *+: *+A *+:.*$", re.MULTILINE)
_ISOTOPE = re.compile(r"(?:Isotope|ISTP)\s*=\s*(\d+)\s+I\s*=\s*([\d.]+)")
_MATRIX = re.compile(r"(?:Total|Raw) HFC matrix \(all values in MHz\):")
_NUMBER = re.compile(r"-?\d{1,12}\.\d+")


def recognised(text: str) -> bool:
    return _SECTION in text or _BANNER in text or bool(_NUCLEUS.search(text))


def parse(text: str, unit: str | None, notes: list[str]) -> list[Nucleus]:
    """The tensors as printed, which are not symmetric. Their rows are taken as the electron's."""
    start = max(text.rfind(_SECTION), 0)
    if text.count(_SECTION) > 1:
        notes.append("it has several hyperfine sections; the last is read.")
    if _BANNER in text and _END not in text[start:]:
        notes.append("ORCA did not end normally, so nuclei may be missing.")
    settle_unit("MHz", unit, units.COUPLING, "ORCA's HFC matrix")
    heads, nuclei = list(_NUCLEUS.finditer(text, start)), []
    if not heads:
        raise ValueError("this output of ORCA has no hyperfine section. Ask for one in %eprnmr.")
    promised = re.match(rf"{_SECTION} \((\d{{1,9}}) nucle", text[start:])
    if promised and int(promised[1]) != len(heads):
        raise ValueError(f"it lists {len(heads)} of {promised[1]} nuclei. Did ORCA finish?")
    for head, end in zip(heads, [*(head.start() for head in heads[1:]), len(text)], strict=True):
        block = text[head.end() : end]
        if "HFC" not in block and (end < len(text) or _END in block):
            notes.append(f"{head[1]}{head[2]} has no HFC matrix, and is left out.")
            continue
        try:
            nuclei.append(_nucleus(head, block, notes))
        except ValueError as error:
            raise ValueError(f"line {text.count(chr(10), 0, head.start(1)) + 1}: {error}") from None
    if not nuclei:
        raise ValueError("no nucleus has an HFC matrix. Ask for aiso and adip in %eprnmr.")
    return nuclei


def _nucleus(head: re.Match[str], block: str, notes: list[str]) -> Nucleus:
    isotope, matrix = _ISOTOPE.search(head[0]), _MATRIX.search(block)
    # Whole lines only: the last one of a file that was cut may have lost digits.
    lines = block[matrix.end() :].split("\n")[1:-1] if matrix else []
    lines = [line for line in lines[:12] if line.strip(" \t-")][:3]
    rows = [_NUMBER.findall(x) if not _NUMBER.sub("", x).strip() else [] for x in lines]
    if isotope is None or [len(row) for row in rows] != [3, 3, 3]:
        raise ValueError(f"nucleus {head[1]}{head[2]} lacks its isotope or its whole HFC matrix.")
    tensor = [[float(number) for number in row] for row in rows]
    nucleus = Nucleus(isotope[1] + head[2], (tensor, "MHz"), head[1] + head[2])
    if nucleus.j != float(isotope[2]):
        raise ValueError(f"it gives {nucleus.isotope} the spin {isotope[2]}, not {nucleus.j:g}.")
    if nucleus.j > 0.5 and "EFG matrix" in block:
        notes.append(f"{nucleus.name} has a quadrupole tensor: {OUTSIDE}.")
    return nucleus
