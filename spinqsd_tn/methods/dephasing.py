"""The product solution: in each common eigenspace of the L_a, every spin only precesses."""

from dataclasses import dataclass
from typing import ClassVar, Self

import numpy as np
import torch
from torch import Tensor

from spinqsd_tn.methods.base import (
    CACHED_STEPS,
    Backend,
    Footprint,
    Method,
    Stepper,
    cached_by_step,
)
from spinqsd_tn.methods.eigenspaces import eigenspaces, obstacle
from spinqsd_tn.methods.flow import initial_log_norm
from spinqsd_tn.methods.stepping import HALF_STEPS, TensorStepper, Trajectories, default_step
from spinqsd_tn.methods.system import propagator
from spinqsd_tn.model.problem import Problem
from spinqsd_tn.mps.linalg import squares
from spinqsd_tn.spin.labels import Labels, spinor_of
from spinqsd_tn.spin.rotations import direction, rotate, turn, unit
from spinqsd_tn.spin.thermal import moments


@dataclass(frozen=True, kw_only=True, repr=False)
class Dephasing(Method):
    """The exact solution where H, the loss and all L_a commute with each L_a. Linear in N.

    Pulses must permute the eigenstates of L, as in an echo, unless they come at the first or
    the last time. It works in double precision, whatever the `dtype`.

    Args:
        dt: The largest step. It matters only for drives, nonlinear trajectories and an
            `Integral`.
        readout: `"trace"` (the default, with no sampling at any temperature), `"nonlinear"` or
            `"linear"`.

    >>> Dephasing(readout="linear")
    Dephasing(readout='linear')
    """

    READOUTS = ("trace", "nonlinear", "linear")
    ALWAYS_DOUBLE = True

    def resolve(self, problem: Problem) -> Self:
        if reason := obstacle(problem):
            raise ValueError(f"Dephasing does not apply: {reason}. Use DirectMPS.")
        scales = problem.scales
        driven = (scales.system + scales.drive) * bool(problem.model.drives)
        rate = scales.total if self.readout == "nonlinear" else driven
        return self.fill(readout="trace", dt=default_step(problem, rate, 0.4))

    def step_order(self, problem: Problem) -> int | None:
        return 4 if self.readout == "nonlinear" or problem.model.drives else None

    def footprint(self, problem: Problem) -> Footprint:
        size = float(len(eigenspaces(problem).values) * len(problem.model.bath))
        shared = (2 * CACHED_STEPS + 16) * size + problem.model.dimension * problem.state.size
        each = 0.0 if self.readout == "trace" else 14 * size + 20 * len(problem.model.bath)
        return Footprint(shared, each, each)

    def start(self, problem: Problem, labels: Labels | None, backend: Backend) -> Stepper:
        if self.readout == "trace":
            return _Trace(problem, backend)
        assert labels is not None
        return _Projections(problem, self.readout, labels, backend)


class Branches(TensorStepper):
    """Ψ = Σ_s amplitudes[s] ⊗ |kets[s]⟩ over the S spaces, with kets (B or 1, S, N, 2)."""

    CHANGING: ClassVar[tuple[str, ...]] = ("amplitudes", "kets", "moved")

    def begin(self, problem: Problem, initial: np.ndarray, backend: Backend) -> None:
        self.problem, self.backend, self.spaces = problem, backend, eigenspaces(problem)
        self.kets = backend.complex(initial)[:, None].repeat(1, len(self.spaces.values), 1, 1)
        self._turns = cached_by_step(self._build_turns, self.problem)
        self.amplitudes = backend.complex(self.spaces.parts(problem.state))
        self.projectors = backend.complex(self.spaces.parts(np.eye(problem.model.dimension)))
        self.moved = torch.tensor(False)  # on the host

    def advance_system(self, t: float, dt: float) -> None:
        own = self.backend.complex(propagator(self.problem.model, t, dt))
        self.amplitudes, self.moved = own @ self.amplitudes, torch.ones_like(self.moved)

    def advance(self, t: float, dt: float) -> tuple[Tensor, Tensor]:
        self.advance_system(t, dt)
        self.kets = unit(rotate(self._turns(dt), self.kets))
        return self.amplitudes, self.kets

    def _build_turns(self, dt: float) -> Tensor:
        knight = (self.spaces.values @ self.problem.channels[1]).swapaxes(0, 1)
        return turn(self.backend.real((self.problem.model.bath.field + knight) * dt))

    def pulse(self, unitary: np.ndarray) -> None:
        self.amplitudes = self.backend.complex(unitary) @ self.amplitudes
        if not self.moved:
            self.amplitudes = self.projectors @ self.amplitudes.sum(0)
        elif (image := self.spaces.permutation(unitary)) is not None:
            source = self.backend.index(np.argsort(image))
            self.amplitudes, self.kets = self.amplitudes[source], self.kets[:, source]


class _Trace(Branches):
    def __init__(self, problem: Problem, backend: Backend) -> None:
        bath = problem.model.bath
        self.begin(problem, spinor_of(bath.axis)[None], backend)
        self.kinds = []
        for two_j in np.unique(bath.two_j).tolist():
            spins = np.flatnonzero(bath.two_j == two_j)
            ratio = backend.real(np.exp(-bath.exponent[spins]))
            self.kinds.append((two_j, backend.index(spins), ratio))

    def step(self, t: float, dt: float) -> None:
        self.advance(t, dt)

    def state(self) -> Tensor:
        kets, amplitudes = self.kets[0], self.amplitudes
        rho = (amplitudes @ amplitudes.mH).sum(0)
        for s in range(1, len(kets)):
            factors = self._decoherence((kets[:s] * kets[s].conj()).sum(-1))
            coherence = (factors[:, None, None] * amplitudes[:s]).sum(0) @ amplitudes[s].mH
            rho = rho + coherence + coherence.mH
        return rho[None]

    def bath_spins(self) -> Tensor:
        bath = self.problem.model.bath
        lengths = self.backend.real(moments(bath.exponent, bath.two_j)[0])
        weights = squares(self.amplitudes).sum((1, 2))
        return (direction(self.kets) * weights[:, None, None]).sum(1) * lengths[:, None]

    def _decoherence(self, overlaps: Tensor) -> Tensor:
        """Π_λ tr(R ρ_λ), from the element ⟨e|R|e⟩ of each spin's relative rotation.

        With q = exp(−h), the trace is the character of the 2 × 2 matrix R diag(1, q), which
        obeys Chebyshev's recurrence in 2j.
        """
        product = overlaps.new_ones(len(overlaps))
        for two_j, spins, q in self.kinds:
            own = overlaps[:, spins]
            trace = own + q * own.conj()
            before, character, norm = torch.ones_like(trace), trace, 1 + q
            for _ in range(1, two_j):
                before, character, norm = character, trace * character - q * before, 1 + q * norm
            product = product * (character / norm).prod(1)
        return product


class _Projections(Branches, Trajectories):
    CHANGING = (*Trajectories.CHANGING, *Branches.CHANGING)

    def __init__(
        self, problem: Problem, readout: str | None, labels: Labels, backend: Backend
    ) -> None:
        Trajectories.__init__(self, problem, readout, labels.spinors, backend)
        bath = problem.model.bath
        self.begin(problem, labels.initial[: 1 if bath.is_pure else None], backend)
        self.two_j = backend.real(bath.two_j)
        self.start = backend.real(initial_log_norm(problem, labels))

    def step(self, t: float, dt: float) -> None:
        path = [(self.amplitudes, self.kets)]
        path += [self.advance(start, dt / 2) for start in (t, t + dt / 2)]
        self.follow(lambda k, n: self.flow.signal(self._overlap(*path[HALF_STEPS[k]], n)[0]), dt)

    def trajectory(self) -> tuple[Tensor, Tensor]:
        return self._overlap(self.amplitudes, self.kets, self.spinors)

    def _overlap(self, amplitudes: Tensor, kets: Tensor, spinors: Tensor) -> tuple[Tensor, Tensor]:
        # In logarithms throughout: a product over many spins underflows, and an empty branch
        # must not set the scale.
        overlaps = (kets * spinors[:, None].conj()).sum(-1)
        sizes = squares(amplitudes).sum((1, 2)).sqrt()
        logs = squares(overlaps).log() @ self.two_j / 2 + sizes.log()
        largest = logs.amax(1)
        factors = torch.polar((logs - largest[:, None]).exp(), overlaps.angle() @ self.two_j)
        shapes = amplitudes / sizes.clamp_min(torch.finfo(sizes.dtype).tiny)[:, None, None]
        return (factors @ shapes.flatten(1)).view(-1, *shapes.shape[1:]), largest - self.start
