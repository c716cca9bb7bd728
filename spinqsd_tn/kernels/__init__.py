"""One step, three back ends.

A step is written once, in PyTorch. To compile it, `record` calls it on `Symbol`s, which gives a
list of operations on one trajectory that knows no machine. `lowering` turns those into calls of the
kernels of `cpu` or of `cuda`. `docs/internals/kernels.md` has the design.

Nothing in `cpu` may be imported at start-up, since it loads LLVM.
"""

from spinqsd_tn.kernels import disk_cache  # noqa: F401  (it notes the source before any is loaded)
