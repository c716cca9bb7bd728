"""The propagators of a pulse sequence as a list of operations. Importing this loads no LLVM."""

from enum import IntEnum
from typing import NamedTuple


class Opcode(IntEnum):
    """What an operation puts in its slot. D is a diagonal, and U a matrix."""

    PHASES = 0  # D = exp(−i energies[first] × share × duration)
    TURN = 1  # M D M†, with M = matrices[first]
    ROWS = 2  # D U
    COLUMNS = 3  # U D
    PRODUCT = 4  # U U
    ROOT = 5  # U matrices[second]


class Operation(NamedTuple):
    opcode: Opcode
    slot: int
    first: int  # the slots of its factors, unless `Opcode` says otherwise
    second: int = 0
    share: float = 0.0


class Program(NamedTuple):
    operations: list[Operation]
    results: list[int]  # the slots that end with the matrices X_r, for tr(X_r X_s†)
    slots: int
