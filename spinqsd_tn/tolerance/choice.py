"""Which methods a search weighs against each other."""

import contextlib

from spinqsd_tn.methods.base import Method
from spinqsd_tn.methods.chain.direct_mps import DirectMPS
from spinqsd_tn.methods.dephasing.method import Dephasing
from spinqsd_tn.methods.exact.method import Exact
from spinqsd_tn.model.problem import Problem
from spinqsd_tn.run.batch import Job
from spinqsd_tn.tolerance.trials import price

_NOT_WORTH_SAMPLING = 1.0  # a cost so small that an exact answer is better
_LARGEST_EXACT = 2e8  # complex numbers


def candidates(problem: Problem, method: Method | None, sampling_asked: bool) -> list[Method]:
    if method is not None:
        return [method] if sampling_asked else method.variants(problem)
    with contextlib.suppress(ValueError):  # where it applies, nothing is cheaper
        Dephasing().resolve(problem)
        return [Dephasing()]
    found: list[Method] = []
    for exact in [Exact()] if problem.model.bath.is_pure else [Exact(), Exact(typical=True)]:
        with contextlib.suppress(ValueError):  # a time too long for it
            engine = exact.resolve(problem)
            if sum(engine.footprint()[:2]) < _LARGEST_EXACT:
                found.append(exact)
                if (
                    price(Job(engine, 0, "complex128", frozenset(), False)).of(1)
                    < _NOT_WORTH_SAMPLING
                ):
                    break
    return [*found, *DirectMPS().variants(problem)]
