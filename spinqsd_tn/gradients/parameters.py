"""The user's tensors, and the directions in which they move the numbers of a problem."""

from collections.abc import Iterator, Sequence
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from spinqsd_tn.model.numbers import HERMITIAN, Name, Numbers
from spinqsd_tn.model.tracking import check_unchanged, leaves_of, tensor_of

Gradient = dict[Name, Tensor]  # by each tracked number, in PyTorch's convention if it is complex


class Parameters:
    """The `leaves` of the user's graph, whose `.grad` a backward pass fills."""

    def __init__(self, numbers: Numbers) -> None:
        check_unchanged(map(tensor_of, numbers.values()))
        self.tensors = {name: _as_used(name, tensor_of(array)) for name, array in numbers.items()}
        self.leaves = leaves_of(self.tensors.values())

    def __len__(self) -> int:
        """How many real numbers they hold."""
        return sum(x.numel() * (1 + x.is_complex()) for x in self.leaves)

    def pulled_back(self, gradient: Gradient, create_graph: bool = False) -> Sequence[Tensor]:
        """The gradient by each leaf."""
        tensors, gradients = [*self.tensors.values()], [gradient[name] for name in self.tensors]
        keep = {"retain_graph": True, "create_graph": create_graph, "materialize_grads": True}
        return torch.autograd.grad(tensors, self.leaves, gradients, **keep)

    def generic_direction(self) -> Numbers:
        """How the numbers move if all parameters do."""
        rng = np.random.default_rng(0)
        return self._direction(torch.from_numpy(rng.uniform(1, 2, len(self))))

    def directions(self) -> Iterator[Numbers]:
        """How the numbers move with each real parameter."""
        return map(self._direction, torch.eye(len(self), dtype=torch.float64))

    @torch.enable_grad()
    def _direction(self, velocity: Tensor) -> Numbers:
        """`pulled_back` is linear, so its own gradient is the forward derivative."""
        gradient, by_leaves = self._transposed
        moves = torch.autograd.grad(
            by_leaves @ velocity, [*gradient.values()], retain_graph=True, materialize_grads=True
        )
        return {name: x.numpy(force=True) for name, x in zip(gradient, moves, strict=True)}

    @cached_property
    def _transposed(self) -> tuple[Gradient, Tensor]:
        gradient = {k: torch.zeros_like(x, requires_grad=True) for k, x in self.tensors.items()}
        return gradient, flat(self.pulled_back(gradient, create_graph=True))


def flat(tensors: Sequence[Tensor]) -> Tensor:
    """All real numbers of these, as one vector on the host."""
    parts = (torch.stack([x.real, x.imag]) if x.is_complex() else x for x in tensors)
    return torch.cat([x.flatten().to("cpu", torch.float64) for x in parts])


def _as_used(name: Name, tensor: Tensor) -> Tensor:
    """A model takes the Hermitian part, so a step along the gradient keeps a matrix Hermitian."""
    return (tensor + tensor.mH) / 2 if name[0] in HERMITIAN else tensor.clone()
