"""Sweep files, and any of the command's files as one kind of dataset."""

import hashlib
from pathlib import Path

import numpy as np
import xarray

from spinqsd_tn._version import __version__
from spinqsd_tn.results import files
from spinqsd_tn.results.loading import load

SWEEP_FORMAT = 2  # format 1 has no checksum
COLUMNS = ("expect", "stderr", "error", "difference", "difference_stderr")
_MAY_BE_COMPLEX = ("expect", "difference", "by_bath", "by_direction")


def save_sweep(data: xarray.Dataset, path: Path) -> None:
    versions = {"sweep_format_version": SWEEP_FORMAT, "package_version": __version__}
    data = _real(data).assign_attrs(versions)
    files.write_dataset(path, data.assign_attrs(checksum=_checksum(data)))


def _checksum(data: xarray.Dataset) -> str:
    digest = hashlib.sha256(repr([str(data.attrs.get(key)) for key in ("study", "seed")]).encode())
    for name in sorted(map(str, data.variables)):
        values = data[name].to_numpy()
        text = values.dtype.kind in "UO"
        digest.update(repr((name, data[name].dims, data[name].attrs.get("units"))).encode())
        digest.update(repr(list(map(str, values.flat))).encode() if text else values.tobytes())
    return digest.hexdigest()


def read(path: Path) -> xarray.Dataset:
    """A sweep, a comparison or a result, with real values along (parameters, observable, time)."""
    data = files.read_dataset(path)
    if "sweep_format_version" not in data.attrs:
        data = load(path).to_xarray()
        if not data.sizes["observable"]:
            raise ValueError(f"{path} holds no observables. Read its states with spinqsd_tn.load.")
        return _real(data[[name for name in (*COLUMNS, "unreacted") if name in data]])
    if data.attrs["sweep_format_version"] > SWEEP_FORMAT:
        raise ValueError(f"{path} is from spinqsd_tn {data.attrs['package_version']}: upgrade.")
    with files.damage_of(path):
        data = xarray.decode_cf(data, decode_times=False, decode_timedelta=False)
    if data.attrs["sweep_format_version"] > 1 and data.attrs.get("checksum") != _checksum(data):
        raise ValueError(f"{path} is damaged: its checksum does not match.")
    return data


def _real(data: xarray.Dataset) -> xarray.Dataset:
    """The dataset with each complex observable as two real ones."""
    parts = []
    for k, name in enumerate(data.observable.values):
        row = data.isel(observable=[k]).assign_coords(observable=[str(name)])
        keys = [key for key in _MAY_BE_COMPLEX if key in row]
        real = not any(row[key].imag.fillna(0).any() for key in keys)
        labels = {"": np.real} if real else {"Re ": np.real, "Im ": np.imag}
        for prefix, part in labels.items():
            values = {key: row[key].copy(data=part(row[key].values)) for key in keys}
            parts.append(row.assign(values).assign_coords(observable=[f"{prefix}{name}"]))
    return xarray.concat(
        parts, "observable", data_vars="minimal", coords="minimal", compat="override"
    )


def unreacted(data: xarray.Dataset) -> str:
    """What is left at the last time, where that is finite."""
    if "unreacted" not in data or np.isinf(data.time).any():
        return ""
    if (left := data.unreacted[..., -1]).isnull().all():
        return ""
    return f"unreacted at the last time: {'up to ' * (left.size > 1)}{left.max().item():.3g}"
