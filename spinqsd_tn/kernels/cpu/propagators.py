"""A `sequences.Program` on many small clusters, with one duration in each lane of a vector."""

import ctypes
from collections.abc import Callable, Iterator
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from spinqsd_tn.kernels.cpu.code import Code, Int, Number
from spinqsd_tn.kernels.cpu.compiler import Kernel, address_of
from spinqsd_tn.kernels.cpu.functions import FUNCTIONS
from spinqsd_tn.kernels.sequences import Opcode, Operation, Program
from spinqsd_tn.kernels.series import lanes
from spinqsd_tn.kernels.views import Kind

_WORDS = len(Operation._fields)
EntryReader = Callable[[Int, Int], Number]  # loads the entry (i, j) of a matrix


class _Call(NamedTuple):
    """The arguments of the kernel: counts, addresses, and strides in bytes."""

    clusters: Any
    levels: Any
    energies: Any
    spectrum: Any  # the stride of a cluster in `energies`
    matrices: Any
    stack: Any  # the stride of a cluster in `matrices`
    times: Any
    row: Any  # the size of `times`
    operations: Any
    end: Any  # the address at which `operations` end
    results: Any
    paths: Any
    slots: Any
    target: Any
    plane: Any  # the stride to its imaginary parts


def overlaps(
    program: Program, energies: np.ndarray, matrices: np.ndarray, times: np.ndarray
) -> np.ndarray:
    """The real and imaginary parts (2, n, pairs r < s, T), computed without the interpreter's lock.

    The n clusters have the energies (n, S, D) and the matrices (n, M, D, D).
    """
    (count, _, levels), width, paths = energies.shape, lanes(8), len(program.results)
    energies = np.ascontiguousarray(energies, np.float64)
    matrices = np.ascontiguousarray(matrices, np.complex128)
    padded = np.concatenate([times, np.zeros(-len(times) % width)])
    operations, results = np.array(program.operations), np.array(program.results, np.int64)
    operations.view(np.int64)[:, :-1] = operations[:, :-1].astype(np.int64)
    slots = np.empty((program.slots * levels**2 * 2 + 1) * width)
    target = np.empty((2, count, paths * (paths - 1) // 2, len(padded)))
    call = _Call(
        clusters=count,
        levels=levels,
        energies=energies.ctypes.data,
        spectrum=energies[0].nbytes,
        matrices=matrices.ctypes.data,
        stack=matrices[0].nbytes,
        times=padded.ctypes.data,
        row=padded.nbytes,
        operations=operations.ctypes.data,
        end=operations.ctypes.data + operations.nbytes,
        results=results.ctypes.data,
        paths=paths,
        slots=slots.ctypes.data + -slots.ctypes.data % (8 * width),  # aligned to a vector
        target=target.ctypes.data,
        plane=target[0].nbytes,
    )
    table = np.array(call, np.int64)
    _function(max(x for x in (1, 2, 3, 4) if levels % x == 0))(table.ctypes.data, 0)
    return target[..., : len(times)]


@cache
def _function(tile: int) -> Callable[[int, int], None]:
    address = address_of(Kernel(propagators, (tile,)), 8)
    return ctypes.CFUNCTYPE(None, ctypes.c_int64, ctypes.c_int64)(address)


def propagators(code: Code, tile: int) -> None:
    """`tile` entries of a product are summed at once. It divides the levels."""
    call = _Call(*(code.table[k] for k in range(len(_Call._fields))))
    pairs = call.paths * (call.paths - 1) // 2
    for index in code.range(0, call.clusters):
        for time in code.range(0, call.row, 8 * lanes(8)):
            cluster = _Cluster(code, call, index, tile)
            for operation in code.range(call.operations, call.end, 8 * _WORDS):
                cluster.apply(operation, call.times + time)
            for s in code.range(1, call.paths):
                for r in code.range(0, s):
                    place = index * pairs + s * (s - 1) // 2 + r
                    target = call.target + place * call.row + time
                    real, imag = cluster.overlap(call.results[r], call.results[s]).parts
                    real.store(target)
                    imag.store(target + call.plane)


class _Cluster:
    def __init__(self, code: Code, call: _Call, cluster: Int, tile: int) -> None:
        self.code, self.call, self.tile, self.width = code, call, tile, lanes(8)
        self.levels, self.entry = call.levels, 16 * self.width
        self.energies = call.energies + cluster * call.spectrum
        self.matrices = call.matrices + cluster * call.stack

    def apply(self, operation: Int, times: Int) -> None:
        code, (opcode, slot, first, second) = self.code, (operation[k] for k in range(4))
        target, left, right = map(self._slot, (slot, first, second))
        U, V = self._matrix(left), self._matrix(right)
        M, R = self._shared(first), self._shared(second)

        def case(kind: Opcode) -> Any:
            return code.when(code.builder.icmp_signed("==", opcode.value, code.integer(kind).value))

        with case(Opcode.PHASES):
            span = code.load(times, self.width) * code.load(operation + 32, 1).spread(self.width)
            for k in code.range(0, self.levels):
                energy = code.load(self.energies + (first * self.levels + k) * 8, 1)
                angle = Number(energy.spread(self.width) * span)
                cos, sin = (FUNCTIONS[name](angle).real for name in ("cos", "sin"))
                Number(cos, -sin).store(target + k * self.entry)
        with case(Opcode.TURN):
            self._product(
                target, lambda i, k: M(i, k) * self._at(right, k), lambda k, j: M(j, k).conj()
            )
        with case(Opcode.ROWS):
            for i, j, address in self._entries(target):
                (self._at(left, i) * V(i, j)).store(address)
        with case(Opcode.COLUMNS):
            for i, j, address in self._entries(target):
                (U(i, j) * self._at(right, j)).store(address)
        with case(Opcode.PRODUCT):
            self._product(target, U, V)
        with case(Opcode.ROOT):
            self._product(target, U, R)

    def overlap(self, first: Int, second: Int) -> Number:
        left, right = self._slot(first), self._slot(second)
        sums = self.code.zeros(self.width, 2 * self.tile)
        for k in self.code.range(0, self.levels * self.levels, self.tile, sums):
            for n in range(self.tile):
                a, b = self._at(left, k + n), self._at(right, k + n)
                parts = slice(2 * n, 2 * n + 2)
                sums[parts] = Number(*sums[parts]).plus_product(a, b.conj()).parts
        return Number(sum(sums[2::2], sums[0]), sum(sums[3::2], sums[1]))

    def _product(self, target: Int, left: EntryReader, right: EntryReader) -> None:
        for i, j, address in self._entries(target, self.tile):
            sums = self.code.zeros(self.width, 2 * self.tile)
            for k in self.code.range(0, self.levels, carry=sums):
                factor = left(i, k)
                for n in range(self.tile):
                    parts = slice(2 * n, 2 * n + 2)
                    sums[parts] = Number(*sums[parts]).plus_product(factor, right(k, j + n)).parts
            for n, part in enumerate(sums):
                part.store(address + n * 8 * self.width)

    def _entries(self, target: Int, step: int = 1) -> Iterator[tuple[Int, Int, Int]]:
        for i in self.code.range(0, self.levels):
            for j in self.code.range(0, self.levels, step):
                yield i, j, target + (i * self.levels + j) * self.entry

    def _slot(self, number: Int) -> Int:
        return self.call.slots + number * self.levels * self.levels * self.entry

    def _at(self, slot: Int, index: Int) -> Number:
        return self.code.number(slot + index * self.entry, Kind(self.width, True), self.width)

    def _matrix(self, slot: Int) -> EntryReader:
        return lambda i, j: self._at(slot, i * self.levels + j)

    def _shared(self, number: Int) -> EntryReader:
        """One of the cluster's input matrices, which is the same at all durations."""
        start, kind = self.matrices + number * self.levels * self.levels * 16, Kind(1, True)
        return lambda i, j: self.code.number(start + (i * self.levels + j) * 16, kind, self.width)
