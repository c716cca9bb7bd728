"""Which method gives means most cheaply, over coupling, temperature, drive and time.

Both get the same `tol` and `timeout`. A method wins if its time is shorter by a third. If either
misses `tol`, a method wins if its estimated error is smaller by a third.
"""

import itertools
import time
import warnings
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from common import PAULI, driven, largest, parser, save
from matplotlib.patches import Patch

import spinqsd_tn as sq

METHODS = {"DirectMPS": sq.DirectMPS(), "HierarchyMPS": sq.HierarchyMPS(readout="conditional")}
COLOURS = {"DirectMPS": "#a6cee3", "HierarchyMPS": "#fdbf6f", "neither": "0.9"}
flags = parser(__doc__)
flags.add_argument("--tol", type=float, default=0.1)
flags.add_argument("--timeout", type=float, default=20, help="seconds for each method and point")
args = flags.parse_args()
spins, strengths, ends = (4, [1.6], [2]) if args.small else (100, [0.4, 1.6, 6.4], [10, 40])
betas, amplitudes = [np.inf] if args.small else [np.inf, 1], [0, 0.6]


def measure(model: sq.Model, end: float) -> dict[str, Any]:
    problem, row, means = (model, [1, 0], np.linspace(0, end, 11), PAULI), {}, []
    call = {"tol": args.tol, "timeout": None if args.small else args.timeout, "device": args.device}
    for name, method in METHODS.items():
        began = time.perf_counter()
        with warnings.catch_warnings(action="ignore", category=sq.AccuracyWarning):
            result = sq.solve(*problem, method=method, seed=1, dtype="complex64", **call)
        error = largest(result.error)
        row[name] = {"seconds": time.perf_counter() - began, "error": error}
        means.append(list(result.expect.values()))
    met = all(x["error"] <= args.tol for x in row.values())
    scores = {name: x["seconds" if met else "error"] for name, x in row.items()}
    clear = min(scores.values()) < max(scores.values()) / 1.5
    winner = min(scores, key=scores.get) if clear else "neither"
    return row | {"winner": winner, "difference": np.nanmax(abs(np.subtract(*means)))}


def summary(row: dict[str, float]) -> str:
    met = row["error"] <= args.tol
    return f"{row['seconds']:.2g} s" if met else f"error {row['error']:.2g}"


figure, axes = plt.subplots(
    len(betas), len(amplitudes), figsize=(10, 6.5), layout="constrained", squeeze=False
)
numbers = {}
measure(driven(spins), 1)  # loads what is imported on first use
for ax, (beta, amplitude) in zip(axes.flat, itertools.product(betas, amplitudes), strict=True):
    for (x, strength), (y, end) in itertools.product(enumerate(strengths), enumerate(ends)):
        name = f"beta {beta}, drive {amplitude}, strength {strength}, time {end}"
        numbers[name] = row = measure(driven(spins, amplitude, strength=strength, beta=beta), end)
        print(name, row, flush=True)
        ax.bar(x, 1, 1, y - 0.5, color=COLOURS[row["winner"]], edgecolor="white")
        text = "\n".join(f"{method[0]}: {summary(row[method])}" for method in METHODS)
        ax.text(x, y, text, ha="center", va="center")
    ax.set(title=f"βε = {beta:g}, drive {amplitude:g}", xlabel="largest N g²/ε²", ylabel="εt")
    ax.set(xticks=range(len(strengths)), xticklabels=strengths, xlim=(-0.5, len(strengths) - 0.5))
    ax.set(yticks=range(len(ends)), yticklabels=ends, ylim=(-0.5, len(ends) - 0.5))
figure.legend(
    handles=[Patch(color=colour, label=name) for name, colour in COLOURS.items()],
    title=f"the cheaper way to tol = {args.tol:g} with {spins} spins",
    loc="outside lower center",
    ncols=3,
    frameon=False,
)
save(args.out, numbers, figure)
