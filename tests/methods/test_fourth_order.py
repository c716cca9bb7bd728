"""With one channel, the gain and the lead of L make TEBD of fourth order."""

from dataclasses import replace

import numpy as np
import pytest

import spinqsd_tn as sq
from spinqsd_tn.model.problem import Problem
from tests import reference
from tests.cases import golden
from tests.packages import given, settings, st
from tests.reference import random_model, random_state, unit_vectors

pytestmark = pytest.mark.filterwarnings("ignore::spinqsd_tn.AccuracyWarning")  # coarse on purpose
UNEVEN = np.array([0, 0.15, 0.3, 0.45, 0.8, 1])  # with the pulses and the drive's jump


def trace_errors(model, state, steps, **keywords):
    expected = reference.trace(model, state, UNEVEN).states
    methods = (sq.DirectMPS(64, integrator="tebd", dt=dt, **keywords) for dt in steps)
    return [abs(sq.solve(model, state, UNEVEN, method=x).states - expected).max() for x in methods]


@given(st.integers(0, 10**6), st.sampled_from([2, 3]), *[st.booleans()] * 4)
@settings(max_examples=12)
def test_the_trace_is_of_fourth_order(seed, d, pure, drive, pulses, mixed_system):
    model = random_model(seed, d=d, j=(0.5, 1), channels=1, pure=pure, drive=drive, pulses=pulses)
    state = random_state(seed, d, 1 + mixed_system)
    coarse, fine = trace_errors(model, state, (0.05, 0.05 / 3), thermal="purify")
    assert fine < coarse / 3**3.5 and coarse < 1e-5


def test_a_cap_keeps_the_order(kernels):
    model = random_model(2, d=2, j=(8, 0.5), channels=1, g=0.1, pure=True, drive=True, pulses=True)
    coarse, fine = trace_errors(model, random_state(2, 2), (0.15, 0.05), max_level=8)
    assert fine < coarse / 3**3.3 and coarse < 1e-4


def test_a_loss_leaves_the_second_order_and_the_plan_says_so():
    model = random_model(2, d=2, j=(0.5, 1), channels=1, pure=True, loss=True)
    coarse, fine = trace_errors(model, [1, 0], (0.05, 0.025))
    assert 3 < coarse / fine < 5
    for lossy, order in (model, 2), (model.changed(loss=None), 4):
        plan = sq.DirectMPS(integrator="tebd").resolve(Problem.parse(lossy, [1, 0], UNEVEN))
        assert plan.step_order == order


def test_capped_modes_dephase_exactly_at_any_step():
    """The second term of Eq. (58) is the whole shift of a mode's levels."""
    L, bath = np.diag([1.0, 0]), sq.BosonBath([0.3, 0.2], [1.0, 4.0])
    problem = sq.Model(sq.sigmaz(), L, bath), [1, 1], [0, 1.5, 3]
    found = sq.solve(*problem, method=sq.DirectMPS(4, integrator="tebd", max_level=8, dt=1.5))
    assert abs(found.states - sq.solve(*problem, method=sq.Dephasing()).states).max() < 2e-5


@pytest.mark.parametrize("readout", ["conditional", "controlled"])
def test_mixed_trajectories_converge_to_the_dense_ones(readout, device, kernels):
    model = random_model(1, d=2, j=(0.5, 1), channels=1, drive=True, pulses=True, loss=True)
    problem, bath = (model, random_state(1, 2, 2), np.linspace(0, 1, 4)), model.bath
    labels = bath.labels(7, np.arange(2)).weakly_measured(0.3, bath.two_j)
    damping = [reference.damping(*problem)] * (readout == "controlled")
    pairs = zip(unit_vectors(labels.spinors), unit_vectors(labels.initial), strict=True)
    dense = [reference.conditional(*problem, *x, 0.3, *damping).states for x in pairs]
    call = {"ntraj": 2, "seed": 7, "keep_runs": True, "device": device}
    methods = (sq.HierarchyMPS(8, readout=readout, level_weight=0.3, dt=x) for x in (0.04, 0.01))
    coarse, fine = (
        abs(sq.solve(*problem, method=x, **call).runs_states - dense).max() for x in methods
    )
    assert fine < min(3e-5, coarse / 4**1.7)


@pytest.mark.parametrize("readout", ["conditional", "controlled"])
def test_the_mean_of_mixed_trajectories_gains_from_the_lead(readout, monkeypatch):
    """By quadrature over the sphere of one spin, so that no noise can hide a bias."""
    s, (cosines, weights) = 0.4, np.polynomial.legendre.leggauss(16)
    bath, times = sq.SpinBath([0.3], 1.3, 1), np.arange(5.0)
    model = sq.Model([sq.sigmax() * 0.6, [0.4 * sq.sigmaz(), np.cos]], [sq.sigmaz(), 0, 0], bath)
    z = np.outer(np.sqrt((1 - cosines) / (1 + cosines)), np.exp(2j * np.pi * np.arange(16) / 16))
    weights = np.repeat(weights * (1 - (1 - s**2) * (1 - cosines) / 2) ** 2, 16)
    labels = replace(bath.labels(1, np.arange(z.size)), z=z.reshape(-1, 1))
    method = sq.HierarchyMPS(6, readout=readout, level_weight=s, dt=0.25)

    def error():
        states = reference.run(method, model, [1, 0], times, labels).states
        mean = np.average(states, 0, weights)
        return abs(mean - reference.trace(model, [1, 0], times).states).max(), states

    corrected, states = error()
    assert readout == "controlled" or np.linalg.eigvalsh(states).min() > -1e-12
    monkeypatch.setattr("spinqsd_tn.methods.hierarchy.lead.has_one_channel", lambda _: False)
    assert corrected < error()[0] / 3


def test_a_plain_mps_takes_tebd_where_it_gains():
    def integrator(method, model, state=(1, 0)):
        return method.resolve(Problem.parse(model, state, [0, 1])).method.integrator

    model = golden(30)
    assert integrator(sq.DirectMPS(), model) == "tebd"
    assert integrator(sq.DirectMPS(8), model) == "tdvp"  # which errs less at a given bond
    assert integrator(sq.DirectMPS(), golden(8)) == "tdvp"
    assert integrator(sq.DirectMPS(), model, np.eye(2) / 2) == "tdvp"
    assert integrator(sq.DirectMPS(), sq.Model(model.static, sq.jmat(0.5), model.bath)) == "tdvp"
