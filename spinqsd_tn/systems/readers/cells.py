"""Splitting a text table into its header, its rows and the lines around them."""

import csv
import io
import itertools
import re
import unicodedata
from collections.abc import Iterator
from typing import NamedTuple

from spinqsd_tn.systems.readers.common import READABLE, Row
from spinqsd_tn.systems.readers.numbers import is_number
from spinqsd_tn.systems.readers.titles import header_score

_DELIMITERS = (";", "\t", ",", "|", " ")  # of two that fit a header equally well, the first wins
# What a spreadsheet writes for a formula that failed, such as #N/A or #REF!, starts no comment.
_COMMENT = re.compile(r"\s*(?!#N/A|#[A-Z/0]+[!?])([#%]+ *)")
# Between spaces, a unit in brackets belongs to the word before it.
_WORD = re.compile(r'"[^"]*"|\S+(?:\s+[(\[][^)\]]{0,40}[)\]])?')
_MOST_TITLE_ROWS = 200  # above the header. It bounds the search in a long file that is no table


class Table(NamedTuple):
    header: Row  # on line 0 if the user gave it
    rows: list[Row]
    delimiter: str
    asides: list[Row]  # titles above the header, and lines with a mark


def split_table(text: str) -> Table:
    """The header and the delimiter are those that give the most known titles."""
    candidates = _possible_headers(text)
    if not candidates:
        raise ValueError(
            "no line is a header with a column of couplings or positions, such as "
            "'isotope, a (mT)' or 'isotope, Axx (MHz), Axy (MHz), …'. Add one, or give columns. "
            f"Or is it another format? {READABLE}"
        )
    _, header, delimiter = max(candidates, key=lambda x: (x[0], -x[1].line))
    rows, asides = list[Row](), list[Row]()
    for row in _rows(text, delimiter):
        if row.line < header.line and not row.mark:
            above = max((score for score, x, _ in candidates if x.line < row.line), default=0)
            numbers, cells = sum(map(is_number, row.cells)), sum(map(bool, row.cells))
            # One known word may be a title: it takes a row of mostly numbers to make it a header.
            if (above > 1 and numbers) or (above and 2 * numbers > cells > 1):
                raise ValueError(
                    f"line {row.line} belongs to another table than line {header.line}."
                )
        if row.cells != header.cells:  # a long table may repeat its header
            (asides if row.mark or row.line < header.line else rows).append(row)
    return Table(header, rows, delimiter, asides)


def split_rows(text: str, titles: list[str]) -> Table:
    """A table that has no header, with these titles as one."""
    for delimiter in _DELIMITERS:
        first = next((x for x in _rows(text, delimiter) if not x.mark), Row(1, []))
        if len(first.cells) == len(titles):
            lines = list(_rows(text, delimiter))
            rows, asides = [x for x in lines if not x.mark], [x for x in lines if x.mark]
            return Table(Row(0, titles), rows, delimiter, asides)
    raise ValueError(f"line {first.line}: it does not have {len(titles)} cells, as columns has.")


def is_header(line: str) -> bool:
    return bool(_possible_headers(line))


def _possible_headers(text: str) -> list[tuple[int, Row, str]]:
    """Each with its score and its delimiter."""
    return [
        (score, row, delimiter)
        for delimiter in _DELIMITERS
        for row in itertools.islice(_rows(text, delimiter), _MOST_TITLE_ROWS)
        if (score := header_score(row.cells))
    ]


def _rows(text: str, delimiter: str) -> Iterator[Row]:
    """Without rules and empty lines. Each further line of a quoted cell also comes as a row with
    the mark '"', since a stray quote could hide real rows.
    """
    lines = io.StringIO(unicodedata.normalize("NFKC", text).replace("\ufeff", "")).readlines()
    comments = list(map(_COMMENT.match, lines))
    lines = [line[x.end() :] if x else line for line, x in zip(lines, comments, strict=True)]
    for k, cells in _records(lines, delimiter):
        if re.search(r"[^\s\-=:+|]", "".join(cells)):
            mark = comment[1] if (comment := comments[k]) else ""
            yield Row(k + 1, [cell.strip().replace("\n", " ") for cell in cells], mark)
        for quoted in (line for cell in cells for line in cell.split("\n")[1:]):
            yield Row(k + 1, [cell.strip() for cell in quoted.split(delimiter)], '"')


def _records(lines: list[str], delimiter: str) -> Iterator[tuple[int, list[str]]]:
    """The index of each record's first line, and its cells."""
    if delimiter == " ":
        yield from enumerate([word.strip('"') for word in _WORD.findall(x)] for x in lines)
        return
    reader, start = csv.reader(lines, delimiter=delimiter, skipinitialspace=True), 0
    try:
        for cells in reader:
            yield start, cells
            start = reader.line_num
    except csv.Error as error:
        raise ValueError(f"line {start + 1}: {error}. Is a quote left open?") from None
