import gc
import itertools
import math
import os
from collections import defaultdict
from pathlib import Path

import pytest
import torch

from spinqsd_tn import interrupt
from spinqsd_tn.run.batch import Batch
from tests.counting import THOROUGH
from tests.emulator import emulated

os.environ["MPLBACKEND"] = "Agg"  # for child processes too
os.environ.setdefault("SPINQSD_KERNELS", "compiled")  # however small the problem
os.environ["PYTHONPATH"] = os.pathsep.join(  # so that they find a checkout that is not installed
    filter(None, [str(Path(__file__).parents[1]), os.environ.get("PYTHONPATH")])
)
DEVICES = ["cpu", "cuda" if torch.cuda.is_available() else "emulated"]
DEVICES = [os.environ["TEST_DEVICE"]] if "TEST_DEVICE" in os.environ else DEVICES


def pytest_collection_modifyitems(config, items):
    """To save time, not every case of every test is run, unless TEST_THOROUGH is set."""
    groups = defaultdict(list)
    for item in items:
        device = getattr(item, "callspec", None) and item.callspec.params.get("device")
        if device:
            item.add_marker("device")
        wanted = THOROUGH or not item.get_closest_marker("thorough")
        if wanted and (device != "cpu" or "gpu" not in item.fixturenames):
            groups[getattr(item, "function", item), device].append(item)
    kept = set()
    for (_, device), cases in groups.items():
        if not THOROUGH and device == "emulated":
            cases = _on_the_emulator(cases)
        elif not THOROUGH and (marker := cases[0].get_closest_marker("covering")):
            cases = _covering(cases, *marker.args)
        kept.update(cases)
    config.hook.pytest_deselected(items=[item for item in items if item not in kept])
    items[:] = [item for item in items if item in kept]


def _on_the_emulator(cases):
    """The last that uses graphs. Of a test that no CPU runs, the last for each kind of method."""
    kept = {}
    for item in cases:
        given = item.callspec.params
        if given.get("kernels") != "torch":
            kept["gpu" in item.fixturenames and type(given.get("method"))] = item
    return kept.values()


def _covering(cases, count):
    """Few cases, in which any `count` parameters take all their combinations of values."""

    def combinations(item):
        values = [
            (name, id(value)) for name, value in item.callspec.params.items() if name != "device"
        ]
        return set(itertools.combinations(values, count))

    missing = set().union(*map(combinations, cases))
    while missing:
        yield (best := max(cases, key=lambda item: len(missing & combinations(item))))
        missing -= combinations(best)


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
        "kernels.stopwatch",
        "run.ledger",
        "run.memory",
        "run.options",
        "tolerance.checked",
        "tolerance.deadline",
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
        monkeypatch.setattr("spinqsd_tn.run.job.worth_fusing", lambda *_: False)
    if request.param != "emulated":
        yield request.param
        return
    with emulated():
        yield "cuda"


@pytest.fixture
def gpu(device):
    """The same without the CPU."""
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
