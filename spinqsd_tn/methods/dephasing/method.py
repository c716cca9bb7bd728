"""The settings of `Dephasing`."""

from dataclasses import dataclass
from typing import Self

from spinqsd_tn.dynamics.backend import Backend
from spinqsd_tn.dynamics.costs import Footprint
from spinqsd_tn.dynamics.stepper import Stepper
from spinqsd_tn.dynamics.steps import CACHED_STEPS, default_step
from spinqsd_tn.methods.base import ALL_TERMS, BATH_SPINS, CLOSED_TERMS, Engine, Method
from spinqsd_tn.methods.dephasing.eigenspaces import eigenspaces, obstacle
from spinqsd_tn.methods.dephasing.open import OpenTrace
from spinqsd_tn.methods.dephasing.steppers import Projections, Trace
from spinqsd_tn.model.problem import Problem
from spinqsd_tn.spin.labels import Labels


@dataclass(frozen=True, kw_only=True, repr=False)
class Dephasing(Method):
    """The exact solution where H, the loss and all L_a commute with each L_a. Linear in N.

    Pulses must permute the eigenstates of L, as in an echo, unless they come at the first or
    the last time. The trace takes `c_ops` and Kraus operators that commute with each L_a. It works
    in double precision, whatever the `dtype`.

    Args:
        dt: The largest step. It matters only for drives, nonlinear trajectories and an
            `Integral`.
        readout: `"trace"` (the default, with no sampling at any temperature), `"nonlinear"` or
            `"linear"`.

    >>> Dephasing(readout="linear")
    Dephasing(readout='linear')
    """

    READOUTS = ("trace", "nonlinear", "linear")
    TERMS = ALL_TERMS

    @classmethod
    def examples(cls) -> list[Self]:
        return [cls(), cls(readout="nonlinear")]

    def terms(self) -> tuple[str, ...]:
        return self.TERMS if self.readout in (None, "trace") else CLOSED_TERMS

    def engine(self, problem: Problem, tol: float | None) -> Engine:
        if reason := obstacle(problem):
            raise ValueError(f"Dephasing does not apply: {reason}. Use DirectMPS.")
        return _Engine(self, problem)


class _Engine(Engine):
    quantities = BATH_SPINS
    always_double = takes_channels = True

    def __init__(self, given: Dephasing, problem: Problem) -> None:
        super().__init__(given, problem)
        self.sampled, self.on_host = self.readout != "trace", problem.is_open
        scales, nonlinear = problem.scales, self.readout == "nonlinear"
        driven = (scales.system + scales.drive) * bool(problem.model.drives)
        self.dt = given.dt or default_step(problem, scales.total if nonlinear else driven, 0.4)
        self.step_order = 4 if nonlinear or problem.model.drives else None

    def start(self, labels: Labels | None, backend: Backend) -> Stepper:
        if self.readout == "trace":
            return (OpenTrace if self.problem.is_open else Trace)(self.problem, backend)
        assert labels is not None
        return Projections(self.problem, self.readout, labels, backend)

    def footprint(self) -> Footprint:
        problem, model = self.problem, self.problem.model
        size = float(len(eigenspaces(problem).values) * len(model.bath))
        shared = (2 * CACHED_STEPS + 16) * size + model.dimension * problem.state.size
        each = (14 * size + 20 * len(model.bath)) * self.sampled
        return Footprint(shared, each, each)
