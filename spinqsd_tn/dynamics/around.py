"""A stepper that adds a small state of its own to another's."""

from collections.abc import Mapping
from typing import Self, TypeVar

import numpy as np
import torch

from spinqsd_tn.dynamics.backend import Backend
from spinqsd_tn.dynamics.runners import torch_runner
from spinqsd_tn.dynamics.stepper import Stepper

S = TypeVar("S")


def in_double(backend: Backend) -> Backend:
    return Backend(backend.device, torch.complex128, graphs=backend.graphs)


class Around(Stepper[S]):
    """Its own state is in double precision, and in PyTorch."""

    def __init__(self, inner: Stepper, state: S) -> None:
        self.inner, double = inner, in_double(inner.backend)
        super().__init__(state, double, torch_runner(double))

    def restart(self) -> None:
        self.inner.restart()

    def save(self) -> dict[str, np.ndarray]:
        return self.inner.save() | super().save()

    def restore(self, saved: Mapping[str, np.ndarray]) -> None:
        self.inner.restore(saved)
        super().restore(saved)

    def fork(self) -> Self:
        other = super().fork()
        other.inner = self.inner.fork()
        return other
