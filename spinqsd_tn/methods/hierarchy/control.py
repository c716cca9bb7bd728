"""A master equation as the control variate of a conditional trajectory.

That is Eqs. (40) and (41) of the theory. It takes from the trajectory only what its Redfield term
misses, and so is spared most of the noise of the labels, and of the jumps.
"""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from spinqsd_tn.dynamics.generator import half_propagators
from spinqsd_tn.dynamics.jumps import Jumping, in_double
from spinqsd_tn.dynamics.modulation import Modulation, mean_factors
from spinqsd_tn.dynamics.runners import fused_runner
from spinqsd_tn.dynamics.stepper import Step, Stepper
from spinqsd_tn.dynamics.steps import StepTable, unless_driven
from spinqsd_tn.methods.hierarchy.signal import Prediction
from spinqsd_tn.model.problem import Problem

_NEGLIGIBLE = 1e-9  # a mode's share of the strongest one's correlation
_SHARES, _PROBES = (0.25, 0.35, 0.5, 0.7, 1.0), 33  # dampings and frequencies that are tried


def lowering(problem: Problem) -> np.ndarray:
    """The v (N, M, 3) with v + v* = G for which v·J keeps a spin along its axis there."""
    coupling, axis = problem.channels[1], problem.model.bath.axis
    return (coupling + 1j * np.cross(axis[:, None], coupling)) / 2


class Redfield(NamedTuple):
    """The bath's correlation as K damped modes: α_ab(τ) = Σ_k out[a, k] in[k, b] exp(−rate_k τ)."""

    L: Tensor  # (M, d, d), less their mean eigenvalues
    mean: Tensor  # (M,), of the couplings
    rates: Tensor  # (K,)
    out: Tensor  # (M, K)
    inflow: Tensor  # (K, d, d): −i Σ_b in[k, b] L_b
    into: Tensor  # (K, M): −i in

    @staticmethod
    def arrays(problem: Problem) -> list[np.ndarray]:
        (L, coupling), model = problem.channels, problem.model
        bath, offset = model.bath, problem.spectra[:, [0, -1]].mean(1)
        L = L - offset[:, None, None] * np.eye(model.dimension)
        field = bath.field + (offset * ~problem.modulated) @ coupling
        frequencies, axes = np.linalg.eigh(1j * np.cross(np.eye(3), field[:, None]))
        steady = axes * (abs(frequencies) * problem.duration < 1)[:, None] @ axes.conj().mT
        mean = ~problem.modulated * np.einsum(
            "nab,nbc,nc->a", coupling, steady.real, bath.polarization * bath.j[:, None]
        )
        out = (coupling @ axes).mT.reshape(-1, len(L))
        into = (axes.conj().mT @ bath.covariance() @ coupling.mT).reshape(-1, len(L))
        sizes = np.linalg.norm(out, axis=1) * np.linalg.norm(into, axis=1)
        kept = sizes > _NEGLIGIBLE * sizes.max(initial=0)
        frequencies = frequencies.ravel()[kept]
        damping = _damping(frequencies, sizes[kept], problem.scales.fluctuation)
        rates = 1j * frequencies + damping + model.steady_rate
        into = -1j * into[kept]
        return [L, mean, rates, out[kept].T, np.tensordot(into, L, 1), into]

    def modulated(self, factors: Tensor) -> "Redfield":
        L = self.L * factors[:, None, None]
        return self._replace(L=L, inflow=(self.into @ L.flatten(1)).view(self.inflow.shape))

    def operators(self, memory: Tensor) -> Tensor:
        """Ō (M, d, d)."""
        return (self.out @ memory.flatten(-2)).view(self.L.shape)

    def slope(self, sources: Tensor) -> Tensor:
        """−i Σ_a [L_a, X_a + X_a†], for X (B, ..., M, d, d)."""
        half = -1j * (self.L @ (sources + sources.mH)).sum(-3)
        return half + half.mH

    def centred(self, sources: Tensor) -> Tensor:
        """ρ_n, and the X_a less their mean field."""
        rho = sources[:, :1]
        return torch.cat([rho, sources[:, 1:] - self.mean[:, None, None] / 2 * rho], 1)

    def without_lead(self, sources: Tensor, K: Tensor, operators: Tensor) -> Tensor:
        """ρ_n and X by Eq. (80), for Redfield's `operators`."""
        rho, X = sources[:, :1], sources[:, 1:]
        S, variance = X + X.mH, -(self.out * self.into.mT).sum(1).imag[:, None, None]
        half = variance / 2 * rho + operators @ S + self.mean[:, None, None] / 2 * S
        of_rho, of_X = (-1j * K @ S).sum(1, keepdim=True), -0.5j * K @ (half + half.mH)
        change = torch.cat([of_rho, of_X], 1)
        return sources + change + change.mH


def _damping(frequencies: np.ndarray, sizes: np.ndarray, fluctuation: float) -> float:
    """The least at which the coupling turns the system by little within the bath's memory, up to
    the `fluctuation`. Less would make the equation unstable, and more removes less noise.
    """
    if not len(sizes) or not fluctuation:
        return 0.0
    probes = np.quantile(frequencies, np.linspace(0, 1, _PROBES))[:, None]
    for share in _SHARES:
        squares = (share + 1j * (frequencies - probes) / fluctuation) ** -2
        if 4 * abs(squares @ sizes).max() < sizes.sum():
            break
    return share * fluctuation


class _Control(NamedTuple):
    controlled: Tensor  # y (B, d, d)
    sources: Tensor  # ρ_n and the X_a less their mean field, (B, 1 + M, d, d)
    memory: Tensor  # each mode's term of Ō, (1, K, d, d)
    curve: Tensor  # the rate at which the sources' term of ẏ changed over the last step, (B, d, d)


class Controlled(Stepper[tuple[_Control, float]]):
    """Around a stepper that reads `"sources"`, and if it `leads`, its `"lead"`. The state ends in
    the last step's length, which is 0 after a pulse or a breakpoint.
    """

    def __init__(self, inner: Stepper, problem: Problem, leads: bool) -> None:
        self._conditional, self.inner, self._leads = inner, [inner], leads
        double, model = in_double(inner.backend), problem.model
        arrays = Redfield.arrays(problem)
        redfield = Redfield(*map(double.complex, arrays))
        model = model.changed(static=model.static + np.tensordot(arrays[1], arrays[0], 1))
        self._halves = StepTable(partial(half_propagators, model), double, unless_driven(problem))
        self._modulation = Modulation(problem, double, mean_factors)
        sources = redfield.centred(inner.read("sources").to(double.dtype))
        rho, memory = sources[:, 0], torch.zeros_like(redfield.inflow)[None]
        start = _Control(rho, sources, memory, torch.zeros_like(rho))
        super().__init__((start, 0.0), double, fused_runner(double, len(sources)))
        self._redfield = self.runner.share(redfield)

    def prepare(self, steps: Sequence[Step]) -> None:
        self._conditional.prepare([step._replace(stops=True) for step in steps])
        self._modulation.prepare(steps)
        self._halves.prepare(step[:2] for step in steps)

    def step(self, step: Step) -> None:
        t, dt, inner, (before, last_dt) = step.t, float(step.dt), self._conditional, self.state
        inner.step(step)
        kraus = inner.kraus(t, dt) if isinstance(inner, Jumping) else None
        system = _System(self._halves(t, dt)[1], kraus, self._modulation(step))
        read = self.runner.place(self._read("sources")), self._read("lead") if self._leads else None
        arguments = self._redfield, before, system, Prediction.of(dt, last_dt), *read
        self.state = self.runner.call(_stepped, *arguments), dt

    def apply(self, unitary: np.ndarray) -> None:
        self._conditional.apply(unitary)
        kraus = self.backend.complex(unitary.reshape(-1, *unitary.shape[-2:]))
        y, _, memory, curve = self.runner.fetch(self.state[0])
        sources = self._redfield.centred(self._read("sources"))
        after = _Control(_mapped(kraus, y), sources, _mapped(kraus, memory), curve)
        self.state = self.runner.place(after), 0.0

    def restart(self) -> None:
        super().restart()
        self.state = self.state[0], 0.0

    def read(self, quantity: str) -> Tensor:
        if quantity == "states":
            return self.runner.fetch(self.state[0].controlled)
        return self._conditional.read(quantity)

    def _read(self, quantity: str) -> Tensor:
        return self._conditional.read(quantity).to(self.backend.dtype)


class _System(NamedTuple):
    """What a step does to the system alone, and to its couplings."""

    halves: Tensor
    kraus: Tensor | None
    factors: Tensor | None

    def free(self, matrices: Tensor) -> Tensor:
        if self.kraus is None:
            return _moved(self.halves[1] @ self.halves[0], matrices)
        moved = _moved(self.halves[1] @ self.halves[0], _mapped(self.kraus[0], matrices))
        return _mapped(self.kraus[1], moved)


def _moved(U: Tensor, matrices: Tensor) -> Tensor:
    return U @ matrices @ U.mH


def _mapped(kraus: Tensor, matrices: Tensor) -> Tensor:
    return _moved(kraus, matrices[..., None, :, :]).sum(-3)


def _stepped(
    redfield: Redfield,
    before: _Control,
    system: _System,
    prediction: Prediction,
    sources: Tensor,
    lead: Tensor | None,
) -> _Control:
    """Eq. (79), in the picture of the system's own evolution."""
    if system.factors is not None:
        redfield = redfield.modulated(system.factors[:-1])
    dt, reach, curvature = prediction
    decay = (redfield.rates * (-dt / 2)).exp()[None, :, None, None]
    memory = decay * _moved(system.halves[0], before.memory) + dt * redfield.inflow
    memory = decay * _moved(system.halves[1], memory)
    operators = redfield.operators(memory)
    if lead is not None:
        sources = redfield.without_lead(sources, lead, operators)
    sources = redfield.centred(sources)

    gap = redfield.operators(before.memory) @ (before.controlled - before.sources[:, 0])[:, None]
    slopes = redfield.slope(torch.stack([before.sources[:, 1:], gap], 1))
    earlier = torch.cat([before.controlled[:, None], before.curve[:, None], slopes], 1)
    y, curve, first, pull = system.free(earlier).unbind(1)
    change = redfield.slope(sources[:, 1:]) - first
    y = y + (first + change / 2 - (change - curve * reach) * curvature + pull) * dt
    y = y + (redfield.slope(operators @ (y - sources[:, 0])[:, None]) - pull) * (dt / 2)
    return _Control(y, sources, memory, change / dt)
