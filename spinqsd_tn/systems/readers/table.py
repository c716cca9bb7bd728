"""Tables with one nucleus a row."""

import re
from typing import NamedTuple

import numpy as np

from spinqsd_tn.model.checks import MAX_SPINS
from spinqsd_tn.systems.isotopes import Isotope, find_isotope
from spinqsd_tn.systems.nucleus import Nucleus
from spinqsd_tn.systems.readers import unread
from spinqsd_tn.systems.readers.cells import (
    Numbers,
    Row,
    Table,
    best_split,
    note_if_cut,
    split_rows,
    split_table,
)
from spinqsd_tn.systems.readers.common import settle_unit
from spinqsd_tn.systems.readers.titles import (
    Column,
    find_columns,
    hyperfine_form,
    kind_of,
    quadrupole_form,
    score,
)

_MOST_COPIES = 100_000
_LARGEST = 1e100  # in SI; sums of such numbers do not overflow
_WHOLE = re.compile(r"\+?(\d{1,9})([.,]0{1,2})?")
_BLANK = ("", "-", "--", "–", "—", "−", "n/a", "na", "nan", "none", "null")
_ROUNDING = 0.02  # of a tensor's mean, relative to its largest entry: that of two printed digits


class Part(NamedTuple):
    """The columns that make up one quantity, and the reader of their numbers."""

    columns: dict[str, Column]
    numbers: Numbers
    mixed: bool  # whether the table has both couplings and positions


def is_header(line: str) -> bool:
    return best_split(line, score)[0] > 0


def parse(
    text: str,
    unit: str | None,
    isotope: str | Isotope | None,
    titles: list[str] | None,
    notes: list[str],
) -> list[Nucleus]:
    table = split_table(text, score) if titles is None else split_rows(text, titles)
    note_if_cut(text, table.rows, notes)
    return from_table(table, unit, isotope, notes)


def from_table(
    table: Table, unit: str | None, isotope: str | Isotope | None, notes: list[str]
) -> list[Nucleus]:
    header, rows, delimiter, _ = table
    width = max(k for k, title in enumerate(header.cells) if title or not header.line) + 1
    try:
        columns, unknown = find_columns(header.cells[:width])
        form, quadrupole = hyperfine_form(columns), quadrupole_form(columns)
        if rows and (stated := _unit_row(rows[0], columns, form)):
            columns, rows = stated, rows[1:]
        if "nucleus" in columns:
            _settle_nucleus(columns, rows, isotope, notes)
        if isotope is None and "isotope" not in columns:
            raise ValueError("no column is named 'isotope'. Add one, or give isotope.")
        for column in unknown:
            if column.title or header.line:  # in `columns`, an empty title skips its column
                unread.check_column(column, rows, notes)
    except ValueError as error:
        raise ValueError(
            f"line {header.line}: {error}" if header.line else f"columns: {error}"
        ) from None
    unread.check_asides(table, [columns[name] for name in form], columns.get("isotope"), notes)
    if "name" in columns and "count" not in columns:
        unread.check_names(columns["name"], rows)

    def part(names: list[str]) -> Part:
        cells = [columns[name].of(row) for row in rows for name in {*form, *names}]
        mixed = "x" in columns and form != list("xyz")
        return Part({x: columns[x] for x in names}, Numbers(cells, delimiter, notes), mixed)

    placed = list("xyz") if "x" in columns and "x" not in form else []
    parts = part(form), part(quadrupole), part(placed)
    nuclei: list[Nucleus] = []
    for row in rows:
        try:
            if any(row.cells[width:]) or (delimiter == " " and len(row.cells) < width):
                hint = " Are there decimal commas?" if delimiter == "," else ""
                raise ValueError(f"it has {len(row.cells)} cells, and the header {width}.{hint}")
            nuclei += _nuclei(row, columns, parts, unit, isotope)
            if len(nuclei) > MAX_SPINS:
                raise ValueError(f"its count brings the nuclei above the limit of {MAX_SPINS:,}.")
        except ValueError as error:
            raise ValueError(f"line {row.line}: {error}") from None
    return nuclei


def _settle_nucleus(
    columns: dict[str, Column], rows: list[Row], isotope: str | Isotope | None, notes: list[str]
) -> None:
    """A column 'nucleus' or 'nuclei' holds isotopes, counts, or labels such as ORCA's 2H."""
    column = columns.pop("nucleus")
    cells, plural = [column.of(row) for row in rows], "nuclei" in column.title.casefold()
    labels = [re.fullmatch(r"(\d+) ?([A-Za-z]+)", cell) for cell in cells]
    numbers, elements = ({x[k].lower() for x in labels if x} for k in (1, 2))
    numbered = len(numbers) == len(rows) > len(elements)  # no number twice, but an element
    whole = all(map(_WHOLE.fullmatch, cells))
    if plural and whole and "count" not in columns and not unread.is_serial(cells):
        columns["count"] = column
    elif "isotope" in columns or (isotope and (numbered or whole)):
        isotopes = [_cell(row, columns.get("isotope")) for row in rows]
        counts = [x for x, y in zip(cells, isotopes, strict=True) if x != y and x[:1].isdigit()]
        if "count" not in columns and counts and (plural or len(set(counts)) < len(counts)):
            raise ValueError(
                f"{counts[0]!r:.80} in the column {column.title!r} may be a name or a count. Call "
                "the column 'name', or give whole numbers as 'count'."
            )
        if columns.setdefault("name", column) is not column:
            notes.append(
                f"the column {column.title!r} is left out: others give names and isotopes."
            )
    elif numbered:
        raise ValueError(
            f"the column {column.title!r} seems to hold numbered atoms, not isotopes. If so, give "
            "isotope, or add a column 'isotope'. If not, call it 'isotope'."
        )
    elif heavy := [x[0] for x in labels if x and x[1] in ("2", "3") and x[2] in "Hh"]:
        raise ValueError(
            f"{heavy[0]!r} in the column {column.title!r} may be an isotope, a label or a count "
            "of protons. Call the column 'isotope' or 'name', or add a column 'count' and write 1H."
        )
    else:
        columns["isotope"] = column


def _unit_row(row: Row, columns: dict[str, Column], form: list[str]) -> dict[str, Column] | None:
    """The columns with the units of a second header row, if this is one."""
    cells = {name: column.of(row).strip("()[] ") for name, column in columns.items()}
    stated = {name: unit for name, unit in cells.items() if kind_of(name).find(unit)}
    if not stated.keys() >= set(form):
        return None
    return columns | {
        name: columns[name]._replace(
            unit=settle_unit(unit, columns[name].unit, kind_of(name), name)
        )
        for name, unit in stated.items()
    }


def _cell(row: Row, column: Column | None) -> str:
    return column.of(row) if column else ""


def _values(row: Row, part: Part, for_row: str | None, unit: str | None) -> dict[str, float]:
    """In SI. The units are those of the row's column 'unit', and of the user."""
    values = {}
    for name, column in part.columns.items():
        kind, place = kind_of(name), f"column {column.title!r}"
        try:
            number, stated = part.numbers(column.of(row))
        except ValueError as error:
            raise ValueError(f"{place}: {error}") from None
        # With both couplings and positions, a unit for the whole row is for those that it fits.
        other_kind = kind_of("a" if name in "xyz" else "x")
        shared, argument = (
            None if x and part.mixed and other_kind.find(x) else x for x in (for_row, unit)
        )
        for other in filter(None, (shared, column.unit)):
            stated = settle_unit(stated, other, kind, place)
        values[name] = number * kind.units[settle_unit(stated, argument, kind, place)]
        if not abs(values[name]) < _LARGEST:
            raise ValueError(f"{place}: {column.of(row)!r:.80} is too large.")
    return values


def _nuclei(
    row: Row,
    columns: dict[str, Column],
    parts: tuple[Part, Part, Part],
    unit: str | None,
    isotope: str | Isotope | None,
) -> list[Nucleus]:
    hyperfine, quadrupole, place = parts
    for_row = _cell(row, columns.get("unit"))
    values = _values(row, hyperfine, for_row, unit)
    stated, label = _cell(row, columns.get("isotope")), _cell(row, columns.get("name"))
    if isinstance(isotope, Isotope) and stated == isotope.name:
        stated = ""
    if stated and isotope and find_isotope(stated) != find_isotope(isotope):
        raise ValueError(f"the isotope is {stated}, but is also given as {isotope}.")
    if not (stated or isotope):
        raise ValueError("it names no isotope.")
    isotope, count = stated or isotope or "", _cell(row, columns.get("count")) or "1"
    if not (whole := _WHOLE.fullmatch(count)) or int(whole[1]) > _MOST_COPIES:
        raise ValueError(f"count must be a whole number up to {_MOST_COPIES:,}, not {count!r}.")
    tensor, position = _tensor(values), _position(values)
    if position is not None:
        tensor = tensor + Nucleus.at(isotope, position).hyperfine("rad/s")
    elif not _is_blank(row, place):
        position = _position(_values(row, place, for_row, unit))
    Q = None if _is_blank(row, quadrupole) else _quadrupole(row, quadrupole, for_row or unit)
    nucleus = Nucleus(isotope, (tensor, "rad/s"), label, quadrupole=Q, position=position)
    return [nucleus] * int(whole[1])


def _is_blank(row: Row, part: Part) -> bool:
    return all(column.of(row).casefold() in _BLANK for column in part.columns.values())


def _position(values: dict[str, float]) -> tuple[list[float], str] | None:
    return ([values[name] * 1e9 for name in "xyz"], "nm") if "x" in values else None


def _quadrupole(row: Row, part: Part, unit: str | None) -> tuple[np.ndarray | float, str]:
    try:
        values = _values(row, part, None, None)
    except ValueError:
        if "p" in part.columns:  # with no unit of its own, P may be anything
            raise
        values = _values(row, part, None, unit)
    return values["p"] if "p" in values else _symmetric(values, "q"), "rad/s"


def _tensor(values: dict[str, float]) -> np.ndarray:
    """Beside a tensor, the contact term is either its mean, or is added to a traceless one."""
    if "apar" in values:
        values = {"azz": values["apar"], "azx": values["aperp"]}
    tensor = _symmetric(values, "a")
    if "a" not in values:
        return tensor
    contact, mean = values["a"], tensor.trace() / 3
    if min(abs(mean), abs(mean - contact)) > _ROUNDING * abs(tensor).max():
        raise ValueError(
            "its tensor is not traceless, and its isotropic coupling is not the tensor's mean, so "
            "they may or may not add up. Correct them, or keep one of the two."
        )
    return tensor + contact * np.eye(3) if abs(mean) < abs(mean - contact) else tensor


def _symmetric(values: dict[str, float], letter: str) -> np.ndarray:
    """The tensor, with each entry that is not given taken from its mirror image."""
    return np.array(
        [
            [values.get(letter + i + k, values.get(letter + k + i, 0.0)) for k in "xyz"]
            for i in "xyz"
        ]
    )
