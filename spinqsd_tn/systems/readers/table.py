"""Tables with one nucleus a row. `docs/systems.md` lists the columns."""

import re
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from spinqsd_tn.model.checks import MAX_SPINS
from spinqsd_tn.systems import units
from spinqsd_tn.systems.isotopes import find_isotope
from spinqsd_tn.systems.nucleus import Nucleus
from spinqsd_tn.systems.readers.cells import Numbers, Row, best_split, split_rows, split_table
from spinqsd_tn.systems.readers.common import left_out, settle_unit

_TENSOR = [f"a{row}{column}" for row in "xyz" for column in "xyz"]
_SPELLINGS = {
    "name": "name label atom id site",
    "isotope": "isotope element",
    "nucleus": "nucleus nuclei",  # holds either of those two
    "count": "count",
    "unit": "unit units",
    "comment": "comment comments note notes remark remarks",
    "a": "a aiso afc acontact contact fermicontact hfc hfcc hyperfine coupling hyperfinecoupling",
    "apar": "apar aparallel a∥ a||",
    "aperp": "aperp aperpendicular a⊥",
    **{name: name for name in (*_TENSOR, *"xyz")},
}
_MEANING = {spelling: name for name, all_ in _SPELLINGS.items() for spelling in all_.split()}
_UPPER, _DIAGONAL = [_TENSOR[k] for k in (0, 1, 2, 4, 5, 8)], _TENSOR[::4]
_FORMS = [
    _TENSOR,
    _UPPER,
    _DIAGONAL,
    _TENSOR[6:],
    ["apar", "aperp"],
    ["a"],
    list("xyz"),
    list("axyz"),
]
_NUMERIC = {name for form in _FORMS for name in form}
_MOST_COPIES, _LONGEST_TITLE = 100_000, 80
_TWO_PI = re.compile(r"/ ?\(?2 ?(π|pi)\)?|(?<=[(\[])2 ?(π|pi) ?[·×*x]? ?(?=\w?Hz)", re.IGNORECASE)


class Column(NamedTuple):
    position: int
    title: str
    unit: str | None


def is_header(line: str) -> bool:
    return best_split(line, _score)[0] > 0


def parse(
    text: str, unit: str | None, isotope: str | None, titles: list[str] | None, notes: list[str]
) -> list[Nucleus]:
    if titles is None:
        return from_rows(*split_table(text, _score, notes), unit, isotope, notes)
    rows, delimiter = split_rows(text, len(titles), notes)
    return from_rows([Row(0, titles), *rows], delimiter, unit, isotope, notes)


def from_rows(
    table: list[Row], delimiter: str, unit: str | None, isotope: str | None, notes: list[str]
) -> list[Nucleus]:
    """The first row is the header. On line 0, the user gave it."""
    header, *rows = table
    try:
        columns = _columns(header.cells, notes)
        form = _form(columns, notes)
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
    numbers = Numbers(
        [_cell(row, columns[name]) for row in rows for name in form], delimiter, notes
    )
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
            nuclei += _nuclei(row, columns, form, numbers, unit, isotope)
            if len(nuclei) > MAX_SPINS:
                raise ValueError(f"its count brings the nuclei above the limit of {MAX_SPINS:,}.")
        except ValueError as error:
            raise ValueError(f"line {row.line}: {error}") from None
    return nuclei


@lru_cache(1024)
def _understand(title: str) -> tuple[str | None, str | None]:
    """A column's meaning and unit, from a title such as 'A_xx (MHz)', 'a/mT' or 'x_nm'."""

    def meaning(words: str) -> str | None:
        return _MEANING.get(re.sub(r"[\s_.\-{}()\[\]$\\]", "", words.casefold()))

    if len(title) > _LONGEST_TITLE:
        return None, None
    if (plain := _TWO_PI.sub("", title)) != title:  # the sign of a frequency in cycles
        name, unit = _understand(plain)
        return (name, unit) if unit is None or unit.casefold().endswith("hz") else (None, None)
    if found := meaning(title):
        return found, None
    if match := re.fullmatch(r"(.+?)\s*[(\[]\s*(?:in )?([^()\[\]]*?)\s*[)\]]", title):
        return meaning(match[1]), match[2]
    for cut in re.finditer(r" in |[\s_/,.\-]+|(?<=[a-z])(?=[A-Z])", title):
        unit = title[cut.end() :]
        if meaning(title[: cut.start()]) and (units.COUPLING.find(unit) or units.LENGTH.find(unit)):
            return meaning(title[: cut.start()]), unit
    return None, None


def _score(cells: list[str]) -> int:
    found = [name for name, _ in map(_understand, cells[:200]) if name]
    return (
        len(found)
        if _NUMERIC.intersection(found) and 3 * len(found) >= sum(map(bool, cells))
        else 0
    )


def _columns(titles: list[str], notes: list[str]) -> dict[str, Column]:
    columns: dict[str, Column] = {}
    for position, title in enumerate(titles):
        name, unit = _understand(title)
        if name in columns and name != "comment":
            raise ValueError(f"the columns {columns[name].title!r} and {title!r} mean the same.")
        if name is not None:
            columns[name] = Column(position, title, unit)
        elif title:
            notes.append(left_out(title, "the column"))
    return columns


def _settle_nucleus(
    columns: dict[str, Column], rows: list[Row], isotope: str | None, notes: list[str]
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


def _form(columns: dict[str, Column], notes: list[str]) -> list[str]:
    """The columns that make up the tensor."""
    present = _NUMERIC.intersection(columns)
    couplings = present - set("xyz")
    # Beside a whole tensor, its mean and its position say nothing new.
    wanted = couplings - {"a"} if couplings >= set(_DIAGONAL) else couplings
    wanted = present if couplings <= {"a"} else wanted
    for form in _FORMS:
        if wanted == set(form):
            if others := ", ".join(repr(columns[name].title) for name in sorted(present - wanted)):
                notes.append(f"the tensor is taken as whole, and nothing is added from {others}.")
            return form
    raise ValueError(
        f"the columns {', '.join(sorted(present))} make no tensor. Give a; or Axx to Azz (all "
        "nine, the upper six, the diagonal or the z row); or Apar and Aperp; or x, y and z, "
        "with or without a."
    )


def _unit_row(row: Row, columns: dict[str, Column], form: list[str]) -> dict[str, Column] | None:
    """The columns with the units of a second header row, if this is one."""
    found = {name: _cell(row, columns[name]).strip("()[] ") for name in form}
    if not all(_kind(name).find(unit) for name, unit in found.items()):
        return None
    return columns | {
        name: columns[name]._replace(unit=settle_unit(unit, columns[name].unit, _kind(name), name))
        for name, unit in found.items()
    }


def _kind(name: str) -> units.Kind:
    return units.LENGTH if name in ("x", "y", "z") else units.COUPLING


def _cell(row: Row, column: Column | None) -> str:
    return row.cells[column.position] if column and column.position < len(row.cells) else ""


def _nuclei(
    row: Row,
    columns: dict[str, Column],
    form: list[str],
    numbers: Numbers,
    unit: str | None,
    isotope: str | None,
) -> list[Nucleus]:
    values = {}
    for name in form:
        column, kind = columns[name], _kind(name)
        place = f"column {column.title!r}"
        try:
            number, stated = numbers(_cell(row, column))
        except ValueError as error:
            raise ValueError(f"{place}: {error}") from None
        # With both couplings and positions, a unit for the whole row is for those that it fits.
        for_row, given = (
            None if x and form == _FORMS[-1] and _kind("a" if name != "a" else "x").find(x) else x
            for x in (_cell(row, columns.get("unit")), unit)
        )
        for other in filter(None, (for_row, column.unit)):
            stated = settle_unit(stated, other, kind, place)
        values[name] = number * kind.units[settle_unit(stated, given, kind, place)]
    own, label = _cell(row, columns.get("isotope")), _cell(row, columns.get("name"))
    if own and isotope and find_isotope(own) != find_isotope(isotope):
        raise ValueError(f"the isotope is {own}, but is also given as {isotope}.")
    if not (own or isotope):
        raise ValueError("it names no isotope.")
    isotope, count = own or isotope or "", _cell(row, columns.get("count")) or "1"
    if not (whole := re.fullmatch(r"\+?(\d+)([.,]0{1,2})?", count)) or int(whole[1]) > _MOST_COPIES:
        raise ValueError(f"count must be a whole number up to {_MOST_COPIES:,}, not {count!r}.")
    tensor = _tensor(values)
    if "x" in values:
        position = [values[name] * 1e9 for name in "xyz"], "nm"
        tensor = tensor + Nucleus.at(isotope, position).hyperfine("rad/s")
    return [Nucleus(isotope, (tensor, "rad/s"), label)] * int(whole[1])


def _tensor(values: dict[str, float]) -> np.ndarray:
    if "a" in values:
        return np.diag([values["a"]] * 3)
    if "apar" in values:
        values = {"azz": values["apar"], "azx": values["aperp"]}
    entries = [values.get(name, values.get(f"a{name[2]}{name[1]}", 0.0)) for name in _TENSOR]
    return np.reshape(entries, (3, 3))
