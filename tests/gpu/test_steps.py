"""Every method and readout, through `solve` on the emulated GPU."""

import gc
import weakref
from collections import Counter

import numpy as np
import pytest
import torch

import spinqsd_tn as sq
from spinqsd_tn.methods.base import follows_labels
from spinqsd_tn.methods.hierarchy import sites
from spinqsd_tn.run.batch import Batch, SteppedBatch
from tests.cases import METHODS
from tests.emulator import emulated
from tests.reference import random_model

pytestmark = pytest.mark.filterwarnings("ignore::spinqsd_tn.AccuracyWarning")
TIMES = [0, 0.2, 0.4, 0.49, 0.58]  # eight steps of 0.05, and four of 0.045
MOST_LAUNCHES = 55  # by the host, in a step that is replayed
MOST_KERNELS = {  # in the second step, at any readout; about a tenth above the counts
    "Clusters": 36,
    "Dephasing": 340,
    "DirectMPS 1": 770,  # with a cap
    "DirectMPS tdvp": 770,
    "DirectMPS tebd": 430,
    "DirectMPS purify": 1000,
    "Exact": 550,
    "Hierarchy 2": 440,
    "Hierarchy 3": 620,
    "HierarchyMPS 1": 820,
    "HierarchyMPS tdvp": 820,
    "HierarchyMPS tebd": 670,
    "MemoryKernel": 380,
    "Multilevel": 1440,
    "Semiclassical": 110,
}


def variants():
    """Each example at each readout, with several sites in a chain and a bond that truncates."""
    found = {}
    for method in METHODS:
        own = {"max_bond": 3, "spins_per_site": 1} if hasattr(method, "max_bond") else {}
        if isinstance(method, sq.SpinGroups):  # it runs on the host
            continue
        if own and method.readout:  # it comes with each integrator
            continue
        for readout in method.READOUTS if follows_labels(method) else [None]:
            if readout != "linear" or not getattr(method, "max_level", None):
                found[method.changed(dt=0.05, readout=readout, **own)] = None
    return list(found)


def family(method):
    chosen = (getattr(method, x, None) for x in ("integrator", "thermal", "order", "max_level"))
    return " ".join(map(str, [type(method).__name__, *filter(None, chosen)]))


def name(method):
    return f"{family(method)} {method.readout or ''}{'typical' * getattr(method, 'typical', 0)}"


def model_for(method, drive=True, **keywords):
    model = random_model(1, j=[1, 0.5, 0.5], d=2, drive=True, loss=True)
    H, L = model.static, model.L
    if isinstance(method, sq.Dephasing | sq.Clusters):
        H, L = sq.sigmaz(), [sq.sigmaz(), 0]
    H = [H, [sq.sigmaz(), lambda t: np.cos(3 * t)]] if drive else H
    return sq.Model(H, L, model.bath, loss=np.diag([0.3, 0.1]), **keywords)


def solved(model, method, device, times=TIMES, ntraj=3, **keywords):
    keywords |= {"ntraj": ntraj, "seed": 1, "keep_runs": True, "device": device}
    return sq.solve(model, [1, 1], times, method=method, **keywords)


def watched(*arguments, **keywords):
    """The result on the emulated device, and the counts of each step."""
    steps, start = [], SteppedBatch.__init__

    def started(batch, *own):
        start(batch, *own)
        step = weakref.WeakMethod(batch.stepper.step)

        def counted(*arguments):
            before = gpu.counts.copy()
            dense = step()(*arguments)
            steps.append(gpu.counts - before)
            return dense

        batch.stepper.step = counted

    with emulated() as gpu, pytest.MonkeyPatch.context() as patch:
        patch.setattr(SteppedBatch, "__init__", started)
        return solved(*arguments[:2], "cuda", *arguments[2:], **keywords), steps


def assert_equal(result, other):
    allowed = 1e-6 if getattr(result.method, "integrator", None) == "tdvp" else 1e-11
    assert abs(result.runs_states - other.runs_states).max() < allowed


def assert_nothing_is_uploaded_or_awaited(steps):
    assert not any(step["uploads"] for step in steps[1:])  # the first makes its constants
    assert all(step["waits"] == step["captures"] for step in steps)  # which check their replay


@pytest.fixture(autouse=True)
def _eager_on_the_cpu(monkeypatch):
    monkeypatch.setattr("spinqsd_tn.run.job.worth_compiling", lambda *_: False)


@pytest.mark.parametrize("drive", [False, True])
def test_jumps_are_drawn_on_the_device(drive):
    method = sq.HierarchyMPS(3, spins_per_site=1, dt=0.05, readout="controlled")
    model = model_for(method, drive, c_ops=[2 * np.eye(2, k=1), sq.sigmax()])
    result, steps = watched(model, method)
    assert_equal(result, solved(model, method, "cpu"))
    assert_nothing_is_uploaded_or_awaited(steps)
    assert steps[-1]["launches"] <= 3 * MOST_LAUNCHES


@pytest.mark.parametrize("readout", ["trace", "conditional", "controlled"])
def test_steps_with_a_lead_upload_nothing(readout):
    kind = sq.DirectMPS if readout == "trace" else sq.HierarchyMPS
    method = kind(3, integrator="tebd", spins_per_site=1, dt=0.05, readout=readout)
    bath = random_model(1, j=[1, 0.5, 0.5], channels=1).bath
    model = sq.Model([sq.sigmax(), [sq.sigmaz(), np.cos]], [sq.sigmaz()], bath)
    result, steps = watched(model, method, [0, 0.2, 0.4, 0.6])
    assert_equal(result, solved(model, method, "cpu", [0, 0.2, 0.4, 0.6]))
    assert_nothing_is_uploaded_or_awaited(steps)
    assert steps[-1]["replays"] and not steps[-1]["captures"]


@pytest.mark.parametrize("method", [sq.SpinGroups(), sq.Exact()], ids=repr)
def test_what_runs_on_the_host_leaves_the_device_alone(method):
    model = model_for(method, drive=False)
    with emulated() as gpu:
        result = solved(model, method, "cuda")
    assert not +gpu.counts
    assert abs(result.states - solved(model, method, "cpu").states).max() < 1e-13


def slow_ones_marked(method):
    """The linear readout runs the nonlinear one's code, and levels that of their methods."""
    alike = method.readout == "linear" or (
        isinstance(method, sq.Multilevel) and method.readout != "nonlinear"
    )
    return pytest.param(method, id=name(method), marks=[pytest.mark.thorough] * alike)


@pytest.mark.parametrize("method", list(map(slow_ones_marked, variants())))
def test_a_step_is_replayed_with_another_dt_and_drive_and_equals_the_eager_one(method):
    model = model_for(method)
    result, steps = watched(model, method)
    assert_equal(result, solved(model, method, "cpu"))
    assert_nothing_is_uploaded_or_awaited(steps)
    # A series of `Exact` has fewer terms in a shorter step, and so is another graph.
    for step in steps[-1:] if isinstance(method, sq.Exact) else steps[-3:]:
        assert step["replays"] and not step["captures"]
        assert step["launches"] <= MOST_LAUNCHES

    assert steps[1]["kernels"] <= MOST_KERNELS[family(method)]
    if method.readout in (None, "trace", "nonlinear"):
        assert watched(model, method, [0, 0.1], 40)[1][1]["kernels"] <= steps[1]["kernels"]


@pytest.mark.parametrize(
    "method",
    [
        sq.HierarchyMPS(3, spins_per_site=1, integrator="tebd"),
        sq.DirectMPS(3, spins_per_site=1),
        sq.Hierarchy(2),
        sq.Exact(),
        sq.Dephasing(),
    ],
    ids=name,
)
def test_outputs_come_back_once_a_batch(method):
    method = method.changed(dt=0.05)
    model = model_for(method, drive=False, pulses=[(0.2, sq.sigmax())])
    e_ops, found = [sq.sigmax(), sq.Integral(sq.sigmaz())], []
    for count in 3, 9:
        sites._grouping.cache_clear()  # which holds uploads from one run to the next
        call = {"times": np.linspace(0, 0.4, count), "e_ops": e_ops, "bath_spins": True}
        with emulated() as gpu:
            result = solved(model, method, "cuda", **call)
        found.append(gpu.counts - Counter(waits=gpu.counts["captures"]))
    assert found[0]["waits"] == found[1]["waits"] <= 10
    assert found[0]["uploads"] == found[1]["uploads"]
    expected = solved(model, method, "cpu", **call)
    assert abs(np.array(result.expect) - expected.expect).max() < 1e-7
    assert abs(result.bath_spins - expected.bath_spins).max() < 1e-7
    for key, values in expected.diagnostics.items():
        np.testing.assert_allclose(result.diagnostics[key], values, atol=1e-6)


@pytest.mark.parametrize("switch", [("allow_tf32", True), ("fp32_precision", "tf32")])
def test_tf32_is_off_during_the_steps_and_back_afterwards(switch, monkeypatch):
    products, seen, run = torch.backends.cuda.matmul, [], Batch.run
    monkeypatch.setattr(Batch, "run", lambda *x: seen.append(products.allow_tf32) or run(*x))
    setattr(products, *switch)
    try:
        with emulated():
            solved(model_for(None), sq.Hierarchy(1, dt=0.1), "cuda", [0, 0.1], dtype="complex64")
        assert seen == [False] and products.fp32_precision == "tf32"
    finally:
        products.allow_tf32 = False


def test_no_eigh_gets_more_matrices_than_a_gpu_can_take(monkeypatch):
    counts, eigh = [], torch.linalg.eigh
    monkeypatch.setattr(
        torch.linalg, "eigh", lambda x: counts.append(x.shape[:-2].numel()) or eigh(x)
    )
    g = np.linspace(0.001, 0.002, 20_000)
    bath, z = sq.SpinBath(g, 1, beta=0), sq.sigmaz()
    sq.solve(sq.Model(0 * z, [z, 0, 0], bath, sequence=[(0.5, sq.sigmax())]), [1, 1], [0, 1])
    assert sum(counts) == 40_000 and max(counts) < 32_000


def test_a_large_exact_state_keeps_its_terms_and_uploads_nothing(monkeypatch):
    monkeypatch.setattr("spinqsd_tn.methods.exact.vectors.pytorch._LARGEST_REPLAYED", 0)
    monkeypatch.setattr("spinqsd_tn.methods.exact.vectors.planning._LARGEST_MATRIX", 0)
    method = sq.Exact(dt=0.05)
    model = model_for(method, drive=False)
    result, steps = watched(model, method)
    assert_equal(result, solved(model, method, "cpu"))
    assert_nothing_is_uploaded_or_awaited(steps)
    assert steps[1]["kernels"] < steps[0]["kernels"] / 2


def test_levels_with_other_steps_and_uneven_outputs_upload_nothing():
    levels = [sq.Hierarchy(1, dt=0.1), sq.Hierarchy(1, dt=0.03), sq.Hierarchy(2, dt=0.05)]
    method, times = sq.Multilevel(levels, shares=[1, 1, 1]), np.linspace(0, 0.9, 8) ** 2
    result, steps = watched(model := model_for(method), method, times)
    assert_equal(result, solved(model, method, "cpu", times))
    assert_nothing_is_uploaded_or_awaited(steps)


@pytest.mark.parametrize("cutoff", [None, 1e-12])
def test_no_decomposition_loops_over_the_batch(cutoff):
    model = random_model(1, j=[1.5] * 6, d=2)
    method = sq.HierarchyMPS(40, dt=0.3, integrator="tebd", cutoff=cutoff, spins_per_site=2)
    result, steps = watched(model, method, [0, 0.6], 16)
    assert not any(step["loops"] for step in steps)
    assert (
        abs(result.runs_states - solved(model, method, "cpu", [0, 0.6], 16).runs_states).max()
        < 1e-8
    )


@pytest.mark.parametrize("method", METHODS, ids=name)
def test_a_finished_batch_is_freed_without_the_garbage_collector(method):
    solved(model := model_for(method), method, "cpu", [0, 0.01])  # all that is set up on first use
    gc.freeze()  # so that only what is new is searched
    gc.set_debug(gc.DEBUG_SAVEALL)
    try:
        solved(model, method, "cpu", [0, 0.01])
        gc.collect()
        assert not [x for x in gc.garbage if isinstance(x, torch.Tensor)]
    finally:
        gc.set_debug(0)
        gc.garbage.clear()


@pytest.mark.parametrize("dtype", ["complex128", "complex64"])
@pytest.mark.parametrize("method", variants(), ids=name)
def test_graphs_on_a_real_gpu_equal_eager_steps(method, dtype, gpu, monkeypatch):
    outputs = 12 if torch.cuda.is_available() else 5
    call = model_for(method), method, gpu, np.linspace(0, 1.1, 12)[:outputs] ** 1.2, 32
    options = {"dtype": dtype, "bath_spins": not isinstance(method, sq.Clusters | sq.Semiclassical)}
    replayed = solved(*call, **options)
    monkeypatch.setenv("SPINQSD_KERNELS", "torch")
    eager = solved(*call, **options)
    allowed = 3e-4 if getattr(method, "integrator", "tdvp") != "tebd" else 0
    assert abs(replayed.runs_states - eager.runs_states).max() < allowed + 1e4 * np.finfo(dtype).eps
