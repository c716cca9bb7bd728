"""The trace in time, where clusters of spins evolve by matrices and not by rotations."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from spinqsd_tn import interrupt
from spinqsd_tn.dynamics.stepper import Step, Stepper
from spinqsd_tn.kernels.backend import Backend
from spinqsd_tn.methods.dephasing.open import OpenTrace
from spinqsd_tn.methods.dephasing.sampled_product import SampledProduct
from spinqsd_tn.methods.dephasing.spectra import Spectra, phases, spectra_of
from spinqsd_tn.methods.dephasing.steppers import Branches, DephasingTrace
from spinqsd_tn.methods.dephasing.subsets import ClusterProduct, Subsets
from spinqsd_tn.model.problem import Problem
from spinqsd_tn.mps.linalg import squares
from spinqsd_tn.spin.labels import Labels
from spinqsd_tn.spin.operators import spin_matrices


class _Clusters(NamedTuple):
    system: Any  # the state of a `DephasingTrace`, of which only the amplitudes count
    roots: list[Tensor]  # (S, n, D, D) for each family: U R


class MatrixTrace(Stepper[_Clusters]):
    def __init__(
        self, problem: Problem, subsets: Subsets, labels: Labels | None, backend: Backend
    ) -> None:
        kind = OpenTrace if problem.is_open else DephasingTrace
        self.problem, self._system = problem, kind(problem, backend)
        self._families = list(spectra_of(problem, subsets.members, backend, labels))
        self._means = (1,) if labels is None else (len(labels.numbers), 2)  # of each cluster
        self._count = sum(map(len, subsets.members))
        self._last: tuple[_Clusters | None, dict[str, Tensor]] = None, {}
        spaces = len(self._system.branching.spaces.values)
        self._product = (
            ClusterProduct.of(subsets, backend)
            if labels is None
            else SampledProduct(subsets, spaces, backend)
        )
        roots = [_root(x).expand(spaces, -1, -1, -1) for x in self._families]
        bath = problem.model.bath
        lengths = np.unique(bath.two_j).tolist()
        self._matrices = {n: backend.complex(spin_matrices(n)) for n in lengths}
        super().__init__(_Clusters(self._system.state, roots), backend, self._system.runner)

    def prepare(self, steps: Sequence[Step]) -> None:
        self._system.prepare(steps)

    def step(self, step: Step) -> None:
        self._system.state = self.state.system
        self._system.step(step)
        spectra = [(family.energies, family.basis) for family in self._families]
        roots = self.runner.call(_advanced, spectra, self.state.roots, float(step.dt))
        self.state = _Clusters(self._system.state, roots)

    def apply(self, unitary: np.ndarray) -> None:
        roots, spaces = self.state.roots, self._system.branching.spaces
        permutes = self._branches().moved and unitary.ndim == 2
        if permutes and (image := spaces.permutation(unitary)) is not None:
            source = self.backend.index(np.argsort(image))
            roots = [root[source] for root in roots]
        self._system.apply(unitary)
        self.state = _Clusters(self._system.state, roots)

    def read(self, quantity: str) -> Tensor:
        amplitudes, roots = self._branches().amplitudes, self.state.roots
        if quantity == "bath_spins":
            weights = squares(amplitudes).sum((1, 2))
            spins = weights.new_zeros(self._count, 3)
            for family, root in zip(self._families, roots, strict=True):
                rho = (weights[:, None, None, None] * (root @ root.mH)).sum(0)
                spins[family.places] = torch.einsum(
                    "apq,nqp->na", self._matrices[family.two_j[0]], rho
                ).real
            return spins[None]
        if self._last[0] is not self.state:
            coherences = amplitudes.new_empty(
                self._count, *self._means, pair_count(len(amplitudes))
            )
            for family, root in zip(self._families, roots, strict=True):
                shape = len(family.places), *self._means, -1
                coherences[family.places] = overlaps(root.unbind(0)).unflatten(0, shape).mean(-2)
            product = self._product(torch.stack([coherences.real, coherences.imag]))
            amplitudes = amplitudes.expand(self._means[0], -1, -1, -1)
            self._last = self.state, readings(amplitudes, *product)
        return self._last[1][quantity]

    def _branches(self) -> Branches:
        self._system.state = self.state.system
        return self._system.caught_up()


def _advanced(spectra: list[tuple[Tensor, Tensor]], roots: list[Tensor], dt: float) -> list[Tensor]:
    products = []
    for (energies, basis), root in zip(spectra, roots, strict=True):
        interrupt.check()
        products.append(basis @ (phases(dt * energies)[..., None] * (basis.mH @ root)))
    return products


def _root(family: Spectra) -> Tensor:
    if family.root is not None:
        return family.root
    _, count, size, _ = family.basis.shape
    return torch.diag_embed(family.basis.new_full((count, size), size**-0.5))


def pair_count(spaces: int) -> int:
    return spaces * (spaces - 1) // 2


def overlaps(roots: Sequence[Tensor]) -> Tensor:
    """tr(X_r X_s†) for all r < s, along a last axis."""
    flat = [x.flatten(-2) for x in roots]
    products = [torch.linalg.vecdot(later, x) for s, later in enumerate(flat) for x in flat[:s]]
    return torch.stack(products, -1) if products else flat[0][..., :0]


def readings(
    amplitudes: Tensor, coherence: Tensor, overlap: Tensor, last_order: Tensor
) -> dict[str, Tensor]:
    """From amplitudes (T, S, d, r), and a `ClusterProduct` (T, pairs of spaces)."""
    rho = (amplitudes @ amplitudes.mH).sum(1)
    sizes, changes = squares(amplitudes).sum((2, 3)).sqrt(), torch.stack([overlap, last_order])
    weighted = sizes.new_zeros(2, len(sizes))
    for s in range(1, amplitudes.shape[1]):
        pairs = slice(pair_count(s), pair_count(s + 1))
        term = (coherence[:, pairs, None, None] * amplitudes[:, :s]).sum(1) @ amplitudes[:, s].mH
        rho = rho + term + term.mH
        weighted = weighted + 2 * sizes[:, s] * (changes[..., pairs] * sizes[:, :s]).sum(2)
    return {"states": rho, "overlap": weighted[0], "last_order": weighted[1]}
