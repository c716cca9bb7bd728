"""Lindblad operators and channels, against QuTiP's master equation and against closed forms."""

from functools import cache

import numpy as np
import pytest

import spinqsd_tn as sq
from spinqsd_tn.dynamics import jumps
from tests.cases import small
from tests.methods.lindblad import mesolve, open_model
from tests.packages import given, qutip, st
from tests.reference import random_model, random_state

X, Y, Z = sq.sigmax(), sq.sigmay(), sq.sigmaz()
LOWER, UP = np.eye(2, k=-1), np.diag([1.0, 0])
RESET, TIMES = [UP, LOWER.T], np.array([0, 0.3, 0.5, 1])
EVERYTHING = {"varying": True, "channels": True, "drive": True, "pulses": True, "loss": True}
KINDS = {"plain": {"d": 3}, "everything": EVERYTHING, "cold": {"pure": True, "channels": True}}
pytestmark = pytest.mark.filterwarnings("ignore::spinqsd_tn.AccuracyWarning")


@cache
def known(kind):
    model = open_model(1, j=[0.5, 1], **KINDS[kind])
    problem = model, random_state(1, model.dimension, 2 if kind == "everything" else 1), TIMES
    return problem, *mesolve(*problem)


@pytest.mark.parametrize("kind", KINDS)
def test_exact_samples_nothing(kind, device):
    problem, states, spins = known(kind)
    found = sq.solve(*problem, method=sq.Exact(), bath_spins=True, device=device)
    assert found.ntraj == 1
    assert max(abs(found.states - states).max(), abs(found.bath_spins - spins).max()) < 1e-6


def test_equal_spins_long_steps_and_integrals_of_the_density_matrix(device, monkeypatch):
    monkeypatch.setattr("spinqsd_tn.methods.exact.density.series._WORTH_A_DEVICE", 0)
    bath, loss = sq.SpinBath([0.4, 0.4, 0.4, 0.7], 1, beta=0.5), np.diag([0.02, 0.05])
    model = sq.Model(X, sq.jmat(0.5), bath, c_ops=[LOWER, 0.3 * X], loss=loss, pulses=[(7, RESET)])
    problem = model, [1, 1j], [0, 0.001, 6.9, 7, 25]
    found = sq.solve(*problem, [sq.Integral(loss)], method=sq.Exact(), device=device)
    states = mesolve(*problem)[0]
    assert found.method.dt == np.inf
    assert abs(found.states - states).max() < 1e-8
    assert abs(found.expect[0] - 1 + states.trace(0, 1, 2)).max() < 1e-8


SAMPLING = [
    sq.Exact(typical=True),
    sq.DirectMPS(),
    sq.DirectMPS(thermal="purify", integrator="tebd"),
    sq.HierarchyMPS(readout="conditional"),
    sq.HierarchyMPS(readout="conditional", integrator="tdvp", level_weight=0.7),
    sq.HierarchyMPS(readout="controlled"),
    sq.Hierarchy(3),
    sq.Hierarchy(3, readout="linear"),
    sq.Multilevel([sq.HierarchyMPS(1), sq.HierarchyMPS(8)], shares=[1, 0.3], readout="conditional"),
]


@pytest.mark.parametrize("method", SAMPLING, ids=repr)
def test_the_mean_of_the_jumps_solves_the_master_equation(method):
    """`experiments/jump_bias.py` does this with a hundred times the runs."""
    problem, states, spins = known("everything" if method.readout != "linear" else "cold")
    found = sq.solve(*problem, method=method.fill(dt=0.1), ntraj=2000, seed=1, bath_spins=True)
    assert found._stderr("states").max() < 0.02
    assert (abs(found.states - states) < 3.5 * found._stderr("states") + 1e-12).all()
    assert (abs(found.bath_spins - spins) < 4 * found.bath_spins_stderr + 1e-3).all()


@pytest.mark.parametrize("kind", ["everything", "cold"])
@pytest.mark.parametrize("readout", ["nonlinear", "linear"])
@pytest.mark.covering(1)
def test_every_method_takes_the_same_jumps(kind, readout, kernels):
    chains = [
        sq.HierarchyMPS(integrator="tebd"),
        sq.HierarchyMPS(integrator="tdvp"),
        sq.DirectMPS(),
    ]
    methods = [x.changed(dt=0.02, readout=readout) for x in (*chains, sq.Hierarchy(3), sq.Exact())]
    study = sq.compare(*known(kind)[0], methods=methods, ntraj=8, seed=1, keep_runs=True)
    exact = study.results[-1].runs_states
    assert exact.std(0).max() > 0.1
    assert max(abs(x.runs_states - exact).max() for x in study.results) < 2e-3


def test_the_mean_of_a_step_is_of_second_order():
    """With no bath, the mean over a step's jumps is a sum over its Kraus operators."""
    model = open_model(2, d=3, j=[0.5], g=0, varying=True, drive=True).with_stand_ins()
    start, errors = random_state(1, 3), []
    for steps in 4, 8, 16:
        rho = start
        for t in np.arange(steps) * (dt := 0.4 / steps):
            first, second = jumps._half_steps(model, t, dt)
            assert abs((first.conj().mT @ first).sum(0) - np.eye(3)).max() < 1e-14
            for K in first, jumps.propagator(model, t, dt)[None], second:
                rho = (K @ rho @ K.conj().mT).sum(0)
        errors.append(abs(rho - mesolve(model, start, [0, 0.4])[0][1]).max())
    assert errors[0] < 3e-4
    assert np.log2(np.divide(errors[:-1], errors[1:])) == pytest.approx(2, abs=0.15)


@given(st.integers(0, 2**40), st.sampled_from([0.03, 0.1, 0.25]))
def test_a_run_decays_when_its_own_number_says_so_whatever_the_step(seed, dt):
    model = sq.Model(Z, [Z, 0, 0], sq.SpinBath([0.2], 1), c_ops=[LOWER])
    call = {"method": sq.DirectMPS(dt=dt), "ntraj": 8, "seed": seed, "keep_runs": True}
    found = sq.solve(model, [1, 0], TIMES, [UP], **call).runs_expect[0]
    numbers = jumps.uniforms(seed, np.arange(8), range(1), jumps.JUMP)[0]
    clear = abs(numbers - np.exp(-TIMES)) > 1e-3
    assert abs(found - (numbers < np.exp(-TIMES)))[clear].max() < 1e-9


@pytest.mark.parametrize("method", [sq.HierarchyMPS(3, dt=0.1), sq.Exact(typical=True)], ids=repr)
def test_jumps_depend_on_no_batch_and_no_device_and_resume(method, tmp_path, ticking, device):
    problem, path = known("everything")[0], tmp_path / "run.nc"
    call = {"method": method, "ntraj": 6, "seed": 1, "keep_runs": True}
    whole = sq.solve(*problem, **call, batch_size=2, device="cpu")
    sq.solve(*problem, **call, checkpoint=path, timeout=0.085, device=device, batch_size=6)
    assert sq.load(path).ntraj == 0
    resumed = sq.solve(*problem, **call, checkpoint=path, device=device)
    assert abs(resumed.runs_states - whole.runs_states).max() < 1e-6


@pytest.mark.parametrize("varying", [False, True])
def test_dephasing_takes_what_commutes(varying):
    L, inner = np.kron(Z, np.eye(2)), np.kron(UP, LOWER) + np.kron(np.eye(2), 0.3 * Y)
    reset, flip = [np.kron(np.eye(2), K) for K in RESET], np.kron(X, Y)
    pulses = [(0, [np.kron(K, np.eye(2)) / 2 for K in (X, Y + Z)]), (0.3, reset), (0.4, flip)]
    c_ops = [[inner, np.cos] if varying else inner, 0.5 * L]
    bath = random_model(1, j=[0.5, 1], channels=1).bath
    model = sq.Model(np.kron(UP, X), [L], bath, c_ops=c_ops, pulses=pulses, loss=np.kron(UP, UP))
    problem = model, random_state(1, 4), TIMES
    found, (states, spins) = sq.solve(*problem, tol=1e-7, bath_spins=True), mesolve(*problem)
    assert isinstance(found.method, sq.Dephasing)
    assert max(abs(found.states - states).max(), abs(found.bath_spins - spins).max()) < 1e-6


def test_dephasing_names_what_does_not():
    for more, name in ({"c_ops": [Z, LOWER]}, r"c_ops\[1\]"), ({"pulses": [(0.5, RESET)]}, "Kraus"):
        with pytest.raises(ValueError, match=f"{name}.* does not commute with L"):
            sq.solve(*small(H=Z, **more), method=sq.Dephasing())


def test_the_default_step_follows_strong_dephasing_and_a_long_one_is_told():
    problem = sq.Model(X, [Z, 0, 0], sq.SpinBath([0.3], 1), c_ops=[3 * Z]), [1, 0], [0, 2]
    found = sq.solve(*problem, [Z], method=sq.DirectMPS(), ntraj=4000, seed=2)
    expected = np.trace(Z @ mesolve(*problem)[0][1]).real
    assert found.expect[0][1] == pytest.approx(expected, abs=2.5 * found.stderr[0][1])
    half = found.method.dt / 2
    assert found.diagnostics["jumps"][1] == pytest.approx(-np.expm1(-9 * half) * 2 / half, rel=0.01)
    with pytest.warns(sq.AccuracyWarning, match="dt=0.1 is too long"):
        sq.solve(*problem, method=sq.DirectMPS(dt=0.1), ntraj=2)


def test_runs_that_agree_because_none_jumped_are_told():
    with pytest.warns(sq.AccuracyWarning, match="Only 0 jumps of c_ops came in 20 trajectories"):
        sq.solve(*small(np.inf, c_ops=[0.01 * LOWER]), method=sq.DirectMPS(), ntraj=20, seed=1)


def test_tol_covers_the_jumps():
    problem, states, _ = known("cold")
    found = sq.solve(*problem, method=sq.DirectMPS(), tol=0.03, seed=1)
    assert (abs(found.states - states) <= found.error + 1e-9).all()
    assert found.error.max() <= 0.03 < 3 * found.error_budget["sampling"].max()


@pytest.mark.parametrize("rate", ["function", "waveform", "QobjEvo"])
def test_a_short_burst_of_decay_is_found(rate):
    def burst(t):
        return 30.0 * (0.4 < t < 0.401)

    knots = [0.4, 0.4, 0.401, 0.401], [0, 30, 30, 0]
    entry = [LOWER, knots if rate == "waveform" else burst]
    entry = qutip.QobjEvo([[qutip.sigmam(), burst]]) if rate == "QobjEvo" else entry
    problem = small(H=Z, c_ops=[entry])[0], [1, 0], [0, 1], [UP]
    assert sq.solve(*problem, tol=1e-6).expect[0][1] == pytest.approx(np.exp(-0.9), abs=1e-6)
    found = sq.solve(*problem, method=sq.DirectMPS(), ntraj=1000, seed=1)
    assert found.expect[0][1] == pytest.approx(np.exp(-0.9), abs=3 * found.stderr[0][1])


def test_a_level_that_only_a_jump_reaches_is_not_idle():
    H, L = np.diag([0, 1e4, 1e4 + 1]), np.diag([0, 1, -1])
    model = sq.Model(H, [L, 0, 0], sq.SpinBath([0.3], 1), c_ops=[np.outer([0, 1, 1], [1, 0, 0])])
    found = sq.solve(model, [1, 0, 0], [0, 0.1], method=sq.Exact()).states
    assert abs(found - mesolve(model, [1, 0, 0], [0, 0.1])[0]).max() < 1e-7


def test_a_channel_that_leaves_nothing_gives_zero():
    problem = small(H=Z, pulses=[(0.5, [LOWER.T])])
    for method in sq.DirectMPS(), sq.HierarchyMPS(), sq.Exact():
        states = sq.solve(*problem, method=method, ntraj=2, seed=1).states
        assert abs(states[2:]).max() < 1e-12 < abs(states[1]).max()


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"c_ops": LOWER}, "c_ops must be a list"),
        ({"c_ops": [Z, np.eye(3)]}, r"c_ops\[1\] has shape \(3, 3\)"),
        ({"c_ops": [Z * np.nan]}, r"c_ops\[0\] must be finite"),
        ({"c_ops": [np.cos]}, r"c_ops\[0\] must be an operator c or a pair"),
        ({"c_ops": [[Z, 0.5]]}, r"c_ops\[0\]\[1\] must be a function"),
        ({"c_ops": [Z, [Z, lambda t: np.inf]]}, r"c_ops\[1\] is not finite"),
        ({"c_ops": [[Z, lambda t: "fast"]]}, r"c_ops\[0\] must give one number"),
        ({"pulses": [(1, [UP, X])]}, r"Kraus operators of pulses\[0\] gain probability"),
        ({"pulses": [(1, [np.eye(3)])]}, r"pulses\[0\] has shape"),
        ({"pulses": [(1, UP)]}, "not unitary .* pass a list of Kraus operators"),
        ({"H": LOWER}, "not Hermitian .* pass c_ops="),
    ],
)
def test_bad_terms_are_refused_by_name(keywords, message):
    with pytest.raises((TypeError, ValueError), match=message):
        sq.solve(*small(**keywords))


def test_a_drive_can_be_added_to_any_model():
    base = open_model(1, j=[0.5], varying=True, drive=True, channels=True)
    more = {"c_ops": base.c_ops, "pulses": base.pulses}
    for own in base, small()[0]:
        driven = sq.Model([own.H, [Y, np.sin]], base.L, base.bath, **more)
        assert driven.hamiltonian(0.7) == pytest.approx(own.hamiltonian(0.7) + np.sin(0.7) * Y)
        grown = own.H + 0 * Y
        grown += Y
        for H in own.H + Y, Y + own.H, grown:
            shifted = sq.Model(H, base.L, base.bath)
            assert shifted.hamiltonian(0.7) == pytest.approx(own.hamiltonian(0.7) + Y)
    again = sq.Model(base.H, base.L, base.bath, breakpoints=base.breakpoints, **more)
    assert np.array_equal(*(sq.solve(x, [1, 0], TIMES).states for x in (base, again)))
