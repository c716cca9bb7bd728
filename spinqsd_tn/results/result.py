"""What `solve` returns."""

import os
import warnings
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np
from torch import Tensor

from spinqsd_tn.methods.base import Method
from spinqsd_tn.model.checks import AccuracyWarning
from spinqsd_tn.model.functions import StateFunction
from spinqsd_tn.results import display, functions, result_file
from spinqsd_tn.results.accuracy import PARTS, Accuracy
from spinqsd_tn.results.record import Record
from spinqsd_tn.results.sampling import Values
from spinqsd_tn.results.tally import AXES, Tally

if TYPE_CHECKING:
    import xarray
    from matplotlib.axes import Axes


@dataclass(frozen=True, eq=False, repr=False)
class Result:
    """What `solve` returns: the system's state and observables at each time, with their errors.

    `expect`, `stderr`, `error` and `runs_expect` are dicts if `e_ops` is a dict, and lists if it
    is a list. Shapes are given for T times, a system of dimension d, and N bath spins. An
    attribute that the call did not ask for is None.

    `a + b` merges two results that differ only in the `range` given as `ntraj`.
    """

    _record: Record
    _tally: Tally
    _accuracy: Accuracy | None = None
    _functions: Mapping[int, StateFunction] | None = None  # those in e_ops, which no file holds
    # If the problem requires gradients: the values of `expect` (K, T), and each parameter's
    # standard error from the last backward pass. No file holds them either.
    _tensors: Tensor | None = None
    _grad_errors: Mapping[Tensor, Tensor] | None = None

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
        """Each observable's mean, (T,): real for a Hermitian operator, otherwise complex.

        They are tensors if a number of the problem requires a gradient.
        """
        means = self._tally.moments["expect"].mean if self._tensors is None else self._tensors
        return self._record.observables.index(means)

    def grad_stderr(self, parameter: Tensor) -> Tensor:
        """The standard error of what the last `backward()` through this result gave to
        `parameter.grad`: 0 with no sampling, NaN for one trajectory.
        """
        if not isinstance(parameter, Tensor) or parameter not in (self._grad_errors or {}):
            raise ValueError(
                "parameter must be a leaf tensor of this result's problem, and backward() must "
                "have gone through the result."
            )
        return (self._grad_errors or {})[parameter]

    @property
    def stderr(self) -> Any:
        """The standard error of each mean, (T,): 0 with no sampling, NaN for one trajectory."""
        return self._record.observables.index(self._stderr("expect"))

    @property
    def unreacted(self) -> np.ndarray | None:
        """For a model with a `loss`, the share that has not yet reacted, tr ρ, (T,)."""
        return self.states.trace(0, 1, 2).real if self._record.inputs["loss"].any() else None

    @property
    def ntraj(self) -> int:
        """The number of trajectories, which is 1 if nothing was sampled."""
        return len(self._tally.numbers)

    @property
    def seed(self) -> int:
        """The seed that was given, or drawn."""
        return self._record.seed

    @property
    def method(self) -> Method:
        """The method, with every setting that was chosen for you filled in."""
        return self._record.method

    @property
    def diagnostics(self) -> dict[str, np.ndarray]:
        """What the method measures of its own approximation, with the time as the first axis.

        `"bond"` is the largest bond in any trajectory. The others are means over trajectories.

        - `"discarded_weight"`: the weight that truncation has dropped so far (NaN for TDVP).
        - `"smallest_weight"`: the share of the norm in the weakest state of a full bond.
        - `"entropy"`: the largest von Neumann entropy over the bonds of the state that is held.
        - `"order_weight"`, (T, orders): each order's share of the norm of the paper's hierarchy.
          The last entry includes all orders above 24.
        - `"jumps"`, where `c_ops` are sampled: the jumps so far. Two in one half of a step count
          as one.
        - `"overlap"`, of a cluster expansion: large where the expansion diverges.
        - `"last_order"`, of a cluster expansion: the change in a coherence from the order below.

        In a matrix product state, `"entropy"` and `"order_weight"` are measured on trajectories
        0, 64, 128, ….
        """
        moments, bond = self._tally.moments, self._tally.bond
        means = {name: x.mean for name, x in moments.items() if name not in AXES}
        return means if bond is None else {"bond": bond, **means}

    @property
    def bath_spins(self) -> np.ndarray | None:
        """With `bath_spins=True`, each ⟨J_λ⟩ in the laboratory frame, (T, N, 3)."""
        return self._tally.moments["bath_spins"].mean if self._record.bath_spins else None

    @property
    def bath_spins_stderr(self) -> np.ndarray | None:
        """The standard error of `bath_spins`."""
        return self._stderr("bath_spins") if self._record.bath_spins else None

    @property
    def runs_expect(self) -> Any:
        """With `keep_runs`, each trajectory's term of `expect`, (ntraj, T), in their order."""
        kept = self._tally.trajectories.get("expect")
        return None if kept is None else self._record.observables.index(kept.swapaxes(0, 1))

    @property
    def runs_states(self) -> np.ndarray | None:
        """With `keep_runs`, each trajectory's term of `states`, (ntraj, T, d, d)."""
        return self._tally.trajectories.get("states")

    @property
    def runs_labels(self) -> np.ndarray | None:
        """With `keep_runs`, the unit vectors n(0) that label each trajectory, (ntraj, N, 3)."""
        return self._tally.trajectories.get("labels")

    @property
    def runs_initial_spins(self) -> np.ndarray | None:
        """With `keep_runs`, the unit vectors m along which the spins start, (ntraj, N, 3)."""
        return self._tally.trajectories.get("initial_spins")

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
        """With `tol`, the last time up to which the `error` is within it."""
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
        if self._tensors is not None or other._tensors is not None:
            raise ValueError(
                "Results with gradients cannot be merged. Add up their expect, weighted by ntraj."
            )
        total = self._with_trajectories_of(other)
        if not (self._accuracy and other._accuracy):
            return total
        accuracy = self._accuracy.merged(other._accuracy, total._values(), total.ntraj)
        return replace(total, _accuracy=accuracy)

    def _with_trajectories_of(self, other: "Result") -> "Result":
        if known := self._functions or other._functions:
            total = functions.evaluated(self._tally + other._tally, known, self.times)
            return Result(self._record, total, None, known)
        rows = np.flatnonzero(self._record.observables.kinds).tolist()
        if rows and 0 < (fewest := min(self.ntraj, other.ntraj)) < functions.FEWEST_FOR_SLOPES:
            warnings.warn(
                f"A shard of {fewest} trajectories is too small to merge the functions in e_ops "
                "from its file. To correct them, save the sum and solve with it as the checkpoint.",
                AccuracyWarning,
                stacklevel=3,
            )
        return Result(self._record, functions.merged(self._tally, other._tally, rows))

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | dict.fromkeys(["_functions", "_tensors", "_grad_errors"])

    def __radd__(self, other: int) -> "Result":
        """So that `sum(shards)` works."""
        return self if isinstance(other, int) and other == 0 else NotImplemented

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a netCDF file, which `load` and xarray open. If that fails, an old file stays."""
        result_file.write(path, self._contents())

    def to_xarray(self) -> "xarray.Dataset":
        """The means and their errors, with labelled axes."""
        return display.dataset(self)

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """Draw each observable, or with no `e_ops` each population, with its error as a band.

        The band is `error`, or else twice `stderr`. The legend gives the last value of each
        `Integral`, and the share that is still unreacted.
        """
        return display.plot(self, ax)

    def __repr__(self) -> str:
        return display.text(self)

    def _stderr(self, name: str) -> np.ndarray:
        moments = self._tally.moments[name]
        return moments.stderr if self._record.sampled else 0 * moments.mean.real**2

    def _judged(self) -> str:
        """The quantity whose error is estimated."""
        return "expect" if self._record.observables else "states"

    def _rows(self, array: np.ndarray) -> np.ndarray:
        """An array of the judged quantity, with (K, T) as the last axes."""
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
