"""A Hamiltonian that depends on time: its drives, their coefficients, and their checks."""

import cmath
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from torch import Tensor

from spinqsd_tn.model import checks
from spinqsd_tn.model.tracking import detached, is_tracked, tensor_of, tracked

_SPOT_CHECKS = 12  # times at which a call with an array must agree with calls one by one


class Waveform(checks.Frozen):
    """Linear between its knots, and constant beyond them. A time listed twice is a jump."""

    times: np.ndarray
    values: np.ndarray

    def __init__(self, times: Any, values: Any, name: str) -> None:
        self._freeze(times=checks.reals(times, f"The times of {name}"))
        self._freeze(values=tracked(_floats, values, f"The values of {name}"))
        if self.times.ndim != 1 or len(self.times) < 2 or self.values.shape != self.times.shape:
            raise ValueError(
                f"{name} must be (times, values), two lists of one length of at least 2, "
                f"but they have the shapes {self.times.shape} and {self.values.shape}."
            )
        if (falls := np.flatnonzero(np.diff(self.times) < 0)).size:
            before, after = self.times[falls[0] : falls[0] + 2]
            raise ValueError(f"The times of {name} must rise, but {after:g} follows {before:g}.")

    def __call__(self, t: Any) -> Any:
        return np.interp(t, self.times, self.values)

    def tensor_at(self, times: np.ndarray) -> Tensor:
        """With the gradient by its values. No time may be that of a jump."""
        knots = np.interp(times, self.times, np.arange(len(self.times)))
        before = np.minimum(knots.astype(int), len(self.times) - 2)
        share, values = tensor_of(knots - before), tensor_of(self.values)
        return (1 - share) * values[before] + share * values[before + 1]


def _floats(values: Any, name: str) -> np.ndarray:
    return checks.numbers(values, name) + 0.0


class Drive(NamedTuple):
    """The term f(t) × operator."""

    operator: np.ndarray
    coefficient: Callable[[float], complex]
    name: str = "A drive in H"  # for errors

    def value(self, t: float) -> complex:
        value = self.coefficient(float(t))
        plain = isinstance(value, float | complex) and cmath.isfinite(value)
        return value if plain else self.at([t])[0]

    def at(self, times: Any) -> np.ndarray:
        """f(t), by one call for each time."""
        values = list(map(self.coefficient, np.asarray(times, float).tolist()))
        if is_tracked(values):
            raise ValueError(
                f"{self.name} is a function whose value requires a gradient. Put an amplitude into "
                "the operator, or give the function's values as a waveform (times, values)."
            )
        try:
            array = np.array(values)
        except ValueError:
            array = np.zeros(0, object)
        if array.shape != (len(values),) or array.dtype.kind not in "biufc":
            array = np.array(list(map(self._number, values, times)), complex)
        return self._finite(array, times)

    def tensor_at(self, times: np.ndarray) -> Tensor:
        """f(t) at a list of times, with the gradient by a waveform's values."""
        if isinstance(self.coefficient, Waveform):
            return self.coefficient.tensor_at(times)
        return tensor_of(self.sampled(times))

    def sampled(self, times: np.ndarray) -> np.ndarray:
        """f(t) at many times: by one call, if f takes an array and then gives the same."""
        if isinstance(self.coefficient, Waveform):
            return self.coefficient(times)
        if len(times) > 4 * _SPOT_CHECKS:
            try:
                with warnings.catch_warnings(action="ignore"), np.errstate(all="ignore"):
                    array = np.asarray(self.coefficient(times.copy()))  # type: ignore[arg-type]
            except Exception:  # whatever a function of one number does with many
                return self.at(times)
            if array.shape == times.shape and array.dtype.kind in "biufc":
                spots = np.linspace(0, len(times) - 1, _SPOT_CHECKS).astype(int)
                spots = np.r_[spots, array.real.argmax(), array.real.argmin()]
                single = self.at(times[spots])
                if abs(array[spots] - single).max() <= 1e-12 * abs(single).max():
                    return self._finite(array, times)
        return self.at(times)

    def _number(self, value: Any, t: float) -> complex:
        try:
            return np.asarray(value + 0, complex).item()
        except (TypeError, ValueError):
            message = f"{self.name} must give one number, but f({t:g}) = {value!r:.80}."
            raise TypeError(message) from None

    def _finite(self, values: np.ndarray, times: Any) -> np.ndarray:
        if not (finite := np.isfinite(values)).all():
            raise ValueError(f"{self.name} is not finite at t = {times[finite.argmin()]:g}.")
        return values.astype(np.result_type(values, float), copy=False)


class DrivenHamiltonian(list[Any]):
    """A Hamiltonian with drives, which may itself stand in the list of another."""

    __array_ufunc__ = None  # so that an array leaves the sum to this class

    def __add__(self, other: Any) -> "DrivenHamiltonian":
        """Add a matrix, as to a constant Hamiltonian, or a list of further terms."""
        return DrivenHamiltonian([*self, *(other if isinstance(other, list) else [other])])

    __radd__ = __add__

    def __iadd__(self, other: Any) -> "DrivenHamiltonian":
        return self + other  # a list would take a matrix's rows as terms


def is_drive(term: Any) -> bool:
    """Whether this is [operator, coefficient], and not a row or the rows of a matrix."""
    if not (isinstance(term, list | tuple) and len(term) == 2):
        return isinstance(term, Drive)
    first = term[0]
    return len(getattr(first, "shape", ())) == 2 or (
        isinstance(first, list | tuple) and len(first) > 0 and isinstance(first[0], list | tuple)
    )


def is_waveform(value: Any) -> bool:
    """Whether this is a pair of lists of numbers."""

    def flat(part: Any) -> bool:
        if isinstance(part, list | tuple):
            return all(np.isscalar(x) or getattr(x, "shape", None) == () for x in part[:1])
        return len(getattr(part, "shape", ())) == 1 or isinstance(part, range)

    return isinstance(value, list | tuple) and len(value) == 2 and all(map(flat, value))


def coefficient(f: Any, name: str) -> Callable[[float], complex]:
    if is_waveform(f):
        return Waveform(f[0], f[1], name)
    if not callable(f):
        raise TypeError(f"{name} must be a function f(t) or (times, values), not {f!r:.80}.")
    if not checks.accepts(f, 0.0):
        raise TypeError(f"{name} must take the time alone. Bind its other arguments.")
    return f


def terms_of(entry: Any, name: str) -> list[tuple[Any, str]]:
    """The terms, with their names, of A, of [B, f], of a sum [A, [B, f], …] or of a `QobjEvo`."""
    if checks.is_qutip(entry) and hasattr(entry, "to_list"):
        entry = _as_list(entry, name)
        entry = entry[0] if len(entry) == 1 else entry
    if isinstance(entry, list | tuple) and any(map(is_drive, entry)):
        return [(term, f"{name}[{k}]") for k, term in enumerate(entry)]
    return [(entry, name)]


def _as_list(evolving: Any, name: str) -> list[Any]:
    """QuTiP's `QobjEvo` as the list [H0, [H1, f], …]."""
    terms = evolving.to_list()
    if any(isinstance(term, list) and not hasattr(term[0], "full") for term in terms):
        raise TypeError(
            f"{name} is a QobjEvo of a function that returns an operator. "
            "Build it from the list [H0, [H1, f], …] instead."
        )
    return terms


def _is_coefficient(value: Any) -> bool:
    """Two knots look like a 2 × 2 matrix, and are taken for one if that is Hermitian."""
    if not is_waveform(value):
        return checks.is_function(value)
    square = len(value[0]) == len(value[1]) == 2
    return not (square and checks.is_hermitian(checks.numbers(detached(value), "H")))


def checked_hamiltonian(H: Any) -> tuple[np.ndarray, tuple[Drive, ...]]:
    """The constant part and the drives, from any form of `Model`'s argument H."""
    hint = checks.FOR_DECAY
    if checks.is_qutip(H) and hasattr(H, "to_list"):
        H = _as_list(H, "H")
    if checks.is_function(H):
        raise TypeError("H must be a matrix or a list [H0, [H1, f], …], not a function.")
    if not isinstance(H, list | tuple):
        return tracked(checks.hermitian, H, "H", hint=hint), ()
    H = [x for term in H for x in (term if isinstance(term, DrivenHamiltonian) else [term])]
    if is_drive(H) and _is_coefficient(H[1]):
        H = [H]
    if not any(map(is_drive, H)):
        if (array := tracked(checks.numbers, H, "H")).ndim == 3:
            H = array.sum(0)
        return tracked(checks.hermitian, H, "H", hint=hint), ()
    constant, drives, d = list[np.ndarray](), list[Drive](), None
    for i, term in enumerate(H):
        if is_drive(term):
            operator = tracked(checks.matrix, term[0], f"H[{i}][0]", d)
            drives.append(Drive(operator, coefficient(term[1], f"H[{i}][1]")))
        else:
            operator = tracked(checks.hermitian, term, f"H[{i}]", d, hint)
            constant.append(operator)
        d = len(operator)
    return sum(constant, np.zeros(operator.shape, complex)), tuple(drives)
