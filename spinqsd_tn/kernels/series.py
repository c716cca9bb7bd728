"""The arguments of the kernel of `chebyshev`. Importing this does not load LLVM."""

from typing import Any, NamedTuple

NODES_TOGETHER = 4  # whose sums share each load of a term


class Form(NamedTuple):
    """What the machine code depends on."""

    itemsize: int
    complex_h: bool
    planes: int
    tile: int  # vector registers that a plane of the result takes

    @property
    def lanes(self) -> int:
        return lanes(self.itemsize)


class Call(NamedTuple):
    """The arguments of the kernel: counts, and addresses and strides in bytes."""

    rows: Any
    levels: Any
    line: Any  # the stride of a plane
    terms: Any  # finite numbers must lie before and after them, as far as H reads
    term: Any  # their stride
    # H, as lists of entries. Each `starts` is followed by the address at which its list ends.
    table_starts: Any  # (levels,), of entries (offset from the row, address of a table)
    row_starts: Any  # (levels, rows), of entries (offset from the vector, real, imaginary)
    scale: Any  # the address of 1/R, 0, 2/R and 1
    columns: Any = 1  # vectors, which take their turns
    source: Any = 0  # of the first terms, if they are to be copied
    first_term: Any = 0
    end_term: Any = 0
    first_row: Any = 0
    end_row: Any = 0
    # Σ weight (−i)^(k mod 2) term_k for each node, in groups of `NODES_TOGETHER`.
    groups: Any = 0
    counts: Any = 0  # (groups,): the pairs of terms that a group needs
    weights: Any = 0  # (groups, terms, NODES_TOGETHER)
    weight: Any = 0  # the stride of a group
    sums: Any = 0  # space for (NODES_TOGETHER, levels, 2) tiles
    partial: Any = 0  # zeros, for (nodes, pairs of levels, 2) vector registers
    states: Any = 0  # (columns, nodes, pairs of levels, 2), which is added to
    target: Any = 0  # (columns, rows, levels, 2, length), to which the first node is added


def lanes(itemsize: int) -> int:
    from spinqsd_tn.kernels.cpu.target import target

    return target().vector_bytes // itemsize
