"""Steps that outlast a timeout, and memory."""

import operator
import os
import resource
import warnings
from dataclasses import replace

import numpy as np
import pytest
import torch

import spinqsd_tn as sq
from spinqsd_tn import interrupt
from spinqsd_tn.kernels.cpu.runner import CompiledRunner
from spinqsd_tn.methods.exact.diagonalisation.solver import Diagonalisation
from spinqsd_tn.methods.exact.vectors import planning, pytorch
from spinqsd_tn.model.problem import Problem
from spinqsd_tn.run import free_memory, memory
from spinqsd_tn.run.batch import Batch
from spinqsd_tn.run.job import Job
from spinqsd_tn.run.options import Options
from tests.cases import PAULI, golden
from tests.packages import needs, psutil
from tests.run.test_checkpoints import PROCESSES

pytestmark = pytest.mark.usefixtures("unchecked")


def test_the_bond_that_is_advised_for_a_purification_fits_with_it(monkeypatch):
    monkeypatch.setattr("spinqsd_tn.run.memory.available", lambda _: 3e8)
    problem = golden(200, beta=1), [1, 0], [0, 1e-3]
    with pytest.raises(MemoryError, match="thermal='purify'") as refusal:
        sq.solve(*problem, method=sq.DirectMPS(512, thermal="purify", dt=1))
    bond = int(str(refusal.value).rpartition("max_bond=")[2].partition(",")[0])
    assert sq.solve(*problem, method=sq.DirectMPS(bond, thermal="purify", dt=1)).ntraj == 1


@pytest.mark.parametrize(
    "method",
    [sq.Exact(dt=0.4), sq.DirectMPS(dt=0.2), sq.HierarchyMPS(dt=0.1), sq.Hierarchy(dt=0.1)],
    ids=repr,
)
def test_a_timeout_ends_a_step_in_its_middle_and_spoils_no_checkpoint(
    method, kernels, tmp_path, monkeypatch
):
    problem, run = (golden(11, 0.2), [1, 0], [0, 0.4, 0.8], PAULI), Batch.run
    call = {"method": method, "ntraj": 2, "seed": 1, "checkpoint": tmp_path / "run.nc"}

    def late_after_one_output(self, should_stop):
        def ask(batch):
            interrupt.flag().fill(np.isfinite(batch.outputs.fetch()["states"][0, 1, 0, 0]))
            return should_stop(batch)

        run(self, ask)

    with monkeypatch.context() as patch, pytest.warns(sq.AccuracyWarning, match="timeout"):
        patch.setattr(Batch, "run", late_after_one_output)
        patch.setattr("spinqsd_tn.run.ledger.SAVE_EVERY", -1)
        early = sq.solve(*problem, **call, timeout=1e6).expect["z"]
    whole = sq.solve(*problem, **call | {"checkpoint": None}).expect["z"]
    assert np.isnan(early[2])
    assert early[:2] == pytest.approx(whole[:2], abs=1e-12)
    assert sq.solve(*problem, **call).expect["z"] == pytest.approx(whole, abs=1e-10)


def test_compiled_code_does_no_work_once_the_time_is_up(monkeypatch):
    runner, x = CompiledRunner(1, 1, torch.cdouble), torch.ones(1, 5, dtype=torch.cdouble)
    runner.call(operator.neg, x)  # the next call gets this one's memory
    monkeypatch.setattr(interrupt, "GRACE", 0)
    with interrupt.after(0):
        while not interrupt.flag()[0]:
            pass
        monkeypatch.setattr(interrupt, "check", lambda: None)
        assert torch.equal(runner.read(operator.neg, 2 * x), -x)


def test_a_series_that_passes_over_outputs_keeps_those_and_resumes(ticking, tmp_path, monkeypatch):
    monkeypatch.setattr(planning, "_A_STEP", 1e-9)
    problem, path = (
        (golden(10), [1, 0], np.linspace(0, 40, 41), [sq.Integral(sq.sigmaz())]),
        tmp_path / "a.nc",
    )
    whole = sq.solve(*problem, method=sq.Exact()).expect[0]
    with pytest.warns(sq.AccuracyWarning, match="the rest is NaN"):
        early = sq.solve(*problem, method=sq.Exact(), timeout=0.035, checkpoint=path).expect[0]
    assert 3 < (reached := np.isfinite(early).sum()) < 38
    assert early[:reached] == pytest.approx(whole[:reached], abs=1e-12)
    began = ticking[0]
    assert sq.solve(*problem, method=sq.Exact(), checkpoint=path).expect[0] == pytest.approx(
        whole, abs=1e-11
    )
    assert ticking[0] - began < began - 0.035


@pytest.mark.parametrize("dt", [None, 30])
def test_a_diagonalisation_that_cannot_end_in_time_gives_way_to_the_series(dt, monkeypatch):
    problem, method = (golden(4, beta=1), [1, 0], [0, 30]), sq.Exact(dt=dt)
    expected = sq.solve(*problem, method=method).states
    monkeypatch.setattr(Diagonalisation, "seconds", lambda _: 1e7)
    monkeypatch.setattr(Diagonalisation, "curves", lambda *_: pytest.fail("it began"))
    monkeypatch.setattr(pytorch, "_A_MULTIPLICATION", 1e6)
    monkeypatch.setattr(pytorch, "_exponentials", lambda *_: pytest.fail("it began"))
    assert abs(sq.solve(*problem, method=method, timeout=1e6).states - expected).max() < 1e-10


@pytest.mark.parametrize(
    ("line", "folder", "names"),
    [
        ("0::/job/step", "job", ("memory.max", "memory.current", "inactive_file")),
        (
            "4:cpu:/\n3:memory:/job/step",
            "memory/job",
            ("memory.limit_in_bytes", "memory.usage_in_bytes", "total_inactive_file"),
        ),
    ],
)
def test_a_jobs_limit_counts_less_what_the_job_uses(line, folder, names, tmp_path):
    group = tmp_path / "sys/fs/cgroup" / folder
    for path, text in {
        tmp_path / "proc/self/cgroup": line,
        group / "step" / names[0]: "max",
        group / names[0]: "1000",
        group / names[1]: "700",
        group / "memory.stat": f"anon 600\n{names[2]} 100",
    }.items():
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(text + "\n")
    assert list(free_memory._left_in_cgroups(tmp_path)) == [400]


def test_a_machine_that_has_proved_fast_gets_larger_batches_before_a_timeout():
    plan = sq.HierarchyMPS(16, dt=0.1).resolve(Problem.parse(golden(60), [1, 0], [0, 40]))
    options = Options.parse(seed=1, device="cpu", timeout=100)
    job, cpu = Job.of(plan, options), torch.device("cpu")
    unknown, fast, slow = (
        memory.batch_size(job, 10**4, replace(options, pace=x), cpu, 1) for x in (None, 0.2, 5)
    )
    assert fast > 2 * unknown and slow == unknown


MEASURED = {  # spins, β, method, runs
    "tebd": (60, np.inf, sq.HierarchyMPS(16, dt=0.1), 128),
    "tdvp": (60, 1, sq.DirectMPS(16, dt=0.3), 96),
    "order 2": (150, 1, sq.Hierarchy(2, dt=0.2), 32),
    "order 4": (24, 1, sq.Hierarchy(4, dt=0.2), 48),
    "exact": (19, np.inf, sq.Exact(), 1),
    "dephasing": (10**6, 1, sq.Dephasing(), 1),
}


def measure(name, kernels, queue):
    os.environ["SPINQSD_KERNELS"] = kernels
    warnings.simplefilter("ignore")
    n, beta, method, runs = MEASURED[name]
    bath = golden(n, beta=beta).bath
    H = sq.sigmaz() if name == "dephasing" else sq.sigmax()
    problem = sq.Model(H, [sq.sigmaz(), 0, 0], bath), [1, 1], [0, 0.05 if name == "exact" else 0.6]
    call = {"method": method, "seed": 1, "batch_size": runs}
    sq.solve(sq.Model(H, [sq.sigmaz(), 0, 0], golden(6).bath), *problem[1:], ntraj=8, **call)
    before = psutil.Process().memory_info().rss
    sq.solve(*problem, ntraj=runs, **call)
    parsed = Problem.parse(*problem)
    shared, each, *_ = method.resolve(parsed).footprint()
    used = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 - before
    size = 16 * (shared + runs * each)
    queue.put((used / size, used / memory.with_slack(size)))


@pytest.mark.parametrize("name", MEASURED)
@needs("psutil")
@pytest.mark.covering(1)
def test_the_estimate_of_memory_is_about_what_a_run_takes(name, kernels):
    queue = PROCESSES.SimpleQueue()
    process = PROCESSES.Process(target=measure, args=(name, kernels, queue))
    process.start()
    process.join()
    assert process.exitcode == 0
    share, with_slack = queue.get()
    assert share > 0.2 and with_slack < 1
