"""A step of the chain by TDVP."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from torch import Tensor

from spinqsd_tn.dynamics.stepper import Step
from spinqsd_tn.dynamics.steps import cached_by_step, rounded
from spinqsd_tn.dynamics.tdvp import TdvpSteps, stepped
from spinqsd_tn.kernels.backend import Backend
from spinqsd_tn.kernels.einsum import contract
from spinqsd_tn.kernels.marks import constant, routine
from spinqsd_tn.methods.hierarchy.frame import Frame, Turning
from spinqsd_tn.methods.hierarchy.sites import Grouping
from spinqsd_tn.methods.hierarchy.sweeps import Chain, Setup, Sweeps
from spinqsd_tn.model.scales import coupling_norms
from spinqsd_tn.mps import opening, tdvp
from spinqsd_tn.mps.linalg import norms
from spinqsd_tn.mps.state import State, full_bonds
from spinqsd_tn.mps.taylor import Series
from spinqsd_tn.spin.rotations import orthogonal


class _Interaction(NamedTuple):
    """V, but for the tensors G and the frame."""

    grouping: Grouping
    channels: tuple[tuple[int, ...], ...]  # those of each arm
    couplings: list[Tensor]  # their L_a, (1, M, D, D)
    bases: list[Tensor]  # for each family, its spins' J in the gauge, (k, 3, p, p)
    identity: Tensor

    @routine
    def operators(self, coupling: Tensor, rotation: Tensor) -> list[Tensor]:
        """Each site's Σ G·J in the frame at these rotations."""
        # n a spin or a site, k a spin of a site, r the trajectory, a a channel, b and c axes
        parts, turned = [], contract("nab,rnbc->nrac", coupling, orthogonal(rotation))
        for family, basis in zip(self.grouping.families, self.bases, strict=True):
            members = turned[family.on_device][:, :, :, self._used(family.side)]
            parts.append(contract("nkrac,kcpq->nrapq", members, basis))
        return self.grouping.in_chain_order(parts)

    def shifted(self, mean: Tensor | None) -> list[Tensor]:
        """Each arm's L_a − ℓ_a."""
        if mean is None:
            return self.couplings
        arms = enumerate(self.couplings)
        return [L - mean[:, self._used(side), None, None] * self.identity for side, L in arms]

    def _used(self, side: int) -> Tensor:
        return _index(self.grouping.backend, self.channels[side])


_index = constant(Backend.index)


class _Coupling(NamedTuple):
    """V at one time."""

    interaction: _Interaction
    tensors: Tensor  # G
    rotation: Tensor
    mean: Tensor | None = None  # ℓ

    def system(self) -> list[Tensor]:
        return self.interaction.shifted(self.mean)

    def sites(self) -> list[Tensor]:
        return self.interaction.operators(self.tensors, self.rotation)


class Tdvp(Sweeps):
    """In the frame, the fields are gone: H = H_S + V, with V = Σ_a (L_a − ℓ_a) ⊗ Σ_λ G'_λ[a]·J_λ.

    That is Eq. (10) of the theory. A step holds V at its midpoint value, with the gain of
    `Turning`. To fourth order in dt, it then evolves not Ψ but exp(i V̇ dt²/12) Ψ, Eq. (14). With
    `leads`, this factor is put on at the start and taken off at each reading and each pulse, which
    makes the trace fourth order.
    """

    def __init__(self, setup: Setup, leads: bool) -> None:
        super().__init__(setup)
        problem, sites, backend = self.problem, self.sites, self.backend
        self._steps = TdvpSteps(problem, backend, self.runner)
        arms = (
            sites.layout.sites[: sites.layout.left][::-1],
            sites.layout.sites[sites.layout.left :],
        )
        channels, couplings, bases = [], [], []
        for arm in arms:
            used = sites.coupling[[spin for spins in arm for spin in spins]].any((0, 2))
            coupled = np.flatnonzero(used) if used.any() else np.zeros(1, int)
            channels.append(tuple(coupled.tolist()))
            couplings.append(self._steps.on_centre(sites.L[coupled])[None])
        for family in sites.grouping.families:
            weights = self.level_weight**family.orders
            dressed = family.matrices * (weights[:, None] / weights)
            ancilla = np.eye(len(weights) if sites.purified else 1)
            bases.append(backend.complex(np.kron(dressed, ancilla)))
        identity = backend.complex(np.eye(problem.state.size))
        interaction = _Interaction(sites.grouping, tuple(channels), couplings, bases, identity)
        self._interaction, self._zero = self.runner.share((interaction, 0 * identity))
        larger = full_bonds(problem.state.size, sites.layout.arms, self.max_bond + 1)
        self._full = [(a, k) for a in (0, 1) for k, x in enumerate(larger[a]) if x > self.max_bond]
        self._leads = leads and bool(np.cross(sites.coupling, sites.field[:, None]).any())
        self._lead = cached_by_step(self._build_lead, self.problem)
        knight = coupling_norms(problem.spectra - sites.offset[:, None], sites.coupling)
        self._bound = float(knight @ sites.bath.j)  # on the norm of V
        self._induced = _induced_energy(self, knight)

    def start(self, mps: State, rotation: Tensor, discarded: float = math.nan) -> Chain:
        return super().start(opening.padded(mps, self.max_bond), rotation, discarded)

    def prepare(self, steps: Sequence[Step]) -> None:
        self._steps.prepare(steps)
        for dt in {step.dt for step in steps}:
            self.turning(dt)
        for dt in {0.0, *(x for step in steps for x in (step.dt, rounded(step.dt)))}:
            self._lead(dt)

    def step(self, chain: Chain, t: float, dt: float, mean: Tensor | None) -> Chain:
        turning, lead_dt = self.turning(dt), rounded(dt) * self._leads
        mps, tensors = chain.mps, turning.coupling
        if chain.lead_dt != lead_dt:
            change = self._lead(chain.lead_dt) - self._lead(dt)
            if abs(chain.lead_dt - dt) < 0.02 * dt:  # small enough to ride along with the step
                tensors = tensors + change / dt
            else:
                mps = self._kicked(chain, change)
        middle, end = self.runner.call(_rotations, self.frame(chain.rotation), turning, mean)
        coupling = _Coupling(self._interaction, tensors, middle, mean)
        mps, bonds = self._steps.step(mps, chain.steps, t, dt, coupling, self._series)
        full, weights = [bonds[arm][k] for arm, k in self._full], chain[2:4]
        return Chain(mps, end, *weights, full, chain.steps + 1, lead_dt)

    def without_lead(self, chain: Chain) -> Chain:
        if not chain.lead_dt:
            return chain
        return chain._replace(mps=self._kicked(chain, self._lead(chain.lead_dt)), lead_dt=0.0)

    def readable(self, chain: Chain) -> State:
        if not chain.lead_dt:
            return chain.mps
        lead = _Coupling(self._interaction, self._lead(chain.lead_dt), chain.rotation)
        return chain.mps._replace(centre=self.runner.call(_without_lead, chain.mps, lead))

    def _kicked(self, chain: Chain, tensors: Tensor) -> State:
        """After exp(−i V) for a small G, Eq. (15)."""
        kick = _Coupling(self._interaction, tensors, chain.rotation)
        mps = chain.mps if chain.steps else self._steps.opened(chain.mps, kick)
        return self.runner.call(stepped, mps, kick, (self._zero,) * 2, 1.0, Series(4, 1), 0)[0]

    def _build_lead(self, dt: float) -> Tensor:
        """Ġ dt²/12 of Eq. (14), held down for spins so fast that the expansion in ω dt fails."""
        field = self.sites.field[:, None]
        phase = np.linalg.norm(field, axis=2, keepdims=True) * dt
        size = dt**2 / 12 / np.maximum(phase / np.pi, 1) ** 2
        return self.backend.real(np.cross(self.sites.coupling, field) * size)

    def _series(self, system: float, dt: float) -> Series:
        scales, shift = self.problem.scales, self.problem.scales.mean_field + self._induced
        spread = scales.fluctuation * (2 if self.gauged else 1)
        typical = math.hypot(system / 2, 2 * spread + shift)
        extreme = system / 2 + (2 + 2 * math.sqrt(self.max_bond)) * spread + 2 * shift
        if not self.gauged:  # a few spins cannot reach the tails of a Gaussian
            extreme = min(extreme, system / 2 + 0.75 * self._bound)
        return Series.choose(typical * dt / 2, extreme * dt / 2, 2 * len(self.sites.layout.sites))


def _rotations(frame: Frame, turning: Turning, mean: Tensor | None) -> list[Tensor]:
    return [x.rotation for x in frame.advanced(turning, mean)]


def _without_lead(mps: State, lead: _Coupling) -> Tensor:
    """The centre after exp(−i V) to first order, Eq. (16)."""
    centre = mps.centre - 1j * tdvp.coupled_centre(mps, lead.system(), lead.sites())
    return centre / norms(centre)[:, None, None, None]


def _induced_energy(sweeps: Sweeps, knight: np.ndarray) -> float:
    """How large V can grow as the system tilts the spins, which in a big bath dwarfs its spread.

    The tilts add up where the spins are aligned: by their polarisation, or by the gauge, which
    weighs the direction of each label most and measures V from the trajectory's own branch.
    """
    problem, sites, s = sweeps.problem, sweeps.sites, sweeps.level_weight
    larmor = np.maximum(np.linalg.norm(sites.field, axis=1), 1 / max(problem.duration, 1e-300))
    if problem.pulses or problem.model.drives or problem.model.c_ops:  # which may pump a spin
        larmor = np.sqrt(larmor) / math.sqrt(max(problem.duration, 1e-300))
    aligned = np.maximum(np.tanh(sites.bath.exponent / 2), (1 - s**2) / (1 + s**2))
    energies = sites.bath.j * knight * aligned * np.minimum(knight / larmor, 1)
    return float(energies.sum()) * (2 if sweeps.gauged else 1)
