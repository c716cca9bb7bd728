"""What the titles of a table's columns mean. `docs/files.md` lists them."""

import re
from functools import lru_cache
from typing import NamedTuple

from spinqsd_tn.systems import units
from spinqsd_tn.systems.readers.common import COMMENTS, QUADRUPOLE_COLUMNS, Row

_TENSOR = [f"a{row}{column}" for row in "xyz" for column in "xyz"]
_QUADRUPOLE = ["p", *(f"q{name[1:]}" for name in _TENSOR)]
_SPELLINGS = {
    "name": "name label atom id site",
    "isotope": "isotope element",
    "nucleus": "nucleus nuclei",  # holds either of those two, or a count
    "count": "count copies numberofnuclei noofnuclei equivalentnuclei equivalent",
    "unit": "unit units",
    "comment": " ".join(COMMENTS),
    "a": "a aiso afc acontact contact fermicontact hfc hfcc hyperfine coupling hyperfinecoupling",
    "apar": "apar aparallel a∥ a||",
    "aperp": "aperp aperpendicular a⊥",
    **{name: f"{name} t{name[1:]}" for name in _TENSOR},
    **{name: name for name in (*_QUADRUPOLE, *"xyz")},
}
_MEANING = {spelling: name for name, all_ in _SPELLINGS.items() for spelling in all_.split()}
_UPPER = ["axx", "axy", "axz", "ayy", "ayz", "azz"]
_DIAGONAL = ["axx", "ayy", "azz"]
# The sets of columns that give a hyperfine tensor.
_FORMS = [
    *(contact + form for contact in ([], ["a"]) for form in (_TENSOR, _UPPER, _DIAGONAL)),
    ["azx", "azy", "azz"],
    ["apar", "aperp"],
    ["a"],
    list("xyz"),
    list("axyz"),
]
_NUMERIC = {name for form in _FORMS for name in form}
_LONGEST_TITLE = 80  # characters: more than any known title has with its unit
_TWO_PI = re.compile(r"/ ?\(?2 ?(π|pi)\)?|(?<=[(\[])2 ?(π|pi) ?[·×*x]? ?(?=\w?Hz)", re.IGNORECASE)


class Column(NamedTuple):
    position: int
    title: str
    unit: str | None

    def of(self, row: Row) -> str:
        """Its cell in this row."""
        return row.cells[self.position] if self.position < len(row.cells) else ""


@lru_cache(1024)
def _understand(title: str) -> tuple[str | None, str | None]:
    """A column's meaning and unit, from a title such as 'A_xx (MHz)', 'a/mT' or 'x_nm'."""

    def meaning(words: str) -> str | None:
        return _MEANING.get(re.sub(r"[\s_.\-{}()\[\]$\\]", "", words.casefold()))

    if len(title) > _LONGEST_TITLE:
        return None, None
    if (plain := _TWO_PI.sub("", title)) != title:  # the sign of a frequency in cycles
        name, unit = _understand(plain)
        return (name, unit) if unit is None or unit.casefold().endswith("hz") else (None, None)
    if name := meaning(title):
        return name, None
    if match := re.fullmatch(r"(.+?)\s*[(\[]\s*(?:in )?([^()\[\]]*?)\s*[)\]]", title):
        return meaning(match[1]), match[2]
    for cut in re.finditer(r" in |[\s_/,.\-]+|(?<=[a-z])(?=[A-Z])", title):
        unit = title[cut.end() :]
        if meaning(title[: cut.start()]) and (units.COUPLING.find(unit) or units.LENGTH.find(unit)):
            return meaning(title[: cut.start()]), unit
    return None, None


def header_score(cells: list[str]) -> int:
    """The number of known titles, or 0 if they are under a third or none is of numbers."""
    names = [name for name, _ in map(_understand, cells[:200]) if name]
    enough = _NUMERIC.intersection(names) and 3 * len(names) >= sum(map(bool, cells))
    return len(names) if enough else 0


def find_columns(titles: list[str]) -> tuple[dict[str, Column], list[Column]]:
    """The columns that are read, by their meaning, and the columns that are not understood."""
    columns, unknown = dict[str, Column](), []
    for position, title in enumerate(titles):
        name, unit = _understand(title)
        if name in columns:
            raise ValueError(f"the columns {columns[name].title!r} and {title!r} mean the same.")
        if name is None:
            unknown.append(Column(position, title, None))
        elif name != "comment":
            columns[name] = Column(position, title, unit)
    return columns, unknown


def hyperfine_form(columns: dict[str, Column]) -> list[str]:
    """The columns that make up the tensor. Beside one that is stated, a position adds nothing."""
    present = _NUMERIC.intersection(columns)
    couplings, position = present - set("xyz"), present & set("xyz")
    for form in _FORMS:
        if set(form) == (present if couplings <= {"a"} else couplings) and len(position) in (0, 3):
            return form
    raise ValueError(
        f"the columns {', '.join(sorted(present))} make no tensor. Give Axx to Azz (all nine, the "
        "upper six or the diagonal) or x, y and z, each with or without a; or a alone; or the z "
        "row; or Apar and Aperp."
    )


def quadrupole_form(columns: dict[str, Column]) -> list[str]:
    """The columns that make up the quadrupole tensor, or none."""
    present = [name for name in _QUADRUPOLE if name in columns]
    forms = [["p"], *([f"q{name[1:]}" for name in form] for form in (_TENSOR, _UPPER, _DIAGONAL))]
    if present and present not in forms:
        titles = ", ".join(repr(columns[name].title) for name in present)
        raise ValueError(f"no tensor is made of {titles}. {QUADRUPOLE_COLUMNS}")
    return present


def kind_of(name: str) -> units.Kind:
    return units.LENGTH if name in ("x", "y", "z") else units.COUPLING
