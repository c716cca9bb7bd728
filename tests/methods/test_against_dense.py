"""Every method against dense evolution, on models in which nothing commutes."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest

import spinqsd_tn as sq
from spinqsd_tn.mps import linalg
from tests import reference
from tests.packages import qutip
from tests.reference import random_model, random_state

TIMES = np.linspace(0, 1, 4)
MODELS = {
    "mixed": {"j": (0.5, 1, 1.5, 0.5)},
    "pure, one channel": {"pure": True, "channels": 1, "d": 2},
    "steered and lossy": {"drive": True, "pulses": True, "loss": True},
}
TRAJECTORIES = [
    *(
        kind(32, integrator=name)
        for kind in (sq.HierarchyMPS, sq.DirectMPS)
        for name in ("tdvp", "tebd")
    ),
    sq.Hierarchy(order=7),
    sq.Exact(),
]


@cache
def problem(name):
    model = random_model(1, **MODELS[name])
    return model, random_state(1, model.dimension, 2), TIMES


@cache
def dense(name, readout):
    if readout == "trace":
        return reference.trace(*problem(name))
    labels = problem(name)[0].bath.labels(7, np.arange(2))
    return reference.trajectories(*problem(name), labels, readout)


def runs(name, method, **keywords):
    return sq.solve(
        *problem(name), method=method, ntraj=2, seed=7, keep_runs=True, bath_spins=True, **keywords
    )


@pytest.mark.parametrize("name", MODELS)
@pytest.mark.parametrize("readout", ["nonlinear", "linear"])
@pytest.mark.parametrize("method", TRAJECTORIES, ids=repr)
@pytest.mark.covering(2)
def test_untruncated_methods_converge_to_the_exact_trajectories(
    method, readout, name, device, kernels
):
    expected = dense(name, readout)
    results = [
        runs(name, replace(method, dt=dt, readout=readout), device=device)
        for dt in (1 / 30, 1 / 150)
    ]
    coarse, fine = (abs(result.runs_states - expected.states).max() for result in results)
    assert fine < 1e-5
    assert fine < max(coarse / 5**1.8, 1e-8)
    assert abs(results[1].bath_spins - expected.spins.mean(0)).max() < 2e-5


@pytest.mark.parametrize("name", MODELS)
@pytest.mark.parametrize(
    ("method", "bound"),
    [
        (sq.Exact(dt=0.02), 1e-8),
        (sq.DirectMPS(128, thermal="purify", dt=1 / 30), 1e-6),
        (sq.DirectMPS(128, thermal="purify", dt=1 / 90, integrator="tebd"), 2e-5),
        (sq.DirectMPS(128, thermal="purify", dt=1 / 90, cutoff=1e-14), 2e-5),
    ],
    ids=repr,
)
@pytest.mark.covering(2)
def test_the_trace_needs_no_sampling(method, bound, name, device, kernels):
    result, expected = runs(name, method, device=device), dense(name, "trace")
    assert abs(result.states - expected.states).max() < bound
    assert abs(result.bath_spins - expected.spins).max() < bound
    assert result.ntraj == 1
    assert not result.bath_spins_stderr.any()


def test_the_tdvp_trace_is_of_fourth_order_in_the_step():
    methods = [sq.DirectMPS(32, dt=dt) for dt in (1 / 6, 1 / 12)]
    name = "pure, one channel"
    coarse, fine = (abs(runs(name, m).states - dense(name, "trace").states).max() for m in methods)
    assert 12 < coarse / fine < 20


@pytest.mark.parametrize("integrator", ["tdvp", "tebd"])
def test_the_cuda_choice_of_qr_gives_the_same_trajectories(integrator, monkeypatch):
    model = random_model(2, j=[0.5] * 12, d=2, g=0.15)
    call = {
        "method": sq.HierarchyMPS(6, integrator=integrator),
        "ntraj": 3,
        "seed": 1,
        "keep_runs": True,
    }
    monkeypatch.setenv("SPINQSD_KERNELS", "torch")
    usual = sq.solve(model, [1, 0], TIMES, **call)
    monkeypatch.setattr(linalg, "uses_lapack", lambda _: False)
    assert abs(sq.solve(model, [1, 0], TIMES, **call).runs_states - usual.runs_states).max() < 1e-8


@pytest.mark.parametrize("method", TRAJECTORIES, ids=repr)
def test_single_precision_is_close(method, kernels):
    result = runs("mixed", replace(method, dt=1 / 30, readout="nonlinear"), dtype="complex64")
    assert abs(result.runs_states - dense("mixed", "nonlinear").states).max() < 2e-3


def test_exact_agrees_with_qutip_under_drives_a_pulse_and_loss():
    j, g, omega, beta = (0.5, 1), (0.6, 0.4), (1.3, 0.7), 0.8
    L, kappa, pulse = (
        [qutip.sigmaz(), qutip.sigmax(), 0.5 * qutip.sigmay()],
        0.4 * qutip.fock_dm(2, 0),
        qutip.sigmay(),
    )
    H = [0.5 * qutip.sigmaz(), [qutip.sigmax(), lambda t: np.cos(2 * t)]]
    model = sq.Model(H, L, sq.SpinBath(g, omega, j, beta=beta), pulses=[(1, pulse)], loss=kappa)
    result = sq.solve(model, [1, 1j], [0, 1, 2], method=sq.Exact(dt=0.02))

    def at(site, operator):
        return qutip.expand_operator(operator, [2, 2, 3], site).to("dense")

    free = -sum(omega[k] * at(k + 1, qutip.jmat(j[k], "z")) for k in (0, 1))
    coupling = sum(
        g[k] * at(0, x) * at(k + 1, J)
        for k in (0, 1)
        for x, J in zip(L, qutip.jmat(j[k]), strict=True)
    )
    whole = qutip.QobjEvo([at(0, H[0]) + free + coupling, [at(0, H[1][0]), H[1][1]]])
    generator = qutip.liouvillian(whole) - 0.5 * (
        qutip.spre(at(0, kappa)) + qutip.spost(at(0, kappa))
    )
    rho = at(0, qutip.ket2dm(qutip.Qobj([[1], [1j]]))) * (-beta * free).expm()
    options = {"atol": 1e-11, "rtol": 1e-10, "normalize_output": False}
    rho = qutip.mesolve(generator, rho / rho.tr(), [0, 1], options=options).states[-1]
    rho = at(0, pulse) * rho * at(0, pulse)
    last = qutip.mesolve(generator, rho, [1, 2], options=options).states[-1]
    assert abs(result.states[1:] - [x.ptrace(0).full() for x in (rho, last)]).max() < 1e-7
