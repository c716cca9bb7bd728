"""The whole state Ψ of system and bath, with no truncation."""

from dataclasses import dataclass
from typing import Self

import numpy as np
import torch
from torch import Tensor

from spinqsd_tn.methods.base import Backend, Footprint, Method, Stepper
from spinqsd_tn.methods.evolution import Matrix, Series, cheaper, dimension, work
from spinqsd_tn.methods.flow import initial_log_norm
from spinqsd_tn.methods.stepping import HALF_STEPS, TensorStepper, Trajectories, default_step
from spinqsd_tn.model.problem import Problem
from spinqsd_tn.mps.linalg import norms
from spinqsd_tn.spin.labels import Labels, spinor_of
from spinqsd_tn.spin.operators import jmat
from spinqsd_tn.spin.rotations import coherent, wigner
from spinqsd_tn.spin.thermal import populations

_COPIES = 7  # of Ψ, during a term of the series
_TYPICAL_BATCH = 64  # the choice of evolution must not depend on the real one


@dataclass(frozen=True, kw_only=True, repr=False)
class Exact(Method):
    """Ψ in full: the reference for small baths.

    Memory grows as the dimension D of the bath, and as D² for the trace over a mixed bath. That
    allows about 22 spins ½ at zero temperature, and 11 in a warm bath.

    Args:
        dt: The largest step. It matters only for drives, nonlinear trajectories and an
            `Integral`; all else is exact at any step.
        readout: `"trace"` (the default, with no sampling at any temperature), `"nonlinear"` or
            `"linear"`.

    >>> Exact(readout="nonlinear")
    Exact(readout='nonlinear')
    """

    READOUTS = ("trace", "nonlinear", "linear")

    def resolve(self, problem: Problem) -> Self:
        rate = problem.scales.total if self.step_order(problem) else 0.0
        return self.fill(readout="trace", dt=default_step(problem, rate, 0.5))

    def step_order(self, problem: Problem) -> int | None:
        return 4 if self.readout == "nonlinear" or problem.model.drives else None

    def multiplications(self, problem: Problem) -> float:
        """A rough count for a whole run by the trace."""
        assert self.dt is not None
        return min(work(problem, self.dt, problem.state.shape[1] * _mixture(problem)).values())

    def footprint(self, problem: Problem) -> Footprint:
        bath = problem.model.bath
        levels = bath.two_j + 1
        vector = problem.state.size * dimension(levels)
        operators = self._evolution(problem).memory(problem)
        if self.readout == "trace":
            return Footprint(operators + _COPIES * vector * _mixture(problem), 0, 0)
        labels = 20 * len(bath) + 3 * dimension(levels[_middle(levels) :])
        each = labels + 3 * problem.state.size * dimension(levels[: _middle(levels)])
        if bath.is_pure:
            return Footprint(operators + (_COPIES + 2) * vector, each, each)
        return Footprint(operators, each + (_COPIES + 2) * vector, each + vector)

    def start(self, problem: Problem, labels: Labels | None, backend: Backend) -> Stepper:
        evolve = self._evolution(problem)(problem, backend)
        if self.readout == "trace":
            return _Trace(problem, evolve, backend)
        assert labels is not None
        return _Projections(problem, self.readout, labels, evolve, backend)

    def _evolution(self, problem: Problem) -> type[Series] | type[Matrix]:
        assert self.dt is not None
        rank = problem.state.shape[1]
        if self.readout == "trace":
            return cheaper(problem, self.dt, rank * _mixture(problem))
        states = 1 if problem.model.bath.is_pure else _TYPICAL_BATCH
        return cheaper(problem, self.dt / 2, rank * states)


class _Trace(TensorStepper):
    """Vectors (C, d, D) whose projectors sum to the state of system and bath."""

    CHANGING = ("vectors",)

    def __init__(self, problem: Problem, evolve: Series | Matrix, backend: Backend) -> None:
        self.bath, self.evolve, self.backend = problem.model.bath, evolve, backend
        self.vectors = backend.complex(problem.state.T[:, :, None]).contiguous()
        axes = backend.complex(spinor_of(self.bath.axis))
        for axis, h, two_j in zip(axes, self.bath.exponent, self.bath.two_j, strict=True):
            weights = backend.real(np.sqrt(populations(h, two_j)))
            root = (wigner(axis, two_j) * weights).T[: 1 if np.isinf(h) else None]
            self.vectors = torch.kron(self.vectors, root[:, None].contiguous())

    def step(self, t: float, dt: float) -> None:
        self.vectors = self.evolve(self.vectors, t, dt)

    def pulse(self, unitary: np.ndarray) -> None:
        self.vectors = _pulsed(self.vectors, self.backend.complex(unitary))

    def state(self) -> Tensor:
        return _reduced(self.vectors)[None]

    def bath_spins(self) -> Tensor:
        means, right = self.backend.real(np.zeros((1, len(self.bath), 3))), self.vectors.shape[2]
        for spin, two_j in enumerate(self.bath.two_j):
            right //= two_j + 1
            rho = _reduced(self.vectors.view(-1, two_j + 1, right))
            means[0, spin] = (self.backend.complex(jmat(two_j / 2)) * rho.T).sum((1, 2)).real
        return means


class _Projections(Trajectories):
    """ψ = ⟨n|Ψ⟩, with Ψ as vectors (S r, d, D). In a pure bath S = 1: all share one Ψ."""

    CHANGING = (*Trajectories.CHANGING, "vectors", "log_scale")

    def __init__(
        self,
        problem: Problem,
        readout: str | None,
        labels: Labels,
        evolve: Series | Matrix,
        backend: Backend,
    ) -> None:
        super().__init__(problem, readout, labels.spinors, backend)
        bath, self.evolve = problem.model.bath, evolve
        self.two_j, self.middle = bath.two_j.tolist(), _middle(bath.two_j + 1)
        initial = backend.complex(labels.initial[: 1 if bath.is_pure else None])
        self.states, (self.d, self.rank) = len(initial), problem.state.shape
        product = _product_state(initial, self.two_j)[:, None, None, :]
        vectors = backend.complex(problem.state.T)[:, :, None] * product
        self.vectors = vectors.flatten(0, 1).contiguous()
        self.log_scale = backend.real(-initial_log_norm(problem, labels))

    def step(self, t: float, dt: float) -> None:
        path = [self.vectors]
        for start in (t, t + dt / 2):
            path.append(self.evolve(path[-1], start, dt / 2))
        self.follow(
            lambda stage, spinors: self.flow.signal(
                self._overlap(path[HALF_STEPS[stage]], spinors)
            ),
            dt,
        )
        norm = norms(path[-1].view(self.states, -1))  # loss would make Ψ underflow
        self.vectors = (path[-1].view(self.states, -1) / norm[:, None]).view(path[-1].shape)
        self.log_scale = self.log_scale + norm.log()

    def pulse(self, unitary: np.ndarray) -> None:
        self.vectors = _pulsed(self.vectors, self.backend.complex(unitary))

    def trajectory(self) -> tuple[Tensor, Tensor]:
        return self._overlap(self.vectors, self.spinors), self.log_scale

    def _overlap(self, vectors: Tensor, spinors: Tensor) -> Tensor:
        # Half of the bath at a time, so that no trajectory needs a vector as long as Ψ.
        bra, cut = spinors.conj_physical(), self.middle
        left = _product_state(bra[:, :cut], self.two_j[:cut])
        right = _product_state(bra[:, cut:], self.two_j[cut:])
        rows = vectors.view(self.states, -1, right.shape[1])
        partial = torch.bmm(right.view(self.states, -1, right.shape[1]), rows.mT)
        psi = torch.bmm(partial.view(len(left), -1, left.shape[1]), left[:, :, None])
        return psi.view(-1, self.rank, self.d).mT


def _product_state(spinors: Tensor, two_j: list[int]) -> Tensor:
    """⊗ |n_λ⟩, (B, D), for spinors (B, N, 2)."""
    product = spinors.new_ones(len(spinors), 1)
    for spinor, size in zip(spinors.unbind(1), two_j, strict=True):
        product = (product[:, :, None] * coherent(spinor, size)[:, None, :]).flatten(1)
    return product


def _pulsed(vectors: Tensor, unitary: Tensor) -> Tensor:
    return torch.bmm(unitary.expand(len(vectors), -1, -1), vectors)


def _reduced(vectors: Tensor) -> Tensor:
    """The density matrix of the middle leg."""
    rows = vectors.transpose(0, 1).flatten(1)
    return rows @ rows.mH


def _mixture(problem: Problem) -> float:
    """The number of pure states that the bath starts in."""
    bath = problem.model.bath
    return dimension(bath.two_j[np.isfinite(bath.exponent)] + 1)


def _middle(levels: np.ndarray) -> int:
    """Where to cut the bath into two halves of about equal dimension."""
    sizes = np.log(levels).cumsum()
    return int(np.searchsorted(sizes, sizes.max(initial=0) / 2))
