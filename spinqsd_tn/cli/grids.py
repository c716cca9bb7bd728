"""A study with a sweep or an average: its run, and the file that tells whether it is done."""

import hashlib
import json
import shutil
import sys
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
import xarray

import spinqsd_tn as sq
from spinqsd_tn.cli import datasets
from spinqsd_tn.cli.build import Builder, Setup
from spinqsd_tn.model.problem import Problem
from spinqsd_tn.results.record import Record
from spinqsd_tn.studies.sweep import points_of


def run(builder: Builder, path: Path, keywords: dict[str, Any]) -> None:
    setup, parts = cache(builder.setup), path.with_name(f"{path.name}.parts")
    study = _hash(builder, setup)
    if path.exists():
        stored = datasets.read(path)
        if stored.attrs.get("study") != study and not _is_unfinished_old_work(stored):
            raise ValueError(
                f"{path} holds another study, or is from another version. Choose another output, "
                "or pass --force."
            )
        if stored.attrs["study"] == study and not parts.exists():
            print(f"{path} is complete.", file=sys.stderr)
            return
    try:
        data = _solved(builder, setup, keywords | {"checkpoint": parts})
    except (ValueError, TypeError, MemoryError):
        if not any(parts.glob("point*")):
            shutil.rmtree(parts, ignore_errors=True)
        raise
    for name, unit in (builder.axis_units | {"time": builder.time_unit}).items():
        data[name].attrs["units"] = unit
    if getattr(builder.system, "echo_curve", False):
        data.attrs["against"] = "time"
    datasets.save_sweep(data.assign_attrs(study=study), path)
    if not data.attrs["timed_out"]:
        shutil.rmtree(parts)
    print(_summary(data))


def _hash(builder: Builder, setup: Callable[..., Setup]) -> str:
    """A hash of the study's keys in any order, and of the problem at each point."""
    keys = builder.study.model_dump(exclude={"solve": {"timeout_seconds"}}, exclude_unset=True)
    problems = (Problem.parse(*setup(**point)) for point in points_of(builder.axes))
    text = json.dumps([keys, list(builder.axes)], sort_keys=True, default=str)
    return hashlib.sha256((text + Record.digest(problems)).encode()).hexdigest()


def _is_unfinished_old_work(stored: xarray.Dataset) -> bool:
    """Another version's hash says nothing, so the checkpoint of each point speaks for itself."""
    if "study" not in stored.attrs or stored.attrs["package_version"] == sq.__version__:
        return False
    return bool(stored.attrs.get("timed_out", stored.expect.isnull().any()))


def _solved(
    builder: Builder, setup: Callable[..., Setup], keywords: dict[str, Any]
) -> xarray.Dataset:
    first = setup(**{key: values[0] for key, values in builder.axes.items()})
    times = (lambda **point: setup(**point).tlist) if "stop" in builder.axes else first.tlist
    problem = first.state, times, lambda **point: setup(**point).e_ops
    if (average := builder.study.average) is None:
        return sq.sweep(lambda **point: setup(**point).model, builder.axes, *problem, **keywords)
    keywords |= {"parameters": builder.axes or None}
    if average.baths is not None:
        return sq.bath_average(
            lambda seed, **point: builder.setup(bath=seed, **point).model,
            *problem,
            baths=average.baths,
            **keywords,
        )
    return sq.powder_average(
        lambda direction, **point: builder.setup(direction=direction, **point).model,
        *problem,
        degree=average.powder_degree,
        hemisphere=average.hemisphere,
        **keywords,
    )


def _summary(data: xarray.Dataset) -> str:
    count = int(np.prod(data.expect.shape[:-2]))
    text = f"Wrote {count} point{'s' * (count != 1)}"
    for name in sorted({"bath", "direction"} & set(map(str, data.dims))):
        text += f", {'each ' * (count != 1)}the mean over {data.sizes[name]} {name}s"
    return f"{text}." + (f" {left.capitalize()}." if (left := datasets.unreacted(data)) else "")
