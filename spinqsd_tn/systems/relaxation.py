"""The spin relaxation of two radicals, as Lindblad operators."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from spinqsd_tn.model.tracking import detached, is_tracked
from spinqsd_tn.systems import units


def rate(value: Any, name: str) -> Any:
    """A rate in 1/s, which must not be negative."""
    if (number := units.single(value, units.RATE, name)) < 0:
        raise ValueError(f"{name} must not be negative, but is {value!r:.80}.")
    return number


def of_jumps(value: Any, name: str) -> Any:
    """A `rate` of whose root an operator is made."""
    if is_tracked(number := rate(value, name)) and number == 0:
        raise ValueError(f"{name} has no gradient at 0. Start from a small rate.")
    return number


def flip_rates(random_field_rate: Any, t1: Any, t2: Any) -> np.ndarray:
    """For each radical, the γ in 1/s of the operators √γ S across the field and along it."""
    random = _for_each(random_field_rate, units.RATE, "random_field_rate", of_jumps)
    first = _for_each(t1, units.TIME, "t1", _inverse)
    second = _for_each(t2, units.TIME, "t2", _inverse)
    along = np.where(second > 0, 2 * second - first, 0)
    if (wrong := along < -1e-12 * first).any():
        k = int(wrong.argmax())
        raise ValueError(
            f"t2 may be at most twice t1, but is {first[k] / second[k]:.6g} times it for the "
            f"{('first', 'second')[k]} radical."
        )
    if is_tracked(along) and ((second > 0) & (along <= 1e-12 * first)).any():
        raise ValueError("t1 and t2 have no gradient where t2 is twice t1. Leave t2 out for that.")
    return np.stack([first, along * (along > 1e-12 * first)], 1) + random[:, None]


def spin_flips(spins: np.ndarray, rates: np.ndarray, field: np.ndarray) -> list[np.ndarray]:
    """The `c_ops` of the spins (2, 3, d, d), for their `flip_rates`."""
    if not rates.any():
        return []
    axes = np.eye(3)
    if field[:2].any():
        axes = np.linalg.svd(detached(field[None] / abs(field).max()))[2][::-1]
    if is_tracked(field) and field.any():  # the axes turn with it
        unit = field / np.sqrt((field**2).sum(0))
        along, turn = detached(unit), unit - detached(unit)
        axes = axes + np.outer(axes @ along, turn) - np.outer(axes @ turn, along)
    # Equal rates need no axis, so that a turning field leaves the jumps of a seed alone.
    turned = [
        spin if math.isclose(*flips) and not is_tracked(rates) else np.tensordot(axes, spin, 1)
        for spin, flips in zip(spins, rates, strict=True)
    ]
    rates = rates[:, [0, 0, 1]]
    return list(np.sqrt(rates[rates > 0])[:, None, None] * np.stack(turned)[rates > 0])


def _is_infinite(value: Any) -> bool:
    return isinstance(value, str | float) and str(value).split()[:1] == ["inf"]


def _inverse(value: Any, name: str) -> Any:
    """The rate in 1/s that belongs to a time, and 0 for no time."""
    if value is None or _is_infinite(value):
        return 0.0
    if (time := units.single(value, units.TIME, name)) < 1e-60:
        raise ValueError(f"{name} must be positive, not {value!r:.80}. For none, leave it out.")
    return 1 / time


def _for_each(
    value: Any, kind: units.Kind, name: str, read: Callable[[Any, str], float]
) -> np.ndarray:
    """Two rates, from one quantity, a quantity of two numbers, or a list of two quantities."""
    listed = isinstance(value, list | tuple) and len(value) == 2
    if listed and not _has_one_unit(*value):
        return np.stack([read(x, name) for x in value])
    if value is None or isinstance(value, int | float) or _is_infinite(value):
        return np.full(2, read(value, name))
    numbers, unit = units.split(value, kind, name)
    if numbers.shape not in ((), (2,)):
        raise ValueError(f"{name} must be one value, or one for each radical, not {numbers.size}.")
    return np.stack([read((x, unit), name) for x in numbers * np.ones(2)])


def _has_one_unit(first: Any, second: Any) -> bool:
    """Whether a pair is (numbers, unit). `(0, "1/us")` is, and `("2/us", "1/us")` is not."""
    if isinstance(first, str) or not isinstance(second, str):
        return False
    text = second.strip()
    return text.startswith("1/") or not text.startswith((*"0123456789+-−.", "inf"))
