"""Datasets as netCDF-4 files, by h5py.

netCDF-4 is HDF5 in which each dimension is a dimension scale. h5netcdf writes and reads the same
files, but takes several times as long, which a sweep pays at each point and a run at each
checkpoint.
"""

import io
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, BinaryIO

import numpy as np

if TYPE_CHECKING:
    import h5py
    import xarray

_BARE = "This is a netCDF dimension but not a netCDF variable."  # the format's own marker
_NO_COORDINATE = "_nc4_non_coord_"  # its prefix for a variable that only shares a dimension's name
_RESERVED = {"CLASS", "DIMENSION_LIST", "NAME", "REFERENCE_LIST"}
_RESERVED |= {"_NCProperties", "_Netcdf4Coordinates", "_Netcdf4Dimid"}


def dumps(data: "xarray.Dataset", groups: Mapping[str, "xarray.Dataset"]) -> memoryview:
    """In memory, since HDF5 does not recover from a full disk."""
    import h5py

    buffer = io.BytesIO()
    with h5py.File(buffer, "w", track_order=True) as file:
        _fill(file, data, 0)
        first = len(data.sizes)
        for name, own in groups.items():
            _fill(file.create_group(name, track_order=True), own, first)
            first += len(own.sizes)
    return buffer.getbuffer()


def _fill(group: "h5py.Group", data: "xarray.Dataset", first: int) -> None:
    """A file's dimensions are numbered, and this group's from `first` on."""
    import h5py

    _describe(group, data.attrs)
    if others := [str(name) for name in data.coords if name not in data.dims]:
        group.attrs["coordinates"] = " ".join(others)
    scales, variables = {}, data.variables
    coordinates = {name for name, x in variables.items() if x.dims == (name,)}
    for number, (name, size) in enumerate(data.sizes.items(), first):
        bare = name not in coordinates
        values = np.zeros(size, ">f4") if bare else variables[name].values
        scales[name] = scale = _array(group, str(name), values, not bare)
        scale.make_scale(f"{_BARE}{size:10}" if bare else str(name))
        scale.attrs["_Netcdf4Dimid"] = np.int32(number)
    for name, variable in variables.items():
        if name in coordinates:
            stored = scales[name]
        else:
            prefix = _NO_COORDINATE * (name in scales)
            stored = _array(group, f"{prefix}{name}", variable.values, True)
            for axis, dimension in enumerate(variable.dims):
                h5py.h5ds.attach_scale(stored.id, scales[dimension].id, axis)
        _describe(stored, variable.attrs)


def _array(group: "h5py.Group", name: str, values: np.ndarray, written: bool) -> "h5py.Dataset":
    """An empty axis must be unlimited in netCDF."""
    import h5py

    if values.dtype.kind in "UO":
        values = values.astype(h5py.string_dtype())
    limits = None if values.size else tuple(size or None for size in values.shape)
    content = values if written and values.size else None
    return group.create_dataset(
        name, values.shape, values.dtype, content, maxshape=limits, track_order=True
    )


def _describe(item: "h5py.HLObject", attributes: Mapping[Any, Any]) -> None:
    for key, value in attributes.items():
        item.attrs[key] = value if isinstance(value, str) else np.atleast_1d(value)


def load(file: BinaryIO, group: str | None = None) -> "xarray.Dataset":
    """A group as it is stored, which `xarray.decode_cf` turns into what xarray would load."""
    import h5py
    import xarray

    with h5py.File(file, "r") as root:
        own = root if group is None else root[group]
        arrays = {name: x for name, x in own.items() if isinstance(x, h5py.Dataset)}
        scales = {x.id: name for name, x in arrays.items() if x.is_scale}
        variables = {}
        for name, array in arrays.items():
            if array.id not in scales:
                links = array.attrs["DIMENSION_LIST"] if array.ndim else ()
                axes = [scales[h5py.h5r.dereference(x[-1], root.id)] for x in links]
            elif h5py.h5ds.get_scale_name(array.id).startswith(_BARE.encode()):
                continue
            else:
                axes = [name]
            text = h5py.check_string_dtype(array.dtype)
            values = (array.asstr() if text else array)[...]
            variables[name.removeprefix(_NO_COORDINATE)] = axes, values, _description(array)
        return xarray.Dataset(variables, attrs=_description(own))


def _description(item: "h5py.HLObject") -> dict[str, Any]:
    stored = item.attrs
    return {key: _plain(stored[key]) for key in stored if key not in _RESERVED}


def _plain(value: Any) -> Any:
    """Other programs may have stored a text as bytes."""
    value = value[0] if np.shape(value) == (1,) else value
    return value.decode() if isinstance(value, bytes) else value
