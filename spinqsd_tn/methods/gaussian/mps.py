"""Any other model in the Gaussian bath: TDVP with one site a mode."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
from torch import Tensor

from spinqsd_tn.dynamics.costs import Footprint, runge_kutta_work
from spinqsd_tn.dynamics.stepper import Step, Stepper
from spinqsd_tn.dynamics.steps import default_step
from spinqsd_tn.dynamics.tdvp import TdvpSteps
from spinqsd_tn.kernels.backend import Backend
from spinqsd_tn.methods.base import CLOSED_TERMS, Method
from spinqsd_tn.methods.gaussian.modes import Modes, with_fewer_spins
from spinqsd_tn.methods.hierarchy.planning import BOND_ORDER
from spinqsd_tn.methods.hierarchy.trace import density
from spinqsd_tn.methods.knobs import Knob, in_proportion
from spinqsd_tn.methods.plan import Plan, Stepping
from spinqsd_tn.model.bath import LONG, MODES
from spinqsd_tn.model.bath_drives import MODULATED
from spinqsd_tn.model.given_states import STATES
from spinqsd_tn.model.problem import Problem
from spinqsd_tn.mps import opening
from spinqsd_tn.mps.state import State
from spinqsd_tn.mps.taylor import SweepSeries


@dataclass(frozen=True, repr=False)
class GaussianMPS(Method, listed=False):
    """The levels of the modes grow with `max_bond`, so that one knob tests both."""

    max_bond: int | None = None

    def terms(self) -> tuple[str, ...]:
        return (*CLOSED_TERMS, MODULATED, STATES, LONG, MODES)

    def plans(self, problem: Problem, tol: float | None) -> Iterator[Plan]:
        bond = self.max_bond or (4 if tol else 8)
        dt = self.dt or default_step(problem, problem.scales.total, 0.4)
        method, merged = self.fill(max_bond=bond, dt=dt), with_fewer_spins(problem)
        footprint = partial(_footprint, merged, bond)
        # The levels grow with the bond's logarithm, so a change by less than 2 might add none.
        scaled = in_proportion(method, "max_bond", 4, math.inf)
        yield Plan(
            method,
            problem,
            Stepping(lambda _, backend: _Bosons(merged, bond, backend), dt),
            footprint,
            lambda steps: runge_kutta_work(footprint(), steps),
            knobs=[Knob("max_bond", BOND_ORDER, lambda factor: scaled(2 if factor > 1 else 0.5))],
        )


def _footprint(problem: Problem, max_bond: int) -> Footprint:
    samples = (2 * problem.scales.total * problem.duration + 16) * len(problem.channels[0])
    modes = 3 * len(problem.model.bath)
    return Footprint(4 * samples * modes + 100 * min(samples, modes) * max_bond**2, 0, 0)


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

    def step(self, step: Step) -> None:
        t, dt = step.t, step.dt
        f = self.modes.at(t + dt / 2)[1] @ self.mixing  # (M, modes)
        pairs = zip(self.backend.complex(f.T)[:, None, :, None, None], self.lowering, strict=True)
        coupling = _Coupling(self.L, [size * a + (size * a).mH for size, a in pairs])

        def series(width: float, dt: float) -> SweepSeries:
            extreme = (width / 2 + 2 * self.sizes @ abs(f) @ np.sqrt(self.levels)) * dt / 2
            return SweepSeries.choose(extreme / 3, extreme, len(self.levels))

        mps, _ = self.tdvp.step(*self.state, t, dt, coupling, series)
        self.state = _Chain(mps, self.state.steps + 1)

    def apply(self, unitary: np.ndarray) -> None:
        self.state = _Chain(self.state.mps.applied(self.backend.complex(unitary)), 0)

    def read(self, quantity: str) -> Tensor:
        model = self.problem.model
        return density(self.state.mps, model.dimension, model.loss is not None)
