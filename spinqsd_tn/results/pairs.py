"""Differences between results that share their labels."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from spinqsd_tn.results.result import Result
from spinqsd_tn.results.tally import Moments


class Difference(NamedTuple):
    """Rows (K, T) for the observables, or without any for the entries of ρ."""

    mean: np.ndarray
    stderr: np.ndarray
    runs: np.ndarray | None  # (pairs, K, T)


def values(result: Result) -> tuple[np.ndarray, np.ndarray]:
    """The means (K, T) and their standard errors."""
    name = _quantity(result)
    return _rows(result._tally.moments[name].mean, name), _rows(result._stderr(name), name)


def void(result: Result) -> np.ndarray:
    """By time, whether it has no state: a timeout came first, or the method diverged."""
    return np.asarray(np.isnan(result.states).any((1, 2)))


def runs(result: Result) -> np.ndarray:
    """The kept runs, (n, K, T)."""
    return _rows(result._tally.runs[_quantity(result)], _quantity(result))


def difference(first: Result, second: Result) -> Difference:
    """First less second, over the trajectories that both have if both have kept some."""
    a_runs, b_runs = (x._tally.runs if x._record.sampled else {} for x in (first, second))
    _, i, j = np.intersect1d(
        a_runs.get("number", []), b_runs.get("number", []), return_indices=True
    )
    if not len(i):
        (a, a_error), (b, b_error) = values(first), values(second)
        return Difference(a - b, np.hypot(a_error, b_error), None)
    name = _quantity(first)
    gaps = _rows(a_runs[name][i], name) - _rows(b_runs[name][j], name)
    moments = Moments.of(gaps)
    return Difference(moments.mean, moments.stderr, gaps)


def without_pairing(result: Result, keep: frozenset[str]) -> Result:
    """The result with only the single runs that the user asked to `keep`."""
    tally = result._tally if keep else replace(result._tally, kept=())
    return replace(result, _record=replace(result._record, keep=keep), _tally=tally)


def _quantity(result: Result) -> str:
    return "expect" if result._record.observables else "states"


def _rows(array: np.ndarray, name: str) -> np.ndarray:
    if name == "expect":
        return array
    return array.reshape(*array.shape[:-2], array.shape[-1] ** 2).swapaxes(-1, -2)
