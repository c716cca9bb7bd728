"""The settings of `Semiclassical`, the sizes of its core, and what its steps cost."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from spinqsd_tn.dynamics.costs import Counts, Footprint, Work
from spinqsd_tn.dynamics.runners import LARGEST_CORE, core_runner
from spinqsd_tn.dynamics.stepper import Stepper
from spinqsd_tn.dynamics.steps import default_step
from spinqsd_tn.kernels.backend import Backend
from spinqsd_tn.methods.base import ALL_TERMS, BILINEAR, Method
from spinqsd_tn.methods.exact.method import Exact
from spinqsd_tn.methods.knobs import Knob, Miniature, Scaled
from spinqsd_tn.methods.plan import Execution, Plan, Sampling, Stepping, with_jumps
from spinqsd_tn.methods.semiclassical.core import Core, ranking, strengths
from spinqsd_tn.methods.semiclassical.miniature import miniature
from spinqsd_tn.methods.semiclassical.stepper import CoreStepper
from spinqsd_tn.model import checks
from spinqsd_tn.model.bath import SpinBath
from spinqsd_tn.model.bath_drives import MODULATED
from spinqsd_tn.model.problem import Problem
from spinqsd_tn.spin import thermal
from spinqsd_tn.spin.labels import Labels, draw_labels

_PHASE = 1.5  # radians in a step. Its error is then about 1e-3, below that of any core
_ALL_QUANTUM = 2**8  # states of a bath so small that no spin is classical by default
_FIRST_CORE, _STANDING_OUT = 40, 0.4  # its states, and the least share of the coupling's variance
_GROWTH = 10  # at least, of a core's states from one size to the next: neighbours err alike
# A miniature bath has so many states, or a multiple of the core's that falls once it is large. With
# jumps, its exact solution takes as many trajectories as the method does, and not three.
_MINIATURE, _WITH_JUMPS = (2**14, (16, 64)), (2**8, (16, 16))
_LARGE = 2**21  # amplitudes
_MOST_CORE_SPINS = 40  # far beyond any memory
_MOST_PAIRED = 2000  # spins, whose pairs are held as one matrix
_DRAWING = 150  # a random label or phase, in entries
_GATES = 0.4  # the time of their products, over that of the usual ones: all lanes share a gate


@dataclass(frozen=True, repr=False)
class Semiclassical(Method):
    """For a hot bath: the strongest spins are quantum, and the others classical vectors.

    The system and those spins form a core, which starts in a random vector. Each other spin is a
    vector of length √(j(j + 1)) that precesses in the core's mean field. The cost is linear in
    their number. The error is typically 0.003 to 0.1, and **a larger core may have a larger one**.
    It is measured on a miniature of the bath, against `Exact`.

    Args:
        quantum_spins: How many are in the core. With all of them, the method is exact. By default
            it grows for as long as that is needed and lowers the error.
        dt: The largest step.
        readout: `"trace"`.

    >>> Semiclassical(6)
    Semiclassical(quantum_spins=6)
    """

    quantum_spins: int | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.quantum_spins is not None:
            self._set("quantum_spins", checks.whole_number(self.quantum_spins, "quantum_spins", 0))

    def terms(self) -> tuple[str, ...]:
        return (*ALL_TERMS, *BILINEAR, MODULATED)

    def plans(self, problem: Problem, tol: float | None) -> Iterator[Plan]:
        bath = problem.model.bath
        dt = self.dt or default_step(problem, problem.scales.total, _PHASE)
        method = self.fill(quantum_spins=_first_core(problem), dt=dt)
        assert method.quantum_spins is not None
        _check(problem, min(method.quantum_spins, len(bath)))
        core = Core(problem, *np.split(self._order(problem), [method.quantum_spins]))
        whole = Scaled(method.changed(quantum_spins=len(bath)), 2)
        knob = Knob(
            "quantum_spins",
            0,
            lambda factor: whole if factor > 1 and len(core.classical) else None,
            miniature=partial(_miniature, method, core) if len(core.classical) else None,
        )
        plan = Plan(
            method,
            problem,
            Stepping(partial(_start, core), dt),
            partial(_footprint, core),
            partial(_work, core),
            sampling=Sampling(partial(_labels, bath), _draws(core)),
            knobs=[knob],
            execution=Execution(compiles=core.amplitudes <= LARGEST_CORE),
        )
        yield with_jumps(plan)

    def _order(self, problem: Problem) -> np.ndarray:
        return ranking(problem)


@dataclass(frozen=True, repr=False)
class SemiclassicalInOrder(Semiclassical, listed=False):
    """For a miniature, whose core is listed first though it may not be the strongest."""

    def _order(self, problem: Problem) -> np.ndarray:
        return np.arange(len(problem.model.bath))


def _first_core(problem: Problem) -> int:
    """A few spins that stand out lower both the error and the noise. A few among many like them
    raise the error: they follow the system's branches, and the others only its mean.
    """
    order, strength = ranking(problem), strengths(problem)
    states = np.log(problem.model.bath.two_j[order] + 1.0).cumsum()
    if states.max(initial=0) < math.log(_ALL_QUANTUM + 0.5):
        return len(order)
    count = int((states < math.log(_FIRST_CORE + 0.5)).sum())
    return count if strength[order[:count]].sum() >= _STANDING_OUT * strength.sum() else 0


def _check(problem: Problem, count: int) -> None:
    bilinear, spins = problem.bilinear, len(problem.model.bath)
    if count > _MOST_CORE_SPINS:
        raise ValueError(f"quantum_spins={count} needs more memory than there is. Try 8.")
    if bilinear.tensors[:, 1:].any():
        raise ValueError(
            "Semiclassical takes no pairs or quadrupole terms that depend on the system's level, "
            f"as those of second order do.{problem.original_model._advice}"
        )
    if len(bilinear.spins) and spins > _MOST_PAIRED:
        raise ValueError(
            f"Semiclassical takes pairs and quadrupoles in a bath of at most {_MOST_PAIRED:,} "
            f"spins, not {spins:,}."
        )


def _miniature(method: Semiclassical, core: Core) -> Miniature:
    problem, count = core.problem, len(core.quantum)
    least, multiples = _WITH_JUMPS if problem.jumps else _MINIATURE
    times_the_core = np.clip(_LARGE / core.amplitudes, *multiples)
    bath = miniature(core, max(least / core.bath_states, times_the_core))
    exact = Semiclassical(len(bath), dt=method.dt) if problem.jumps else Exact(typical=True)
    growth = np.cumprod(problem.model.bath.two_j[core.classical[:_GROWTH]] + 1.0)
    fitting = int((core.amplitudes * growth <= LARGEST_CORE).sum())
    larger = count + min(int((growth < _GROWTH).sum()) + 1, fitting) if fitting else None
    small = replace(problem.derived(problem.model.changed(bath=bath)), whole=None)
    return Miniature(small, SemiclassicalInOrder(count, dt=method.dt), exact, larger)


def _labels(bath: SpinBath, seed: int, numbers: np.ndarray) -> Labels:
    """Directions m for which √(j(j + 1)) m has the mean ⟨J⟩."""
    if bath.is_unpolarised():
        return bath.labels(seed, numbers)
    polarization = np.linalg.norm(bath.polarization, axis=1) * np.sqrt(bath.j / (bath.j + 1))
    exponent = thermal.exponent_for(polarization, bath.two_j)
    return draw_labels(seed, numbers, bath.two_j, exponent, bath.axis)


def _draws(core: Core) -> int:
    """A random vector is a mean over the core's states, and weak vectors move that mean little."""
    strength = strengths(core.problem)
    share = strength[core.classical].sum() / max(strength.sum(), 1e-300)
    draws = min(1 / max(share, 1e-300), core.bath_states**0.5)
    return 1 if core.problem.jumps else max(int(draws), 1)


def _start(core: Core, labels: Labels | None, backend: Backend) -> Stepper:
    assert labels is not None
    runner = core_runner(backend, len(labels.numbers), core.amplitudes)
    return CoreStepper(core, labels, backend, runner)


def _footprint(core: Core) -> Footprint:
    spins, channels = len(core.problem.model.bath), len(core.problem.channels[0])
    shared = 2 * channels * spins + 20.0 * spins**2 * bool(len(core.problem.bilinear.spins))
    return Footprint(shared, 10 * core.amplitudes + 20 * spins, 2 * core.amplitudes + 5 * spins)


def _work(core: Core, steps: int) -> Work:
    d, spins, operators = core.shape[0], len(core.classical), sum(map(len, core.operators))
    levels = [core.levels(x) for x in core.gates + core.gates[:-1]]
    levels += 2 * list(core.shape[: len(core.operators)])
    products = _GATES * core.amplitudes * sum(levels) + 8 * d**3 + 1.5 * operators * spins
    products += 2.0 * spins**2 * bool(len(core.problem.bilinear.spins))
    drawn = _DRAWING * (spins + core.bath_states)
    each = Counts(multiplications=steps * products, entries=steps * (2 * spins + 20) + drawn)
    return Work(Counts(calls=steps * (100 + 4 * len(levels))), each)
