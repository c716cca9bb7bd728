import os

import matplotlib
import pytest
import torch
from hypothesis import settings

os.environ["MPLBACKEND"] = "Agg"  # for child processes too
os.environ.setdefault("SPINQSD_KERNELS", "compiled")  # however small the problem
matplotlib.use("Agg")
settings.register_profile("seeded", derandomize=True, max_examples=25, deadline=None, database=None)
settings.load_profile("seeded")


@pytest.fixture(params=["compiled", "torch"])
def kernels(request, monkeypatch):
    """Both ways to run on a CPU."""
    monkeypatch.setenv("SPINQSD_KERNELS", request.param)
    return request.param


@pytest.fixture(params=["cpu", *(["cuda"] if torch.cuda.is_available() else [])])
def device(request):
    """Every device that this machine has."""
    return request.param
