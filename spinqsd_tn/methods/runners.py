"""The rule for what runs a batch: PyTorch, or kernels across runs or along the bond."""

from spinqsd_tn.kernels.runner import Runner
from spinqsd_tn.methods.base import Backend

_MOST_ENTRIES = 2**20
_MOST_BYTES_IN_LANES = 2**18


def runner_for(backend: Backend, count: int, largest: int = 0) -> Runner:
    """For `count` runs, whose inner loop works on tensors of up to `largest` entries each."""
    if not backend.compiled or largest > _MOST_ENTRIES:
        return Runner()
    from spinqsd_tn.kernels.compiled import CompiledRunner, lanes

    width = lanes(backend.dtype)
    import os
    across = 2 * count > width and largest * width * backend.dtype.itemsize <= int(os.environ.get("LB", _MOST_BYTES_IN_LANES))
    return CompiledRunner(count, width if across else 1, backend.dtype)
