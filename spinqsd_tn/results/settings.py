"""A method as JSON, which holds its name and its settings."""

from typing import Any

from spinqsd_tn.methods.base import REGISTRY, Method


def described(value: Any) -> Any:
    if isinstance(value, Method):
        settings = {name: described(x) for name, x in value.settings().items()}
        return {"name": type(value).__name__, **settings}
    return list(map(described, value)) if isinstance(value, tuple) else value


def made(value: Any) -> Any:
    """The inverse of `described`."""
    if isinstance(value, dict):
        return REGISTRY[value["name"]](**{k: made(x) for k, x in value.items() if k != "name"})
    return tuple(map(made, value)) if isinstance(value, list) else value


def unknown(value: Any) -> str | None:
    """What this program lacks to make a stored method."""
    if isinstance(value, dict):
        if (kind := REGISTRY.get(value["name"])) is None:
            return f"a result of the method {value['name']!r:.80}"
        if stray := value.keys() - {"name", *kind.setting_names()}:
            return f"the setting {min(stray)!r:.80} of {value['name']}"
        value = list(value.values())
    return next(filter(None, map(unknown, value)), None) if isinstance(value, list) else None
