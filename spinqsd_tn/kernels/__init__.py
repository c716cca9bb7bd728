"""The compiled CPU path.

A step is written once, in PyTorch. To compile it, it is called on `Symbol`s that stand for a
batch of one run. That records a list of calls to a few machine kernels, which is then run for
all runs of the batch, without the interpreter's lock. `docs/kernels.md` has the design.

Only `marks`, `runner`, `sequences`, `series`, `sources` and `stopwatch` may be imported at
start-up: the others load LLVM.
"""

from spinqsd_tn.kernels import sources  # noqa: F401  (before any other module of it is read)
