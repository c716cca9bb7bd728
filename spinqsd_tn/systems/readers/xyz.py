"""Positions from the electron, as a count, a comment, and lines "isotope x y z" in Å."""

import re

from spinqsd_tn.systems.isotopes import Isotope
from spinqsd_tn.systems.nucleus import Nucleus
from spinqsd_tn.systems.readers import table
from spinqsd_tn.systems.readers.cells import Row, Table, note_if_cut

_START = re.compile(r"[ \t]*\d{1,9}[ \t]*\n.*\n[ \t]*\S+([ \t]+[-+−]?[\d.][\w.,+-]*){3}")


def recognised(text: str) -> bool:
    return bool(_START.match(text)) and not table.is_header(text.split("\n", 2)[1])


def parse(
    text: str, unit: str | None, isotope: str | Isotope | None, notes: list[str]
) -> tuple[list[Nucleus], bool]:
    """The nuclei, and whether their isotopes are assumed since the file names elements alone."""
    count, _, *lines = text.split("\n")
    rows = [Row(number, line.split()) for number, line in enumerate(lines, 3) if line.strip()]
    if len(rows) != int(count):
        raise ValueError(f"line 1: it announces {int(count)} atoms, but {len(rows)} lines follow.")
    note_if_cut(text, rows, notes)
    for row in rows:
        if len(row.cells) > 4:
            raise ValueError(
                f"line {row.line}: it has cells after x, y and z, which may be couplings. Remove "
                "them, or make the file a table with a header."
            )
    assumed = isotope is None and all(
        row.cells[0].isalpha() and row.cells[0] != "D" for row in rows
    )
    if isotope is None and not assumed:
        for row in rows:
            if row.cells[0].casefold() in ("c", "si"):
                raise ValueError(
                    f"line {row.line}: {row.cells[0]} may or may not be magnetic. Name its "
                    "isotope, as other lines do."
                )
    header = Row(1, ["isotope", "x", "y", "z"])
    return table.from_table(Table(header, rows, " ", []), unit or "Å", isotope, notes), assumed
