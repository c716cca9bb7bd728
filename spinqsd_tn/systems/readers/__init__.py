"""Reading nuclei from a user's file."""

import codecs
import itertools
import os
import re
import warnings
from collections.abc import Iterable
from pathlib import Path

from spinqsd_tn.systems.isotopes import find_isotope
from spinqsd_tn.systems.nucleus import Nucleus
from spinqsd_tn.systems.readers import formats, molecule, orca, table, xyz


def read_nuclei(
    path: str | os.PathLike[str],
    *,
    select: Iterable[str] | None = None,
    unit: str | None = None,
    isotope: str | None = None,
    columns: Iterable[str] | None = None,
) -> list[Nucleus]:
    """The nuclei of a table, an .xyz file, RadicalPy's molecule JSON, or ORCA's output.

    The format is told from the content. What the file holds beyond the theory, such as
    quadrupole terms, is left out with a warning.

    Args:
        path: The file.
        select: The names of the nuclei to keep, in this order.
        unit: The unit of the numbers, for a file that states none.
        isotope: The isotope, for a table that states none.
        columns: The titles of the columns, for a table with no header. An empty one skips its
            column.

    Raises:
        ValueError: With the place in the file and the cause.
    """
    text, notes = read_text(path), list[str]()
    try:
        nuclei = parse(text, unit, isotope, _titles(columns), notes)
        if not nuclei:
            raise ValueError("it holds no nuclei.")
        if select is not None:
            nuclei = _selected(nuclei, [select] if isinstance(select, str) else list(select))
    except (ValueError, TypeError) as error:
        raise ValueError(f"{path}: {error}") from None
    for note in dict.fromkeys(notes):
        warnings.warn(f"{path}: {note}", stacklevel=2)
    return nuclei


def parse(
    text: str, unit: str | None, isotope: str | None, columns: list[str] | None, notes: list[str]
) -> list[Nucleus]:
    if columns is not None:
        return table.parse(text, unit, isotope, columns, notes)
    lines = (line for line in map(str.strip, text.split("\n")) if line and line[:2] != "//")
    if re.match(r'\{|\[\s*[{\["]', " ".join(itertools.islice(lines, 2))):
        nuclei = molecule.parse(text, unit, notes)
    elif orca.recognised(text):
        nuclei = orca.parse(text, unit, notes)
    else:
        formats.refuse_others(text)
        if xyz.recognised(text):
            return xyz.parse(text, unit, isotope, notes)
        return table.parse(text, unit, isotope, None, notes)
    if isotope and any(x.isotope != find_isotope(isotope).name for x in nuclei):
        notes.append(f"it states its isotopes, so isotope={isotope!r} is not used.")
    return nuclei


def _titles(columns: Iterable[str] | None) -> list[str] | None:
    if columns is None:
        return None
    titles = columns.split(",") if isinstance(columns, str) else list(columns)
    if not all(isinstance(title, str) for title in titles):
        raise TypeError(f"columns must list titles such as 'Axx', not {columns!r:.80}.")
    return [title.strip() for title in titles]


def read_text(path: str | os.PathLike[str]) -> str:
    """A file's text, in whichever encoding and with whichever line ends it was saved."""
    data = Path(path).expanduser().read_bytes()
    if data.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"\x1f\x8b", b"\x89HDF")):
        raise ValueError(f"{path} is not a text file. Save a spreadsheet as CSV first.")
    if data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        text = data.decode("utf-16", "replace")
    elif b"\0" in data[:2]:
        text = data.decode("utf-16-le" if data[0] else "utf-16-be", "replace")
    else:
        try:
            text = data.decode("utf-8-sig")
        except UnicodeDecodeError:
            text = data.decode("cp1252", "replace")
    text = re.sub(r"\r+\n?", lambda x: "\n" * (1 if x[0][-1] == "\n" else len(x[0])), text)
    text = text.rstrip("\x1a\0").replace("\xa0", " ")
    return re.sub(r"(?m)^```\w*$", "", text)  # the fence of something pasted from Markdown


def _selected(nuclei: list[Nucleus], names: list[str]) -> list[Nucleus]:
    chosen = []
    for name in names:
        found = [x for x in nuclei if x.name.casefold() == str(name).casefold()]
        if not found or found[0] in chosen:
            known = ", ".join(
                dict.fromkeys(nucleus.name for nucleus in nuclei[:60] if nucleus.name)
            )
            fault = "is in select twice" if found else f"is not among its nuclei ({known})"
            raise ValueError(f"{name!r} {fault}.")
        chosen += found
    return chosen
