"""What a result was computed from: enough to tell whether two belong together."""

import hashlib
from collections.abc import Iterable
from dataclasses import dataclass
from functools import reduce
from typing import Self

import numpy as np

from spinqsd_tn.methods.base import Method
from spinqsd_tn.model.drives import Drive
from spinqsd_tn.model.observables import Observables
from spinqsd_tn.model.problem import Problem

# Each array of a problem: the argument that it comes from, and its axes.
INPUTS = {
    "time": ("tlist", ("time",)),
    "H": ("H", ("row", "column")),
    "drive_operators": ("H", ("drive", "row", "column")),
    "L": ("L", ("channel", "row", "column")),
    "loss": ("loss", ("row", "column")),
    "pulse_times": ("pulses", ("pulse",)),
    "pulse_unitaries": ("pulses", ("pulse", "row", "column")),
    "breakpoints": ("breakpoints", ("breakpoint",)),
    "bath_coupling": ("bath", ("spin", "channel", "axis")),
    "bath_field": ("bath", ("spin", "axis")),
    "bath_j": ("bath", ("spin",)),
    "bath_polarization": ("bath", ("spin", "axis")),
    "initial_state": ("state", ("row", "column")),
    "operators": ("e_ops", ("observable", "row", "column")),
    "integrated": ("e_ops", ("observable",)),
    "drive_times": ("H", ("step",)),
    "drive_values": ("H", ("step", "drive")),
    "drive_moments": ("H", ("drive", "moment")),  # from format 3
}
# From format 4, and only where a problem has them.
RARE_INPUTS = {
    "c_operators": ("c_ops", ("c_op", "row", "column")),
    "c_varies": ("c_ops", ("c_op",)),
    "kraus_counts": ("pulses", ("pulse",)),
    "kraus_operators": ("pulses", ("kraus", "row", "column")),
    "function_kinds": ("e_ops", ("observable",)),
    "function_samples": ("e_ops", ("function", "sample")),
    "sequence_fractions": ("sequence", ("sequence_pulse",)),
    "sequence_unitaries": ("sequence", ("sequence_pulse", "row", "column")),
    "sequence_frame": ("sequence", ("row",)),
    "bath_quadrupole": ("bath", ("spin", "quadrupole_part", "axis", "second_axis")),
    "pair_spins": ("bath", ("pair", "member")),
    "pair_tensors": ("bath", ("pair", "pair_part", "axis", "second_axis")),
    "gibbs_spins": ("bath", ("gibbs_spin",)),
    "gibbs_temperature": ("bath", ("gibbs_spin",)),
}
INPUTS |= RARE_INPUTS
_SECOND_AXES = "column", "second_axis"
_TIMES = ("time", "pulse_times", "breakpoints", "drive_times")


@dataclass(frozen=True, eq=False)
class Record:
    inputs: dict[str, np.ndarray]
    names: tuple[str, ...] | None
    method: Method
    seed: int
    sampled: bool
    dtype: str
    keep: frozenset[str]  # the quantities of which single runs are kept
    bath_spins: bool
    time_unit: str | None

    @staticmethod
    def inputs_of(problem: Problem, drive_times: np.ndarray) -> dict[str, np.ndarray]:
        """All that defines a problem.

        A drive is a function. Its values at `drive_times` stand for it, with its moments, which
        also see what lies between those.
        """
        model, bath, d = problem.given, problem.model.bath, problem.model.dimension
        moments = [x.moments for x in (problem.whole or problem).features]

        def matrices(items: list[np.ndarray]) -> np.ndarray:
            return np.array(items, complex).reshape(-1, d, d)

        rare, observables = {}, problem.observables
        if model.c_ops:
            rare["c_operators"] = model.collapse_operators
            rare["c_varies"] = np.array([isinstance(c, Drive) for c in model.c_ops], np.int8)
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
        if argument := _different_input(self.inputs, other.inputs):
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
        own, inputs = self.method, self.inputs
        if inputs["integrated"].any() or len(inputs["drive_times"]) or own.readout != "trace":
            return own == other
        if type(own) is type(other) and np.inf in (own.dt, other.dt):
            return own.changed(dt=None) == other.changed(dt=None)
        return own == other


def _different_input(first: dict[str, np.ndarray], second: dict[str, np.ndarray]) -> str | None:
    def differs(name: str) -> bool:
        if name not in first or name not in second:
            return name in first or name in second
        a, b = first[name], second[name]
        if a.shape != b.shape:
            return True
        if name == "drive_moments":  # where the edges are put changes their last digits
            return bool((abs(a - b) > 1e-7 * abs(a[:, -1:])).any())
        if name == "function_samples":
            return bool((abs(a - b) > 1e-7 * abs(a).max(1, keepdims=True)).any())
        # Another machine's libraries may round the same script's numbers differently. But one
        # huge entry, or a late start, must not hide a change in the others.
        if name in _TIMES:
            if (np.isinf(a) != np.isinf(b)).any():
                return True
            a, b, times = (x[np.isfinite(x)] for x in (a, b, first["time"]))
            allowed = 1e-13 * np.ptp(times) + 4e-16 * abs(a)
        else:
            sizes = np.maximum(abs(a), abs(b))
            last = range(-min(a.ndim, 2 if INPUTS[name][1][-1] in _SECOND_AXES else 1), 0)
            around = reduce(np.minimum, (sizes.max(k, keepdims=True, initial=0) for k in last))
            allowed = 1e-13 * around + 1e-20 * sizes.max(initial=0)
        return bool((abs(a - b) > allowed).any())

    skipped = {"drive_moments"} - (set(first) & set(second))
    if not skipped and differs("drive_times"):  # a smaller tol may add edges, and so move the steps
        skipped = {"drive_times", "drive_values"}
    names = (name for name in RARE_INPUTS | INPUTS if name not in skipped)
    argument = next((INPUTS[name][0] for name in names if differs(name)), None)
    return "H or c_ops" if argument == "H" and np.any(first.get("c_varies")) else argument
