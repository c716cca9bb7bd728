"""Results on the same random numbers, each set against the last."""

import os
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from spinqsd_tn.results import pairs
from spinqsd_tn.results.comparison import figures, storage, table
from spinqsd_tn.results.comparison.entry import MethodEntry, mismatch
from spinqsd_tn.results.result import Result

if TYPE_CHECKING:
    import xarray
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False, repr=False)
class Comparison:
    """What `compare` returns: one result for each method, and its difference from the last.

    It prints as a table. Each list and array below has one entry for each method.

    `a + b` has the methods of both, with the last of `b` as the reference. A method that is in
    both gets the trajectories of both.
    """

    _entries: list[MethodEntry]
    _keep: frozenset[str]  # the quantities that the user keeps for each trajectory

    @cached_property
    def results(self) -> list[Result]:
        """Each method's `Result`."""
        return [pairs.without_pairing(entry.result, self._keep) for entry in self._entries]

    @property
    def seconds(self) -> np.ndarray:
        """The time that each method took, or NaN if it was killed and resumed."""
        return np.array([entry.seconds for entry in self._entries])

    @property
    def difference(self) -> list[Any]:
        """Each method's `expect` less the last one's, or with no `e_ops`, its `states`.

        If two methods share only some trajectories, as after a merge, the mean is over those.
        """
        return [self.results[-1]._indexed(gap.mean) for gap in self._gaps]

    @property
    def difference_stderr(self) -> list[Any]:
        """The standard error of `difference`. Shared random numbers make it small."""
        return [self.results[-1]._indexed(gap.stderr) for gap in self._gaps]

    @property
    def trajectory_error(self) -> np.ndarray:
        """The largest difference within one trajectory, as the median over trajectories.

        It is NaN unless both methods approximate the same trajectories. They then have the same
        `readout`, and for conditional trajectories the same `level_weight`.
        """
        return np.array([gap.trajectory_error for gap in self._gaps])

    def __add__(self, other: "Comparison") -> "Comparison":
        if not isinstance(other, Comparison):
            return NotImplemented
        if argument := mismatch(self._entries, other._entries, self._keep == other._keep):
            raise ValueError(f"These comparisons cannot be merged: they differ in {argument}.")
        mine = {entry.result.method: entry for entry in self._entries}
        both = [x.merged(mine.get(x.result.method, x)) for x in other._entries]
        theirs = {entry.result.method for entry in both}
        return Comparison([x for key, x in mine.items() if key not in theirs] + both, self._keep)

    def __radd__(self, other: int) -> "Comparison":
        """So that `sum(shards)` works."""
        return self if isinstance(other, int) and other == 0 else NotImplemented

    def __repr__(self) -> str:
        return table.text(self._entries, self._gaps)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a netCDF file, which `load` opens and `compare` extends as its `checkpoint`."""
        storage.write(path, self._entries, self._keep)

    def to_xarray(self) -> "xarray.Dataset":
        """The results and their differences along an axis `method`, with the resolved settings."""
        return table.dataset(self._entries, self._gaps)

    def plot(self) -> "Figure":
        """Draw the first few observables, and below them each method's largest difference."""
        return figures.by_time(self._entries, self._gaps)

    def plot_convergence(self) -> "Figure":
        """Draw the largest difference against each setting that varies, and against seconds."""
        return figures.convergence(self._entries, self._gaps)

    @cached_property
    def _gaps(self) -> list[table.Gap]:
        return [table.Gap.between(x.result, self._entries[-1].result) for x in self._entries]
