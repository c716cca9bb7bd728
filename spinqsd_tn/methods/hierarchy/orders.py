"""How deep a hierarchy goes: the weight of each order |k|, in the paper's own chart."""

import numpy as np
from torch import Tensor

from spinqsd_tn.methods.hierarchy.frame import Frame
from spinqsd_tn.methods.hierarchy.sites import Grouping
from spinqsd_tn.methods.hierarchy.sweeps import Chain, Sweeps
from spinqsd_tn.methods.hierarchy.trajectories import Trajectories
from spinqsd_tn.mps.measure import graded_weights
from spinqsd_tn.mps.state import State
from spinqsd_tn.spin.labels import Labels
from spinqsd_tn.spin.rotations import as_matrix, inverse

_ORDERS = 24  # `order_weight` lumps the orders from here up


class HierarchyTrajectories(Trajectories):
    """Trajectories that also report how deep their hierarchies go."""

    def __init__(self, sweeps: Sweeps, chain: Chain, readout: str, labels: Labels) -> None:
        super().__init__(sweeps, chain, False, readout, labels)
        shear = np.eye(2) + labels.z.conj()[..., None, None] * np.eye(2, k=1)  # exp(z* J⁺)
        tilt = as_matrix(self.backend.complex(labels.tilt))
        self._to_paper = self.runner.place(self.backend.complex(shear) @ tilt)
        self._orders = min(int(sweeps.sites.bath.two_j.sum()), _ORDERS) + 1

    def read(self, quantity: str) -> Tensor:
        if quantity != "order_weight":
            return super().read(quantity)
        chain, sweeps = self.state.chain, self.sweeps
        batch = chain.mps, chain.rotation, self.state.reading.spinors, self._to_paper
        shared = sweeps.weights, sweeps.sites.grouping, self._orders
        return sweeps.of_a_few((self._orders,), _order_weights, batch, *shared)


def _order_weights(
    batch: tuple[State, Tensor, Tensor, Tensor], weights: Tensor, grouping: Grouping, count: int
) -> Tensor:
    """By Eq. (43)."""
    state, rotation, spinors, to_paper = batch
    relative = as_matrix(inverse(spinors)) @ Frame(rotation, weights).out_of()
    return graded_weights(state, grouping.maps(to_paper @ relative), grouping.orders(), count)
