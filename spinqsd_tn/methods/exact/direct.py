"""What the algorithms that take no steps share: their plan, and the guards of an infinite time."""

from abc import abstractmethod
from collections.abc import Collection

import numpy as np
import torch

from spinqsd_tn.dynamics.costs import Counts, Footprint, Work, in_seconds
from spinqsd_tn.kernels.backend import Backend
from spinqsd_tn.methods.base import Method
from spinqsd_tn.methods.exact.sectors import Sectors
from spinqsd_tn.methods.plan import BATH_SPINS, Axes, Curves, DirectSolver, Execution, Plan
from spinqsd_tn.model.bath_readings import BATH_TERMS
from spinqsd_tn.model.problem import Problem
from spinqsd_tn.spin.labels import Labels

_LEFT_OVER = 1e-7  # of the state, at infinity
_HELD = 1e-7  # of an observable's largest entry, in the modes that are too slow to resolve


class HostSolver(DirectSolver):
    """It works in NumPy and LAPACK, in double precision, and samples nothing."""

    reaches_infinity = True
    quantities: Axes = BATH_SPINS
    problem: Problem

    @abstractmethod
    def curves(self, with_spins: bool) -> Curves: ...

    @abstractmethod
    def seconds(self) -> float:
        """Of one core."""

    @abstractmethod
    def memory(self) -> float:
        """In complex numbers."""

    def solve(self, labels: Labels | None, backend: Backend, quantities: Collection[str]) -> Curves:
        return self.curves("bath_spins" in quantities)


def direct_plan(method: Method, solver: HostSolver) -> Plan:
    return Plan(
        method,
        solver.problem,
        solver,
        lambda: Footprint(solver.memory(), 0, 0),
        lambda steps: Work(in_seconds(solver.seconds()), Counts(calls=1)),
        quantities=solver.quantities,
        execution=Execution(on_host=True, always_double=True),
    )


def as_curves(**arrays: np.ndarray) -> Curves:
    """Of a batch of one."""
    return {name: torch.from_numpy(array[None]) for name, array in arrays.items()}


def summed_curves(
    sectors: Sectors, values: np.ndarray, integrals: np.ndarray, with_spins: bool
) -> Curves:
    """From the sums over all sectors, by time. `values` holds the entries of the system's ρ and
    then those of `Sectors.read_bands`, and `integrals` the entries of ∫ρ dt.
    """
    problem, groups, d = sectors.problem, sectors.groups, sectors.problem.model.dimension
    if problem.endless and problem.model.loss is not None:
        left = 1 - (integrals[-1] @ problem.model.loss.T.ravel()).real
        if abs(left) > _LEFT_OVER:
            raise ValueError(
                f"tlist ends at infinity, but a share {abs(left):.2g} of the state never "
                "decays, or too slowly to resolve. End it sooner, or give every level a loss."
            )
    arrays = {
        "states": values[:, : d * d].reshape(-1, d, d),
        "integrals": integrals @ problem.observables.integrands,
    }
    if count := len(sectors.bath_terms):
        values, arrays[BATH_TERMS] = values[:, :-count], values[:, -count:].real
    if with_spins:
        totals = values[:, d * d :].real.reshape(len(values), len(groups.spins), 3)
        arrays["bath_spins"] = totals[:, groups.of_spin] / groups.sizes
    return as_curves(**arrays)


def check_slow_modes(problem: Problem, states: np.ndarray) -> None:
    """Refuse an integral over modes that decay too slowly to resolve, given as ρ (n, d²).

    A mode that is hardly entered is hardly left, so it adds its share to an integral of anything
    that it holds. A yield holds next to nothing of it.
    """
    observables = problem.observables
    held = abs(states @ observables.integrands) > _HELD * abs(observables.integrands).max(0)
    if held.any():
        key = observables.keys[np.flatnonzero(observables.integrated)[held.any(0).argmax()]]
        raise ValueError(
            f"tlist ends at infinity, but e_ops[{key!r}] integrates a part of the state that "
            "decays too slowly to resolve. End it sooner, or give every level a loss."
        )
