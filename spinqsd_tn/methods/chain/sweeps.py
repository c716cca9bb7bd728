"""What the two integrators of a chain have in common."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import NamedTuple

import torch
from torch import Tensor

from spinqsd_tn.kernels.runner import Runner
from spinqsd_tn.methods.base import cached_by_step
from spinqsd_tn.methods.chain.frame import Frame, Turning
from spinqsd_tn.methods.chain.sites import Sites
from spinqsd_tn.model.problem import Problem
from spinqsd_tn.mps.state import State


class Start(NamedTuple):
    """A chain at the first time, and what is to advance it."""

    problem: Problem
    sites: Sites
    frame: Frame
    level_weight: float | None  # None for no gauge
    state: State
    max_bond: int
    runner: Runner


class Sweeps(ABC):
    """A state, its frame, and how it is advanced. The tensors that change are the `runner`'s."""

    state: State

    def __init__(self, start: Start, discarded: float) -> None:
        self.problem, self.sites, frame, level_weight, state, self.max_bond, self.runner = start
        self.gauged, self.level_weight = level_weight is not None, level_weight or 1.0
        self.backend, self.count = self.sites.backend, len(state.log_norm)
        self.turning = cached_by_step(self._turning, self.problem)
        self.steps = 0  # since the start, the last pulse or the last breakpoint
        zero = torch.zeros_like(state.log_norm)
        self.frame = frame
        self._hold(state, frame.rotation, zero + discarded, zero)

    @abstractmethod
    def step(self, t: float, dt: float, mean: Tensor | None) -> None:
        """Advance the state, and the frame with ℓ = `mean`, given less `Sites.offset`."""

    def pulse(self, unitary: Tensor) -> None:
        self.state = self.runner.call(State.applied, self.state, unitary)

    def readable(self) -> State:
        """The state as it is to be traced over the bath."""
        return self.state

    def diagnostics(self) -> dict[str, Tensor]:
        discarded, smallest = self.runner.fetch((self.discarded, self.smallest))
        bond = torch.full_like(discarded, self.state.bond)
        return {"bond": bond, "discarded_weight": discarded, "smallest_weight": smallest}

    def snapshot(self) -> dict[str, Tensor]:
        held = self.runner.fetch({"rotation": self.frame.rotation} | self.state.tensors())
        return held | self.diagnostics() | {"steps": torch.tensor(self.steps)}

    def restore(self, tensors: Mapping[str, Tensor]) -> None:
        self.steps = int(tensors["steps"])
        names = "rotation", "discarded_weight", "smallest_weight"
        self._hold(State.from_tensors(tensors), *(tensors[name] for name in names))

    def _hold(self, state: State, rotation: Tensor, discarded: Tensor, smallest: Tensor) -> None:
        placed = self.runner.place((state, rotation, discarded, smallest))
        self.state, rotation, self.discarded, self.smallest = placed
        self.frame = self.frame._replace(rotation=rotation)

    def _turning(self, dt: float) -> Turning:
        return Turning.of(self.sites, dt)
