"""The rule for what runs a batch: PyTorch, CUDA graphs, fused kernels, or kernels for a CPU.

The constants for a CPU are from `experiments/benchmarks/kernels.py crossover`.
"""

import math

import torch

from spinqsd_tn.dynamics.costs import chosen_kernels
from spinqsd_tn.kernels.backend import Backend
from spinqsd_tn.kernels.cuda.graphs import GraphRunner
from spinqsd_tn.kernels.runner import Runner

_LARGEST_SITE = 2**19  # entries of one tensor; beyond, PyTorch's products are as fast on one thread
_LARGEST_SITE_WITH_MANY_THREADS = 2**16  # since PyTorch uses them all for one state
# Beyond these sides, a vector of sites overflows the caches, and trajectories go one at a time.
_LONGEST_SIDE_ACROSS = {"tdvp": 42, "tebd": 66}
_LARGEST_HIERARCHY = 2**21  # beyond, the tables of a program take the memory of a few trajectories
LARGEST_CORE = 2**18  # amplitudes. Likewise
# On a GPU. Beyond, not one tensor of a site fits a block's shared memory, in either precision.
_LARGEST_FUSED_SITE = 2**15
_LARGEST_FUSED_HIERARCHY = 2**18  # beyond, a batch has too few trajectories for the blocks


def torch_runner(backend: Backend) -> Runner:
    """For steps that are not compiled."""
    return Runner() if backend.on_cpu else GraphRunner(backend)


def fused_runner(backend: Backend, count: int) -> Runner:
    """For steps that are not compiled for a CPU."""
    if not backend.fused or count == 1:
        return torch_runner(backend)
    from spinqsd_tn.kernels.cuda.fusing import FusedRunner

    return FusedRunner(backend, count, insists=chosen_kernels() == "compiled")


def chain_runner(
    backend: Backend, count: int, side: float, largest: float, integrator: str
) -> Runner:
    """For `count` chains whose sites are like matrices `side` × `side`, and whose largest tensor
    has `largest` entries.
    """
    limit: float = _LARGEST_FUSED_SITE
    if backend.on_cpu:
        limit = max(_LARGEST_SITE / torch.get_num_threads() ** 1.5, _LARGEST_SITE_WITH_MANY_THREADS)
    if largest > limit:
        return torch_runner(backend)
    return runner_for(backend, count, side, side <= _LONGEST_SIDE_ACROSS[integrator])


def hierarchy_runner(backend: Backend, count: int, entries: float) -> Runner:
    """For `count` trajectories whose auxiliary states, apart from ψ, have this many entries."""
    limit = _LARGEST_HIERARCHY if backend.on_cpu else _LARGEST_FUSED_HIERARCHY
    return runner_for(backend, count) if 0 < entries <= limit else torch_runner(backend)


def core_runner(backend: Backend, count: int, amplitudes: float) -> Runner:
    """For `count` trajectories that are each one vector, on which small gates act."""
    if amplitudes > (LARGEST_CORE if backend.on_cpu else _LARGEST_FUSED_SITE):
        return torch_runner(backend)
    return runner_for(backend, count)


def runner_for(backend: Backend, count: int, side: float = 1, fits_lanes: bool = True) -> Runner:
    """The faster layout for `count` trajectories of matrices about `side` × `side`."""
    if not backend.compiled:
        return fused_runner(backend, count)
    from spinqsd_tn.kernels.cpu.runner import CompiledRunner, lanes

    width = lanes(backend.dtype)
    # Along the bond, short rows leave lanes idle, so a trajectory takes this many times as long.
    along = count * min(0.9 + 1.3 * width / side, width / 2 + 1)
    across = math.ceil(count / width) * width if fits_lanes else math.inf
    return CompiledRunner(count, width if across <= along else 1, backend.dtype)
