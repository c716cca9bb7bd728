import gc
import math
import os
from pathlib import Path

import pytest
import torch

from spinqsd_tn import interrupt
from spinqsd_tn.run.batch import Batch
from tests.emulator import emulated

os.environ["MPLBACKEND"] = "Agg"  # for child processes too
os.environ.setdefault("SPINQSD_KERNELS", "compiled")  # however small the problem
os.environ["PYTHONPATH"] = os.pathsep.join(  # so that they find a checkout that is not installed
    filter(None, [str(Path(__file__).parents[1]), os.environ.get("PYTHONPATH")])
)
DEVICES = ["cpu", "cuda" if torch.cuda.is_available() else "emulated"]
DEVICES = [os.environ["TEST_DEVICE"]] if "TEST_DEVICE" in os.environ else DEVICES


def pytest_collection_modifyitems(items):
    """The emulator is slow. Unless it is asked for, it takes the last case of each test, and of a
    test that no CPU runs, the last for each kind of method.
    """
    kept = {}
    for item in items:
        key, fixtures = item, getattr(item, "fixturenames", ())
        if "device" in fixtures:
            item.add_marker("device")
            given = item.callspec.params
            if given["device"] == "emulated" and "TEST_DEVICE" not in os.environ:
                key = item.function, "gpu" in fixtures and type(given.get("method"))
        kept[key] = item
    items[:] = kept.values()


def pytest_collection_finish():
    gc.freeze()  # or each collection would go through all that the imports made


class Clock(list):
    """Its one entry is the time."""

    def step(self, batch):
        return 0.01


@pytest.fixture
def ticking(monkeypatch):
    """Each step takes 10 ms, and nothing else takes any time."""
    now, run = Clock([0.0]), Batch.run

    def timed(self, should_stop):
        def tick(batch):
            now[0] += now.step(batch)
            return should_stop(batch)

        run(self, tick)

    monkeypatch.setattr(Batch, "run", timed)
    monkeypatch.setattr(interrupt, "GRACE", math.inf)
    for module in (
        "run.ledger",
        "run.memory",
        "run.options",
        "studies.compare",
        "tolerance.checked",
        "tolerance.deadline",
        "tolerance.trials",
    ):
        clock = type("Clock", (), {"time": lambda: now[0], "monotonic": lambda: now[0]})
        monkeypatch.setattr(f"spinqsd_tn.{module}.time", clock)
    return now


@pytest.fixture(params=["compiled", "torch"])
def kernels(request, monkeypatch):
    """Both ways to run on a CPU."""
    monkeypatch.setenv("SPINQSD_KERNELS", request.param)
    return request.param


@pytest.fixture(params=DEVICES)
def device(request, monkeypatch):
    """The CPU and a GPU, real or "emulated", or the one in TEST_DEVICE. A GPU runs by graphs."""
    if request.param != "cpu":  # or each test would wait for its kernels to be compiled
        monkeypatch.setattr("spinqsd_tn.run.batch.worth_fusing", lambda *_: False)
    if request.param != "emulated":
        yield request.param
        return
    with emulated():
        yield "cuda"


@pytest.fixture
def gpu(device):
    if device == "cpu":
        pytest.skip("needs a GPU")
    return device


@pytest.fixture(autouse=True)
def engines_alone(request):
    """These folders test engines and files, and not the search that chooses their settings."""
    if request.path.parent.name in ("methods", "kernels", "gpu", "results", "model"):
        request.getfixturevalue("unchecked")


@pytest.fixture
def unchecked(monkeypatch):
    """Open settings keep the values that a search would start from, so each call is one run."""
    monkeypatch.setattr("spinqsd_tn.tolerance.checked.has_choices", lambda *_: False)
