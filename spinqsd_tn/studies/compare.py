"""Several methods on the same labels: the convergence study and the cross-check."""

import time
from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from spinqsd_tn.methods.base import Method
from spinqsd_tn.model.model import Model
from spinqsd_tn.model.problem import Problem
from spinqsd_tn.results import pairs, plots
from spinqsd_tn.results.result import LINEAR_CAVEAT, Result
from spinqsd_tn.run.driver import Run
from spinqsd_tn.run.options import Options, trajectory_numbers
from spinqsd_tn.studies.solve import check_method, warn

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_PANELS = 4


@dataclass(frozen=True, eq=False, repr=False)
class Comparison:
    """One entry a method, each against the last. It prints as a table.

    Attributes:
        results: Each method's `Result`.
        trajectory_error: The median over runs of the largest difference in one run. NaN unless
            both methods have runs with the same readout.
        seconds: The time that each method took.
    """

    results: list[Result]
    trajectory_error: np.ndarray
    seconds: np.ndarray
    _labels: list[str]
    _means: np.ndarray  # (methods, K, T)
    _errors: np.ndarray
    _doubts: list[list[str]]

    @property
    def difference(self) -> list[Any]:
        """Each method's means less the last one's, indexed as `e_ops`; without any, of ρ."""
        return [self.results[-1]._indexed(rows) for rows in self._means]

    @property
    def difference_stderr(self) -> list[Any]:
        """The standard error of `difference`, from the pairs of runs with the same labels."""
        return [self.results[-1]._indexed(rows) for rows in self._errors]

    def __repr__(self) -> str:
        width = max(map(len, self._labels)) + 2
        lines = [f"{'method':{width}}   runs  difference  ± stderr  one trajectory  seconds"]
        for k, (label, result) in enumerate(zip(self._labels, self.results, strict=True)):
            at = np.nan_to_num(abs(self._means[k])).argmax()
            numbers = (
                abs(self._means[k].flat[at]),
                self._errors[k].flat[at],
                self.trajectory_error[k],
            )
            largest, stderr, single = ("-" if np.isnan(x) else f"{x:.1e}" for x in numbers)
            if k == len(self.results) - 1:
                largest, stderr, single = "reference", "", ""
            lines.append(
                f"{label + ' *' * bool(self._doubts[k]):{width}}{result.ntraj:7}{largest:>12}"
                f"{stderr:>10}{single:>16}{self.seconds[k]:9.2f}"
            )
        lines.append("difference: the largest between the means, over all values and times")
        lines += [f"* {doubt}" for doubts in self._doubts for doubt in doubts]
        if any(result.method.readout == "linear" for result in self.results):
            lines.append(f"Note: {LINEAR_CAVEAT}.")
        return "\n".join(lines)

    def plot(self) -> "Figure":
        """Draw the first few observables, and below them each method's largest difference."""
        import matplotlib.pyplot as plt

        names, times = self.results[-1]._curves()[0][:_MOST_PANELS], self.results[-1].times
        size = 10, 2.4 * (len(names) + 1)
        figure, axes = plt.subplots(len(names) + 1, sharex=True, figsize=size, layout="constrained")
        lines = []
        for k, result in enumerate(self.results):
            _, means, stderr = result._curves()
            last = k == len(self.results) - 1
            style = {"color": "black", "ls": "--"} if last else {"color": f"C{k}"}
            for ax, name, mean, error in zip(axes, names, means, stderr, strict=False):
                line = plots.band(ax, times, mean.real, 2 * error * last, **style)
                ax.set_ylabel("Re " * np.iscomplexobj(mean) + plots.literal(name))
            lines.append(line)
            if not last:
                axes[-1].plot(times[1:], abs(self._means[k]).max(0)[1:], **style)
                axes[-1].plot(times[1:], 2 * self._errors[k].max(0)[1:], ls=":", **style)
        scale = "log" if (abs(self._means) > 0).any() else "linear"
        axes[-1].set(
            xlabel=self.results[-1]._record.time_label,
            ylabel="largest difference\n(dotted: 2 stderr)",
            yscale=scale,
        )
        plots.legend(axes[0], lines, self._labels, "band: ± 2 standard errors of the last")
        return figure


def compare(
    model: Model,
    state: Any,
    tlist: Any,
    e_ops: Any = None,
    *,
    methods: Iterable[Method],
    ntraj: int | range | None = None,
    **options: Any,
) -> Comparison:
    """Run every method on the same labels, and set each against the last.

    If one method needs trajectories, those whose `readout` was not given follow them too. Only
    the last method's doubts are raised as warnings; the table shows the others. The keywords are
    those of `solve`, without `tol` and `checkpoint`. `timeout` is shared out among the methods.

    >>> import spinqsd_tn as sq
    >>> model = sq.Model(0.5 * sq.sigmax(), [sq.sigmaz(), 0, 0], sq.SpinBath([0.3, 0.4], [1, 2]))
    >>> methods = [sq.Hierarchy(1, dt=0.05), sq.Hierarchy(2, dt=0.05), sq.Exact()]
    >>> study = compare(model, [1, 0], [0, 1, 2], [sq.sigmaz()], methods=methods, ntraj=8, seed=1)
    >>> (study.trajectory_error < 1e-5).tolist()
    [False, True, True]
    """
    problem = Problem.parse(model, state, tlist, e_ops)
    settings = Options.among(options, "compare", without=("checkpoint",))
    given = list(methods) if isinstance(methods, Iterable) else []
    if not given:
        raise ValueError(f"methods must list one method or more, not {methods!r}.")
    for k, method in enumerate(given):
        check_method(method, f"methods[{k}]")
    numbers, keeping = trajectory_numbers(ntraj, settings), settings.pairable(problem)
    runs = [Run(problem, method, numbers, keeping) for method in _on_one_readout(given)]

    results, doubts, seconds = [], [], []
    for k, run in enumerate(runs):
        began = time.time()
        share = (settings.deadline - began) / (len(runs) - k)
        run.options = replace(run.options, deadline=began + share)
        result, found = run.finish()
        results.append(result)
        doubts.append(found)
        seconds.append(time.time() - began)
    warn([found[0] for run, found in zip(runs, doubts, strict=True) if run.cut_short] + doubts[-1])

    differences = [pairs.difference(result, results[-1]) for result in results]
    single = [
        np.median(abs(gap.runs).max((1, 2)))
        if gap.runs is not None and result.method.unravelling() == results[-1].method.unravelling()
        else np.nan
        for result, gap in zip(results, differences, strict=True)
    ]
    return Comparison(
        [pairs.without_pairing(result, settings.keep) for result in results],
        np.array(single),
        np.array(seconds),
        [repr(method) for method in given],
        np.array([gap.mean for gap in differences]),
        np.array([gap.stderr for gap in differences]),
        doubts,
    )


def _on_one_readout(methods: list[Method]) -> list[Method]:
    given = [method.readout for method in methods if method.readout not in (None, "trace")]
    needed = any("trace" not in method.READOUTS for method in methods)
    readout = given[-1] if given else "nonlinear" if needed else None
    able = (method.unravels() and readout in method.READOUTS for method in methods)
    return [x.fill(readout=readout) if ok else x for x, ok in zip(methods, able, strict=True)]
