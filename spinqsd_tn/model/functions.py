"""An entry f(t, ρ) of `e_ops`, and what trial states show of it."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import numpy as np

from spinqsd_tn.model import checks

# Files hold a function's values at so many times and states, so neither number may change.
_TIMES = 8
_STATES = 4
_MARGIN = 2  # on the range of the values, since the trial states may miss the extremes
# A difference takes this share of an entry of ρ, within limits at which it errs by 1e-7 and 1e-10.
_OF_AN_ENTRY, _STEPS = 1e-3, (1e-9, 1e-6)


class StateFunction(NamedTuple):
    """A user's function, with the centre and the width of its range."""

    function: Callable[[float, np.ndarray], Any]
    name: str
    sample: np.ndarray = np.zeros(0)  # its values on fixed states, which tell it from others
    centre: float = 0.0
    width: float = 0.0
    is_real: bool = True

    @classmethod
    def of(cls, function: Any, name: str, times: np.ndarray, start: np.ndarray) -> Self:
        """`start` is ρ at the first time."""
        if not checks.accepts(function, 0.0, start):
            raise TypeError(f"{name} must be an operator, or a function f(t, rho).")
        bare, times = cls(function, name), times[np.isfinite(times)]
        if not np.isfinite(value := bare(times[0], start)):
            raise ValueError(f"{name} gives {value.real} for the initial state.")
        mixed, others = _trial_states(len(start))
        times = times[np.linspace(0, len(times) - 1, _TIMES).astype(int)]
        values = np.array([[bare(t, rho) for rho in (*mixed, *others, start)] for t in times])
        sample = np.nan_to_num(values[:, :_STATES], posinf=0, neginf=0).ravel()
        seen = values[np.isfinite(values)]
        is_real = bool(abs(seen.imag).max() <= 1e-7 * abs(seen).max())
        width = _MARGIN * np.hypot(np.ptp(seen.real), np.ptp(seen.imag))
        centre = (seen.real.min() + seen.real.max()) / 2
        return cls(function, name, sample, centre, max(width, abs(seen).max()) or 1, is_real)

    def __call__(self, t: float, rho: np.ndarray) -> complex:
        try:
            with warnings.catch_warnings(action="ignore"):  # the caller tells of a NaN
                value = self.function(float(t), rho.copy())
        except Exception as error:
            error.add_note(f"This came from {self.name} at t = {t:g}, given ρ as a NumPy array.")
            raise
        array = np.asarray(value)
        if array.size != 1 or array.dtype.kind not in "biufc":
            raise TypeError(f"{self.name} must give one number, but gave {value!r:.80}.")
        return complex(array.item())

    def slope(self, t: float, rho: np.ndarray) -> np.ndarray:
        """The operator O with δf = tr(O δρ)."""
        if isinstance(self.function, Magnitude):
            return self.function.slope(rho)
        units = np.eye(rho.size).reshape(-1, *rho.shape)
        moves = ((1 + 1j) * units + (1 - 1j) * units.mT) / 2  # Hermitian and orthonormal
        steps = np.clip(_OF_AN_ENTRY * abs(rho).ravel(), *_STEPS)[:, None, None]
        changes = [self(t, rho + x) - self(t, rho - x) for x in steps * moves]
        if not np.isfinite(changes).all():
            raise ValueError(f"{self.name} has no derivative by ρ at t = {t:g}.")
        return np.tensordot(changes, moves / (2 * steps), 1)


@dataclass(frozen=True)
class Magnitude:
    """|2ρ_ab|: the size of the coherence of two levels, whatever its phase."""

    a: int
    b: int

    def __call__(self, t: float, rho: np.ndarray) -> float:
        return 2 * float(abs(rho[self.a, self.b]))

    def slope(self, rho: np.ndarray) -> np.ndarray:
        """As `StateFunction.slope`, at any size of the coherence."""
        operator = np.zeros(rho.shape, complex)
        operator[self.a, self.b] = np.sign(rho[self.a, self.b])
        return operator + operator.conj().T


def _trial_states(d: int) -> tuple[list[np.ndarray], list[np.ndarray]]:
    """States of full rank, which must stay since files hold f of them, and extreme states."""
    numbers = np.arange(1, _STATES * d + 1).reshape(_STATES, d)
    kets = np.sqrt(numbers * 0.618 % 1) * np.exp(0.7j * numbers**2)
    pure = [np.outer(x, x.conj()) / np.vdot(x, x) for x in kets]
    levels = [np.diag(np.arange(d) == k).astype(complex) for k in {0, d // 2, d - 1}]
    flat = np.eye(d, dtype=complex) / d
    return [0.9 * x + 0.1 * flat for x in pure], [*pure, *levels, flat]
