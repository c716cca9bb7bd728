"""Results on the same labels, each set against the last."""

import os
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from spinqsd_tn.results import pairs
from spinqsd_tn.results.comparison import figures, storage, table
from spinqsd_tn.results.comparison.entry import Entry, mismatch
from spinqsd_tn.results.result import Result

if TYPE_CHECKING:
    import xarray
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False, repr=False)
class Comparison:
    """One entry a method, each against the last. It prints as a table.

    `a + b` has the methods of both, and b's last. A method that is in both has the runs of both.
    """

    _entries: list[Entry]
    _keep: frozenset[str]  # the single runs that the user asked for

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
        """Each method's means less the last one's, indexed as `e_ops`; without any, of ρ.

        If the two have only some runs in common, as after a merge, it is over those.
        """
        return [self.results[-1]._indexed(gap.mean) for gap in self._gaps]

    @property
    def difference_stderr(self) -> list[Any]:
        """The standard error of `difference`, from the pairs of runs with the same labels."""
        return [self.results[-1]._indexed(gap.stderr) for gap in self._gaps]

    @property
    def trajectory_error(self) -> np.ndarray:
        """The median over runs of the largest difference in one run.

        NaN unless both methods have runs with the same readout, and for conditional runs, the same
        `level_weight`.
        """
        return np.array([gap.one_run for gap in self._gaps])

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
        """So that `sum(shares)` works."""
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
        """Draw the largest difference against each of bond, order, step and level weight that
        varies, and against the seconds.
        """
        return figures.convergence(self._entries, self._gaps)

    @cached_property
    def _gaps(self) -> list[table.Gap]:
        return [table.Gap.between(x.result, self._entries[-1].result) for x in self._entries]
