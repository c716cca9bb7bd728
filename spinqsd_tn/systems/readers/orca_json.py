"""The property file of ORCA 6.1 in JSON (name.property.json)."""

import re
from typing import Any

import numpy as np

from spinqsd_tn.model import checks
from spinqsd_tn.systems.nucleus import Nucleus
from spinqsd_tn.systems.readers.common import Source, fields, load_json
from spinqsd_tn.systems.readers.orca import KEYWORD, Entry, make_nuclei

_MARK = re.compile(r'"Calculation_(Status|Info)"\s*:', re.IGNORECASE)


def recognised(text: str) -> bool:
    return bool(_MARK.search(text))


def parse(source: Source) -> list[Nucleus]:
    source.declare_calculation("ORCA's A tensor")
    geometry, section = _last(_geometries(source.text), "A_Tensor", source)
    hyperfine, gradients = _entries(section, "ARaw", "PFAC"), {}
    if geometry.get("efg_tensor"):
        gradients = _entries(_last([geometry], "EFG_Tensor", source)[1], "V", "QFAC")
    return make_nuclei(hyperfine, gradients, _elements(geometry), source.notes)


def g_tensor(source: Source) -> np.ndarray:
    return _array(_last(_geometries(source.text), "G_Tensor", source)[1], "g_matrix", (3, 3))


def _geometries(text: str) -> list[dict[str, Any]]:
    top = load_json(text)
    status = fields(top.get("calculation_status"), "'Calculation_Status'").get("status")
    if status != "NORMAL TERMINATION":
        raise ValueError(f"ORCA did not end normally: the file's 'Status' is {status!r:.80}.")
    if not isinstance(top.get("geometries"), list):
        raise ValueError(
            "this is ORCA's property file in JSON, but without the list 'Geometries' of ORCA 6.1. "
            "Read its .property.txt or its main output."
        )
    return [fields(x, "each of 'Geometries'") for x in top["geometries"]]


def _last(
    geometries: list[dict[str, Any]], title: str, source: Source
) -> tuple[dict[str, Any], dict[str, Any]]:
    """The last section of this title, after its geometry."""
    sections = []
    for geometry in geometries:
        if not isinstance(listed := geometry.get(title.casefold(), []), list):
            raise ValueError(f"{title!r} must be a list.")
        sections += [(geometry, fields(x, f"each of {title!r}")) for x in listed]
    return source.last(sections, repr(title), KEYWORD)


def _array(section: dict[str, Any], key: str, shape: tuple[int, ...]) -> np.ndarray:
    if key.casefold() not in section:
        raise ValueError(f"a section lacks {key!r}.")
    if (values := checks.reals(section[key.casefold()], repr(key))).shape != shape:
        raise ValueError(f"{key!r} has the shape {values.shape}, not {shape}.")
    return values


def _entries(section: dict[str, Any], tensor: str, factor: str) -> dict[int, Entry]:
    """The entries by the index of the atom. A gradient's `factor` is the quadrupole moment."""
    count = int(_array(section, "numOfNucs", ()))
    columns = [_array(section, key, (count,)).tolist() for key in ("NUC", "Isotope", "I", factor)]
    rows = zip(*columns, _array(section, tensor, (count, 3, 3)), strict=True)
    entries = {int(index): Entry(mass, T, j, barn) for index, mass, j, barn, T in rows}
    if len(entries) < count:
        raise ValueError("it lists a nucleus twice.")
    return entries


def _elements(geometry: dict[str, Any]) -> dict[int, str]:
    coordinates = fields(geometry.get("geometry"), "'Geometry'").get("coordinates")
    atoms = fields(coordinates, "'Coordinates'").get("cartesians")
    rows = enumerate(atoms if isinstance(atoms, list) else [])
    return {index: str(row[0]) for index, row in rows if isinstance(row, list) and row}
