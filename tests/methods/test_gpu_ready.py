"""What can be proved about CUDA without it, on fake tensors and by counting operations."""

import gc
from collections import Counter

import numpy as np
import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

import spinqsd_tn as sq
from spinqsd_tn.dynamics.backend import Backend
from spinqsd_tn.model.problem import Problem
from spinqsd_tn.mps import linalg
from tests.cases import METHODS
from tests.reference import random_model

# These wait for the host on CUDA, or loop over the batch there.
WAITING = {
    "_local_scalar_dense",
    "nonzero",
    "_linalg_svd",
    "_linalg_eigh",
    "linalg_matrix_exp",
    "_linalg_check_errors",
    "linalg_qr",
}

MOST_OPERATIONS = {  # in `watched`; about a tenth above the counts
    "Dephasing()": 190,
    "Dephasing(readout='nonlinear')": 1950,
    "DirectMPS(max_bond=4, integrator='tdvp')": 12300,
    "DirectMPS(max_bond=4, integrator='tebd')": 2950,
    "DirectMPS(max_bond=16, thermal='purify')": 13700,
    "DirectMPS(max_bond=4, readout='nonlinear')": 8700,
    "Exact()": 2150,
    "Exact(typical=True)": 2150,
    "Exact(readout='nonlinear')": 5250,
    "Hierarchy(order=2)": 2700,
    "Hierarchy(order=3)": 3100,
    "HierarchyMPS(max_bond=4, integrator='tdvp')": 10200,
    "HierarchyMPS(max_bond=4, integrator='tebd')": 5700,
    "HierarchyMPS(max_bond=4, readout='conditional')": 4800,
    "MemoryKernel()": 2200,
    repr(sq.Multilevel.examples()[0]): 18800,
}


class Watch(TorchDispatchMode):
    def __init__(self):
        super().__init__()
        self.counts, self.mixed = Counter(), []

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        name = function.overloadpacket.__name__
        tensors = [x for x in tree_leaves((args, kwargs)) if isinstance(x, torch.Tensor)]
        devices = {x.device.type for x in tensors if x.ndim}
        self.counts[name] += (
            bool(devices) or name != "_local_scalar_dense" or any(x.is_meta for x in tensors)
        )
        if len(devices) > 1:
            self.mixed.append(name)
        if name == "geqrf" and args[0].is_meta:  # which has no kernel for shapes alone
            return torch.empty_like(args[0]), torch.empty_like(args[0][:, 0])
        return function(*args, **(kwargs or {}))


def watched(method, device, count, n=7):
    model = random_model(1, j=[1] + (n - 1) * [0.5], d=2, drive=True, loss=True)
    if isinstance(method, sq.Dephasing):
        model = sq.Model(sq.sigmaz(), [sq.sigmaz(), 0], model.bath)
    problem = Problem.parse(model, [1, 1], [0, 1])
    engine = method.resolve(problem)
    labels = model.bath.labels(1, np.arange(count)) if engine.sampled else None
    stepper = engine.start(labels, Backend(torch.device(device), torch.cdouble))
    with Watch() as watch:
        for k in range(3):
            stepper.step(k / 10, 0.1)
        stepper.apply(sq.sigmax())
        outputs = [stepper.read(name) for name in ("states", *engine.quantities)]
    assert {x.device.type for x in outputs} == {device}
    return watch


@pytest.mark.parametrize("method", METHODS, ids=repr)
def test_steps_mix_no_devices_and_never_wait_for_the_host(method):
    watch = watched(method, "meta", 4)
    assert not watch.mixed
    assert not WAITING & set(+watch.counts)


@pytest.mark.parametrize("method", METHODS, ids=repr)
def test_the_count_of_operations_is_bounded_whatever_the_batch(method, monkeypatch):
    monkeypatch.setattr(linalg, "uses_lapack", lambda _: False)
    few, many = (watched(method, "cpu", count).counts.total() for count in (3, 60))
    assert many <= few <= MOST_OPERATIONS[repr(method)]


@pytest.mark.parametrize("method", METHODS, ids=repr)
def test_a_finished_batch_is_freed_without_the_garbage_collector(method):
    watched(method, "cpu", 3)  # whatever is set up on first use
    gc.collect()
    gc.set_debug(gc.DEBUG_SAVEALL)
    try:
        watched(method, "cpu", 3)
        gc.collect()
        assert not [x for x in gc.garbage if isinstance(x, torch.Tensor)]
    finally:
        gc.set_debug(0)
        gc.garbage.clear()


def test_only_a_cutoff_needs_an_svd_at_each_split():
    counts = watched(sq.HierarchyMPS(4, cutoff=1e-9), "cpu", 3).counts
    assert counts["_linalg_svd"] == 3 * 2 * 4  # steps, sweeps, sites


def test_selftest_passes(device, capsys):
    assert sq.selftest(device)
    assert "passed" in capsys.readouterr().out
