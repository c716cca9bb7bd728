"""The settings of `Dephasing`."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Self

from spinqsd_tn.methods.base import ALL_TERMS, CLOSED_TERMS, OF_ANY_LABELS, Method
from spinqsd_tn.methods.dephasing.eigenspaces import joins_spaces, obstacle
from spinqsd_tn.methods.dephasing.planning import by_matrices, by_rotations
from spinqsd_tn.methods.dephasing.subsets import Subsets
from spinqsd_tn.methods.plan import Plan
from spinqsd_tn.model.bath import MODES
from spinqsd_tn.model.bath_drives import MODULATED
from spinqsd_tn.model.bath_observables import OF_THE_BATH
from spinqsd_tn.model.gibbs import GIBBS
from spinqsd_tn.model.given_states import STATES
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

    @classmethod
    def examples(cls) -> list[Self]:
        return [cls(), cls(readout="nonlinear")]

    def terms(self) -> tuple[str, ...]:
        traced = self.readout in (None, "trace")
        of_the_trace = *ALL_TERMS, "quadrupole", GIBBS, "sequence", MODES
        return (*(of_the_trace if traced else CLOSED_TERMS), *OF_ANY_LABELS)

    def plans(self, problem: Problem, tol: float | None) -> Iterator[Plan]:
        if reason := obstacle(problem):
            other = "Exact" if problem.model.sequence else "DirectMPS"
            raise ValueError(
                f"Dephasing does not apply: {reason}. Use {other}.{problem.original_model._advice}"
            )
        terms, traced = problem.terms, self.readout == "trace"
        matrices = [x for x in ("quadrupole", "sequence", STATES) if x in terms and traced]
        if not matrices:
            if traced and OF_THE_BATH in terms and (reason := joins_spaces(problem)):
                raise ValueError(f"Dephasing cannot read {OF_THE_BATH}: {reason}. Use DirectMPS.")
            if MODULATED in terms and MODES in terms:
                raise ValueError(f"Dephasing takes no {MODULATED} beside {MODES}. Use DirectMPS.")
            yield by_rotations(self, problem)
        elif MODES in terms:
            raise ValueError(
                "Dephasing takes bosonic modes with no sequence, states or quadrupole terms. "
                "Give the times of the pulses as pulses=, or use Exact."
            )
        elif others := [x for x in (MODULATED, OF_THE_BATH) if x in terms]:
            raise ValueError(f"Dephasing takes no {others[0]} beside {matrices[0]}. Use DirectMPS.")
        else:  # each spin is a cluster, and there are no others
            yield by_matrices(self, problem, Subsets(problem, 1, 0, False))
