"""Drawing curves with their error bands."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_BEYOND = 6  # the gap before ∞ is about as wide as one of the six between the ticks


def literal(text: str) -> str:
    """Text that Matplotlib shows as it is, with no mathematics read into it."""
    return text.replace("$", r"\$")


def band(ax: "Axes", times: np.ndarray, mean: np.ndarray, width: np.ndarray, **style: Any) -> Any:
    if np.asarray(times).dtype.kind == "f" and len(times) > 1 and times[-1] == np.inf:
        return _to_infinity(ax, times, mean, np.broadcast_to(width, np.shape(mean)), style)
    (line,) = ax.plot(times, mean, **style)
    ax.fill_between(times, mean - width, mean + width, color=line.get_color(), alpha=0.25, lw=0)
    return line


def _to_infinity(
    ax: "Axes", times: np.ndarray, mean: np.ndarray, width: np.ndarray, style: dict[str, Any]
) -> Any:
    """The last value is a point beyond the others, over a tick that reads ∞."""
    from matplotlib.ticker import MaxNLocator

    first, last = times[:-1].min(), times[:-1].max()
    place = last + ((last - first) / _BEYOND or abs(last) or 1)
    line = band(ax, times[:-1], mean[:-1], width[:-1], **style)
    ax.plot([times[-2], place], mean[-2:], ":", color=line.get_color())
    ax.errorbar(place, mean[-1], width[-1], fmt="o", color=line.get_color())
    ticks = MaxNLocator(_BEYOND).tick_values(first, last) if last > first else [first]
    ticks = [x for x in ticks if first <= x <= last]
    ax.set_xticks([*ticks, place], [*(f"{x:.10g}" for x in ticks), "∞"])
    return line


def legend(ax: "Axes", lines: Sequence[Any], labels: Sequence[str], title: str = "") -> None:
    """A legend beside the axes, where it covers nothing."""
    box = ax.legend(
        lines,
        ["-"] * len(lines),
        title=title,
        loc="upper left",
        bbox_to_anchor=(1, 1),
        frameon=False,
    )
    # Set afterwards: Matplotlib would leave out a label that starts with an underscore.
    for text, label in zip(box.get_texts(), labels, strict=True):
        text.set_text(literal(label))


def curves(
    ax: "Axes | None",
    times: np.ndarray,
    labels: Sequence[str],
    values: Sequence[np.ndarray],
    widths: np.ndarray,
    title: str,
) -> "Axes":
    if ax is None:
        import matplotlib.pyplot as plt

        ax = plt.subplots(figsize=(8, 4), layout="constrained")[1]
    lines, names = [], []
    for label, mean, width in zip(labels, values, widths, strict=True):
        parts = {"Re ": mean.real, "Im ": mean.imag} if np.iscomplexobj(mean) else {"": mean}
        for prefix, part in parts.items():
            lines.append(band(ax, times, part, width))
            names.append(prefix + label)
    legend(ax, lines, names, title)
    return ax
