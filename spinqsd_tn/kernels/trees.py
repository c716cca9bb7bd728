"""Nested arguments as a flat list of numbers, and a hashable description of the rest."""

from collections.abc import Callable, Hashable, Iterator
from typing import Any

from torch import Tensor

_LEAF = object()


def flatten(tree: Any, leaves: list[Any], kinds: tuple[type, ...]) -> Hashable:
    """Append the instances of `kinds` in nested tuples, lists and dicts to `leaves`."""
    if isinstance(tree, kinds):
        leaves.append(tree)
        return _LEAF
    if isinstance(tree, tuple | list):
        return type(tree), tuple([flatten(item, leaves, kinds) for item in tree])
    if isinstance(tree, dict):
        return dict, flatten(list(tree.items()), leaves, kinds)
    return None, tree


def unflatten(description: Any, leaves: Iterator[Any]) -> Any:
    if description is _LEAF:
        return next(leaves)
    kind, content = description
    if kind is None:
        return content
    if kind is dict:
        return dict(unflatten(content, leaves))
    items = [next(leaves) if item is _LEAF else unflatten(item, leaves) for item in content]
    return kind(items) if kind in (tuple, list) else kind(*items)


def leaves_of(tree: Any) -> list[Tensor]:
    found: list[Tensor] = []
    flatten(tree, found, (Tensor,))
    return found


def mapped(function: Callable[[Any], Any], tree: Any, kinds: tuple[type, ...]) -> Any:
    leaves: list[Any] = []
    return unflatten(flatten(tree, leaves, kinds), map(function, leaves))
