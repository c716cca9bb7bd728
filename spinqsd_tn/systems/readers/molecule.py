"""RadicalPy's molecule files: {"info": {"units": …}, "data": {name: {"element": …, "hfc": …}}}."""

import contextlib
import itertools
import json
import re
from typing import Any

from spinqsd_tn.model import checks
from spinqsd_tn.systems import units
from spinqsd_tn.systems.nucleus import Nucleus
from spinqsd_tn.systems.readers import common


def recognised(text: str) -> bool:
    lines = (line for line in map(str.strip, text.split("\n")) if line and line[:2] != "//")
    return bool(re.match(r'\{|\[\s*[{\["]', " ".join(itertools.islice(lines, 2))))


def parse(source: common.Source) -> list[Nucleus]:
    top = common.load_json(source.text)
    if not isinstance(top.get("data"), dict):
        raise ValueError(f"this JSON lacks the object 'data' of a molecule. {common.READABLE}")
    info = common.fields(top.get("info") or {}, "'info'")
    stated = info.get("units", info.get("unit"))
    unit = common.settle_unit(stated, source.unit, units.COUPLING, "'hfc'")
    source.notes += [f"the key {x!r} is left out." for x in top if x not in ("info", "data")]
    nuclei = []
    for name, value in top["data"].items():
        entry = common.fields(value, f"nucleus {name!r}")
        for key, item in entry.items():
            if key not in ("element", "hfc", *common.COMMENTS) and item not in (None, ""):
                way_out = "If it does not, call it 'comment'."
                raise common.not_understood(key, f"nucleus {name!r}: the key", way_out)
        for key in ("element", "hfc"):
            if entry.get(key) is None:
                raise ValueError(f"nucleus {name!r} has no {key!r}.")
        with checks.errors_in(f"nucleus {name!r}"):
            nuclei.append(Nucleus(entry["element"], (_numbers(entry["hfc"]), unit), name))
    return nuclei


def _numbers(value: Any, depth: int = 0) -> Any:
    if isinstance(value, list) and depth < 2:
        return [_numbers(item, depth + 1) for item in value]
    if isinstance(value, list | dict):
        raise ValueError("'hfc' must be one number, three, or 3 × 3.")
    if isinstance(value, str | float):
        with contextlib.suppress(ValueError):
            return float(value)
    raise ValueError(f"'hfc' holds {json.dumps(value):.80}, which is not a number.")
