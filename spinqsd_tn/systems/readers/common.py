"""What the readers share."""

import json
import re
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from spinqsd_tn.systems import units

_QUADRUPOLE = re.compile(r"quad|nq[ci]|efg|e2q|eeq|q(cc|\b)|cq\b|eta$")
QUADRUPOLE_COLUMNS = "A quadrupole is read from a table's columns Qxx to Qzz, or P, with a unit."
# Titles and keys of what adds nothing to a nucleus.
COMMENTS = (
    *("comment", "comments", "note", "notes", "remark", "remarks", "description", "assignment"),
    *("reference", "references", "ref", "source", "citation", "doi", "date", "year"),
    *("error", "err", "uncertainty", "std", "sd", "±", "index", "idx", "row"),
)


@contextmanager
def at_line(text: str, offset: int) -> Iterator[None]:
    """Names the line of this offset in any error."""
    try:
        yield
    except ValueError as error:
        raise ValueError(f"line {text.count(chr(10), 0, offset) + 1}: {error}") from None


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


def settle_unit(stated: str | None, given: str | None, kind: units.Kind, name: str) -> str:
    """The unit that the file states or the user gives. If both do, they must agree."""
    if stated is None and given is None:
        raise ValueError(f"{name} has no unit. State it, as in 'a (mT)', or give unit.")
    found = [units.unit_of(unit, kind, name) for unit in (stated, given) if unit is not None]
    if kind.units[found[0]] != kind.units[found[-1]]:
        raise ValueError(f"{name} is in {stated}, but the unit is also given as {given}.")
    return found[0]
