"""The bath in which large spins stand for the kinds, and the labels of its trajectories."""

from dataclasses import replace
from typing import Self

import numpy as np

from spinqsd_tn.methods.hierarchy.merging.kinds import Kind
from spinqsd_tn.methods.hierarchy.merging.nodes import Nodes
from spinqsd_tn.model.bath import SpinBath
from spinqsd_tn.model.problem import Problem
from spinqsd_tn.spin import thermal
from spinqsd_tn.spin.labels import (
    BARGMANN_LABEL,
    INITIAL_SPIN,
    SECTOR,
    Labels,
    draw_labels,
    uniforms,
)

# The random numbers of the polynomial (p, q) of a kind take the place of this spin's, which no bath
# has: the first, plus so many for each kind, for each p and for each q.
_FIRST, _A_KIND, _A_FREQUENCY = 2**31, 2**20, 2**9
_CENTRES = 1e-3, 100  # standard deviations. Any is exact, and beyond these little changes


class MergedBath(SpinBath):
    """The spins that stay as they are come first, and then the nodes of each kind."""

    _singles: np.ndarray  # their indices in the user's bath
    _nodes: dict[int, Nodes]  # by the number of their kind
    _duration: float

    @classmethod
    def of(
        cls,
        bath: SpinBath,
        singles: np.ndarray,
        merged: dict[int, tuple[Kind, Nodes]],
        duration: float,
    ) -> Self:
        names = "coupling", "field", "two_j", "exponent", "axis"
        parts = [(*(getattr(bath, name)[singles] for name in names), np.ones(len(singles), int))]
        for kind, (omega, strength, copies, _) in merged.values():
            first = kind.spins[0]
            tensor = bath.coupling[first]
            tensor = tensor - kind.even * np.outer(tensor @ kind.direction, kind.direction)
            coupling = np.multiply.outer(strength / kind.strength[0], tensor)
            field, axis = np.outer(-omega, kind.direction), np.tile(kind.direction, (len(omega), 1))
            two_j = copies * bath.two_j[first]
            parts.append((coupling, field, two_j, kind.exponents(omega), axis, copies))
        arrays = dict(
            zip((*names, "_copies"), map(np.concatenate, zip(*parts, strict=True)), strict=True)
        )
        new = cls.__new__(cls)
        new._freeze(**arrays, j=arrays["two_j"] / 2, _singles=singles, _duration=duration)
        if bath._origins is not None:
            nodes = [np.full(len(x.omega), kind.spins[0]) for kind, x in merged.values()]
            new._freeze(_origins=bath._origins[np.concatenate([singles, *nodes])])
        new._freeze(_nodes={k: nodes for k, (_, nodes) in merged.items()})
        return new

    def labels(self, seed: int, numbers: np.ndarray) -> Labels:
        """Each trajectory also draws the total spin of each warm group."""
        numbers, first = np.asarray(numbers), len(self._singles)
        initial, label = (self._normal(seed, numbers, x) for x in (INITIAL_SPIN, BARGMANN_LABEL))
        # m lies further out as its uniform number rises, and z as its falls.
        outwards, two_j = -np.expm1(-(abs(initial) ** 2)), self.two_j
        if len(warm := np.flatnonzero(np.isfinite(self.exponent) & (self._copies > 1))):
            along, two_j = self._normal(seed, numbers, SECTOR), np.tile(two_j, (len(numbers), 1))
            for spin, node in zip(warm.tolist(), warm - first, strict=True):
                vector = np.sqrt(2) * abs(initial[:, node]), np.sqrt(2) * along[:, node].real
                two_j[:, spin], outwards[:, node] = self._total_spin(spin, *vector)
        of_nodes = {
            INITIAL_SPIN: (outwards, initial),
            BARGMANN_LABEL: (np.exp(-(abs(label) ** 2)), label),
        }
        # The polynomials are those of the middle of the run, from which fewer reach both ends.
        phases = np.concatenate([[], *(x.omega for x in self._nodes.values())]) * self._duration / 2

        def source(purpose: int) -> tuple[np.ndarray, np.ndarray]:
            x, turns = uniforms(seed, numbers, self._singles, purpose)
            more, normal = of_nodes[purpose]
            more_turns = (np.angle(normal) + phases) / (2 * np.pi)
            return np.hstack([x, more]), np.hstack([turns, more_turns])

        labels = draw_labels(seed, numbers, two_j, self.exponent, self.axis, source)
        return replace(labels, two_j=two_j) if len(warm) else labels

    def _normal(self, seed: int, numbers: np.ndarray, purpose: int) -> np.ndarray:
        """Independent complex normal numbers (B, nodes), by Eq. (61)."""
        parts = [np.zeros((len(numbers), 0), complex)]
        for kind, nodes in self._nodes.items():
            p, q = np.indices(nodes.mixing.shape[1:]).reshape(2, -1)
            places = _FIRST + _A_KIND * kind + _A_FREQUENCY * p + q
            x, turns = uniforms(seed, numbers, places, purpose)
            normal = np.sqrt(-np.log(x)) * np.exp(2j * np.pi * turns)
            # Not by BLAS, whose round-off may depend on the size of the batch.
            parts.append(np.einsum("rp,np->rn", normal, nodes.mixing.reshape(-1, len(p))))
        return np.hstack(parts)

    def _total_spin(
        self, spin: int, across: np.ndarray, along: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """A group's 2j, and the uniform number of its m, from a normal vector of unit variances.

        Both are the quantiles of that vector about the group's mean. So they have their exact
        distribution, and yet the total spin follows the vector as the group grows.
        """
        from scipy.special import chndtr

        copies, moments = int(np.asarray(self._copies)[spin]), self._moments
        centre = moments.mean[spin] / np.sqrt(max(moments.along[spin], 1e-300))
        centre = np.clip(centre, *_CENTRES)
        along = centre + along
        length = np.hypot(across, along)
        single, h = int(self.two_j[spin]) // copies, self.exponent[spin]
        lengths, weights = thermal.total_spin(copies, single, h)
        places = np.searchsorted(weights.cumsum(), 1 - chndtr(length**2, 3, centre**2))
        tilt = np.expm1(centre * (along - length)) / np.expm1(-2 * centre * length)
        return lengths.take(places, mode="clip"), tilt


def merged_problem(
    problem: Problem, coupled: np.ndarray, field: np.ndarray, merged: dict[int, tuple[Kind, Nodes]]
) -> Problem:
    """The nodes do not keep Σ g. What they miss of the mean `field` is constant, and joins H."""
    model, stays = problem.model, coupled.copy()
    for kind, _ in merged.values():
        stays[kind.spins] = False
    new = MergedBath.of(model.bath, np.flatnonzero(stays), merged, problem.duration)
    static = model.static + np.tensordot(field - mean_field(new), model.L, 1)
    return problem.derived(model.changed(static=static, bath=new))


def mean_field(bath: SpinBath) -> np.ndarray:
    """Σ G·⟨J⟩ at the start, (M,)."""
    spins = bath.isolated_polarization * bath.j[:, None]
    return np.asarray(sum(G @ J for G, J in zip(bath.coupling.T, spins.T, strict=True)))
