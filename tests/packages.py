"""Packages that a bare GPU image lacks. A test that uses a missing one is skipped, and says so."""

import importlib
from importlib.util import find_spec

import pytest

_OPTIONAL = "bs4 cloudpickle distributed hypothesis matplotlib netCDF4 psutil pydantic qutip tqdm"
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

    __or__ = __call__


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


def pytest_ignore_collect(collection_path):
    """These are searched for doctests, and have none."""
    return ("pydantic" in MISSING and collection_path.name in ("build.py", "schema.py")) or None


@pytest.hookimpl(wrapper=True)
def pytest_runtest_call():
    _Absent.running = True
    try:
        return (yield)
    except BaseException as error:  # the command and `pytest.warns` raise their own after it
        cause = error
        while cause and not isinstance(cause, ModuleNotFoundError):
            cause = cause.__context__
        if cause and cause.name in MISSING:
            pytest.skip(f"needs {cause.name}")
        raise
    finally:
        _Absent.running = False
