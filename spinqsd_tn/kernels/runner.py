"""Calling the functions of a step on a batch, with PyTorch."""

from collections.abc import Callable
from typing import Any, TypeVar

from torch import Tensor

from spinqsd_tn.kernels.trees import mapped

T = TypeVar("T")


class Runner:
    """Where a stepper's tensors live, and how functions are applied to them.

    Such a function depends on its arguments alone and changes none of them. They are tensors and
    floats, which may differ from call to call, nested in tuples, lists and dicts with other
    hashable values. The first axis of each result is the batch.
    """

    compiled = False
    replays = False  # whether a call may be a CUDA graph, whose floats are then tensors

    def place(self, tree: T) -> T:
        """Take in tensors (B or 1, ...). All trajectories share a tensor that was not placed."""
        return tree

    def share(self, tree: T) -> T:
        """Take in tensors that all trajectories share, to spare each call that work."""
        return tree

    def fetch(self, tree: T) -> T:
        """The ordinary tensors for those that were placed, or that `call` gave."""
        return tree

    def call(self, function: Callable[..., T], *arguments: Any) -> T:
        return function(*arguments)

    def read(self, function: Callable[..., T], *arguments: Any) -> T:
        return self.fetch(self.call(function, *arguments))

    def read_runs(self, chosen: Tensor, function: Callable[..., T], placed: Any, *shared: Any) -> T:
        """`read` for the `chosen` trajectories of the batch."""
        return self.call(_of_chosen, function, chosen, placed, *shared)


def _of_chosen(function: Callable[..., T], chosen: Tensor, placed: Any, *shared: Any) -> T:
    return function(mapped(lambda x: x[chosen], placed, (Tensor,)), *shared)
