"""Quantities with units, converted to SI. This is the only place where 2π enters."""

import math
import re
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from spinqsd_tn.model import checks
from spinqsd_tn.model.tracking import is_tracked, tracked

ELECTRON_GAMMA = 1.76085963e11  # rad/(s T), the size of the free electron's gyromagnetic ratio
MU0_HBAR = 1e-7 * 1.054571817e-34  # μ₀ħ/4π in SI
NUCLEAR_MAGNETON = 5.0507837461e-27 / 1.054571817e-34  # μ_N/ħ in rad/(s T)
_FREE_G = 2.00231930436  # that of `ELECTRON_GAMMA`
_LARGEST_G = 20  # of any ion. More is a shift in ppm


class Kind(NamedTuple):
    """A kind of quantity: the size of each of its units in SI, and an example for errors."""

    units: dict[str, float]
    example: str

    def find(self, unit: str) -> str | None:
        """The unit's usual spelling. Case is ignored: nobody means millihertz or megatesla."""
        return _usual_spelling(unit, tuple(self.units))


_TIMES = {"s": 1.0, "ms": 1e-3, "us": 1e-6, "ns": 1e-9, "ps": 1e-12}
_FIELDS = {"T": 1.0, "mT": 1e-3, "uT": 1e-6, "G": 1e-4, "mG": 1e-7, "gauss": 1e-4}
_CYCLES = {"Hz": 1.0, "kHz": 1e3, "MHz": 1e6, "GHz": 1e9}

TIME = Kind(_TIMES, "100 ns")
FIELD = Kind(_FIELDS, "0.05 mT")
LENGTH = Kind({"nm": 1e-9, "pm": 1e-12, "Å": 1e-10, "angstrom": 1e-10, "A": 1e-10}, "0 0 0.5 nm")
RATE = Kind({f"/{unit}": 1 / size for unit, size in _TIMES.items()}, "1 /us")
FREQUENCY = Kind({unit: 2 * math.pi * size for unit, size in _CYCLES.items()}, "1.4 MHz")
# In rad/s. A coupling in mT is the field in which a free electron precesses at that rate.
COUPLING = Kind(
    FREQUENCY.units
    | {unit: ELECTRON_GAMMA * size for unit, size in _FIELDS.items()}
    | {f"rad/{unit}": 1 / size for unit, size in _TIMES.items()},
    "1.2 MHz",
)
# In rad/(s T).
GYROMAGNETIC = Kind(
    {
        f"{rate}/{field}": COUPLING.units[rate] / _FIELDS[field]
        for rate in ("rad/s", "rad/ms", *_CYCLES)
        for field in ("T", "mT", "G")
    },
    "10.7 MHz/T",
)
AREA = Kind({"barn": 1e-28, "b": 1e-28, "mb": 1e-31, "fm^2": 1e-30, "m^2": 1.0}, "0.02 barn")

_LARGEST = 1e60  # in SI; squares of products of such numbers would overflow
_LONGEST = 2000  # characters of a quantity; the patterns below are slow on far longer ones
_NUMBER = r"[+-]?(?:\d+(?:\.\d*)?|\.\d+)(?:[eE][+-]?\d+)?"
_QUANTITY = re.compile(rf"\s*({_NUMBER}(?:(?:,?\s+){_NUMBER})*?)\s*((?:1/|[^\d\s.,+-]).*?)\s*")


def split(value: Any, kind: Kind, name: str) -> tuple[np.ndarray, str]:
    """A quantity's numbers, which may be tracked, and its unit. Only zero may go without one."""
    if isinstance(value, str):
        plain = " ".join(value.replace("−", "-").split())
        match = _QUANTITY.fullmatch(plain) if len(plain) <= _LONGEST else None
        if match is None or (match[2][0] in "eE" and match[2][1:2] in tuple("+-0123456789")):
            raise ValueError(
                f"{name} must be a number and a unit, like {kind.example!r}, not {value!r:.80}."
            )
        parsed = [float(number) for number in match[1].replace(",", " ").split()]
        value = parsed[0] if len(parsed) == 1 else parsed, match[2]
    if isinstance(value, tuple | list) and len(value) == 2 and isinstance(value[1], str):
        return tracked(checks.reals, value[0], name), unit_of(value[1], kind, name)
    numbers = tracked(checks.reals, value, name)
    if numbers.any() or is_tracked(numbers):
        raise ValueError(
            f"{name} needs a unit, one of {', '.join(kind.units)}: write it like "
            f"{kind.example!r}, or as (values, {kind.example.split()[-1]!r})."
        )
    return numbers, next(iter(kind.units))


def to_si(value: Any, kind: Kind, name: str) -> np.ndarray:
    numbers, unit = split(value, kind, name)
    if abs(numbers).max(initial=0) > _LARGEST / kind.units[unit]:
        raise ValueError(f"{name} is too large: {abs(numbers).max():g} {unit}.")
    return numbers * kind.units[unit]


def scalar(value: Any, kind: Kind, name: str) -> float:
    return float(checks.reals(single(value, kind, name), name))


def single(value: Any, kind: Kind, name: str) -> Any:
    """`scalar`, for a quantity that may require a gradient."""
    number = to_si(value, kind, name)
    if number.ndim:
        raise ValueError(f"{name} must be one number, not {number.size}.")
    return number if is_tracked(number) else float(number)


def vector(value: Any, kind: Kind, name: str) -> np.ndarray:
    """Three components, or one along z."""
    numbers = to_si(value, kind, name)
    if numbers.shape not in ((), (3,)):
        raise ValueError(f"{name} must have three components, or one along z, not {numbers.size}.")
    return numbers if numbers.ndim else numbers * np.eye(3)[2]


def tensor(value: Any, name: str, pattern: tuple[float, float, float] = (1, 1, 1)) -> np.ndarray:
    """A 3 × 3 coupling, from its rows, its diagonal, or one number that multiplies `pattern`."""
    return as_tensor(to_si(value, COUPLING, name), name, pattern)


def as_tensor(numbers: np.ndarray, name: str, pattern: tuple[float, ...] = (1, 1, 1)) -> np.ndarray:
    if numbers.shape not in ((), (3,), (9,), (3, 3)):
        raise ValueError(f"{name} must be one number, three, or 3 × 3, not shape {numbers.shape}.")
    if numbers.size == 9:
        return numbers.reshape(3, 3)
    return np.diag(numbers if numbers.ndim else numbers * np.array(pattern))


def g_tensor(g: Any, name: str) -> np.ndarray:
    """A g, as 3 × 3 and over the free electron's."""
    if g is None:
        return np.eye(3)
    tensor = as_tensor(tracked(checks.reals, g, name), name)
    principal = np.linalg.eigvalsh(tensor + tensor.T) / 2
    if not 0 < principal[0] <= principal[-1] <= _LARGEST_G:
        raise ValueError(
            f"{name} must be the whole g, such as 2.0034, with principal values between 0 and "
            f"{_LARGEST_G}. They are {', '.join(f'{x:g}' for x in principal)}."
        )
    return np.asanyarray(tensor / _FREE_G)


def unit_of(unit: Any, kind: Kind, name: str) -> str:
    """The usual spelling of a unit, which must be of this kind."""
    if not isinstance(unit, str) or (known := kind.find(unit)) is None:
        hint = " A rate in Hz would be ambiguous by 2π." if kind is RATE else ""
        raise ValueError(
            f"The unit of {name} must be one of {', '.join(kind.units)}, not {unit!r:.80}.{hint}"
        )
    return known


def size(unit: Any, kind: Kind, name: str) -> float:
    """Of a unit, in SI."""
    return kind.units[unit_of(unit, kind, name)]


@lru_cache(1024)  # a table asks for each cell
def _usual_spelling(unit: str, known: tuple[str, ...]) -> str | None:
    return next((name for name in known if _plain(name) == _plain(unit)), None)


def _plain(unit: str) -> str:
    unit = re.sub(r"\s", "", unit)[:40].casefold().replace("μ", "u")
    return re.sub(r"^(\w+?)(\^?-1|⁻¹)$", r"/\1", unit).removeprefix("1").replace("per", "/")


def averaged(tensors: np.ndarray) -> np.ndarray:
    """The means of tensors (..., 3, 3) over all orientations."""
    return np.asanyarray(np.einsum("...aa,bc->...bc", tensors, np.eye(3)) / 3)


def is_anisotropic(tensor: np.ndarray) -> bool:
    return bool(abs(tensor - averaged(tensor)).max() > 1e-9 * abs(tensor).max())
