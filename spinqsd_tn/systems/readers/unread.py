"""The columns and lines of a table that are not read. None may hide a coupling or a count."""

import re

from spinqsd_tn.systems import units
from spinqsd_tn.systems.readers.cells import Table
from spinqsd_tn.systems.readers.common import Row, not_understood
from spinqsd_tn.systems.readers.numbers import is_number
from spinqsd_tn.systems.readers.titles import Column

# Words, too, can set a sign, a unit or a count, or tell which rows belong to the radical.
_DECIDING_TITLE = re.compile(r"\b(sign|unit|scale|factor|mult|equiv|degen|count|number)", re.I)
_GROUPING_TITLE = re.compile(r"radical|molecule|species|electron|conform|method|state|frame", re.I)
_DECIDING_CELL = re.compile(r"yes|no|y|n|true|false|x|two|three|four|six|neg\w*|minus", re.I)
_ISOTOPE = re.compile(r"\^?\d+\W?[a-z]{0,2}|[a-z]{1,2}\W?\d+|[hdcnfp]|si", re.I)
_SERIAL_TITLE = re.compile(r"#|no\.?|nr\.?", re.I)
_COUNT_IN_A_NAME = re.compile(r"×|\b\d+ ?x\b|[\s(]x ?\d")


def is_serial(cells: list[str]) -> bool:
    """Whether the cells number the rows, from 0 or from 1."""
    return any(cells == [str(k + first) for k in range(len(cells))] for first in (0, 1))


def check_column(column: Column, rows: list[Row], notes: list[str]) -> None:
    """An unknown column may hold only the numbers of the rows, or remarks in words."""
    cells = [column.of(row) for row in rows]
    values = {cell for cell in cells if cell}
    if not values or (_SERIAL_TITLE.fullmatch(column.title) and is_serial(cells)):
        return
    unnamed = column.position == 0 and column.title in ("", "Unnamed: 0")
    if unnamed and len(values) == len(rows) and all(map(str.isdecimal, values)):
        return  # the index of a data frame
    title = column.title or f"number {column.position + 1}"
    if (
        _DECIDING_TITLE.search(column.title.replace("_", " "))
        or (_GROUPING_TITLE.search(column.title) and len(values) > 1)
        or not all(map(_is_remark, values))
    ):
        way_out = "Give it a title that is read, such as 'count', or else 'comment'."
        raise not_understood(title, "the column", way_out)
    notes.append(f"the column {title!r} is not understood, and is left out.")


def _is_remark(cell: str) -> bool:
    return bool(re.match(r"\W*[^\W\d]", cell)) and not (
        _DECIDING_CELL.fullmatch(cell) or units.COUPLING.find(cell)
    )


def check_names(column: Column, rows: list[Row]) -> None:
    """In a table with no column of counts, no name may hold a count."""
    for row in rows:
        if _COUNT_IN_A_NAME.search(name := column.of(row)):
            raise ValueError(
                f"line {row.line}: the name {name!r:.80} seems to hold a count. Put that in a "
                "column 'count'."
            )


def check_asides(
    table: Table, couplings: list[Column], isotope: Column | None, notes: list[str]
) -> None:
    """Refuse or note the titles, comments and quoted lines that could be rows of the table."""
    for row in table.asides:
        numbers = [is_number(column.of(row)) for column in couplings]
        has_isotope = isotope is not None and bool(_ISOTOPE.fullmatch(isotope.of(row)))
        if row.mark == '"' and (any(numbers) or (has_isotope and len(row.cells) > 1)):
            raise ValueError(
                f"line {row.line}: its quote runs over what looks like a row. Remove the quotes, "
                "or the line breaks between them."
            )
        if not any(numbers) or any(row.cells[len(table.header.cells) :]):
            continue
        whole = all(numbers) and (isotope is None or has_isotope)
        if row.line < table.header.line:
            if whole and not row.mark:
                raise ValueError(
                    f"line {row.line} lies above the header, but looks like a row. Move it below, "
                    "or start it with '# '."
                )
        elif all(x.position for x in filter(None, [isotope, *couplings])) and (
            not row.mark.endswith(" ") or row.cells[0].isdecimal()
        ):
            raise ValueError(
                f"line {row.line}: {row.mark + row.cells[0]!r:.80} may start a comment or name a "
                f"nucleus. Remove the {row.mark[0]!r} to keep the row, or delete the line."
            )
        elif whole:
            notes.append(f"line {row.line} is a comment, so its nucleus is left out.")


def note_if_cut(text: str, rows: list[Row], notes: list[str]) -> None:
    """A table has no end mark, but a last number that lacks digits and a line end was cut."""
    *others, last = [len(row.cells[-1].partition(".")[2]) for row in rows if row.cells] or [0]
    open_ended = len(others) > 1 and text.endswith(rows[-1].cells[-1]) and text[-1] in "0123456789."
    if open_ended and len(set(others)) == 1 and last < others[0]:
        notes.append(f"line {rows[-1].line} ends in a number with few digits. Was it cut short?")
