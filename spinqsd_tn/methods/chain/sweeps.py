"""What the two integrators of a chain have in common."""

from abc import ABC, abstractmethod

import torch
from torch import Tensor

from spinqsd_tn.methods.chain.frame import Frame
from spinqsd_tn.model.problem import Problem
from spinqsd_tn.mps.state import State


class Sweeps(ABC):
    """A state, its frame, and how it is advanced."""

    def __init__(self, problem: Problem, frame: Frame, state: State, max_bond: int) -> None:
        self.problem, self.frame, self.state, self.max_bond = problem, frame, state, max_bond
        self.sites, self.backend = frame.sites, frame.sites.backend
        self.steps = 0  # since the start, the last pulse or the last breakpoint
        self.discarded = torch.zeros_like(state.log_norm)
        self.smallest = torch.zeros_like(state.log_norm)

    @abstractmethod
    def step(self, t: float, dt: float, mean: Tensor | None) -> None:
        """Advance the state, and the frame with ℓ = `mean`, given less `Sites.offset`."""

    def pulse(self, unitary: Tensor) -> None:
        self.state.apply_(unitary)

    def readable(self) -> State:
        """The state as it is to be traced over the bath."""
        return self.state

    def diagnostics(self) -> dict[str, Tensor]:
        return {
            "bond": torch.full_like(self.discarded, self.state.bond),
            "discarded_weight": self.discarded,
            "smallest_weight": self.smallest,
        }

    def snapshot(self) -> dict[str, Tensor]:
        own = {"rotation": self.frame.rotation, "steps": torch.tensor(self.steps)}
        return own | self.diagnostics() | self.state.tensors()

    def restore(self, tensors: dict[str, Tensor]) -> None:
        self.state, self.steps = State.from_tensors(tensors), int(tensors["steps"])
        self.frame.rotation, self.smallest = tensors["rotation"], tensors["smallest_weight"]
        self.discarded = tensors["discarded_weight"]
