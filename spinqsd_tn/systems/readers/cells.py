"""The cells of a text table as people save it, and the numbers in them."""

import csv
import re
import unicodedata
from collections.abc import Callable, Iterable
from typing import NamedTuple

_DELIMITERS = (";", "\t", ",", "|", " ")
_NUMBER = re.compile(r"([+-]?[\d.,']*\d[.,]?(?:[ed][+-]?\d+)?) ?([^\W\d].*)?", re.IGNORECASE)


class Row(NamedTuple):
    line: int
    cells: list[str]


def split_table(text: str, score: Callable[[list[str]], int]) -> tuple[list[Row], str]:
    """The rows from the header on, and the delimiter. A header is the line of highest `score`."""
    lines = unicodedata.normalize("NFKC", text).replace("\ufeff", "").split("\n")
    best, first, delimiter = 0, 0, ","
    for index, line in enumerate(lines[:200]):
        for candidate in _DELIMITERS:
            if (found := score(_cells(line.lstrip("#% "), candidate))) > best:
                best, first, delimiter = found, index, candidate
    if not best:
        raise ValueError(
            "no line is a header with a column of couplings or positions, such as "
            "'isotope, a (mT)' or 'isotope, Axx (MHz), Axy (MHz), …'."
        )
    rows = [Row(first + 1, _cells(lines[first].lstrip("#% "), delimiter))]
    for number, line in enumerate(lines[first + 1 :], first + 2):
        cells = _cells(line, delimiter)
        if re.search(r"[^\s\-=:+|]", "".join(cells)) and not line.lstrip().startswith(("#", "%")):
            rows += [Row(number, cells)] * (cells != rows[0].cells)
    return rows, delimiter


def _cells(line: str, delimiter: str) -> list[str]:
    if delimiter == " ":  # a unit in brackets belongs to the word before it
        found = re.findall(r'"[^"]*"|\S+(?:\s+[(\[][^)\]]*[)\]])?', line)
        return [cell.strip('"') for cell in found]
    try:
        return [
            cell.strip()
            for cell in next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
        ]
    except csv.Error:
        return [line]


def _parts(cell: str) -> tuple[str, str] | None:
    match = _NUMBER.fullmatch(re.sub(r"^[-−–] ?", "-", cell.lstrip("'")).replace("−", "-"))
    return None if match is None else (match[1].lower().replace("d", "e"), match[2] or "")


class Numbers:
    """Reads the cells of one table, which has one decimal mark throughout."""

    def __init__(self, cells: Iterable[str], delimiter: str) -> None:
        found = [parts[0] for parts in map(_parts, cells) if parts]
        # 1,234 may be a thousand and more; 0,234 and 1,23 may not.
        sure = {
            max(",.", key=text.rfind)
            for text in found
            if re.search("[.,]", text) and not re.fullmatch(r"[+-]?[1-9]\d{0,2}([.,]\d{3})", text)
        }
        self.mark: str | None = sure.pop() if len(sure) == 1 else None
        self.mixed = len(sure) > 1
        if self.mark is None and not self.mixed:
            commas, points = (any(mark in text for text in found) for mark in ",.")
            self.mark = "." if not commas else "," if delimiter == ";" and not points else None

    def __call__(self, cell: str) -> tuple[float, str | None]:
        """The number, and the unit that follows it in the cell."""
        if (parts := _parts(cell)) is None:
            raise ValueError(f"{cell!r} is not a number." if cell else "the cell is empty.")
        text, unit = parts
        if self.mark is None and "," in text:
            raise ValueError(f"the comma in {cell!r} may or may not be a decimal mark. Use points.")
        mark, other = (",", ".") if self.mark == "," else (".", ",")
        if re.match(rf"[+-]?[1-9]\d{{0,2}}([{other}']\d{{3}})+\{mark}", text):
            text = re.sub(f"[{other}']", "", text)
        if other in text:
            raise ValueError(f"{cell!r} has {other!r}, but the table's decimal mark is {mark!r}.")
        try:
            return float(text.replace(",", ".")), unit or None
        except ValueError:
            raise ValueError(f"{cell!r} is not a number.") from None
