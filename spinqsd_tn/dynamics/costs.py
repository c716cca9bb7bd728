"""Memory and work are counted, not timed, so that the same call always takes the same path."""

import math
import os
from typing import NamedTuple

from spinqsd_tn.model import checks


class Footprint(NamedTuple):
    """A method's peak memory in complex numbers. Floats, since a refusal may be astronomical."""

    shared: float  # whatever the size of the batch
    each: float  # for each trajectory
    active: float  # the part of `each` that the inner loop reuses, and that should fit the cache
    more_in_single: float = 0  # what `shared` grows by in complex64, where kernels keep more terms

    def of(self, ntraj: float) -> float:
        return self.shared + ntraj * self.each


class Counts(NamedTuple):
    calls: float = 0  # operations on whole tensors
    matrices: float = 0  # products and decompositions of one small matrix
    multiplications: float = 0  # complex ones, within those
    entries: float = 0  # that are copied, or combined one by one


class Work(NamedTuple):
    """Of a batch, from the first time to the last."""

    shared: Counts
    each: Counts


class Cost(NamedTuple):
    """About the seconds of one core."""

    shared: float
    each: float

    def of(self, ntraj: float) -> float:
        return self.shared + ntraj * self.each


# The cost of one of each. `experiments/benchmarks/kernels.py costs` sets them against the clock.
_PRICES = {
    "torch": Counts(calls=1e-5, matrices=5e-7, multiplications=6e-10, entries=2.7e-8),
    "compiled": Counts(calls=2.7e-7, matrices=1.3e-8, multiplications=3.2e-10, entries=2e-9),
}
_COMPILING = 0.3  # loading LLVM and recording the steps
# Recording a step for a GPU takes up to a second. Graphs that are as fast as ten cores then spend
# twice that on a job of this cost.
_FUSING = 20
SINGLE_PRECISION = 0.55  # the cost of a trajectory in complex64, over that in complex128
_TORCH_BATCH = 1024  # the most trajectories that share one call


def cost(work: Work, compiles: bool) -> Cost:
    """On the backend that a job of many trajectories would take."""
    plain, compiled = (_priced(work, backend) for backend in ("torch", "compiled"))
    if not compiles:
        return plain
    return Cost(min(plain.shared, compiled.shared + _COMPILING), compiled.each)


def runge_kutta_work(footprint: Footprint, steps: int) -> Work:
    """Of steps that pass a few times over the active memory."""
    return Work(Counts(calls=200 * steps), Counts(entries=steps * (footprint.active + 40)))


def in_seconds(seconds: float) -> Counts:
    """For the work of a solver that does not compile, and has its own estimate."""
    return Counts(multiplications=seconds / _PRICES["torch"].multiplications)


def in_compiled_seconds(seconds: float) -> Counts:
    return Counts(entries=seconds / _PRICES["compiled"].entries)


def chosen_kernels() -> str:
    choice = os.environ.get("SPINQSD_KERNELS") or "auto"
    return checks.one_of(choice, "The variable SPINQSD_KERNELS", ("auto", "graphs", *_PRICES))


def worth_compiling(work: Work, compiles: bool, ntraj: int) -> bool:
    """Whether a job on the CPU gains from kernels. SPINQSD_KERNELS overrides the count."""
    choice, (shared, each) = chosen_kernels(), _priced(work, "torch")
    worth = shared * math.ceil(ntraj / _TORCH_BATCH) + ntraj * each > _COMPILING
    return compiles and choice != "torch" and (worth or choice == "compiled")


def worth_fusing(work: Work, compiles: bool, ntraj: int) -> bool:
    """The same for a job on a GPU."""
    choice, worth = chosen_kernels(), _priced(work, "compiled").of(ntraj) > _FUSING
    return compiles and (choice == "compiled" or (choice == "auto" and worth))


def _priced(work: Work, backend: str) -> Cost:
    return Cost(*(sum(n * x for n, x in zip(part, _PRICES[backend], strict=True)) for part in work))
