"""A step of the chain by TEBD with any gates: "A step by TEBD" in the theory, Eqs. (46) to (53)."""

from collections.abc import Iterable, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
from opt_einsum import contract
from torch import Tensor

from spinqsd_tn.dynamics.generator import half_propagators
from spinqsd_tn.dynamics.stepper import Step
from spinqsd_tn.dynamics.steps import StepTable, cached_by_step, unless_driven
from spinqsd_tn.kernels.marks import compared_by
from spinqsd_tn.methods.hierarchy.frame import Frame, Turning
from spinqsd_tn.methods.hierarchy.sites import Family, Grouping, Sites
from spinqsd_tn.methods.hierarchy.sweeps import Chain, Setup, Sweeps
from spinqsd_tn.mps import tebd
from spinqsd_tn.mps.measure import invariants
from spinqsd_tn.mps.state import State


class _StepData(NamedTuple):
    """What is the same for all trajectories."""

    grouping: Grouping
    system: Tensor  # U_S over the first and the second half, Eq. (48)
    gates: list[Tensor]  # g_p of one sweep, in chain order, Eq. (47)
    sweeps: int  # 1 if the L_a commute, or else 2
    turning: Turning | None  # None for no gauge
    max_bond: int
    cutoff: float | None


Stepped = tuple[State, Tensor, Tensor, Tensor]  # the first four fields of a `Chain`
compared_without_gauge = compared_by(lambda result: (invariants(result[0]), result[1:]))


def split_step(
    state: State,
    system: Tensor,
    sweeps: Iterable[list[tebd.Gate]],
    end: Frame,
    discarded: Tensor,
    max_bond: int,
    cutoff: float | None,
) -> Stepped:
    """Eq. (46): half of U_S, a sweep with each list of gates, and the other half."""
    state = state.applied(system[0])
    for gates in sweeps:
        state, (dropped, smallest) = tebd.sweep(state, gates, max_bond, cutoff)
        discarded = discarded + dropped
    return state.applied(system[1]).normalized(), end.rotation, discarded, smallest


@compared_without_gauge
def _stepped(
    state: State, frame: Frame, discarded: Tensor, mean: Tensor | None, step: _StepData
) -> Stepped:
    """Eq. (46) in the gauge, whose frame follows ℓ = `mean`, shifted as in Eq. (45)."""
    middle, end = frame.advanced(step.turning, mean) if step.turning else (frame, frame)  # Eq. (49)
    sweeps = [(frame, end)] if step.sweeps == 1 else [(frame, middle), (middle, end)]
    gates = (_in_the_gauge(step, before, after) for before, after in sweeps)
    return split_step(state, step.system, gates, end, discarded, step.max_bond, step.cutoff)


def _in_the_gauge(step: _StepData, before: Frame, after: Frame) -> list[tebd.Gate]:
    """Eq. (50)."""
    if not step.turning:
        return list(map(tebd.Gate, step.gates))
    undo, redo = step.grouping.maps(before.out_of()), step.grouping.maps(after.into())
    return list(map(tebd.Gate, step.gates, undo, redo))


class TebdSweeps(Sweeps):
    """With the system's own propagators in the user's basis."""

    def __init__(self, setup: Setup, cutoff: float | None) -> None:
        super().__init__(setup)
        problem = self.problem
        self.cutoff = cutoff or None
        halves = partial(half_propagators, problem.model)
        self._system = StepTable(halves, self.backend, unless_driven(problem))

    def prepare(self, steps: Sequence[Step]) -> None:
        super().prepare(steps)
        self._system.prepare(step[:2] for step in steps)

    def system(self, t: float, dt: float) -> Tensor:
        """U_S over the first and the second half of a step, Eq. (48)."""
        return self._system(t, dt)[1]


class Tebd(TebdSweeps):
    """Builds the gates of the laboratory frame, which all trajectories share."""

    def __init__(self, setup: Setup, cutoff: float | None) -> None:
        super().__init__(setup, cutoff)
        self.sweeps = 1 if self.problem.channels_commute else 2  # commuting L_a, commuting gates
        sites, families = self.sites, self.sites.grouping.families
        self._spectra = [_spectra(sites, x, sites.coupling, sites.field) for x in families]
        self._gates = cached_by_step(self._steady_gates, self.problem)
        builders = (partial(_gates_during, sites, x, self.sweeps) for x in families)
        self._tables = [StepTable(build, self.backend) for build in builders]

    def prepare(self, steps: Sequence[Step]) -> None:
        super().prepare(steps)
        if self.modulated:
            for table in self._tables:
                table.prepare(step[:2] for step in steps)
        else:
            for dt in {step.dt for step in steps}:
                self._gates(dt / self.sweeps)

    def step(self, chain: Chain, t: float, dt: float, mean: Tensor | None) -> Chain:
        if self.modulated:
            gates = self._by_site([table(t, dt)[1] for table in self._tables])
        else:
            gates = self._gates(dt / self.sweeps)
        system, turning = self.system(t, dt), self.turning(t, dt) if self.gauged else None
        data = _StepData(
            self.sites.grouping, system, gates, self.sweeps, turning, self.max_bond, self.cutoff
        )
        before = chain.mps, self.frame(chain.rotation), chain.discarded_weight
        return Chain(*self.runner.call(_stepped, *before, mean, data), [], chain.steps + 1)

    def _steady_gates(self, tau: float) -> list[Tensor]:
        parts = [self.backend.complex(_exponentials(*x, tau)) for x in self._spectra]
        return self.runner.share(self._by_site(parts))

    def _by_site(self, parts: list[Tensor]) -> list[Tensor]:
        """The gates g_p of Eq. (47) in chain order, from the matrices of each family."""
        d = self.problem.model.dimension
        legs = [x.view(len(x), 1, -1, d, x.shape[1] // d, d) for x in parts]
        return self.sites.grouping.in_chain_order(legs)


def _spectra(
    sites: Sites, family: Family, coupling: np.ndarray, field: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Of the Hamiltonians in the gates of Eq. (47) for a family's sites, on (site ⊗ system)."""
    bilinear, J = sites.layout.problem.bilinear, family.matrices
    # n a site, k a spin of it, a a channel, b and c axes in space, p and q the site's states,
    # i and j the system's. The field is one more channel, whose operator is 1.
    L = np.concatenate([sites.L, np.eye(sites.L.shape[1])[None]])
    G = np.concatenate([coupling[family.spins], field[family.spins, None]], 2)
    H = contract("nkac,kcpq,aij->npiqj", G, J, L)
    if len(bilinear.spins):
        Q = np.zeros((len(field), *bilinear.tensors.shape[1:]))
        Q[bilinear.spins[:, 0]] = bilinear.tensors
        products = J[:, :, None] @ J[:, None]
        factors = Q[family.spins], products, bilinear.operators
        H = H + contract("nkabc,kbcpq,aij->npiqj", *factors)
    size = H.shape[1] * H.shape[2]
    return np.linalg.eigh(H.reshape(-1, size, size))


def _exponentials(energies: np.ndarray, basis: np.ndarray, tau: float) -> np.ndarray:
    return np.asarray((basis * np.exp(-1j * tau * energies)[:, None]) @ basis.conj().mT)


def _gates_during(sites: Sites, family: Family, sweeps: int, t: float, dt: float) -> np.ndarray:
    return _exponentials(*_spectra(sites, family, *sites.during(t, dt)), dt / sweeps)
