"""A study with a sweep or an average: its run, and the file that tells whether it is done."""

import hashlib
import itertools
import shutil
import sys
import warnings
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
import xarray

import spinqsd_tn as sq
from spinqsd_tn.cli import outputs
from spinqsd_tn.cli.build import Builder, Setup
from spinqsd_tn.model.problem import Problem
from spinqsd_tn.results.record import Record


def run(builder: Builder, path: Path, keywords: dict[str, Any]) -> None:
    setup, parts = cache(builder.setup), path.with_name(f"{path.name}.parts")
    first = setup(**{key: values[0] for key, values in builder.axes.items()})
    study = builder.study.model_dump_json(
        exclude={"solve": {"timeout_seconds"}}, exclude_unset=True
    )
    grid = itertools.product(*builder.axes.values())
    points = (setup(**dict(zip(builder.axes, values, strict=True))) for values in grid)
    inputs = Record.digest(Problem.parse(*point) for point in points)
    identity = hashlib.sha256((study + inputs).encode()).hexdigest()
    if path.exists():
        stored = outputs.read(path).attrs
        weaker = hashlib.sha256(study.encode() + first.model.bath.coupling.tobytes()).hexdigest()
        if stored.get("sweep_format_version") == 1 and stored.get("study") == weaker:
            warnings.warn(
                f"{path} is of format 1, which does not tell whether the isotopes are still the "
                "same. If they may have changed, pass --force.",
                stacklevel=1,
            )
        elif stored.get("study") != identity:
            raise ValueError(f"{path} holds another study. Choose another output, or pass --force.")
    if path.exists() and not parts.exists():
        print(f"{path} is complete.", file=sys.stderr)
        return
    try:
        data = _solved(builder, setup, first, keywords | {"checkpoint": parts})
    except (ValueError, TypeError, MemoryError):
        if not any(parts.glob("point*")):
            shutil.rmtree(parts, ignore_errors=True)
        raise
    for name, unit in (builder.axis_units | {"time": builder.time_unit}).items():
        data[name].attrs["units"] = unit
    if getattr(builder.system, "echo_curve", False):
        data.attrs["against"] = "time"
    outputs.save_sweep(data.assign_attrs(study=identity), path)
    if not data.attrs["timed_out"]:
        shutil.rmtree(parts)
    print(_summary(data))


def _solved(
    builder: Builder, setup: Callable[..., Setup], first: Setup, keywords: dict[str, Any]
) -> xarray.Dataset:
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
    return f"{text}." + (f" {left.capitalize()}." if (left := outputs.unreacted(data)) else "")
