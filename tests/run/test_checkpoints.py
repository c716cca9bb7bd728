import itertools
import multiprocessing
import os
import resource
import signal
import time

import numpy as np
import pytest

import spinqsd_tn as sq
from spinqsd_tn.results import files, result_file
from spinqsd_tn.run import ledger
from spinqsd_tn.run.batch import Batch, SteppedBatch
from tests.cases import PAULI, small
from tests.counting import THOROUGH
from tests.packages import needs

X, Z = sq.sigmax(), sq.sigmaz()
# Forked from a server that has imported PyTorch, so that a child starts in milliseconds.
PROCESSES = multiprocessing.get_context("forkserver")
PROCESSES.set_forkserver_preload(
    ["spinqsd_tn", "xarray", "netCDF4", "dask.array", "distributed", "scipy.linalg", __name__]
)


def run(path=None, **keywords):
    model, state, times, _ = small(n=7, H=[X, [Z, np.cos]], pulses=[(0.4, X)])
    call = {
        "method": sq.HierarchyMPS(4, dt=0.02, level_weight=0.5),
        "ntraj": 6,
        "seed": 1,
        "batch_size": 2,
        "keep_runs": True,
    }
    return sq.solve(
        model, state, times, PAULI | {"area": sq.Integral(Z)}, checkpoint=path, **call | keywords
    )


def run_until_killed(path, calls, started):
    """Saves at every step, and dies at a given call into the files or the steps."""
    ledger.SAVE_EVERY, ledger._SAVING_SHARE, left = -1, -1e-9, itertools.count(calls, -1)

    def mortal(function):
        return lambda *x: function(*x) if next(left) else os.kill(os.getpid(), signal.SIGKILL)

    os.fsync, files.replace_file = mortal(os.fsync), mortal(files.replace_file)
    SteppedBatch._arrive = mortal(SteppedBatch._arrive)
    SteppedBatch.snapshot = mortal(SteppedBatch.snapshot)
    started.set()
    run(path, ntraj=40, method=sq.HierarchyMPS(4, dt=0.07, level_weight=0.5))


def child(target, *arguments):
    started = PROCESSES.Event()
    process = PROCESSES.Process(target=target, args=(*arguments, started))
    process.start()
    while not started.wait(1):
        assert process.is_alive() or started.is_set()
    return process


def assert_equal(first, second):
    assert np.allclose(
        list(first.runs_expect.values()), list(second.runs_expect.values()), 0, 1e-12
    )
    assert np.allclose(first.states, second.states, 0, 1e-12)


@needs("netCDF4")
def test_a_run_killed_at_random_moments_equals_the_unbroken_one(tmp_path):
    path, counts = tmp_path / "run.nc", []
    for calls in np.random.default_rng(0).integers(6, 30, 20 if THOROUGH else 8).tolist():
        process = child(run_until_killed, path, calls)
        process.join()
        assert process.exitcode == -signal.SIGKILL
        counts.append(sq.load(path).ntraj)
    assert counts == sorted(counts)
    assert 0 < counts[-1] < 40
    call = {"ntraj": 40, "method": sq.HierarchyMPS(4, dt=0.07, level_weight=0.5)}
    assert_equal(run(path, **call), run(batch_size=40, **call))


def run_until_signalled(path, number, started):
    ledger.SAVE_EVERY, should_stop = 1e9, ledger.Ledger.should_stop

    def signalling(self, batch):
        if batch.numbers[0] == 2 and batch.done == 10:
            os.kill(os.getpid(), number)
        return should_stop(self, batch)

    ledger.Ledger.should_stop = signalling
    signal.signal(signal.SIGINT, signal.default_int_handler)  # a shell may have had it ignored
    started.set()
    run(path)


@pytest.mark.parametrize(
    ("number", "code"), [(signal.SIGTERM, -signal.SIGTERM), (signal.SIGINT, 1)]
)
@needs("netCDF4")
def test_a_signal_saves_before_the_exit(tmp_path, number, code):
    process = child(run_until_signalled, tmp_path / "run.nc", number)
    process.join()
    assert process.exitcode == code
    stored = result_file.read_checkpoint(tmp_path / "run.nc")
    assert (len(stored.tally.numbers), stored.in_flight["2:done"]) == (2, 10)


@pytest.mark.parametrize(
    "method",
    [
        *(
            kind(4, integrator=name)
            for kind in (sq.HierarchyMPS, sq.DirectMPS)
            for name in ("tdvp", "tebd")
        ),
        sq.DirectMPS(16, thermal="purify"),
        sq.Hierarchy(),
        sq.Exact(readout="linear"),
    ],
    ids=repr,
)
@pytest.mark.covering(1)
def test_a_single_sweep_resumes_in_its_middle(tmp_path, monkeypatch, method, kernels, unchecked):
    path, should_stop, steps = tmp_path / "run.nc", ledger.Ledger.should_stop, []

    def stop_early(self, batch):
        steps.append(batch.done)
        self.stopped |= len(steps) == 4
        return should_stop(self, batch)

    monkeypatch.setattr(ledger.Ledger, "should_stop", stop_early)
    with pytest.warns(sq.AccuracyWarning, match="timeout"):
        run(path, method=method, ntraj=2)
    resumed = run(path, method=method, ntraj=2)
    assert steps[:6] == [0, 1, 2, 3, 3, 4]
    assert_equal(resumed, run(method=method, ntraj=2))


def test_a_larger_ntraj_extends_with_the_stored_seed_and_settings(tmp_path, monkeypatch):
    first, started, start = run(tmp_path / "run.nc", seed=None, ntraj=2), [], Batch.__init__
    monkeypatch.setattr(
        Batch,
        "__init__",
        lambda self, job, n, device: started.extend(n) or start(self, job, n, device),
    )
    more = run(tmp_path / "run.nc", seed=None, ntraj=4, method=sq.HierarchyMPS())
    assert started == [2, 3]
    assert_equal(more, run(seed=first.seed, ntraj=4))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"seed": 2}, "seed"),
        ({"method": sq.Hierarchy()}, "method"),
        ({"ntraj": 1}, "ntraj"),
        ({"tol": 0.1}, "tol"),
    ],
)
def test_another_run_is_refused_with_the_file_untouched(tmp_path, change, message):
    run(tmp_path / "run.nc", ntraj=2)
    before = (tmp_path / "run.nc").read_bytes()
    with pytest.raises(ValueError, match=message):
        run(tmp_path / "run.nc", **change)
    assert (tmp_path / "run.nc").read_bytes() == before


def test_an_unfinished_result_saved_by_hand_is_not_taken_for_finished(tmp_path):
    with pytest.warns(sq.AccuracyWarning, match="NaN"):
        run(ntraj=2, timeout=1e-9).save(tmp_path / "run.nc")
    assert_equal(run(tmp_path / "run.nc", ntraj=2), run(ntraj=2))


def test_an_unwritable_path_is_reported_before_the_work(tmp_path, monkeypatch):
    monkeypatch.setattr(Batch, "__init__", lambda *_: pytest.fail("work began"))
    for path in (tmp_path, tmp_path / "missing" / "run.nc"):
        with pytest.raises(ValueError, match="checkpoint: cannot write"):
            run(path)


def run_on_a_full_disk(path, started):
    resource.setrlimit(resource.RLIMIT_FSIZE, (1000, 1000))
    started.set()
    with pytest.raises(OSError, match=r"run\.nc"):
        run(path, ntraj=4)


def test_a_full_disk_leaves_the_last_checkpoint(tmp_path):
    before = run(tmp_path / "run.nc", ntraj=2)
    process = child(run_on_a_full_disk, tmp_path / "run.nc")
    process.join()
    assert process.exitcode == 0
    assert_equal(sq.load(tmp_path / "run.nc"), before)
    assert [path.name for path in tmp_path.iterdir()] == ["run.nc"]


def refuse_under_a_cap(started):
    resource.setrlimit(resource.RLIMIT_AS, (4 * 2**30, 4 * 2**30))
    started.set()
    for n, keywords, way in [
        (40, {"method": sq.Exact()}, r"GB.*DirectMPS\(max_bond=\d+\) fits"),
        (25, {"method": sq.Exact()}, r"GB.*DirectMPS\(max_bond=\d+\) fits"),
        (1000, {"method": sq.Hierarchy(6), "ntraj": 1}, r"GB.*DirectMPS\(max_bond=\d+\) fits"),
        (3, {"method": sq.Hierarchy(), "ntraj": 10**9, "keep_runs": True}, "GB.*Drop keep_runs"),
    ]:
        began = time.process_time()
        with pytest.raises(MemoryError, match=way):
            sq.solve(*small(np.inf, n), **keywords)
        assert time.process_time() - began < 1
    wide = sq.Model(np.eye(2048), [np.eye(2048), 0, 0], sq.SpinBath([0.3], 1))
    many = sq.Model(X, [Z, 0, 0], sq.SpinBath(np.ones(10**7), 1))
    for problem, way in [
        ((wide, np.ones(2048), range(10)), "smaller system"),
        ((many, [1, 0], [0, 1]), "fewer spins"),
        ((*small()[:2], np.arange(1e7)), "fewer times"),
    ]:
        with pytest.raises(MemoryError, match=way):
            sq.solve(*problem)


@needs("psutil")
def test_what_cannot_fit_is_refused_at_once_under_a_4_gb_cap():
    process = child(refuse_under_a_cap)
    process.join()
    assert process.exitcode == 0
