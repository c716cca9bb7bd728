"""The stepper of sampled sectors. They are small and all unlike, so the CPU takes them in turn."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from spinqsd_tn.dynamics.backend import Backend
from spinqsd_tn.dynamics.stepper import DenseOutput, Step, Stepper
from spinqsd_tn.methods.exact.blocks import Sectored
from spinqsd_tn.methods.exact.draws import Sample, draws
from spinqsd_tn.methods.exact.expansion import Expansion, Workspace, half_steps, pattern_of
from spinqsd_tn.methods.exact.product import Product
from spinqsd_tn.methods.exact.spectral import plain
from spinqsd_tn.model.problem import Problem
from spinqsd_tn.spin.labels import Labels


class _Samples(NamedTuple):
    packed: list[Tensor]  # of every draw of every run
    rho: Tensor  # (B, d, d)


class Drawn(Stepper[_Samples]):
    def __init__(
        self,
        problem: Problem,
        sectored: Sectored,
        labels: Labels | None,
        backend: Backend,
        once: bool,
    ) -> None:
        """`once` says that there is a single step, so that no H need be kept."""
        self.problem, self.sectored, self.once = problem, sectored, once
        self.space = Workspace(backend, labels is not None)
        seed, numbers = (0, np.zeros(1, int)) if labels is None else (labels.seed, labels.numbers)
        self.samples: list[tuple[int, Sample]] = []
        self._expansions: dict[int, Expansion] = {}
        state, packed = plain(problem.state), []
        for row, own in enumerate(draws(sectored, seed, numbers)):
            for k, draw in enumerate(own):
                self.samples.append((row, sample := Sample.of(sectored, draw, state)))
                vectors = sample.start(state, (seed, int(numbers[row]), k))
                vectors = (
                    vectors if sectored.H.is_real and not problem.model.drives else vectors + 0j
                )
                packed.append(torch.from_numpy(sample.layout.pack(vectors, self.space.dtype)))
        rho = torch.tensor(state @ state.conj().T + 0j).repeat(len(numbers), 1, 1)
        super().__init__(_Samples(packed, rho), backend)

    def step(self, step: Step) -> DenseOutput | None:
        t, dt = step.t, step.dt
        if step.outputs is not None:
            return self.cross(t, dt, step.outputs)
        for system, length in half_steps(self.problem.model, self.sectored.H, t, dt):
            self._advance(system, length, np.zeros(0), False)
        return None

    def cross(self, t: float, dt: float, outputs: np.ndarray) -> DenseOutput:
        integrands = self.problem.observables.integrands
        states, integrals = self._advance(
            self.sectored.H.system, dt, outputs - t, integrands.size > 0
        )
        return DenseOutput(torch.from_numpy(states), torch.from_numpy(integrals @ integrands))

    def _advance(
        self, system: np.ndarray, dt: float, outputs: np.ndarray, integrates: bool
    ) -> tuple[np.ndarray, np.ndarray]:
        outputs, packed = np.append(outputs, dt), list(self.state.packed)
        states = np.zeros((len(self.state.rho), len(outputs), *system.shape), complex)
        integrals = np.zeros_like(states)
        for k, (row, sample) in enumerate(self.samples):
            found = self._expansion(k).advance(packed[k].numpy(), system, dt, outputs, integrates)
            packed[k] = torch.from_numpy(found.vectors)
            states[row] += sample.reduced(found.states.sum(0))
            if found.integrals is not None:
                integrals[row] += sample.reduced(found.integrals[:, :-1].sum(0))
        self.state = _Samples(packed, torch.from_numpy(states[:, -1].copy()))
        return states[:, :-1], integrals.reshape(*states.shape[:2], -1)

    def _expansion(self, k: int) -> Expansion:
        if (found := self._expansions.get(k)) is None:
            H, sample, model = self.sectored.H, self.samples[k][1], self.problem.model
            pattern, layout = sample.copied(pattern_of(model)), sample.layout
            is_complex = bool(model.drives) or not H.is_real
            product = Product(pattern, *sample.bands(), layout, self.space.dtype, is_complex)
            two_j = sample.draw.two_j
            found = Expansion(H, product, H.bounds(range(len(two_j)), two_j), self.space)
            self._expansions |= {} if self.once else {k: found}
        return found

    def apply(self, unitary: np.ndarray) -> None:
        packed = [
            torch.from_numpy(sample.layout.pack(sample.copied(unitary) @ vectors, self.space.dtype))
            for _, sample, vectors in self._vectors()
        ]
        matrix = torch.tensor(unitary)
        self.state = _Samples(packed, matrix @ self.state.rho @ matrix.mH)

    def read(self, quantity: str) -> Tensor:
        if quantity == "states":
            return self.state.rho
        groups = self.sectored.groups
        totals = np.zeros((len(self.state.rho), len(groups.spins), 3))
        for row, sample, vectors in self._vectors():
            whole = sample.whole(vectors)
            for k, two_j in enumerate(sample.draw.two_j):
                psi, level = (
                    np.moveaxis(whole, 2 + k, 0).reshape(two_j + 1, -1),
                    np.arange(two_j + 1),
                )
                up = np.sqrt(level[1:] * level[:0:-1]) @ (psi[:-1].conj() * psi[1:]).sum(1)
                totals[row, k] += up.real, up.imag, (two_j / 2 - level) @ (abs(psi) ** 2).sum(1)
        return torch.from_numpy((totals / np.bincount(groups.of_spin)[:, None])[:, groups.of_spin])

    def _vectors(self) -> Iterator[tuple[int, Sample, np.ndarray]]:
        for (row, sample), packed in zip(self.samples, self.state.packed, strict=True):
            yield row, sample, sample.layout.unpack(packed.numpy())
