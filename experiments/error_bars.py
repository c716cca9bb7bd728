"""How often `tol` holds, on seeded random models whose answers are known."""

import time
import warnings

import numpy as np
from common import legend, panels, parser, save
from models.random_cases import HARD, ordinary

import spinqsd_tn as sq

METHODS = {
    "DirectMPS": sq.DirectMPS(),
    "sampled": sq.DirectMPS(thermal="sample"),
    "HierarchyMPS": sq.HierarchyMPS(),
    "conditional": sq.HierarchyMPS(readout="conditional"),
    "controlled": sq.HierarchyMPS(readout="controlled"),
}
flags = parser(__doc__)
flags.add_argument(
    "--method", choices=METHODS, help="ordinary models by this method; default: hard models"
)
flags.add_argument("--kinds", nargs="*", choices=HARD, default=list(HARD), help="of hard models")
flags.add_argument("--first", type=int, default=0, help="the first model's seed")
flags.add_argument("--models", type=int, default=200)
args = flags.parse_args()

rows = []
for seed in range(args.first, args.first + (8 if args.small else args.models)):
    kind = args.method or args.kinds[seed % len(args.kinds)]
    rng = np.random.default_rng([seed, 2])
    problem, tol, answer, keywords = (
        HARD[kind](rng) if kind in HARD else ordinary(seed, METHODS[kind])
    )
    began = time.process_time()
    with warnings.catch_warnings(record=True, action="always") as caught:
        result = sq.solve(*problem, **keywords, tol=tol, seed=seed, device=args.device)
    row = {
        "kind": kind,
        "true": float(abs(result.expect - answer).max() / tol),
        "estimated": float(np.max(result.error) / tol),
        "warned": any(issubclass(w.category, sq.AccuracyWarning) for w in caught),
        "seconds": time.process_time() - began,
    }
    rows.append(row)
    print(seed, f"tol {tol:.1e}", result.method, result.ntraj, row, flush=True)

kinds, true, estimated, warned, _ = map(np.array, zip(*map(dict.values, rows), strict=True))
summary = {
    "models": len(rows),
    "within_tol_or_warned": np.mean((true <= 1) | warned),
    "worst_unwarned": (true * ~warned).max(),
    "warned": warned.mean(),
    "warned_needlessly": np.mean(warned & (true <= 1)),
}
print(summary)
figure, ax = panels(1, 7)
for kind in dict.fromkeys(kinds):
    points = np.maximum([estimated, true], 1e-6)[:, kinds == kind]
    ax.loglog(*points, ".", label=kind.replace("_", " "))
ax.axline((1e-3, 1e-3), (1, 1), color="black", lw=1, label="true = estimated")
ax.axhline(1, color="black", ls="--", lw=1, label="tol")
ax.set(xlabel="estimated error / tol", ylabel="true error / tol")
legend(ax, columns=4)
save(args.out, summary | {"rows": rows}, figure)
