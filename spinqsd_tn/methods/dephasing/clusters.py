"""The settings of `Clusters`, and the judging of its truncation."""

from dataclasses import dataclass, field
from functools import lru_cache
from typing import ClassVar

import numpy as np

from spinqsd_tn.methods.base import (
    ALL_TERMS,
    BILINEAR,
    Axes,
    Diagnostics,
    Engine,
    Knob,
    Method,
    Scaled,
)
from spinqsd_tn.methods.dephasing.eigenspaces import obstacle
from spinqsd_tn.methods.dephasing.engines import Matrices
from spinqsd_tn.methods.dephasing.subsets import Subsets, ranked_pairs
from spinqsd_tn.model import checks
from spinqsd_tn.model.gibbs import GIBBS
from spinqsd_tn.model.problem import Problem

# The lowest order that has pairs, and the lowest that is judged. Order 3 adds too little to tell
# what is left: on random echoes, the error was up to 9 times its change.
_USUAL, _JUDGED = 2, 4
_FIRST_LINKS = 2  # for each spin
_LEAST_RATIO = {
    "order": 0.7,
    "links": 0.5,
}  # an order left over 2.3 times its change in 1 echo of 300
_DIVERGING = 0.05  # the overlap
_UNSETTLED = 0.1  # the change by the last order, from 3 on. That by order 2 is the decay itself


@dataclass(frozen=True, repr=False)
class Clusters(Method):
    """The cluster-correlation expansion, for pure dephasing by spins that couple to each other.

    It applies where `Dephasing` would without the bath's pairs, and at order 1 it is that. At an
    order of N it is exact. Its values are NaN from where it diverges. It works in double
    precision.

    Args:
        order: The most spins in a cluster. By default it rises from 4 until it suffices.
        links: Its range: a cluster must be connected by the strongest so many pairs. The default
            is as many as are needed, or all for a given `order` without `tol`. Within a cluster,
            every pair acts.
        all_pairs: Whether a pair beyond the `links` is still a cluster of two. That is so unless
            `links` is given.
        dt: The largest step. It matters only for drives and an `Integral`.
        readout: `"trace"`.

    >>> Clusters(3, links=400)
    Clusters(order=3, links=400)
    """

    order: int | None = None

    links: int | None = field(default=None, kw_only=True)
    all_pairs: bool | None = field(default=None, kw_only=True)

    TERMS = (*ALL_TERMS, *BILINEAR, GIBBS, "sequence")

    def __post_init__(self) -> None:
        super().__post_init__()
        for name, least in ("order", 1), ("links", 0):
            if getattr(self, name) is not None:
                self._set(name, checks.whole_number(getattr(self, name), name, least))
        if self.all_pairs is not None:
            self._set("all_pairs", checks.flag(self.all_pairs, "all_pairs"))
        elif self.links is not None:
            self._set("all_pairs", False)

    def engine(self, problem: Problem, tol: float | None) -> Engine:
        if reason := obstacle(problem):
            raise ValueError(
                f"Clusters does not apply: {reason}. Use Exact.{problem.given._advice}"
            )
        return _Engine(self, problem, tol)


class _Engine(Matrices):
    quantities: ClassVar[Axes] = {"overlap": (), "last_order": ()}

    def __init__(self, given: Clusters, problem: Problem, tol: float | None) -> None:
        self._pairs, self._largest = len(ranked_pairs(problem)), _largest_cluster(problem)
        self.order = given.order or min(_JUDGED - (tol is not None), self._largest)
        first = max(_FIRST_LINKS * len(problem.model.bath), 32)
        first = self._pairs if given.order and tol is None else first
        self.links = min(first, self._pairs) if given.links is None else given.links
        self.all_pairs = given.all_pairs is not False
        order = min(self.order, self._largest)
        super().__init__(given, problem, _subsets(problem, order, self.links, self.all_pairs))

    def knobs(self) -> list[Knob]:
        def scaled(factor: float) -> Scaled | None:
            """Each order multiplies the cost, so it counts as a factor of 2 in resolution."""
            if self.order >= self._largest if factor > 1 else self.order <= _USUAL:
                return None
            change = 1 if factor > 1 else -1
            return Scaled(self.method.changed(order=self.order + change), 2.0**change)

        order = Knob("order", 1.0, scaled, lambda x: x["overlap"])
        # Dipolar pairs beyond the strongest n add about 1/n to an exponent of decay.
        idle = self.order <= 1 + self.all_pairs
        links = Knob.counting(self.method, "links", 1.0, 1, 0 if idle else self._pairs)
        return [x._replace(least_ratio=_LEAST_RATIO[x.name]) for x in (order, links)]

    def diverged(self, diagnostics: Diagnostics) -> np.ndarray:
        truncated = self.order < self._largest or self.links < self._pairs
        overlap = diagnostics.get("overlap", np.zeros(1))
        return np.logical_or.accumulate(truncated & (overlap > _DIVERGING))

    def doubts(self, diagnostics: Diagnostics, dtype: str) -> list[str]:
        if not (wrong := self.diverged(diagnostics)).any():
            return self._unsettled(diagnostics.get("last_order", np.zeros(1)))
        return [
            f"The cluster expansion diverges at order {self.order}, so values from "
            f"t = {self.problem.times[wrong.argmax()]:.4g} on are NaN: clusters that share spins "
            f"change a coherence there by {diagnostics['overlap'][wrong.argmax()]:.2g}, as they do "
            "where that of a subcluster passes near zero. Try a higher order, or Exact for the "
            "spins that couple most strongly."
        ]

    def _unsettled(self, change: np.ndarray) -> list[str]:
        if not (_USUAL < self.order < self._largest and (wrong := change > _UNSETTLED).any()):
            return []
        return [
            f"The cluster expansion has not converged at order {self.order}, first at "
            f"t = {self.problem.times[wrong.argmax()]:.4g}: that order changes a coherence by up "
            f"to {np.nanmax(change):.2g}. Raise the order, or give tol."
        ]


_subsets = lru_cache(8)(Subsets)


@lru_cache(1)
def _largest_cluster(problem: Problem) -> int:
    """The most spins that pairs connect."""
    from scipy.sparse import coo_array, csgraph

    if not len(pairs := ranked_pairs(problem)):
        return 1
    graph = coo_array((np.ones(len(pairs)), tuple(pairs.T)), 2 * (len(problem.model.bath),))
    return int(np.bincount(csgraph.connected_components(graph, directed=False)[1]).max())
