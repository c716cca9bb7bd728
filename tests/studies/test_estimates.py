"""The statistics behind the error bars."""

import numpy as np
import pytest

import spinqsd_tn as sq
from spinqsd_tn.model.problem import Problem
from spinqsd_tn.results import sampling
from spinqsd_tn.results.pairs import Difference
from spinqsd_tn.tolerance.convergence import Bias
from tests.packages import given, st
from tests.reference import random_hermitian, random_model, random_state

RNG, RAMP = np.random.default_rng(1), np.linspace(0, 1, 60)
CURVES = {  # (draws, K, T)
    "independent": lambda: RNG.normal(size=(8000, 3, 60)),
    "smooth": lambda: RNG.normal(size=(8000, 2, 30)) @ np.cos(np.outer(range(30), np.pi * RAMP)),
    "growing": lambda: RNG.normal(size=(8000, 20, 1)) * RAMP,
    "wandering": lambda: RNG.normal(size=(8000, 3, 60)).cumsum(2),
}


@pytest.mark.parametrize("kind", CURVES)
def test_a_whole_curve_strays_from_its_band_one_time_in_fifty_or_less(kind):
    runs = CURVES[kind]()
    spread = runs.std(0)
    strays = abs(runs).max((1, 2)) > sampling.sigmas(spread, runs) * spread.max()
    assert 0.004 < strays.mean() < 0.025


@pytest.mark.parametrize("length", [10, 100])
def test_noise_neither_hides_a_bias_nor_adds_up_along_a_curve(length):
    """An oscillating bias of four standard errors, in 300 pairs of 64 runs."""
    rng, bias = np.random.default_rng(2), 0.5 * np.cos(np.arange(3 * length)).reshape(3, -1)
    found = []
    for runs in bias + rng.normal(size=(300, 64, 3, length)):
        gap = Difference(runs.mean(0), runs.std(0, ddof=1) / 8, runs)
        found.append(Bias.of(gap, 0).coarse.max() / 0.5)
    assert np.quantile(found, 0.02) > 0.75
    assert 0.95 < np.mean(found) < 1.25


@given(st.integers(0, 99), st.booleans(), st.booleans())
def test_every_run_lies_within_the_ranges(seed, loss, observed):
    model, A = (
        random_model(seed, j=[0.5], loss=loss),
        random_hermitian(np.random.default_rng(seed), 3),
    )
    e_ops = [A + 3 * np.eye(3), np.triu(A), sq.Integral(A - 2 * np.eye(3))] if observed else None
    problem = model, random_state(seed, 3), [1, 1.2, 2], e_ops
    result = sq.solve(*problem, method=sq.Exact(typical=True), ntraj=4, seed=seed, keep_runs=True)
    runs = result.runs_states.reshape(4, 3, 9).mT
    runs = np.swapaxes(result.runs_expect, 0, 1) if observed else runs
    centres, widths = sampling.Ranges.of(Problem.parse(*problem))
    assert (abs(runs - centres) <= widths / 2 + 1e-4)[..., 1:].all()
