"""From the spaces that a sequence leads through to the overlaps of the clusters' propagators."""

import itertools
import math
from collections.abc import Sequence

import torch
from torch import Tensor

from spinqsd_tn.kernels.sequences import Opcode, Operation, Program
from spinqsd_tn.methods.dephasing.matrices import overlaps
from spinqsd_tn.methods.dephasing.spectra import phases

_BY_PROJECTORS = 16  # levels, up to which all durations of a cluster are one product

Path = tuple[tuple[int, float], ...]  # each stretch's space and share of the duration


def program_of(paths: Sequence[Path], root: int | None) -> Program:
    """In the eigenbasis of the first space, whose propagators are then diagonal.

    `root` is the place among the matrices of the root of the initial state, if that is needed.
    Halved at powers of two, a periodic sequence of K pulses takes about 2 log K products.
    """
    operations, known, home = list[Operation](), dict[Path, int](), paths[0][0][0]

    def add(opcode: Opcode, first: int, second: int = 0, share: float = 0.0) -> int:
        operations.append(Operation(opcode, len(operations), first, second, share))
        return len(operations) - 1

    def is_diagonal(slot: int) -> bool:
        return operations[slot].opcode == Opcode.PHASES

    def along(path: Path) -> int:
        if path in known:
            return known[path]
        if len(path) == 1:
            space, share = path[0]
            slot = add(Opcode.PHASES, space, share=share)
            return known.setdefault(path, slot if space == home else add(Opcode.TURN, space, slot))
        cut = 2 ** ((len(path) - 1).bit_length() - 1)
        right, left = along(path[:cut]), along(path[cut:])
        opcode = Opcode.COLUMNS if is_diagonal(right) else Opcode.PRODUCT
        return known.setdefault(
            path, add(Opcode.ROWS if is_diagonal(left) else opcode, left, right)
        )

    results = [along(_joined(path)) for path in paths]
    results = [add(Opcode.TURN, home, x) if is_diagonal(x) else x for x in results]
    results = results if root is None else [add(Opcode.ROOT, x, root) for x in results]
    return _with_slots_reused(operations, results)


def _joined(path: Path) -> Path:
    stays = itertools.groupby(path, lambda stretch: stretch[0])
    return tuple((space, math.fsum(share for _, share in stay)) for space, stay in stays)


def _with_slots_reused(operations: list[Operation], results: list[int]) -> Program:
    def factors(operation: Operation) -> dict[str, int]:
        names = {Opcode.PHASES: [], Opcode.TURN: ["second"], Opcode.ROOT: ["first"]}
        return {x: getattr(operation, x) for x in names.get(operation.opcode, ["first", "second"])}

    last = {x: each.slot for each in operations for x in factors(each).values()}
    last |= dict.fromkeys(results, len(operations))
    reusing, places, free, fresh = [], list[int](), list[int](), itertools.count()
    for operation in operations:
        places.append(free.pop() if free else next(fresh))
        moved = {name: places[x] for name, x in factors(operation).items()}
        reusing.append(operation._replace(slot=places[-1], **moved))  # type: ignore[arg-type]
        free += {places[x] for x in factors(operation).values() if last[x] == operation.slot}
    return Program(reusing, [places[x] for x in results], next(fresh))


def in_torch(program: Program, energies: Tensor, matrices: Tensor, times: Tensor) -> Tensor:
    """As `kernels.propagators.overlaps`. A slot holds (n, T, D) or (n, T, D, D)."""
    slots: dict[int, Tensor] = {}
    for opcode, slot, first, second, share in program.operations:
        match opcode:
            case Opcode.PHASES:
                slots[slot] = phases(energies[:, None, first] * (share * times[:, None]))
            case Opcode.TURN:
                slots[slot] = _turned(matrices[:, first], slots[second])
            case Opcode.ROWS:
                slots[slot] = slots[first][..., None] * slots[second]
            case Opcode.COLUMNS:
                slots[slot] = slots[first] * slots[second][:, :, None]
            case Opcode.PRODUCT:
                slots[slot] = slots[first] @ slots[second]
            case Opcode.ROOT:
                slots[slot] = slots[first] @ matrices[:, None, second]
    values = overlaps([slots[x] for x in program.results]).mT
    return torch.stack([values.real, values.imag])


def _turned(basis: Tensor, turns: Tensor) -> Tensor:
    count, size, _ = basis.shape
    if size > _BY_PROJECTORS:
        scaled = (basis[:, None] * turns[:, :, None]).flatten(1, 2)
        return (scaled @ basis.mH).view(count, -1, size, size)
    projectors = basis.mT[..., None] * basis.mH[:, :, None]
    return (turns @ projectors.flatten(2)).view(count, -1, size, size)
