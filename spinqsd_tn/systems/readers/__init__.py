"""Reading nuclei and g tensors from a user's file."""

import os
import re
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from spinqsd_tn.model import checks
from spinqsd_tn.systems.isotopes import Isotope, find_isotope, is_rare
from spinqsd_tn.systems.nucleus import Nucleus
from spinqsd_tn.systems.readers import (
    gaussian,
    molecule,
    orca,
    orca_json,
    orca_properties,
    spinxml,
    table,
    xyz,
)
from spinqsd_tn.systems.readers.common import READABLE, Source
from spinqsd_tn.systems.readers.text import read_text

# Each has `recognised`, `parse` and `g_tensor`.
_PROGRAMS = (orca_json, orca, orca_properties, gaussian, spinxml)
# These are refused by name. Taken for tables, they would be read in part.
_OTHER_FORMATS = {
    "VASP's output": r"Fermi contact \(isotropic\) hyperfine coupling param|^ *vasp\.\d"
    r"|Dipolar hyperfine coupling parameters \(MHz\)"
    r"|Total hyperfine coupling parameters after diag",
    "XML": r"\A<\?xml",
    "a magres file": r"\A#\$magres",
    "Quantum ESPRESSO's output": r"Program (GIPAW|PWSCF) v",
    "CP2K's output": r"^ *CP2K\| ",
    "ADF's output": r"Amsterdam Density Functional  ",
    "NWChem's output": r"Northwest Computational Chemistry Package",
    "Q-Chem's output": r"Welcome to Q-Chem",
    "TURBOMOLE's output": r"TURBOMOLE (rev\. )?V\d",
}


def read_nuclei(
    path: str | os.PathLike[str],
    *,
    select: Iterable[str] | None = None,
    unit: str | None = None,
    isotope: str | Isotope | None = None,
    columns: Iterable[str] | None = None,
    rare_isotopes: bool = False,
) -> list[Nucleus]:
    """Read nuclei from a table, an .xyz file, RadicalPy's JSON, SpinXML, or ORCA or Gaussian.

    The content decides the format. Quadrupole tensors and positions are read where the file has
    them, and a warning names anything that is left out.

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
    with _reading(path, unit=unit, isotope=isotope, selecting=select is not None) as source:
        nuclei = _parse(source) if columns is None else table.parse(source, _titles(columns))
        if not nuclei:
            raise ValueError("it holds no nuclei.")
        if select is not None:
            nuclei = _selected(nuclei, [select] if isinstance(select, str) else list(select))
        elif source.assumes_isotopes and not rare_isotopes:
            nuclei = _abundant(nuclei, source.notes)
        if isotope and (others := {x.isotope for x in nuclei} - {find_isotope(isotope).name}):
            raise ValueError(
                f"it states its isotopes, {min(others)} among them, so isotope={isotope!r} cannot "
                "apply. To keep some of its nuclei, use select."
            )
    return nuclei


def read_g_tensor(path: str | os.PathLike[str]) -> np.ndarray:
    """Read the 3 × 3 tensor g of μ_B B·g·S, from ORCA's or Gaussian's output or from SpinXML.

    It is in the frame of the tensors that `read_nuclei` gives, and is not symmetrised.

    Raises:
        ValueError: If the file has none, or with the place in the file and the cause.
    """
    with _reading(path) as source:
        for program in _PROGRAMS:
            if program.recognised(source.text):
                return checks.reals(program.g_tensor(source), "the 'g tensor'")
        raise ValueError("a g tensor is read from the formats of ORCA, Gaussian and SpinXML.")


@contextmanager
def _reading(path: str | os.PathLike[str], **arguments: Any) -> Iterator[Source]:
    """Pass on errors and notes with the file's path."""
    source = Source(read_text(path), **arguments)
    if not source.text.strip():
        raise ValueError(f"{path} is empty.")
    with checks.errors_in(path):
        yield source
    for note in dict.fromkeys(source.notes):
        warnings.warn(f"{path}: {note}", stacklevel=4)


def _parse(source: Source) -> list[Nucleus]:
    for reader in (*_PROGRAMS, molecule):
        if reader.recognised(source.text):
            return reader.parse(source)
    for name, mark in _OTHER_FORMATS.items():
        if re.search(mark, source.text, re.MULTILINE):
            raise ValueError(f"this is {name}, a format that is not read. {READABLE}")
    return xyz.parse(source) if xyz.recognised(source.text) else table.parse(source)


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


def _titles(columns: Iterable[str]) -> list[str]:
    titles = columns.split(",") if isinstance(columns, str) else list(columns)
    if not all(isinstance(title, str) for title in titles):
        raise TypeError(f"columns must list titles such as 'Axx', not {columns!r:.80}.")
    return [title.strip() for title in titles]


def _selected(nuclei: list[Nucleus], names: list[str]) -> list[Nucleus]:
    chosen = []
    for name in names:
        matches = [x for x in nuclei if x.name.casefold() == str(name).casefold()]
        if not matches or matches[0] in chosen:
            known = ", ".join(dict.fromkeys(x.name for x in nuclei[:60] if x.name))
            fault = "is in select twice" if matches else f"is not among its nuclei ({known})"
            raise ValueError(f"{name!r} {fault}.")
        chosen += matches
    return chosen
