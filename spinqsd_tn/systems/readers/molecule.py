"""RadicalPy's molecule files: {"info": {"units": …}, "data": {name: {"element": …, "hfc": …}}}."""

import json
from typing import Any

from spinqsd_tn.systems import units
from spinqsd_tn.systems.nucleus import Nucleus
from spinqsd_tn.systems.readers.common import left_out, settle_unit
from spinqsd_tn.systems.readers.formats import READ


def parse(text: str, unit: str | None, notes: list[str]) -> list[Nucleus]:
    try:
        top = _fields(json.loads(text, object_pairs_hook=_unique, parse_int=float), "the file")
    except json.JSONDecodeError as error:
        raise ValueError(f"line {error.lineno}: this is not valid JSON ({error.msg}).") from None
    except RecursionError:
        raise ValueError("its brackets are nested too deeply for a molecule file.") from None
    if not isinstance(top.get("data"), dict):
        raise ValueError(f"this JSON has no object 'data', as a molecule file has. {READ}")
    info = _fields(top.get("info") or {}, "'info'")
    unit = settle_unit(info.get("units", info.get("unit")), unit, units.COUPLING, "'hfc'")
    notes += [left_out(key, "the key") for key in top if key not in ("info", "data")]
    nuclei = []
    for name, entry in top["data"].items():
        fields = _fields(entry, f"nucleus {name!r}")
        notes += [left_out(key, "the key") for key in fields if key not in ("element", "hfc")]
        for key in ("element", "hfc"):
            if fields.get(key) is None:
                raise ValueError(f"nucleus {name!r} has no {key!r}.")
        try:
            nuclei.append(Nucleus(fields["element"], (_numbers(fields["hfc"]), unit), name))
        except (ValueError, TypeError) as error:
            raise ValueError(f"nucleus {name!r}: {error}") from None
    return nuclei


def _unique(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    found: dict[str, Any] = {}
    for key, value in pairs:
        if key in found:
            raise ValueError(f"{key!r} appears twice in one object.")
        found[key] = value
    return found


def _fields(value: Any, name: str) -> dict[str, Any]:
    if not isinstance(value, dict):
        raise ValueError(f"{name} must be a JSON object, as in RadicalPy's molecule files.")
    return _unique([(key.strip().casefold(), item) for key, item in value.items()])


def _numbers(value: Any, depth: int = 0) -> Any:
    if isinstance(value, list) and depth < 2:
        return [_numbers(item, depth + 1) for item in value]
    if isinstance(value, list | dict):
        raise ValueError("'hfc' must be one number, three, or 3 × 3.")
    if isinstance(value, bool) or not isinstance(value, str | int | float):
        raise ValueError(f"'hfc' holds {json.dumps(value)}, which is not a number.")
    try:
        return float(value)
    except ValueError:
        raise ValueError(f"'hfc' holds {value!r:.80}, which is not a number.") from None
