"""The settings of `Dephasing`."""

from dataclasses import dataclass
from typing import Self

from spinqsd_tn.methods.base import ALL_TERMS, CLOSED_TERMS, Engine, Method
from spinqsd_tn.methods.dephasing.eigenspaces import obstacle
from spinqsd_tn.methods.dephasing.engines import Rotations, Singles
from spinqsd_tn.model.gibbs import GIBBS
from spinqsd_tn.model.problem import Problem


@dataclass(frozen=True, kw_only=True, repr=False)
class Dephasing(Method):
    """The exact solution where H, the loss and all L_a commute with each L_a. Linear in N.

    Pulses must permute the eigenstates of L, as in an echo, unless they come at the first or
    the last time. The trace takes quadrupole terms, a `sequence`, and `c_ops` and Kraus operators
    that commute with each L_a. It works in double precision, whatever the `dtype`.

    Args:
        dt: The largest step. It matters only for drives, nonlinear trajectories and an
            `Integral`.
        readout: `"trace"` (the default, with no sampling at any temperature), `"nonlinear"` or
            `"linear"`.

    >>> Dephasing(readout="linear")
    Dephasing(readout='linear')
    """

    READOUTS = ("trace", "nonlinear", "linear")
    TERMS = (*ALL_TERMS, "quadrupole", GIBBS, "sequence")

    @classmethod
    def examples(cls) -> list[Self]:
        return [cls(), cls(readout="nonlinear")]

    def terms(self) -> tuple[str, ...]:
        return self.TERMS if self.readout in (None, "trace") else CLOSED_TERMS

    def engine(self, problem: Problem, tol: float | None) -> Engine:
        if reason := obstacle(problem):
            other = "Exact" if problem.model.sequence else "DirectMPS"
            raise ValueError(
                f"Dephasing does not apply: {reason}. Use {other}.{problem.given._advice}"
            )
        rotates = problem.model.bath.is_linear and not problem.model.sequence
        return (Rotations if rotates else Singles)(self, problem)
