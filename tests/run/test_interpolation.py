"""Steps that pass over the output times."""

import numpy as np
import pytest

import spinqsd_tn as sq
from spinqsd_tn.run.batch import Batch
from tests.cases import PAULI, golden
from tests.reference import random_model

TIMES = 1 + 5 * np.linspace(0, 1, 200) ** 2


def test_long_steps_give_every_output_and_converge(device):
    model = random_model(1, d=2, loss=True)
    problem, call = (model, [1, 0], TIMES, PAULI), {"bath_spins": True, "device": device}
    exact, errors = sq.solve(*problem, method=sq.Exact(), **call), []
    for dt in (0.15, 0.075):
        method = sq.DirectMPS(64, thermal="purify", dt=dt, interpolate=True)
        result = sq.solve(*problem, method=method, **call)
        gaps = result.states - exact.states, result.bath_spins - exact.bath_spins
        errors.append([abs(gap).max() for gap in gaps])
    states, spins = np.log2(np.divide(*errors))
    assert states > 3.7 and errors[1][0] < 1e-5
    assert spins == pytest.approx(2, abs=0.2)
    assert result.diagnostics["bond"].shape == TIMES.shape


def test_interpolated_states_are_density_matrices():
    model = sq.Model(sq.sigmax(), [sq.sigmaz(), 0, 0], sq.SpinBath([1e-3], 1))
    states = sq.solve(model, [1, 0], TIMES, method=sq.DirectMPS(dt=0.6, interpolate=True)).states
    assert np.linalg.eigvalsh(states).min() > -1e-14
    assert np.allclose(np.trace(states, axis1=1, axis2=2), 1)


def test_sampled_runs_and_integrals_are_interpolated_one_by_one():
    problem = golden(4, beta=1), [1, 0], TIMES, {"z": sq.sigmaz(), "area": sq.Integral(sq.sigmaz())}
    methods = [sq.DirectMPS(dt=0.1, interpolate=flag) for flag in (True, False)]
    passing, landing = (
        sq.solve(*problem, method=method, ntraj=3, seed=1, keep_runs=True) for method in methods
    )
    assert 0 < abs(passing.runs_expect["z"] - landing.runs_expect["z"]).max() < 1e-5
    assert abs(passing.runs_expect["area"] - landing.runs_expect["area"]).max() < 2e-3


@pytest.mark.parametrize("steps", [3, 12])
def test_a_run_that_is_cut_short_keeps_its_early_times_and_resumes(steps, tmp_path, monkeypatch):
    problem, method = (golden(4), [1, 0], TIMES), sq.DirectMPS(dt=0.2, interpolate=True)
    whole, run = sq.solve(*problem, method=method), Batch.run

    def cut(self, should_stop):
        ledger = should_stop.__self__
        run(self, lambda _: setattr(ledger, "stopped", self.done == steps) or should_stop(self))

    with monkeypatch.context() as patch, pytest.warns(sq.AccuracyWarning, match="NaN"):
        patch.setattr(Batch, "run", cut)
        early = sq.solve(*problem, method=method, checkpoint=tmp_path / "run.nc")
    known = np.isfinite(early.states[:, 0, 0])
    assert TIMES[known][-1] == pytest.approx(3.2 if steps == 12 else 1, abs=0.05)
    assert abs(early.states - whole.states)[known].max() < 1e-4
    resumed = sq.solve(*problem, method=method, checkpoint=tmp_path / "run.nc")
    assert abs(resumed.states - whole.states).max() < 1e-12
