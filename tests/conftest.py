import math
import os

import matplotlib
import pytest
import torch
from hypothesis import settings

from spinqsd_tn import interrupt
from spinqsd_tn.run.batch import Batch

os.environ["MPLBACKEND"] = "Agg"  # for child processes too
os.environ.setdefault("SPINQSD_KERNELS", "compiled")  # however small the problem
matplotlib.use("Agg")
settings.register_profile("seeded", derandomize=True, max_examples=25, deadline=None, database=None)
settings.load_profile("seeded")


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
        "run.driver",
        "run.ledger",
        "run.options",
        "studies.compare",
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


@pytest.fixture(params=["cpu", *(["cuda"] if torch.cuda.is_available() else [])])
def device(request):
    """Every device that this machine has."""
    return request.param
