"""The numbers of a comparison, as text and as a dataset."""

import itertools
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from spinqsd_tn.results import pairs
from spinqsd_tn.results.comparison.entry import MethodEntry, shared_record
from spinqsd_tn.results.display import LINEAR_CAVEAT
from spinqsd_tn.results.result import Result
from spinqsd_tn.results.tally import AXES

if TYPE_CHECKING:
    import xarray


class Gap(NamedTuple):
    """A result less the reference, in rows (K, T)."""

    mean: np.ndarray
    stderr: np.ndarray
    trajectory_error: float = np.nan
    paired: int | None = None  # the number of trajectories that the two have in common

    @classmethod
    def between(cls, result: Result, reference: Result) -> "Gap":
        mean, stderr, gaps = pairs.difference(result, reference)
        if gaps is None:
            return cls(mean, stderr)
        alike = result.method.unravelling() == reference.method.unravelling()
        return cls(mean, stderr, np.median(abs(gaps).max((1, 2))) if alike else np.nan, len(gaps))

    @property
    def largest(self) -> tuple[float, float]:
        """The size of the largest difference, and its standard error. NaN if a time is missing."""
        at = abs(self.mean).argmax()
        return abs(self.mean.flat[at]), self.stderr.flat[at]


def text(entries: list[MethodEntry], gaps: list[Gap]) -> str:
    """A setting that was left open gets a column, or a note if all methods chose alike."""
    chosen = dict[str, set[Any]]()
    for entry in entries:
        for name, value in entry.settings.items():
            if name == "dt" or getattr(entry.given.last_level, name) is None:
                chosen.setdefault(name, set()).add(value)
    columns = [name for name, values in chosen.items() if len(values) > 1 or name == "dt"]
    rows = [["method", *columns, "ntraj", "difference", "± stderr", "one trajectory", "seconds"]]
    for k, (entry, gap) in enumerate(zip(entries, gaps, strict=True)):
        ntraj = entry.result.ntraj
        errors = [_cell(x, ".1e") for x in (*gap.largest, gap.trajectory_error)]
        rows.append(
            [
                repr(entry.given) + " *" * bool(entry.warnings),
                *(_cell(entry.settings.get(name), ".4g") for name in columns),
                f"{ntraj}" if gap.paired in (None, ntraj) else f"{gap.paired} paired of {ntraj}",
                *(errors if k < len(entries) - 1 else ["reference", "", ""]),
                _cell(entry.seconds, ".2f"),
            ]
        )
    first, *widths = (max(map(len, column)) for column in zip(*rows, strict=True))
    lines = ["  ".join([row[0].ljust(first), *map(str.rjust, row[1:], widths)]) for row in rows]
    if alike := [f"{name}={min(x)!r}" for name, x in chosen.items() if name not in columns]:
        lines.append(f"chosen alike where left open: {', '.join(alike)}")
    methods = [entry.result.method for entry in entries]
    lines += [f"as resolved: {method}" for method in methods if method.last_level is not method]
    lines.append("difference: the largest between the means, over all values and times")
    if not all(np.isnan(gap.trajectory_error) for gap in gaps[:-1]):
        lines.append("one trajectory: the same within each trajectory, and then the median")
    for one, other in itertools.combinations((entry.result for entry in entries), 2):
        same_but_dt = one.method.changed(dt=None) == other.method.changed(dt=None)
        same_but_dt &= one.method != other.method
        if same_but_dt and np.array_equal(one.states, other.states):
            lines.append(
                f"dt={one.method.dt:g} and dt={other.method.dt:g} gave the same steps, since steps "
                "end at every output time"
            )
    lines += [f"* {warning}" for entry in entries for warning in entry.warnings]
    if any(method.readout == "linear" for method in methods):
        lines.append(f"Note: {LINEAR_CAVEAT}.")
    return "\n".join(lines)


def _cell(value: Any, layout: str) -> str:
    if isinstance(value, float) and not np.isnan(value):
        return format(value, layout)
    return "-" if value is None or isinstance(value, float) else str(value)


def dataset(entries: list[MethodEntry], gaps: list[Gap]) -> "xarray.Dataset":
    import xarray

    data = xarray.concat(
        list(map(_dataset_of, entries, gaps)),
        "method",
        data_vars="all",
        coords="minimal",
        compat="override",
        join="outer",
        combine_attrs="override",
    )
    coordinates: dict[str, Any] = {"method": [repr(entry.given) for entry in entries]}
    coordinates["resolved"] = "method", [repr(entry.result.method) for entry in entries]
    for name in dict.fromkeys(name for entry in entries for name in entry.settings):
        absent = "" if any(isinstance(x.settings.get(name), str) for x in entries) else np.nan
        coordinates[name] = "method", [entry.settings.get(name, absent) for entry in entries]
    seed = shared_record(entries).seed
    return data.assign_coords(coordinates).drop_attrs(deep=False).assign_attrs(seed=str(seed))


def _dataset_of(entry: MethodEntry, gap: Gap) -> "xarray.Dataset":
    result = entry.result
    data, axes = result.to_xarray(), AXES[result._judged()]
    if result._record.observables:
        mean, stderr = gap.mean if np.iscomplexobj(data.expect) else gap.mean.real, gap.stderr
    else:
        mean, stderr = result._indexed(gap.mean), result._indexed(gap.stderr)
    if "order" in data.dims:  # which is also a setting, and may be of any length
        data = data.rename_dims(order="depth").assign_coords(depth=range(data.sizes["order"]))
    return data.assign(
        difference=(axes, mean),
        difference_stderr=(axes, stderr),
        ntraj=result.ntraj,
        seconds=entry.seconds,
        trajectory_error=gap.trajectory_error,
    )
