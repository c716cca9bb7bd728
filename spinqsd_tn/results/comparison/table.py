"""The numbers of a comparison, as text and as a dataset."""

from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from spinqsd_tn.results import pairs
from spinqsd_tn.results.comparison.entry import Entry, shared_record
from spinqsd_tn.results.result import LINEAR_CAVEAT, Result
from spinqsd_tn.results.tally import AXES

if TYPE_CHECKING:
    import xarray


class Gap(NamedTuple):
    """A result less the reference, in rows (K, T)."""

    mean: np.ndarray
    stderr: np.ndarray
    one_run: float = np.nan
    paired: int | None = None  # the runs that it is from, if the two have some in common

    @classmethod
    def between(cls, result: Result, reference: Result) -> "Gap":
        mean, stderr, runs = pairs.difference(result, reference)
        if runs is None:
            return cls(mean, stderr)
        alike = result.method.unravelling() == reference.method.unravelling()
        return cls(mean, stderr, np.median(abs(runs).max((1, 2))) if alike else np.nan, len(runs))

    @property
    def largest(self) -> tuple[float, float]:
        """The size of the largest difference, and its standard error. NaN if a time is missing."""
        at = abs(self.mean).argmax()
        return abs(self.mean.flat[at]), self.stderr.flat[at]


def text(entries: list[Entry], gaps: list[Gap]) -> str:
    """A setting that the engines chose gets a column, or a note if they all chose alike."""
    chosen = dict[str, set[Any]]()
    for entry in entries:
        given = entry.given.last_level
        for name in (x for x in entry.settings if x == "dt" or getattr(given, x) is None):
            chosen.setdefault(name, set()).add(entry.settings[name])
    columns = [name for name, values in chosen.items() if len(values) > 1 or name == "dt"]
    rows = [["method", *columns, "runs", "difference", "± stderr", "one trajectory", "seconds"]]
    for k, (entry, gap) in enumerate(zip(entries, gaps, strict=True)):
        runs = entry.result.ntraj
        errors = [_cell(x, ".1e") for x in (*gap.largest, gap.one_run)]
        rows.append(
            [
                repr(entry.given) + " *" * bool(entry.doubts),
                *(_cell(entry.settings.get(name), ".4g") for name in columns),
                f"{runs}" if gap.paired in (None, runs) else f"{gap.paired} paired of {runs}",
                *(errors if k < len(entries) - 1 else ["reference", "", ""]),
                _cell(entry.seconds, ".2f"),
            ]
        )
    first, *widths = (max(map(len, column)) for column in zip(*rows, strict=True))
    lines = ["  ".join([row[0].ljust(first), *map(str.rjust, row[1:], widths)]) for row in rows]
    if alike := [f"{name}={min(x)!r}" for name, x in chosen.items() if name not in columns]:
        lines.append(f"where not given: {', '.join(alike)}")
    methods = [entry.result.method for entry in entries]
    lines += [f"as resolved: {method}" for method in methods if method.last_level is not method]
    lines.append("difference: the largest between the means, over all values and times")
    lines += [f"* {doubt}" for entry in entries for doubt in entry.doubts]
    if any(method.readout == "linear" for method in methods):
        lines.append(f"Note: {LINEAR_CAVEAT}.")
    return "\n".join(lines)


def _cell(value: Any, layout: str) -> str:
    if isinstance(value, float) and not np.isnan(value):
        return format(value, layout)
    return "-" if value is None or isinstance(value, float) else str(value)


def dataset(entries: list[Entry], gaps: list[Gap]) -> "xarray.Dataset":
    import xarray

    parts = []
    for entry, gap in zip(entries, gaps, strict=True):
        result = entry.result
        own = result.to_xarray()
        axes = AXES["expect" if result._record.observables else "states"]
        for name, rows in (("difference", gap.mean), ("difference_stderr", gap.stderr)):
            own[name] = axes, np.asarray(result._indexed(rows) if "row" in axes else rows)
        if "row" not in axes and not np.iscomplexobj(own.expect):
            own["difference"] = own.difference.real
        if "order" in own.dims:  # which is also a setting, and may be of any length
            own = own.rename_dims(order="depth")
            own = own.assign_coords(depth=np.arange(own.sizes["depth"]))
        numbers = {"ntraj": result.ntraj, "seconds": entry.seconds, "trajectory_error": gap.one_run}
        parts.append(own.assign(numbers))
    data = xarray.concat(
        parts,
        "method",
        data_vars="all",
        coords="minimal",
        compat="override",
        join="outer",
        combine_attrs="override",
    )
    facts: dict[str, Any] = {"method": [repr(entry.given) for entry in entries]}
    facts["resolved"] = "method", [repr(entry.result.method) for entry in entries]
    for name in dict.fromkeys(name for entry in entries for name in entry.settings):
        is_text = any(isinstance(entry.settings.get(name), str) for entry in entries)
        facts[name] = "method", [x.settings.get(name, "" if is_text else np.nan) for x in entries]
    seed = shared_record(entries).seed
    return data.assign_coords(facts).drop_attrs(deep=False).assign_attrs(seed=str(seed))
