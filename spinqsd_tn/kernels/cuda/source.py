"""A schedule as the source of a kernel, and as the list of operations that the kernel walks.

The source has a case for each different operation. In the list, an operation is twice its case,
plus 1 after a barrier. Each operand follows: its offset in shared memory, or else its `Place`.
"""

from functools import cache
from importlib.resources import files
from typing import NamedTuple

import numpy as np

from spinqsd_tn.kernels.cuda.schedule import SHARED, Schedule
from spinqsd_tn.kernels.cuda.snippet import block

NAME = "fused"
_MAIN = """
extern "C" __global__ void __launch_bounds__(THREADS, BLOCKS)
%s(const __grid_constant__ Call call) {
  extern __shared__ C shared[];
  for (unsigned row = blockIdx.x; row < call.rows; row += gridDim.x) {
    const unsigned trajectory = call.chosen ? call.chosen[row] : row;
    for (const int* words = (const int*)call.memory[0]; *words >= 0;) {
      if (*words & 1) __syncthreads();  // between operations
      // Opaque, or the compiler would find the indices of all cases at once, and spill them.
      unsigned t = threadIdx.x;
      asm volatile("" : "+r"(t));
      %s
    }
  }
}
"""


class _Case(NamedTuple):
    text: str
    types: tuple[str, ...]  # of its operands
    shared: tuple[bool, ...]  # whether they are in shared memory
    inputs: int  # how many of them are read; the others are written

    def source(self, number: int) -> str:
        lines, word = [], 1
        for k, (entry, shared) in enumerate(zip(self.types, self.shared, strict=True)):
            pointer = f"const {entry}*" if k < self.inputs else f"{entry}*"
            name = f"x{k}" if k < self.inputs else f"y{k - self.inputs}"
            on_chip = f"((char*)shared + words[{word}])"
            address = on_chip if shared else f"on_device(call, words + {word}, row, trajectory)"
            lines.append(f"{pointer} const {name} = ({pointer}){address};")
            word += 1 if shared else 3
        return block(f"case {number}:", *lines, self.text, f"words += {word};", "break;")


def encoded(schedule: Schedule, itemsize: int, **sizes: int) -> tuple[str, np.ndarray]:
    """`sizes` are the constants that prelude.cuh needs."""
    numbers, words = dict[_Case, int](), list[int]()
    for (snippet, operands, inputs), barrier in zip(schedule.steps, schedule.barriers, strict=True):
        homes = [(memory.home, offset) for memory, offset in operands if memory.home]
        types, shared = (use.type for use in snippet.uses), (x.slot == SHARED for x, _ in homes)
        case = _Case(snippet.text, tuple(types), tuple(shared), inputs)
        words.append(2 * numbers.setdefault(case, len(numbers)) + barrier)
        for (slot, stride, start), offset in homes:
            words += [start + offset] if slot == SHARED else [slot, stride, start + offset]
    switch = block("switch (*words >> 1)", *(case.source(k) for case, k in numbers.items()))
    lines = [f"typedef {'double' if itemsize == 8 else 'float'} R;"]
    lines += [f"constexpr unsigned {name} = {size};" for name, size in sizes.items()]
    lines += "", _prelude(), _MAIN % (NAME, switch.replace("\n", "\n      "))
    return "\n".join(lines), np.array([*words, -1], np.int32)


@cache
def _prelude() -> str:
    return (files(__package__) / "prelude.cuh").read_text(encoding="utf-8")
