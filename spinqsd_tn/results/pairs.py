"""Differences between results that share their random numbers."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from spinqsd_tn.results.result import Result
from spinqsd_tn.results.sampling import Values
from spinqsd_tn.results.tally import Moments


class Difference(NamedTuple):
    """Rows (K, T) for the observables, or without any for the entries of ρ."""

    mean: np.ndarray
    stderr: np.ndarray
    trajectories: np.ndarray | None  # (n, K, T): the difference within each that both have


def values(result: Result) -> Values:
    """The means (K, T) and their standard errors."""
    return result._values()


def missing_times(result: Result) -> np.ndarray:
    """By time, whether the result has no state: a timeout came first, or the method diverged."""
    return np.asarray(np.isnan(result.states).any((1, 2)))


def trajectories(result: Result) -> np.ndarray:
    """The kept trajectories, (n, K, T)."""
    return result._rows(result._tally.trajectories[result._judged()])


def difference(first: Result, second: Result) -> Difference:
    """First less second, over the trajectories that both have if both have kept some."""
    a_kept, b_kept = (x._tally.trajectories if x._record.sampled else {} for x in (first, second))
    a_numbers, b_numbers = (kept.get("number", np.zeros(0)) for kept in (a_kept, b_kept))
    _, i, j = np.intersect1d(a_numbers, b_numbers, return_indices=True)
    if not len(i):
        (a, a_error), (b, b_error) = values(first), values(second)
        return Difference(a - b, np.hypot(a_error, b_error), None)
    name = first._judged()
    gaps = first._rows(a_kept[name][i] - b_kept[name][j])
    moments = Moments.of(gaps)
    return Difference(moments.mean, moments.stderr, gaps)


def without_pairing(result: Result, keep: frozenset[str]) -> Result:
    """The result with only the trajectories that the user asked to `keep`."""
    tally = result._tally if keep else replace(result._tally, kept=())
    return replace(result, _record=replace(result._record, keep=keep), _tally=tally)
