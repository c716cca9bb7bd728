"""What a set of runs says about the errors of the settings among them."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from spinqsd_tn.methods.base import Method
from spinqsd_tn.studies.tolerance.estimates import Bias, Pair
from spinqsd_tn.studies.tolerance.ladder import rung


class Plan(NamedTuple):
    """The runs behind an answer.

    The errors of step and truncation hardly depend on each other. So each is judged by a pair that
    has the method's value of that setting, and whatever was current for the other.
    """

    method: Method
    runs: int
    step: Pair | None
    rungs: tuple[Pair, ...]  # all so far; the last one judges

    @property
    def pairs(self) -> list[Pair]:
        return [*([self.step] if self.step else []), *self.rungs[-1:]]

    def counts(self) -> dict[Method, int]:
        """How many runs it takes of each method."""
        counts = {self.method: self.runs}
        for pair in self.pairs:
            for method in (pair.coarse, pair.fine):
                counts[method] = max(counts.get(method, 0), pair.runs)
        return counts


@dataclass(frozen=True, eq=False)
class Findings:
    plan: Plan
    steps: Bias
    ladder: Bias
    fixed: np.ndarray  # what no step or rung removes: round-off, and a cutoff

    def step(self, method: Method) -> np.ndarray:
        pair = self.plan.step
        return self.steps.coarse if pair and method.dt == pair.coarse.dt else self.steps.fine

    def truncation(self, method: Method) -> np.ndarray:
        coarse = any(rung(method) == rung(pair.coarse) for pair in self.plan.rungs[-1:])
        return self.ladder.coarse if coarse else self.ladder.fine

    def bias(self, method: Method) -> np.ndarray:
        return self.step(method) + self.truncation(method) + self.fixed
