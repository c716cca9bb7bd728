"""The numbers in a table's cells, which may have decimal commas, uncertainties and units."""

import re

_NUMBER = re.compile(r"([+-]?[\d.,']*\d[.,]?(?:[ed][+-]?\d+)?) ?([^\W\d].*)?", re.IGNORECASE)
_SPACED_THOUSANDS = re.compile(r"^[+-]?[1-9]\d{0,2}( \d{3})+(?=[.,])")
_UNCERTAINTY = re.compile(
    r"(?<=[\d.,]) ?(\(\d+([.,]\d+)?\)|(±|\+/?-) ?\d*[.,]?\d+(e[+-]?\d+)?)", re.I
)
_LONGEST_CELL = 120  # characters: more than any number has, and the patterns are slow on long text


def is_number(cell: str) -> bool:
    """Whether the cell holds a number, with or without a unit."""
    return _digits_and_unit(cell) is not None


def _digits_and_unit(cell: str) -> tuple[str, str] | None:
    if len(cell) > _LONGEST_CELL:
        return None
    plain = re.sub(r"^[-−–] ?", "-", cell.lstrip("'")).replace("−", "-")
    plain = _SPACED_THOUSANDS.sub(lambda match: match[0].replace(" ", ""), plain)
    match = _NUMBER.fullmatch(_UNCERTAINTY.sub("", plain, 1))
    return None if match is None else (match[1].lower().replace("d", "e"), match[2] or "")


class NumberReader:
    """Reads the cells of one table, which has one decimal mark throughout."""

    def __init__(self, cells: list[str], delimiter: str, notes: list[str]) -> None:
        if any(_UNCERTAINTY.search(cell[:_LONGEST_CELL]) for cell in cells):
            notes.append("the uncertainties of its numbers are not used.")
        numbers = [parts[0] for parts in map(_digits_and_unit, cells) if parts]
        # 1,234 may be a thousand and more; 0,234 and 1,23 may not.
        sure = {
            max(",.", key=text.rfind)
            for text in numbers
            if re.search("[.,]", text) and not re.fullmatch(r"[+-]?[1-9]\d{0,2}([.,]\d{3})", text)
        }
        self.mark: str | None = sure.pop() if len(sure) == 1 else None
        self.mixed = len(sure) > 1
        if self.mark is None and not self.mixed:
            commas, points = (any(mark in text for text in numbers) for mark in ",.")
            self.mark = "." if not commas else "," if delimiter == ";" and not points else None

    def __call__(self, cell: str) -> tuple[float, str | None]:
        """The number, and the unit that follows it in the cell."""
        if (parts := _digits_and_unit(cell)) is None:
            raise ValueError(f"{cell!r:.80} is not a number." if cell else "the cell is empty.")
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
