"""The figures of a comparison."""

from typing import TYPE_CHECKING, Any

import numpy as np

from spinqsd_tn.results import plots
from spinqsd_tn.results.comparison.entry import MethodEntry
from spinqsd_tn.results.comparison.table import Gap

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_PANELS = 4  # observables, which with the differences fill a page


def by_time(entries: list[MethodEntry], gaps: list[Gap]) -> "Figure":
    import matplotlib.pyplot as plt

    reference = entries[-1].result
    names, times = reference._curves()[0][:_MOST_PANELS], reference.times
    size = 10, 2.4 * (len(names) + 1)
    figure, axes = plt.subplots(len(names) + 1, sharex=True, figsize=size, layout="constrained")
    lines = []
    for k, (entry, gap) in enumerate(zip(entries, gaps, strict=True)):
        _, means, stderr = entry.result._curves()
        last = k == len(entries) - 1
        style = {"color": "black", "ls": "--"} if last else {"color": f"C{k}"}
        for ax, name, mean, error in zip(axes, names, means, stderr, strict=False):
            line = plots.band(ax, times, mean.real, 2 * error * last, **style)
            ax.set_ylabel("Re " * np.iscomplexobj(mean) + plots.literal(name))
        lines.append(line)
        if not last:
            axes[-1].plot(times[1:], abs(gap.mean).max(0)[1:], **style)
            axes[-1].plot(times[1:], 2 * gap.stderr.max(0)[1:], ls=":", **style)
    axes[-1].set(
        xlabel=plots.literal(reference._record.time_label),
        ylabel="largest difference\n(dotted: 2 stderr)",
        yscale=_scale(gaps),
    )
    labels = [repr(entry.given) for entry in entries]
    plots.legend(axes[0], lines, labels, "band: ± 2 standard errors of the last")
    return figure


def convergence(entries: list[MethodEntry], gaps: list[Gap]) -> "Figure":
    """Each method has its own mark in every panel. Lines join those that differ in one setting."""
    import matplotlib.pyplot as plt

    if len(entries) < 2:
        raise ValueError("plot_convergence needs two methods or more: the last is the reference.")
    settings = (setting for entry in entries for setting in entry.settings.items())
    numeric = sorted({name for name, value in settings if type(value) in (int, float)})
    panels = {name: series for name in numeric if (series := _series(entries, name))}
    panels["seconds"] = [[k] for k in range(len(entries) - 1)]
    size = max(3.4 * len(panels), 8), 3.6 + 0.22 * len(entries)
    figure = plt.figure(figsize=size, layout="constrained")
    axes = figure.subplots(1, len(panels), sharey=True, squeeze=False)[0]
    errors, marks = np.array([gap.largest for gap in gaps]), dict[int, Any]()
    for ax, (name, series) in zip(axes, panels.items(), strict=True):
        places = [(x.settings | {"seconds": x.seconds}).get(name, np.nan) for x in entries]
        for members in series:
            ax.plot([places[k] for k in members], errors[members, 0], color="0.7", lw=1)
            for k in members:
                style = {"color": f"C{k}", "marker": "osD^"[k // 10 % 4], "ls": ""}
                marks[k] = ax.errorbar(places[k], errors[k, 0], 2 * errors[k, 1], **style)[0]
                ax.plot(places[k], gaps[k].trajectory_error, fillstyle="none", **style)
        ax.set(xlabel=name, xscale="log")
        if name != "seconds":
            ticks = sorted({places[k] for members in series for k in members})
            if ticks[0] <= 0 or np.allclose(np.diff(ticks, 2), 0):
                ax.set_xscale("linear")
            ax.set_xticks(ticks, [f"{x:.3g}" for x in ticks])
            ax.set_xticks([], minor=True)
    axes[0].set(ylabel="largest difference", yscale=_scale(gaps))
    figure.legend(
        [marks[k] for k in sorted(marks)],
        [plots.literal(repr(entries[k].given)) for k in sorted(marks)],
        title="filled: of the means, ± 2 standard errors; open: of one trajectory\n"
        + plots.literal(f"against {entries[-1].given}"),
        loc="outside lower center",
        frameon=False,
    )
    return figure


def _series(entries: list[MethodEntry], name: str) -> list[list[int]]:
    """The methods that were given alike but for this setting, in its order, less the reference."""
    groups = dict[Any, list[int]]()
    for k, entry in enumerate(entries):
        if name in entry.settings:
            others = type(entry.given), entry.given.last_level.changed(**{name: None})
            groups.setdefault(others, []).append(k)
    varied = [x for x in groups.values() if len({entries[k].settings[name] for k in x}) > 1]
    shown = ([k for k in members if k < len(entries) - 1] for members in varied)
    return [sorted(members, key=lambda k: entries[k].settings[name]) for members in shown]


def _scale(gaps: list[Gap]) -> str:
    return "log" if any((abs(gap.mean) > 0).any() for gap in gaps) else "linear"
