"""The truncated hierarchy and the memory kernel at weak coupling, and means against the trace."""

import numpy as np
import pytest
import torch

import spinqsd_tn as sq
from spinqsd_tn.dynamics.stepper import Step
from spinqsd_tn.kernels.backend import Backend
from spinqsd_tn.kernels.runner import Runner
from spinqsd_tn.methods.finite_order import index_sets
from spinqsd_tn.methods.finite_order.auxiliary import AuxiliaryStates
from spinqsd_tn.model.problem import Problem
from tests.cases import PAULI, case, error, golden
from tests.reference import random_model, random_state


@pytest.mark.parametrize(
    ("method", "power"),
    [*((sq.Hierarchy(k, dt=0.01), 2 * k + 2) for k in (0, 1, 2, 3)), (sq.MemoryKernel(dt=0.01), 3)],
    ids=repr,
)
def test_the_error_falls_with_its_power_of_the_coupling(method, power):
    errors = []
    for g in (0.2, 0.1):
        model, exact = random_model(3, j=(0.5, 1, 0.5, 0.5), g=g), sq.Exact(dt=0.01)
        study = sq.compare(
            model,
            random_state(3, 3),
            [0, 1],
            methods=[method, exact],
            ntraj=15,
            seed=1,
            keep_runs=True,
        )
        errors.append(
            abs(study.results[0].runs_states - study.results[1].runs_states).max((1, 2, 3))
        )
    assert np.median(np.log2(errors[0] / errors[1])) == pytest.approx(power, abs=0.5)


def test_the_fast_second_order_equals_the_general_one():
    problem = Problem.parse(random_model(1, j=(0.5, 1, 1.5, 0.5)), random_state(1, 3, 2), [0, 1])
    bath, backend, states = problem.model.bath, Backend(torch.device("cpu"), torch.cdouble), []
    for index_set in (
        index_sets.Symmetric(bath.j, backend),
        index_sets.Gathered(bath.j, 2, backend),
    ):
        labels = bath.labels(1, np.arange(3))
        stepper = AuxiliaryStates(problem, "nonlinear", labels, backend, Runner(), index_set)
        for k in range(10):
            stepper.step(Step(k / 10, 0.1))
        states.append(stepper.read("states"))
    assert (states[0] - states[1]).abs().max() < 1e-13


@pytest.mark.parametrize("beta", [np.inf, 0.5, 0])
def test_the_mean_of_the_trajectories_is_the_trace(beta):
    bath = sq.SpinBath([0.9, 0.6, 0.7], [0.5, 1, 1.5], [0.5, 1, 0.5], beta=beta)
    problem = sq.Model(0.5 * sq.sigmax(), sq.jmat(0.5), bath), [0, 1], np.linspace(0, 3, 4), PAULI
    methods = [sq.HierarchyMPS(dt=0.2), sq.Hierarchy(order=4, dt=0.2), sq.Exact(readout="trace")]
    *means, exact = sq.compare(
        *problem, methods=methods, ntraj=1500, seed=1, bath_spins=True
    ).results
    for result in means:
        assert error(result, exact.expect, 4) < 1e-3
        assert (abs(result.bath_spins - exact.bath_spins) < 4 * result.bath_spins_stderr).all()


def test_total_jz_is_conserved_in_the_mean():
    bath = sq.SpinBath([0.9, 0.6], [1, 1.2], [0.5, 1], beta=3)
    problem = (
        sq.Model(-0.5 * sq.sigmaz(), sq.jmat(0.5), bath),
        [0, 1],
        [0, 1.5, 3],
        [sq.jmat(0.5)[2]],
    )
    result = sq.solve(*problem, method=sq.HierarchyMPS(), ntraj=2000, seed=1, bath_spins=True)
    total = result.expect[0] + result.bath_spins[..., 2].sum(1)
    noise = np.hypot(result.stderr[0], np.linalg.norm(result.bath_spins_stderr[..., 2], axis=1))
    assert np.ptp(result.expect[0]) > 15 * noise.max()
    assert (abs(total - (bath.polarization[:, 2] @ bath.j - 0.5)) < 3 * noise).all()


@pytest.mark.parametrize("method", [sq.HierarchyMPS(), sq.DirectMPS(8)], ids=repr)
def test_sampling_gives_warm10(method):
    data = case("warm10")
    result = sq.solve(
        golden(10, beta=0.5), [1, 0], data["times"][:9], PAULI, method=method, ntraj=400, seed=1
    )
    assert error(result, data, 4) < 1e-3


def test_purification_gives_warm10():
    data, method = case("warm10"), sq.DirectMPS(40, thermal="purify")
    result = sq.solve(golden(10, beta=0.5), [1, 0], data["times"][:11], PAULI, method=method)
    assert error(result, data) < 1e-4


@pytest.mark.parametrize(
    "method", [sq.Exact, sq.Hierarchy, sq.MemoryKernel, sq.HierarchyMPS, sq.DirectMPS]
)
@pytest.mark.filterwarnings("ignore:The order of MemoryKernel")
def test_the_linear_mean_is_the_trace_at_short_times(method):
    problem = golden(4, beta=1), [1, 1j], [0, 0.3, 0.6], PAULI
    result = sq.solve(*problem, method=method(readout="linear"), ntraj=8000, seed=1)
    assert error(result, sq.solve(*problem, method=sq.Exact()).expect) < 0.02
    assert "read low" in str(result)


@pytest.mark.parametrize("order", [2, 6])
def test_the_hierarchy_weighs_its_orders_as_the_chain_does(order, kernels):
    model = random_model(3, j=(1,) if order == 2 else (0.5, 1, 1.5), d=2)
    methods = sq.Hierarchy(order, dt=0.02), sq.HierarchyMPS(16, dt=0.005)
    first, second = (sq.solve(model, [1, 0], [0, 1], method=x, ntraj=1, seed=1) for x in methods)
    weights = first.diagnostics["order_weight"]
    assert weights[1, 2] > 1e-3
    assert weights == pytest.approx(second.diagnostics["order_weight"], abs=1e-4)
