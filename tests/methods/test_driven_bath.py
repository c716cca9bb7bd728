"""Couplings and bath fields that depend on time, and Lindblad operators that are sums."""

import numpy as np
import pytest
import torch

import spinqsd_tn as sq
from spinqsd_tn.methods.exact.vectors import layout
from spinqsd_tn.systems import Nucleus, RadicalPair
from tests import reference
from tests.methods.lindblad import OPTIONS, Whole, mesolve
from tests.packages import qutip
from tests.reference import random_hermitian, random_model, random_state

pytestmark = pytest.mark.filterwarnings("ignore::spinqsd_tn.AccuracyWarning")
X, Y, Z = sq.sigmax(), sq.sigmay(), sq.sigmaz()
TIMES = np.linspace(0, 1, 3)


def driven(seed, **keywords):
    model = random_model(seed, d=2, j=(0.5, 1), driven_bath=True, **keywords)
    return model, random_state(seed, 2), TIMES


def dephasing(beta=1.0):
    bath = sq.SpinBath([0.5, 0.8, 0.3], [1, -2, 0.5], [0.5, 1, 0.5], beta=beta)
    L = [[0.3 * Z, [Z, ([0, 0.6], [0, 1.5])]], 0, [Z, np.cos]]
    drives = [[[[1, 0, 0], [0, 2, 0], [1, 1, 1]], lambda t: np.sin(4 * t)]]
    return sq.Model(Z, L, bath, bath_drives=drives, pulses=[(0.4, X)]), [0.6, 0.8], TIMES


@pytest.mark.parametrize(
    ("method", "allowed"),
    [
        (sq.Exact(dt=0.02), 1e-6),
        (sq.DirectMPS(18, thermal="purify", dt=0.01), 1e-4),
        (sq.DirectMPS(18, thermal="purify", integrator="tebd", dt=0.01), 1e-4),
    ],
    ids=repr,
)
def test_the_trace_under_a_driven_bath_is_the_dense_one(method, allowed, kernels, device):
    problem = driven(1, drive=True, pulses=True, loss=True)
    found = sq.solve(*problem, method=method, bath_spins=True, device=device)
    expected = reference.trace(*problem)
    assert abs(found.states - expected.states).max() < allowed
    assert abs(found.bath_spins - expected.spins).max() < allowed


@pytest.mark.parametrize(
    ("method", "allowed"),
    [
        (sq.Exact(dt=0.02, readout="nonlinear"), 1e-5),
        (sq.Exact(dt=0.02, readout="linear"), 1e-5),
        (sq.Hierarchy(3, dt=0.01), 1e-5),
        (sq.Hierarchy(3, dt=0.01, readout="linear"), 1e-5),
        (sq.HierarchyMPS(6, integrator="tebd", dt=0.005), 3e-4),
        (sq.HierarchyMPS(6, integrator="tdvp", dt=0.005), 3e-4),
        (sq.DirectMPS(6, readout="nonlinear", dt=0.005), 3e-4),
    ],
    ids=repr,
)
def test_trajectories_under_a_driven_bath_agree_one_by_one(method, allowed, device):
    problem = driven(2, pulses=True, loss=True)
    found = sq.solve(*problem, method=method, ntraj=3, seed=4, keep_runs=True, device=device)
    labels = problem[0].bath.labels(4, np.arange(3))
    expected = reference.trajectories(*problem, labels, method.readout or "nonlinear").states
    assert abs(found.runs_states - expected).max() < allowed * abs(expected).max()


def test_conditional_trajectories_agree_one_by_one_and_their_control_keeps_the_mean(device):
    model, *rest = problem = driven(3)
    method = sq.HierarchyMPS(6, level_weight=0.5, readout="conditional", dt=0.005)
    found = sq.solve(*problem, method=method, ntraj=1, seed=4, device=device)
    labels = model.bath.labels(4, np.arange(1)).weakly_measured(0.5, model.bath.two_j)
    n, m = (reference.unit_vectors(x)[0] for x in (labels.spinors, labels.initial))
    assert abs(found.states - reference.conditional(model, *rest, n, m, 0.5).states).max() < 1e-4
    method = method.changed(readout="controlled", dt=0.025)
    mean = sq.solve(*problem, method=method, ntraj=512 if device == "cpu" else 64, seed=4)
    gap = abs(mean.states - reference.trace(*problem).states)
    assert (gap <= 3.5 * mean._stderr("states") + 1e-3).all()


def test_dephasing_follows_a_driven_bath(device):
    problem = dephasing()
    found = sq.solve(*problem, method=sq.Dephasing(dt=0.02), device=device)
    assert abs(found.states - reference.trace(*problem).states).max() < 1e-6
    method = sq.Dephasing(dt=0.02, readout="nonlinear")
    found = sq.solve(*problem, method=method, ntraj=2, seed=1, keep_runs=True, device=device)
    expected = reference.trajectories(*problem, problem[0].bath.labels(1, np.arange(2)))
    assert abs(found.runs_states - expected.states).max() < 1e-5


def test_the_kernel_drives_the_spins_across_its_rows(monkeypatch):
    monkeypatch.setattr(layout, "_LONGEST_ALONE", 2)
    monkeypatch.setattr(layout, "_LONGEST_LINE", 2)
    found = sq.solve(*driven(5), method=sq.Exact(dt=0.02))
    assert abs(found.states - reference.trace(*driven(5)).states).max() < 1e-6


@pytest.mark.parametrize("integrator", ["tdvp", "tebd"])
def test_a_capped_spin_follows_a_pulse_that_turns_it_over(integrator):
    bath = sq.SpinBath([0.02], 1.0, j=30)
    model = sq.Model(X, [Z, 0, Z], bath, bath_drives=[[[3, 0, 0], ([0, 1], [2, 0])]])
    method = sq.DirectMPS(8, max_level=4, integrator=integrator, dt=0.01)
    found = sq.solve(model, [1, 0], TIMES, method=method, bath_spins=True)
    expected = reference.trace(model, [1, 0], TIMES)
    assert expected.spins[-1, 0, 2] < -20
    assert abs(found.states - expected.states).max() < 1e-4


@pytest.mark.parametrize(
    "method", [sq.DirectMPS(dt=0.02), sq.Exact(max_level=8, dt=0.05)], ids=repr
)
def test_a_ramped_mode_dephases_by_its_displacement(method):
    model = sq.Model(0 * Z, [Z, lambda t: t], sq.BosonBath([0.7], 2.0))
    found = sq.solve(model, [1, 1], [0, 1], [X], method=method).expect[0][-1]
    alpha = 0.7 * (np.exp(2j) * (1 - 2j) - 1) / 4  # g ∫ t exp(iωt) dt
    assert found == pytest.approx(np.exp(-2 * abs(alpha) ** 2), abs=2e-4)


def test_a_short_pulse_on_the_bath_is_found_and_shortens_only_its_own_steps():
    bath = sq.SpinBath.from_tensors([[[0, 0, 1.0]]], [0, 0, 0], polarization=[0, 0, 1])
    flip = [[1, 0, 0], lambda t: 500 * np.pi * (2 < t < 2.002)]
    model = sq.Model(0 * Z, [Z], bath, bath_drives=[flip])
    found = sq.solve(model, [1, 1], [0, 4.002], [X], method=sq.DirectMPS(2))
    assert found.expect[0][-1] == pytest.approx(1, abs=1e-3)  # an echo
    assert found.method.dt > 0.1


def test_groups_of_spins_are_driven_alike():
    bath = sq.SpinBath.from_tensors(
        np.multiply.outer([0.5] * 3 + [0.9] * 2, np.eye(3)), [0, 0, 1], beta=0.5
    )
    model = sq.Model(Z, [X, Y, Z], bath, bath_drives=[[[2, 0, 0], np.cos]])
    found = sq.solve(model, [1, 1], TIMES, method=sq.SpinGroups(dt=0.05), ntraj=32, seed=1)
    gap = abs(found.states - reference.trace(model, [1, 1], TIMES).states)
    assert (gap <= 4 * found._stderr("states") + 1e-6).all()


def test_a_weak_driven_bath_is_gaussian():
    model, state, times = driven(6, g=0.03)
    assert sq.gaussianity(model, state, times, tol=1e-4).distance.max() < 3e-4


@pytest.mark.parametrize("nuclei", [1, 3])
def test_a_radio_field_turns_the_nuclei_of_a_radical_pair(nuclei):
    """At 1 T it is resonant with the protons, and far from the electrons."""
    first = [Nucleus("1H", f"{a} mT") for a in (0.3, 0.2, 0.5)[:nuclei]]
    rates = {"singlet_rate": "20 /us", "triplet_rate": "20 /us", "random_field_rate": "5 /us"}
    pair = RadicalPair(first, [], field="1 mT", rf_field="0.5 mT", rf_frequency="28 MHz", **rates)
    ((operator, fields, wave, _),) = pair.model.bath_drives
    assert np.array_equal(operator, np.eye(4))
    assert fields[0] == pytest.approx([-0.2675222 * 0.5e-3, 0, 0], rel=1e-5)
    stronger = [[100 * fields, wave]]
    parts = pair.model.H, pair.model.L, pair.model.bath
    model = sq.Model(*parts, bath_drives=stronger, loss=pair.model.loss, c_ops=pair.model.c_ops)
    at_once = sq.solve(model, pair.singlet, [0, np.inf], pair.e_ops, method=sq.Exact())
    assert at_once.method.dt == np.inf
    stepped = sq.solve(model, pair.singlet, [0, 700], pair.e_ops, method=sq.Exact(dt=0.5))
    without = sq.solve(pair.model, pair.singlet, [0, np.inf], pair.e_ops, method=sq.Exact())
    found, expected, other = (x.expect["singlet_yield"][-1] for x in (at_once, stepped, without))
    assert abs(found - expected) < 2e-5 < 0.1 * abs(found - other)


def summed(seed):
    rng = np.random.default_rng(seed)
    A, B, C = (random_hermitian(rng, 2) + 1j * random_hermitian(rng, 2) for _ in "ABC")
    return [0.5 * A, [0.4 * B, lambda t: np.exp(5j * t)], [0.3 * C, np.sin]]


@pytest.mark.parametrize("method", [sq.Exact(), sq.DirectMPS(6)], ids=repr)
def test_a_lindblad_operator_that_is_a_sum_has_its_cross_terms(method):
    base, state, terms = random_model(1, d=2, j=(0.5,)), random_state(1, 2), summed(1)
    evolving = qutip.QobjEvo(
        [qutip.Qobj(terms[0]), *([qutip.Qobj(x), _alone(f)] for x, f in terms[1:])]
    )
    whole = Whole(base)
    c = qutip.tensor(evolving, qutip.qeye(2))
    path = qutip.mesolve(whole.H, whole.start(state), TIMES, [c], options=OPTIONS).states
    expected = np.array([rho.ptrace(0).full() for rho in path])
    for entry in terms, evolving:
        model = sq.Model(base.H, base.L, base.bath, c_ops=[entry])
        found = sq.solve(model, state, TIMES, method=method, ntraj=2048, seed=1)
        assert (abs(found.states - expected) <= 3.5 * found._stderr("states") + 1e-4).all()
    apart = mesolve(sq.Model(base.H, base.L, base.bath, c_ops=terms), state, TIMES)[0]
    assert abs(apart - expected).max() > 0.04


def _alone(f):
    return lambda t: f(t)


@pytest.mark.parametrize("method", [sq.Exact(dt=0.05), sq.DirectMPS(4, dt=0.05)], ids=repr)
def test_a_pulse_on_the_bath_has_its_gradient(method):
    def cost(x):
        L = [[Z, [x[0] * torch.tensor(X), np.cos]], 0, 0]
        drives = [[torch.stack([x[1], 0 * x[1], x[2]]), ([0, 0.5, 1], x[3:])]]
        model = sq.Model(X, L, sq.SpinBath([0.5, 0.8], [1, 2]), bath_drives=drives)
        return sq.solve(model, [1, 0], [0, 1], [Z], method=method).expect[0][-1]

    x = torch.tensor([0.3, 2, 1, 0.5, 1, -1], dtype=torch.float64, requires_grad=True)
    cost(x).backward()
    moves = 1e-4 * torch.eye(6)
    slopes = [(cost(x.detach() + h) - cost(x.detach() - h)) / 2e-4 for h in moves]
    assert abs(x.grad.numpy() - slopes).max() < 2e-3 * abs(x.grad).max()


def test_files_and_correlations_know_the_drives_of_a_bath(tmp_path):
    def model(f):
        return sq.Model(X, [Z, 0, 0], sq.SpinBath([0.5], 1), bath_drives=[[[1, 0, 0], f]])

    call = {"method": sq.Exact(dt=0.05), "checkpoint": tmp_path / "run.nc"}
    curve = sq.solve(model(np.sin), [1, 0], TIMES, [Z], **call)
    with pytest.raises(ValueError, match="bath_drives"):
        sq.solve(model(np.cos), [1, 0], TIMES, [Z], **call)
    data = sq.correlation(model(np.sin), [1, 0], [0], TIMES, Z, Z, method=sq.Exact(dt=0.05))
    assert abs(data.value.values[0] - curve.expect[0]).max() < 1e-10


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"L": [[Z, lambda t: 1j * t], 0, 0]}, r"L\[0\]\[1\] must be real"),
        ({"L": [[np.eye(2, k=1), np.cos], 0, 0]}, r"L\[0\]\[0\] is not Hermitian"),
        ({"L": [[Z, 2.0], 0, 0]}, r"L\[0\]\[1\] must be a function"),
        ({"bath_drives": [[1, 0, 0], np.cos]}, r"bath_drives\[0\] must be a pair"),
        ({"bath_drives": [[[1, 0], np.cos]]}, r"bath_drives\[0\]\[0\] has shape"),
        ({"bath_drives": [[[1, 0, 0], np.cos]], "sequence": [(0.5, X)]}, "cannot have bath_drives"),
        ({"L": Z, "bath": sq.BosonBath([1], 1), "bath_drives": [[[1, 0, 0], np.cos]]}, "mode"),
    ],
)
def test_a_bad_drive_of_the_bath_is_refused_by_name(keywords, message):
    keywords = {"H": X, "L": [Z, 0, 0], "bath": sq.SpinBath([1, 2], 1)} | keywords
    with pytest.raises((ValueError, TypeError), match=message):
        sq.solve(sq.Model(**keywords), [1, 0], TIMES)
