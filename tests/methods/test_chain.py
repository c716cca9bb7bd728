"""The MPS methods where they truncate, and the traps of such code."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from scipy import stats
from scipy.linalg import expm

import spinqsd_tn as sq
from spinqsd_tn.dynamics.stepper import Step
from spinqsd_tn.kernels.backend import Backend
from spinqsd_tn.model.problem import Problem
from spinqsd_tn.spin.labels import Labels
from tests import reference
from tests.cases import PAULI, case, error, flavin_tryptophan, golden, revival

X, Z = sq.sigmax(), sq.sigmaz()
HOST = Backend(torch.device("cpu"), torch.cdouble)
INTEGRATORS = ["tdvp", "tebd"]
EVERY = [
    *(
        kind(16, integrator=name)
        for kind in (sq.HierarchyMPS, sq.DirectMPS)
        for name in INTEGRATORS
    ),
    sq.Hierarchy(order=12),
]
small_bonds = pytest.mark.filterwarnings("ignore::spinqsd_tn.AccuracyWarning")


def against(other, method, model, state, times, ntraj=3):
    """The largest error of any trajectory."""
    study = sq.compare(
        model, state, times, methods=[method, other], ntraj=ntraj, seed=1, keep_runs=True
    )
    return abs(study.results[0].runs_states - study.results[1].runs_states).max()


@pytest.mark.parametrize("integrator", INTEGRATORS)
def test_golden60_by_the_trace(integrator, device):
    data, method = case("golden60"), sq.DirectMPS(12, integrator=integrator)
    result = sq.solve(golden(60), [1, 0], data["times"][:51], PAULI, method=method, device=device)
    assert error(result, data) < 1e-3
    assert result.diagnostics["bond"].max() == 12
    assert np.isnan(result.diagnostics["discarded_weight"]).all() == (integrator == "tdvp")


@small_bonds
def test_the_gauge_beats_order_two_and_the_plain_state():
    methods = [
        sq.HierarchyMPS(4, integrator="tdvp"),
        sq.DirectMPS(4),
        sq.Hierarchy(),
        sq.DirectMPS(16),
    ]
    study = sq.compare(
        golden(30), [1, 0], np.linspace(0, 6, 13), PAULI, methods=methods, ntraj=12, seed=1
    )
    gauged, plain, second, _ = study.trajectory_error
    assert gauged < min(plain / 5, second / 5)


def test_a_radical_pair_follows_its_reference():
    (model, singlet, e_ops), data = flavin_tryptophan(), case("flavin_tryptophan")
    result = sq.solve(
        model, singlet, data["times"][:13], e_ops, method=sq.DirectMPS(8), ntraj=64, seed=1
    )
    assert error(result, data, 4) < 2e-3


def test_the_polarised_box_has_its_closed_form():
    n, times = 200, np.linspace(0, 0.1, 11)
    model = sq.Model(0 * Z, sq.jmat(0.5), sq.SpinBath(np.ones(n), 0))
    result = sq.solve(model, [1, 1], times, [X / 2], method=sq.DirectMPS(4))
    assert result.expect[0] == pytest.approx(
        (1 + n * np.cos((n + 1) * times / 2)) / (2 * n + 2), abs=1e-4
    )


@pytest.mark.parametrize("integrator", INTEGRATORS)
def test_a_revival_returns(integrator):
    """At the weights that the checks choose. At 0.2, round-off decides TDVP's error."""
    weight = {"tdvp": 0.75, "tebd": 0.2}[integrator]
    method = sq.HierarchyMPS(4, integrator=integrator, level_weight=weight)
    times = np.linspace(0, np.sqrt(2) * np.pi, 3)
    assert against(sq.Dephasing(), method, revival(20), [1, 1], times, 2) < 1e-3


@pytest.mark.parametrize("integrator", INTEGRATORS)
def test_an_echo_returns_in_a_gauge_that_forgets_little(integrator):
    bath = sq.SpinBath(np.linspace(0.5, 1, 30), 0.05, beta=0)
    problem = sq.Model(0 * Z, [Z, 0, 0], bath, pulses=[(1, X)]), [1, 1], [0, 1, 2]
    method = sq.HierarchyMPS(4, integrator=integrator, level_weight=0.9)
    assert against(sq.Dephasing(), method, *problem, 2) < 1e-3


@pytest.mark.parametrize("integrator", INTEGRATORS)
def test_a_hot_bath_does_not_swamp_the_trajectory(integrator):
    bath = sq.SpinBath(np.linspace(0.6, 1.2, 80), np.linspace(0, 2, 80), beta=0)
    method = sq.HierarchyMPS(4, integrator=integrator)
    assert (
        against(sq.Dephasing(), method, sq.Model(Z, [Z, 0, 0], bath), [1, 1], [0, 0.5, 1], 2) < 1e-3
    )


@pytest.mark.parametrize("integrator", INTEGRATORS)
@pytest.mark.covering(1)
def test_the_entropy_is_that_of_the_most_entangled_cut(integrator, device, kernels):
    """The spins differ in frequency, so the chain has them in order. Only TDVP's system rests.

    That of TEBD ends on the right, after one sweep for the lead and 300 for the steps.
    """
    model, times = golden(6, strength=6), [0, 1.5]
    method = sq.DirectMPS(16, integrator=integrator, spins_per_site=1, dt=0.005)
    result = sq.solve(model, [1, 0], times, method=method, device=device)
    chain = [1, 2, 0, 3, 4, 5, 6] if integrator == "tdvp" else [1, 2, 3, 4, 5, 6, 0]
    whole = reference.Whole(model)
    start = np.kron([1, 0], whole.coherent(model.bath.axis))
    H = whole.rest + np.kron(model.hamiltonian(0), np.eye(2**6))
    psi = (expm(-1.5j * H) @ start).reshape(7 * [2]).transpose(chain)
    weights = (np.linalg.svdvals(psi.reshape(2**cut, -1)) ** 2 for cut in range(1, 7))
    largest = max(map(stats.entropy, weights))
    assert largest > 0.3
    assert result.diagnostics["entropy"] == pytest.approx([0, largest], abs=3e-4)


@pytest.mark.parametrize("kind", [sq.DirectMPS, sq.HierarchyMPS])
@pytest.mark.parametrize("count", [1, 3])
def test_spins_per_site_groups_the_spins_and_changes_no_answer(kind, count):
    model = reference.random_model(1, j=[1, 0.5, 0.5, 1.5, 0.5, 0.5], d=2, g=0.3)
    method = kind(32, spins_per_site=count, dt=0.02, readout="nonlinear")
    plan = method.resolve(Problem.parse(model, [1, 0], [0, 1]))
    chain = plan.solver.start(plan.labels(1, np.arange(1)), HOST).state.chain
    assert sum(map(len, chain.mps.arms)) == {1: 6, 3: 3}[count]  # arms of 2 and 4 spins
    assert against(sq.Exact(), method, model, [1, 0], [0, 1], 2) < 3e-4


def test_a_site_that_is_too_large_is_refused():
    with pytest.raises(ValueError, match="spins_per_site=2000"):
        sq.solve(
            golden(4000), [1, 0], [0, 1], method=sq.DirectMPS(spins_per_site=2000, groups=4000)
        )


@pytest.mark.parametrize("late", [False, True])
def test_tdvp_finds_the_only_coupled_spins_at_the_far_ends(late):
    """From a product state, or from one that stays a product until a pulse."""
    g, omega = np.zeros(40), np.linspace(0, 3, 40)
    g[[0, -1]] = 0.7
    H, pulses = (0 * X, [(1, (X + Z) / 2**0.5)]) if late else (X, [])
    call = {"state": [1, 0], "tlist": [0, 1, 2, 3]}
    whole = sq.Model(H, [Z, 0, 0], sq.SpinBath(g, omega), pulses=pulses)
    ends = sq.Model(H, [Z, 0, 0], sq.SpinBath(g[g > 0], omega[g > 0]), pulses=pulses)
    result = sq.solve(whole, **call, method=sq.DirectMPS(4, dt=0.1))
    assert abs(result.states - sq.solve(ends, **call, method=sq.Exact()).states).max() < 1e-4


@pytest.mark.parametrize("method", EVERY, ids=repr)
@pytest.mark.parametrize(
    ("g", "j"),
    [([], 0.5), ([0.5], 0.5), ([0, 0, 0], 0.5), ([0.5, 0, 0.3], 1), ([0.03], 25)],
    ids=str,
)
def test_degenerate_baths_and_uneven_late_times(method, g, j):
    model = sq.Model(0.5 * X, sq.jmat(0.5), sq.SpinBath(g, 1, j, beta=1))
    method, exact = replace(method, dt=0.01, readout="nonlinear"), sq.Exact(dt=0.01)
    assert against(exact, method, model, [1, 1j], [5, 5.001, 5.3, 5.34, 5.7]) < 1e-4


def test_uneven_steps_keep_the_trace_accurate():
    times = 3 + np.random.default_rng(0).uniform(0.01, 0.2, 30).cumsum()
    first, second = (
        sq.solve(golden(8), [1, 0], times, method=m).states for m in (sq.DirectMPS(), sq.Exact())
    )
    assert abs(first - second).max() < 3e-5


@pytest.mark.parametrize("method", [*EVERY, sq.Exact()], ids=repr)
def test_a_label_far_out_in_the_tail(method):
    model, times = reference.random_model(4, j=(0.5, 0.5), d=2, g=0.2), np.linspace(0, 0.2, 3)
    drawn = model.bath.labels(1, np.arange(1))
    labels = Labels(drawn.numbers, drawn.initial, np.array([[100j, 0.3]]))
    found = reference.run(
        replace(method, dt=5e-4, readout="nonlinear"), model, [1, 0], times, labels
    )
    assert (
        abs(found.states - reference.trajectories(model, [1, 0], times, labels).states).max() < 1e-4
    )


@small_bonds
@pytest.mark.parametrize(
    "method",
    [
        *(sq.HierarchyMPS(4, integrator=name) for name in INTEGRATORS),
        sq.HierarchyMPS(6, cutoff=1e-9),
        sq.DirectMPS(8),
        sq.Hierarchy(),
    ],
    ids=repr,
)
def test_trajectories_do_not_depend_on_their_batch(method):
    call = {"method": method, "ntraj": 5, "seed": 3, "keep_runs": True}
    problem = golden(20, beta=1), [1, 0], np.linspace(0, 2, 3)
    *apart, together = (sq.solve(*problem, batch_size=size, **call) for size in (1, 2, 5))
    for result in apart:
        assert abs(result.runs_states - together.runs_states).max() < 1e-8
        weights = (x.diagnostics.get("smallest_weight", 0) for x in (result, together))
        np.testing.assert_allclose(*weights, atol=1e-8)


@pytest.mark.parametrize("kind", [sq.HierarchyMPS, sq.DirectMPS])
@pytest.mark.parametrize("integrator", INTEGRATORS)
def test_a_bond_that_is_too_small_warns_and_a_converged_one_does_not(kind, integrator):
    problem = golden(14, strength=4), [1, 0], np.linspace(0, 5, 6)
    with pytest.warns(sq.AccuracyWarning, match="max_bond=2 is too small"):
        sq.solve(*problem, method=kind(2, integrator=integrator), ntraj=4, seed=1)
    assert against(sq.Exact(), kind(16, integrator=integrator), *problem, 2) < 1e-2


def test_a_level_weight_that_amplifies_round_off_warns():
    model = sq.Model(X, [Z, 0, 0], sq.SpinBath([0.01], 1, j=25))
    method = sq.HierarchyMPS(level_weight=0.5, max_level=50)
    with pytest.warns(sq.AccuracyWarning, match="round-off"):
        sq.solve(model, [1, 0], [0, 0.1], method=method, ntraj=1, seed=1)


@pytest.mark.parametrize("integrator", INTEGRATORS)
def test_order_weights_are_those_of_the_papers_auxiliary_states(integrator):
    model, state = reference.random_model(5, j=[0.5] * 5, d=2), [1, 0]
    method = sq.HierarchyMPS(16, integrator=integrator, dt=0.01)
    result = sq.solve(model, state, [0, 1], method=method, ntraj=2, seed=1)
    plan = sq.Hierarchy(5).resolve(Problem.parse(model, state, [0, 1]))
    stepper = plan.solver.start(model.bath.labels(1, np.arange(1)), HOST)
    for k in range(100):
        stepper.step(Step(k / 100, 0.01))
    states = stepper.runner.fetch(stepper.state).states.numpy()
    weights = np.add.reduceat((abs(states) ** 2).sum((0, 1, 2)), [0, 1, 6, 16, 26, 31])
    assert result.diagnostics["order_weight"][-1] == pytest.approx(
        weights / weights.sum(), abs=2e-4
    )


@pytest.mark.parametrize("readout", ["nonlinear", "linear"])
def test_nothing_overflows_in_a_large_bath(readout):
    model = sq.Model(Z, [Z, 0, 0], sq.SpinBath(np.full(1500, 0.02), 1, beta=0))
    method, exact = sq.HierarchyMPS(2, readout=readout, dt=0.05), sq.Dephasing(readout=readout)
    assert against(exact, method, model, [1, 1], [0, 0.2], 2) < 1e-4


@pytest.mark.parametrize("order", [2, 4])
def test_short_series_err_with_their_order_of_the_step(order):
    bath = sq.SpinBath(np.linspace(0.5, 1, 6), 0, polarization=[[0, 0, 1], [1, 0, 0]] * 3)
    problem = sq.Model(sq.sigmaz() / 2, sq.jmat(0.5), bath), [0, 1], [0, 2, 4]
    exact = sq.solve(*problem, method=sq.Exact()).states
    methods = (sq.DirectMPS(16, spins_per_site=1, dt=x, taylor_order=order) for x in (0.4, 0.2))
    coarse, fine = (abs(sq.solve(*problem, method=x).states - exact).max() for x in methods)
    assert 0.6 * 2**order < coarse / fine < 2.5 * 2**order and fine < 0.1**order


def test_a_taylor_order_takes_tdvp():
    method = sq.HierarchyMPS(2, dt=0.1, level_weight=0.5, taylor_order=4)
    assert sq.solve(golden(2), [1, 0], [0, 0.2], method=method, ntraj=2).method.integrator == "tdvp"
    with pytest.raises(ValueError, match="taylor_order needs integrator='tdvp'"):
        sq.DirectMPS(integrator="tebd", taylor_order=4)
