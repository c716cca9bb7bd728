"""What the readers share."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from spinqsd_tn.systems import units
from spinqsd_tn.systems.isotopes import Isotope
from spinqsd_tn.systems.nucleus import Nucleus

_QUADRUPOLE = re.compile(r"quad|nq[ci]|efg|e2q|eeq|q(cc|\b)|cq\b|eta$")
QUADRUPOLE_COLUMNS = "A quadrupole is read from a table's columns Qxx to Qzz, or P, with a unit."


def from_file(
    isotope: str | Isotope, hyperfine: Any, name: str, quadrupole: Any = None, position: Any = None
) -> Nucleus:
    """A nucleus whose quadrupole, if it has one, is marked as the file's and not the user's."""
    nucleus = Nucleus(isotope, hyperfine, name, quadrupole=quadrupole, position=position)
    nucleus._freeze(_quadrupole_from_file=nucleus._has_quadrupole)
    return nucleus


@contextmanager
def at_line(text: str, offset: int) -> Iterator[None]:
    """Names the line of this offset in any error."""
    try:
        yield
    except ValueError as error:
        raise ValueError(f"line {text.count(chr(10), 0, offset) + 1}: {error}") from None


def left_out(key: str, where: str) -> str:
    """The note for a key or a column that is not read."""
    hint = f" {QUADRUPOLE_COLUMNS}" if _QUADRUPOLE.match(key.casefold()) else ""
    return f"{where} {key!r} is not understood, and is left out.{hint}"


def settle_unit(stated: str | None, given: str | None, kind: units.Kind, name: str) -> str:
    """The unit that the file states or the user gives. If both do, they must agree."""
    if stated is None and given is None:
        raise ValueError(f"{name} has no unit. State it, as in 'a (mT)', or give unit.")
    found = [units.unit_of(unit, kind, name) for unit in (stated, given) if unit is not None]
    if kind.units[found[0]] != kind.units[found[-1]]:
        raise ValueError(f"{name} is in {stated}, but the unit is also given as {given}.")
    return found[0]
