"""Tables with one nucleus a row."""

import re
from typing import NamedTuple

import numpy as np

from spinqsd_tn.model.checks import MAX_SPINS
from spinqsd_tn.systems.isotopes import Isotope, find_isotope
from spinqsd_tn.systems.nucleus import Nucleus
from spinqsd_tn.systems.readers.cells import (
    Numbers,
    Row,
    best_split,
    note_if_cut,
    split_rows,
    split_table,
)
from spinqsd_tn.systems.readers.common import from_file, settle_unit
from spinqsd_tn.systems.readers.titles import (
    Column,
    find_columns,
    hyperfine_form,
    kind_of,
    quadrupole_form,
    score,
)

_MOST_COPIES = 100_000


class Part(NamedTuple):
    """The columns that make up one quantity, and the reader of their numbers."""

    columns: dict[str, Column]
    numbers: Numbers


def is_header(line: str) -> bool:
    return best_split(line, score)[0] > 0


def parse(
    text: str,
    unit: str | None,
    isotope: str | Isotope | None,
    titles: list[str] | None,
    notes: list[str],
) -> list[Nucleus]:
    if titles is None:
        rows, delimiter = split_table(text, score, notes)
    else:
        rows, delimiter = split_rows(text, len(titles), notes)
        rows.insert(0, Row(0, titles))
    note_if_cut(text, rows[1:], notes)
    return from_rows(rows, delimiter, unit, isotope, notes)


def from_rows(
    table: list[Row],
    delimiter: str,
    unit: str | None,
    isotope: str | Isotope | None,
    notes: list[str],
) -> list[Nucleus]:
    """The first row is the header. On line 0, the user gave it."""
    header, *rows = table
    try:
        columns = find_columns(header.cells, notes)
        form = hyperfine_form(columns, notes)
        if rows and (stated := _unit_row(rows[0], columns, form)):
            columns, rows = stated, rows[1:]
        if "nucleus" in columns:
            _settle_nucleus(columns, rows, isotope, notes)
        if isotope is None and "isotope" not in columns:
            raise ValueError("no column is named 'isotope'. Add one, or give isotope.")
    except ValueError as error:
        raise ValueError(
            f"line {header.line}: {error}" if header.line else f"columns: {error}"
        ) from None

    def part(names: list[str]) -> Part:
        cells = [_cell(row, columns[name]) for row in rows for name in {*form, *names}]
        return Part({name: columns[name] for name in names}, Numbers(cells, delimiter, notes))

    placed = [] if "x" in form or not columns.keys() >= set("xyz") else list("xyz")
    parts = part(form), part(quadrupole_form(columns, notes)), part(placed)
    width = max(k for k, title in enumerate(header.cells) if title or not header.line) + 1
    for k in (k for k, title in enumerate(header.cells[:width]) if header.line and not title):
        cells = [_cell(row, Column(k, "", None)) for row in rows]
        if any(cells) and not (k == 0 and all(map(str.isdecimal, cells))):  # a table's own index
            notes.append(f"column {k + 1} has no title, and is left out.")
    nuclei: list[Nucleus] = []
    for row in rows:
        try:
            if any(row.cells[width:]) or (delimiter == " " and len(row.cells) < width):
                hint = " Are there decimal commas?" if delimiter == "," else ""
                raise ValueError(f"it has {len(row.cells)} cells, and the header {width}.{hint}")
            nuclei += _nuclei(row, columns, parts, unit, isotope, notes)
            if len(nuclei) > MAX_SPINS:
                raise ValueError(f"its count brings the nuclei above the limit of {MAX_SPINS:,}.")
        except ValueError as error:
            raise ValueError(f"line {row.line}: {error}") from None
    return nuclei


def _settle_nucleus(
    columns: dict[str, Column], rows: list[Row], isotope: str | Isotope | None, notes: list[str]
) -> None:
    """A column 'nucleus' may hold isotopes, or labels such as ORCA's, where 2H is atom number 2."""
    column = columns.pop("nucleus")
    labels = [re.fullmatch(r"(\d+)([A-Za-z]+)", _cell(row, column)) for row in rows]
    numbers, elements = ({x[k].lower() for x in labels if x} for k in (1, 2))
    numbered = len(numbers) == len(rows) > len(elements)  # no number twice, but an element
    if "isotope" in columns or (numbered and isotope):
        if columns.setdefault("name", column) is not column:
            notes.append(
                f"the column {column.title!r} is left out: others give names and isotopes."
            )
        return
    if numbered:
        raise ValueError(
            f"the column {column.title!r} seems to hold numbered atoms, not isotopes. If so, give "
            "isotope, or add a column 'isotope'. If not, call it 'isotope'."
        )
    if heavy := [x[0] for x in labels if x and x[0].lower() in ("2h", "3h")]:
        notes.append(
            f"{heavy[0]} in the column {column.title!r} is read as an isotope, not a label."
        )
    columns["isotope"] = column


def _unit_row(row: Row, columns: dict[str, Column], form: list[str]) -> dict[str, Column] | None:
    """The columns with the units of a second header row, if this is one."""
    cells = {name: _cell(row, column).strip("()[] ") for name, column in columns.items()}
    found = {name: unit for name, unit in cells.items() if kind_of(name).find(unit)}
    if not found.keys() >= set(form):
        return None
    return columns | {
        name: columns[name]._replace(
            unit=settle_unit(unit, columns[name].unit, kind_of(name), name)
        )
        for name, unit in found.items()
    }


def _cell(row: Row, column: Column | None) -> str:
    return row.cells[column.position] if column and column.position < len(row.cells) else ""


def _values(row: Row, part: Part, for_row: str | None, unit: str | None) -> dict[str, float]:
    """In SI. The units are those of the row's column 'unit', and of the user."""
    values = {}
    for name, column in part.columns.items():
        kind, place = kind_of(name), f"column {column.title!r}"
        try:
            number, stated = part.numbers(_cell(row, column))
        except ValueError as error:
            raise ValueError(f"{place}: {error}") from None
        # With both couplings and positions, a unit for the whole row is for those that it fits.
        both, other_kind = part.columns.keys() >= {"a", "x"}, kind_of("x" if name == "a" else "a")
        shared, given = (None if x and both and other_kind.find(x) else x for x in (for_row, unit))
        for other in filter(None, (shared, column.unit)):
            stated = settle_unit(stated, other, kind, place)
        values[name] = number * kind.units[settle_unit(stated, given, kind, place)]
    return values


def _nuclei(
    row: Row,
    columns: dict[str, Column],
    parts: tuple[Part, Part, Part],
    unit: str | None,
    isotope: str | Isotope | None,
    notes: list[str],
) -> list[Nucleus]:
    hyperfine, quadrupole, place = parts
    for_row = _cell(row, columns.get("unit"))
    values = _values(row, hyperfine, for_row, unit)
    own, label = _cell(row, columns.get("isotope")), _cell(row, columns.get("name"))
    if isinstance(isotope, Isotope) and own == isotope.name:
        own = ""
    if own and isotope and find_isotope(own) != find_isotope(isotope):
        raise ValueError(f"the isotope is {own}, but is also given as {isotope}.")
    if not (own or isotope):
        raise ValueError("it names no isotope.")
    isotope, count = own or isotope or "", _cell(row, columns.get("count")) or "1"
    if not (whole := re.fullmatch(r"\+?(\d+)([.,]0{1,2})?", count)) or int(whole[1]) > _MOST_COPIES:
        raise ValueError(f"count must be a whole number up to {_MOST_COPIES:,}, not {count!r}.")
    tensor, position = _tensor(values), _position(values)
    if position is not None:
        tensor = tensor + Nucleus.at(isotope, position).hyperfine("rad/s")
    # The couplings are whole without the rest, so a fault in the rest is only a note.
    try:
        position = position or _position(_values(row, place, None, None))
    except ValueError as error:
        notes.append(f"positions are left out where unclear: {error}")
    try:
        Q = _quadrupole(row, quadrupole, for_row or unit)
        nucleus = from_file(isotope, (tensor, "rad/s"), label, Q, position)
    except ValueError as error:
        nucleus = from_file(isotope, (tensor, "rad/s"), label, None, position)
        notes.append(f"quadrupoles are left out where unclear: {error}")
    return [nucleus] * int(whole[1])


def _position(values: dict[str, float]) -> tuple[list[float], str] | None:
    return ([values[name] * 1e9 for name in "xyz"], "nm") if "x" in values else None


def _quadrupole(row: Row, part: Part, unit: str | None) -> tuple[np.ndarray | float, str] | None:
    if not any(_cell(row, column).strip("-–") for column in part.columns.values()):
        return None
    try:
        values = _values(row, part, None, None)
    except ValueError:
        if "p" in part.columns:  # with no unit of its own, P may be anything
            raise
        values = _values(row, part, None, unit)
    return values["p"] if "p" in values else _symmetric(values, "q"), "rad/s"


def _tensor(values: dict[str, float]) -> np.ndarray:
    if "a" in values:
        return np.diag([values["a"]] * 3)
    if "apar" in values:
        values = {"azz": values["apar"], "azx": values["aperp"]}
    return _symmetric(values, "a")


def _symmetric(values: dict[str, float], letter: str) -> np.ndarray:
    """The tensor, with each entry that is not given taken from its mirror image."""
    return np.array(
        [
            [values.get(letter + i + k, values.get(letter + k + i, 0.0)) for k in "xyz"]
            for i in "xyz"
        ]
    )
