"""Two baths as one, each on its own channels."""

from __future__ import annotations

from typing import TYPE_CHECKING, Protocol, runtime_checkable

import numpy as np

from spinqsd_tn.model.bath import SpinBath
from spinqsd_tn.model.bilinear import Pairs
from spinqsd_tn.model.checks import check_count
from spinqsd_tn.model.given_states import GivenStates

if TYPE_CHECKING:
    from spinqsd_tn.model.model import Model


@runtime_checkable
class Unsettled(Protocol):
    """A bath whose terms depend on the run, as one from `CentralSpin`."""

    def settled(self, model: Model, times: np.ndarray) -> Model: ...


class _UnsettledParts(SpinBath):
    _parts: tuple[SpinBath, SpinBath]

    def settled(self, model: Model, times: np.ndarray) -> Model:
        """Each part is settled as if it were the model's only bath."""
        cut, operators, baths = self._parts[0].coupling.shape[1], [], []
        for L, bath in zip((model.L[:cut], model.L[cut:]), self._parts, strict=True):
            model = model.changed(L=L, bath=bath)
            model = bath.settled(model, times) if isinstance(bath, Unsettled) else model
            operators.append(model.L)
            baths.append(model.bath)
        return model.changed(L=np.concatenate(operators), bath=joined(*baths))


def joined(first: SpinBath, second: SpinBath) -> SpinBath:
    """The spins and the channels of the first, and then those of the second."""
    check_count(len(first) + len(second), "bath")
    parts, before, after = (first, second), first.coupling.shape[1], second.coupling.shape[1]
    kind = _UnsettledParts if any(isinstance(x, Unsettled) for x in parts) else SpinBath
    bath, margins = kind.__new__(kind), [(0, after), (before, 0)]
    for name in "field", "j", "two_j", "exponent", "axis":
        bath._freeze(**{name: np.concatenate([getattr(x, name) for x in parts])})
    if any(x._tilt is not None for x in parts):
        tilts = [0 * x.axis if x._tilt is None else x._tilt for x in parts]
        bath._freeze(_tilt=np.concatenate(tilts))
    couplings = [_padded(x.coupling, margin) for x, margin in zip(parts, margins, strict=True)]
    moved = (
        x._replace(
            spins=range(x.spins.start + len(first), x.spins.stop + len(first)),
            channels=[a + before for a in x.channels],
        )
        for x in second._continua
    )
    bath._freeze(coupling=np.concatenate(couplings), _continua=(*first._continua, *moved))
    bath._freeze(_origins=np.concatenate([first.origins, first._count + second.origins]))
    bath._freeze(_count=first._count + second._count)
    if first.states or second.states:
        a, b = (x.states or GivenStates(np.full(len(x), -1), []) for x in parts)
        kinds = np.concatenate([a.kinds, np.where(b.kinds < 0, -1, b.kinds + len(a.roots))])
        bath._freeze(states=GivenStates(kinds, a.roots + b.roots))
    if kind is _UnsettledParts:
        bath._freeze(_parts=parts)

    if any(x.quadrupole is not None for x in parts):
        tensors = [
            np.zeros((len(x), 1, 3, 3)) if x.quadrupole is None else x.quadrupole for x in parts
        ]
        bath._freeze(quadrupole=_joined_tensors(tensors, margins))
    if first.pairs or second.pairs:
        pairs = [x.pairs or Pairs(np.zeros((0, 2), int), np.zeros((0, 1, 3, 3))) for x in parts]
        spins = np.concatenate([pairs[0].spins, pairs[1].spins + len(first)])
        bath._freeze(pairs=Pairs(spins, _joined_tensors([x.tensors for x in pairs], margins)))
    if first.gibbs_state or second.gibbs_state:
        betas = [x.gibbs_state.beta if x.gibbs_state else np.zeros(len(x)) for x in parts]
        bath._thermalise(np.concatenate(betas))
    return bath


def with_channels(bath: SpinBath, coupling: np.ndarray) -> SpinBath:
    """The bath with these further rows (N, K, 3) of its coupling."""

    def widened(tensors: np.ndarray) -> np.ndarray:
        return tensors if tensors.shape[1] == 1 else _padded(tensors, (0, coupling.shape[1]))

    return bath.changed(
        coupling=np.concatenate([bath.coupling, coupling], 1),
        quadrupole=None if bath.quadrupole is None else widened(bath.quadrupole),
        pairs=bath.pairs and bath.pairs.changed(tensors=widened(bath.pairs.tensors)),
    )


def _padded(tensors: np.ndarray, margin: tuple[int, int]) -> np.ndarray:
    """With zeros for the other bath's channels."""
    before, after = (np.zeros((len(tensors), n, *tensors.shape[2:])) for n in margin)
    return np.concatenate([before, tensors, after], 1)


def _joined_tensors(parts: list[np.ndarray], margins: list[tuple[int, int]]) -> np.ndarray:
    """Bilinear terms (n, C, 3, 3), whose first tensor stands alone."""
    alone = np.concatenate([x[:, :1] for x in parts])
    if all(x.shape[1] == 1 for x in parts):
        return alone
    count, on_channels = sum(map(sum, margins)), []
    for x, (before, _) in zip(parts, margins, strict=True):
        on_channels.append(_padded(x[:, 1:], (before, count - before - (x.shape[1] - 1))))
    return np.concatenate([alone, np.concatenate(on_channels)], 1)
