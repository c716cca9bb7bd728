"""A batch of trajectories as it advances, and the saving of its state."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from typing import Any, Generic, NamedTuple, TypeVar

import numpy as np
import torch
from torch import Tensor
from torch.utils._pytree import tree_flatten, tree_unflatten

from spinqsd_tn.kernels.backend import Backend
from spinqsd_tn.kernels.runner import Runner

S = TypeVar("S")


class Step(NamedTuple):
    """From t to t + dt. No pulse or breakpoint lies strictly between the two."""

    t: float
    dt: float
    stops: bool = True  # whether the batch is read, pulsed or restarted after it
    outputs: np.ndarray | None = None  # the k times on its way, if it is to give a dense output


class DenseOutput(NamedTuple):
    states: Tensor  # (B, k, d, d)
    integrals: Tensor  # (B, k + 1, K'): from the step's start up to each output, and to its end


class Stepper(ABC, Generic[S]):
    """A batch of B trajectories. B is 1 when there is nothing to sample.

    All that changes as it advances is in `state`, which is replaced and never written into. That
    is a tree of tuples, whose leaves are tensors, Python numbers and lists of tensors.

    `step`, `apply` and `read` wait for nothing on the device, and the number of their operations
    does not depend on B.
    """

    inner: Sequence["Stepper"] = ()  # those that it advances in turn

    def __init__(self, state: S, backend: Backend, runner: Runner | None = None) -> None:
        self.backend, self.runner = backend, runner or Runner()
        self.state = self.runner.place(state)

    @abstractmethod
    def step(self, step: Step) -> DenseOutput | None: ...

    @abstractmethod
    def apply(self, unitary: np.ndarray) -> None:
        """Let a pulse (d, d) act on the system. A stepper that takes channels without jumps also
        gets their Kraus operators (k, d, d).
        """

    @abstractmethod
    def read(self, quantity: str) -> Tensor:
        """Each trajectory's term of the mean `"states"` (B, d, d), or of one of `Plan.quantities`.

        A trajectory that does not measure a diagnostic holds NaN.
        """

    def prepare(self, steps: Sequence[Step]) -> None:
        """On a GPU, upload what these steps will need, so that they upload nothing themselves.

        They come next, and have at most `PREPARED_LENGTHS` lengths.
        """

    def restart(self) -> None:
        """Forget what was extrapolated from earlier steps: a drive jumps here."""
        for stepper in self.inner:
            stepper.restart()


class JumpStepper(Stepper[S]):
    """A stepper whose trajectories can take random jumps, for `c_ops` and channels."""

    @abstractmethod
    def jump(self, matrices: Tensor, whole: bool) -> None:
        """Let each trajectory's matrix (B, d, d) act on the system. It keeps the trace.

        A `whole` jump is like a pulse. Others come with every step, and are mostly close to 1.
        """

    def before_jump(self, whole: bool) -> Tensor:
        """The system's state (B, d, d), of any trace, by which the next jump is drawn."""
        return self.read("states")


def save(stepper: Stepper, prefix: str = "") -> dict[str, np.ndarray]:
    arrays = {}
    for k, leaf in enumerate(_flatten(stepper.runner.fetch(stepper.state))[0]):
        is_list = isinstance(leaf, list)  # whose length may change, and is saved too
        if leaf is not None:
            arrays[f"{prefix}{k}"] = _to_array(len(leaf) if is_list else leaf)
        if is_list:
            arrays |= {f"{prefix}{k}.{i}": _to_array(x) for i, x in enumerate(leaf)}
    for k, inner in enumerate(stepper.inner):
        arrays |= save(inner, f"{prefix}inner{k}.")
    return arrays


def restore(stepper: Stepper, arrays: Mapping[str, np.ndarray], prefix: str = "") -> None:
    """Take up, in a batch just started on the same labels, where `save` left off."""

    def tensor(name: str) -> Tensor:
        return torch.tensor(arrays[name]).contiguous().to(stepper.backend.device)

    leaves, structure = _flatten(stepper.state)
    for k, leaf in enumerate(leaves):
        name = f"{prefix}{k}"
        if isinstance(leaf, list):
            leaves[k] = [tensor(f"{name}.{i}") for i in range(int(arrays[name]))]
        elif leaf is not None:
            leaves[k] = type(leaf)(arrays[name]) if isinstance(leaf, int | float) else tensor(name)
    stepper.state = stepper.runner.place(tree_unflatten(leaves, structure))
    for k, inner in enumerate(stepper.inner):
        restore(inner, arrays, f"{prefix}inner{k}.")


def _flatten(state: Any) -> tuple[list[Any], Any]:
    return tree_flatten(state, is_leaf=lambda node: not isinstance(node, tuple))


def _to_array(value: Tensor | float) -> np.ndarray:
    return value.numpy(force=True) if isinstance(value, Tensor) else np.array(value)
