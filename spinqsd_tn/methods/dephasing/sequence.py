"""A sequence at all its durations, as one batch over clusters and durations."""

from collections.abc import Collection
from concurrent.futures import ThreadPoolExecutor
from functools import cached_property
from itertools import chain
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from spinqsd_tn import interrupt
from spinqsd_tn.dynamics.costs import chosen_kernels
from spinqsd_tn.dynamics.steps import stretches
from spinqsd_tn.kernels.backend import Backend
from spinqsd_tn.kernels.sequences import Program
from spinqsd_tn.methods.dephasing.eigenspaces import eigenspaces
from spinqsd_tn.methods.dephasing.matrices import pair_count, readings
from spinqsd_tn.methods.dephasing.mean_field import DRAWS
from spinqsd_tn.methods.dephasing.paths import in_torch, program_of
from spinqsd_tn.methods.dephasing.sampled_product import SampledProduct
from spinqsd_tn.methods.dephasing.spectra import Spectra, spectra_of
from spinqsd_tn.methods.dephasing.subsets import ClusterProduct, Subsets
from spinqsd_tn.methods.plan import Curves, DirectSolver
from spinqsd_tn.model.problem import Problem
from spinqsd_tn.spin.labels import Labels

HELD = 2**22  # coherences of clusters
_COHERENCES_IN_CACHE = 2**17  # 2 MB
_IN_CACHE, _ON_A_GPU = 2**16, 2**24  # entries of the matrices that are multiplied at once
_A_CALL = 2**26  # multiplications in the kernel, between two chances to interrupt
_WORTH_LOADING = 10_000  # coherences
_MOST_COMPILED = 32  # levels. Larger products are as fast in PyTorch


class _Family(NamedTuple):
    """Clusters of one shape, in the eigenbasis of the first space that the state has."""

    program: Program
    places: Tensor  # (n,)
    energies: Tensor  # (n, S, D)
    matrices: Tensor  # (n, M, D, D): each space's eigenvectors, and the initial state's root
    weight: float  # of each state, where there is no root

    def parts(self, size: int) -> list[slice]:
        return [slice(k, k + max(size, 1)) for k in range(0, len(self.places), max(size, 1))]


class ClusterEchoes(DirectSolver):
    def __init__(self, problem: Problem, subsets: Subsets) -> None:
        self.problem, self.subsets = problem, subsets

    def solve(self, labels: Labels | None, backend: Backend, quantities: Collection[str]) -> Curves:
        echoes, times = _Echoes(self.problem, self.subsets, backend), self.problem.times
        if labels is not None:
            return echoes.in_mean_fields(times, labels)
        first, others = echoes.table(times[:1]), echoes.table(times[1:])  # the first is mostly 0
        return {k: torch.cat([first[k], others[k]])[None] for k in ("states", *quantities)}


class _Echoes:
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
    def _clusters(self) -> tuple[list[_Family], ClusterProduct]:
        families = spectra_of(self.problem, self.subsets.members, self.backend)
        return [*map(self._family, families)], ClusterProduct.of(self.subsets, self.backend)

    def table(self, durations: np.ndarray) -> dict[str, Tensor]:
        amplitudes = self.backend.complex(self._amplitudes(durations))
        shape = len(durations), pair_count(len(self._paths))
        if not (durations.any() and shape[1] and self.subsets.count):
            zeros = amplitudes.real.new_zeros(shape)
            return readings(amplitudes, amplitudes.new_ones(shape), zeros, zeros)
        (families, product), count = self._clusters, sum(map(len, self.subsets.members))
        on_cpu, parts = self.backend.on_cpu, []
        together = (_COHERENCES_IN_CACHE if on_cpu else HELD) // (count * shape[1]) // 8 * 8
        least = min(max(HELD // (count * shape[1]), 1), 8)  # the widest vector
        for times in self.backend.real(durations).split(max(together, least)):
            coherences = times.new_empty(2, count, shape[1], len(times))
            for family in families:
                _fill(family, times, coherences, count * len(durations))
            parts.append([x.T for x in product(coherences)])
        return readings(amplitudes, *map(torch.cat, zip(*parts, strict=True)))

    def in_mean_fields(self, durations: np.ndarray, labels: Labels) -> dict[str, Tensor]:
        """For each trajectory. A family is dropped once it is averaged over the draws."""
        problem, members, backend = self.problem, self.subsets.members, self.backend
        amplitudes, ntraj = backend.complex(self._amplitudes(durations)), len(labels.numbers)
        # A duration of 0 would take a lane of the kernel.
        skipped, pairs = int(durations[0] == 0), pair_count(len(self._paths))
        times, count = backend.real(durations[skipped:]), sum(map(len, members))
        coherences = times.new_zeros(2, count, ntraj, len(durations), 2, pairs)
        coherences[0] = 1
        for spectra in spectra_of(problem, members, backend, labels) if pairs * len(times) else ():
            rows = spectra.energies.shape[1]
            family = self._family(spectra._replace(places=backend.index(np.arange(rows))))
            values = times.new_empty(2, rows, pairs, len(times))
            _fill(family, times, values, count * ntraj * DRAWS * len(times))
            values = values.unflatten(1, (-1, ntraj, 2, DRAWS // 2)).mean(4)
            coherences[:, spectra.places, :, skipped:] = values.movedim(-1, 3)
        product = SampledProduct(self.subsets, len(self._paths), backend)
        together = max(_COHERENCES_IN_CACHE // max(3 * count * pairs, 1), 2)
        parts = map(product, coherences.flatten(2, 3).split(together, 2))
        table = readings(
            amplitudes.repeat(ntraj, 1, 1, 1), *map(torch.cat, zip(*parts, strict=True))
        )
        return {name: x.unflatten(0, (ntraj, -1)) for name, x in table.items()}

    def _amplitudes(self, durations: np.ndarray) -> np.ndarray:
        """(T, S, d, r): what the system alone does with its part in each space."""
        model = self.problem.model
        energies, basis = np.linalg.eigh(model.static)
        start = self._start
        for pulse in (x for x in model.sequence[::-1] if x.time == 0):
            start = pulse.unitary.conj().T @ start
        values = basis.conj().T @ start
        pulses = (basis.conj().T @ x[:, None] @ basis for x in model.timed_sequence(durations))
        matrices = chain(pulses, [basis])
        for share, matrix in zip(stretches(self.problem), matrices, strict=True):
            turns = np.exp(-1j * share * np.outer(durations, energies))
            values = matrix @ (turns[:, None, :, None] * values)
        return np.asarray(values)

    def _family(self, family: Spectra) -> _Family:
        inverse = family.basis[self._paths[0][0][0]].mH
        matrices = (
            family.basis if family.root is None else torch.cat([family.basis, family.root[None]])
        )
        return _Family(
            program_of(self._paths, None if family.root is None else len(family.basis)),
            family.places,
            family.energies.swapaxes(0, 1).contiguous(),
            (inverse @ matrices).swapaxes(0, 1).contiguous(),
            1 / inverse.shape[-1] if family.root is None else 1,
        )


def _fill(family: _Family, times: Tensor, coherences: Tensor, total: int) -> None:
    """Write the family's coherences, which are among a `total` of so many."""
    choice = chosen_kernels()
    compiled = total >= _WORTH_LOADING if choice == "auto" else choice == "compiled"
    small = family.energies.shape[-1] <= _MOST_COMPILED
    (_by_the_kernel if compiled and small and times.is_cpu else _in_torch)(
        family, times, coherences
    )


def _in_torch(family: _Family, times: Tensor, coherences: Tensor) -> None:
    room = _IN_CACHE if times.is_cpu else _ON_A_GPU
    fitting = max(room // family.energies.shape[-1] ** 2, 1)
    for part in family.parts(fitting // len(times)):
        for span in (slice(k, k + fitting) for k in range(0, len(times), fitting)):
            interrupt.check()
            values = in_torch(
                family.program, family.energies[part], family.matrices[part], times[span]
            )
            coherences[:, family.places[part], :, span] = family.weight * values


def _by_the_kernel(family: _Family, times: Tensor, coherences: Tensor) -> None:
    from spinqsd_tn.kernels.cpu.propagators import overlaps

    energies, matrices, places, target = (
        x.numpy() for x in (family.energies, family.matrices, family.places, coherences)
    )

    def fill(part: slice) -> None:
        values = overlaps(family.program, energies[part], matrices[part], times.numpy())
        target[:, places[part]] = np.multiply(values, family.weight, out=values)

    each = len(family.program.operations) * energies.shape[-1] ** 3 * len(times)
    parts, threads = family.parts(_A_CALL // each), torch.get_num_threads()
    with ThreadPoolExecutor(max(threads - 1, 1)) as pool:
        for first, *others in (parts[k : k + threads] for k in range(0, len(parts), threads)):
            interrupt.check()
            running = pool.map(fill, others)
            fill(first)
            list(running)


def _merged(shares: np.ndarray) -> np.ndarray:
    """Those that differ by round-off alone become their mean, and so share a propagator."""
    order = np.argsort(shares)
    kinds = np.empty(len(shares), int)
    kinds[order] = np.cumsum(np.diff(shares[order], prepend=0) > 5e-16)
    return (np.bincount(kinds, shares) / np.bincount(kinds).clip(1))[kinds]
