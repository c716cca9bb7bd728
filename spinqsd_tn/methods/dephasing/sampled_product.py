"""The product of clusters that were averaged over a few draws of a mean field."""

import torch
from torch import Tensor

from spinqsd_tn.kernels.backend import Backend
from spinqsd_tn.methods.dephasing.subsets import ClusterProduct, Subsets


class SampledProduct:
    """A `ClusterProduct` between so many `spaces`, with no value that a coherence cannot have.

    It takes the means (2, n, rows, 2, pairs r < s) over each half of the draws. Dividing by a mean
    of K draws has a bias of order 1/K, which comparing the halves with the whole removes.

    Where the coherence of a spin passes near zero, the product divides by it many times. So its
    modulus is capped. Each spin allows the largest modulus of the clusters that hold it, and the
    least of those is the ceiling. A product that truncates nothing lies below it.
    """

    def __init__(self, subsets: Subsets, spaces: int, backend: Backend) -> None:
        self._product, self._spaces = ClusterProduct.of(subsets, backend), spaces
        self._members = [backend.index(x) for x in subsets.members]

    def __call__(self, halves: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        means = torch.cat([halves.mean(3, keepdim=True), halves], 3)
        coherence, *diagnostics = self._product(means)
        ceiling = self._ceiling(means[0].hypot(means[1]))
        whole, first, second = _capped(coherence, ceiling).unbind(1)
        coherence = _capped(2 * whole - (first + second) / 2, ceiling[:, 0])
        overlap, last_order = (x.minimum(ceiling)[:, 0] for x in diagnostics)
        return self._positive(coherence), overlap, last_order

    def _ceiling(self, moduli: Tensor) -> Tensor:
        if not self._members:
            return moduli.new_ones(moduli.shape[1:])
        singles, *larger = moduli.split([len(x) for x in self._members])
        for spins, values in zip(self._members[1:], larger, strict=True):
            for column in spins.T:
                places = column.view(-1, 1, 1, 1).expand_as(values)
                singles.scatter_reduce_(0, places, values, "amax")
        return singles.amin(0)

    def _positive(self, coherence: Tensor) -> Tensor:
        """Shrunk until their matrix, with ones on its diagonal, has no negative eigenvalue."""
        if (size := self._spaces) <= 2:
            return coherence
        lower = coherence.new_zeros(len(coherence), size, size)
        lower[:, *torch.tril_indices(size, size, -1, device=lower.device)] = coherence
        return coherence / (-torch.linalg.eigvalsh(lower)[:, :1]).clamp_min(1)


def _capped(coherence: Tensor, ceiling: Tensor) -> Tensor:
    return coherence.sgn() * coherence.abs().minimum(ceiling)
