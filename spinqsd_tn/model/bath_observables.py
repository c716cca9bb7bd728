"""Entries of `e_ops` that act on the bath, and the terms into which a problem splits them."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from spinqsd_tn.model import checks
from spinqsd_tn.model.checks import per_spin
from spinqsd_tn.model.joined import with_channels
from spinqsd_tn.model.tracking import detached, tracked

if TYPE_CHECKING:
    from spinqsd_tn.model.model import Model

OF_THE_BATH = "observables of the bath in e_ops"  # a term of a problem
FIELD = EVERY_BATH = -1


class BathOperator(checks.Frozen):
    """An entry of `e_ops` that stands for `system` ⊗ Σ weights_λ·J_λ.

    Args:
        weights: A real vector for each spin, of shape (N, 3), or one for all. It must be 0 for a
            bosonic mode.
        system: An operator on the system. The default is the identity.

    >>> import spinqsd_tn as sq
    >>> model = sq.Model(sq.sigmax(), [sq.sigmaz(), 0, 0], sq.SpinBath([0.3, 0.4], [1, 2]))
    >>> sq.solve(model, [1, 0], [0, 2], [BathOperator([0, 0, 1])]).expect[0].round(2)
    array([1.  , 0.89])
    """

    weights: np.ndarray
    system: np.ndarray | None = None

    def __init__(self, weights: Any, system: Any = None) -> None:
        self._freeze(weights=tracked(checks.reals, weights, "weights"))
        if self.weights.ndim not in (1, 2) or self.weights.shape[-1] != 3:
            raise ValueError(f"weights must have shape (N, 3) or (3,), not {self.weights.shape}.")
        if system is not None:
            self._freeze(system=tracked(checks.matrix, system, "system"))


class Energy(checks.Frozen):
    """What `Model.bath_energy` and `Model.coupling_energy` give. It serves for any model."""

    of_coupling: bool
    bath: int

    def __init__(self, of_coupling: bool, k: int | None, count: int) -> None:
        bath = EVERY_BATH if k is None else checks.whole_number(k, "k", 0)
        self._freeze(of_coupling=of_coupling, bath=bath)
        self.check(count, "k")

    def check(self, count: int, name: str) -> None:
        if self.bath >= count:
            raise ValueError(
                f"{name} asks for bath {self.bath}, but the model has {count}, counted from 0."
            )


class BathTerm(NamedTuple):
    """A Hermitian operator on the system, times a channel's operator on the bath."""

    row: int  # of the observable that it adds to
    channel: int  # or `FIELD`, for the bath's own constant terms
    bath: int = EVERY_BATH
    # 0 if the system's operator is the channel's own. Else 1 or 2, for the X or the Y of the row's
    # operator X + iY.
    part: int = 0


def with_bath_terms(
    model: Model, entries: Mapping[int, tuple[str, BathOperator | Energy]]
) -> tuple[Model, tuple[BathTerm, ...]]:
    """The weights of a `BathOperator` become a channel whose L is 0. So spins that it tells apart
    are not equal, and every bath that is derived from this one has them.
    """
    bath, terms, weights = model.bath, list[BathTerm](), list[np.ndarray]()
    if model.sequence:
        raise ValueError(
            f"With a sequence, there are no {OF_THE_BATH}. Give the pulses as pulses=."
        )
    for row, (name, entry) in entries.items():
        if isinstance(entry, Energy):
            entry.check(bath._count, name)
            used = bath.coupled & model.L.any((1, 2)) & (model.driving_fields != entry.of_coupling)
            if bath._count > 1 and bath.is_linear:
                used &= bath.coupling[bath.members(entry.bath)].any((0, 2))
            channels = [FIELD] * (not entry.of_coupling) + np.flatnonzero(used).tolist()
            terms += [BathTerm(row, a, entry.bath) for a in channels or [0]]
            continue
        vectors = tracked(per_spin, entry.weights, f"{name}.weights", len(bath), (3,))
        if vectors[bath._modes].any():
            raise ValueError(f"{name} has a weight on a bosonic mode. Use bath_energy for those.")
        real = entry.system is None or checks.is_hermitian(detached(entry.system))
        channel = len(model.L) + len(weights)
        terms += [BathTerm(row, channel, part=part) for part in ((1,) if real else (1, 2))]
        weights.append(vectors)
    if weights:
        L = np.concatenate([model.L, np.zeros((len(weights), *model.static.shape))])
        model = model.changed(L=L, bath=with_channels(bath, np.stack(weights, 1)))
    return model, tuple(terms)
