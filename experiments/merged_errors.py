"""How often `tol` holds where the MPS methods merge spins or cap their levels."""

import json
import time
import warnings

import numpy as np
from common import legend, panels, parser, save
from models import large_baths

import spinqsd_tn as sq

flags = parser(__doc__)
flags.add_argument("--first", type=int, default=1000, help="the first model's seed")
flags.add_argument("--models", type=int, default=200)
flags.add_argument("--timeout", type=float, default=30)
flags.add_argument("--lopsided", action="store_true", help="take such baths alone, at tol=3e-5")
args = flags.parse_args()
kinds = [large_baths.lopsided] if args.lopsided else large_baths.KINDS

rows = []
for seed in range(args.first, args.first + (2 if args.small else args.models)):
    model, state, times, answer, accuracy = large_baths.drawn(seed, kinds)
    if args.lopsided:
        method, tol = sq.DirectMPS(), 3e-5
    elif seed % 4 == 3:
        method, tol = sq.HierarchyMPS(readout="controlled"), 0.03
    else:
        method, tol = sq.DirectMPS(), 2e-3 if model.bath.is_pure and not model.c_ops else 0.03
    call = {"method": method, "tol": tol, "timeout": args.timeout, "device": args.device}
    began = time.process_time()
    with warnings.catch_warnings(action="ignore", category=sq.AccuracyWarning):
        result = sq.solve(model, state, times, large_baths.SIGMA, seed=seed, **call)
    rows.append(
        {
            "seed": seed,
            "kind": kinds[seed % len(kinds)].__name__,
            "tol": tol,
            "true": max(float(abs(result.expect - answer).max()) - accuracy, 0),
            "stated": float(np.max(result.error)),
            "seconds": round(time.process_time() - began, 2),
            "reduced": result.method.last_level.max_level is not None,
            "settings": f"{result.method}, {result.ntraj} trajectories",
        }
    )
    print(json.dumps(rows[-1]), flush=True)

true, stated, tol = (np.array([x[key] for x in rows]) for key in ("true", "stated", "tol"))
summary = {
    "models": len(rows),
    "merged or capped": sum(x["reduced"] for x in rows),
    "tol met": int((stated <= tol).sum()),
    "largest error over tol": float((true / tol)[stated <= tol].max(initial=0)),
    "beyond the stated error": int((true > stated).sum()),
    "largest error over the stated one": float((true / stated).max()),
}
figure, ax = panels(1, 7)
for kind in dict.fromkeys(x["kind"] for x in rows):
    chosen = [x["kind"] == kind for x in rows]
    ax.loglog(stated[chosen], true[chosen].clip(1e-7), ".", label=kind)
ax.axline((1e-3, 1e-3), (1, 1), color="black", lw=1)
ax.set(xlabel="stated error", ylabel="true error")
legend(ax, columns=3)
print(summary)
save(args.out, {"summary": summary, "rows": rows}, figure)
