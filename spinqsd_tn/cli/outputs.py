"""What the command writes besides results: sweep files, tables and figures."""

import csv
import hashlib
import io
import itertools
import math
import re
import unicodedata
from pathlib import Path
from typing import Any

import numpy as np
import xarray

from spinqsd_tn._version import __version__
from spinqsd_tn.results import files, plots
from spinqsd_tn.results.loading import load
from spinqsd_tn.systems import Nucleus

SWEEP_FORMAT = 2  # format 1 has no checksum, and its `study` does not cover the isotopes
_COLUMNS = ("expect", "stderr", "error", "difference", "difference_stderr")
_SIGNED = ("expect", "difference", "by_bath", "by_direction")
_MOST_CURVES = 8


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
        found = load(path).to_xarray()
        if not found.sizes["observable"]:
            raise ValueError(f"{path} holds no observables. Read its states with spinqsd_tn.load.")
        return _real(found[[name for name in (*_COLUMNS, "unreacted") if name in found]])
    if data.attrs["sweep_format_version"] > SWEEP_FORMAT:
        raise ValueError(f"{path} is from spinqsd_tn {data.attrs['package_version']}: upgrade.")
    with files.damage_of(path):
        data = xarray.decode_cf(data, decode_times=False, decode_timedelta=False)
    if data.attrs["sweep_format_version"] > 1 and data.attrs.get("checksum") != _checksum(data):
        raise ValueError(f"{path} is damaged: its checksum does not match.")
    return data


def _real(data: xarray.Dataset) -> xarray.Dataset:
    """With each complex observable as two real ones."""
    parts = []
    for k, name in enumerate(data.observable.values):
        own = data.isel(observable=[k]).assign_coords(observable=[str(name)])
        signed = [key for key in _SIGNED if key in own]
        real = not any(own[key].imag.fillna(0).any() for key in signed)
        labels = {"": np.real} if real else {"Re ": np.real, "Im ": np.imag}
        for prefix, part in labels.items():
            values = {key: own[key].copy(data=part(own[key].values)) for key in signed}
            parts.append(own.assign(values).assign_coords(observable=[f"{prefix}{name}"]))
    return xarray.concat(
        parts, "observable", data_vars="minimal", coords="minimal", compat="override"
    )


def _label(data: xarray.Dataset, name: Any) -> str:
    unit = data[name].attrs.get("units")
    return f"{name} ({unit})" if unit else str(name)


def table(data: xarray.Dataset) -> str:
    """CSV, with a row for each point and time, and columns for each observable."""
    *axes, _, last = data.expect.dims
    grid = data.expect.isel(observable=0, drop=True)
    columns = {_label(data, name): data[name].broadcast_like(grid) for name in (*axes, "time")}
    names = [str(name) for name in data.observable.values]
    for k, name in enumerate(names):
        keys = [key for key in _COLUMNS if key in data]
        for label in (name, *(f"{name} ({n})" for n in range(2, len(columns) + 3))):
            titles = [label if key == "expect" else f"{label} {key}" for key in keys]
            if columns.keys().isdisjoint(titles):
                break
        columns |= {
            title: data[key].isel(observable=k) for title, key in zip(titles, keys, strict=True)
        }
    text = io.StringIO()
    text.write(",".join(map(_as_text, columns)) + "\n")
    values = (x.transpose(*axes, last).values.ravel().tolist() for x in columns.values())
    csv.writer(text, lineterminator="\n").writerows(zip(*values, strict=True))
    return text.getvalue()


def _as_text(title: str) -> str:
    """A cell that no spreadsheet runs as a formula, nor cuts into cells that it would run."""
    visible = "".join(c for c in unicodedata.normalize("NFKC", title) if c.isprintable())
    if visible.lstrip().startswith(tuple("=+-@")) or not title[:1].isprintable():
        title = f"'{title}"
    return '"' + title.replace('"', '""') + '"' if re.search('[,;"\t\r\n]', title) else title


def unreacted(data: xarray.Dataset) -> str:
    """What is left at the last time, where that is finite."""
    if "unreacted" not in data or np.isinf(data.time).any():
        return ""
    if (left := data.unreacted[..., -1]).isnull().all():
        return ""
    return f"unreacted at the last time: {'up to ' * (left.size > 1)}{left.max().item():.3g}"


def figure(data: xarray.Dataset, against: str | None = None) -> Any:
    """A panel for each observable: against time, or its last value against a parameter."""
    from matplotlib.figure import Figure

    *axes, _, last = data.expect.dims
    along = against or data.attrs.get("against") or [*axes, "time"][0]
    if along not in (*axes, "time"):
        raise ValueError(f"--against must be {' or '.join(map(str, [*axes, 'time']))}.")
    axes = [x for x in axes if x != along]
    notes = ["band: " + ("estimated error" if "error" in data else "± 2 standard errors")]
    notes += filter(None, [unreacted(data)])
    if (count := math.prod(data.sizes[x] for x in axes)) > _MOST_CURVES:
        notes.append(f"the first {_MOST_CURVES} of {count} curves")
    when = ""
    if along != "time":
        data = data.isel({last: -1})
        data = data.sortby(along) if data[along].dtype.kind in "if" else data
        when = "" if (whole := np.isinf(data.time).all()) else " at the last time"
        if whole and (left := data.expect.any([along, *axes])).any():  # all else has decayed
            data = data.isel(observable=left.values)
    drawn = Figure(figsize=(9, 1 + 3 * data.sizes["observable"]), layout="constrained")
    panels = drawn.subplots(data.sizes["observable"], squeeze=False, sharex=True)[:, 0]
    for k, ax in enumerate(panels):
        lines, labels, points = (
            [],
            [],
            itertools.product(*(range(data.sizes[name]) for name in axes)),
        )
        for point in itertools.islice(points, _MOST_CURVES):
            own = data.isel(observable=k, **dict(zip(axes, point, strict=True)))  # type: ignore[arg-type]
            width = own.error if "error" in own else 2 * own.stderr
            marker = "o" if own.expect.size < 30 else ""
            lines.append(
                plots.band(ax, own[along].values, own.expect.values, width.values, marker=marker)
            )
            labels.append(
                ", ".join(f"{_label(data, x)} = {own[x].item():g}" for x in axes) or "mean"
            )
        ax.set_ylabel(plots.literal(str(own.observable.item())) + when)
        plots.legend(ax, lines, labels, "\n".join(notes))
    panels[-1].set_xlabel(plots.literal(_label(data, along)))
    return drawn


def describe(nuclei: list[Nucleus], unit: str) -> str:
    lines = [f"{len(nuclei)} nuclei; H = S A I, with A in {unit} by rows"]
    for nucleus in nuclei:
        tensor = nucleus.hyperfine(unit) + 0.0
        name = "".join(c if c.isprintable() else "?" for c in nucleus.name) or "-"
        lines.append(
            f"{name}  {nucleus.isotope}  j = {nucleus.j:g}  isotropic {tensor.trace() / 3:.8g}"
        )
        if (tensor != tensor[0, 0] * np.eye(3)).any():
            lines += _rows(tensor)
        if nucleus._has_quadrupole:
            lines += [f"  quadrupole Q of I Q I in {unit}", *_rows(nucleus.quadrupole(unit))]
        if (position := nucleus.position("nm")) is not None:
            lines += ["  position in nm", *_rows(position[None])]
    return "\n".join(lines)


def _rows(matrix: np.ndarray) -> list[str]:
    return ["".join(f"{x:16.8g}" for x in row) for row in matrix + 0.0]
