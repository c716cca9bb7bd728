"""Where a block keeps each tensor, and where its threads must wait for each other.

A tensor is in shared memory for each *stay*: a stretch of operations that use it again and again.
Between its stays it is in device memory. So a site is read when the sweep comes to it, and written
when the sweep moves on, and nothing in between leaves the multiprocessor.
"""

import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cache
from typing import NamedTuple

import numpy as np

from spinqsd_tn.kernels.cuda.snippet import Snippet, Use

OPERATIONS, CONSTANTS, SCRATCH, FIRST_RESULT = range(4)  # the slots of `Call` in prelude.cuh
SHARED = -1
ALIGNMENT = 16  # bytes: a complex number in double precision
_IDLE = 12  # operations without a use that end a stay; a site's tensors are used more often
_PARTS = 5  # a table has more parts than this, which a 2 × 2 matrix has not
_SMALL = 256  # bytes, up to which a tensor takes too little room to count as a table
_LARGE = 2**12  # bytes, beyond which a tensor must leave room for the small ones, which come last
_RESERVE = 2**14  # bytes of that room: four of the largest small tensors


class Place(NamedTuple):
    slot: int
    stride: int  # bytes between the copies of two trajectories, or in scratch, of two blocks
    offset: int


@dataclass(eq=False)
class Memory:
    """Of one tensor."""

    size: int
    home: Place | None = None  # in device memory. A temporary gets one if it needs one
    type: str | None = None  # that it must be copied as, since its home is aligned no better
    within: "tuple[Memory, int] | None" = None  # the table that it is a part of, and its offset

    @property
    def is_temporary(self) -> bool:
        return self.home is None and self.within is None


class Instruction(NamedTuple):
    snippet: Snippet
    operands: list[tuple[Memory, int]]  # with offsets in bytes
    inputs: int  # how many of them are read; the others are written


@dataclass(eq=False)
class _Stay:
    memory: Memory
    first: int
    last: int
    last_write: int | None = None
    wanted: bool = False  # whether it is worth a place in shared memory
    shared: Memory | None = None  # its copy in shared memory, if it gets one


class Schedule(NamedTuple):
    steps: list[Instruction]  # each of whose operands has a home
    barriers: list[bool]  # before each
    shared_bytes: int
    scratch_bytes: int

    def traffic(self) -> np.ndarray:
        """The bytes that one trajectory reads from device memory and writes to it, (2, 2): in its
        arguments and results, and then in scratch. What all trajectories share does not count.
        """
        totals = np.zeros((2, 2), int)
        for snippet, operands, inputs in self.steps:
            for k, ((memory, _), use) in enumerate(zip(operands, snippet.uses, strict=True)):
                if memory.home and memory.home.stride:
                    totals[int(memory.home.slot == SCRATCH), int(k >= inputs)] += use.nbytes
        return totals


def scheduled(steps: list[Instruction], room: int, itemsize: int) -> Schedule:
    """With at most `room` bytes of shared memory."""
    tables, undivided = _tables(steps), _stays(steps)
    steps = list(_in_parts(steps, tables))
    stays = _stays(steps) | {table: undivided[table] for table in tables}

    wanted = [x for memory in stays if memory not in tables for x in stays[memory] if x.wanted]
    offsets, shared_bytes = _packed([(x.memory.size, x.first, x.last) for x in wanted], room)
    for stay, offset in zip(wanted, offsets, strict=True):
        if offset is not None:
            stay.shared = Memory(stay.memory.size, Place(SHARED, 0, offset))

    # A temporary needs a home in scratch, unless it spends its whole life in shared memory.
    homeless = [x for x in stays if x.is_temporary and (stays[x][1:] or not stays[x][0].shared)]
    lives = [(x.size, stays[x][0].first, stays[x][-1].last) for x in homeless]
    offsets, scratch_bytes = _packed(lives, math.inf)
    for memory, offset in zip(homeless, offsets, strict=True):
        assert offset is not None
        memory.home = Place(SCRATCH, scratch_bytes, offset)

    steps = list(_with_copies(steps, stays, itemsize))
    return Schedule(steps, list(_barriers(steps)), shared_bytes, scratch_bytes)


def _tables(steps: list[Instruction]) -> set[Memory]:
    """Tensors that are used a part at a time, as those with an entry for each site are. In shared
    memory they would stay throughout, and grow with the chain.
    """
    return {
        memory
        for snippet, operands, _ in steps
        for (memory, _), use in zip(operands, snippet.uses, strict=True)
        if use.type == "int" or (_PARTS * use.nbytes < memory.size and memory.size > _SMALL)
    }


def _in_parts(steps: list[Instruction], tables: set[Memory]) -> Iterator[Instruction]:
    """With each compact part of a table that is read often as a tensor of its visits."""

    @cache
    def part(table: Memory, offset: int, use: Use) -> tuple[Memory, int]:
        if table in tables and use.often and 0 < use.span <= 2 * use.nbytes:
            return Memory(use.span, None, use.type, (table, offset)), 0
        return table, offset

    for snippet, operands, count in steps:
        inputs = [part(*x, use) for x, use in zip(operands[:count], snippet.uses, strict=False)]
        yield Instruction(snippet, inputs + operands[count:], count)


def _stays(steps: list[Instruction]) -> dict[Memory, list[_Stay]]:
    stays = defaultdict[Memory, list[_Stay]](list)
    for time, (snippet, operands, inputs) in enumerate(steps):
        for k, ((memory, _), use) in enumerate(zip(operands, snippet.uses, strict=True)):
            visits, is_number = stays[memory], memory.size <= ALIGNMENT
            if visits and (time - visits[-1].last <= _IDLE or is_number or k >= inputs):
                visits[-1].wanted |= time > visits[-1].last
            else:
                visits.append(_Stay(memory, time, time))
            stay = visits[-1]
            stay.last, stay.wanted = time, stay.wanted or use.often
            stay.last_write = time if k >= inputs else stay.last_write
    for memory, visits in stays.items():
        visits[0].wanted |= memory.is_temporary and len(visits) == 1
    return stays


def _packed(lives: Sequence[tuple[int, int, int]], room: float) -> tuple[list[int | None], int]:
    """An offset for each (size, first step, last step) that fits, and the bytes that they take.

    The largest go first, each to the lowest place that is free for all its life.
    """
    offsets: list[int | None] = [None] * len(lives)
    placed, count = np.zeros((4, len(lives)), np.int32), 0
    for k in sorted(range(len(lives)), key=lambda k: -lives[k][0]):
        size, first, last = lives[k]
        size = -(-size // ALIGNMENT) * ALIGNMENT
        low, high, begins, ends = placed[:, :count]
        met = np.flatnonzero((begins <= last) & (ends >= first))
        met = met[low[met].argsort()]
        starts = np.maximum.accumulate(np.append(0, high[met]))
        offset = int(starts[np.append(starts[:-1] + size <= low[met], True).argmax()])
        if offset + size <= room - _RESERVE * (size > _LARGE):
            offsets[k], placed[:, count] = offset, (offset, offset + size, first, last)
            count += 1
    return offsets, int(placed[1].max(initial=0))


def _with_copies(
    steps: list[Instruction], stays: dict[Memory, list[_Stay]], itemsize: int
) -> Iterator[Instruction]:
    """The steps on the copies in shared memory, with the steps that fetch and return those."""

    def copy(source: tuple[Memory, int], target: Memory, memory: Memory) -> Instruction:
        kind = memory.type or ("R" if memory.size % (2 * itemsize) else "C")
        count, use = memory.size // (itemsize << (kind == "C")), Use(kind, memory.size, False)
        text = f"#pragma unroll 4\nfor (unsigned n = t; n < {count}; n += THREADS) y0[n] = x0[n];"
        return Instruction(Snippet(text, (use, use)), [source, (target, 0)], 1)

    beginning, written = defaultdict(list), defaultdict(list)
    for stay in (x for visits in stays.values() for x in visits):
        beginning[stay.first].append(stay)
        written[stay.last_write].append(stay)
    where = dict[Memory, tuple[Memory, int]]()
    for time, step in enumerate(steps):
        for stay in beginning[time]:
            at_home = stay.memory.within or (stay.memory, 0)
            where[stay.memory] = (stay.shared, 0) if stay.shared else at_home
            if stay.shared and stay.last_write is None:
                yield copy(at_home, stay.shared, stay.memory)
        yield step._replace(operands=[(where[x][0], where[x][1] + at) for x, at in step.operands])
        for stay in written[time]:
            if stay.shared and stay.memory.home:
                yield copy((stay.shared, 0), stay.memory, stay.memory)


def _barriers(steps: list[Instruction]) -> Iterator[bool]:
    """One is needed before a step reads what another has written, or overwrites what it has used.

    Steps that write the same tensor write different entries. The first step waits for the block's
    previous trajectory.
    """
    read, written = set[Memory](), set[Memory]()
    for time, (_, operands, count) in enumerate(steps):
        inputs, outputs = {x for x, _ in operands[:count]}, {x for x, _ in operands[count:]}
        reused = (_overlap(x, y) for x in outputs for y in read | written if x is not y)
        if needed := not time or not inputs.isdisjoint(written) or any(reused):
            read, written = set(), set()
        read |= inputs
        written |= outputs
        yield needed


def _overlap(first: Memory, second: Memory) -> bool:
    assert first.home and second.home
    (slot, _, a), (other, _, b) = first.home, second.home
    return slot == other and a < b + second.size and b < a + first.size
