"""What the readers share: the file that is being read, JSON, and the choice of a unit."""

import json
import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any, NamedTuple, TypeVar

from spinqsd_tn.systems import units
from spinqsd_tn.systems.isotopes import Isotope

T = TypeVar("T")

READABLE = (
    "Those that are read are tables with a header, .xyz positions, RadicalPy's molecule JSON, "
    "ORCA's main output and property files, Gaussian logs and SpinXML."
)
_QUADRUPOLE = re.compile(r"quad|nq[ci]|efg|e2q|eeq|q(cc|\b)|cq\b|eta$")
QUADRUPOLE_COLUMNS = "A quadrupole is read from a table's columns Qxx to Qzz, or P, with a unit."
# Titles and keys of what adds nothing to a nucleus.
COMMENTS = (
    *("comment", "comments", "note", "notes", "remark", "remarks", "description", "assignment"),
    *("reference", "references", "ref", "source", "citation", "doi", "date", "year"),
    *("error", "err", "uncertainty", "std", "sd", "±", "index", "idx", "row"),
)


@dataclass
class Source:
    """A file's text, the user's arguments, and what a reader reports besides the nuclei."""

    text: str
    unit: str | None = None
    isotope: str | Isotope | None = None
    selecting: bool = False  # whether the user names the nuclei to keep
    notes: list[str] = field(default_factory=list)  # each becomes a warning
    assumes_isotopes: bool = False  # as a calculation does, which takes every carbon as ¹³C

    def declare_calculation(self, couplings: str) -> None:
        """The file is the output of a program, which prints these couplings in MHz."""
        settle_unit("MHz", self.unit, units.COUPLING, couplings)
        self.assumes_isotopes = True

    def last(self, sections: Sequence[T], what: str, keyword: str) -> T:
        """The last section of one kind. `keyword` makes the program print one."""
        if not sections:
            raise ValueError(f"it has no {what}. Ask for one with {keyword}.")
        if len(sections) > 1:
            self.notes.append(f"it has more than one {what}; the last is read.")
        return sections[-1]

    @contextmanager
    def errors_at(self, offset: int) -> Iterator[None]:
        """Name the line of this offset in any error."""
        try:
            yield
        except ValueError as error:
            raise ValueError(f"line {self.text.count(chr(10), 0, offset) + 1}: {error}") from None


class Row(NamedTuple):
    """A line of a table."""

    line: int
    cells: list[str]
    mark: str = ""  # "#" or "%" with the space that follows, or '"' within a quoted cell


def not_understood(key: str, where: str, way_out: str) -> ValueError:
    """The error for a key or a column that could change a coupling or a count."""
    hint = f" {QUADRUPOLE_COLUMNS}" if _QUADRUPOLE.match(key.casefold()) else ""
    return ValueError(
        f"{where} {key!r:.80} is not understood, and could change a coupling or a count.{hint} "
        + way_out
    )


def load_json(text: str) -> dict[str, Any]:
    """The outermost object, as `fields` gives it. Every number is a float."""
    try:
        return fields(json.loads(text, object_pairs_hook=_unique, parse_int=float), "the file")
    except json.JSONDecodeError as error:
        raise ValueError(f"line {error.lineno}: this is not valid JSON ({error.msg}).") from None
    except RecursionError:
        raise ValueError("its brackets are nested too deeply.") from None


def fields(value: Any, name: str) -> dict[str, Any]:
    """A JSON object with its keys in lower case."""
    if not isinstance(value, dict):
        raise ValueError(f"{name} must be a JSON object.")
    return _unique([(key.strip().casefold(), item) for key, item in value.items()])


def _unique(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    entries: dict[str, Any] = {}
    for key, value in pairs:
        if key in entries:
            raise ValueError(f"{key!r} appears twice in one object.")
        entries[key] = value
    return entries


def settle_unit(stated: str | None, argument: str | None, kind: units.Kind, name: str) -> str:
    """The unit that the file states or the user gives. If both do, they must agree."""
    if stated is None and argument is None:
        raise ValueError(f"{name} has no unit. State it, as in 'a (mT)', or give unit.")
    names = [units.unit_of(unit, kind, name) for unit in (stated, argument) if unit is not None]
    if kind.units[names[0]] != kind.units[names[-1]]:
        raise ValueError(f"{name} is in {stated}, but the unit is also given as {argument}.")
    return names[0]
