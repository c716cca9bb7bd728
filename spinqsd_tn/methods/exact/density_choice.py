"""The choice between the engines for the density matrix that need no steps, and one that does."""

import contextlib
import math
from collections.abc import Callable, Iterator
from functools import partial

import numpy as np

from spinqsd_tn.dynamics import costs
from spinqsd_tn.methods.base import Method
from spinqsd_tn.methods.exact.blocks import Sectored
from spinqsd_tn.methods.exact.density import Density
from spinqsd_tn.methods.exact.engine import Engine
from spinqsd_tn.methods.exact.harmonics import Wave
from spinqsd_tn.methods.exact.relaxing import Exponentiated, Iterated, Relaxing
from spinqsd_tn.methods.exact.sectors import MOST_SECTORS
from spinqsd_tn.model.problem import Problem

_MOST_LEVELS = 16  # of the system, whose dissipator is dense
_MOST_STATES = 128  # of a sector whose Lindbladian may be held, and its entries that are reached:
_MOST_ENTRIES = 5200  # a matrix of 200 MB
_MOST_ITERATED = 2**22  # entries of ρ in all harmonics, for which the iteration holds 5 GB
_STRONGEST = 10  # a Rabi frequency over the damping. The iteration has stalled at 40
_CHEAP = 0.005  # seconds, which weighing another engine would add


def density_engine(given: Method, problem: Problem) -> Engine:
    return cheapest(given, problem, partial(Density, given, problem))


def cheapest(given: Method, problem: Problem, stepping: Callable[[], Engine]) -> Engine:
    found: list[Relaxing] = []
    for engine in direct_engines(given, problem):
        engine.otherwise = partial(_if_it_ends, problem, stepping)
        if engine.seconds < _CHEAP:
            return engine
        found.append(engine)
    if not found:
        return stepping()
    best = min(found, key=lambda engine: engine.seconds)
    if (other := best.otherwise()) is None:
        return best
    work = other.work(math.ceil(problem.duration / (other.stride or other.dt)))
    return best if best.seconds < costs.cost(work, other.compiles).of(1) else other


def direct_engines(given: Method, problem: Problem) -> Iterator[Relaxing]:
    model, whole = problem.model, problem.endless and len(problem.times) == 2
    wave = Wave.of(problem) if whole else None
    if (model.drives and wave is None) or problem.pulses or given.dt not in (None, math.inf):
        return
    if model.dimension > _MOST_LEVELS or (sectored := Sectored.of(problem)) is None:
        return
    if sectored.groups.summed(0) > MOST_SECTORS:
        return
    sectored, states = sectored._replace(charges=None), model.dimension * sectored.groups.largest
    dense = Exponentiated(given, problem, sectored, wave) if states <= _MOST_STATES else None
    if dense := dense if dense and dense.sizes.max() <= _MOST_ENTRIES else None:
        yield dense
    if whole and _integrates_what_decays(problem):
        iterated = Iterated(given, problem, sectored, wave)
        iterated.if_stalled = dense
        if iterated.entries <= _MOST_ITERATED and iterated.driving <= _STRONGEST:
            yield iterated


def _if_it_ends(problem: Problem, stepping: Callable[[], Engine]) -> Engine | None:
    with contextlib.suppress(ValueError):  # the time is too long
        return stepping() if problem.remainder != 1 else None
    return None


def _integrates_what_decays(problem: Problem) -> bool:
    """Whether each integrand lies within a multiple of ±κ, as that of a yield does."""
    assert problem.model.loss is not None
    rates, levels = np.linalg.eigh(problem.model.loss)
    stable = levels[:, rates <= 1e-12 * rates[-1]]
    return all(
        abs(np.array([x, x.conj().T]) @ stable).max(initial=0) <= 1e-12 * abs(x).max()
        for x in problem.observables.operators[problem.observables.integrated]
    )
