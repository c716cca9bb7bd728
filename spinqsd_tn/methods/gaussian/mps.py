"""Any other model in the Gaussian bath: TDVP with one site a mode."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from torch import Tensor

from spinqsd_tn.dynamics.backend import Backend
from spinqsd_tn.dynamics.costs import Footprint
from spinqsd_tn.dynamics.stepper import Stepper
from spinqsd_tn.dynamics.steps import default_step
from spinqsd_tn.dynamics.tdvp import TdvpSteps
from spinqsd_tn.methods.base import CLOSED_TERMS, Engine, Knob, Method
from spinqsd_tn.methods.chain.engine import BOND_ORDER
from spinqsd_tn.methods.chain.steppers import density
from spinqsd_tn.methods.gaussian.modes import Modes
from spinqsd_tn.model.problem import Problem
from spinqsd_tn.mps import opening
from spinqsd_tn.mps.blocks import Series
from spinqsd_tn.mps.state import State
from spinqsd_tn.spin.labels import Labels


@dataclass(frozen=True, repr=False)
class GaussianMPS(Method, listed=False):
    """The levels of the modes grow with `max_bond`, so that one knob tests both."""

    max_bond: int | None = None

    TERMS = CLOSED_TERMS

    def engine(self, problem: Problem, tol: float | None) -> Engine:
        return _Engine(self, problem, self.max_bond or (4 if tol else 8))


class _Engine(Engine):
    def __init__(self, given: Method, problem: Problem, max_bond: int) -> None:
        super().__init__(given, problem)
        self.dt = given.dt or default_step(problem, problem.scales.total, 0.4)
        self.max_bond = max_bond

    def start(self, labels: Labels | None, backend: Backend) -> Stepper:
        return _Bosons(self.problem, self.max_bond, backend)

    def footprint(self) -> Footprint:
        problem = self.problem
        samples = (2 * problem.scales.total * problem.duration + 16) * len(problem.channels[0])
        modes = 3 * len(problem.model.bath)
        return Footprint(4 * samples * modes + 100 * min(samples, modes) * self.max_bond**2, 0, 0)

    def knobs(self) -> list[Knob]:
        knob = Knob.counting(self.method, "max_bond", BOND_ORDER, 4, math.inf)
        # The levels grow with its logarithm, so a smaller change might add none.
        return [knob._replace(scaled=lambda factor: knob.scaled(2 if factor > 1 else 0.5))]


class _Chain(NamedTuple):
    mps: State
    steps: int  # since the start or the last pulse


class _Coupling(NamedTuple):
    L: Tensor  # (1, M, D, D)
    fields: list[Tensor]  # each mode's f_a a + h.c., (1, M, p, p)

    def system(self) -> list[Tensor]:
        return [self.L, self.L]

    def sites(self) -> list[Tensor]:
        return self.fields


class _Bosons(Stepper[_Chain]):
    def __init__(self, problem: Problem, max_bond: int, backend: Backend) -> None:
        L, modes = problem.channels[0], Modes(problem)
        self.problem, self.modes, (self.mixing, reach) = problem, modes, modes.compress()
        depth = math.log2(max_bond)
        self.levels = np.ceil(depth + reach**2 + (1 + depth) * reach).astype(int).tolist()
        self.lowering = [backend.complex(np.diag(np.sqrt(np.arange(1, p)), 1)) for p in self.levels]
        vacua = [backend.complex(np.eye(1, p)) for p in self.levels]
        mps = State.product(backend.complex(problem.state.reshape(1, -1)), vacua, len(vacua) // 2)
        super().__init__(_Chain(opening.padded(mps, max_bond), 0), backend)
        self.tdvp = TdvpSteps(
            problem, backend, self.runner, lambda t: np.tensordot(modes.at(t)[0], L, 1)
        )
        self.L, self.sizes = self.tdvp.on_centre(L)[None], np.linalg.norm(L, 2, axis=(1, 2))

    def step(self, t: float, dt: float) -> None:
        f = self.modes.at(t + dt / 2)[1] @ self.mixing  # (M, modes)
        pairs = zip(self.backend.complex(f.T)[:, None, :, None, None], self.lowering, strict=True)
        coupling = _Coupling(self.L, [size * a + (size * a).mH for size, a in pairs])

        def series(width: float, dt: float) -> Series:
            extreme = (width / 2 + 2 * self.sizes @ abs(f) @ np.sqrt(self.levels)) * dt / 2
            return Series.choose(extreme / 3, extreme, 2 * len(self.levels))

        mps, _ = self.tdvp.step(*self.state, t, dt, coupling, series)
        self.state = _Chain(mps, self.state.steps + 1)

    def apply(self, unitary: np.ndarray) -> None:
        self.state = _Chain(self.state.mps.applied(self.backend.complex(unitary)), 0)

    def read(self, quantity: str) -> Tensor:
        model = self.problem.model
        return density(self.state.mps, model.dimension, model.loss is not None)
