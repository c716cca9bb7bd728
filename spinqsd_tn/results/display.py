"""A result as text, as a figure and as a dataset."""

from typing import TYPE_CHECKING

import numpy as np

from spinqsd_tn.results import plots
from spinqsd_tn.results.accuracy import Accuracy
from spinqsd_tn.results.tally import AXES

if TYPE_CHECKING:
    import xarray
    from matplotlib.axes import Axes

    from spinqsd_tn.results.result import Result

LINEAR_CAVEAT = "the linear readout's variance may be infinite, so its error bars read low"


def text(result: "Result") -> str:
    times, inputs = result.times, result._record.inputs
    modes = len(inputs.get("modes", ()))
    spins = len(inputs["bath_j"]) - modes
    bath = f"{spins} spins, " * bool(spins or not modes) + f"{modes} modes, " * bool(modes)
    lines = [
        f"Result of {result.method}",
        f"dimension {result.states.shape[1]}, {bath}"
        f"{len(times)} times from {times[0]:g} to {times[-1]:g}",
    ]
    if not result._record.sampled:
        lines.append("nothing was sampled")
    elif result.ntraj == 1:
        lines.append(f"1 trajectory, seed {result.seed}")
    else:
        stderr = np.fmax.reduce(result._curves()[2], None)
        count = f"{result.ntraj} trajectories"
        lines.append(f"{count}, seed {result.seed}, standard error <= {stderr:.2g}")
    if result.method.readout == "linear":
        lines.append(LINEAR_CAVEAT)
    if (missing := np.isnan(result.states).any((1, 2))).any():
        lines.append(f"values from t = {times[missing.argmax()]:g} on are NaN")
    if result.unreacted is not None and not missing.all():
        lines.append(_still_unreacted(times, result.unreacted))
    if result._accuracy is None:
        lines.append("the errors of step and truncation were not estimated: pass tol")
    else:
        lines += _error_lines(result, result._accuracy)
    return "\n  ".join(lines)


def _error_lines(result: "Result", accuracy: Accuracy) -> list[str]:
    reached = accuracy.of_values(result.states)
    parts = ", ".join(f"{part} {size:.2g}" for part, size in reached.largest.items())
    lines = [f"estimated error <= {reached.worst:.2g} ({parts})"]
    if unchecked := " and ".join(accuracy.unchecked):
        lines.append(f"it covers all but the {unchecked} that you gave: pass tol for that")
    if accuracy.has_tol:
        until = "at all times" if accuracy.met else f"only until t = {result.trusted_until:g}"
        lines.append(f"tol = {accuracy.tol:g} holds {until}")
    return lines


def _still_unreacted(times: np.ndarray, unreacted: np.ndarray) -> str:
    """At the last time that was reached."""
    last = np.flatnonzero(np.isfinite(unreacted)).max(initial=0)
    return f"unreacted at t = {times[last]:g}: {unreacted[last]:.3g}"


def plot(result: "Result", ax: "Axes | None") -> "Axes":
    record, accuracy, unreacted = result._record, result._accuracy, result.unreacted
    labels, values, stderr = result._curves()
    band, meaning = 2 * stderr, "± 2 standard errors" if record.sampled else ""
    if accuracy is not None:
        populations = slice(None, None, len(labels) + 1)  # among the entries of ρ
        band = accuracy.error if record.observables else accuracy.error[populations]
        meaning = "estimated error"
        if accuracy.unchecked:
            meaning += f", without that of {' and '.join(accuracy.unchecked)}"
    if result.method.readout == "linear":
        meaning += ", which read low"
    integrated, kinds, notes = record.observables.integrated, [], []
    if not integrated.all() or not record.observables:
        kinds.append("expectation value")
    if integrated.any():
        kinds.append("integral" if unreacted is None else "yield")
        for k in np.flatnonzero(integrated):
            labels[k] += f" = {values[k][-1]:.4g}"
        if unreacted is not None and result.times[-1] < np.inf:
            notes.append(_still_unreacted(result.times, unreacted))
    if meaning:
        notes.append(f"bands: {meaning}")
    ax = plots.curves(ax, result.times, labels, values, band, "\n".join(notes))
    ax.set(xlabel=plots.literal(record.time_label), ylabel=" or ".join(kinds))
    return ax


def dataset(result: "Result") -> "xarray.Dataset":
    import xarray

    record, tally = result._record, result._tally
    arrays = {
        "expect": (AXES["expect"], result._typed(tally.moments["expect"].mean)),
        "stderr": (AXES["expect"], result._stderr("expect")),
        "states": (AXES["states"], result.states),
        **{name: (tally.axes[name], values) for name, values in result.diagnostics.items()},
    }
    if result.unreacted is not None:
        arrays["unreacted"] = ("time",), result.unreacted
    if result.bath_spins is not None:
        arrays["bath_spins"] = AXES["bath_spins"], result.bath_spins
        arrays["bath_spins_stderr"] = AXES["bath_spins"], result._stderr("bath_spins")
    if result._accuracy is not None and record.observables:
        arrays["error"] = AXES["expect"], result._accuracy.error
    unit = {"units": record.time_unit} if record.time_unit else {}
    coordinates = {"time": ("time", result.times, unit), "observable": record.observables.keys}
    attributes = {"method": repr(result.method), "ntraj": result.ntraj, "seed": str(result.seed)}
    return xarray.Dataset(arrays, coordinates, attributes)
