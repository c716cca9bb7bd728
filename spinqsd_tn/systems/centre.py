"""All terms of an electron among nuclei, and the models that keep some of them."""

import math
from typing import NamedTuple, Self

import numpy as np

from spinqsd_tn.model.bilinear import Pairs
from spinqsd_tn.model.model import Model
from spinqsd_tn.spin.operators import sigmaz
from spinqsd_tn.systems import units
from spinqsd_tn.systems.couplings import Dipoles, all_pairs, check_count, products_above
from spinqsd_tn.systems.second_order import SecondOrder

NO_PAIRS = np.zeros((0, 2), int)


class CentreTerms(NamedTuple):
    """The terms of an electron among nuclei, without pulses, in the unit of time `tick`."""

    whole: Model  # all levels in their eigenbasis, among independent nuclei
    levels: list[int] | None  # the two that are kept, in their rotating frame, or None for all
    second: SecondOrder | None
    dipoles: Dipoles | None
    tick: float

    def among(self, spins: np.ndarray) -> Self:
        """The terms of these nuclei alone, which do not couple as dipoles."""
        bath = self.whole.bath.derived(spins, self.whole.bath.coupling[spins])
        second = self.second and SecondOrder(*(x[spins] for x in self.second))
        return self._replace(whole=self.whole.changed(bath=bath), second=second, dipoles=None)

    def model(self, spins: np.ndarray = NO_PAIRS) -> Model:
        """The model that couples these pairs (P, 2). With second order, σz is its one channel."""
        bath, L = self.whole.bath.changed(pairs=self.pairs(spins) or None), self.whole.L
        if self.levels is None:
            return self.whole.changed(bath=bath)
        values = L.diagonal(0, 1, 2)[:, self.levels].real
        if (second := self.second) is None:
            return Model(np.zeros((2, 2)), list(map(np.diag, values)), bath)
        fields = _split(second.fields + values.T @ bath.coupling)
        Q = _split(second.quadrupoles)
        if bath.quadrupole is not None:
            Q = Q + bath.quadrupole * np.eye(2)[0, :, None, None]
        bath = bath.changed(
            coupling=fields[:, 1:],
            field=bath.field + fields[:, 0],
            quadrupole=Q if Q.any() else None,
        )
        return Model(np.diag(second.shifts.sum(0)), [sigmaz()], bath)

    def pairs(self, spins: np.ndarray) -> Pairs:
        tensors = np.zeros((len(spins), 1, 3, 3))
        if self.second is not None:
            tensors = _split(self.second.between(spins))
        if self.dipoles is not None:
            alone = tensors[:, :1] + self.tick * self.dipoles.tensors(spins)[:, None]
            tensors = np.concatenate([alone, tensors[:, 1:]], 1)
        return Pairs(spins, tensors)

    @property
    def coupled(self) -> np.ndarray:
        """The nuclei that may couple to others."""
        if self.second is not None:
            return np.arange(len(self.whole.bath))
        return np.flatnonzero([] if self.dipoles is None else self.dipoles.gamma)

    def within(self, distance: float) -> np.ndarray:
        """The pairs (P, 2) up to this far apart, and those whose mediated coupling is as strong."""
        assert self.dipoles is not None
        parts = [self.dipoles.within(distance)]
        if self.second is not None and len(gamma := self.dipoles.gamma):
            weakest = self.tick * units.MU0_HBAR * float(np.median(gamma**2)) / distance**3
            parts.append(products_above(self.second.sizes(), weakest / 2))
        return self._distinct(parts)

    def neighbours(self, partners: int) -> np.ndarray:
        """The pairs (P, 2) of each nucleus with so many nearest ones of each kind, and about as
        many pairs among the nuclei whose mediated couplings are strongest.
        """
        if partners >= len(spins := self.coupled) - 1:
            return all_pairs(spins)
        parts = [] if self.dipoles is None else [*self.dipoles.nearest(partners)]
        if self.second is not None:
            order = np.argsort(-self.second.sizes(), kind="stable")
            parts.append(all_pairs(order[: math.isqrt(partners * len(order))]))
        return self._distinct(parts)

    def _distinct(self, parts: list[np.ndarray]) -> np.ndarray:
        count = len(self.whole.bath) or 1
        keys = np.unique(np.sort(np.concatenate(parts), 1) @ [count, 1])
        check_count(len(keys))
        return np.transpose(np.divmod(keys, count))


def _split(by_level: np.ndarray) -> np.ndarray:
    """The factors of 1 and of σz, along the second axis."""
    return np.stack([by_level[:, 0] + by_level[:, 1], by_level[:, 0] - by_level[:, 1]], 1) / 2
