"""RadicalPy's molecule files: {"info": {"units": …}, "data": {name: {"element": …, "hfc": …}}}."""

import itertools
import json
import re
from typing import Any

from spinqsd_tn.systems import units
from spinqsd_tn.systems.nucleus import Nucleus
from spinqsd_tn.systems.readers.common import (
    COMMENTS,
    fields,
    load_json,
    not_understood,
    settle_unit,
)
from spinqsd_tn.systems.readers.formats import READ


def recognised(text: str) -> bool:
    lines = (line for line in map(str.strip, text.split("\n")) if line and line[:2] != "//")
    return bool(re.match(r'\{|\[\s*[{\["]', " ".join(itertools.islice(lines, 2))))


def parse(text: str, unit: str | None, notes: list[str]) -> list[Nucleus]:
    top = load_json(text)
    if not isinstance(top.get("data"), dict):
        raise ValueError(f"this JSON has no object 'data', as a molecule file has. {READ}")
    info = fields(top.get("info") or {}, "'info'")
    unit = settle_unit(info.get("units", info.get("unit")), unit, units.COUPLING, "'hfc'")
    notes += [f"the key {key!r} is left out." for key in top if key not in ("info", "data")]
    nuclei = []
    for name, value in top["data"].items():
        entry = fields(value, f"nucleus {name!r}")
        for key, item in entry.items():
            if key not in ("element", "hfc", *COMMENTS) and item not in (None, ""):
                way_out = "If it does not, call it 'comment'."
                raise not_understood(key, f"nucleus {name!r}: the key", way_out)
        for key in ("element", "hfc"):
            if entry.get(key) is None:
                raise ValueError(f"nucleus {name!r} has no {key!r}.")
        try:
            nuclei.append(Nucleus(entry["element"], (_numbers(entry["hfc"]), unit), name))
        except (ValueError, TypeError) as error:
            raise ValueError(f"nucleus {name!r}: {error}") from None
    return nuclei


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
