"""A bath as a mixture of smaller baths, its sectors: one for each choice of the total spins.

A sector is named by `two_j`, twice the total spin of each group. Its states are numbered by the
levels k = j − m of those spins, and the last runs fastest.
"""

import math
from collections.abc import Iterator, Sequence
from functools import cached_property, reduce
from typing import NamedTuple, Self

import numpy as np

from spinqsd_tn.methods.exact.cooling import Cooling
from spinqsd_tn.methods.exact.hamiltonian import Band, Hamiltonian, SpinTerms, dense
from spinqsd_tn.methods.exact.total_spin import Groups, dimension, equal_spins, limited_groups
from spinqsd_tn.model.bath_readings import term_operators
from spinqsd_tn.model.problem import Problem
from spinqsd_tn.model.scales import coupling_norms
from spinqsd_tn.spin.thermal import populations, roots

MOST_LISTED = 2**16  # sectors, each of which costs some set-up in Python
WORTH_CUTTING = 32  # states, up to which a sector costs less whole than in blocks of equal Jz
_NEGLIGIBLE = 1e-17  # the weight of a sector that round-off hides


class Sector(NamedTuple):
    two_j: list[int]
    weight: float


class Sectors:
    """Those of a problem. Making them lists nothing, so they may be too many for that."""

    def __init__(self, problem: Problem, groups: Groups, negligible: float = 0.0) -> None:
        self.problem, self.bath, self.groups = problem, problem.model.bath, groups
        self._negligible = negligible

    @classmethod
    def finest(cls, problem: Problem) -> Self | None:
        """With all equal spins merged. None if the bath has too many unequal ones."""
        groups = equal_spins(problem.model.bath)
        return groups and cls(problem, groups, _NEGLIGIBLE * (problem.beta is None))

    @classmethod
    def few(cls, problem: Problem) -> Self:
        """So few that all can be held at once."""
        return cls(problem, limited_groups(problem.model.bath))

    @cached_property
    def table(self) -> tuple[np.ndarray, np.ndarray]:
        """2j (S, G) and the weights (S,)."""
        return self.groups.combinations(self._negligible)

    def __iter__(self) -> Iterator[Sector]:
        two_j, weights = self.table
        return map(Sector, two_j.tolist(), weights.tolist())

    @cached_property
    def H(self) -> Hamiltonian:
        return Hamiltonian(self.problem, self.groups.spins)

    @cached_property
    def charges(self) -> np.ndarray | None:
        """As `Hamiltonian.charges`, if the bath's state has that symmetry and it is worth using."""
        problem, bath = self.problem, self.bath
        small = problem.model.dimension * self.groups.largest <= WORTH_CUTTING
        if small or bath.gibbs_state or bath.states or problem.beta or bath.axis[:, :2].any():
            return None
        drives = [drive.operator for drive in problem.model.drives]
        return self.H.charges(drives + [pulse.unitary for pulse in problem.pulses])

    # What a plan must know of each sector, (S,).

    @cached_property
    def dimensions(self) -> np.ndarray:
        return np.array([dimension(two_j + 1) for two_j in self.table[0]])

    def ranks(self) -> np.ndarray:
        """The number of pure states that the bath starts in, at most."""
        mixed = np.isfinite(self.bath.exponent[self.groups.spins])
        ranks = np.array([dimension(two_j[mixed] + 1) for two_j in self.table[0]])
        gibbs = self.bath.gibbs_state
        return np.maximum(ranks * gibbs.concentration[0], 1) if gibbs else ranks

    def purities(self) -> np.ndarray:
        """tr ρ² of the bath's initial state, at most."""
        h, gibbs = self.bath.exponent[self.groups.spins].clip(1e-100), self.bath.gibbs_state
        purities = (np.tanh(h / 2) / np.tanh(h / 2 * (self.table[0] + 1))).prod(1)
        for spins, root in self.bath.states.by_kind() if self.bath.states else ():
            if root[:, 1:].any():  # which was counted as unpolarised
                purities *= (len(root) * np.linalg.norm(root.conj().T @ root) ** 2) ** len(spins)
        return purities * gibbs.concentration[1] if gibbs else purities

    def bath_norm(self, two_j: np.ndarray) -> np.ndarray:
        """A rough bound on the norm of all terms of spins with these lengths (..., G)."""
        problem, spins, j = self.problem, self.groups.spins, two_j / 2
        norm = j @ (coupling_norms(problem.spectra, problem.strengths) + self.bath._larmor)[spins]
        terms = problem.bilinear.among(spins)
        return norm + j[..., terms.spins].prod(-1) @ terms.strengths() if len(terms.spins) else norm

    # The matrices of one sector.

    def spin_populations(self, two_j: Sequence[int]) -> list[np.ndarray]:
        """Of each group's levels, where all axes are along ±z."""
        spins = self.groups.spins
        states = zip(self.bath.exponent[spins], self.bath.axis[spins, 2], two_j, strict=True)
        return [populations(np.asarray(h), n)[:: 1 if z > 0 else -1] for h, z, n in states]

    def populations(self, two_j: Sequence[int]) -> np.ndarray:
        """The diagonal of `bath_state`, where all axes are along ±z."""
        return reduce(np.multiply.outer, self.spin_populations(two_j), np.ones(1)).ravel()

    def spin_roots(self, two_j: Sequence[int]) -> list[np.ndarray]:
        """R for each group, with R R† its state."""
        bath, diagonals = self.bath, self.spin_populations(two_j)
        return [
            given
            if (given := bath.given_root(spin)) is not None
            else roots(np.asarray(bath.exponent[spin]), bath.axis[spin], len(diagonal) - 1)
            if bath.axis[spin, :2].any()
            else np.diag(np.sqrt(diagonal))
            for spin, diagonal in zip(self.groups.spins, diagonals, strict=True)
        ]

    def bath_root(self, two_j: Sequence[int]) -> np.ndarray:
        """R (D, rank), with R R† the bath's state."""
        factors: dict[tuple[int, ...], np.ndarray]
        factors = {(k,): root for k, root in enumerate(self.spin_roots(two_j))}
        if gibbs := self.bath.gibbs_state:
            for spins in gibbs.components:
                places = tuple(self.groups.of_spin[spins].tolist())
                factors = {key: root for key, root in factors.items() if key[0] not in places}
                factors[places] = gibbs.root(spins)
        root: np.ndarray = np.ones((1, 1))
        for factor in factors.values():
            root = np.kron(root, factor[:, factor.any(0)])
        order = [k for places in factors for k in places]
        legs = root.reshape(*(two_j[k] + 1 for k in order), -1)
        return legs.transpose(*np.argsort(order), -1).reshape(root.shape)

    def bath_state(self, two_j: Sequence[int]) -> np.ndarray:
        if self.bath.is_unpolarised(self.groups.spins):
            size = math.prod(n + 1 for n in two_j)
            return np.eye(size) / size
        root = self.bath_root(two_j)
        return np.asarray(root @ root.conj().T)

    def initial_state(self, sector: Sector) -> np.ndarray:
        """The sector's share (d D, d D) of the state of system and bath."""
        system = sector.weight * self.problem.state @ self.problem.state.conj().T
        bath = self.bath_state(sector.two_j)
        rho = (system[:, None, :, None] * bath[:, None]).reshape(len(system) * len(bath), -1)
        cooling = self.cooling(sector.two_j)
        return rho if cooling is None else cooling @ rho @ cooling

    def cooling(self, two_j: list[int]) -> np.ndarray | None:
        """What turns the sector's product state into its share of a `ThermalState`."""
        return self._cooling.matrix(two_j) if self.problem.beta else None

    @cached_property
    def _cooling(self) -> Cooling:
        return Cooling(self)

    @cached_property
    def bath_terms(self) -> list[tuple[np.ndarray, SpinTerms]]:
        """Those of the observables, each as a matrix on the system and the terms of its spins."""
        if not self.problem.observables.bath_terms:
            return []
        spins, terms = self.groups.spins, []
        for system, weights, bilinear, mean in zip(*term_operators(self.problem), strict=True):
            parts = system[None], weights[spins, None], bilinear.among(spins), self.H.harmonic
            terms.append((-mean * system, SpinTerms(*parts)))
        return terms

    def read_bands(self, two_j: Sequence[int], with_spins: bool) -> list[list[Band]]:
        """What is read besides ρ: on request each group's J, and then the `bath_terms`."""
        H, spins, operators = self.H, range(len(two_j)), list[tuple[np.ndarray, SpinTerms]]()
        for unit in np.eye(3 * len(spins)) if with_spins else ():
            one = H.identity[None], unit.reshape(-1, 1, 3), H.bilinear.among([]), H.harmonic
            operators.append((0 * H.identity, SpinTerms(*one)))
        flat = np.ones(math.prod(n + 1 for n in two_j))
        return [
            [Band(system, flat, 0), *(x for x in terms.bands(spins, two_j) if x.operator.any())]
            for system, terms in operators + self.bath_terms
        ]

    def read_matrices(self, two_j: Sequence[int], with_spins: bool) -> np.ndarray:
        """The same, (n, d D, d D)."""
        size = self.problem.model.dimension * math.prod(n + 1 for n in two_j)
        return np.reshape([*map(dense, self.read_bands(two_j, with_spins))], (-1, size, size))
