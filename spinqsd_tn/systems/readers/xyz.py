"""Positions from the electron, as a count, a comment, and lines "isotope x y z" in Å."""

import re

from spinqsd_tn.systems.isotopes import Isotope
from spinqsd_tn.systems.nucleus import Nucleus
from spinqsd_tn.systems.readers import table
from spinqsd_tn.systems.readers.cells import Row, note_if_cut

_START = re.compile(r"[ \t]*\d{1,9}[ \t]*\n.*\n[ \t]*\S+([ \t]+[-+−]?[\d.][\w.,+-]*){3}")


def recognised(text: str) -> bool:
    return bool(_START.match(text)) and not table.is_header(text.split("\n", 2)[1])


def parse(
    text: str, unit: str | None, isotope: str | Isotope | None, notes: list[str]
) -> list[Nucleus]:
    count, _, *lines = text.split("\n")
    rows = [Row(number, line.split()) for number, line in enumerate(lines, 3) if line.strip()]
    if len(rows) != int(count):
        raise ValueError(f"line 1: it announces {int(count)} atoms, but {len(rows)} lines follow.")
    note_if_cut(text, rows, notes)
    if any(len(row.cells) > 4 for row in rows):
        notes.append("the columns after x, y and z are left out.")
    if isotope is None and (bare := [x.cells[0] for x in rows if x.cells[0].isalpha()]):
        notes.append(f"every atom named by its element alone, as {bare[0]}, is taken as magnetic.")
    rows = [Row(1, ["isotope", "x", "y", "z"]), *(Row(x.line, x.cells[:4]) for x in rows)]
    return table.from_rows(rows, " ", unit or "Å", isotope, notes)
