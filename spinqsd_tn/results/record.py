"""What a result was computed from: enough to tell whether two belong together."""

import hashlib
from collections.abc import Iterable
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from spinqsd_tn.methods.base import Method
from spinqsd_tn.model.drives import Drive
from spinqsd_tn.model.observables import Observables
from spinqsd_tn.model.problem import Problem
from spinqsd_tn.spin.thermal import occupation


class Input(NamedTuple):
    argument: str  # which the user gave it in
    axes: tuple[str, ...]


_MATRIX = "row", "column"
_TENSOR = "axis", "second_axis"
# The arrays of a problem, in the order in which they are compared. Those before `time` are rare.
INPUTS = {
    "c_operators": Input("c_ops", ("c_op", *_MATRIX)),
    "c_varies": Input("c_ops", ("c_op",)),
    "c_summed": Input("c_ops", ("c_pair", "member")),
    "modulated_channels": Input("L or bath_drives", ("modulation",)),
    "bath_terms": Input("e_ops", ("bath_term", "bath_term_field")),
    "bath_origins": Input("bath", ("spin",)),
    "bath_states": Input("bath", ("state_entry",)),
    "bath_state_kinds": Input("bath", ("spin",)),
    "temperature": Input("state", ("one",)),
    "kraus_counts": Input("pulses", ("pulse",)),
    "kraus_operators": Input("pulses", ("kraus", *_MATRIX)),
    "function_kinds": Input("e_ops", ("observable",)),
    "function_samples": Input("e_ops", ("function", "sample")),
    "sequence_fractions": Input("sequence", ("sequence_pulse",)),
    "sequence_unitaries": Input("sequence", ("sequence_pulse", *_MATRIX)),
    "sequence_frame": Input("sequence", ("row",)),
    "bath_quadrupole": Input("bath", ("spin", "quadrupole_part", *_TENSOR)),
    "pair_spins": Input("bath", ("pair", "member")),
    "pair_tensors": Input("bath", ("pair", "pair_part", *_TENSOR)),
    "gibbs_spins": Input("bath", ("gibbs_spin",)),
    "gibbs_temperature": Input("bath", ("gibbs_spin",)),
    "modes": Input("bath", ("mode",)),
    "mode_quanta": Input("bath", ("mode", "quanta")),
    "time": Input("tlist", ("time",)),
    "H": Input("H", _MATRIX),
    "drive_operators": Input("H", ("drive", *_MATRIX)),
    "L": Input("L", ("channel", *_MATRIX)),
    "loss": Input("loss", _MATRIX),
    "pulse_times": Input("pulses", ("pulse",)),
    "pulse_unitaries": Input("pulses", ("pulse", *_MATRIX)),
    "breakpoints": Input("breakpoints", ("breakpoint",)),
    "bath_coupling": Input("bath", ("spin", "channel", "axis")),
    "bath_field": Input("bath", ("spin", "axis")),
    "bath_j": Input("bath", ("spin",)),
    "bath_polarization": Input("bath", ("spin", "axis")),
    "initial_state": Input("state", _MATRIX),
    "operators": Input("e_ops", ("observable", *_MATRIX)),
    "integrated": Input("e_ops", ("observable",)),
    "drive_times": Input("H", ("step",)),
    "drive_values": Input("H", ("step", "drive")),
    "drive_moments": Input("H", ("drive", "moment")),
}
_TIMES = "time", "pulse_times", "breakpoints", "drive_times"
_ROUNDING = 1e-13  # 500 ulp: another machine's libraries round the same script differently
_NEGLIGIBLE = 1e-20  # of an array's largest entry: far below the round-off in any sum with it
_LAST_DIGITS = 4e-16  # two ulp of a time, which matter where the start is late
_SUMMARY_ERROR = 1e-7  # for numbers that stand for a function: a drive's edges move its moments


@dataclass(frozen=True, eq=False)
class Record:
    inputs: dict[str, np.ndarray]
    names: tuple[str, ...] | None
    method: Method
    seed: int
    sampled: bool
    dtype: str
    keep: frozenset[str]  # the quantities that are kept for each trajectory
    bath_spins: bool
    time_unit: str | None

    @staticmethod
    def inputs_of(problem: Problem, drive_times: np.ndarray) -> dict[str, np.ndarray]:
        """All that defines a problem.

        A drive is a function. Its values at `drive_times` stand for it, together with its
        moments, which also see what lies between those times.
        """
        model, bath, d = problem.original_model, problem.model.bath, problem.model.dimension
        moments = [x.moments for x in (problem.whole or problem).features]

        def matrices(items: list[np.ndarray]) -> np.ndarray:
            return np.array(items, complex).reshape(-1, d, d)

        rare, observables = {}, problem.observables
        if model.c_ops:
            rare["c_operators"] = model.collapse_operators[: len(model.c_ops)]
            rare["c_varies"] = np.array([isinstance(c, Drive) for c in model.c_ops], np.int8)
        if observables.bath_terms:
            rare["bath_terms"] = np.array(observables.bath_terms)
            rare["bath_origins"] = bath.origins
        if bath.states:
            rare["bath_state_kinds"] = bath.states.kinds
            rare["bath_states"] = np.concatenate([(x @ x.conj().T).flat for x in bath.states.roots])
        if problem.beta is not None:
            rare["temperature"] = np.array([1 / max(problem.beta, 1e-300)])
        if model._summed:
            rare["c_summed"] = np.array(model._summed)
        if model._modulated:
            rare["modulated_channels"] = np.array(model._modulated)
        if channels := [x.unitary for x in problem.pulses if x.is_channel]:
            rare["kraus_counts"] = np.array([len(x[1]) * x.is_channel for x in problem.pulses])
            rare["kraus_operators"] = np.concatenate(channels)
        if observables.functions:
            rare["function_kinds"] = observables.kinds
            rare["function_samples"] = np.array([f.sample for f in observables.functions.values()])
        if model.sequence:
            rare["sequence_fractions"] = np.array([pulse.time for pulse in model.sequence])
            rare["sequence_unitaries"] = matrices([pulse.unitary for pulse in model.sequence])
        if model._frame is not None:
            rare["sequence_frame"] = model._frame
        if bath.quadrupole is not None:
            rare["bath_quadrupole"] = bath.quadrupole
        if bath.pairs is not None:
            rare["pair_spins"], rare["pair_tensors"] = bath.pairs.spins, bath.pairs.tensors
        if bath.gibbs_state:
            rare["gibbs_spins"] = np.flatnonzero(bath.gibbs_state.beta)
            rare["gibbs_temperature"] = 1 / bath.gibbs_state.beta[rare["gibbs_spins"]]
        if len(modes := bath._modes):  # whose polarisation differs from 1 by round-off alone
            rare["modes"], rare["mode_quanta"] = modes, occupation(bath.exponent[modes, None])
        return rare | {
            "time": problem.asked_times,
            "H": model.static,
            "drive_operators": matrices([drive.operator for drive in model.drives]),
            "L": model.L,
            "loss": np.zeros((d, d), complex) if model.loss is None else model.loss,
            "pulse_times": np.array([pulse.time for pulse in problem.pulses], float),
            "pulse_unitaries": matrices(
                [x.operators[0] * (not x.is_channel) for x in problem.pulses]
            ),
            "breakpoints": np.array(problem.breakpoints, float),
            "bath_coupling": bath.coupling,
            "bath_field": bath.field,
            "bath_j": bath.j,
            "bath_polarization": bath.isolated_polarization,
            "initial_state": problem.state @ problem.state.conj().T,
            "operators": problem.observables.operators,
            "integrated": problem.observables.integrated.astype(np.int8),
            "drive_times": drive_times,
            "drive_values": model.coefficients(drive_times),
            "drive_moments": np.array(moments or np.zeros((len(model.drives), 5)), complex),
        }

    @classmethod
    def digest(cls, problems: Iterable[Problem]) -> str:
        """A hash of problems, which changes with any of their inputs."""
        digest = hashlib.sha256()
        for problem in problems:
            for array in cls.inputs_of(problem, np.zeros(0)).values():
                digest.update(repr(array.shape).encode() + np.ascontiguousarray(array).tobytes())
        return digest.hexdigest()

    @property
    def observables(self) -> Observables:
        integrated = self.inputs["integrated"]
        kinds = self.inputs.get("function_kinds", 0 * integrated)
        return Observables(self.names, self.inputs["operators"], integrated > 0, kinds)

    @property
    def time_label(self) -> str:
        return f"time ({self.time_unit})" if self.time_unit else "time"

    def difference(self, other: Self, but_the_method: bool = False) -> str | None:
        """The first argument in which two records differ, in words."""
        if not but_the_method and not self._same_method(other.method):
            return f"method ({self.method} and {other.method})"
        if argument := _different_argument(self.inputs, other.inputs):
            return argument
        if self.sampled and other.sampled and self.seed != other.seed:
            return f"seed ({self.seed} and {other.seed})"
        pairs = {
            "e_ops": (self.names, other.names),
            "dtype": (self.dtype, other.dtype),
            "keep_runs": (self.keep, other.keep),
            "bath_spins": (self.bath_spins, other.bath_spins),
        }
        return next((argument for argument, (x, y) in pairs.items() if x != y), None)

    def _same_method(self, other: Method) -> bool:
        """Where a method needs no steps, those that it took change nothing but an integral."""
        method, inputs = self.method, self.inputs
        if inputs["integrated"].any() or len(inputs["drive_times"]) or method.readout != "trace":
            return method == other
        if type(method) is type(other) and np.inf in (method.dt, other.dt):
            return method.changed(dt=None) == other.changed(dt=None)
        return method == other


def _different_argument(first: dict[str, np.ndarray], second: dict[str, np.ndarray]) -> str | None:
    def differs(name: str) -> bool:
        if name not in first or name not in second:
            return name in first or name in second
        a, b = first[name], second[name]
        return a.shape != b.shape or not _close(name, a, b, first["time"])

    skipped = []
    if "drive_moments" not in first or "drive_moments" not in second:  # before format 3
        skipped = ["drive_moments"]
    elif differs("drive_times"):  # a smaller tol may add edges, and so move the steps
        skipped = ["drive_times", "drive_values"]
    for name, (argument, _) in INPUTS.items():
        if name not in skipped and differs(name):
            others = ["c_ops"] * bool(argument == "H" and np.any(first.get("c_varies")))
            if argument in ("H", "L", "bath") and "modulated_channels" in first:
                others += ["L"] * (argument == "H") + ["bath_drives"]
            others += ["e_ops"] * (argument in ("L", "bath") and "bath_terms" in first)
            return " or ".join([argument, *others])
    return None


def _close(name: str, a: np.ndarray, b: np.ndarray, tlist: np.ndarray) -> bool:
    """Equal but for rounding. One huge entry, or a late start, must not hide a change in others."""
    if name == "drive_moments":
        allowed = _SUMMARY_ERROR * abs(a[:, -1:])
    elif name == "function_samples":
        allowed = _SUMMARY_ERROR * abs(a).max(1, keepdims=True)
    elif name in _TIMES:
        if (np.isinf(a) != np.isinf(b)).any():
            return False
        a, b, tlist = (x[np.isfinite(x)] for x in (a, b, tlist))
        allowed = _ROUNDING * np.ptp(tlist) + _LAST_DIGITS * abs(a)
    else:  # an entry's scale is the largest in its vector, or in the smaller of its row and column
        sizes = np.maximum(abs(a), abs(b))
        scale = sizes.max(-1, keepdims=True, initial=0)
        if INPUTS[name].axes[-2:] in (_MATRIX, _TENSOR):
            scale = np.minimum(scale, sizes.max(-2, keepdims=True, initial=0))
        allowed = _ROUNDING * scale + _NEGLIGIBLE * sizes.max(initial=0)
    return not (abs(a - b) > allowed).any()
