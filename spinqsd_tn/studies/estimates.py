"""The three parts of an error, each as rows (K, T) like those of `pairs.values`."""

from typing import NamedTuple

import numpy as np

from spinqsd_tn.model import checks
from spinqsd_tn.model.problem import Problem
from spinqsd_tn.studies.pairs import Difference

SIGMAS = 2.7  # so that the largest of a few dozen correlated errors stays within it
UNSEEN = 4.5  # an event of probability 4.5/n is missed by n runs one time in ninety
_STOPPING_SHARE = 1 / 15  # of tol


def ranges(problem: Problem) -> np.ndarray:
    """How far apart two runs' values can lie."""
    observables, loss = problem.observables, problem.model.loss
    elapsed = problem.times - problem.times[0]
    if not observables:
        return np.tile(1.0 * (elapsed > 0), (problem.model.dimension**2, 1))
    slowest = 0.0 if loss is None else max(np.linalg.eigvalsh(loss)[0], 0)
    lived = -np.expm1(-slowest * elapsed) / slowest if slowest else elapsed
    rows = []
    for operator, integrated in zip(observables.operators, observables.integrated, strict=True):
        if checks.is_hermitian(operator):
            width = np.ptp([*np.linalg.eigvalsh(operator), *([] if loss is None else [0])])
        else:
            width = 2 * np.linalg.norm(operator, 2)
        rows.append(width * (lived if integrated else elapsed > 0))
    return np.array(rows)


def sampling(stderr: np.ndarray, count: int, widths: np.ndarray) -> np.ndarray:
    """The floor keeps runs that happen to agree from passing for certainty."""
    return np.maximum(SIGMAS * np.nan_to_num(stderr, nan=np.inf), UNSEEN * widths / count)


def runs_needed(spread: np.ndarray, widths: np.ndarray, room: np.ndarray) -> float:
    """The count at which `sampling` fits into `room`."""
    return float(np.maximum((SIGMAS * spread / room) ** 2, UNSEEN * widths / room).max())


def runs_against_skew(runs: np.ndarray, tol: float) -> float:
    """The count from which it is safe to stop on seeing a small spread in these runs (n, K, T).

    Runs that lack their rare values look both more certain and further off. Stopping on them
    biases the mean by about the third moment over the variance and the count.
    """
    gaps = runs - runs.mean(0)
    squares = abs(gaps) ** 2
    lean = abs((squares * gaps).mean(0)) / np.maximum(squares.mean(0), 1e-300)
    return float(lean.max()) / (_STOPPING_SHARE * tol)


class Bias(NamedTuple):
    error: np.ndarray
    noisy: bool = False  # more pairs would tell more
    shrinks: float = 0.3  # by this factor, at the next refinement

    @classmethod
    def of(cls, gap: Difference, factor: float, shrinks: float = 0.3) -> "Bias":
        """`factor` times the envelope of a difference, which crosses zero where errors do not."""
        size, noise = abs(gap.mean), np.nan_to_num(gap.stderr)
        envelope = np.maximum.accumulate(np.maximum(size - noise, noise), 1)
        return cls(factor * envelope, bool(size.max() < 4 * noise.max()), shrinks)
