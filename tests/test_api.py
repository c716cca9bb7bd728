"""The public API, which may grow but never change."""

import inspect
import subprocess
import sys
from operator import attrgetter
from pathlib import Path

import spinqsd_tn as sq

PINNED = (Path(__file__).parent / "api.txt").read_text().replace("\n    ", " ").splitlines()
NAMES = [line.split("(")[0] for line in PINNED]


def signature(value):
    parameters = inspect.signature(value).parameters.values()
    bare = [p.replace(annotation=p.empty) for p in parameters if p.name != "self"]
    return str(inspect.Signature(bare))


def test_the_signatures_are_as_released():
    assert [name + signature(attrgetter(name)(sq)) for name in NAMES] == PINNED


def test_nothing_else_is_exported():
    exported = {*sq.__all__, *(f"systems.{name}" for name in sq.systems.__all__)}
    others = {"AccuracyWarning", "Comparison", "Gaussianity", "Result", "__version__", "systems"}
    assert exported - set(NAMES) == others


def test_the_import_loads_no_heavy_library_but_torch():
    heavy = {"llvmlite", "matplotlib", "xarray", "scipy", "pydantic", "typer", "netCDF4"}
    code = f"import sys, spinqsd_tn; sys.exit(bool({heavy} & set(sys.modules)))"
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0
