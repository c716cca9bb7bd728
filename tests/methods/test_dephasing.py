import numpy as np
import pytest
from scipy.linalg import expm

import spinqsd_tn as sq
from tests import reference
from tests.cases import PAULI, case, ohmic, revival

X, Z = sq.sigmax(), sq.sigmaz()


@pytest.mark.parametrize("n", [10, 100])
def test_the_trace_gives_the_ohmic_cases(n, device):
    data = case(f"ohmic{n}")
    result = sq.solve(ohmic(n), [1, 1], data["times"], PAULI, method=sq.Dephasing(), device=device)
    assert result.expect["x"] == pytest.approx(data["x"], abs=1e-8)


def test_a_revival_in_a_huge_bath():
    n, times = 100_000, np.array([0, 1e-3, 2, np.sqrt(2) * np.pi])
    result = sq.solve(revival(n), [1, 1], times, [X], method=sq.Dephasing())
    assert result.expect[0] == pytest.approx(np.cos(times / np.sqrt(2)) ** (2 * n), abs=1e-9)


def test_trajectories_equal_those_of_the_mps_hierarchy():
    methods = [sq.HierarchyMPS(4, dt=1e-3), sq.Dephasing(dt=5e-3)]
    study = sq.compare(
        ohmic(10),
        [1, 1],
        case("ohmic10")["times"],
        methods=methods,
        ntraj=8,
        seed=1,
        keep_runs=True,
    )
    assert abs(study.results[0].runs_states - study.results[1].runs_states).max() < 1e-4


def test_the_sampling_error_falls_as_the_root_of_the_count():
    problem = ohmic(10), [1, 1], case("ohmic10")["times"][:9]
    exact = sq.solve(*problem, method=sq.Dephasing()).states
    runs = sq.solve(
        *problem, method=sq.Dephasing(readout="nonlinear"), ntraj=8192, seed=1, keep_runs=True
    ).runs_states
    counts = np.array([4, 16, 64, 256])
    distances = [
        np.linalg.norm(runs.reshape(-1, n, 9, 2, 2).mean(1) - exact, axis=(2, 3)).mean()
        for n in counts
    ]
    assert np.polyfit(np.log(counts), np.log(distances), 1)[0] == pytest.approx(-0.5, abs=0.06)


@pytest.mark.parametrize("readout", ["trace", "nonlinear", "linear"])
def test_degenerate_spaces_in_any_basis_with_a_drive_pulses_and_loss(readout):
    rng, times = np.random.default_rng(0), np.linspace(0, 1, 4)
    U, kick = (expm(2j * reference.random_hermitian(rng, 4)) for _ in range(2))

    def turned(first, second):
        return U @ np.kron(first, second) @ U.conj().T

    one, up = np.eye(2), np.diag([1, 0])
    model = sq.Model(
        [turned(Z, X), [turned(up, Z), np.cos]],
        [turned(Z, one), turned(up, one)],
        reference.random_model(1).bath,
        pulses=[(0, kick), (0.4, turned(X, X)), (1, kick)],
        loss=turned(one, up),
    )
    state, labels = reference.random_state(1, 4, 2), model.bath.labels(1, np.arange(2))
    found = reference.run(sq.Dephasing(readout=readout, dt=0.02), model, state, times, labels)
    if readout == "trace":
        expected = reference.trace(model, state, times)
    else:
        expected = reference.trajectories(model, state, times, labels, readout)
    assert abs(found.states - expected.states).max() < 1e-6
    assert abs(found.spins - expected.spins).max() < 1e-6


def test_a_pulse_that_mixes_the_eigenstates_is_refused():
    model = sq.Model(Z, [Z, 0, 0], sq.SpinBath([1], 1), pulses=[(0.5, (X + Z) / 2**0.5)])
    with pytest.raises(ValueError, match=r"pulse at t = 0\.5"):
        sq.solve(model, [1, 1], [0, 1], method=sq.Dephasing())
