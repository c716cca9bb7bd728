"""Positions from the electron, as a count, a comment, and lines "isotope x y z" in Å."""

import re

from spinqsd_tn.systems.nucleus import Nucleus
from spinqsd_tn.systems.readers import table
from spinqsd_tn.systems.readers.cells import Table, is_header
from spinqsd_tn.systems.readers.common import Row, Source

_START = re.compile(r"[ \t]*\d{1,9}[ \t]*\n.*\n[ \t]*\S+([ \t]+[-+−]?[\d.][\w.,+-]*){3}")


def recognised(text: str) -> bool:
    return bool(_START.match(text)) and not is_header(text.split("\n", 2)[1])


def parse(source: Source) -> list[Nucleus]:
    count, _, *lines = source.text.split("\n")
    rows = [Row(number, line.split()) for number, line in enumerate(lines, 3) if line.strip()]
    if len(rows) != int(count):
        raise ValueError(f"line 1: it announces {int(count)} atoms, but {len(rows)} lines follow.")
    for row in rows:
        if len(row.cells) > 4:
            raise ValueError(
                f"line {row.line}: it has cells after x, y and z, which may be couplings. Remove "
                "them, or make the file a table with a header."
            )
    if source.isotope is None:
        source.assumes_isotopes = all(x.cells[0].isalpha() and x.cells[0] != "D" for x in rows)
        for row in rows:
            if row.cells[0].casefold() in ("c", "si") and not source.assumes_isotopes:
                raise ValueError(
                    f"line {row.line}: {row.cells[0]} may or may not be magnetic. Name its "
                    "isotope, as other lines do."
                )
    source.unit = source.unit or "Å"
    return table.nuclei_of(Table(Row(1, ["isotope", "x", "y", "z"]), rows, " ", []), source)
