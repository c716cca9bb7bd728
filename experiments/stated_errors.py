"""How often a method with no settings lies within the error that it states, on hard baths."""

import json
import time
import warnings

import numpy as np
from common import legend, panels, parser, save
from models import hard_baths

import spinqsd_tn as sq
from spinqsd_tn.tolerance.reference import Reference

GENERAL = hard_baths.GENERAL
METHODS = {  # with the baths that it takes, and its tol unless it samples trajectories
    "DirectMPS": (sq.DirectMPS(), hard_baths.LARGE, 0.01),
    "HierarchyMPS": (sq.HierarchyMPS(), GENERAL, None),
    "conditional": (sq.HierarchyMPS(readout="conditional"), GENERAL, None),
    "controlled": (sq.HierarchyMPS(readout="controlled"), GENERAL, None),
    "Hierarchy": (sq.Hierarchy(), GENERAL, None),
    "MemoryKernel": (sq.MemoryKernel(), GENERAL, None),
    "Exact": (sq.Exact(), (hard_baths.driven,), 1e-4),
    "SpinGroups": (sq.SpinGroups(), (hard_baths.isotropic,), 0.03),
    "Dephasing": (sq.Dephasing(), (hard_baths.dephasing,), 1e-4),
    "Clusters": (sq.Clusters(), (hard_baths.dipolar,), 0.01),
}
TIMEOUT = 2

flags = parser(__doc__)
flags.add_argument("--methods", nargs="*", choices=METHODS, default=list(METHODS))
flags.add_argument("--calls", nargs="*", choices=["plain", "tol", "timeout"], default=["plain"])
flags.add_argument("--first", type=int, default=0, help="the first model's seed")
flags.add_argument("--models", type=int, default=600)
flags.add_argument("--ntraj", type=int, help="default: 192 below 8 spins, and else 64")
flags.add_argument("--alone", action="store_true", help="with no other method, as in a large bath")
flags.add_argument("--kinds", nargs="*", default=[], help="of `hard_baths`, for every method")
args = flags.parse_args()
if args.alone:
    Reference.refine = lambda *_: None


def row(seed: int, name: str, call: str, problem: hard_baths.Problem, exact: np.ndarray) -> dict:
    """A NaN claims nothing, so only the other values count."""
    method, _, tol = METHODS[name]
    ntraj = args.ntraj or (192 if len(problem[0].bath) < 8 else 64)
    if tol is None or (name == "DirectMPS" and not problem[0].bath.is_pure):
        tol = round(2 / ntraj**0.5, 2)
    keywords = {
        "plain": {"ntraj": ntraj},
        "tol": {"tol": tol},
        "timeout": {"tol": tol / 3, "timeout": TIMEOUT},
    }[call]
    began = time.process_time()
    with warnings.catch_warnings(record=True, action="always") as caught:
        result = sq.solve(*problem, method=method, seed=seed, device=args.device, **keywords)
    true = np.maximum(abs(result.expect - exact) - hard_baths.ACCURACY, 0)
    stated = np.where(np.isnan(true), 0, result.error).max()
    return {
        "seed": seed,
        "method": name,
        "call": call,
        "true": float(np.nanmax(true)),
        "stated": float(stated),
        "warned": bool(caught),
        "seconds": round(time.process_time() - began, 2),
        "settings": f"{result.method}, {result.ntraj} trajectories",
    }


rows = []
for seed in range(args.first, args.first + (1 if args.small else args.models)):
    cases = {}
    for name in args.methods:
        kinds = tuple(getattr(hard_baths, x) for x in args.kinds) or METHODS[name][1]
        if kinds not in cases:
            problem = hard_baths.drawn(seed + 2 * args.small, kinds)
            problem = (*problem[:2], problem[2][:2], problem[3]) if args.small else problem
            cases[kinds] = problem, hard_baths.answer(problem)
        for call in args.calls:
            rows.append(row(seed, name, call, *cases[kinds]))
            print(json.dumps(rows[-1]), flush=True)

figure, ax = panels(1, 7)
summary = {}
for name in args.methods:
    for call in args.calls:
        selected = [x for x in rows if (x["method"], x["call"]) == (name, call)]
        true, stated = (np.maximum([x[key] for x in selected], 1e-9) for key in ("true", "stated"))
        shares = {"within": np.mean(true <= stated), "worst": np.max(true / stated)}
        summary[f"{name}, {call}"] = {"models": len(selected), **shares}
        ax.loglog(stated, true, ".", label=f"{name}, {call}")
ax.axline((1e-3, 1e-3), (1, 1), color="black", lw=1)
ax.set(xlabel="stated error", ylabel="true error")
legend(ax, columns=3)
print(summary)
save(args.out, {"summary": summary, "rows": rows}, figure)
