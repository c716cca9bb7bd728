"""exp(−βH/2) on each sector, which turns the unpolarised state into a `ThermalState`."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from spinqsd_tn import interrupt
from spinqsd_tn.methods.exact.hamiltonian import real_if_it_is
from spinqsd_tn.methods.exact.total_spin import equal_spins
from spinqsd_tn.model.problem import Problem
from spinqsd_tn.spin.operators import without_trace

if TYPE_CHECKING:
    from spinqsd_tn.methods.exact.sectors import Sectors

MOST_STATES = 4096  # whose eigenvectors take about a minute
_DEGENERATE = 1e-12  # a gap over the largest energy, of which round-off gives 10⁻¹⁵


def unpolarised(problem: Problem) -> Problem:
    """The problem whose sectors have the weights of their dimensions."""
    bath = problem.model.bath
    bath = bath.changed(exponent=0 * bath.exponent, axis=0 * bath.axis + [0, 0, 1])
    groups = equal_spins(bath)
    # The longest total of a large group is too rare to be listed, and yet may be the coldest.
    lists_all = groups and groups.longest.sum() == bath.two_j.sum()
    if not groups or not lists_all or problem.model.dimension * groups.largest > MOST_STATES:
        raise ValueError(
            f"Exact prepares a ThermalState of up to {MOST_STATES} states in a sector, and of up "
            "to about 60 equal spins. Use DirectMPS."
        )
    return problem.derived(problem.model.changed(bath=bath))


class Cooling:
    def __init__(self, sectors: Sectors) -> None:
        self._problem, self._H = sectors.problem, sectors.H
        spectra = [np.linalg.eigvalsh(self._hamiltonian(x.two_j)) for x in sectors]
        self._ground, self._norm = min(x[0] for x in spectra), max(abs(x).max() for x in spectra)
        self._total = sectors.table[1] @ [self._weights(x).mean() for x in spectra]

    def matrix(self, two_j: list[int]) -> np.ndarray:
        """(d D, d D), scaled so that the traces of all sectors add up to 1."""
        energies, basis = np.linalg.eigh(self._hamiltonian(two_j))
        return np.asarray(basis * np.sqrt(self._weights(energies) / self._total) @ basis.conj().T)

    def _weights(self, energies: np.ndarray) -> np.ndarray:
        gaps, beta = energies - self._ground, self._problem.beta
        assert beta is not None
        return np.asarray(np.exp(-np.where(gaps > _DEGENERATE * self._norm, beta, 0) * gaps))

    def _hamiltonian(self, two_j: list[int]) -> np.ndarray:
        interrupt.check()
        problem, H = self._problem, self._H
        system = problem.model.hamiltonian(problem.cooled_at)
        matrix = H.matrix(two_j, without_trace(system))
        factors = problem.modulation([problem.cooled_at])[0, problem.modulated]
        parts = (f * part.matrix(two_j) for f, part in zip(factors, H.parts, strict=True))
        return real_if_it_is(sum(parts, matrix))
