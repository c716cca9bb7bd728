"""Pure dephasing in the Gaussian bath: in each eigenspace of L, the modes are only displaced."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from spinqsd_tn.dynamics.costs import Footprint, runge_kutta_work
from spinqsd_tn.dynamics.generator import propagator
from spinqsd_tn.dynamics.stepper import Step, Stepper
from spinqsd_tn.dynamics.steps import default_step
from spinqsd_tn.kernels.backend import Backend
from spinqsd_tn.methods.base import CLOSED_TERMS, Method
from spinqsd_tn.methods.dephasing.eigenspaces import obstacle
from spinqsd_tn.methods.dephasing.steppers import Branches, Branching
from spinqsd_tn.methods.gaussian.modes import Modes, with_fewer_spins
from spinqsd_tn.methods.plan import Execution, Plan, Stepping
from spinqsd_tn.model.bath import LONG, MODES
from spinqsd_tn.model.problem import Problem


@dataclass(frozen=True, kw_only=True, repr=False)
class GaussianDephasing(Method, listed=False):
    def terms(self) -> tuple[str, ...]:
        return (*CLOSED_TERMS, LONG, MODES)

    def plans(self, problem: Problem, tol: float | None) -> Iterator[Plan]:
        if reason := obstacle(problem):
            raise ValueError(f"GaussianDephasing does not apply: {reason}.")
        dt = self.dt or default_step(problem, problem.scales.total, 0.25)
        merged = with_fewer_spins(problem)
        footprint = Footprint(60.0 * problem.model.dimension * len(merged.model.bath), 0, 0)
        yield Plan(
            self.fill(dt=dt),
            problem,
            Stepping(lambda _, backend: _Displaced(merged, backend), dt, order=4),
            lambda: footprint,
            lambda steps: runge_kutta_work(footprint, steps),
            execution=Execution(always_double=True),
        )


class _Displaced(Stepper[Branches]):
    """`kets` (1, S, 3N, 1) holds the displacements β, and the amplitudes take up their phases."""

    def __init__(self, problem: Problem, backend: Backend) -> None:
        self.model = problem.model
        self.modes, self.branching = Modes(problem), Branching(problem, backend)
        super().__init__(
            self.branching.start(np.zeros((1, 3 * len(problem.model.bath), 1))), backend
        )

    def step(self, step: Step) -> None:
        """β̇ = −i g* and φ̇ = −mean − Re g·β, by Runge-Kutta."""
        t, dt = step.t, step.dt
        nodes, values = (
            [self.modes.at(t + k * dt / 2) for k in range(3)],
            self.branching.spaces.values,
        )
        mean = values @ (nodes[0][0] + 4 * nodes[1][0] + nodes[2][0]) / 6
        g0, g1, g2 = (self.backend.complex(values @ f) for _, f in nodes)
        shift, total = self.state.kets[0, :, :, 0], (g0 + 4 * g1 + g2) / 6
        inner = g1 * (g0 + g1).conj() + g2 * g1.conj()
        phase = (total * shift - 1j * dt / 6 * inner).sum(1).real + self.backend.real(mean)
        amplitudes = self.backend.complex(propagator(self.model, t, dt)) @ self.state.amplitudes
        amplitudes = amplitudes * (-1j * dt * phase).exp()[:, None, None]
        self.state = Branches(amplitudes, (shift - 1j * dt * total.conj())[None, :, :, None], True)

    def apply(self, unitary: np.ndarray) -> None:
        self.state = self.branching.pulsed(self.state, unitary)

    def read(self, quantity: str) -> Tensor:
        amplitudes, shift = self.state.amplitudes, self.state.kets[0, :, :, 0]
        gram = shift @ shift.mH
        overlaps = (gram - (gram.diagonal()[:, None] + gram.diagonal()) / 2).exp()
        return torch.einsum("st,sir,tjr->ij", overlaps, amplitudes, amplitudes.conj())[None]
