"""A step of the chain by TDVP."""

import math
from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
from torch import Tensor

from spinqsd_tn.dynamics.stepper import Step
from spinqsd_tn.dynamics.steps import cached_by_step, rounded
from spinqsd_tn.dynamics.tdvp import TdvpSteps, stepped
from spinqsd_tn.methods.hierarchy.basis import Basis
from spinqsd_tn.methods.hierarchy.frame import Frame, Turning
from spinqsd_tn.methods.hierarchy.series import LocalSeries
from spinqsd_tn.methods.hierarchy.sweeps import Chain, Setup, Sweeps
from spinqsd_tn.mps import opening, tdvp
from spinqsd_tn.mps.state import State, full_bonds
from spinqsd_tn.mps.taylor import Series, SweepSeries

_OF_A_KICK = SweepSeries(Series(6, 1), Series(4, 1))


class _Coupling(NamedTuple):
    """V at one time."""

    basis: Basis
    channels: tuple[tuple[int, ...], ...]  # those of each arm
    couplings: list[Tensor]  # their L_a, (1, M, D, D)
    identity: Tensor
    tensors: Tensor  # G
    rotation: Tensor
    mean: Tensor | None = None  # ℓ

    def system(self) -> list[Tensor]:
        """Each arm's L_a − ℓ_a."""
        if self.mean is None:
            return self.couplings
        means = [self.mean[:, self.basis.grouping.index(arm), None, None] for arm in self.channels]
        return [L - mean * self.identity for L, mean in zip(self.couplings, means, strict=True)]

    def sites(self) -> list[Tensor]:
        return self.basis.operators(self.tensors, self.rotation, self.channels)


class Tdvp(Sweeps):
    """In the frame, the fields are gone: H = H_S + V, with V = Σ_a (L_a − ℓ_a) ⊗ Σ_λ G'_λ[a]·J_λ.

    That is Eq. (10) of the theory. A step holds V at its midpoint value, with the gain of
    `Turning`. To fourth order in dt, it then evolves not Ψ but exp(i V̇ dt²/12) Ψ, Eq. (14). With
    `leads`, this factor is put on at the start and taken off at each reading and each pulse, which
    makes the trace fourth order.
    """

    fourth_order = True

    def __init__(self, setup: Setup, leads: bool, taylor_order: int | None) -> None:
        super().__init__(setup)
        problem, sites, backend = self.problem, self.sites, self.backend
        self._steps = TdvpSteps(problem, backend, self.runner)
        arms = (
            sites.layout.sites[: sites.layout.left][::-1],
            sites.layout.sites[sites.layout.left :],
        )
        channels, couplings = [], []
        for arm in arms:
            used = sites.coupling[[spin for spins in arm for spin in spins]].any((0, 2))
            used &= sites.L.any((1, 2)) | ~problem.modulated  # a driving field is in the frame
            coupled = np.flatnonzero(used) if used.any() else np.zeros(1, int)
            channels.append(tuple(coupled.tolist()))
            couplings.append(self._steps.on_centre(sites.L[coupled])[None])
        identity = backend.complex(np.eye(problem.state.size))
        couplings, identity, self._zero = self.runner.share((couplings, identity, 0 * identity))
        self._coupling = partial(_Coupling, self.basis, tuple(channels), couplings, identity)
        larger = full_bonds(problem.state.size, sites.layout.arms, self.max_bond + 1)
        self._full = [(a, k) for a in (0, 1) for k, x in enumerate(larger[a]) if x > self.max_bond]
        # Whether an arm has fewer states than V reaches, since the rest of the chain has no more.
        sizes = zip(sites.layout.arms, larger, strict=True)
        self._narrow = any(x[0] < min(self.max_bond, math.prod(arm)) for arm, x in sizes if arm)
        self._leads = leads and not self.modulated
        self._leads &= bool(np.cross(sites.coupling, sites.field[:, None]).any())
        self._lead = cached_by_step(self._build_lead, self.problem)
        self._series = partial(LocalSeries.of(self).for_tdvp, taylor_order)

    def start(self, mps: State, rotation: Tensor, discarded: float = math.nan) -> Chain:
        return super().start(opening.padded(mps, self.max_bond), rotation, discarded)

    def prepare(self, steps: Sequence[Step]) -> None:
        super().prepare(steps)
        self._steps.prepare(steps)
        for dt in {0.0, *(x for step in steps for x in (step.dt, rounded(step.dt)))}:
            self._lead(dt)

    def step(self, chain: Chain, t: float, dt: float, mean: Tensor | None) -> Chain:
        turning, lead_dt = self.turning(t, dt), rounded(dt) * self._leads
        chain, tensors = self.with_lead(chain, t, dt), turning.coupling
        if chain.lead_dt != lead_dt:
            tensors = tensors + (self._lead(chain.lead_dt) - self._lead(dt)) / dt
        middle, end = self.runner.call(_rotations, self.frame(chain.rotation), turning, mean)
        coupling = self._coupling(tensors, middle, mean)
        mps, bonds = self._steps.step(chain.mps, chain.steps, t, dt, coupling, self._series)
        return Chain(mps, end, *chain[2:4], self.full_ones(bonds), chain.steps + 1, lead_dt)

    def full_ones(self, bonds: list[list[Tensor]]) -> list[Tensor]:
        """Of each arm's bond matrices, those that `max_bond` limits."""
        return [bonds[arm][k] for arm, k in self._full]

    def widened(self, mps: State) -> State:
        return self.runner.place(opening.padded(self.runner.fetch(mps), self.max_bond))

    def with_lead(self, chain: Chain, t: float, dt: float) -> Chain:
        """A change of up to 2 % is left to ride along with the step."""
        if not self._leads or abs(chain.lead_dt - dt) <= 0.02 * dt:
            return chain
        kicked = self._kicked(chain, self._lead(chain.lead_dt) - self._lead(dt))
        return chain._replace(mps=kicked, lead_dt=rounded(dt))

    def lead(self, chain: Chain, size: float = 1, coupling: float = 0) -> tuple[Tensor, Tensor]:
        L, G = super().lead(chain, size, coupling)
        return L, G + size * self._lead(chain.lead_dt)

    def times_operator(self, chain: Chain, operator: Tensor) -> State:
        if not chain.lead_dt:
            return super().times_operator(chain, operator)
        if self._narrow:
            product = self.pulsed(chain, operator)
            return self.with_lead(product, chain.lead_at, chain.lead_dt).mps
        lead = self._coupling(self._lead(chain.lead_dt), chain.rotation)
        return self.runner.call(_times_operator, chain.mps, operator, lead)

    def readable(self, chain: Chain) -> State:
        if not chain.lead_dt:
            return chain.mps
        lead = self._coupling(self._lead(chain.lead_dt), chain.rotation)
        return chain.mps._replace(centre=self.runner.call(_without_lead, chain.mps, lead))

    def _kicked(self, chain: Chain, tensors: Tensor) -> State:
        """After exp(−i V) for a small G, Eq. (15)."""
        kick = self._coupling(tensors, chain.rotation)
        mps = chain.mps if chain.steps else self._steps.opened(chain.mps, kick)
        return self.runner.call(stepped, mps, kick, (self._zero,) * 2, 1.0, _OF_A_KICK, 0)[0]

    def _build_lead(self, dt: float) -> Tensor:
        """Ġ dt²/12 of Eq. (14), held down for spins so fast that the expansion in ω dt fails."""
        field = self.sites.field[:, None]
        phase = np.linalg.norm(field, axis=2, keepdims=True) * dt
        size = dt**2 / 12 / np.maximum(phase / np.pi, 1) ** 2
        return self.backend.real(np.cross(self.sites.coupling, field) * size)


def _rotations(frame: Frame, turning: Turning, mean: Tensor | None) -> list[Tensor]:
    return [x.rotation for x in frame.advanced(turning, mean)]


def _times_operator(mps: State, operator: Tensor, lead: _Coupling) -> State:
    """O + i [K, O], which is exp(iK) O exp(−iK) to first order."""
    coupled = mps._replace(centre=tdvp.coupled_centre(mps, lead.system(), lead.sites()))
    product = mps.applied(operator)
    change = tdvp.coupled_centre(product, lead.system(), lead.sites())
    return product._replace(
        centre=product.centre + 1j * (change - coupled.applied(operator).centre)
    )


def _without_lead(mps: State, lead: _Coupling) -> Tensor:
    return tdvp.kicked_centre(mps, lead.system(), lead.sites())
