import multiprocessing
import os
from concurrent.futures import ProcessPoolExecutor

import numpy as np
import pytest
import torch

import spinqsd_tn as sq
from spinqsd_tn.methods.finite_order.auxiliary import AuxiliaryStates
from spinqsd_tn.methods.hierarchy.sweeps import Sweeps
from spinqsd_tn.run import driver
from tests.cases import small

pytestmark = pytest.mark.usefixtures("unchecked")


def run(drive=lambda t: np.cos(t), **keywords):
    problem = small(H=[sq.sigmax(), [sq.sigmaz(), drive]])
    return sq.solve(
        *problem,
        **{"method": sq.HierarchyMPS(4), "ntraj": 12, "seed": 1, "keep_runs": True} | keywords,
    )


def assert_like_one_process(result):
    expected = run()
    assert abs(result.runs_states - expected.runs_states).max() < 1e-10
    assert abs(result.stderr["z"] - expected.stderr["z"]).max() < 1e-10


def test_shares_threads_and_a_process_pool_equal_one_process():
    assert_like_one_process(run(ntraj=range(0, 12, 2)) + run(ntraj=range(1, 12, 2)))
    with ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as pool:
        assert_like_one_process(run(executor=pool))
    before = torch.get_num_threads()
    torch.set_num_threads(2)
    try:
        assert_like_one_process(run(batch_size=5))
        assert torch.get_num_threads() == 2
    finally:
        torch.set_num_threads(before)


def test_a_list_of_devices_equals_one_process():
    assert_like_one_process(run(device=["cpu", "cpu"], batch_size=4))


def test_a_dask_cluster_equals_one_process_though_it_loses_a_worker(tmp_path):
    from distributed import Client, LocalCluster

    flag, parent = tmp_path / "died", os.getpid()

    def fatal_once(t):
        if os.getpid() != parent and t > 0.5 and not flag.exists():
            flag.touch()
            os._exit(1)
        return np.cos(t)

    place = {"host": "127.0.0.1", "dashboard_address": None, "local_directory": str(tmp_path)}
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, **place) as cluster,
        Client(cluster) as client,
    ):
        assert_like_one_process(run(fatal_once, executor=client.get_executor(), batch_size=3))
    assert flag.exists()


def test_a_device_out_of_memory_halves_the_batch(monkeypatch):
    start, sizes = Sweeps.__init__, []

    def scarce(self, setup):
        sizes.append(len(setup.numbers))
        if sizes[-1] > 3:
            raise torch.OutOfMemoryError
        return start(self, setup)

    monkeypatch.setattr(Sweeps, "__init__", scarce)
    result = run(batch_size=12)
    assert sizes == [12, 6, 3, 3, 6, 3, 3]
    assert_like_one_process(result)


def test_a_trajectory_that_is_not_finite_stops_the_run_with_its_number(monkeypatch, kernels):
    step = AuxiliaryStates.step

    def spoiled(self, *arguments):
        step(self, *arguments)
        state = self.runner.fetch(self.state)
        state.states[2] *= np.nan
        self.state = self.runner.place(state)

    monkeypatch.setattr(AuxiliaryStates, "step", spoiled)
    with pytest.raises(FloatingPointError, match="Trajectory 42 of seed 1"):
        run(method=sq.Hierarchy(), ntraj=range(40, 45))


def test_a_timeout_returns_the_finished_runs(ticking):
    with pytest.warns(sq.AccuracyWarning, match="timeout came after"):
        result = run(ntraj=10**7, batch_size=2, timeout=3, keep_runs=False)
    assert ticking[0] < 3.03
    assert np.allclose(result.states, run(ntraj=result.ntraj).states)


def test_a_timeout_within_a_lone_run_returns_the_early_times(ticking):
    with pytest.warns(sq.AccuracyWarning, match="NaN"):
        result = sq.solve(*small(np.inf), method=sq.DirectMPS(dt=1e-6), timeout=0.2)
    assert result.expect["z"][0] == pytest.approx(1)
    assert np.isnan(result.expect["z"][-1])


def test_a_long_run_shows_its_progress(capsys, monkeypatch):
    monkeypatch.setattr(driver, "BAR_DELAY", 0)
    run(progress=True)
    assert "%|" in capsys.readouterr().err
