"""What the readers share."""

import re

from spinqsd_tn.systems import units

OUTSIDE = "quadrupole terms and couplings between nuclei are outside the theory, and are left out"
_BEYOND = re.compile(r"quad|nq[ci]|efg|e2q|eeq|q(cc|[xyz]{2}|$)|cq$|eta$|j$|j_?nn|j_?coupl|nuclear")


def left_out(key: str, where: str) -> str:
    """The note for a key or a column that is not read."""
    if _BEYOND.match(key.casefold()):
        return f"{where} {key!r}: {OUTSIDE}."
    return f"{where} {key!r} is not understood, and is left out."


def settle_unit(stated: str | None, given: str | None, kind: units.Kind, name: str) -> str:
    """The unit that the file states or the user gives. If both do, they must agree."""
    if stated is None and given is None:
        raise ValueError(f"{name} has no unit. State it, as in 'a (mT)', or give unit.")
    found = [units.unit_of(unit, kind, name) for unit in (stated, given) if unit is not None]
    if kind.units[found[0]] != kind.units[found[-1]]:
        raise ValueError(f"{name} is in {stated}, but the unit is also given as {given}.")
    return found[0]
