"""A sequence at all its durations, as one batch over clusters and durations."""

from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from spinqsd_tn import interrupt
from spinqsd_tn.dynamics.backend import Backend
from spinqsd_tn.dynamics.tabulated import Table, stretches
from spinqsd_tn.methods.dephasing.eigenspaces import eigenspaces
from spinqsd_tn.methods.dephasing.matrices import overlaps, pair_count, readings
from spinqsd_tn.methods.dephasing.spectra import Spectra, phases, spectra_of
from spinqsd_tn.methods.dephasing.subsets import Product, Subsets
from spinqsd_tn.model.problem import Problem

HELD = 2**22  # coherences of clusters
_IN_CACHE, _ON_A_GPU = 2**16, 2**24  # entries of the matrices that are multiplied at once
_BY_PROJECTORS = 16  # levels, up to which all durations of a cluster are one product

Path = tuple[tuple[int, float], ...]  # each stretch's space and share of the duration


class Echoes:
    def __init__(self, problem: Problem, subsets: Subsets, backend: Backend) -> None:
        self.problem, self.subsets, self.backend = problem, subsets, backend
        spaces, sequence, state = eigenspaces(problem), problem.model.sequence, problem.state
        for pulse in (x for x in sequence if x.time == 0):
            state = pulse.unitary @ state
        parts = spaces.parts(state)
        occupied = np.flatnonzero(abs(parts).max((1, 2)) > 1e-15)
        self._start, visited = parts[occupied], [occupied]
        for pulse in (x for x in sequence if 0 < x.time < 1):
            image = spaces.permutation(pulse.unitary)
            assert image is not None
            visited.append(image[visited[-1]])
        edges = [0, *(x.time for x in sequence if 0 < x.time < 1), 1]
        shares = _merged(np.diff(edges)).tolist()
        self._paths = [tuple(zip(x, shares, strict=True)) for x in np.transpose(visited).tolist()]

    @cached_property
    def _clusters(self) -> tuple[list[Spectra], Product]:
        families = spectra_of(self.problem, self.subsets.members, self.backend)
        return families, Product.of(self.subsets, self.backend)

    def table(self, durations: np.ndarray) -> Table:
        amplitudes = self.backend.complex(self._amplitudes(durations))
        shape = len(durations), pair_count(len(self._paths))
        if not (durations.any() and shape[1] and self.subsets.count):
            return readings(
                amplitudes, amplitudes.new_ones(shape), amplitudes.real.new_zeros(shape)
            )
        (families, product), count = self._clusters, sum(map(len, self.subsets.members))
        room, found = _IN_CACHE if self.backend.on_cpu else _ON_A_GPU, []
        for times in self.backend.real(durations).split(max(HELD // (count * shape[1]), 1)):
            coherences = amplitudes.new_empty(count, len(times), shape[1])
            for own in families:
                fitting = max(room // own.basis.shape[-1] ** 2, 1)
                step = max(fitting // len(times), 1)
                for part in (slice(k, k + step) for k in range(0, len(own.places), step)):
                    values = [self._coherences(own, part, x) for x in times.split(fitting)]
                    coherences[own.places[part]] = torch.cat(values, 1)
            found.append(product(coherences))
        return readings(amplitudes, *map(torch.cat, zip(*found, strict=True)))

    def _amplitudes(self, durations: np.ndarray) -> np.ndarray:
        """(T, S, d, r): what the system alone does with its part in each space."""
        model = self.problem.model
        energies, basis = np.linalg.eigh(model.static)
        start = self._start
        for pulse in (x for x in model.sequence[::-1] if x.time == 0):
            start = pulse.unitary.conj().T @ start
        found = basis.conj().T @ start
        matrices = [*(basis.conj().T @ x.unitary @ basis for x in model.sequence), basis]
        for share, matrix in zip(stretches(self.problem), matrices, strict=True):
            turns = np.exp(-1j * share * np.outer(durations, energies))
            found = matrix @ (turns[:, None, :, None] * found)
        return np.asarray(found)

    def _coherences(self, own: Spectra, part: slice, times: Tensor) -> Tensor:
        interrupt.check()
        propagators = _Propagators(own, part, times, self._paths[0][0][0])
        found = [_dense(propagators.along(path)) for path in self._paths]
        if own.root is None:
            return overlaps(found) / own.basis.shape[-1]
        root = (propagators.inverse @ own.root[part])[:, None]
        return overlaps([x @ root for x in found])


class _Propagators:
    """(n, T, D, D), in the eigenbasis of one space. There they are diagonal, and (n, T, D)."""

    def __init__(self, own: Spectra, part: slice, times: Tensor, space: int) -> None:
        self.energies, self.basis, self.times = own.energies[:, part], own.basis[:, part], times
        self.space, self.inverse = space, own.basis[space, part].mH
        self._known: dict[Path, Tensor] = {}

    def along(self, path: Path) -> Tensor:
        """Halved at powers of two, a periodic sequence of K pulses takes about 2 log K products."""
        if path not in self._known:
            if len(path) == 1:
                return self._known.setdefault(path, self._stretch(*path[0]))
            cut = 2 ** ((len(path) - 1).bit_length() - 1)
            self._known[path] = _after(self.along(path[cut:]), self.along(path[:cut]))
        return self._known[path]

    def _stretch(self, space: int, share: float) -> Tensor:
        turns = phases(self.energies[space, :, None] * (share * self.times[:, None]))
        if space == self.space:
            return turns
        basis = self.inverse @ self.basis[space]
        count, size, _ = basis.shape
        if size > _BY_PROJECTORS:
            scaled = (basis[:, None] * turns[:, :, None]).flatten(1, 2)
            return (scaled @ basis.mH).view(count, -1, size, size)
        projectors = basis.mT[..., None] * basis.mH[:, :, None]
        return (turns @ projectors.flatten(2)).view(count, -1, size, size)


def _after(second: Tensor, first: Tensor) -> Tensor:
    if first.ndim == second.ndim:
        return second * first if first.ndim == 3 else second @ first
    return second * first[:, :, None] if first.ndim == 3 else second[..., None] * first


def _dense(propagator: Tensor) -> Tensor:
    return torch.diag_embed(propagator) if propagator.ndim == 3 else propagator


def _merged(shares: np.ndarray) -> np.ndarray:
    """Those that differ by round-off alone become their mean, and so share a propagator."""
    order = np.argsort(shares)
    kinds = np.empty(len(shares), int)
    kinds[order] = np.cumsum(np.diff(shares[order], prepend=0) > 5e-16)
    return (np.bincount(kinds, shares) / np.bincount(kinds).clip(1))[kinds]
