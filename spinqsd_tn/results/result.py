"""What `solve` returns."""

import os
import warnings
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from spinqsd_tn.methods.base import Method
from spinqsd_tn.model.checks import AccuracyWarning
from spinqsd_tn.model.functions import StateFunction
from spinqsd_tn.results import functions, plots, result_file
from spinqsd_tn.results.accuracy import PARTS, Accuracy
from spinqsd_tn.results.record import Record
from spinqsd_tn.results.sampling import Values
from spinqsd_tn.results.tally import AXES, Tally

if TYPE_CHECKING:
    import xarray
    from matplotlib.axes import Axes

LINEAR_CAVEAT = "the linear readout's variance may be infinite, so its error bars read low"


@dataclass(frozen=True, eq=False, repr=False)
class Result:
    """Means over runs, with their errors. What a run was not asked for is None.

    `expect`, `stderr`, `error` and `runs_expect` are indexed as `e_ops` is. `a + b` merges two
    shares of one run.
    """

    _record: Record
    _tally: Tally
    _accuracy: Accuracy | None = None
    _functions: Mapping[int, StateFunction] | None = None  # in this process alone

    @property
    def times(self) -> np.ndarray:
        """The output times, (T,)."""
        return self._record.inputs["time"]

    @property
    def states(self) -> np.ndarray:
        """The system's density matrices, (T, d, d)."""
        return self._tally.moments["states"].mean

    @property
    def expect(self) -> Any:
        """Each observable's mean, (T,): real for a Hermitian operator, otherwise complex."""
        return self._record.observables.index(self._tally.moments["expect"].mean)

    @property
    def stderr(self) -> Any:
        """The standard error of each mean, (T,): 0 if nothing was sampled, NaN for one run."""
        return self._record.observables.index(self._stderr("expect"))

    @property
    def unreacted(self) -> np.ndarray | None:
        """For a model with a `loss`, the share that has not yet reacted, tr ρ, (T,)."""
        return self.states.trace(0, 1, 2).real if self._record.inputs["loss"].any() else None

    @property
    def ntraj(self) -> int:
        """The number of runs, which is 1 if nothing was sampled."""
        return len(self._tally.numbers)

    @property
    def seed(self) -> int:
        """The seed that was given, or drawn."""
        return self._record.seed

    @property
    def method(self) -> Method:
        """The method, with the engine's choices filled in."""
        return self._record.method

    @property
    def diagnostics(self) -> dict[str, np.ndarray]:
        """By time, for the MPS methods, the hierarchies and `Clusters`.

        `"bond"` is the largest bond. The others are means over runs: `"discarded_weight"`, summed
        over all splits so far (NaN for TDVP); `"smallest_weight"`, the share of the norm in the
        weakest state of a full bond; `"entropy"`, the largest von Neumann entropy over the bonds
        of the state that is held; and `"order_weight"`, (T, orders), each order's share of the
        norm of the paper's hierarchy, whose last entry includes all orders above 24. The MPS
        methods measure the last two on runs 0, 64, 128, …. Where `c_ops` are sampled, `"jumps"`
        counts a run's so far, with two in one half of a step as one. `Clusters` has the
        `"overlap"`, which is large where it diverges, and `"last_order"`, the change in a coherence
        from the order below.
        """
        moments, bond = self._tally.moments, self._tally.bond
        found = {name: x.mean for name, x in moments.items() if name not in AXES}
        return found if bond is None else {"bond": bond, **found}

    @property
    def bath_spins(self) -> np.ndarray | None:
        """Each ⟨J_λ⟩ in the laboratory frame, (T, N, 3)."""
        return self._tally.moments["bath_spins"].mean if self._record.bath_spins else None

    @property
    def bath_spins_stderr(self) -> np.ndarray | None:
        """The standard error of `bath_spins`."""
        return self._stderr("bath_spins") if self._record.bath_spins else None

    @property
    def runs_expect(self) -> Any:
        """Each run's term of `expect`, (ntraj, T), in the order of the trajectories' numbers."""
        runs = self._tally.runs.get("expect")
        return None if runs is None else self._record.observables.index(runs.swapaxes(0, 1))

    @property
    def runs_states(self) -> np.ndarray | None:
        """Each run's term of `states`, (ntraj, T, d, d)."""
        return self._tally.runs.get("states")

    @property
    def runs_labels(self) -> np.ndarray | None:
        """The unit vectors n(0), (ntraj, N, 3)."""
        return self._tally.runs.get("labels")

    @property
    def runs_initial_spins(self) -> np.ndarray | None:
        """The unit vectors m of the coherent states in which the spins start, (ntraj, N, 3)."""
        return self._tally.runs.get("initial_spins")

    @property
    def error(self) -> Any:
        """Each observable's estimated error, (T,), or with no `e_ops`, (T, d, d).

        It covers sampling, round-off and every setting but those in `unchecked`. It is None if
        there was no `tol` and you gave every setting, or resumed a run that did.
        """
        return None if self._accuracy is None else self._indexed(self._accuracy.error)

    @property
    def error_budget(self) -> dict[str, Any] | None:
        """The `"sampling"`, `"step"` and `"truncation"` parts that sum to `error`."""
        if self._accuracy is None:
            return None
        return dict(zip(PARTS, map(self._indexed, self._accuracy.budget), strict=True))

    @property
    def unchecked(self) -> tuple[str, ...] | None:
        """The settings whose error `error` leaves out: those that you gave, without `tol`."""
        return None if self._accuracy is None else self._accuracy.unchecked

    @property
    def trusted_until(self) -> float | None:
        """With `tol`, the last time up to which it holds."""
        accuracy = self._accuracy
        return accuracy.trusted_until(self.times) if accuracy and accuracy.has_tol else None

    def _contents(self) -> result_file.Contents:
        return result_file.Contents(self._record, self._tally, self._accuracy)

    def __add__(self, other: "Result") -> "Result":
        if not isinstance(other, Result):
            return NotImplemented
        if argument := self._record.difference(other._record):
            raise ValueError(f"These results cannot be merged: they differ in {argument}.")
        if not self._record.sampled:
            raise ValueError("These results cannot be merged: nothing in them was sampled.")
        total = self._with_runs_of(other)
        if not (self._accuracy and other._accuracy):
            return total
        accuracy = self._accuracy.merged(other._accuracy, total._values(), total.ntraj)
        return replace(total, _accuracy=accuracy)

    def _with_runs_of(self, other: "Result") -> "Result":
        if known := self._functions or other._functions:
            total = functions.evaluated(self._tally + other._tally, known, self.times)
            return Result(self._record, total, None, known)
        rows = np.flatnonzero(self._record.observables.kinds).tolist()
        if rows and 0 < (fewest := min(self.ntraj, other.ntraj)) < functions.FEWEST_FOR_SLOPES:
            warnings.warn(
                f"A share of {fewest} runs is too small to merge the functions in e_ops from its "
                "file. For their right values, save the sum and solve with it as the checkpoint.",
                AccuracyWarning,
                stacklevel=3,
            )
        return Result(self._record, functions.merged(self._tally, other._tally, rows))

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"_functions": None}

    def __radd__(self, other: int) -> "Result":
        """So that `sum(shares)` works."""
        return self if isinstance(other, int) and other == 0 else NotImplemented

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a netCDF file, which `load` and xarray open. A failure leaves the old file."""
        result_file.write(path, self._contents())

    def to_xarray(self) -> "xarray.Dataset":
        """The means and their errors, with labelled axes."""
        import xarray

        expect = np.array(self._record.observables.rows(self._tally.moments["expect"].mean))
        arrays = {
            "expect": (AXES["expect"], expect.reshape(-1, len(self.times))),
            "stderr": (AXES["expect"], self._stderr("expect")),
            "states": (AXES["states"], self.states),
            **{name: (self._tally.axes[name], values) for name, values in self.diagnostics.items()},
        }
        if self.unreacted is not None:
            arrays["unreacted"] = ("time",), self.unreacted
        if self.bath_spins is not None:
            arrays["bath_spins"] = AXES["bath_spins"], self.bath_spins
            arrays["bath_spins_stderr"] = AXES["bath_spins"], self._stderr("bath_spins")
        if self._accuracy is not None and len(expect):
            arrays["error"] = AXES["expect"], self._accuracy.error
        unit = {"units": self._record.time_unit} if self._record.time_unit else {}
        coordinates = {
            "time": ("time", self.times, unit),
            "observable": self._record.observables.keys,
        }
        facts = {"method": repr(self.method), "ntraj": self.ntraj, "seed": str(self.seed)}
        return xarray.Dataset(arrays, coordinates, facts)

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """Draw each observable (else each population) in a band of `error` or 2 `stderr`.

        The legend gives the last value of each `Integral`, and what is still unreacted then.
        """
        labels, values, stderr = self._curves()
        band, meaning = 2 * stderr, "± 2 standard errors" if self._record.sampled else ""
        if self._accuracy is not None:
            band, meaning = self._accuracy.error, "estimated error"
            meaning += f", without that of {' and '.join(self.unchecked)}" if self.unchecked else ""
            if not len(self._record.observables):
                band = band[:: len(labels) + 1]
        if self.method.readout == "linear":
            meaning += ", which read low"
        integrated, notes = self._record.observables.integrated, []
        for k in np.flatnonzero(integrated):
            labels[k] += f" = {values[k][-1]:.4g}"
        if integrated.any() and self.unreacted is not None and self.times[-1] < np.inf:
            notes.append(self._still_unreacted())
        notes += [f"bands: {meaning}"] * bool(meaning)
        ax = plots.curves(ax, self.times, labels, values, band, "\n".join(notes))
        kinds = ["expectation value"] * (not integrated.all() or not len(integrated))
        kinds += ["integral" if self.unreacted is None else "yield"] * bool(integrated.any())
        ax.set(xlabel=plots.literal(self._record.time_label), ylabel=" or ".join(kinds))
        return ax

    def __repr__(self) -> str:
        times, spins = self.times, len(self._record.inputs["bath_j"])
        lines = [
            f"Result of {self.method}",
            f"  dimension {self.states.shape[1]}, {spins} spins, "
            f"{len(times)} times from {times[0]:g} to {times[-1]:g}",
        ]
        if self._record.sampled and self.ntraj == 1:
            lines.append(f"  1 run, seed {self.seed}")
        elif self._record.sampled:
            largest = np.fmax.reduce(self._curves()[2], None)
            lines.append(f"  {self.ntraj} runs, seed {self.seed}, standard error <= {largest:.2g}")
        else:
            lines.append("  nothing was sampled")
        if self.method.readout == "linear":
            lines.append(f"  {LINEAR_CAVEAT}")
        if (missing := np.isnan(self.states).any((1, 2))).any():
            lines.append(f"  values from t = {times[missing.argmax()]:g} on are NaN")
        if self.unreacted is not None and not missing.all():
            lines.append(f"  {self._still_unreacted()}")
        if self._accuracy is None:
            lines.append("  the errors of step and truncation were not estimated: pass tol")
        else:
            accuracy = self._accuracy.of_values(self.states)
            parts = ", ".join(f"{part} {size:.2g}" for part, size in accuracy.largest.items())
            lines.append(f"  estimated error <= {accuracy.worst:.2g} ({parts})")
            if accuracy.unchecked:
                given = " and ".join(accuracy.unchecked)
                lines.append(f"  it covers all but the {given} that you gave: pass tol for that")
            if accuracy.has_tol:
                until = f"only until t = {self.trusted_until:g}"
                until = "at all times" if self._accuracy.met else until
                lines.append(f"  tol = {accuracy.tol:g} holds {until}")
        return "\n".join(lines)

    def _still_unreacted(self) -> str:
        """At the last time that was reached."""
        left = self.states.trace(0, 1, 2).real
        last = np.flatnonzero(np.isfinite(left)).max(initial=0)
        return f"unreacted at t = {self.times[last]:g}: {left[last]:.3g}"

    def _stderr(self, name: str) -> np.ndarray:
        moments = self._tally.moments[name]
        return moments.stderr if self._record.sampled else 0 * moments.mean.real**2

    def _judged(self) -> str:
        """The quantity that has an error."""
        return "expect" if self._record.observables else "states"

    def _rows(self, array: np.ndarray) -> np.ndarray:
        """Of that quantity, with (K, T) as the last axes."""
        if self._record.observables:
            return array
        return array.reshape(*array.shape[:-2], array.shape[-1] ** 2).swapaxes(-1, -2)

    def _values(self) -> Values:
        name = self._judged()
        return self._rows(self._tally.moments[name].mean), self._rows(self._stderr(name))

    def _typed(self, rows: np.ndarray) -> np.ndarray:
        """Rows (K, T), real if all observables are."""
        observables = self._record.observables
        return np.array(observables.rows(rows)) if observables else rows

    def _indexed(self, rows: np.ndarray) -> Any:
        """Rows of `expect` indexed as `e_ops`, or without any, the entries of ρ as (T, d, d)."""
        observables = self._record.observables
        return observables.index(rows) if len(observables) else rows.T.reshape(self.states.shape)

    def _curves(self) -> tuple[list[str], list[np.ndarray], np.ndarray]:
        """Labels, means and standard errors of the observables, or else of the populations."""
        observables = self._record.observables
        if len(observables):
            rows = observables.rows(self._tally.moments["expect"].mean)
            return [str(key) for key in observables.keys], rows, self._stderr("expect")
        mean, stderr = (x.diagonal(0, 1, 2).T.real for x in (self.states, self._stderr("states")))
        return [f"ρ[{i}, {i}]" for i in range(len(mean))], list(mean), stderr
