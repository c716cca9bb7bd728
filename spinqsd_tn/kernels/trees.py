"""Nested arguments as a flat list of tensors and numbers, and a hashable description of the rest.

Not `torch.utils._pytree`: every call of a runner walks its arguments, and with that library a step
of a single state of 24 spins at bond 4 would take 1.3 (TDVP) to 5 times (TEBD) as long.
"""

from collections.abc import Callable, Hashable, Iterator
from typing import Any

from torch import Tensor

_LEAF = object()


def flatten(tree: Any, leaves: list[Any], kinds: tuple[type, ...]) -> Hashable:
    """Append the instances of `kinds` in nested tuples, lists and dicts to `leaves`.

    Returns the *nesting*: all the rest, from which `unflatten` rebuilds the tree.
    """
    if isinstance(tree, kinds):
        leaves.append(tree)
        return _LEAF
    if isinstance(tree, tuple | list):
        items = []
        for item in tree:
            if type(item) in kinds:  # as most are, so this spares most calls
                leaves.append(item)
                items.append(_LEAF)
            else:
                items.append(flatten(item, leaves, kinds))
        return type(tree), tuple(items)
    if isinstance(tree, dict):
        return dict, flatten(list(tree.items()), leaves, kinds)
    return None, tree


def unflatten(nesting: Any, leaves: Iterator[Any]) -> Any:
    if nesting is _LEAF:
        return next(leaves)
    kind, content = nesting
    if kind is None:
        return content
    if kind is dict:
        return dict(unflatten(content, leaves))
    items = [next(leaves) if item is _LEAF else unflatten(item, leaves) for item in content]
    return kind(items) if kind in (tuple, list) else kind(*items)


def leaves_of(tree: Any) -> list[Tensor]:
    leaves: list[Tensor] = []
    flatten(tree, leaves, (Tensor,))
    return leaves


def mapped(function: Callable[[Any], Any], tree: Any, kinds: tuple[type, ...]) -> Any:
    leaves: list[Any] = []
    return unflatten(flatten(tree, leaves, kinds), map(function, leaves))
