"""How deep the hierarchy goes in a slow, strongly coupled bath, where order 2 fails."""

import numpy as np
from common import PAULI, band, golden, legend, panels, parser, save

import spinqsd_tn as sq

args = parser(__doc__).parse_args()
n, times, ntraj = (6, np.linspace(0, 1, 5), 4) if args.small else (30, np.linspace(0, 10, 41), 512)
problem = golden(n, strength=8, omega_max=1.5), [1, 0], times, PAULI
methods = {"order 2": sq.Hierarchy(order=2), "MPS hierarchy": sq.HierarchyMPS(8)}
study = sq.compare(*problem, methods=methods.values(), ntraj=ntraj, seed=1, device=args.device)
exact = sq.solve(*problem, method=sq.DirectMPS(24), device=args.device).expect
weights = study.results[-1].diagnostics["order_weight"]

figure, (means, orders) = panels(2)
numbers = {"order_weight": weights}
for name, result in zip(methods, study.results, strict=True):
    band(means, result, "x", label=name)
    numbers[name] = max(abs(result.expect[key] - exact[key]).max() for key in PAULI)
means.plot(times, exact["x"], "k--", lw=1, label="trace")
means.set(xlabel="time εt", ylabel="⟨σx⟩")
legend(means, f"{ntraj} trajectories, ± 2 standard errors", 3)
image = orders.pcolormesh(times, np.arange(weights.shape[1]), weights.T, vmax=0.3, cmap="Blues")
orders.axhline(2.5, color="C3", lw=1, label="where order 2 stops")
orders.set(xlabel="time εt", ylabel="order |k|")
figure.colorbar(image, label="share of the hierarchy's norm", extend="max")
legend(orders)
save(args.out, numbers, figure)
