"""The terms of the bath's observables, from the whole chain."""

import numpy as np
from opt_einsum import contract
from torch import Tensor

from spinqsd_tn.dynamics.bath_terms import VectorTerms
from spinqsd_tn.kernels.runner import Runner
from spinqsd_tn.methods.hierarchy.basis import Basis, capped_spins, tops_of
from spinqsd_tn.methods.hierarchy.sites import Sites
from spinqsd_tn.model.bath_readings import term_operators
from spinqsd_tn.mps import measure
from spinqsd_tn.mps.state import State
from spinqsd_tn.spin.labels import Labels


class ChainTerms:
    """Under a cap, J is split into the frame's own vector and the rest, which keeps its digits."""

    def __init__(
        self,
        sites: Sites,
        basis: Basis,
        labels: Labels | None,
        level_weight: float | None,
        runner: Runner,
    ) -> None:
        problem, backend, tops = sites.layout.problem, sites.backend, np.zeros(len(sites.bath))
        if basis.capped is not None:
            basis = capped_spins(sites, labels, level_weight, below_the_top=True)
            tops = tops_of(sites, labels)
        self._frames, self._runner = VectorTerms(problem, tops, backend), runner
        weights = backend.real(term_operators(problem).weights.swapaxes(0, 1).copy())
        shared = runner.share((weights, _quadrupoles(sites)))
        self._constants = runner.place(basis), *shared, problem.model.dimension

    def read(self, state: State, rotation: Tensor, rho: Tensor) -> Tensor:
        """(B, K), where the system's ρ (B, d, d) holds each trajectory's weight."""
        values = self._frames.read(self._runner.fetch(rotation), rho)
        if not state.arms[0] and not state.arms[1]:
            return values
        sums = self._runner.read(_sums, state, rotation, *self._constants)
        return values + self._frames.of_system(sums) * rho.diagonal(0, 1, 2).real.sum(1)[:, None]


def _sums(
    state: State, rotation: Tensor, basis: Basis, weights: Tensor, own: list[Tensor], d: int
) -> Tensor:
    operators = basis.operators(weights, rotation)
    if own:
        operators = [x + y[None] for x, y in zip(operators, own, strict=True)]
    return measure.centre_sums(state, operators, d)


def _quadrupoles(sites: Sites) -> list[Tensor]:
    """Each term's (K, q, q) on each site. A chain that has any is held in the laboratory frame."""
    terms, parts = term_operators(sites.layout.problem).bilinear, []
    Q = np.zeros((len(sites.bath), len(terms), 3, 3))
    for k, term in enumerate(terms):
        Q[term.spins[:, 0], k] = term.tensors[:, 0]
    for family in sites.grouping.families if Q.any() else ():
        J = family.matrices
        on_site = contract("nkabc,kbcpq->napq", Q[family.spins], J[:, :, None] @ J[:, None])
        ancilla = np.eye(J.shape[-1] if sites.purified else 1)
        parts.append(sites.backend.complex(np.kron(on_site, ancilla)))
    return sites.grouping.in_chain_order(parts) if parts else []
