"""A step of the chain by TDVP."""

import math
from collections.abc import Mapping
from functools import lru_cache
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from spinqsd_tn.kernels.marks import routine
from spinqsd_tn.methods.base import Backend, cached_by_step, rounded
from spinqsd_tn.methods.chain.frame import Frame, Turning
from spinqsd_tn.methods.chain.sites import Grouping
from spinqsd_tn.methods.chain.sweeps import Start, Sweeps
from spinqsd_tn.methods.system import generator, half_step_generators
from spinqsd_tn.model.scales import coupling_norms
from spinqsd_tn.mps import opening, tdvp
from spinqsd_tn.mps.blocks import Series
from spinqsd_tn.mps.linalg import norms
from spinqsd_tn.mps.measure import smallest_weight
from spinqsd_tn.mps.state import State, full_bonds
from spinqsd_tn.spin.rotations import orthogonal

_REOPEN_EVERY = 8  # steps, under a drive: it may set in while the bonds are idle


class _Interaction(NamedTuple):
    """V, but for the tensors G and the frame."""

    grouping: Grouping
    channels: tuple[tuple[int, ...], ...]  # those of each arm
    couplings: list[Tensor]  # their L_a, (1, M, D, D)
    bases: list[Tensor]  # for each family, its spins' J in the gauge, (k × 3, p, p)

    @routine
    def operators(self, coupling: Tensor, rotation: Tensor) -> list[Tensor]:
        """Each site's Σ G·J in the frame at these rotations."""
        parts, by_spin = [], (coupling @ orthogonal(rotation)).transpose(0, 1).to(rotation.dtype)
        for family, basis in zip(self.grouping.families, self.bases, strict=True):
            own = by_spin[family.on_device][:, :, :, self._used(family.side)]
            flat = own.permute(0, 2, 3, 1, 4).flatten(3) @ basis.flatten(1)
            parts.append(flat.unflatten(3, basis.shape[1:]))
        return self.grouping.in_chain_order(parts)

    def shifted(self, mean: Tensor | None, identity: Tensor) -> list[Tensor]:
        """Each arm's L_a − ℓ_a."""
        if mean is None:
            return self.couplings
        arms = enumerate(self.couplings)
        return [L - mean[:, self._used(side), None, None] * identity for side, L in arms]

    def _used(self, side: int) -> Tensor:
        return _index(self.grouping.backend, self.channels[side])


_index = lru_cache(64)(Backend.index)  # no step uploads them anew


class _Step(NamedTuple):
    interaction: _Interaction
    turning: Turning
    coupling: Tensor  # G
    centre: tuple[Tensor, Tensor]
    identity: Tensor
    series: Series
    first: int


class Tdvp(Sweeps):
    """In the frame, the fields are gone: H = H_S + V, with V = Σ_a (L_a − ℓ_a) ⊗ Σ_λ G'_λ[a]·J_λ.

    V is held at its midpoint value. To fourth order in dt, that evolves not Ψ but
    exp(i V̇ dt²/12) Ψ. With `processed`, this factor is put on at the start and taken off at
    each reading and each pulse, which makes the trace fourth order.
    """

    def __init__(self, start: Start, processed: bool) -> None:
        state = opening.padded(start.state, start.max_bond)
        super().__init__(start._replace(state=state), math.nan)
        problem, sites, backend = self.problem, self.sites, self.backend
        self._ancilla = np.eye(problem.state.shape[1])
        self._identity = backend.complex(np.eye(problem.state.size))
        self._constant = backend.complex(np.kron(generator(problem.model, 0), self._ancilla))
        channels, couplings, bases = [], [], []
        for arm in state.per_arm(sites.layout.sites):
            used = sites.coupling[[spin for spins in arm for spin in spins]].any((0, 2))
            own = np.flatnonzero(used) if used.any() else np.zeros(1, int)
            channels.append(tuple(own.tolist()))
            couplings.append(backend.complex(np.kron(sites.L[own], self._ancilla))[None])
        for family in sites.grouping.families:
            weights = self.level_weight**family.orders
            dressed = family.matrices * (weights[:, None] / weights)
            ancilla = np.eye(len(weights) if sites.purified else 1)
            bases.append(backend.complex(np.kron(dressed, ancilla)).flatten(0, 1))
        interaction = _Interaction(sites.grouping, tuple(channels), couplings, bases)
        self._interaction = self.runner.share(interaction)
        self._truncated = _truncated_bonds(state, self.max_bond)
        self._bonds: list[Tensor] = []
        self._processed = processed and bool(np.cross(sites.coupling, sites.field[:, None]).any())
        self._lead = cached_by_step(self._build_lead, self.problem)
        knight = coupling_norms(problem.spectra - sites.offset[:, None], sites.coupling)
        self._bound = float(knight @ sites.bath.j)  # on the norm of V
        self._induced = _induced_energy(self, knight)
        self._lead_dt = 0.0  # the step whose factor the state carries

    def step(self, t: float, dt: float, mean: Tensor | None) -> None:
        model, dt_key, turning = self.problem.model, rounded(dt), self.turning(dt)
        coupling, call = turning.coupling, self.runner.call
        if self._processed and self._lead_dt != dt_key:
            change = self._lead(self._lead_dt) - self._lead(dt)
            if abs(self._lead_dt - dt) < 0.02 * dt:  # small enough to ride along with the step
                coupling = coupling + change / dt
            else:
                self._kick(change)
            self._lead_dt = dt_key
        if self.steps == 0 or (model.drives and self.steps % _REOPEN_EVERY == 0):
            self._open(coupling, call(Frame.advanced, self.frame, turning, mean)[0])
        centre, rate = (self._constant, self._constant), self.problem.scales.system
        if model.drives:
            halves = half_step_generators(model, t, dt)
            first, second = (self.backend.complex(np.kron(H, self._ancilla)) for H in halves)
            centre, rate = (first, second), 2 * max(float(np.linalg.norm(H, 2)) for H in halves)
        series, side = self._series(rate, dt), self.steps % 2
        plan = _Step(self._interaction, turning, coupling, centre, self._identity, series, side)
        self.state, self.frame, bonds = call(_stepped, self.state, self.frame, mean, plan)
        self._bonds = [bonds[arm][k] for arm, k in self._truncated]
        self.steps += 1

    def pulse(self, unitary: Tensor) -> None:
        if self._lead_dt:
            self._kick(self._lead(self._lead_dt))
            self._lead_dt = 0.0
        super().pulse(unitary)

    def readable(self) -> State:
        if not self._lead_dt:
            return self.state
        lead = self._interaction, self._lead(self._lead_dt), self.frame
        return self.state._replace(centre=self.runner.call(_without_lead, self.state, *lead))

    def diagnostics(self) -> dict[str, Tensor]:
        if self._bonds:
            self.smallest, self._bonds = self.runner.call(smallest_weight, self._bonds), []
        return super().diagnostics()

    def snapshot(self) -> dict[str, Tensor]:
        return super().snapshot() | {"lead_dt": torch.tensor(self._lead_dt, dtype=torch.double)}

    def restore(self, tensors: Mapping[str, Tensor]) -> None:
        super().restore(tensors)
        self._lead_dt = float(tensors["lead_dt"])

    def _open(self, coupling: Tensor, frame: Frame) -> None:
        self.state = self.runner.call(_opened, self.state, self._interaction, coupling, frame)

    def _kick(self, coupling: Tensor) -> None:
        if self.steps == 0:
            self._open(coupling, self.frame)
        kick = self._interaction, coupling, self.frame, 0 * self._identity
        self.state = self.runner.call(_kicked, self.state, *kick)

    def _build_lead(self, dt: float) -> Tensor:
        """Ġ dt²/12, held down for spins so fast that the expansion in ω dt fails."""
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


def _stepped(
    state: State, frame: Frame, mean: Tensor | None, step: _Step
) -> tuple[State, Frame, list[list[Tensor]]]:
    middle, end = frame.advanced(step.turning, mean)
    operators = step.interaction.operators(step.coupling, middle.rotation)
    star = tdvp.Star(step.centre, step.interaction.shifted(mean, step.identity), operators)
    state, bonds = tdvp.step(state, star, step.turning.dt, step.series, step.first)
    return state, end, bonds


def _opened(state: State, interaction: _Interaction, coupling: Tensor, frame: Frame) -> State:
    return opening.opened(state, interaction.operators(coupling, frame.rotation))


def _kicked(
    state: State, interaction: _Interaction, coupling: Tensor, frame: Frame, zero: Tensor
) -> State:
    """After exp(−i V) for a small G."""
    operators = interaction.operators(coupling, frame.rotation)
    star = tdvp.Star((zero, zero), interaction.couplings, operators)
    return tdvp.step(state, star, 1.0, Series(4, 1), 0)[0]


def _without_lead(state: State, interaction: _Interaction, lead: Tensor, frame: Frame) -> Tensor:
    """The centre after exp(−i V) to first order, for G = `lead`."""
    operators = interaction.operators(lead, frame.rotation)
    centre = state.centre - 1j * tdvp.coupled_centre(state, interaction.couplings, operators)
    return centre / norms(centre)[:, None, None, None]


def _induced_energy(sweeps: Sweeps, knight: np.ndarray) -> float:
    """How large V can grow as the system tilts the spins, which in a big bath dwarfs its spread.

    The tilts add up where the spins are aligned: by their polarisation, or by the gauge, which
    weighs the direction of each label most and measures V from the trajectory's own branch.
    """
    problem, sites, s = sweeps.problem, sweeps.sites, sweeps.level_weight
    larmor = np.maximum(np.linalg.norm(sites.field, axis=1), 1 / max(problem.duration, 1e-300))
    if problem.pulses or problem.model.drives:  # these may pump a spin on resonance
        larmor = np.sqrt(larmor / max(problem.duration, 1e-300))
    aligned = np.maximum(np.tanh(sites.bath.exponent / 2), (1 - s**2) / (1 + s**2))
    energies = sites.bath.j * knight * aligned * np.minimum(knight / larmor, 1)
    return float(energies.sum()) * (2 if sweeps.gauged else 1)


def _truncated_bonds(state: State, max_bond: int) -> list[tuple[int, int]]:
    """The bonds, as (arm, site), that `max_bond` holds below their complete size."""
    sizes = [[site.shape[2] for site in arm] for arm in state.arms]
    larger = full_bonds(state.centre.shape[2], sizes, max_bond + 1)
    return [(a, k) for a in (0, 1) for k, bond in enumerate(larger[a]) if bond > max_bond]
