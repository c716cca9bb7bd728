"""Turning users' input into arrays, with errors that name the argument."""

import copy
import inspect
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache
from numbers import Integral, Real
from typing import Any, Self

import numpy as np
import torch

from spinqsd_tn.model.tracking import TrackedArray, is_tracked
from spinqsd_tn.spin.operators import MAX_J

# These three stop a mistyped size before it exhausts the memory.
MAX_SPINS = 10_000_000  # whose couplings take 720 MB
MAX_DIMENSION = 4096  # at which one operator takes 270 MB
MAX_TIMES = 10_000_000  # at which the states of a qubit take 640 MB
# Beyond any physical number in any units, while a variance, such as (g L)², stays below 10³⁰⁸.
LARGEST = np.float64(1e60)
ROUND_OFF = 1e-10  # relative deviation from Hermiticity, unitarity or positivity that is forgiven
FOR_DECAY = " For decay between levels, pass c_ops=, and for decay out of the system, loss=."


class AccuracyWarning(UserWarning):
    """A result may be less accurate than it looks, or than was asked."""


_PLAIN = {float, int, np.ndarray, np.int64}  # of which a list may hold millions


def is_qutip(value: Any) -> bool:
    return hasattr(value, "dims")


def is_function(value: Any) -> bool:
    """QuTiP's operators can be called too, but are no functions."""
    return callable(value) and not is_qutip(value)


def is_operator_list(value: Any) -> bool:
    return isinstance(value, list | tuple) or len(getattr(value, "shape", ())) == 3


def accepts(function: Callable[..., Any], *arguments: Any) -> bool:
    try:
        inspect.signature(function).bind(*arguments)
    except (TypeError, ValueError) as error:  # a built-in function may have no signature
        return isinstance(error, ValueError)
    return True


def _plain(value: Any, name: str) -> Any:
    if type(value) in _PLAIN or (type(value) is list and _PLAIN.issuperset(map(type, value))):
        return value
    if isinstance(value, np.ma.MaskedArray) and value.mask.any():
        raise ValueError(
            f"{name} has masked entries. Leave them out with .compressed(), or give them a value "
            "with .filled()."
        )
    if isinstance(value, torch.Tensor | TrackedArray) and is_tracked(value):
        raise ValueError(f"{name} requires a gradient, but there is none by it. Detach its tensor.")
    if isinstance(value, torch.Tensor):
        return value.numpy(force=True)
    if is_qutip(value) and hasattr(value, "full"):
        if getattr(value, "issuper", False):
            raise TypeError(f"{name} is a superoperator, but must be an operator on the system.")
        return value.full()
    if hasattr(value, "toarray"):  # a SciPy sparse matrix
        return value.toarray()
    if isinstance(value, list | tuple):
        return [_plain(item, name) for item in value]
    return value


def numbers(value: Any, name: str, *, allow_inf: bool = False) -> np.ndarray:
    """An array of finite real or complex numbers, which may share the memory of `value`."""
    plain = _plain(value, name)
    try:
        array = np.asarray(plain)
    except ValueError:
        raise ValueError(f"{name} has rows of unequal length.") from None
    if array.dtype.kind not in "iufc":
        raise TypeError(f"{name} must hold numbers, not {value!r:.80}.")
    if (bad := ~((abs(array) <= LARGEST) | (allow_inf and np.isinf(array)))).any():
        where = f" at index {np.argwhere(bad)[0].tolist()}" if array.ndim else ""
        rule = f"at most {LARGEST:g} in size" if np.isfinite(array[bad][0]) else "finite"
        raise ValueError(f"{name} must be {rule}, but holds {array[bad][0]}{where}.")
    return array


def reals(value: Any, name: str, *, allow_inf: bool = False) -> np.ndarray:
    array = numbers(value, name, allow_inf=allow_inf)
    if array.dtype.kind == "c" and array.imag.any():
        raise ValueError(f"{name} must be real, but holds {array[array.imag != 0][0]}.")
    return array.real.astype(float)


def matrix(value: Any, name: str, dimension: int | None = None) -> np.ndarray:
    """A square complex matrix, of the system's dimension if that is given."""
    array = numbers(value, name)
    if array.ndim != 2 or array.shape[0] != array.shape[1] or not array.size:
        raise ValueError(f"{name} must be a square matrix, but has shape {array.shape}.")
    if dimension is not None and len(array) != dimension:
        raise ValueError(f"{name} has shape {array.shape}, but H is {dimension} × {dimension}.")
    if len(array) > MAX_DIMENSION:
        raise ValueError(f"{name} has dimension {len(array)}; the limit is {MAX_DIMENSION}.")
    return array.astype(complex)


def forgiven(value: Any) -> float:
    """The relative round-off to expect in `value`, which is larger in single precision."""
    if isinstance(value, list | tuple):
        return max(map(forgiven, value[:4]), default=ROUND_OFF)
    single = str(getattr(value, "dtype", "")).endswith(("float32", "complex64"))
    return 1e-5 if single else ROUND_OFF  # about a hundred roundings of a float32


def is_hermitian(operator: np.ndarray, round_off: float = ROUND_OFF) -> bool:
    return bool(abs(operator - operator.conj().T).max() <= round_off * abs(operator).max())


def commute(a: np.ndarray, b: np.ndarray, phase: float) -> bool:
    """Whether two matrices commute, to round-off in what is not a multiple of the identity.

    The larger the `phase` of a run, the less its large entries may excuse a small one.
    """
    a, b = (x - np.trace(x) / len(x) * np.eye(len(x)) for x in (a, b))
    allowed = np.clip(1e-10 / max(phase, 1), 1e-15, 1e-13) * len(a)
    return bool(abs(a @ b - b @ a).max() <= allowed * abs(a).max() * abs(b).max())


def common_eigenbasis(operators: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Of commuting Hermitian matrices (M, d, d): the rising eigenvalues of a generic sum, the basis
    by columns, and each matrix's diagonal (M, d) there.
    """
    scales = np.maximum(abs(operators).max((1, 2)), 1e-300)
    levels, basis = np.linalg.eigh(np.tensordot(_generic(len(operators)) / scales, operators, 1))
    return levels, basis, (basis.conj() * (operators @ basis)).sum(1).real


@cache
def _generic(count: int) -> np.ndarray:
    return np.random.default_rng(0).uniform(1, 2, count)


def hermitian(value: Any, name: str, dimension: int | None = None, hint: str = "") -> np.ndarray:
    operator = matrix(value, name, dimension)
    if not is_hermitian(operator, forgiven(value)):
        deviation = abs(operator - operator.conj().T).max()
        raise ValueError(f"{name} is not Hermitian (largest deviation {deviation:.3g}).{hint}")
    return (operator + operator.conj().T) / 2


def positive_matrix(value: Any, name: str, dimension: int) -> np.ndarray:
    operator = hermitian(value, name, dimension)
    values = np.linalg.eigvalsh(operator)
    if values[0] < -forgiven(value) * abs(values).max():
        raise ValueError(f"{name} must be positive, but has the eigenvalue {values[0]:.3g}.")
    return operator


def state_factor(state: Any, name: str, d: int, reason: str) -> np.ndarray:
    """F (d, r) with F F† of unit trace, from a vector or a density matrix. `reason` explains d."""
    array = numbers(state, name).astype(complex)
    if array.shape not in ((d,), (d, 1), (d, d)):
        raise ValueError(
            f"{name} has shape {array.shape}, but {reason}: "
            f"pass a vector of length {d} or a density matrix."
        )
    if not array.any():
        raise ValueError(f"{name} is zero.")
    if array.shape != (d, d) or d == 1:
        factor = array.reshape(d, 1) / abs(array).max()
    else:
        values, vectors = np.linalg.eigh(positive_matrix(state, name, d))
        kept = values > 1e-14 * values[-1]
        factor = vectors[:, kept] * np.sqrt(values[kept] / values[-1])
    return np.asarray(factor / np.linalg.norm(factor))


def positive_number(value: Any, name: str) -> float:
    if isinstance(value, bool) or not isinstance(value, Real):
        raise TypeError(f"{name} must be a number, not {value!r}.")
    if (isinstance(value, int) and abs(value) > 1e308) or not 0 < float(value) < np.inf:
        raise ValueError(f"{name} must be positive and finite, not {value}.")
    return float(value)


def spin_length(value: Any, name: str) -> float:
    if 2 * positive_number(value, name) % 1 or value > MAX_J:
        raise ValueError(f"{name} must be one of 0.5, 1, 1.5, … {MAX_J}, not {value}.")
    return float(value)


def whole_number(value: Any, name: str, least: int = 1) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral):
        raise TypeError(f"{name} must be a whole number, not {value!r}.")
    if int(value) < least:
        raise ValueError(f"{name} must be at least {least}, not {value}.")
    return int(value)


def one_of(value: Any, name: str, choices: tuple[str, ...]) -> str:
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}, not {value!r}.")
    return value


def flag(value: Any, name: str) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise TypeError(f"{name} must be True or False, not {value!r}.")
    return bool(value)


def check_count(count: int, name: str) -> None:
    if count > MAX_SPINS:
        raise ValueError(f"{name} asks for {count:,} spins or modes; the limit is {MAX_SPINS:,}.")


def per_spin(
    value: Any, name: str, count: int, shape: tuple[int, ...] = (), allow_inf: bool = False
) -> np.ndarray:
    array = reals(value, name, allow_inf=allow_inf)
    if array.shape not in (shape, (1, *shape), (count, *shape)):
        one = f"shape {shape}" if shape else "one entry"
        raise ValueError(
            f"{name} has shape {array.shape}; for a bath of {count} it needs {one} "
            f"or shape {(count, *shape)}."
        )
    return np.broadcast_to(array, (count, *shape)).copy("F")


class Frozen:
    """A value whose attributes and arrays cannot change once `_freeze` has set them."""

    def _freeze(self, **attributes: Any) -> None:
        for name, value in attributes.items():
            if isinstance(value, np.ndarray):
                value.flags.writeable = False
            object.__setattr__(self, name, value)

    def changed(self, **attributes: Any) -> Self:
        """A copy with these attributes, which are not checked."""
        other = copy.copy(self)
        other._freeze(**attributes)
        return other

    def __setattr__(self, name: str, value: Any) -> None:
        raise AttributeError(f"A {type(self).__name__} cannot be changed; make a new one.")


@contextmanager
def errors_in(place: object) -> Iterator[None]:
    """Put this place, such as a file or a line, in front of the message of any bad input."""
    try:
        yield
    except (ValueError, TypeError) as error:
        raise ValueError(f"{place}: {error}") from None
