"""The hyperfine section of ORCA's output."""

import re

from spinqsd_tn.systems.nucleus import Nucleus
from spinqsd_tn.systems.readers.common import OUTSIDE

_SECTION = "ELECTRIC AND MAGNETIC HYPERFINE STRUCTURE"
_NUCLEUS = re.compile(r"^\s*Nucleus\s+(\d+)([A-Za-z]+)\s*:\s*A\s*:.*$", re.MULTILINE)
_ISOTOPE = re.compile(r"(?:Isotope|ISTP)\s*=\s*(\d+)\s+I\s*=\s*([\d.]+)")
_MATRIX = re.compile(
    r"(?:Total|Raw) HFC matrix \(all values in MHz\):[ \t]*\n\s*(?:-{5,}\s)?\s*((?:.*\n\s*){3})"
)
_NUMBER = re.compile(r"-?\d+\.\d+")


def recognised(text: str) -> bool:
    return _SECTION in text or "O   R   C   A" in text or bool(_NUCLEUS.search(text))


def parse(text: str, notes: list[str]) -> list[Nucleus]:
    """The tensors as printed, which are not symmetric. Their rows are taken as the electron's."""
    start = max(text.rfind(_SECTION), 0)
    if text.count(_SECTION) > 1:
        notes.append("it has several hyperfine sections; the last is read.")
    heads, nuclei = list(_NUCLEUS.finditer(text, start)), []
    if not heads:
        raise ValueError("this output of ORCA has no hyperfine section. Ask for one in %eprnmr.")
    promised = re.match(rf"{_SECTION} \((\d+) nucle", text[start:])
    if promised and int(promised[1]) != len(heads):
        raise ValueError(f"it lists {len(heads)} of {promised[1]} nuclei. Did ORCA finish?")
    for head, end in zip(heads, [*(head.start() for head in heads[1:]), len(text)], strict=True):
        try:
            nuclei.append(_nucleus(head, text[head.end() : end], notes))
        except ValueError as error:
            raise ValueError(f"line {text.count(chr(10), 0, head.start(1)) + 1}: {error}") from None
    return nuclei


def _nucleus(head: re.Match[str], block: str, notes: list[str]) -> Nucleus:
    isotope, matrix = _ISOTOPE.search(head[0]), _MATRIX.search(block)
    rows = (
        [_NUMBER.findall(line) for line in matrix[1].split("\n") if line.strip()] if matrix else []
    )
    if isotope is None or [len(row) for row in rows] != [3, 3, 3]:
        raise ValueError(f"nucleus {head[1]}{head[2]} lacks its isotope or its whole HFC matrix.")
    tensor = [[float(number) for number in row] for row in rows]
    nucleus = Nucleus(isotope[1] + head[2], (tensor, "MHz"), head[1] + head[2])
    if nucleus.j != float(isotope[2]):
        raise ValueError(f"it gives {nucleus.isotope} the spin {isotope[2]}, not {nucleus.j:g}.")
    if nucleus.j > 0.5 and "EFG matrix" in block:
        notes.append(f"{nucleus.name} has a quadrupole tensor: {OUTSIDE}.")
    return nucleus
