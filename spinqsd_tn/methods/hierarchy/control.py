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
from spinqsd_tn.dynamics.steps import StepTable, cached_by_step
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
        """−i Σ_a [L_a, X_a + X_a†], for X (B, M, d, d)."""
        half = -1j * (self.L @ (sources + sources.mH)).sum(1)
        return half + half.mH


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
    remainder: Tensor  # X − Ō ρ (B, M, d, d), of the trajectory
    memory: Tensor  # each mode's term of Ō, (1, K, d, d)


class Controlled(Stepper[_Control]):
    """Around a stepper that reads `"sources"`: its state and the X_a, (B, 1 + M, d, d)."""

    def __init__(self, inner: Stepper, problem: Problem) -> None:
        self._conditional, self.inner = inner, [inner]
        double, model = in_double(inner.backend), problem.model
        arrays = Redfield.arrays(problem)
        redfield = Redfield(*map(double.complex, arrays))
        self._model = model.changed(static=model.static + np.tensordot(arrays[1], arrays[0], 1))
        self._driven = StepTable(partial(half_propagators, self._model), double)
        self._constant = cached_by_step(self._constant_halves, problem)
        self._modulation = Modulation(problem, double, mean_factors)
        sources = inner.read("sources").to(double.dtype)
        memory = torch.zeros_like(redfield.inflow)[None]
        start = _Control(sources[:, 0], _remainder(redfield, memory, sources), memory)
        super().__init__(start, double, fused_runner(double, len(sources)))
        self._redfield = self.runner.share(redfield)

    def prepare(self, steps: Sequence[Step]) -> None:
        self._conditional.prepare([step._replace(stops=True) for step in steps])
        self._modulation.prepare(steps)
        if self._model.drives:
            self._driven.prepare(step[:2] for step in steps)
        else:
            for dt in {step.dt for step in steps}:
                self._constant(dt)

    def step(self, step: Step) -> None:
        t, dt, inner = step.t, step.dt, self._conditional
        inner.step(step)
        halves = self._driven(t, dt)[1] if self._model.drives else self._constant(dt)
        kraus = inner.kraus(t, dt) if isinstance(inner, Jumping) else None
        sources = self.runner.place(self._sources())
        arguments = self._redfield, self.state, halves, kraus, float(dt), sources
        self.state = self.runner.call(_stepped, *arguments, self._modulation(step))

    def apply(self, unitary: np.ndarray) -> None:
        self._conditional.apply(unitary)
        kraus = self.backend.complex(unitary.reshape(-1, *unitary.shape[-2:]))
        y, _, memory = self.runner.fetch(self.state)
        y, memory = _mapped(kraus, y), _mapped(kraus, memory)
        remainder = _remainder(self._redfield, memory, self._sources())
        self.state = self.runner.place(_Control(y, remainder, memory))

    def read(self, quantity: str) -> Tensor:
        if quantity == "states":
            return self.runner.fetch(self.state.controlled)
        return self._conditional.read(quantity)

    def _sources(self) -> Tensor:
        return self._conditional.read("sources").to(self.backend.dtype)

    def _constant_halves(self, dt: float) -> Tensor:
        return self.backend.complex(half_propagators(self._model, 0, dt))


def _remainder(redfield: Redfield, memory: Tensor, sources: Tensor) -> Tensor:
    state, sources = sources[:, :1], sources[:, 1:]
    return sources - redfield.operators(memory) @ state - redfield.mean[:, None, None] / 2 * state


def _moved(U: Tensor, matrices: Tensor) -> Tensor:
    return U @ matrices @ U.mH


def _mapped(kraus: Tensor, matrices: Tensor) -> Tensor:
    return _moved(kraus, matrices[..., None, :, :]).sum(-3)


def _stepped(
    redfield: Redfield,
    before: _Control,
    halves: Tensor,
    kraus: Tensor | None,
    dt: float,
    sources: Tensor,
    factors: Tensor | None,
) -> _Control:
    """Heun's rule, in the picture of the system's own evolution."""
    if factors is not None:
        redfield = redfield.modulated(factors[:-1])

    def slope(y: Tensor, remainder: Tensor, memory: Tensor) -> Tensor:
        return redfield.slope(remainder + redfield.operators(memory) @ y[:, None])

    def free(y: Tensor) -> Tensor:
        if kraus is None:
            return _moved(halves[1] @ halves[0], y)
        return _mapped(kraus[1], _moved(halves[1] @ halves[0], _mapped(kraus[0], y)))

    decay = (redfield.rates * (-dt / 2)).exp()[None, :, None, None]
    memory = decay * _moved(halves[0], before.memory) + dt * redfield.inflow
    memory = decay * _moved(halves[1], memory)
    remainder = _remainder(redfield, memory, sources)
    y, first = free(before.controlled), free(slope(*before))
    second = slope(y + dt * first, remainder, memory)
    return _Control(y + (first + second) * (dt / 2), remainder, memory)
