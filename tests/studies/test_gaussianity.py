from dataclasses import replace

import numpy as np
import pytest

import spinqsd_tn as sq
from spinqsd_tn.methods.gaussian.dephasing import GaussianDephasing
from spinqsd_tn.methods.gaussian.mps import GaussianMPS
from tests.cases import PAULI, case, ohmic
from tests.packages import plt, qutip
from tests.reference import random_model


def test_ohmic10_has_its_gaussian_limit(tmp_path):
    data = case("ohmic10")
    study = sq.gaussianity(ohmic(10), [1, 1], data["times"], PAULI)
    assert study.gaussian.expect["x"] == pytest.approx(data["x_gaussian"], abs=1e-6)
    assert study.spin.expect["x"] == pytest.approx(data["x"], abs=1e-8)
    assert (study.distance >= abs(data["x"] - data["x_gaussian"]) / 2 - 1e-6).all()
    study.gaussian.save(tmp_path / "a.nc")
    assert list(sq.load(tmp_path / "a.nc").error) == list(PAULI)
    assert len(study.plot().axes) == 2
    plt.close("all")


@pytest.mark.parametrize("along", [0, 0.5])
def test_explicit_bosons_in_qutip_agree_within_the_reported_error(along):
    """Each spin is a thermal oscillator, and its Jz a static Gaussian shift."""
    g, omega, beta, times = np.array([0.5, 0.4]), np.array([1.0, 1.7]), 2.0, np.linspace(0, 4, 9)
    coupling = [[[g[0], 0, along]], [[g[1], 0, 0]]]
    bath = sq.SpinBath.from_tensors(coupling, -omega[:, None] * [0, 0, 1], beta=beta)
    model = sq.Model(0.5 * sq.sigmax(), [sq.sigmaz()], bath)
    study = sq.gaussianity(model, [1, 0], times, tol=1e-3)

    p, levels = np.tanh(beta * omega / 2), [2, 12, 7]
    x, z, a, b = (
        qutip.expand_operator(operator, levels, site)
        for site, operator in [
            (0, qutip.sigmax()),
            (0, qutip.sigmaz()),
            (1, qutip.destroy(12)),
            (2, qutip.destroy(7)),
        ]
    )
    free, sizes = omega[0] * a.dag() * a + omega[1] * b.dag() * b, g * np.sqrt(p) / 2
    H = 0.5 * x + free + z * (sizes[0] * (a + a.dag()) + sizes[1] * (b + b.dag()))
    rho = ((1 + z) * (-beta * free).expm()).unit()
    expected = 0
    for node, weight in zip(*np.polynomial.hermite_e.hermegauss(9 if along else 1), strict=True):
        shifted = (H + along * (p[0] + node * np.sqrt(1 - p[0] ** 2)) / 2 * z).to("dense")
        turns = [(-1j * t * shifted).expm() for t in times]
        expected += (
            weight
            / np.sqrt(2 * np.pi)
            * np.array([(U * rho * U.dag()).ptrace(0).full() for U in turns])
        )
    true = abs(np.linalg.eigvalsh(study.spin.states - expected)).sum(1) / 2
    assert abs(study.gaussian.states - expected).max() < 1e-3
    assert (abs(study.distance - true) <= study.distance_error + 1e-7).all()
    assert true.max() > 10 * study.distance_error.max()


def test_both_routes_agree_in_a_bath_that_is_not_stationary():
    bath, Z = random_model(1, channels=1, j=(0.5, 1), g=0.3).bath, sq.sigmaz()
    model = sq.Model(
        Z, [np.diag([1, -0.3])], bath, pulses=[(1.4, sq.sigmax())], loss=np.diag([0.2, 0])
    )
    methods = GaussianDephasing(dt=0.02), GaussianMPS(8, dt=0.02)
    closed, chain = (sq.solve(model, [1, 1], [1, 1.5, 2.5], method=m).states for m in methods)
    assert abs(closed - chain).max() < 1e-4


def test_copies_of_each_spin_approach_the_gaussian_bath():
    def distance(copies):
        bath = sq.SpinBath(np.full(copies, copies**-0.5), 1, beta=1)
        model = sq.Model(sq.sigmaz(), [np.diag([1, 0]), 0, 0], bath)
        return sq.gaussianity(model, [1, 1], [0, 2]).distance[-1]

    assert distance(100) / distance(1000) == pytest.approx(10, rel=0.02)


def test_its_summary_says_what_a_timeout_left_unknown():
    study = sq.gaussianity(ohmic(10), [1, 1], [0, 1, 2])
    assert "timeout" not in repr(study)
    for reached, text in (2, "the times after 1 unknown"), (1, "before both"), (0, "before both"):
        distance = np.where(np.arange(3) < reached, study.distance, np.nan)
        assert text in repr(replace(study, distance=distance))


@pytest.mark.parametrize("tunnelling", [0, 0.5])
def test_the_gaussian_counterpart_of_a_huge_warm_bath_is_its_boson_bath(tunnelling):
    omega, times = np.linspace(0.2, 2, 20_000), [0, 1, 2]
    g, H, Z = np.full(len(omega), 0.005), tunnelling * sq.sigmax(), sq.sigmaz()
    spins = sq.Model(H, [Z, 0, 0], sq.SpinBath(g, omega, beta=1))
    modes = sq.Model(H, Z, sq.BosonBath(g / 2 * np.tanh(omega / 2) ** 0.5, omega, beta=1))
    study = sq.gaussianity(spins, [1, 1j], times, tol=1e-3)
    assert (
        abs(study.gaussian.states - sq.solve(modes, [1, 1j], times, tol=1e-4).states).max() < 1e-3
    )
    assert study.distance.max() < study.distance_error.max() + 1e-4
