"""The settings of `Clusters`, and the judging of its truncation."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import lru_cache
from operator import itemgetter
from typing import Self

import numpy as np

from spinqsd_tn.methods.base import ALL_TERMS, BILINEAR, Method
from spinqsd_tn.methods.dephasing.eigenspaces import obstacle
from spinqsd_tn.methods.dephasing.planning import by_matrices, in_mean_fields
from spinqsd_tn.methods.dephasing.subsets import Subsets, ranked_pairs
from spinqsd_tn.methods.knobs import Diagnostics, Knob, in_proportion, one_by_one
from spinqsd_tn.methods.plan import Plan
from spinqsd_tn.model import checks
from spinqsd_tn.model.gibbs import GIBBS
from spinqsd_tn.model.given_states import STATES
from spinqsd_tn.model.problem import Problem

# The lowest order that has pairs, and the lowest that is judged. Order 3 adds too little to tell
# what is left: on random echoes, the error was up to 9 times its change.
_USUAL, _JUDGED = 2, 4
_FIRST_LINKS = 2  # for each spin
# Of the error, which one refinement is taken to leave. An order left over 2.3 times its change in
# 1 echo of 300.
_LEFT_BY_AN_ORDER = 0.7
_LEFT_IN_A_MEAN_FIELD = 0.55  # orders 3 to 5 left up to 1.2 times their change, in 28 echoes
_LEFT_BY_MORE_LINKS = 0.5
_DIVERGING = 0.05  # the overlap
_UNSETTLED = 0.1  # the change by the last order, or at order 2 the overlap


@dataclass(frozen=True, repr=False)
class Clusters(Method):
    """The cluster-correlation expansion, for pure dephasing by spins that couple to each other.

    It applies where `Dephasing` would without the bath's pairs, and at order 1 it is that. At an
    order of N it is exact. Without a `mean_field`, its values are NaN from where it diverges. It
    works in double precision.

    Args:
        order: The most spins in a cluster. By default it rises from 4 until it suffices.
        links: Its range: a cluster must be connected by the strongest so many pairs. The default
            is as many as are needed, or all for a given `order` without `tol`. Within a cluster,
            every pair acts.
        all_pairs: Whether a pair beyond the `links` is still a cluster of two. That is so unless
            `links` is given.
        mean_field: Whether each cluster is averaged over the fields of the other spins, frozen in
            random states. That is sampled, and holds for longer among electrons and at low
            fields. `tol` chooses, and without it there is none.
        dt: The largest step. It matters only for drives and an `Integral`.
        readout: `"trace"`.

    >>> Clusters(3, links=400)
    Clusters(order=3, links=400)
    """

    order: int | None = None

    links: int | None = field(default=None, kw_only=True)
    all_pairs: bool | None = field(default=None, kw_only=True)
    mean_field: bool | None = field(default=None, kw_only=True)

    def __post_init__(self) -> None:
        super().__post_init__()
        for name, least in ("order", 1), ("links", 0):
            if getattr(self, name) is not None:
                self._set(name, checks.whole_number(getattr(self, name), name, least))
        if self.all_pairs is not None:
            self._set("all_pairs", checks.flag(self.all_pairs, "all_pairs"))
        elif self.links is not None:
            self._set("all_pairs", False)
        if self.mean_field is not None:
            self._set("mean_field", checks.flag(self.mean_field, "mean_field"))

    def terms(self) -> tuple[str, ...]:
        return (*ALL_TERMS, *BILINEAR, GIBBS, STATES, "sequence")

    def variants(self, problem: Problem) -> list[Self]:
        if self.mean_field is None and problem.model.bath.pairs and not problem.is_tracked:
            return [self, self.changed(mean_field=True)]
        return [self]

    def plans(self, problem: Problem, tol: float | None) -> Iterator[Plan]:
        if reason := obstacle(problem):
            raise ValueError(
                f"Clusters does not apply: {reason}. Use Exact.{problem.original_model._advice}"
            )
        pairs, largest = len(ranked_pairs(problem)), _largest_cluster(problem)
        order = self.order or min(_JUDGED - (tol is not None), largest)
        first_links = max(_FIRST_LINKS * len(problem.model.bath), 32)
        if self.mean_field and pairs <= 2 * first_links:  # judging them would cost more
            first_links = pairs
        links = pairs if self.order and tol is None else min(first_links, pairs)
        links = links if self.links is None else self.links
        all_pairs = self.all_pairs is not False
        method = self.fill(order=order, links=links, all_pairs=all_pairs)
        subsets = _subsets(problem, min(order, largest), links, all_pairs)
        plan = by_matrices(method, problem, subsets)
        plan = in_mean_fields(plan, subsets) if self.mean_field else plan

        def diverged(diagnostics: Diagnostics) -> np.ndarray:
            truncated = order < largest or links < pairs
            overlap = diagnostics.get("overlap", np.zeros(1))
            return np.logical_or.accumulate(truncated & (overlap > _DIVERGING))

        def warnings(diagnostics: Diagnostics, dtype: str) -> list[str]:
            if not self.mean_field and (wrong := diverged(diagnostics)).any():
                return [_divergence(order, problem, diagnostics["overlap"], wrong.argmax())]
            change = diagnostics.get("last_order", np.zeros(1))
            if order == _USUAL:  # whose change is the decay itself
                change = diagnostics.get("overlap", np.zeros(1))
            return _unsettled(order, problem, change) if _USUAL <= order < largest else []

        overlap = itemgetter("overlap")
        orders = one_by_one(plan.method, "order", _USUAL, largest)
        # With fewer links than spins, a higher order finds few clusters, and seems to converge.
        fewest = max(min(len(problem.model.bath), links), 1)
        ranges = in_proportion(plan.method, "links", fewest, pairs if order > 1 + all_pairs else 0)
        knobs = [
            Knob("order", 1, orders, least_ratio=_LEFT_IN_A_MEAN_FIELD)
            if self.mean_field
            else Knob("order", 1, orders, overlap, diverged, least_ratio=_LEFT_BY_AN_ORDER),
            # Dipolar pairs beyond the strongest n add about 1/n to an exponent of decay.
            Knob("links", 1, ranges, least_ratio=_LEFT_BY_MORE_LINKS),
        ]
        quantities = {"overlap": (), "last_order": ()}
        yield replace(plan, knobs=knobs, quantities=quantities, warnings=warnings)


def _divergence(order: int, problem: Problem, overlap: np.ndarray, first: np.intp) -> str:
    return (
        f"The cluster expansion diverges at order {order}, so values from "
        f"t = {problem.times[first]:.4g} on are NaN: clusters that share spins "
        f"change a coherence there by {overlap[first]:.2g}, as they do "
        "where that of a subcluster passes near zero. Try mean_field=True, a higher order, or "
        "Exact for the spins that couple most strongly."
    )


def _unsettled(order: int, problem: Problem, change: np.ndarray) -> list[str]:
    if not (wrong := change > _UNSETTLED).any():
        return []
    return [
        f"The cluster expansion has not converged at order {order}, first at "
        f"t = {problem.times[wrong.argmax()]:.4g}: a coherence is in doubt by up "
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
