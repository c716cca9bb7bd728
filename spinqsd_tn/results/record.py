"""What a result was computed from: enough to tell whether two belong together."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from spinqsd_tn.methods.base import Method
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
}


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
        """A drive is a function, so its values at `drive_times` stand for it."""
        model, bath, d = problem.model, problem.model.bath, problem.model.dimension

        def matrices(items: list[np.ndarray]) -> np.ndarray:
            return np.array(items, complex).reshape(-1, d, d)

        return {
            "time": problem.times,
            "H": model.static,
            "drive_operators": matrices([drive.operator for drive in model.drives]),
            "L": model.L,
            "loss": np.zeros((d, d), complex) if model.loss is None else model.loss,
            "pulse_times": np.array([pulse.time for pulse in problem.pulses], float),
            "pulse_unitaries": matrices([pulse.unitary for pulse in problem.pulses]),
            "breakpoints": np.array(problem.breakpoints, float),
            "bath_coupling": bath.coupling,
            "bath_field": bath.field,
            "bath_j": bath.j,
            "bath_polarization": bath.polarization,
            "initial_state": problem.state @ problem.state.conj().T,
            "operators": problem.observables.operators,
            "integrated": problem.observables.integrated.astype(np.int8),
            "drive_times": drive_times,
            "drive_values": model.coefficients(drive_times),
        }

    @property
    def observables(self) -> Observables:
        return Observables(self.names, self.inputs["operators"], self.inputs["integrated"] > 0)

    @property
    def time_label(self) -> str:
        return f"time ({self.time_unit})" if self.time_unit else "time"

    def difference(self, other: Self) -> str | None:
        """The first argument in which two records differ, in words."""
        if self.method != other.method:
            return f"method ({self.method} and {other.method})"
        for name, (argument, _) in INPUTS.items():
            a, b = self.inputs[name], other.inputs[name]
            # Another machine's libraries may round the same script's numbers differently.
            if a.shape != b.shape or abs(a - b).max(initial=0) > 1e-13 * abs(a).max(initial=0):
                return argument
        if self.sampled and self.seed != other.seed:
            return f"seed ({self.seed} and {other.seed})"
        pairs = {
            "e_ops": (self.names, other.names),
            "dtype": (self.dtype, other.dtype),
            "keep_runs": (self.keep, other.keep),
            "bath_spins": (self.bath_spins, other.bath_spins),
        }
        return next((argument for argument, (x, y) in pairs.items() if x != y), None)
