"""The property file of ORCA 6.1 in JSON (name.property.json)."""

import re
from typing import Any, NamedTuple

import numpy as np

from spinqsd_tn.model import checks
from spinqsd_tn.systems import units
from spinqsd_tn.systems.nucleus import Nucleus
from spinqsd_tn.systems.readers.common import fields, load_json, settle_unit
from spinqsd_tn.systems.readers.orca import Gradient, make_nucleus

_MARK = re.compile(r'"Calculation_(Status|Info)"\s*:', re.IGNORECASE)


class Entry(NamedTuple):
    """One nucleus of a section."""

    mass: float
    j: float
    factor: float  # for a field gradient, the quadrupole moment in barn
    tensor: np.ndarray


def recognised(text: str) -> bool:
    return bool(_MARK.search(text))


def parse(text: str, unit: str | None, notes: list[str]) -> list[Nucleus]:
    settle_unit("MHz", unit, units.COUPLING, "ORCA's A tensor")
    geometry, section = _last(_geometries(text), "A_Tensor", notes)
    gradients = {}
    if geometry.get("efg_tensor"):
        entries = _entries(_last([geometry], "EFG_Tensor", notes)[1], "QFAC", "V")
        gradients = {index: Gradient(x.tensor, x.mass, x.factor) for index, x in entries.items()}
    nuclei = []
    for index, entry in _entries(section, "PFAC", "ARaw").items():
        element, gradient = _element(geometry, index), gradients.pop(index, None)
        name, isotope = f"{index}{element}", f"{entry.mass:g}{element}"
        nuclei.append(make_nucleus(name, isotope, entry.j, entry.tensor, gradient, notes))
    notes += [f"nucleus {index} has no A tensor, and is left out." for index in gradients]
    return nuclei


def g_tensor(text: str, notes: list[str]) -> np.ndarray:
    return _array(_last(_geometries(text), "G_Tensor", notes)[1], "g_matrix", (3, 3))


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
    geometries: list[dict[str, Any]], title: str, notes: list[str]
) -> tuple[dict[str, Any], dict[str, Any]]:
    """The last section of this title, after its geometry."""
    sections = []
    for geometry in geometries:
        if not isinstance(listed := geometry.get(title.casefold(), []), list):
            raise ValueError(f"{title!r} must be a list.")
        sections += [(geometry, fields(x, f"each of {title!r}")) for x in listed]
    if not sections:
        raise ValueError(f"this ORCA property file has no {title!r}. Ask for one in '%eprnmr'.")
    if len(sections) > 1:
        notes.append(f"it has more than one {title!r}; the last is read.")
    return sections[-1]


def _array(section: dict[str, Any], key: str, shape: tuple[int, ...]) -> np.ndarray:
    if key.casefold() not in section:
        raise ValueError(f"a section lacks {key!r}.")
    if (values := checks.reals(section[key.casefold()], repr(key))).shape != shape:
        raise ValueError(f"{key!r} has the shape {values.shape}, not {shape}.")
    return values


def _entries(section: dict[str, Any], factor: str, tensor: str) -> dict[int, Entry]:
    """By the index of the atom."""
    count = int(_array(section, "numOfNucs", ()))
    columns = [_array(section, key, (count,)).tolist() for key in ("NUC", "Isotope", "I", factor)]
    rows = zip(*columns, _array(section, tensor, (count, 3, 3)), strict=True)
    entries = {int(index): Entry(*rest) for index, *rest in rows}
    if len(entries) < count:
        raise ValueError("it lists a nucleus twice.")
    return entries


def _element(geometry: dict[str, Any], index: int) -> str:
    coordinates = fields(geometry.get("geometry"), "'Geometry'").get("coordinates")
    match fields(coordinates, "'Coordinates'").get("cartesians"):
        case list(atoms) if 0 <= index < len(atoms):
            match atoms[index]:
                case [str(element), *_]:
                    return element
    raise ValueError(f"the element of nucleus {index} is not given.")
