"""Whole runs on the emulated GPU: graphs that fail, batches, memory, and `selftest`."""

import gc
import importlib
import runpy
import subprocess
import sys
import textwrap
from pathlib import Path
from unittest.mock import Mock

import numpy as np
import pytest
import torch

import spinqsd_tn as sq
from spinqsd_tn.dynamics.runners import torch_runner
from spinqsd_tn.kernels.backend import Backend
from spinqsd_tn.kernels.cuda import capturing
from spinqsd_tn.methods.finite_order import auxiliary
from spinqsd_tn.model.problem import Problem
from spinqsd_tn.mps.linalg import compact_qr
from spinqsd_tn.results.spans import Spans
from spinqsd_tn.run import memory, options
from spinqsd_tn.run.driver import Run
from spinqsd_tn.run.options import Options
from tests import emulator
from tests.blocks import needs_compiler
from tests.cases import golden, small
from tests.emulator import DEVICE, emulated

pytestmark = pytest.mark.filterwarnings("ignore::spinqsd_tn.AccuracyWarning")
CALL = {"method": sq.Hierarchy(1, dt=0.125), "ntraj": 3, "seed": 1}


def test_the_emulator_refuses_what_cuda_does():
    with emulated():
        x, graph = torch.ones(2, device=DEVICE), torch.cuda.CUDAGraph()
        with pytest.raises(RuntimeError, match="two devices"):
            x + torch.ones(2)
        graph.capture_begin()
        x * 2
        for forbidden in (lambda: float(x[0]), lambda: torch.ones(2).to(DEVICE), lambda: x[[0]]):
            with pytest.raises(RuntimeError, match="capturing"):
                forbidden()
        with pytest.raises(RuntimeError, match="previous error"):
            graph.capture_end()
        x = None
        with pytest.raises(AssertionError, match="freed"):
            graph.replay()


@pytest.mark.parametrize(
    ("fault", "reason"), [("waits", "not permitted"), ("hides a number", "other numbers")]
)
def test_a_step_that_cannot_be_replayed_runs_eagerly_with_a_warning(fault, reason, monkeypatch):
    expected, combined = sq.solve(*small(), **CALL, device="cpu"), auxiliary._combined

    def faulty(*stages):
        if gpu.graph is not None and fault == "waits":
            stages[0].sum().item()
        return combined(*stages) + 0.1 * (gpu.graph is not None)

    monkeypatch.setattr(auxiliary, "_combined", faulty)
    with emulated() as gpu, pytest.warns(RuntimeWarning, match=reason) as warned:
        result = sq.solve(*small(), **CALL, device="cuda")
    assert gc.isenabled() and gpu.graph is None
    assert len([x for x in warned if x.category is RuntimeWarning]) == 1
    assert abs(result.states - expected.states).max() < 1e-13


@pytest.mark.parametrize("dtype", [torch.cdouble, torch.cfloat])
@pytest.mark.parametrize(("count", "rows"), [(1, 32), (64, 32), (64, 300)])
def test_a_replayed_qr_stays_unitary_with_zero_tiny_and_repeated_columns(
    count, rows, dtype, device
):
    """For the libraries of a real GPU, which differ with the batch."""
    backend = Backend(options.find_device(device), dtype, graphs=True)
    matrix = np.random.default_rng(0).normal(size=(count, rows, 6, 2)) @ [1, 1j] / rows**0.5
    matrix = matrix[:, :, [0, 1, 2, 0, 3, 4, 5]] * [1, 0, 1e-22, 1, 1e-19, 1e-30, 1]
    runner, allowed = torch_runner(backend), 100 * torch.finfo(dtype).eps
    for _ in range(4):
        q, r = (x.numpy(force=True) for x in runner.call(compact_qr, backend.complex(matrix)))
        assert abs(q.conj().mT @ q - np.eye(7)).max() < allowed
        assert abs(q @ r - matrix).max() < allowed


def test_graphs_can_be_turned_off_and_are_not_made_without_room(monkeypatch):
    with emulated() as gpu:
        monkeypatch.setattr("spinqsd_tn.kernels.backend.free_on_gpu", lambda _: 100)
        sq.solve(*small(), **CALL, device="cuda")
        monkeypatch.undo()
        monkeypatch.setenv("SPINQSD_KERNELS", "torch")
        sq.solve(*small(), **CALL, device="cuda")
    assert gpu.counts["kernels"] and not gpu.counts["captures"]


def test_batches_in_turn_share_one_stream_and_a_failed_capture_keeps_its_graph(monkeypatch):
    with emulated() as gpu, monkeypatch.context() as patch:
        streams, new = [], torch.cuda.Stream
        patch.setattr(torch.cuda, "Stream", lambda x: streams.append(x) or new(x))
        sq.solve(*small(), **CALL, batch_size=1, device="cuda")
        assert gpu.counts["captures"] >= 3 and len(streams) == 1
        patch.setattr(capturing, "_FAILED", [])
        with pytest.raises(RuntimeError, match="previous error"):
            capturing.Capturing(DEVICE).capture(lambda: torch.ones(2).to(DEVICE))
        assert [graph.invalid for graph in capturing._FAILED] == [True]


@pytest.mark.parametrize(
    ("built", "capability", "usable"),
    [
        ("sm_75 sm_80 sm_90", (8, 9), True),
        ("sm_75 sm_86 sm_90", (8, 0), False),
        ("sm_75 sm_90 compute_90", (7, 0), False),
        ("sm_80 sm_90", (12, 0), False),
        ("sm_80 compute_90", (12, 0), True),
        ("sm_100a sm_120", (10, 3), False),
        ("gfx90a", (9, 0), True),
    ],
)
def test_a_gpu_that_pytorch_has_no_code_for_is_not_taken(built, capability, usable, monkeypatch):
    answers = {"is_available": True, "device_count": 1, "get_arch_list": built.split()}
    for name, answer in (answers | {"get_device_capability": capability}).items():
        monkeypatch.setattr(torch.cuda, name, lambda *_, answer=answer: answer)
    monkeypatch.setattr(options, "_is_usable", options._is_usable.__wrapped__)
    assert options.find_device("auto").type == ("cuda" if usable else "cpu")
    if not usable:
        with pytest.raises(ValueError, match=r"device='cuda' cannot be used.*no code for"):
            options.find_device("cuda")


def test_with_several_gpus_the_parent_takes_a_context_on_none(monkeypatch):
    with emulated(), monkeypatch.context() as patch:
        patch.setattr(torch.cuda, "mem_get_info", None)
        patch.setattr(torch.cuda, "get_device_properties", lambda _: Mock(total_memory=2**34))
        several = Options.parse(device=["cuda:0", "cuda:1"])
        run = Run(Problem.parse(*small()), CALL["method"], Spans.of(range(1024)), several)
    assert (run.workers, run._size) == (2, 512)


def test_a_batch_in_flight_moves_between_the_gpu_and_the_cpu(ticking, tmp_path):
    call = CALL | {"checkpoint": tmp_path / "run.nc"}
    with emulated():
        assert np.isnan(sq.solve(*small(), **call, device="cuda", timeout=0.035).states).any()
    assert np.isnan(sq.solve(*small(), **call, device="cpu", timeout=0.015).states).any()
    with emulated():
        result = sq.solve(*small(), **call, device="cuda")
    assert ticking[0] < 0.105  # no step was taken twice
    assert abs(result.states - sq.solve(*small(), **CALL, device="cpu").states).max() < 1e-13


def test_a_run_that_overflows_is_named_as_on_the_cpu():
    model, messages = sq.Model(1e60 * sq.sigmax(), [sq.sigmaz(), 0, 0], small()[0].bath), []
    for device in "cpu", "cuda":
        with emulated(), pytest.raises(FloatingPointError) as caught:
            sq.solve(model, *small()[1:], **CALL, device=device)
        messages.append(str(caught.value))
    assert messages[0] == messages[1]


def planned(spins, bond, **keywords):
    problem = Problem.parse(golden(spins), [1, 0], np.linspace(0, 20, 21))
    with emulated():
        options = Options.parse(device="cuda", **keywords)
        run = Run(problem, sq.HierarchyMPS(bond), Spans.of(range(10**6)), options)
    return run.job, run._size


@pytest.mark.parametrize(("spins", "bond"), [(60, 4), (60, 16), (200, 32), (1000, 64)])
def test_a_batch_saturates_the_gpu_and_its_checkpoint_fits_the_host(spins, bond, tmp_path):
    job, size = planned(spins, bond)
    _, each, active = 16 * np.array(job.plan.footprint()[:3])
    held = memory.on_a_gpu(job, size)
    assert size * active > 2**27 or held > emulator.FREE / 2
    assert held < (0.8 if spins > 200 else 0.2) * emulator.FREE
    assert planned(spins, bond, timeout=10)[1] <= min(size, 2000)
    assert planned(spins, bond, checkpoint=tmp_path / "run.nc")[1] * each <= 2**31


def test_a_timeout_gets_batches_that_end_before_it():
    sizes = [planned(60, 16, timeout=seconds)[1] for seconds in (1, 100, 10**4)]
    assert sizes[0] == 32 < sizes[1] < sizes[2] == planned(60, 16)[1]


def test_the_peak_memory_is_within_its_estimate():
    method, times = sq.HierarchyMPS(8, dt=0.1), [0, 1.3]
    with emulated() as gpu:
        sq.solve(golden(16), [1, 0], times, method=method, ntraj=64, seed=1, device="cuda")
    job = Run(Problem.parse(golden(16), [1, 0], times), method, range(64), Options.parse()).job
    assert gpu.counts["replays"]
    assert 0.15 < gpu.peak / memory.on_a_gpu(job, 64) < 1


def test_selftest_passes(device, capsys, monkeypatch):
    if device != "cpu" and not torch.cuda.is_available():  # at a size that suits the emulator
        module = importlib.import_module("spinqsd_tn.studies.selftest")
        few = module.cases(device)[::9]
        monkeypatch.setattr(module, "cases", lambda _: few)
        monkeypatch.setattr(module, "_ON_A_GPU", 16)
    assert sq.selftest(device)
    assert "passed" in capsys.readouterr().out


@pytest.mark.parametrize(("round_off", "healthy"), [(3e-16, True), (1e-9, False)])
def test_selftest_allows_other_round_off_and_no_more(round_off, healthy, monkeypatch, capsys):
    module = importlib.import_module("spinqsd_tn.studies.selftest")
    methods = [sq.DirectMPS(4, readout="nonlinear", dt=0.25)] * healthy + [sq.Hierarchy(2, dt=0.25)]
    monkeypatch.setattr(sq.Exact, "examples", lambda: methods)
    monkeypatch.setattr(module, "listed", lambda: {"": sq.Exact})
    monkeypatch.setattr(module, "_ON_A_GPU", 16)
    with emulated(round_off):
        assert sq.selftest("cuda") == healthy
    assert ("FAILED" in capsys.readouterr().out) != healthy


@needs_compiler
def test_the_report_compares_the_ways_to_run_and_memory_with_its_estimate(monkeypatch, tmp_path):
    script = str(Path(__file__).parents[2] / "experiments/benchmarks/gpu.py")
    monkeypatch.setattr(sys, "argv", [script, "--small", "--device=cuda", f"--out={tmp_path}"])
    monkeypatch.setattr(sys, "path", [*sys.path])
    with emulated(fusing=True) as gpu:
        (row,) = next(
            x for name, x in runpy.run_path(script)["report"].items() if "a second" in name
        )
    assert gpu.counts["replays"] and gpu.counts["fused"] and row["fused − graphs"] < 1e-12
    assert {"eager", "graphs", "fused", "one core", "over a core", "over graphs"} < row.keys()
    assert 0 < row["peak MB"] < row["estimate MB"]
    assert "estimate MB" in (tmp_path / "gpu.txt").read_text()


def test_a_bare_image_solves_and_names_what_else_it_needs(tmp_path):
    script = """
        import sys
        missing = "cloudpickle netCDF4 matplotlib psutil pydantic qutip tqdm".split()
        sys.modules.update(dict.fromkeys(missing))
        import spinqsd_tn as sq
        from spinqsd_tn.cli import main

        model = sq.Model(sq.sigmax(), [sq.sigmaz(), 0, 0], sq.SpinBath([0.3], [1]))
        result = sq.solve(model, [1, 0], [0, 1])
        main(["--version"])
        for call in (
            lambda: result.save("new.nc"),
            lambda: sq.load(sys.argv[1]),
            lambda: sq.solve(model, [1, 0], [0, 1], checkpoint="new.nc"),
            lambda: main(["run", "study.toml", "-o", "new.nc"]),
        ):
            try:
                call()
            except (ModuleNotFoundError, SystemExit) as error:
                print(error)
    """
    root = Path(__file__).parents[2]
    code = f"import sys; sys.path.insert(0, {str(root)!r})\n{textwrap.dedent(script)}"
    command = [sys.executable, "-c", code, root / "tests/cli/sweep2.nc"]
    lines = subprocess.check_output(command, cwd=tmp_path, text=True).splitlines()
    assert lines[0] == f"spinqsd {sq.__version__}"
    assert ["package netCDF4" in line for line in lines[1:]] == [True] * 3 + [False]
    assert "package pydantic" in lines[-1]
    assert not list(tmp_path.iterdir())
