"""A model with its initial state, output times and observables: all that defines an answer."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from spinqsd_tn.model import checks
from spinqsd_tn.model.model import Model, Pulse
from spinqsd_tn.model.observables import Observables
from spinqsd_tn.model.scales import Scales, measure_scales


@dataclass(frozen=True, eq=False)
class Problem:
    model: Model
    state: np.ndarray  # (d, r): the initial ρ is state @ state†, of unit trace
    times: np.ndarray
    observables: Observables

    @classmethod
    def parse(cls, model: Model, state: Any, tlist: Any, e_ops: Any = None) -> "Problem":
        if not isinstance(model, Model):
            raise TypeError(f"model must be a Model, not {type(model).__name__}.")
        d = model.dimension
        problem = cls(model, _purified(state, d), _times(tlist), Observables.parse(e_ops, d))
        _ = problem.scales  # examines the drives, so that a bad one is refused now
        return problem

    @property
    def duration(self) -> float:
        return float(self.times[-1] - self.times[0])

    @cached_property
    def used_channels(self) -> np.ndarray:
        """The indices a of the channels that do not vanish, or else the first."""
        used = np.flatnonzero(self.model.L.any((1, 2)) & self.model.bath.coupling.any((0, 2)))
        return used if len(used) else np.zeros(1, int)

    @cached_property
    def channels(self) -> tuple[np.ndarray, np.ndarray]:
        """L (M, d, d) and G (N, M, 3) of the used channels."""
        L, coupling = (
            self.model.L[self.used_channels],
            self.model.bath.coupling[:, self.used_channels],
        )
        return L * coupling.any(), coupling * L.any()

    @cached_property
    def channels_commute(self) -> bool:
        L = self.channels[0]
        return all(checks.commute(a, b) for k, a in enumerate(L) for b in L[:k])

    @cached_property
    def pulses(self) -> tuple[Pulse, ...]:
        """The pulses from the first output time to the last, both included."""
        snapped = (Pulse(self._snap(pulse.time), pulse.unitary) for pulse in self.model.pulses)
        return tuple(pulse for pulse in snapped if self.times[0] <= pulse.time <= self.times[-1])

    @cached_property
    def breakpoints(self) -> np.ndarray:
        """The breakpoints strictly between the first output time and the last."""
        snapped = np.unique([self._snap(t) for t in self.model.breakpoints])
        return snapped[(snapped > self.times[0]) & (snapped < self.times[-1])]

    @cached_property
    def scales(self) -> Scales:
        edges = np.concatenate([self.times[:1], self.breakpoints, self.times[-1:]])
        return measure_scales(self.model, *self.channels, edges)

    def _snap(self, t: float) -> float:
        """The output time that differs from t by round-off alone, as 0.1 + 0.2 from 0.3, or t."""
        after = int(np.searchsorted(self.times, t))
        near = self.times[max(after - 1, 0) : after + 1]
        nearest = float(near[abs(near - t).argmin()])
        return nearest if abs(nearest - t) <= 1e-14 * abs(self.times[[0, -1]]).max() else t


def _purified(state: Any, d: int) -> np.ndarray:
    array = checks.numbers(state, "state").astype(complex)
    if array.shape not in ((d,), (d, 1), (d, d)):
        raise ValueError(
            f"state has shape {array.shape}, but H is {d} × {d}: "
            f"pass a vector of length {d} or a density matrix."
        )
    if not array.any():
        raise ValueError("state is zero.")
    if array.shape != (d, d) or d == 1:
        factor = array.reshape(d, 1) / abs(array).max()
    else:
        values, vectors = np.linalg.eigh(checks.positive_matrix(state, "state", d))
        kept = values > 1e-14 * values[-1]
        factor = vectors[:, kept] * np.sqrt(values[kept] / values[-1])
    return factor / np.linalg.norm(factor)


def _times(tlist: Any) -> np.ndarray:
    times = checks.reals(tlist, "tlist")
    if times.ndim != 1 or not times.size:
        raise ValueError(f"tlist must list one time or more, but has shape {times.shape}.")
    if len(times) > checks.MAX_TIMES:
        raise ValueError(f"tlist has {len(times):,} times; the limit is {checks.MAX_TIMES:,}.")
    if (np.diff(times) <= 0).any():
        i = int(np.argmax(np.diff(times) <= 0)) + 1
        raise ValueError(
            f"tlist must increase, but tlist[{i}] = {times[i]:g} follows {times[i - 1]:g}."
        )
    return times
