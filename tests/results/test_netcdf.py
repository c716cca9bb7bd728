"""Our reader and writer of netCDF against h5netcdf's, through xarray."""

import io
from pathlib import Path

import numpy as np
import pytest
import xarray
from xarray.testing import assert_identical

from spinqsd_tn.results import netcdf
from tests.packages import given, needs, st

pytestmark = needs("h5netcdf")
STORED = sorted(Path(__file__).parents[1].glob("*/*.nc"))
STORED += sorted(Path(__file__).parents[1].glob("results/data/*.nc"))
TEXT = st.text(st.characters(codec="utf-8", exclude_characters="\0"), max_size=5)


def by_h5netcdf(file, group=None):
    return xarray.load_dataset(file, engine="h5netcdf", decode_cf=False, group=group)


def dataset(sizes, label):
    """With a bare dimension, coordinates of each kind, a number, and a dimension's namesake."""
    a, b, c = sizes
    values = np.random.default_rng(0).normal(size=(a, b, c))
    variables = {
        "values": (("a", "b", "c"), values, {"units": label}),
        "c": (("b", "c"), np.ones((b, c), np.int8)),
        "number": ((), np.nan),
    }
    coordinates = {"a": np.arange(a) / 2, "b": np.array([f"{label}{k}" for k in range(b)], str)}
    return xarray.Dataset(variables, coordinates, {"version": 4, "text": label, "two": [0.5, 2]})


@given(st.tuples(*[st.integers(0, 3)] * 3), TEXT)
def test_both_readers_get_what_was_written(sizes, label):
    data, other = dataset(sizes, label), dataset(sizes[::-1], "é")
    other = other.drop_vars("c").assign_coords(weight=("a", np.ones(sizes[2])))
    data = data.reset_coords("c")
    content = netcdf.dumps(data, {"other": other})
    for reader in netcdf.load, by_h5netcdf:
        assert_identical(reader(io.BytesIO(content)).reset_coords(), data)
        assert_identical(xarray.decode_cf(reader(io.BytesIO(content), "other")), other)


@pytest.mark.parametrize("path", STORED, ids=lambda path: path.name)
def test_a_stored_file_is_read_as_h5netcdf_reads_it(path):
    with path.open("rb") as file:
        assert_identical(netcdf.load(file), by_h5netcdf(path))
