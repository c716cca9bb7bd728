"""A batch in flight, and the saving, restoring and forking of its state."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from types import MappingProxyType
from typing import Any, Generic, NamedTuple, Self, TypeVar

import numpy as np
import torch
from torch import Tensor

from spinqsd_tn.dynamics.backend import Backend
from spinqsd_tn.kernels.runner import Runner

S = TypeVar("S")


class Step(NamedTuple):
    t: float
    dt: float
    stops: bool  # whether the batch is read, pulsed or restarted after it


class Passed(NamedTuple):
    """What a step has read at the k outputs that it passed over."""

    states: Tensor  # (B, k, d, d)
    integrals: Tensor  # (B, k + 1, K'): of the integrated observables, up to those and to its end
    others: Mapping[str, Tensor] = MappingProxyType({})  # (B, k, ...), the engine's `quantities`


class Curves(NamedTuple):
    """A whole result that needs no sampling."""

    states: np.ndarray  # (T, d, d)
    integrals: np.ndarray  # (T, K')
    bath_spins: np.ndarray | None = None  # (T, N, 3)


class Stepper(ABC, Generic[S]):
    """A batch of B runs. B is 1 when there is nothing to sample.

    All that changes as it advances is in `state`, which is replaced and never written into. That
    is a `NamedTuple` of tensors, Python numbers, lists of tensors, and further such tuples. The
    names of the fields are those in a checkpoint, so no two may be the same.

    `step`, `apply` and `read` wait for nothing on the device, and the number of their operations
    does not depend on B.
    """

    def __init__(self, state: S, backend: Backend, runner: Runner | None = None) -> None:
        self.backend, self.runner = backend, runner or Runner()
        self.state = self.runner.place(state)

    @abstractmethod
    def step(self, t: float, dt: float) -> None:
        """Advance from t to t + dt. No pulse or breakpoint lies strictly between the two."""

    def cross(self, t: float, dt: float, outputs: np.ndarray) -> Passed:
        """`step` for an engine with a `stride`. It reads at these times on its way."""
        raise NotImplementedError

    @abstractmethod
    def apply(self, unitary: np.ndarray) -> None:
        """Let a pulse (d, d) act on the system. With `Engine.takes_channels`, it may be Kraus
        operators (k, d, d).
        """

    def system(self, whole: bool) -> Tensor:
        """The state (B, d, d), of any trace, by which each run's next `jump` is drawn."""
        return self.read("states")

    def jump(self, matrices: Tensor, whole: bool) -> None:
        """Let each run's own matrix (B, d, d) act on the system. It keeps the trace of `system`.

        A `whole` jump is like a pulse. Others come with every step, and are mostly close to 1.
        """
        raise NotImplementedError

    @abstractmethod
    def read(self, quantity: str) -> Tensor:
        """Each run's term of the mean `"states"` (B, d, d), or of one of `Engine.quantities`.

        A run that does not measure a diagnostic holds NaN.
        """

    def prepare(self, steps: Sequence[Step]) -> None:
        """On a GPU, upload what these steps will need, so that they upload nothing themselves.

        They come next, and have at most `PREPARED_LENGTHS` lengths.
        """

    def restart(self) -> None:
        """Forget what was extrapolated from earlier steps: a drive jumps here."""

    def save(self) -> dict[str, np.ndarray]:
        leaves = list(_leaves(self.runner.fetch(self.state), ""))
        saved = {
            k: x.numpy(force=True) if isinstance(x, Tensor) else np.array(x) for k, x in leaves
        }
        assert len(saved) == len(leaves), "Two fields of the state have one name."
        return saved

    def restore(self, saved: Mapping[str, np.ndarray]) -> None:
        """Take up, in a batch just started on the same labels, where `save` left off."""
        self.state = self.runner.place(_rebuilt(self.state, "", saved, self.backend.device))

    def fork(self) -> Self:
        """A batch that goes its own way from here."""
        return copy.copy(self)


def _leaves(tree: Any, name: str) -> Iterator[tuple[str, Any]]:
    if not isinstance(tree, tuple | list):
        yield name, tree
        return
    for key, item in zip(_keys(tree, name), tree, strict=True):
        yield from _leaves(item, key)


def _keys(tree: Any, name: str) -> list[str]:
    return list(getattr(tree, "_fields", None) or (f"{name}.{k}" for k in range(len(tree))))


def _rebuilt(like: Any, name: str, saved: Mapping[str, np.ndarray], device: torch.device) -> Any:
    """A tree of the form of `like`. Its lists are as long as they were when saved."""
    if isinstance(like, list):
        count = sum(key.startswith(f"{name}.") for key in saved)
        return [_rebuilt(None, f"{name}.{k}", saved, device) for k in range(count)]
    if isinstance(like, tuple):
        # A field with a default may be absent from the checkpoint of an earlier version.
        absent = getattr(like, "_field_defaults", {}).keys() - saved.keys()
        pairs = zip(_keys(like, name), like, strict=True)
        items = [x if key in absent else _rebuilt(x, key, saved, device) for key, x in pairs]
        return type(like)(*items) if hasattr(like, "_fields") else tuple(items)
    if isinstance(like, int | float):
        return type(like)(saved[name])
    return torch.tensor(saved[name]).contiguous().to(device)
