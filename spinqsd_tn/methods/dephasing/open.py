"""The trace under Lindblad operators and channels that commute with every L_a.

They never move the system between eigenspaces, so the bath's branches stay as they are, and only
the amplitudes become those of a mixed state.
"""

import numpy as np
import torch

from spinqsd_tn.dynamics.generator import lindbladians, propagator
from spinqsd_tn.dynamics.stepper import Step
from spinqsd_tn.dynamics.steps import cached_by_step
from spinqsd_tn.kernels.backend import Backend
from spinqsd_tn.methods.dephasing.steppers import DephasingTrace
from spinqsd_tn.model.problem import Problem


class OpenTrace(DephasingTrace):
    def __init__(self, problem: Problem, backend: Backend) -> None:
        super().__init__(problem, backend)
        self.model, self._constant = problem.model, cached_by_step(self._map, problem)

    def step(self, step: Step) -> None:
        t, dt = step.t, step.dt
        factor = self.state.branches.amplitudes.sum(0).numpy()
        rho = factor @ factor.conj().T
        if self.model.c_ops:
            channel = self._map(dt, t) if self.model.drives else self._constant(dt)
            rho = (channel @ rho.ravel()).reshape(rho.shape)
        else:
            U = propagator(self.model, t, dt)
            rho = U @ rho @ U.conj().T
        weights, basis = np.linalg.eigh(rho)
        parts = self.backend.complex(self.branching.spaces.parts(basis * np.sqrt(weights.clip(0))))
        turned = self.state.branches.with_bath_turned(self.branching.turns(t, dt))
        self.state = self.state._replace(branches=turned._replace(amplitudes=parts))

    def apply(self, unitary: np.ndarray) -> None:
        if unitary.ndim == 2:
            return super().apply(unitary)
        branches = self.state.branches
        amplitudes = torch.cat([K @ branches.amplitudes for K in self.backend.complex(unitary)], 2)
        if not branches.moved:
            amplitudes = self.backend.complex(
                self.branching.spaces.parts(amplitudes.sum(0).numpy())
            )
        self.state = self.state._replace(branches=branches._replace(amplitudes=amplitudes))
        return None

    def _map(self, dt: float, t: float = 0) -> np.ndarray:
        from scipy.linalg import expm

        parts, c = lindbladians(self.model, t, dt), self.model.collapse_operators
        maps = [expm(x.matrix(c) * dt / len(parts)) for x in parts]
        return maps[0] if len(maps) == 1 else maps[1] @ maps[0]
