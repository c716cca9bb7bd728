"""Fused kernels: on a GPU if there is one, and else from the same source on the host."""

import importlib
import logging
import re
import threading
from contextlib import nullcontext

import numpy as np
import pytest
import torch

import spinqsd_tn as sq
from spinqsd_tn.kernels import disk_cache
from spinqsd_tn.kernels.backend import Backend
from spinqsd_tn.kernels.cuda import driver, fused, fusing, nvrtc, trial
from spinqsd_tn.kernels.trees import leaves_of
from spinqsd_tn.mps import linalg
from spinqsd_tn.mps.split import split
from spinqsd_tn.run import options
from tests import blocks
from tests.cases import golden, small
from tests.counting import THOROUGH, counted, fuse_at_once, resources
from tests.emulator import emulated
from tests.gradients.cases import drawn
from tests.reference import random_model, random_state

pytestmark = [pytest.mark.filterwarnings("ignore::spinqsd_tn.AccuracyWarning")]
pytestmark += [] if torch.cuda.is_available() else [blocks.needs_compiler]
selftest = importlib.import_module("spinqsd_tn.studies.selftest")
DTYPES = "complex128", "complex64"
thorough = pytest.mark.thorough
TEBD, TDVP = ({"integrator": name, "dt": 0.05} for name in ("tebd", "tdvp"))
FEW, RAGGED, MANY = [1, 0.5, 0.5], [0.5, 1, 0.5, 1.5, 0.5, 2.5, 0.5], [1.5] * 6
JUMPS = {"c_ops": [2 * np.eye(2, k=1)]}


def case(method, j, dtype="complex128", d=2, quick=False, **terms):
    label = f"{method}-{len(j)} spins-{dtype}-{d}-{'-'.join(terms)}"
    return pytest.param(method, j, dtype, d, terms, id=label, marks=() if quick else thorough)


CASES = [
    case(sq.HierarchyMPS(3, spins_per_site=1, **TEBD), FEW, quick=True),
    case(sq.HierarchyMPS(3, readout="controlled", **TDVP), FEW, "complex64", quick=True, **JUMPS),
    case(sq.Hierarchy(3, dt=0.05), FEW, quick=True),
    case(sq.HierarchyMPS(7, **TEBD), RAGGED, "complex64", 3),
    case(sq.HierarchyMPS(5, **TDVP), RAGGED, d=3),
    case(sq.HierarchyMPS(13, readout="linear", **TEBD), RAGGED),
    case(sq.HierarchyMPS(6, readout="conditional", **TEBD), RAGGED, **JUMPS),
    case(sq.HierarchyMPS(32, **TEBD), MANY),
    case(sq.HierarchyMPS(32, readout="conditional", **TDVP), MANY, "complex64"),
    case(sq.DirectMPS(7, thermal="sample", **TDVP), RAGGED, **JUMPS),
    case(sq.DirectMPS(6, thermal="sample", readout="nonlinear", **TEBD), RAGGED, "complex64"),
    case(sq.HierarchyMPS(3, readout="controlled", **TEBD), FEW, channels=1),
    case(sq.HierarchyMPS(4, readout="conditional", max_level=2, **TEBD), RAGGED, channels=1),
    case(sq.HierarchyMPS(7, **TEBD), RAGGED, "complex64", 3, channels=1),
    case(sq.DirectMPS(7, thermal="sample", **TEBD), RAGGED, channels=1, **JUMPS),
    case(sq.Hierarchy(2, dt=0.05, readout="linear"), RAGGED * 5, "complex64", 3),
    case(sq.MemoryKernel(dt=0.05), RAGGED, **JUMPS),
]


def solved(method, j, dtype, d, terms, device):
    terms, steered = dict(terms), {"drive": True, "pulses": True, "loss": True}
    model = random_model(1, j=j, d=d, g=0.2, channels=terms.pop("channels", 2), **steered)
    model = model.changed(**terms)
    call = {"ntraj": 3, "seed": 1, "keep_runs": True, "bath_spins": True, "dtype": dtype}
    times = np.linspace(0, 0.9, 7)
    return sq.solve(model, random_state(1, d), times, method=method, device=device, **call)


@pytest.fixture
def launched(monkeypatch):
    """The kernels that ran, on a real GPU or on the emulated one."""
    found, call = [], fused.FusedFunction.__call__
    monkeypatch.setattr(
        fused.FusedFunction, "__call__", lambda x, *y: found.append(x.kernel) or call(x, *y)
    )
    monkeypatch.setattr("spinqsd_tn.run.job.worth_compiling", lambda *_: False)
    level = "-O1" if THOROUGH else "-O0"
    with nullcontext() if torch.cuda.is_available() else emulated(fusing=True, optimisation=level):
        yield found


@pytest.mark.device
@pytest.mark.parametrize(("method", "j", "dtype", "d", "terms"), CASES)
def test_fused_trajectories_equal_pytorchs(method, j, dtype, d, terms, launched):
    found, expected = (solved(method, j, dtype, d, terms, device) for device in ("cuda", "cpu"))
    assert len(launched) > 18 and max(len(kernel.operations) for kernel in launched) > 200
    tdvp = getattr(method, "integrator", None) == "tdvp"
    allowed = 1.2e-4 if dtype == "complex64" else 1e-8 if tdvp else 1e-11
    if tdvp and torch.cuda.is_available():  # what `selftest` allows for a GPU's round-off
        allowed = 2e-3 if dtype == "complex64" else 3e-4
    assert abs(found.runs_states - expected.runs_states).max() < allowed
    assert abs(found.bath_spins - expected.bath_spins).max() < 10 * allowed
    for name, values in expected.diagnostics.items():
        np.testing.assert_allclose(found.diagnostics[name], values, 0, 10 * allowed)


@thorough
@pytest.mark.device
def test_a_fused_core_among_classical_spins_equals_pytorchs(launched):
    model = random_model(1, j=RAGGED, d=2, g=0.2, drive=True, pulses=True, loss=True)
    call = {"method": sq.Semiclassical(3, dt=0.05), "ntraj": 3, "seed": 1, "keep_runs": True}
    fused, plain = (sq.solve(model, [1, 0], [0, 0.5], device=x, **call) for x in ("cuda", "cpu"))
    assert launched and abs(fused.runs_states - plain.runs_states).max() < 1e-11


@thorough
@pytest.mark.device
@pytest.mark.parametrize("settings", [TDVP, TEBD])
def test_a_fused_backward_pass_equals_pytorchs(settings, launched):
    case, method = drawn(0, ("integral",), spins=4, beta=0.7), sq.DirectMPS(4, **settings)
    assert "integrand" in case.values  # so that the costate gains at every step
    fused, plain = (
        case.solved(method=method, ntraj=3, seed=1, device=x)[0] for x in ("cuda", "cpu")
    )
    assert launched
    for name, x in plain.items():
        assert torch.allclose(fused[name].grad, x.grad, atol=1e-4), name


@thorough
@pytest.mark.parametrize("kind", [sq.HierarchyMPS, sq.DirectMPS, sq.Hierarchy])
def test_selftest_passes_with_every_call_fused(kind, launched, monkeypatch):
    fuse_at_once(monkeypatch)
    monkeypatch.setattr(selftest, "_ON_A_GPU", 16)
    for k, method in enumerate(kind.examples()):
        assert selftest.checked(method, DTYPES[k % 2], "cuda").passed
    assert launched


def decomposed(matrices):
    """Of full rank, and then with zero, tiny and repeated columns."""
    inverse = linalg.triangular_inverse(linalg.qr(matrices[0])[1])
    return [*map(linalg.qr, matrices), inverse, split(matrices[0], 2, None).kept]


def run_fused(function, tensors):
    device, dtype = options.find_device("cuda"), tensors[0].dtype
    runner = fusing.FusedRunner(Backend(device, dtype, fused=True), len(tensors[0]), True)
    return runner.read(function, runner.place([x.to(device) for x in tensors]))


@pytest.mark.device
@pytest.mark.parametrize("dtype", [torch.cdouble, torch.cfloat])
def test_qr_has_the_signs_of_lapack_and_stays_unitary_at_any_rank(dtype, launched, monkeypatch):
    fuse_at_once(monkeypatch)
    generator, shapes = (
        torch.Generator().manual_seed(0),
        [(13, 5), (1, 1), (7, 7), (70, 33), (301, 7)],
    )
    matrices = [torch.randn(3, *x, dtype=dtype, generator=generator) / x[0] ** 0.5 for x in shapes]
    scales = torch.tensor([1, 0, 1e-22, 1, 1e-19, 1e-30, 1], dtype=dtype)
    matrices.append(matrices[-1][:, :32, [0, 1, 2, 0, 3, 4, 5]] * scales)
    found, expected = run_fused(decomposed, matrices), decomposed(matrices)
    allowed = 300 * torch.finfo(dtype).eps
    q, r = (x.cpu() for x in found.pop(5))
    assert (q.mH @ q - torch.eye(7)).abs().max() < allowed > (q @ r - matrices[5]).abs().max()
    del expected[5]
    for new, old in zip(*map(leaves_of, (found, expected)), strict=True):
        assert (new.cpu() - old).abs().max() < allowed


def truncated(matrices):
    return split(matrices[0], 4, None)


@pytest.fixture(scope="module")
def launch():
    """Of a truncation, which has every kind of barrier. One of its trajectories is NaN."""
    theta = torch.randn(5, 14, 9, dtype=torch.cdouble, generator=torch.Generator().manual_seed(0))
    theta[2] = torch.nan
    with emulated(fusing=True, keep=True) as gpu, pytest.MonkeyPatch.context() as patch:
        fuse_at_once(patch)
        rest = run_fused(truncated, [theta]).rest.cpu()
    torch.testing.assert_close(rest, truncated([theta]).rest, equal_nan=True)
    return gpu.driver.launches.popitem()[1]


def test_a_kernel_has_no_race_and_has_one_without_any_of_its_barriers(launch):
    assert launch.faults("thread") == ""
    barriers = blocks.BARRIER.findall(launch.source)
    assert len(barriers) == launch.source.count("__syncthreads") == 5
    for barrier in barriers:
        assert "data race" in launch.faults("thread", without=barrier), barrier


def test_a_kernel_stays_within_its_memory_and_needs_all_of_it(launch):
    assert launch.faults("address") == ""
    assert "overflow" in launch._replace(shared_bytes=launch.shared_bytes // 2).faults("address")
    short = [*launch.allocations[:-1], launch.allocations[-1][:-16]]
    assert "overflow" in launch._replace(allocations=short).faults("address")


@thorough
@pytest.mark.parametrize(
    ("method", "j", "dtype", "d", "terms"), [CASES[k] for k in (1, 3, 4, 7, 11)]
)
def test_the_kernels_of_whole_runs_have_no_race_or_stray_access(method, j, dtype, d, terms):
    with emulated(fusing=True, keep=True, architecture="sm_80", optimisation="-O1") as gpu:
        solved(method, j, dtype, d, terms, "cuda")
    assert len(gpu.driver.launches) > 2
    for launch in gpu.driver.launches.values():
        assert launch.faults("thread") == launch.faults("address") == ""


@pytest.mark.parametrize("integrator", ["tebd", "tdvp"])
def test_a_step_is_a_few_kernels_whose_source_does_not_grow_with_the_chain(integrator):
    method = sq.HierarchyMPS(4, integrator=integrator, dt=0.1)
    short, long = (counted(golden(spins), method) for spins in (24, 48))
    assert short.counts["kernels"] == long.counts["kernels"] <= 4
    assert len(long.main.operations) > 1.7 * len(short.main.operations)
    assert len(long.main.source) < 1.1 * len(short.main.source)


def test_a_sweep_reads_and_writes_each_site_once_and_compiles_without_spills():
    step = counted(golden(24), sq.HierarchyMPS(8, integrator="tebd", dt=0.1), "complex64")
    assert all(0.9 < size / step.state_bytes < 1.5 for size in step.main.traffic.sum(0))
    if not nvrtc.library(torch.version.cuda).startswith("/"):
        pytest.skip("needs the wheel of NVRTC")
    used = resources(step.main, "sm_90")
    assert used["spilled"] == 0 < used["registers"] <= 128


def test_nvrtc_says_why_it_failed_and_its_code_is_cached(tmp_path, monkeypatch):
    if not nvrtc.library(torch.version.cuda).startswith("/"):
        pytest.skip("needs the wheel of NVRTC")
    monkeypatch.setattr("spinqsd_tn.kernels.disk_cache._folder", lambda _: tmp_path)
    with pytest.raises(RuntimeError, match=r"NVRTC failed.*unknown.*undefined"):
        fused.compiled("__global__ void f() { unknown(); }", "sm_80")
    monkeypatch.setattr(disk_cache, "write", None)  # NVRTC's process writes, as this one may end
    code = fused.compiled("__global__ void f() {}", "sm_80")
    monkeypatch.setattr(nvrtc, "compiled", None)
    assert code.startswith(b"\x7fELF") and fused.compiled("__global__ void f() {}", "sm_80") == code


def test_the_trial_forgives_a_rare_tie_and_nothing_else():
    def agree(gaps, expected=1.0):
        old = torch.full((100, 3), expected, dtype=torch.double)
        new = old.clone()
        new[: len(gaps), 1] += torch.tensor(gaps, dtype=torch.double)
        return trial.agree_but_for_ties([old[:1], new], [old[:1], old])

    assert agree(100 * [1e-9]) and agree(2 * [0.01]) and agree([], np.nan)
    assert not any(map(agree, (3 * [1e-6], [0.1], [np.nan], [np.inf])))


CALL = {"method": sq.Hierarchy(1, dt=0.125), "ntraj": 3, "seed": 1}


def twice():
    """The launches of fused kernels in a second call. Both must give the CPU's numbers."""
    expected, counts = sq.solve(*small()[:2], [0, 1], **CALL, device="cpu"), []
    for _ in range(2):
        result = sq.solve(*small()[:2], [0, 1], **CALL, device="cuda")
        assert abs(result.states - expected.states).max() < 1e-13
        counts.append(driver._library().emulator.counts["fused"])
    return counts[1] - counts[0]


def failing(*_):
    raise RuntimeError("NVRTC failed: no such architecture")


@pytest.mark.parametrize("fault", ["other numbers", "NVRTC failed", "cuLaunchKernel failed"])
def test_a_faulty_kernel_gives_way_to_the_graphs_and_says_so_once(fault):
    with emulated(fusing=True) as gpu, pytest.MonkeyPatch.context() as patch:
        if fault == "other numbers":
            wrong = re.compile(r"sum\.re -= a\.im \* b\.im")
            patch.setattr(
                fused,
                "compiled",
                lambda x, y: gpu.driver.compiled(wrong.sub(r"\g<0> * 1.001", x), y),
            )
        elif fault == "NVRTC failed":
            patch.setattr(fused, "compiled", failing)
        else:
            patch.setattr(gpu.driver, "cuLaunchKernel", lambda *_: 701)
        with pytest.warns(RuntimeWarning, match=fault) as warned:
            assert twice() == 0
    assert len([x for x in warned if x.category is RuntimeWarning]) == 1
    assert gpu.counts["replays"] > 8


@pytest.mark.parametrize("faster", [True, False])
def test_a_kernel_is_kept_only_if_it_is_faster(faster, monkeypatch, caplog):
    def seconds(work, device):
        return (work.__name__ == "fused") != faster

    monkeypatch.setenv("SPINQSD_KERNELS", "auto")
    monkeypatch.setattr("spinqsd_tn.dynamics.costs._FUSING", 0)
    monkeypatch.setattr(trial, "seconds", seconds)
    monkeypatch.setattr(threading.Thread, "start", threading.Thread.run)
    with emulated(fusing=True), caplog.at_level(logging.WARNING):
        assert twice() == 8 * faster
    assert caplog.text.count("slower") == (not faster)


def test_a_batch_does_not_wait_for_the_compiler_and_a_small_job_is_not_fused(monkeypatch):
    monkeypatch.setenv("SPINQSD_KERNELS", "auto")
    asked, released = threading.Event(), threading.Event()
    with emulated(fusing=True) as gpu, pytest.MonkeyPatch.context() as patch:
        patch.setattr(fused, "compiled", lambda *_: asked.set() or released.wait())
        assert twice() == 0 and not asked.is_set()
        patch.setattr("spinqsd_tn.dynamics.costs._FUSING", 0)
        assert twice() == 0 and asked.wait(10) and gpu.counts["replays"]
    released.set()


def test_a_single_state_a_cutoff_and_a_large_bond_keep_the_library(monkeypatch):
    monkeypatch.setattr(fusing.FusedRunner, "__init__", None)
    methods = sq.DirectMPS(4), sq.HierarchyMPS(4, cutoff=1e-9), sq.HierarchyMPS(128)
    with emulated(fusing=True) as gpu:
        for method in methods:
            call = {"method": method.changed(dt=0.1), "ntraj": 2, "seed": 1, "device": "cuda"}
            sq.solve(golden(16), [1, 0], [0, 0.1], **call)
    assert gpu.counts["kernels"] and not gpu.counts["fused"]
