"""Which methods a search weighs against each other."""

import contextlib
import math
from collections.abc import Callable
from typing import NamedTuple

from spinqsd_tn.methods.base import Method
from spinqsd_tn.methods.chain.direct_mps import DirectMPS
from spinqsd_tn.methods.chain.hierarchy_mps import HierarchyMPS
from spinqsd_tn.methods.dephasing.clusters import Clusters
from spinqsd_tn.methods.dephasing.method import Dephasing
from spinqsd_tn.methods.exact.method import Exact
from spinqsd_tn.methods.exact.sectors import dimension
from spinqsd_tn.methods.groups.method import SpinGroups
from spinqsd_tn.model.problem import Problem
from spinqsd_tn.run.batch import Job
from spinqsd_tn.tolerance.trials import price

_NOT_WORTH_SAMPLING = 1.0  # a cost so small that an exact answer is better
_SMALL = 256  # states, which are diagonalised in milliseconds
_LARGEST_EXACT = 2.5e8  # complex numbers
_LARGEST_LEVEL_WEIGHT = 0.7


class Candidates(NamedTuple):
    first: list[Method]
    # Those that join once the first have proved expensive. Even listing them takes some time.
    later: Callable[[Problem], list[Method]] | None = None


def candidates(
    problem: Problem, method: Method | None, sampling_asked: bool, bath_spins: bool
) -> Candidates:
    if method is not None:
        return Candidates([method] if sampling_asked else method.variants(problem))
    with contextlib.suppress(ValueError):  # where it applies, only its integrals cost time
        Dephasing().resolve(problem)
        return Candidates([Exact() if _integrates_at_once(problem) else Dephasing()])
    if problem.remainder == 1:  # no other method can tell that all decays
        return Candidates([Exact()])
    found: list[Method] = []
    mixed = [Exact(typical=True), *[SpinGroups()] * (not bath_spins)]
    for exact in [Exact(), *mixed * (problem.jumps or not problem.model.bath.is_pure)]:
        with contextlib.suppress(ValueError):  # a time too long for it, or spins too unlike
            engine = exact.resolve(problem)
            if isinstance(exact, SpinGroups) and found and not engine.knobs()[0].scaled(2):
                continue  # its spins are in groups already
            if sum(engine.footprint()[:2]) < _LARGEST_EXACT:
                found.append(exact)
                cost = price(Job(engine, 0, "complex128", frozenset(), False)).of(1)
                if cost < _NOT_WORTH_SAMPLING and (not engine.sampled or engine.spread()):
                    break
    if problem.model.bath.pairs or problem.model.sequence:  # which no MPS takes
        with contextlib.suppress(ValueError):
            Clusters().resolve(problem)
            found += [Clusters()] * (not bath_spins)
        return Candidates(found or [Exact()])
    return Candidates([*found, *DirectMPS().variants(problem)], _hierarchies)


def _integrates_at_once(problem: Problem) -> bool:
    model = problem.model
    if model.drives or not problem.observables.integrated.any():
        return False
    with contextlib.suppress(ValueError):
        if model.dimension * dimension(model.bath.two_j + 1) <= _SMALL:
            return Exact().resolve(problem).dt == math.inf
    return False


def _hierarchies(problem: Problem) -> list[Method]:
    """Where the plain MPS is slow to converge, so is the hierarchy at a level weight near 1."""
    weighed = HierarchyMPS(readout="controlled").variants(problem)
    return [x for x in weighed if (x.level_weight or 1) <= _LARGEST_LEVEL_WEIGHT]
