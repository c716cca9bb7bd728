"""The evolution of packed vectors by the compiled kernel, on all the threads of its batch."""

import math
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor, wait
from functools import cached_property, lru_cache, partial
from typing import NamedTuple, TypeVar

import numpy as np
import torch

from spinqsd_tn import interrupt
from spinqsd_tn.dynamics.backend import Backend
from spinqsd_tn.dynamics.generator import half_step_generators
from spinqsd_tn.kernels.series import NODES_TOGETHER, Call, Form
from spinqsd_tn.methods.exact.hamiltonian import Hamiltonian
from spinqsd_tn.methods.exact.pieces import Accuracy, coefficients, piece, pieces
from spinqsd_tn.methods.exact.product import Product, aligned
from spinqsd_tn.model.model import Model
from spinqsd_tn.model.problem import Problem

T = TypeVar("T")
MOST_LEVELS = 16  # of the system. Beyond, PyTorch's dense products are as fast
# Terms that are kept. More make each output dearer, and fewer waste products on the tail of the
# series. A real vector stays real for one piece, which is therefore longer.
_KEPT, _KEPT_REAL = 64, 192
_FEWEST_KEPT = 4, 14  # without integrals, and with them
_FOR_TERMS = 2**31  # bytes
LARGE = 2**17  # amplitudes, from which threads share a vector
_A_CALL = 2**24  # amplitudes times terms: some hundredths of a second
# A series cut here, and not at round-off, is half as long where few terms can be kept. That serves
# random vectors, whose noise is far larger.
_SAMPLED_EPS, _FEW = 1e-10, 32
# Seconds for an amplitude, and the amplitudes that take as long as the calls.
_AN_ENTRY, _A_WEIGHT, _SET_UP = 1.5e-10, 6e-11, 100


class Advanced(NamedTuple):
    """C vectors, and what was read at k outputs on their way."""

    vectors: np.ndarray
    states: np.ndarray  # (C, k, d, d)
    integrals: np.ndarray | None  # (C, k + 1, d, d): ∫ρ dt to each, and to the end


def kept_terms(amplitudes: float, itemsize: int, integrates: bool, planes: int = 2) -> int:
    fitting = _FOR_TERMS / (amplitudes * itemsize * planes)
    most = _KEPT_REAL if planes == 1 and amplitudes < LARGE else _KEPT
    return int(max(min(fitting, most), _FEWEST_KEPT[integrates])) // 2 * 2


def seconds(problem: Problem, amplitudes: float, spins: int, angle: float, terms: float) -> float:
    """Of one core, for one vector. `terms` is their number if steps land on the outputs, or 0."""
    L, coupling = problem.channels
    integrates, d = bool(problem.observables.integrated.any()), problem.model.dimension
    kept, nodes = kept_terms(amplitudes, 8, integrates), 0.0
    if not terms:
        terms = 15 * (1 + len(problem.pulses)) + angle * (1.3 + 40 / kept + (40 / kept) ** 2 / 5)
        nodes = min(len(problem.times), terms) if not integrates else terms
    # Each spin adds about as many entries to a row of H as its operators have.
    entries = (
        (np.count_nonzero(coupling) / max(len(coupling), 1)) ** 0.5 * L.any(1).sum(1).mean() / d
    )
    entries = d + spins * entries * np.count_nonzero(L) / max(L.any(1).sum(), 1)
    return (amplitudes + _SET_UP) * (terms * entries * _AN_ENTRY + nodes * kept * _A_WEIGHT)


def pattern_of(model: Model) -> np.ndarray:
    """Where the system's own generator may have entries."""
    operators = [np.eye(model.dimension), model.static, *(x.operator for x in model.drives)]
    return np.any(operators + ([] if model.loss is None else [model.loss]), 0)


def half_steps(model: Model, H: Hamiltonian, t: float, dt: float) -> list[tuple[np.ndarray, float]]:
    """The values of `H.system` that follow the drives over a step, and how long each acts."""
    if not model.drives:
        return [(H.system, dt)]
    return [(x + 0.5j * H.rate * H.identity, dt / 2) for x in half_step_generators(model, t, dt)]


class Workspace:
    """The memory for terms, which the sectors of a batch take in turn."""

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

    def shared(self, work: Callable[[int, range], T], count: int, most: int) -> list[T]:
        """work(thread, part) for the parts of range(count), which are at most so long."""
        threads = min(self.threads, math.ceil(count / most))
        size = math.ceil(count / threads / math.ceil(count / most / threads))
        parts, stop = (
            [range(k, min(k + size, count)) for k in range(0, count, size)],
            interrupt.flag(),
        )

        def own(thread: int) -> list[T]:
            return [work(thread, part) for part in parts[thread::threads] if not stop[0]]

        if threads == 1:
            found = own(0)
        else:
            others = [self._pool.submit(own, thread) for thread in range(1, threads)]
            try:
                found = own(0)
            finally:  # they write into memory that an error would free
                wait(others)
            found += [x for future in others for x in future.result()]
        interrupt.check()
        return found


class Expansion:
    """exp(−iHt) in one sector. The energy of its spins lies within `bounds`."""

    def __init__(
        self, H: Hamiltonian, product: Product, bounds: np.ndarray, space: Workspace
    ) -> None:
        self.H, self.product, self.bounds, self.space = H, product, bounds, space
        self.size = product.rows * product.levels * product.length
        self._system: np.ndarray | None = None

    def advance(
        self,
        vectors: np.ndarray,
        system: np.ndarray,
        dt: float,
        outputs: np.ndarray,
        integrates: bool,
    ) -> Advanced:
        """By dt under this constant part on the system, reading at `outputs` from now."""
        if system is not self._system:
            self._set(system)
        radius, itemsize = max(self._radius, 1e-20 / dt), self.space.dtype.itemsize
        first, later = (
            kept_terms(self.size, itemsize, integrates, n) for n in (vectors.shape[3], 2)
        )
        eps = float(np.finfo(self.space.dtype).eps) / 8
        eps = max(eps, _SAMPLED_EPS * (self.space.sampled and later < _FEW))
        accuracy = Accuracy(self.H.damping / radius, eps)
        room = first, -later if self.size >= LARGE else later
        d, states, integrals = self.product.levels, [], list[np.ndarray]()
        before = np.zeros((len(vectors), 1, d * d), complex)
        for angle, inside in pieces(radius * dt, radius * outputs, integrates, accuracy, room):
            own = piece(angle, inside, integrates, accuracy)
            weights = _weights(own.nodes, accuracy, self.H.rate / 2 / radius, itemsize)
            vectors, rho = self._series(
                vectors, weights, radius, first if vectors.shape[3] == 1 else later
            )
            rho = rho[:, : len(own.nodes)]
            states.append(_combined(own.values, rho))
            if own.integrals is not None:
                sums = before + _combined(own.integrals, rho) / radius
                integrals, before = [*integrals, sums[:, :-1]], sums[:, -1:]
        shape = len(vectors), -1, d, d
        summed = np.concatenate([*integrals, before], 1).reshape(shape) if integrates else None
        return Advanced(
            vectors, np.concatenate(states, 1).reshape(len(vectors), len(outputs), d, d), summed
        )

    def _set(self, system: np.ndarray) -> None:
        low, high = self.bounds + np.linalg.eigvalsh((system + system.conj().T) / 2)[[0, -1]]
        copies = np.eye(self.product.levels // len(system))
        self.product.set_system(np.kron(copies, system - (low + high) / 2 * np.eye(len(system))))
        radius = (high - low) / 2 + self.H.damping + self.H.rate / 2
        # Rounded up, so that steps and sectors share their weights.
        self._radius = 1.03 ** math.ceil(math.log(radius, 1.03)) if radius > 1e-300 else 0.0
        self._system = system

    def _series(
        self, vectors: np.ndarray, weights: "_Weights", radius: float, room: int
    ) -> tuple[np.ndarray, np.ndarray]:
        """The vectors at the first node, and ρ (C, nodes, d²) at all."""
        product, space, (count, rows, d, planes, length) = self.product, self.space, vectors.shape
        itemsize, form, size = space.dtype.itemsize, product.form(planes), vectors[0].size
        stride = size + 3 * 64 // itemsize  # so that the terms fall into different sets of a cache
        kept = min(weights.terms + weights.terms % 2, room)
        scale = np.array([1 / radius, 0, 2 / radius, 1], space.dtype)
        target = aligned((count, rows, d, 2, length), space.dtype)
        starts = product.starts(planes)

        def call(thread: int) -> tuple[Call, np.ndarray]:
            terms = space.buffer(thread, kept * stride + 2 * length)[length:]
            sizes = rows, d, length * itemsize, terms.ctypes.data, stride * itemsize
            return Call(*sizes, *starts, scale.ctypes.data, target=target.ctypes.data), terms

        def whole(thread: int, part: range) -> tuple[int, np.ndarray]:
            places = {"source": vectors[part.start], "target": target[part.start]}
            own = call(thread)[0]._replace(**{k: x.ctypes.data for k, x in places.items()})
            own = own._replace(columns=len(part), first_term=1, end_term=weights.terms)
            return part.start, _summed(form, own, weights, range(rows))

        if self.size < LARGE:
            parts = space.shared(whole, count, max(_A_CALL // (size * weights.terms), 1))
            return target, _matrices(np.concatenate([x for _, x in sorted(parts)]), d)
        (own, terms), states = call(0), []
        for column, result in zip(vectors, target, strict=True):
            slots = terms[: kept * stride].reshape(kept, stride)[:, :size]
            slots[0] = column.ravel()
            states += [self._shared(form, own._replace(target=result.ctypes.data), weights, slots)]
        return target, _matrices(np.concatenate(states), d)

    def _shared(self, form: Form, call: Call, weights: "_Weights", slots: np.ndarray) -> np.ndarray:
        """One large vector. Once its slots are full, they are added up and used again."""
        rows, first = self.product.rows, 0  # the term in the first slot
        most = max(rows * min(LARGE * 8, self.size // self.space.threads + 1) // self.size, 1)

        def term(k: int, _: int, part: range) -> None:
            own = call._replace(first_term=k, end_term=k + 1)
            _run(form, own._replace(first_row=part.start, end_row=part.stop))

        while True:
            end = min(weights.terms - first, len(slots))
            for k in range(2 if first else 1, end):
                self.space.shared(partial(term, k), rows, most)
            own = weights if end == weights.terms else weights.part(first, end)
            sums = self.space.shared(lambda _, part: _summed(form, call, own, part), rows, most)  # noqa: B023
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
def _weights(nodes: tuple[float, ...], accuracy: Accuracy, decay: float, itemsize: int) -> _Weights:
    terms, groups = accuracy.count(nodes[0]), math.ceil(len(nodes) / NODES_TOGETHER)
    angles, order = np.array(nodes), np.arange(terms + terms % 2)
    own = coefficients(angles, terms) * np.exp(-decay * angles)[:, None]
    spare = (0, groups * NODES_TOGETHER - len(nodes)), (0, terms % 2)
    values = np.pad(own, spare).reshape(groups, NODES_TOGETHER, -1)
    needed = abs(values).max(1) * np.exp(order * accuracy.growth) > accuracy.eps * 1e-3
    counts = (needed * order).max(1) // 2 + 1
    values *= abs(values) > 1e-30  # single precision would slow down on the rest
    return _Weights(terms, counts, np.ascontiguousarray(values.swapaxes(1, 2), f"f{itemsize}"))


def _summed(form: Form, call: Call, weights: _Weights, rows: range) -> np.ndarray:
    """Run the call on these rows, with the sums. Returns (C, nodes, pairs of levels, 2)."""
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


def _matrices(lower: np.ndarray, d: int) -> np.ndarray:
    """Hermitian ones (..., d²), from the entries on and below their diagonals."""
    places, signs = _triangle(d)
    full = lower[..., places, :] * signs
    return full[..., 0] + 1j * full[..., 1]


@lru_cache
def _triangle(d: int) -> tuple[np.ndarray, np.ndarray]:
    s, r = np.indices((d, d)).reshape(2, -1)
    high, low = np.maximum(s, r), np.minimum(s, r)
    return high * (high + 1) // 2 + low, np.stack([np.ones(d * d), np.sign(s - r)], 1)


def _combined(weights: np.ndarray, rho: np.ndarray) -> np.ndarray:
    """Not by BLAS, which would leave its threads spinning on the cores of other batches."""
    return np.einsum("kn,cnx->ckx", weights, np.ascontiguousarray(rho).view(float)).view(complex)
