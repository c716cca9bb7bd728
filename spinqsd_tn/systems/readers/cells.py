"""The cells of a text table as people save it, and the numbers in them."""

import csv
import re
import unicodedata
from collections.abc import Callable, Iterator
from typing import NamedTuple

from spinqsd_tn.systems.readers.formats import READ

_DELIMITERS = (";", "\t", ",", "|", " ")
_NUMBER = re.compile(r"([+-]?[\d.,']*\d[.,]?(?:[ed][+-]?\d+)?) ?([^\W\d].*)?", re.IGNORECASE)
_SPACED_THOUSANDS = re.compile(r"^[+-]?[1-9]\d{0,2}( \d{3})+(?=[.,])")
_UNCERTAINTY = re.compile(
    r"(?<=[\d.,]) ?(\(\d+([.,]\d+)?\)|(±|\+/?-) ?\d*[.,]?\d+(e[+-]?\d+)?)", re.I
)
# What a spreadsheet writes for a formula that failed, such as #N/A or #REF!, starts no comment.
_COMMENT = re.compile(r"\s*((?!#N/A|#[A-Z/0]+[!?])[#%]+ *)?(.*)", re.DOTALL)
_OPEN_QUOTE = re.compile(r'(^|[,;\t|]) ?"[^"]*$')
_LONGEST_CELL, _MOST_LINES_A_CELL, _MOST_TITLE_LINES = 120, 30, 200


class Row(NamedTuple):
    line: int
    cells: list[str]
    mark: str = ""  # what makes it a comment: "#" or "%", and the space that follows


class Table(NamedTuple):
    header: Row  # on line 0 if the user gave it
    rows: list[Row]
    delimiter: str
    asides: list[Row]  # titles above the header, and comments


Score = Callable[[list[str]], int]


def split_table(text: str, score: Score) -> Table:
    """The header is the line of highest `score`."""
    lines = list(_lines(text))
    scores = [best_split(line, score) for _, line in lines[:_MOST_TITLE_LINES]]
    first = max(range(len(scores)), key=lambda k: scores[k][0])
    best, delimiter = scores[first]
    if not best:
        raise ValueError(
            "no line is a header with a column of couplings or positions, such as "
            "'isotope, a (mT)' or 'isotope, Axx (MHz), Axy (MHz), …'. Add one, or give columns. "
            f"Or is it another format? {READ}"
        )
    header = Row(lines[first][0], _cells(lines[first][1].lstrip("#% "), delimiter))
    titles = list(_rows(lines[:first], delimiter))
    for row in titles:
        above = max((scores[k][0] for k in range(first) if lines[k][0] < row.line), default=0)
        numbers, cells = sum(map(is_number, row.cells)), sum(map(bool, row.cells))
        # One known word may be a title, so it takes a line of mostly numbers to make it a header.
        if not row.mark and ((above > 1 and numbers) or (above and 2 * numbers > cells > 1)):
            raise ValueError(f"line {row.line} belongs to another table than line {header.line}.")
    below = [row for row in _rows(lines[first + 1 :], delimiter) if row.cells != header.cells]
    rows, comments = [x for x in below if not x.mark], [x for x in below if x.mark]
    return Table(header, rows, delimiter, titles + comments)


def split_rows(text: str, titles: list[str]) -> Table:
    """A table that has no header, with these titles as one."""
    lines, line = list(_lines(text)), 1
    for delimiter in _DELIMITERS:
        first = next((x for x in _rows(lines, delimiter) if not x.mark), Row(1, []))
        if len(first.cells) == len(titles):
            every = list(_rows(lines, delimiter))
            rows, comments = [x for x in every if not x.mark], [x for x in every if x.mark]
            return Table(Row(0, titles), rows, delimiter, comments)
        line = first.line
    raise ValueError(f"line {line}: it does not have {len(titles)} cells, as columns has.")


def note_if_cut(text: str, rows: list[Row], notes: list[str]) -> None:
    """A table has no end mark, but a last number that lacks digits and a line end was cut."""
    *others, last = [len(row.cells[-1].partition(".")[2]) for row in rows if row.cells] or [0]
    open_ended = len(others) > 1 and text.endswith(rows[-1].cells[-1]) and text[-1] in "0123456789."
    if open_ended and len(set(others)) == 1 and last < others[0]:
        notes.append(f"line {rows[-1].line} ends in a number with few digits. Was it cut short?")


def best_split(line: str, score: Score) -> tuple[int, str]:
    """A line's highest score as a header, and the delimiter that gives it."""
    scores = ((score(_cells(line[:5000].lstrip("#% "), mark)), mark) for mark in _DELIMITERS)
    return max(scores, key=lambda pair: pair[0])


def _lines(text: str) -> Iterator[tuple[int, str]]:
    """With their numbers. Those that a quoted cell spans are joined."""
    lines, k = unicodedata.normalize("NFKC", text).replace("\ufeff", "").split("\n"), 0
    while k < len(lines):
        line, more = lines[k], lines[k + 1 : k + _MOST_LINES_A_CELL]
        count = 0
        if line.count('"') % 2 and _OPEN_QUOTE.search(line.replace('""', "")[-1000:]):
            # A line that opens its own cell shows that the quote was a stray one.
            ends = [i for i, x in enumerate(more, 1) if '"' in x.replace('""', "")]
            closes = ends and re.match(r'[^"]*" *([,;\t|]|$)', more[ends[0] - 1].replace('""', ""))
            count = ends[0] if closes else 0
            for cells in (re.split(r"[,;\t|]", x.split('"')[0]) for x in more[:count]):
                if len(cells) > 2 and any(is_number(cell.strip()) for cell in cells):
                    raise ValueError(
                        f"line {k + 1}: its quote ends on line {k + 1 + count}, and so hides what "
                        "looks like a row. Remove the quotes, or the line breaks between them."
                    )
        yield k + 1, " ".join([line, *more[:count]])
        k += 1 + count


def _rows(lines: list[tuple[int, str]], delimiter: str) -> Iterator[Row]:
    """Without rules and empty lines."""
    for number, line in lines:
        match = _COMMENT.fullmatch(line)
        mark, rest = (match[1], match[2]) if match and match[1] else ("", line)
        cells = _cells(rest, delimiter)
        if re.search(r"[^\s\-=:+|]", "".join(cells)):
            yield Row(number, cells, mark)


def is_number(cell: str) -> bool:
    """With or without a unit."""
    return _parts(cell) is not None


def _cells(line: str, delimiter: str) -> list[str]:
    if delimiter == " ":  # a unit in brackets belongs to the word before it
        words = re.findall(r'"[^"]*"|\S+(?:\s+[(\[][^)\]]{0,40}[)\]])?', line)
        return [cell.strip('"') for cell in words]
    try:
        return [
            cell.strip()
            for cell in next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
        ]
    except csv.Error:
        return [line]


def _parts(cell: str) -> tuple[str, str] | None:
    if len(cell) > _LONGEST_CELL:
        return None
    plain = re.sub(r"^[-−–] ?", "-", cell.lstrip("'")).replace("−", "-")
    plain = _SPACED_THOUSANDS.sub(lambda match: match[0].replace(" ", ""), plain)
    match = _NUMBER.fullmatch(_UNCERTAINTY.sub("", plain, 1))
    return None if match is None else (match[1].lower().replace("d", "e"), match[2] or "")


class Numbers:
    """Reads the cells of one table, which has one decimal mark throughout."""

    def __init__(self, cells: list[str], delimiter: str, notes: list[str]) -> None:
        if any(_UNCERTAINTY.search(cell[:_LONGEST_CELL]) for cell in cells):
            notes.append("the uncertainties of its numbers are not used.")
        numbers = [parts[0] for parts in map(_parts, cells) if parts]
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
        if (parts := _parts(cell)) is None:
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
