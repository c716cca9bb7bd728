"""What the command shows to people: tables, figures and lists of nuclei."""

import csv
import io
import itertools
import math
import re
import unicodedata
from typing import Any

import numpy as np
import xarray

from spinqsd_tn.cli.datasets import COLUMNS, unreacted
from spinqsd_tn.results import plots
from spinqsd_tn.systems import Nucleus

_MOST_CURVES = 8  # in a panel: fewer than the ten colours of Matplotlib's cycle


def _label(data: xarray.Dataset, name: Any) -> str:
    unit = data[name].attrs.get("units")
    return f"{name} ({unit})" if unit else str(name)


def table(data: xarray.Dataset) -> str:
    """CSV, with a row for each point and time, and columns for each observable."""
    *axes, _, last = data.expect.dims
    grid = data.expect.isel(observable=0, drop=True)
    columns = {_label(data, name): data[name].broadcast_like(grid) for name in (*axes, "time")}
    keys = [key for key in COLUMNS if key in data]
    for k, name in enumerate(map(str, data.observable.values)):
        for label in (name, *(f"{name} ({n})" for n in range(2, len(columns) + 3))):
            titles = [label if key == "expect" else f"{label} {key}" for key in keys]
            if columns.keys().isdisjoint(titles):
                break
        for title, key in zip(titles, keys, strict=True):
            columns[title] = data[key].isel(observable=k)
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
    points = list(itertools.islice(np.ndindex(*(data.sizes[x] for x in axes)), _MOST_CURVES))
    for k, ax in enumerate(panels):
        lines, labels = [], []
        for point in points:
            curve = data.isel(dict(zip(axes, point, strict=True), observable=k))
            x, y = curve[along].values, curve.expect.values
            width = curve.error if "error" in curve else 2 * curve.stderr
            lines.append(plots.band(ax, x, y, width.values, marker="o" if len(x) < 30 else ""))
            values = (f"{_label(data, name)} = {curve[name].item():g}" for name in axes)
            labels.append(", ".join(values) or "mean")
        ax.set_ylabel(plots.literal(str(curve.observable.item())) + when)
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
