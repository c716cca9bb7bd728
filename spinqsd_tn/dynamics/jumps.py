"""Lindblad operators and channels as random jumps, around any stepper.

Each half of a step is one channel on the system alone, Eq. (34) of the theory. A trajectory jumps
when its chance of not having jumped falls below a random number. So at another step or bond it
jumps at about the same times, and the two can be compared.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from spinqsd_tn.dynamics.generator import propagator
from spinqsd_tn.dynamics.runners import fused_runner
from spinqsd_tn.dynamics.stepper import DenseOutput, JumpStepper, Step, Stepper
from spinqsd_tn.dynamics.steps import StepTable, unless_driven
from spinqsd_tn.kernels.backend import Backend
from spinqsd_tn.model.bath_readings import BATH_TERMS
from spinqsd_tn.model.model import Model
from spinqsd_tn.model.problem import Problem
from spinqsd_tn.mps.linalg import picked
from spinqsd_tn.spin.labels import CHANNEL, JUMP, Labels, uniforms

_NEVER = 1e-30  # a probability

_WEIGHTED = "states", "bath_spins", "sources", BATH_TERMS


class _Draws(NamedTuple):
    threshold: Tensor  # the next jump's number, over the chance of no jump since the last
    jumps: Tensor  # so far
    weight: Tensor  # what the channels have left of the trace
    channels: int  # so far


def in_double(backend: Backend) -> Backend:
    """For the small state that one stepper adds to another's. On a CPU, PyTorch advances it."""
    return replace(backend, dtype=torch.complex128, compiled=False)


class Jumping(Stepper[_Draws]):
    def __init__(self, inner: JumpStepper, problem: Problem, labels: Labels | None) -> None:
        self._quiet, self.inner = inner, [inner]  # which advances between the jumps
        self.problem, self.labels, double = problem, labels, in_double(inner.backend)
        numbers = double.real(self._uniforms(range(most_jumps(problem)), JUMP))
        closed = problem.model.changed(loss=None)
        self._halves = StepTable(partial(_half_steps, closed), double, unless_driven(problem))
        first = numbers[:, 0, 0].contiguous()
        start = _Draws(first, torch.zeros_like(first), torch.ones_like(first), 0)
        super().__init__(start, double, fused_runner(double, len(first)))
        self._numbers = self.runner.place(numbers)

    def prepare(self, steps: Sequence[Step]) -> None:
        self._quiet.prepare(steps)
        if self.problem.model.c_ops:
            self._halves.prepare(step[:2] for step in steps)

    def step(self, step: Step) -> DenseOutput | None:
        if (kraus := self.kraus(step.t, step.dt)) is None:
            dense = self._quiet.step(step)
            return dense and DenseOutput(*map(self._weighted, dense))
        first, second = kraus
        self._dissipate(first)
        self._quiet.step(step)
        self._dissipate(second)
        return None

    def apply(self, unitary: np.ndarray) -> None:
        if unitary.ndim == 2:
            return self._quiet.apply(unitary)
        threshold, jumps, weight, count = self.runner.fetch(self.state)
        numbers = self.backend.real(self._uniforms(range(count, count + 1), CHANNEL)[:, 0, 0])
        rho = self._quiet.before_jump(whole=True).to(self.backend.dtype)
        matrices, left = _chosen(rho, self.backend.complex(unitary), numbers)
        self._quiet.jump(matrices.to(self._quiet.backend.dtype), whole=True)
        self.state = self.runner.place(_Draws(threshold, jumps, weight * left, count + 1))
        return None

    def read(self, quantity: str) -> Tensor:
        if quantity == "jumps":
            return self.runner.fetch(self.state.jumps)
        values = self._quiet.read(quantity)
        return self._weighted(values) if quantity in _WEIGHTED else values

    def kraus(self, t: float, dt: float) -> Tensor | None:
        """The operators (2, m, d, d) among which a jump chooses before a step and after it."""
        return self._halves(t, dt)[1] if self.problem.model.c_ops else None

    def _dissipate(self, operators: Tensor) -> None:
        runner = self.runner
        rho = runner.place(self._quiet.before_jump(whole=False).to(self.backend.dtype))
        arguments = rho, operators, *self.state[:2], self._numbers
        matrices, threshold, jumps = runner.call(_after_half_a_step, *arguments)
        self._quiet.jump(runner.fetch(matrices).to(self._quiet.backend.dtype), whole=False)
        self.state = self.state._replace(threshold=threshold, jumps=jumps)

    def _weighted(self, values: Tensor) -> Tensor:
        return values * self.runner.fetch(self.state.weight).view(-1, *[1] * (values.ndim - 1))

    def _uniforms(self, places: range, purpose: int) -> np.ndarray:
        """(B, places, 2). With no labels, there is nothing to choose from."""
        if self.labels is None:
            return np.full((1, len(places), 2), 0.5)
        return np.stack(uniforms(self.labels.seed, self.labels.numbers, places, purpose), -1)


def most_jumps(problem: Problem) -> int:
    """A count that not one trajectory in 10¹⁵ reaches."""
    model = problem.model
    mean = model.steady_rate * problem.duration + problem.phase * bool(model.varying_rates)
    return math.ceil(mean + 8 * math.sqrt(mean) + 16) if model.c_ops else 1


def _half_steps(model: Model, t: float, dt: float) -> np.ndarray:
    """The Kraus operators before a step and after it, (2, m, d, d). H_S carries each c there from
    the middle of its half, so that a fast H_S adds little error.
    """
    early, late = t + dt / 4, t + 3 * dt / 4
    moves = propagator(model, t, dt / 4).conj().T, propagator(model, late, dt / 4)
    operators = (model.jump_operators(x) * math.sqrt(dt / 2) for x in (early, late))
    return np.array([_kraus(U @ c @ U.conj().T) for c, U in zip(operators, moves, strict=True)])


def _kraus(c: np.ndarray) -> np.ndarray:
    """For no jump, one and two, over a unit of time. They keep the trace exactly."""
    rates, basis = np.linalg.eigh((c.conj().mT @ c).sum(0))
    quiet = basis * np.exp(-rates / 4) @ basis.conj().T
    twice = (c[:, None] @ c).reshape(-1, *quiet.shape) / math.sqrt(2)
    kraus = quiet @ np.concatenate([np.eye(len(quiet))[None], c, twice]) @ quiet
    totals, basis = np.linalg.eigh((kraus.conj().mT @ kraus).sum(0))
    return kraus @ (basis / np.sqrt(totals.clip(1e-300)) @ basis.conj().T)


def _chances(rho: Tensor, operators: Tensor) -> Tensor:
    """(B, m), for states of any trace. All are 0 where that has underflowed."""
    effects = (operators.mH @ operators).mT.flatten(1)
    trace = rho.diagonal(0, 1, 2).real.sum(1, keepdim=True).clamp_min(1e-300)
    return (rho.flatten(1) @ effects.mT).real.clamp_min(0) / trace


def _drawn(chances: Tensor, numbers: Tensor) -> Tensor:
    sums = chances.cumsum(1)
    return (sums[:, :-1] < numbers[:, None] * sums[:, -1:]).to(sums.dtype).sum(1)


def _normalised(operators: Tensor, chances: Tensor, k: Tensor) -> Tensor:
    """The chosen operators (B, d, d), which keep each trajectory's norm."""
    chance, chosen = picked(chances, k)[:, None, None], picked(operators[None], k)
    identity = torch.eye(operators.shape[1], dtype=operators.dtype, device=operators.device)
    return torch.where(chance > _NEVER, chosen * chance.clamp_min(_NEVER).rsqrt(), identity)


def _chosen(rho: Tensor, operators: Tensor, numbers: Tensor) -> tuple[Tensor, Tensor]:
    """One operator for each trajectory, and the share of its trace that the channel leaves."""
    chances = _chances(rho, operators)
    return _normalised(operators, chances, _drawn(chances, numbers)), chances.sum(1)


def _after_half_a_step(
    rho: Tensor, operators: Tensor, threshold: Tensor, jumps: Tensor, numbers: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    chances = _chances(rho, operators)
    quiet = (1 - chances[:, 1:].sum(1)).clamp_min(_NEVER)
    jumped = threshold > quiet
    ones = jumped.to(quiet.dtype)
    jumps = (jumps + ones).clamp_max(numbers.shape[1] - 1)
    when, which = picked(numbers, jumps).unbind(1)
    k = (1 + _drawn(chances[:, 1:], which)) * ones
    return _normalised(operators, chances, k), torch.where(jumped, when, threshold / quiet), jumps
