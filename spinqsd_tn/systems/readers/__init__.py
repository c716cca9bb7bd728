"""Reading nuclei and g tensors from a user's file."""

import codecs
import os
import re
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np

from spinqsd_tn.model import checks
from spinqsd_tn.systems.isotopes import Isotope, find_isotope, is_rare
from spinqsd_tn.systems.nucleus import Nucleus
from spinqsd_tn.systems.readers import (
    formats,
    gaussian,
    molecule,
    orca,
    orca_json,
    orca_properties,
    spinxml,
    table,
    xyz,
)

# Each has `recognised`, `parse` and `g_tensor`.
_PROGRAMS = (orca_json, orca, orca_properties, gaussian, spinxml)


def read_nuclei(
    path: str | os.PathLike[str],
    *,
    select: Iterable[str] | None = None,
    unit: str | None = None,
    isotope: str | Isotope | None = None,
    columns: Iterable[str] | None = None,
    rare_isotopes: bool = False,
) -> list[Nucleus]:
    """The nuclei of a table, an .xyz file, RadicalPy's JSON, SpinXML, or ORCA or Gaussian output.

    The format is told from the content. Quadrupole tensors and positions are read where the file
    has them. What is left out gets a warning.

    A quantum-chemistry program takes every carbon as ¹³C, but a sample has 1 % of them. So only
    the most abundant isotope of each element is kept from a calculation. A table keeps all.

    Args:
        path: The file.
        select: The names of the nuclei to keep, in this order, whatever their isotopes.
        unit: The unit of the numbers, for a file that states none.
        isotope: The isotope, for a table that states none.
        columns: The titles of the columns, for a table with no header. An empty one skips its
            column.
        rare_isotopes: Whether to keep all the nuclei of a calculation.

    Raises:
        ValueError: With the place in the file and the cause.
    """
    rare_isotopes = checks.flag(rare_isotopes, "rare_isotopes")
    with _reading(path) as (text, notes):
        nuclei, assumed = _parse(text, unit, isotope, _titles(columns), select is not None, notes)
        if not nuclei:
            raise ValueError("it holds no nuclei.")
        if select is not None:
            nuclei = _selected(nuclei, [select] if isinstance(select, str) else list(select))
        elif assumed and not rare_isotopes:
            nuclei = _abundant(nuclei, notes)
        if isotope and (others := {x.isotope for x in nuclei} - {find_isotope(isotope).name}):
            raise ValueError(
                f"it states its isotopes, {min(others)} among them, so isotope={isotope!r} cannot "
                "apply. To keep some of its nuclei, use select."
            )
    return nuclei


def read_g_tensor(path: str | os.PathLike[str]) -> np.ndarray:
    """The 3 × 3 tensor g of μ_B B·g·S, from ORCA's or Gaussian's output or from SpinXML.

    It is in the frame of the tensors that `read_nuclei` gives, and is not symmetrised.

    Raises:
        ValueError: If the file has none, or with the place in the file and the cause.
    """
    with _reading(path) as (text, notes):
        program = next((x for x in _PROGRAMS if x.recognised(text)), None)
        if program is None:
            raise ValueError("a g tensor is read from the formats of ORCA, Gaussian and SpinXML.")
        return checks.reals(program.g_tensor(text, notes), "the 'g tensor'")


@contextmanager
def _reading(path: str | os.PathLike[str]) -> Iterator[tuple[str, list[str]]]:
    """The text, and a list for notes. Errors and notes are passed on with the path."""
    text, notes = read_text(path), list[str]()
    if not text.strip():
        raise ValueError(f"{path} is empty.")
    try:
        yield text, notes
    except (ValueError, TypeError) as error:
        raise ValueError(f"{path}: {error}") from None
    for note in dict.fromkeys(notes):
        warnings.warn(f"{path}: {note}", stacklevel=4)


def _parse(
    text: str,
    unit: str | None,
    isotope: str | Isotope | None,
    columns: list[str] | None,
    selecting: bool,
    notes: list[str],
) -> tuple[list[Nucleus], bool]:
    """The nuclei, and whether their isotopes are an assumption and not those of a sample."""
    if columns is not None:
        return table.parse(text, unit, isotope, columns, notes), False
    program = next((x for x in _PROGRAMS if x.recognised(text)), None)
    if program is spinxml:
        return spinxml.parse(text, unit, selecting, notes)
    if program is not None:
        return program.parse(text, unit, notes), True
    if molecule.recognised(text):
        return molecule.parse(text, unit, notes), False
    formats.refuse_others(text)
    if xyz.recognised(text):
        return xyz.parse(text, unit, isotope, notes)
    return table.parse(text, unit, isotope, None, notes), False


def _abundant(nuclei: list[Nucleus], notes: list[str]) -> list[Nucleus]:
    rare: dict[str, list[str]] = {}
    for nucleus in nuclei:
        if is_rare(nucleus.isotope):
            rare.setdefault(nucleus.isotope, []).append(nucleus.name)
    each = "; ".join(
        f"{isotope}: {', '.join(names) if all(names) else f'{len(names)} of its atoms'}"
        for isotope, names in rare.items()
    )
    way_out = "To keep them, name the nuclei in select, or pass rare_isotopes=True."
    if not (kept := [x for x in nuclei if x.isotope not in rare]):
        raise ValueError(
            f"all its nuclei are of isotopes that are rare in nature ({each}). {way_out}"
        )
    if rare:
        notes.append(f"the isotopes that are rare in nature are left out ({each}). {way_out}")
    return kept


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
        matches = [x for x in nuclei if x.name.casefold() == str(name).casefold()]
        if not matches or matches[0] in chosen:
            known = ", ".join(
                dict.fromkeys(nucleus.name for nucleus in nuclei[:60] if nucleus.name)
            )
            fault = "is in select twice" if matches else f"is not among its nuclei ({known})"
            raise ValueError(f"{name!r} {fault}.")
        chosen += matches
    return chosen
