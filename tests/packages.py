"""Packages that a bare GPU image lacks. A test that uses a missing one is skipped, and says so."""

import importlib
from importlib.util import find_spec

import pytest

_OPTIONAL = "cloudpickle distributed h5netcdf hypothesis matplotlib psutil pydantic qutip tqdm"
MISSING = {name for name in _OPTIONAL.split() if find_spec(name) is None}


def needs(*names):
    lacking = sorted(MISSING.intersection(names))
    return pytest.mark.skipif(bool(lacking), reason=f"needs {', '.join(lacking)}")


class _Absent:
    """It can be named in a decorator, and skips the test that uses it."""

    running = False  # whether a test is

    def __init__(self, package):
        self._package = package

    def __getattr__(self, name):
        if name.startswith("_"):
            raise AttributeError(name)
        return self()

    def __call__(self, *_, **__):
        if _Absent.running:
            pytest.skip(f"needs {self._package}")
        return self


def _module(name):
    package = name.partition(".")[0]
    return _Absent(package) if package in MISSING else importlib.import_module(name)


plt, psutil, qutip, st = map(
    _module, ["matplotlib.pyplot", "psutil", "qutip", "hypothesis.strategies"]
)
if "hypothesis" in MISSING:
    HealthCheck = st
    given = settings = lambda *_, **__: needs("hypothesis")
else:
    from hypothesis import HealthCheck, given, settings

    settings.register_profile(
        "seeded", derandomize=True, max_examples=25, deadline=None, database=None
    )
    settings.load_profile("seeded")

__all__ = ["HealthCheck", "given", "needs", "plt", "psutil", "qutip", "settings", "st"]


@pytest.hookimpl(wrapper=True)
def pytest_runtest_call():
    _Absent.running = True
    try:
        return (yield)
    except (
        ModuleNotFoundError,
        SystemExit,
    ) as error:  # the command turns the first into the second
        if (name := getattr(error.__context__ or error, "name", None)) in MISSING:
            pytest.skip(f"needs {name}")
        raise
    finally:
        _Absent.running = False
