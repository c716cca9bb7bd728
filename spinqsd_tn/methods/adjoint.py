"""What a method is asked for in the backward pass: "Gradients" in the theory."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from torch import Tensor

from spinqsd_tn.kernels.backend import Backend
from spinqsd_tn.model.problem import Problem
from spinqsd_tn.spin.labels import Labels

MOST_PARAMETERS = 32  # of a method with no adjoint, which takes two runs for each


class Objective(NamedTuple):
    """C = Σ_k tr(at_k ρ(t_k)) + Σ_k ∫ tr(during_k ρ) dt from t_k to t_k+1, with Hermitian terms.

    It is the user's cost to first order. Its terms are 0 wherever the values are NaN.
    """

    at: np.ndarray  # (T, d, d)
    during: np.ndarray  # (T − 1, d, d)

    @property
    def last(self) -> int:
        """The last output that it depends on."""
        used = self.at.any((1, 2)) | np.append(False, self.during.any((1, 2)))
        return int(np.flatnonzero(used).max(initial=0))


class Backward(NamedTuple):
    objective: Objective
    labels: Labels | None  # of a batch, or None if nothing is sampled
    backend: Backend
    steps: Sequence[tuple[float, float]]  # (t, dt) of the forward run


# Gives a real number for each trajectory, (B,), on the host. Its value means nothing. Its gradient
# by the tensors of the problem's tracked arrays is that of the trajectory's C.
Adjoint = Callable[[Backward], Tensor]


def beyond_adjoints(problem: Problem) -> bool:
    """Whether it has a term that no backward pass knows."""
    model, start = problem.model, problem.beta is not None
    return bool(
        model._summed
        or model.bath.states
        or problem.observables.bath_terms
        or start
        or problem.settles
    )
