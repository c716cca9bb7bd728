"""One step of the chain, by TDVP or by TEBD, in any frame."""

import math
from abc import ABC, abstractmethod
from functools import lru_cache

import numpy as np
import torch
from torch import Tensor

from spinqsd_tn.methods.chain.frame import CACHED_STEPS, Frame, rounded
from spinqsd_tn.methods.system import generator, half_step_generators, propagator
from spinqsd_tn.model.problem import Problem
from spinqsd_tn.mps import opening, tdvp, tebd
from spinqsd_tn.mps.blocks import Series
from spinqsd_tn.mps.measure import smallest_weight
from spinqsd_tn.mps.state import State, full_bonds

_REOPEN_EVERY = 8  # steps, under a drive: it may set in while the bonds are idle


class Sweeps(ABC):
    """A state, its frame, and how it is advanced."""

    def __init__(self, problem: Problem, frame: Frame, state: State, max_bond: int) -> None:
        self.problem, self.frame, self.state, self.max_bond = problem, frame, state, max_bond
        self.sites, self.backend = frame.sites, frame.sites.backend
        self.steps = 0  # since the start, the last pulse or the last breakpoint
        self.discarded = torch.zeros_like(state.log_norm)
        self.smallest = torch.zeros_like(state.log_norm)

    @abstractmethod
    def step(self, t: float, dt: float, mean: Tensor | None) -> None:
        """Advance the state, and the frame with ℓ = `mean`, given less `Sites.offset`."""

    def diagnostics(self) -> dict[str, Tensor]:
        return {
            "bond": torch.full_like(self.discarded, self.state.bond),
            "discarded_weight": self.discarded,
            "smallest_weight": self.smallest,
        }

    def snapshot(self) -> dict[str, Tensor]:
        own = {"rotation": self.frame.rotation, "steps": torch.tensor(self.steps)}
        return own | self.diagnostics() | self.state.tensors()

    def restore(self, tensors: dict[str, Tensor]) -> None:
        self.state, self.steps = State.from_tensors(tensors), int(tensors["steps"])
        self.frame.rotation, self.smallest = tensors["rotation"], tensors["smallest_weight"]
        self.discarded = tensors["discarded_weight"]


class Tdvp(Sweeps):
    """In the frame, the fields are gone: H = H_S + Σ_a (L_a − ℓ_a) ⊗ Σ_λ G'_λ[a]·J_λ."""

    def __init__(self, problem: Problem, frame: Frame, state: State, max_bond: int) -> None:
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
            ancilla = np.eye(family.matrices.shape[-1] if sites.purified else 1)
            self._bases.append(backend.complex(np.kron(family.matrices, ancilla)).flatten(0, 1))
        opening.pad_(state, max_bond)
        self._truncated = _truncated_bonds(state, max_bond)
        self._bonds: list[Tensor] = []

    def step(self, t: float, dt: float, mean: Tensor | None) -> None:
        model = self.problem.model
        operators = self._operators(self.frame.coupling(self.frame.advance(mean, dt), dt))
        couplings = self._couplings
        if mean is not None:
            pairs = zip(couplings, self._channels, strict=True)
            couplings = [L - mean[:, used, None, None] * self._identity for L, used in pairs]
        centre, rate = (self._constant, self._constant), self.problem.scales.system
        if model.drives:
            halves = half_step_generators(model, t, dt)
            first, second = (self.backend.complex(np.kron(H, self._ancilla)) for H in halves)
            centre, rate = (first, second), 2 * max(np.linalg.norm(H, 2) for H in halves)
        if self.steps == 0 or (model.drives and self.steps % _REOPEN_EVERY == 0):
            opening.open_(self.state, operators)
        star, side = tdvp.Star(centre, couplings, operators), self.steps % 2
        bonds = tdvp.step_(self.state, star, dt, self._series(rate, dt), side)
        self._bonds = [bonds[arm][k] for arm, k in self._truncated]
        self.steps += 1

    def diagnostics(self) -> dict[str, Tensor]:
        if self._bonds:
            self.smallest, self._bonds = smallest_weight(self._bonds), []
        return super().diagnostics()

    def _operators(self, coupling: Tensor) -> list[Tensor]:
        parts, by_spin = [], coupling.transpose(0, 1)
        for family, basis in zip(self.sites.families, self._bases, strict=True):
            own = by_spin[family.index][:, :, :, self._channels[family.side]]
            flat = own.permute(0, 2, 3, 1, 4).flatten(3) @ basis.flatten(1)
            parts.append(flat.unflatten(3, basis.shape[1:]))
        return self.sites.in_chain_order(parts)

    def _series(self, system: float, dt: float) -> Series:
        scales = self.problem.scales
        spread = scales.fluctuation * (2 if self.frame.gauged else 1)
        typical = math.hypot(system / 2, 2 * spread + scales.mean_field)
        extreme = system / 2 + (2 + 2 * math.sqrt(self.max_bond)) * spread + 2 * scales.mean_field
        return Series.choose(typical * dt / 2, extreme * dt / 2, 2 * len(self.sites.layout.sites))


def _truncated_bonds(state: State, max_bond: int) -> list[tuple[int, int]]:
    """The bonds, as (arm, site), that `max_bond` holds below their complete size."""
    sizes = [[site.shape[2] for site in arm] for arm in state.arms]
    larger = full_bonds(state.centre.shape[2], sizes, max_bond + 1)
    return [(a, k) for a in (0, 1) for k, bond in enumerate(larger[a]) if bond > max_bond]


class Tebd(Sweeps):
    """Constant gates of the laboratory frame, each with its spins' fields, dressed by the gauge.

    Where the L_a commute, so do the gates, and one sweep is a whole step. H_S is split off.
    """

    def __init__(
        self, problem: Problem, frame: Frame, state: State, max_bond: int, cutoff: float
    ) -> None:
        super().__init__(problem, frame, state, max_bond)
        self.cutoff, sites = cutoff, self.sites
        self._single = problem.channels_commute
        system = np.concatenate([sites.L, np.eye(sites.L.shape[1])[None]])
        terms = np.concatenate([sites.coupling, sites.field[:, None]], 1)
        self._spectra = []
        for family in sites.families:
            own = np.einsum("nkac,kcpq->napq", terms[family.spins], family.matrices, optimize=True)
            H = np.einsum("napq,aij->npiqj", own, system, optimize=True)
            size = H.shape[1] * H.shape[2]
            self._spectra.append(np.linalg.eigh(H.reshape(-1, size, size)))
        self._gates = lru_cache(CACHED_STEPS)(self._build_gates)
        self._free = lru_cache(CACHED_STEPS)(lambda dt: self._propagator(0, dt))

    def step(self, t: float, dt: float, mean: Tensor | None) -> None:
        frame, path = self.frame, [self.frame.rotation]
        if frame.gauged:
            path += [frame.advance(mean, dt), frame.rotation]
        legs = [(0, 2)] if self._single else [(0, 1), (1, 2)]
        self._system(t, dt / 2)
        for start, end in legs:
            gates = self._gates(rounded(dt / len(legs)))
            if frame.gauged:
                before = self.sites.maps(frame.out_of(path[start]))
                after = self.sites.maps(frame.into(path[end]))
                gates = list(map(tebd.Gate, (gate.matrix for gate in gates), before, after))
            dropped, self.smallest = tebd.sweep_(self.state, gates, self.max_bond, self.cutoff)
            self.discarded = self.discarded + dropped
        self._system(t + dt / 2, dt / 2)
        self.state.normalize_()

    def _system(self, t: float, dt: float) -> None:
        driven = bool(self.problem.model.drives)
        self.state.apply_(self._propagator(t, dt) if driven else self._free(rounded(dt)))

    def _propagator(self, t: float, dt: float) -> Tensor:
        return self.backend.complex(propagator(self.problem.model, t, dt))

    def _build_gates(self, dt: float) -> list[tebd.Gate]:
        d, parts = self.problem.model.dimension, []
        for energies, basis in self._spectra:
            gates = (basis * np.exp(-1j * dt * energies)[:, None]) @ basis.conj().swapaxes(1, 2)
            q = gates.shape[1] // d
            parts.append(self.backend.complex(gates).view(-1, q, d, q, d))
        return [tebd.Gate(matrix) for matrix in self.sites.in_chain_order(parts)]
