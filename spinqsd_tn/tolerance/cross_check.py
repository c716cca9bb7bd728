"""An error that no pair of a method's own runs shows, such as an echo that its gauge has lost."""

import numpy as np

from spinqsd_tn.methods.base import CrossCheck, Method, Scaled
from spinqsd_tn.results.pairs import difference
from spinqsd_tn.tolerance.convergence import Bias, Convergence, Pair
from spinqsd_tn.tolerance.trials import Trials

_SIGMAS = 4.5  # so that noise passes for a contradiction in under one search of a hundred
_MARGIN = 4  # the error of the other method's fine run over its change from the coarse one, at most


class CrossChecking(Convergence):
    """Its pair is of another method, which need not be converged. Where the two methods differ by
    more than that one's error, the noise and tol, the whole difference counts as this one's error.
    """

    PART, MAX_FACTOR = "truncation", 1.0

    def __init__(self, check: CrossCheck, trials: Trials, tol: float) -> None:
        super().__init__(check.name, False, trials)
        self.check, self.tol = check, tol

    def scaled(self, method: Method, factor: float) -> Scaled | None:
        return None

    def first_pair(self, method: Method, runs: int) -> Pair:
        return Pair(self.name, self.check.coarse, self.check.fine, 2, runs)

    def bias(self, method: Method, pairs: list[Pair]) -> Bias:
        if not pairs:
            return Bias(np.zeros(1), np.zeros(1), measured=False)
        change = self.gap(pairs[-1])
        its_own = _MARGIN * np.maximum.accumulate(abs(change.mean).max(0))
        results = self.trials.results
        gap = difference(results[self.trials.most_run(method)], results[pairs[-1].fine])
        size, allowed = abs(gap.mean), its_own + _SIGMAS * gap.stderr + self.tol
        error = np.maximum.accumulate(np.where(size > allowed, size + allowed, 0), 1)
        return Bias(error, error)
