"""A sector's H and initial state as tensors with gradients. A state is (d, D, columns)."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from spinqsd_tn.methods.exact.sectors import Sector, Sectors
from spinqsd_tn.model.tracked_terms import TrackedTerms
from spinqsd_tn.model.tracking import tensor_of

_WHOLE = 128  # states of the system and the sector, up to which H is one matrix
_BLOCK = 32  # and otherwise those of a block, whose product is then no slower than its copies


class _Term(NamedTuple):
    places: list[int]  # of its spins in the sector
    matrix: Tensor  # on the system and those spins
    parts: Tensor  # (K, ...): those that the model's `modulations` multiply


class TrackedSector:
    def __init__(
        self, sectors: Sectors, terms: TrackedTerms, sector: Sector, device: torch.device
    ) -> None:
        self.sectors, self.sector, self.device = sectors, sector, device
        self._tracked, model = terms, sectors.problem.model
        self.dimension, self.levels = model.dimension, [n + 1 for n in sector.two_j]
        self.size = self.dimension * math.prod(self.levels)
        self._operators = torch.cat([torch.eye(self.dimension)[None], tensor_of(model.L)])
        self._blocks = self._cut(self.size if self.size <= _WHOLE else _BLOCK)
        self._terms = [self._term(block, False) for block in self._blocks]
        block_of = {k: b for b, block in enumerate(self._blocks) for k in block}
        pairs = sectors.groups.of_spin[model.bath.pairs.spins] if model.bath.pairs else ()
        self._terms += [self._term([i, k], True) for i, k in pairs if block_of[i] != block_of[k]]
        spectra = [torch.linalg.eigvalsh(x.matrix.detach().cpu())[[0, -1]] for x in self._terms]
        self.bounds = sum(spectra[1:], spectra[0]).numpy()  # on the energy of the spins
        norms = [np.linalg.norm(x.parts.numpy(force=True), 2, (1, 2)) for x in self._terms]
        self.norms = np.sum(norms, 0)  # and on that of each part

    def with_system(self, system: Tensor, factors: Tensor | None = None) -> list[_Term]:
        """All terms, with this matrix (d, d) on the system, and these factors of their parts."""
        first, *others = self._terms
        one = torch.eye(len(first.matrix) // self.dimension, device=self.device)
        alone = torch.kron(system.contiguous().to(self.device), one)
        terms = [first._replace(matrix=first.matrix + alone), *others]
        if factors is None or not len(factors):
            return terms
        f = factors.to(self.device) + 0j
        return [x._replace(matrix=x.matrix + torch.tensordot(f, x.parts, 1)) for x in terms]

    def applied(self, terms: Sequence[_Term], x: Tensor) -> Tensor:
        if len(terms) == 1 and len(terms[0].matrix) == self.size:
            return (terms[0].matrix @ x.flatten(0, 1)).view(x.shape)
        legs = x.reshape(self.dimension, *self.levels, -1)
        axes = [[0, *(k + 1 for k in places)] for places, *_ in terms]
        return _Sum.apply(legs, axes, *(x.matrix for x in terms)).view(x.shape)

    def start(self, root: np.ndarray | Tensor) -> Tensor:
        """Columns whose projectors sum to the sector's share of the initial state, from those
        (D, columns) of the bath.
        """
        terms, spins = self._tracked, self.sectors.groups.spins
        legs = torch.as_tensor(root).to("cpu", torch.complex128).reshape(*self.levels, -1)
        changed, bath = legs, terms.bath
        if bath._tilt is not None:
            changed = changed - terms.mean_tilt.sum() * legs
            for block in self._blocks:
                W = terms.tilts(spins[None, block], [self.sector.two_j[k] for k in block])[0]
                changed = changed + _on_legs(W, block, legs)
        if terms.changes_gibbs_state and bath.gibbs_state:
            for members in bath.gibbs_state.components:
                places = self.sectors.groups.of_spin[members].tolist()
                changed = changed + _on_legs(terms.gibbs_changes(members[None])[0], places, legs)
        system = math.sqrt(self.sector.weight) * tensor_of(self.sectors.problem.state)
        columns = changed.reshape(-1, legs.shape[-1])
        return torch.einsum("sr,bc->sbrc", system, columns).flatten(2).to(self.device)

    def _cut(self, most: int) -> list[list[int]]:
        blocks, size = [list[int]()], self.dimension
        for k, levels in enumerate(self.levels):
            if blocks[-1] and size * levels > most:
                blocks.append([])
                size = self.dimension
            blocks[-1].append(k)
            size *= levels
        return blocks

    def _term(self, places: list[int], between_only: bool) -> _Term:
        spins, two_j = self.sectors.groups.spins[None, places], [self.levels[k] - 1 for k in places]
        channels = torch.eye(len(self._operators), dtype=torch.float64)
        partners = self._tracked.matrices(spins, two_j, channels, between_only)[:, 0]
        size, varying = self.dimension * partners.shape[1], self.sectors.problem.model._modulated
        varies = torch.tensor([a - 1 in varying for a in range(len(partners))])
        matrix = torch.einsum("ast,apq->sptq", self._operators[~varies], partners[~varies])
        parts = torch.einsum("ast,apq->asptq", self._operators[varies], partners[varies])
        matrices = matrix.reshape(size, size), parts.reshape(-1, size, size)
        return _Term(places, *(x.to(self.device) for x in matrices))


class _Sum(torch.autograd.Function):
    """Of matrices on some legs each. Autograd itself would keep a copy of the state for each."""

    @staticmethod
    def forward(ctx: Any, legs: Tensor, axes: list[list[int]], *matrices: Tensor) -> Tensor:
        ctx.axes, total = axes, torch.zeros_like(legs, memory_format=torch.contiguous_format)
        ctx.save_for_backward(legs, *matrices)
        for matrix, chosen in zip(matrices, axes, strict=True):
            total += _on_legs(matrix, chosen, legs)
        return total

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
        (legs, *matrices), by_legs, by_matrices = ctx.saved_tensors, torch.zeros_like(gradient), []
        for matrix, chosen, needed in zip(
            matrices, ctx.axes, ctx.needs_input_grad[2:], strict=True
        ):
            rows, target = _rows(gradient, chosen), by_legs.movedim(chosen, [*range(len(chosen))])
            target += (matrix.mH @ rows).view(target.shape)
            by_matrices.append(rows @ _rows(legs, chosen).mH if needed else None)
        return by_legs, None, *by_matrices


def _rows(legs: Tensor, axes: list[int]) -> Tensor:
    """The matrix whose rows are the states of these legs."""
    return legs.movedim(axes, [*range(len(axes))]).reshape(
        math.prod(legs.shape[k] for k in axes), -1
    )


def _on_legs(matrix: Tensor, axes: list[int], legs: Tensor) -> Tensor:
    front = [*range(len(axes))]
    return (matrix @ _rows(legs, axes)).view(legs.movedim(axes, front).shape).movedim(front, axes)


def on_system(matrix: Tensor, x: Tensor) -> Tensor:
    return (matrix.to(x.device) @ x.flatten(1)).view(x.shape)


def conjugated(kraus: Tensor, rho: Tensor) -> Tensor:
    """Σ K ρ K†, for operators (k, d, d) on the system and ρ as a state (d, D, d D)."""
    kraus, legs = kraus.to(rho.device), rho.unflatten(2, rho.shape[:2])
    return torch.einsum("kSs,sbtc,kTt->SbTc", kraus, legs, kraus.conj()).flatten(2)
