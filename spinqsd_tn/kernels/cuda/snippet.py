"""One operation as C++ that all threads of a block run, with its sizes and strides written in.

Its inputs are the pointers x0, x1, … and its outputs y0, y1, …. The thread's number is t.
"""

from typing import NamedTuple

import numpy as np

from spinqsd_tn.kernels.views import ABSOLUTE, CALLS, Buffer, View, emit


class Use(NamedTuple):
    """Of one operand."""

    type: str  # "C", "R" or "int"
    nbytes: int  # that are touched
    often: bool  # whether each of them is, so that it is worth a place in shared memory
    span: int = 0  # bytes from its first entry, which hold all that is touched; or 0


class Snippet(NamedTuple):
    text: str
    uses: tuple[Use, ...]  # of the inputs, and then of the outputs


def threads() -> int:
    return CALLS.get().machine.threads


def for_each(variable: str, count: int, *body: str) -> str:
    """A loop whose passes are spread over the threads."""
    if count <= threads():
        return block(f"if (const unsigned {variable} = t; {variable} < {count})", *body)
    loop = f"for (unsigned {variable} = t; {variable} < {count}; {variable} += THREADS)"
    return "#pragma unroll 1\n" + block(loop, *body)


def block(head: str, *body: str) -> str:
    return f"{head} {{\n  " + "\n".join(body).replace("\n", "\n  ") + "\n}"


def loaded(view: View, pointer: str, offset: str) -> str:
    return f"conj({pointer}[{offset}])" if view.conjugated else f"{pointer}[{offset}]"


def type_name(is_complex: bool) -> str:
    return "C" if is_complex else "R"


def entry_offsets(matrices: View) -> list[np.ndarray]:
    """`View.offsets`, counted in entries of its type."""
    return [offsets >> matrices.is_complex for offsets in matrices.offsets()]


class Writer:
    """It collects the operands of a snippet, and names them."""

    def __init__(self) -> None:
        self._inputs: list[tuple[View, Use]] = []
        self._outputs: list[tuple[View, Use]] = []

    def input(self, view: View, often: bool = False) -> str:
        self._inputs.append((view, _use(view, often)))
        return f"x{len(self._inputs) - 1}"

    def output(self, view: View, often: bool = False) -> str:
        self._outputs.append((view, _use(view, often)))
        return f"y{len(self._outputs) - 1}"

    def table(self, numbers: np.ndarray) -> str:
        values = numbers.astype(np.int32)
        view = View(Buffer(1, values.nbytes, ABSOLUTE, 0, values), np.zeros(1, int), False)
        self._inputs.append((view, Use("int", values.nbytes, False)))
        return f"x{len(self._inputs) - 1}"

    def offset(self, variable: str, offsets: np.ndarray) -> str:
        """An expression for offsets[variable], of which the first is 0.

        Those of a strided tensor are a sum over the digits of the variable. Others need a table.
        """
        terms, below = list[str](), 1
        while offsets.any():
            rest = f"{variable} / {below}" if below > 1 else variable
            if (radix := _radix(offsets)) == 1:
                return " + ".join([*terms, f"{self.table(offsets)}[{rest}]"])
            if stride := int(offsets[1]):
                digit = f"{rest} % {radix}" if radix < len(offsets) else rest
                terms.append(f"int({digit})" + f" * {stride}" * (stride != 1))
            offsets, below = offsets[::radix], below * radix
        return " + ".join(terms) or "0"

    def entry(self, variable: str, view: View) -> str:
        """`offset`, for the entries of a view in row-major order."""
        return self.offset(variable, (view.index.ravel() - view.first) >> view.is_complex)

    def emit(self, *lines: str) -> None:
        inputs, outputs = ([view for view, _ in x] for x in (self._inputs, self._outputs))
        uses = tuple(use for _, use in self._inputs + self._outputs)
        emit(Snippet("\n".join(lines), uses), inputs, outputs)


def separates(offsets: np.ndarray, low: int) -> bool:
    """Whether each is that of its remainder by `low`, plus that of the rest."""
    if len(offsets) % low:
        return False
    return np.array_equal(offsets.reshape(-1, low), offsets[::low, None] + offsets[:low])


def _radix(offsets: np.ndarray) -> int:
    """The length of the fastest axis that has one stride."""
    uneven = np.flatnonzero(offsets != np.arange(len(offsets)) * offsets[1])
    longest = int(uneven[0]) if len(uneven) else len(offsets)
    return next(low for low in range(longest, 0, -1) if separates(offsets, low))


def _use(view: View, often: bool) -> Use:
    nbytes = len(np.unique(view.index)) * view.unit * (1 + view.is_complex)
    span = (int(view.index.max()) - view.first + 1 + view.is_complex) * view.unit
    if view.index.min() < view.first:
        span = 0
    return Use(type_name(view.is_complex), nbytes, often, span)
