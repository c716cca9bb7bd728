"""The stepper that reads Ψ by its trace over the bath."""

import math
from collections.abc import Iterable, Sequence
from functools import partial

import numpy as np
import torch
from torch import Tensor

from spinqsd_tn.dynamics.stepper import JumpStepper, Step
from spinqsd_tn.kernels.backend import Backend
from spinqsd_tn.methods.exact.sectors import Sectors
from spinqsd_tn.methods.exact.stepper import Advance, Mixture, SectorStepper
from spinqsd_tn.methods.exact.vectors.product import Product
from spinqsd_tn.methods.exact.vectors.pytorch import Propagator
from spinqsd_tn.spin.labels import Labels, spinor_of
from spinqsd_tn.spin.rotations import wigner
from spinqsd_tn.spin.thermal import populations


class TracedVectors(SectorStepper, JumpStepper[Mixture]):
    """Each sector has vectors (B C, d, D), whose projectors sum to each trajectory's state."""

    def __init__(
        self,
        sectors: Sectors,
        propagators: list[Propagator],
        labels: Labels | None,
        backend: Backend,
    ) -> None:
        self._propagators, vectors, first = propagators, [], 0
        system = sectors.problem.state.T[:, :, None]
        for (two_j, weight), size in zip(sectors, sectors.dimensions.astype(int), strict=True):
            if labels is None:
                kets = backend.complex(sectors.bath_root(two_j).T)
            else:
                phases = backend.complex(labels.phases(range(first, first + size)))
                kets, first = typical_kets(sectors, two_j, phases, backend), first + size
            weighted = backend.complex(math.sqrt(weight) * system)
            vectors.append((kets[:, None, None] * weighted).flatten(0, 1).contiguous())
            if (cooling := sectors.cooling(two_j)) is not None:
                vectors[-1] = (vectors[-1].flatten(1) @ backend.complex(cooling.T)).view_as(
                    vectors[-1]
                )
        super().__init__(sectors, vectors, 1 if labels is None else len(labels.numbers), backend)

    def prepare(self, steps: Sequence[Step]) -> None:
        for propagator in self._propagators:
            propagator.prepare([(step.t, step.dt) for step in steps])

    def propagators(self, t: float, dt: float) -> Iterable[Advance]:
        return (partial(propagator.advance, t, dt) for propagator in self._propagators)

    def apply(self, unitary: np.ndarray) -> None:
        matrix = self.backend.complex(unitary)
        self.state = Mixture([pulsed(vectors, matrix) for vectors in self.state.sectors])

    def jump(self, matrices: Tensor, whole: bool) -> None:
        self.state = Mixture([jumped(vectors, matrices) for vectors in self.state.sectors])

    def system_state(self, tensor: Tensor) -> Tensor:
        rows = tensor.unflatten(0, (self.count, -1)).transpose(1, 2).flatten(2)
        return torch.bmm(rows, rows.mH)

    def mean(self, tensor: Tensor, operator: Product) -> Tensor:
        return (tensor.conj() * operator(tensor)).real.reshape(self.count, -1).sum(1)

    def spin_states(self, tensor: Tensor, shapes: list[tuple[int, int, int]]) -> Iterable[Tensor]:
        return (self.system_state(tensor.view(-1, levels, right)) for _, levels, right in shapes)


def pulsed(vectors: Tensor, unitary: Tensor) -> Tensor:
    return torch.bmm(unitary.expand(len(vectors), -1, -1), vectors)


def jumped(vectors: Tensor, matrices: Tensor) -> Tensor:
    """With a matrix for each trajectory."""
    return (matrices[:, None] @ vectors.unflatten(0, (len(matrices), -1))).flatten(0, 1)


def typical_kets(sectors: Sectors, two_j: list[int], phases: Tensor, backend: Backend) -> Tensor:
    """A ket for each row of phases (B, D), whose projector is the bath's state on average."""
    bath, kets, left = sectors.bath, phases, len(phases)
    for spin, n in zip(sectors.groups.spins, two_j, strict=True):
        if (given := bath.given_root(spin)) is None and bath.exponent[spin] == 0:
            kets = kets.mul_((n + 1) ** -0.5)
        elif n:
            own = np.diag(np.sqrt(populations(bath.exponent[spin], n)))
            root = backend.complex(own if given is None else given)
            if (bath.axis[spin] != (0, 0, 1)).any():  # the rotation is slow to build at large j
                root = wigner(backend.complex(spinor_of(bath.axis[spin])), n) @ root
            kets = torch.einsum("pq,bqr->bpr", root, kets.view(left, n + 1, -1)).contiguous()
        left *= n + 1
    if gibbs := bath.gibbs_state:  # whose spins are unpolarised so far
        for spins in gibbs.components:
            places = (1 + sectors.groups.of_spin[spins]).tolist()
            last, root = list(range(-len(places), 0)), backend.complex(gibbs.root(spins))
            legs = kets.view(-1, *(n + 1 for n in two_j)).movedim(places, last)
            legs = (legs.reshape(-1, len(root)) @ (root.T * math.sqrt(len(root)))).view(legs.shape)
            kets = legs.movedim(last, places).contiguous()
    return kets.view(phases.shape)
