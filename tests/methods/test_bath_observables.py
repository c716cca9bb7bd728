"""`BathOperator` and the energies, in every method that holds the bath."""

import numpy as np
import pytest
import torch

import spinqsd_tn as sq
from spinqsd_tn.model.bath_observables import OF_THE_BATH
from tests import reference
from tests.cases import METHODS
from tests.methods import lindblad
from tests.packages import qutip
from tests.reference import random_model, random_state

pytestmark = pytest.mark.filterwarnings("ignore::spinqsd_tn.AccuracyWarning")
X, Y, Z = sq.sigmax(), sq.sigmay(), sq.sigmaz()
RAISING = np.eye(2, k=1)
TIMES = np.linspace(0, 1, 4)


def observables(model, system=RAISING):
    weights = np.random.default_rng(0).normal(size=(len(model.bath), 3))
    entries = sq.BathOperator(weights), sq.BathOperator(weights, system)
    return [model.bath_energy(), model.coupling_energy(), *entries]


def dense(model, state, times, system=RAISING):
    """The `observables`, (4, T). The bath's energy is what is left of H when every L is 0."""
    whole, one = reference.Whole(model), np.eye(model.dimension)
    fields = [x for x in model.bath_drives if np.array_equal(x.operator, one)]
    free = model.changed(static=0 * one, drives=(), L=0 * model.L, bath_drives=tuple(fields))
    coupled = reference.Whole(model.changed(static=0 * one, drives=()))
    total = np.tensordot(observables(model)[2].weights, whole.embedded, 2)
    path = reference.whole_path(model, reference.product_state(model, state), times)
    values = []
    for t, Psi in zip(times, path, strict=True):
        own = reference.Whole(free).hamiltonian(t)
        matrices = own, coupled.hamiltonian(t) - own, np.kron(one, total), np.kron(system, total)
        values.append([np.vdot(Psi, x @ Psi) for x in matrices])
    return np.transpose(values)


def agrees(result, expected, allowed):
    gap = abs(np.array(result.expect) - expected)
    return (gap <= 4 * np.array(result.stderr) + allowed).all()


@pytest.mark.parametrize("method", METHODS, ids=repr)
def test_each_method_reads_the_bath_or_refuses_by_name(method, device):
    dephases = isinstance(method, sq.Dephasing | sq.Clusters)
    bath = random_model(1, j=(0.5, 0.5), channels=1, g=0.15).bath
    model = sq.Model(
        Z if dephases else Z + X, [Z + 0.3 * np.eye(2)], bath, loss=np.diag([0.4, 0.1])
    )
    system = Z if dephases and not method.readout else RAISING
    problem = model, random_state(1, 2), TIMES
    call = {"method": method.fill(dt=0.05), "seed": 1, "device": device}
    if OF_THE_BATH not in method.terms():
        with pytest.raises(ValueError, match=OF_THE_BATH):
            sq.solve(*problem, observables(model), ntraj=2, **call)
        return
    found = sq.solve(*problem, observables(model, system), ntraj=1024, **call)
    expected = dense(*problem, system)
    assert agrees(found, expected, 5e-4)
    assert abs(np.array(found.expect)[:, 0] - expected[:, 0]).max() < 1e-7  # though it is sampled
    assert np.isrealobj(found.expect[2])


@pytest.mark.parametrize(
    ("method", "allowed"),
    [
        (sq.Exact(), 1e-4),
        (sq.DirectMPS(18, thermal="purify", dt=0.01), 2e-4),
        (sq.DirectMPS(18, thermal="purify", integrator="tebd", dt=0.01), 2e-4),
    ],
    ids=repr,
)
@pytest.mark.parametrize("driven", [False, True])
def test_the_trace_gives_the_dense_values(method, allowed, driven, kernels):
    model = random_model(2, d=2, j=(0.5, 1), pulses=True, loss=True, driven_bath=driven)
    problem = model, random_state(2, 2), TIMES
    assert agrees(sq.solve(*problem, observables(model), method=method), dense(*problem), allowed)


def test_the_energy_of_tdvp_is_of_fourth_order():
    model = random_model(3, d=2, j=(0.5, 1), pure=True)
    problem = model, [1, 0], TIMES
    found = (
        sq.solve(*problem, observables(model), method=sq.DirectMPS(6, dt=x))
        for x in (1 / 6, 1 / 12)
    )
    coarse, fine = (abs(x.expect - dense(*problem)).max() for x in found)
    assert fine < coarse / 10


@pytest.mark.parametrize("beta", [0, 0.7])
def test_blocks_of_equal_jz_and_groups_of_equal_spins_have_their_energies(beta):
    bath = sq.SpinBath([0.3, 0.3, 0.5, 0.7, 0.4], [1, 1, 2, 0.5, 1.5], beta=beta)
    model = sq.Model(Z, [X, Y, Z], bath)
    problem = model, [1, 0], TIMES
    for count in 2, 4:
        found = sq.solve(*problem, observables(model)[:count], method=sq.Exact())
        assert agrees(found, dense(*problem)[:count], 1e-8)


@pytest.mark.parametrize(
    ("method", "pairs"),
    [
        (sq.Exact(), True),
        (sq.Exact(dt=0.5), True),
        (sq.DirectMPS(18, thermal="purify", dt=0.005), False),
    ],
    ids=repr,
)
def test_the_energy_of_the_bath_has_its_quadrupoles_and_pairs(method, pairs):
    base = random_model(4, d=2, j=(1, 0.5))
    bilinear = {"quadrupole": np.diag([1, 0.5, -2]), "pairs": [(0, 1, np.ones((3, 3)))] * pairs}
    parts = base.bath.coupling, base.bath.field, base.bath.j
    bath = sq.SpinBath.from_tensors(*parts, polarization=base.bath.polarization, **bilinear)
    model = sq.Model(base.H, base.L, bath)
    problem = model, [1, 0], TIMES
    assert agrees(sq.solve(*problem, observables(model), method=method), dense(*problem), 1e-4)


@pytest.mark.parametrize(
    "method", [sq.Exact(), sq.Exact(dt=0.1), sq.DirectMPS(6, dt=0.02)], ids=repr
)
def test_an_open_system_passes_energy_to_its_bath(method):
    model, state = lindblad.open_model(1, j=(0.5, 1)), random_state(1, 2)
    whole, weights = lindblad.Whole(model), observables(model)[2].weights
    operators = (
        whole.sum_of_spins(model.bath.field),
        whole.on_system(X) * whole.sum_of_spins(weights),
    )
    expected = qutip.expect(operators, whole.path(whole.start(state), TIMES))
    e_ops = [model.bath_energy(), sq.BathOperator(weights, X)]
    found = sq.solve(model, state, TIMES, e_ops, method=method, ntraj=1024, seed=1)
    assert agrees(found, np.array(expected), 2e-4)


def test_drawn_sectors_conserve_the_total_jz(monkeypatch):
    monkeypatch.setattr("spinqsd_tn.methods.exact.vectors.sampled._MOST_SUMMED", 0)
    model = sq.Model(Z, [X, Y, Z], sq.SpinBath(np.repeat([0.1, 0.2], 18), 1.0, beta=0.3))
    e_ops = [Z / 2, sq.BathOperator([0, 0, 1]), model.coupling_energy()]
    found = sq.solve(model, [1, 0], TIMES, e_ops, method=sq.Exact(typical=True), ntraj=8, seed=1)
    assert np.ptp(found.expect[0]) > 0.05
    assert np.ptp(found.expect[0] + found.expect[1]) < 1e-8
    assert agrees(
        found, np.array(sq.solve(model, [1, 0], TIMES, e_ops, method=sq.Exact()).expect), 1e-8
    )


def two_baths():
    spins, modes = sq.SpinBath([0.4], 1.5, beta=0.5), sq.BosonBath([0.3], 2.0, beta=0.8)
    return sq.Model(X, [Z, 0, 0], spins).with_bath(Y, modes)


@pytest.mark.parametrize(
    ("method", "dtype"),
    [
        (sq.Exact(max_level=8), "complex128"),
        (sq.DirectMPS(16, thermal="purify", max_level=7, dt=0.05), "complex128"),
        (sq.DirectMPS(8, max_level=6, dt=0.05), "complex64"),
        (sq.HierarchyMPS(8, max_level=6, dt=0.05, readout="conditional"), "complex128"),
        (sq.HierarchyMPS(8, max_level=6, dt=0.05), "complex64"),
        (sq.Hierarchy(4, dt=0.05), "complex128"),
    ],
    ids=repr,
)
def test_each_of_two_baths_has_its_own_energy(method, dtype):
    model, (q, a) = two_baths(), (qutip.Qobj, qutip.destroy(24))
    one, (Jx, _, Jz) = qutip.qeye, qutip.jmat(0.5)
    parts = [
        qutip.tensor(*x)
        for x in [
            (one(2), -1.5 * Jz, one(24)),
            (one(2), one(2), 2 * a.dag() * a),
            (q(Z), 0.4 * Jx, one(24)),
            (q(Y), one(2), 0.3 * (a + a.dag())),
        ]
    ]
    start = qutip.tensor(
        qutip.fock_dm(2, 0), (0.75 * Jz).expm(), (-1.6 * a.dag() * a).expm()
    ).unit()
    H = sum(parts) + qutip.tensor(q(X), one(2), one(24))
    expected = qutip.mesolve(H, start, TIMES, e_ops=parts, options=lindblad.OPTIONS).expect
    e_ops = [energy(k) for energy in (model.bath_energy, model.coupling_energy) for k in (0, 1)]
    found = sq.solve(model, [1, 0], TIMES, e_ops, method=method, ntraj=1024, seed=2, dtype=dtype)
    assert agrees(found, np.array(expected), 3e-4)
    assert max(x.max() for x in found.stderr) < 0.04


def test_dephasing_gives_a_mode_the_energy_of_its_displacement():
    model = sq.Model(Z, Z, sq.BosonBath([0.3], 2.0, beta=0.8))
    e_ops = [model.bath_energy(), model.coupling_energy()]
    own, coupling = sq.solve(model, [1, 1], TIMES, e_ops, method=sq.Dephasing()).expect
    gained = 2 * 0.3**2 / 2 * (1 - np.cos(2 * TIMES))
    assert own == pytest.approx(2 / np.expm1(1.6) + gained, abs=1e-10)
    assert coupling == pytest.approx(-gained, abs=1e-10)


@pytest.mark.parametrize("beta", [np.inf, 1.0])
def test_a_merged_bath_takes_up_the_same_heat(beta):
    omega = np.linspace(0.5, 2, 160)
    model = sq.Model(X / 2, [Z, 0, 0.1 * Z], sq.SpinBath(0.04 + 0 * omega, omega, beta=beta))
    problem = model, [1, 1], [0, 1, 2], [model.bath_energy(), model.coupling_energy()]
    whole = sq.solve(*problem, method=sq.DirectMPS(8, thermal="purify", dt=0.25)).expect
    assert np.ptp(whole[0]) > 0.05
    for thermal in "purify", "sample":
        method = sq.DirectMPS(8, groups=5, max_level=3, thermal=thermal, dt=0.25)
        assert agrees(sq.solve(*problem, method=method, ntraj=256, seed=1), np.array(whole), 1e-3)


def test_error_bars_match_the_scatter_over_seeds():
    bath = sq.SpinBath(np.full(12, 0.15), np.linspace(0.5, 2, 12), beta=0.5)
    model = sq.Model(X, [Z, 0, 0], bath)
    call = {"method": sq.DirectMPS(4, dt=0.25), "ntraj": 32}
    runs = [
        sq.solve(model, [1, 1], [0, 2], [model.bath_energy()], seed=k, **call) for k in range(48)
    ]
    scatter = np.std([x.expect[0][-1] for x in runs], ddof=1)
    assert np.mean([x.stderr[0][-1] for x in runs]) == pytest.approx(scatter, rel=0.3)
    assert scatter < 0.02  # the first energies of the trajectories would scatter by 0.2


def test_files_sweeps_and_gradients_take_an_observable_of_the_bath(tmp_path):
    def model(g):
        return sq.Model(X, [Z, 0, 0], sq.SpinBath([g, 0.4], [1, 2]))

    e_ops = {"heat": model(1).bath_energy(), "Jz": sq.BathOperator([0, 0, 1], Z)}
    call = {"method": sq.Exact(), "checkpoint": tmp_path / "run.nc"}
    result = sq.solve(model(0.5), [1, 0], TIMES, e_ops, **call)
    assert np.array_equal(sq.load(tmp_path / "run.nc").expect["heat"], result.expect["heat"])
    with pytest.raises(ValueError, match="e_ops"):
        sq.solve(model(0.5), [1, 0], TIMES, e_ops | {"Jz": sq.BathOperator([1, 0, 0], Z)}, **call)
    data = sq.sweep(model, {"g": [0.499, 0.501]}, [1, 0], TIMES, e_ops)
    g = torch.tensor(0.5, dtype=torch.float64, requires_grad=True)
    sq.solve(model(g), [1, 0], TIMES, e_ops).expect["heat"][-1].backward()
    slope = data.difference.sel(observable="heat").values[1, -1] / 0.002
    assert float(g.grad) == pytest.approx(slope, rel=1e-4)


@pytest.mark.parametrize(
    ("entry", "message"),
    [
        (lambda model: model.bath_energy(2), "k asks for bath 2, but the model has 2"),
        (lambda model: model.bath_energy, r"must be called: model.bath_energy\(\)"),
        (lambda _: sq.BathOperator([1, 2]), "weights must have shape"),
        (lambda _: sq.BathOperator(np.ones((3, 3))), r"e_ops\[0\].weights has shape"),
        (lambda _: sq.BathOperator([0, 0, 1]), "on a bosonic mode"),
        (lambda _: sq.BathOperator(np.eye(2, 3), np.eye(3)), r"e_ops\[0\] has shape"),
        (lambda model: sq.Integral(model.bath_energy()), "none on the bath"),
    ],
)
def test_a_bad_observable_of_the_bath_is_refused_by_name(entry, message):
    with pytest.raises((ValueError, TypeError), match=message):
        sq.solve(two_baths(), [1, 0], TIMES, [entry(two_baths())])
