"""exp(−iH dt) on vectors by the compiled kernel, on all the threads of its batch."""

import math
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from functools import cached_property, lru_cache, partial
from typing import NamedTuple, TypeVar

import numpy as np
import torch
from torch import Tensor

from spinqsd_tn import interrupt
from spinqsd_tn.kernels.backend import Backend
from spinqsd_tn.kernels.series import NODES_TOGETHER, Call, Form
from spinqsd_tn.methods.exact import chebyshev
from spinqsd_tn.methods.exact.chebyshev import (
    Advanced,
    Array,
    Generator,
    Room,
    Series,
    SeriesAccuracy,
)
from spinqsd_tn.methods.exact.hamiltonian import Hamiltonian, Stage
from spinqsd_tn.methods.exact.vectors.layout import Layout, Tables, aligned

T = TypeVar("T")
MOST_LEVELS = 16  # of the system. Beyond, PyTorch's dense products are as fast
LARGE = 2**17  # amplitudes, from which threads share a vector
# Terms that are kept. More make each output dearer, and fewer waste products on the series' tail.
_KEPT = 64
_KEPT_REAL = 192  # a real vector stays real for one series, which is therefore longer
_FEWEST_KEPT = 4, 14  # without integrals, and with them
_FOR_TERMS = 2**31  # bytes
_A_CALL = 2**24  # amplitudes times terms: some hundredths of a second
# A series cut here, and not at round-off, is half as long where fewer than `_FEW` terms can be
# kept. That serves random vectors, whose noise is far larger.
_SAMPLED_EPS = 1e-10
_FEW = 32


def kept_terms(amplitudes: float, itemsize: int, integrates: bool, planes: int = 2) -> int:
    fitting = _FOR_TERMS / (amplitudes * itemsize * planes)
    most = _KEPT_REAL if planes == 1 and amplitudes < LARGE else _KEPT
    return int(max(min(fitting, most), _FEWEST_KEPT[integrates])) // 2 * 2


class Workspace:
    """The threads of a batch and their memory for terms, which its sectors take in turn."""

    def __init__(self, backend: Backend, sampled: bool) -> None:
        self.dtype = np.dtype(f"f{backend.dtype.itemsize // 2}")
        self.sampled, self.threads = sampled, torch.get_num_threads()
        self._buffers: dict[int, np.ndarray] = {}

    @cached_property
    def _pool(self) -> ThreadPoolExecutor:
        return ThreadPoolExecutor(self.threads - 1)

    def buffer(self, thread: int, size: int) -> np.ndarray:
        if len(self._buffers.get(thread, ())) < size:
            self._buffers.pop(thread, None)
            self._buffers[thread] = aligned((size,), self.dtype)
        return self._buffers[thread]

    def share(self, work: Callable[[int, range], T], count: int, most: int) -> list[T]:
        """work(thread, part) for the parts of range(count), which are at most so long."""
        threads, stop = min(self.threads, math.ceil(count / most)), interrupt.flag()
        size = math.ceil(count / threads / math.ceil(count / most / threads))
        parts = [range(k, min(k + size, count)) for k in range(0, count, size)]

        def in_thread(thread: int) -> list[T]:
            return [work(thread, part) for part in parts[thread::threads] if not stop[0]]

        others = [self._pool.submit(in_thread, thread) for thread in range(1, threads)]
        try:
            results = in_thread(0)
        finally:
            if others:  # they write into memory that an error would free
                wait(others)
        results += [result for future in others for result in future.result()]
        interrupt.check()
        return results


class CompiledPropagator:
    """A `Propagator`, for vectors as PyTorch holds them."""

    def __init__(self, H: Hamiltonian, two_j: list[int], space: Workspace) -> None:
        self.H, self.layout, self.space = H, Layout.of(two_j), space

    @cached_property
    def _kernel(self) -> "SeriesKernel":
        H, layout = self.H, self.layout
        tables = Tables(H, layout, layout.bands, self.space.dtype)
        joint = min(math.isqrt(layout.rows * layout.length), 256)  # costs less than a few terms
        return SeriesKernel(H, tables, layout.two_j, joint, self.space)

    def prepare(self, steps: Sequence[tuple[float, float]]) -> None:
        """It runs on the CPU alone."""

    def advance(
        self, t: float, dt: float, vectors: Tensor, outputs: np.ndarray | None, integrates: bool
    ) -> Advanced:
        packed = self.layout.pack(vectors.numpy(), self.space.dtype)
        packed, *read = self._kernel.advance(self.H.stages(t, dt), dt, packed, outputs, integrates)
        arrays = self.layout.unpack(packed), *read
        return Advanced(*(torch.from_numpy(x) for x in arrays if x is not None))


class SeriesKernel:
    """The series of one sector, for packed vectors. `joint` is as in `SpinTerms.bounds`."""

    def __init__(
        self, H: Hamiltonian, tables: Tables, two_j: Sequence[int], joint: int, space: Workspace
    ) -> None:
        self.H, self.tables, self.bounds, self.space = H, tables, H.bounds(two_j, joint), space
        self._norms = np.array([abs(part.bounds(two_j, joint)).max() for part in H.parts])
        self.size = tables.rows * tables.levels * tables.length
        self._constant = self._centred(H.constant)
        self._stage: Stage | None = None  # that the tables hold

    def advance(
        self,
        stages: list[Stage],
        dt: float,
        vectors: np.ndarray,
        outputs: np.ndarray | None,
        integrates: bool,
    ) -> Advanced:
        """As `chebyshev.propagate`, under these `Hamiltonian.stages`."""
        H, dtype, planes, generators = self.H, self.space.dtype, vectors.shape[3], []
        first, later = (kept_terms(self.size, dtype.itemsize, integrates, n) for n in (planes, 2))
        room, eps = Room(first, later, optional=self.size >= LARGE), float(np.finfo(dtype).eps) / 8
        if self.space.sampled and later < _FEW:
            eps = max(eps, _SAMPLED_EPS)
        for stage in stages:
            stage, radius = self._constant if stage is H.constant else self._centred(stage)
            summed = partial(self._summed, stage, room)
            generators.append(Generator(summed, radius, H.damping, eps, room))
        return chebyshev.propagate(generators, dt, vectors, outputs, integrates)

    def _centred(self, stage: Stage) -> tuple[Stage, float]:
        system, radius = self.H.centred(stage.system, self.bounds)
        return stage._replace(system=system), radius + float(abs(stage.factors) @ self._norms)

    def _summed(
        self, stage: Stage, room: Room, vectors: np.ndarray, series: Series
    ) -> tuple[np.ndarray, Array]:
        if stage is not self._stage:
            self.tables.set_stage(stage)
            self._stage = stage
        space, radius, (count, rows, d, planes, length) = self.space, series.radius, vectors.shape
        itemsize, form, size = space.dtype.itemsize, self.tables.form(planes), vectors[0].size
        weights = _weights(series.nodes, series.accuracy, self.H.rate / 2 / radius, itemsize)
        kept = min(weights.terms + weights.terms % 2, room.first if planes == 1 else room.later)
        stride = size + 3 * 64 // itemsize  # so that the terms fall into different sets of a cache
        scale = np.array([1 / radius, 0, 2 / radius, 1], space.dtype)
        target = aligned((count, rows, d, 2, length), space.dtype)
        starts = self.tables.starts(planes)

        def call_for(thread: int, column: int) -> tuple[Call, np.ndarray]:
            terms = space.buffer(thread, kept * stride + 2 * length)[length:]
            sizes = rows, d, length * itemsize, terms.ctypes.data, stride * itemsize
            return Call(
                *sizes, *starts, scale.ctypes.data, target=target[column].ctypes.data
            ), terms

        def whole_vectors(thread: int, part: range) -> tuple[int, np.ndarray]:
            call = call_for(thread, part.start)[0]._replace(
                source=vectors[part.start].ctypes.data,
                columns=len(part),
                first_term=1,
                end_term=weights.terms,
            )
            return part.start, _run_with_sums(form, call, weights, thread, range(rows))

        if self.size < LARGE:
            parts = space.share(whole_vectors, count, max(_A_CALL // (size * weights.terms), 1))
            sums = [part for _, part in sorted(parts)]
        else:
            sums = []
            for column, vector in enumerate(vectors):
                call, terms = call_for(0, column)
                slots = terms[: kept * stride].reshape(kept, stride)[:, :size]
                slots[0] = vector.ravel()
                sums.append(self._large_vector(form, call, weights, slots))
        if not series.reads:
            return target, None
        return target, _hermitian(np.concatenate(sums)[:, : len(series.nodes)], d)

    def _large_vector(
        self, form: Form, call: Call, weights: "_Weights", slots: np.ndarray
    ) -> np.ndarray:
        """The threads share its rows. Once the slots are full, they are summed and used again."""
        rows, first = self.tables.rows, 0  # the term in the first slot
        most = max(rows * min(LARGE * 8, self.size // self.space.threads + 1) // self.size, 1)

        def term(k: int, thread: int, part: range) -> None:
            places = {"first_row": part.start, "end_row": part.stop}
            _run(form, call._replace(first_term=k, end_term=k + 1, **places))

        while True:
            end = min(weights.terms - first, len(slots))
            for k in range(2 if first else 1, end):
                self.space.share(partial(term, k), rows, most)
            part = weights if end == weights.terms else weights.part(first, end)
            sums = self.space.share(partial(_run_with_sums, form, call, part), rows, most)
            if first + end == weights.terms:
                return np.sum(sums, 0)
            slots[:2], first = slots[-2:], first + end - 2


class _Weights(NamedTuple):
    terms: int
    counts: np.ndarray  # as in `Call`
    values: np.ndarray

    def part(self, first: int, count: int) -> "_Weights":
        """Of these terms, less the two that were added before."""
        values = self.values[:1, first : first + count + count % 2].copy()
        values[:, : 2 if first else 0] = 0
        return _Weights(count, np.array([values.shape[1] // 2]), values)


@lru_cache(512)
def _weights(
    nodes: tuple[float, ...], accuracy: SeriesAccuracy, decay: float, itemsize: int
) -> _Weights:
    """The kernel's terms are T_k(H/R) = iᵏ P_k, which are real if H and the vector are."""
    values = chebyshev.coefficients(nodes, accuracy, decay)
    terms = values.shape[1]
    order, spare = np.arange(terms + terms % 2), ((0, -len(nodes) % NODES_TOGETHER), (0, terms % 2))
    values = (np.pad(values, spare) * (-1) ** (order // 2)).reshape(-1, NODES_TOGETHER, len(order))
    needed = abs(values).max(1) * np.exp(order * accuracy.growth) > accuracy.eps * 1e-3
    counts = (needed * order).max(1) // 2 + 1
    values *= abs(values) > 1e-30  # single precision would slow down on the rest
    return _Weights(terms, counts, np.ascontiguousarray(values.swapaxes(1, 2), f"f{itemsize}"))


def _run_with_sums(
    form: Form, call: Call, weights: _Weights, thread: int, rows: range
) -> np.ndarray:
    """On these rows. Returns their part of ρ, (C, nodes, pairs of levels, 2)."""
    dtype, nodes = weights.values.dtype, len(weights.counts) * NODES_TOGETHER
    shape = nodes, call.levels * (call.levels + 1) // 2, 2
    arrays = {
        "counts": weights.counts,
        "weights": weights.values,
        "sums": aligned((NODES_TOGETHER * call.levels * 2 * form.tile * form.lanes,), dtype),
        "partial": aligned((*shape, form.lanes), dtype),
        "states": np.zeros((call.columns, *shape), dtype),
    }
    sizes = {"groups": len(weights.counts), "weight": weights.values[0].nbytes}
    call = call._replace(first_row=rows.start, end_row=rows.stop, **sizes)
    _run(form, call._replace(**{name: x.ctypes.data for name, x in arrays.items()}))
    return arrays["states"].astype(float, copy=False)


def _run(form: Form, call: Call) -> None:
    from spinqsd_tn.kernels.cpu.chebyshev import run  # which loads LLVM

    run(form, call)


def _hermitian(lower: np.ndarray, d: int) -> np.ndarray:
    """Matrices (..., d²), from the entries on and below their diagonals."""
    places, signs = _triangle(d)
    full = lower[..., places, :] * signs
    return full[..., 0] + 1j * full[..., 1]


@lru_cache
def _triangle(d: int) -> tuple[np.ndarray, np.ndarray]:
    s, r = np.indices((d, d)).reshape(2, -1)
    high, low = np.maximum(s, r), np.minimum(s, r)
    return high * (high + 1) // 2 + low, np.stack([np.ones(d * d), np.sign(s - r)], 1)
