"""The states that the user gives to single spins, where they are not of the form exp(h e·J)."""

from functools import cached_property
from typing import Any, Self

import numpy as np

from spinqsd_tn.model import checks
from spinqsd_tn.model.tracking import is_tracked
from spinqsd_tn.spin import thermal
from spinqsd_tn.spin.labels import INITIAL_SPIN, uniforms
from spinqsd_tn.spin.mixtures import Mixture, coherent_mixture
from spinqsd_tn.spin.operators import MAX_J, spin_matrices

STATES = "states"  # their name among the terms of a problem
_SAME = 1e-9  # a difference in an entry of ρ


class GivenStates:
    def __init__(self, kinds: np.ndarray, roots: list[np.ndarray]) -> None:
        self.kinds = kinds  # (N,): each spin's place in `roots`, or −1 if it has none
        self.roots = roots  # square R, with R R† the state. The heaviest column is the first

    def __len__(self) -> int:
        return int(np.count_nonzero(self.kinds >= 0))

    @classmethod
    def parse(cls, states: Any, two_j: np.ndarray) -> tuple[np.ndarray, Self | None]:
        """Each spin's ⟨J⟩/j, and the states that this does not determine."""
        entries, places, roots = (
            _one_for_each(states, len(two_j)),
            dict[Any, int](),
            list[np.ndarray](),
        )
        kinds, polarization = np.zeros(len(two_j), int), []
        for spin, (entry, n) in enumerate(zip(entries, two_j.tolist(), strict=True)):
            if n > 2 * MAX_J:
                raise ValueError(f"states needs spins of at most j = {MAX_J}. Pass polarization.")
            if (id(entry), n) not in places:
                places[id(entry), n] = len(roots)
                factor = checks.state_factor(entry, f"states[{spin}]", n + 1, f"j is {n / 2:g}")
                roots.append(np.pad(factor[:, ::-1], [(0, 0), (0, n + 1 - factor.shape[1])]))
                polarization.append(_moments(roots[-1])[0] / (n / 2))
            kinds[spin] = places[id(entry), n]
        vectors, lengths = (
            np.reshape(polarization, (-1, 3)),
            np.array([len(x) - 1 for x in roots], int),
        )
        sizes = np.linalg.norm(vectors, axis=1)
        exponents, axes = (
            thermal.exponent_for(sizes, lengths),
            vectors / sizes.clip(1e-300)[:, None],
        )
        usual = np.array([*map(_is_exponential, roots, exponents, axes)], bool)
        return vectors[kinds], cls(np.where(usual[kinds], -1, kinds), roots) or None

    def of_spins(self, spins: np.ndarray) -> "GivenStates | None":
        return GivenStates(self.kinds[spins], self.roots) or None

    def root(self, spin: int) -> np.ndarray | None:
        return self.roots[self.kinds[spin]] if self.kinds[spin] >= 0 else None

    def by_kind(self) -> list[tuple[np.ndarray, np.ndarray]]:
        """Each root that is in use, after its spins."""
        used = np.unique(self.kinds[self.kinds >= 0])
        return [(np.flatnonzero(self.kinds == k), self.roots[k]) for k in used]

    def write_moments(self, order: int, values: np.ndarray) -> np.ndarray:
        """Puts ⟨J⟩ (N, 3), or at order 2 ⟨δJᵇ δJᶜ⟩, into the rows of its spins."""
        for spins, root in self.by_kind():
            values[spins] = _moments(root)[order - 1]
        return values

    @cached_property
    def mixtures(self) -> list[tuple[np.ndarray, Mixture | None]]:
        """As `by_kind`. A pure state would be coherent, and so not among these."""
        known: dict[bytes, Mixture | None] = {}
        for _, root in self.by_kind():
            if root.tobytes() not in known:
                mixed = root[:, 1:].any()
                known[root.tobytes()] = coherent_mixture(root @ root.conj().T) if mixed else None
        return [(spins, known[root.tobytes()]) for spins, root in self.by_kind()]

    def drawn(
        self, seed: int, numbers: np.ndarray, exponent: np.ndarray, axis: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The bath's exponents and axes (B, N, 3), once each of its spins has drawn one of the
        coherent states of its mixture.
        """
        exponent, axis = exponent.copy(), np.tile(axis, (len(numbers), 1, 1))
        for spins, mixture in self.mixtures:
            if mixture is not None:
                x = uniforms(seed, np.asarray(numbers), spins, INITIAL_SPIN)[0]
                drawn = np.searchsorted(mixture.weights.cumsum()[:-1], x)
                exponent[spins], axis[:, spins] = np.inf, mixture.directions[drawn]
        return exponent, axis

    def check_coherent(self, caller: object) -> None:
        for spins, mixture in self.mixtures:
            if mixture is None:
                raise ValueError(
                    f"{caller} starts each trajectory from coherent states, but no mixture of "
                    f"those was found for states[{spins[0]}]. Use the trace of Exact or DirectMPS."
                )


def _one_for_each(states: Any, count: int) -> list[Any]:
    if is_tracked(states):
        raise ValueError("states requires a gradient, which it cannot have. Pass polarization.")
    listed = isinstance(states, list | tuple) or getattr(states, "ndim", 0) > 0
    entries = list(states) if listed and not checks.is_qutip(states) else [states] * count
    if listed and entries and not any(hasattr(x, "dims") or np.ndim(x) for x in entries):
        return [states] * count  # one vector
    if len(entries) != count:
        raise ValueError(
            f"states must list a vector or a density matrix for each of the {count} spins, not "
            f"{len(entries)}. To give one density matrix to all, pass [rho] * {count}."
        )
    if count > 1 and all(np.shape(x) == (count,) for x in entries):
        square = checks.numbers(entries, "states")
        if checks.is_hermitian(square) and abs(square.trace() - 1) < 1e-6:
            raise ValueError(
                f"states may be {count} vectors or one density matrix. Pass a density matrix for "
                f"each spin, as in [rho] * {count}."
            )
    return entries


def _moments(root: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    kets = (spin_matrices(len(root) - 1) @ root).reshape(3, -1)
    mean = (kets @ root.conj().ravel()).real
    return mean, kets.conj() @ kets.T - np.outer(mean, mean)


def _is_exponential(root: np.ndarray, h: np.ndarray, axis: np.ndarray) -> bool:
    if len(root) == 2:
        return True
    other = thermal.roots(np.asarray(h), axis, len(root) - 1)
    return bool(abs(root @ root.conj().T - other @ other.conj().T).max() < _SAME)
