"""Tables with one nucleus a row."""

import re

import numpy as np

from spinqsd_tn.model.checks import MAX_SPINS, errors_in
from spinqsd_tn.systems import units
from spinqsd_tn.systems.isotopes import Isotope, find_isotope
from spinqsd_tn.systems.nucleus import Nucleus
from spinqsd_tn.systems.readers import titles, unread
from spinqsd_tn.systems.readers.cells import Table, split_rows, split_table
from spinqsd_tn.systems.readers.common import Row, Source, settle_unit
from spinqsd_tn.systems.readers.numbers import NumberReader
from spinqsd_tn.systems.readers.titles import Column, kind_of

_ENTRIES = [(row, column) for row in "xyz" for column in "xyz"]
_LARGEST = 1e100  # in SI; sums of such numbers do not overflow
_WHOLE = re.compile(r"\+?(\d{1,9})([.,]0{1,2})?")
_BLANK = ("", "-", "--", "–", "—", "−", "n/a", "na", "nan", "none", "null")
_ROUNDING = 0.02  # of a tensor's mean, relative to its largest entry: that of two printed digits


def parse(source: Source, header: list[str] | None = None) -> list[Nucleus]:
    text = source.text
    return nuclei_of(split_table(text) if header is None else split_rows(text, header), source)


def nuclei_of(table: Table, source: Source) -> list[Nucleus]:
    header, rows, delimiter, _ = table
    unread.note_if_cut(source.text, rows, source.notes)
    width = max(k for k, title in enumerate(header.cells) if title or not header.line) + 1
    with errors_in(f"line {header.line}" if header.line else "columns"):
        columns, unknown = titles.find_columns(header.cells[:width])
        form = titles.hyperfine_form(columns)
        if rows and (stated := _unit_row(rows[0], columns, form)):
            columns, rows = stated, rows[1:]
        if "nucleus" in columns:
            _settle_nucleus(columns, rows, source.isotope, source.notes)
        reader = _RowReader(columns, form, rows, delimiter, source)
        if source.isotope is None and "isotope" not in columns:
            raise ValueError("no column is named 'isotope'. Add one, or give isotope.")
        for column in unknown:
            if column.title or header.line:  # in `columns`, an empty title skips its column
                unread.check_column(column, rows, source.notes)
    unread.check_asides(table, [columns[x] for x in form], columns.get("isotope"), source.notes)
    if "name" in columns and "count" not in columns:
        unread.check_names(columns["name"], rows)

    nuclei: list[Nucleus] = []
    for row in rows:
        with errors_in(f"line {row.line}"):
            if any(row.cells[width:]) or (delimiter == " " and len(row.cells) < width):
                hint = " Are there decimal commas?" if delimiter == "," else ""
                raise ValueError(f"it has {len(row.cells)} cells, and the header {width}.{hint}")
            text = _cell(row, columns.get("count")) or "1"
            if not (count := _WHOLE.fullmatch(text)):
                raise ValueError(f"count must be a whole number, not {text!r:.80}.")
            if len(nuclei) + int(count[1]) > MAX_SPINS:
                raise ValueError(f"its count brings the nuclei above the limit of {MAX_SPINS:,}.")
            nuclei += [reader.nucleus(row)] * int(count[1])
    return nuclei


class _RowReader:
    """Makes a nucleus from a row. `form` names the columns of its hyperfine tensor."""

    def __init__(
        self,
        columns: dict[str, Column],
        form: list[str],
        rows: list[Row],
        delimiter: str,
        source: Source,
    ) -> None:
        self.columns, self.form, self.source = columns, form, source
        self.quadrupole_form = titles.quadrupole_form(columns)
        self.position_form = list("xyz") if "x" in columns and "x" not in form else []
        numeric = form + self.quadrupole_form + self.position_form
        cells = [columns[name].of(row) for row in rows for name in numeric]
        self.number = NumberReader(cells, delimiter, source.notes)

    def nucleus(self, row: Row) -> Nucleus:
        row_unit, unit = _cell(row, self.columns.get("unit")), self.source.unit
        values, isotope = self._values(row, self.form, row_unit, unit), self._isotope(row)
        tensor, position, Q = _tensor(values), _position(values), None
        computed = None if position is None else Nucleus.at(isotope, position).hyperfine("rad/s")
        if computed is not None:
            tensor = tensor + computed
        elif self._is_filled(row, self.position_form):
            position = _position(self._values(row, self.position_form, row_unit, unit))
        if self._is_filled(row, self.quadrupole_form):
            Q = self._quadrupole(row, row_unit or unit), "rad/s"
        name = _cell(row, self.columns.get("name"))
        nucleus = Nucleus(isotope, (tensor, "rad/s"), name, quadrupole=Q, position=position)
        return nucleus.changed(_computed=computed)

    def _isotope(self, row: Row) -> str | Isotope:
        stated, argument = _cell(row, self.columns.get("isotope")), self.source.isotope
        if isinstance(argument, Isotope) and stated == argument.name:
            return argument
        if stated and argument and find_isotope(stated) != find_isotope(argument):
            raise ValueError(f"the isotope is {stated}, but is also given as {argument}.")
        if not (isotope := stated or argument):
            raise ValueError("it names no isotope.")
        return isotope

    def _is_filled(self, row: Row, names: list[str]) -> bool:
        return any(self.columns[name].of(row).casefold() not in _BLANK for name in names)

    def _values(
        self, row: Row, names: list[str], row_unit: str | None, unit: str | None
    ) -> dict[str, float]:
        """The values of these columns in SI. `row_unit` is from the column 'unit'."""
        has_both_kinds = "x" in self.columns and self.form != list("xyz")
        values = {}
        for name in names:
            column, kind = self.columns[name], kind_of(name)
            place = f"column {column.title!r}"
            with errors_in(place):
                number, stated = self.number(column.of(row))
            # With both couplings and positions, a unit for the whole row is for those that it fits.
            other_kind = units.COUPLING if kind is units.LENGTH else units.LENGTH
            shared, argument = (
                None if x and has_both_kinds and other_kind.find(x) else x for x in (row_unit, unit)
            )
            for other in filter(None, (shared, column.unit)):
                stated = settle_unit(stated, other, kind, place)
            values[name] = number * kind.units[settle_unit(stated, argument, kind, place)]
            if not abs(values[name]) < _LARGEST:
                raise ValueError(f"{place}: {column.of(row)!r:.80} is too large.")
        return values

    def _quadrupole(self, row: Row, unit: str | None) -> np.ndarray | float:
        """Q or P in rad/s. `unit` is that of the couplings, and serves if Q has none."""
        if self.quadrupole_form == ["p"]:  # with no unit of its own, P may be anything
            return self._values(row, ["p"], None, None)["p"]
        try:
            return _symmetric(self._values(row, self.quadrupole_form, None, None), "q")
        except ValueError:
            return _symmetric(self._values(row, self.quadrupole_form, None, unit), "q")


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
    columns = dict(columns)
    for name, unit in stated.items():
        unit = settle_unit(unit, columns[name].unit, kind_of(name), name)
        columns[name] = columns[name]._replace(unit=unit)
    return columns


def _cell(row: Row, column: Column | None) -> str:
    return column.of(row) if column else ""


def _position(values: dict[str, float]) -> tuple[list[float], str] | None:
    return ([values[name] * 1e9 for name in "xyz"], "nm") if "x" in values else None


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
    """The tensor, with each entry that is absent taken from its mirror image."""
    entries = [values.get(letter + i + k, values.get(letter + k + i, 0.0)) for i, k in _ENTRIES]
    return np.reshape(entries, (3, 3))
