"""How often `tol` holds, on seeded random models that `Exact` can solve."""

import time
import warnings

import numpy as np
from common import PAULI, legend, panels, parser, save

import spinqsd_tn as sq

flags = parser(__doc__)
flags.add_argument("--method", choices=["DirectMPS", "HierarchyMPS"], default="DirectMPS")
flags.add_argument("--sample", action="store_true", help="DirectMPS samples; mixed baths only")
flags.add_argument("--first", type=int, default=0, help="the first model's seed")
flags.add_argument("--models", type=int, help="default: 200, or 50 where runs are sampled")
args = flags.parse_args()
direct = args.method == "DirectMPS" and not args.sample
method = sq.DirectMPS(thermal="sample") if args.sample else getattr(sq, args.method)()


def random_problem(seed: int) -> tuple[sq.Model, np.ndarray, np.ndarray, float]:
    """Mixed j, cold or hot, couplings over two decades, short to long times, even or not."""
    rng = np.random.default_rng([seed, direct])
    beta, channels = rng.choice([np.inf, np.inf, 2, 0][2 * args.sample :]), rng.choice([1, 1, 2, 3])
    j = rng.choice([0.5, 0.5, 0.5, 1, 1.5], 14)
    j = j[np.cumprod(2 * j + 1) <= (4096 if np.isinf(beta) else 200)]
    strength = 10 ** rng.uniform(-1, 0.8) / np.sqrt((j * (j + 1)).sum() * channels)
    coupling = strength * rng.normal(size=(len(j), channels, 3))
    bath = sq.SpinBath.from_tensors(coupling, 0.6 * rng.normal(size=(len(j), 3)), j, beta=beta)
    H, *L = np.tensordot(rng.normal(size=(1 + channels, 3)), sq.jmat(0.5), 1)
    model = sq.Model(H, L, bath)
    rate = np.hypot(1, np.sqrt((j * (j + 1)) @ (coupling**2).sum((1, 2))))
    end = 10 ** rng.uniform(0.2, 1.6 if direct else 1.0) / rate
    shares = np.linspace(0, 1, 101 if seed % 2 and args.method == "DirectMPS" else 11)
    times = end * shares ** (2 if seed % 5 == 4 else 1)
    tol = 0.03 if not direct else 10 ** rng.uniform(-4, -2) if bath.is_pure else 0.02
    return model, rng.normal(size=2) + 1j * rng.normal(size=2), times, tol


rows = []
count = 2 if args.small else args.models or (200 if direct else 50)
for seed in range(args.first, args.first + count):
    model, state, times, tol = random_problem(seed)
    problem, began = (model, state, times, PAULI), time.process_time()
    with warnings.catch_warnings(record=True, action="always") as caught:
        result = sq.solve(*problem, method=method, tol=tol, seed=seed, device=args.device)
    seconds, exact = time.process_time() - began, sq.solve(*problem, method=sq.Exact()).expect
    row = {
        "true": max(abs(result.expect[key] - exact[key]).max() for key in PAULI) / tol,
        "estimated": max(map(np.max, result.error.values())) / tol,
        "warned": any(issubclass(w.category, sq.AccuracyWarning) for w in caught),
        "truncated": result.diagnostics["smallest_weight"].max() > 0,
        "seconds": seconds,
    }
    rows.append(row)
    print(seed, f"tol {tol:.1e}", result.method, result.ntraj, row, flush=True)

true, estimated, warned, truncated, _ = np.array([list(row.values()) for row in rows]).T
summary = {
    "models": len(rows),
    "within_tol": np.mean(true <= 1),
    "warned": warned.mean(),
    "below_full_bond": truncated.mean(),
    "worst_unwarned": (true * (1 - warned)).max(),
}
print(summary)
figure, ax = panels(1, 6)
ax.loglog(estimated, true, ".", label=f"{args.method}, {len(rows)} models")
ax.axline((1e-3, 1e-3), (1, 1), color="black", lw=1, label="true = estimated")
ax.axhline(1, color="C3", ls="--", lw=1, label="tol")
ax.set(xlabel="estimated error / tol", ylabel="true error / tol")
legend(ax, columns=3)
save(args.out, summary | {"rows": rows}, figure)
