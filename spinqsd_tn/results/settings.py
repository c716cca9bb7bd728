"""A method as JSON, which holds its name and its settings. A setting may hold further methods."""

from dataclasses import fields
from typing import Any

from spinqsd_tn.methods.base import REGISTRY, Method


def to_json(value: Any) -> Any:
    if isinstance(value, Method):
        settings = {name: to_json(x) for name, x in value.settings().items()}
        return {"name": type(value).__name__, **settings}
    return list(map(to_json, value)) if isinstance(value, tuple) else value


def from_json(value: Any) -> Any:
    if isinstance(value, dict):
        settings = {name: from_json(x) for name, x in value.items() if name != "name"}
        return REGISTRY[value["name"]](**settings)
    return tuple(map(from_json, value)) if isinstance(value, list) else value


def unknown_part(value: Any) -> str | None:
    """The first method or setting in the JSON that this program does not know, in words."""
    if isinstance(value, dict):
        if (kind := REGISTRY.get(value["name"])) is None:
            return f"a result of the method {value['name']!r:.80}"
        if stray := value.keys() - {"name", *(x.name for x in fields(kind))}:
            return f"the setting {min(stray)!r:.80} of {value['name']}"
        value = list(value.values())
    return next(filter(None, map(unknown_part, value)), None) if isinstance(value, list) else None
