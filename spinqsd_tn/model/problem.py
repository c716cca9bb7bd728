"""A model with its initial state, output times and observables: all that defines an answer."""

import copy
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property, wraps
from typing import Any, Concatenate, ParamSpec, TypeVar, cast

import numpy as np

from spinqsd_tn.model import checks
from spinqsd_tn.model.bath import LONG, MODES
from spinqsd_tn.model.bath_drives import MODULATED
from spinqsd_tn.model.bath_observables import OF_THE_BATH, with_bath_terms
from spinqsd_tn.model.bilinear import Bilinear
from spinqsd_tn.model.channels import KRAUS, Pulse
from spinqsd_tn.model.drives import Waveform
from spinqsd_tn.model.features import Features, find_features
from spinqsd_tn.model.idle_levels import without_idle_levels
from spinqsd_tn.model.initial_state import purified
from spinqsd_tn.model.joined import Unsettled
from spinqsd_tn.model.model import Model
from spinqsd_tn.model.observables import Observables
from spinqsd_tn.model.scales import Scales, measure_scales
from spinqsd_tn.model.thermal_state import THERMAL, ThermalState, in_its_fields
from spinqsd_tn.model.tracking import is_tracked
from spinqsd_tn.spin.operators import lengths_of

_DRIVE_ERROR = 1e-4  # below the error of a default step
_REMAINDER = 1e-10  # of the state, left at the time that stands for infinity: far below any tol
_IN_EVERY_MODEL = "static", "L", "bath", "coupling", "field", "j", "two_j", "exponent", "axis"
_FOR_INTEGRALS = 65  # times at which the terms of a bath are judged, as an integral needs them all
P = ParamSpec("P")
T = TypeVar("T")
_SHORTEST = 1 / checks.LARGEST  # between outputs, so that its powers and inverse stay floats


@dataclass(frozen=True, eq=False)
class Problem:
    """The checked arguments of `solve`, and what every method derives from them."""

    model: Model
    state: np.ndarray  # (d, r): the initial ρ is state @ state†, of unit trace
    times: np.ndarray
    observables: Observables
    original_model: Model  # as the user made it; `model` has the same dynamics
    drive_error: float = _DRIVE_ERROR  # the phase by which unresolved features of a drive may act
    whole: "Problem | None" = None  # the user's problem, if this is derived from it
    samples: dict = field(default_factory=dict)  # of the drives, shared with derived problems
    # If `tlist` ends at infinity, the last of `times` stands for that. This share of the state may
    # be left by then, which is 1 unless every level decays by a loss.
    remainder: float | None = None
    each_spin: bool = False  # whether single spins or trajectories are asked for, and not means
    # If its numbers require gradients: the model after a small step of them all. The backward pass
    # can rely on no symmetry that this lacks.
    nearby: Model | None = None
    parameters: int = 0  # the real numbers in the user's tensors from which its own derive
    # Of a `ThermalState`: exp(−βH/2) is then still to act on `state` and an unpolarised bath.
    beta: float | None = None

    @classmethod
    def parse(
        cls, model: Model, state: Any, tlist: Any, e_ops: Any = None, gradients: bool = False
    ) -> "Problem":
        if not isinstance(model, Model):
            raise TypeError(f"model must be a Model, not {type(model).__name__}.")
        d, beta = model.dimension, state.beta if isinstance(state, ThermalState) else None
        state, times = purified(state, d), _times(tlist)
        observables = Observables.parse(e_ops, times, state, dict(model._reactions))
        if model.sequence:
            _check_durations(times, observables)
        if model._timed_from_zero and times[0]:
            raise ValueError(
                f"The state is given at tlist[0] = {times[0]:g}, but the pulses are placed for a "
                "start at 0, so they would not refocus it. Start tlist at 0."
            )
        if isinstance(model.bath, Unsettled):
            probed = times
            if observables.integrated.any() and times[-1] < np.inf:
                probed = np.union1d(times, np.linspace(times[0], times[-1], _FOR_INTEGRALS))
            model = model.bath.settled(model, probed)
        model = model.with_stand_ins()
        if beta is not None:
            model = model.changed(bath=in_its_fields(model.bath, beta))
        if observables.of_bath:
            model, terms = with_bath_terms(model, observables.of_bath)
            observables = replace(observables, of_bath={}, bath_terms=terms)
        problem = cls(model, state, times, observables, model, beta=beta)
        if not problem.is_tracked:
            problem = replace(problem, model=without_idle_levels(model, state))
        elif not gradients:
            raise ValueError(
                "The model, the state or e_ops requires a gradient, which only solve gives. "
                "Detach its tensors, or call solve for each case."
            )
        if problem.times[-1] == np.inf:
            problem = problem._ending(_REMAINDER)
        if model.drives and not problem.is_tracked:
            _ = problem.scales  # examines them, so that a bad one is refused now
        return problem

    def __getstate__(self) -> dict[str, Any]:
        """Workers get the features that were found here, and need no samples."""
        return self.__dict__ | {"samples": {}, "whole": None, "_memo": {}}

    def until(self, count: int) -> "Problem":
        """The problem with the first `count` times alone."""
        early = replace(self, times=self.times[:count], whole=self.whole or self, remainder=None)
        return early if count < len(self.times) else self

    def read_at(self, times: np.ndarray) -> "Problem":
        """The problem with these times in the place of infinity."""
        return replace(self, times=np.append(self.times[:-1], times), remainder=None)

    def spin_by_spin(self) -> "Problem":
        """The problem for which no method merges spins, unless it is told to."""
        problem = copy.copy(self)  # with all that was derived
        object.__setattr__(problem, "each_spin", True)
        return problem

    def resolved_to(self, error: float) -> "Problem":
        """The problem with its drives examined for all that may change a phase by over `error`."""
        stricter = replace(self, drive_error=error, whole=self.whole or self)
        return stricter if self.model.drives and error < self.drive_error else self

    def leaving(self, share: float) -> "Problem":
        """The problem in which infinity is the time when this share of the state may be left."""
        looser = self.remainder is not None and self.remainder < share < 1
        return replace(self._ending(share), whole=self.whole or self) if looser else self

    def derived(self, model: Model, state: np.ndarray | None = None) -> "Problem":
        """The problem of another model at these times. With a `state`, it has no observables."""
        if state is None:
            return replace(self, model=model, original_model=model, nearby=None)
        nothing = Observables.parse(None, self.times, state, {})
        return Problem(model, state, self.times, nothing, model, remainder=self.remainder)

    def _ending(self, share: float) -> "Problem":
        model, known = self.model, self.times[:-1]
        if model.loss is None:
            return self._settling()
        slowest, fastest = np.linalg.eigvalsh(model.loss)[[0, -1]]
        decays = slowest > 1e-12 * fastest
        last = max([known[-1], *(x.time for x in model.pulses), *model.breakpoints])
        end = max(known[0] - np.log(share) / (slowest if decays else fastest), last + 1 / fastest)
        end = max(end, np.nextafter(last, np.inf))
        return replace(self, times=np.append(known, end), remainder=share if decays else 1.0)

    def _settling(self) -> "Problem":
        if not self.model.c_ops:
            raise ValueError(
                "tlist ends at infinity, but nothing decays. Give the model c_ops or a loss, such "
                "as the rates of a radical pair, or end at a finite time."
            )
        if (integrated := self.observables.integrated).any():
            key = self.observables.keys[integrated.argmax()]
            raise ValueError(
                f"tlist ends at infinity, but the Integral e_ops[{key!r}] has no end with no loss."
            )
        last, c = self.last_event, self.model.collapse_operators
        end = max(last + 1 / max(abs(c).max() ** 2, _SHORTEST), np.nextafter(last, np.inf))
        return replace(self, times=np.append(self.times[:-1], end), remainder=1.0)

    @property
    def last_event(self) -> float:
        """Before infinity: the last time of an output, a pulse, a breakpoint or a knot."""
        model, coefficients = self.model, (drive.coefficient for drive in self.model.drives)
        knots = (f.times[-1] for f in coefficients if isinstance(f, Waveform))
        return float(
            max(
                self.times[-2], *(x.time for x in model.pulses), *model.breakpoints, *knots, -np.inf
            )
        )

    @property
    def cooled_at(self) -> float:
        """When H is taken for a `ThermalState`: before the jump, if a waveform starts with one."""
        start, functions = self.times[0], (drive.coefficient for drive in self.model.drives)
        jumps = any((f.times == start).sum() > 1 for f in functions if isinstance(f, Waveform))
        return float(np.nextafter(start, -np.inf) if jumps else start)

    @property
    def settles(self) -> bool:
        """Whether `tlist` ends in the steady state of `c_ops`."""
        return self.endless and self.model.loss is None

    @cached_property
    def is_tracked(self) -> bool:
        """Whether any of its numbers requires a gradient."""
        return self.model.is_tracked or is_tracked(self.state, self.observables.operators)

    @property
    def endless(self) -> bool:
        return self.remainder is not None

    @property
    def asked_times(self) -> np.ndarray:
        return np.append(self.times[:-1], np.inf) if self.endless else self.times

    @property
    def duration(self) -> float:
        return float(self.times[-1] - self.times[0])

    @property
    def terms(self) -> list[str]:
        """The names of what acts during the run besides a constant H and the bath's linear terms.

        Any further attribute of `Model` or `SpinBath` counts, so that no method can ignore it.
        """
        terms = vars(self.model) | vars(self.model.bath)
        terms |= {"pulses": self.pulses, "breakpoints": self.breakpoints}
        terms[KRAUS] = [pulse for pulse in self.pulses if pulse.is_channel]
        terms[LONG], terms[MODES] = self.model.bath._long_spins, self.model.bath._modes
        terms[MODULATED], terms[OF_THE_BATH] = self.model._modulated, self.observables.bath_terms
        terms[THERMAL] = None if self.beta is None else [self.beta]
        names = (x for x in terms if x not in _IN_EVERY_MODEL and not x.startswith("_"))
        return [name for name in names if terms[name] is not None and len(terms[name])]

    @property
    def is_open(self) -> bool:
        """Whether Lindblad operators or channels act."""
        return bool(self.model.c_ops) or any(pulse.is_channel for pulse in self.pulses)

    @property
    def jumps(self) -> bool:
        """Whether those turn a pure state into a mixture, from which a trajectory must draw."""
        return bool(self.model.c_ops) or any(len(pulse.operators) > 1 for pulse in self.pulses)

    @cached_property
    def _memo(self) -> dict[Any, Any]:
        return {}

    @cached_property
    def used_channels(self) -> np.ndarray:
        """The indices a of the channels that do not vanish, or else the first."""
        used = np.flatnonzero(self.model.L.any((1, 2)) & self.model.bath.coupled)
        return used if len(used) else np.zeros(1, int)

    @cached_property
    def channels(self) -> tuple[np.ndarray, np.ndarray]:
        """L (M, d, d) and G (N, M, 3) of the used channels. One that varies is at its peak."""
        used, bath = self.used_channels, self.model.bath
        L = self.model.L[used] * self.peaks[used, None, None]
        coupling = bath.coupling.T.take(used, 1).T
        return L * bath.coupled[used].any(), coupling if L.any() else 0 * coupling

    @cached_property
    def strengths(self) -> np.ndarray:
        """The length (N, M) of each spin's G in each of the `channels`."""
        return lengths_of(self.channels[1])

    @cached_property
    def peaks(self) -> np.ndarray:
        """About the largest |f(t)| of each of the model's channels, and never 0."""
        model, peaks = self.model, np.ones(len(self.model.L))
        if model._modulated:
            of_channels = self.features[len(model.system_drives) :]
            for a, features in zip(model._modulated, of_channels, strict=False):
                peaks[a] = features.peak or 1.0
        return peaks

    @cached_property
    def modulated(self) -> np.ndarray:
        """Whether each of the `channels` depends on time."""
        return np.array([a in self.model._modulated for a in self.used_channels.tolist()])

    def modulation(self, times: Any) -> np.ndarray:
        """The factors (T, M) of the `channels` at a list of times."""
        return (self.model.modulation(times) / self.peaks)[:, self.used_channels]

    @cached_property
    def bilinear(self) -> Bilinear:
        bath = self.model.bath
        return Bilinear.of(bath.quadrupole, bath.pairs, self.channels[0], self.used_channels)

    @cached_property
    def spectra(self) -> np.ndarray:
        """The eigenvalues (M, d) of the used L_a, rising."""
        return np.linalg.eigvalsh(self.channels[0])

    @cached_property
    def channels_commute(self) -> bool:
        L = self.channels[0]
        return all(checks.commute(a, b, self.phase) for k, a in enumerate(L) for b in L[:k])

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
    def features(self) -> list[Features]:
        """The jumps, kinks and fast parts of each drive."""
        edges = np.concatenate([self.times[:1], self.breakpoints, self.times[-1:]])
        stops, error = np.union1d(edges, self.times), self.drive_error
        drives = self.model.drives if self.duration else ()
        return [find_features(drive, edges, stops, error, self.samples) for drive in drives]

    @cached_property
    def edges(self) -> np.ndarray:
        """The breakpoints, and where drives jump, have a kink or change their pace."""
        edges = np.unique(np.concatenate([self.breakpoints, *(x.edges for x in self.features)]))
        return edges[(edges > self.times[0]) & (edges < self.times[-1])]

    @cached_property
    def scales(self) -> Scales:
        edges = np.concatenate([self.times[:1], self.edges, self.times[-1:]])
        rates = self.bilinear.rates(self.model.bath.j)
        channels = *self.channels, self.strengths, self.spectra, self.modulated
        return measure_scales(self.model, *channels, rates, edges, self.features)

    @cached_property
    def phase(self) -> float:
        """A bound on the phase that the fastest motion gathers, which round-off multiplies."""
        scales = self.scales
        return scales.total * float(np.diff(scales.edges) @ scales.speedup)

    def _snap(self, t: float) -> float:
        """The output time that differs from t by round-off alone, as 0.1 + 0.2 from 0.3, or t."""
        after, size = int(np.searchsorted(self.times, t)), abs(self.times[[0, -1]]).max()
        near = self.times[max(after - 1, 0) : after + 1]
        nearest = float(near[abs(near - t).argmin()])
        # After a late start, a few roundings of t may be a real part of the run.
        allowed = min(1e-14 * size, 1e-11 * self.duration or np.inf)
        return nearest if abs(nearest - t) <= allowed else t


def memoized(
    function: Callable[Concatenate[Problem, P], T],
) -> Callable[Concatenate[Problem, P], T]:
    """Keep a function's result for as long as its problem lives. It must not hold that problem."""

    @wraps(function)
    def remembering(problem: Problem, /, *args: P.args, **kwargs: P.kwargs) -> T:
        if (key := (function, *args, *kwargs.items())) not in problem._memo:
            problem._memo[key] = function(problem, *args, **kwargs)
        return cast(T, problem._memo[key])

    return remembering


def _check_durations(times: np.ndarray, observables: Observables) -> None:
    if times[0] != 0 or times[-1] == np.inf:
        raise ValueError("With a sequence, tlist holds finite durations, and must start at 0.")
    if observables.integrated.any():
        raise ValueError("With a sequence, e_ops can have no Integral: each time is an experiment.")


def _times(tlist: Any) -> np.ndarray:
    times = checks.reals(tlist, "tlist", allow_inf=True)
    if times.ndim != 1 or not times.size:
        raise ValueError(f"tlist must list one time or more, but has shape {times.shape}.")
    if len(times) > checks.MAX_TIMES:
        raise ValueError(f"tlist has {len(times):,} times; the limit is {checks.MAX_TIMES:,}.")
    if np.isinf(times[: max(len(times) - 1, 1)]).any():
        raise ValueError("tlist must start at a finite time, and only its last may be infinite.")
    if (np.diff(times) <= 0).any():
        i = int(np.argmax(np.diff(times) <= 0)) + 1
        raise ValueError(
            f"tlist must increase, but tlist[{i}] = {times[i]:g} follows {times[i - 1]:g}."
        )
    if (gap := np.diff(times).min(initial=1)) < _SHORTEST:
        raise ValueError(
            f"tlist has times only {gap:g} apart; the limit is {_SHORTEST:g}. Use a smaller unit."
        )
    return times
