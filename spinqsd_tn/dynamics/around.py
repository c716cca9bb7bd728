"""A stepper that adds a small state of its own to another's."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Self, TypeVar

import numpy as np
import torch

from spinqsd_tn.dynamics.backend import Backend
from spinqsd_tn.dynamics.runners import fused_runner
from spinqsd_tn.dynamics.stepper import Stepper

S = TypeVar("S")


def in_double(backend: Backend) -> Backend:
    return replace(backend, dtype=torch.complex128, compiled=False)


class Around(Stepper[S]):
    """Its own state is in double precision, and on a CPU in PyTorch."""

    def __init__(self, inner: Stepper, state: S, count: int) -> None:
        self.inner, double = inner, in_double(inner.backend)
        super().__init__(state, double, fused_runner(double, count))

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
