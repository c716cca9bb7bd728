"""Whole runs by compiled kernels against PyTorch, trajectory by trajectory."""

import numpy as np
import pytest
import torch

import spinqsd_tn as sq
from spinqsd_tn.dynamics import runners
from spinqsd_tn.kernels.backend import Backend
from spinqsd_tn.kernels.cpu.runner import CompiledRunner, lanes
from tests.cases import golden
from tests.reference import random_model, random_state
from tests.released.calls import RESUMED, resumable, stopping_after

pytestmark = pytest.mark.filterwarnings("ignore:.* is too (small|low)")
METHODS = [
    *(
        kind(5, integrator=name)
        for kind in (sq.HierarchyMPS, sq.DirectMPS)
        for name in ("tdvp", "tebd")
    ),
    sq.DirectMPS(6, thermal="purify"),
    sq.DirectMPS(6, thermal="purify", integrator="tebd"),
    sq.Hierarchy(2),
    sq.Hierarchy(3, readout="linear"),
    sq.MemoryKernel(),
]
SPINS = 0.5, 1, 0.5, 1.5, 0.5, 0.5, 0.5, 0.5, 0.5


def by_both(monkeypatch, *problem, **keywords):
    """Both results, and the widths of the compiled runners."""
    results, widths, start = [], [], CompiledRunner.__init__
    monkeypatch.setattr(
        CompiledRunner, "__init__", lambda self, *x: widths.append(x[1]) or start(self, *x)
    )
    for kernels in ("torch", "compiled"):
        assert not widths
        monkeypatch.setenv("SPINQSD_KERNELS", kernels)
        results.append(sq.solve(*problem, seed=1, keep_runs=True, bath_spins=True, **keywords))
    return *results, widths


def assert_agree(first, second, bound):
    assert abs(first.runs_states - second.runs_states).max() < bound
    assert abs(first.bath_spins - second.bath_spins).max() < bound
    for name, values in first.diagnostics.items():
        np.testing.assert_allclose(second.diagnostics[name], values, 0, bound)


@pytest.mark.parametrize(("dtype", "bound"), [("complex128", 1e-9), ("complex64", 1e-4)])
@pytest.mark.parametrize("ntraj", [1, 31])
@pytest.mark.parametrize("method", METHODS, ids=repr)
@pytest.mark.covering(2)
def test_truncated_runs_with_drives_pulses_and_loss(method, ntraj, dtype, bound, monkeypatch):
    model = random_model(1, j=SPINS, g=0.2, drive=True, pulses=True, loss=True)
    problem = model, random_state(1, 3, 2), [0, 0.3, 0.35, 1]
    *results, widths = by_both(monkeypatch, *problem, method=method, ntraj=ntraj, dtype=dtype)
    assert_agree(*results, bound)
    assert set(widths) == {lanes(getattr(torch, dtype)) if results[0].ntraj > 1 else 1}


@pytest.mark.parametrize("integrator", ["tdvp", "tebd"])
def test_one_state_serves_runs_in_lanes(integrator, monkeypatch):
    method = sq.DirectMPS(7, integrator=integrator, readout="nonlinear")
    *results, widths = by_both(monkeypatch, golden(24), [1, 1j], [0, 1, 2], method=method, ntraj=21)
    assert_agree(*results, 1e-7)
    assert widths == [1, lanes(torch.cdouble)]


def test_the_rule_takes_lanes_for_many_small_runs_and_pytorch_for_a_huge_bond():
    backend = Backend(torch.device("cpu"), torch.cdouble, True)

    def width(count, bond):
        return getattr(
            runners.chain_runner(backend, count, 2 * bond, 8 * bond**2, "tebd"), "width", None
        )

    assert [width(256, 4), width(1, 4), width(256, 64)] == [lanes(torch.cdouble), 1, 1]
    assert width(1, 512) is None


def test_a_tiny_job_is_not_compiled_and_a_long_one_is(monkeypatch):
    made, start = [], CompiledRunner.__init__
    monkeypatch.setattr(CompiledRunner, "__init__", lambda *x: made.append(1) or start(*x))
    monkeypatch.delenv("SPINQSD_KERNELS")
    sq.solve(golden(6), [1, 0], [0, 1], method=sq.DirectMPS())
    assert not made
    sq.solve(golden(6), [1, 0], [0, 1], method=sq.DirectMPS(dt=1e-3))
    assert made
    monkeypatch.setenv("SPINQSD_KERNELS", "fast")
    with pytest.raises(ValueError, match="SPINQSD_KERNELS"):
        sq.solve(golden(6), [1, 0], [0, 1], method=sq.DirectMPS())


@pytest.mark.parametrize("name", RESUMED)
def test_each_path_resumes_the_others_checkpoint(name, kernels, tmp_path, monkeypatch):
    with stopping_after(4), pytest.warns(sq.AccuracyWarning, match="timeout"):
        resumable(name, tmp_path / "run.nc")
    monkeypatch.setenv("SPINQSD_KERNELS", "torch" if kernels == "compiled" else "compiled")
    with stopping_after() as seen:
        resumed = resumable(name, tmp_path / "run.nc")
    assert seen[0] == (0, 0 if name == "order2" else 4)  # whose kernel holds other sums
    assert abs(resumed.runs_states - resumable(name).runs_states).max() < 1e-9
