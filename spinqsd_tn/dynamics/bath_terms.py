"""The terms of the bath's observables, where each spin is a vector."""

import numpy as np
import torch
from torch import Tensor

from spinqsd_tn.kernels.backend import Backend
from spinqsd_tn.model.bath_readings import term_operators
from spinqsd_tn.model.problem import Problem


class VectorTerms:
    """For J = `lengths` × n. In a trajectory, those are j + 1, as in Eq. (3) of the theory."""

    def __init__(self, problem: Problem, lengths: np.ndarray, backend: Backend) -> None:
        terms, lengths = term_operators(problem), np.atleast_2d(lengths).astype(float)

        def double(array: np.ndarray) -> Tensor:
            return torch.tensor(array).to(backend.device, non_blocking=True)

        self.systems, self._weights = double(terms.systems), double(terms.weights)
        self._lengths, self._offsets = double(lengths), double(terms.offsets(problem, lengths))

    @classmethod
    def of_labels(
        cls, problem: Problem, two_j: np.ndarray | None, backend: Backend
    ) -> "VectorTerms | None":
        """None if the problem has no such terms. `two_j` is that of `Labels`."""
        j = problem.model.bath.j if two_j is None else two_j / 2
        return cls(problem, j + 1, backend) if problem.observables.bath_terms else None

    def read(self, spinors: Tensor, states: Tensor) -> Tensor:
        """(B, K), from the spinors (B, N, 2) of n, and the system's ρ (B, d, d)."""
        up, down = spinors.to(torch.complex128).unbind(-1)
        flat = 2 * up.conj() * down
        below_the_top = torch.stack([flat.real, flat.imag, -2 * down.abs() ** 2], -1)
        sums = torch.tensordot(
            below_the_top * self._lengths[..., None], self._weights, ([1, 2], [1, 2])
        )
        return (sums + self._offsets) * self.of_system(states[:, None])

    def of_system(self, matrices: Tensor) -> Tensor:
        """Re tr(systems[k] X_k), (B, K), for matrices (B, K or 1, d, d)."""
        return (self.systems.mT * matrices).sum((2, 3)).real
