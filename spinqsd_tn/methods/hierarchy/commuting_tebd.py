"""A step by TEBD where the L_a commute. In their eigenbasis, a gate only turns each spin.

With one channel, the gain and the lead of Eqs. (76) and (77) make the step of fourth order.
"""

import math
from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from spinqsd_tn.dynamics.generator import half_propagators
from spinqsd_tn.dynamics.stepper import Step
from spinqsd_tn.dynamics.steps import StepTable, unless_driven
from spinqsd_tn.kernels.einsum import contract
from spinqsd_tn.kernels.marks import routine
from spinqsd_tn.methods.hierarchy import lead
from spinqsd_tn.methods.hierarchy.basis import Basis
from spinqsd_tn.methods.hierarchy.frame import Frame, Turning
from spinqsd_tn.methods.hierarchy.series import LocalSeries
from spinqsd_tn.methods.hierarchy.sites import Sites
from spinqsd_tn.methods.hierarchy.sweeps import INSIDE, Chain, Setup, Sweeps
from spinqsd_tn.methods.hierarchy.tebd import Stepped, compared_without_gauge, split_step
from spinqsd_tn.model.checks import common_eigenbasis
from spinqsd_tn.model.model import Model
from spinqsd_tn.mps import tdvp, tebd
from spinqsd_tn.mps.linalg import identity
from spinqsd_tn.mps.state import State
from spinqsd_tn.mps.taylor import Series, matrix_exponential
from spinqsd_tn.spin.rotations import as_matrix, inverse, rotate, turn

_SAME_LEAD = 1e-3  # a relative change that is not worth a sweep


class _StepData(NamedTuple):
    """What is the same for all trajectories."""

    basis: Basis
    system: Tensor  # (3, d, d): half of U_S into the eigenbasis, half out of it, and the whole
    # How each level turns each spin: a rotation (N, d, 2), or under a cap θ of Eq. (58), (N, d, 3).
    turns: Tensor
    turning: Turning | None  # None for the laboratory frame
    series: Series | None  # under a cap
    max_bond: int
    cutoff: float | None


@compared_without_gauge
def _stepped(
    state: State, frame: Frame, discarded: Tensor, mean: Tensor | None, step: _StepData
) -> Stepped:
    """Eq. (46) in one sweep."""
    middle, end = frame.advanced(step.turning, mean) if step.turning else (frame, frame)
    if step.series and step.turning:
        angles = step.turns.real[None]
        if mean is not None:
            followed = contract("ra,nac->rnc", mean * step.turning.dt, step.turning.coupling)
            angles = angles - followed[:, :, None]
        exponent = step.series.of(-1j)
        gates = [
            matrix_exponential(x, exponent) for x in step.basis.operators(angles, middle.rotation)
        ]
    elif step.turning:
        gates = step.basis.grouping.maps(_in_the_gauge(step.turns, frame, end))
    else:
        gates = step.basis.grouping.maps(as_matrix(step.turns)[None])
    sweep = list(map(tebd.Gate, gates))
    return split_step(state, step.system, [sweep], end, discarded, step.max_bond, step.cutoff)


@routine
def _in_the_gauge(turns: Tensor, before: Frame, after: Frame) -> Tensor:
    """Eq. (50) for each spin and level, (B, N, d, 2, 2)."""
    turned = rotate(turns[None], before.rotation[:, :, None])
    ratios = after.weights[:, None] * (1 / before.weights)
    return as_matrix(rotate(inverse(after.rotation)[:, :, None], turned)) * ratios


class CommutingTebd(Sweeps):
    """If it is `corrected`, the chain holds exp(i K ⊗ B) Ψ, where K is the lead of L."""

    def __init__(self, setup: Setup, cutoff: float | None, corrected: bool) -> None:
        super().__init__(setup)
        problem, sites, backend = self.problem, self.sites, self.backend
        self.cutoff, self.fourth_order = cutoff or None, corrected
        self.leads_the_system = corrected and lead.moves(problem)
        self._series = None if sites.layout.max_level is None else LocalSeries.of(self)
        closed = problem.model.changed(loss=None) if self.leads_the_system else None
        steady = unless_driven(problem)
        self._build_lead = partial(lead.lead, problem.model, sites.L)
        self._steps = StepTable(partial(_row_of_a_step, sites, closed), backend, steady)
        self._leads = StepTable(self._build_lead, backend, steady)

    def prepare(self, steps: Sequence[Step]) -> None:
        super().prepare(steps)
        self._steps.prepare(step[:2] for step in steps)
        if self.leads_the_system:
            self._leads.prepare((_near_the_end(t, dt), dt) for t, dt, *_ in steps)

    def step(self, chain: Chain, t: float, dt: float, mean: Tensor | None) -> Chain:
        chain = self.with_lead(chain, t, dt)
        chain = self._swept(chain, self._steps(t, dt)[1], self._turning_for(t, dt), dt, mean)
        if self.leads_the_system:
            chain = chain._replace(lead_at=_near_the_end(t, dt), lead_dt=dt)
        return chain._replace(steps=chain.steps + 1)

    def free_step(self, t: float, dt: float) -> Tensor | None:
        return self._parts(self._steps(t, dt)[1])[0][2] if self.leads_the_system else None

    def with_lead(self, chain: Chain, t: float, dt: float) -> Chain:
        if chain.steps and math.isclose(chain.lead_dt, dt, rel_tol=_SAME_LEAD / 2):
            return chain
        return self._kicked(chain, t + INSIDE * dt, dt)

    def lead(self, chain: Chain, size: float = 1, coupling: float = 0) -> tuple[Tensor, Tensor]:
        (L, G), K = self.coupling, self.system_lead(chain)
        return coupling * L + (0 if K is None else size * K), G

    def system_lead(self, chain: Chain) -> Tensor | None:
        return self._leads(chain.lead_at, chain.lead_dt)[1] if chain.lead_dt else None

    def times_operator(self, chain: Chain, operator: Tensor) -> State:
        return self._kicked(self.pulsed(chain, operator), chain.lead_at, chain.lead_dt).mps

    def readable(self, chain: Chain) -> State:
        if (K := self.system_lead(chain)) is None:
            return chain.mps
        arguments = chain.mps, K, self.coupling[1], chain.rotation, self.basis
        return chain.mps._replace(centre=self.runner.call(_without_lead, *arguments))

    def _kicked(self, chain: Chain, t: float, dt: float) -> Chain:
        """With the lead that steps of dt have at t, by Eq. (15). The frames stay as they are."""
        if not self.leads_the_system:
            return chain
        old, new = self._build_lead(chain.lead_at, chain.lead_dt), self._build_lead(t, dt)
        sites, longest = self.sites, max(chain.lead_dt, dt)
        floor = _SAME_LEAD * longest * abs(sites.L).max()  # for where a drive passes through 0
        if abs(old - new).max() > _SAME_LEAD * max(abs(old).max(), abs(new).max(), floor):
            still = np.tile(np.eye(old.shape[1]), (2, 1, 1))
            row = _row(sites, old - new, sites.coupling, 0 * sites.field, still)
            turning = self._turning_for(t, 0.0)
            chain = self._swept(chain, self.backend.complex(row), turning, longest, None)
        return chain._replace(lead_at=t, lead_dt=dt)

    def _turning_for(self, t: float, dt: float) -> Turning | None:
        return self.turning(t, dt) if self.gauged or self._series else None

    def _swept(
        self, chain: Chain, row: Tensor, turning: Turning | None, dt: float, mean: Tensor | None
    ) -> Chain:
        """By gates that are no larger than those of a step of dt."""
        series = self._series and self._series.for_gates(dt)
        data = _StepData(self.basis, *self._parts(row), turning, series, self.max_bond, self.cutoff)
        before = chain.mps, self.frame(chain.rotation), chain.discarded_weight
        return Chain(*self.runner.call(_stepped, *before, mean, data), *chain[4:])

    def _parts(self, row: Tensor) -> tuple[Tensor, Tensor]:
        d = self.problem.model.dimension
        turns = row[3 * d * d :].view(len(self.sites.field), d, 3 if self._series else 2)
        return row[: 3 * d * d].view(3, d, d), turns


def _near_the_end(t: float, dt: float) -> float:
    return t + (1 - INSIDE) * dt


def _row_of_a_step(sites: Sites, closed: Model | None, t: float, dt: float) -> np.ndarray:
    """L has the gain if the model without its loss is given."""
    problem, L = sites.layout.problem, sites.L
    halves = half_propagators(problem.model, t, dt)
    if closed:
        unitary = halves if problem.model.loss is None else half_propagators(closed, t, dt)
        L = lead.with_gain(L, *unitary)
    G, field = sites.during(t, dt) if problem.modulated.any() else (sites.coupling, sites.field)
    return _row(sites, L, G * dt, field * dt, halves)


def _row(
    sites: Sites, L: np.ndarray, G: np.ndarray, field: np.ndarray, halves: np.ndarray
) -> np.ndarray:
    """`system` and `turns` for a unit of time, as one array for one upload."""
    _, basis, levels = common_eigenbasis(L)
    order = abs(basis).argmax(0).argsort(kind="stable")  # diagonal L_a keep the user's basis
    basis, exerted, field = basis[:, order], levels.T[order] @ G, field[:, None]
    if sites.layout.max_level is None:
        turns = turn(torch.from_numpy(exerted + field)).numpy()
    else:
        turns = _angles_in_the_frame(exerted, field)
    system = basis.conj().T @ halves[0], halves[1] @ basis, halves[1] @ halves[0]
    return np.concatenate([np.ravel(system), turns.ravel()])


def _angles_in_the_frame(exerted: np.ndarray, field: np.ndarray) -> np.ndarray:
    """θ of Eq. (58), from the angles by which the system and the field turn a spin in a step."""
    x = np.linalg.norm(field, axis=2, keepdims=True).clip(1e-3)
    second = (x - np.sin(x)) / (2 * x**3)
    first = (1 - np.sinc(x / (2 * np.pi))) / x**2
    across = np.cross(exerted, field)
    return np.asarray(exerted - np.cross(first * field + second * exerted, across))


def _without_lead(mps: State, K: Tensor, G: Tensor, rotation: Tensor, basis: Basis) -> Tensor:
    """The centre by Eq. (16)."""
    size = mps.centre.shape[2]
    K = contract("ast,xy->asxty", K, identity(size // K.shape[1], K)).reshape(1, -1, size, size)
    return tdvp.kicked_centre(mps, [K, K], basis.operators(G, rotation))
