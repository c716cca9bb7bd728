"""A step of the chain by TDVP."""

import math
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from spinqsd_tn.methods.base import cached_by_step, rounded
from spinqsd_tn.methods.chain.frame import Frame
from spinqsd_tn.methods.chain.sweeps import Sweeps
from spinqsd_tn.methods.system import generator, half_step_generators
from spinqsd_tn.model.problem import Problem
from spinqsd_tn.model.scales import coupling_norms
from spinqsd_tn.mps import opening, tdvp
from spinqsd_tn.mps.blocks import Series
from spinqsd_tn.mps.linalg import norms
from spinqsd_tn.mps.measure import smallest_weight
from spinqsd_tn.mps.state import State, full_bonds
from spinqsd_tn.spin.rotations import orthogonal

_REOPEN_EVERY = 8  # steps, under a drive: it may set in while the bonds are idle


class Tdvp(Sweeps):
    """In the frame, the fields are gone: H = H_S + V, with V = Σ_a (L_a − ℓ_a) ⊗ Σ_λ G'_λ[a]·J_λ.

    V is held at its midpoint value. To fourth order in dt, that evolves not Ψ but
    exp(i V̇ dt²/12) Ψ. With `processed`, this factor is put on at the start and taken off at
    each reading and each pulse, which makes the trace fourth order.
    """

    def __init__(
        self, problem: Problem, frame: Frame, state: State, max_bond: int, processed: bool
    ) -> None:
        super().__init__(problem, frame, state, max_bond)
        sites, backend = self.sites, self.backend
        self.discarded = torch.full_like(self.discarded, math.nan)
        self._ancilla = np.eye(problem.state.shape[1])
        self._identity = backend.complex(np.eye(problem.state.size))
        self._constant = backend.complex(np.kron(generator(problem.model, 0), self._ancilla))
        self._channels, self._couplings = [], []
        for arm in state.per_arm(sites.layout.sites):
            used = sites.coupling[[spin for spins in arm for spin in spins]].any((0, 2))
            channels = np.flatnonzero(used) if used.any() else np.zeros(1, int)
            self._channels.append(backend.index(channels))
            self._couplings.append(backend.complex(np.kron(sites.L[channels], self._ancilla))[None])
        self._bases = []
        for family in sites.families:
            weights = frame.level_weight**family.orders
            dressed = family.matrices * (weights[:, None] / weights)
            ancilla = np.eye(len(weights) if sites.purified else 1)
            self._bases.append(backend.complex(np.kron(dressed, ancilla)).flatten(0, 1))
        opening.pad_(state, max_bond)
        self._truncated = _truncated_bonds(state, max_bond)
        self._bonds: list[Tensor] = []
        self._processed = processed and bool(np.cross(sites.coupling, sites.field[:, None]).any())
        self._lead = cached_by_step(self._build_lead)
        knight = coupling_norms(sites.L, sites.coupling)
        self._bound = float(knight @ sites.bath.j)  # on the norm of V
        self._induced = _induced_energy(problem, frame, knight)
        self._lead_dt = 0.0  # the step whose factor the state carries

    def step(self, t: float, dt: float, mean: Tensor | None) -> None:
        model, dt_key, start = self.problem.model, rounded(dt), self.frame.rotation
        coupling, middle = self.frame.coupling(dt), self.frame.advance(mean, dt)
        if self._processed and self._lead_dt != dt_key:
            change = self._lead(self._lead_dt) - self._lead(dt)
            if abs(self._lead_dt - dt) < 0.02 * dt:  # small enough to ride along with the step
                coupling = coupling + change / dt
            else:
                self._kick(self._operators(change, start))
            self._lead_dt = dt_key
        operators = self._operators(coupling, middle)
        if self.steps == 0 or (model.drives and self.steps % _REOPEN_EVERY == 0):
            opening.open_(self.state, operators)
        couplings = self._couplings
        if mean is not None:
            pairs = zip(couplings, self._channels, strict=True)
            couplings = [L - mean[:, used, None, None] * self._identity for L, used in pairs]
        centre, rate = (self._constant, self._constant), self.problem.scales.system
        if model.drives:
            halves = half_step_generators(model, t, dt)
            first, second = (self.backend.complex(np.kron(H, self._ancilla)) for H in halves)
            centre, rate = (first, second), 2 * max(float(np.linalg.norm(H, 2)) for H in halves)
        star, side = tdvp.Star(centre, couplings, operators), self.steps % 2
        bonds = tdvp.step_(self.state, star, dt, self._series(rate, dt), side)
        self._bonds = [bonds[arm][k] for arm, k in self._truncated]
        self.steps += 1

    def pulse(self, unitary: Tensor) -> None:
        if self._lead_dt:
            self._kick(self._operators(self._lead(self._lead_dt), self.frame.rotation))
            self._lead_dt = 0.0
        super().pulse(unitary)

    def readable(self) -> State:
        if not self._lead_dt:
            return self.state
        operators = self._operators(self._lead(self._lead_dt), self.frame.rotation)
        change = tdvp.coupled_centre(self.state, self._couplings, operators)
        centre = self.state.centre - 1j * change
        return replace(self.state, centre=centre / norms(centre)[:, None, None, None])

    def diagnostics(self) -> dict[str, Tensor]:
        if self._bonds:
            self.smallest, self._bonds = smallest_weight(self._bonds), []
        return super().diagnostics()

    def snapshot(self) -> dict[str, Tensor]:
        return super().snapshot() | {"lead_dt": torch.tensor(self._lead_dt, dtype=torch.double)}

    def restore(self, tensors: dict[str, Tensor]) -> None:
        super().restore(tensors)
        self._lead_dt = float(tensors["lead_dt"])

    def _kick(self, operators: list[Tensor]) -> None:
        """Apply exp(−i Σ L_a ⊗ B_a) for small B_a."""
        if self.steps == 0:
            opening.open_(self.state, operators)
        idle = 0 * self._identity
        tdvp.step_(
            self.state, tdvp.Star((idle, idle), self._couplings, operators), 1, Series(4, 1), 0
        )

    def _build_lead(self, dt: float) -> Tensor:
        """Ġ dt²/12, held down for spins so fast that the expansion in ω dt fails."""
        field = self.sites.field[:, None]
        phase = np.linalg.norm(field, axis=2, keepdims=True) * dt
        size = dt**2 / 12 / np.maximum(phase / np.pi, 1) ** 2
        return self.backend.real(np.cross(self.sites.coupling, field) * size)

    def _operators(self, coupling: Tensor, rotation: Tensor) -> list[Tensor]:
        """Each site's Σ G·J in the frame at these rotations."""
        parts, by_spin = [], (coupling @ orthogonal(rotation)).transpose(0, 1).to(rotation.dtype)
        for family, basis in zip(self.sites.families, self._bases, strict=True):
            own = by_spin[family.on_device][:, :, :, self._channels[family.side]]
            flat = own.permute(0, 2, 3, 1, 4).flatten(3) @ basis.flatten(1)
            parts.append(flat.unflatten(3, basis.shape[1:]))
        return self.sites.in_chain_order(parts)

    def _series(self, system: float, dt: float) -> Series:
        scales, shift = self.problem.scales, self.problem.scales.mean_field + self._induced
        spread = scales.fluctuation * (2 if self.frame.gauged else 1)
        typical = math.hypot(system / 2, 2 * spread + shift)
        extreme = system / 2 + (2 + 2 * math.sqrt(self.max_bond)) * spread + 2 * shift
        if not self.frame.gauged:  # a few spins cannot reach the tails of a Gaussian
            extreme = min(extreme, system / 2 + 0.75 * self._bound)
        return Series.choose(typical * dt / 2, extreme * dt / 2, 2 * len(self.sites.layout.sites))


def _induced_energy(problem: Problem, frame: Frame, knight: np.ndarray) -> float:
    """How large V can grow as the system tilts the spins, which in a big bath dwarfs its spread.

    The tilts add up where the spins are aligned: by their polarisation, or by the gauge, which
    weighs the direction of each label most and measures V from the trajectory's own branch.
    """
    sites, s = frame.sites, frame.level_weight
    larmor = np.maximum(np.linalg.norm(sites.field, axis=1), 1 / max(problem.duration, 1e-300))
    if problem.pulses or problem.model.drives:  # these may pump a spin on resonance
        larmor = np.sqrt(larmor / max(problem.duration, 1e-300))
    aligned = np.maximum(np.tanh(sites.bath.exponent / 2), (1 - s**2) / (1 + s**2))
    energies = sites.bath.j * knight * aligned * np.minimum(knight / larmor, 1)
    return float(energies.sum()) * (2 if frame.gauged else 1)


def _truncated_bonds(state: State, max_bond: int) -> list[tuple[int, int]]:
    """The bonds, as (arm, site), that `max_bond` holds below their complete size."""
    sizes = [[site.shape[2] for site in arm] for arm in state.arms]
    larger = full_bonds(state.centre.shape[2], sizes, max_bond + 1)
    return [(a, k) for a in (0, 1) for k, bond in enumerate(larger[a]) if bond > max_bond]
