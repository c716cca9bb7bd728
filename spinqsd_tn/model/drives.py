"""A drive's coefficient: a function of time, or a sampled waveform."""

import cmath
import inspect
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from spinqsd_tn.model import checks

_SPOT_CHECKS = 12


class Waveform:
    """Linear between its knots, and constant beyond them. A time listed twice is a jump."""

    def __init__(self, times: Any, values: Any, name: str) -> None:
        self.times = checks.reals(times, f"The times of {name}")
        self.values = checks.numbers(values, f"The values of {name}") + 0.0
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


class Drive(NamedTuple):
    operator: np.ndarray
    coefficient: Callable[[float], complex]

    def value(self, t: float) -> complex:
        found = self.coefficient(float(t))
        plain = isinstance(found, float | complex) and cmath.isfinite(found)
        return found if plain else self.at([t])[0]

    def at(self, times: Any) -> np.ndarray:
        """f(t), by one call for each time."""
        values = list(map(self.coefficient, np.asarray(times, float).tolist()))
        try:
            found = np.array(values)
        except ValueError:
            found = np.zeros(0, object)
        if found.shape != (len(values),) or found.dtype.kind not in "biufc":
            found = np.array(list(map(_number, values, times)), complex)
        return _finite(found, times)

    def sampled(self, times: np.ndarray) -> np.ndarray:
        """f(t) at many times: by one call, if f takes an array and then gives the same."""
        if isinstance(self.coefficient, Waveform):
            return self.coefficient(times)
        if len(times) > 4 * _SPOT_CHECKS:
            try:
                with warnings.catch_warnings(action="ignore"), np.errstate(all="ignore"):
                    found = np.asarray(self.coefficient(times.copy()))  # type: ignore[arg-type]
            except Exception:  # whatever a function of one number does with many
                return self.at(times)
            if found.shape == times.shape and found.dtype.kind in "biufc":
                spots = np.linspace(0, len(times) - 1, _SPOT_CHECKS).astype(int)
                spots = np.r_[spots, found.real.argmax(), found.real.argmin()]
                single = self.at(times[spots])
                if abs(found[spots] - single).max() <= 1e-12 * abs(single).max():
                    return _finite(found, times)
        return self.at(times)


def _number(value: Any, t: float) -> complex:
    try:
        return np.asarray(value + 0, complex).item()
    except (TypeError, ValueError):
        raise TypeError(
            f"A drive in H must give one number, but f({t:g}) = {value!r:.80}."
        ) from None


def _finite(values: np.ndarray, times: Any) -> np.ndarray:
    if not (finite := np.isfinite(values)).all():
        raise ValueError(f"A drive in H is not finite at t = {times[finite.argmin()]:g}.")
    return values.astype(np.result_type(values, float), copy=False)


def is_drive(term: Any) -> bool:
    """Whether this is [operator, coefficient], and not a row or the rows of a matrix."""
    if not (isinstance(term, list | tuple) and len(term) == 2):
        return False
    first = term[0]
    return len(getattr(first, "shape", ())) == 2 or (
        isinstance(first, list | tuple) and len(first) > 0 and isinstance(first[0], list | tuple)
    )


def is_waveform(value: Any) -> bool:
    """Whether this is a pair of lists of numbers."""

    def flat(part: Any) -> bool:
        if isinstance(part, list | tuple):
            return all(map(np.isscalar, part[:1]))
        return len(getattr(part, "shape", ())) == 1 or isinstance(part, range)

    return isinstance(value, list | tuple) and len(value) == 2 and all(map(flat, value))


def coefficient(f: Any, name: str) -> Callable[[float], complex]:
    if is_waveform(f):
        return Waveform(f[0], f[1], name)
    if not callable(f):
        raise TypeError(f"{name} must be a function f(t) or (times, values), not {f!r:.80}.")
    try:
        inspect.signature(f).bind(0.0)
    except TypeError:
        raise TypeError(f"{name} must take the time alone. Bind its other arguments.") from None
    except ValueError:  # a built-in function with no signature
        pass
    return f


def terms_of(evolving: Any, name: str) -> list[Any]:
    """QuTiP's `QobjEvo` as the list [H0, [H1, f], …]."""
    terms = evolving.to_list()
    if any(isinstance(term, list) and not hasattr(term[0], "full") for term in terms):
        raise TypeError(
            f"{name} is a QobjEvo of a function that returns an operator. "
            "Build it from the list [H0, [H1, f], …] instead."
        )
    return terms
