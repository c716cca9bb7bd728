"""Brings a result of any released format up to the current one, in a comparison's file too.

Each format has only added to the one before:

    2  settings of methods, whose defaults stand for what format 1 did
    3  `drive_moments`. Without them, drives are compared by their values at the steps
    4  the inputs that only some problems have
    5  an `error` without `tol`: `unchecked` and `sampling_prior`

To change the format, raise `FORMAT`, extend `upgraded`, and add files to `tests/released`.
"""

import json
from typing import TYPE_CHECKING

from spinqsd_tn._version import __version__

if TYPE_CHECKING:
    import xarray

FORMAT = 5


def is_current(data: "xarray.Dataset") -> bool:
    """Whether this version wrote the file."""
    return (data.attrs["format_version"], data.attrs["package_version"]) == (FORMAT, __version__)


def upgraded(data: "xarray.Dataset") -> "xarray.Dataset":
    """Another version's batches in flight are dropped, so a stepper's state is free to change."""
    if is_current(data):
        return data
    settings = {"time_unit": None, "unchecked": []} | json.loads(data.attrs["settings"])
    return data.drop_vars("in_flight", errors="ignore").assign_attrs(settings=json.dumps(settings))
