"""The controlled readout: the mean of the conditional one, with less noise."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest

import spinqsd_tn as sq
from experiments.common import driven
from tests import reference
from tests.cases import PAULI
from tests.methods.test_conditional import STEERED, TIMES
from tests.packages import given, settings, st
from tests.reference import random_model, random_state, unit_vectors

pytestmark = pytest.mark.filterwarnings("ignore:max_bond=. is too small")
X, Z = sq.sigmax(), sq.sigmaz()


def controlled(bond, s, **settings):
    return sq.HierarchyMPS(bond, readout="controlled", level_weight=s, **settings)


def spreads(problem, bond, s, runs=32):
    """Of the controlled and of the conditional runs, as root mean squares."""
    methods = controlled(bond, s), controlled(bond, s).changed(readout="conditional")
    found = (sq.solve(*problem, method=x, ntraj=runs, seed=1, keep_runs=True) for x in methods)
    return [x.runs_states.var(0).mean() ** 0.5 for x in found]


@cache
def dense(s):
    bath = STEERED[0].bath
    labels = bath.labels(7, np.arange(2)).weakly_measured(s, bath.two_j)
    pairs = zip(unit_vectors(labels.spinors), unit_vectors(labels.initial), strict=True)
    damping = reference.damping(*STEERED)
    return np.array([reference.conditional(*STEERED, *x, s, damping).states for x in pairs])


@pytest.mark.parametrize("integrator", ["tdvp", "tebd"])
@pytest.mark.covering(1)
def test_untruncated_runs_converge_to_the_dense_ones(integrator, device, kernels):
    call = {"ntraj": 2, "seed": 7, "keep_runs": True, "device": device}
    methods = (controlled(32, 0.3, integrator=integrator, dt=dt) for dt in (1 / 30, 1 / 120))
    coarse, fine = (
        abs(sq.solve(*STEERED, method=x, **call).runs_states - dense(0.3)).max() for x in methods
    )
    assert fine < min(3e-5, coarse / 4**1.8)


@pytest.mark.parametrize("s", [0.4, 0.8])
def test_the_mean_over_all_labels_is_the_trace(s):
    """By quadrature over the sphere of one spin, so that no noise can hide a bias."""
    model = random_model(2, j=[1], g=1, pure=True, drive=True, pulses=True, loss=True)
    state, (cosines, weights) = random_state(2, 3, 2), np.polynomial.legendre.leggauss(16)
    angles = np.exp(2j * np.pi * np.arange(16) / 16)
    z = np.outer(np.sqrt((1 - cosines) / (1 + cosines)), angles).reshape(-1, 1)
    weights = np.repeat(weights * (1 - (1 - s**2) * (1 - cosines) / 2) ** 2, 16)
    labels = replace(model.bath.labels(1, np.arange(len(z))), z=z)
    states = reference.run(
        controlled(9, s, dt=0.005, integrator="tebd"), model, state, TIMES, labels
    ).states
    assert states.std(0).max() > 0.01
    mean = np.average(states, 0, weights)
    assert abs(mean - reference.trace(model, state, TIMES).states).max() < 3e-5


def test_the_noise_of_the_labels_falls_most_at_weak_coupling():
    for strength, gain in (1.6, 2.5), (0.2, 6):
        less, more = spreads((driven(40, strength=strength), [1, 0], np.arange(16)), 4, 0.2)
        assert less < more / gain


def test_the_noise_of_the_jumps_falls_too():
    own = driven(20, strength=0.2)
    model = sq.Model(own.H, own.L, own.bath, c_ops=[0.6 * np.eye(2, k=1)])
    less, more = spreads((model, [1, 0], np.arange(9)), 4, 0.9)
    assert less < more / 10


def test_with_no_spins_it_is_the_master_equation():
    model = sq.Model(X, [Z, 0, 0], sq.SpinBath([], []), c_ops=[np.eye(2, k=1)])
    found = sq.solve(model, [0, 1], TIMES, method=controlled(2, 0.5, dt=0.01), ntraj=3, seed=1)
    assert abs(found.states - sq.solve(model, [0, 1], TIMES, method=sq.Exact()).states).max() < 2e-5


@given(st.integers(0, 10**6), st.sampled_from([2, 3]), st.sampled_from([0.3, 1, 3]))
@settings(max_examples=6)
@pytest.mark.filterwarnings("ignore::spinqsd_tn.AccuracyWarning")
def test_runs_stay_bounded_where_no_master_equation_holds(seed, d, g):
    model = random_model(seed, d=d, j=(0.5, 0.5), g=g)
    less, more = spreads((model, random_state(seed, d), np.linspace(0, 15 / g**0.5, 5)), 4, 0.5, 16)
    assert less < 3 * more


def test_a_truncated_driven_bath_agrees_with_the_exact_trace():
    problem = driven(12), [1, 0], np.linspace(0, 12, 7), PAULI
    result = sq.solve(*problem, method=controlled(10, 0.5), ntraj=500, seed=1, dtype="complex64")
    exact = sq.solve(*problem, method=sq.Exact())
    for key in PAULI:
        assert (abs(result.expect[key] - exact.expect[key]) < 3 * result.stderr[key] + 2e-3).all()
