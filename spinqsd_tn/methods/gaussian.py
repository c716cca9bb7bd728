"""The Gaussian bath with a spin bath's mean and correlation function, for `gaussianity`.

With each spin's covariance factored as V V†, δJ = V a + h.c. for bosons a in their vacuum. That
holds at any temperature, and also where the bath is not stationary. The coupling to L_a is then
mean_a(t) + Σ_k f_ak(t) a_k + h.c.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Self

import numpy as np
import torch
from torch import Tensor

from spinqsd_tn.methods.base import Backend, Footprint, Method, Stepper
from spinqsd_tn.methods.dephasing import Branches
from spinqsd_tn.methods.stepping import default_step
from spinqsd_tn.methods.system import half_step_generators
from spinqsd_tn.model.problem import Problem
from spinqsd_tn.mps import measure, opening, tdvp
from spinqsd_tn.mps.blocks import Series
from spinqsd_tn.mps.state import State
from spinqsd_tn.spin.labels import Labels

_NEGLIGIBLE = 1e-8  # the largest phase variance that the modes left out can cause


class Modes:
    def __init__(self, problem: Problem) -> None:
        self.problem, self.bath = problem, problem.model.bath
        values, vectors = np.linalg.eigh(self.bath.covariance())
        self._factors = vectors * np.sqrt(values.clip(0))[:, None]
        self._spins = self.bath.polarization * self.bath.j[:, None]

    def at(self, t: float) -> tuple[np.ndarray, np.ndarray]:
        """The mean (M,) and f (M, 3N), for the channels of the problem."""
        turned = self.bath.free_coupling(t - self.problem.times[0])[:, self.problem.used_channels]
        f = (turned @ self._factors).swapaxes(0, 1).reshape(turned.shape[1], -1)
        return np.einsum("nab,nb->a", turned, self._spins), f

    def compress(self) -> tuple[np.ndarray, np.ndarray]:
        """The few combinations (3N, K) that a run can tell apart, in order of frequency.

        Also returns how far the coupling may displace each.
        """
        problem = self.problem
        count = math.ceil(2 * problem.scales.total * problem.duration) + 16
        sizes = np.linalg.norm(problem.channels[0], 2, axis=(1, 2))[:, None]
        times = np.linspace(problem.times[0], problem.times[-1], count)
        f = np.array([self.at(t)[1] for t in times]) * sizes * (problem.duration / count)
        left, values, right = np.linalg.svd(f.reshape(count * len(sizes), -1), full_matrices=False)
        kept = int((np.cumsum(values[::-1] ** 2) * len(left) > _NEGLIGIBLE).sum())
        left = left[:, :kept]
        turning = 1j * left[: -len(sizes)].conj().T @ left[len(sizes) :]
        mixing = right[:kept].conj().T @ np.linalg.eigh(turning + turning.conj().T)[1]
        return mixing, abs((f @ mixing).cumsum(0)).max(0).sum(0)


@dataclass(frozen=True, kw_only=True, repr=False)
class GaussianDephasing(Method):
    """Pure dephasing: in each eigenspace of L, the modes are only displaced."""

    READOUTS = ("trace",)
    ALWAYS_DOUBLE = True

    def resolve(self, problem: Problem) -> Self:
        return self.fill(readout="trace", dt=default_step(problem, problem.scales.total, 0.25))

    def step_order(self, problem: Problem) -> int:
        return 4

    def footprint(self, problem: Problem) -> Footprint:
        return Footprint(60.0 * problem.model.dimension * len(problem.model.bath), 0, 0)

    def start(self, problem: Problem, labels: Labels | None, backend: Backend) -> Stepper:
        return _Displaced(problem, backend)


class _Displaced(Branches):
    """`kets` (1, S, 3N, 1) holds the displacements β, and the amplitudes take up their phases."""

    def __init__(self, problem: Problem, backend: Backend) -> None:
        self.modes = Modes(problem)
        self.begin(problem, np.zeros((1, 3 * len(problem.model.bath), 1)), backend)

    def step(self, t: float, dt: float) -> None:
        """β̇ = −i g* and φ̇ = −mean − Re g·β, by Runge-Kutta."""
        nodes = [self.modes.at(t + k * dt / 2) for k in range(3)]
        mean = self.spaces.values @ (nodes[0][0] + 4 * nodes[1][0] + nodes[2][0]) / 6
        g0, g1, g2 = (self.backend.complex(self.spaces.values @ f) for _, f in nodes)
        shift, total = self.kets[0, :, :, 0], (g0 + 4 * g1 + g2) / 6
        inner = g1 * (g0 + g1).conj() + g2 * g1.conj()
        phase = (total * shift - 1j * dt / 6 * inner).sum(1).real + self.backend.real(mean)
        self.advance_system(t, dt)
        self.amplitudes = self.amplitudes * (-1j * dt * phase).exp()[:, None, None]
        self.kets = (shift - 1j * dt * total.conj())[None, :, :, None]

    def state(self) -> Tensor:
        shift = self.kets[0, :, :, 0]
        gram = shift @ shift.mH
        overlaps = (gram - (gram.diagonal()[:, None] + gram.diagonal()) / 2).exp()
        return torch.einsum("st,sir,tjr->ij", overlaps, self.amplitudes, self.amplitudes.conj())[
            None
        ]


@dataclass(frozen=True, repr=False)
class GaussianMPS(Method):
    """TDVP with one site a mode. Their levels grow with `max_bond`, so one ladder tests both."""

    max_bond: int | None = None

    READOUTS = ("trace",)
    TRUNCATION = "max_bond"

    def resolve(self, problem: Problem) -> Self:
        dt = default_step(problem, problem.scales.total, 0.4)
        return self.fill(max_bond=8, readout="trace", dt=dt)

    def next_rung(self, problem: Problem, value: int, factor: float) -> int:
        return max(2 * value, 4)

    def footprint(self, problem: Problem) -> Footprint:
        assert self.max_bond is not None
        samples = (2 * problem.scales.total * problem.duration + 16) * len(problem.channels[0])
        modes = 3 * len(problem.model.bath)
        return Footprint(4 * samples * modes + 100 * min(samples, modes) * self.max_bond**2, 0, 0)

    def start(self, problem: Problem, labels: Labels | None, backend: Backend) -> Stepper:
        assert self.max_bond is not None
        return _Bosons(problem, self.max_bond, backend)


class _Bosons(Stepper):
    def __init__(self, problem: Problem, max_bond: int, backend: Backend) -> None:
        self.problem, self.backend, self.modes = problem, backend, Modes(problem)
        self.mixing, reach = self.modes.compress()
        depth = math.log2(max_bond)
        self.levels = np.ceil(depth + reach**2 + (1 + depth) * reach).astype(int).tolist()
        self.lowering = [backend.complex(np.diag(np.sqrt(np.arange(1, p)), 1)) for p in self.levels]
        vacua = [backend.complex(np.eye(1, p)) for p in self.levels]
        centre = backend.complex(problem.state.reshape(1, -1))
        self.chain = opening.padded(State.product(centre, vacua, len(vacua) // 2), max_bond)
        self.ancilla, self.steps = np.eye(problem.state.shape[1]), 0
        self.couplings = [backend.complex(np.kron(problem.channels[0], self.ancilla))[None]] * 2

    def step(self, t: float, dt: float) -> None:
        L, f = self.problem.channels[0], self.modes.at(t + dt / 2)[1] @ self.mixing
        halves = half_step_generators(self.problem.model, t, dt)
        means = (np.tensordot(self.modes.at(t + part * dt)[0], L, 1) for part in (0.25, 0.75))
        first, second = (np.kron(H + m, self.ancilla) for H, m in zip(halves, means, strict=True))
        pairs = zip(self.backend.complex(f.T)[:, None, :, None, None], self.lowering, strict=True)
        sites = [size * lowering + (size * lowering).mH for size, lowering in pairs]
        if self.steps % 8 == 0:
            self.chain = opening.opened(self.chain, sites)
        weights = np.linalg.norm(L, 2, axis=(1, 2)) @ abs(f)
        extreme = (np.linalg.norm(first, 2) + 2 * weights @ np.sqrt(self.levels)) * dt / 2
        series = Series.choose(extreme / 3, extreme, 2 * len(sites))
        centre = self.backend.complex(first), self.backend.complex(second)
        star = tdvp.Star(centre, self.couplings, sites)
        self.chain, _ = tdvp.step(self.chain, star, dt, series, self.steps % 2)
        self.steps += 1

    def pulse(self, unitary: np.ndarray) -> None:
        self.chain = self.chain.applied(self.backend.complex(unitary))
        self.steps = 0

    def state(self) -> Tensor:
        model = self.problem.model
        survival = (2 * (model.loss is not None) * self.chain.log_norm).exp()
        return measure.centre_density(self.chain, model.dimension) * survival

    def snapshot(self) -> dict[str, Tensor]:
        return {name: tensor.clone() for name, tensor in self.chain.tensors().items()}

    def restore(self, snapshot: Mapping[str, Tensor]) -> None:
        self.chain = State.from_tensors({k: x.to(self.backend.device) for k, x in snapshot.items()})
