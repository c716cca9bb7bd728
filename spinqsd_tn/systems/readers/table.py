"""Tables with one nucleus a row. `docs/systems.md` lists the columns."""

import re
from typing import NamedTuple

import numpy as np

from spinqsd_tn.systems import units
from spinqsd_tn.systems.isotopes import find_isotope
from spinqsd_tn.systems.nucleus import Nucleus
from spinqsd_tn.systems.readers.cells import Numbers, Row, split_table
from spinqsd_tn.systems.readers.common import left_out, settle_unit

_TENSOR = [f"a{row}{column}" for row in "xyz" for column in "xyz"]
_SPELLINGS = {
    "name": "name label atom id site",
    "isotope": "isotope element",
    "nucleus": "nucleus nuclei",  # holds either of those two
    "count": "count",
    "unit": "unit units",
    "comment": "comment comments note notes remark remarks",
    "a": "a aiso hfc hfcc hyperfine coupling hyperfinecoupling",
    "apar": "apar aparallel a∥ a||",
    "aperp": "aperp aperpendicular a⊥",
    **{name: name for name in (*_TENSOR, *"xyz")},
}
_MEANING = {spelling: name for name, all_ in _SPELLINGS.items() for spelling in all_.split()}
_UPPER, _DIAGONAL = [_TENSOR[k] for k in (0, 1, 2, 4, 5, 8)], _TENSOR[::4]
_FORMS = [_TENSOR, _UPPER, _DIAGONAL, _TENSOR[6:], ["apar", "aperp"], ["a"], list("xyz")]
_NUMERIC = {name for form in _FORMS for name in form}
_MOST_COPIES = 100_000


class Column(NamedTuple):
    position: int
    title: str
    unit: str | None


def parse(text: str, unit: str | None, isotope: str | None, notes: list[str]) -> list[Nucleus]:
    (header, *rows), delimiter = split_table(text, _score)
    try:
        columns = _columns(header.cells, notes)
        form = _form(columns, notes)
        if rows and (stated := _unit_row(rows[0], columns, form)):
            columns, rows = stated, rows[1:]
        if isotope is None and "isotope" not in columns:
            raise ValueError("no column is named 'isotope'. Add one, or give isotope.")
    except ValueError as error:
        raise ValueError(f"line {header.line}: {error}") from None
    numbers = Numbers((_cell(row, columns[name]) for row in rows for name in form), delimiter)
    width = max(k for k, title in enumerate(header.cells) if title) + 1
    nuclei = []
    for row in rows:
        try:
            if any(row.cells[width:]) or (delimiter == " " and len(row.cells) < width):
                hint = " Are there decimal commas?" if delimiter == "," else ""
                raise ValueError(f"it has {len(row.cells)} cells, and the header {width}.{hint}")
            nuclei += _nuclei(row, columns, form, numbers, unit, isotope)
        except ValueError as error:
            raise ValueError(f"line {row.line}: {error}") from None
    return nuclei


def _understand(title: str) -> tuple[str | None, str | None]:
    """A column's meaning and unit, from a title such as 'A_xx (MHz)', 'a/mT' or 'x_nm'."""

    def meaning(words: str) -> str | None:
        return _MEANING.get(re.sub(r"[\s_.\-{}$\\]", "", words.casefold()))

    if found := meaning(title):
        return found, None
    if match := re.fullmatch(r"(.+?)\s*[(\[]\s*(?:in )?(.*?)\s*[)\]]", title):
        return meaning(match[1]), match[2]
    for cut in re.finditer(r" in |[\s_/,.\-]+|(?<=[a-z])(?=[A-Z])", title):
        unit = title[cut.end() :]
        if meaning(title[: cut.start()]) and (units.COUPLING.find(unit) or units.LENGTH.find(unit)):
            return meaning(title[: cut.start()]), unit
    return None, None


def _score(cells: list[str]) -> int:
    found = [name for name, _ in map(_understand, cells) if name]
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
    if "nucleus" in columns:
        columns.setdefault("name" if "isotope" in columns else "isotope", columns.pop("nucleus"))
    return columns


def _form(columns: dict[str, Column], notes: list[str]) -> list[str]:
    """The columns that make up the tensor."""
    present = _NUMERIC.intersection(columns)
    couplings = present - set("xyz")
    # Beside a whole tensor its mean says nothing new, and positions are a last resort.
    wanted = (couplings - {"a"} if couplings >= set(_DIAGONAL) else couplings) or present
    for form in _FORMS:
        if wanted == set(form):
            if "a" in couplings - wanted:
                notes.append(
                    f"the tensor is taken as whole, and {columns['a'].title!r} is not added."
                )
            return form
    raise ValueError(
        f"the columns {', '.join(sorted(present))} make no tensor. Give a; or Axx to Azz (all "
        "nine, the upper six, the diagonal or the z row); or Apar and Aperp; or x, y and z."
    )


def _unit_row(row: Row, columns: dict[str, Column], form: list[str]) -> dict[str, Column] | None:
    """The columns with the units of a second header row, if this is one."""
    found = {name: _cell(row, columns[name]).strip("()[] ") for name in form}
    if not all(_kind(form).find(unit) for unit in found.values()):
        return None
    return columns | {
        name: columns[name]._replace(unit=settle_unit(unit, columns[name].unit, _kind(form), name))
        for name, unit in found.items()
    }


def _kind(form: list[str]) -> units.Kind:
    return units.LENGTH if "x" in form else units.COUPLING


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
    kind, values = _kind(form), {}
    for name in form:
        column = columns[name]
        try:
            number, stated = numbers(_cell(row, column))
        except ValueError as error:
            raise ValueError(f"column {column.title!r}: {error}") from None
        for other in filter(None, (_cell(row, columns.get("unit")), column.unit)):
            stated = settle_unit(stated, other, kind, f"column {column.title!r}")
        values[name] = (
            number * kind.units[settle_unit(stated, unit, kind, f"column {column.title!r}")]
        )
    own, label = _cell(row, columns.get("isotope")), _cell(row, columns.get("name"))
    if own and isotope and find_isotope(own) != find_isotope(isotope):
        raise ValueError(f"the isotope is {own}, but is also given as {isotope}.")
    if not (own or isotope):
        raise ValueError("it names no isotope.")
    isotope, count = own or isotope or "", _cell(row, columns.get("count")) or "1"
    if not (whole := re.fullmatch(r"\+?(\d+)([.,]0{1,2})?", count)) or int(whole[1]) > _MOST_COPIES:
        raise ValueError(f"count must be a whole number up to {_MOST_COPIES:,}, not {count!r}.")
    if kind is units.LENGTH:
        position = np.array(list(values.values())) * 1e9
        return [Nucleus.at(isotope, (position, "nm"), label)] * int(whole[1])
    return [Nucleus(isotope, (_tensor(values), "rad/s"), label)] * int(whole[1])


def _tensor(values: dict[str, float]) -> np.ndarray:
    if "a" in values:
        return values["a"] * np.eye(3)
    if "apar" in values:
        values = {"azz": values["apar"], "azx": values["aperp"]}
    entries = [values.get(name, values.get(f"a{name[2]}{name[1]}", 0.0)) for name in _TENSOR]
    return np.reshape(entries, (3, 3))
